"""The corners in BLOCKA, which are those of IGEOLO to a millionth of a degree.

ICHIPB, which ties the pixels of a chip to those of the full image that it was cut from.

The sensor TREs of a chip still describe the full image. A chip of a chip has one ICHIPB, which
refers to the original.

North-up grids of pixels: GEOLOB in degrees, and MAPLOB in a projection.

Each gives the size of a pixel and the outer corner of the first. GEOPSB names the datum and PRJPSB
the projection, and both belong in the file header, where they hold for all its images.

The coverage section of an RPF frame, which gives the outer corners of its pixels.

Where an image lies, from the most exact source that its file has.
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
from nitfstream.format.geo.affine import Affine
from nitfstream.format.geo.crs import METHODS, WGS84, Crs, Projection
from nitfstream.format.geo.georeference import Georeference
from nitfstream.format.geo.igeolo import Corner, GeoFields, decode_corners, decode_grid
from nitfstream.format.geo.rpc import Rpc, in_other_pixels, rpc
from nitfstream.format.tre import Tre

TAG = "BLOCKA"
MOST_ROWS = 99_999

_BLOCKA_CORNERS = ("frfc_loc", "frlc_loc", "lrlc_loc", "lrfc_loc")
_DECIMAL = re.compile(r"([-+][0-9]{2}\.[0-9]{6})([-+][0-9]{3}\.[0-9]{6})")
_DMS = re.compile(r"([NS])([0-9]{6}\.[0-9]{2})([EW])([0-9]{7}\.[0-9]{2})")
_USUAL = {"block_instance": 1, "n_gray": 0, "reserved_2": "010.0"}


def is_blocka_current(statement: GeoFields) -> bool:
    """With another count of lines, the TRE describes the image that this one was cut from."""
    return statement.rows is not None and statement.fields(TAG).get("l_lines") == statement.rows


def read_blocka(statement: GeoFields) -> list[Corner] | None:
    fields = statement.fields(TAG)
    corners = [corner for name in _BLOCKA_CORNERS if (corner := _location(fields.get(name) or ""))]
    on_earth = all(abs(lat) <= 90 and abs(lon) <= 360 for lat, lon in corners)
    return corners if len(corners) == 4 and on_earth and is_blocka_current(statement) else None


def blocka_tre(corners: Sequence[Corner] | None, rows: int, old: Tre | None) -> Tre:
    """The angles of an `old` TRE are kept. Without corners, the locations are blank."""
    fields = {**_USUAL, **((old and old.fields) or {}), "l_lines": rows}
    fields |= dict.fromkeys(_BLOCKA_CORNERS)
    for name, (lat, lon) in zip(_BLOCKA_CORNERS, corners or (), strict=False):
        fields[name] = f"{lat:+z010.6f}{math.remainder(lon, 360):+z011.6f}"
    return Tre.from_fields(TAG, **fields)


def _location(text: str) -> Corner | None:
    if match := _DECIMAL.fullmatch(text):
        return float(match[1]), float(match[2])
    if match := _DMS.fullmatch(text):
        return _degrees(match[1], match[2]), _degrees(match[3], match[4])
    return None


def _degrees(hemisphere: str, digits: str) -> float:
    angle = int(digits[:-7]) + int(digits[-7:-5]) / 60 + float(digits[-5:]) / 3600
    return -angle if hemisphere in "SW" else angle


ICHIP_TAGS = ("ICHIPB", "ICHIPA")  # The older one has the same fields.

_ICHIPB_CORNERS = ("11", "12", "22", "21")


def to_full_image(statement: GeoFields) -> Affine | None:
    """From this image's pixels to the full image's. None if the chip was warped or does not say."""
    fields = _fields(statement)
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
    """The ICHIPB of a chip of `parent`. None if the parent's own has no mapping to go on from."""
    if (outwards := to_full_image(parent)) is None:
        return None
    fields = {
        "anamrph_corr": 0,
        "scanblk_num": 0,
        "fi_row": parent.rows or 0,
        "fi_col": parent.cols,
    }
    values: dict[str, Any] = fields | (_fields(parent) or {}) | {"xfrm_flag": 0}
    values["scale_factor"] = (values.get("scale_factor") or 1) * math.hypot(*to_parent[:2])
    for at, pixel in zip(_ICHIPB_CORNERS, affine.corner_pixels(rows, cols), strict=True):
        full = affine.apply(outwards, affine.apply(to_parent, pixel))
        for side, (col, row) in ("op", pixel), ("fi", full):
            values |= {f"{side}_col_{at}": col, f"{side}_row_{at}": row}
    try:
        return Tre.from_fields(ICHIP_TAGS[0], **values)
    except UsageError:  # Numbers that overflow its fields are no mapping to go on from either.
        return Tre.from_fields(ICHIP_TAGS[0], **dict.fromkeys(values, 0) | {"xfrm_flag": 1})


