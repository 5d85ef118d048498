"""ICHIPB, which ties the pixels of a chip to those of the full image that it was cut from.

The sensor TREs of a chip still describe the full image. A chip of a chip has one ICHIPB, which
refers to the original.
"""

import math
from typing import Any

from nitfstream.errors import UsageError
from nitfstream.format.geo import plane
from nitfstream.format.geo.plane import Affine
from nitfstream.format.geo.statement import Statement
from nitfstream.format.tre import Tre

TAGS = ("ICHIPB", "ICHIPA")  # The older one has the same fields.

_CLOCKWISE = ("11", "12", "22", "21")


def to_full_image(statement: Statement) -> Affine | None:
    """From this image's pixels to the full image's. None if the chip was warped or does not say."""
    fields = _fields(statement)
    if fields is None:
        return plane.IDENTITY
    names = [f"{side}_{axis}" for side in ("op", "fi") for axis in ("col", "row")]
    points: list[list[Any]] = [[fields.get(f"{name}_{at}") for name in names] for at in _CLOCKWISE]
    if fields.get("xfrm_flag") or any(None in point for point in points):
        return None
    ties = [((col, row), (x, y)) for col, row, x, y in points]
    a, b, _, d, e, _ = fitted = plane.fit_affine(ties)
    if plane.inverse(fitted):
        return fitted
    # The points of a chip of one row or one column say nothing of the other direction.
    scale = fields.get("scale_factor") or 0.0
    if a or d:
        b, e = -d, a
    else:
        a, b, d, e = (e, b, -b, e) if b or e else (scale, 0.0, 0.0, scale)
    (col, row), (x, y) = ties[0]
    fitted = a, b, x - a * col - b * row, d, e, y - d * col - e * row
    return fitted if plane.inverse(fitted) else None


def to_tre(parent: Statement, to_parent: Affine, rows: int, cols: int) -> Tre | None:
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
    for at, pixel in zip(_CLOCKWISE, plane.corner_pixels(rows, cols), strict=True):
        full = plane.apply(outwards, plane.apply(to_parent, pixel))
        for side, (col, row) in ("op", pixel), ("fi", full):
            values |= {f"{side}_col_{at}": col, f"{side}_row_{at}": row}
    try:
        return Tre.from_fields(TAGS[0], **values)
    except UsageError:  # Numbers that overflow its fields are no mapping to go on from either.
        return Tre.from_fields(TAGS[0], **dict.fromkeys(values, 0) | {"xfrm_flag": 1})


def _fields(statement: Statement) -> dict[str, Any] | None:
    tre = next(filter(None, map(statement.find, TAGS)), None)
    return None if tre is None else Tre(TAGS[0], tre.data).fields or {}
