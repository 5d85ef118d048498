"""Pieces that came ahead of their turn, as the later bands do in band-sequential order."""

import heapq
import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import IO

import numpy as np

from nitfstream.limits import MIB, Limits
from nitfstream.parser.options import Spool
from nitfstream.raster.piece import Piece

# Once this much is waiting, more goes to the spool.
_EARLY_BYTES = 32 * MIB


class Shelf:
    """Gives pieces back in the order of their first rows."""

    def __init__(self, spool: Spool, limits: Limits) -> None:
        self._open_spool = spool
        self._limits = limits
        # Each has its first row, its arrival, the piece, and its place in the spool if it is there.
        self._heap: list[tuple[int, int, Piece, int | None]] = []
        self._bytes = 0
        self._arrival = itertools.count()

    @cached_property
    def _spool(self) -> IO[bytes]:
        return self._open_spool()

    def put(self, piece: Piece, *, is_due: bool) -> None:
        size, offset = _memory(piece), None
        if size and not is_due and self._bytes + size > _EARLY_BYTES:
            offset = self._spool.seek(0, 2)
            self._limits._check("held_bytes", offset + size, "putting the blocks in order")
            self._spool.write(np.ascontiguousarray(piece.pixels).data)
            piece = piece._replace(pixels=np.empty(0, piece.pixels.dtype))
        self._bytes += _memory(piece)
        heapq.heappush(self._heap, (piece.window.row, next(self._arrival), piece, offset))

    def take(self, above: int) -> Iterator[Piece]:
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


def _memory(piece: Piece) -> int:
    return 0 if piece.absent else piece.pixels.nbytes
