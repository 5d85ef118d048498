"""`SensorModel`: one way from an image's pixels to the ground, and back.

Invariants:

- A pixel position is (column, row) from the outer corner of the first pixel. A place is (longitude,
  latitude) in degrees on WGS 84, and a height is in metres above the ellipsoid.
- Each coordinate is a float, or a flat array of the same length as the other arrays. Floats alone
  load no numpy, so that `info` can give a footprint.
- A point with no answer is NaN. On floats, the arithmetic may raise instead: see `or_nan`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

from nitfstream.format.geo import affine
from nitfstream.format.geo import crs as systems
from nitfstream.format.geo.affine import Point
from nitfstream.format.geo.coordinates import Pair, Values, is_any, library_for, only_where, wrapped
from nitfstream.format.geo.crs import WGS84, Crs
from nitfstream.format.geo.georeference import Georeference

_MOST_STEPS = 20
_STEPS_ON_OLD_SLOPES = 4
# In pixels, like the next two. A step from this near the root gains three more digits, or better.
_LAST_STEP = 1e-3
# Nearer than this to the root, the slopes have all but stopped changing.
_SLOPES_SETTLED = 0.5
# The sections of an RSM need not meet exactly, so a pixel on a seam may have no exact root.
_WORST_MISS = 0.05
# Slopes are measured over this share of the scene.
_SLOPE_STEP = 1e-5


class SensorModel(ABC):
    height: float | None = None
    """The middle height of the scene, or None for a model that takes no height."""
    relief: float = 1000.0
    """How far above and below `height` the ground is expected."""

    @abstractmethod
    def to_ground(self, col: Values, row: Values, height: Values) -> Pair:
        """Return where pixel positions lie. Longitudes may run on past 180 degrees."""

    @abstractmethod
    def to_pixel(self, lon: Values, lat: Values, height: Values) -> Pair:
        """Return the pixel positions that show these places."""


class MapModel(SensorModel):
    """A transform, or the bilinear surface between corners, in a CRS that can be converted."""

    def __init__(self, position: Georeference, cols: int) -> None:
        assert position.crs is not None
        self._position, self._crs = position, position.crs
        self._middle = affine.middle([pixel for pixel, _ in position.points] or [(cols / 2, 0.0)])

    def to_ground(self, col: Values, row: Values, height: Values) -> Pair:
        return _converted(self._position.ground((col, row)), self._crs, WGS84)

    def to_pixel(self, lon: Values, lat: Values, height: Values) -> Pair:
        x, y = _converted((lon, lat), WGS84, self._crs)
        transform = self._position.transform or affine.fit_affine(self._position.points)
        if (inwards := affine.inverse(transform)) is None:
            return math.nan, math.nan
        if self._crs == WGS84:
            centre = affine.apply(transform, self._middle)[0]
            x = centre + wrapped(x - centre)
        rough = affine.apply(inwards, (x, y))
        if self._position.transform:
            return rough

        def roughly(col: Values, row: Values) -> Pair:
            return affine.apply(inwards, self._position.ground((col, row)))

        return solve(roughly, rough, self._middle, (max(self._middle),) * 2)


def solve(
    function: Callable[[Values, Values], Pair], goal: Pair, start: Point, size: Point
) -> Pair:
    """Return the arguments at which a function gives the pixels `goal`, by Newton's method.

    `size` is about the scene's extent in each argument. A point that does not converge is NaN.
    """
    x, y = start
    across, down = (_SLOPE_STEP * side for side in size)
    for step in range(_MOST_STEPS):
        col, row = function(x, y)
        col_miss, row_miss = goal[0] - col, goal[1] - row
        miss = abs(col_miss) + abs(row_miss)
        if step == 0 or step > _STEPS_ON_OLD_SLOPES or is_any(miss > _SLOPES_SETTLED):
            beside, below = function(x + across, y), function(x, y + down)
            a, b, c, d = beside[0] - col, below[0] - col, beside[1] - row, below[1] - row
            area = a * d - b * c
        x = x + (d * col_miss - b * row_miss) / area * across
        y = y + (a * row_miss - c * col_miss) / area * down
        if not is_any(miss > _LAST_STEP):
            break
    return only_where(miss <= _WORST_MISS, (x, y))


def or_nan(function: Callable[[float, float, float], Pair], *point: float) -> Point:
    """Call a model on floats, which raise where an array would hold NaN."""
    try:
        first, second = function(*point)
    except (ArithmeticError, ValueError):
        return math.nan, math.nan
    return (float(first), float(second)) if math.isfinite(first + second) else (math.nan, math.nan)


def _converted(point: Pair, source: Crs, target: Crs) -> Pair:
    zone, _ = systems.zone_of(source) or systems.zone_of(target) or (0, False)
    if source == target or zone or library_for(*point) is math:  # UTM takes arrays as they are.
        return systems.convert(point, source, target)
    import numpy as np

    def convert(x: float, y: float, _: float) -> Point:
        return systems.convert((x, y), source, target)

    pairs = zip(point[0].tolist(), point[1].tolist(), strict=True)
    x, y = np.array([or_nan(convert, x, y, 0.0) for x, y in pairs]).T
    return x, y
