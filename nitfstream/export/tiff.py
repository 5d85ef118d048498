"""The directory and tags of a tiled GeoTIFF (TIFF 6.0, BigTIFF, OGC GeoTIFF 1.1), and GDAL's own.

The directory is written after the tiles. tifffile cannot do that: it wants the shape first and the
tiles in order, and a stream promises neither.
"""

import struct
import zlib
from collections.abc import Iterable, Iterator, Mapping
from enum import IntEnum
from typing import IO, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nitfstream.codecs.pixel_format import GDAL_COLOURS, YCBCR, PixelFormat
from nitfstream.format import gdal_metadata
from nitfstream.format.geo import affine, rpc
from nitfstream.format.geo.geokeys import PIXEL_IS_AREA, RASTER_TYPE, GeoKeyTag, Keys, keys_of
from nitfstream.format.geo.georeference import Georeference
from nitfstream.raster.coverage import ValidityMask
from nitfstream.raster.display import palette_of
from nitfstream.raster.tile_file import Tiling

HEADER_BYTES = 16
CLASSIC_BYTES = 1 << 32


class Tag(IntEnum):
    SUBFILE_TYPE = 254
    WIDTH = 256
    HEIGHT = 257
    BITS_PER_SAMPLE = 258
    COMPRESSION = 259
    PHOTOMETRIC = 262
    STRIP_OFFSETS = 273
    SAMPLES_PER_PIXEL = 277
    ROWS_PER_STRIP = 278
    STRIP_BYTE_COUNTS = 279
    PLANAR_CONFIGURATION = 284
    PREDICTOR = 317
    COLOUR_MAP = 320
    TILE_WIDTH = 322
    TILE_HEIGHT = 323
    TILE_OFFSETS = 324
    TILE_BYTE_COUNTS = 325
    EXTRA_SAMPLES = 338
    SAMPLE_FORMAT = 339
    GDAL_METADATA = 42112
    NO_DATA = 42113


Tags: TypeAlias = dict[int, NDArray[Any]]
"""The values of a directory, by tag. Each array's dtype gives its TIFF type."""

_TYPES = {"|S1": 2, "<u2": 3, "<u4": 4, "<f8": 12, "<u8": 16}
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;"})
_SAMPLE_FORMATS = {"u": 1, "i": 2, "f": 3, "c": 6}
_GREY, _RGB, _PALETTE, _MASK = 1, 2, 3, 4
DEFLATE = 8
_MASK_STRIP_PIXELS = 1 << 22


def shorts(*values: int) -> NDArray[Any]:
    return np.array(values, "<u2")


def _doubles(*values: float) -> NDArray[Any]:
    return np.array(values, "<f8")


def image_tags(tiling: Tiling, rows: int, pixel_format: PixelFormat) -> Tags:
    """Return the tags of an image, apart from its tiles' offsets and sizes."""
    bits, palette, no_data = (
        8 * tiling.dtype.itemsize,
        palette_of(pixel_format),
        pixel_format.no_data,
    )
    photometric = _RGB if pixel_format.rgb == (0, 1, 2) else _GREY if palette is None else _PALETTE
    tags: Tags = {
        Tag.WIDTH: np.array([tiling.cols], "<u4"),
        Tag.HEIGHT: np.array([rows], "<u4"),
        Tag.BITS_PER_SAMPLE: shorts(bits).repeat(tiling.bands),
        Tag.COMPRESSION: shorts(1),
        Tag.PHOTOMETRIC: shorts(photometric),
        Tag.SAMPLES_PER_PIXEL: shorts(tiling.bands),
        Tag.PLANAR_CONFIGURATION: shorts(1 if tiling.planes == 1 else 2),
        Tag.TILE_WIDTH: shorts(tiling.tile_width),
        Tag.TILE_HEIGHT: shorts(tiling.tile_height),
        Tag.SAMPLE_FORMAT: shorts(_SAMPLE_FORMATS[tiling.dtype.kind]).repeat(tiling.bands),
    }
    if extras := tiling.bands - (3 if photometric == _RGB else 1):
        tags[Tag.EXTRA_SAMPLES] = shorts(0).repeat(extras)
    if palette is not None:
        levels = np.zeros((3, 1 << bits), "<u2")
        levels[:, : len(palette)] = palette[: 1 << bits].T
        tags[Tag.COLOUR_MAP] = levels.ravel()
    if no_data is not None:
        text = f"{np.real(no_data).item() if hasattr(no_data, 'item') else no_data}\0"
        tags[Tag.NO_DATA] = np.frombuffer(text.encode(), "S1")
    return tags


