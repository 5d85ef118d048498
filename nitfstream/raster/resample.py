"""Stored values at a lower resolution, for data that has no levels of its own.

Each cell of `factor` pixels square gives one value. Only the sums of the row of cells that is being
filled are held, so memory does not grow with the factor.
"""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from nitfstream.codecs.layout import Pixels, band_selector
from nitfstream.codecs.pixel_format import PixelFormat
from nitfstream.format.window import Window, slices
from nitfstream.raster.reorder import Hole, Region, holes_in


class Downsampler:
    """Averages each cell's data. Of values that are not intensities, it takes the first."""

    def __init__(self, factor: int, pixel_format: PixelFormat) -> None:
        self._factor, self._pixel_format = factor, pixel_format
        self._pad = pixel_format.no_data
        self._sample = not pixel_format.can_average
        # Pure red has no green, and is no pad. Other bands each have no-data of their own.
        self._is_colour = bool(pixel_format.rgb or pixel_format.ycbcr)
        self._later_holes: list[Hole] = []
        self._holes: list[Hole] = []
        self._taken = 0
        self._done = 0
        self._dtype: np.dtype[Any] | None = None
        # The sums and counts of a row of cells that has not had all its rows yet.
        self._open: tuple[Pixels, Pixels] | None = None

    def leave_out(self, holes: Iterable[Hole]) -> None:
        """Keep holes out of the means. Their rows must not have been added yet."""
        if self._pad is None:  # Otherwise they hold the no-data value.
            for hole in holes:
                heapq.heappush(self._later_holes, hole)

    def add(self, runs: Iterable[Pixels]) -> Iterator[Region]:
        """Take the next whole rows, and yield the rows of cells that they complete."""
        for run in runs:
            self._dtype = run.dtype
            first = -self._taken % self._factor
            self._taken += run.shape[1]
            while self._later_holes and self._later_holes[0].window.row < self._taken:
                self._holes.append(heapq.heappop(self._later_holes))
            if self._sample:
                yield from self._emit(run[:, first :: self._factor, :: self._factor])
            else:
                yield from self._average(run, first)

    def finish(self) -> Iterator[Region]:
        """Yield the last row of cells, if the image ends inside it."""
        if self._open:
            (sums, counts), self._open = self._open, None
            yield from self._emit(self._means(sums, counts))

    def _average(self, run: Pixels, first: int) -> Iterator[Region]:
        tops = np.array(sorted({0, *range(first, run.shape[1], self._factor)}))
        lefts = np.arange(0, run.shape[2], self._factor)
        if (is_data := self._find_data(run)) is None:
            sizes = np.diff(tops, append=run.shape[1]), np.diff(lefts, append=run.shape[2])
            counts = np.outer(*sizes)[None]
        else:
            run = np.where(is_data, run, 0)
            counts = _cell_sums(is_data, tops, lefts, np.int64)
        with np.errstate(over="ignore", invalid="ignore"):
            sums = _cell_sums(run, tops, lefts, np.result_type(run, np.float64))
            if self._open:
                sums[:, :1] += self._open[0]
                counts = np.broadcast_to(counts, sums.shape).copy()
                counts[:, :1] += self._open[1]
        whole = len(tops) - bool(self._taken % self._factor)
        self._open = (sums[:, whole:], counts[:, whole:]) if whole < len(tops) else None
        yield from self._emit(self._means(sums[:, :whole], counts[:, :whole]))

    def _find_data(self, run: Pixels) -> Pixels | None:
        """Return which values of the latest run are data, or None if all must be."""
        if self._pad is not None:
            is_data: Pixels = ~np.isnan(run) if np.isnan(self._pad) else run != self._pad
            if self._is_colour:
                is_data[:] = is_data.any(axis=0)
            return is_data
        window = Window(self._taken - run.shape[1], 0, *run.shape[1:])
        if not (holes := holes_in(window, self._holes)):
            return None
        is_data = np.ones(run.shape, bool)
        for part, bands in holes:
            is_data[band_selector(bands), *slices(part, window)] = False
        return is_data

    def _means(self, sums: Pixels, counts: Pixels) -> Pixels:
        assert self._dtype is not None
        with np.errstate(invalid="ignore"):
            means = sums / np.maximum(counts, 1)
        if self._dtype.kind in "iu":
            # The largest 64-bit integers round up as doubles, to a value that does not fit.
            means = np.minimum(
                np.floor(means + 0.5), np.nextafter(np.iinfo(self._dtype).max + 1.0, 0)
            )
        result: Pixels = means.astype(self._dtype)
        if shift := self._pixel_format.shift:
            result = result >> shift << shift
        if self._pad is not None:
            # A mean of values on both sides may fall on the pad, and is moved by the least step.
            on_pad = result == self._pad
            if self._is_colour:
                on_pad[-1], on_pad[:-1] = on_pad.all(axis=0), False
            if self._dtype.kind in "iu":
                result[on_pad] ^= 1 << shift
            elif self._dtype.kind == "f":
                result[on_pad] = np.nextafter(result[on_pad], int(self._pad == 0))
            result[counts == 0] = self._pad
        return result

    def _emit(self, pixels: Pixels) -> Iterator[Region]:
        bands, height, width = pixels.shape
        if height:
            self._done += height
            window = Window(self._done - height, 0, height, width)
            holes = holes_in(window, (hole.reduced(self._factor) for hole in self._holes))
            top = self._done * self._factor
            self._holes = [h for h in self._holes if h.window.row + h.window.height > top]
            yield Region(window, tuple(range(bands)), np.ascontiguousarray(pixels), holes=holes)


def halved(pixels: Pixels, pixel_format: PixelFormat, holes: Sequence[Hole] = ()) -> Pixels:
    """Return the pixels at half the size, as a `Downsampler` with a factor of 2 gives them."""
    is_plain = pixel_format.can_average and pixels.dtype.kind in "iu" and pixels.itemsize <= 4
    is_plain &= not holes
    if is_plain and (pixel_format.no_data is None or not (pixels == pixel_format.no_data).any()):
        # Whole numbers are ten times as fast. Repeating an odd edge leaves its means as they are.
        even = pixels
        if (odd := (pixels.shape[1] % 2, pixels.shape[2] % 2)) != (0, 0):
            even = np.pad(pixels, ((0, 0), (0, odd[0]), (0, odd[1])), "edge")
        lines = np.add(even[:, ::2], even[:, 1::2], dtype=f"i{2 * pixels.itemsize}")
        sums = lines[:, :, ::2] + lines[:, :, 1::2] + 2
        means: Pixels = (sums >> 2 + pixel_format.shift << pixel_format.shift).astype(pixels.dtype)
        if pixel_format.no_data is None or not (means == pixel_format.no_data).any():
            return means
    downsampler = Downsampler(2, pixel_format)
    downsampler.leave_out(holes)
    regions = *downsampler.add([pixels]), *downsampler.finish()
    return np.concatenate([region.pixels for region in regions], axis=1)


def _cell_sums(values: Pixels, tops: Pixels, lefts: Pixels, dtype: Any) -> Pixels:
    # Adding whole rows is vectorised, and many times faster than `reduceat` down the columns.
    lines = np.stack([part.sum(1, dtype) for part in np.split(values, tops[1:], axis=1)], axis=1)
    return np.add.reduceat(lines, lefts, axis=2)
