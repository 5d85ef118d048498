"""Builds headers from the caller's fields, and defines the output that the writer yields.

A new header gets its defaults, and its TREs go into their areas or into an overflow DES. Fields
that are each valid, but together break the standard, are refused by the validator's own rules.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from functools import cache
from itertools import chain
from typing import IO, Any, NamedTuple, TypeAlias

from nitfstream import diagnostics
from nitfstream.codecs.base import Data
from nitfstream.errors import UsageError, suggestion
from nitfstream.format.fields import nitf20, nitf21
from nitfstream.format.fields.common import AREAS, UDHD, UDID, ExtensionArea
from nitfstream.format.fields.encode import unknown_field
from nitfstream.format.fields.table import fields_of
from nitfstream.format.header import Header, create_header
from nitfstream.format.rules.file import (
    check_display_levels,
    check_file_security,
    check_own_display_level,
    check_security,
)
from nitfstream.format.rules.findings import Finding, HeaderPart
from nitfstream.format.rules.image import check_bands, check_image
from nitfstream.format.security import security_field
from nitfstream.format.segments import LENGTH_FIELDS, SegmentKind
from nitfstream.format.tre import Tre, split_tres
from nitfstream.format.versions import NITF20, field_name, tables
from nitfstream.frozen import frozen
from nitfstream.limits import MIB
from nitfstream.writer import options
from nitfstream.writer.declared import ImageFields

_DATE_FIELDS = {None: "fdt", SegmentKind.TEXT: "txtdt"}
_OVERFLOW_FIELD_WIDTH = 3
_LONGEST_AREA = 99_999
_KEYWORDS = {
    None: {
        "version",
        "images",
        "graphics",
        "labels",
        "texts",
        "des",
        "res",
        "tres",
        "late",
        "keep_partial",
    },
    SegmentKind.IMAGE: options.ImageDescription.__optional_keys__ - ImageFields.__optional_keys__,
}


class Patch(NamedTuple):
    """Bytes to write over those already sent, at `offset` from the start of the file."""

    offset: int
    data: bytes


Output: TypeAlias = Iterator[Data | Patch]
"""Lazy output. Its producer has checked its arguments, and does the work as it is drained."""


@frozen
class WriterResources:
    """The spools and threads that a driver gives the writer core, and whether its sink seeks."""

    seekable: bool
    spool: Callable[[], IO[bytes]]
    """Makes a temporary file, which the driver closes."""
    map: Callable[[Callable[[Any], Any], Iterable[Any], Callable[[Any], int]], Iterator[Any]]
    """`map(work, items, cost)` yields each item's result in order, perhaps working in parallel."""


def longest(version: str, name: str) -> int:
    """Return the largest value of a length field of the file header. All 9s mean "unknown"."""
    width = next(f.width for f in fields_of(tables(version)[None]) if f.name == name)
    assert isinstance(width, int)
    return int(10**width - 2)


def new_header(
    kind: SegmentKind | None, version: str, fields: Mapping[str, Any], marked_as: Header | None
) -> Header:
    """Build a header. Without a classification, it takes the security group of `marked_as`."""
    refuse_unknown(fields, kind, version)
    defaults: dict[str, Any] = {}
    if kind in _DATE_FIELDS:
        defaults[_DATE_FIELDS[kind]] = datetime.now(UTC)
    if marked_as and security_field(kind, "clas") not in fields:
        for suffix in _security_suffixes(version):
            stored = marked_as.stored(security_field(marked_as.kind, suffix))
            if stored and stored.strip():
                defaults[security_field(kind, suffix)] = stored.decode("latin-1")
    return create_header(kind, version, defaults | dict(fields))


def _security_suffixes(version: str) -> list[str]:
    names = [field.name for field in fields_of(tables(version)[None])]
    return [name.removeprefix("fs") for name in names[names.index("fsclas") : names.index("fscop")]]


def computed_fields(kind: SegmentKind | None) -> list[str]:
    """Return the fields that the writer works out, and so does not take from its caller."""
    names = [name for area in AREAS[kind] for name in area]
    if kind is None:
        lengths = (name for fields in LENGTH_FIELDS.values() for name in fields)
        names += ["fhdr", "fver", "fl", "hl", *lengths]
    elif kind == SegmentKind.IMAGE:
        names += ["nrows", "ncols", "ic", "nbands", "xbands", "nbpr", "nbpc", "nppbh", "nppbv"]
    return names


def refuse_unknown(given: Iterable[str], kind: SegmentKind | None, version: str) -> None:
    """Raise for a name that is neither a field of this header nor a keyword of its call."""
    if kind not in tables(version):
        return
    known = _known_names(kind, version)
    for name in given:
        if field_name(name, version) in known:
            continue
        homes = [
            k for k in tables(version) if field_name(name, version) in _field_names(k, version)
        ]
        if homes:
            hint = f"; it belongs to the {homes[0] or 'file'} header"
        else:
            # `write` takes the keywords of a file and of its image in one call.
            others = _known_names(None, version) if kind == SegmentKind.IMAGE else ()
            hint = suggestion(name, [*known, *others])
        raise unknown_field(name, hint)


@cache
def _field_names(kind: SegmentKind | None, version: str) -> frozenset[str]:
    return frozenset(field.name for field in fields_of(tables(version)[kind]))


def _known_names(kind: SegmentKind | None, version: str) -> frozenset[str]:
    return _field_names(kind, version) | _KEYWORDS.get(kind, {"length", "tres"})


def refuse_computed(fields: Mapping[str, Any], kind: SegmentKind | None) -> None:
    for name in computed_fields(kind):
        if name in fields:
            raise UsageError(
                f"{name.upper()} cannot be given, as the writer works this field out",
                field=name.upper(),
            )


