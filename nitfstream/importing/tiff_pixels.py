"""The values of one page of a TIFF, a strip or a row of tiles at a time."""

import math
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from nitfstream.codecs.layout import Pixels
from nitfstream.errors import FormatError, UnsupportedError
from nitfstream.importing.jpeg import warn_if_damaged
from nitfstream.importing.rasters import by_band, plain_strips, read_at

YCBCR = 6
_UNCOMPRESSED, _OLD_JPEG, _JPEG, _LERC = 1, 6, 7, 34887
_FAX = (2, 3, 4)
_SEPARATE = 2
_LOW_BIT_FIRST = 2
_NO_PREDICTOR, _HORIZONTAL = 1, 2
_COMPLEX_INTEGER = 5

_Size = tuple[int, int]
"""Rows and columns."""


def decodes_to_rgb(page: Any) -> bool:
    """Whether the JPEG decoder undoes the page's YCbCr."""
    return page.compression in (_OLD_JPEG, _JPEG) and page.planarconfig != _SEPARATE


def page_strips(file: IO[bytes], page: Any, sharers: int = 1) -> Iterator[Pixels]:
    planes, _, rows, cols, samples = page.shaped
    if page.is_final and all(page.databytecounts):
        stored = page.dtype.newbyteorder(page.parent.byteorder)
        shape = (planes, rows, cols, samples)
        yield from plain_strips(file, page.dataoffsets[0], shape, stored, sharers)
        return
    height, width = (
        (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, cols)
    )
    down, across = -(-rows // height), -(-cols // width)
    if (listed := len(page.databytecounts)) < planes * down * across:
        raise FormatError(
            f"the TIFF lists {listed:,} tiles or strips, "
            f"but its {rows:,} x {cols:,} pixels need {planes * down * across:,}"
        )
    may_warn = page.compression == _JPEG
    for number in range(down):
        count = min(height, rows - number * height)
        values = np.empty((planes, count, cols, samples), page.dtype)
        for plane, column in np.ndindex(planes, across):
            index = (plane * down + number) * across + column
            left = column * width
            if size := page.databytecounts[index]:
                data = read_at(file, page.dataoffsets[index], size)
                inside = count, min(width, cols - left)
                tile = _decode(page, data, index, (height, width), inside)
                may_warn = may_warn and not warn_if_damaged(_whole_jpeg(page, data))
                values[plane, :, left : left + width] = tile[:count, : cols - left]
            else:
                values[plane, :, left : left + width] = np.array(page.nodata).astype(page.dtype)
        yield by_band(values)


def _decode(page: Any, data: bytes, index: int, whole: _Size, inside: _Size) -> Pixels:
    """Return one tile or strip as (rows, columns, samples), or raise if it has too few pixels.

    `whole` is the size of a full tile or strip, and `inside` that of its part in the image.
    """
    import imagecodecs
    import tifffile

    width, samples = whole[1], page.shaped[-1]
    tile: Pixels
    if page.compression == _LERC:
        tile, valid = imagecodecs.lerc_decode(data, masks=True)
        # Where NaN gives each sample a mask of its own, the samples come as planes.
        if valid is not None and valid.ndim == 3:
            tile, valid = np.moveaxis(tile, 0, 2), np.moveaxis(valid, 0, 2)
        if valid is not None and tile.dtype.kind == "f":  # libtiff stores NaN as "not valid".
            tile[~valid] = np.nan
        # LERC is given the bytes in the file's order, and takes them for the machine's.
        tile = tile.view(tile.dtype.newbyteorder(page.parent.byteorder)).reshape(-1, width, samples)
    elif page.compression == _JPEG and samples == 1:
        tile = imagecodecs.jpeg_decode(data, tables=page.jpegtables)[..., None]
        if page.photometric == YCBCR and tile.shape[1] < width:  # A plane of chroma.
            across, down = _units(page)
            tile = tile.repeat(down, axis=0).repeat(across, axis=1)
    elif page.compression == _JPEG and page.photometric != YCBCR and samples in (3, 4):
        # libjpeg would take unnamed components for YCbCr, and convert them.
        space = "RGB" if samples == 3 else "CMYK"
        stored = None if page.is_jfif else space
        tile = imagecodecs.jpeg_decode(
            data, tables=page.jpegtables, colorspace=stored, outcolorspace=space
        )
    elif page.photometric == YCBCR and not decodes_to_rgb(page) and _units(page) != (1, 1):
        tile = _upsampled(page, data, width)
    elif page.compression in _FAX or page.compression in tifffile.TIFF.IMAGE_COMPRESSIONS:
        tile = _by_tifffile(page, data, index)
    else:
        tile = _from_byte_stream(page, data, index, whole, inside)
    if tile.shape[0] < inside[0] or tile.shape[1] < inside[1]:
        found, expected = "{} x {}".format(*tile.shape), "{} x {}".format(*inside)
        raise _damaged(page, index, f"{found} pixels, expected {expected}")
    return tile


def _by_tifffile(page: Any, data: bytes, index: int) -> Pixels:
    volume, _, _ = page.decode(data, index, jpegtables=page.jpegtables, jpegheader=page.jpegheader)
    tile: Pixels = volume[0]
    return tile


def _from_byte_stream(page: Any, data: bytes, index: int, whole: _Size, inside: _Size) -> Pixels:
    """Decode a tile or strip whose compression, such as LZW, knows only bytes.

    tifffile fills up one that is too short, from release 2026.11.12, so the bytes are counted here.
    """
    import imagecodecs
    import tifffile

    page.decode(None, index)  # Raises, with the reason, for a coding that tifffile does not know.
    samples, bits = page.shaped[-1], page.bitspersample
    pixel_bits = sum(bits) if isinstance(bits, tuple) else bits * samples
    raw = imagecodecs.bitorder_decode(data) if page.fillorder == _LOW_BIT_FIRST else data
    if page.compression != _UNCOMPRESSED:
        room = whole[0] * whole[1] * samples * page.dtype.itemsize
        raw = tifffile.TIFF.DECOMPRESSORS[page.compression](raw, out=room)

    def byte_count(size: _Size) -> int:
        return size[0] * math.ceil(size[1] * pixel_bits / 8)

    expected = whole if page.is_tiled else inside
    # Some writers leave out the rows of a tile, or its rows and columns, beyond the image's edge.
    cropped = {byte_count(size): size for size in ((inside[0], whole[1]), inside)}
    size = expected if len(raw) >= byte_count(expected) else cropped.get(len(raw))
    if size is None:
        raise _damaged(page, index, f"{len(raw):,} bytes, expected {byte_count(expected):,}")
    if bits != 8 * page.dtype.itemsize or page.sampleformat == _COMPLEX_INTEGER:
        return _by_tifffile(page, data, index)  # Samples of these rare types need unpacking.
    # libtiff ignores the predictor of uncompressed data.
    predictor = _NO_PREDICTOR if page.compression == _UNCOMPRESSED else page.predictor
    # A floating-point predictor has a byte order of its own, whatever the file's is.
    order = page.parent.byteorder if predictor in (_NO_PREDICTOR, _HORIZONTAL) else "="
    values = np.frombuffer(raw, page.dtype.newbyteorder(order), math.prod(size) * samples)
    tile: Pixels = values.reshape(*size, samples).astype(page.dtype, copy=False)
    if predictor != _NO_PREDICTOR:
        tile = tifffile.TIFF.UNPREDICTORS[predictor](tile, axis=-2)
    return tile


def _damaged(page: Any, index: int, result: str) -> FormatError:
    kind = "tile" if page.is_tiled else "strip"
    return FormatError(f"the TIFF's {kind} {index:,} is damaged: it decodes to {result}")


def _whole_jpeg(page: Any, data: bytes) -> bytes:
    """A page may keep the tables of all its tiles apart, between an SOI and an EOI of their own."""
    tables: bytes | None = page.jpegtables
    return tables[:-2] + data[2:] if tables else data


def _units(page: Any) -> tuple[int, int]:
    """How many luma samples, across and down, share one of chroma."""
    if page.subsampling:
        across, down = page.subsampling
        return across, down
    # The default is 2 x 2, but writers that know no subsampling leave the tag out too.
    return 1, 1


def _upsampled(page: Any, data: bytes, width: int) -> Pixels:
    """Each unit holds its luma samples row by row, then one Cb and one Cr (TIFF 6.0 section 21)."""
    import tifffile

    if page.planarconfig == _SEPARATE or page.dtype != np.uint8 or page.predictor != 1:
        raise UnsupportedError(
            "the TIFF is subsampled YCbCr in planes, with a predictor or of more than 8 bits"
        )
    across, down = _units(page)
    values = np.frombuffer(tifffile.TIFF.DECOMPRESSORS[page.compression](data), np.uint8)
    units = values.reshape(-1, -(-width // across), across * down + 2)
    luma = units[..., :-2].reshape(*units.shape[:2], down, across).swapaxes(1, 2)
    chroma = units[..., -2:].repeat(down, axis=0).repeat(across, axis=1)
    return np.dstack([luma.reshape(chroma.shape[:2]), chroma])
