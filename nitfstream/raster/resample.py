"""Stored values at a lower resolution, for data that has no levels of its own.

Each cell of `factor` pixels square gives one value. Only the sums of the row of cells that is being
filled are held, so memory does not grow with the factor.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.pixel_format import PixelFormat
from nitfstream.format.window import Window
from nitfstream.raster.reorder import Region


class Downsampler:
    """Averages each cell without its pad pixels. Of indices and angles, it takes the first."""

    def __init__(self, factor: int, pixel_format: PixelFormat) -> None:
        self._factor, self._pixel_format = factor, pixel_format
        self._pad = pixel_format.no_data
        self._sample = not pixel_format.can_average
        self._taken = 0
        self._done = 0
        self._dtype: np.dtype[Any] | None = None
        # The sums and counts of a row of cells that has not had all its rows yet.
        self._open: tuple[Pixels, Pixels] | None = None

    def add(self, runs: Iterable[Pixels]) -> Iterator[Region]:
        """Take the next whole rows, and yield the rows of cells that they complete."""
        for run in runs:
            self._dtype = run.dtype
            first = -self._taken % self._factor
            self._taken += run.shape[1]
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
        if self._pad is None:
            sizes = np.diff(tops, append=run.shape[1]), np.diff(lefts, append=run.shape[2])
            counts = np.outer(*sizes)[None]
        else:
            is_data = ~np.isnan(run) if np.isnan(self._pad) else run != self._pad
            if (
                self._pixel_format.rgb or self._pixel_format.ycbcr
            ):  # Pure red has no green, and is no pad.
                is_data[:] = is_data.any(axis=0)
            run = np.where(is_data, run, 0)
            counts = _cell_sums(is_data, tops, lefts, np.int64)
        with np.errstate(over="ignore", invalid="ignore"):
            sums = _cell_sums(run, tops, lefts, np.result_type(run, np.float64))
            if self._open:
                sums[:, :1] += self._open[0]
                counts[:, :1] += self._open[1]
        whole = len(tops) - bool(self._taken % self._factor)
        self._open = (sums[:, whole:], counts[:, whole:]) if whole < len(tops) else None
        yield from self._emit(self._means(sums[:, :whole], counts[:, :whole]))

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
            if self._dtype.kind in "iu":  # A mean of values on both sides may fall on the pad.
                result[-1][(result == self._pad).all(axis=0)] ^= 1 << shift
            result[counts == 0] = self._pad
        return result

    def _emit(self, pixels: Pixels) -> Iterator[Region]:
        bands, height, width = pixels.shape
        if height:
            self._done += height
            window = Window(self._done - height, 0, height, width)
            yield Region(window, tuple(range(bands)), np.ascontiguousarray(pixels))


def halved(pixels: Pixels, pixel_format: PixelFormat) -> Pixels:
    """Return the pixels at half the size, as a `Downsampler` with a factor of 2 gives them."""
    is_plain = pixel_format.can_average and pixels.dtype.kind in "iu" and pixels.itemsize <= 4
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
    regions = *downsampler.add([pixels]), *downsampler.finish()
    return np.concatenate([region.pixels for region in regions], axis=1)


def _cell_sums(values: Pixels, tops: Pixels, lefts: Pixels, dtype: Any) -> Pixels:
    # Adding whole rows is vectorised, and many times faster than `reduceat` down the columns.
    lines = np.stack([part.sum(1, dtype) for part in np.split(values, tops[1:], axis=1)], axis=1)
    return np.add.reduceat(lines, lefts, axis=2)
