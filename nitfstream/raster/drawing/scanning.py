"""How much of each pixel a set of polygons covers.

Each row of pixels is crossed by `_SCANS` level lines. Sorting the points where the edges cross a
line gives the spans of it that lie inside, and these are measured exactly. Shapes that overlap or
touch are therefore painted once, with no seam. The picture is worked through in bands of rows, so
that memory is bounded and a long slanted line costs little more than its length.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nitfstream.raster.drawing.effort import Effort

Floats: TypeAlias = NDArray[np.float64]

_SCANS = 8
_BAND_ROWS = 128
_MOST_CROSSINGS = 1 << 19
_CROSSING_COST = 20


class Patch(NamedTuple):
    """The coverage, from 0 to 1, of the pixels from (`left`, `top`) on."""

    left: int
    top: int
    coverage: Floats


def edges_of(polygons: Floats) -> Floats:
    """Polygons of shape (..., vertices, 2) as rows of x0, y0, x1, y1."""
    return np.concatenate([polygons, np.roll(polygons, -1, axis=-2)], axis=-1).reshape(-1, 4)


def cover(
    edges: Floats, size: tuple[int, int], effort: Effort, *, even_odd: bool
) -> Iterator[Patch]:
    """What the edges enclose within a picture of `size`, by the even-odd or the non-zero rule."""
    width, height = size
    # An edge crosses the scans from `first` up to, but not including, `last`.
    scans = np.clip(np.ceil(edges[:, 1::2] * _SCANS - 0.5), 0, height * _SCANS).astype(np.int64)
    first, last = scans.min(axis=1), scans.max(axis=1)
    if not (first < last).any():
        return
    top, end, rows = int(first.min()) // _SCANS, math.ceil(last.max() / _SCANS), _BAND_ROWS
    while top < end:
        effort.spend(len(edges))
        bottom = min(top + rows, end)
        starts = np.maximum(first, top * _SCANS)
        counts = np.maximum(np.minimum(last, bottom * _SCANS) - starts, 0)
        total = int(counts.sum())
        if total > _MOST_CROSSINGS and rows > 1:
            rows //= 2
            continue
        if total:
            effort.spend(total * _CROSSING_COST)
            scan, x, steps = _crossings(edges, starts, counts, even_odd)
            if len(x):
                yield _measure(scan // _SCANS, np.clip(x, 0, width), steps, effort)
        top = bottom


def _crossings(
    edges: Floats, starts: NDArray[np.int64], counts: NDArray[np.int64], even_odd: bool
) -> tuple[NDArray[np.int64], Floats, NDArray[np.int64]]:
    """In order, the scan and the x of each point where a span begins (1) or ends (-1)."""
    x0, y0, x1, y1 = np.repeat(edges, counts, axis=0).T
    scan = np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(len(x0))
    x = x0 + ((scan + 0.5) / _SCANS - y0) * (x1 - x0) / (y1 - y0)
    order = np.lexsort((x, scan))
    # The polygons are closed, so the winding number is back at zero after each scan.
    winding = np.cumsum(np.where(y1 > y0, 1, -1)[order])
    inside = winding & 1 if even_odd else (winding != 0).astype(np.int64)
    steps = np.diff(inside, prepend=0)
    changes = steps != 0
    return scan[order[changes]], x[order[changes]], steps[changes]


def _measure(rows: NDArray[np.int64], x: Floats, steps: NDArray[np.int64], effort: Effort) -> Patch:
    cols = x.astype(np.int64)
    left, top = int(cols.min()), int(rows[0])
    width, height = int(cols.max()) - left + 2, int(rows[-1]) - top + 1
    effort.spend(width * height)
    # A step is shared between its pixel and the next, and summing along the row spreads it.
    cells, later = (rows - top) * width + cols - left, (x - cols) * steps
    shares = np.concatenate([steps - later, later]) / _SCANS
    changes = np.bincount(np.concatenate([cells, cells + 1]), shares, width * height)
    return Patch(left, top, np.cumsum(changes.reshape(height, width), axis=1, dtype=np.float64))
