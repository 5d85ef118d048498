"""The order of a cloud-optimized GeoTIFF (OGC 21-026), with the hints that GDAL reads.

    header, hints, directories from the largest level down | tiles from the smallest level up

A level's tiles go row by row. Each is framed by its size and a copy of its last four bytes, and
is followed by its mask if there is one. Only the head holds offsets, so the tiles can be moved.
"""

import struct
from collections.abc import Iterator, Sequence
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nitfstream.export import tiff
from nitfstream.export.tiff import Tag, Tags

_LEADER = struct.Struct("<I")
_FRAME_BYTES = 2 * _LEADER.size
_HINTS = (
    "LAYOUT=IFDS_BEFORE_DATA\n"
    "BLOCK_ORDER=ROW_MAJOR\n"
    "BLOCK_LEADER=SIZE_AS_UINT4\n"
    "BLOCK_TRAILER=LAST_4_BYTES_REPEATED\n"
    "KNOWN_INCOMPATIBLE_EDITION=NO\n "  # An editor needs the space, to write YES.
)
_MASK_HINT = "MASK_INTERLEAVED_WITH_IMAGERY=YES\n"


class Level(NamedTuple):
    """Where a level's tiles wait in a spool. A column is for the image, and a second for a mask."""

    offsets: NDArray[np.int64]
    sizes: NDArray[np.int64]
    """0 for a tile that is left out."""


def tiles(levels: Sequence[Level], spool: IO[bytes]) -> Iterator[bytes]:
    for level in reversed(levels):
        for offset, size in zip(level.offsets.flat, level.sizes.flat, strict=True):
            if size:
                spool.seek(int(offset))
                data = spool.read(int(size))
                yield from (_LEADER.pack(size), data, data[-_LEADER.size :])


def head(levels: Sequence[Level], tags: Sequence[Sequence[Tags]], room: int = 0) -> bytes:
    """All that comes before the tiles, padded to `room`. Each column of each level has tags."""
    body = sum(int(_framed(level).sum()) for level in levels)
    big = max(room, len(_head(levels, tags, 0, big=False))) + body >= tiff.CLASSIC_BYTES
    start = max(room, len(_head(levels, tags, 0, big=big)))
    return _head(levels, tags, start, big=big).ljust(start, b"\0")


def _head(
    levels: Sequence[Level], tags: Sequence[Sequence[Tags]], start: int, *, big: bool
) -> bytes:
    directories: list[Tags] = []
    for level, columns in zip(reversed(levels), reversed(tags), strict=True):
        framed = _framed(level)
        ends = start + framed.cumsum().reshape(framed.shape)
        offsets = np.where(level.sizes, ends - framed + _LEADER.size, 0)
        start = int(ends[-1, -1])
        directories[:0] = (
            {
                **own,
                Tag.TILE_OFFSETS: offsets[:, column].astype("<u8" if big else "<u4"),
                Tag.TILE_BYTE_COUNTS: level.sizes[:, column].astype("<u4"),
            }
            for column, own in enumerate(columns)
        )
    hints = _HINTS + _MASK_HINT * (len(tags[0]) > 1)
    text = f"GDAL_STRUCTURAL_METADATA_SIZE={len(hints):06} bytes\n{hints}".encode()
    text += bytes(len(text) % 2)
    data = tiff.header(len(tiff.header(0, big)) + len(text), big) + text
    for directory in directories:
        end = len(data) + len(tiff.directory(directory, 0, big))
        data += tiff.directory(directory, len(data), big, end * (directory is not directories[-1]))
    return data


def _framed(level: Level) -> NDArray[np.int64]:
    return np.where(level.sizes, level.sizes + _FRAME_BYTES, 0)
