"""The corners in BLOCKA, which are those of IGEOLO to a millionth of a degree."""

import math
import re
from collections.abc import Sequence

from nitfstream.format.geo.coordinates import Corner
from nitfstream.format.geo.statement import Statement
from nitfstream.format.tre import Tre

TAG = "BLOCKA"
MOST_ROWS = 99_999

_CLOCKWISE = ("frfc_loc", "frlc_loc", "lrlc_loc", "lrfc_loc")
_DECIMAL = re.compile(r"([-+][0-9]{2}\.[0-9]{6})([-+][0-9]{3}\.[0-9]{6})")
_DMS = re.compile(r"([NS])([0-9]{6}\.[0-9]{2})([EW])([0-9]{7}\.[0-9]{2})")
_USUAL = {"block_instance": 1, "n_gray": 0, "reserved_2": "010.0"}


def is_current(statement: Statement) -> bool:
    """With another count of lines, the TRE describes the image that this one was cut from."""
    return statement.rows is not None and statement.fields(TAG).get("l_lines") == statement.rows


def read(statement: Statement) -> list[Corner] | None:
    fields = statement.fields(TAG)
    corners = [corner for name in _CLOCKWISE if (corner := _location(fields.get(name) or ""))]
    on_earth = all(abs(lat) <= 90 and abs(lon) <= 360 for lat, lon in corners)
    return corners if len(corners) == 4 and on_earth and is_current(statement) else None


def to_tre(corners: Sequence[Corner] | None, rows: int, old: Tre | None) -> Tre:
    """The angles of an `old` TRE are kept. Without corners, the locations are blank."""
    fields = {**_USUAL, **((old and old.fields) or {}), "l_lines": rows}
    fields |= dict.fromkeys(_CLOCKWISE)
    for name, (lat, lon) in zip(_CLOCKWISE, corners or (), strict=False):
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
