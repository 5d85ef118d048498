"""Encodes a `Georeference` in as few fields and TREs as keep it within a quarter of a pixel.

IGEOLO is always written, but it holds only whole seconds or metres. Each more exact form is tried
in turn, read back with the reader itself and measured against the georeference, so a form is never
trusted to fit. What no form can keep comes back as a warning for the caller to issue.

An image may return from another format with its old TREs. That format's own position is the true
one, since it may have been edited there, so `restore` keeps the old TREs only where they agree.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from nitfstream.errors import UsageError
from nitfstream.format.geo import affine, rpc, utm
from nitfstream.format.geo import crs as systems
from nitfstream.format.geo.affine import Affine, Point
from nitfstream.format.geo.crs import WGS84, Crs, CrsLike, Projection
from nitfstream.format.geo.georeference import TOLERANCE, Georeference
from nitfstream.format.geo.igeolo import (
    Corner,
    GeoFields,
    checked_corners,
    corners_fault,
    encode_corners,
    icords_forms,
    is_crossed,
    outline,
)
from nitfstream.format.geo.tres import (
    BLOCKA_MAX_ROWS,
    BLOCKA_TAG,
    GEOLOB_TAGS,
    blocka_tre,
    geolob_tre,
    is_blocka_current,
    pixel_rpc,
    read_corners,
    read_geolob,
    read_position,
    system_tres,
    to_full_image,
)
from nitfstream.format.tre import Tre

_SYSTEM_TAGS = ("GEOPSB", "PRJPSB")
_DATUM_SHIFT = 2.0  # Metres, at most, between WGS 84 and a datum that we let pass for it.
_METRES_PER_DEGREE = 111_000
_WORTH_A_WARNING = 2 * TOLERANCE
_CROSSED = (
    "two sides of the image cross on the ground; its corners must be in the order "
    "first row left, first row right, last row right, last row left"
)


class EncodedGeoreference(NamedTuple):
    fields: GeoFields
    losses: tuple[str, ...] = ()
    """A warning for each thing that could not be kept."""


def checked_georeference(
    rows: int | None,
    cols: int,
    *,
    corners: Iterable[Iterable[float]] | None = None,
    crs: CrsLike | None = None,
    transform: Iterable[float] | None = None,
    model: Mapping[str, Any] | None = None,
) -> Georeference:
    """Build a georeference from a caller's arguments, or raise UsageError."""
    if (crs is None) != (transform is None):
        raise UsageError("crs and transform mean nothing apart, so give both", field="IGEOLO")
    if corners is not None and crs is not None:
        raise UsageError("give corners, or crs with transform, but not both", field="IGEOLO")
    georef = Georeference(rpc=None if model is None else rpc.checked(model))
    if corners is not None:
        # Without a height the corners have no pixels, and any two rows keep them apart.
        pixels = affine.corner_pixels(rows or 2, cols)
        points = tuple(zip(pixels, outline(checked_corners(corners)), strict=False))
        return replace(georef, crs=WGS84, points=points)
    if crs is not None and transform is not None:
        return replace(georef, crs=systems.parse(crs), transform=_checked_transform(transform))
    return georef


def encode_georeference(
    georef: Georeference,
    base: GeoFields,
    version: str,
    *,
    icords: str | None = None,
    may_add_file_tres: bool = False,
    igeolo_only: bool = False,
) -> EncodedGeoreference:
    """Return `base` with the fields and TREs that encode `georef`, and with the rest unchanged.

    The TREs of `base` that already say the same are kept. `icords` is the form of IGEOLO that the
    caller asks for, if any. Raises UsageError if the image would not lie on the Earth.
    """
    if georef.rpc:
        base = base.without("RPC00A").with_tre(rpc.to_tre(georef.rpc))
    if georef.crs is None:
        return EncodedGeoreference(base)
    if not systems.is_known(georef.crs):
        loss = (
            f"dropped the georeferencing, which is in {georef.crs_name} "
            "and not geographic or UTM on WGS 84"
        )
        return EncodedGeoreference(base, (loss,))
    if base.rows is None and georef.transform:
        raise UsageError("a transform gives no corners until the height is known", field="IGEOLO")
    corners = corners_of(georef, base.rows or 2, base.cols)
    zone = systems.zone_of(systems.twin(georef.crs))
    losses = [_CROSSED] if is_crossed(corners) else []
    # MAPLOB cannot hold a turned grid, and of IGEOLO's forms only MGRS names UPS.
    if _is_polar(georef.crs) and georef.transform and not affine.is_north_up(georef.transform):
        icords = icords or "U"
    try:
        fields = encode_corners(corners, version, icords, zone)
    except UsageError as error:
        fields = encode_corners(corners, version, None, zone)
        losses.append(f"ICORDS is written as {fields['icords']}: {error.message}")
    base = base._replace(icords=fields["icords"], igeolo=fields["igeolo"])
    if base.rows is None or igeolo_only:
        return EncodedGeoreference(base, tuple(losses))

    tried: list[tuple[float, GeoFields]] = []
    for form in _encodings(georef, corners, base, base.rows, may_add_file_tres=may_add_file_tres):
        tried.append((position_error(form, georef), form))
        if tried[-1][0] <= TOLERANCE:
            break
    least, best = min(tried, key=lambda pair: round(pair[0], 2))
    return EncodedGeoreference(best, (*losses, *_losses(georef, least)))


