"""12-bit scans, coded with numpy: no library offers both given tables and restart markers."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nitfstream.codecs.jpeg.entropy import (
    BATCH_SAMPLES,
    CodedScan,
    HuffmanTable,
    categorize,
    join_intervals,
    pack,
)
from nitfstream.codecs.jpeg.frame import ZIGZAG
from nitfstream.codecs.jpeg.markers import DHT, segment
from nitfstream.codecs.layout import Pixels
from nitfstream.format.window import ceil_div

_LEVEL_SHIFT = 2048
_END_OF_BLOCK, _SIXTEEN_ZEROS = 0x00, 0xF0
_DC_SIZES, _AC_SIZES = range(16), range(1, 15)
# Biased, AC values and DC differences index separate parts of one table. Negative indices would
# do too, but numpy looks them up several times slower.
_AC_BIAS, _DC_BIAS = 1 << 14, 1 << 16
# BLAS starts threads of its own for a larger product, and they would fight with ours.
_BLOCKS_PER_PRODUCT = 32


class _Code(NamedTuple):
    """Look-up tables that turn a coefficient into bits."""

    huffman: bytes
    kinds: NDArray[np.uint8]
    """By biased value: an AC value's size, or 16 more than a DC difference's."""
    value_bits: NDArray[np.uint16]
    prefixes: NDArray[np.uint64]
    """By 32 times the distance from the last coded value, plus kind: the Huffman codes."""
    lengths: NDArray[np.uint8]


class ExtendedCoder:
    def __init__(self, steps: Pixels) -> None:
        """`steps` has a quantization table in each row, in natural order."""
        frequency, position = np.ogrid[:8, :8]
        cosines = np.cos((2 * position + 1) * frequency * np.pi / 16) / 2
        cosines[0] /= np.sqrt(2)
        # One product transforms, quantizes and reorders a block.
        self._transforms = [
            (np.kron(cosines, cosines).T / table)[:, ZIGZAG].astype(np.float32, order="C")
            for table in steps
        ]
        self._code = _fixed_code()

    def __call__(self, planes: Pixels, band: int) -> CodedScan:
        (plane,) = planes
        transform = self._transforms[min(band, len(self._transforms) - 1)]
        step = 8 * max(1, BATCH_SAMPLES // (8 * plane.shape[1]))
        intervals = []
        for top in range(0, len(plane), step):
            intervals += self._intervals(_quantize(plane[top : top + step], transform))
        return CodedScan(self._code.huffman, join_intervals(intervals))

    def _intervals(self, coefficients: NDArray[np.int32]) -> list[bytes]:
        """Code biased coefficients of the shape (rows of blocks, blocks, 64), an interval a row."""
        code = self._code
        dc = coefficients[..., 0]
        dc[:, 1:] += _DC_BIAS - dc[:, :-1]
        dc[:, 0] += _DC_BIAS - _AC_BIAS
        coded = coefficients != _AC_BIAS
        coded[..., -1] = True  # A zero in the last place is coded as the end of the block.
        positions = np.flatnonzero(coded)
        values = coefficients.take(positions).astype(np.intp)
        symbols = np.empty_like(positions)
        symbols[0] = 1
        np.subtract(positions[1:], positions[:-1], out=symbols[1:])
        symbols <<= 5
        symbols |= code.kinds.take(values)
        codes = code.prefixes.take(symbols)
        codes |= code.value_bits.take(values)
        starts = positions.searchsorted(np.arange(0, coded.size, coded[0].size))
        return pack(codes, code.lengths.take(symbols), starts)


def _quantize(rows: Pixels, transform: NDArray[np.float32]) -> NDArray[np.int32]:
    height, width = rows.shape
    if height % 8 or width % 8:
        rows = np.pad(rows, ((0, -height % 8), (0, -width % 8)), "edge")
    down, across = rows.shape[0] // 8, rows.shape[1] // 8
    # Moving a block's eight samples as one item is several times faster than one by one.
    eights = np.ascontiguousarray(rows, np.uint16).view("V16").reshape(down, 8, across)
    blocks = eights.transpose(0, 2, 1).copy().view(np.int16).reshape(-1, 64)
    blocks -= _LEVEL_SHIFT
    samples = np.zeros(
        (ceil_div(len(blocks), _BLOCKS_PER_PRODUCT), _BLOCKS_PER_PRODUCT, 64), np.float32
    )
    samples.reshape(-1, 64)[: len(blocks)] = blocks
    products = (samples @ transform).reshape(-1, 64)[: len(blocks)]
    products += _AC_BIAS + 0.5  # No sum is negative, so truncating it rounds the product.
    quantized: NDArray[np.int32] = products.astype(np.int32)
    return quantized.reshape(down, across, 64)


def _ac_weight(run: int, size: int) -> float:
    """Estimate a symbol's frequency: large values are rare, and rarer after many zeros."""
    return float(0.6 ** max(size - 2, 0) * (0.5 / size**1.3) ** run)


@cache
def _fixed_code() -> _Code:
    """Build tables for every symbol. They are fixed, so that a first strip need not wait."""
    dc = HuffmanTable.fit({size: 0.6 ** max(abs(size - 5) - 2, 0) for size in _DC_SIZES})
    weights = {run << 4 | size: _ac_weight(run, size) for run in range(16) for size in _AC_SIZES}
    # Three codes for sixteen zeros, an AC code and its value must fit the 56 bits of `pack`.
    ac = HuffmanTable.fit(weights | {_END_OF_BLOCK: 0.3, _SIXTEEN_ZEROS: 0.03})

    prefixes, lengths = np.zeros((64, 32), np.uint64), np.zeros((64, 32), np.uint8)
    for size in _DC_SIZES:
        code, length = dc.codes[size]
        prefixes[1, 16 + size], lengths[1, 16 + size] = code << size, length + size
    prefixes[:, 0], lengths[:, 0] = ac.codes[_END_OF_BLOCK]
    skip, skip_length = ac.codes[_SIXTEEN_ZEROS]
    for run in range(63):
        for size in _AC_SIZES:
            code, length = ac.codes[run % 16 << 4 | size]
            for _ in range(run // 16):
                code, length = skip << length | code, length + skip_length
            prefixes[run + 1, size], lengths[run + 1, size] = code << size, length + size

    ac_values, dc_values = np.r_[-_AC_BIAS:_AC_BIAS], np.r_[-2 * _AC_BIAS : 2 * _AC_BIAS]
    kinds, value_bits = categorize(np.concatenate([ac_values, dc_values], dtype=np.int32))
    kinds[len(ac_values) :] += 16
    huffman = segment(DHT, b"\x00" + dc.to_bytes() + b"\x10" + ac.to_bytes())
    return _Code(huffman, kinds, value_bits, prefixes.ravel(), lengths.ravel())
