"""A CGM graphic as SVG, from the same shapes that a preview paints."""

import math
from collections.abc import Iterator
from html import escape

from nitfstream.format.cgm.shapes import (
    HATCH_SPACING,
    Arc,
    Box,
    Family,
    FilledArea,
    Line,
    Path,
    Point,
    Rgb,
    Shape,
    TextShape,
    bounds,
    foreground,
    without_controls,
)
from nitfstream.format.header import Header
from nitfstream.format.security import marking

# For each family, fonts of the same measurements, and the height of their capitals in ems.
_FONTS: dict[Family, tuple[str, float]] = {
    "sans-serif": ("Helvetica, Arial, 'Liberation Sans', sans-serif", 0.716),
    "serif": ("Times, 'Times New Roman', 'Liberation Serif', serif", 0.662),
    "monospace": ("'Liberation Mono', Menlo, Consolas, monospace", 0.659),
}
_MARGIN = 2
# Room for accents and brackets, in heights of a capital.
_HEADROOM = 0.3
_FLAT = 1e-3


def svg_lines(
    subheader: Header, shapes: list[Shape], background: Rgb | None = None
) -> Iterator[str]:
    """Yield the lines of the SVG. Its units are pixels, from the same origin as SLOC."""
    row, col = subheader.sloc or (0, 0)
    box = (bounds(shapes) or Box(0, 0, 1, 1)).moved(row, col)
    tallest = max((shape.height for shape in shapes if isinstance(shape, TextShape)), default=0)
    x, y = box.left - _MARGIN, box.top - _MARGIN - round(tallest * _HEADROOM)
    width, height = box.right + _MARGIN - x, box.bottom + _MARGIN - y
    size = f'width="{width}" height="{height}"'
    yield '<?xml version="1.0" encoding="UTF-8"?>'
    yield f'<svg xmlns="http://www.w3.org/2000/svg" {size} viewBox="{x} {y} {width} {height}">'
    yield f"<title>{_text(subheader.sname or subheader.sid or '')}</title>"
    yield f"<desc>{_text(marking(subheader))}</desc>"
    if background:
        yield f'<rect x="{x}" y="{y}" {size} fill="{_colour(background)}"/>'
    ink = _colour(foreground(background)) if background else "black"
    yield f'<g transform="translate({col} {row})" color="{ink}" fill-rule="evenodd">'
    patterns: dict[str, str] = {}
    for shape in shapes:
        match shape:
            case FilledArea():
                yield from _area(shape, patterns)
            case Line():
                yield _line(shape)
            case TextShape():
                yield _lettering(shape)
    yield "</g>"
    yield "</svg>"


def _area(area: FilledArea, patterns: dict[str, str]) -> Iterator[str]:
    """Yield the SVG of one shape. `patterns` names the hatches that are defined already."""
    fill = _colour(area.colour)
    if area.hatch:
        lines = f'<path d="{" ".join(_hatch_lines(area))}" stroke="{fill}"/>'
        if lines not in patterns:
            patterns[lines] = f"hatch{len(patterns)}"
            size = f'width="{HATCH_SPACING}" height="{HATCH_SPACING}" patternUnits="userSpaceOnUse"'
            yield f'<pattern id="{patterns[lines]}" {size}>{lines}</pattern>'
        fill = f"url(#{patterns[lines]})"
    yield f'<path d="{" ".join(map(_path, area.rings))}" fill="{fill}"/>'


def _hatch_lines(area: FilledArea) -> Iterator[str]:
    """Return the lines that cross one tile of the pattern, or touch a corner of it."""
    reach = 2 * HATCH_SPACING
    for a, b in area.hatch:
        for offset in (-HATCH_SPACING, 0, HATCH_SPACING, reach) if a and b else (0,):
            x, y = offset + 0.5, 0.5
            yield _path(Path(((x - b * reach, y + a * reach), (x + b * reach, y - a * reach))))


def _line(line: Line) -> str:
    path = line.path
    style = f'fill="none" stroke="{_colour(line.colour)}" stroke-width="{line.width}"'
    if path.is_dot:
        path = Path((next(path.outermost()),), is_closed=True)
        style += ' stroke-linecap="round"'
    elif not path.has_square_corners:
        style += ' stroke-linejoin="round"'
    if line.dashes:
        style += f' stroke-dasharray="{_numbers(*(line.width * each for each in line.dashes))}"'
    return f'<path d="{_path(path)}" {style}/>'


def _lettering(text: TextShape) -> str:
    families, capital = _FONTS[text.font.family]
    attributes = {
        "x": _numbers(text.start[0]),
        "y": _numbers(text.start[1]),
        "fill": _colour(text.colour),
        "font-family": families,
        "font-size": _numbers(text.height / capital),
        "font-weight": "bold" if text.font.is_bold else None,
        "font-style": "italic" if text.font.is_italic else None,
        "textLength": _numbers(text.length),
        "lengthAdjust": "spacingAndGlyphs",
        "xml:space": "preserve",
    }
    spelt = " ".join(f'{name}="{value}"' for name, value in attributes.items() if value)
    return f"<text {spelt}>{_text(text.letters)}</text>"


def _path(path: Path) -> str:
    start = path.arc.at(path.arc.start) if path.arc else path.points[0]
    steps = list(_arc(path.arc)) if path.arc else []
    steps += (f"L{_numbers(*point)}" for point in path.points[0 if path.arc else 1 :])
    return " ".join([f"M{_numbers(*start)}", *steps, *"Z" * path.is_closed])


def _arc(arc: Arc) -> Iterator[str]:
    """Give an arc in quarters at most: SVG knows an arc by its ends, and loses a half turn."""
    (ax, ay), (bx, by) = arc.first, arc.second
    # The longest diameter lies where the distance from the centre stops growing.
    peak = math.atan2(2 * (ax * bx + ay * by), ax * ax + ay * ay - bx * bx - by * by) / 2
    about_origin = arc._replace(centre=(0, 0))
    major: Point = about_origin.at(peak)
    radii = math.hypot(*major), math.hypot(*about_origin.at(peak + math.pi / 2))
    if radii[1] < _FLAT:
        yield from (f"L{_numbers(*point)}" for point in arc.outermost())
        return
    tilt = math.degrees(math.atan2(major[1], major[0]))
    count = math.ceil(arc.sweep / (math.pi / 2) - _FLAT) or 1
    for step in range(1, count + 1):
        end = arc.at(arc.start + arc.sweep * step / count)
        yield f"A{_numbers(*radii, tilt, 0, ax * by > ay * bx, *end)}"


def _numbers(*values: float) -> str:
    return " ".join(f"{value:z.3f}".rstrip("0").rstrip(".") for value in values)


def _colour(colour: Rgb | None) -> str:
    return f"#{bytes(colour).hex()}" if colour else "currentColor"


def _text(text: str) -> str:
    return escape(without_controls(text), quote=False)
