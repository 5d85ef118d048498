"""Where an image lies on the Earth, from the most exact source that its file has."""

import math
import re
import struct
from collections.abc import Sequence
from enum import Enum
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from nitfstream.format.geo.coordinates import decode_grid
from nitfstream.format.header import Header

WGS84 = 4326
ARC_RADIUS = 6_378_137.0

Point: TypeAlias = tuple[float, float]
Affine: TypeAlias = tuple[float, float, float, float, float, float]
"""x = a * col + b * row + c and y = d * col + e * row + f, from the first pixel's outer corner."""

_COVERAGE_COMPONENT = 130
_COVERAGE = struct.Struct(">8d")
_DECIMAL = re.compile(r"([-+][0-9]{2}\.[0-9]{6})([-+][0-9]{3}\.[0-9]{6})")
_DMS = re.compile(r"([NS])([0-9]{6}\.[0-9]{2})([EW])([0-9]{7}\.[0-9]{2})")


class Pole(Enum):
    """The azimuthal equidistant projection of an RPF polar zone. The value is its latitude."""

    NORTH = 90.0
    SOUTH = -90.0

    @property
    def proj(self) -> str:
        return f"+proj=aeqd +lat_0={self.value:.0f} +lon_0=0 +R={ARC_RADIUS:.0f} +units=m"


class Georeference(NamedTuple):
    crs: int | Pole
    """An EPSG code, where there is one."""
    transform: Affine | None
    """None where no parallelogram fits the corners."""
    ties: Sequence[tuple[Point, Point]] = ()
    """Pairs of (col, row) and (x, y)."""

    @property
    def doubt(self) -> str | None:
        """A warning, if the corners are nearer across 180 degrees than as their numbers run."""
        longitudes = [x for _, (x, _) in self.ties] if self.crs == WGS84 else []
        if longitudes and 180 < max(longitudes) - min(longitudes) < 360:
            return (
                "longitudes are kept as given, as GDAL keeps them; "
                "if the image crosses 180 degrees, it is placed the long way round"
            )
        return None


def georeference(file: Header, image: Header, offset: int, rows: int) -> Georeference | None:
    """`offset` is that of the image's subheader in its file."""
    cols = image.ncols
    if found := _from_geolob(file, image) or _from_rpf(file, image, offset, rows):
        return found
    centres = _corners(0.5, rows, cols)
    if corners := _blocka_corners(image, rows):
        return _fitted(WGS84, centres, corners)
    if grid := decode_grid(image.icords, image.igeolo):
        return _fitted(grid.epsg, centres, grid.corners)
    if image.corners and any(map(any, image.corners)):
        return _fitted(WGS84, centres, [(lon, lat) for lat, lon in image.corners])
    return None


def _fields(header: Header, tag: str) -> dict[str, Any]:
    return next((tre.fields or {} for tre in header.tres if tre.tag == tag), {})


def _corners(inset: float, rows: int, cols: int) -> list[Point]:
    right, bottom = cols - inset, rows - inset
    return [(inset, inset), (right, inset), (right, bottom), (inset, bottom)]


def _fitted(crs: int | Pole, pixels: Sequence[Point], places: Sequence[Point]) -> Georeference:
    """The least-squares transform, if it meets every corner within a quarter of a pixel."""
    ties = list(zip(pixels, places, strict=True))
    (left, top), _, (right, bottom), _ = pixels
    if left == right or top == bottom:
        return Georeference(crs, None, ties)
    first, second, third, fourth = np.array(places, float)
    across = (second - first + (third - fourth)) / (2 * (right - left))
    down = (fourth - first + (third - second)) / (2 * (bottom - top))
    origin = np.mean(places, axis=0) - across * (left + right) / 2 - down * (top + bottom) / 2
    miss = np.abs(first - second + third - fourth).max() / 4
    pixel_size = (np.abs(across).sum() + np.abs(down).sum()) / 2
    if miss > pixel_size / 4 or across[0] * down[1] == across[1] * down[0]:
        return Georeference(crs, None, ties)
    a, b, c, d, e, f = np.stack([across, down, origin], axis=1).ravel().tolist()
    return Georeference(crs, (a, b, c, d, e, f), ties)


def _from_geolob(file: Header, image: Header) -> Georeference | None:
    grid = _fields(image, "GEOLOB")
    across, down, lon, lat = (grid.get(name) for name in ("arv", "brv", "lso", "pso"))
    system = _fields(file, "GEOPSB") or _fields(image, "GEOPSB")
    # IGEOLO is always on WGS 84, so it is the better source for a grid on another datum.
    on_wgs84 = (system.get("uni"), system.get("dcd")) == ("DEG", "WGE")
    if not (on_wgs84 and across and down) or lon is None or lat is None:
        return None
    return Georeference(WGS84, (360 / across, 0, lon, 0, -360 / down, lat))


def _blocka_corners(image: Header, rows: int) -> list[Point] | None:
    fields = _fields(image, "BLOCKA")
    names = ("frfc_loc", "frlc_loc", "lrlc_loc", "lrfc_loc")
    corners = [corner for name in names if (corner := _location(fields.get(name) or ""))]
    # With another count of lines, the TRE describes the image that this one was cut from.
    return corners if len(corners) == 4 and fields.get("l_lines") == rows else None


def _location(text: str) -> Point | None:
    if match := _DECIMAL.fullmatch(text):
        return float(match[2]), float(match[1])
    if match := _DMS.fullmatch(text):
        return _degrees(match[3], match[4]), _degrees(match[1], match[2])
    return None


def _degrees(hemisphere: str, digits: str) -> float:
    angle = int(digits[:-7]) + int(digits[-7:-5]) / 60 + float(digits[-5:]) / 3600
    return -angle if hemisphere in "SW" else angle


def _from_rpf(file: Header, image: Header, offset: int, rows: int) -> Georeference | None:
    """An RPF frame's coverage section gives the outer corners of its pixels."""
    tre = next((tre for tre in image.tres if tre.tag == "RPFIMG"), None)
    rpf, table = _fields(file, "RPFHDR"), _fields(image, "RPFIMG")
    # Its offsets count from the file's start, so they show whether the frame was rewritten.
    if tre is None or rpf.get("location_offset") != offset + bytes(image).find(tre.data):
        return None
    ids, starts = table.get("component_id", ()), table.get("component_offset", ())
    at = dict(zip(ids, starts, strict=False)).get(_COVERAGE_COMPONENT, 0) - rpf["location_offset"]
    if not 0 <= at <= len(tre.data) - _COVERAGE.size:
        return None
    values = _COVERAGE.unpack_from(tre.data, at)
    corners = [(values[at + 1], values[at]) for at in (0, 4, 6, 2)]
    if not all(abs(lon) <= 360 and abs(lat) <= 90 for lon, lat in corners):
        return None
    edges = _corners(0, rows, image.ncols)
    zone = (rpf.get("file_name") or "")[-1:].upper()
    if pole := {"9": Pole.NORTH, "J": Pole.SOUTH}.get(zone):
        return _fitted(pole, edges, [_polar(pole, *corner) for corner in corners])
    west = corners[0][0]
    return _fitted(WGS84, edges, [(lon + 360 * (lon < west - 180), lat) for lon, lat in corners])


def _polar(pole: Pole, lon: float, lat: float) -> Point:
    distance = ARC_RADIUS * math.radians(abs(pole.value - lat))
    towards_greenwich = distance * math.cos(math.radians(lon))
    y = -towards_greenwich if pole is Pole.NORTH else towards_greenwich
    return distance * math.sin(math.radians(lon)), y
