"""Huffman coding on whole arrays (T.81 C and F.1.2), for the processes that Pillow lacks."""

import heapq
from collections.abc import Iterable, Mapping
from itertools import cycle, pairwise
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from nitfstream.codecs.base import Data
from nitfstream.codecs.jpeg.markers import RST0, RST7

BATCH_SAMPLES = 1 << 17
"""Samples coded at a time: few enough to stay in cache, enough to outweigh the calls to numpy."""

_LONGEST_CODE = 16
_RESERVED = 256
_RESTARTS = [bytes((0xFF, code)) for code in range(RST0, RST7 + 1)]


class CodedScan(NamedTuple):
    huffman: bytes
    """The DHT segment. All strips of a block have the same."""
    coded: Data
    """A restart interval for each row of MCUs, with markers from RST0 between them."""


class HuffmanTable(NamedTuple):
    codes: dict[int, tuple[int, int]]
    """Each symbol's code and its length, shortest first."""

    @classmethod
    def fit(cls, weights: Mapping[int, float]) -> Self:
        """Build a table with short codes for heavy symbols. Every symbol given gets a code."""
        floor = sum(weights.values()) / 2**_LONGEST_CODE
        while True:
            # The lightest symbol takes the code of all 1s, which T.81 forbids to real ones.
            raised = {symbol: max(weight, floor) for symbol, weight in weights.items()}
            lengths = _code_lengths(raised | {_RESERVED: 0})
            if max(lengths.values()) <= _LONGEST_CODE:
                break
            floor *= 2
        del lengths[_RESERVED]
        codes, code, previous = {}, 0, 0
        for length, symbol in sorted((length, symbol) for symbol, length in lengths.items()):
            code <<= length - previous
            codes[symbol] = code, length
            code, previous = code + 1, length
        return cls(codes)

    def to_bytes(self) -> bytes:
        """Return the table as a DHT segment holds it: BITS, then HUFFVAL."""
        lengths = [length for _, length in self.codes.values()]
        return bytes(map(lengths.count, range(1, _LONGEST_CODE + 1))) + bytes(self.codes)


def _code_lengths(weights: Mapping[int, float]) -> dict[int, int]:
    lengths = dict.fromkeys(weights, 0)
    trees = sorted((weight, [symbol]) for symbol, weight in weights.items())
    while len(trees) > 1:
        (light, first), (heavy, second) = heapq.heappop(trees), heapq.heappop(trees)
        for symbol in first + second:
            lengths[symbol] += 1
        heapq.heappush(trees, (light + heavy, first + second))
    return lengths


def categorize(values: NDArray[np.int32]) -> tuple[NDArray[np.uint8], NDArray[np.uint16]]:
    """Return how many bits each value needs, and those bits (T.81 F.1.2.1.1)."""
    sizes = np.frexp(values)[1]
    return sizes.astype(np.uint8), ((values - (values < 0)) & (1 << sizes) - 1).astype(np.uint16)


def pack(
    codes: NDArray[np.uint64], lengths: NDArray[np.uint8], starts: NDArray[np.intp]
) -> list[bytes]:
    """Join codes of up to 56 bits into the restart intervals that begin at `starts`.

    Both arrays are overwritten.
    """
    interval_bits = np.add.reduceat(lengths, starts, dtype=np.uint32)
    padding = (-interval_bits & 7).astype(np.uint8)
    last = np.append(starts[1:], len(codes)) - 1
    codes[last] = (codes[last] + 1 << padding) - 1
    lengths[last] += padding

    # A code ends `fill` bits into a 64-bit word. It is shorter than a word, so only the first code
    # to end in each word has bits in the word before, and `fill` wraps exactly there.
    fill = np.cumsum(lengths, dtype=np.uint8) & 63
    firsts = np.flatnonzero(fill < lengths)
    overflow = codes.take(firsts) >> fill.take(firsts)
    codes <<= 64 - fill
    # The codes of a word share no bit, so it is their sum, even where the running total wraps.
    totals = np.cumsum(codes)
    words = np.append(totals.take(firsts - 1), totals[-1])
    words[1:] -= words[:-1].copy()
    words[:-1] |= overflow

    packed = words.astype(">u8").tobytes()
    ends = np.cumsum((interval_bits + padding) >> 3).tolist()
    return [packed[start:end].replace(b"\xff", b"\xff\0") for start, end in pairwise([0, *ends])]


def join_intervals(intervals: Iterable[bytes]) -> bytes:
    parts = [part for pair in zip(intervals, cycle(_RESTARTS)) for part in pair]
    return b"".join(parts[:-1])
