"""UTM, UPS and MGRS on WGS 84, to and from latitude and longitude.

The conversions of a UTM zone take arrays as well as floats.
"""

import cmath
import math
from typing import NamedTuple

from nitfstream.format.geo.coordinates import Values, clamped, library_for, wrapped

RADIUS = 6_378_137.0
_FLATTENING = 1 / 298.257223563
ECCENTRICITY = math.sqrt(_FLATTENING * (2 - _FLATTENING))

# Krüger's series in the third flattening. These terms are good to well under a millimetre.
_N = _FLATTENING / (2 - _FLATTENING)
UTM_SCALE = 0.9996
_METRES_PER_RADIAN = UTM_SCALE * RADIUS / (1 + _N) * (1 + _N**2 / 4 + _N**4 / 64)
_SERIES = (
    _N / 2 - 2 * _N**2 / 3 + 37 * _N**3 / 96 - _N**4 / 360,
    _N**2 / 48 + _N**3 / 15 - 437 * _N**4 / 1440,
    17 * _N**3 / 480 - 37 * _N**4 / 840,
)
_FORWARD_SERIES = (
    _N / 2 - 2 * _N**2 / 3 + 5 * _N**3 / 16 + 41 * _N**4 / 180,
    13 * _N**2 / 48 - 3 * _N**3 / 5 + 557 * _N**4 / 1440,
    61 * _N**3 / 240 - 103 * _N**4 / 140,
)

POLAR_ZONE = 0
SOUTHERN_FALSE_NORTHING = 10_000_000
FALSE_EASTING = 500_000
UPS_POLE = 2_000_000
_POLAR_SCALE = 0.994
_TRUE_POLAR_DIAMETER = (2 * RADIUS) / math.sqrt(
    (1 + ECCENTRICITY) ** (1 + ECCENTRICITY) * (1 - ECCENTRICITY) ** (1 - ECCENTRICITY)
)
_POLAR_DIAMETER = _POLAR_SCALE * _TRUE_POLAR_DIAMETER
UPS_TRUE_LATITUDE = 81.1145178686
"""The latitude at which UPS has a scale of 1."""

_SQUARE = 100_000
_LETTERS = "ABCDEFGHJKLMNPQRSTUVWXYZ"
_BANDS = _LETTERS[2:22]
_ROWS = _LETTERS[:20]
_METRES_PER_DEGREE = 110_900
# Around a pole: the column letters, and the first column and row in squares.
_WEST, _EAST = "JKLPQRSTUXYZ", "ABCFGHJKLPQR"
_POLAR_BANDS = {"A": (_WEST, 8, 8), "B": (_EAST, 20, 8), "Y": (_WEST, 8, 13), "Z": (_EAST, 20, 13)}


class GridPoint(NamedTuple):
    """Metres in a UTM zone, or in UPS if the zone is 0."""

    zone: int
    south: bool
    easting: float
    northing: float

    @property
    def epsg(self) -> int:
        return (32_700 if self.south else 32_600) + (self.zone or 61)

    def in_hemisphere(self, *, south: bool) -> "GridPoint":
        """Return the same point in UTM, with the false northing of that hemisphere."""
        shift = (south - self.south) * SOUTHERN_FALSE_NORTHING
        return self._replace(south=south, northing=self.northing + shift)

    def geographic(self) -> tuple[float, float]:
        conformal, lon = self._from_ups() if self.zone == POLAR_ZONE else self._from_utm()
        return library_for(lon).degrees(to_geodetic(conformal)), wrapped(lon)

    def _from_utm(self) -> tuple[float, float]:
        northing = self.in_hemisphere(south=False).northing
        numbers = library_for(northing)
        grid = (northing + 1j * (self.easting - FALSE_EASTING)) / _METRES_PER_RADIAN
        sphere = grid - _sum_of_sines(_SERIES, grid)
        lon = numbers.degrees(numbers.atan2(numbers.sinh(sphere.imag), numbers.cos(sphere.real)))
        conformal = numbers.asin(numbers.sin(sphere.real) / numbers.cosh(sphere.imag))
        return conformal, central_meridian(self.zone) + lon

    def _from_ups(self) -> tuple[float, float]:
        east, north = self.easting - UPS_POLE, self.northing - UPS_POLE
        lat = math.pi / 2 - 2 * math.atan(math.hypot(east, north) / _POLAR_DIAMETER)
        sign = -1 if self.south else 1
        return sign * lat, math.degrees(math.atan2(east, -sign * north))


def central_meridian(zone: int) -> int:
    return zone * 6 - 183


