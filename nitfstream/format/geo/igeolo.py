"""The corners of an image in ICORDS and IGEOLO (2500C table A-3, B.4.12), and its footprint.

`GeoFields` gathers these two fields with the TREs that refine them. A footprint is the four corners
as a GeoJSON geometry (RFC 7946).
"""

import contextlib
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from nitfstream.errors import UsageError
from nitfstream.format.geo import utm
from nitfstream.format.geo.utm import GridPoint
from nitfstream.format.tre import Tre

Corner = tuple[float, float]
"""Latitude and longitude in degrees, on WGS 84."""

_CORNER_WIDTH = 15
_MOST_ZONES = 60
_GREATEST_SPREAD = 5_000_000

_DMS = r"([0-9]{2}[0-9 ]{4})([NS])([0-9]{3}[0-9 ]{4})([EW])"
# GDAL writes a minus sign for a corner that lies south of the equator or far west of its zone.
_UTM = r"([0-9 ][0-9])([-0-9][0-9 ]{5})([-0-9][0-9 ]{6})"
_FORMS = {
    "G": (_DMS, "ddmmssXdddmmssY"),
    "C": (_DMS, "ddmmssXdddmmssY"),
    "D": (r"([-+][0-9]{2}[. ][0-9 ]{3})([-+][0-9]{3}[. ][0-9 ]{3})", "+dd.ddd+ddd.ddd"),
    "U": (r"([0-9 ]{2})([A-Z]{3})([0-9 ]{5})([0-9 ]{5})", "zzBJKeeeeennnnn"),
    **dict.fromkeys("NS", (_UTM, "zzeeeeeennnnnnn")),
}

Ring = list[tuple[float, float]]
"""Longitude and latitude. The last point repeats the first."""

# Nearer to a pole, a straight side is far from straight in longitude and latitude.
_POLAR = 85
_FLAT = 1e-6


_FILE_TAGS = ("GEOPSB", "PRJPSB", "RPFHDR", "CSDIDA", "CSEXRB")
"""The TREs of a file header that bear on where its images lie, or on how they were taken."""

POSITION_TAGS = (
    *("BLOCKA", "GEOLOB", "MAPLOB", "GEOPSB", "PRJPSB", "ICHIPA", "ICHIPB"),
    *("CSCRNA", "CSCCGA", "REGPTB", "GRDPSB", "BNDPLB"),
)
"""The TREs of an image that count its own pixels, or name the system of a TRE that does."""


class GridCorners(NamedTuple):
    """Corners as (easting, northing), all in the projection that `epsg` names."""

    epsg: int
    zone: int
    south: bool
    corners: tuple[tuple[float, float], ...]


class FileContext(NamedTuple):
    """The facts about a file that are needed to georeference one of its images."""

    tres: tuple[Tre, ...] = ()
    """The file header's TREs that `_FILE_TAGS` names."""
    offset: int | None = None
    """Where the subheader starts, from the first byte of the file."""

    @classmethod
    def of(cls, file_tres: Iterable[Tre], offset: int | None = None) -> "FileContext":
        return cls(tuple(tre for tre in file_tres if tre.tag in _FILE_TAGS), offset)


class GeoFields(NamedTuple):
    """The fields and TREs by which a NITF file says where one of its images lies."""

    rows: int | None
    cols: int
    icords: str | None = None
    igeolo: str | None = None
    tres: tuple[Tre, ...] = ()
    file_tres: tuple[Tre, ...] = ()
    rpf_offset: int | None = None
    """Where the data of RPFIMG starts, from the first byte of the file."""

    def find(self, tag: str) -> Tre | None:
        """Return the image's first TRE of a tag, or else the file's."""
        return next((tre for tre in (*self.tres, *self.file_tres) if tre.tag == tag), None)

    def fields(self, tag: str) -> dict[str, Any]:
        tre = self.find(tag)
        return (tre and tre.fields) or {}

    def without(self, *tags: str) -> "GeoFields":
        return self._replace(tres=tuple(tre for tre in self.tres if tre.tag not in tags))

    def with_tre(self, new: Tre) -> "GeoFields":
        """Replace all TREs of a tag by `new`, in the position and the area of the first."""
        at = next((at for at, tre in enumerate(self.tres) if tre.tag == new.tag), len(self.tres))
        area = self.tres[at].area if at < len(self.tres) else None
        others = self.without(new.tag).tres
        return self._replace(tres=(*others[:at], Tre(new.tag, new.data, area), *others[at:]))


