"""`Metadata` and `Segment`: the contents of a file apart from its pixels, with their text.

Text segments (2500C 5.7), labels, XML DESs and graphics each have their own character encoding.
"""

import codecs
import re
from dataclasses import field
from typing import Any, NamedTuple

from nitfstream.errors import UsageError
from nitfstream.format.ccs import Position, positions
from nitfstream.format.extensions import des_fields
from nitfstream.format.header import Header
from nitfstream.format.segments import SegmentKind
from nitfstream.frozen import frozen

# The last two are what SICD and SIDD radar products used before version 1.0.
_XML_DESIDS = ("XML_DATA_CONTENT", "SICD_XML", "SIDD_XML")

_BCS = r"[^\x20-\x7e\n\f\r]"
_ECS = r"[^\x20-\x7e\xa0-\xff\n\f\r]"
# The same class written as a negation takes 5 ms to compile.
_UTF8 = r"[\x00-\x09\x0b\x0e-\x1f\x7f-\x9f\ud800-\udfff]"
STRAY_CHARACTER = {"STA": _BCS, "MTF": _BCS, "UT1": _ECS, "U8S": _UTF8}

_XML_ENCODING = rb"<\?xml[^>]{0,100}encoding\s*=\s*['\"]([-\w]{1,40})"


@frozen
class Segment:
    """One part of a file, such as an image or a text, with its subheader.

    Attributes:
        kind: The kind of segment.
        index: Its number among the segments of that kind, from 0.
        header: Its subheader.
        offset: The byte of the input at which the subheader starts.
        length: The size of its data in bytes, without the subheader.

    Examples:
        >>> import nitfstream
        >>> with nitfstream.Writer("note.ntf", texts=1) as writer:
        ...     writer.text("Calm sea")
        >>> (note,) = nitfstream.read_metadata("note.ntf").segments
        >>> print(note.kind, note.index, note.length, note.text)
        text 0 8 Calm sea
    """

    kind: SegmentKind
    index: int
    header: Header
    offset: int
    length: int
    data: bytes | None = field(default=None, repr=False)
    """The data field of text, a label, CGM, XML, or a DES whose layout is known. Otherwise None."""

    @property
    def text(self) -> str | None:
        """The content of a text segment, a label or an XML DES, or the words in a CGM graphic."""
        if self.data is None or not holds_text(self.header):
            return None
        return _decode_text(self.header, self.data)

    @property
    def fields(self) -> dict[str, Any] | None:
        """The user-defined fields of a DES whose layout is known."""
        return des_fields(self.header, self.data) if self.kind == SegmentKind.DES else None


class Metadata(NamedTuple):
    """Everything in a file but its pixels and opaque data, with true lengths and overflow TREs.

    Attributes:
        header: The file header.
        segments: Every segment, in the file's order.

    Examples:
        >>> import nitfstream
        >>> nitfstream.write("scene.ntf", [[1.0, 2.0]], ftitle="Harbour", iloc=(10, 20))
        >>> metadata = nitfstream.read_metadata("scene.ntf")
        >>> metadata.header.ftitle, tuple(metadata.position(metadata.images[0]))
        ('Harbour', (10, 20))
    """

    header: Header
    segments: tuple[Segment, ...]

    @property
    def images(self) -> tuple[Segment, ...]:
        """The image segments, in the order by which `read` numbers them."""
        return tuple(segment for segment in self.segments if segment.kind == SegmentKind.IMAGE)

    def position(self, segment: Segment) -> Position | None:
        """Return a segment's (row, column) on the canvas that the file's images and graphics share.

        Args:
            segment: One of `segments`. The result is None for a kind that is not displayed.

        Raises:
            UsageError: The segment is not in this file.
        """
        keys = [(other.kind, other.index) for other in self.segments]
        if (segment.kind, segment.index) not in keys:
            raise UsageError(f"the file has no {segment.kind} {segment.index}")
        located = positions([other.header for other in self.segments])
        return located[keys.index((segment.kind, segment.index))]


def is_overflow(subheader: Header) -> bool:
    return subheader.kind == SegmentKind.DES and subheader.desoflw is not None


def holds_metafile(subheader: Header) -> bool:
    """Return whether a segment holds CGM: any graphic, or a NITF 2.0 symbol of type C."""
    if subheader.kind == SegmentKind.SYMBOL:
        return bool(subheader.stype == "C")
    return subheader.kind == SegmentKind.GRAPHIC


def holds_text(subheader: Header) -> bool:
    if subheader.kind == SegmentKind.DES:
        return subheader.desid in _XML_DESIDS
    return subheader.kind in (SegmentKind.TEXT, SegmentKind.LABEL) or holds_metafile(subheader)


def narrowest_format(text: str) -> str:
    """Return the TXTFMT with the smallest character set that holds a text."""
    fitting = (name for name in ("STA", "UT1") if not re.search(STRAY_CHARACTER[name], text))
    return next(fitting, "U8S")


def encode_text(text: str, txtfmt: str) -> bytes:
    if stray := re.search(STRAY_CHARACTER[txtfmt], text):
        raise UsageError(
            f"the character {stray[0]!a} at position {stray.start()} is not allowed in {txtfmt}",
            field="TXTFMT",
        )
    return text.encode("utf-8" if txtfmt == "U8S" else "latin-1")


def _decode_text(subheader: Header, data: bytes) -> str:
    """Return a segment's text. Bytes that are not valid in its encoding become U+FFFD."""
    if subheader.kind == SegmentKind.DES:
        return _decode_xml(data)
    if holds_metafile(subheader):
        from nitfstream.format.cgm.elements import words  # Most files have no graphics.

        return words(data)
    is_utf8 = subheader.kind == SegmentKind.TEXT and subheader.txtfmt == "U8S"
    return data.decode("utf-8" if is_utf8 else "latin-1", "replace")


def _decode_xml(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_BE, codecs.BOM_UTF16_LE)):
        return data.decode("utf-16", "replace")
    if declared := re.match(_XML_ENCODING, data):
        try:
            return data.decode(declared[1].decode(), "replace")
        except (LookupError, UnicodeError):
            pass
    return data.decode("utf-8-sig", "replace")
