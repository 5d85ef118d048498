"""Pixels at fixed places in a file, so that blocks can be stored in any order in flat memory."""

from collections.abc import Iterator, Sequence
from typing import IO, Any, Literal

import numpy as np

from nitfstream.codecs.layout import Pixels
from nitfstream.format.window import Window, ceil_div, intersection, slices
from nitfstream.frozen import frozen
from nitfstream.limits import MIB
from nitfstream.raster.coverage import Coverage

# Part of a tile up to this wide is changed by rewriting its rows whole: few, large transfers.
WIDEST_TILE = 1024
_RUN_BYTES = 8 * MIB


@frozen(kw_only=True)
class Tiling:
    """The order of tiles in a file: by row, then plane, then column, so the height may be open."""

    start: int
    cols: int
    bands: int
    dtype: np.dtype[Any]
    tile_height: int
    tile_width: int
    interleaved: bool = False
    """Whether a tile holds all bands, pixel by pixel. Otherwise each band is a plane."""
    byte_order: Literal["<", ">"] = "<"

    @property
    def samples(self) -> int:
        return self.bands if self.interleaved else 1

    @property
    def planes(self) -> int:
        return self.bands // self.samples

    @property
    def across(self) -> int:
        return ceil_div(self.cols, self.tile_width)

    @property
    def line_bytes(self) -> int:
        return self.tile_width * self.samples * self.dtype.itemsize

    @property
    def tile_bytes(self) -> int:
        return self.tile_height * self.line_bytes

    def down(self, rows: int) -> int:
        return ceil_div(rows, self.tile_height)

    def offset(self, down: Any, plane: Any, across: Any) -> Any:
        """Return the offset of a tile, or given arrays, an array of offsets."""
        return self.start + ((down * self.planes + plane) * self.across + across) * self.tile_bytes

    def end(self, rows: int) -> int:
        return int(self.offset(self.down(rows), 0, 0))

    def tiles(self, window: Window) -> Iterator[Window]:
        row, col, height, width = window
        for top in range(row - row % self.tile_height, row + height, self.tile_height):
            for left in range(col - col % self.tile_width, col + width, self.tile_width):
                yield Window(top, left, self.tile_height, self.tile_width)


class TileFile:
    """A tiling in an open file. What was never written reads as 0."""

    def __init__(self, file: IO[bytes], tiling: Tiling) -> None:
        self.tiling = tiling
        self.written = Coverage()
        """The pixels that the operating system has accepted."""
        self._file = file
        self._stored = tiling.dtype.newbyteorder(tiling.byte_order)
        # Neighbours that do not fill a tile's width wait here, to go out as one wide region.
        self._run: list[Pixels] = []
        self._run_window = Window(0, 0, 0, 0)
        self._run_bands: Sequence[int] = ()

    def put(self, window: Window, bands: Sequence[int], pixels: Pixels) -> None:
        row, col, height, width = self._run_window
        if self._run and (window[:3], bands) == ((row, col + width, height), self._run_bands):
            window = Window(row, col, height, width + window.width)
        else:
            self.flush()
        self._run.append(pixels)
        self._run_window, self._run_bands = window, bands
        right = window.col + window.width
        at_edge = right == self.tiling.cols or right % self.tiling.tile_width == 0
        if at_edge or pixels.nbytes * len(self._run) >= _RUN_BYTES:
            self.flush()

    def flush(self) -> None:
        run, self._run = self._run, []
        if not run:
            return
        pixels = run[0] if len(run) == 1 else np.concatenate(run, axis=2)
        for tile in self.tiling.tiles(self._run_window):
            part = intersection(tile, self._run_window)
            assert part is not None
            values = pixels[:, *slices(part, self._run_window)]
            if self.tiling.interleaved:
                self._store(tile, part, 0, self._run_bands, values)
            else:
                for plane, band in zip(self._run_bands, values, strict=True):
                    self._store(tile, part, plane, (0,), band[None])
        self._file.flush()
        self.written.add(self._run_window, len(self._run_bands))

    def lines(self, plane: int, rows: int) -> Iterator[Pixels]:
        """Yield a plane of full-width tiles, in runs of (rows, columns, samples)."""
        step = max(1, MIB // self.tiling.line_bytes)
        for tile in self.tiling.tiles(Window(0, 0, rows, 1)):
            bottom = min(rows, tile.row + tile.height)
            for row in range(tile.row, bottom, step):
                yield self._load(self._offset(tile, plane, row), min(step, bottom - row))

    def _store(
        self, tile: Window, part: Window, plane: int, samples: Sequence[int], values: Pixels
    ) -> None:
        tiling = self.tiling
        offset, left = self._offset(tile, plane, part.row), part.col - tile.col
        every_sample = len(samples) == tiling.samples
        if every_sample and part.width == tile.width and not tiling.interleaved:
            self._write(offset, values)
        elif tiling.interleaved or tile.width <= WIDEST_TILE:
            if every_sample and part.width == min(tile.width, tiling.cols - tile.col):
                lines = np.zeros((part.height, tile.width, tiling.samples), self._stored)
            else:
                lines = self._load(offset, part.height)
            for sample, band in zip(samples, values, strict=True):
                lines[:, left : left + part.width, sample] = band
            self._write(offset, lines)
        else:
            offset += left * tiling.dtype.itemsize
            for number, line in enumerate(values[0]):
                self._write(offset + number * tiling.line_bytes, line)

    def _offset(self, tile: Window, plane: int, row: int) -> int:
        start = self.tiling.offset(tile.row // tile.height, plane, tile.col // tile.width)
        return int(start + (row - tile.row) * self.tiling.line_bytes)

    def _load(self, offset: int, count: int) -> Pixels:
        data = bytearray(count * self.tiling.line_bytes)
        self._file.seek(offset)
        self._file.readinto(data)  # type: ignore[attr-defined]
        return np.frombuffer(data, self._stored).reshape(count, -1, self.tiling.samples)

    def _write(self, offset: int, values: Pixels) -> None:
        self._file.seek(offset)
        self._file.write(np.ascontiguousarray(values, self._stored).data)
