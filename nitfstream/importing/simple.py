"""Readers of PNG, JPEG and npy files, and of raw rows.

A PNG is loaded whole. A JPEG is decoded only if its pixels are asked for. An npy file does not name
its axes, so they are told by its shape. Raw rows are little-endian and interleaved by pixel, as
`cat` writes them.
"""

import contextlib
import math
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from nitfstream import diagnostics
from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.pixel_format import RGB, Band, ColourModel, PixelFormat, has_bands_last
from nitfstream.errors import FormatError, TruncatedError, UnsupportedError, UsageError
from nitfstream.format.security import BANNER_NAME, is_banner
from nitfstream.importing import gdal_metadata
from nitfstream.importing.base import InputImage, array_strips, native_type, plain_strips, read_at
from nitfstream.importing.georeference import georeference_of
from nitfstream.limits import most_filler
from nitfstream.transport.readers import ChunkReader
from nitfstream.transport.sources import ByteSource

if TYPE_CHECKING:
    from PIL.PngImagePlugin import PngImageFile


PNG_SIGNATURES = (b"\x89PNG\r\n\x1a\n",)
NPY_SIGNATURES = (np.lib.format.MAGIC_PREFIX,)
JPEG_SIGNATURES = (b"\xff\xd8\xff",)
ORIENTATION_TAG = 274  # In TIFF, and in EXIF, which took it over.
_DEPTH_OFFSET = 24  # Of the bit depth in a PNG's IHDR chunk.


def read_png(file: IO[bytes], path: str | None) -> InputImage:
    from PIL import PngImagePlugin

    PngImagePlugin.PngImageFile(file).verify()  # Decoding alone skips the checksums.
    file.seek(0)
    image = PngImagePlugin.PngImageFile(file)
    values = _values(image, file)
    count, rows, cols = values.shape
    colours = (*RGB, None) if count >= 3 else (ColourModel.GREY, None)
    bands = [Band(colour) for colour in colours[:count]]
    if image.mode == "P":
        bands = [Band.indexing(np.array(image.getpalette(), np.uint8).reshape(-1, 3))]
    raster = InputImage(
        rows,
        cols,
        PixelFormat.plain(bands, values.dtype),
        lambda: array_strips(values),
        alpha=count - 1 if count in (2, 4) else None,
        metadata={"": {name: str(text) for name, text in image.text.items()}},
    )
    if "transparency" in image.info:
        raster = _with_key(raster, _key(image, file))
    if image.n_frames > 1:
        raster = raster.with_warnings(f"took the first of the PNG's {image.n_frames} frames")
    return gdal_metadata.with_band_metadata(
        raster.with_georeference(*georeference_of(None, path)), {}
    )


def _values(image: "PngImageFile", file: IO[bytes]) -> Pixels:
    if image.mode in ("RGB", "RGBA") and _depth(file) == 16:
        import imagecodecs  # Pillow would cut these to 8 bits.

        file.seek(0)
        values = imagecodecs.png_decode(file.read())
        # libpng turns a colour key into one more band.
        values = values[..., :3] if "transparency" in image.info else values
    else:
        values = np.asarray(image)
    if image.mode == "1":  # Pillow's true has the bits of 255, which NumPy would hand on.
        values = values.view(np.uint8) > 0
    return np.moveaxis(np.atleast_3d(values), 2, 0)


def _depth(file: IO[bytes]) -> int:
    return read_at(file, _DEPTH_OFFSET, 1)[0]


