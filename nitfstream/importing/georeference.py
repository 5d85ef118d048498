"""The `Georeference` of an input image, from a GeoTIFF's tags or from its sidecar files.

Tags come first, then GDAL's .aux.xml, then a world file, a .prj or an RPC file. Georeferencing that
cannot be used is dropped with a warning, and never stops the packing.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from nitfstream.errors import UsageError
from nitfstream.format.geo import affine, rpc
from nitfstream.format.geo.affine import Affine, Tie
from nitfstream.format.geo.crs import WGS84, Crs, Projection
from nitfstream.format.geo.geokeys import PIXEL_IS_POINT, RASTER_TYPE, GeoKeyTag, Keys, crs_of
from nitfstream.format.geo.georeference import Georeference
from nitfstream.importing.base import aux_xml_texts, sidecar_texts
from nitfstream.importing.rpc_files import NUMBER, rpc_beside

Tags: TypeAlias = Callable[[int], Any]
"""A function that returns the value of a TIFF's tag, or None."""

# In WKT, the identifier of the whole system comes last, just inside the outermost bracket.
_EPSG = re.compile(r'(?:AUTHORITY|ID)\["EPSG", ?"?([0-9]{1,9})"?\]\s*\]\s*$')
_ESRI_UTM = re.compile(r'\s*PROJCS\["WGS_1984_UTM_Zone_([0-9]{1,2})([NS])"')
_SPELT_OUT = re.compile(
    r'^\s*PROJCS.{0,400}DATUM\["(?:D_)?WGS_1984".{0,800}PROJECTION\["Transverse_Mercator"\]'
    r'.{0,800}UNIT\["[Mm]et(?:re|er)", ?1(?:\.0)?[,\]]',
    re.DOTALL,
)
_MERCATOR_NAMES = (
    *("central_meridian", "scale_factor", "latitude_of_origin"),
    *("false_easting", "false_northing"),
)


def georeference_of(tags: Tags | None, path: str | None) -> tuple[Georeference, tuple[str, ...]]:
    """Return an image's georeference, and a warning for each part that was dropped.

    `tags` is None for a format other than TIFF, and `path` for input that has no name.
    """
    warnings: list[str] = []
    tag, image = tags or (lambda _: None), Path(path) if path else None
    try:
        georeference = _position(tag, image)
    except ValueError as error:
        georeference = Georeference()
        warnings.append(f"dropped the georeferencing, {error}")
    try:
        georeference = replace(georeference, rpc=_rpc(tag, image))
    except (ValueError, UsageError) as error:
        warnings.append(f"dropped the RPC, which cannot be used: {error}")
    return georeference, tuple(warnings)


def _position(tag: Tags, path: Path | None) -> Georeference:
    """Return the CRS with a transform or GCPs. A `ValueError` has the reason, as a clause."""
    keys = _keys(_numbers(tag(GeoKeyTag.GEO_KEYS)), _numbers(tag(GeoKeyTag.GEO_DOUBLES)))
    shift = 0.5 if keys.get(RASTER_TYPE) == PIXEL_IS_POINT else 0.0
    values = _numbers(tag(GeoKeyTag.TIE_POINTS))
    ties: list[Tie] = [
        ((values[at] + shift, values[at + 1] + shift), (values[at + 3], values[at + 4]))
        for at in range(0, len(values) - 5, 6)
    ]
    transform = _transform(tag, ties, shift) or (None if ties else _sidecar_transform(path))
    if transform is None and not ties:
        return Georeference()
    has_system = bool(keys.keys() - {RASTER_TYPE})
    crs = crs_of(keys) if has_system else _sidecar_crs(path)
    if crs is None:
        raise ValueError("which is not known to be geographic or UTM on WGS 84")
    # The four corners of a very small image may have been rounded to one place.
    if not affine.inverse(transform or affine.fit_affine(ties)) and (transform or len(ties) < 4):
        raise ValueError("which gives the image no area on the ground")
    return Georeference(crs, transform) if transform else Georeference(crs, points=tuple(ties))


