"""Reads and builds the TREs that georeference an image, and picks the most exact of them.

- GEOLOB (degrees) and MAPLOB (a projection) give a north-up grid, by the size of a pixel and the
  outer corner of the first. GEOPSB names the datum and PRJPSB the projection. Both belong in the
  file header, where they hold for all its images.
- The coverage section of an RPF frame gives the outer corners of its pixels.
- BLOCKA gives the corners of IGEOLO to a millionth of a degree, and CSCRNA gives them with heights.
- ICHIPB ties a chip's pixels to those of the full image, which its sensor TREs still describe. A
  chip of a chip has one ICHIPB, which refers to the original.
"""

import math
import re
import struct
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from nitfstream.errors import UsageError
from nitfstream.format import rpf
from nitfstream.format.geo import affine
from nitfstream.format.geo import crs as systems
from nitfstream.format.geo.affine import Affine, Point
from nitfstream.format.geo.crs import METHODS, WGS84, Crs, Projection
from nitfstream.format.geo.georeference import Georeference
from nitfstream.format.geo.igeolo import Corner, GeoFields, decode_corners, decode_grid, outline
from nitfstream.format.geo.rpc import TAGS as RPC_TAGS
from nitfstream.format.geo.rpc import Rpc, in_other_pixels, rpc
from nitfstream.format.tre import Tre

BLOCKA_TAG = "BLOCKA"
BLOCKA_MAX_ROWS = 99_999
CSCRNA_TAG = "CSCRNA"
CSCRNA_CORNERS = ("ulcnr", "urcnr", "lrcnr", "llcnr")

_BLOCKA_CORNERS = ("frfc_loc", "frlc_loc", "lrlc_loc", "lrfc_loc")
_DECIMAL = r"([-+][0-9]{2}\.[0-9]{6})([-+][0-9]{3}\.[0-9]{6})"
_DMS = r"([NS])([0-9]{6}\.[0-9]{2})([EW])([0-9]{7}\.[0-9]{2})"
_BLOCKA_DEFAULTS = {"block_instance": 1, "n_gray": 0, "reserved_2": "010.0"}

ICHIP_TAGS = ("ICHIPB", "ICHIPA")  # The older one has the same fields.

_RSM_MODEL_TAGS = ("RSMIDA", "RSMPCA", "RSMPIA", "RSMGGA", "RSMGIA")
_ICHIPB_CORNERS = ("11", "12", "22", "21")


GEOLOB_TAGS = ("GEOLOB", "MAPLOB")

_DATUM = "World Geodetic System 1984"
_TITLES = {
    "TC": "Transverse Mercator",
    "AL": "Azimuthal Equidistant",
    "PG": "Polar Stereographic",
    "MC": "Mercator",
    "CP": "Equirectangular",
}
_PER_METRE = {"M": 1, "DM": 10, "CM": 100, "MM": 1000, "UM": 1_000_000, "KM": 0.001}
_MOST_STEP = 99_999
_MOST_AROUND = 999_999_999


# Latitude and longitude of the north-west, south-west, north-east and south-east corners.
_RPF_COVERAGE = struct.Struct(">8d")
_RPF_CORNERS = (0, 4, 6, 2)
_POLAR_ZONES = {"9": 90.0, "J": -90.0}  # A frame's name ends with its zone.


def read_georeference(geo: GeoFields) -> Georeference:
    return replace(read_position(geo), rpc=pixel_rpc(geo))


def read_position(geo: GeoFields) -> Georeference:
    """Return the georeference from the most exact source, without its RPC."""
    return read_geolob(geo) or read_rpf_coverage(geo) or read_corners(geo)


def model_names(geo: GeoFields, position: Georeference) -> list[str]:
    """Return the sensor models that these fields state, with the best first.

    A model counts whether or not it can be evaluated. `position` is the image's map position.
    """
    has = {
        "rsm": any(tre.tag in _RSM_MODEL_TAGS for tre in geo.tres),
        # An RPC whose SUCCESS is 0 says itself that it is no model.
        "rpc": any(tre.tag in RPC_TAGS and not tre.data.startswith(b"0") for tre in geo.tres),
        "transform": position.transform,
        "corners": position.points or read_corners(geo),
    }
    return [name for name, is_stated in has.items() if is_stated]


