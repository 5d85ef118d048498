"""Putting blocks together into the array that `read` returns."""

import math
import operator
import warnings
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from nitfstream.codecs.layout import Pixels, band_selector
from nitfstream.errors import FormatError, LimitError, UsageError
from nitfstream.format.header import Header
from nitfstream.format.window import Window
from nitfstream.limits import Limits
from nitfstream.parser.events import Anomaly, Block, Event, FileEnd
from nitfstream.parser.image import REMAPPED
from nitfstream.raster.chain import Chain
from nitfstream.raster.runs import runs_of
from nitfstream.streams.seeking import fetch_all
from nitfstream.transport.ranges import Ranges

_NOTHING = Window(0, 0, 0, 0)


class Mosaic:
    """`place` runs in order on one thread. What it yields, `paint` takes on any thread."""

    def __init__(
        self, image: int, window: Sequence[int] | None, *, join: bool, limits: Limits | None
    ) -> None:
        self.window = None if window is None else _checked(window)
        self.chain = Chain(image, join=join)
        self.ended = False
        self._join = join
        self._limits = limits or Limits()
        self._array: Pixels | None = None
        self._region = _NOTHING
        self._covered = 0
        # Blocks that came before the array's size was known.
        self._early: list[Block] = []

    @property
    def is_covered(self) -> bool:
        return self._array is not None and self._covered == self._array.size

    def place(self, events: Iterable[Event]) -> Iterator[Block]:
        """The blocks to paint, from the first file among the events."""
        for event in events:
            if self.ended:
                return
            if self.chain.follow(event) and isinstance(event, Block):
                yield from self._place(event)
            elif isinstance(event, Anomaly):
                self._heed(event)
            elif isinstance(event, FileEnd):
                self.ended = True
                if self._early:
                    self._allocate(self._early[0])
                yield from self._early

    def paint(self, blocks: Sequence[Block], ranges: Ranges | None = None) -> None:
        """`ranges` gives the bytes of blocks that have not been fetched."""
        array, region = self._array, self._region
        assert array is not None
        runs = list(runs_of(blocks))
        for run, data in zip(runs, fetch_all([run.coded for run in runs], ranges), strict=True):
            stack, first = run.decode(data), run.blocks[0]
            count, bands, height, width = stack.shape
            window = self.chain.window_of(first)._replace(width=count * width)
            part = window.overlap(region)
            assert part is not None
            target, planes = array[:, *part.within(region)], band_selector(first.bands)
            side_by_side = stack.transpose(1, 2, 0, 3)
            if part == window:
                target.reshape(-1, height, count, width)[planes] = side_by_side
            else:
                target[planes] = side_by_side.reshape(bands, height, -1)[:, *part.within(window)]

    def result(self, *, iq: bool) -> Pixels:
        if self._array is None:
            self._check_window()
        if self._array is None or not self.is_covered:
            raise FormatError(
                "the blocks do not cover the image", segment=f"image {self.chain.image}"
            )
        return _as_complex(self._array, self.chain.header) if iq else self._array

    def _place(self, block: Block) -> Sequence[Block]:
        if block.refusal:
            raise block.refusal
        if self._array is None and not self._join and self.chain.height is not None:
            self._allocate(block)
        part = self.chain.window_of(block)
        if self.window:
            part = self.window.overlap(part) or _NOTHING
            if not part.height:
                return ()
        self._covered += part.height * part.width * len(block.bands)
        if self._array is not None:
            return (block,)
        self._early.append(block)
        self._limits.check("read_bytes", self._covered * block.dtype.itemsize, "the image")
        return ()

    def _allocate(self, block: Block) -> None:
        if self._array is not None:
            return
        self._region = self._check_window()
        shape = (len(self.chain.header.irepband), self._region.height, self._region.width)
        size = math.prod(shape) * block.dtype.itemsize
        self._limits.check("read_bytes", size, "the image")
        try:
            # Untouched pages cost nothing, so a false claim in the header takes no memory.
            self._array = np.empty(shape, block.dtype)
        except MemoryError:
            raise LimitError(f"the image needs {size:,} bytes, more than can be had") from None

    def _check_window(self) -> Window:
        whole = Window(0, 0, self.chain.height or 0, self.chain.header.ncols or 0)
        if self.window and self.window.overlap(whole) != self.window:
            raise UsageError(
                f"{self.window} reaches outside the image of {whole.height} x {whole.width}"
            )
        return self.window or whole

    def _heed(self, anomaly: Anomaly) -> None:
        if anomaly.code == REMAPPED and anomaly.image in self.chain.headers:
            warnings.warn(anomaly.message, stacklevel=2)
        if any(not self.window or self.window.overlap(w) for w in self.chain.spoilt_by(anomaly)):
            raise FormatError(
                f"{anomaly.message}; `parse` delivers the rest", offset=anomaly.offset
            )


def _checked(window: Sequence[int]) -> Window:
    try:
        checked = Window(*map(operator.index, window))
    except TypeError:
        raise UsageError(f"the window is {window!r}, expected (row, col, height, width)") from None
    if min(checked.row, checked.col) < 0 or min(checked.height, checked.width) < 1:
        raise UsageError(f"{checked} is empty or starts outside the image")
    return checked


def _as_complex(array: Pixels, header: Header) -> Pixels:
    if array.dtype.kind == "c":
        return array
    real, imaginary = (
        [n for n, name in enumerate(header.isubcat) if name == part] for part in "IQ"
    )
    if not real or len(real) != len(imaginary):
        raise UsageError(f"the bands are {header.isubcat}, expected I and Q", field="ISUBCAT")
    result = np.empty((len(real), *array.shape[1:]), np.result_type(array, np.complex64))
    for plane, i, q in zip(result, real, imaginary, strict=True):
        plane.real, plane.imag = array[i], array[q]
    return result
