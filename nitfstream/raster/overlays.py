"""The segments that lie over the images: CGM graphics, and the symbols and labels of NITF 2.0."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from nitfstream.errors import LimitError
from nitfstream.format.cgm.interpreter import picture_of
from nitfstream.format.cgm.shapes import (
    Box,
    FilledArea,
    Font,
    Path,
    Shape,
    TextShape,
    bounds,
    without_controls,
)
from nitfstream.format.header import Header
from nitfstream.format.metadata import holds_metafile
from nitfstream.format.segments import SegmentKind
from nitfstream.limits import DRAWING_PER_BYTE
from nitfstream.raster.rasterize import Canvas

_CLEAR, _BLACK, _WHITE = (0, 0, 0, 0), (0, 0, 0, 255), (255, 255, 255, 255)
# By SCOLOR, the colours of a 0 and a 1.
_INKS = {
    "N": (_BLACK, _WHITE),
    "K": (_CLEAR, _BLACK),
    "W": (_CLEAR, _WHITE),
    "R": (_CLEAR, (255, 0, 0, 255)),
    "O": (_CLEAR, (255, 165, 0, 255)),
    "B": (_CLEAR, (0, 0, 255, 255)),
    "Y": (_CLEAR, (255, 255, 0, 255)),
}
# By SCOLOR, the bytes in an entry of DLUT.
_ENTRY_BYTES = {"C": 3, "G": 1}
_DEEPEST_BITMAP = 8

_USUAL_CELL_HEIGHT = 14
_CAPITAL_IN_CELL, _BASELINE_IN_CELL = 0.7, 0.78
_LONGEST_LABEL = 999


class Overlay(ABC):
    """A segment that keeps its bytes, and makes the much larger picture only when asked."""

    def __init__(self, header: Header, data: bytes) -> None:
        self.header = header
        self.losses: list[str] = []
        """The reasons why it is not shown as meant, which are complete once it is painted."""
        self._data = data

    @property
    @abstractmethod
    def box(self) -> Box | None:
        """The pixels that it reaches, counted from its position. None if it shows nothing."""

    @abstractmethod
    def paint(self, canvas: Canvas) -> None: ...


def overlay_for(header: Header, data: bytes) -> Overlay:
    """Return the overlay for a segment of one of the `OVERLAID` kinds."""
    if header.kind == SegmentKind.LABEL:
        return _Label(header, data[:_LONGEST_LABEL])
    return (_Metafile if holds_metafile(header) else _Bitmap)(header, data)


class _Drawing(Overlay):
    def paint(self, canvas: Canvas) -> None:
        canvas.budget.left += len(self._data) * DRAWING_PER_BYTE
        try:
            canvas.paint(self._shapes())
        except LimitError as error:
            self.losses.append(f"it is drawn only in part, as {error}")

    @abstractmethod
    def _shapes(self) -> list[Shape]: ...


class _Metafile(_Drawing):
    @cached_property
    def box(self) -> Box | None:
        picture = picture_of(self.header, self._data)
        self.losses += picture.losses()
        return bounds(picture.shapes)

    def _shapes(self) -> list[Shape]:
        return picture_of(self.header, self._data).shapes


class _Label(_Drawing):
    """A label: a row of cells from LLOC, one for each letter, LCW wide and LCH high."""

    @cached_property
    def box(self) -> Box | None:
        width, height = self._size()
        return Box(0, 0, width, height) if self._data else None

    def _shapes(self) -> list[Shape]:
        # The conformance files spell black as (1, 1, 1), so all zeros is taken for no colour.
        shapes: list[Shape] = []
        if any(self.header.lbc):
            width, height = self._size()
            corners = (0, 0), (width, 0), (width, height), (0, height)
            shapes.append(FilledArea((Path(corners, is_closed=True),), tuple(self.header.lbc)))
        return shapes + (list(self._letters()) if any(self.header.ltc) else [])

    def _cell(self) -> tuple[int, int]:
        """A width of 0 leaves each letter its own."""
        return max(0, self.header.lcw or 0), max(0, self.header.lch or 0) or _USUAL_CELL_HEIGHT

    def _size(self) -> tuple[int, int]:
        width, height = self._cell()
        return width * len(self._data) or int(sum(t.length for t in self._letters())) + 1, height

    def _letters(self) -> Iterator[TextShape]:
        width, height = self._cell()
        letters, colour = without_controls(self._data.decode("latin-1")), tuple(self.header.ltc)
        capital, baseline = round(height * _CAPITAL_IN_CELL), round(height * _BASELINE_IN_CELL)
        if not width:
            yield TextShape((0, baseline), letters, colour, capital, Font())
            return
        font = Font("monospace")
        capital = min(capital, int(width / font.advance(" ")))
        indent = (width - capital * font.advance(" ")) / 2
        for at, letter in enumerate(letters):
            yield TextShape((at * width + indent, baseline), letter, colour, capital, font)


class _Bitmap(Overlay):
    """A bitmap symbol, with no padding between its rows. SROT turns objects, and not bitmaps."""

    @cached_property
    def box(self) -> Box | None:
        if cause := self._obstacle():
            self.losses.append(f"it is not drawn, as {cause}")
            return None
        header = self.header
        rows = min(header.nlips, 8 * len(self._data) // (header.npixpl * header.nbpp))
        if rows < header.nlips:
            self.losses.append(f"its data holds only {rows} of its {header.nlips} rows")
        return Box(0, 0, header.npixpl, rows) if rows else None

    def paint(self, canvas: Canvas) -> None:
        assert self.box
        shape = self.box.bottom, self.box.right, self.header.nbpp
        bits = np.unpackbits(np.frombuffer(self._data, np.uint8), count=int(np.prod(shape)))
        values = np.packbits(bits.reshape(shape), axis=2)[..., 0] >> (8 - self.header.nbpp)
        colours = self._colours()
        if values.max() >= len(colours):
            self.losses.append(f"values beyond its {len(colours)} colours are left clear")
        palette = np.concatenate([colours, np.zeros((256, 4), np.uint8)])
        canvas.place(Image.fromarray(palette[values]), self.box)

    def _obstacle(self) -> str | None:
        header = self.header
        if header.stype == "O":
            return f"it is object {header.snum} of a table of shapes that the file does not hold"
        if header.stype != "B":
            return f"STYPE {header.stype!a} is not known"
        rows, cols, depth = (each or 0 for each in (header.nlips, header.npixpl, header.nbpp))
        if min(rows, cols, depth) < 1 or depth > _DEEPEST_BITMAP:
            return f"no bitmap has {rows} x {cols} pixels of {depth} bits"
        return None if len(self._colours()) else f"SCOLOR {header.scolor!a} gives it no colours"

    def _colours(self) -> NDArray[np.uint8]:
        """Return red, green, blue and opacity for each value."""
        header = self.header
        if header.scolor in _ENTRY_BYTES and header.dlut:
            entries = np.frombuffer(header.dlut, np.uint8).reshape(-1, _ENTRY_BYTES[header.scolor])
            colours = np.full((len(entries), 4), 255, np.uint8)
            colours[:, :3] = entries
            return colours
        return np.array(_INKS.get(header.scolor, ()), np.uint8)
