"""What is wanted of a file's pixels. It is fixed before the first byte is parsed."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from nitfstream.errors import UsageError
from nitfstream.format.window import Window

_MOST_REDUCTION = 1 << 37  # 999 joined segments of 99,999,999 rows.


@dataclass(frozen=True, kw_only=True)
class Selection:
    """The parser may pass over what is not selected. It may also deliver more than is."""

    pixels: bool = True
    """If false, images are split into blocks only where nothing else gives their length."""
    pad_codes: bool = False
    """Whether the start of each mask table is read even so, for the image's no-data value."""
    image: int | None = None
    """None for every image."""
    join: bool = False
    """Whether the segments that continue an image downwards count as part of it."""
    window: Window | None = None
    bands: tuple[int, ...] | None = None
    reduce: int = 1
    fit: int | None = None
    """For a preview: an image may come as a draft, with its longer side halved down to this."""

    @classmethod
    def of(
        cls,
        image: int | None = None,
        window: Sequence[int] | None = None,
        bands: Sequence[int] | None = None,
        reduce: int = 1,
        *,
        join: bool = False,
    ) -> Self:
        """From a caller's arguments, which are checked as far as they can be without the file."""
        return cls(
            image=None if image is None else _whole_number(image, "image"),
            join=join,
            window=None if window is None else _checked_window(window),
            bands=None if bands is None else _checked_bands(bands),
            reduce=_checked_reduction(reduce),
        )

    def includes(self, image: int) -> bool:
        """Whether this image segment's pixels may be wanted."""
        if not self.pixels:
            return False
        return self.image is None or image == self.image or (self.join and image > self.image)

    def reduction_of(self, rows: int, cols: int) -> int:
        """The most by which a codec may reduce an image of this size."""
        if self.fit is None:
            return self.reduce
        return 1 << max(1, max(rows, cols) // self.fit).bit_length() - 1

    def touches(self, image: int, window: Window, bands: tuple[int, ...]) -> bool:
        """Whether a block may hold selected pixels, as far as the block alone can tell."""
        if not self.includes(image) or (self.bands and set(self.bands).isdisjoint(bands)):
            return False
        return self.join or not self.window or bool(self.window._overlap(window))

    @property
    def is_cut(self) -> bool:
        """Whether it leaves out enough of an image that seeking pays, even over a network."""
        return bool(not self.pixels or self.window or self.bands)

    @property
    def is_partial(self) -> bool:
        """Whether it is cut or reduced, so that seeking may pay."""
        return bool(self.is_cut or self.reduce > 1 or self.fit)


EVERYTHING = Selection()
NO_PIXELS = Selection(pixels=False)


def _whole_number(value: int, name: str) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise UsageError(f"{name} is {value!r}, expected a whole number") from None


def _checked_window(window: Sequence[int]) -> Window:
    try:
        checked = Window(*map(operator.index, window))
    except TypeError:
        raise UsageError(f"the window is {window!r}, expected (row, col, height, width)") from None
    if min(checked.row, checked.col) < 0 or min(checked.height, checked.width) < 1:
        raise UsageError(f"{checked} is empty or starts outside the image")
    return checked


def _checked_bands(bands: Sequence[int]) -> tuple[int, ...]:
    try:
        checked = tuple(map(operator.index, bands))
    except TypeError:
        checked = ()
    if not checked or min(checked) < 0:
        raise UsageError(f"bands is {bands!r}, expected a list of band numbers, counted from 0")
    return checked


def _checked_reduction(reduce: int) -> int:
    factor = _whole_number(reduce, "reduce")
    if factor < 1 or factor & (factor - 1):
        raise UsageError(f"reduce is {factor}, expected a power of two such as 2, 4 or 8")
    if factor > _MOST_REDUCTION:
        raise UsageError(f"reduce is {factor}, but {_MOST_REDUCTION} makes one pixel of any image")
    return factor
