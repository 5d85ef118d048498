"""`Canvas`: paints the shapes of a CGM graphic on a picture, antialiased.

Paths become polygons: curves are cut into straight lines, and lines get their width and dashes.
Each row of pixels is crossed by `_SCANS` scan lines. Sorting the points where the edges cross a
line gives the spans of it that lie inside, and these are measured exactly. Shapes that overlap or
touch are therefore painted once, with no seam. The picture is worked through in bands of rows, so
that memory is bounded and a long slanted line costs little more than its length.

Text uses the font that comes with Pillow, fitted to the metrics of `format.cgm.shapes`. Each letter
is drawn once, large. A line of text is put together from reduced copies at a few times the
picture's resolution, and averaged down, so that it can start anywhere within a pixel.

All work is charged to a `DrawingBudget`, since eight bytes can ask for millions of pixels.
"""

import math
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from nitfstream.errors import LimitError
from nitfstream.format.cgm.shapes import (
    HATCH_SPACING,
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
)

_Floats: TypeAlias = NDArray[np.float64]

_LARGEST_CAPITAL = 128
_SMALLEST_CAPITAL = 16
_OVERSAMPLING = 4
# The room round a letter's own box, in heights of a capital.
_MARGIN = 0.375
_SLANT = 0.25
_BOLDNESS = 0.018
# Narrowing makes upright strokes thin, and this gives them their weight back.
_WEIGHT = 0.008
# In a font of fixed pitch, a narrow letter is centred rather than stretched further than this.
_MOST_STRETCH = 0.85
_LETTER_COST = 1500
_SIGNS_IN_FONT = "©«°±´·»"  # noqa: RUF001
_SCANS = 8
_BAND_ROWS = 128
_MOST_CROSSINGS = 1 << 19
_CROSSING_COST = 20
# How far, in pixels of the picture, a straight line may stray from the curve that it stands for.
_TOLERANCE = 0.05
_VERTEX_COST = 300
_DASH_COST = 2000
_TINY = 1e-6
_SQUARE = np.array([(-1.0, -1.0), (1, -1), (1, 1), (-1, 1)])
_HATCH_COST = 2
_ROUNDING = 1e-6


class DrawingBudget:
    """The drawing that is still allowed, in pixels painted. Work is paid for before it is done."""

    def __init__(self, allowance: int) -> None:
        self.left = allowance

    def spend(self, pixels: float) -> None:
        if pixels > self.left:
            raise LimitError("it asks for more drawing than the limit on one picture allows")
        self.left -= int(pixels)


class _CoveragePatch(NamedTuple):
    """The coverage, from 0 to 1, of the pixels from (`left`, `top`) on."""

    left: int
    top: int
    coverage: _Floats


@dataclass(eq=False, repr=False)
class Canvas:
    """A picture, on which the point p of a shape lies at `origin` + p `scale`.

    Lines, dashes and hatches never get finer than they are at full size, so that they can still be
    told apart in a reduced picture.
    """

    image: Image.Image
    origin: Point
    scale: float
    foreground: Rgb
    budget: DrawingBudget

    def paint(self, shapes: Iterable[Shape]) -> None:
        """Paint shapes until the budget is spent, and then raise `LimitError`."""
        for shape in shapes:
            colour = shape.colour or self.foreground
            match shape:
                case FilledArea():
                    rings = [_flatten(ring, self.scale, self.budget) for ring in shape.rings]
                    edges = np.concatenate([_edges_of(ring) for ring in rings])
                    self._fill(edges, colour, shape.hatch, even_odd=True)
                case Line():
                    self._fill(_stroke(shape, self.scale, self.budget), colour, (), even_odd=False)
                case TextShape():
                    size = self.image.size
                    if mask := _letter_mask(shape, self.origin, self.scale, size, self.budget):
                        self.image.paste(colour, *mask)

    def place(self, picture: Image.Image, box: Box) -> None:
        """Fit an RGBA picture to whole pixels. Boxes that touch leave no gap, and none vanishes."""
        left, top, right, bottom = (
            math.ceil(origin + edge * self.scale - _ROUNDING)
            for edge, origin in zip(box, self.origin * 2, strict=True)
        )
        left, top = min(left, right - 1), min(top, bottom - 1)
        method = Image.Resampling.NEAREST if self.scale > 1 else Image.Resampling.BILINEAR
        fitted = picture.resize((right - left, bottom - top), method)
        self.image.paste(fitted, (left, top), fitted)

    def _fill(
        self, edges: _Floats, colour: Rgb, hatch: tuple[tuple[int, int], ...], *, even_odd: bool
    ) -> None:
        edges = edges + self.origin * 2
        for patch in _cover(edges, self.image.size, self.budget, even_odd=even_odd):
            coverage = patch.coverage * self._hatching(patch, hatch) if hatch else patch.coverage
            mask = Image.fromarray((coverage * 255 + 0.5).astype(np.uint8))
            self.image.paste(colour, (patch.left, patch.top), mask)

    def _hatching(self, patch: _CoveragePatch, hatch: tuple[tuple[int, int], ...]) -> _Floats:
        self.budget.spend(patch.coverage.size * _HATCH_COST)
        width = max(round(self.scale), 1)
        spacing = HATCH_SPACING * width
        rows, cols = (np.arange(count) for count in patch.coverage.shape)
        rows, cols = rows + patch.top - int(self.origin[1]), cols + patch.left - int(self.origin[0])
        # The ink of one period, with a line along the middle of the pixel at SLOC.
        centre = (width - 1) / 2
        ink = np.zeros((spacing, spacing))
        down, across = np.ogrid[:spacing, :spacing]
        for a, b in hatch:
            phase = (a * (across - centre) + b * (down - centre)) % spacing
            distance = np.minimum(phase, spacing - phase) / math.hypot(a, b)
            ink = np.maximum(ink, np.clip((width + 1) / 2 - distance, 0, 1))
        return ink[rows % spacing][:, cols % spacing]


