"""The location table of a Raster Product Format frame, which says where each of its parts lies.

The table opens the RPFIMG extension of the image subheader. Its offsets count from the first byte
of the file, so a tool that changes the length of a header leaves them stale unless it shifts them.
Whoever follows one must check that what it leads to makes sense.
"""

import enum
import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from nitfstream.format.tre import Tre

TAG = "RPFIMG"

# The section's length, the offset of its records, their count and their length.
_HEAD = struct.Struct(">HIHH")
_USUAL_RECORDS_OFFSET = 14
_RECORD = struct.Struct(">HII")
_OFFSET_IN_RECORD = 6


class RpfComponent(enum.IntEnum):
    """The parts of a frame that we use, by their ids in MIL-STD-2411."""

    HEADER = 128
    LOCATIONS = 129
    COVERAGE = 130
    COMPRESSION = 131
    LOOKUP = 132
    DESCRIPTION = 136
    DISPLAY = 137
    MASK = 138
    CODES = 140


class ComponentLocation(NamedTuple):
    """One record of the location table."""

    component: int
    length: int
    """Some producers state too small a length."""
    offset: int
    """From the first byte of the file."""
    stored_at: int
    """Where the four bytes of `offset` lie in the data of RPFIMG, for whoever must shift them."""


def locations(tres: Iterable[Tre]) -> dict[int, ComponentLocation]:
    """Return the parts that an image's RPFIMG locates, by component id. There may be none."""
    found: dict[int, ComponentLocation] = {}
    for location in records(next((tre.data for tre in tres if tre.tag == TAG), b"")):
        found.setdefault(location.component, location)
    return found


def records(data: bytes) -> Iterator[ComponentLocation]:
    """Yield every whole record of the table that opens the data of an RPFIMG."""
    if len(data) < _USUAL_RECORDS_OFFSET:
        return
    _, first, count, size = _HEAD.unpack_from(data)
    first = first if _USUAL_RECORDS_OFFSET <= first < len(data) else _USUAL_RECORDS_OFFSET
    size = max(size, _RECORD.size)
    for start in range(first, len(data) - _RECORD.size + 1, size)[:count]:
        component, length, offset = _RECORD.unpack_from(data, start)
        yield ComponentLocation(component, length, offset, start + _OFFSET_IN_RECORD)