def area_fields(area: ExtensionArea, data: bytes, overflow_des: int) -> dict[str, Any]:
    if not data and not overflow_des:
        return {area.length: 0}
    length = _OVERFLOW_FIELD_WIDTH + len(data)
    return {area.length: length, area.overflow: overflow_des, area.data: data}


def checked_tres(tres: Iterable[Tre]) -> list[Tre]:
    if not isinstance(tres, Iterable):
        raise UsageError(f"tres is of type {type(tres).__name__}, expected a list of Tre")
    listed = list(tres)
    for tre in listed:
        if not isinstance(tre, Tre):
            raise UsageError(f"one of the TREs is of type {type(tre).__name__}, expected Tre")
    return listed


def encoded_tres(tres: Iterable[Tre], areas: Sequence[ExtensionArea]) -> dict[str, list[bytes]]:
    """Return the bytes of each TRE, grouped by the name of its extension area."""
    by_area: dict[str, list[bytes]] = {area.data: [] for area in areas}
    for tre in checked_tres(tres):
        name = tre.area.lower() if tre.area else areas[-1].data if areas else ""
        if name not in by_area:
            known = " or ".join(by_area) or "none"
            raise UsageError(
                f"TRE {tre.tag} cannot go in {name!r}: the areas open to it are {known}"
            )
        if not tre.data:
            diagnostics.warn(
                f"TRE {tre.tag} is empty, which the standard forbids (2500C table A-7)"
            )
        by_area[name].append(bytes(tre))
    return by_area


def room_for_tres(version: str, kind: SegmentKind | None, others: int) -> int:
    """Return how many bytes of TREs fit into one area of a header with `others` bytes besides."""
    most = longest(version, LENGTH_FIELDS[kind].subheader if kind else "hl")
    return min(_LONGEST_AREA, most - others) - _OVERFLOW_FIELD_WIDTH


def place_tres(
    header: Header, tres: Iterable[Tre], next_des: int
) -> tuple[Header, list[tuple[ExtensionArea, bytes]]]:
    """Return the header with the TREs that fit, and the rest for DESs numbered from `next_des`."""
    areas = AREAS[header.kind]
    by_area = encoded_tres(tres, areas)
    overflows: list[tuple[ExtensionArea, bytes]] = []
    for area in areas:
        if encoded := by_area[area.data]:
            room = room_for_tres(header.version, header.kind, len(bytes(header)))
            # A TRE is never split, and those after the first that overflows follow it, in order.
            fitting = 0
            while fitting < len(encoded) and len(encoded[fitting]) <= room:
                room -= len(encoded[fitting])
                fitting += 1
            des = 0
            if fitting < len(encoded):
                des = next_des + len(overflows)
                overflows.append((area, b"".join(encoded[fitting:])))
            header = header._replace(**area_fields(area, b"".join(encoded[:fitting]), des))
    return header, overflows


def with_more_tres(header: Header, tres: Iterable[Tre]) -> Header:
    """Add TREs to a header's usual area, or to the other one if that is full."""
    if not (added := b"".join(map(bytes, tres))):
        return header
    for area in reversed(AREAS[header.kind]):
        stored = header.stored(area.data) or b""
        room = room_for_tres(header.version, header.kind, len(bytes(header)) - len(stored))
        if len(stored) + len(added) <= room:
            break
    sound = split_tres(stored, area.data)[1]
    data = stored[:sound] + added + stored[sound:]
    return header._replace(**area_fields(area, data, getattr(header, area.overflow) or 0))


def overflow_header(area: ExtensionArea, item: int, owner: Header) -> Header:
    """Build the overflow DES subheader for one area.

    `item` counts from 1, and is 0 for the file header.
    """
    desid = nitf21.OVERFLOW_DESID
    if owner.version == NITF20:
        desid = nitf20.OVERFLOW_DESTAGS[area not in (UDHD, UDID)]
    fields = {"desid": desid, "desoflw": area.data.upper(), "desitem": item}
    return new_header(SegmentKind.DES, owner.version, fields, owner)


def check_marking(header: Header, number: int = 0, *, is_inherited: bool) -> None:
    """Raise for a faulty security marking.

    One inherited from an input is kept with a warning, as only its owner may mend it.
    """
    try:
        refuse(check_security(HeaderPart(header, 0, number)))
    except UsageError as error:
        if not is_inherited:
            raise
        diagnostics.warn(f"kept the input's security marking as it is, though {error}")


def check_subheader(header: Header, number: int, file_header: Header) -> None:
    part = HeaderPart(header, 0, number)
    refuse(check_file_security(HeaderPart(file_header, 0), [part]))
    refuse(check_own_display_level(part))
    if header.kind == SegmentKind.IMAGE:
        refuse(chain(check_image(part), check_bands(part)))


def check_overlays(subheaders: Iterable[Sequence[Header]]) -> None:
    """Check the display levels of all subheaders at once, as one may attach to a later one."""
    parts = [
        HeaderPart(header, 0, number) for kind in subheaders for number, header in enumerate(kind)
    ]
    refuse(check_display_levels(parts))


def refuse(findings: Iterable[Finding]) -> None:
    for finding in findings:
        if finding.severity == "error":
            raise UsageError(
                f"{finding.message} ({finding.clause})",
                segment=finding.segment,
                field=finding.field,
            )


def replay(spool: IO[bytes]) -> Iterator[bytes]:
    spool.seek(0)
    while chunk := spool.read(MIB):
        yield chunk
    spool.close()
