"""Reports of damage, and what to make of bytes where a block should have started."""

import enum
from collections.abc import Iterable

from nitfstream.codecs.jpeg.markers import EOI, RST0, RST7, SOI, SOS
from nitfstream.codecs.jpeg.reading.stream import CUT, EDGE, Stream
from nitfstream.codecs.layout import Layout, Slot
from nitfstream.codecs.splitting import Note, Waiting

_ROWS_NAMED = 8
_BLANKED = bytes(32)


class Stretch(enum.Enum):
    PADDING = enum.auto()
    TAIL = enum.auto()
    """The rest of the block before, which a false EOI cut short."""
    BLOCK = enum.auto()
    """A block that cannot be read."""


def survey(stream: Stream, start: int, *, in_block: bool) -> Waiting[tuple[int, Stretch]]:
    """Where unreadable bytes end and what they were, so that later blocks keep their places."""
    position, markers, scan_markers = start, 0, 0
    while True:
        at, code = yield from stream.marker(position)
        position = at + 2
        if code == CUT or (code == EDGE and at == start == stream.cursor.length and not in_block):
            yield from stream.ran_out()
        if code == EDGE:
            return at, Stretch.BLOCK
        if code == SOI and (yield from stream.starts_block(at)):
            return at, Stretch.BLOCK if in_block or scan_markers > 1 else Stretch.PADDING
        if code == EOI and not (in_block or markers):
            coded = bytes(stream.peek(start, at))
            if _BLANKED in coded:
                return position, Stretch.BLOCK
            return position, Stretch.TAIL if coded else Stretch.PADDING
        # Before the scan, the bytes of an EOI may be part of a table.
        if code == EOI and (scan_markers or not in_block):
            _, code = yield from stream.marker(position)
            if not RST0 <= code <= RST7:
                return position, Stretch.BLOCK
        markers += 1
        scan_markers += code == SOS or RST0 <= code <= RST7


def merged(runs: Iterable[range], within: range) -> tuple[range, ...]:
    """The runs' rows inside `within`, counted from its start, in order and without overlap."""
    result: list[range] = []
    for run in sorted(runs, key=lambda run: run.start):
        start = max(run.start, within.start) - within.start
        stop = min(run.stop, within.stop) - within.start
        if start < stop and result and start <= result[-1].stop:
            result[-1] = range(result[-1].start, max(stop, result[-1].stop))
        elif start < stop:
            result.append(range(start, stop))
    return tuple(result)


def report(layout: Layout, slot: Slot, top: int, runs: Iterable[range], cause: str) -> Note:
    """`runs` count from row `top` of the block."""
    first = slot.window.row + top
    in_image = [range(first + run.start, first + run.stop) for run in runs]
    stored = merged(in_image, range(slot.window.row + slot.window.height))
    visible = merged(stored, range(layout.rows)) if layout.rows else stored
    names = [f"{run.start} to {run.stop - 1}" for run in visible[:_ROWS_NAMED]]
    rows = ", ".join(names + ["and more"] * (len(visible) > _ROWS_NAMED))
    place = f"image rows {rows}" if rows else "its fill rows"
    # Fill rows count too: a block that shares these bytes may show them.
    spoilt = tuple(slot.window._replace(row=run.start, height=len(run)) for run in stored)
    return Note("damaged-block", f"block {slot.number} is damaged in {place}: {cause}", spoilt)
