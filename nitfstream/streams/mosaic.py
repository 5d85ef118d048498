"""Putting blocks together into the array that `read` returns."""

import operator
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nitfstream.codecs.layout import Pixels, Window
from nitfstream.codecs.splitting import Data
from nitfstream.errors import FormatError, LimitError, UsageError
from nitfstream.format.header import Header
from nitfstream.limits import Limits
from nitfstream.parser.events import Anomaly, Block, Event, FileEnd
from nitfstream.parser.image import REMAPPED
from nitfstream.streams.chain import Chain


class Placement(NamedTuple):
    block: Block
    window: Window
    """The block's place in the whole image, which differs from its own in a joined chain."""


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
        self._region = Window(0, 0, 0, 0)
        self._missing = -1
        # Blocks that came before the array's size was known.
        self._early: list[Placement] = []
        self._early_bytes = 0

    @property
    def is_covered(self) -> bool:
        return self._missing == 0

    def place(self, events: Iterable[Event]) -> Iterator[Placement]:
        """The blocks to paint, from the first file among the events."""
        for event in events:
            if self.ended:
                return
            top = self.chain.top_of(event)
            if isinstance(event, Block) and top is not None:
                yield from self._place(event, top)
            elif isinstance(event, Anomaly):
                self._heed(event)
            elif isinstance(event, FileEnd):
                self.ended = True
                if self._early:
                    self._allocate(self._early[0].block)
                yield from map(self._counted, self._early)

    def paint(self, placements: list[Placement], fetched: Sequence[Data] | None = None) -> None:
        array, region = self._array, self._region
        assert array is not None
        for number, (block, window) in enumerate(placements):
            part = window.overlap(region)
            assert part is not None
            pixels = block.decode(fetched[number] if fetched else None)
            bands = slice(block.bands[0], block.bands[-1] + 1)
            if part != window:
                pixels = pixels[:, *part.within(window)]
            array[bands, *part.within(region)] = pixels

    def result(self, *, iq: bool) -> Pixels:
        if self._array is None:
            self._check_window()
        if self._array is None or not self.is_covered:
            raise FormatError(
                "the blocks do not cover the image", segment=f"image {self.chain.image}"
            )
        return _as_complex(self._array, self.chain.header) if iq else self._array

    def _place(self, block: Block, top: int) -> Iterator[Placement]:
        if block.refusal:
            raise block.refusal
        window = block.window._replace(row=top + block.window.row) if top else block.window
        if self._array is None and not self._join and self.chain.height is not None:
            self._allocate(block)
        if self.window and not self.window.overlap(window):
            return
        if self._array is None:
            self._early.append(Placement(block, window))
            self._early_bytes += 0 if self.window else block.pixel_bytes
            self._limits.check("read_bytes", self._early_bytes, "the image")
        else:
            yield from map(self._counted, (*self._early, Placement(block, window)))
            self._early.clear()

    def _counted(self, placement: Placement) -> Placement:
        if part := placement.window.overlap(self._region):
            self._missing -= part.height * part.width * len(placement.block.bands)
        return placement

    def _allocate(self, block: Block) -> None:
        if self._array is not None:
            return
        self._region = self._check_window()
        shape = (len(self.chain.header.irepband), self._region.height, self._region.width)
        self._missing = shape[0] * shape[1] * shape[2]
        size = self._missing * block.dtype.itemsize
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
