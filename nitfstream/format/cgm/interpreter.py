"""A metafile's elements, played in order, as the shapes that they paint (2301A 5.1).

An attribute holds until it is set again. The point (0, 0) lies at SLOC, a unit is a pixel, and the
VDC EXTENT gives only the directions of the axes. Angles are worked out in the metafile's own axes,
and the result is flipped last.

`check_structure` reports what the NITF profile asks beyond the encoding (2301A 5.2).
"""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from nitfstream.format.cgm.elements import Element, ElementKind, Fault, read_elements
from nitfstream.format.cgm.shapes import (
    DASHES,
    HATCHES,
    Arc,
    Box,
    FilledArea,
    Font,
    Line,
    Path,
    Point,
    Rgb,
    Shape,
    TextShape,
    bounds,
    box_around,
    without_controls,
)
from nitfstream.format.header import Header
from nitfstream.format.segments import SegmentKind

# The values that an element's last parameter may have.
_ALLOWED: dict[ElementKind, Collection[int]] = {
    ElementKind.COLOUR_SELECTION_MODE: (1,),
    ElementKind.LINE_WIDTH_SPECIFICATION_MODE: (0,),
    ElementKind.EDGE_WIDTH_SPECIFICATION_MODE: (0,),
    ElementKind.TRANSPARENCY: (0, 1),
    ElementKind.CIRCULAR_ARC_CENTRE_CLOSE: (0, 1),
    ElementKind.ELLIPTICAL_ARC_CLOSE: (0, 1),
    ElementKind.LINE_TYPE: DASHES,
    ElementKind.EDGE_TYPE: DASHES,
    ElementKind.INTERIOR_STYLE: (1, 3, 4),
    ElementKind.HATCH_INDEX: HATCHES,
    ElementKind.EDGE_VISIBILITY: (0, 1),
}
_SIZES = (
    ElementKind.LINE_WIDTH,
    ElementKind.EDGE_WIDTH,
    ElementKind.CHARACTER_HEIGHT,
    ElementKind.CIRCLE,
)
_REQUIRED = (
    ElementKind.BEGIN_METAFILE,
    ElementKind.METAFILE_VERSION,
    ElementKind.METAFILE_ELEMENT_LIST,
    ElementKind.METAFILE_DESCRIPTION,
    ElementKind.BEGIN_PICTURE,
    ElementKind.COLOUR_SELECTION_MODE,
    ElementKind.VDC_EXTENT,
    ElementKind.BEGIN_PICTURE_BODY,
    ElementKind.END_PICTURE,
)
# Each delimiter comes once. Between them come the elements of these classes.
_ORDER: tuple[ElementKind | int, ...] = (
    ElementKind.BEGIN_METAFILE,
    1,
    ElementKind.BEGIN_PICTURE,
    2,
    ElementKind.BEGIN_PICTURE_BODY,
    3,
    ElementKind.END_PICTURE,
    ElementKind.END_METAFILE,
)
_MOST_VERTICES = 4096
_NUMBERS_PER_VERTEX = {ElementKind.POLYLINE: 2, ElementKind.POLYGON: 2, ElementKind.POLYGON_SET: 3}


SLACK = 2
"""By how many pixels a producer's idea of a bounding box may differ from ours."""

_PRIMITIVES = 4
_SOLID, _HATCHED, _EMPTY = 1, 3, 4
_PIE = 0
_EDGE_IS_SHOWN, _EDGE_CLOSES = 1, 2
_USUAL_CHARACTER_HEIGHT = 12
_LINE = ElementKind.LINE_COLOUR, ElementKind.LINE_WIDTH, ElementKind.LINE_TYPE
_EDGE = ElementKind.EDGE_COLOUR, ElementKind.EDGE_WIDTH, ElementKind.EDGE_TYPE


