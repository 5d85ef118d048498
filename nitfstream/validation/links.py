"""How the file header, the subheaders and the DESs refer to one another (2500C 5.2.1, 5.8.3)."""

from collections.abc import Sequence

from nitfstream.format.contents import is_overflow
from nitfstream.format.fields.kinds import Length
from nitfstream.format.fields.shared_tables import AREAS
from nitfstream.format.rules.findings import Findings, Part, mismatch
from nitfstream.format.segments import SegmentKind
from nitfstream.format.trailer import is_trailer

OVERFLOW_CLAUSE = "2500C 5.8.3.1"
TRAILER_CLAUSE = "2500C 5.8.3.2"


def check_overflow(file: Part, segments: Sequence[Part]) -> Findings:
    """An area and its overflow DES must each name the other."""
    areas = {
        (area.data.upper(), part.index + 1 if part.header.kind else 0): (part, area.overflow)
        for part in (file, *segments)
        for area in AREAS[part.header.kind]
    }
    dess = {part.index + 1: part for part in segments if is_overflow(part.header)}
    targets = {n: (des.header.desoflw or "", des.header.desitem or 0) for n, des in dess.items()}
    for target, (part, field) in areas.items():
        if (number := getattr(part.header, field)) and targets.get(number) != target:
            message = f"DES number {number} is not the overflow of this {target[0]}"
            yield part.error(field, message, OVERFLOW_CLAUSE)
    for number, des in dess.items():
        area, item = targets[number]
        if (area, item) not in areas:
            yield des.error("desitem", f"item {item} has no {area!a} to overflow", OVERFLOW_CLAUSE)
            continue
        owner, field = areas[area, item]
        if (back := getattr(owner.header, field) or 0) != number:
            message = f"{field.upper()} of {owner.name} is {back}, expected {number}"
            yield des.error("desoflw", message, OVERFLOW_CLAUSE)


def check_defined_des(des: Part) -> Findings:
    header = des.header
    if header._has_stray_link:
        yield des.error("desoflw", "belongs only in a DES that holds overflow TREs")
    if des.is_legacy or not (is_overflow(header) or is_trailer(header)):
        return
    clause = "2500C table A-8(B)" if is_trailer(header) else "2500C table A-8(A)"
    for field, expected in (("desver", 1), ("desshl", 0)):
        if (found := getattr(header, field)) != expected:
            yield des.error(field, mismatch(found, expected), clause)


def check_trailer(file: Part, segments: Sequence[Part], *, began_complete: bool) -> Findings:
    for part in segments:
        if not is_trailer(part.header):
            continue
        if part.index + 1 != file.header.numdes:
            yield part.error("desid", "the trailer must be the last DES", TRAILER_CLAUSE)
        elif segments[-1].header.kind != SegmentKind.DES:
            yield part.error("desid", "the trailer must end the file", TRAILER_CLAUSE)
        if began_complete:
            message = "the file header gives every length, so the trailer should be removed"
            yield part.warning("desid", message, "2500C 5.2.1")


def check_lengths(file: Part, size: int | None) -> Findings:
    """`size` is that of the file, or None if it was cut short."""
    header = file.header
    for entry in header._entries:
        if entry.data == 0:
            yield file.error(entry.data_field, mismatch(0, "at least 1"))
    if size is None:
        return
    if header.fl not in (None, size):
        yield file.error("fl", mismatch(header.fl, size))
    for cell in header._cells():
        if type(cell.field.kind) is Length and not cell.raw.strip(b"9"):
            yield file.error(cell.label, "is all 9s, and no trailer gives it", "2500C 5.2.1")