def write_directory(
    file: IO[bytes], tiling: Tiling, rows: int, tags: Tags, validity: ValidityMask
) -> None:
    """Put the directory after the tiles, in place of any earlier one, and then the header."""
    plane, down, across = np.ogrid[: tiling.planes, : tiling.down(rows), : tiling.across]
    offsets = tiling.offset(down, plane, across).ravel()
    file.truncate(tiling.end(rows))
    file.seek(tiling.end(rows))
    mask = _write_mask(file, validity, rows, tiling.cols) if validity else {}
    start = file.tell()
    most = sum(value.nbytes + 16 for value in (*tags.values(), *mask.values()))
    most += 8 * len(offsets) + 64
    big = start + most >= CLASSIC_BYTES
    extents: Tags = {
        Tag.TILE_OFFSETS: offsets.astype("<u8" if big else "<u4"),
        Tag.TILE_BYTE_COUNTS: np.full(len(offsets), tiling.tile_bytes, "<u4"),
    }
    following = 0
    if mask:
        mask[Tag.STRIP_OFFSETS] = mask[Tag.STRIP_OFFSETS].astype("<u8" if big else "<u4")
        following, start = start, start + file.write(directory(mask, start, big))
    file.write(directory(tags | extents, start, big, following))
    file.seek(0)
    file.write(header(start, big))


def header(first_directory: int, big: bool) -> bytes:
    if big:
        return struct.pack("<2sHHHQ", b"II", 43, 8, 0, first_directory)
    return struct.pack("<2sHI", b"II", 42, first_directory)


