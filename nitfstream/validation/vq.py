"""The VQ header (188-199 figure 7, 5.4). The parser reports what makes it unreadable."""

from collections.abc import Sequence

from nitfstream.codecs.layout import Layout
from nitfstream.codecs.vq.header import HEAD, LOOKUP_RECORD, read_header
from nitfstream.format.fields.table import Table, fields_of
from nitfstream.format.rules.findings import Findings, mismatch
from nitfstream.validation.data import Checking, ImageData

_CLAUSE = "188-199 5.4"
_LISTED_KERNEL = 4


def check(data: ImageData, layout: Layout) -> Checking:
    start = data.offset
    head, lookups = yield from read_header(data)
    yield from _check_ranges(data, start, HEAD, head)
    for at, lookup in zip(head.record_starts, lookups, strict=True):
        yield from _check_ranges(data, start + at, LOOKUP_RECORD, lookup)
        if lookup.values_per_entry != (usual := lookups[0].values_per_entry):
            message = f"{mismatch(lookup.values_per_entry, usual)}, as in the first table"
            yield data.error(start + at, "VALUES_PER_ENTRY", message, _CLAUSE)
    kernel = layout.block_height // head.image_rows, layout.block_width // head.codes_per_row
    if {*kernel, head.lookup_tables} != {_LISTED_KERNEL} and not data.image.is_legacy:
        message = f"no level lists {kernel[0]} x {kernel[1]} kernels in {len(lookups)} tables"
        yield data.warning(start, "LOOKUP_TABLES", message, "2500C table A-10")


def _check_ranges(data: ImageData, at: int, table: Table, values: Sequence[int]) -> Findings:
    for field, value in zip(fields_of(table), values, strict=True):
        if refusal := field.refusal(value):
            steps = getattr(field.allowed, "step", 1)
            message = f"found {value}, {refusal}" + (f" in steps of {steps}" if steps > 1 else "")
            yield data.error(at, field.name.upper(), message, _CLAUSE)
        assert isinstance(field.width, int)
        at += field.width