def decode_corners(icords: str, igeolo: str) -> tuple[Corner, ...]:
    """Return IGEOLO's corners, or raise ValueError with the fault. Blank digits count as zeros."""
    if icords in "NSU":
        return tuple(point.geographic() for point in _grid_points(icords, igeolo))
    if icords == "D":
        corners = [(_decimal(lat), _decimal(lon)) for lat, lon in _split(icords, igeolo)]
    else:
        corners = [(_dms(*part[:2]), _dms(*part[2:])) for part in _split(icords, igeolo)]
    if any(abs(lat) > 90 or abs(lon) > 180 for lat, lon in corners):
        raise ValueError("expected latitudes up to 90 and longitudes up to 180 degrees")
    return tuple((_from_geocentric(lat) if icords == "C" else lat, lon) for lat, lon in corners)


def corners_fault(icords: str, igeolo: str) -> str | None:
    """Return how IGEOLO departs from the standard, even if its corners can still be read."""
    try:
        decode_corners(icords, igeolo)
    except ValueError as error:
        return str(error)
    if igeolo != igeolo.upper():
        return "expected upper-case letters"
    return "expected metres without a sign" if icords in "NS" and "-" in igeolo else None


def decode_grid(icords: str | None, igeolo: str | None) -> GridCorners | None:
    """Return the corners in metres, if they are valid and in one zone of UTM, UPS or MGRS."""
    if icords not in ("N", "S", "U") or igeolo is None:
        return None
    try:
        points = _grid_points(icords, igeolo)
    except ValueError:
        return None
    if points[0].zone != utm.POLAR_ZONE:
        south = all(point.south for point in points)
        points = [point.in_hemisphere(south=south) for point in points]
    if len({point.epsg for point in points}) > 1:
        return None
    first = points[0]
    return GridCorners(first.epsg, first.zone, first.south, tuple(point[2:] for point in points))


def checked_corners(corners: Iterable[Iterable[float]]) -> list[Corner]:
    """Return a caller's four corners as plain numbers, or raise UsageError."""
    try:
        given = [(float(lat), float(lon)) for lat, lon in corners]
    except (TypeError, ValueError, OverflowError):
        given = []
    if len(given) != 4 or not all(abs(lat) <= 90 and abs(lon) <= 360 for lat, lon in given):
        raise UsageError(
            "for corners, the writer expected four pairs of latitude and longitude in degrees, "
            "latitude first, clockwise from the first pixel",
            field="IGEOLO",
        )
    return [(lat, math.remainder(lon, 360)) for lat, lon in given]


def icords_forms(version: str) -> str:
    """Return the values of ICORDS with which a version gives corners."""
    return "GUC" if version == "NITF02.00" else "GDNSU"


def encode_corners(
    corners: Iterable[Iterable[float]],
    version: str,
    icords: str | None = None,
    zone: tuple[int, bool] | None = None,
) -> dict[str, str]:
    """Return ICORDS and IGEOLO for four (lat, lon) pairs, in the form that `icords` asks for.

    Without `icords`, an image on the grid of a `zone` is given in UTM if that can be, and any other
    in whichever of G and D comes closer.
    """
    given = checked_corners(corners)
    allowed = icords_forms(version)
    if icords:
        if icords not in tuple(allowed):
            raise UsageError(
                f"ICORDS is {icords!a}, but corners in {version} take one of {', '.join(allowed)}",
                field="ICORDS",
            )
        try:
            return {"icords": icords, "igeolo": _format(icords, given, zone)}
        except ValueError as error:
            raise UsageError(f"ICORDS is {icords!a}, but {error}", field="ICORDS") from None
    if zone and zone[0] != utm.POLAR_ZONE and (form := "NS"[zone[1]]) in allowed:
        with contextlib.suppress(ValueError):
            if len({lat < 0 for lat, _ in given} | {zone[1]}) == 1:
                return {"icords": form, "igeolo": _format(form, given, zone)}
    forms = {form: _format(form, given, zone) for form in "GD" if form in allowed}

    def distance(form: str) -> float:
        return round(max(map(math.dist, given, decode_corners(form, forms[form]))), 9)

    best = min(forms, key=distance)
    return {"icords": best, "igeolo": forms[best]}


