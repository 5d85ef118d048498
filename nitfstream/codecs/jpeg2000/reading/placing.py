"""Where each tile of a codestream goes in the image, at the scale at which it is decoded.

At a scale of 4, a decoded sample stands for 4 x 4 pixels, and the samples of all tiles are laid
side by side from the codestream's corner. So windows start on multiples of the scale even where
tiles do not, and a tile too narrow to have a sample has no window.
"""

from typing import NamedTuple

from nitfstream.codecs.jpeg2000.header import MainHeader
from nitfstream.codecs.jpeg2000.markers import Axis, Frame, ceil_div
from nitfstream.codecs.jpeg2000.packets.picking import Detail
from nitfstream.codecs.jpeg2000.reading.decoding import Target
from nitfstream.codecs.jpeg2000.styles import Coding
from nitfstream.codecs.layout import Layout
from nitfstream.codecs.splitting import Cursor
from nitfstream.format.window import Window

# Reading packet headers costs more than it saves, unless most of a tile can be left out.
_LEAST_SAVING = 4
_LEAST_SAMPLES_FOR_A_PART = 1 << 21


class Placed(NamedTuple):
    window: Window
    """In the image, at full size."""
    target: Target


class _Span(NamedTuple):
    start: int
    stop: int
    """These two count pixels from the codestream's corner."""
    first_sample: int


def choose_detail(cursor: Cursor, layout: Layout, main: MainHeader, *, whole_field: bool) -> Detail:
    """As many halvings as the reader asks for and the codestream allows."""
    frame = main.frame
    if cursor.reduce == 1:
        return Detail()
    styles = Coding.in_force(len(frame.components), main.segments).styles
    halvings = min(cursor.reduce.bit_length() - 1, *(style.levels for style in styles))
    # The samples of one block's codestream may not reach into the next block.
    sides = () if whole_field else (layout.block_height, layout.block_width)
    axes = list(zip((frame.y, frame.x), frame.finest_steps, strict=True))
    while halvings and (
        any(side % (1 << halvings) for side in sides)
        or not all(axis.sampled(step << halvings).size for axis, step in axes)
    ):
        halvings -= 1
    return Detail(halvings, cursor.draft)


def place_tiles(
    frame: Frame, area: Window, needed: Window | None, detail: Detail
) -> dict[int, Placed]:
    """The tiles that hold some of `needed`, or else of the codestream's `area`, by number."""
    scale, (step_y, step_x) = 1 << detail.halvings, frame.finest_steps
    rows, columns = _spans(frame.y, step_y, scale), _spans(frame.x, step_x, scale)
    inside = area._overlap(needed or area)
    if inside is None:
        return {}
    inside = inside._replace(row=inside.row - area.row, col=inside.col - area.col)
    placed = {}
    for down, y in rows.items():
        for across, x in columns.items():
            tile = Window(y.start, x.start, y.stop - y.start, x.stop - x.start)
            if not (part := tile._overlap(inside)):
                continue
            part = _whole_samples(part, scale)._overlap(tile) or tile
            least = max(_LEAST_SAVING * part.height * part.width, _LEAST_SAMPLES_FOR_A_PART)
            window = part if needed and tile.height * tile.width >= least else tile
            samples = Window(
                y.first_sample + (window.row - y.start) // scale,
                x.first_sample + (window.col - x.start) // scale,
                ceil_div(window.height, scale),
                ceil_div(window.width, scale),
            )
            decoded = ceil_div(tile.height, scale) * ceil_div(tile.width, scale)
            on_grid = None
            if window != tile:
                steps = (step_y * scale, step_x * scale) * 2
                on_grid = Window(*(n * step for n, step in zip(samples, steps, strict=True)))
            placed[down * frame.x.tiles + across] = Placed(
                window._replace(row=area.row + window.row, col=area.col + window.col),
                Target(detail._replace(part=on_grid), samples, decoded),
            )
    return placed


def _whole_samples(window: Window, scale: int) -> Window:
    """Widened to whole samples, and by one more at the start, in case the last is a repeat."""
    top, left = (max(0, start // scale - 1) * scale for start in window[:2])
    bottom = ceil_div(window.row + window.height, scale) * scale
    right = ceil_div(window.col + window.width, scale) * scale
    return Window(top, left, bottom - top, right - left)


def _spans(axis: Axis, step: int, scale: int) -> dict[int, _Span]:
    size, reduced = axis.sampled(step).size, axis.sampled(step * scale)
    spans = {}
    for index in range(axis.tiles):
        start, stop, _, _ = axis.tile(index).sampled(step * scale)
        if start < stop:
            # A codestream with an offset can come out a sample short. Its last tile makes that up.
            end = size if stop == reduced.stop else (stop - reduced.start) * scale
            spans[index] = _Span((start - reduced.start) * scale, end, start)
    return spans
