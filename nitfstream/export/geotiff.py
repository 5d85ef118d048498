"""Georeferencing as TIFF tags (OGC GeoTIFF 1.1), and RPCs in the tag that GDAL reads."""

from typing import Any

from nitfstream.export.georeferencing import ARC_RADIUS, WGS84, Georeference, Pole
from nitfstream.export.tiff import Tag, Tags, doubles, shorts

_MODEL, _RASTER, _GEOGRAPHIC_CRS, _PROJECTED_CRS = 1024, 1025, 2048, 3072
_PROJECTED, _GEOGRAPHIC = 1, 2
_PIXEL_IS_AREA = 1
_USER_DEFINED = 32767

_RPC_AXES = ("line", "samp", "lat", "long", "height")
_RPC_POLYNOMIALS = ("line_num", "line_den", "samp_num", "samp_den")


def geo_tags(place: Georeference) -> Tags:
    tags = _key_tags(_keys(place.crs))
    if place.transform is None:
        ties = (value for pixel, point in place.ties for value in (*pixel, 0, *point, 0))
        return tags | {Tag.TIE_POINTS: doubles(*ties)}
    a, b, c, d, e, f = place.transform
    if b == d == 0 and e < 0 < a:
        return tags | {
            Tag.PIXEL_SCALE: doubles(a, -e, 0),
            Tag.TIE_POINTS: doubles(0, 0, 0, c, f, 0),
        }
    return tags | {Tag.TRANSFORMATION: doubles(a, b, 0, c, d, e, 0, f, 0, 0, 0, 0, 0, 0, 0, 1)}


def rpc_tags(rpc: dict[str, Any]) -> Tags:
    errors = [-1 if rpc[name] is None else rpc[name] for name in ("err_bias", "err_rand")]
    norms = [rpc[f"{axis}_{part}"] for part in ("off", "scale") for axis in _RPC_AXES]
    terms = [term for name in _RPC_POLYNOMIALS for term in rpc[f"{name}_coeff"]]
    return {Tag.RPC: doubles(*errors, *norms, *terms)}


def _keys(crs: int | Pole) -> dict[int, int | float]:
    if crs == WGS84:
        return {_MODEL: _GEOGRAPHIC, _GEOGRAPHIC_CRS: WGS84}
    if not isinstance(crs, Pole):
        return {_MODEL: _PROJECTED, _PROJECTED_CRS: crs}
    return {
        _MODEL: _PROJECTED,
        _GEOGRAPHIC_CRS: _USER_DEFINED,
        2050: _USER_DEFINED,  # Datum
        2054: 9102,  # Angles in degrees
        2056: _USER_DEFINED,  # Ellipsoid, with both semi-axes
        2057: ARC_RADIUS,
        2058: ARC_RADIUS,
        _PROJECTED_CRS: _USER_DEFINED,
        3074: _USER_DEFINED,  # Projection
        3075: 12,  # Azimuthal equidistant
        3076: 9001,  # Lengths in metres
        3088: 0.0,  # Longitude and latitude of the centre
        3089: crs.value,
    }


def _key_tags(keys: dict[int, int | float]) -> Tags:
    entries: list[int] = []
    numbers: list[float] = []
    for key, value in sorted({**keys, _RASTER: _PIXEL_IS_AREA}.items()):
        if isinstance(value, int):
            entries += key, 0, 1, value
        else:
            entries += key, Tag.GEO_DOUBLES, 1, len(numbers)
            numbers.append(value)
    tags: Tags = {Tag.GEO_KEYS: shorts(1, 1, 0, len(entries) // 4, *entries)}
    return (tags | {Tag.GEO_DOUBLES: doubles(*numbers)}) if numbers else tags