def _letter_mask(
    text: TextShape, origin: Point, scale: float, size: tuple[int, int], budget: DrawingBudget
) -> tuple[tuple[int, int], Image.Image] | None:
    """Return the text's top left pixel and opacity, or None if it is outside the picture."""
    x, y = origin[0] + text.start[0] * scale, origin[1] + text.start[1] * scale
    height = max(text.height * scale, 1)
    margin = height * _MARGIN
    left, top = max(0, math.floor(x - margin)), max(0, math.floor(y - height - margin))
    right = min(size[0], math.ceil(x + text.length * scale + margin))
    bottom = min(size[1], math.ceil(y + margin))
    if left >= right or top >= bottom:
        return None
    capital = 2 ** math.ceil(math.log2(height * _OVERSAMPLING))
    capital = min(max(capital, _SMALLEST_CAPITAL), _LARGEST_CAPITAL)
    zoom = capital / height
    width, rows = (right - left) * zoom, (bottom - top) * zoom
    budget.spend(width * rows + (right - left) * (bottom - top) + len(text.letters) * _LETTER_COST)
    strip = Image.new("L", (math.ceil(width), math.ceil(rows)))
    pen, letter_top = (x - left) * zoom, round((y - top - height - margin) * zoom)
    for letter in text.letters:
        advance = text.font.advance(letter) * text.height * scale * zoom
        if letter != " ":
            glyph = _fitted(letter, text.font, capital, round(advance))
            strip.paste(255, (round(pen + (advance - glyph.width) / 2), letter_top), glyph)
        pen += advance
    method = Image.Resampling.BOX if zoom >= 2 else Image.Resampling.BICUBIC
    return (left, top), strip.resize((right - left, bottom - top), method, (0, 0, width, rows))


@lru_cache(512)
def _fitted(letter: str, font: Font, capital: int, advance: int) -> Image.Image:
    glyph = _glyph(_in_font(letter), font.is_bold, font.is_italic)
    reduction = capital / _LARGEST_CAPITAL
    own_advance = glyph.width - 2 * _MARGIN * _LARGEST_CAPITAL
    stretch = min(advance / max(own_advance, 1), reduction * _MOST_STRETCH)
    size = max(1, round(glyph.width * stretch)), round(glyph.height * reduction)
    return glyph.resize(size, Image.Resampling.BOX)


@cache
def _glyph(letter: str, is_bold: bool, is_italic: bool) -> Image.Image:
    """Return a letter of the largest size, with the margin on all sides."""
    margin = round(_LARGEST_CAPITAL * _MARGIN)
    spread = round(_LARGEST_CAPITAL * (_WEIGHT + _BOLDNESS * is_bold))
    size = round(_typeface().getlength(letter)) + 2 * margin, _LARGEST_CAPITAL + 2 * margin
    glyph = Image.new("L", size)
    # Weight is added to the sides only, so that the height stays true.
    for shift in range(-2 * spread, 2 * spread + 1, 2):
        start = margin + shift, margin + _LARGEST_CAPITAL
        ImageDraw.Draw(glyph).text(start, letter, 255, _typeface(), anchor="ls")
    if is_italic:
        shear = 1, _SLANT, -_SLANT * glyph.height / 2, 0, 1, 0
        return glyph.transform(size, Image.Transform.AFFINE, shear, Image.Resampling.BILINEAR)
    return glyph


