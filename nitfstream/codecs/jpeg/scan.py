"""Checking a JPEG scan's restart markers, and finding the next block after damage.

    interval 0  RST0  interval 1  RST1  ...  interval 7  RST7  interval 8  RST0  ...  EOI

Nothing is decoded here, so the markers are the only evidence, and they count modulo 8. Positions
count from the start of the data field, so they stay valid as bytes are consumed.

`validate_restart_markers` is the quick check that a block's one scan has exactly the markers that
it should. It searches long scans with numpy, which is faster than a regular expression and leaves
the GIL to the threads that decode. For short ones, handing the GIL over costs more than the search.

`IntervalWalk` finds the intervals that damage has left sound:

- `count` is the number of the open interval, and `position` is where it starts. Neither goes back.
- An interval is sound if the markers on both sides are in turn, no other marker lies between them,
  and it is no shorter than its MCUs can be.
- A marker out of turn is believed only if the next one agrees with it. So is an early EOI.
- The total at the scan's end shows whether a multiple of 8 went missing. Intervals that it puts in
  doubt leave `sound` and join `retracted`, because their strips may have been delivered already.
"""

import enum
import re
from collections.abc import Iterable, Iterator
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from nitfstream.codecs.base import AnomalyStep, Cursor, Data, Waiting
from nitfstream.codecs.jpeg.frame import ScanHeader
from nitfstream.codecs.jpeg.markers import (
    EOI,
    FRAMES,
    MARKER,
    RESTARTS,
    RST0,
    RST7,
    SCAN_END,
    SEGMENTS,
    SOI,
    SOS,
    MarkerSegment,
    SegmentWalk,
)
from nitfstream.codecs.layout import BlockLayout, Slot

# In place of a marker's code:
EDGE = -1
"""The field ends here, or the mask table starts another block here."""
CUT = -2
"""The input ends here."""

_RESTART = re.compile(rb"\xff[\xd0-\xd7](?!\xff[\xd0-\xd9])")
_ENDS_SCAN = np.array([bool(SCAN_END.match(bytes((0xFF, code)))) for code in range(256)])
_CYCLE = b"".join(RESTARTS)
_LARGE_FRAME = 1 << 19
_LONG = 1 << 15
_SEARCH_BYTES = 1 << 17

_ROWS_NAMED = 8
_BLANKED = bytes(32)


class MarkerReader:
    """Finds the markers in a data field, never past the edge of the current block."""

    def __init__(self, cursor: Cursor) -> None:
        self.cursor = cursor
        self.edge = cursor.length
        """Where the current block ends at the latest, if that is known."""
        self._no_segments_before = 0

    @property
    def room(self) -> int | None:
        """The bytes from the cursor to the edge."""
        return None if self.edge is None else self.edge - self.cursor.offset

    def peek(self, start: int, stop: int) -> Data:
        offset = self.cursor.offset
        return self.cursor.peek(start - offset, stop - offset)

    def marker(self, start: int) -> Waiting[tuple[int, int]]:
        """Wait for the next marker, and return its position and code."""
        cursor = self.cursor
        offset = cursor.offset
        found = yield from cursor.find(MARKER, start - offset, self.room)
        reached = offset + (cursor.arrived if found is None else found + 1)
        if self.edge is not None and reached >= self.edge:
            return self.edge, EDGE
        return (reached, CUT) if found is None else (reached - 1, cursor.peek(found, found + 2)[1])

    def starts_block(self, soi: int) -> Waiting[bool]:
        """Tell whether a header follows this SOI. None follows an SOI that damage has made."""
        if not (yield from self._has(soi + 4)):
            return False
        prefix, code = self.peek(soi + 2, soi + 4)
        return prefix == 0xFF and (code in SEGMENTS or code == 0xFF)

    def segments(self, start: int) -> Waiting[list[MarkerSegment] | None]:
        """Return the unbroken run of segments from `start` through SOS or EOI, or else None."""
        if start < self._no_segments_before:
            return None
        walk = SegmentWalk(self.peek, start)
        for stop in walk.needs():
            if not (yield from self._has(stop)):
                break
        # Trying again from within a run that broke off would take quadratic time.
        self._no_segments_before = 0 if walk.segments else walk.position
        return walk.segments or None

    def ran_out(self) -> Waiting[NoReturn]:
        """Raise the cursor's error for a field or input that ends too soon."""
        while True:
            yield from self.cursor.need(self.cursor.arrived + 1)

    def _has(self, stop: int) -> Waiting[bool]:
        if self.edge is not None and stop > self.edge:
            return False
        return (yield from self.cursor.has(stop - self.cursor.offset))


def validate_restart_markers(
    cursor: Cursor, scan: ScanHeader, start: int, stop: int | None
) -> Waiting[int]:
    """Return the size of a sound block whose scan begins at `start`; 0 if it needs a walk."""
    large = scan.frame.height * scan.frame.width >= _LARGE_FRAME
    end = yield from cursor.find(SCAN_END, start, stop, _within_scan if large else None)
    if end is None:
        return 0
    data = cursor.peek(start, end + 2)
    if data[-1] != EOI or data[:2] == RESTARTS[0] or end - start < scan.least_size:
        return 0
    cycles, rest = divmod(scan.intervals - 1, 8)
    return end + 2 if _restarts(data) == _CYCLE * cycles + _CYCLE[: 2 * rest] else 0


