"""The TIFF reader: which pages make the image, what their values mean, and how they are decoded.

tifffile parses the directories. Pixels are read a strip or a row of tiles at a time, and damage
that tifffile would pass over is refused or named in a warning.
"""

import math
import struct
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import IO, Any

import numpy as np

from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.pixel_format import RGB, Band, ColourModel, PixelFormat
from nitfstream.errors import FormatError, TruncatedError, UnsupportedError
from nitfstream.format.window import ceil_div
from nitfstream.importing import gdal_metadata
from nitfstream.importing.base import (
    InputImage,
    by_band,
    native_type,
    plain_strips,
    read_at,
    side_by_side,
)
from nitfstream.importing.georeference import georeference_of
from nitfstream.importing.simple import ORIENTATION_TAG, orientation_warnings, warn_if_damaged

TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

# Tags.
_STRIP_OFFSETS, _INK_SET, _LUMA_WEIGHTS, _BLACK_AND_WHITE = 273, 332, 529, 532
_GDAL_METADATA, _GDAL_NO_DATA = 42112, 42113

# Values of tags.
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _MASK, _CMYK, _YCBCR = range(7)
_ALPHAS = (1, 2)
_BT_601 = (0.299, 0.587, 0.114)
_UNCOMPRESSED, _OLD_JPEG, _JPEG, _LERC = 1, 6, 7, 34887
_FAX = (2, 3, 4)
_SEPARATE = 2
_LOW_BIT_FIRST = 2
_NO_PREDICTOR, _HORIZONTAL = 1, 2
_COMPLEX_INTEGER = 5

_Size = tuple[int, int]
"""Rows and columns."""


def read_tiff(file: IO[bytes], path: str | None) -> InputImage:
    import tifffile

    # The file stays ours, so this object has nothing to close.
    every_page: list[Any] = list(tifffile.TiffFile(file, name="input").pages)
    if not every_page:
        raise UnsupportedError("the input is a TIFF that holds no image")
    full_size = [page for page in every_page if not page.is_reduced]
    pictures = [page for page in full_size if not page.is_mask] or every_page[:1]
    page = pictures[0]
    if page.dtype is None or page.imagedepth != 1:
        raise UnsupportedError("the TIFF is not a flat image of a known pixel type")
    _check_sizes(page)
    raster = _coloured(_stacked(file, pictures), page).with_warnings(*_losses(file, every_page))
    for other in full_size:
        if other.is_mask and other is not page and other.shaped[2:4] == page.shaped[2:4]:
            raster = replace(raster, mask=lambda mask=other: _page_strips(file, mask))  # type: ignore[misc]
            break
    raster = raster.with_warnings(*orientation_warnings(page.tags.valueof(ORIENTATION_TAG)))
    raster = raster.with_georeference(*georeference_of(page.tags.valueof, path))
    return gdal_metadata.with_tiff_metadata(raster, page.tags.valueof(_GDAL_METADATA))


def _check_sizes(page: Any) -> None:
    """Refuse an impossible size, since tifffile hands on whatever a damaged tag holds."""
    sizes = {
        "ImageWidth": page.imagewidth,
        "ImageLength": page.imagelength,
        "SamplesPerPixel": page.samplesperpixel,
    }
    if page.tilewidth:
        sizes |= {"TileWidth": page.tilewidth, "TileLength": page.tilelength}
    for name, size in sizes.items():
        if not isinstance(size, int) or size < 1:
            raise FormatError(f"the TIFF's {name} is {size!r:.40}, expected a number above 0")


def _losses(file: IO[bytes], pages: list[Any]) -> Iterator[str]:
    """Yield a warning for each kind of damage that tifffile passes over without raising."""
    lost_tags: set[int] = set()
    for page in pages:
        codes, next_offset = _read_directory(file, page)
        lost_tags.update(code for code in codes if code not in page.tags)
    if _GDAL_METADATA in lost_tags:
        lost_tags.remove(_GDAL_METADATA)
        yield "dropped the TIFF's metadata, and any security marking in it, as its tag is damaged"
    if lost_tags:
        yield f"dropped the TIFF's damaged tags: {', '.join(map(str, sorted(lost_tags)))}"
    if next_offset != 0:
        yield f"the TIFF is damaged after page {len(pages)}, so later pages may be lost"
    if any(len(page.tags.valueof(_STRIP_OFFSETS, ())) > len(page.dataoffsets) for page in pages):
        yield "the TIFF lists more strips than its height needs, so rows may be lost"


def _read_directory(file: IO[bytes], page: Any) -> tuple[list[int], int | None]:
    """Return the tag codes in a page's IFD, and the next IFD's offset (TIFF 6.0 section 2).

    The offset is 0 after the last page, and None if the file ends before it.
    """
    form = page.parent.tiff
    [count] = struct.unpack(form.tagnoformat, read_at(file, page.offset, form.tagnosize))
    start = page.offset + form.tagnosize
    entries = read_at(file, start, count * form.tagsize)
    codes = [
        code for [code] in struct.iter_unpack(f"{form.byteorder}H{form.tagsize - 2}x", entries)
    ]
    try:
        link = read_at(file, start + len(entries), form.offsetsize)
    except TruncatedError:
        return codes, None
    return codes, struct.unpack(form.offsetformat, link)[0]


