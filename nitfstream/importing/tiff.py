"""TIFF files: which pages make the image, and what their tags say that its values mean."""

import struct
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any

import numpy as np

from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.meaning import RGB, Band, Colour, Meaning
from nitfstream.errors import FormatError, TruncatedError, UnsupportedError
from nitfstream.importing import gdal
from nitfstream.importing.jpeg import ORIENTATION_TAG, orientation_remarks
from nitfstream.importing.positions import place_of
from nitfstream.importing.rasters import Raster, held_type, read_at, side_by_side
from nitfstream.importing.tiff_pixels import YCBCR, decodes_to_rgb, page_strips

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _MASK, _CMYK = range(6)
_INK_SET, _LUMA_WEIGHTS, _BLACK_AND_WHITE, _GDAL_METADATA, _GDAL_NO_DATA = (
    332,
    529,
    532,
    42112,
    42113,
)
_STRIP_OFFSETS = 273
_ALPHAS = (1, 2)
_BT_601 = (0.299, 0.587, 0.114)


def read(file: IO[bytes], path: str | None) -> Raster:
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
    raster = _coloured(_stacked(file, pictures), page).remarking(*_losses(file, every_page))
    for other in full_size:
        if other.is_mask and other is not page and other.shaped[2:4] == page.shaped[2:4]:
            raster = replace(raster, mask=lambda mask=other: page_strips(file, mask))  # type: ignore[misc]
            break
    raster = raster.remarking(*orientation_remarks(page.tags.valueof(ORIENTATION_TAG)))
    raster = raster.placed(*place_of(page.tags.valueof, path))
    return gdal.described_by_xml(raster, page.tags.valueof(_GDAL_METADATA))


def _check_sizes(page: Any) -> None:
    """tifffile hands on whatever a damaged tag holds."""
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
    """Yield a remark for each kind of damage that tifffile passes over without raising."""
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


def _stacked(file: IO[bytes], pages: list[Any]) -> Raster:
    """Pages of one size that are each plain grey are the bands of one image."""
    first, remarks = pages[0], []
    if len(pages) > 1:
        forms = {(page.shaped, page.dtype, page.photometric) for page in pages}
        is_grey = first.samplesperpixel == 1 and first.photometric == _BLACK_IS_ZERO
        if len(forms) == 1 and is_grey and first.bitspersample != 1:
            remarks.append(f"took the TIFF's {len(pages)} pages as bands")
        else:
            remarks.append(f"took only the first of the TIFF's {len(pages)} pages")
            pages = pages[:1]

    def strips() -> Iterator[Pixels]:
        images = [page_strips(file, page, len(pages)) for page in pages]
        return images[0] if len(pages) == 1 else map(np.concatenate, side_by_side(images))

    dtype, bits = held_type(first.dtype), np.max(first.bitspersample)
    bands = [Band(Colour.GREY)] * (first.samplesperpixel * len(pages))
    meaning = Meaning.plain(bands, dtype, int(bits) if dtype.kind in "ui" else None)
    meaning = replace(meaning, pad=gdal.no_data(first.tags.valueof(_GDAL_NO_DATA), dtype))
    return Raster(first.imagelength, first.imagewidth, meaning, strips).remarking(*remarks)


def _coloured(raster: Raster, page: Any) -> Raster:
    meaning, photometric = raster.meaning, page.photometric
    count = len(meaning.bands)
    first_extra = count - len(page.extrasamples)
    alphas = (at for at, kind in enumerate(page.extrasamples, first_extra) if kind in _ALPHAS)
    raster = replace(raster, alpha=next(alphas, None))
    is_unsigned = meaning.dtype.kind in "bu"
    if photometric == YCBCR and count >= 3 and is_unsigned and not decodes_to_rgb(page):
        return _from_ycbcr(raster, page)
    if photometric in (_RGB, YCBCR) and count >= 3 and (photometric == _RGB or is_unsigned):
        return replace(raster, meaning=meaning.recoloured([*RGB, *[None] * (count - 3)]))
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
    return raster.remarking(f"dropped the TIFF's colour space {name}; the values are kept as grey")


def _with_first_band(raster: Raster, band: Band) -> Raster:
    return replace(raster, meaning=replace(raster.meaning, bands=(band, *raster.meaning.bands[1:])))


def _indexed(colours: Pixels) -> Band:
    """Levels have 16 bits, though some writers put 8 there. Only a grey LUT can keep all 16."""
    is_grey = (colours == colours[:, :1]).all()
    if colours.max() <= 255:
        return Band.indexing(colours.astype(np.uint8))
    if is_grey and (colours % 257).any() and (colours % 256).any():
        return Band.indexing(colours[:, :1].astype(">u2").view(np.uint8))
    return Band.indexing((colours >> 8).astype(np.uint8))


def _from_white_is_zero(raster: Raster) -> Raster:
    """NITF shows 0 as black. A palette keeps both the values and their look, up to 8 bits."""
    meaning = raster.meaning
    if meaning.bits <= 8:
        greys = np.linspace(255, 0, 1 << meaning.bits).round().astype(np.uint8)
        return _with_first_band(raster, Band.indexing(np.stack([greys] * 3, axis=1)))
    white = (1 << meaning.bits) - 1
    inverted = replace(meaning, pad=None if meaning.pad is None else white - meaning.pad)
    remark = "inverted the values, as the TIFF shows 0 as white"
    return raster.changed(inverted, lambda pixels: white - pixels).remarking(remark)


def _from_ycbcr(raster: Raster, page: Any) -> Raster:
    """TIFF has its own weights and ranges for these (section 21), which NITF could not state."""
    most = (1 << raster.meaning.bits) - 1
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


def _from_cmyk(raster: Raster) -> Raster:
    most = float((1 << raster.meaning.bits) - 1)
    return _as_rgb(raster, "CMYK", 4, lambda inks: (most - inks[:3]) * (most - inks[3]) / most)


def _as_rgb(raster: Raster, name: str, count: int, levels: Any) -> Raster:
    """`levels` turns the first `count` bands into red, green and blue."""
    old = raster.meaning
    bands = (*map(Band, RGB), *[Band()] * (len(old.bands) - count))

    def step(pixels: Pixels) -> Pixels:
        return np.concatenate([levels(pixels[:count]).round().astype(old.dtype), pixels[count:]])

    lost = "" if old.pad is None else ", and dropped the no-data value"
    raster = raster.changed(replace(old, bands=bands, pad=None), step)
    alpha = raster.alpha and raster.alpha - count + 3
    return replace(raster, alpha=alpha).remarking(f"turned {name} into RGB{lost}")


def _ratios(terms: tuple[int, ...] | None) -> list[float]:
    return [a / b for a, b in zip(terms[::2], terms[1::2], strict=True)] if terms else []
