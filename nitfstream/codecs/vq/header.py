"""The VQ header that precedes the blocks (188-199 figure 7), as tables and as values."""

from collections.abc import Sequence
from typing import NamedTuple

from nitfstream.codecs.bits import packed_size
from nitfstream.codecs.splitting import Cursor, Waiting
from nitfstream.errors import FormatError
from nitfstream.format.fields.build import build
from nitfstream.format.fields.record import read_whole
from nitfstream.format.fields.table import Field, Table, fields_of

HEAD_SIZE = 21
LOOKUP_RECORD_SIZE = 14
SUBSECTION_START = 15
"""Where the compression lookup subsection starts. The header's offsets count from here."""

_POSITIVE = range(1, 1 << 32)

HEAD: Table = (
    Field("image_rows", 4, "uint", allowed=_POSITIVE),
    Field("codes_per_row", 4, "uint", allowed=_POSITIVE),
    Field("code_bits", 1, "uint", allowed=range(1, 256)),
    Field("algorithm", 2, "uint", allowed=(1,)),
    Field("lookup_tables", 2, "uint", allowed=range(1, 1 << 16)),
    Field("parameter_records", 2, "uint", allowed=(0,)),
    Field("records_offset", 4, "uint", allowed=range(HEAD_SIZE - SUBSECTION_START, 1 << 32)),
    Field("record_length", 2, "uint", allowed=range(LOOKUP_RECORD_SIZE, 1 << 16)),
)

LOOKUP_RECORD: Table = (
    Field("table_id", 2, "uint", allowed=range(1, 7)),
    Field("entries", 4, "uint", allowed=_POSITIVE),
    Field("values_per_entry", 2, "uint", allowed=range(1, 1 << 16)),
    Field("value_bits", 2, "uint", allowed=range(4, 1 << 16, 4)),
    Field("table_offset", 4, "uint"),
)

# The blocks can be read whatever these hold, so their ranges are left to validation.
_HARMLESS = ("parameter_records", "table_id", "value_bits")


class Head(NamedTuple):
    """The fields of `HEAD`. Rows and codes are those of one band of one block."""

    image_rows: int
    codes_per_row: int
    code_bits: int
    algorithm: int = 1
    lookup_tables: int = 1
    parameter_records: int = 0
    records_offset: int = HEAD_SIZE - SUBSECTION_START
    record_length: int = LOOKUP_RECORD_SIZE

    @property
    def record_starts(self) -> range:
        """Where each lookup record lies, from the start of the VQ header."""
        first = SUBSECTION_START + self.records_offset
        return range(first, first + self.lookup_tables * self.record_length, self.record_length)


class Lookup(NamedTuple):
    """The fields of `LOOKUP_RECORD`."""

    table_id: int
    entries: int
    values_per_entry: int
    value_bits: int
    table_offset: int

    @property
    def extent(self) -> range:
        """Where the table lies, from the start of the VQ header."""
        start = SUBSECTION_START + self.table_offset
        size = packed_size(self.entries * self.values_per_entry, self.value_bits)
        return range(start, start + size)


def read_header(cursor: Cursor) -> Waiting[tuple[Head, list[Lookup]]]:
    """Look at the header at the cursor, without consuming it."""
    yield from cursor.need(HEAD_SIZE)
    head = Head(**_values(HEAD, cursor, 0, HEAD_SIZE))
    starts = head.record_starts
    cursor.limits.check("block_bytes", starts.stop, "the VQ header")
    yield from cursor.need(starts.stop)
    return head, [Lookup(**_values(LOOKUP_RECORD, cursor, at, LOOKUP_RECORD_SIZE)) for at in starts]


def build_header(head: Head, lookups: Sequence[Lookup]) -> bytes:
    records = (build(LOOKUP_RECORD, lookup._asdict()) for lookup in lookups)
    return build(HEAD, head._asdict()) + b"".join(records)


def _values(table: Table, cursor: Cursor, start: int, size: int) -> dict[str, int]:
    record = read_whole(table, bytes(cursor.peek(start, start + size)))
    values = {}
    for field in fields_of(table):
        value = values[field.name] = record[field.name]
        if field.name not in _HARMLESS and (refusal := field.refusal(value)):
            raise FormatError(
                f"found {value} in the VQ header, {refusal}", field=field.name.upper()
            )
    return values
