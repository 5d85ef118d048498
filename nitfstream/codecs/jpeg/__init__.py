"""C3 and M3: JPEG as 188-198A profiles it."""

from nitfstream.codecs.jpeg.reading.splitter import split
from nitfstream.codecs.jpeg.writing.encoder import encoder

__all__ = ["encoder", "split"]
