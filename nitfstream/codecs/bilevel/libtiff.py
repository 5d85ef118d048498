"""Rows to and from T.4 by libtiff, which takes them only inside a TIFF file."""

import io
import struct

import numpy as np

from nitfstream.codecs.layout import Pixels

# libtiff takes K from the vertical resolution, as a fax machine does.
_LINES_PER_INCH = {1: 98, 2: 98, 4: 196}
_WIDTH, _HEIGHT, _BITS, _COMPRESSION, _PHOTOMETRIC = 256, 257, 258, 259, 262
_STRIP_OFFSETS, _ROWS_PER_STRIP, _STRIP_BYTE_COUNTS, _T4_OPTIONS = 273, 278, 279, 292
_T4, _LONG = 3, 4
_HEAD = struct.Struct("<4sI")


def encode(rows: Pixels, k: int) -> bytes:
    """Code each row after an EOL, with no RTC. One row in `k` is coded without the row above."""
    from PIL import Image, TiffImagePlugin

    height, width = rows.shape
    image = Image.frombytes("1", (width, height), np.packbits(rows, axis=1).tobytes())
    file = io.BytesIO()
    tags = {_ROWS_PER_STRIP: height, _T4_OPTIONS: int(k > 1)}
    image.save(file, "TIFF", compression="group3", tiffinfo=tags, dpi=(_LINES_PER_INCH[k],) * 2)
    file.seek(0)
    written = TiffImagePlugin.TiffImageFile(file).tag_v2
    [start], [size] = written[_STRIP_OFFSETS], written[_STRIP_BYTE_COUNTS]
    return file.getvalue()[start : start + size]


def decode(data: bytes, height: int, width: int, *, tagged: bool) -> Pixels | None:
    """Return rows of 0 and 1, or None if libtiff fails. It patches a damaged row silently."""
    import imagecodecs

    tags = {
        _WIDTH: width,
        _HEIGHT: height,
        _BITS: 1,
        _COMPRESSION: _T4,
        _PHOTOMETRIC: 1,
        _STRIP_OFFSETS: _HEAD.size,
        _ROWS_PER_STRIP: height,
        _STRIP_BYTE_COUNTS: len(data),
        _T4_OPTIONS: int(tagged),
    }
    entries = [struct.pack("<HHII", tag, _LONG, 1, value) for tag, value in tags.items()]
    head = _HEAD.pack(b"II*\0", _HEAD.size + len(data))
    file = b"".join([head, data, len(tags).to_bytes(2, "little"), *entries, bytes(4)])
    try:
        rows: Pixels = imagecodecs.tiff_decode(file)
    except (RuntimeError, ValueError, IndexError):
        return None
    return rows.view(np.uint8).reshape(height, width)
