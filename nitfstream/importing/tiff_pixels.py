"""The values of one page of a TIFF, a strip or a row of tiles at a time."""

from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from nitfstream.codecs.layout import Pixels
from nitfstream.errors import FormatError, UnsupportedError
from nitfstream.importing.jpeg import warn_if_damaged
from nitfstream.importing.rasters import by_band, plain_strips, read_at

YCBCR = 6
_OLD_JPEG, _JPEG, _LERC = 6, 7, 34887
_SEPARATE = 2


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
                tile = _decode(page, data, index, width)
                may_warn = may_warn and not warn_if_damaged(_whole_jpeg(page, data))
                values[plane, :, left : left + width] = tile[:count, : cols - left]
            else:
                values[plane, :, left : left + width] = np.array(page.nodata).astype(page.dtype)
        yield by_band(values)


def _decode(page: Any, data: bytes, index: int, width: int) -> Pixels:
    """One tile or strip, as (rows, columns, samples). The usual kinds are left to tifffile."""
    import imagecodecs

    samples = page.shaped[-1]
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
    else:
        tile = page.decode(data, index, jpegtables=page.jpegtables, jpegheader=page.jpegheader)[0][
            0
        ]
    return tile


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
