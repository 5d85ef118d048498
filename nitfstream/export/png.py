"""A PNG written a few rows at a time. Pillow would need the whole image in memory."""

import struct
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import IO

import numpy as np

from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.pixel_conversion import PixelConversion
from nitfstream.codecs.pixel_format import PixelFormat
from nitfstream.errors import UnsupportedError
from nitfstream.raster.display import palette_of

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_GREY, _RGB, _PALETTE, _WITH_ALPHA = 0, 2, 3, 4
_FILTER_SUB = 1
_LONGEST_KEYWORD = 79


def fit_png(
    pixel_format: PixelFormat, *, keeps_order: bool, has_alpha: bool = False
) -> PixelConversion:
    """Return the conversion that makes an image's values show truly in a PNG.

    PNG cannot label its bands, so they are reordered, unless `keeps_order` says that the user
    chose them.
    """
    fitted, count = PixelConversion(pixel_format), len(pixel_format.bands)
    is_colour = (
        pixel_format.rgb
        or pixel_format.ycbcr
        or (count == 3 and pixel_format.declared != "NODISPLY")
    )
    if not (count == 1 or is_colour) or pixel_format.dtype not in (np.uint8, np.uint16):
        raise UnsupportedError(
            f"PNG holds 1 or 3 bands of uint8 or uint16, not {count} of {pixel_format.dtype}; "
            "use tif or npy"
        )
    if pixel_format.ycbcr:
        fitted.to_rgb()
        fitted.warnings.append("YCbCr601 values were turned into RGB")
    rgb = fitted.pixel_format.rgb
    if rgb and (count > 3 or (rgb != (0, 1, 2) and not keeps_order)):
        fitted.reorder(rgb)
        fitted.warnings.append(f"it has the bands {rgb} of {count}, which are red, green and blue")
    elif count == 3 and rgb != (0, 1, 2):
        fitted.warnings.append("the bands show as red, green and blue, which they are not")
    bands = fitted.pixel_format.bands
    if any(band.label for band in bands):
        fitted.warnings.append("dropped the bands' wavelengths or labels")
    needs_levels = count > 1 or pixel_format.dtype.itemsize > 1 or has_alpha
    if needs_levels and all(band.tables for band in bands):
        fitted.apply_luts()
        fitted.fill_type()
        fitted.warnings.append("the values became the levels that their LUT shows")
    elif count > 1 and any(band.tables for band in bands):
        fitted.warnings.append("dropped the LUTs, which only some of the bands have")
    if has_alpha and fitted.pixel_format.depth == 1:  # Its black and white would need a palette.
        fitted.pixel_format = replace(fitted.pixel_format, depth=8)
        fitted.fill_type()
    return fitted


def write_png(
    file: IO[bytes],
    size: tuple[int, int],
    pixel_format: PixelFormat,
    runs: Iterable[Pixels],
    texts: Mapping[str, str],
    *,
    has_alpha: bool,
) -> None:
    """Write runs of (bands, rows, columns), with any alpha last, in a format from `fit_png`."""

    def chunk(name: bytes, data: bytes) -> None:
        file.write(len(data).to_bytes(4) + name + data + zlib.crc32(name + data).to_bytes(4))

    (rows, cols), bands, dtype = size, len(pixel_format.bands), pixel_format.dtype
    palette = palette_of(pixel_format) if dtype.itemsize == 1 else None
    colour = _RGB if bands == 3 else _GREY if palette is None else _PALETTE
    file.write(_SIGNATURE)
    form = colour + _WITH_ALPHA * has_alpha
    chunk(b"IHDR", struct.pack(">IIBB3x", cols, rows, 8 * dtype.itemsize, form))
    for name, text in texts.items():
        if len(name) <= _LONGEST_KEYWORD:
            chunk(b"tEXt", f"{name}\0{text}".encode("latin-1", "backslashreplace"))
    if palette is not None:
        levels = np.rint(palette[:256] / 257).astype(np.uint8)
        chunk(b"PLTE", levels.tobytes().ljust(3 * 256, b"\0"))
    if pixel_format.no_data is not None:
        clear = int(pixel_format.no_data)
        chunk(b"tRNS", b"\xff" * clear + b"\0" if colour == _PALETTE else clear.to_bytes(2) * bands)
    compressor = zlib.compressobj(1)
    step = (bands + has_alpha) * dtype.itemsize
    for run in runs:
        stored = np.ascontiguousarray(run.transpose(1, 2, 0), dtype.newbyteorder(">"))
        lines = stored.reshape(len(stored), -1).view(np.uint8)
        filtered = np.insert(lines, 0, _FILTER_SUB, axis=1)
        filtered[:, 1 + step :] -= lines[:, :-step]
        if data := compressor.compress(filtered.tobytes()):
            chunk(b"IDAT", data)
    chunk(b"IDAT", compressor.flush())
    chunk(b"IEND", b"")
