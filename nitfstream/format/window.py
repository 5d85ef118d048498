"""`Window`: a rectangle of an image's pixels, and the arithmetic of rectangles."""

from typing import NamedTuple


class Window(NamedTuple):
    """A rectangle of pixels. Wherever a window is wanted, a plain tuple of four will do.

    Attributes:
        row: The first row, from 0.
        col: The first column, from 0.
        height: The number of rows.
        width: The number of columns.

    Examples:
        >>> import nitfstream, numpy
        >>> nitfstream.write("scene.ntf", numpy.zeros((64, 64), "uint8"))
        >>> corner = nitfstream.Window(row=0, col=0, height=10, width=20)
        >>> nitfstream.read("scene.ntf", window=corner).shape
        (1, 10, 20)
    """

    row: int
    col: int
    height: int
    width: int


def intersection(a: Window, b: Window) -> Window | None:
    """Return the pixels that two windows share, or None if they share none."""
    top, left = max(a.row, b.row), max(a.col, b.col)
    bottom = min(a.row + a.height, b.row + b.height)
    right = min(a.col + a.width, b.col + b.width)
    return Window(top, left, bottom - top, right - left) if bottom > top and right > left else None


def slices(inner: Window, outer: Window) -> tuple[slice, slice]:
    """Return the rows and columns that `inner` takes up in an array that holds `outer`."""
    top, left = inner.row - outer.row, inner.col - outer.col
    return slice(top, top + inner.height), slice(left, left + inner.width)


def ceil_div(extent: int, step: int) -> int:
    """Return how many steps it takes to cover an extent."""
    return -(-extent // step)
