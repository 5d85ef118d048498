"""k-means and nearest-neighbour search over the rows of an array. Random choices are seeded."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Rows: TypeAlias = NDArray[Any]
"""An array with one point in each row."""

_SEEDING_ROUNDS = 32
_CANDIDATES = 3
_REFINEMENTS = 4
# Scores are made this many at a time, so that they stay in the processor's cache.
_SCORES_AT_ONCE = 1 << 18


def keys(rows: Rows) -> NDArray[np.void]:
    """Each row as one value that can be sorted and compared."""
    return np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}")[:, 0]


def distinct(batches: Iterable[Rows], most: int) -> Rows | None:
    """The different rows of all batches; None as soon as there are more than `most`."""
    seen: set[bytes] = set()
    for batch in batches:
        for start in range(0, len(batch), _SCORES_AT_ONCE):
            seen.update(keys(batch[start : start + _SCORES_AT_ONCE]).tolist())
            if len(seen) > most:
                return None
    return np.frombuffer(b"".join(sorted(seen)), batch.dtype).reshape(len(seen), -1)


def sample(batches: Iterable[Rows], share: float) -> Rows:
    """About `share` of the rows, and some of every batch."""
    random = np.random.default_rng(0)
    picked = []
    for batch in batches:
        count = min(len(batch), int(len(batch) * share) + 1)
        picked.append(batch[random.choice(len(batch), count, replace=False)])
    return np.concatenate(picked)


def nearest(points: Rows, centres: Rows) -> NDArray[np.intp]:
    """For each point, which centre is closest. `centres` sets the precision."""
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
    """At most `count` centres for rows of floats."""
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
    """Greedy k-means++, a batch at a time.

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
    """Each point's closest centre, and the square of the distance to it."""
    owners = nearest(points, centres)
    misses = centres.take(owners, axis=0)
    misses -= points
    return owners, np.einsum("ij,ij->i", misses, misses)
