"""Paths as polygons: curves cut into straight lines, and lines given their width and dashes."""

import math

import numpy as np
from numpy.typing import NDArray

from nitfstream.format.cgm.shapes import Arc, Line, Path
from nitfstream.raster.drawing.effort import Effort
from nitfstream.raster.drawing.scanning import Floats, edges_of

# How far, in pixels of the picture, a straight line may stray from the curve that it stands for.
_TOLERANCE = 0.05
_VERTEX_COST = 300
_DASH_COST = 2000
_TINY = 1e-6
_SQUARE = np.array([(-1.0, -1.0), (1, -1), (1, 1), (-1, 1)])


def flatten(path: Path, scale: float, effort: Effort) -> Floats:
    """The vertices of a path, of shape (n, 2), in pixels of the picture."""
    points = np.array(path.points, np.float64).reshape(-1, 2)
    if arc := path.arc:
        radius = math.hypot(*arc.first, *arc.second) * scale
        steps = math.ceil(arc.sweep * math.sqrt(max(radius, 1) / (8 * _TOLERANCE)))
        effort.spend(steps * _VERTEX_COST)
        t = np.linspace(arc.start, arc.start + arc.sweep, steps + 1)[:, None]
        curve = np.add(arc.centre, np.cos(t) * arc.first + np.sin(t) * arc.second)
        points = np.concatenate([curve, points])
    return points * scale


def stroke(line: Line, scale: float, effort: Effort) -> Floats:
    """The edges of a line's ink, for the non-zero rule. It is never thinner than a pixel."""
    width, is_closed = max(line.width * scale, 1), line.path.is_closed
    points = flatten(line.path, scale, effort)
    if is_closed:
        points = np.concatenate([points, points[:1]])
    points = points[np.append(True, np.abs(np.diff(points, axis=0)).max(axis=1) > _TINY)]
    if len(points) == 1:
        return edges_of(points + (_SQUARE / 2 if width == 1 else _disc(width / 2, effort)))
    sides = np.diff(points, axis=0)
    directions = sides / np.hypot(*sides.T)[:, None]
    if not is_closed:  # A line takes in the whole of its first and last pixels.
        points[0] -= directions[0] * max(scale, 1) / 2
        points[-1] += directions[-1] * max(scale, 1) / 2
    distances = np.append(0, np.cumsum(np.hypot(*np.diff(points, axis=0).T)))
    changes = _dash_ends(line.dashes, width, distances[-1], effort)

    def is_inked(distance: Floats) -> NDArray[np.bool_]:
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
        corners = _round_corners(points[turns], normals[turns - 1], normals[turns], width, effort)
    return np.concatenate([edges_of(polygons) for polygons in (bars, *corners)])


def _dash_ends(dashes: tuple[int, ...], width: float, length: float, effort: Effort) -> Floats:
    """The distances along a line at which the ink stops and starts in turn."""
    if not dashes:
        return np.empty(0)
    repeats = math.ceil(length / (sum(dashes) * width))
    effort.spend(repeats * len(dashes) // 2 * _DASH_COST)
    ends: Floats = np.cumsum(np.tile(dashes, repeats)) * float(width)
    return ends[ends < length]


def _round_corners(
    points: Floats, before: Floats, after: Floats, width: float, effort: Effort
) -> list[Floats]:
    """A wedge fills a slight turn, and a disc a sharp one. All run clockwise, as the bars do."""
    is_sharp = width / 2 - np.hypot(*(before + after).T) / 2 > 4 * _TOLERANCE
    turns_right = (before[:, 0] * after[:, 1] > before[:, 1] * after[:, 0])[:, None]
    first, second = np.where(turns_right, before, -after), np.where(turns_right, after, -before)
    wedges = np.stack([points, points + first, points + second], axis=1)
    if not is_sharp.any():
        return [wedges]
    disc = _disc(width / 2, effort)
    effort.spend(int(is_sharp.sum()) * len(disc) * _VERTEX_COST)
    return [wedges[~is_sharp], points[is_sharp, None] + disc]


def _disc(radius: float, effort: Effort) -> Floats:
    return flatten(Path(arc=Arc((0, 0), (radius, 0), (0, radius))), 1, effort)[:-1]
