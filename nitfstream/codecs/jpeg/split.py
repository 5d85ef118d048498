"""An image's data field as JPEG blocks, each a stream from SOI to EOI (188-198A 5.2.3.3).

    block:   SOI  tables, frame header  SOS  coded RST0 coded RST1 ...  [tables SOS coded ...]  EOI
             '-------- the opening -------'  '-------- a scan -------'

Nothing states a block's length, so its end is found from its markers. These things stay true:

- Every block gives steps for all of its pixels, whatever its bytes are. Rows that cannot be
  trusted are zeros, and a `damaged-block` anomaly names them.
- Damage does not move later blocks. The bytes of a broken block are consumed up to the next
  believable SOI, and blocks whose own SOI was lost are counted and given up in their turn.
- No search passes `MarkerReader.edge`, where a mask or a stated length puts the next block.
- A sound block of one scan needs only `validate_restart_markers`. Any other goes to
  `IntervalWalk`, which would reach the same verdict on the sound one.
- An image in which no block at all can be read is an error, not damage.

A large scan is cut into strips at restart markers while it arrives. osml-imagery-io stores several
bands in a way of its own, which is read too: for each, a length and then a grey JPEG stream.
"""

import math
from collections.abc import Generator, Iterable
from dataclasses import replace
from typing import NamedTuple, TypeVar

from nitfstream.codecs.base import (
    AnomalyStep,
    CodedBlock,
    Cursor,
    Decoder,
    Gap,
    Step,
    Steps,
    Waiting,
    strip_height,
)
from nitfstream.codecs.blocks import (
    BlockEdges,
    blank_strips,
    read_mask,
    unpadded_anomaly,
    walk_blocks,
)
from nitfstream.codecs.jpeg.app_segments import JpegDetails, read_details
from nitfstream.codecs.jpeg.decode import (
    BlockDecoder,
    CodedFrame,
    FrameReader,
    IntervalDecoder,
    Tables,
    is_simple,
)
from nitfstream.codecs.jpeg.frame import FrameHeader, ScanHeader
from nitfstream.codecs.jpeg.markers import (
    APP6,
    APP7,
    END,
    EOI,
    SOF3,
    SOI,
    SOS,
    START,
    MarkerSegment,
)
from nitfstream.codecs.jpeg.scan import (
    CorruptSpan,
    IntervalWalk,
    MarkerReader,
    merged,
    report,
    resync,
    validate_restart_markers,
)
from nitfstream.codecs.layout import BlockLayout, Slot
from nitfstream.errors import FormatError, NitfError, UnsupportedError
from nitfstream.format.mask import NOT_RECORDED, Mask
from nitfstream.format.window import Window

_LENGTH_SIZE = 4
_HEAD_SIZE = _LENGTH_SIZE + len(START)
# No frame is longer than this, so stray bytes before an SOI do not make us wait for much.
_MOST_BYTES_PER_PIXEL, _MOST_HEADER_BYTES = 4, 1 << 16

_OUT_OF_ORDER = "its JPEG markers are missing or out of order"
_TOO_LATE = "they were delivered before the JPEG markers showed it"

T = TypeVar("T")
_Stepping = Generator[Step, None, T]

_LARGEST_FRAME = 65_535
_MCU_SIDES = (8, 16)
_MOST_SCALE = 8


def split(cursor: Cursor, layout: BlockLayout) -> Steps:
    if max(layout.block_height, layout.block_width) > _LARGEST_FRAME:
        raise FormatError(
            f"a block of {layout.block_height} x {layout.block_width} pixels is larger than "
            f"any JPEG frame, which has at most {_LARGEST_FRAME} a side"
        )
    yield from Splitter(cursor, layout).split()


def _has_lengths(cursor: Cursor, layout: BlockLayout, first: int) -> Waiting[bool]:
    """Tell whether the block at `first` opens with a length that reaches from an SOI to an EOI."""
    most = _MOST_BYTES_PER_PIXEL * layout.block_height * layout.block_width + _MOST_HEADER_BYTES
    room = cursor.limits.block_bytes - first - _HEAD_SIZE
    if layout.bands == 1 or room < 0 or not (yield from cursor.has(first + _HEAD_SIZE)):
        return False
    length = _length_at(cursor, first)
    stop = first + _LENGTH_SIZE + length
    if not 0 < length <= min(most, room) or not (yield from cursor.has(stop)):
        return False
    return bytes(cursor.peek(stop - len(END), stop)) == END