class Picture(NamedTuple):
    shapes: list[Shape]
    """The shapes, in the order in which they are painted."""
    faults: list[Fault]
    """Why the shapes may not be all that was meant. A fault that repeats is listed once."""

    def core(self) -> Box | None:
        """Return the box that is inked in any reader, whatever its fonts and line ends."""
        others = bounds((s for s in self.shapes if not isinstance(s, TextShape)), widths=False)
        points = [s.first_ink for s in self.shapes if isinstance(s, TextShape)]
        if others:
            left, top, right, bottom = others
            points += [(left + 0.5, top + 0.5), (right - 0.5, bottom - 0.5)]
        return box_around(points)

    def losses(self) -> Iterator[str]:
        """Yield one sentence on the faults, if there are any."""
        if self.faults:
            first, more = self.faults[0], len(self.faults) - 1
            others = f"; validate lists {more:,} more" if more else ""
            yield f"{first.message} (at byte {first.offset:,} of the metafile){others}"


def read_picture(data: bytes, *, y_is_down: bool = False) -> Picture:
    """Return as much of the picture as can be read. `y_is_down` overrules the VDC EXTENT."""
    painter = _Painter(y_is_down)
    shapes: list[Shape] = []
    faults: dict[str, Fault] = {}
    for item in read_elements(data):
        for fault in [item] if isinstance(item, Fault) else _check_values(item):
            faults.setdefault(fault.message, fault)
        if isinstance(item, Element):
            shapes += painter.take(item)
    return Picture(shapes, list(faults.values()))


def picture_of(subheader: Header, data: bytes) -> Picture:
    """Return a segment's picture, the right way up.

    CGM's usual extent has y running up, and NITF's rows run down. If SBND1 and SBND2 hold the
    picture only when its y runs down, they show what the producer meant.
    """
    picture = read_picture(data)
    stated, core = stated_box(subheader), picture.core()
    if stated and core and not stated.holds(core, SLACK):
        other = read_picture(data, y_is_down=True)
        if stated.holds(other.core() or core, SLACK):
            message = "VDC EXTENT has y running up, but SBND1 and SBND2 show that it runs down"
            return Picture(other.shapes, [*other.faults, Fault(0, message)])
    return picture


def stated_box(subheader: Header) -> Box | None:
    """Return the box of SBND1 and SBND2, counted from SLOC as shapes are."""
    if subheader.kind != SegmentKind.GRAPHIC or not (subheader.sbnd1 and subheader.sbnd2):
        return None
    (top, left), (bottom, right) = subheader.sbnd1, subheader.sbnd2
    row, col = subheader.sloc or (0, 0)
    return Box(left, top, right + 1, bottom + 1).moved(-row, -col)


def _check_values(element: Element) -> Iterator[Fault]:
    """Yield a fault for a value outside the profile, which a picture can only approximate."""
    kind, at, numbers, _ = element
    if kind in _ALLOWED and numbers[-1] not in _ALLOWED[kind]:
        allowed = ", ".join(map(str, _ALLOWED[kind]))
        yield Fault(at, f"{kind} has the value {numbers[-1]}, but the profile has only {allowed}")
    elif kind in _SIZES and numbers[-1] < 0:
        yield Fault(at, f"{kind} has the negative size {numbers[-1]}")
    elif kind == ElementKind.CHARACTER_ORIENTATION and (numbers[0] or numbers[3]):
        yield Fault(at, f"{kind} is {numbers}, but the profile has only upright text")


def check_structure(data: bytes) -> Iterator[Fault]:
    """Yield the faults that change nothing in our picture, but that other readers may refuse."""
    seen: set[ElementKind] = set()
    stage, fonts, is_in_order = 0, 0, True
    for element in read_elements(data):
        if isinstance(element, Fault):
            continue
        kind, at, numbers, strings = element
        own = _ORDER.index(min(kind.group, 3) or kind)
        if is_in_order and (own < stage or (kind in seen and not kind.group)):
            is_in_order = False
            yield Fault(at, f"{kind} is out of order for a metafile of one picture")
        stage = own
        seen.add(kind)
        if kind == ElementKind.FONT_LIST:
            fonts = len(strings)
        elif kind == ElementKind.TEXT_FONT_INDEX and not 1 <= numbers[0] <= max(fonts, 1):
            yield Fault(at, f"{kind} is {numbers[0]}, but the FONT LIST has {fonts} names")
        elif kind == ElementKind.METAFILE_VERSION and numbers != (1,):
            yield Fault(at, f"{kind} is {numbers[0]}, but the profile has only version 1")
        elif (each := _NUMBERS_PER_VERTEX.get(kind)) and len(numbers) > each * _MOST_VERTICES:
            count = len(numbers) // each
            yield Fault(at, f"{kind} has {count:,} vertices; readers need take {_MOST_VERTICES:,}")
    # What a cut metafile lacks follows from the cut.
    missing = [str(kind) for kind in _REQUIRED if kind not in seen]
    if missing and ElementKind.END_METAFILE in seen:
        yield Fault(0, f"the metafile lacks {', '.join(missing)}, which the profile requires")


