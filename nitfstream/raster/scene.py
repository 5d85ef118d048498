"""Segments painted in their places, the highest display level last (2500C 5.3)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from PIL import Image

from nitfstream.format.cgm.shapes import Box, Colour, foreground, union
from nitfstream.format.header import Header
from nitfstream.format.placement import extent, levels, positions
from nitfstream.format.segments import SegmentKind
from nitfstream.limits import DRAWING_LEAST_AREA, DRAWING_PASSES
from nitfstream.raster.drawing.canvas import Canvas
from nitfstream.raster.drawing.effort import Effort

# A scene with no side this long would be a speck, and is enlarged.
_TINY_SIDE = 8
_ENLARGED_SIDE = 128
# With no image to frame them, graphics would otherwise touch the edges.
_MARGIN = 8


class Figure(NamedTuple):
    """One segment. `box` counts from its position, and that is the origin of its canvas."""

    at: int
    """Its place among the file's segments."""
    box: Box
    paint: Callable[[Canvas], None]


def compose(
    subheaders: Sequence[Header], figures: Sequence[Figure], background: Colour, size: int
) -> Image.Image:
    """The figures, scaled by a whole factor so that no side is longer than `size`."""
    places = [place or (0, 0) for place in positions(subheaders)]
    frame = union([Box(0, 0, 1, 1), *(figure.box.moved(*places[figure.at]) for figure in figures)])
    if not any(subheaders[figure.at].kind == SegmentKind.IMAGE for figure in figures):
        rows, cols = extent(subheaders)
        margin = _MARGIN if figures else 0
        frame = union([frame, frame.moved(margin, margin), Box(0, 0, cols, rows)])
    width, height = frame.right - frame.left, frame.bottom - frame.top
    longest = max(width, height)
    reduction = -(-longest // size)
    zoom = min(size, _ENLARGED_SIDE) // longest if figures and longest < _TINY_SIDE else 1
    shown = -(-width * zoom // reduction), -(-height * zoom // reduction)
    scene, scale = Image.new("RGB", shown, background), zoom / reduction
    effort = Effort(DRAWING_PASSES * max(scene.width * scene.height, DRAWING_LEAST_AREA))
    for figure in sorted(figures, key=lambda figure: _display_level(subheaders[figure.at])):
        row, col = places[figure.at]
        origin = (col - frame.left) * scale, (row - frame.top) * scale
        figure.paint(Canvas(scene, origin, scale, foreground(background), effort))
    return scene


def _display_level(subheader: Header) -> int:
    own = levels(subheader)
    return (own.display or 0) if own else 0
