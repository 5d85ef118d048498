"""North-up grids of pixels: GEOLOB in degrees, and MAPLOB in a projection.

Each gives the size of a pixel and the outer corner of the first. GEOPSB names the datum and PRJPSB
the projection, and both belong in the file header, where they hold for all its images.
"""

import math

from nitfstream.errors import UsageError
from nitfstream.format.geo import crs as systems
from nitfstream.format.geo.crs import METHODS, WGS84, Crs, Projection
from nitfstream.format.geo.place import Place
from nitfstream.format.geo.plane import Affine
from nitfstream.format.geo.statement import Statement
from nitfstream.format.tre import Tre

TAGS = ("GEOLOB", "MAPLOB")

_DATUM = "World Geodetic System 1984"
_PER_METRE = {"M": 1, "DM": 10, "CM": 100, "MM": 1000, "UM": 1_000_000, "KM": 0.001}
_MOST_STEP = 99_999
_MOST_AROUND = 999_999_999


def read(statement: Statement) -> Place | None:
    """None on a datum other than WGS 84. IGEOLO is always on that, and so the better source."""
    system = statement.fields("GEOPSB")
    if system.get("dcd") not in (None, "WGE"):
        return None
    crs = _projection(statement) if system.get("uni") == "M" else None
    if crs and (transform := transform_of(statement, "MAPLOB")):
        return Place(crs, transform)
    transform = transform_of(statement, "GEOLOB")
    return Place(WGS84, transform) if transform and system.get("uni") != "SEC" else None


def transform_of(statement: Statement, tag: str) -> Affine | None:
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


def to_tre(tag: str, transform: Affine, rows: int, cols: int) -> Tre | None:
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
        title, crs = "Transverse Mercator", systems.utm(zone, south=south)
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


def _projection(statement: Statement) -> Crs | None:
    fields = statement.fields("PRJPSB")
    if (code := fields.get("pco")) not in METHODS:
        return None
    count = len(METHODS[code]) - 1
    parameters = (*fields.get("prj", ()), *[0.0] * count)[:count]
    origin = fields.get("xor"), fields.get("yor")
    if None in parameters or origin[0] is None or origin[1] is None:
        return None
    return Projection(code, parameters, origin[0], origin[1]).simplified()