def read_corners(geo: GeoFields) -> Georeference:
    """Return the georeference from BLOCKA or else IGEOLO. It is empty without the height."""
    rows, cols = geo.rows, geo.cols
    if not rows or not cols:
        return Georeference()
    centres = affine.corner_pixels(rows, cols)
    grid = decode_grid(geo.icords, geo.igeolo)
    if corners := read_blocka(geo):
        if grid:  # An image that is a parallelogram on its grid is none in degrees.
            points = (systems.convert((lon, lat), systems.WGS84, grid.epsg) for lat, lon in corners)
            on_grid = Georeference.fitted(grid.epsg, list(zip(centres, points, strict=True)))
            if on_grid.transform:
                return on_grid
        return Georeference.from_corners(corners, rows, cols)
    if grid:
        return Georeference.fitted(grid.epsg, list(zip(centres, grid.corners, strict=True)))
    try:
        corners = list(decode_corners(geo.icords or "", geo.igeolo or ""))
    except ValueError:
        return Georeference()
    return (
        Georeference.from_corners(corners, rows, cols) if any(map(any, corners)) else Georeference()
    )


def pixel_rpc(geo: GeoFields) -> Rpc | None:
    """Return the RPC in the image's own pixels, or None for a chip not tied to its model."""
    model = rpc(geo.tres)
    outwards = model and to_full_image(geo)
    if outwards == affine.IDENTITY:
        return model
    inwards = affine.inverse(outwards) if outwards else None
    return in_other_pixels(model, inwards) if model and inwards else None


def is_blocka_current(geo: GeoFields) -> bool:
    """Return whether BLOCKA has this image's height. If not, it describes a chip's parent."""
    return geo.rows is not None and geo.fields(BLOCKA_TAG).get("l_lines") == geo.rows


def read_blocka(geo: GeoFields) -> list[Corner] | None:
    fields = geo.fields(BLOCKA_TAG)
    texts = filter(None, map(fields.get, _BLOCKA_CORNERS))
    corners = [corner for text in texts if (corner := _location(text))]
    return corners if _are_four_on_earth(corners) and is_blocka_current(geo) else None


def read_cscrna(geo: GeoFields) -> list[Corner] | None:
    fields = geo.fields(CSCRNA_TAG)
    given = ((fields.get(f"{name}_lat"), fields.get(f"{name}_long")) for name in CSCRNA_CORNERS)
    corners = [(lat, lon) for lat, lon in given if lat is not None and lon is not None]
    return corners if _are_four_on_earth(corners) and any(map(any, corners)) else None


def cscrna_tre(old: Tre, size: tuple[int, int], pixels: Sequence[Point]) -> Tre | None:
    """Build the CSCRNA of a chip whose corners are these pixels of an image of (rows, columns)."""
    fields = old.fields or {}
    if (corners := read_cscrna(GeoFields(*size, tres=(old,)))) is None:
        return None
    heights = [(fields.get(f"{name}_ht") or 0.0, 0.0) for name in CSCRNA_CORNERS]
    moved = chip_corners(corners, size, pixels), affine.interpolated(heights, size, pixels)
    for name, (lat, lon), (height, _) in zip(CSCRNA_CORNERS, *moved, strict=True):
        fields |= {f"{name}_lat": lat, f"{name}_long": lon}
        if fields.get(f"{name}_ht") is not None:
            fields[f"{name}_ht"] = height
    try:
        return Tre.from_fields(CSCRNA_TAG, **fields)
    except UsageError:
        return None


def chip_corners(
    corners: Sequence[Corner], size: tuple[int, int], pixels: Sequence[Point]
) -> list[Corner]:
    """Return the places of pixels, between the corners of an image of (rows, columns)."""
    places = affine.interpolated(outline(corners)[:4], size, pixels)
    return [(min(max(lat, -90), 90), math.remainder(lon, 360)) for lon, lat in places]


def _are_four_on_earth(corners: Sequence[Corner]) -> bool:
    return len(corners) == 4 and all(abs(lat) <= 90 and abs(lon) <= 360 for lat, lon in corners)


def blocka_tre(corners: Sequence[Corner] | None, rows: int, old: Tre | None) -> Tre:
    """Build a BLOCKA, with the angles of `old`. Without corners, the locations are blank."""
    fields = {**_BLOCKA_DEFAULTS, **((old and old.fields) or {}), "l_lines": rows}
    fields |= dict.fromkeys(_BLOCKA_CORNERS)
    for name, (lat, lon) in zip(_BLOCKA_CORNERS, corners or (), strict=False):
        fields[name] = f"{lat:+z010.6f}{math.remainder(lon, 360):+z011.6f}"
    return Tre.from_fields(BLOCKA_TAG, **fields)


def _location(text: str) -> Corner | None:
    if match := re.fullmatch(_DECIMAL, text):
        return float(match[1]), float(match[2])
    if match := re.fullmatch(_DMS, text):
        return _degrees(match[1], match[2]), _degrees(match[3], match[4])
    return None


def _degrees(hemisphere: str, digits: str) -> float:
    angle = int(digits[:-7]) + int(digits[-7:-5]) / 60 + float(digits[-5:]) / 3600
    return -angle if hemisphere in "SW" else angle


