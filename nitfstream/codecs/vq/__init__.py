"""C4 and M4: vector quantization (MIL-STD-188-199)."""

from nitfstream.codecs.vq.reading import split

__all__ = ["split"]
