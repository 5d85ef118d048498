"""Coordinate reference systems as the keys of OGC GeoTIFF 1.1, in both directions."""

from collections.abc import Mapping
from enum import IntEnum
from typing import TypeAlias

from nitfstream.format.geo import utm
from nitfstream.format.geo.crs import WGS84, Crs, Projection

Keys: TypeAlias = Mapping[int, int | float]


class GeoKeyTag(IntEnum):
    """The TIFF tags that hold a position. The last is GDAL's."""

    PIXEL_SCALE = 33550
    TIE_POINTS = 33922
    TRANSFORMATION = 34264
    GEO_KEYS = 34735
    GEO_DOUBLES = 34736
    RPC = 50844


RASTER_TYPE = 1025
PIXEL_IS_AREA, PIXEL_IS_POINT = 1, 2

_MODEL = 1024
_PROJECTED, _GEOGRAPHIC = 1, 2
_GEOGRAPHIC_CRS, _DATUM, _ANGLES, _ELLIPSOID = 2048, 2050, 2054, 2056
_AXES = (2057, 2058)
_PROJECTED_CRS, _PROJECTION, _METHOD, _LENGTHS = 3072, 3074, 3075, 3076
_USER_DEFINED = 32767
_WGS84_DATUM, _METRES, _DEGREES = 6326, 9001, (9102, 9122)
_UTM_PROJECTIONS = (*range(16001, 16061), *range(16101, 16161))
_FROM_UTM_PROJECTION = 32601 - 16001

_NATURAL, _CENTRE, _FALSE_ORIGIN = (3080, 3081), (3088, 3089), (3082, 3083)
# By PRJPSB's code: the method's number, then the keys of its parameters and its false origin.
_METHODS = {
    "TC": (1, 3080, 3092, 3081, *_FALSE_ORIGIN),
    "LE": (8, 3084, 3078, 3079, 3085, 3086, 3087),
    "AC": (11, 3080, 3078, 3079, 3081, *_FALSE_ORIGIN),
    "AK": (10, *_CENTRE, *_FALSE_ORIGIN),
    "AL": (12, *_CENTRE, *_FALSE_ORIGIN),
    "CS": (18, *_NATURAL, *_FALSE_ORIGIN),
    "OD": (21, *_CENTRE, *_FALSE_ORIGIN),
    "PC": (22, *_NATURAL, *_FALSE_ORIGIN),
    "SA": (24, 3088, *_FALSE_ORIGIN),
    "PG": (15, 3095, 3081, *_FALSE_ORIGIN),
    "MC": (7, 3080, 3078, *_FALSE_ORIGIN),
    "CP": (17, *_CENTRE, *_FALSE_ORIGIN),
}
# The further keys that these methods may have, with the only values that PRJPSB can state.
_FIXED = {"PG": {3092: 1}, "MC": {3092: 1, 3081: 0}, "CP": {3078: 0}}


def keys_of(crs: Crs) -> Keys:
    if crs == WGS84:
        return {_MODEL: _GEOGRAPHIC, _GEOGRAPHIC_CRS: WGS84}
    if isinstance(crs, int):
        return {_MODEL: _PROJECTED, _PROJECTED_CRS: crs}
    method, *names = _METHODS[crs.code]
    values = (*crs.parameters, crs.false_easting, crs.false_northing)
    keys: dict[int, int | float] = dict(zip(names, map(float, values), strict=True))
    keys |= {_MODEL: _PROJECTED, _GEOGRAPHIC_CRS: WGS84, _METHOD: method, _LENGTHS: _METRES}
    keys |= dict.fromkeys((_PROJECTED_CRS, _PROJECTION), _USER_DEFINED)
    if crs.on_sphere:
        keys |= dict.fromkeys((_GEOGRAPHIC_CRS, _DATUM, _ELLIPSOID), _USER_DEFINED)
        keys |= {_ANGLES: _DEGREES[0], **dict.fromkeys(_AXES, utm.RADIUS)}
    return keys


def crs_of(keys: Keys) -> Crs | None:
    """Return the system that GeoTIFF keys give, or None if NITF has no name for it."""
    if keys.get(_ANGLES, _DEGREES[0]) not in _DEGREES:
        return None
    datum = keys.get(_GEOGRAPHIC_CRS, _USER_DEFINED)
    datum = WGS84 if datum == _USER_DEFINED and keys.get(_DATUM) == _WGS84_DATUM else datum
    if keys.get(_MODEL) == _GEOGRAPHIC:
        return None if datum == _USER_DEFINED else int(datum)
    if keys.get(_LENGTHS, _METRES) != _METRES:
        return None
    if (code := keys.get(_PROJECTED_CRS, _USER_DEFINED)) != _USER_DEFINED:
        return int(code)
    if datum == WGS84 and keys.get(_PROJECTION) in _UTM_PROJECTIONS:
        return int(keys[_PROJECTION]) + _FROM_UTM_PROJECTION
    on_sphere = all(keys.get(axis) == utm.RADIUS for axis in _AXES)
    for name, (method, *names) in _METHODS.items():
        if keys.get(_METHOD) == method and (datum == WGS84 or on_sphere) and names[0] in keys:
            if any(keys.get(key, value) != value for key, value in _FIXED.get(name, {}).items()):
                return None
            *parameters, east, north = (float(keys.get(key, 0)) for key in names)
            return Projection(name, tuple(parameters), east, north, on_sphere).simplified()
    return None
