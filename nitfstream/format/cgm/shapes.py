"""The shapes of a metafile: the one geometry behind the preview, the SVG and the bounding box.

Coordinates are pixels from the corner of the pixel at SLOC, with x to the right and y down, so that
pixel's centre is (0.5, 0.5). Curves stay exact here, and only a picture cuts them into lines. A
colour of None is the foreground of whatever shows the graphic.

Text takes the same room whichever font stands in for the one that a metafile names.
CHARACTER HEIGHT is the height of a capital (2301A 5.1.1.4.2), and nothing gives a width. Producers
frame their captions, and work out SBND2, as if that height were the font's em. So letters here have
the full height but that narrower width, which keeps a caption inside the frame drawn round it.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Literal, NamedTuple, Self, TypeAlias

Family: TypeAlias = Literal["sans-serif", "serif", "monospace"]

_DESCENT = 0.3
"""How far letters reach below the baseline, for a capital of height 1."""

# Characters by their advance in Helvetica, in ems. Any other is as wide as a digit.
_BY_ADVANCE = {
    0.22: "'ijl",
    0.28: " !,./:;I[\\]ft|",
    0.34: '"()*-`r{}',
    0.50: "J^cksvxyz",
    0.60: "+<=>FTZ~",
    0.67: "&ABEKPSVXY",
    0.72: "CDHNRUw",
    0.78: "GOQ",
    0.83: "Mm",
    0.95: "%@W",
}
_ADVANCES = {letter: advance for advance, letters in _BY_ADVANCE.items() for letter in letters}
_DIGIT = 0.556
_FIXED_PITCH = 0.6
_SERIF_NARROWING = 0.92
_BOLD_WIDENING = 1.06


Rgb: TypeAlias = tuple[int, ...]
Point: TypeAlias = tuple[float, float]

# The profile gives no sizes for dashes and hatches, so these are ours.
DASHES = {1: (), 2: (4, 2), 3: (1, 2), 4: (4, 2, 1, 2), 5: (4, 2, 1, 2, 1, 2)}
"""By line type, the lengths of ink and gap in turn, in line widths."""

HATCH_SPACING = 8
HATCHES = {
    1: ((0, 1),),
    2: ((1, 0),),
    3: ((1, 1),),
    4: ((1, -1),),
    5: ((0, 1), (1, 0)),
    6: ((1, 1), (1, -1)),
}
"""By hatch index, each (a, b) for which a line runs where a column + b row is a whole spacing."""

_BACKGROUND_DESCENT = 0.2
_SIDE_BEARING = 0.15
_ROUNDING = 1e-6


class Font(NamedTuple):
    family: Family = "sans-serif"
    is_bold: bool = False
    is_italic: bool = False

    @classmethod
    def named(cls, name: str) -> Self:
        """Return the font nearest to a FONT LIST name, such as HERSHEY/SIMPLEX_SCRIPT."""

        def says(*parts: str) -> bool:
            return any(part in name.upper() for part in parts)

        family: Family = "serif" if says("TIMES", "COMPLEX", "TRIPLEX") else "sans-serif"
        return cls(
            "monospace" if says("COURIER") else family,
            says("BOLD", "DUPLEX", "TRIPLEX"),
            says("ITALIC", "OBLIQUE", "SCRIPT"),
        )

    def advance(self, letter: str) -> float:
        """Return how far a letter moves the pen, for a capital of height 1."""
        if self.family == "monospace":
            return _FIXED_PITCH
        advance = _ADVANCES.get(letter, _DIGIT) * (_BOLD_WIDENING if self.is_bold else 1)
        return advance * (_SERIF_NARROWING if self.family == "serif" else 1)


class Box(NamedTuple):
    """A rectangle of whole pixels. `right` and `bottom` are the first that lie outside."""

    left: int
    top: int
    right: int
    bottom: int

    @property
    def corners(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """The row and column of its first and last pixels, as SBND1 and SBND2 give them."""
        return (self.top, self.left), (self.bottom - 1, self.right - 1)

    def moved(self, row: int, col: int) -> "Box":
        return Box(self.left + col, self.top + row, self.right + col, self.bottom + row)

    def holds(self, other: "Box", slack: int = 0) -> bool:
        before = max(self.left - other.left, self.top - other.top)
        return max(before, other.right - self.right, other.bottom - self.bottom) <= slack


class Arc(NamedTuple):
    """The points centre + first cos t + second sin t, for t from `start` to `start + sweep`."""

    centre: Point
    first: Point
    second: Point
    start: float = 0
    sweep: float = math.tau

    def at(self, t: float) -> Point:
        (x, y), (ax, ay), (bx, by) = self.centre, self.first, self.second
        cos, sin = math.cos(t), math.sin(t)
        return x + ax * cos + bx * sin, y + ay * cos + by * sin

    def outermost(self) -> Iterator[Point]:
        """Yield the arc's ends, and the points between them where x or y turns back."""
        yield self.at(self.start)
        for a, b in zip(self.first, self.second, strict=True):
            for t in (math.atan2(b, a), math.atan2(-b, -a)):
                if (t - self.start) % math.tau < self.sweep:
                    yield self.at(t)
        yield self.at(self.start + self.sweep)