def to_full_image(geo: GeoFields) -> Affine | None:
    """Return the transform to the full image's pixels, or None if a chip has no affine one."""
    fields = _ichip_fields(geo)
    if fields is None:
        return affine.IDENTITY
    names = [f"{side}_{axis}" for side in ("op", "fi") for axis in ("col", "row")]
    points: list[list[Any]] = [
        [fields.get(f"{name}_{at}") for name in names] for at in _ICHIPB_CORNERS
    ]
    if fields.get("xfrm_flag") or any(None in point for point in points):
        return None
    ties = [((col, row), (x, y)) for col, row, x, y in points]
    a, b, _, d, e, _ = fitted = affine.fit_affine(ties)
    if affine.inverse(fitted):
        return fitted
    # The points of a chip of one row or one column say nothing of the other direction.
    scale = fields.get("scale_factor") or 0.0
    if a or d:
        b, e = -d, a
    else:
        a, b, d, e = (e, b, -b, e) if b or e else (scale, 0.0, 0.0, scale)
    (col, row), (x, y) = ties[0]
    fitted = a, b, x - a * col - b * row, d, e, y - d * col - e * row
    return fitted if affine.inverse(fitted) else None


def ichipb_tre(parent: GeoFields, to_parent: Affine, rows: int, cols: int) -> Tre | None:
    """Build the ICHIPB of a chip of `parent`, or None if the parent's own has no mapping."""
    if (outwards := to_full_image(parent)) is None:
        return None
    fields = {
        "anamrph_corr": 0,
        "scanblk_num": 0,
        "fi_row": parent.rows or 0,
        "fi_col": parent.cols,
    }
    values: dict[str, Any] = fields | (_ichip_fields(parent) or {}) | {"xfrm_flag": 0}
    values["scale_factor"] = (values.get("scale_factor") or 1) * math.hypot(*to_parent[:2])
    for at, pixel in zip(_ICHIPB_CORNERS, affine.corner_pixels(rows, cols), strict=True):
        full = affine.apply(outwards, affine.apply(to_parent, pixel))
        for side, (col, row) in ("op", pixel), ("fi", full):
            values |= {f"{side}_col_{at}": col, f"{side}_row_{at}": row}
    try:
        return Tre.from_fields(ICHIP_TAGS[0], **values)
    except UsageError:  # Numbers that overflow its fields are no mapping to go on from either.
        return Tre.from_fields(ICHIP_TAGS[0], **dict.fromkeys(values, 0) | {"xfrm_flag": 1})


def _ichip_fields(geo: GeoFields) -> dict[str, Any] | None:
    tre = next(filter(None, map(geo.find, ICHIP_TAGS)), None)
    return None if tre is None else Tre(ICHIP_TAGS[0], tre.data).fields or {}


def read_geolob(geo: GeoFields) -> Georeference | None:
    """Return the grid of MAPLOB or GEOLOB.

    On a datum other than WGS 84 it is None, as IGEOLO is always on WGS 84 and so the better source.
    """
    system = geo.fields("GEOPSB")
    if system.get("dcd") not in (None, "WGE"):
        return None
    crs = _projection(geo) if system.get("uni") == "M" else None
    if crs and (transform := geolob_transform(geo, "MAPLOB")):
        return Georeference(crs, transform)
    transform = geolob_transform(geo, "GEOLOB")
    return Georeference(WGS84, transform) if transform and system.get("uni") != "SEC" else None


def geolob_transform(geo: GeoFields, tag: str) -> Affine | None:
    """Return the grid's transform in its own system, whether or not we know that system."""
    fields = geo.fields(tag)
    left, top = fields.get("lso"), fields.get("pso")
    across, down = (fields.get(name) or 0 for name in _step_names(tag))
    if left is None or top is None or across <= 0 or down <= 0:
        return None
    if tag == "GEOLOB":
        on_earth = abs(left) <= 360 and abs(top) <= 180
        return (360 / across, 0.0, left, 0.0, -360 / down, top) if on_earth else None
    unit = _PER_METRE.get(fields.get("uniloa") or "")
    return (across / unit, 0.0, left, 0.0, -down / unit, top) if unit else None


def geolob_tre(tag: str, transform: Affine, rows: int, cols: int) -> Tre | None:
    """Build the nearest grid that the TRE can hold. It is exact at the middle of the image."""
    a, _, left, _, e, top = transform
    if not e < 0 < a:
        return None
    fields: dict[str, object] = {}
    if tag == "GEOLOB":
        steps = [round(360 / size) for size in (a, -e)]
        if not all(1 <= step <= _MOST_AROUND for step in steps):
            return None
        width, height = (360 / step for step in steps)
    else:
        if (unit := _best_unit(a, -e)) is None:
            return None
        steps = [round(size * _PER_METRE[unit]) for size in (a, -e)]
        width, height = (step / _PER_METRE[unit] for step in steps)
        fields["uniloa"] = unit
    left, top = left + (a - width) * cols / 2, top + (e + height) * rows / 2
    if tag == "GEOLOB":
        left = (left + 180) % 360 - 180 if abs(left) >= 180 + width else left
        fields |= {"lso": f"{left:+z015.10f}", "pso": f"{top:+z015.10f}"}
    else:
        fields |= {"lso": _metres(left), "pso": _metres(top)}
    try:
        return Tre.from_fields(tag, **fields, **dict(zip(_step_names(tag), steps, strict=True)))
    except UsageError:  # The origin is far off the Earth.
        return None


