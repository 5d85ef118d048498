"""Each field by itself: character set, spelling and range, as its table declares them."""

from dataclasses import replace

from nitfstream.format.fields import dates
from nitfstream.format.fields.kinds import Date, Text
from nitfstream.format.fields.record import Cell
from nitfstream.format.fields.shared_tables import AREAS
from nitfstream.format.rules.findings import Findings, Part
from nitfstream.format.tre import split_tres

TRE_CLAUSE = "2500C table A-7"

# Stands in for unknown parts, so that the known ones can be judged. Its year is a leap year.
_ANY_DATE = "20040101000000"
_TRE_FRAME_BYTES = 11


def check(part: Part) -> Findings:
    for cell in part.header._cells():
        if not cell.field.kind.binary:
            yield from _check_cell(part, cell)
    yield from _check_tres(part)


def _check_cell(part: Part, cell: Cell) -> Findings:
    field, raw = cell.field, cell.raw
    if field._is_blank(raw):
        if field._required:
            yield part.error(cell.label, "is blank, but must be filled in")
        return
    is_date = isinstance(field.kind, Date)
    found = f"found {raw.decode('latin-1').rstrip(' ')!a}"
    if fault := field.kind.fault(raw) or (is_date and _partial_date_fault(raw)):
        clause = "2500C 5.1.7d" if is_date else "2500C 5.1.7a"
        yield part.error(cell.label, f"{found}: {fault}", None if part.is_legacy else clause)
    elif refusal := field._refusal(field._decode(raw)):
        yield part.error(cell.label, f"{found}, {refusal}")
    elif isinstance(field.kind, Text) and raw.startswith(b" ") and not part.is_legacy:
        yield part.warning(cell.label, "is not left justified", "2500C 5.1.7b")


def _partial_date_fault(raw: bytes) -> str | None:
    if b"-" not in raw:
        return None
    pairs = zip(raw.decode("latin-1"), _ANY_DATE, strict=False)
    try:
        dates.parse("".join(usual if given == "-" else given for given, usual in pairs))
    except ValueError as error:
        return str(error)
    return None


def _check_tres(part: Part) -> Findings:
    for area in AREAS[part.header.kind]:
        if not (data := part.header.stored(area.data)):
            continue
        tres, size = split_tres(data, area.data)
        offset = start = part.offsets[area.data.upper()]
        for tre in tres:
            # A misfit only warns, because a tag may have versions that its layout does not cover.
            report = part.error if tre._cel_fault else part.warning
            if fault := tre._fault():
                yield replace(
                    report(tre.tag, f"TRE {tre.tag} is faulty: {fault}", TRE_CLAUSE), offset=offset
                )
            offset += len(tre.data) + _TRE_FRAME_BYTES
        if size < len(data):
            message = f"ends with {len(data) - size} bytes that are no TRE"
            yield replace(part.error(area.data, message, TRE_CLAUSE), offset=start + size)
