"""The options of one parse, and what the parser knows of the file so far.

Invariants:

- A `FileState` never changes. The parser makes a new one a few times for each segment.
- Every event carries the `FileState` as it stood at that event. A driver may parse far ahead of
  its consumers, so they ask the event, with `state_of`, and keep no headers of their own.
- The `Selection` is fixed before the first byte is parsed.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import field
from typing import IO, NamedTuple, Self, TypeAlias

from nitfstream.errors import UsageError
from nitfstream.format import streaming_header
from nitfstream.format.header import Header
from nitfstream.format.mask import Mask
from nitfstream.format.metadata import Metadata, Segment
from nitfstream.format.segments import SegmentEntry, SegmentKind
from nitfstream.format.window import Window, intersection
from nitfstream.frozen import frozen
from nitfstream.limits import Limits
from nitfstream.spool import open_spool

_MOST_REDUCTION = 1 << 37  # 999 joined segments of 99,999,999 rows.


class FileState(NamedTuple):
    """One file as far as it has been parsed."""

    origin: int
    """Where the file starts in the input. The offsets of segments count from the input's start."""
    first: Header
    """The file header as it was first sent."""
    header: Header
    """The file header with its overflow TREs and, once that is verified, the trailer's values."""
    limits: Limits
    """The limits of the parse, which hold for its consumers too."""
    segments: tuple[Segment, ...] = ()
    """The complete segments, with their overflow TREs and the trailer's values likewise."""
    data_starts: tuple[int, ...] = ()
    """Where the data field starts, for each of `segments` and then for `current`."""
    current: Segment | None = None
    """The segment that has begun and not ended. Its `length` is 0."""
    mask: Mask | None = None
    """The mask table of the latest image, from the image's first block on."""
    trailer: SegmentEntry | None = None
    """The DES that is the trailer. Until its subheader has come, the one that is expected to be."""
    final_header: Header | None = None
    """The true file header ahead of the trailer, if the source could seek to it. Events then
    have the bytes as replaced."""
    replacement: bytes = b""
    """The bytes that the trailer lays over the file's start, once it is verified."""
    has_ended: bool = False
    irreversible: frozenset[int] = frozenset()
    """The JPEG 2000 images that use the lossy wavelet, if the selection has `wavelets`."""

    @property
    def metadata(self) -> Metadata:
        return Metadata(self.header, self.segments)

    @property
    def begun(self) -> tuple[Segment, ...]:
        """Every segment whose subheader has come."""
        return (*self.segments, self.current) if self.current else self.segments

    @property
    def is_settled(self) -> bool:
        """True once no trailer can change what has been delivered."""
        return self.has_ended or bool(self.final_header or self.replacement) or not self.trailer

    def may_replace(self, offset: int) -> bool:
        """Return whether a trailer that is still to come may reach this offset of the input."""
        if self.is_settled or self.trailer is None:
            return False
        return self.origin + streaming_header.reach(self.trailer) > offset

    def image(self, index: int) -> Segment | None:
        """Return an image that has begun. Images come first, so `index` also counts segments."""
        if index < len(self.segments):
            found: Segment | None = self.segments[index]
        else:
            found = self.current if index == len(self.segments) else None
        return found if found and found.kind == SegmentKind.IMAGE else None

    def is_trailer(self, segment: Segment | SegmentEntry) -> bool:
        number = segment.number if isinstance(segment, SegmentEntry) else segment.index
        return self.trailer is not None and self.trailer[:2] == (segment.kind, number)

    def late_data(self) -> Iterator[tuple[Segment, bytes]]:
        """Yield each segment whose data the trailer reaches, with the true start of that data."""
        for segment, start in zip(self.segments, self.data_starts, strict=False):
            if data := self.replacement[start - self.origin : start - self.origin + segment.length]:
                yield segment, data

    def with_segment(self, position: int, segment: Segment) -> Self:
        before, after = self.segments[:position], self.segments[position + 1 :]
        return self._replace(segments=(*before, segment, *after))


class ParserState:
    """The mutable state that the parts of the parser share."""

    def __init__(self) -> None:
        self.file: FileState | None = None
        self.patched_start: bytes | None = None
        """The file's true start, where the driver has it from elsewhere than the stream."""
        self.expects_patch = False
        """Whether a file with 9s and no trailer is still being written, and will be patched."""


class _Default(int):
    """A default that can be told from the same number given by the caller."""


FIRST_IMAGE: int = _Default(0)
"""The image that is taken if the caller names none."""


