"""Codebooks: choosing one for an image, and finding each kernel's entry in it.

A kernel is a row of input values: its pixels in row order, with the channels of each together.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.vq.writing.clustering import Rows, distinct, k_means, keys, nearest, sample

# 64 kernels for each of 4096 entries. More cost time and gain little.
TRAINING_KERNELS = 1 << 18
_USAGE_KERNELS = 1 << 14
# An index past the LUT is transparent. So distant a colour keeps it from mixing with the others.
_TRANSPARENT = -1024


class Levels:
    """How input values relate to stored ones, and to distance. Here they are all the same."""

    channels = 1

    def __init__(self, dtype: np.dtype[Any], bits: int) -> None:
        self.dtype = dtype
        self.most = (1 << bits) - 1

    def points(self, kernels: Rows) -> Rows:
        """Kernels in the space where distance is error."""
        # Sums of products of bytes are exact in single precision.
        return kernels.astype(np.float32 if self.dtype.itemsize == 1 else np.float64)

    def stored(self, points: Rows) -> Rows:
        """The codebook entries closest to these points."""
        return np.rint(points).astype(self.dtype)

    def exactly(self, kernels: Rows) -> Rows:
        """The codebook entries for these kernels."""
        return kernels

    def kernels(self, entries: Rows) -> Rows:
        """The input that these codebook entries stand for."""
        return entries


class Indices(Levels):
    """Input and stored values index a LUT, and are as close as their colours are."""

    def __init__(self, dtype: np.dtype[Any], bits: int, lut: NDArray[np.uint8]) -> None:
        super().__init__(dtype, bits)
        colours = lut.reshape(len(lut), -1).astype(np.float32)
        colours = np.vstack([colours, np.full_like(colours[:1], _TRANSPARENT)])
        self._colours = colours[: self.most + 1]
        self.most = min(self.most, len(lut) - 1)

    def points(self, kernels: Rows) -> Rows:
        colours = self._colours.take(kernels, axis=0, mode="clip")
        return colours.reshape(len(kernels), kernels.shape[1] * self._colours.shape[1])

    def stored(self, points: Rows) -> Rows:
        indices = nearest(points.reshape(-1, self._colours.shape[1]), self._colours)
        return indices.astype(self.dtype).reshape(len(points), -1)


class Colours(Levels):
    """The input is RGB, and stored values index a palette."""

    channels = 3

    def __init__(self, palette: NDArray[np.uint8]) -> None:
        super().__init__(palette.dtype, 8)
        self.palette = palette
        self.most = len(palette) - 1

    def stored(self, points: Rows) -> Rows:
        indices = nearest(points.reshape(-1, 3), self.palette.astype(np.float32))
        return indices.astype(self.dtype).reshape(len(points), -1)

    def exactly(self, kernels: Rows) -> Rows:
        return self.stored(kernels)

    def kernels(self, entries: Rows) -> Rows:
        return self.palette[entries].reshape(len(entries), -1)


class Codebook:
    def __init__(self, entries: Rows, levels: Levels) -> None:
        self.entries = entries
        self.levels = levels
        kernels = levels.kernels(entries)
        self._keys, self._codes = np.unique(keys(kernels), return_index=True)
        self._points = levels.points(kernels[self._codes])

    def codes(self, kernels: Rows) -> NDArray[np.intp]:
        # Looking for the very kernel first is quicker, and tells apart indices of equal colour.
        wanted = keys(kernels)
        found = self._keys.searchsorted(wanted).clip(max=len(self._keys) - 1)
        missing = self._keys[found] != wanted
        found[missing] = self._nearest(kernels[missing])
        return self._codes.take(found)

    def _nearest(self, kernels: Rows) -> NDArray[np.intp]:
        return nearest(self.levels.points(kernels), self._points)


def cut_kernels(pixels: Pixels, shape: tuple[int, int], channels: int) -> Rows:
    """The kernels of each band in row order, or of all three bands together."""
    _, rows, cols = pixels.shape
    height, width = shape
    cells = pixels.reshape(-1, channels, rows // height, height, cols // width, width)
    return cells.transpose(0, 2, 4, 3, 5, 1).reshape(-1, height * width * channels)


def train_codebook(
    blocks: Sequence[Pixels],
    shape: tuple[int, int],
    size: int,
    levels: Levels,
    palette_size: int = 0,
) -> Codebook:
    """A codebook of `size` entries, which holds every kernel of the blocks if it can.

    With a `palette_size`, it comes with a palette of its own for RGB blocks.
    """

    def batches() -> Iterator[Rows]:
        return (cut_kernels(block, shape, levels.channels) for block in blocks)

    area = shape[0] * shape[1]
    if (kernels := distinct(batches(), size)) is not None:
        if palette_size:
            levels = Colours(_train_palette(kernels, palette_size))
        entries = levels.exactly(kernels)
    else:
        total = sum(block.size for block in blocks) // (area * levels.channels)
        points = levels.points(sample(batches(), TRAINING_KERNELS / total))
        centres = k_means(points, size)
        if palette_size:
            # Only the centres' colours are ever shown, and the much used ones matter most.
            used = nearest(sample([points], _USAGE_KERNELS / len(points)), centres)
            levels = Colours(_train_palette(np.vstack([centres, centres[used]]), palette_size))
        entries = levels.stored(centres)
    # Flat kernels in the spare entries serve a stream whose later blocks are unlike its first.
    spare = np.linspace(0, levels.most, size - len(entries)).round().astype(levels.dtype)
    return Codebook(np.vstack([entries, spare[:, None].repeat(area, axis=1)]), levels)


def _train_palette(kernels: Rows, size: int) -> NDArray[np.uint8]:
    """`size` colours: those of the kernels if they fit, and then a spread of others."""
    colours = k_means(np.rint(kernels.reshape(-1, 3).astype(np.float32)), size)
    spare = size - len(colours)
    steps = np.linspace(0, 255, int(np.cbrt(spare)))
    cube = np.array(list(itertools.product(steps, repeat=3))).reshape(-1, 3)
    greys = np.linspace((0, 0, 0), (255, 255, 255), spare - len(cube))
    return np.vstack([colours, cube, greys]).round().astype(np.uint8)
