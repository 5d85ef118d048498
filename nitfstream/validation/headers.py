"""Rules for single fields, for references between headers, and for text segments.

A field is checked for the character set, spelling and range that its table declares. The file
header, the subheaders and the DESs must agree with one another (2500C 5.2.1, 5.8.3). A text is
checked for its characters and line ends (2500C 5.7.1).
"""

import re
from collections.abc import Sequence
from dataclasses import replace

from nitfstream.format.fields.common import AREAS
from nitfstream.format.fields.decode import Cell, field_map
from nitfstream.format.fields.table import rule_of
from nitfstream.format.fields.types import Date, Length, Text, parse_date
from nitfstream.format.header import has_stray_link, segment_table
from nitfstream.format.metadata import STRAY_CHARACTER, is_overflow
from nitfstream.format.rules.findings import Finding, Findings, HeaderPart, Severity, mismatch
from nitfstream.format.segments import SegmentKind
from nitfstream.format.streaming_header import is_trailer
from nitfstream.format.tre import length_fault, split_tres, tre_fault

TRE_CLAUSE = "2500C table A-7"
_OVERFLOW_CLAUSE = "2500C 5.8.3.1"
TRAILER_CLAUSE = "2500C 5.8.3.2"


# Stands in for unknown parts, so that the known ones can be judged. Its year is a leap year.
_ANY_DATE = "20040101000000"
_TRE_FRAME_BYTES = 11

_TEXT_CLAUSES = {"STA": "5.7.1.1", "MTF": "5.7.1.2", "UT1": "5.7.1.3", "U8S": "5.7.1.4"}
_LONE_LINE_END = re.compile(r"\r(?!\n)|(?<!\r)\n")
_BEYOND_LATIN = re.compile(r"[^\x00-\xff]")


def check_fields(part: HeaderPart) -> Findings:
    """Check each field of a header by itself, and then its TREs."""
    for cell in field_map(part.header).cells():
        if not cell.field.kind.binary:
            yield from _check_cell(part, cell)
    yield from _check_tres(part)


def _check_cell(part: HeaderPart, cell: Cell) -> Findings:
    field, raw = cell.field, cell.raw
    if rule_of(field).is_blank(raw):
        if rule_of(field).is_required:
            yield part.error(cell.label, f"{cell.label} is blank, but must be filled in")
        return
    is_date = isinstance(field.kind, Date)
    found = f"{cell.label} is {raw.decode('latin-1').rstrip(' ')!a}"
    if fault := field.kind.fault(raw) or (is_date and _partial_date_fault(raw)):
        clause = "2500C 5.1.7d" if is_date else "2500C 5.1.7a"
        yield part.error(cell.label, f"{found}: {fault}", None if part.is_legacy else clause)
    elif violation := rule_of(field).violation(field.kind.value(raw)):
        yield part.error(cell.label, f"{found}, {violation}")
    elif isinstance(field.kind, Text) and raw.startswith(b" ") and not part.is_legacy:
        yield part.warning(cell.label, f"{cell.label} is not left justified", "2500C 5.1.7b")


def _partial_date_fault(raw: bytes) -> str | None:
    """Return the fault in the known parts of a date that has unknown ones, or None."""
    if b"-" not in raw:
        return None
    pairs = zip(raw.decode("latin-1"), _ANY_DATE, strict=False)
    try:
        parse_date("".join(usual if given == "-" else given for given, usual in pairs))
    except ValueError as error:
        return str(error)
    return None


def _check_tres(part: HeaderPart) -> Findings:
    for area in AREAS[part.header.kind]:
        if not (data := part.header.stored(area.data)):
            continue
        tres, size = split_tres(data, area.data)
        offset = start = part.offsets[area.data.upper()]
        for tre in tres:
            # A TRE that does not fit its layout only warns: its tag may have other versions.
            report = part.error if length_fault(tre) else part.warning
            if fault := tre_fault(tre):
                yield replace(
                    report(tre.tag, f"TRE {tre.tag} is faulty: {fault}", TRE_CLAUSE), offset=offset
                )
            offset += len(tre.data) + _TRE_FRAME_BYTES
        if size < len(data):
            message = f"{area.data.upper()} ends with {len(data) - size} bytes that are no TRE"
            yield replace(part.error(area.data, message, TRE_CLAUSE), offset=start + size)


