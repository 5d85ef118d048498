"""What is known of a segment once it has passed."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from nitfstream.errors import UsageError
from nitfstream.format import text
from nitfstream.format.extensions import des_fields
from nitfstream.format.header import Header
from nitfstream.format.placement import Position, positions
from nitfstream.format.segments import SegmentKind


@dataclass(frozen=True)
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
        if self.data is None or not text.holds_text(self.header):
            return None
        return text.decode(self.header, self.data)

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
        places = positions([other.header for other in self.segments])
        return places[keys.index((segment.kind, segment.index))]


def is_overflow(subheader: Header) -> bool:
    return subheader.kind == SegmentKind.DES and subheader.desoflw is not None
