"""The file so far. The parser keeps it, and every event carries it as it stood at that event.

A driver may parse far ahead of its consumers, so they cannot ask the parser as it is now. They ask
the event, with `so_far`, and keep no headers or segments of their own. A `FileSoFar` never
changes: the parser makes a new one a few times for each segment.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

from nitfstream.format import trailer
from nitfstream.format.contents import Metadata, Segment
from nitfstream.format.header import Header
from nitfstream.format.mask import Mask
from nitfstream.format.segments import Entry, SegmentKind
from nitfstream.limits import Limits


class FileSoFar(NamedTuple):
    origin: int
    """Where the file starts in the input. The offsets of segments count from the input's start."""
    first: Header
    """The file header as it was first sent."""
    header: Header
    """The file header with its overflow TREs and, once that is verified, the trailer's values."""
    limits: Limits
    """Those of the parse, which hold for its consumers too."""
    segments: tuple[Segment, ...] = ()
    """The complete segments, with their overflow TREs and the trailer's values likewise."""
    data_starts: tuple[int, ...] = ()
    """Where the data field starts, for each of `segments` and then for `current`."""
    current: Segment | None = None
    """The segment that has begun and not ended. Its `length` is 0."""
    mask: Mask | None = None
    """The mask table of the latest image, from the image's first block on."""
    trailer: Entry | None = None
    """The DES that is the trailer. Until its subheader has come, the one that is expected to be."""
    foreseen: Header | None = None
    """The true file header ahead of the trailer, if the source could seek to it. Events then
    have the bytes as replaced."""
    replacement: bytes = b""
    """What the trailer lays over the file's start, once it is verified."""
    has_ended: bool = False

    @property
    def metadata(self) -> Metadata:
        return Metadata(self.header, self.segments)

    @property
    def begun(self) -> tuple[Segment, ...]:
        """Every segment whose subheader has come."""
        return (*self.segments, self.current) if self.current else self.segments

    @property
    def is_settled(self) -> bool:
        """Whether no trailer can still change what has been delivered."""
        return self.has_ended or bool(self.foreseen or self.replacement) or not self.trailer

    def may_replace(self, offset: int) -> bool:
        """Whether a trailer that is still to come may reach this offset of the input."""
        if self.is_settled or self.trailer is None:
            return False
        return self.origin + trailer.reach(self.trailer) > offset

    def image(self, index: int) -> Segment | None:
        """An image that has begun. Images come first, so their index is their place in the file."""
        if index < len(self.segments):
            found: Segment | None = self.segments[index]
        else:
            found = self.current if index == len(self.segments) else None
        return found if found and found.kind == SegmentKind.IMAGE else None

    def is_trailer(self, segment: Segment | Entry) -> bool:
        number = segment.number if isinstance(segment, Entry) else segment.index
        return self.trailer is not None and self.trailer[:2] == (segment.kind, number)

    def late_data(self) -> Iterator[tuple[Segment, bytes]]:
        """Each segment whose data the trailer reaches into, with the true start of that data."""
        for segment, start in zip(self.segments, self.data_starts, strict=False):
            if data := self.replacement[start - self.origin : start - self.origin + segment.length]:
                yield segment, data

    def with_segment(self, position: int, segment: Segment) -> Self:
        before, after = self.segments[:position], self.segments[position + 1 :]
        return self._replace(segments=(*before, segment, *after))


class Knowledge:
    """What the parser's parts share and change: the one home of all that it has learnt."""

    def __init__(self) -> None:
        self.file: FileSoFar | None = None
        self.amendment: bytes | None = None
        """The file's true start, where the driver has it from elsewhere than the stream."""
        self.expects_amendment = False
        """Whether a file with 9s and no trailer is still being written, and will be patched."""
