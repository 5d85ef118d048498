"""Coordinate reference systems: their names, and conversions between them.

Points are converted only for the systems that `is_known` accepts.
"""

import math
import re
from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

from nitfstream.errors import UsageError
from nitfstream.format.geo import utm
from nitfstream.format.geo.affine import Point

WGS84 = 4326
WEB_MERCATOR = 3857

METHODS = {
    "TC": ("tmerc", "lon_0", "k", "lat_0"),
    "LE": ("lcc", "lon_0", "lat_1", "lat_2", "lat_0"),
    "AC": ("aea", "lon_0", "lat_1", "lat_2", "lat_0"),
    "AK": ("laea", "lon_0", "lat_0"),
    "AL": ("aeqd", "lon_0", "lat_0"),
    "CS": ("cass", "lon_0", "lat_0"),
    "OD": ("ortho", "lon_0", "lat_0"),
    "PC": ("poly", "lon_0", "lat_0"),
    "SA": ("sinu", "lon_0"),
    "PG": ("stere", "lon_0", "lat_ts"),
    "MC": ("merc", "lon_0", "lat_ts"),
    "CP": ("eqc", "lon_0", "lat_0"),
}
"""By PRJPSB's code: PROJ's name for the method, then its names for the parameters in order."""

_NORTH, _SOUTH, _UPS = 32_600, 32_700, 61


class Projection(NamedTuple):
    """A map projection that has no EPSG code. It is in metres, on WGS 84 or a sphere as wide."""

    code: str
    parameters: tuple[float, ...]
    false_easting: float = 0.0
    false_northing: float = 0.0
    on_sphere: bool = False

    @property
    def named_parameters(self) -> dict[str, float]:
        return dict(zip(METHODS[self.code][1:], self.parameters, strict=True))

    @property
    def pole(self) -> float | None:
        """The pole's latitude, if this is the azimuthal equidistant projection about one."""
        return next((lat for lat in (90.0, -90.0) if self[:4] == polar_crs(lat)[:4]), None)

    def simplified(self) -> "Crs":
        """Return the EPSG code if this is UTM or UPS, and otherwise the projection itself."""
        zone = utm.zone_at(0, self.parameters[0])
        codes = {
            utm_crs(zone, south=False): _NORTH + zone,
            utm_crs(zone, south=True): _SOUTH + zone,
            ups_crs(south=False): _NORTH + _UPS,
            ups_crs(south=True): _SOUTH + _UPS,
        }
        return codes.get(self, self)


Crs: TypeAlias = int | Projection
"""An EPSG code, where there is one."""


@runtime_checkable
class HasEpsg(Protocol):
    """A CRS of rasterio or pyproj."""

    def to_epsg(self) -> int | None: ...


CrsLike: TypeAlias = str | int | HasEpsg


def polar_crs(latitude: float, *, on_sphere: bool = True) -> Projection:
    """Return the azimuthal equidistant projection about a pole. RPF uses it on the sphere."""
    return Projection("AL", (0.0, latitude), on_sphere=on_sphere)


def utm_crs(zone: int, *, south: bool) -> Projection:
    parameters = (float(utm.central_meridian(zone)), utm.UTM_SCALE, 0.0)
    return Projection("TC", parameters, utm.FALSE_EASTING, south * utm.SOUTHERN_FALSE_NORTHING)


def ups_crs(*, south: bool) -> Projection:
    latitude = -utm.UPS_TRUE_LATITUDE if south else utm.UPS_TRUE_LATITUDE
    return Projection("PG", (0.0, latitude), utm.UPS_POLE, utm.UPS_POLE)


def _zones(first_code: int, first_zone: int, last_zone: int, base: int = _NORTH) -> dict[int, int]:
    zones = range(first_zone, last_zone + 1)
    return {first_code + zone - first_zone: base + zone for zone in zones}


NEAR_WGS84 = {
    # NAD83 in three realisations, ETRS89, GDA94, GDA2020, SIRGAS 2000, NZGD2000 and JGD2011.
    **dict.fromkeys((4269, 4759, 6318, 4258, 4283, 7844, 4674, 4167, 6668), WGS84),
    **_zones(26901, 1, 23),
    **_zones(3708, 1, 19),
    **_zones(6330, 1, 19),
    **_zones(25828, 28, 38),
    **_zones(28348, 48, 58, _SOUTH),
    **_zones(7846, 46, 59, _SOUTH),
    **_zones(31965, 11, 22),
    **_zones(31977, 17, 25, _SOUTH),
}
"""Systems on a datum within about two metres of WGS 84, and their twins on WGS 84."""


def name(crs: Crs) -> str:
    """Return a name such as "EPSG:4326", or else a PROJ string."""
    if isinstance(crs, int):
        return f"EPSG:{crs}"
    pole = {"lat_0": math.copysign(90, crs.parameters[1])} if crs.code == "PG" else {}
    values = dict(sorted((crs.named_parameters | pole).items()))
    if crs.false_easting or crs.false_northing:
        values |= {"x_0": crs.false_easting, "y_0": crs.false_northing}
    parameters = " ".join(f"+{key}={value:.15g}" for key, value in values.items())
    earth = f"+R={utm.RADIUS:.0f}" if crs.on_sphere else "+datum=WGS84"
    return f"+proj={METHODS[crs.code][0]} {parameters} {earth} +units=m"