def _stacked(file: IO[bytes], pages: list[Any]) -> InputImage:
    """Return the first page as an image, or all pages as bands if they are grey and alike."""
    first, warnings = pages[0], []
    if len(pages) > 1:
        forms = {(page.shaped, page.dtype, page.photometric) for page in pages}
        is_grey = first.samplesperpixel == 1 and first.photometric == _BLACK_IS_ZERO
        if len(forms) == 1 and is_grey and first.bitspersample != 1:
            warnings.append(f"took the TIFF's {len(pages)} pages as bands")
        else:
            warnings.append(f"took only the first of the TIFF's {len(pages)} pages")
            pages = pages[:1]

    def strips() -> Iterator[Pixels]:
        images = [_page_strips(file, page, len(pages)) for page in pages]
        return images[0] if len(pages) == 1 else map(np.concatenate, side_by_side(images))

    dtype, bits = native_type(first.dtype), np.max(first.bitspersample)
    bands = [Band(ColourModel.GREY)] * (first.samplesperpixel * len(pages))
    pixel_format = PixelFormat.plain(bands, dtype, int(bits) if dtype.kind in "ui" else None)
    pixel_format = replace(
        pixel_format, pad=gdal_metadata.no_data(first.tags.valueof(_GDAL_NO_DATA), dtype)
    )
    return InputImage(first.imagelength, first.imagewidth, pixel_format, strips).with_warnings(
        *warnings
    )


def _coloured(raster: InputImage, page: Any) -> InputImage:
    pixel_format, photometric = raster.pixel_format, page.photometric
    count = len(pixel_format.bands)
    first_extra = count - len(page.extrasamples)
    alphas = (at for at, kind in enumerate(page.extrasamples, first_extra) if kind in _ALPHAS)
    raster = replace(raster, alpha=next(alphas, None))
    is_unsigned = pixel_format.dtype.kind in "bu"
    if photometric == _YCBCR and count >= 3 and is_unsigned and not _decodes_to_rgb(page):
        return _from_ycbcr(raster, page)
    if photometric in (_RGB, _YCBCR) and count >= 3 and (photometric == _RGB or is_unsigned):
        return replace(raster, pixel_format=pixel_format.recoloured([*RGB, *[None] * (count - 3)]))
    if photometric == _CMYK and count >= 4 and is_unsigned and page.tags.valueof(_INK_SET, 1) == 1:
        return _from_cmyk(raster)
    # rasterio leaves a colour map beside "black is zero", and GDAL shows it.
    if photometric in (_PALETTE, _BLACK_IS_ZERO) and page.colormap is not None and is_unsigned:
        return _with_first_band(raster, _indexed(page.colormap.T))
    if photometric == _WHITE_IS_ZERO and is_unsigned and count == 1:
        return _from_white_is_zero(raster)
    if photometric in (_BLACK_IS_ZERO, _MASK) or "PhotometricInterpretation" not in page.tags:
        return raster
    name = getattr(photometric, "name", photometric)
    return raster.with_warnings(
        f"dropped the TIFF's colour space {name}; the values are kept as grey"
    )


def _with_first_band(raster: InputImage, band: Band) -> InputImage:
    return replace(
        raster,
        pixel_format=replace(raster.pixel_format, bands=(band, *raster.pixel_format.bands[1:])),
    )


def _indexed(colours: Pixels) -> Band:
    """Return the band that indexes a colour map.

    Levels have 16 bits, though some writers put 8 there. Only a grey LUT can keep all 16.
    """
    is_grey = (colours == colours[:, :1]).all()
    if colours.max() <= 255:
        return Band.indexing(colours.astype(np.uint8))
    if is_grey and (colours % 257).any() and (colours % 256).any():
        return Band.indexing(colours[:, :1].astype(">u2").view(np.uint8))
    return Band.indexing((colours >> 8).astype(np.uint8))


def _from_white_is_zero(raster: InputImage) -> InputImage:
    """Make 0 black, as in NITF. Up to 8 bits, a palette keeps both the values and their look."""
    pixel_format = raster.pixel_format
    if pixel_format.bits <= 8:
        greys = np.linspace(255, 0, 1 << pixel_format.bits).round().astype(np.uint8)
        return _with_first_band(raster, Band.indexing(np.stack([greys] * 3, axis=1)))
    white = (1 << pixel_format.bits) - 1
    inverted = replace(
        pixel_format, pad=None if pixel_format.pad is None else white - pixel_format.pad
    )
    warning = "inverted the values, as the TIFF shows 0 as white"
    return raster.converted(inverted, lambda pixels: white - pixels).with_warnings(warning)