def restore(georef: Georeference, old: GeoFields, version: str) -> EncodedGeoreference:
    """Encode `georef`, keeping byte for byte those fields and TREs of `old` that agree with it.

    An RPC counts as that of the full image if `old` has an ICHIPB and no RPC of its own.
    """
    model, losses = georef.rpc, []
    if model and rpc.rpc(old.tres):
        outwards = to_full_image(old)
        is_new = outwards and not rpc.is_same(model, pixel_rpc(old))
        model = rpc.in_other_pixels(model, outwards or affine.IDENTITY) if is_new else None
    try:
        old = encode_georeference(Georeference(rpc=model), old, version).fields
    except UsageError as error:
        losses.append(f"dropped the RPC, which RPC00B cannot hold: {error}")

    position = replace(georef, rpc=None)
    if _agree(old, position, version):
        return EncodedGeoreference(old, tuple(losses))
    file_tres = tuple(tre for tre in old.file_tres if tre.tag not in _SYSTEM_TAGS)
    bare = old.without(*GEOLOB_TAGS, *_SYSTEM_TAGS, *[BLOCKA_TAG] * is_blocka_current(old))
    bare = bare._replace(icords=None, igeolo=None, file_tres=file_tres)
    try:
        encoded = encode_georeference(position, bare, version, may_add_file_tres=True)
    except UsageError as error:
        encoded = EncodedGeoreference(bare, (f"dropped the georeferencing: {error.message}",))
    return encoded._replace(losses=(*losses, *encoded.losses))


def corners_of(georef: Georeference, rows: int, cols: int) -> list[Corner]:
    """Return the (latitude, longitude) of the corner pixels' centres."""
    assert georef.crs is not None
    pixels = affine.corner_pixels(rows, cols)
    if [pixel for pixel, _ in georef.points] == pixels:
        points = [point for _, point in georef.points]
    else:
        points = [georef.ground(pixel) for pixel in pixels]
    try:
        corners = [systems.convert(point, georef.crs, WGS84)[::-1] for point in points]
    except (ArithmeticError, ValueError):
        corners = []
    if not corners or not all(abs(lat) <= 90 + 1e-9 and abs(lon) <= 720 for lat, lon in corners):
        raise UsageError("the corners of the image would not lie on the Earth", field="IGEOLO")
    return [(min(max(lat, -90), 90), math.remainder(lon, 360)) for lat, lon in corners]


def position_error(geo: GeoFields, georef: Georeference) -> float:
    """Return the greatest distance, in pixels, between `georef` and what a reader gets of `geo`."""
    found = read_position(geo)
    if found.crs is not None and not systems.is_known(found.crs):
        found = read_corners(geo)
    if found.crs is None or georef.crs is None or geo.rows is None:
        return math.inf
    rows, cols = geo.rows, geo.cols
    # Control points say nothing sure of what lies between them.
    pixels = affine.corner_pixels(rows, cols)
    if georef.transform:
        pixels = [(cols * across, rows * down) for across in (0, 0.5, 1) for down in (0, 0.5, 1)]
    ties = [(pixel, georef.ground(pixel)) for pixel in pixels]
    ties += [tie for tie in georef.points if 0 <= tie[0][0] <= cols and 0 <= tie[0][1] <= rows]
    worst = 0.0
    for pixel, meant in ties:
        x, y = systems.convert(found.ground(pixel), found.crs, georef.crs)
        if systems.twin(georef.crs) == WGS84:
            x = meant[0] + math.remainder(x - meant[0], 360)
        if to_pixels := affine.inverse(_steps(georef, pixel)):
            worst = max(worst, math.hypot(*affine.apply(to_pixels, (x - meant[0], y - meant[1]))))
    return worst


def _steps(georef: Georeference, pixel: Point) -> Affine:
    """Return the ground distance of one column and of one row, at this pixel."""
    col, row = pixel
    (x, y), right, below = map(georef.ground, (pixel, (col + 1, row), (col, row + 1)))
    return right[0] - x, below[0] - x, 0.0, right[1] - y, below[1] - y, 0.0


