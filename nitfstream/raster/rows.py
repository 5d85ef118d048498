"""Whole rows from top to bottom, out of pieces that come in any order."""

import math
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

from nitfstream.codecs.layout import Pixels, band_selector
from nitfstream.format.window import Window
from nitfstream.limits import MIB, Limits
from nitfstream.parser.options import Spool
from nitfstream.raster.piece import Piece
from nitfstream.raster.shelf import Shelf

_RUN_BYTES = 2 * MIB


def assembled(pieces: list[Piece], window: Window, bands: int) -> Pixels:
    """The pixels of a window, from pieces that cover it."""
    result = np.empty((bands, window.height, window.width), pieces[0].pixels.dtype)
    for piece in pieces:
        if part := piece.window._overlap(window):
            values = piece.pixels[:, *part._within(piece.window)]
            result[band_selector(piece.bands), *part._within(window)] = values
    return result


class HeldRows:
    """Runs of rows that wait in a temporary file, and come out again in the same order."""

    def __init__(self, file: IO[bytes], limits: Limits) -> None:
        self.count = 0
        self._file, self._limits = file, limits
        self._shapes: list[tuple[int, ...]] = []

    def add(self, run: Pixels) -> None:
        held = self._file.tell() + run.nbytes
        self._limits._check("held_bytes", held, "waiting for the height of an image")
        self._file.write(run.tobytes())
        self._shapes.append(run.shape)
        self._dtype = run.dtype
        self.count += run.shape[1]

    def __iter__(self) -> Iterator[Pixels]:
        self._file.seek(0)
        for shape in self._shapes:
            data = self._file.read(math.prod(shape) * self._dtype.itemsize)
            yield np.frombuffer(data, self._dtype).reshape(shape)


class RowAssembler:
    def __init__(self, cols: int, bands: int, spool: Spool, limits: Limits) -> None:
        self.row = 0
        """The first row that has not come out."""
        self._cols, self._bands = cols, bands
        self._limits = limits
        self._shelf = Shelf(spool, limits)
        self._current: list[Piece] = []
        self._covered = 0

    def add(self, piece: Piece) -> Iterator[Pixels]:
        """The runs of rows that this piece completes."""
        self._shelf.put(piece, is_due=piece.window.row <= self.row)
        while True:
            due = list(self._shelf.take(self.row + 1))
            self._current += due
            self._covered += _samples_in_row(due)
            if self._covered != self._cols * self._bands:
                return
            yield from self._complete_rows()

    def _complete_rows(self) -> Iterator[Pixels]:
        bottom = min(piece.window.row + piece.window.height for piece in self._current)
        row_bytes = self._cols * self._bands * self._current[0].pixels.itemsize
        self._limits._check("decoded_bytes", row_bytes, "one row")
        while self.row < bottom:
            count = min(bottom - self.row, max(1, _RUN_BYTES // row_bytes))
            run = assembled(self._current, Window(self.row, 0, count, self._cols), self._bands)
            self.row += count
            yield run
        self._current = [p for p in self._current if p.window.row + p.window.height > bottom]
        self._covered = _samples_in_row(self._current)


def _samples_in_row(pieces: Iterable[Piece]) -> int:
    return sum(len(piece.bands) * piece.window.width for piece in pieces)
