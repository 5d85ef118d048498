"""A PNG written a few rows at a time. Pillow would need the whole image in memory."""

import struct
import zlib
from collections.abc import Iterable
from typing import IO, Any

import numpy as np

from nitfstream.codecs.layout import Pixels

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_GREY, _RGB, _PALETTE = 0, 2, 3
_FILTER_SUB = 1


def write_png(
    file: IO[bytes],
    shape: tuple[int, int, int],
    dtype: np.dtype[Any],
    runs: Iterable[Pixels],
    palette: Pixels | None,
    no_data: Any,
) -> None:
    """`shape` is (1 or 3, rows, columns), and each run is (rows, columns, bands)."""

    def chunk(name: bytes, data: bytes) -> None:
        file.write(len(data).to_bytes(4) + name + data + zlib.crc32(name + data).to_bytes(4))

    bands, rows, cols = shape
    palette = palette if dtype.itemsize == 1 else None
    colour = _RGB if bands == 3 else _GREY if palette is None else _PALETTE
    file.write(SIGNATURE)
    chunk(b"IHDR", struct.pack(">IIBB3x", cols, rows, 8 * dtype.itemsize, colour))
    if palette is not None:
        chunk(b"PLTE", palette[:256].tobytes().ljust(3 * 256, b"\0"))
    if no_data is not None:
        clear = int(no_data)
        chunk(b"tRNS", b"\xff" * clear + b"\0" if colour == _PALETTE else clear.to_bytes(2) * bands)
    compressor = zlib.compressobj(1)
    step = bands * dtype.itemsize
    for run in runs:
        stored = np.ascontiguousarray(run, dtype.newbyteorder(">"))
        lines = stored.reshape(len(run), -1).view(np.uint8)
        filtered = np.insert(lines, 0, _FILTER_SUB, axis=1)
        filtered[:, 1 + step :] -= lines[:, :-step]
        if data := compressor.compress(filtered.tobytes()):
            chunk(b"IDAT", data)
    chunk(b"IDAT", compressor.flush())
    chunk(b"IEND", b"")
