"""C5 and M5: lossless JPEG. Its blocks are framed like those of C3, and read by the same code."""

from nitfstream.codecs.jpeg.reading.splitter import split
from nitfstream.codecs.jpeg.writing.lossless import encoder

__all__ = ["encoder", "split"]
