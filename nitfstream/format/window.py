"""`Window`: a rectangle of an image's pixels."""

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

    def _overlap(self, other: "Window") -> "Window | None":
        top, left = max(self.row, other.row), max(self.col, other.col)
        bottom = min(self.row + self.height, other.row + other.height)
        right = min(self.col + self.width, other.col + other.width)
        return (
            Window(top, left, bottom - top, right - left) if bottom > top and right > left else None
        )

    def _within(self, outer: "Window") -> tuple[slice, slice]:
        """Where this window lies in an array that holds `outer`."""
        top, left = self.row - outer.row, self.col - outer.col
        return slice(top, top + self.height), slice(left, left + self.width)
