"""Cutting by place: from `around` or `bbox` to a window of an image.

A run's window is fixed before its first byte is parsed, so the headers are read once beforehand. A
source that cannot seek is spooled that far and then replayed. That is only as far as the image's
subheader, unless its position may still come after its pixels.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from nitfstream import diagnostics
from nitfstream.errors import UsageError
from nitfstream.format.geo.affine import Point, corner_pixels
from nitfstream.format.geo.ground import SensorModels
from nitfstream.format.geo.igeolo import unwrapped
from nitfstream.format.header import sensor_models
from nitfstream.format.sicd import image_models
from nitfstream.format.window import Window, intersection
from nitfstream.limits import Limits
from nitfstream.parser.events import state_of
from nitfstream.parser.state import FileState, Selection
from nitfstream.pipeline.consumer import RunContext
from nitfstream.pipeline.metadata import header_events
from nitfstream.raster.assembler import check_image_exists
from nitfstream.raster.multisegment import SegmentJoin
from nitfstream.spool import open_spool
from nitfstream.transport.replay import Replayable
from nitfstream.transport.sources import ByteSource, OpenRanges, Source, as_source

# A side that is straight in pixels is curved in degrees, so it is followed in this many steps.
_STEPS = 64
# A box that reaches less than this into a pixel does so only by rounding.
_PIXEL_SLACK = 1e-3
# The two sides of an image of the whole Earth are one meridian, so points are kept just off it.
_DEGREE_SLACK = 1e-10


class Around(NamedTuple):
    """A square of `pixels` on each side, with a place at its centre."""

    lon: float
    lat: float
    pixels: int

    @classmethod
    def of(cls, given: Sequence[float]) -> Self:
        try:
            lon, lat, pixels = given
            around = cls(float(lon), float(lat), int(pixels))
        except (TypeError, ValueError, OverflowError):
            raise UsageError(f"around is {given!r}, expected (lon, lat, pixels)") from None
        _check_on_earth("around", around.lon, around.lat)
        if not 1 <= around.pixels == pixels:
            raise UsageError(f"around needs a whole number of pixels from 1, not {pixels!r}")
        return around

    def window_in(self, models: SensorModels, whole: Window) -> Window:
        with diagnostics.collecting():
            row, col = models.to_pixel(self.lon, self.lat, model=models.default)
        if not (0 <= row < whole.height and 0 <= col < whole.width):
            raise _outside(f"longitude {self.lon}, latitude {self.lat}", models, whole)
        top, left = (math.floor(at - self.pixels / 2 + 0.5) for at in (row, col))
        wanted = Window(top, left, self.pixels, self.pixels)
        found = intersection(wanted, whole)
        assert found
        if found != wanted:
            diagnostics.warn(
                f"the square passes the image's edge, so it is cut to {found.height} x "
                f"{found.width} pixels and the place is not at its centre"
            )
        return found


class Bbox(NamedTuple):
    """Bounds in degrees. A west that is greater than the east means a box across 180 degrees."""

    west: float
    south: float
    east: float
    north: float

    @classmethod
    def of(cls, given: Sequence[float]) -> Self:
        try:
            box = cls(*map(float, given))
        except (TypeError, ValueError):
            raise UsageError(f"bbox is {given!r}, expected (west, south, east, north)") from None
        _check_on_earth("bbox", box.west, box.south)
        _check_on_earth("bbox", box.east, box.north)
        if box.south >= box.north or box.west == box.east:
            raise UsageError(f"bbox is {tuple(box)}, which is empty as (west, south, east, north)")
        return box

    def window_in(self, models: SensorModels, whole: Window) -> Window:
        """Return the smallest window that holds all of the image that lies in the box."""
        points: list[Point] = []
        # A sensor model is no guide far from its scene, so the box is cut to the scene first.
        for west, south, east, north in self._parts_within(_bounds(models, whole)):
            lon, lat = _outline([(west, north), (east, north), (east, south), (west, south)])
            with diagnostics.collecting():
                rows, cols = models.to_pixel(lon, lat, model=models.default)
            points += _clipped(_finite(cols, rows), whole)
        if points:
            cols, rows = np.array(points).T
            top, left = (math.floor(values.min() + _PIXEL_SLACK) for values in (rows, cols))
            bottom, right = (math.ceil(values.max() - _PIXEL_SLACK) for values in (rows, cols))
            # A box that is smaller than the slack still lies on some pixel.
            wanted = Window(top, left, max(bottom - top, 1), max(right - left, 1))
            if bottom > 0 and right > 0 and (found := intersection(wanted, whole)):
                return found
        raise _outside(f"the box {tuple(self)}", models, whole)

    def _parts_within(self, other: "Bbox") -> Iterator["Bbox"]:
        """Yield what the box shares with bounds whose longitudes run on past 180 degrees."""
        south, north = max(self.south, other.south), min(self.north, other.north)
        far_side = self.east + 360 * (self.east < self.west)
        for turn in (-720, -360, 0, 360, 720):
            west = max(self.west + turn, other.west + _DEGREE_SLACK)
            east = min(far_side + turn, other.east - _DEGREE_SLACK)
            if west < east and south < north:
                yield Bbox(west, south, east, north)


def checked_place(
    around: Sequence[float] | None, bbox: Sequence[float] | None, window: object = None
) -> Around | Bbox:
    """Return the place that a caller gave. There must be one, and no `window` beside it."""
    given = {"window": window, "around": around, "bbox": bbox}
    if len(names := [name for name, value in given.items() if value is not None]) > 1:
        raise UsageError(f"{' and '.join(names)} each choose a rectangle, so give only one")
    return Bbox.of(() if bbox is None else bbox) if around is None else Around.of(around)


@contextlib.contextmanager
def window_at(
    given: Source, place: Around | Bbox, image: int | None, join: bool, limits: Limits | None
) -> Iterator[tuple[ByteSource, Window]]:
    """Give the window of an image that shows a place, and a source that is still to be read."""
    source, number = as_source(given), Selection.of(image).image or 0
    with contextlib.ExitStack() as stack:
        with source.ranges() as ranges:
            if ranges:
                context = RunContext(OpenRanges(ranges, source.name), limits)
                models, whole = _locate(context, number, join)
        if not ranges:
            spool = stack.enter_context(open_spool(limits=limits or Limits()))
            source = Replayable(source, spool, stack)
            models, whole = _locate(RunContext(source, limits), number, join)
        models.choose(None)
        yield source, place.window_in(models, whole)


def _locate(context: RunContext, image: int, join: bool) -> tuple[SensorModels, Window]:
    """Read headers until an image's position and size are final, and return them."""
    segments, is_late = SegmentJoin(image, join=join), False
    # The run that follows reads the same headers, and warns of them.
    with diagnostics.collecting(), header_events(context) as events:
        for event in events:
            file = state_of(event)
            check_image_exists(file, image)
            if (segment := file.image(image)) is None:
                continue
            segments.update(file)
            is_late = is_late or bool(sensor_models(segment.header).missing)
            if not is_late and segments.height(file) and not file.may_replace(segment.offset):
                break
    return _models_and_size(file, segments)


