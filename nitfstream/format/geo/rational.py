"""The sensor models that are ratios of polynomials: RPC, and RSM's RSMPCA.

Both give a pixel of the full image from a place and its height, and have no closed inverse. Their
polynomials are fits, which hold only near the scene: far from it they may give any pixel at all.
"""

import functools
import itertools
import math
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

from nitfstream.errors import FormatError, UnsupportedError
from nitfstream.format.geo import rpc, utm
from nitfstream.format.geo.affine import Point
from nitfstream.format.geo.coordinates import (
    Pair,
    Values,
    clamped,
    library_for,
    only_where,
    wrapped,
)
from nitfstream.format.geo.sensor_model import SensorModel, or_nan, solve
from nitfstream.format.tre import Tre

Vector: TypeAlias = tuple[Values, Values, Values]

_Polynomial: TypeAlias = dict[tuple[int, ...], float]
"""Coefficients, by the powers of the three variables that each multiplies."""

_NOT_EVALUATED = {"RSMGGA": "a grid", "RSMAPA": "adjustments", "RSMAPB": "adjustments"}
_SECTION_TERMS = ("0", "x", "y", "z", "xx", "xy", "xz", "yy", "yz", "zz")

# How far from the scene's centre a model is trusted, in halves of the scene's extent.
_REACH = 5
# OpenBLAS gives a larger product to threads, which wait long for each other on a busy machine.
_LARGEST_PRODUCT = 1 << 17
_SQUARED_ECCENTRICITY = utm.ECCENTRICITY**2


class _Scaling(NamedTuple):
    offset: float
    scale: float