def zone_at(lat: float, lon: float) -> int:
    """Return the UTM zone of a point, or 0 beyond 84 degrees north and 80 degrees south."""
    return int((lon + 180) // 6) % 60 + 1 if -80 <= lat <= 84 else POLAR_ZONE


def mgrs_zone_at(lat: float, lon: float) -> int:
    """Return the zone of a point in MGRS, which widens those of Svalbard and south-west Norway."""
    if 72 <= lat <= 84 and 0 <= lon < 42:
        return 31 + 2 * int((lon + 3) // 12)
    return 32 if 56 <= lat < 64 and 3 <= lon < 6 else zone_at(lat, lon)


def project(lat: float, lon: float, zone: int, *, south: bool) -> GridPoint:
    """Project a point onto the grid of one zone, within which it need not lie."""
    numbers = library_for(lat)
    conformal = to_conformal(numbers.radians(lat))
    if zone == POLAR_ZONE:
        sign, turn = -1 if south else 1, math.radians(lon)
        distance = _POLAR_DIAMETER * math.tan(math.pi / 4 - sign * conformal / 2)
        east, north = distance * math.sin(turn), -sign * distance * math.cos(turn)
        return GridPoint(zone, south, UPS_POLE + east, UPS_POLE + north)
    turn, slope = numbers.radians(lon - central_meridian(zone)), numbers.tan(conformal)
    across = numbers.asinh(numbers.sin(turn) / numbers.hypot(slope, numbers.cos(turn)))
    sphere = numbers.atan2(slope, numbers.cos(turn)) + 1j * clamped(across, -3, 3)
    grid = sphere + _sum_of_sines(_FORWARD_SERIES, sphere)
    grid *= _METRES_PER_RADIAN
    return GridPoint(zone, False, FALSE_EASTING + grid.imag, grid.real).in_hemisphere(south=south)


def _sum_of_sines(terms: tuple[float, ...], angle: Values) -> Values:
    sine = cmath.sin if isinstance(angle, complex) else library_for(angle).sin
    return sum(term * sine(2 * n * angle) for n, term in enumerate(terms, 1))


def meridian_arc(angle: float) -> float:
    """Return the metres from a pole to a point `angle` radians of latitude away from it."""
    waves = (3 * _N / 2 - 9 * _N**3 / 16, 15 * _N**2 / 16, 35 * _N**3 / 48)
    rectified = angle + sum(wave * math.sin(2 * n * angle) for n, wave in enumerate(waves, 1))
    return rectified * _METRES_PER_RADIAN / UTM_SCALE


def parallel_radius(lat: float) -> float:
    """Return the metres from the Earth's axis to a point at `lat` radians of latitude."""
    return RADIUS * math.cos(lat) / math.sqrt(1 - (ECCENTRICITY * math.sin(lat)) ** 2)


def polar_diameter(true_latitude: float) -> float:
    """Return the metres from the pole to the equator in a polar stereographic projection."""
    lat = math.radians(abs(true_latitude))
    if math.cos(lat) < 1e-6:
        return _TRUE_POLAR_DIAMETER
    return parallel_radius(lat) / math.tan(math.pi / 4 - to_conformal(lat) / 2)


def to_mgrs(point: GridPoint) -> str:
    """Format a point as MGRS, in whole metres. Raises ValueError if it is off the zone's grid."""
    column, easting = divmod(round(point.easting), _SQUARE)
    row, northing = divmod(round(point.northing), _SQUARE)
    if point.zone == POLAR_ZONE:
        band = ("AB" if point.south else "YZ")[column * _SQUARE >= UPS_POLE]
        columns, first_column, first_row = _POLAR_BANDS[band]
        column, row, rows = column - first_column, row - first_row, _LETTERS
    else:
        band = _BANDS[min(max(int((point.geographic()[0] + 80) // 8), 0), len(_BANDS) - 1)]
        is_east = round(point.easting) > FALSE_EASTING
        if (name := f"{point.zone}{band}") in ("32X", "34X", "36X") or (name == "31V" and is_east):
            raise ValueError(f"MGRS has no zone {name} at a corner")
        column, columns = column - 1, _zone_columns(point.zone)
        row, rows = (row + (0 if point.zone % 2 else 5)) % len(_ROWS), _ROWS
    if not (0 <= column < len(columns) and 0 <= row < len(rows)):
        raise ValueError(f"a corner lies outside the squares of zone {point.zone}")
    return f"{point.zone:02}{band}{columns[column]}{rows[row]}{easting:05}{northing:05}"


def from_mgrs(zone: int, letters: str, easting: int, northing: int) -> GridPoint:
    """Decode MGRS, whose `letters` are the band and the 100 km square, or raise ValueError."""
    band, column, row = letters[0], letters[1], letters[2]
    if zone == POLAR_ZONE and band in _POLAR_BANDS:
        columns, first_column, first_row = _POLAR_BANDS[band]
        if column in columns and row in _LETTERS:
            easting += (first_column + columns.index(column)) * _SQUARE
            northing += (first_row + _LETTERS.index(row)) * _SQUARE
            return GridPoint(zone, band < "N", easting, northing)
    columns = _zone_columns(zone)
    if zone == POLAR_ZONE or band not in _BANDS or column not in columns or row not in _ROWS:
        raise ValueError(f"zone {zone} has no square {letters}")
    easting += (columns.index(column) + 1) * _SQUARE
    northing += (_ROWS.index(row) - (0 if zone % 2 else 5)) * _SQUARE
    # Row letters repeat every 2,000 km. The band says which repeat is meant.
    period = len(_ROWS) * _SQUARE
    middle = (_BANDS.index(band) * 8 - 76) * _METRES_PER_DEGREE
    northing += round((middle - northing) / period) * period
    return GridPoint(zone, False, easting, northing).in_hemisphere(south=northing < 0)


def _zone_columns(zone: int) -> str:
    return _LETTERS[(zone - 1) % 3 * 8 :][:8]


def to_conformal(lat: Values) -> Values:
    numbers = library_for(lat)
    excess = ECCENTRICITY * numbers.atanh(ECCENTRICITY * numbers.sin(lat))
    return numbers.atan(numbers.sinh(numbers.asinh(numbers.tan(lat)) - excess))


def to_geodetic(conformal: Values) -> Values:
    numbers = library_for(conformal)
    isometric = numbers.asinh(numbers.tan(conformal))
    lat = conformal
    for _ in range(6):  # Each pass gains two digits.
        excess = ECCENTRICITY * numbers.atanh(ECCENTRICITY * numbers.sin(lat))
        lat = numbers.atan(numbers.sinh(isometric + excess))
    return lat
