"""C8 and M8: JPEG 2000 (ISO 15444-1). One codestream holds the image, and its tiles are blocks.

OpenJPEG takes and gives whole codestreams only. So each tile is read as a codestream of its own,
and written by lifting it out of one.
"""

from nitfstream.codecs.jpeg2000.reading.splitter import split
from nitfstream.codecs.jpeg2000.writing.encoder import encoder

__all__ = ["encoder", "split"]
