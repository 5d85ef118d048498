"""Each statement of an image's position, their contradictions, and the footprint by the best.

A file may give its position many times over: as a grid, as corners and as a sensor model. Each
statement is reduced to the places of the four corner pixels' centres, so that any two can be
compared. Two contradict each other only if they lie further apart than both their precisions allow.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from nitfstream.errors import NitfError, UsageError
from nitfstream.format import rpf
from nitfstream.format.geo import affine, rpc, utm
from nitfstream.format.geo import crs as systems
from nitfstream.format.geo.encode import corners_of
from nitfstream.format.geo.georeference import Georeference
from nitfstream.format.geo.igeolo import (
    Corner,
    GeoFields,
    decode_corners,
    encode_corners,
    footprint,
    has_area,
    is_crossed,
    outline,
)
from nitfstream.format.geo.tres import (
    BLOCKA_TAG,
    CSCRNA_TAG,
    GEOLOB_TAGS,
    geolob_transform,
    read_blocka,
    read_cscrna,
    read_geolob,
    read_rpf_coverage,
    to_full_image,
)

IGEOLO = "IGEOLO"
RSM = "RSM"
"""The name of the statement that all TREs whose tags start with these letters make together."""

# In metres, a whole step of the last digit in both directions, since some producers truncate.
_PRECISIONS = {"G": 44.0, "C": 44.0, "D": 158.0, BLOCKA_TAG: 0.2, CSCRNA_TAG: 1.6}
_UTM_PRECISION = 1.5
# Producers differ on whether corners are centres or edges, and work them out in rough ways.
_SLACK_PIXELS, _SLACK_SHARE = 2, 0.01


class Statement(NamedTuple):
    name: str
    """IGEOLO, RSM, or the tag of a TRE."""
    corners: Sequence[Corner]
    precision: float
    """How many metres the corners may be off, through rounding or the terrain's unknown height."""

    @property
    def diagonal(self) -> float:
        return max(_distance(*self.corners[::2]), _distance(*self.corners[1::2]))

    def distance_to(self, other: "Statement") -> float:
        return max(map(_distance, self.corners, other.corners))


def statements(geo: GeoFields) -> list[Statement]:
    """Return the statements that can be read, with the most exact first."""
    found = [*_grids(geo)]
    if corners := read_blocka(geo):
        found.append(Statement(BLOCKA_TAG, corners, _PRECISIONS[BLOCKA_TAG]))
    found += _sensor_models(geo)
    # In a product of several segments, CSCRNA and CSEXRA are of the whole scene.
    is_whole = geo.fields("CSEXRA").get("num_lines") in (None, geo.rows)
    if (corners := read_cscrna(geo)) and (is_whole or not geo.igeolo):
        found.append(Statement(CSCRNA_TAG, corners, _PRECISIONS[CSCRNA_TAG]))
    with contextlib.suppress(ValueError):
        corners = list(decode_corners(geo.icords or "", geo.igeolo or ""))
        precision = _PRECISIONS.get(geo.icords or "", _UTM_PRECISION)
        blanks = (geo.igeolo or "").strip().count(" ") / 8  # For each of the eight numbers.
        if any(map(any, corners)):
            found.append(Statement(IGEOLO, corners, precision * 10 ** math.ceil(blanks)))
    return found


def _agree(first: Statement, second: Statement, geo: GeoFields) -> bool:
    share = _SLACK_SHARE + _SLACK_PIXELS / _diagonal_pixels(geo)
    slack = share * min(first.diagonal, second.diagonal)
    return first.distance_to(second) <= first.precision + second.precision + slack


def contradictions(geo: GeoFields) -> Iterator[tuple[str, str]]:
    """Yield the name of each statement that contradicts a more exact one, with a sentence."""
    found = statements(geo)
    for count, lesser in enumerate(found):
        for better in found[:count]:
            if not _agree(better, lesser, geo):
                metres = better.distance_to(lesser)
                gap = f"{metres:,.0f} m" if metres < 10_000 else f"{metres / 1000:,.0f} km"
                yield lesser.name, f"{lesser.name} and {better.name} place the image {gap} apart"
                break


def reconciled(before: GeoFields, after: GeoFields, version: str) -> GeoFields:
    """Return `after` with IGEOLO moved, and other statements dropped, to suit what was edited."""
    if not (edited := moved_statements(before, after)):
        return after
    truth, found = edited[0], {each.name: each for each in statements(after)}

    def holds(name: str) -> bool:
        if (other := found.get(name)) is None:
            return name not in GEOLOB_TAGS  # A grid that cannot be compared is still the old one.
        if {name, truth.name} & {RSM, *rpc.TAGS}:
            return other in edited or _agree(truth, other, after)
        return (
            other in edited or truth.distance_to(other) <= (truth.precision + other.precision) / 2
        )

    # An RPF frame cannot be read without the TRE that has its coverage.
    tags = {tre.tag for tre in after.tres} - {rpf.TAG}
    after = after.without(*(tag for tag in tags if not holds(RSM if tag.startswith(RSM) else tag)))
    if holds(IGEOLO):
        return after
    try:
        fields = encode_corners(truth.corners, version, after.icords)
    except UsageError:
        fields = encode_corners(truth.corners, version)
    return after._replace(icords=fields["icords"], igeolo=fields["igeolo"])


def moved_statements(before: GeoFields, after: GeoFields) -> list[Statement]:
    """Return the statements that an edit has given other corners."""
    old = {each.name: each.corners for each in statements(before)}
    return [each for each in statements(after) if each.corners != old.get(each.name)]


