"""Four corners as a GeoJSON geometry (RFC 7946)."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

Ring = list[tuple[float, float]]
"""Longitude and latitude. The last point repeats the first."""

# Nearer to a pole, a straight side is far from straight in longitude and latitude.
_POLAR = 85
_FLAT = 1e-6


def footprint(corners: Sequence[tuple[float, float]]) -> dict[str, Any]:
    """A counter-clockwise Polygon, or a MultiPolygon cut at the antimeridian."""
    ring = outline(corners)
    if ring[-1] != ring[0]:  # It went once round the Earth, so it holds a pole.
        pole = math.copysign(90, sum(lat for _, lat in ring))
        ring += [(ring[-1][0], pole), (ring[0][0], pole), ring[0]]
    if _area(ring) < 0:
        ring.reverse()
    parts = [_clipped(_clipped(_shifted(ring, turn), -1), 1) for turn in (0, -360, 360)]
    solid = [part for part in parts if _area(part) > 0] or parts[:1]
    polygons = [[[list(point) for point in part]] for part in solid]
    if len(polygons) == 1:
        return {"type": "Polygon", "coordinates": polygons[0]}
    return {"type": "MultiPolygon", "coordinates": polygons}


def outline(corners: Sequence[tuple[float, float]]) -> Ring:
    """The ring of four (latitude, longitude) corners, whose longitudes go on past 180 degrees."""
    ring = [(lon, lat) for lat, lon in (*corners, corners[0])]
    return ring if _is_north_up(ring) else unwrapped(ring)


def is_crossed(corners: Sequence[tuple[float, float]]) -> bool:
    """Whether the outline is a bow tie, which turns left at two corners and right at two."""
    ring = outline(corners)
    if ring[-1] != ring[0] or any(abs(lat) > _POLAR for _, lat in ring):
        return False
    sides = [(x1 - x0, y1 - y0) for (x0, y0), (x1, y1) in pairwise(ring)]
    turns = [x0 * y1 - x1 * y0 for (x0, y0), (x1, y1) in pairwise([*sides, sides[0]])]
    # Corners on one line turn only by their rounding.
    least = _FLAT * max(math.hypot(*side) for side in sides) ** 2
    return sum(turn > least for turn in turns) == sum(turn < -least for turn in turns) == 2


def _is_north_up(ring: Ring) -> bool:
    """Such a rectangle runs eastwards, even where the other way round is shorter."""
    (west, north), (east, south) = ring[0], ring[2]
    return west < east and ring[1] == (east, north) and ring[3] == (west, south)


def unwrapped(ring: Ring) -> Ring:
    """Longitudes continued past 180, so that each edge goes the short way."""
    result = ring[:1]
    for lon, lat in ring[1:]:
        result.append((lon + 360 * round((result[-1][0] - lon) / 360), lat))
    return result


def _shifted(ring: Ring, degrees: float) -> Ring:
    return [(round(lon + degrees, 10), round(lat, 10)) for lon, lat in ring]


def _clipped(ring: Ring, side: int) -> Ring:
    """The part that does not pass the antimeridian in the east (1) or the west (-1)."""
    edge = 180.0 * side
    kept = []
    for (lon, lat), (next_lon, next_lat) in pairwise(ring):
        if lon * side <= 180:
            kept.append((lon, lat))
        if (lon - edge) * (next_lon - edge) < 0:
            kept.append((edge, lat + (next_lat - lat) * (edge - lon) / (next_lon - lon)))
    return kept + kept[:1]


def _area(ring: Ring) -> float:
    """Positive for a counter-clockwise ring."""
    return sum((x0 - x1) * (y0 + y1) for (x0, y0), (x1, y1) in pairwise(ring)) / 2
