"""`Piece`: what passes between the parts that put an image together.

Pieces that came ahead of their turn, as the later bands do in band-sequential order.

Whole rows from top to bottom, out of pieces that come in any order.
"""

import heapq
import itertools
import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import IO, NamedTuple

import numpy as np

from nitfstream.codecs.layout import Pixels, band_selector
from nitfstream.format.window import Window, intersection, slices
from nitfstream.limits import MIB, Limits, check_limit
from nitfstream.parser.state import SpoolFactory


class Region(NamedTuple):
    """Pixels, and their place in the result."""

    window: Window
    bands: tuple[int, ...]
    pixels: Pixels
    absent: bool = False


# Once this much is waiting, more goes to the spool.
_EARLY_BYTES = 32 * MIB


class ReorderBuffer:
    """Gives pieces back in the order of their first rows."""

    def __init__(self, spool: SpoolFactory, limits: Limits) -> None:
        self._open_spool = spool
        self._limits = limits
        # Each has its first row, its arrival, the piece, and its place in the spool if it is there.
        self._heap: list[tuple[int, int, Region, int | None]] = []
        self._bytes = 0
        self._arrival = itertools.count()

    @cached_property
    def _spool(self) -> IO[bytes]:
        return self._open_spool()

    def put(self, piece: Region, *, is_due: bool) -> None:
        size, offset = _memory(piece), None
        if size and not is_due and self._bytes + size > _EARLY_BYTES:
            offset = self._spool.seek(0, 2)
            check_limit(self._limits, "held_bytes", offset + size, "putting the blocks in order")
            self._spool.write(np.ascontiguousarray(piece.pixels).data)
            piece = piece._replace(pixels=np.empty(0, piece.pixels.dtype))
        self._bytes += _memory(piece)
        heapq.heappush(self._heap, (piece.window.row, next(self._arrival), piece, offset))

    def take(self, above: int) -> Iterator[Region]:
        """Remove the pieces that start above this row."""
        while self._heap and self._heap[0][0] < above:
            *_, piece, offset = heapq.heappop(self._heap)
            self._bytes -= _memory(piece)
            if offset is not None:
                shape = (len(piece.bands), piece.window.height, piece.window.width)
                self._spool.seek(offset)
                data = self._spool.read(math.prod(shape) * piece.pixels.itemsize)
                piece = piece._replace(
                    pixels=np.frombuffer(data, piece.pixels.dtype).reshape(shape)
                )
            yield piece


def _memory(piece: Region) -> int:
    return 0 if piece.absent else piece.pixels.nbytes


_RUN_BYTES = 2 * MIB


def assembled(pieces: list[Region], window: Window, bands: int) -> Pixels:
    """The pixels of a window, from pieces that cover it."""
    result = np.empty((bands, window.height, window.width), pieces[0].pixels.dtype)
    for piece in pieces:
        if part := intersection(piece.window, window):
            values = piece.pixels[:, *slices(part, piece.window)]
            result[band_selector(piece.bands), *slices(part, window)] = values
    return result


class HeldRows:
    """Runs of rows that wait in a temporary file, and come out again in the same order."""

    def __init__(self, file: IO[bytes], limits: Limits) -> None:
        self.count = 0
        self._file, self._limits = file, limits
        self._shapes: list[tuple[int, ...]] = []

    def add(self, run: Pixels) -> None:
        held = self._file.tell() + run.nbytes
        check_limit(self._limits, "held_bytes", held, "waiting for the height of an image")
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
    def __init__(self, cols: int, bands: int, spool: SpoolFactory, limits: Limits) -> None:
        self.row = 0
        """The first row that has not come out."""
        self._cols, self._bands = cols, bands
        self._limits = limits
        self._shelf = ReorderBuffer(spool, limits)
        self._current: list[Region] = []
        self._covered = 0

    def add(self, piece: Region) -> Iterator[Pixels]:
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
        check_limit(self._limits, "decoded_bytes", row_bytes, "one row")
        while self.row < bottom:
            count = min(bottom - self.row, max(1, _RUN_BYTES // row_bytes))
            run = assembled(self._current, Window(self.row, 0, count, self._cols), self._bands)
            self.row += count
            yield run
        self._current = [p for p in self._current if p.window.row + p.window.height > bottom]
        self._covered = _samples_in_row(self._current)


def _samples_in_row(pieces: Iterable[Region]) -> int:
    return sum(len(piece.bands) * piece.window.width for piece in pieces)
