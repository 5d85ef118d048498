"""Whole rows from top to bottom, out of blocks that come in any order."""

import heapq
import itertools
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from nitfstream.codecs.layout import Pixels, band_selector
from nitfstream.format.window import Window
from nitfstream.limits import MIB, Limits
from nitfstream.parser.events import Block

_RUN_BYTES = 2 * MIB
# Blocks that are ahead of their turn, as later bands are in band-sequential order, go to the
# spool once this much is waiting.
_EARLY_BYTES = 32 * MIB


class _Piece(NamedTuple):
    window: Window
    bands: tuple[int, ...]
    pixels: Pixels | int
    """The pixels, or where they are in the spool."""


class RowAssembler:
    def __init__(self, cols: int, bands: int, spool: IO[bytes], limits: Limits) -> None:
        self.row = 0
        """The first row that has not come out."""
        self._cols, self._bands = cols, bands
        self._spool = spool
        self._limits = limits
        self._current: list[tuple[Window, tuple[int, ...], Pixels]] = []
        self._covered = 0
        self._early: list[tuple[int, int, _Piece]] = []
        self._early_bytes = 0
        self._arrival = itertools.count()

    def add(self, block: Block, window: Window) -> Iterator[Pixels]:
        """The runs of rows that this block completes. `window` is its place."""
        pixels = block.decode() if block.absent else block.pixels
        self._dtype = pixels.dtype
        piece = _Piece(window, block.bands, pixels)
        if window.row > self.row and not block.absent:
            piece = self._stowed(piece, pixels)
        heapq.heappush(self._early, (window.row, next(self._arrival), piece))
        while self._gather():
            yield from self._complete_rows()

    def _stowed(self, piece: _Piece, pixels: Pixels) -> _Piece:
        if self._early_bytes + pixels.nbytes <= _EARLY_BYTES:
            self._early_bytes += pixels.nbytes
            return piece
        offset = self._spool.seek(0, 2)
        self._limits.check("held_bytes", offset + pixels.nbytes, "putting the blocks in order")
        self._spool.write(pixels.data)
        return piece._replace(pixels=offset)

    def _gather(self) -> bool:
        """Take up the pieces that hold the next row. True if they cover it."""
        while self._early and self._early[0][0] <= self.row:
            window, bands, pixels = heapq.heappop(self._early)[2]
            shape = (len(bands), window.height, window.width)
            if isinstance(pixels, int):
                self._spool.seek(pixels)
                data = self._spool.read(int(np.prod(shape)) * self._dtype.itemsize)
                pixels = np.frombuffer(data, self._dtype).reshape(shape)
            else:
                self._early_bytes = max(0, self._early_bytes - pixels.nbytes)
            self._current.append((window, bands, pixels))
            self._covered += shape[0] * window.width
        return self._covered == self._cols * self._bands

    def _complete_rows(self) -> Iterator[Pixels]:
        bottom = min(window.row + window.height for window, _, _ in self._current)
        row_bytes = self._cols * self._bands * self._dtype.itemsize
        self._limits.check("decoded_bytes", row_bytes, "one row")
        while self.row < bottom:
            count = min(bottom - self.row, max(1, _RUN_BYTES // row_bytes))
            run = np.empty((self._bands, count, self._cols), self._dtype)
            for (row, col, _, width), bands, pixels in self._current:
                run[band_selector(bands), :, col : col + width] = pixels[:, self.row - row :][
                    :, :count
                ]
            self.row += count
            yield run
        self._current = [item for item in self._current if item[0].row + item[0].height > bottom]
        self._covered = sum(len(pixels) * window.width for window, _, pixels in self._current)