def _key(image: "PngImageFile", file: IO[bytes]) -> int | None:
    """Return the one transparent value, or None if the tRNS chunk says more than that."""
    key: Any = image.info["transparency"]
    if isinstance(key, bytes):
        clear = [index for index, opacity in enumerate(key) if opacity < 255]
        return clear[0] if len(clear) == 1 and not key[clear[0]] else None
    if isinstance(key, tuple):
        return int(key[0]) if len(set(key)) == 1 else None
    if image.mode == "L":  # Greys of 2 and 4 bits have been spread over 8.
        return int(key) * (255 // ((1 << _depth(file)) - 1))
    return int(bool(key) if image.mode == "1" else key)


def _with_key(raster: InputImage, key: int | None) -> InputImage:
    if key is None:
        return raster.with_warnings(
            "dropped the PNG's transparency, which no single pad value can give"
        )
    # GDAL paints the palette's entry for a pad value black, so no other colour survives as one.
    # A picture that was made from NITF had that pad value before, and only gets it back.
    is_returning = any(name.startswith("NITF_") for name in raster.metadata[""])
    if not is_returning and any(
        table[key : key + 1].strip(b"\0") for table in raster.pixel_format.bands[0].tables
    ):
        return raster.with_warnings(
            f"dropped the transparency of palette entry {key}, in order to keep its colour"
        )
    return replace(raster, pixel_format=replace(raster.pixel_format, pad=key))


def read_jpeg(file: IO[bytes], path: str | None) -> InputImage:
    from PIL import JpegImagePlugin

    data = file.read()
    file.seek(0)
    image = JpegImagePlugin.JpegImageFile(file)
    is_cmyk = image.mode == "CMYK"
    # libjpeg would make up the rest in grey, however much that is.
    if image.width * image.height > most_filler(len(data)):
        raise FormatError(
            f"the JPEG claims {image.height:,} x {image.width:,} pixels, "
            f"which its {len(data):,} bytes cannot hold"
        )

    def strips() -> Iterator[Pixels]:
        values = np.atleast_3d(np.asarray(image.convert("RGB") if is_cmyk else image))
        warn_if_damaged(data)
        return array_strips(np.moveaxis(values, 2, 0))

    pixel_format = PixelFormat.usual(1 if image.mode == "L" else 3, np.dtype(np.uint8))
    raster = InputImage(
        image.height, image.width, pixel_format, strips, jpeg=None if is_cmyk else data
    )
    if is_cmyk:
        raster = raster.with_warnings("turned CMYK into RGB, without a colour profile")
    comment = image.info.get("comment", b"").decode("latin-1")
    if is_banner(comment):
        raster = replace(raster, metadata={"": {BANNER_NAME: comment}})
    raster = raster.with_georeference(*georeference_of(None, path))
    return raster.with_warnings(*orientation_warnings(image.getexif().get(ORIENTATION_TAG)))


def warn_if_damaged(stream: bytes) -> bool:
    """Warn, and return True, if a JPEG stream is corrupt. Pillow and imagecodecs stay silent."""
    from nitfstream.codecs.jpeg.decode import libjpeg_warning

    if reported := libjpeg_warning(stream):
        diagnostics.warn(
            f"some pixels may be wrong: libjpeg reports corrupt data in the input ({reported})"
        )
    return bool(reported)


def orientation_warnings(orientation: object) -> list[str]:
    if orientation not in range(2, 9):
        return []
    return ["kept the rows as they are stored, though the input asks viewers to turn or flip them"]


def read_npy(file: IO[bytes], path: str | None) -> InputImage:
    npy = np.lib.format
    first_version = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    stated, by_column, stored = read_header(file)
    shape, start, dtype = stated, file.tell(), native_type(stored)
    while len(shape) > 3 and shape[0] == 1:  # A batch of one image.
        shape = shape[1:]
    if len(shape) not in (2, 3) or not all(shape) or stored.kind not in "buifc":
        raise UnsupportedError(
            f"the array is {stored} of shape {stated}, "
            "expected numbers of shape (rows, columns) or (bands, rows, columns)"
        )
    bands_last = has_bands_last(shape)
    bands, rows, cols = (shape[2], *shape[:2]) if bands_last else (1, *shape)[-3:]
    pixel_format, warnings = PixelFormat.usual(bands, dtype), []
    if bands_last:
        warnings.append(f"took the array of shape {stated} as (rows, columns, bands)")
        if bands >= 3 and dtype.kind in "uf":
            pixel_format = PixelFormat.plain(map(Band, (*RGB, None)[:bands]), dtype)
            warnings[0] += ", starting with red, green and blue"
    if not by_column:
        layout = (1, rows, cols, bands) if bands_last else (bands, rows, cols, 1)
        raster = InputImage(
            rows, cols, pixel_format, lambda: plain_strips(file, start, layout, stored)
        )
        return raster.with_warnings(*warnings)
    data = read_at(file, start, math.prod(shape) * stored.itemsize)
    values = np.frombuffer(data, stored).reshape(shape, order="F")
    planes = np.moveaxis(values, 2, 0) if bands_last else values.reshape(bands, rows, cols)
    return InputImage(rows, cols, pixel_format, lambda: array_strips(planes)).with_warnings(
        *warnings
    )


@contextlib.contextmanager
def open_raw(
    source: ByteSource,
    path: str | None,
    *,
    cols: int,
    dtype: DTypeLike,
    bands: int,
    rows: int | None,
) -> Iterator[InputImage]:
    """Open raw rows. Without `rows`, the height is known only for a regular file at `path`."""
    try:
        stored = np.dtype(dtype).newbyteorder("<")
        row = np.dtype((stored, (cols, bands)))
    except (TypeError, ValueError) as error:
        raise UsageError(f"cols, bands and dtype describe no row of pixels: {error}") from None
    if stored.kind not in "buifc":
        raise UsageError(f"dtype is {stored}, expected a type of number")
    if path:
        rows = rows or os.path.getsize(path) // row.itemsize or None
    with source.stream() as reader:
        pixel_format = PixelFormat.usual(bands, native_type(stored))
        yield InputImage(
            rows, cols, pixel_format, lambda: _strips(reader, row), is_read_once=not path
        )


def chunks_of(reader: ChunkReader) -> Iterator[bytes]:
    while isinstance(chunk := reader.read(), bytes) and chunk:
        yield chunk


def _strips(reader: ChunkReader, row: np.dtype[Any]) -> Iterator[Pixels]:
    pending, total = bytearray(), 0
    for chunk in chunks_of(reader):
        pending += chunk
        total += len(chunk)
        if whole := len(pending) - len(pending) % row.itemsize:
            data, pending = pending, pending[whole:]
            yield np.frombuffer(data, row, whole // row.itemsize).transpose(2, 0, 1)
    if pending or not total:
        raise TruncatedError(
            f"the input has {total:,} bytes, expected whole rows of {row.itemsize:,}; "
            "check --cols, --dtype and --bands"
        )
