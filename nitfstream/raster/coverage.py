"""Which pixels are good: those that have arrived, and that no damage has spoilt since."""

import itertools
from collections import Counter
from collections.abc import Sequence

import numpy as np

from nitfstream.codecs.layout import Pixels
from nitfstream.format.window import Window, ceil_div

_MOST_RUNS_NAMED = 20


class Coverage:
    """Blocks never overlap, so counting them is enough. Memory follows the rows of blocks."""

    def __init__(self) -> None:
        self.samples = 0
        """How many values have arrived, good or not."""
        self.bottom = 0
        """The row below the lowest that has arrived."""
        self.is_spoilt = False
        self.absent: Counter[Window] = Counter()
        """Where the file leaves blocks out, and in how many bands."""
        # By row, the change in how many good values a row has.
        self._steps: Counter[int] = Counter()

    def add(self, window: Window, bands: int) -> None:
        self.samples += window.height * window.width * bands
        self.bottom = max(self.bottom, window.row + window.height)
        self._count(window, window.width * bands)

    def spoil(self, window: Window) -> None:
        """The window's rows are no longer good, whether they have arrived or are still to come."""
        self.is_spoilt = True
        self._count(window, -1)

    def good_rows(self, row_samples: int) -> list[range]:
        good: list[range] = []
        count = 0
        for top, bottom in itertools.pairwise(sorted(self._steps)):
            count += self._steps[top]
            if count == row_samples:
                start = good.pop().start if good and good[-1].stop == top else top
                good.append(range(start, bottom))
        return good

    def in_words(self, row_samples: int, height: int | None) -> str:
        good = self.good_rows(row_samples)
        spans = ", ".join(f"{rows.start}-{rows.stop - 1}" for rows in good[:_MOST_RUNS_NAMED])
        if more := len(good[_MOST_RUNS_NAMED:]):
            spans += f" and {more} more runs"
        total = f"of {height}" if height else "of an unknown number"
        return f"rows {spans} {total} are good" if good else "no row is complete"

    def _count(self, window: Window, samples: int) -> None:
        self._steps[window.row] += samples
        self._steps[window.row + window.height] -= samples


class ValidityMask:
    """The parts of an image that have no pixels, and no pad value to say so."""

    def __init__(self, windows: Sequence[Window], reduce: int, cols: int) -> None:
        """The windows count in pixels of full size, and `cols` in those reduced by `reduce`."""
        edges = [(row, col, row + height, col + width) for row, col, height, width in windows]
        self._edges = -(-np.array(edges, int).reshape(-1, 4) // reduce)
        self._cols = cols

    def __bool__(self) -> bool:
        return bool(len(self._edges))

    def halved(self) -> "ValidityMask":
        half = ValidityMask([], 1, ceil_div(self._cols, 2))
        half._edges = ceil_div(self._edges, 2)
        return half

    def opaque(self, top: int, height: int) -> Pixels:
        """For these rows, where the image has pixels."""
        shown, edges = np.ones((height, self._cols), bool), self._edges - (top, 0, top, 0)
        for first, left, stop, right in edges[(edges[:, 0] < height) & (edges[:, 2] > 0)]:
            shown[max(first, 0) : stop, left:right] = False
        return shown
