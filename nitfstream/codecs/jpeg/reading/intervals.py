"""The walk over a scan's restart intervals, which finds those that damage has left sound.

    interval 0  RST0  interval 1  RST1  ...  interval 7  RST7  interval 8  RST0  ...  EOI

Nothing is decoded here, so the markers are the only evidence, and they count modulo 8.

- `count` is the number of the open interval, and `position` is where it starts. Neither goes back.
- An interval is sound if the markers on both sides are in turn, no other marker lies between them,
  and it is no shorter than its MCUs can be.
- A marker out of turn is believed only if the next one agrees with it. So is an early EOI.
- The total at the scan's end shows whether a multiple of 8 went missing. Intervals that it puts in
  doubt leave `sound` and join `retracted`, because their strips may have been delivered already.
"""

from collections.abc import Iterator

from nitfstream.codecs.jpeg.frame import Scan
from nitfstream.codecs.jpeg.markers import EOI, FRAMES, RST0, RST7, SEGMENTS, SOI, SOS, Segment
from nitfstream.codecs.jpeg.reading.stream import CUT, EDGE, Stream
from nitfstream.codecs.splitting import Waiting


class IntervalWalk:
    def __init__(self, stream: Stream, scan: Scan, start: int, *, last_scan: bool) -> None:
        self.scan = scan
        self.position = start
        """Where the open interval starts; in the end, where the scan and what closes it end."""
        self.sound: dict[int, tuple[int, int]] = {}
        """By number, where each sound interval starts and stops."""
        self.count = 0
        self.ended = False
        self.following: list[Segment] = []
        """The segments that ended the scan: another scan's headers, or any that lead to EOI."""
        self.broke_order = False
        """Whether there was a fault before the scan's end."""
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
        """The rows of each interval from `first` to `stop` that is not sound."""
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

    def _ends_scan(self, segments: list[Segment]) -> bool:
        code, payload, _ = segments[-1]
        if code == SOS:
            return not self._last_scan and len(payload) in (6, 8, 10, 12)
        return self.count == self.scan.intervals - 1

    def _is_confirmed(self, at: int, number: int) -> Waiting[bool]:
        """Whether the next marker agrees that the one here closes interval `number`."""
        _, code = yield from self._stream.marker(at + 2)
        if RST0 <= code <= RST7:
            return code - RST0 == (number + 1) % 8
        return (self.scan.intervals - 2 - number) % 8 == 0

    def _goes_on(self, eoi: int) -> Waiting[bool]:
        """Whether this EOI is false. With the count right, it is believed without waiting."""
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