class _Polynomials:
    """Polynomials in the same three variables, which share the work of their terms."""

    def __init__(self, polynomials: Sequence[_Polynomial]) -> None:
        most = {powers for each in polynomials for powers, value in each.items() if value}
        lesser = (itertools.product(*(range(power + 1) for power in powers)) for powers in most)
        terms = sorted({(0, 0, 0)}.union(*lesser))
        self._weights = [[each.get(powers, 0.0) for powers in terms] for each in polynomials]
        self._terms = terms
        self._levelled: tuple[float, _Polynomials] | None = None
        self._factors = []
        """For each term after the constant: an earlier term, and the variable to multiply it by."""
        for powers in terms[1:]:
            axis = next(axis for axis, power in enumerate(powers) if power)
            earlier = tuple(power - (at == axis) for at, power in enumerate(powers))
            self._factors.append((terms.index(earlier), axis))

    def __call__(self, point: Sequence[Values]) -> Sequence[Values]:
        if library_for(*point) is math:
            terms = [1.0]
            for earlier, axis in self._factors:
                terms.append(terms[earlier] * point[axis])
            return [sum(map(float.__mul__, terms, weights)) for weights in self._weights]
        if isinstance(point[2], float) and any(z for _, _, z in self._terms):
            return self._at_level(point[2])(point)
        import numpy as np

        table = np.empty((len(self._factors) + 1, np.broadcast(*point).size))
        table[0] = 1
        for term, (earlier, axis) in zip(table[1:], self._factors, strict=True):
            np.multiply(table[earlier], point[axis], out=term)
        weights = np.array(self._weights)
        sums = np.empty((len(weights), table.shape[1]))
        step = max(_LARGEST_PRODUCT // weights.size, 1)
        for start in range(0, table.shape[1], step):
            part = slice(start, start + step)
            np.matmul(weights, table[:, part], out=sums[:, part])
        return list(sums)

    def _at_level(self, z: float) -> "_Polynomials":
        """Return the polynomials with their third variable fixed, which halves a cubic's terms."""
        if (last := self._levelled) is None or last[0] != z:
            flat: list[_Polynomial] = [defaultdict(float) for _ in self._weights]
            for polynomial, weights in zip(flat, self._weights, strict=True):
                for (i, j, k), weight in zip(self._terms, weights, strict=True):
                    polynomial[i, j, 0] += weight * math.prod([z] * k)
            last = self._levelled = z, _Polynomials(flat)
        return last[1]


class _Ratios(NamedTuple):
    """A row and a column, each as a ratio of polynomials in three scaled ground coordinates."""

    ground: Sequence[_Scaling]
    row: _Scaling
    col: _Scaling
    polynomials: _Polynomials
    """The row's numerator and denominator, and then the column's."""

    def __call__(self, point: Vector) -> Pair:
        pairs = zip(point, self.ground, strict=True)
        scaled = [(value - offset) / scale for value, (offset, scale) in pairs]
        row, row_divisor, col, col_divisor = self.polynomials(scaled)
        return (
            self.col.offset + self.col.scale * col / col_divisor,
            self.row.offset + self.row.scale * row / row_divisor,
        )


class _RationalModel(SensorModel):
    def __init__(self, lon: _Scaling, lat: _Scaling, height: _Scaling) -> None:
        self._centre: Point = lon.offset, lat.offset
        self._size: Point = abs(lon.scale), abs(lat.scale)
        self.height, self.relief = height.offset, abs(height.scale)

    def to_ground(self, col: Values, row: Values, height: Values) -> Pair:
        project = functools.partial(self._project, height=height)
        place = solve(project, (col, row), self._centre, self._size)
        return only_where(self._is_near(*place), place)

    def to_pixel(self, lon: Values, lat: Values, height: Values) -> Pair:
        lon = self._centre[0] + wrapped(lon - self._centre[0])
        return only_where(self._is_near(lon, lat), self._project(lon, lat, height))

    def _is_near(self, lon: Values, lat: Values) -> Values:
        east, north = abs(lon - self._centre[0]), abs(lat - self._centre[1])
        is_inside = (east <= _REACH * self._size[0]) & (north <= _REACH * self._size[1])
        return is_inside & (abs(lat) <= 90)

    @abstractmethod
    def _project(self, lon: Values, lat: Values, height: Values) -> Pair:
        """Evaluate the polynomials. The longitude is within 180 degrees of the scene's."""


class RpcModel(_RationalModel):
    def __init__(self, model: rpc.Rpc) -> None:
        row, col, lat, lon, height = (
            _Scaling(model[f"{axis}_off"], model[f"{axis}_scale"]) for axis in rpc.AXES
        )
        # A model for flat ground may have a HEIGHT_SCALE that is rounded to 0.
        height = _Scaling(height.offset, height.scale or 1.0)
        if not (row.scale and col.scale and lat.scale and lon.scale):
            raise FormatError("the RPC has a scale of 0")
        super().__init__(lon, lat, height)
        cubics = [dict(zip(rpc.POWERS, model[name], strict=True)) for name in rpc.POLYNOMIALS]
        # An RPC counts from the centre of the first pixel.
        row, col = (_Scaling(offset + 0.5, scale) for offset, scale in (row, col))
        self._ratios = _Ratios((lon, lat, height), row, col, _Polynomials(cubics))
        self._cover(itertools.product(*((at - by, at + by) for at, by in (col, row))))

    def _cover(self, pixels: Iterable[Sequence[float]]) -> None:
        """Widen the scene to some pixels, as not every producer's ground scales reach them."""

        def root(col: float, row: float, height: float) -> Pair:
            project = functools.partial(self._project, height=height)
            return solve(project, (col, row), self._centre, self._size)

        places = [or_nan(root, *pixel, self.height or 0.0) for pixel in pixels]
        if all(abs(lat) <= 90 for _, lat in places):
            ranges = zip(zip(*places, strict=True), self._centre, self._size, strict=True)
            lon, lat = (_spanning([*found, at - by, at + by]) for found, at, by in ranges)
            if lon.scale > 2 * self._size[0] or lat.scale > 2 * self._size[1]:
                self._centre, self._size = (lon.offset, lat.offset), (lon.scale, lat.scale)

    def _project(self, lon: Values, lat: Values, height: Values) -> Pair:
        return self._ratios((lon, lat, height))


class RsmModel(_RationalModel):
    """An RSMPCA for each section of the image, in the ground system that RSMIDA names."""

    def __init__(self, tres: Sequence[Tre]) -> None:
        by_tag = {tre.tag: tre for tre in reversed(tres)}
        for tag in by_tag.keys() & _NOT_EVALUATED.keys():
            raise UnsupportedError(
                f"the RSM has {_NOT_EVALUATED[tag]} ({tag}), which nitfstream cannot use"
            )
        for tag in ("RSMIDA", "RSMPCA"):
            if tag not in by_tag:
                raise FormatError(f"the RSM has no {tag}")
        self._system = _GroundSystem(by_tag["RSMIDA"])
        self._sections = dict(_section(tre) for tre in tres if tre.tag == "RSMPCA")
        self._chooser = None
        if "RSMPIA" in by_tag:
            self._chooser = _SectionChooser(by_tag["RSMIDA"], by_tag["RSMPIA"])
        numbers = self._chooser.numbers if self._chooser else [(1, 1)]
        if set(numbers) != self._sections.keys():
            raise FormatError("the RSM's RSMPCAs are not the sections that an RSMPIA lists")
        super().__init__(*self._extent())

    def _extent(self) -> list[_Scaling]:
        """Return the middle and half the range of the longitudes, latitudes and heights."""
        places = [
            self._system.to_geodetic(corner)
            for section in self._sections.values()
            for corner in itertools.product(*((at - by, at + by) for at, by in section.ground))
        ]
        lons, lats, heights = zip(*places, strict=True)
        lons = tuple(lons[0] + wrapped(lon - lons[0]) for lon in lons)
        return [_spanning(values) for values in (lons, lats, heights)]

    def _project(self, lon: Values, lat: Values, height: Values) -> Pair:
        point = self._system.from_geodetic(lon, lat, height)
        if self._chooser is None:
            return self._sections[1, 1](point)
        row_numbers, col_numbers = self._chooser.choose(point)
        if library_for(*point) is math:
            return self._sections[row_numbers, col_numbers](point)
        import numpy as np

        x, y, z = np.broadcast_arrays(*point)
        col, row = np.full((2, x.size), np.nan)
        for (row_number, col_number), section in self._sections.items():
            if (chosen := (row_numbers == row_number) & (col_numbers == col_number)).any():
                col[chosen], row[chosen] = section((x[chosen], y[chosen], z[chosen]))
        return col, row


class _GroundSystem:
    """RSMIDA's GRNDD: radians and metres if it is G or H, and metres along three axes if R."""

    def __init__(self, rsmida: Tre) -> None:
        (self._form,) = _required(rsmida, "grndd")
        if self._form == "R":
            self._origin = _required(rsmida, "xuor", "yuor", "zuor")
            self._axes = [_required(rsmida, *(f"{x}u{axis}r" for x in "xyz")) for axis in "xyz"]
        elif self._form not in ("G", "H"):
            raise FormatError(f"the RSM's GRNDD is {self._form!a}, expected G, H or R")

    def from_geodetic(self, lon: Values, lat: Values, height: Values) -> Vector:
        if self._form != "R":
            lon = lon % 360 if self._form == "H" else wrapped(lon)
            return lon * (math.pi / 180), lat * (math.pi / 180), height
        centred = to_earth_centred(lon, lat, height)
        dx, dy, dz = (value - origin for value, origin in zip(centred, self._origin, strict=True))
        x, y, z = (a * dx + b * dy + c * dz for a, b, c in self._axes)
        return x, y, z

    def to_geodetic(self, point: Sequence[float]) -> Vector:
        x, y, z = point
        if self._form != "R":
            return math.degrees(x), math.degrees(y), z
        parts = zip(self._origin, *self._axes, strict=True)
        return from_earth_centred(*(origin + a * x + b * y + c * z for origin, a, b, c in parts))


class _SectionChooser:
    """RSMPIA: quadratics that give a rough pixel, and the size of the sections that it falls in."""

    def __init__(self, rsmida: Tre, rsmpia: Tre) -> None:
        self._firsts = _required(rsmida, "minr", "minc")
        self._counts = _required(rsmpia, "rnis", "cnis")
        self._sizes = _required(rsmpia, "rssiz", "cssiz")
        self.numbers = list(itertools.product(*(range(1, count + 1) for count in self._counts)))
        powers = [tuple(map(term.count, "xyz")) for term in _SECTION_TERMS]
        values = (_required(rsmpia, *(axis + term for term in _SECTION_TERMS)) for axis in "rc")
        self._rough = _Polynomials([dict(zip(powers, each, strict=True)) for each in values])

    def choose(self, point: Vector) -> Pair:
        """Return the row number and the column number of each point's section, from 1."""
        sides = zip(self._rough(point), self._firsts, self._sizes, self._counts, strict=True)
        row, col = (
            clamped((pixel - first) // size + 1, 1, count) for pixel, first, size, count in sides
        )
        return row, col


def to_earth_centred(lon: Values, lat: Values, height: Values) -> Vector:
    numbers = library_for(lon, lat)
    lon, lat = numbers.radians(lon), numbers.radians(lat)
    sine = numbers.sin(lat)
    normal = utm.RADIUS / numbers.sqrt(1 - _SQUARED_ECCENTRICITY * sine * sine)
    from_axis = (normal + height) * numbers.cos(lat)
    z = (normal * (1 - _SQUARED_ECCENTRICITY) + height) * sine
    return from_axis * numbers.cos(lon), from_axis * numbers.sin(lon), z


def from_earth_centred(x: float, y: float, z: float) -> Vector:
    from_axis, lift = math.hypot(x, y), 0.0
    for _ in range(7):  # Each pass gains two digits.
        lat = math.atan2(z + lift, from_axis)
        normal = utm.RADIUS / math.sqrt(1 - _SQUARED_ECCENTRICITY * math.sin(lat) ** 2)
        lift = _SQUARED_ECCENTRICITY * normal * math.sin(lat)
    height = math.hypot(from_axis, z + lift) - normal
    return math.degrees(math.atan2(y, x)), math.degrees(lat), height


def _spanning(values: Sequence[float]) -> _Scaling:
    return _Scaling((min(values) + max(values)) / 2, (max(values) - min(values)) / 2)


def _section(rsmpca: Tre) -> tuple[tuple[int, int], _Ratios]:
    """Return the row number and column number of an RSMPCA's section, and its polynomials."""
    row, col, *ground = (
        _Scaling(*_required(rsmpca, f"{axis}nrmo", f"{axis}nrmsf")) for axis in "rcxyz"
    )
    if not all(scale for _, scale in (row, col, *ground)):
        raise FormatError("the RSM's RSMPCA has a scale of 0")
    polynomials = []
    for name in ("rn", "rd", "cn", "cd"):
        *most, values = _required(rsmpca, *(f"{name}pwr{axis}" for axis in "zyx"), f"{name}pcf")
        # The power of x runs fastest.
        powers = [each[::-1] for each in itertools.product(*(range(power + 1) for power in most))]
        if len(values) != len(powers) or None in values:
            raise FormatError(f"the RSM's RSMPCA needs {len(powers)} numbers as {name.upper()}PCF")
        polynomials.append(dict(zip(powers, values, strict=True)))
    row_number, col_number = _required(rsmpca, "rsn", "csn")
    return (row_number, col_number), _Ratios(ground, row, col, _Polynomials(polynomials))


def _required(tre: Tre, *names: str) -> list[Any]:
    fields = tre.fields or {}
    for name in names:
        if fields.get(name) is None:
            raise FormatError(f"the RSM's {tre.tag} has no value for {name.upper()}")
    return [fields[name] for name in names]
