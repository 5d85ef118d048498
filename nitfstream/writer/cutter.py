"""Cutting rows, given in strips of any height, into what an encoder takes."""

from collections.abc import Iterator

import numpy as np

from nitfstream.codecs.layout import Pixels


class Cutter:
    """Gives runs of rows that never cross from one row of blocks into the next.

    A run is a whole row of blocks, unless `multiple` allows shorter ones of at most `most` rows.
    Rows are copied only where they have to wait for the next strip.
    """

    def __init__(self, block_height: int, multiple: int | None, most: int) -> None:
        self.row = 0
        """The first row that has not come out."""
        self._height = block_height
        self._unit = multiple or block_height
        self._most = max(self._unit, most - most % self._unit)
        self._staged: Pixels | None = None
        self._staged_rows = 0
        self._last_row: Pixels | None = None

    def push(self, strip: Pixels) -> Iterator[tuple[int, Pixels]]:
        """Each run that is complete, with its first row."""
        if strip.shape[1]:
            self._last_row = strip[:, -1:].copy()
        while available := strip.shape[1]:
            to_boundary = self._height - self.row % self._height
            shortest = min(self._unit, to_boundary)
            if self._staged is None and available >= shortest:
                count = min(
                    self._most,
                    to_boundary if available >= to_boundary else available - available % self._unit,
                )
                yield self._run(strip[:, :count])
            else:
                if self._staged is None:
                    self._staged = np.empty((len(strip), shortest, strip.shape[2]), strip.dtype)
                count = min(available, shortest - self._staged_rows)
                self._staged[:, self._staged_rows : self._staged_rows + count] = strip[:, :count]
                self._staged_rows += count
                if self._staged_rows == shortest:
                    yield from self.flush()
            strip = strip[:, count:]

    def fill(self, *, repeat_edge: bool) -> Iterator[tuple[int, Pixels]]:
        """Complete the last row of blocks."""
        if self._last_row is not None:
            bands, _, cols = self._last_row.shape
            missing = -(self.row + self._staged_rows) % self._height
            row = self._last_row if repeat_edge else np.zeros_like(self._last_row)
            yield from self.push(np.broadcast_to(row, (bands, missing, cols)))

    def flush(self) -> Iterator[tuple[int, Pixels]]:
        """The rows that are waiting, as a run however short."""
        staged, count = self._staged, self._staged_rows
        self._staged, self._staged_rows = None, 0
        if staged is not None:
            yield self._run(staged[:, :count])

    def _run(self, rows: Pixels) -> tuple[int, Pixels]:
        top = self.row
        self.row += rows.shape[1]
        return top, rows