def _encodings(
    georef: Georeference,
    corners: Sequence[Corner],
    base: GeoFields,
    rows: int,
    *,
    may_add_file_tres: bool,
) -> Iterator[GeoFields]:
    """Yield each way to encode the georeference, the plainest first."""
    has_grid = any(map(base.find, GEOLOB_TAGS))
    found = read_geolob(base)
    # A grid on another datum, or in a projection that we cannot work in, is not ours to replace.
    is_foreign = has_grid and not (found and found.crs and systems.is_known(found.crs))
    bare = base if is_foreign else base.without(*GEOLOB_TAGS)
    grids = [] if is_foreign else [*_grids(georef, bare, rows, may_add_file_tres=may_add_file_tres)]
    # Other readers take an IGEOLO that crosses 180 degrees the long way round the Earth.
    is_split = any(abs(lon) > 180 for lon, _ in outline(corners))
    is_unnamed = isinstance(georef.crs, Projection) or (
        _is_polar(georef.crs) and base.icords != "U"
    )
    if not has_grid and (is_split or is_unnamed):
        yield from grids
    yield base
    exact = []
    if rows <= BLOCKA_MAX_ROWS:
        exact = [bare.with_tre(blocka_tre(corners, rows, base.find(BLOCKA_TAG)))]
    # Other readers look for a grid's system in the file header alone.
    yield from (*grids, *exact) if may_add_file_tres or base.find("GEOPSB") else (*exact, *grids)


def _grids(
    georef: Georeference, base: GeoFields, rows: int, *, may_add_file_tres: bool
) -> Iterator[GeoFields]:
    """Yield GEOLOB or MAPLOB, with the TREs that name its CRS unless the file names one."""
    assert georef.crs is not None
    crs = _nearest_nameable_crs(georef.crs)
    edges = affine.corner_pixels(rows, base.cols, inset=0)
    ties = [(pixel, systems.convert(georef.ground(pixel), georef.crs, crs)) for pixel in edges]
    tre = geolob_tre(
        "GEOLOB" if crs == WGS84 else "MAPLOB", affine.fit_affine(ties), rows, base.cols
    )
    system: tuple[Tre, ...] = system_tres(crs)
    if tre is None or not system:
        return
    if base.find("GEOPSB"):
        form = base.with_tre(tre)
    elif may_add_file_tres:
        form = base.with_tre(tre)._replace(file_tres=(*base.file_tres, *system))
    else:
        form = base._replace(tres=(*base.tres, *system)).with_tre(tre)
    if (found := read_geolob(form)) and found.crs == crs:
        yield form


def _is_polar(crs: Crs | None) -> bool:
    zone = systems.zone_of(crs)
    return zone is not None and zone[0] == utm.POLAR_ZONE


def _nearest_nameable_crs(crs: Crs) -> Crs:
    """Return the nearest system that GEOPSB and PRJPSB can name."""
    if isinstance(crs, Projection):
        return crs._replace(on_sphere=False)
    return WGS84 if crs == systems.WEB_MERCATOR else systems.twin(crs)


def _losses(georef: Georeference, pixels: float) -> Iterator[str]:
    if pixels > _WORTH_A_WARNING:
        amount = f"by up to {pixels:,.1f} pixels" if math.isfinite(pixels) else "entirely"
        yield f"NITF cannot hold this georeferencing exactly, so the position is off {amount}"
    if georef.crs in systems.NEAR_WGS84:
        a, b, _, d, e, _ = _steps(georef, (0, 0))
        size = math.sqrt(abs(a * e - b * d))
        size *= _METRES_PER_DEGREE if systems.twin(georef.crs) == WGS84 else 1
        if size * _WORTH_A_WARNING < _DATUM_SHIFT:
            yield (
                f"the georeferencing in {georef.crs_name} is written as if on WGS 84, "
                f"which may move the pixels by up to {_DATUM_SHIFT:.0f} metres"
            )


def _checked_transform(transform: Iterable[float]) -> Affine:
    try:
        values = [float(value) for value in transform]
    except (TypeError, ValueError):
        values = []
    if values[6:] == [0, 0, 1]:  # The last row of an `affine.Affine`.
        del values[6:]
    if len(values) == 6 and math.isfinite(sum(values)):
        a, b, c, d, e, f = values
        if affine.inverse((a, b, c, d, e, f)):
            return a, b, c, d, e, f
    raise UsageError(
        "transform must be six finite numbers, in the order of rasterio's Affine, "
        "that give each pixel an area",
        field="IGEOLO",
    )


def _agree(old: GeoFields, georef: Georeference, version: str) -> bool:
    found = read_position(old)
    if georef.crs is None or found.crs is None or old.icords not in tuple(icords_forms(version)):
        return False
    if corners_fault(old.icords or "", old.igeolo or ""):
        return False  # A new file must spell it properly.
    if not (systems.is_known(found.crs) and systems.is_known(georef.crs)):
        return found == georef
    try:
        return position_error(old, georef) <= TOLERANCE
    except (ArithmeticError, ValueError):
        return False
