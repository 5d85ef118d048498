"""Training a VQ codebook by k-means, and finding each kernel's nearest entry in it.

A kernel is one row of an array: its pixels in row order, with the channels of each together.
Random choices are seeded, so the same image always gives the same codebook.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nitfstream.codecs.layout import Pixels

Rows: TypeAlias = NDArray[Any]
"""An array with one point in each row."""

_SEEDING_ROUNDS = 32
_CANDIDATES = 3
_REFINEMENTS = 4
# Scores are made this many at a time, so that they stay in the processor's cache.
_SCORES_AT_ONCE = 1 << 18

# 64 kernels for each of 4096 entries. More cost time and gain little.
TRAINING_KERNELS = 1 << 18
_USAGE_KERNELS = 1 << 14
# An index past the LUT is transparent. So distant a colour keeps it from mixing with the others.
_TRANSPARENT = -1024


def keys(rows: Rows) -> NDArray[np.void]:
    """View each row as one value that can be sorted and compared."""
    return np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}")[:, 0]


def distinct(batches: Iterable[Rows], most: int) -> Rows | None:
    """Return the different rows of all batches, or None as soon as there are more than `most`."""
    seen: set[bytes] = set()
    for batch in batches:
        for start in range(0, len(batch), _SCORES_AT_ONCE):
            seen.update(keys(batch[start : start + _SCORES_AT_ONCE]).tolist())
            if len(seen) > most:
                return None
    return np.frombuffer(b"".join(sorted(seen)), batch.dtype).reshape(len(seen), -1)


def sample(batches: Iterable[Rows], share: float) -> Rows:
    """Pick about `share` of the rows at random, and some of every batch."""
    random = np.random.default_rng(0)
    picked = []
    for batch in batches:
        count = min(len(batch), int(len(batch) * share) + 1)
        picked.append(batch[random.choice(len(batch), count, replace=False)])
    return np.concatenate(picked)


def nearest(points: Rows, centres: Rows) -> NDArray[np.intp]:
    """Return the index of each point's closest centre, in the precision of `centres`."""
    # |p - c|² is least where p·c - |c|²/2 is greatest, and that is one matrix product.
    weights = np.vstack([centres.T, np.square(centres).sum(axis=1) / -2])
    step = max(1, _SCORES_AT_ONCE // len(centres))
    batch = np.ones((step, len(weights)), centres.dtype)
    scores = np.empty((step, len(centres)), centres.dtype)
    found = np.empty(len(points), np.intp)
    for start in range(0, len(points), step):
        count = min(step, len(points) - start)
        batch[:count, :-1] = points[start : start + count]
        np.matmul(batch[:count], weights, out=scores[:count])
        scores[:count].argmax(axis=1, out=found[start : start + count])
    return found


def k_means(rows: Rows, count: int) -> Rows:
    """Return at most `count` centres for rows of floats."""
    _, first, weights = np.unique(keys(rows), return_index=True, return_counts=True)
    points = rows[first]
    if len(points) <= count:
        return points
    centres = _seeds(points, weights, count)
    for _ in range(_REFINEMENTS):
        owners = nearest(points, centres)
        members = np.bincount(owners, weights, count)
        used = members > 0
        for axis, values in enumerate(points.T):
            centres[used, axis] = np.bincount(owners, values * weights, count)[used] / members[used]
    return centres


def _seeds(points: Rows, weights: NDArray[np.intp], count: int) -> Rows:
    """Choose the first centres by greedy k-means++, a batch at a time.

    Points far from every seed so far are the likeliest candidates, and those that would remove the
    most error become seeds.
    """
    random = np.random.default_rng(0)
    seeds = [points[[weights.argmax()]]]
    _, errors = _distances(points, seeds[0])
    for batch in np.array_split(np.arange(1, count), min(count - 1, _SEEDING_ROUNDS)):
        odds = errors * weights
        drawn = min(_CANDIDATES * len(batch), int(np.count_nonzero(odds)))
        candidates = points[random.choice(len(points), drawn, replace=False, p=odds / odds.sum())]
        owners, distances = _distances(points, candidates)
        gains = np.bincount(owners, (errors - distances).clip(min=0) * weights, drawn)
        seeds.append(candidates[gains.argsort(kind="stable")[-len(batch) :]])
        errors = np.minimum(errors, _distances(points, seeds[-1])[1])
    return np.concatenate(seeds)


def _distances(points: Rows, centres: Rows) -> tuple[NDArray[np.intp], NDArray[Any]]:
    """Return each point's closest centre, and the square of the distance to it."""
    owners = nearest(points, centres)
    misses = centres.take(owners, axis=0)
    misses -= points
    return owners, np.einsum("ij,ij->i", misses, misses)


class GreyLevels:
    """Relates input values to stored ones, and to distance. For grey, all three are the same."""

    channels = 1

    def __init__(self, dtype: np.dtype[Any], bits: int) -> None:
        self.dtype = dtype
        self.most = (1 << bits) - 1

    def points(self, kernels: Rows) -> Rows:
        """Map kernels into the space where distance is error."""
        # Sums of products of bytes are exact in single precision.
        return kernels.astype(np.float32 if self.dtype.itemsize == 1 else np.float64)

    def stored(self, points: Rows) -> Rows:
        """Return the codebook entries closest to these points."""
        return np.rint(points).astype(self.dtype)

    def exactly(self, kernels: Rows) -> Rows:
        """Return the codebook entries for these kernels."""
        return kernels

    def kernels(self, entries: Rows) -> Rows:
        """Return the input that these codebook entries stand for."""
        return entries


class Indices(GreyLevels):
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


class Colours(GreyLevels):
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
    def __init__(self, entries: Rows, levels: GreyLevels) -> None:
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
    """Cut pixels into kernels: those of each band in row order, or of three bands together."""
    _, rows, cols = pixels.shape
    height, width = shape
    cells = pixels.reshape(-1, channels, rows // height, height, cols // width, width)
    return cells.transpose(0, 2, 4, 3, 5, 1).reshape(-1, height * width * channels)


def train_codebook(
    blocks: Sequence[Pixels],
    shape: tuple[int, int],
    size: int,
    levels: GreyLevels,
    palette_size: int = 0,
) -> Codebook:
    """Train a codebook of `size` entries, which holds every kernel of the blocks if it can.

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
    """Choose `size` colours: those of the kernels if they fit, and then a spread of others."""
    colours = k_means(np.rint(kernels.reshape(-1, 3).astype(np.float32)), size)
    spare = size - len(colours)
    steps = np.linspace(0, 255, int(np.cbrt(spare)))
    cube = np.array(list(itertools.product(steps, repeat=3))).reshape(-1, 3)
    greys = np.linspace((0, 0, 0), (255, 255, 255), spare - len(cube))
    return np.vstack([colours, cube, greys]).round().astype(np.uint8)