def check_overflow(file: HeaderPart, segments: Sequence[HeaderPart]) -> Findings:
    """Check that each extension area and its overflow DES name each other."""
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
            yield part.error(field, message, _OVERFLOW_CLAUSE)
    for number, des in dess.items():
        area, item = targets[number]
        if (area, item) not in areas:
            yield des.error("desitem", f"item {item} has no {area!a} to overflow", _OVERFLOW_CLAUSE)
            continue
        owner, field = areas[area, item]
        if (back := getattr(owner.header, field) or 0) != number:
            message = f"{field.upper()} of {owner.name} is {back}, expected {number}"
            yield des.error("desoflw", message, _OVERFLOW_CLAUSE)


def check_defined_des(des: HeaderPart) -> Findings:
    """Check the subheader of the DESs that the standard defines: overflow and trailer."""
    header = des.header
    if has_stray_link(header):
        yield des.error("desoflw", "DESOFLW belongs only in a DES that holds overflow TREs")
    if des.is_legacy or not (is_overflow(header) or is_trailer(header)):
        return
    clause = "2500C table A-8(B)" if is_trailer(header) else "2500C table A-8(A)"
    for field, expected in (("desver", 1), ("desshl", 0)):
        if (found := getattr(header, field)) != expected:
            yield des.error(field, mismatch(field.upper(), found, expected), clause)


def check_trailer(
    file: HeaderPart, segments: Sequence[HeaderPart], *, began_complete: bool
) -> Findings:
    """Check that a streaming trailer ends the file, and that the file header needed one."""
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


def check_lengths(file: HeaderPart, size: int | None) -> Findings:
    """Check the lengths in a file header. `size` is that of the file, or None if it was cut."""
    header = file.header
    for entry in segment_table(header).entries:
        if entry.data == 0:
            yield file.error(entry.data_field, mismatch(entry.data_field, 0, "at least 1"))
    if size is None:
        return
    if header.fl not in (None, size):
        yield file.error("fl", mismatch("FL", header.fl, size))
    for cell in field_map(header).cells():
        if type(cell.field.kind) is Length and not cell.raw.strip(b"9"):
            message = f"{cell.label} is all 9s, and no trailer gives it"
            yield file.error(cell.label, message, "2500C 5.2.1")


def check_text(part: HeaderPart, data: bytes, offset: int) -> Findings:
    """Check a text segment's characters and line ends. `offset` is where `data` starts."""
    txtfmt = part.header.txtfmt
    if part.is_legacy or txtfmt not in _TEXT_CLAUSES:
        return
    encoding = "utf-8" if txtfmt == "U8S" else "latin-1"

    def report(severity: Severity, at: int, message: str) -> Finding:
        clause = f"2500C {_TEXT_CLAUSES[txtfmt]}"
        return Finding(severity, offset + at, part.name, "TXTFMT", message, clause)

    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        yield report("error", error.start, "the text is not UTF-8")
        return
    rules: tuple[tuple[Severity, re.Pattern[str], str], ...] = (
        ("error", re.compile(STRAY_CHARACTER[txtfmt]), f"not allowed in {txtfmt}"),
        ("warning", _BEYOND_LATIN, "beyond the Latin-1 subset of UTF-8"),
        ("warning", _LONE_LINE_END, "a line end by itself, where CR LF is expected"),
    )
    for severity, pattern, fault in rules:
        if match := pattern.search(text):
            at = len(text[: match.start()].encode(encoding))
            yield report(severity, at, f"the character {match[0]!a} is {fault}")