@frozen(kw_only=True)
class Selection:
    """The pixels that are wanted. The parser may skip the others, or deliver them too."""

    pixels: bool = True
    """If false, images are split into blocks only where nothing else gives their length."""
    wavelets: bool = False
    """Whether the start of JPEG 2000 is read even so, for `FileState.irreversible`."""
    image: int | None = None
    """The number of the image, or None for every image."""
    join: bool = False
    """Whether the segments that continue an image downwards count as part of it."""
    expects_whole: bool = field(default=False, compare=False)
    """Whether the caller named no segment or window, and so takes one segment for the image."""
    window: Window | None = None
    bands: tuple[int, ...] | None = None
    reduce: int = 1
    fit: int | None = None
    """For a preview: an image may come as a draft, with its longer side halved down to this."""

    @classmethod
    def of(
        cls,
        image: int | None = None,
        window: Sequence[int] | None = None,
        bands: Sequence[int] | None = None,
        reduce: int = 1,
        *,
        join: bool = False,
    ) -> Self:
        """Build a selection from a caller's arguments, checked as far as no file is needed."""
        return cls(
            image=None if image is None else _checked_image(image),
            join=join,
            expects_whole=image is FIRST_IMAGE and window is None and not join,
            window=None if window is None else checked_window(window),
            bands=None if bands is None else checked_bands(bands),
            reduce=checked_reduction(reduce),
        )

    def includes(self, image: int) -> bool:
        """Return whether this image segment's pixels may be wanted."""
        if not self.pixels:
            return False
        return self.image is None or image == self.image or (self.join and image > self.image)

    def reduction_of(self, rows: int, cols: int) -> int:
        """Return the largest factor by which a codec may reduce an image of this size."""
        if self.fit is None:
            return self.reduce
        rows, cols = self.window[2:] if self.window else (rows, cols)
        return 1 << max(1, max(rows, cols) // self.fit).bit_length() - 1

    def touches(self, image: int, window: Window, bands: tuple[int, ...]) -> bool:
        """Return whether a block may hold selected pixels, judging by the block alone."""
        if not self.includes(image) or (self.bands and set(self.bands).isdisjoint(bands)):
            return False
        return self.join or not self.window or bool(intersection(self.window, window))

    @property
    def is_cut(self) -> bool:
        """True if so much of an image is left out that seeking pays, even over a network."""
        return bool(not self.pixels or self.window or self.bands)

    @property
    def is_partial(self) -> bool:
        """True if the image is cut or reduced, so that seeking may pay."""
        return bool(self.is_cut or self.reduce > 1 or self.fit)


EVERYTHING = Selection()
NO_PIXELS = Selection(pixels=False)


SpoolFactory: TypeAlias = Callable[[], IO[bytes]]
TrailerPrefetch: TypeAlias = Callable[[Header, int], bytes | None]
"""Takes a file's header and offset, and returns its trailer's replacement if that can be had."""


@frozen(kw_only=True)
class ParseOptions:
    limits: Limits
    selection: Selection = EVERYTHING
    strip_rows: int | None = None
    strict: bool = False
    spool: SpoolFactory = open_spool
    merge_blocks: bool = False
    """Whether one event may stand for a rectangle of several blocks, as only pixels are wanted."""
    check_fields: bool = True
    """If false, the faults in fields and TREs give no anomalies, as no one would hear of them."""
    row_step: int = 0
    """If not 0, raw rows that span the image do not wait for their block past a multiple of it."""
    prefetch_trailer: TrailerPrefetch | None = None
    """Given by a driver whose source can seek. Events then have the bytes as replaced."""


def _whole_number(value: int, name: str) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise UsageError(f"{name} is {value!r}, expected a whole number") from None


def _checked_image(image: int) -> int:
    number = _whole_number(image, "image")
    if number < 0:
        raise UsageError(f"there is no image {number}: images are numbered from 0")
    return number


def checked_window(window: Sequence[int], *, may_start_outside: bool = False) -> Window:
    try:
        checked = Window(*map(operator.index, window))
    except TypeError:
        raise UsageError(f"the window is {window!r}, expected (row, col, height, width)") from None
    row, col, height, width = checked
    if height < 1 or width < 1 or ((row < 0 or col < 0) and not may_start_outside):
        raise UsageError(f"{checked} is empty or starts outside the image")
    return checked


def checked_bands(bands: Sequence[int]) -> tuple[int, ...]:
    try:
        checked = tuple(map(operator.index, bands))
    except TypeError:
        checked = ()
    if not checked or min(checked) < 0:
        raise UsageError(f"bands is {bands!r}, expected a list of band numbers, counted from 0")
    return checked


def checked_reduction(reduce: int) -> int:
    factor = _whole_number(reduce, "reduce")
    if factor < 1 or factor & (factor - 1):
        raise UsageError(f"reduce is {factor}, expected a power of two such as 2, 4 or 8")
    if factor > _MOST_REDUCTION:
        raise UsageError(f"reduce is {factor}, but {_MOST_REDUCTION} makes one pixel of any image")
    return factor
