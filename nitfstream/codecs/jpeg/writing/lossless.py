"""Writing C5 and M5: lossless JPEG (T.81 annex H).

NITF restarts at every row of MCUs, and here that is every row of pixels. The first row of an
interval is predicted from the left (H.1.2.1), so no other predictor would ever apply.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
from numpy.typing import NDArray

from nitfstream.codecs.encoding import Encoder, Request
from nitfstream.codecs.jpeg.markers import DHT, segment
from nitfstream.codecs.jpeg.writing.entropy import (
    PIECE_SAMPLES,
    HuffmanTable,
    categorize,
    join_intervals,
    pack,
)
from nitfstream.codecs.jpeg.writing.form import Form
from nitfstream.codecs.jpeg.writing.frames import FrameEncoder, Scan
from nitfstream.codecs.layout import Layout, Pixels
from nitfstream.errors import UsageError

_LARGEST_SIZE = 16
_SAMPLED_ROWS = 32


def encoder(request: Request, *, minima: bool = False, directories: bool = False) -> Encoder:
    """The options are those of C3."""
    nbpp = request.nbpp or (8 if request.dtype.itemsize == 1 else 16)
    if nbpp not in (8, 12, 16):
        raise UsageError(f"got {nbpp}, but {request.ic} stores 8, 12 or 16 bits", field="NBPP")
    form = Form.choose(request, nbpp, lossless=True)
    return FrameEncoder(form, _LosslessCoder(form.layout), minima=minima, directories=directories)


class _LosslessCoder:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._sizes, self._value_bits = _categories()
        self._possible_sizes = range(layout.nbpp + 1)
        usual = layout.abpp / 2 - 1
        self._strip_table = HuffmanTable.fit(
            {size: 1 / (4 + (size - usual) ** 2) for size in self._possible_sizes}
        )

    def __call__(self, planes: Pixels, band: int) -> Scan:
        # The table precedes a block's first strip, so only a whole block can have its own.
        is_whole = planes.shape[1] == self._layout.block_height
        table = self._fit(planes) if is_whole else self._strip_table
        prefixes = np.zeros(_LARGEST_SIZE + 1, np.uint64)
        lengths = np.zeros(_LARGEST_SIZE + 1, np.uint8)
        for size, (code, length) in table.codes.items():
            extra = size % _LARGEST_SIZE  # H.1.2.2: the largest size has one value, and no bits.
            prefixes[size], lengths[size] = code << extra, length + extra
        intervals = []
        for differences in self._differences(planes):
            values = differences.ravel().astype(np.intp)
            sizes = self._sizes.take(values).astype(np.intp)
            codes = prefixes.take(sizes)
            codes |= self._value_bits.take(values)
            starts = np.arange(0, values.size, differences[0].size)
            intervals += pack(codes, lengths.take(sizes), starts)
        return Scan(segment(DHT, b"\x00" + table.to_bytes()), join_intervals(intervals))

    def _fit(self, planes: Pixels) -> HuffmanTable:
        counts = np.zeros(_LARGEST_SIZE + 1, np.intp)
        for differences in self._differences(planes[:, :: planes.shape[1] // _SAMPLED_ROWS + 1]):
            counts += np.bincount(self._sizes.take(differences.ravel()), minlength=len(counts))
        return HuffmanTable.fit({size: int(counts[size]) for size in self._possible_sizes})

    def _differences(self, planes: Pixels) -> Iterator[NDArray[np.uint16]]:
        """Modulo 65,536, in pieces of the shape (rows, columns, bands)."""
        step = max(1, PIECE_SAMPLES // planes[:, 0].size)
        for top in range(0, planes.shape[1], step):
            samples = planes[:, top : top + step].astype(np.uint16)
            first = np.uint16(1 << self._layout.nbpp - 1)
            yield np.diff(samples, prepend=first).transpose(1, 2, 0)


@cache
def _categories() -> tuple[NDArray[np.uint8], NDArray[np.uint16]]:
    """By difference modulo 65,536."""
    sizes, value_bits = categorize(np.arange(1 << 16).astype(np.int16).astype(np.int32))
    value_bits[sizes == _LARGEST_SIZE] = 0
    return sizes, value_bits
