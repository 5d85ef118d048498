"""An image as a cloud-optimized GeoTIFF (OGC 21-026), in one pass.

    header, hints, directories from the largest level down | tiles from the smallest level up

Tiles are compressed (DEFLATE, TIFF Technical Note 2) and halved on worker threads as soon as they
are full, and wait in a spool. The format wants the smallest level first, and that is known last, so
the file itself is written at the end.

A level's tiles go row by row. As the hints tell GDAL, each is framed by its size and a copy of its
last four bytes, and is followed by its mask if there is one. Only the head holds offsets, so the
tiles can be moved.
"""

import contextlib
import functools
import shutil
import struct
from array import array
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import IO, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from nitfstream.codecs.layout import Pixels
from nitfstream.export import tiff
from nitfstream.export.image_file import TiffFile
from nitfstream.export.tiff import Tag, Tags, shorts
from nitfstream.format.compression import Family, compression
from nitfstream.format.window import ceil_div
from nitfstream.limits import MIB, check_limit
from nitfstream.parser.state import SpoolFactory
from nitfstream.pipeline.workers import Backlog, Workers
from nitfstream.raster.coverage import Coverage, ValidityMask, common_rows
from nitfstream.raster.image_info import ImageInfo
from nitfstream.raster.overviews import OverviewBuilder, OverviewTile
from nitfstream.raster.reorder import Region
from nitfstream.raster.tile_file import Tiling
from nitfstream.transport.atomic import AtomicFile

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
_FAST, _THOROUGH = 1, 7
# Data that shrinks this much has long matches, which are quick to find and repay the search.
_RATIO_WORTH_SEARCHING = 3
# A tile holds every band, so an image with many gets smaller tiles.
_TILE_SIDES = 512, 256, 128, 64, 32, 16
_MOST_TILE_BYTES = 4 * MIB
_MASK_ROWS = 16
_OVERVIEW = 1
_HORIZONTAL_DIFFERENCES = 2
# What a trailer adds usually fits in this, and then the tiles need not be moved.
_ROOM_FOR_LATE_VALUES = 4096


class CogFile(TiffFile):
    def plan(self) -> Tiling:
        layout = self.layout
        self._check_bands()
        most_pixels = _MOST_TILE_BYTES // (layout.bands * layout.dtype.itemsize)
        side = next((side for side in _TILE_SIDES if side**2 <= most_pixels), _TILE_SIDES[-1])
        tiling = Tiling(
            start=0,
            cols=layout.cols,
            bands=layout.bands,
            dtype=layout.dtype,
            tile_height=side,
            tile_width=side,
            interleaved=True,
        )
        tiles = tiling.down(self.info.rows) * tiling.across
        check_limit(self.limits, "metadata_bytes", 64 * tiles, "the TIFF's table of tiles")
        return tiling

    def open(self, file: IO[bytes], spool: SpoolFactory, stack: contextlib.ExitStack) -> None:
        self.file, self._spool = file, spool()
        self._levels: list[_Level] = []
        self._accepted = Coverage()
        overviews = OverviewBuilder(self.tiling, self.info.pixel_format, spool)
        # Other codecs may give larger values than NBPP allows for.
        is_exact = compression(self.info.header.ic).family in (Family.RAW, Family.BILEVEL)
        is_bilevel = is_exact and self.layout.nbpp == self.layout.bands == 1
        packs = is_bilevel and self.info.pixel_format.no_data in (None, 0, 1)
        workers = stack.enter_context(Workers())
        self._tiles: _TileStore | None = _TileStore(
            overviews, self._spool, workers, _Deflater(packs=True) if packs else None
        )

    def put(self, region: Region) -> None:
        assert self._tiles is not None
        self._tiles.put(region)
        self._accepted.add(region.window, len(region.bands))

    def close(self, info: ImageInfo) -> None:
        self.info = info
        self.finish()

    def stored_rows(self) -> list[range]:
        # An interrupt can lose a tile on its way to the spool, with earlier regions in it.
        cols = self.layout.cols
        accepted = self._accepted.good_rows(cols * self.layout.bands)
        return common_rows(accepted, self._spooled.good_rows(cols))

    def finish(self) -> None:
        # This object lasts until the end of the NITF file, and the tiles' memory should not.
        tiles, self._tiles = self._tiles, None
        assert tiles is not None
        self._shapes = tiles.overviews.shapes(self.info.rows)
        self._levels = tiles.finish(self.info.rows, self.info.validity)
        self._deflater, self._spooled = tiles.deflater, tiles.spooled
        self._head = self._new_head(0)
        if not self.info.is_final:
            self._head = self._new_head(len(self._head) + _ROOM_FOR_LATE_VALUES)
        self.file.write(self._head)
        self.file.writelines(_tile_order(self._levels, self._spool))

    def revise(self, path: Path) -> None:
        old, self._head = self._head, self._new_head(len(self._head))
        if len(self._head) == len(old):
            with path.open("r+b") as file:
                file.write(self._head)
            return
        with AtomicFile(path, force=True, buffered=True) as staged:
            with path.open("rb") as file:
                staged.file.write(self._head)
                file.seek(len(old))
                shutil.copyfileobj(file, staged.file, MIB)
            staged.commit()

    def _new_head(self, room: int) -> bytes:
        tags = [self._level_tags(number) for number in range(len(self._levels))]
        tags[0][0] = self._tags() | tags[0][0]
        return _padded_head(self._levels, tags, room)

    def _level_tags(self, number: int) -> list[Tags]:
        rows, cols = self._shapes[number]
        image = tiff.image_tags(self.tiling, rows, self.info.pixel_format)
        image[Tag.WIDTH] = np.array([cols], "<u4")
        image[Tag.COMPRESSION] = shorts(tiff.DEFLATE)
        if self._deflater.packs:
            image[Tag.BITS_PER_SAMPLE] = shorts(1)
            if Tag.COLOUR_MAP in image:
                image[Tag.COLOUR_MAP] = image[Tag.COLOUR_MAP].reshape(3, -1)[:, :2].ravel()
        if self._deflater.predicts:
            image[Tag.PREDICTOR] = shorts(_HORIZONTAL_DIFFERENCES)
        mask = tiff.mask_tags(rows, cols)
        mask |= {tag: image[tag] for tag in (Tag.TILE_WIDTH, Tag.TILE_HEIGHT)}
        if number:
            image[Tag.SUBFILE_TYPE] = np.array([_OVERVIEW], "<u4")
            mask[Tag.SUBFILE_TYPE] |= _OVERVIEW
        return [image, mask][: self._levels[number].sizes.shape[1]]