def _fields(statement: GeoFields) -> dict[str, Any] | None:
    tre = next(filter(None, map(statement.find, ICHIP_TAGS)), None)
    return None if tre is None else Tre(ICHIP_TAGS[0], tre.data).fields or {}


GEOLOB_TAGS = ("GEOLOB", "MAPLOB")

_DATUM = "World Geodetic System 1984"
_PER_METRE = {"M": 1, "DM": 10, "CM": 100, "MM": 1000, "UM": 1_000_000, "KM": 0.001}
_MOST_STEP = 99_999
_MOST_AROUND = 999_999_999


def read_geolob(statement: GeoFields) -> Georeference | None:
    """None on a datum other than WGS 84. IGEOLO is always on that, and so the better source."""
    system = statement.fields("GEOPSB")
    if system.get("dcd") not in (None, "WGE"):
        return None
    crs = _projection(statement) if system.get("uni") == "M" else None
    if crs and (transform := geolob_transform(statement, "MAPLOB")):
        return Georeference(crs, transform)
    transform = geolob_transform(statement, "GEOLOB")
    return Georeference(WGS84, transform) if transform and system.get("uni") != "SEC" else None


def geolob_transform(statement: GeoFields, tag: str) -> Affine | None:
    """The grid in its own system, whether or not we know that system."""
    fields = statement.fields(tag)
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
    """The nearest grid that the TRE can spell. It is exact at the middle of the image."""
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
    """GEOPSB, and PRJPSB for a projection. Empty if they cannot name the system."""
    datum = {"dag": _DATUM, "dcd": "WGE", "ell": _DATUM, "elc": "WE", "zor": 0, "zna": 0}
    if crs == WGS84:
        return (Tre.from_fields("GEOPSB", typ="GEO", uni="DEG", **datum),)
    zone, south = systems.zone_of(crs) or (0, False)
    if zone:
        datum |= {"grd": "UT", "grn": "Universal Transverse Mercator"}
        datum |= {"zna": -zone if south else zone}
        title, crs = "Transverse Mercator", systems.utm_crs(zone, south=south)
    elif isinstance(crs, Projection) and crs.pole and not crs.on_sphere:
        title = "Azimuthal Equidistant"
    else:
        return ()
    origin = {"xor": crs.false_easting, "yor": crs.false_northing}
    return (
        Tre.from_fields("GEOPSB", typ="MAP", uni="M", **datum),
        Tre.from_fields("PRJPSB", prn=title, pco=crs.code, prj=crs.parameters, **origin),
    )


def _step_names(tag: str) -> tuple[str, str]:
    return ("arv", "brv") if tag == "GEOLOB" else ("lod", "lad")


def _best_unit(*sizes: float) -> str | None:
    """Of the units in which the sizes fit their five digits, the first that spells them best."""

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
    """MAPLOB has one decimal as a rule, which is too few for pixels of some centimetres."""
    decimals = 1 if math.isclose(value, round(value, 1), rel_tol=0, abs_tol=1e-4) else 4
    return f"{value:+z015.{decimals}f}"


