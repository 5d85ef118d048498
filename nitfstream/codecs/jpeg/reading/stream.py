"""Markers in an image's data field. Positions count from the field's start, so they stay valid."""

from typing import NoReturn

from nitfstream.codecs.jpeg.markers import MARKER, SEGMENTS, Segment, SegmentWalk
from nitfstream.codecs.splitting import Cursor, Data, Waiting

# In place of a marker's code:
EDGE = -1
"""The field ends here, or the mask table starts another block here."""
CUT = -2
"""The input ends here."""


class Stream:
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
        """The position and code of the next marker."""
        cursor = self.cursor
        offset = cursor.offset
        found = yield from cursor.find(MARKER, start - offset, self.room)
        reached = offset + (cursor.arrived if found is None else found + 1)
        if self.edge is not None and reached >= self.edge:
            return self.edge, EDGE
        return (reached, CUT) if found is None else (reached - 1, cursor.peek(found, found + 2)[1])

    def starts_block(self, soi: int) -> Waiting[bool]:
        """Whether a header follows this SOI, as it does not where damage has made one."""
        if not (yield from self._has(soi + 4)):
            return False
        prefix, code = self.peek(soi + 2, soi + 4)
        return prefix == 0xFF and (code in SEGMENTS or code == 0xFF)

    def segments(self, start: int) -> Waiting[list[Segment] | None]:
        """The unbroken run of segments from here through SOS or EOI, or None if there is none."""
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
