"""C4 and M4: vector quantization (MIL-STD-188-199)."""

from nitfstream.codecs.vq.reading.splitter import split
from nitfstream.codecs.vq.writing.encoder import encoder

__all__ = ["encoder", "split"]
