"""`Region`, and the classes that turn regions in any order into rows from top to bottom.

A region that comes ahead of its turn, as the later bands do in band-sequential order, waits in
memory up to a fixed amount and then in a spool, within `held_bytes`.
"""

import heapq
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import IO, NamedTuple

import numpy as np

from nitfstream.codecs.layout import Pixels, band_selector
from nitfstream.format.window import Window, ceil_div, intersection, slices
from nitfstream.limits import MIB, Limits, check_limit
from nitfstream.parser.state import SpoolFactory

# Once this much is waiting, more goes to the spool.
_EARLY_BYTES = 32 * MIB
_RUN_BYTES = 2 * MIB


class Hole(NamedTuple):
    """A window in which some bands have no pixels, because the file leaves their block out."""

    window: Window
    bands: tuple[int, ...]

    def reduced(self, factor: int) -> "Hole":
        """Return the cells, `factor` pixels square, whose first pixel is in the hole."""
        row, col, height, width = self.window
        top, left = ceil_div(row, factor), ceil_div(col, factor)
        bottom, right = ceil_div(row + height, factor), ceil_div(col + width, factor)
        return Hole(Window(top, left, bottom - top, right - left), self.bands)


def holes_in(window: Window, holes: Iterable[Hole]) -> list[Hole]:
    """Return the parts of holes that lie in a window."""
    return [Hole(part, bands) for each, bands in holes if (part := intersection(each, window))]


class Region(NamedTuple):
    """Pixels of some bands, and their window in the result."""

    window: Window
    bands: tuple[int, ...]
    pixels: Pixels
    absent: bool = False
    holes: Sequence[Hole] = ()
    """The parts that come from absent blocks, if the region is reduced from several blocks."""

    @property
    def all_holes(self) -> Sequence[Hole]:
        return [Hole(self.window, self.bands)] if self.absent else self.holes


class ReorderBuffer:
    """Gives regions back in the order of their first rows."""

    def __init__(self, spool: SpoolFactory) -> None:
        self._open_spool = spool
        # Each has its first row, its arrival, the region, and its offset if it is in the spool.
        self._heap: list[tuple[int, int, Region, int | None]] = []
        self._bytes = 0
        self._arrival = itertools.count()

    @cached_property
    def _spool(self) -> IO[bytes]:
        return self._open_spool()

    def put(self, region: Region, *, is_due: bool) -> None:
        size, offset = _memory(region), None
        if size and not is_due and self._bytes + size > _EARLY_BYTES:
            offset = self._spool.seek(0, 2)
            self._spool.write(np.ascontiguousarray(region.pixels).data)
            region = region._replace(pixels=np.empty(0, region.pixels.dtype))
        self._bytes += _memory(region)
        heapq.heappush(self._heap, (region.window.row, next(self._arrival), region, offset))

    def take(self, above: int) -> Iterator[Region]:
        """Remove the regions that start above this row."""
        while self._heap and self._heap[0][0] < above:
            *_, region, offset = heapq.heappop(self._heap)
            self._bytes -= _memory(region)
            if offset is not None:
                shape = (len(region.bands), region.window.height, region.window.width)
                self._spool.seek(offset)
                data = self._spool.read(math.prod(shape) * region.pixels.itemsize)
                region = region._replace(
                    pixels=np.frombuffer(data, region.pixels.dtype).reshape(shape)
                )
            yield region


def _memory(region: Region) -> int:
    return 0 if region.absent else region.pixels.nbytes


def assembled(regions: list[Region], window: Window, bands: int) -> Pixels:
    """Return the pixels of a window, from regions that cover it."""
    result = np.empty((bands, window.height, window.width), regions[0].pixels.dtype)
    for region in regions:
        if part := intersection(region.window, window):
            values = region.pixels[:, *slices(part, region.window)]
            result[band_selector(region.bands), *slices(part, window)] = values
    return result


class HeldRows:
    """Runs of rows that wait in a temporary file, and come out again in the same order."""

    def __init__(self, file: IO[bytes]) -> None:
        self.count = 0
        self._file = file
        self._shapes: list[tuple[int, ...]] = []

    def add(self, run: Pixels) -> None:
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
    """Joins regions into whole rows, and gives those out from the top down."""

    def __init__(self, cols: int, bands: int, spool: SpoolFactory, limits: Limits) -> None:
        self.row = 0
        """The first row that has not come out."""
        self._cols, self._bands = cols, bands
        self._limits = limits
        self._waiting = ReorderBuffer(spool)
        self._current: list[Region] = []
        self._covered = 0

    def add(self, region: Region) -> Iterator[Pixels]:
        """Yield the runs of rows that this region completes."""
        self._waiting.put(region, is_due=region.window.row <= self.row)
        while True:
            due = list(self._waiting.take(self.row + 1))
            self._current += due
            self._covered += _samples_in_row(due)
            if self._covered != self._cols * self._bands:
                return
            yield from self._complete_rows()

    def _complete_rows(self) -> Iterator[Pixels]:
        bottom = min(region.window.row + region.window.height for region in self._current)
        row_bytes = self._cols * self._bands * self._current[0].pixels.itemsize
        check_limit(self._limits, "decoded_bytes", row_bytes, "one row")
        while self.row < bottom:
            count = min(bottom - self.row, max(1, _RUN_BYTES // row_bytes))
            run = assembled(self._current, Window(self.row, 0, count, self._cols), self._bands)
            self.row += count
            yield run
        self._current = [p for p in self._current if p.window.row + p.window.height > bottom]
        self._covered = _samples_in_row(self._current)


def _samples_in_row(regions: Iterable[Region]) -> int:
    return sum(len(region.bands) * region.window.width for region in regions)