def _projection(statement: GeoFields) -> Crs | None:
    fields = statement.fields("PRJPSB")
    if (code := fields.get("pco")) not in METHODS:
        return None
    count = len(METHODS[code]) - 1
    parameters = (*fields.get("prj", ()), *[0.0] * count)[:count]
    origin = fields.get("xor"), fields.get("yor")
    if None in parameters or origin[0] is None or origin[1] is None:
        return None
    return Projection(code, parameters, origin[0], origin[1]).simplified()


# Latitude and longitude of the north-west, south-west, north-east and south-east corners.
_CORNERS = struct.Struct(">8d")
_RPF_CORNERS = (0, 4, 6, 2)
_POLAR_ZONES = {"9": 90.0, "J": -90.0}  # A frame's name ends with its zone.


def read_rpf_coverage(statement: GeoFields) -> Georeference | None:
    tre, start = statement.find(rpf.TAG), statement.rpf_offset
    section = rpf.locations(statement.tres).get(rpf.RpfComponent.COVERAGE)
    if tre is None or start is None or section is None or statement.rows is None:
        return None
    header = statement.fields("RPFHDR")
    # Offsets count from the file's start, so they show whether the frame was rewritten.
    at = section.offset - start
    if header.get("location_offset") != start or not 0 <= at <= len(tre.data) - _CORNERS.size:
        return None
    values = _CORNERS.unpack_from(tre.data, at)
    corners = [(values[at + 1], values[at]) for at in _RPF_CORNERS]
    if not all(abs(lon) <= 360 and abs(lat) <= 90 for lon, lat in corners):
        return None
    crs: Crs = WGS84
    if pole := _POLAR_ZONES.get((header.get("file_name") or "")[-1:].upper()):
        crs = systems.polar_crs(pole)
        corners = [systems.convert(corner, WGS84, crs) for corner in corners]
    else:
        corners = [(lon + 360 * (lon < corners[0][0] - 180), lat) for lon, lat in corners]
    edges = affine.corner_pixels(statement.rows, statement.cols, inset=0)
    return Georeference.fitted(crs, list(zip(edges, corners, strict=True)))


def read_georeference(statement: GeoFields) -> Georeference:
    return replace(read_position(statement), rpc=pixel_rpc(statement))


def read_position(statement: GeoFields) -> Georeference:
    """The place without its RPC."""
    return read_geolob(statement) or read_rpf_coverage(statement) or read_corners(statement)


def read_corners(statement: GeoFields) -> Georeference:
    """The place that BLOCKA or else IGEOLO gives. Corners mean nothing without the height."""
    rows, cols = statement.rows, statement.cols
    if not rows or not cols:
        return Georeference()
    centres = affine.corner_pixels(rows, cols)
    grid = decode_grid(statement.icords, statement.igeolo)
    if corners := read_blocka(statement):
        if grid:  # An image that is a parallelogram on its grid is none in degrees.
            points = (systems.convert((lon, lat), systems.WGS84, grid.epsg) for lat, lon in corners)
            on_grid = Georeference.fitted(grid.epsg, list(zip(centres, points, strict=True)))
            if on_grid.transform:
                return on_grid
        return Georeference.from_corners(corners, rows, cols)
    if grid:
        return Georeference.fitted(grid.epsg, list(zip(centres, grid.corners, strict=True)))
    try:
        corners = list(decode_corners(statement.icords or "", statement.igeolo or ""))
    except ValueError:
        return Georeference()
    return (
        Georeference.from_corners(corners, rows, cols) if any(map(any, corners)) else Georeference()
    )


def pixel_rpc(statement: GeoFields) -> Rpc | None:
    """The RPC in the image's own pixels. None for a chip that cannot be tied to its model."""
    model = rpc(statement.tres)
    outwards = model and to_full_image(statement)
    if outwards == affine.IDENTITY:
        return model
    inwards = affine.inverse(outwards) if outwards else None
    return in_other_pixels(model, inwards) if model and inwards else None