def position_warnings(geo: GeoFields) -> Iterator[str]:
    """Yield a sentence for each reason to doubt the position that is read from these fields."""
    yield from (f"{sentence}, so one of them is wrong" for _, sentence in contradictions(geo))
    if geo.igeolo or geo.find(BLOCKA_TAG):
        outcome = "the position comes from the corners"
    else:
        outcome = "the image has no map position"
    for tag in GEOLOB_TAGS:
        if geolob_transform(geo, tag) and not read_geolob(geo):
            system, code = geo.fields("GEOPSB"), geo.fields("PRJPSB").get("pco")
            given = {"datum": system.get("dcd"), "unit": system.get("uni"), "projection": code}
            named = ", ".join(f"{part} {value!a}" for part, value in given.items() if value)
            yield f"the system of {tag} is not read ({named or 'none is named'}), so {outcome}"


def best_footprint(geo: GeoFields) -> dict[str, Any] | None:
    """Return a valid GeoJSON geometry from the most exact statement that has an area."""
    every = statements(geo)
    found = [each for each in every if has_area(each.corners)]
    if sound := [each for each in found if not is_crossed(each.corners)]:
        best, plain = sound[0], sound[-1]
        # IGEOLO is what other readers show, and unlike a sensor model it allows for the terrain.
        near = max(best.precision, best.diagonal / _diagonal_pixels(geo) / 2)
        is_as_good = plain.distance_to(best) <= min(near, best.diagonal / 10)
        return footprint((plain if is_as_good else best).corners)
    if found:
        a, b, c, d = found[0].corners
        return footprint((a, c, b, d) if is_crossed((a, b, d, c)) else (a, b, d, c))
    # The centres of a single row or column enclose nothing, but the edges of its pixels do.
    if (grid := read_geolob(geo)) and grid.transform and geo.rows:
        edges = affine.compose(
            grid.transform, (geo.cols, 0, -geo.cols / 2, 0, geo.rows, -geo.rows / 2)
        )
        if corners := _corners(Georeference(grid.crs, edges), 2, 2):
            return footprint(corners)
    return footprint(_box_around(every[0])) if every and every[0].precision else None


def _box_around(statement: Statement) -> list[Corner]:
    """Return the box that holds an image whose corners were rounded to a point or a line."""
    lons, lats = zip(*outline(statement.corners), strict=True)
    margin = math.degrees(statement.precision / utm.RADIUS) / math.sqrt(8)
    west, east = min(lons) - margin, max(lons) + margin
    south, north = max(min(lats) - margin, -90), min(max(lats) + margin, 90)
    return [(north, west), (north, east), (south, east), (south, west)]


def _grids(geo: GeoFields) -> Iterator[Statement]:
    grid = read_geolob(geo)
    tag = "GEOLOB" if grid and grid.crs == systems.WGS84 else "MAPLOB"
    for name, position in (tag, grid), (rpf.TAG, read_rpf_coverage(geo)):
        if position and geo.rows and (corners := _corners(position, geo.rows, geo.cols)):
            yield Statement(name, corners, 0.0)


def _corners(position: Georeference, rows: int, cols: int) -> list[Corner] | None:
    if position.crs is not None and systems.is_known(position.crs):
        with contextlib.suppress(UsageError):
            return corners_of(position, rows, cols)
    return None


def _sensor_models(geo: GeoFields) -> Iterator[Statement]:
    tags = [tre.tag for tre in geo.tres if tre.tag in rpc.TAGS or tre.tag.startswith(RSM)]
    if not (tags and geo.rows and (outwards := to_full_image(geo))):
        return
    from nitfstream.format.geo.coordinates import wrapped
    from nitfstream.format.geo.rational import RpcModel, RsmModel
    from nitfstream.format.geo.sensor_model import SensorModel, or_nan

    models: dict[str, SensorModel] = {}
    with contextlib.suppress(NitfError, ArithmeticError, ValueError):
        models[RSM] = RsmModel(geo.tres)
    with contextlib.suppress(NitfError):
        if coefficients := rpc.rpc(geo.tres):
            models[next(tag for tag in rpc.TAGS if tag in tags)] = RpcModel(coefficients)
    pixels = [affine.apply(outwards, at) for at in affine.corner_pixels(geo.rows, geo.cols)]
    chip = geo.fields("ICHIPB")
    ends = affine.corner_pixels(chip.get("fi_row") or geo.rows, chip.get("fi_col") or geo.cols)[::2]
    for name, model in models.items():
        height = model.height or 0.0
        points = [*((*at, height) for at in (*pixels, *ends)), (*pixels[0], height + model.relief)]
        places = (or_nan(model.to_ground, *point) for point in points)
        *corners, first, last, raised = ((lat, wrapped(lon)) for lon, lat in places)
        # A chip's corners are interpolated across the full image, whose sides need not be straight.
        errors = _distance(corners[0], raised), _SLACK_SHARE * _distance(first, last)
        if all(math.isfinite(lat) for lat, _ in corners):
            yield Statement(name, corners, sum(filter(math.isfinite, errors)))


def _diagonal_pixels(geo: GeoFields) -> float:
    return max(math.hypot((geo.rows or 1) - 1, geo.cols - 1), 1)


def _distance(first: Corner, second: Corner) -> float:
    """Return the metres between two places, on a sphere."""
    (lat, lon), (other_lat, other_lon) = (map(math.radians, at) for at in (first, second))
    across = math.cos(lat) * math.cos(other_lat) * math.sin((other_lon - lon) / 2) ** 2
    half_chord = math.sqrt(abs(math.sin((other_lat - lat) / 2) ** 2 + across))
    return 2 * utm.RADIUS * math.asin(min(half_chord, 1.0))
