"""Which pixels are good: those that have arrived, and that no damage has spoilt since."""

import itertools
from collections import Counter
from collections.abc import Sequence

import numpy as np

from nitfstream.codecs.layout import Pixels
from nitfstream.format.window import Window, ceil_div

_MOST_RUNS_NAMED = 20


class Coverage:
    """A count of the good values in each row. Blocks never overlap, so counting is enough."""

    def __init__(self) -> None:
        self.samples = 0
        """The number of values that have arrived, good or not."""
        self.bottom = 0
        """The row below the lowest that has arrived."""
        self.is_spoilt = False
        self.absent: Counter[Window] = Counter()
        """The windows that the file leaves out, each with the number of bands that lack it."""
        # By row, the change in how many good values a row has.
        self._steps: Counter[int] = Counter()

    def add(self, window: Window, bands: int) -> None:
        self.samples += window.height * window.width * bands
        self.bottom = max(self.bottom, window.row + window.height)
        self._count(window, window.width * bands)

    def spoil(self, window: Window) -> None:
        """Mark a window's rows as damaged, whether they have arrived or are still to come."""
        self.is_spoilt = True
        self._count(window, -1)

    def good_rows(self, row_samples: int) -> list[range]:
        """Return the runs of rows that have all their `row_samples` values, from the top down."""
        good: list[range] = []
        count = 0
        for top, bottom in itertools.pairwise(sorted(self._steps)):
            count += self._steps[top]
            if count == row_samples:
                start = good.pop().start if good and good[-1].stop == top else top
                good.append(range(start, bottom))
        return good

    def _count(self, window: Window, samples: int) -> None:
        # In this order, an interrupt between the two lines cannot make a row count as good.
        self._steps[window.row + window.height] -= samples
        self._steps[window.row] += samples


def common_rows(first: Sequence[range], second: Sequence[range]) -> list[range]:
    """Return the rows that are in both lists of runs. Each list goes from the top down."""
    common, left, right = [], 0, 0
    while left < len(first) and right < len(second):
        one, other = first[left], second[right]
        if rows := range(max(one.start, other.start), min(one.stop, other.stop)):
            common.append(rows)
        left, right = (left + 1, right) if one.stop < other.stop else (left, right + 1)
    return common


def describe_rows(good: Sequence[range], height: int | None) -> str:
    """Return a clause for a message, such as "rows 0-255 of 600 are good"."""
    spans = ", ".join(f"{rows.start}-{rows.stop - 1}" for rows in good[:_MOST_RUNS_NAMED])
    if more := len(good[_MOST_RUNS_NAMED:]):
        spans += f" and {more} more runs"
    total = f"of {height}" if height else "of an unknown number"
    return f"rows {spans} {total} are good" if good else "no row is complete"


class ValidityMask:
    """The parts of an image that have no pixels, and no pad value to say so."""

    def __init__(self, windows: Sequence[Window], reduce: int, cols: int) -> None:
        """The windows count in pixels of full size, and `cols` in those reduced by `reduce`."""
        edges = [(row, col, row + height, col + width) for row, col, height, width in windows]
        self._edges = (np.array(edges, int).reshape(-1, 4) + reduce - 1) // reduce
        self._cols = cols

    def __bool__(self) -> bool:
        return bool(len(self._edges))

    def halved(self) -> "ValidityMask":
        half = ValidityMask([], 1, ceil_div(self._cols, 2))
        half._edges = (self._edges + 1) // 2
        return half

    def opaque(self, top: int, height: int) -> Pixels:
        """Return an array that is True where `height` rows from `top` have pixels."""
        shown, edges = np.ones((height, self._cols), bool), self._edges - (top, 0, top, 0)
        for first, left, stop, right in edges[(edges[:, 0] < height) & (edges[:, 2] > 0)]:
            shown[max(first, 0) : stop, left:right] = False
        return shown
