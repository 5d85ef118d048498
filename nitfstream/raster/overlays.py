"""The bitmap symbols and the labels of NITF 2.0, as pictures to lay over the images."""

from abc import ABC, abstractmethod

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from nitfstream.format.header import Header
from nitfstream.format.segments import SegmentKind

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
_USUAL_CELL_HEIGHT = 12
_LONGEST_LABEL = 999


class Overlay(ABC):
    """It keeps its bytes, and makes the much larger picture only when asked."""

    def __init__(self, header: Header, most_bytes: int) -> None:
        self.header = header
        self._most_bytes = most_bytes
        self._data = bytearray()

    def add(self, data: bytes) -> None:
        self._data += data[: self._most_bytes - len(self._data)]

    @property
    @abstractmethod
    def size(self) -> tuple[int, int] | None:
        """Width and height, or None if there is too little data to draw."""

    @abstractmethod
    def draw(self) -> Image.Image: ...


def overlay_for(header: Header) -> Overlay | None:
    """None for a segment that cannot be drawn."""
    if header.kind == SegmentKind.LABEL:
        return _Label(header, _LONGEST_LABEL)
    if header.kind == SegmentKind.SYMBOL and (header.stype, header.nbpp) == ("B", 1):
        pixels = (header.nlips or 0) * (header.npixpl or 0)
        if pixels > 0 and header.nlips > 0 and header.scolor in _INKS and not header.srot:
            return _Bitmap(header, -(-pixels // 8))
    return None


class _Bitmap(Overlay):
    @property
    def size(self) -> tuple[int, int] | None:
        is_whole = len(self._data) == self._most_bytes
        return (self.header.npixpl, self.header.nlips) if is_whole else None

    def draw(self) -> Image.Image:
        rows, cols = self.header.nlips, self.header.npixpl
        # Rows are not padded to whole bytes.
        bits = np.unpackbits(np.frombuffer(self._data, np.uint8), count=rows * cols)
        inks = np.array(_INKS[self.header.scolor], np.uint8)
        return Image.fromarray(inks[bits.reshape(rows, cols)])


class _Label(Overlay):
    @property
    def size(self) -> tuple[int, int] | None:
        if not self._data:
            return None
        *_, right, bottom = self._font().getbbox(self._text())
        return max(1, int(right)), max(self._cell_height(), int(bottom))

    def draw(self) -> Image.Image:
        assert self.size
        letters = Image.new("L", self.size)
        ImageDraw.Draw(letters).text((0, 0), self._text(), 255, self._font())
        picture = Image.new("RGBA", self.size, _ink(self.header.ltc))
        picture.putalpha(letters)
        ground = Image.new("RGBA", self.size, _ink(self.header.lbc))
        return Image.alpha_composite(ground, picture)

    def _text(self) -> str:
        return "".join(c if c.isprintable() else " " for c in self._data.decode("latin-1"))

    def _cell_height(self) -> int:
        return max(0, self.header.lch or 0) or _USUAL_CELL_HEIGHT

    def _font(self) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
        return ImageFont.load_default(self._cell_height())


def _ink(colour: tuple[int, int, int] | None) -> tuple[int, int, int, int]:
    """The conformance files spell black as (1, 1, 1), so all zeros is taken for no colour."""
    return (*colour, 255) if colour and any(colour) else _CLEAR
