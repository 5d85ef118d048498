"""Markers in an image's data field. Positions count from the field's start, so they stay valid."""

import re
from typing import NoReturn

from nitfstream.codecs.jpeg.markers import EOI, SEGMENTS, SOS, Segment
from nitfstream.codecs.splitting import Cursor, Data, Waiting

# In place of a marker's code:
EDGE = -1
"""The field ends here, or the mask table starts another block here."""
CUT = -2
"""The input ends here."""

_MARKER = re.compile(rb"\xff[^\x00\xff]")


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
        found = yield from cursor.find(_MARKER, start - offset, self.room)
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
        found: list[tuple[int, int, int]] = []
        position, code = start, 0
        while code not in (SOS, EOI):
            if not (yield from self._has(position + 2)):
                return None
            prefix, code = self.peek(position, position + 2)
            if prefix != 0xFF:
                return None
            # Were this run to break off, trying again from within it would take quadratic time.
            self._no_segments_before = position
            if code == 0xFF:
                position += 1
            elif code == EOI:
                found.append((code, position + 2, position + 2))
            elif code in SEGMENTS and (yield from self._has(position + 4)):
                end = position + 2 + int.from_bytes(self.peek(position + 2, position + 4))
                if end < position + 4 or not (yield from self._has(end)):
                    return None
                found.append((code, position + 4, end))
                position = end
            else:
                return None
        self._no_segments_before = 0
        return [Segment(code, bytes(self.peek(at, end)), end) for code, at, end in found]

    def ran_out(self) -> Waiting[NoReturn]:
        """Raise the cursor's error for a field or input that ends too soon."""
        while True:
            yield from self.cursor.need(self.cursor.arrived + 1)

    def _has(self, stop: int) -> Waiting[bool]:
        if self.edge is not None and stop > self.edge:
            return False
        return (yield from self.cursor.has(stop - self.cursor.offset))