def _numbers(value: Any) -> list[float]:
    try:
        numbers = [float(number) for number in (value if value is not None else ())]
    except (TypeError, ValueError):
        numbers = [value] if isinstance(value, int | float) else [math.nan]
    if not all(abs(number) < 1e100 for number in numbers):
        raise ValueError("in which a value is not a finite number")
    return numbers


def _keys(directory: Sequence[float], doubles: Sequence[float]) -> Keys:
    keys: dict[int, int | float] = {}
    for at in range(4, len(directory) - 3, 4):
        key, where, _, value = map(int, directory[at : at + 4])
        if where == 0:
            keys[key] = value
        elif where == GeoKeyTag.GEO_DOUBLES and 0 <= value < len(doubles):
            keys[key] = doubles[value]
    return keys


def _transform(tag: Tags, ties: Sequence[Tie], shift: float) -> Affine | None:
    if len(matrix := _numbers(tag(GeoKeyTag.TRANSFORMATION))) == 16:
        a, b, _, c, d, e, _, f = matrix[:8]
        return affine.compose((a, b, c, d, e, f), (1, 0, -shift, 0, 1, -shift))
    if ties and len(scale := _numbers(tag(GeoKeyTag.PIXEL_SCALE))) >= 2 and all(scale[:2]):
        (col, row), (x, y) = ties[0]
        return scale[0], 0.0, x - col * scale[0], 0.0, -scale[1], y + row * scale[1]
    return None


def _sidecar_transform(path: Path | None) -> Affine | None:
    if spelt := _in_aux_xml(path, "GeoTransform"):
        c, a, b, f, d, e = _six(spelt.replace(",", " "), "GDAL's notes")
        return a, b, c, d, e, f
    suffix = path.suffix[1:] if path else ""
    for text in sidecar_texts(path, f".{suffix[:1]}{suffix[-1:]}w", f".{suffix}w", ".wld"):
        # A world file gives the centre of the first pixel, and some have decimal commas.
        a, d, b, e, c, f = _six(text.replace(",", "."), "the world file")
        return affine.compose((a, b, c, d, e, f), (1, 0, -0.5, 0, 1, -0.5))
    return None


def _six(text: str, source: str) -> list[float]:
    words = text.split()[:6]
    if len(words) < 6 or not all(re.fullmatch(NUMBER, word[:400]) for word in words):
        raise ValueError(f"as {source} beside the image does not start with six numbers")
    return _numbers(words)


def _sidecar_crs(path: Path | None) -> Crs | None:
    for text in filter(None, (_in_aux_xml(path, "SRS"), *sidecar_texts(path, ".prj"))):
        if code := _EPSG.search(text.strip()[-200:]):
            return int(code[1])
        if zone := _ESRI_UTM.match(text):
            return (32_600 if zone[2] == "N" else 32_700) + int(zone[1])
        if text.lstrip().startswith('GEOGCS["GCS_WGS_1984"'):
            return WGS84
        if _SPELT_OUT.search(text):
            return _transverse_mercator(text)
    return None


def _transverse_mercator(wkt: str) -> Crs | None:
    """Return the CRS of WKT with parameters but no code, as GDAL gives a NITF file's UTM zone."""
    given = dict(re.findall(rf'PARAMETER\["(\w+)", ?({NUMBER})\]', wkt[:4000].lower(), re.I))
    if not given.keys() >= set(_MERCATOR_NAMES):
        return None
    *parameters, east, north = _numbers([given[name] for name in _MERCATOR_NAMES])
    return Projection("TC", tuple(parameters), east, north).simplified()


def _in_aux_xml(path: Path | None, element: str) -> str | None:
    for text in aux_xml_texts(path):
        if found := re.search(f"<{element}(?: [^<>]*)?>([^<]*)<", text):
            return found[1].replace("&quot;", '"')
    return None


def _rpc(tag: Tags, path: Path | None) -> rpc.Rpc | None:
    if values := _numbers(tag(GeoKeyTag.RPC)):
        return rpc.from_numbers(values)
    return rpc_beside(path) if path else None
