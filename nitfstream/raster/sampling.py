"""Some of an image's stored values, for drawing it again if their meaning turns out to be another.

A preview averages display values as they pass. A trailer that brings a new LUT or bit depth makes
those averages wrong, and a pipe cannot be read twice.
"""

from nitfstream.format.window import Window
from nitfstream.limits import MIB
from nitfstream.raster.piece import Piece

_MOST_BYTES = 16 * MIB
_BYTES_PER_PIECE = 400


class Sample:
    """Every `step`th pixel, down and across. The step doubles whenever they take too much room."""

    def __init__(self) -> None:
        self.step = 1
        self.pieces: list[Piece] = []
        self._bytes = 0

    def add(self, piece: Piece) -> None:
        self._keep(piece, self.step)
        while self._bytes > _MOST_BYTES and self.step < 1 << 30:
            old, self.pieces, self._bytes = self.pieces, [], 0
            self.step *= 2
            for each in old:
                self._keep(each, 2)

    def _keep(self, piece: Piece, step: int) -> None:
        row, col, _, _ = piece.window
        pixels = piece.pixels[:, -row % step :: step, -col % step :: step]
        if pixels.size and not piece.absent:
            window = Window(-(-row // step), -(-col // step), *pixels.shape[1:])
            self.pieces.append(Piece(window, piece.bands, pixels.copy()))
            self._bytes += pixels.nbytes + _BYTES_PER_PIECE