def _from_ycbcr(raster: InputImage, page: Any) -> InputImage:
    """Convert to RGB, since NITF cannot state TIFF's weights and ranges (TIFF 6.0 section 21)."""
    most = (1 << raster.pixel_format.bits) - 1
    half = most // 2
    red, green, blue = _ratios(page.tags.valueof(_LUMA_WEIGHTS)) or _BT_601
    limits = _ratios(page.tags.valueof(_BLACK_AND_WHITE)) or [0, most, *[half + 1, most] * 2]
    black, white = np.reshape(limits, (3, 2, 1, 1)).swapaxes(0, 1)
    gain = np.reshape([most, half, half], (3, 1, 1)) / (white - black)

    def levels(pixels: Pixels) -> Pixels:
        luma, blue_chroma, red_chroma = (pixels - black) * gain
        r, b = luma + (2 - 2 * red) * red_chroma, luma + (2 - 2 * blue) * blue_chroma
        return np.stack([r, (luma - red * r - blue * b) / green, b])

    return _as_rgb(raster, "YCbCr", 3, lambda pixels: levels(pixels).clip(0, most))


def _from_cmyk(raster: InputImage) -> InputImage:
    most = float((1 << raster.pixel_format.bits) - 1)
    return _as_rgb(raster, "CMYK", 4, lambda inks: (most - inks[:3]) * (most - inks[3]) / most)


def _as_rgb(
    raster: InputImage, name: str, count: int, levels: Callable[[Pixels], Pixels]
) -> InputImage:
    """Return the image whose first `count` bands `levels` has turned into red, green and blue."""
    old = raster.pixel_format
    bands = (*map(Band, RGB), *[Band()] * (len(old.bands) - count))

    def step(pixels: Pixels) -> Pixels:
        return np.concatenate([levels(pixels[:count]).round().astype(old.dtype), pixels[count:]])

    lost = "" if old.pad is None else ", and dropped the no-data value"
    raster = raster.converted(replace(old, bands=bands, pad=None), step)
    alpha = raster.alpha and raster.alpha - count + 3
    return replace(raster, alpha=alpha).with_warnings(f"turned {name} into RGB{lost}")


def _ratios(terms: tuple[int, ...] | None) -> list[float]:
    return [a / b for a, b in zip(terms[::2], terms[1::2], strict=True)] if terms else []


def _decodes_to_rgb(page: Any) -> bool:
    """Return whether the JPEG decoder undoes the page's YCbCr."""
    return page.compression in (_OLD_JPEG, _JPEG) and page.planarconfig != _SEPARATE


def _page_strips(file: IO[bytes], page: Any, readers: int = 1) -> Iterator[Pixels]:
    planes, _, rows, cols, samples = page.shaped
    if page.is_final and all(page.databytecounts):
        stored = page.dtype.newbyteorder(page.parent.byteorder)
        shape = (planes, rows, cols, samples)
        yield from plain_strips(file, page.dataoffsets[0], shape, stored, readers)
        return
    height, width = (
        (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, cols)
    )
    down, across = ceil_div(rows, height), ceil_div(cols, width)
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
        del values  # The next row of tiles can then have its memory.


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
        if page.photometric == _YCBCR and tile.shape[1] < width:  # A plane of chroma.
            across, down = _units(page)
            tile = tile.repeat(down, axis=0).repeat(across, axis=1)
    elif page.compression == _JPEG and page.photometric != _YCBCR and samples in (3, 4):
        # libjpeg would take unnamed components for YCbCr, and convert them.
        space = "RGB" if samples == 3 else "CMYK"
        stored = None if page.is_jfif else space
        tile = imagecodecs.jpeg_decode(
            data, tables=page.jpegtables, colorspace=stored, outcolorspace=space
        )
    elif page.photometric == _YCBCR and not _decodes_to_rgb(page) and _units(page) != (1, 1):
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
    """Return a tile's JPEG stream with the page's tables, which have their own SOI and EOI."""
    tables: bytes | None = page.jpegtables
    return tables[:-2] + data[2:] if tables else data


def _units(page: Any) -> tuple[int, int]:
    """Return how many luma samples, across and down, share one of chroma."""
    if page.subsampling:
        across, down = page.subsampling
        return across, down
    # The default is 2 x 2, but writers that know no subsampling leave the tag out too.
    return 1, 1


def _upsampled(page: Any, data: bytes, width: int) -> Pixels:
    """Decode subsampled YCbCr to one Y, Cb and Cr for each pixel.

    Each unit holds its luma samples row by row, then one Cb and one Cr (TIFF 6.0 section 21).
    """
    import tifffile

    if page.planarconfig == _SEPARATE or page.dtype != np.uint8 or page.predictor != 1:
        raise UnsupportedError(
            "the TIFF is subsampled YCbCr in planes, with a predictor or of more than 8 bits"
        )
    across, down = _units(page)
    values = np.frombuffer(tifffile.TIFF.DECOMPRESSORS[page.compression](data), np.uint8)
    units = values.reshape(-1, ceil_div(width, across), across * down + 2)
    luma = units[..., :-2].reshape(*units.shape[:2], down, across).swapaxes(1, 2)
    chroma = units[..., -2:].repeat(down, axis=0).repeat(across, axis=1)
    return np.dstack([luma.reshape(chroma.shape[:2]), chroma])