def _models_and_size(file: FileState, segments: SegmentJoin) -> tuple[SensorModels, Window]:
    header, rows = file.begun[segments.image].header, segments.height(file)
    if not rows or not header.ncols:
        raise UsageError(f"image {segments.image} does not state its size, so give a window")
    joined = None if rows == header.nrows else segments.georeference(file)
    return image_models(file.begun, segments.image, joined), Window(0, 0, rows, header.ncols)


def _check_on_earth(name: str, lon: float, lat: float) -> None:
    if not (abs(lon) <= 360 and abs(lat) <= 90):
        raise UsageError(
            f"{name} has longitude {lon} and latitude {lat}, which is no place on the Earth; "
            "the longitude comes first"
        )


def _outside(what: str, models: SensorModels, whole: Window) -> UsageError:
    with diagnostics.collecting():
        lon, lat = models.to_ground(whole.height / 2, whole.width / 2, model=models.default)
    return UsageError(
        f"{what} is outside the image, whose centre is at longitude {lon:.6f}, latitude {lat:.6f}"
    )


def _bounds(models: SensorModels, whole: Window) -> Bbox:
    """Return an image's bounds, with longitudes that run on past 180 degrees."""
    cols, rows = _outline(corner_pixels(whole.height, whole.width, inset=0))
    with diagnostics.collecting():
        ring = _finite(*models.to_ground(rows, cols, model=models.default))
    if not ring:
        raise UsageError(f"the {models.default} model finds no place for the image's edges")
    ring = unwrapped([*ring, ring[0]])
    lons, lats = zip(*ring, strict=True)
    if abs(lons[-1] - lons[0]) < 180:
        return Bbox(min(lons), min(lats), max(lons), max(lats))
    # The outline went once round the Earth, so the image holds a pole.
    return Bbox(-180, min(lats), 180, 90) if sum(lats) > 0 else Bbox(-180, -90, 180, max(lats))


def _outline(corners: Sequence[Point]) -> list[np.ndarray]:
    """Return the two coordinates of many points along the sides of a polygon."""
    sides = pairwise([*corners, corners[0]])
    return list(np.concatenate([np.linspace(a, b, _STEPS, endpoint=False) for a, b in sides]).T)


def _finite(first: np.ndarray, second: np.ndarray) -> list[Point]:
    pairs = zip(first.tolist(), second.tolist(), strict=True)
    return [pair for pair in pairs if math.isfinite(sum(pair))]


def _clipped(polygon: list[Point], whole: Window) -> list[Point]:
    """Return the part of a polygon of (column, row) points that lies in the image."""
    for axis, sign, edge in (0, 1, 0), (1, 1, 0), (0, -1, whole.width), (1, -1, whole.height):
        kept = []
        for start, stop in pairwise([*polygon, *polygon[:1]]):
            inside, next_inside = (sign * (point[axis] - edge) for point in (start, stop))
            if inside >= 0:
                kept.append(start)
            if inside * next_inside < 0:
                share = inside / (inside - next_inside)
                x, y = (a + share * (b - a) for a, b in zip(start, stop, strict=True))
                kept.append((x, y))
        polygon = kept
    return polygon