def _write_mask(file: IO[bytes], validity: ValidityMask, rows: int, cols: int) -> Tags:
    """Write the strips of a transparency mask (TIFF 6.0 section 8), and return its tags."""
    height, offsets = max(1, _MASK_STRIP_PIXELS // cols), [file.tell()]
    for top in range(0, rows, height):
        data = zlib.compress(np.packbits(validity.opaque(top, min(height, rows - top)), 1).data, 1)
        offsets.append(offsets[-1] + file.write(data + bytes(len(data) % 2)))
    return mask_tags(rows, cols) | {
        Tag.STRIP_OFFSETS: np.array(offsets[:-1], "<u8"),
        Tag.ROWS_PER_STRIP: np.array([height], "<u4"),
        Tag.STRIP_BYTE_COUNTS: np.diff(offsets).astype("<u4"),
    }


def mask_tags(rows: int, cols: int) -> Tags:
    return {
        Tag.SUBFILE_TYPE: np.array([_MASK], "<u4"),
        Tag.WIDTH: np.array([cols], "<u4"),
        Tag.HEIGHT: np.array([rows], "<u4"),
        Tag.BITS_PER_SAMPLE: shorts(1),
        Tag.COMPRESSION: shorts(DEFLATE),
        Tag.PHOTOMETRIC: shorts(_MASK),
    }


def directory(tags: Mapping[int, NDArray[Any]], start: int, big: bool, following: int = 0) -> bytes:
    count, word = (struct.Struct(code) for code in (("<Q", "<Q") if big else ("<H", "<I")))
    values_start = start + count.size + len(tags) * (4 + 2 * word.size) + word.size
    entries, values = bytearray(count.pack(len(tags))), bytearray()
    for tag, value in sorted(tags.items()):
        entries += struct.pack("<HH", tag, _TYPES[value.dtype.str]) + word.pack(len(value))
        if value.nbytes <= word.size:
            entries += value.tobytes().ljust(word.size, b"\0")
        else:
            entries += word.pack(values_start + len(values))
            values += value.tobytes() + bytes(value.nbytes % 2)
    return bytes(entries + word.pack(following) + values)


class Item(NamedTuple):
    """One named text of GDAL's metadata. One with a `sample` belongs to that band, from 0."""

    name: str
    text: str
    domain: str = ""
    sample: int | None = None
    role: str = ""


def georeference_tags(georeference: Georeference) -> Tags:
    tags: Tags = (
        {GeoKeyTag.RPC: _doubles(*rpc.to_numbers(georeference.rpc))} if georeference.rpc else {}
    )
    if georeference.crs is None:
        return tags
    tags |= _key_tags(keys_of(georeference.crs))
    if georeference.transform is None:
        ties = (value for pixel, point in georeference.points for value in (*pixel, 0, *point, 0))
        return tags | {GeoKeyTag.TIE_POINTS: _doubles(*ties)}
    a, b, c, d, e, f = georeference.transform
    if affine.is_north_up(georeference.transform):
        tags[GeoKeyTag.PIXEL_SCALE] = _doubles(a, -e, 0)
        return tags | {GeoKeyTag.TIE_POINTS: _doubles(0, 0, 0, c, f, 0)}
    return tags | {
        GeoKeyTag.TRANSFORMATION: _doubles(a, b, 0, c, d, e, 0, f, 0, 0, 0, 0, 0, 0, 0, 1)
    }


def header_items(items: gdal_metadata.Items) -> Iterator[Item]:
    for domain, texts in items.items():
        yield from (Item(name, text, domain) for name, text in texts.items())


def band_items(pixel_format: PixelFormat) -> Iterator[Item]:
    """Yield the colours that a TIFF's tags cannot give, and each band's wavelength or label."""
    names_colours = pixel_format.ycbcr or pixel_format.rgb not in (None, (0, 1, 2))
    for at, band in enumerate(pixel_format.bands):
        if names_colours:
            is_own_code = band.colour in YCBCR and not pixel_format.ycbcr  # Such as Y for yellow.
            name = GDAL_COLOURS.get("" if is_own_code else band.colour or "", "Undefined")
            yield Item("COLORINTERP", name, sample=at, role="colorinterp")
        if band.label:
            yield Item("NITF_ISUBCAT", band.label, sample=at)
        if band.wavelength:
            yield Item("CENTRAL_WAVELENGTH_UM", f"{band.wavelength / 1000:g}", "IMAGERY", at)


def metadata_tags(items: Iterable[Item]) -> Tags:
    text = f"<GDALMetadata>\n{''.join(map(_element, items))}</GDALMetadata>\0"
    return {Tag.GDAL_METADATA: np.frombuffer(text.encode(), "S1")}


def _element(item: Item) -> str:
    named = {"name": item.name, "domain": item.domain, "sample": item.sample, "role": item.role}
    given = {key: str(value) for key, value in named.items() if value not in ("", None)}
    attributes = "".join(f' {key}="{_escaped(value)}"' for key, value in given.items())
    # GDAL undoes the escaping of a value twice.
    return f"  <Item{attributes}>{_escaped(_escaped(gdal_metadata.printable(item.text)))}</Item>\n"


def _escaped(text: str) -> str:
    return text.translate(_ENTITIES)


def _key_tags(keys: Keys) -> Tags:
    entries: list[int] = []
    numbers: list[float] = []
    for key, value in sorted({**keys, RASTER_TYPE: PIXEL_IS_AREA}.items()):
        if isinstance(value, int):
            entries += key, 0, 1, value
        else:
            entries += key, GeoKeyTag.GEO_DOUBLES, 1, len(numbers)
            numbers.append(value)
    tags: Tags = {GeoKeyTag.GEO_KEYS: shorts(1, 1, 0, len(entries) // 4, *entries)}
    return (tags | {GeoKeyTag.GEO_DOUBLES: _doubles(*numbers)}) if numbers else tags
