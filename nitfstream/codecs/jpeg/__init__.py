"""C3 and M3: JPEG as 188-198A profiles it."""

from nitfstream.codecs.jpeg.encoder import encoder
from nitfstream.codecs.jpeg.splitter import split

__all__ = ["encoder", "split"]
