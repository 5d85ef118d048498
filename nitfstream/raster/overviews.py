"""An image and its halvings as square tiles, from regions that come in any order.

    regions --> level 0 --a tile fills--> halved --> level 1 --> ...

Invariants: every sample is given at most once, so a tile is full when its count is; the height
plays no part before `rest`; and the tiles that wait take a fixed amount of memory, and then disk.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import IO, NamedTuple

import numpy as np

from nitfstream.codecs.layout import Pixels, band_selector
from nitfstream.codecs.pixel_format import PixelFormat
from nitfstream.format.window import Window, intersection, slices
from nitfstream.limits import MIB
from nitfstream.parser.state import SpoolFactory
from nitfstream.raster.reorder import Hole, holes_in
from nitfstream.raster.resample import halved
from nitfstream.raster.tile_file import Tiling

_WAITING_BYTES = 64 * MIB


class OverviewTile(NamedTuple):
    """A tile that no more pixels will be put into."""

    level: int
    window: Window
    """The tile's part of the level. The rest of `pixels` is blank."""
    pixels: Pixels | None
    """None if all of it is blank."""
    holes: Sequence[Hole]
    """The parts of `window` that have no data."""


@dataclass(slots=True)
class _Waiting:
    samples: int = 0
    holes: list[Hole] = field(default_factory=list)
    pixels: Pixels | None = None
    offset: int | None = None
    """The tile's offset in the spool, if the memory was full."""


class OverviewBuilder:
    def __init__(self, tiling: Tiling, pixel_format: PixelFormat, spool: SpoolFactory) -> None:
        """`tiling` is that of level 0."""
        self.tiling, self.pixel_format = tiling, pixel_format
        pad = 0 if pixel_format.no_data is None else pixel_format.no_data
        shape = tiling.bands, tiling.tile_height, tiling.tile_width
        self.blank = np.broadcast_to(np.array(pad).astype(tiling.dtype), shape)
        """A tile of the value that stands where there are no pixels."""
        self._open_spool = spool
        self._waiting: dict[tuple[int, Window], _Waiting] = {}
        self._room = _WAITING_BYTES // tiling.tile_bytes
        self._free: list[int] = []

    def shapes(self, rows: int) -> list[tuple[int, int]]:
        """Return the rows and columns of each level, down to the first that fits in one tile."""
        shapes = [(rows, self.tiling.cols)]
        while max(shapes[-1]) > self.tiling.tile_width:
            shapes.append((_reduced(rows, len(shapes)), _reduced(self.tiling.cols, len(shapes))))
        return shapes

    def put(self, piece: OverviewTile, bands: tuple[int, ...]) -> Iterator[OverviewTile]:
        """Take some bands of any window of a level, and yield the tiles that they fill."""
        level, window, pixels, holes = piece
        cols = _reduced(self.tiling.cols, level)
        for tile in self.tiling.tiles(window):
            part = intersection(tile, window)
            assert part is not None
            waiting = self._waiting.setdefault((level, tile), _Waiting())
            waiting.samples += len(bands) * part.height * part.width
            waiting.holes += holes_in(part, holes)
            if pixels is not None:
                self._store(waiting, bands, slices(part, tile), pixels[:, *slices(part, window)])
            width = min(tile.width, cols - tile.col)
            if waiting.samples == self.tiling.bands * tile.height * width:
                filled = self._take(level, tile)
                yield OverviewTile(level, tile._replace(width=width), filled, waiting.holes)

    def rest(self, level: int, rows: int) -> Iterator[OverviewTile]:
        """Yield a level's tiles that never filled: its last row, and those that lack blocks."""
        whole = Window(0, 0, *self.shapes(rows)[level])
        for tile in [tile for at, tile in self._waiting if at == level]:
            holes, pixels = self._waiting[level, tile].holes, self._take(level, tile)
            if part := intersection(whole, tile):
                yield OverviewTile(level, part, pixels, holes)

    def halve(self, tile: OverviewTile) -> OverviewTile:
        """Return a tile's share of the next level. Any thread may call this."""
        level, (row, col, height, width), pixels, holes = tile
        window = Window(row // 2, col // 2, _reduced(height, 1), _reduced(width, 1))
        if pixels is not None:
            own = [Hole(w._replace(row=w.row - row, col=w.col - col), bands) for w, bands in holes]
            pixels = halved(pixels[:, :height, :width], self.pixel_format, own)
        return OverviewTile(level + 1, window, pixels, [hole.reduced(2) for hole in holes])

    @cached_property
    def _spool(self) -> IO[bytes]:
        return self._open_spool()

    def _store(
        self, waiting: _Waiting, bands: tuple[int, ...], part: tuple[slice, slice], values: Pixels
    ) -> None:
        if waiting.pixels is None and waiting.offset is None:
            if self._room:
                self._room -= 1
                waiting.pixels = self.blank.copy()
            else:
                waiting.offset = self._new_offset()
        if waiting.pixels is not None:
            waiting.pixels[band_selector(bands), *part] = values
            return
        assert waiting.offset is not None
        for band, plane in zip(bands, values, strict=True):
            lines = self.blank[band, part[0]].copy()
            line = band * self.tiling.tile_height + part[0].start
            offset = waiting.offset + line * lines[0].nbytes
            if plane.shape != lines.shape:
                self._read(offset, lines)
            lines[:, part[1]] = plane
            self._spool.seek(offset)
            self._spool.write(lines.data)

    def _new_offset(self) -> int:
        offset = self._free.pop() if self._free else self._spool.seek(0, 2)
        self._spool.seek(offset)
        self._spool.write(self.blank.tobytes())
        return offset

    def _take(self, level: int, tile: Window) -> Pixels | None:
        waiting = self._waiting.pop((level, tile))
        if waiting.offset is None:
            self._room += waiting.pixels is not None
            return waiting.pixels
        self._free.append(waiting.offset)
        return self._read(waiting.offset, np.empty(self.blank.shape, self.blank.dtype))

    def _read(self, offset: int, pixels: Pixels) -> Pixels:
        self._spool.seek(offset)
        self._spool.readinto(pixels.data)  # type: ignore[attr-defined]
        return pixels


def _reduced(pixels: int, level: int) -> int:
    return -(-pixels >> level)