def _within_scan(data: Data) -> int:
    """Return how many bytes are known to come before the marker that ends the scan."""
    if len(data) < _LONG:
        return 0
    for start in range(0, len(data), _SEARCH_BYTES):
        positions, codes = _prefixed(data[start : start + _SEARCH_BYTES + 1])
        if len(ends := positions[_ENDS_SCAN[codes]]):
            return start + int(ends[0])
    return len(data)


def _restarts(scan: Data) -> bytes:
    """Return the restart markers of a scan that ends in EOI, less those of empty intervals."""
    if len(scan) < _LONG:
        return b"".join(_RESTART.findall(scan))
    positions, codes = _prefixed(scan)
    is_marker = (codes != 0) & (codes != 0xFF)
    opening = codes[is_marker][:-1][np.diff(positions[is_marker]) > 2]
    return np.column_stack([np.full_like(opening, 0xFF), opening]).tobytes()


def _prefixed(data: Data) -> tuple[NDArray[np.intp], NDArray[np.uint8]]:
    """Return the position of each FF, and the byte after it."""
    values = np.frombuffer(data, np.uint8)
    positions = np.flatnonzero(values[:-1] == 0xFF)
    return positions, values[positions + 1]


class IntervalWalk:
    def __init__(
        self, stream: MarkerReader, scan: ScanHeader, start: int, *, last_scan: bool
    ) -> None:
        self.scan = scan
        self.position = start
        """Where the open interval starts; in the end, where the scan and what closes it end."""
        self.sound: dict[int, tuple[int, int]] = {}
        """By number, where each sound interval starts and stops."""
        self.count = 0
        self.ended = False
        self.following: list[MarkerSegment] = []
        """The segments that ended the scan: another scan's headers, or any that lead to EOI."""
        self.broke_order = False
        """True if there was a fault before the scan's end."""
        self.retracted: list[range] = []
        """Intervals that later markers showed to be wrong, after they had passed as sound."""
        self._first_fault: int | None = None
        self._last_fault = 0
        self._stream = stream
        self._last_scan = last_scan

    def advance(self, count: int) -> Waiting[None]:
        """Walk until `count` intervals are closed. The last one closes only with the scan."""
        while not self.ended and (self.count < count or count >= self.scan.intervals):
            yield from self._next_interval()

    def lost(self, first: int, stop: int) -> Iterator[range]:
        """Yield the rows of each interval from `first` to `stop` that is not sound."""
        for number in sorted(number for number in self.sound if first <= number < stop):
            if first < number:
                yield self.scan.rows_of(first, number)
            first = number + 1
        if first < stop:
            yield self.scan.rows_of(first, stop)

    def _next_interval(self) -> Waiting[None]:
        stream, search, clean = self._stream, self.position, True
        while True:
            at, code = yield from stream.marker(search)
            if RST0 <= code <= RST7:
                skipped = (code - RST0 - self.count) % 8
                if skipped == 7:
                    # This repeats the marker before it, and either may be the false one.
                    self._retract(self.count - 1, self.count)
                elif skipped == 0 or (yield from self._is_confirmed(at, self.count + skipped)):
                    return self._close(at, at + 2, clean and not skipped, skipped)
            elif code == CUT:
                yield from stream.ran_out()
            elif code == EDGE or (code == SOI and (yield from stream.starts_block(at))):
                return self._end(at, at, clean=False, closed=False)
            elif code == EOI and not (yield from self._goes_on(at)):
                return self._end(at, at + 2, clean=clean)
            elif code in SEGMENTS and (segments := (yield from stream.segments(at))):
                if any(each.code in FRAMES for each in segments):
                    return self._end(at, at, clean=False, closed=False)
                if self._ends_scan(segments):
                    self.following = segments
                    return self._end(at, segments[-1].end, clean=clean)
            search, clean = at + 2, False

    def _ends_scan(self, segments: list[MarkerSegment]) -> bool:
        code, payload, _ = segments[-1]
        if code == SOS:
            return not self._last_scan and len(payload) in (6, 8, 10, 12)
        return self.count == self.scan.intervals - 1

    def _is_confirmed(self, at: int, number: int) -> Waiting[bool]:
        """Tell whether the next marker agrees that the one at `at` closes interval `number`."""
        _, code = yield from self._stream.marker(at + 2)
        if RST0 <= code <= RST7:
            return code - RST0 == (number + 1) % 8
        return (self.scan.intervals - 2 - number) % 8 == 0

    def _goes_on(self, eoi: int) -> Waiting[bool]:
        """Tell whether this EOI is false. With the count right, it is believed without waiting."""
        missing = self.scan.intervals - 1 - self.count
        if missing <= 0 and self._last_scan:
            return False
        _, code = yield from self._stream.marker(eoi + 2)
        if RST0 <= code <= RST7:
            return (code - RST0 - self.count) % 8 <= 1
        return missing <= 1 and (code == EOI if self._last_scan else code in SEGMENTS)

    def _close(self, stop: int, after: int, clean: bool, skipped: int = 0) -> None:
        number = self.count
        if not clean or stop - self.position < self.scan.least_bytes(number, number + 1):
            self._note_fault(number, number + skipped)
        elif number < self.scan.intervals:
            self.sound[number] = self.position, stop
        self.count += 1 + skipped
        self.position = after

    def _end(self, stop: int, after: int, *, clean: bool, closed: bool = True) -> None:
        total = self.scan.intervals
        missing = total - 1 - self.count
        first_fault = self._first_fault
        self.broke_order = first_fault is not None
        self._close(stop, after, clean and missing % 8 == 0)
        self.ended = True
        if missing == -1:
            self._retract(total - 1, total)
        elif missing < 0:
            self._retract(first_fault or 0, total)
        elif missing and missing % 8 == 0 and closed:
            self._count_from_end(missing)
        elif missing and first_fault is not None and (missing > 8 or not closed):
            self._retract(first_fault, total)

    def _count_from_end(self, missing: int) -> None:
        """Put the missing intervals where the faults are. With no fault, they may be anywhere."""
        tail = {}
        if self._first_fault is not None:
            tail = {n + missing: span for n, span in self.sound.items() if n > self._last_fault}
        self._retract(self._first_fault or 0, self.scan.intervals)
        self.sound.update(tail)

    def _retract(self, first: int, stop: int) -> None:
        if first < 0:
            return
        self.retracted.append(range(first, stop))
        for number in range(first, min(stop, self.count)):
            self.sound.pop(number, None)
        self._note_fault(first, stop - 1)

    def _note_fault(self, first: int, last: int) -> None:
        self._first_fault = first if self._first_fault is None else min(first, self._first_fault)
        self._last_fault = max(last, self._last_fault)


