"""C4 and M4: vector quantization (MIL-STD-188-199)."""

from nitfstream.codecs.vq.reading import split
from nitfstream.codecs.vq.writing import encoder

__all__ = ["encoder", "split"]
