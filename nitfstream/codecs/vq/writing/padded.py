"""Codebooks that keep pad pixels apart from data (2500C table A-3(A): the pad code is unique).

A kernel's *pattern* says which of its pixels are pad. A kernel may only be coded by an entry of
the same pattern, so entries are trained, and looked for, one pattern at a time.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.vq.writing.clustering import Rows, distinct, k_means, keys, nearest, sample
from nitfstream.codecs.vq.writing.training import TRAINING_KERNELS, Codebook, Levels, cut_kernels

_EDGE_DIRECTIONS = 96
_EDGE_LEVELS = 3


class PaddedCodebook(Codebook):
    def __init__(self, entries: Rows, levels: Levels, pad: int) -> None:
        super().__init__(entries, levels)
        self._pad = pad
        own = _patterns(entries[self._codes] == pad)
        self._members = {int(pattern): np.flatnonzero(own == pattern) for pattern in np.unique(own)}

    def _nearest(self, kernels: Rows) -> NDArray[np.intp]:
        """Where no entry has a kernel's pattern, the pattern that differs least stands in."""
        found, wanted = np.empty(len(kernels), np.intp), _patterns(kernels == self._pad)
        points = self.levels.points(kernels)
        for pattern in map(int, np.unique(wanted)):
            alike = pattern
            if alike not in self._members:
                alike = min(self._members, key=lambda other: (other ^ pattern).bit_count())
            members, chosen = self._members[alike], wanted == pattern
            found[chosen] = members[nearest(points[chosen], self._points[members])]
        return found


def train_padded(
    blocks: Sequence[Pixels],
    shape: tuple[int, int],
    size: int,
    levels: Levels,
    pad: int,
    *,
    expects_more: bool,
) -> PaddedCodebook:
    """With `expects_more`, some entries are kept for straight edges in blocks still to come."""
    kernels = np.concatenate([cut_kernels(block, shape, 1) for block in blocks])
    spare = [np.full((1, kernels.shape[1]), pad, levels.dtype)]
    data = kernels[kernels != pad]
    if expects_more:
        typical = np.full((1, 1), pad ^ 1, levels.dtype)
        if data.size:
            few = sample([data[:, None]], min(1, TRAINING_KERNELS / data.size))
            typical = _trained(few, _EDGE_LEVELS, levels, pad)
        spare += [np.where(edge, pad, typical).astype(levels.dtype) for edge in _edges(shape)]
    room = size - sum(map(len, spare))
    if (entries := distinct([kernels], room)) is None:
        entries = np.concatenate(list(_by_pattern(kernels, room, levels, pad)))
    flat = np.linspace(0, levels.most, room - len(entries)).round().astype(levels.dtype)
    filler = flat[:, None].repeat(kernels.shape[1], axis=1)
    return PaddedCodebook(np.concatenate([entries, *spare, filler]), levels, pad)


def _by_pattern(kernels: Rows, room: int, levels: Levels, pad: int) -> Iterator[Rows]:
    """Each pattern gets one entry, the commonest first, and a share of those left over."""
    own = _patterns(kernels == pad)
    order = own.argsort(kind="stable")
    _, starts, counts = np.unique(own[order], return_index=True, return_counts=True)
    kept = np.argsort(-counts, kind="stable")[:room]
    # Kernels of nothing but pad are all alike, however many there are.
    weights = np.sqrt(counts[kept] * (kernels[order[starts[kept]]] != pad).any(axis=1))
    weights[own[order[starts[kept]]] == 0] *= np.sqrt(len(kept))
    shares = 1 + ((room - len(kept)) * weights / weights.sum()).astype(int)
    for at, share in zip(kept, shares, strict=True):
        members = kernels[order[starts[at] : starts[at] + counts[at]]]
        few = sample([members], min(1, TRAINING_KERNELS / len(members)))
        yield _trained(few, int(share), levels, pad)


def _trained(kernels: Rows, count: int, levels: Levels, pad: int) -> Rows:
    """At most `count` entries for kernels of one pattern, each with just that pattern."""
    points = levels.points(kernels)
    entries = levels.stored(k_means(points, count) if count > 1 else points.mean(0, keepdims=True))
    # Where a mean falls on the pad value, the closest real kernel gives the pixel.
    stand_ins = kernels[nearest(levels.points(entries), points)]
    return np.where((entries == pad) | (stand_ins == pad), stand_ins, entries)


def _patterns(is_pad: Rows) -> NDArray[Any]:
    patterns: NDArray[Any] = is_pad @ (np.uint64(1) << np.arange(is_pad.shape[1], dtype=np.uint64))
    return patterns


def _edges(shape: tuple[int, int]) -> Rows:
    """Every way in which a straight line can cut a kernel in two."""
    rows, cols = np.indices(shape).reshape(2, 1, -1)
    angles = (np.arange(_EDGE_DIRECTIONS)[:, None] + 0.5) * 2 * np.pi / _EDGE_DIRECTIONS
    ranks = (rows * np.sin(angles) + cols * np.cos(angles)).argsort().argsort()
    cuts = np.concatenate([ranks < count for count in range(ranks.shape[1])])
    edges: Rows = cuts[np.unique(keys(cuts), return_index=True)[1]]
    return edges