def system_tres(crs: Crs) -> tuple[Tre, ...]:
    """Build GEOPSB, and PRJPSB for a projection, or nothing if they cannot name the system."""
    datum = {"dag": _DATUM, "dcd": "WGE", "ell": _DATUM, "elc": "WE", "zor": 0, "zna": 0}
    if crs == WGS84:
        return (Tre.from_fields("GEOPSB", typ="GEO", uni="DEG", **datum),)
    zone, south = systems.zone_of(crs) or (None, False)
    if zone:
        datum |= {"grd": "UT", "grn": "Universal Transverse Mercator"}
        datum |= {"zna": -zone if south else zone}
        crs = systems.utm_crs(zone, south=south)
    elif zone is not None:
        crs = systems.ups_crs(south=south)
    if not isinstance(crs, Projection) or crs.on_sphere or crs.code not in _TITLES:
        return ()
    parameters = (crs.parameters[0], *crs.parameters) if crs.code == "MC" else crs.parameters
    origin = {"xor": crs.false_easting, "yor": crs.false_northing}
    return (
        Tre.from_fields("GEOPSB", typ="MAP", uni="M", **datum),
        Tre.from_fields("PRJPSB", prn=_TITLES[crs.code], pco=crs.code, prj=parameters, **origin),
    )


def _step_names(tag: str) -> tuple[str, str]:
    return ("arv", "brv") if tag == "GEOLOB" else ("lod", "lad")


def _best_unit(*sizes: float) -> str | None:
    """Return the first unit in which the sizes fit five digits with the least error."""

    def error(unit: str) -> float:
        counts = (size * _PER_METRE[unit] for size in sizes)
        return round(max(abs(round(count) / count - 1) for count in counts), 10)

    fitting = (
        unit
        for unit, count in _PER_METRE.items()
        if all(1 <= round(size * count) <= _MOST_STEP for size in sizes)
    )
    return min(fitting, key=error, default=None)


def _metres(value: float) -> str:
    """Format a MAPLOB origin. Its usual single decimal is too few for centimetre pixels."""
    decimals = 1 if math.isclose(value, round(value, 1), rel_tol=0, abs_tol=1e-4) else 4
    return f"{value:+z015.{decimals}f}"


def _projection(geo: GeoFields) -> Crs | None:
    fields = geo.fields("PRJPSB")
    if (code := fields.get("pco")) not in METHODS:
        return None
    count = len(METHODS[code]) - 1
    # GDAL takes Mercator's central meridian from the second parameter, and ignores the first.
    parameters = (*fields.get("prj", ())[code == "MC" :], *[0.0] * count)[:count]
    origin = fields.get("xor"), fields.get("yor")
    if None in parameters or origin[0] is None or origin[1] is None:
        return None
    return Projection(code, parameters, origin[0], origin[1]).simplified()


def read_rpf_coverage(geo: GeoFields) -> Georeference | None:
    tre, start = geo.find(rpf.TAG), geo.rpf_offset
    section = rpf.locations(geo.tres).get(rpf.RpfComponent.COVERAGE)
    if tre is None or start is None or section is None or geo.rows is None:
        return None
    header = geo.fields("RPFHDR")
    # Offsets count from the file's start, so they show whether the frame was rewritten.
    at = section.offset - start
    if header.get("location_offset") != start or not 0 <= at <= len(tre.data) - _RPF_COVERAGE.size:
        return None
    values = _RPF_COVERAGE.unpack_from(tre.data, at)
    corners = [(values[at + 1], values[at]) for at in _RPF_CORNERS]
    if not all(abs(lon) <= 360 and abs(lat) <= 90 for lon, lat in corners):
        return None
    crs: Crs = WGS84
    if pole := _POLAR_ZONES.get((header.get("file_name") or "")[-1:].upper()):
        crs = systems.polar_crs(pole)
        corners = [systems.convert(corner, WGS84, crs) for corner in corners]
    else:
        corners = [(lon + 360 * (lon < corners[0][0] - 180), lat) for lon, lat in corners]
    edges = affine.corner_pixels(geo.rows, geo.cols, inset=0)
    return Georeference.fitted(crs, list(zip(edges, corners, strict=True)))