class _Level(NamedTuple):
    """The spool offsets of a level's tiles: a column for the image, and a second for a mask."""

    offsets: NDArray[np.int64]
    sizes: NDArray[np.int64]
    """0 for a tile that is left out."""


def _tile_order(levels: Sequence[_Level], spool: IO[bytes]) -> Iterator[bytes]:
    for level in reversed(levels):
        for offset, size in zip(level.offsets.flat, level.sizes.flat, strict=True):
            if size:
                spool.seek(int(offset))
                data = spool.read(int(size))
                yield from (_LEADER.pack(size), data, data[-_LEADER.size :])


def _padded_head(levels: Sequence[_Level], tags: Sequence[Sequence[Tags]], room: int = 0) -> bytes:
    """Return all that precedes the tiles, padded to `room`. Each column of a level has tags."""
    body = sum(int(_framed(level).sum()) for level in levels)
    big = max(room, len(_head(levels, tags, 0, big=False))) + body >= tiff.CLASSIC_BYTES
    start = max(room, len(_head(levels, tags, 0, big=big)))
    return _head(levels, tags, start, big=big).ljust(start, b"\0")


def _head(
    levels: Sequence[_Level], tags: Sequence[Sequence[Tags]], start: int, *, big: bool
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


def _framed(level: _Level) -> NDArray[np.int64]:
    return np.where(level.sizes, level.sizes + _FRAME_BYTES, 0)


class _Deflater(NamedTuple):
    predicts: bool = False
    """Whether each sample is stored as its difference from the one to its left (TIFF 6.0, 14)."""
    level: int = _THOROUGH
    packs: bool = False
    """Whether a sample is one bit, and eight go in a byte."""

    @classmethod
    def suited_to(cls, sample: Pixels) -> Self:
        """Choose by one tile. In a photograph, the fastest level with a predictor is best."""
        if sample.dtype.kind not in "iu" or sample.itemsize > 4:  # As far as older readers go.
            return cls()
        quick, plain = cls(predicts=True, level=_FAST), cls()
        size = len(plain(sample))
        # A tile of one colour, such as a margin, says nothing about the rest.
        is_flat = (sample == sample[:, :1, :1]).all()
        return quick if is_flat or len(quick(sample)) <= size else plain

    def __call__(self, pixels: Pixels) -> bytes:
        import imagecodecs  # The other formats of `extract` do without it.

        if self.packs:
            pixels = np.packbits(pixels, axis=2)
        values = np.empty((*pixels.shape[1:], len(pixels)), pixels.dtype.newbyteorder("<"))
        for band, plane in enumerate(pixels):
            if self.predicts:
                values[:, 0, band] = plane[:, 0]
                np.subtract(plane[:, 1:], plane[:, :-1], out=values[:, 1:, band])
            else:
                values[:, :, band] = plane
        raw = values.tobytes()
        data = imagecodecs.deflate_encode(raw, level=self.level)
        if self.level < _THOROUGH and len(data) * _RATIO_WORTH_SEARCHING < len(raw):
            data = imagecodecs.deflate_encode(raw, level=_THOROUGH)
        return bytes(data)


class _TileStore:
    """The compressed tiles of every level. Only the caller's thread touches the files."""

    def __init__(
        self,
        overviews: OverviewBuilder,
        spool: IO[bytes],
        workers: Workers,
        deflater: _Deflater | None,
    ) -> None:
        self.overviews = overviews
        self.spooled = Coverage()
        """The full-size tiles that have reached the spool."""
        self._spool, self._workers = spool, workers
        self._chosen = deflater
        self._running: deque[tuple[OverviewTile, Future[tuple[bytes | None, OverviewTile]]]] = (
            deque()
        )
        self._backlog = Backlog()
        # For each level: the row, column, offset and size of each tile. A blank one has no size.
        self._records: defaultdict[int, array[int]] = defaultdict(lambda: array("q"))

    @property
    def deflater(self) -> _Deflater:
        """The file's one deflater: the one given, or else that which suits the first tile."""
        return self._chosen or _Deflater()

    def put(self, region: Region) -> None:
        corner = region.pixels[:, :1, :1].astype(self.overviews.blank.dtype).tobytes()
        is_blank = region.absent and corner == self.overviews.blank[region.bands, 0, 0].tobytes()
        pixels = None if is_blank else region.pixels
        piece = OverviewTile(0, region.window, pixels, region.all_holes)
        self._work_on(self.overviews.put(piece, region.bands))

    def finish(self, rows: int, validity: ValidityMask) -> list[_Level]:
        levels, shapes = [], self.overviews.shapes(rows)
        for number in range(len(shapes)):
            self._drain()
            self._work_on(self.overviews.rest(number, rows))
        self._drain()
        for number, shape in enumerate(shapes):
            extents = [self._extents(number, *shape)]
            if validity:
                extents.append(self._mask_extents(validity, *shape))
                validity = validity.halved()
            levels.append(_Level(*np.stack(extents, axis=-1)))
        return levels

    def _work_on(self, tiles: Iterable[OverviewTile]) -> None:
        for tile in tiles:
            self._submit(tile)
            while self._running and self._backlog.is_full:
                self._take_oldest()

    def _drain(self) -> None:
        while self._running:
            self._take_oldest()

    def _submit(self, tile: OverviewTile) -> None:
        if self._chosen is None and tile.pixels is not None:
            self._chosen = _Deflater.suited_to(tile.pixels)
        future = self._workers.submit(self._compress, tile, self.deflater)
        # The backlog grows first and shrinks last, so an interrupt never leaves it too short.
        self._backlog.add(self.overviews.tiling.tile_bytes)
        self._running.append((tile._replace(pixels=None), future))

    def _compress(
        self, tile: OverviewTile, deflater: _Deflater
    ) -> tuple[bytes | None, OverviewTile]:
        data = None if tile.pixels is None else deflater(tile.pixels)
        return data, self.overviews.halve(tile)

    def _take_oldest(self) -> None:
        tile, future = self._running.popleft()
        self._backlog.remove_oldest()
        data, half = future.result()
        self._records[tile.level].extend((*tile.window[:2], *self._keep(data or b"")))
        if tile.level == 0:
            self.spooled.add(tile.window, 1)
        bands = tuple(range(self.overviews.tiling.bands))
        for filled in self.overviews.put(half, bands):
            self._submit(filled)

    def _keep(self, data: bytes) -> tuple[int, int]:
        return self._spool.tell(), self._spool.write(data)

    @functools.cached_property
    def _blank_extent(self) -> tuple[int, int]:
        return self._keep(self.deflater(self.overviews.blank))

    def _extents(self, level: int, rows: int, cols: int) -> NDArray[np.int64]:
        """Return the offsets and sizes of a level's tiles, with 0 for one that never came."""
        side = self.overviews.tiling.tile_width
        records = np.array(self._records[level], np.int64).reshape(-1, 4)
        records = records[records[:, 0] < rows]
        records[records[:, 3] == 0, 2:] = self._blank_extent
        extents = np.zeros((2, ceil_div(rows, side), ceil_div(cols, side)), np.int64)
        extents[:, records[:, 0] // side, records[:, 1] // side] = records[:, 2:].T
        return extents.reshape(2, -1)

    def _mask_extents(self, validity: ValidityMask, rows: int, cols: int) -> NDArray[np.int64]:
        side, extents = self.overviews.tiling.tile_width, []
        for top in range(0, rows, side):
            bits = np.zeros((1, side, ceil_div(cols, side) * side // 8), np.uint8)
            for row in range(0, side, _MASK_ROWS):
                packed = np.packbits(validity.opaque(top + row, _MASK_ROWS), axis=1)
                bits[0, row : row + _MASK_ROWS, : packed.shape[1]] = packed
            parts = np.split(bits, ceil_div(cols, side), axis=2)
            extents += [self._keep(_Deflater()(part)) for part in parts]
        return np.array(extents, np.int64).T
