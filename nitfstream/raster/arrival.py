"""What has arrived of an image: its pad value, and which rows hold true values."""

import itertools
from collections import Counter
from typing import Any

from nitfstream.codecs.blocks import pad_value
from nitfstream.codecs.layout import Layout, Pixels
from nitfstream.errors import NitfError
from nitfstream.format.mask import HEAD_SIZE, Mask
from nitfstream.parser.events import Anomaly, Block, FileStart, SegmentData, SegmentStart

# TPXCDLNTH counts up to 65,535 bits.
_MASK_START_BYTES = HEAD_SIZE + 8192


class Arrival:
    """Follows the events of one image's data field."""

    def __init__(self, file: FileStart, start: SegmentStart) -> None:
        self.file = file.header
        self.header = start.header
        self.offset = start.offset - file.offset
        self.error: NitfError | None = None
        """Why the first block that gave no pixels did not."""
        self.ended = False
        self._bottom = 0
        self._start = b""
        # By row, the change in how many true samples a row has: one entry per row of blocks.
        self._steps: Counter[int] = Counter()

    def note(self, event: SegmentData | Anomaly) -> None:
        if isinstance(event, Anomaly):
            for row, _, height, _ in event.spoilt:
                self._count(range(row, row + height), -1)
        elif not self._bottom and len(self._start) < _MASK_START_BYTES:
            self._start += event.raw[:_MASK_START_BYTES]

    def pixels(self, block: Block) -> Pixels | None:
        """The block's pixels, or None if they cannot be had."""
        row, _, height, width = block.window
        if not block.refusal:
            self._bottom = max(self._bottom, row + height)
        try:
            pixels = block.pixels
        except NitfError as error:
            self.error = self.error or error
            return None
        self._count(range(row, row + height), width * len(block.bands))
        for rows in block.damaged:
            self._count(rows, -1)
        return pixels

    @property
    def rows(self) -> int:
        """The height, or as much of it as is known."""
        return self.header.nrows or self._bottom

    @property
    def pad(self) -> Any:
        """The stored value that stands for no pixel, or None."""
        layout = Layout.of(self.header)
        if layout.masked:
            mask = Mask.parse(self._start, 0)
            if mask.pad_bits:
                return pad_value(mask, layout)
        return _spare_index(layout)

    @property
    def good_rows(self) -> list[range]:
        full = (self.header.ncols or 0) * len(self.header.irepband)
        good: list[range] = []
        count = 0
        for top, bottom in itertools.pairwise(sorted(self._steps)):
            count += self._steps[top]
            if count == full:
                start = good.pop().start if good and good[-1].stop == top else top
                good.append(range(start, bottom))
        return good

    @property
    def is_whole(self) -> bool:
        height_is_known = self.header.nrows or (self.ended and not self.error)
        return bool(height_is_known) and self.good_rows == [range(self.rows)]

    def shortfall(self) -> str:
        """Which rows are good, in words."""
        good = self.good_rows
        spans = ", ".join(f"{rows.start}-{rows.stop - 1}" for rows in good[:20])
        spans += f" and {len(good) - 20} more runs" if len(good) > 20 else ""
        height = f"of {self.header.nrows}" if self.header.nrows else "of an unknown number"
        return f"rows {spans} {height} are good" if good else "no row is complete"

    def _count(self, rows: range, samples: int) -> None:
        self._steps[rows.start] += samples
        self._steps[rows.stop] -= samples


def _spare_index(layout: Layout) -> int | None:
    """The index one past a palette that leaves room for it. RPF makes it transparent."""
    has_room = layout.bands == 1 and 0 < layout.palette_size < 1 << layout.nbpp
    return layout.palette_size if has_room else None
