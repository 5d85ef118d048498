"""The STREAMING_FILE_HEADER DES, or trailer, of a file that began with 9s (2500C 5.8.3.2).

The trailer holds a replacement for the file's first bytes, with the values that the writer did not
know when it sent them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from nitfstream.errors import FormatError
from nitfstream.format.fields.decode import Record, read_whole
from nitfstream.format.fields.encode import build
from nitfstream.format.fields.table import Field, Table
from nitfstream.format.header import (
    Header,
    last_unknown_length,
    parse_header,
    segment_table,
)
from nitfstream.format.segments import SegmentEntry, SegmentKind
from nitfstream.format.window import ceil_div

DESID = "STREAMING_FILE_HEADER"
OPENING = b"\x0a\x6e\x1d\x97"
CLOSING = b"\x0e\xca\x14\xbf"
LENGTH_WIDTH = 7
EDGE = LENGTH_WIDTH + len(OPENING)
"""The bytes on each side of the replacement."""
LONGEST = 10**LENGTH_WIDTH - 1 + 2 * EDGE

# The second size is that of NITF 2.0 with a downgrading event.
_SUBHEADER_SIZES = (200, 240)
_THROUGH_FL = 354

# Table A-8(B)
_TABLE: Table = (
    Field("sfh_l1", LENGTH_WIDTH, "int"),
    Field("sfh_delim1", 4, "bytes", default=OPENING),
    Field("sfh_dr", "sfh_l1", "bytes"),
    Field("sfh_delim2", 4, "bytes", default=CLOSING),
    Field("sfh_l2", LENGTH_WIDTH, "int"),
)


class Trailer(NamedTuple):
    """A trailer's replacement bytes, and the file header that they give."""

    replacement: bytes
    header: Header
    """The file header once the replacement is laid over it."""


def is_trailer(subheader: Header) -> bool:
    return subheader.kind == SegmentKind.DES and subheader.desid == DESID


def trailer_entry(header: Header) -> SegmentEntry | None:
    """Return the entry of the segment that would be the trailer: the last DES."""
    for entry in reversed(segment_table(header).entries):
        if entry.kind == SegmentKind.DES:
            return entry
    return None


def is_possible(first: Header) -> bool:
    """Return whether the subheader of a file's last DES has a size that a trailer's can have."""
    entry = trailer_entry(first)
    return entry is not None and entry.subheader in (None, *_SUBHEADER_SIZES)


def expected_entry(first: Header) -> SegmentEntry | None:
    """Return the DES that a file header's lengths suggest is a trailer. Its subheader decides.

    A file that gives every length has a trailer only if it was completed in place. Such a
    replacement is the header or a part of it, or ends with the first subheader.
    """
    entry = trailer_entry(first)
    if entry is None or not is_possible(first):
        return None
    if entry.data is None:
        return entry
    size = entry.data - 2 * EDGE
    if not segment_table(first).is_complete:
        return entry if last_unknown_length(first) < size <= LONGEST - 2 * EDGE else None
    through_subheader = len(bytes(first)) + (segment_table(first).entries[0].subheader or 0)
    return entry if _THROUGH_FL <= size <= len(bytes(first)) or size == through_subheader else None


def reach(entry: SegmentEntry) -> int:
    """Return how many of the file's first bytes a trailer with this entry may replace."""
    return min(LONGEST, entry.data or LONGEST) - 2 * EDGE


def wrap(replacement: bytes) -> bytes:
    """Return the data field of a trailer that holds this replacement."""
    return build(_TABLE, {"sfh_dr": replacement, "sfh_l2": len(replacement)})


def unwrap(data: bytes) -> bytes:
    """Return the replacement in a trailer's data, if both delimiters and both lengths match."""
    reader = read_whole(_TABLE, data)
    record: Any = Record(_TABLE, data, reader.frames[0])
    if (record.sfh_delim1, record.sfh_delim2) != (OPENING, CLOSING):
        raise FormatError("the delimiters are wrong")
    if record.sfh_l1 != record.sfh_l2 or reader.position != len(data):
        raise FormatError("the lengths disagree")
    return bytes(record.sfh_dr)


def overlay(original: bytes, replacement: bytes, offset: int = 0) -> bytes:
    """Return `original`, which lies at `offset` in the file, with the replacement laid over it."""
    covering = replacement[offset : offset + len(original)]
    return covering + original[len(covering) :]


def replace_header(first: Header, replacement: bytes) -> Header:
    header = parse_header(None, first.version, overlay(bytes(first), replacement))
    if not bytes(header).startswith(first.version.encode()):
        raise FormatError("the replacement header is of another version")
    return header


def claimed_end(header: Header) -> int | None:
    """Return the offset at which a header's own lengths put the end of its last DES."""
    sizes = [header.hl]
    for entry in segment_table(header).entries:
        if entry.kind != SegmentKind.RES:
            sizes += [entry.subheader, entry.data]
    return None if None in sizes else sum(sizes)


def find_ending_at(end: int, first: Header, read: Callable[[int, int], bytes]) -> Trailer | None:
    """Return the trailer that ends at file offset `end`, if there is a true one.

    A trailer is true if its own length table puts it there, which tells it from the trailer of a
    file inside a DES. `read(start, stop)` gives the file's bytes, or fewer where it has none.
    """
    edge = read(max(0, end - EDGE), end)
    digits = edge[len(CLOSING) :]
    if not edge.startswith(CLOSING) or len(digits) != LENGTH_WIDTH or not digits.isdigit():
        return None
    start = end - int(digits) - 2 * EDGE
    if start < 0 or int(digits) <= last_unknown_length(first):
        return None
    if read(start, start + EDGE) != digits + OPENING:
        return None
    # False trailers may lie within each other, so only a true one is read in full.
    opening = read(start + EDGE, min(end - EDGE, start + EDGE + len(bytes(first))))
    try:
        header = replace_header(first, opening)
    except FormatError:
        return None
    entry = trailer_entry(header)
    if entry is None or entry.data != end - start or claimed_end(header) != end:
        return None
    return Trailer(read(start + EDGE, end - EDGE), header)


def is_named(found: Trailer, read: Callable[[int, int], bytes]) -> bool:
    """Return whether a trailer's DES has the right DESID. A stream may pass over another."""
    entry, end = trailer_entry(found.header), claimed_end(found.header)
    assert entry and entry.data and entry.subheader is not None and end
    stop = end - entry.data
    try:
        stored = read(stop - entry.subheader, stop)
        return is_trailer(parse_header(SegmentKind.DES, found.header.version, stored))
    except FormatError:
        return False


def with_height(image: Header, rows: int) -> Header:
    """Return a subheader that had 9s for its height, with the rows that have been counted."""
    return image._replace(nrows=rows, nbpc=ceil_div(rows, image.nppbv or rows))


def awaits_corners(image: Header) -> bool:
    stored = image.stored("igeolo")
    return stored is not None and not stored.strip(b" ")