def _format(icords: str, corners: Sequence[Corner], zone: tuple[int, bool] | None) -> str:
    """Return IGEOLO in one form, or raise ValueError if that form cannot hold the corners."""
    if icords == "D":
        return "".join(f"{lat:+z07.3f}{lon:+z08.3f}" for lat, lon in corners)
    if icords in "GC":
        angles = ((_to_geocentric(lat) if icords == "C" else lat, lon) for lat, lon in corners)
        return "".join(_format_dms(lat, 2, "NS") + _format_dms(lon, 3, "EW") for lat, lon in angles)
    if icords != "U" and (max(lat for lat, _ in corners) < 0) != (icords == "S"):
        raise ValueError("the northernmost corner lies in the other hemisphere")
    format_point = utm.to_mgrs if icords == "U" else _format_utm
    zone_at = utm.mgrs_zone_at if icords == "U" else utm.zone_at
    with contextlib.suppress(ValueError):  # One zone for all keeps the image a parallelogram.
        shared = zone[0] if zone else zone_at(*corners[0])
        return "".join(format_point(utm.project(*at, shared, south=at[0] < 0)) for at in corners)
    own = (utm.project(*at, zone_at(*at), south=at[0] < 0) for at in corners)
    return "".join(map(format_point, own))


def _format_utm(point: GridPoint) -> str:
    easting, northing = round(point.easting), round(point.northing)
    if not (0 <= easting < 1_000_000 and 0 <= northing < 10_000_000):
        raise ValueError(f"a corner lies outside the metres of UTM zone {point.zone}")
    return f"{point.zone:02}{easting:06}{northing:07}"


def _split(icords: str, igeolo: str) -> Iterator[tuple[str, ...]]:
    if icords not in _FORMS:
        raise ValueError(f"ICORDS {icords!a} names no form")
    pattern, form = _FORMS[icords]
    for start in range(0, 4 * _CORNER_WIDTH, _CORNER_WIDTH):
        corner = igeolo[start : start + _CORNER_WIDTH].ljust(_CORNER_WIDTH)
        match = re.fullmatch(pattern, corner.upper())
        if not match:
            raise ValueError(f"expected {form} four times")
        yield match.groups()


def _grid_points(icords: str, igeolo: str) -> list[GridPoint]:
    parts = list(_split(icords, igeolo))
    if any(_digits(zone) > _MOST_ZONES for zone, *_ in parts):
        raise ValueError(f"expected zones up to {_MOST_ZONES}")
    if icords == "U":
        return [utm.from_mgrs(_digits(z), sq, _digits(e), _digits(n)) for z, sq, e, n in parts]
    points = [GridPoint(_digits(z), icords == "S", _digits(e), _digits(n)) for z, e, n in parts]
    # B.4.12.1: N holds for the northernmost corner, and others may lie across the equator.
    edge = min(point.northing for point in points) + _GREATEST_SPREAD
    return [point._replace(south=point.south or point.northing > edge) for point in points]


def _digits(text: str) -> int:
    return int(text.replace(" ", "0"))


def _decimal(text: str) -> float:
    return _digits(text[:-4] + text[-3:]) / 1000


def _dms(digits: str, hemisphere: str) -> float:
    degrees, minutes, seconds = _digits(digits[:-4]), _digits(digits[-4:-2]), _digits(digits[-2:])
    if max(minutes, seconds) > 60:  # Producers that round write 60, and the meaning is plain.
        raise ValueError("expected minutes and seconds below 60")
    total = degrees * 3600 + minutes * 60 + seconds
    return (-total if hemisphere in "SW" else total) / 3600


