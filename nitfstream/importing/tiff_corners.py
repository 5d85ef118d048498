"""A GeoTIFF's corners as ICORDS and IGEOLO."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nitfstream.export.georeferencing import WGS84
from nitfstream.format.geo.coordinates import encode_corners
from nitfstream.format.geo.grids import GridPoint
from nitfstream.format.header import NITF21

_GEOGRAPHIC = 2
_PIXEL_IS_POINT = 2
_UTM_NORTH, _UTM_SOUTH = range(32601, 32661), range(32701, 32761)
# NAD83 and ETRS89 are within two metres of WGS 84, about the precision of IGEOLO at its best.
_NEAR_WGS84 = (WGS84, 4269, 4258)
_ZONES = {code: code % 100 for code in (*_UTM_NORTH, *_UTM_SOUTH, *range(26901, 26924))}
_ZONES |= {code: code % 100 for code in range(25828, 25839)}


def corner_fields(keys: Mapping[str, Any], rows: int, cols: int) -> dict[str, str]:
    """From tifffile's `geotiff_tags`. Empty unless they are geographic or UTM."""
    # IGEOLO gives the centres of the corner pixels.
    centres = np.array([(0, 0), (cols - 1, 0), (cols - 1, rows - 1), (0, rows - 1)], float)
    centres += 0 if keys.get("GTRasterTypeGeoKey") == _PIXEL_IS_POINT else 0.5
    points = _to_model(keys, centres)
    if points is None or not np.isfinite(points).all():
        return {}
    if keys.get("GTModelTypeGeoKey") == _GEOGRAPHIC:
        known = keys.get("GeographicTypeGeoKey") in _NEAR_WGS84
        on_earth = (np.abs(points) <= (360, 90)).all()
        return encode_corners(points[:, ::-1], NITF21) if known and on_earth else {}
    code = keys.get("ProjectedCSTypeGeoKey")
    if code not in _ZONES:
        return {}
    zone, south, metres = _ZONES[code], code in _UTM_SOUTH, np.rint(points)
    if ((metres >= 0) & (metres < (1e6, 1e7))).all():
        igeolo = "".join(f"{zone:02}{int(east):06}{int(north):07}" for east, north in metres)
        return {"icords": "S" if south else "N", "igeolo": igeolo}
    return encode_corners((GridPoint(zone, south, x, y).geographic() for x, y in points), NITF21)


def _to_model(keys: Mapping[str, Any], pixels: NDArray[Any]) -> NDArray[Any] | None:
    ties = np.array(keys.get("ModelTiepoint", ()), float).reshape(-1, 6)
    points: NDArray[Any] | None = None
    if "ModelTransformation" in keys:
        matrix = np.array(keys["ModelTransformation"], float).reshape(4, 4)
        points = pixels @ matrix[:2, :2].T + matrix[:2, 3]
    elif len(ties) and "ModelPixelScale" in keys:
        across, down = keys["ModelPixelScale"][:2]
        points = (pixels - ties[0, :2]) * (across, -down) + ties[0, 3:5]
    elif len(ties) >= 4:
        fit = np.linalg.lstsq(_bilinear_terms(ties[:, :2]), ties[:, 3:5])[0]
        points = _bilinear_terms(pixels) @ fit
    return points


def _bilinear_terms(pixels: NDArray[Any]) -> NDArray[Any]:
    return np.column_stack([np.ones(len(pixels)), pixels, pixels.prod(axis=1)])