def _frame_length(cursor: Cursor, block: int, band: int) -> Waiting[int]:
    """Return the length that precedes a band's frame, without consuming it."""
    yield from cursor.need(_HEAD_SIZE)
    if length := _length_at(cursor, 0):
        return length
    raise FormatError(f"band {band} of block {block} does not start with a length and a JPEG frame")


def _length_at(cursor: Cursor, start: int) -> int:
    """Return the length at `start`, or 0 if no SOI follows it."""
    head = bytes(cursor.peek(start, start + _HEAD_SIZE))
    return int.from_bytes(head[:_LENGTH_SIZE]) if head.endswith(START) else 0


def _split_strips(
    stream: MarkerReader,
    layout: BlockLayout,
    slot: Slot,
    walk: IntervalWalk,
    step: int,
    details: JpegDetails | None,
) -> Steps:
    """Cut a scan into strips of `step` rows, a multiple of its `cut_rows`, while it arrives."""
    scan, height = walk.scan, slot.window.height
    bands = tuple(slot.bands[band] for band in scan.bands)
    # Subsampled colour is interpolated between rows, so a strip decodes its neighbours' edges too.
    margin = scan.cut_rows if scan.frame.blends_rows else 0
    kept: dict[tuple[int, int], bytes] = {}
    for top in range(0, height, step):
        rows = range(top, min(top + step, height))
        coded = range(max(0, top - margin), min(rows.stop + margin, height))
        first, stop = scan.intervals_above(coded.start), scan.intervals_above(coded.stop)
        yield from walk.advance(stop)
        late = merged((scan.rows_of(run.start, run.stop) for run in walk.retracted), range(top))
        walk.retracted.clear()
        if late:
            yield report(layout, slot, 0, late, _TOO_LATE)

        offset = stream.cursor.offset
        intervals: list[slice | bytes] = []
        for number in range(first, stop):
            span = walk.sound.get(number)
            if span and span[0] >= offset:
                intervals.append(slice(span[0] - offset, span[1] - offset))
            elif span in kept:
                intervals.append(kept[span])
            else:
                walk.sound.pop(number, None)
                intervals.append(b"")
        damaged = merged(walk.lost(first, stop), rows)

        next_first = scan.intervals_above(max(0, rows.stop - margin))
        for number in range(first, next_first):
            walk.sound.pop(number, None)
        kept = {
            span: kept[span] if span in kept else bytes(stream.peek(*span))
            for number in range(next_first, stop)
            if (span := walk.sound.get(number))
        }
        # Intervals that damage has moved further down stay in the stream for their own strips.
        ahead = (span[0] for n, span in walk.sound.items() if n >= stop and span[0] >= offset)
        size = next(ahead, walk.position) - offset

        if damaged:
            yield report(layout, slot, top, damaged, _OUT_OF_ORDER)
        returned = range(top - coded.start, rows.stop - coded.start)
        decoder = IntervalDecoder(
            (CodedFrame(scan, tuple(intervals)),), len(coded), returned, damaged, layout.dtype
        )
        window = slot.window._replace(row=slot.window.row + top, height=len(rows))
        yield CodedBlock(size, window, bands, decoder, damaged=damaged, details=details)


class _Opening(NamedTuple):
    """A block's bytes before its coded data, and the headers that they hold."""

    raw: bytes
    reader: FrameReader
    segments: list[MarkerSegment]
    details: JpegDetails | None
    step: int
    """Rows in a strip, or 0 if the block arrives whole."""
    decoder: BlockDecoder | None
    """The decoder, if the block arrives whole and has one scan."""
    unpadded: Window | None
    """The window that the frame holds, if that is not the block with its fill."""