@cache
def _typeface() -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    em = 1000
    capital = -ImageFont.load_default(em).getbbox("H", anchor="ls")[1]
    return ImageFont.load_default(em * _LARGEST_CAPITAL / capital)


def _in_font(letter: str) -> str:
    """Return a letter without its accent, as the font has little beyond ASCII."""
    if letter.isascii() or letter in _SIGNS_IN_FONT:
        return letter
    plain = unicodedata.normalize("NFD", letter)[0]
    return plain if plain.isascii() else letter


def _edges_of(polygons: _Floats) -> _Floats:
    """Return polygons of shape (..., vertices, 2) as rows of x0, y0, x1, y1."""
    return np.concatenate([polygons, np.roll(polygons, -1, axis=-2)], axis=-1).reshape(-1, 4)


def _cover(
    edges: _Floats, size: tuple[int, int], budget: DrawingBudget, *, even_odd: bool
) -> Iterator[_CoveragePatch]:
    """Yield the area that the edges enclose in a picture, by the even-odd or the non-zero rule."""
    width, height = size
    # An edge crosses the scans from `first` up to, but not including, `last`.
    scans = np.clip(np.ceil(edges[:, 1::2] * _SCANS - 0.5), 0, height * _SCANS).astype(np.int64)
    first, last = scans.min(axis=1), scans.max(axis=1)
    if not (first < last).any():
        return
    top, end, rows = int(first.min()) // _SCANS, math.ceil(last.max() / _SCANS), _BAND_ROWS
    while top < end:
        budget.spend(len(edges))
        bottom = min(top + rows, end)
        starts = np.maximum(first, top * _SCANS)
        counts = np.maximum(np.minimum(last, bottom * _SCANS) - starts, 0)
        total = int(counts.sum())
        if total > _MOST_CROSSINGS and rows > 1:
            rows //= 2
            continue
        if total:
            budget.spend(total * _CROSSING_COST)
            scan, x, steps = _crossings(edges, starts, counts, even_odd)
            if len(x):
                yield _measure(scan // _SCANS, np.clip(x, 0, width), steps, budget)
        top = bottom


def _crossings(
    edges: _Floats, starts: NDArray[np.int64], counts: NDArray[np.int64], even_odd: bool
) -> tuple[NDArray[np.int64], _Floats, NDArray[np.int64]]:
    """Return, in order, the scan and the x of each point where a span begins (1) or ends (-1)."""
    x0, y0, x1, y1 = np.repeat(edges, counts, axis=0).T
    scan = np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(len(x0))
    x = x0 + ((scan + 0.5) / _SCANS - y0) * (x1 - x0) / (y1 - y0)
    order = np.lexsort((x, scan))
    # The polygons are closed, so the winding number is back at zero after each scan.
    winding = np.cumsum(np.where(y1 > y0, 1, -1)[order])
    inside = winding & 1 if even_odd else (winding != 0).astype(np.int64)
    steps = np.diff(inside, prepend=0)
    changes = steps != 0
    return scan[order[changes]], x[order[changes]], steps[changes]


def _measure(
    rows: NDArray[np.int64], x: _Floats, steps: NDArray[np.int64], budget: DrawingBudget
) -> _CoveragePatch:
    cols = x.astype(np.int64)
    left, top = int(cols.min()), int(rows[0])
    width, height = int(cols.max()) - left + 2, int(rows[-1]) - top + 1
    budget.spend(width * height)
    # A step is shared between its pixel and the next, and summing along the row spreads it.
    cells, later = (rows - top) * width + cols - left, (x - cols) * steps
    shares = np.concatenate([steps - later, later]) / _SCANS
    changes = np.bincount(np.concatenate([cells, cells + 1]), shares, width * height)
    return _CoveragePatch(
        left, top, np.cumsum(changes.reshape(height, width), axis=1, dtype=np.float64)
    )


def _flatten(path: Path, scale: float, budget: DrawingBudget) -> _Floats:
    """Return the vertices of a path, of shape (n, 2), in pixels of the picture."""
    points = np.array(path.points, np.float64).reshape(-1, 2)
    if arc := path.arc:
        radius = math.hypot(*arc.first, *arc.second) * scale
        steps = math.ceil(arc.sweep * math.sqrt(max(radius, 1) / (8 * _TOLERANCE)))
        budget.spend(steps * _VERTEX_COST)
        t = np.linspace(arc.start, arc.start + arc.sweep, steps + 1)[:, None]
        curve = np.add(arc.centre, np.cos(t) * arc.first + np.sin(t) * arc.second)
        points = np.concatenate([curve, points])
    return points * scale


def _stroke(line: Line, scale: float, budget: DrawingBudget) -> _Floats:
    """Return the edges of a line's ink, at least a pixel wide, for the non-zero rule."""
    width, is_closed = max(line.width * scale, 1), line.path.is_closed
    points = _flatten(line.path, scale, budget)
    if is_closed:
        points = np.concatenate([points, points[:1]])
    points = points[np.append(True, np.abs(np.diff(points, axis=0)).max(axis=1) > _TINY)]
    if len(points) == 1:
        return _edges_of(points + (_SQUARE / 2 if width == 1 else _disc(width / 2, budget)))
    sides = np.diff(points, axis=0)
    directions = sides / np.hypot(*sides.T)[:, None]
    if not is_closed:  # A line takes in the whole of its first and last pixels.
        points[0] -= directions[0] * max(scale, 1) / 2
        points[-1] += directions[-1] * max(scale, 1) / 2
    distances = np.append(0, np.cumsum(np.hypot(*np.diff(points, axis=0).T)))
    changes = _dash_ends(line.dashes, width, distances[-1], budget)

    def is_inked(distance: _Floats) -> NDArray[np.bool_]:
        return np.equal(np.searchsorted(changes, distance, "right") % 2, 0)

    # The ink is a rectangle for each stretch between vertices and ends of dashes, and the corners.
    cuts = np.sort(np.concatenate([distances, changes]))
    middles = (cuts[:-1] + cuts[1:]) / 2
    inked = is_inked(middles) & (np.diff(cuts) > _TINY)
    at_cuts = np.stack([np.interp(cuts, distances, axis) for axis in points.T], axis=1)
    starts, ends = at_cuts[:-1][inked], at_cuts[1:][inked]
    normals = directions[:, ::-1] * (width / 2, -width / 2)
    across = normals[np.searchsorted(distances, middles[inked]) - 1]
    bars = np.stack([starts + across, ends + across, ends - across, starts - across], axis=1)
    turns = np.flatnonzero(is_inked(distances[:-1]))
    turns = turns if is_closed else turns[1:]
    if line.path.has_square_corners:
        corners = [points[turns, None] + _SQUARE * width / 2]
    else:
        corners = _round_corners(points[turns], normals[turns - 1], normals[turns], width, budget)
    return np.concatenate([_edges_of(polygons) for polygons in (bars, *corners)])


def _dash_ends(
    dashes: tuple[int, ...], width: float, length: float, budget: DrawingBudget
) -> _Floats:
    """Return the distances along a line at which the ink stops and starts in turn."""
    if not dashes:
        return np.empty(0)
    repeats = math.ceil(length / (sum(dashes) * width))
    budget.spend(repeats * len(dashes) // 2 * _DASH_COST)
    ends: _Floats = np.cumsum(np.tile(dashes, repeats)) * float(width)
    return ends[ends < length]


def _round_corners(
    points: _Floats, before: _Floats, after: _Floats, width: float, budget: DrawingBudget
) -> list[_Floats]:
    """Return a wedge for each slight turn and a disc for each sharp one, all clockwise."""
    is_sharp = width / 2 - np.hypot(*(before + after).T) / 2 > 4 * _TOLERANCE
    turns_right = (before[:, 0] * after[:, 1] > before[:, 1] * after[:, 0])[:, None]
    first, second = np.where(turns_right, before, -after), np.where(turns_right, after, -before)
    wedges = np.stack([points, points + first, points + second], axis=1)
    if not is_sharp.any():
        return [wedges]
    disc = _disc(width / 2, budget)
    budget.spend(int(is_sharp.sum()) * len(disc) * _VERTEX_COST)
    return [wedges[~is_sharp], points[is_sharp, None] + disc]


def _disc(radius: float, budget: DrawingBudget) -> _Floats:
    return _flatten(Path(arc=Arc((0, 0), (radius, 0), (0, radius))), 1, budget)[:-1]
