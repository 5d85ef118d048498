"""`ImageInfo`: the description of a selection's pixels, which output formats take beside regions.

An `ImageInfo` never changes. A trailer, an overflow DES or a joined segment can come after the
first pixels, so a format is given a new one when it finishes its file.
"""

from dataclasses import dataclass

from nitfstream.codecs.layout import BlockLayout
from nitfstream.codecs.pixel_format import PixelFormat
from nitfstream.format.chip import Cut
from nitfstream.format.geo.georeference import Georeference
from nitfstream.format.header import Header
from nitfstream.format.security import highest_marking
from nitfstream.raster.coverage import ValidityMask


@dataclass(frozen=True, kw_only=True, eq=False)
class ImageInfo:
    """The size, pixel format, position and marking of a result, as known at one moment."""

    file_header: Header
    subheaders: tuple[Header, ...]
    """The subheaders of the image's segments, of which a joined image has several."""
    layout: BlockLayout
    """The stored layout with the result's size and bands. `layout.rows` is None until known."""
    rows: int
    """The result's height, or as much of it as has arrived."""
    pixel_format: PixelFormat
    georeference: Georeference
    cut: Cut
    """The selection, for describing the result in NITF's own fields."""
    validity: ValidityMask
    """The absent blocks, unless they hold the no-data value."""
    is_final: bool = True
    """False while a trailer or an overflow DES may still change the headers."""

    @property
    def header(self) -> Header:
        """The subheader of the image's first segment."""
        return self.subheaders[0]

    @property
    def marking(self) -> str:
        """The one banner that covers the file and the image."""
        return highest_marking([self.file_header, *self.subheaders])