class Splitter:
    def __init__(self, cursor: Cursor, layout: BlockLayout) -> None:
        self.layout = layout
        self._cursor = cursor
        self._stream = MarkerReader(cursor)
        self._tables = Tables(layout)
        self._has_edges = False
        """True if a mask or a length says where each block ends."""
        self._is_unpadded = False
        self._opening: _Opening | None = None
        self._previous: tuple[Slot, ScanHeader] | None = None
        """The last block whose headers could be read, and its last scan."""
        self._first_error: NitfError | None = None
        self._swallowed = 0
        """How many blocks lost their start, and so passed as part of the one before."""

    def split(self) -> Steps:
        layout = self.layout
        if layout.dtype.kind not in "ui" or layout.dtype.itemsize > 2:
            raise UnsupportedError(f"JPEG cannot hold {layout.dtype} pixels", field="NBPP")
        mask = (yield from read_mask(self._cursor, layout)) if layout.masked else None
        first = _first_start(mask)
        if first is not None and (yield from _has_lengths(self._cursor, layout, first)):
            yield from self._split_prefixed(mask)
        elif mask and mask.blocks:
            edges, offsets = BlockEdges(self._cursor, mask), mask.blocks

            def split_listed(slot: Slot) -> Steps:
                return self._split_within(slot, edges.of(offsets[slot.number]))

            yield from walk_blocks(self._cursor, layout, split_listed, mask)
        else:
            yield from walk_blocks(self._cursor, layout, self._split_block, mask)
            yield from self._check_tail()
        if self._first_error and not self._previous:
            raise self._first_error

    def frame_window(self, frame: FrameHeader, slot: Slot) -> Window:
        """Return the window that a frame holds: its block, or the same pixels with other fill."""
        layout, block = self.layout, slot.window
        significant = layout.without_fill(block) or block
        is_alone = layout.blocks_across == layout.blocks_down == 1
        if not (
            _fits(frame.height, significant.height, block.height, is_alone=is_alone)
            and _fits(frame.width, significant.width, block.width, is_alone=is_alone)
        ):
            raise FormatError(
                f"the JPEG frame has {frame.height} x {frame.width} pixels, "
                f"but its block has {block.height} x {block.width}"
            )
        return block._replace(height=frame.height, width=frame.width)

    def strip_step(self, scan: ScanHeader) -> int:
        layout = self.layout
        row_bytes = layout.block_width * layout.block_bands * layout.dtype.itemsize
        step = strip_height(layout.block_height, row_bytes, self._cursor.strip_rows, scan.cut_rows)
        return step if step < layout.block_height else 0

    def scale(self, scan: ScanHeader) -> int:
        """Return the reduction to ask of libjpeg. It is no true mean, so only previews use it."""
        frame, layout = scan.frame, self.layout
        # Pad pixels would be blended with the rest.
        if not self._cursor.draft or layout.masked or not is_simple(frame, len(scan.bands)):
            return 1
        sides = frame.height, frame.width, layout.block_height, layout.block_width
        return math.gcd(self._cursor.reduce, _MOST_SCALE, *sides)

    def block_rows(self, frame: FrameHeader, runs: tuple[range, ...]) -> tuple[range, ...]:
        """Return the rows of a block that depend on these rows of its frame."""
        return runs

    def block_decoder(self, decoder: Decoder, damaged: tuple[range, ...]) -> Decoder:
        """Return the decoder of a block, given that of its frame."""
        return decoder

    def _split_prefixed(self, mask: Mask | None) -> Steps:
        """Split blocks in which each band is a length and a grey JPEG frame.

        Blocks lie as in IMODE B whatever the subheader says, and frames are as in IMODE S.
        """
        cursor, stated = self._cursor, self.layout
        if stated.imode == "S" and mask and mask.blocks:
            message = "IMODE is S, but the mask lists blocks that each hold every band"
            raise FormatError(message, field="BMRnBNDm")
        self.layout = replace(stated, imode="S")
        yield AnomalyStep(
            "jpeg-lengths", "each block holds a length and a grey JPEG frame for each band"
        )

        def split_bands(slot: Slot) -> Steps:
            for band in slot.bands:
                length = yield from _frame_length(cursor, slot.number, band)
                yield Gap(_LENGTH_SIZE)
                edge = cursor.offset + length
                yield from self._split_within(slot._replace(bands=(band,)), edge)
                yield Gap(edge - cursor.offset)

        yield from walk_blocks(cursor, replace(stated, imode="B"), split_bands, mask)

    def _split_within(self, slot: Slot, edge: int | None) -> Steps:
        self._has_edges, self._stream.edge, self._swallowed = True, edge, 0
        previous = self._previous
        yield from self._split_block(slot)
        if self._previous is not previous:
            yield from self._check_tail()

    def _split_block(self, slot: Slot) -> Steps:
        # Fast because blocks nearly always repeat their headers: one comparison replaces the
        # parse, and two searches replace the walk from marker to marker.
        cursor, opening = self._cursor, self._opening
        if self._swallowed or not (opening and self._repeats(opening)):
            opening = yield from self._open(slot)
            if not opening:
                return
            if opening.unpadded:
                if not self._is_unpadded:
                    self._is_unpadded = True
                    yield unpadded_anomaly(slot)
                slot = slot._replace(window=opening.unpadded)
        scan = opening.reader.first_scan
        start = len(opening.raw)
        size = opening.decoder and (
            yield from validate_restart_markers(cursor, scan, start, self._stream.room)
        )
        if opening.decoder and size:
            decoder = self.block_decoder(opening.decoder, ())
            self._previous = slot, scan
            scale = opening.decoder.scale
            yield CodedBlock(
                size, slot.window, slot.bands, decoder, details=opening.details, scale=scale
            )
        else:
            yield from self._split_scans(slot, opening, cursor.offset + start)

    def _repeats(self, opening: _Opening) -> bool:
        cursor, edge, size = self._cursor, self._stream.edge, len(opening.raw)
        if cursor.arrived < size or (edge is not None and cursor.offset + size > edge):
            return False
        return bytes(cursor.peek(0, size)) == opening.raw

    def _open(self, slot: Slot) -> _Stepping[_Opening | None]:
        """Read up to the block's coded data. If that cannot be done, give the block up."""
        cursor, stream = self._cursor, self._stream
        if self._swallowed:
            self._swallowed -= 1
            yield from self._give_up(slot, slot.bands, cursor.offset, "its start is lost")
            return None
        soi = yield from self._find_start(slot)
        if soi is None:
            return None
        segments = yield from stream.segments(soi + 2)
        try:
            if not segments:
                raise FormatError("its JPEG headers are broken")
            if not (self._opening and self._repeats(self._opening)):
                self._opening = None
                return self._read_opening(segments, slot)
        except (FormatError, UnsupportedError) as error:
            end, _ = yield from resync(stream, soi + 2, in_block=True)
            yield from self._refuse(slot, end, error)
            return None
        return self._opening

    def _find_start(self, slot: Slot) -> _Stepping[int | None]:
        cursor, stream = self._cursor, self._stream
        while True:
            start = cursor.offset
            at, code = yield from stream.marker(start)
            if code == SOI and not bytes(stream.peek(start, at)).strip(b"\xff"):
                return at
            end, span = yield from resync(stream, start, in_block=False)
            if span is CorruptSpan.PADDING:
                yield AnomalyStep(
                    "block-padding", f"{end - start} stray bytes precede block {slot.number}"
                )
            elif span is CorruptSpan.TAIL and self._previous and not self._has_edges:
                yield self._false_end(*self._previous)
            else:
                yield from self._refuse(slot, end, FormatError("it has no JPEG SOI marker"))
                return None
            yield Gap(end - start)

    def _read_opening(self, segments: list[MarkerSegment], slot: Slot) -> _Opening:
        reader = FrameReader(self._tables, segments)
        frame, scan = reader.frame, reader.first_scan
        window = self.frame_window(frame, slot)
        self._check(frame)
        raw = bytes(self._stream.peek(self._cursor.offset, segments[-1].end))
        step = self.strip_step(scan) if frame.separable or not reader.unfinished else 0
        simple = not (step or reader.unfinished)
        decoder = (
            BlockDecoder(scan, len(raw), self.layout.dtype, self.scale(scan)) if simple else None
        )
        unpadded = None if window == slot.window else window
        opening = _Opening(raw, reader, segments, read_details(segments), step, decoder, unpadded)
        # Later scans may redefine tables, so only a whole block of one scan can stand for the next.
        self._opening = None if reader.unfinished or unpadded else opening
        return opening

    def _check(self, frame: FrameHeader) -> None:
        layout = self.layout
        if len(frame.components) != layout.block_bands:
            raise FormatError(
                f"the JPEG frame has {len(frame.components)} components, "
                f"but its block has {layout.block_bands} bands"
            )
        bits = 8 * layout.dtype.itemsize
        if frame.precision > bits or frame.precision < min(layout.abpp, bits - 7):
            raise FormatError(
                f"the JPEG frame has {frame.precision}-bit samples, but NBPP is {layout.nbpp}"
            )
        if layout.dtype.kind == "i" and frame.code != SOF3:
            raise UnsupportedError("lossy JPEG cannot hold signed pixels", field="PVTYPE")

    def _split_scans(self, slot: Slot, opening: _Opening, start: int) -> Steps:
        stream, reader, details = self._stream, opening.reader, opening.details
        scan, step = reader.first_scan, opening.step
        described = [each for each in opening.segments if each.code in (APP6, APP7)]
        walks: list[IntervalWalk] = []
        cause = "one of its JPEG scans is missing"
        while True:
            walk = IntervalWalk(stream, scan, start, last_scan=not reader.unfinished)
            walks.append(walk)
            if step:
                rows = self.strip_step(scan) or slot.window.height
                yield from _split_strips(stream, self.layout, slot, walk, rows, details)
            yield from walk.advance(scan.intervals)
            start = walk.position
            if more := [each for each in walk.following if each.code in (APP6, APP7)]:
                described += more
                details = read_details(described)
            if not walk.following or walk.following[-1].code != SOS:
                break
            try:
                scan = reader.next_scan(walk.following)
            except FormatError as error:
                start, _ = yield from resync(stream, start, in_block=True)
                cause = error.message
                break
        if len(walks) == 1 and not reader.unfinished:
            self._count_swallowed(walk)
        self._previous = slot, scan
        if reader.unfinished:
            bands = tuple(slot.bands[band] for band in reader.unfinished) if step else slot.bands
            yield from self._give_up(slot, bands, start, cause)
        elif not step:
            yield from self._whole(slot, walks, details)

    def _whole(self, slot: Slot, walks: list[IntervalWalk], details: JpegDetails | None) -> Steps:
        offset, frame = self._cursor.offset, walks[0].scan.frame
        rows = range(frame.height)
        lost = merged((run for walk in walks for run in walk.lost(0, walk.scan.intervals)), rows)
        if lost == (rows,):
            yield from self._give_up(slot, slot.bands, walks[-1].position, _OUT_OF_ORDER)
            return
        scans = tuple(CodedFrame(walk.scan, tuple(_slices(walk, offset))) for walk in walks)
        damaged = self.block_rows(frame, lost)
        decoder = self.block_decoder(
            IntervalDecoder(scans, frame.height, rows, lost, self.layout.dtype), damaged
        )
        if damaged:
            yield report(self.layout, slot, 0, damaged, _OUT_OF_ORDER)
        size = walks[-1].position - offset
        yield CodedBlock(size, slot.window, slot.bands, decoder, damaged=damaged, details=details)

    def _count_swallowed(self, walk: IntervalWalk) -> None:
        """Count the later blocks that surplus intervals belong to, unless DRI may be wrong."""
        scan = walk.scan
        usual = self._previous is not None and self._previous[1].restart == scan.restart
        if scan.restart and walk.count > scan.intervals + 1 and (usual or walk.broke_order):
            self._swallowed = (walk.count - 1) // scan.intervals

    def _refuse(self, slot: Slot, end: int, error: NitfError) -> Steps:
        """Give up an unreadable block. If the image has no readable block, the error is raised."""
        cause = error.message
        error.message = f"block {slot.number}: {cause}"
        self._first_error = self._first_error or error
        if self.layout.rows is not None and self.layout.block_count == 1:
            raise error
        yield from self._give_up(slot, slot.bands, end, cause)

    def _give_up(self, slot: Slot, bands: tuple[int, ...], end: int, cause: str) -> Steps:
        yield report(self.layout, slot, 0, [range(slot.window.height)], cause)
        for window, zeros in blank_strips(slot.window, len(bands), self.layout.dtype.type(0)):
            damaged = (range(window.height),)
            yield CodedBlock(end - self._cursor.offset, window, bands, zeros, damaged=damaged)

    def _check_tail(self) -> Steps:
        """Report a false EOI, shown by coded data between it and the block's known end."""
        start, edge = self._cursor.offset, self._stream.edge
        if self._previous and edge is not None and start < edge:
            at, code = yield from self._stream.marker(start)
            if code == EOI and at > start:
                yield self._false_end(*self._previous)

    def _false_end(self, slot: Slot, scan: ScanHeader) -> AnomalyStep:
        rows = (scan.rows_of(scan.intervals - 1, scan.intervals),)
        return report(self.layout, slot, 0, self.block_rows(scan.frame, rows), _TOO_LATE)


def _fits(frame: int, significant: int, block: int, *, is_alone: bool) -> bool:
    """Tell whether a frame's side fits its block. Damage that gives such a size goes unseen."""
    whole_mcus = [significant + -significant % side for side in _MCU_SIDES if is_alone]
    return frame in (block, significant, *whole_mcus)


def _first_start(mask: Mask | None) -> int | None:
    """Return where the first stored block lies in the field, or None if all are absent."""
    if mask is None:
        return 0
    first = min(mask.blocks, default=0)
    return None if first == NOT_RECORDED else max(mask.size, mask.data_offset) + first


def _slices(walk: IntervalWalk, offset: int) -> Iterable[slice | bytes]:
    for number in range(walk.scan.intervals):
        span = walk.sound.get(number)
        yield slice(span[0] - offset, span[1] - offset) if span else b""
