"""The directory of a tiled TIFF, written after its tiles (TIFF 6.0, and BigTIFF).

tifffile wants the shape first and the tiles in order, and a stream promises neither.
"""

import struct
import zlib
from collections.abc import Mapping
from enum import IntEnum
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nitfstream.codecs.meaning import Meaning
from nitfstream.raster import colours
from nitfstream.raster.coverage import Holes
from nitfstream.raster.grid import Tiling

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
"""The array's dtype gives the TIFF type."""

_TYPES = {"|S1": 2, "<u2": 3, "<u4": 4, "<f8": 12, "<u8": 16}
_SAMPLE_FORMATS = {"u": 1, "i": 2, "f": 3, "c": 6}
_GREY, _RGB, _PALETTE, _MASK = 1, 2, 3, 4
DEFLATE = 8
_MASK_STRIP_PIXELS = 1 << 22


def shorts(*values: int) -> NDArray[Any]:
    return np.array(values, "<u2")


def doubles(*values: float) -> NDArray[Any]:
    return np.array(values, "<f8")


def image_tags(tiling: Tiling, rows: int, meaning: Meaning) -> Tags:
    """Everything but the tiles' places."""
    bits, palette, no_data = 8 * tiling.dtype.itemsize, colours.palette(meaning), meaning.no_data
    photometric = _RGB if meaning.rgb == (0, 1, 2) else _GREY if palette is None else _PALETTE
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


def write_directory(file: IO[bytes], tiling: Tiling, rows: int, tags: Tags, holes: Holes) -> None:
    """Put the directory after the tiles, in place of any earlier one, and then the header."""
    plane, down, across = np.ogrid[: tiling.planes, : tiling.down(rows), : tiling.across]
    offsets = tiling.offset(down, plane, across).ravel()
    file.truncate(tiling.end(rows))
    file.seek(tiling.end(rows))
    mask = _write_mask(file, holes, rows, tiling.cols) if holes else {}
    start = file.tell()
    most = sum(value.nbytes + 16 for value in (*tags.values(), *mask.values()))
    most += 8 * len(offsets) + 64
    big = start + most >= CLASSIC_BYTES
    places: Tags = {
        Tag.TILE_OFFSETS: offsets.astype("<u8" if big else "<u4"),
        Tag.TILE_BYTE_COUNTS: np.full(len(offsets), tiling.tile_bytes, "<u4"),
    }
    following = 0
    if mask:
        mask[Tag.STRIP_OFFSETS] = mask[Tag.STRIP_OFFSETS].astype("<u8" if big else "<u4")
        following, start = start, start + file.write(directory(mask, start, big))
    file.write(directory(tags | places, start, big, following))
    file.seek(0)
    file.write(header(start, big))


def header(first_directory: int, big: bool) -> bytes:
    if big:
        return struct.pack("<2sHHHQ", b"II", 43, 8, 0, first_directory)
    return struct.pack("<2sHI", b"II", 42, first_directory)


def _write_mask(file: IO[bytes], holes: Holes, rows: int, cols: int) -> Tags:
    """The strips of a transparency mask (TIFF 6.0 section 8), and the tags of its directory."""
    height, offsets = max(1, _MASK_STRIP_PIXELS // cols), [file.tell()]
    for top in range(0, rows, height):
        data = zlib.compress(np.packbits(holes.opaque(top, min(height, rows - top)), 1).data, 1)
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
