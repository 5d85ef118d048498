"""The parts of a preview: images averaged down as they arrive, and the scene that they make up.

`Reduction` averages display values as regions pass, in any order. A trailer that brings a new LUT
or bit depth makes those averages wrong, and a pipe cannot be read twice, so `Sample` keeps some of
the stored values. `compose` paints the segments, the highest display level last (2500C 5.3).
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from nitfstream.codecs.layout import Pixels
from nitfstream.format.ccs import extent, levels, positions
from nitfstream.format.cgm.shapes import Box, Rgb, foreground, union
from nitfstream.format.header import Header
from nitfstream.format.segments import SegmentKind
from nitfstream.format.window import Window, ceil_div
from nitfstream.limits import DRAWING_LEAST_AREA, DRAWING_PASSES, MIB
from nitfstream.raster.display import Display
from nitfstream.raster.rasterize import Canvas, DrawingBudget
from nitfstream.raster.reorder import Region

_STEP_PIXELS = 1 << 20
_MOST_BYTES = 16 * MIB
_BYTES_PER_REGION = 400
# A scene with no side this long would be a speck, and is enlarged.
_TINY_SIDE = 8
_ENLARGED_SIDE = 128
# With no image to frame them, graphics would otherwise touch the edges.
_MARGIN = 8


class Reduction:
    """Sums over cells of `factor` pixels square, with at most `size` cells on a side."""

    def __init__(
        self, display: Display, pad: Any, shape: tuple[int, int], size: int, least_factor: int
    ) -> None:
        """`shape` has the rows, or 0 while they are not known, and the columns."""
        rows, self._cols = shape
        self.display = display
        self.factor = max(least_factor, ceil_div(max(shape), size))
        self._pad = pad
        self._bottom = self._right = 1
        self._size = size
        cells = (self._cells(rows), self._cells(self._cols))
        self._sums = np.zeros((display.channel_count, *cells), np.float32)
        # Untouched pages cost nothing, and `zeros_like` would touch them.
        self._counts = np.zeros(self._sums.shape, np.float32)

    @property
    def nbytes(self) -> int:
        return 2 * self._sums.nbytes

    def add(self, region: Region) -> None:
        row, col, height, width = region.window
        self._reach(row + height)
        if region.absent:
            return
        self._bottom, self._right = max(self._bottom, row + height), max(self._right, col + width)
        step, (across, widths) = max(1, _STEP_PIXELS // width), self._spans(col, width)
        for top in range(0, height, step):
            part = region.pixels[:, top : top + step]
            down, heights = self._spans(row + top, part.shape[1])
            for channel, values, shown in self.display.channels(part, region.bands, self._pad):
                if _is_all_true(shown):
                    counts = _areas(heights, widths)
                else:
                    values, counts = values * shown, _sum_cells(shown, heights, widths)
                with np.errstate(over="ignore", invalid="ignore"):
                    self._sums[channel, down, across] += _sum_cells(values, heights, widths)
                self._counts[channel, down, across] += counts

    def halve(self) -> None:
        self.factor *= 2
        self._sums, self._counts = _halved(self._sums), _halved(self._counts)

    def extent(self, rows: int) -> tuple[int, int]:
        """Return the rows and columns, from the corner, of the cells that pixels have reached."""
        bottom, right = (self._cells(side) * self.factor for side in (self._bottom, self._right))
        return min(bottom, rows), min(right, self._cols)

    def result(self, rows: int) -> tuple[Pixels, Pixels]:
        """Return the mean display values of each cell in `extent`, and its share that is opaque."""
        self._reach(rows)
        (down, heights), (across, widths) = (self._spans(0, side) for side in self.extent(rows))
        sums, counts = self._sums[:, down, across], self._counts[:, down, across]
        most = counts.max(axis=0)
        with np.errstate(over="ignore", invalid="ignore"):
            if self._pad and len(sums) == 3:
                # Bands that come one at a time leave out the pad value even in a pixel that shows.
                sums = sums + (most - counts) * np.float32(abs(self._pad))
            values = self.display.combine(sums / np.maximum(most, 1))
        return values, np.minimum(most / _areas(heights, widths), 1)

    def _cells(self, pixels: int) -> int:
        return ceil_div(pixels, self.factor)

    def _reach(self, rows: int) -> None:
        """Make room for `rows`, in an image whose height was not known."""
        while self._cells(rows) > self._size:
            self.halve()
        if self._cells(rows) > (held := self._sums.shape[1]):
            more = ((0, 0), (0, min(self._size, 2 * self._cells(rows)) - held), (0, 0))
            self._sums, self._counts = np.pad(self._sums, more), np.pad(self._counts, more)

    def _spans(self, start: int, length: int) -> tuple[slice, "_Sides"]:
        """Return the cells that a run of pixels touches, and how many of them fall in each."""
        cells = slice(start // self.factor, self._cells(start + length))
        return cells, _sides(start % self.factor, length, self.factor)


class _Sides(NamedTuple):
    """How a run of pixels is divided among cells."""

    starts: NDArray[np.intp]
    sizes: NDArray[np.float32]
    common_size: int | None
    """The size of every cell, if they are alike."""


# Blocks repeat the same few runs, and even a small call into numpy must win back the GIL.
@lru_cache(maxsize=64)
def _sides(skipped: int, length: int, factor: int) -> _Sides:
    """Divide a run that begins `skipped` pixels into its first cell."""
    starts = np.arange(-skipped, length, factor).clip(0)
    sizes = np.diff(starts, append=length)
    return _Sides(starts, sizes.astype(np.float32), int(sizes[0]) if np.ptp(sizes) == 0 else None)


def _is_all_true(shown: Pixels) -> bool:
    """Return `shown.all()`, looking only once at a value that is broadcast."""
    return bool(shown.all() if any(shown.strides) else shown[0, 0])


def _areas(heights: _Sides, widths: _Sides) -> Pixels | np.float32:
    if heights.common_size and widths.common_size:
        return np.float32(heights.common_size * widths.common_size)
    return np.outer(heights.sizes, widths.sizes)


def _sum_cells(values: Pixels, heights: _Sides, widths: _Sides) -> Pixels:
    if heights.common_size == widths.common_size == 1:
        return values
    # Adding whole rows is vectorised, and many times faster than `reduceat` down the columns.
    lines = values
    if heights.common_size is None:
        bands = np.split(values, heights.starts[1:])
        lines = np.stack([band.sum(axis=0, dtype=np.float32) for band in bands])
    elif heights.common_size > 1:
        # Whole numbers add faster, and fastest in the narrowest type that holds their sum.
        dtype: np.dtype[Any] = np.dtype(np.float32)
        if values.dtype.kind == "u" and values.itemsize <= 2:
            dtype = np.min_scalar_type(int(values.max()) * heights.common_size)
        lines = values.reshape(-1, heights.common_size, values.shape[1]).sum(axis=1, dtype=dtype)
    return np.add.reduceat(lines, widths.starts, axis=1, dtype=np.float32)


def _halved(cells: Pixels) -> Pixels:
    channels, rows, cols = cells.shape
    even = np.pad(cells, ((0, 0), (0, rows % 2), (0, cols % 2)))
    halved: Pixels = even.reshape(channels, ceil_div(rows, 2), 2, ceil_div(cols, 2), 2).sum(
        axis=(2, 4)
    )
    return halved


class Sample:
    """Every `step`th pixel, down and across. The step doubles whenever they take too much room."""

    def __init__(self) -> None:
        self.step = 1
        self.regions: list[Region] = []
        self._bytes = 0

    def add(self, region: Region) -> None:
        self._keep(region, self.step)
        while self._bytes > _MOST_BYTES and self.step < 1 << 30:
            old, self.regions, self._bytes = self.regions, [], 0
            self.step *= 2
            for each in old:
                self._keep(each, 2)

    def _keep(self, region: Region, step: int) -> None:
        row, col, _, _ = region.window
        pixels = region.pixels[:, -row % step :: step, -col % step :: step]
        if pixels.size and not region.absent:
            window = Window(ceil_div(row, step), ceil_div(col, step), *pixels.shape[1:])
            self.regions.append(Region(window, region.bands, pixels.copy()))
            self._bytes += pixels.nbytes + _BYTES_PER_REGION


class Figure(NamedTuple):
    """One segment. `box` counts from its position, and that is the origin of its canvas."""

    at: int
    """The segment's index among the file's segments."""
    box: Box
    paint: Callable[[Canvas], None]


def compose(
    subheaders: Sequence[Header], figures: Sequence[Figure], background: Rgb, size: int
) -> Image.Image:
    """Return the figures as one picture, scaled by a whole factor to fit `size`."""
    origins = [each or (0, 0) for each in positions(subheaders)]
    frame = union([Box(0, 0, 1, 1), *(figure.box.moved(*origins[figure.at]) for figure in figures)])
    if not any(subheaders[figure.at].kind == SegmentKind.IMAGE for figure in figures):
        rows, cols = extent(subheaders)
        margin = _MARGIN if figures else 0
        frame = union([frame, frame.moved(margin, margin), Box(0, 0, cols, rows)])
    width, height = frame.right - frame.left, frame.bottom - frame.top
    longest = max(width, height)
    reduction = ceil_div(longest, size)
    zoom = min(size, _ENLARGED_SIDE) // longest if figures and longest < _TINY_SIDE else 1
    shown = ceil_div(width * zoom, reduction), ceil_div(height * zoom, reduction)
    scene, scale = Image.new("RGB", shown, background), zoom / reduction
    budget = DrawingBudget(DRAWING_PASSES * max(scene.width * scene.height, DRAWING_LEAST_AREA))
    for figure in sorted(figures, key=lambda figure: _display_level(subheaders[figure.at])):
        row, col = origins[figure.at]
        origin = (col - frame.left) * scale, (row - frame.top) * scale
        figure.paint(Canvas(scene, origin, scale, foreground(background), budget))
    return scene


def _display_level(subheader: Header) -> int:
    own = levels(subheader)
    return (own.display or 0) if own else 0
