"""The VQ header (188-199 figure 7, 5.4). The parser reports what makes it unreadable."""

from collections.abc import Mapping

from nitfstream.codecs.layout import Layout
from nitfstream.codecs.vq.header import LOOKUP_RECORD, PARTS, Lookup
from nitfstream.codecs.vq.reading.sections import find_sections
from nitfstream.format.fields.table import Table, fields_of
from nitfstream.format.rules.findings import Findings, mismatch
from nitfstream.validation import masks
from nitfstream.validation.data import Checking, ImageData

_CLAUSE = "188-199 5.4"
_LISTED_KERNEL = 4
_WHOLE_KERNEL_IDS = {(4, 4): 5, (2, 2): 6}


def check(data: ImageData, layout: Layout) -> Checking:
    """The mask is checked here too, as an RPF frame may keep it anywhere."""
    if layout.pvtype != "INT":
        yield data.image.error("pvtype", f"{mismatch(layout.pvtype, 'INT')} for VQ", "188-199 5.5")
    places, head, lookups, _, mask, mask_start, _ = yield from find_sections(data, layout)
    if mask:
        yield from masks.check(data, layout, mask, mask_start)
    for table, start in zip(PARTS, places, strict=True):
        if start is not None:
            yield from _check_ranges(data, start, table, head._asdict())
    starts = [places.lookup + start for start in head.record_starts]
    for at, lookup in zip(starts, lookups, strict=True):
        yield from _check_ranges(data, at, LOOKUP_RECORD, lookup._asdict())
        if lookup.values_per_entry != (usual := lookups[0].values_per_entry):
            message = f"{mismatch(lookup.values_per_entry, usual)}, as in the first table"
            yield data.error(at, "VALUES_PER_ENTRY", message, _CLAUSE)
    kernel = layout.block_height // head.image_rows, layout.block_width // head.codes_per_row
    yield from _check_ids(data, starts[0], lookups, kernel)
    if {*kernel, head.lookup_tables} != {_LISTED_KERNEL} and not data.image.is_legacy:
        message = f"no level lists {kernel[0]} x {kernel[1]} kernels in {len(lookups)} tables"
        yield data.warning(places.display or 0, "LOOKUP_TABLES", message, "2500C table A-10")


def _check_ranges(data: ImageData, at: int, table: Table, values: Mapping[str, int]) -> Findings:
    for field in fields_of(table):
        if refusal := field._refusal(value := values[field.name]):
            steps = getattr(field._allowed, "step", 1)
            message = f"found {value}, {refusal}" + (f" in steps of {steps}" if steps > 1 else "")
            yield data.error(at, field.name.upper(), message, _CLAUSE)
        assert isinstance(field.width, int)
        at += field.width


def _check_ids(
    data: ImageData, at: int, lookups: list[Lookup], kernel: tuple[int, int]
) -> Findings:
    """5.4 (4) numbers the tables of rows from 1, and has ids for two sizes of whole kernel."""
    ids = [lookup.table_id for lookup in lookups]
    expected = list(range(1, len(ids) + 1))
    if len(ids) == 1:
        expected = [_WHOLE_KERNEL_IDS.get(kernel, ids[0])]
    if sorted(ids) != expected:
        message = f"found the ids {ids}, expected {expected} for {kernel[0]} x {kernel[1]} kernels"
        yield data.error(at, "TABLE_ID", message, _CLAUSE)
