"""An image averaged down as its blocks arrive, in any order."""

from typing import Any

import numpy as np

from nitfstream.codecs.layout import Pixels
from nitfstream.raster.display import Display
from nitfstream.raster.piece import Piece

_STEP_PIXELS = 1 << 20


class Reduction:
    """Sums over cells of `factor` pixels square, with at most `size` cells on a side."""

    def __init__(
        self, display: Display, pad: Any, shape: tuple[int, int], size: int, least_factor: int
    ) -> None:
        """`shape` has the rows, or 0 while they are not known, and the columns."""
        rows, self._cols = shape
        self.display = display
        self.factor = max(least_factor, -(-max(shape) // size))
        self._pad = pad
        self._size = size
        cells = (self._cells(rows), self._cells(self._cols))
        self._sums = np.zeros((display.channel_count, *cells), np.float32)
        self._counts = np.zeros_like(self._sums)

    @property
    def nbytes(self) -> int:
        return 2 * self._sums.nbytes

    def add(self, piece: Piece) -> None:
        row, col, height, width = piece.window
        self._reach(row + height)
        if piece.absent:
            return
        step = max(1, _STEP_PIXELS // width)
        for top in range(0, height, step):
            part = piece.pixels[:, top : top + step]
            for channel, levels, shown in self.display.channels(part, piece.bands, self._pad):
                down, heights = self._spans(row + top, len(levels))
                across, widths = self._spans(col, width)
                if _is_all_true(shown):
                    counts = _areas(heights, widths)
                else:
                    levels, counts = levels * shown, _sum_cells(shown, heights, widths)
                with np.errstate(over="ignore", invalid="ignore"):
                    self._sums[channel, down, across] += _sum_cells(levels, heights, widths)
                self._counts[channel, down, across] += counts

    def halve(self) -> None:
        self.factor *= 2
        self._sums, self._counts = _halved(self._sums), _halved(self._counts)

    def result(self, rows: int) -> tuple[Pixels, Pixels]:
        """The mean display values of each cell, and the share of it that is opaque."""
        self._reach(rows)
        down, heights = self._spans(0, rows)
        _, widths = self._spans(0, self._cols)
        sums, counts = self._sums[:, down], self._counts[:, down]
        most = counts.max(axis=0)
        with np.errstate(over="ignore", invalid="ignore"):
            if self._pad and len(sums) == 3:
                # Bands that come one at a time leave out the pad value even in a pixel that shows.
                sums = sums + (most - counts) * np.float32(abs(self._pad))
            values = self.display.combine(sums / np.maximum(most, 1))
        return values, np.minimum(most / _areas(heights, widths), 1)

    def _cells(self, pixels: int) -> int:
        return -(-pixels // self.factor)

    def _reach(self, rows: int) -> None:
        """Make room, for an image whose height was not known."""
        while self._cells(rows) > self._size:
            self.halve()
        if self._cells(rows) > (held := self._sums.shape[1]):
            more = ((0, 0), (0, min(self._size, 2 * self._cells(rows)) - held), (0, 0))
            self._sums, self._counts = np.pad(self._sums, more), np.pad(self._counts, more)

    def _spans(self, start: int, length: int) -> tuple[slice, Pixels]:
        """The cells that a run of pixels touches, and how many of them fall in each."""
        first, stop = start // self.factor, self._cells(start + length)
        edges = np.arange(first, stop + 1) * self.factor
        edges[0], edges[-1] = start, start + length
        return slice(first, stop), edges[1:] - edges[:-1]


def _is_all_true(shown: Pixels) -> bool:
    """One value that is broadcast need not be looked at a million times."""
    return bool(shown.all() if any(shown.strides) else shown[0, 0])


def _areas(heights: Pixels, widths: Pixels) -> Pixels:
    return np.outer(heights.astype(np.float32), widths.astype(np.float32))


def _sum_cells(values: Pixels, heights: Pixels, widths: Pixels) -> Pixels:
    if values.shape == (len(heights), len(widths)):
        return values
    # Adding whole rows is vectorised, and many times faster than `reduceat` down the columns.
    lines = values
    if len(heights) < len(values) and heights.min() == heights.max():
        # Whole numbers add faster, and fastest in the narrowest type that holds their sum.
        dtype: np.dtype[Any] = np.dtype(np.float32)
        if values.dtype.kind == "u" and values.itemsize <= 2:
            dtype = np.min_scalar_type(int(values.max()) * int(heights[0]))
        lines = values.reshape(len(heights), -1, values.shape[1]).sum(axis=1, dtype=dtype)
    elif len(heights) < len(values):
        bands = np.split(values, np.cumsum(heights)[:-1])
        lines = np.stack([band.sum(axis=0, dtype=np.float32) for band in bands])
    return np.add.reduceat(lines, np.cumsum(widths) - widths, axis=1, dtype=np.float32)


def _halved(cells: Pixels) -> Pixels:
    channels, rows, cols = cells.shape
    even = np.pad(cells, ((0, 0), (0, rows % 2), (0, cols % 2)))
    halved: Pixels = even.reshape(channels, -(-rows // 2), 2, -(-cols // 2), 2).sum(axis=(2, 4))
    return halved