class CorruptSpan(enum.Enum):
    PADDING = enum.auto()
    TAIL = enum.auto()
    """The rest of the block before, which a false EOI cut short."""
    BLOCK = enum.auto()
    """A block that cannot be read."""


def resync(stream: MarkerReader, start: int, *, in_block: bool) -> Waiting[tuple[int, CorruptSpan]]:
    """Return where unreadable bytes end and what they were, so that later blocks stay in place."""
    position, markers, scan_markers = start, 0, 0
    while True:
        at, code = yield from stream.marker(position)
        position = at + 2
        if code == CUT or (code == EDGE and at == start == stream.cursor.length and not in_block):
            yield from stream.ran_out()
        if code == EDGE:
            return at, CorruptSpan.BLOCK
        if code == SOI and (yield from stream.starts_block(at)):
            return at, CorruptSpan.BLOCK if in_block or scan_markers > 1 else CorruptSpan.PADDING
        if code == EOI and not (in_block or markers):
            coded = bytes(stream.peek(start, at))
            if _BLANKED in coded:
                return position, CorruptSpan.BLOCK
            return position, CorruptSpan.TAIL if coded else CorruptSpan.PADDING
        # Before the scan, the bytes of an EOI may be part of a table.
        if code == EOI and (scan_markers or not in_block):
            _, code = yield from stream.marker(position)
            if not RST0 <= code <= RST7:
                return position, CorruptSpan.BLOCK
        markers += 1
        scan_markers += code == SOS or RST0 <= code <= RST7


def merged(runs: Iterable[range], within: range) -> tuple[range, ...]:
    """Return the runs' rows inside `within`, counted from its start, sorted and merged."""
    result: list[range] = []
    for run in sorted(runs, key=lambda run: run.start):
        start = max(run.start, within.start) - within.start
        stop = min(run.stop, within.stop) - within.start
        if start < stop and result and start <= result[-1].stop:
            result[-1] = range(result[-1].start, max(stop, result[-1].stop))
        elif start < stop:
            result.append(range(start, stop))
    return tuple(result)


def report(
    layout: BlockLayout, slot: Slot, top: int, runs: Iterable[range], cause: str
) -> AnomalyStep:
    """Return the anomaly for damaged runs of rows, which count from row `top` of the block."""
    first = slot.window.row + top
    in_image = [range(first + run.start, first + run.stop) for run in runs]
    stored = merged(in_image, range(slot.window.row + slot.window.height))
    visible = merged(stored, range(layout.rows)) if layout.rows else stored
    names = [f"{run.start} to {run.stop - 1}" for run in visible[:_ROWS_NAMED]]
    rows = ", ".join(names + ["and more"] * (len(visible) > _ROWS_NAMED))
    where = f"image rows {rows}" if rows else "its fill rows"
    # Fill rows count too: a block that shares these bytes may show them.
    spoilt = tuple(slot.window._replace(row=run.start, height=len(run)) for run in stored)
    return AnomalyStep(
        "damaged-block", f"block {slot.number} is damaged in {where}: {cause}", spoilt
    )