class _Painter:
    def __init__(self, y_is_down: bool) -> None:
        self._y_is_down = y_is_down
        # Without an extent, the axes are those of the image.
        self._signs = 1, 1
        self._fonts: list[Font] = []
        self._settings: dict[ElementKind, tuple[int, ...]] = {}

    def take(self, element: Element) -> Iterator[Shape]:
        if element.kind.group == _PRIMITIVES:
            yield from self._paint(element)
        elif element.kind == ElementKind.FONT_LIST:
            self._fonts = [Font.named(name) for name in element.strings]
        elif element.kind == ElementKind.VDC_EXTENT:
            x1, y1, x2, y2 = element.numbers
            self._signs = -1 if x2 < x1 else 1, -1 if y2 > y1 and not self._y_is_down else 1
        else:
            self._settings[element.kind] = element.numbers

    def _paint(self, element: Element) -> Iterator[Shape]:
        numbers = element.numbers
        match element.kind:
            case ElementKind.TEXT:
                yield from self._text(self._point(*numbers[:2]), element.strings[0])
            case ElementKind.POLYLINE:
                yield from self._line(Path(self._points(numbers)), *_LINE)
            case ElementKind.POLYGON:
                yield from self._figure(Path(self._points(numbers), is_closed=True))
            case ElementKind.RECTANGLE:
                x1, y1, x2, y2 = numbers
                corners = self._points((x1, y1, x2, y1, x2, y2, x1, y2))
                yield from self._figure(Path(corners, is_closed=True))
            case ElementKind.POLYGON_SET:
                yield from self._polygon_set(numbers)
            case ElementKind.CIRCLE:
                yield from self._figure(Path((), self._circle(*numbers), True))
            case ElementKind.ELLIPSE:
                yield from self._figure(Path((), self._ellipse(*numbers), True))
            case ElementKind.CIRCULAR_ARC_CENTRE | ElementKind.CIRCULAR_ARC_CENTRE_CLOSE:
                circle = self._circle(numbers[0], numbers[1], numbers[6])
                yield from self._arc(circle, numbers[2:6], numbers[7:])
            case ElementKind.ELLIPTICAL_ARC | ElementKind.ELLIPTICAL_ARC_CLOSE:
                yield from self._arc(self._ellipse(*numbers[:6]), numbers[6:10], numbers[10:])

    def _vector(self, x: int, y: int) -> Point:
        return self._signs[0] * x, self._signs[1] * y

    def _point(self, x: int, y: int) -> Point:
        return self._signs[0] * x + 0.5, self._signs[1] * y + 0.5

    def _points(self, numbers: Sequence[int]) -> tuple[Point, ...]:
        return tuple(map(self._point, numbers[::2], numbers[1::2]))

    def _circle(self, x: int, y: int, radius: int) -> Arc:
        return self._ellipse(x, y, x + abs(radius), y, x, y + abs(radius))

    def _ellipse(self, x: int, y: int, x1: int, y1: int, x2: int, y2: int) -> Arc:
        return Arc(self._point(x, y), self._vector(x1 - x, y1 - y), self._vector(x2 - x, y2 - y))

    def _arc(self, whole: Arc, rays: Sequence[int], closure: Sequence[int]) -> Iterator[Shape]:
        start, end = (_angle(whole, self._vector(*ray)) for ray in (rays[:2], rays[2:]))
        # Where the rays coincide, the arc goes all the way round.
        arc = whole._replace(start=start, sweep=round(end - start, 12) % math.tau or math.tau)
        if not closure:
            return self._line(Path(arc=arc), *_LINE)
        return self._figure(Path((arc.centre,) if closure[0] == _PIE else (), arc, True))

    def _polygon_set(self, numbers: Sequence[int]) -> Iterator[Shape]:
        points = tuple(map(self._point, numbers[::3], numbers[1::3]))
        flags = numbers[2::3]
        rings, edges, first = [], list[Path](), 0
        for last, flag in enumerate(flags, 1):
            if flag & _EDGE_CLOSES or last == len(flags):
                rings.append(Path(points[first:last], is_closed=True))
                edges += _shown_edges(points[first:last], flags[first:last])
                first = last
        return self._filled(tuple(rings), edges)

    def _figure(self, ring: Path) -> Iterator[Shape]:
        return self._filled((ring,), [ring])

    def _filled(self, rings: tuple[Path, ...], edges: list[Path]) -> Iterator[Shape]:
        style = self._number(ElementKind.INTERIOR_STYLE, _EMPTY)
        colour = self._settings.get(ElementKind.FILL_COLOUR)
        if style == _SOLID:
            yield FilledArea(rings, colour)
        elif style == _HATCHED:
            if background := self._background():
                yield FilledArea(rings, background)
            yield FilledArea(
                rings, colour, HATCHES.get(self._number(ElementKind.HATCH_INDEX, 1), HATCHES[1])
            )
        elif style != _EMPTY:  # Hollow, which also stands in for a style that we do not know.
            yield from (Line(ring, colour, 1) for ring in rings)
        if self._number(ElementKind.EDGE_VISIBILITY, 0):
            for edge in edges:
                yield from self._line(edge, *_EDGE)

    def _line(
        self, path: Path, colour: ElementKind, width: ElementKind, style: ElementKind
    ) -> Iterator[Shape]:
        pixels = max(1, self._number(width, 1))
        dashes = DASHES.get(self._number(style, 1), ())
        if dashes and (background := self._background()):
            yield Line(path, background, pixels)
        yield Line(path, self._settings.get(colour), pixels, dashes)

    def _text(self, point: Point, string: str) -> Iterator[Shape]:
        if not string:
            return
        index = self._number(ElementKind.TEXT_FONT_INDEX, 1)
        text = TextShape(
            # Letters stand on the top edge of this row, as the conformance files show.
            (point[0] - 0.5, point[1] - 0.5),
            without_controls(string),
            self._settings.get(ElementKind.TEXT_COLOUR),
            abs(self._number(ElementKind.CHARACTER_HEIGHT, 0)) or _USUAL_CHARACTER_HEIGHT,
            self._fonts[index - 1] if 0 < index <= len(self._fonts) else Font(),
        )
        if background := self._background():
            yield FilledArea((text.background(),), background)
        yield text

    def _number(self, kind: ElementKind, default: int) -> int:
        return self._settings.get(kind, (default,))[0]

    def _background(self) -> Rgb | None:
        """Return the colour behind letters and between dashes and hatches, if there is one."""
        is_transparent = self._number(ElementKind.TRANSPARENCY, 1)
        return None if is_transparent else self._settings.get(ElementKind.AUXILIARY_COLOUR)


def _angle(ellipse: Arc, ray: Point) -> float:
    """Return the t at which a ray from the centre meets the ellipse: ray = a first + b second."""
    (ax, ay), (bx, by), (x, y) = ellipse.first, ellipse.second, ray
    sign = -1 if ax * by < ay * bx else 1
    return math.atan2(sign * (ax * y - ay * x), sign * (x * by - y * bx))


def _shown_edges(ring: tuple[Point, ...], flags: Sequence[int]) -> Iterator[Path]:
    """Yield each run of visible edges. A vertex's flag is about the edge that leaves it."""
    hidden = [at for at, flag in enumerate(flags) if not flag & _EDGE_IS_SHOWN]
    if not hidden:
        yield Path(ring, is_closed=True)
        return
    twice = ring + ring
    for after, last in zip(hidden, [*hidden[1:], hidden[0] + len(ring)], strict=True):
        if last > after + 1:
            yield Path(twice[after + 1 : last + 1])