def _format_dms(angle: float, width: int, hemispheres: str) -> str:
    total = round(angle * 3600)
    minutes, seconds = divmod(abs(total), 60)
    return f"{minutes // 60:0{width}}{minutes % 60:02}{seconds:02}{hemispheres[total < 0]}"


def _to_geocentric(lat: float) -> float:
    return math.degrees(math.atan(math.tan(math.radians(lat)) * (1 - utm.ECCENTRICITY**2)))


def _from_geocentric(lat: float) -> float:
    return math.degrees(math.atan(math.tan(math.radians(lat)) / (1 - utm.ECCENTRICITY**2)))


def footprint(corners: Sequence[tuple[float, float]]) -> dict[str, Any]:
    """Return a counter-clockwise Polygon, or a MultiPolygon cut at the antimeridian."""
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
    """Return the ring of four (latitude, longitude) corners, with longitudes going on past 180."""
    ring = [(lon, lat) for lat, lon in (*corners, corners[0])]
    return ring if _is_north_up(ring) else unwrapped(ring)


def is_crossed(corners: Sequence[tuple[float, float]]) -> bool:
    """Return whether the outline is a bow tie, which turns left twice and right twice."""
    ring = outline(corners)
    if ring[-1] != ring[0] or any(abs(lat) > _POLAR for _, lat in ring):
        return False
    sides = [(x1 - x0, y1 - y0) for (x0, y0), (x1, y1) in pairwise(ring)]
    turns = [x0 * y1 - x1 * y0 for (x0, y0), (x1, y1) in pairwise([*sides, sides[0]])]
    # Corners on one line turn only by their rounding.
    least = _FLAT * max(math.hypot(*side) for side in sides) ** 2
    return sum(turn > least for turn in turns) == sum(turn < -least for turn in turns) == 2


def has_area(corners: Sequence[tuple[float, float]]) -> bool:
    """Return whether some three of the corners make a triangle, or all four surround a pole."""
    ring = outline(corners)
    points = [(lon - ring[0][0], lat - ring[0][1]) for lon, lat in ring[1:4]]
    least = _FLAT * max(math.hypot(*point) for point in points) ** 2
    turns = (x0 * y1 - x1 * y0 for (x0, y0), (x1, y1) in pairwise([*points, points[0]]))
    return ring[-1] != ring[0] or any(abs(turn) > least for turn in turns)


def _is_north_up(ring: Ring) -> bool:
    """Return whether the ring is a north-up rectangle, which runs east however wide it is."""
    (west, north), (east, south) = ring[0], ring[2]
    return west < east and ring[1] == (east, north) and ring[3] == (west, south)


def unwrapped(ring: Ring) -> Ring:
    """Continue a ring's longitudes past 180, so that each edge goes the short way."""
    result = ring[:1]
    for lon, lat in ring[1:]:
        result.append((lon + 360 * round((result[-1][0] - lon) / 360), lat))
    return result


def _shifted(ring: Ring, degrees: float) -> Ring:
    return [(round(lon + degrees, 10), round(lat, 10)) for lon, lat in ring]


def _clipped(ring: Ring, side: int) -> Ring:
    """Clip a ring at the antimeridian, in the east (1) or the west (-1)."""
    edge = 180.0 * side
    kept = []
    for (lon, lat), (next_lon, next_lat) in pairwise(ring):
        if lon * side <= 180:
            kept.append((lon, lat))
        if (lon - edge) * (next_lon - edge) < 0:
            kept.append((edge, lat + (next_lat - lat) * (edge - lon) / (next_lon - lon)))
    return kept + kept[:1]


def _area(ring: Ring) -> float:
    """Return a ring's signed area, which is positive if it runs counter-clockwise."""
    return sum((x0 - x1) * (y0 + y1) for (x0, y0), (x1, y1) in pairwise(ring)) / 2