def parse(given: CrsLike) -> Crs:
    """Return the system that a caller names. Raises UsageError unless `is_known` accepts it."""
    found: Crs | None = None
    if isinstance(given, str):
        poles = (
            polar_crs(lat, on_sphere=sphere) for lat in (90.0, -90.0) for sphere in (True, False)
        )
        code = re.fullmatch(r"(?i)epsg:([0-9]{1,9})", given.strip())
        found = int(code[1]) if code else {name(pole): pole for pole in poles}.get(given)
    elif isinstance(given, HasEpsg):
        found = given.to_epsg()
    elif isinstance(given, int):
        found = given
    if found is None or not is_known(found):
        raise UsageError(
            f"crs is {str(given)[:80]!a}, expected latitude and longitude or UTM on WGS 84, "
            "such as 'EPSG:4326' or 'EPSG:32633'",
            field="ICORDS",
        )
    return found


def twin(crs: Crs) -> Crs:
    """Return the same system on WGS 84, if its datum is near enough to pass for that."""
    return NEAR_WGS84.get(crs, crs) if isinstance(crs, int) else crs


def zone_of(crs: Crs | None) -> tuple[int, bool] | None:
    """Return the zone of a UTM or UPS system on WGS 84, and whether it is the southern one."""
    for base in (_NORTH, _SOUTH):
        if isinstance(crs, int) and 1 <= crs - base <= _UPS:
            return (crs - base) % _UPS, base == _SOUTH
    return None


def is_known(crs: Crs) -> bool:
    """Return whether `convert` can take points to and from this system."""
    if isinstance(crs, Projection):
        is_converted = crs.code in ("PG", "MC", "CP") and not crs.on_sphere
        return crs.pole is not None or (is_converted and abs(crs.parameters[1]) <= 90)
    return twin(crs) in (WGS84, WEB_MERCATOR) or zone_of(twin(crs)) is not None


def convert(point: Point, source: Crs, target: Crs) -> Point:
    """Convert a point between two systems. Geographic points are (longitude, latitude)."""
    source, target = twin(source), twin(target)
    return point if source == target else _project(_unproject(point, source), target)


def _unproject(point: Point, crs: Crs) -> Point:
    x, y = point
    if zone := zone_of(crs):
        lat, lon = utm.GridPoint(*zone, x, y).geographic()
        return lon, lat
    if crs == WEB_MERCATOR:
        return math.degrees(x / utm.RADIUS), math.degrees(math.asin(math.tanh(y / utm.RADIUS)))
    if isinstance(crs, int):
        return point
    x, y = x - crs.false_easting, y - crs.false_northing
    meridian, parallel = crs.parameters
    if crs.code == "CP":
        turn, lat = x / utm.RADIUS, y / utm.RADIUS + math.radians(parallel)
    elif crs.code == "MC":
        radius = utm.parallel_radius(math.radians(parallel))
        turn, lat = x / radius, utm.to_geodetic(math.asin(math.tanh(y / radius)))
    else:
        sign = math.copysign(1, parallel)
        turn, lat = math.atan2(x, -sign * y), sign * _latitude_at(math.hypot(x, y), crs)
    return meridian + math.degrees(turn), math.degrees(lat)


def _project(point: Point, crs: Crs) -> Point:
    lon, lat = point
    if zone := zone_of(crs):
        return utm.project(lat, lon, zone[0], south=zone[1])[2:]
    if crs == WEB_MERCATOR:
        turn = math.radians(lon)
        return utm.RADIUS * turn, utm.RADIUS * math.asinh(math.tan(math.radians(lat)))
    if isinstance(crs, int):
        return point
    meridian, parallel = crs.parameters
    turn = math.radians(math.remainder(lon - meridian, 360))
    if crs.code == "CP":
        x, y = utm.RADIUS * turn, utm.RADIUS * math.radians(lat - parallel)
    elif crs.code == "MC":
        radius = utm.parallel_radius(math.radians(parallel))
        x, y = radius * turn, radius * math.asinh(math.tan(utm.to_conformal(math.radians(lat))))
    else:
        sign = math.copysign(1, parallel)
        distance = _from_pole(math.radians(90 - sign * lat), crs)
        x, y = distance * math.sin(turn), -sign * distance * math.cos(turn)
    return x + crs.false_easting, y + crs.false_northing


def _latitude_at(distance: float, crs: Projection) -> float:
    """Return the latitude in radians at a distance from the pole, as if that were the north one."""
    if crs.code == "PG":
        angle = 2 * math.atan(distance / utm.polar_diameter(crs.parameters[1]))
        return float(utm.to_geodetic(math.pi / 2 - angle))
    angle = 0.0
    for _ in range(8):  # Each pass gains two digits.
        angle += (distance - _from_pole(angle, crs)) / utm.RADIUS
    return math.pi / 2 - angle


def _from_pole(angle: float, crs: Projection) -> float:
    """Return the metres on a polar projection from its pole to a point `angle` radians away."""
    if crs.code == "PG":
        conformal = math.pi / 2 - utm.to_conformal(math.pi / 2 - angle)
        return utm.polar_diameter(crs.parameters[1]) * math.tan(conformal / 2)
    return utm.RADIUS * angle if crs.on_sphere else utm.meridian_arc(angle)