class Path(NamedTuple):
    """A line along the arc, if there is one, and then straight through the points."""

    points: tuple[Point, ...] = ()
    arc: Arc | None = None
    is_closed: bool = False

    def outermost(self) -> Iterator[Point]:
        yield from self.arc.outermost() if self.arc else ()
        yield from self.points

    @property
    def is_dot(self) -> bool:
        return len(set(self.outermost())) == 1

    @property
    def has_square_corners(self) -> bool:
        """True if every side is level or upright. Other paths have round corners."""
        sides = pairwise(self.points + self.points[: self.is_closed])
        return not self.arc and all(a[0] == b[0] or a[1] == b[1] for a, b in sides)


class FilledArea(NamedTuple):
    """The area inside an odd number of the rings. It is solid if `hatch` is empty."""

    rings: tuple[Path, ...]
    colour: Rgb | None
    hatch: tuple[tuple[int, int], ...] = ()


class Line(NamedTuple):
    """Ink centred on a path, and cut off flat at its ends. It is solid if `dashes` is empty."""

    path: Path
    colour: Rgb | None
    width: int
    dashes: tuple[int, ...] = ()


class TextShape(NamedTuple):
    """Upright letters. `start` is the left end of the baseline, and `height` that of a capital."""

    start: Point
    letters: str
    colour: Rgb | None
    height: int
    font: Font

    @property
    def length(self) -> float:
        return self.height * sum(map(self.font.advance, self.letters))

    @property
    def first_ink(self) -> Point:
        """A point that the first letter reaches in any font, however wide its side bearing."""
        return self.start[0] + max(0.5, self.height * _SIDE_BEARING), self.start[1] - 0.5

    def background(self) -> Path:
        """Return the box behind the letters. It is tight, lest it hide a frame round them."""
        x, y = self.start
        top, bottom = y - self.height, y + int(self.height * _BACKGROUND_DESCENT)
        right = x + int(self.length)
        return Path(((x, top), (right, top), (right, bottom), (x, bottom)), is_closed=True)


Shape: TypeAlias = FilledArea | Line | TextShape


def without_controls(letters: str) -> str:
    """Replace control characters by spaces: they have no glyph, and XML cannot hold them."""
    return "".join(letter if letter.isprintable() else " " for letter in letters)


def foreground(background: Rgb) -> Rgb:
    """Return black or white, whichever stands out, for shapes with no colour of their own."""
    return (255, 255, 255) if sum(background) < 3 * 128 else (0, 0, 0)


def bounds(shapes: Iterable[Shape], *, widths: bool = True) -> Box | None:
    """Return the box that the shapes reach. Without `widths`, every line is one pixel wide."""
    return box_around(point for shape in shapes for point in _outermost(shape, widths))


def box_around(points: Iterable[Point]) -> Box | None:
    """Return the box that holds a pixel centred on each point, or None if there are none."""
    left = top = math.inf
    right = bottom = -math.inf
    for x, y in points:
        left, top, right, bottom = min(left, x), min(top, y), max(right, x), max(bottom, y)
    if left > right:
        return None
    half = 0.5 - _ROUNDING
    low, high = math.floor, math.ceil
    return Box(low(left - half), low(top - half), high(right + half), high(bottom + half))


def union(boxes: Iterable[Box]) -> Box:
    lefts, tops, rights, bottoms = zip(*boxes, strict=True)
    return Box(min(lefts), min(tops), max(rights), max(bottoms))


def _outermost(shape: Shape, widths: bool) -> Iterator[Point]:
    match shape:
        case FilledArea():
            for ring in shape.rings:
                yield from ring.outermost()
        case Line():
            yield from _widened(shape.path, (shape.width - 1) / 2 if widths else 0)
        case TextShape(start=(x, y)):
            yield x + 0.5, y - shape.height + 0.5
            yield x + shape.length - 0.5, y + shape.height * _DESCENT - 0.5


def _widened(path: Path, reach: float) -> Iterator[Point]:
    points = list(dict.fromkeys(path.outermost()))
    if len(points) == len(path.points) > 1 and not (path.is_closed or path.arc):
        # A flat end reaches out to the sides only.
        for (x, y), (to_x, to_y) in (points[:2], points[:-3:-1]):
            scale = reach / math.hypot(to_x - x, to_y - y)
            yield x + (to_y - y) * scale, y - (to_x - x) * scale
            yield x - (to_y - y) * scale, y + (to_x - x) * scale
        points = points[1:-1]
    for x, y in points:
        yield x - reach, y - reach
        yield x + reach, y + reach
