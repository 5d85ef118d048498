"""The VQ header that precedes the blocks (188-199 figure 7), as tables and as values."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from nitfstream.codecs.bits import packed_size
from nitfstream.codecs.splitting import Cursor, Waiting
from nitfstream.errors import FormatError
from nitfstream.format.fields.build import build
from nitfstream.format.fields.record import read_whole
from nitfstream.format.fields.table import Field, Table, fields_of

LOOKUP_RECORD_SIZE = 14
_DISPLAY_SIZE, _COMPRESSION_SIZE, _SUBSECTION_SIZE = 9, 6, 6

_POSITIVE = range(1, 1 << 32)

_DISPLAY: Table = (
    Field("image_rows", 4, "uint", allowed=_POSITIVE),
    Field("codes_per_row", 4, "uint", allowed=_POSITIVE),
    Field("code_bits", 1, "uint", allowed=range(1, 256)),
)
_COMPRESSION: Table = (
    Field("algorithm", 2, "uint", allowed=(1,)),
    Field("lookup_tables", 2, "uint", allowed=range(1, 1 << 16)),
    Field("parameter_records", 2, "uint", allowed=(0,)),
)
_SUBSECTION: Table = (
    Field("records_offset", 4, "uint", allowed=range(_SUBSECTION_SIZE, 1 << 32)),
    Field("record_length", 2, "uint", allowed=range(LOOKUP_RECORD_SIZE, 1 << 16)),
)
PARTS = (_DISPLAY, _COMPRESSION, _SUBSECTION)
"""The tables of the parts that `Places` locates."""

LOOKUP_RECORD: Table = (
    Field("table_id", 2, "uint", allowed=range(1, 7)),
    Field("entries", 4, "uint", allowed=_POSITIVE),
    Field("values_per_entry", 2, "uint", allowed=range(1, 1 << 16)),
    Field("value_bits", 2, "uint", allowed=range(4, 1 << 16, 4)),
    Field("table_offset", 4, "uint"),
)

# The blocks can be read whatever these hold, so their ranges are left to validation.
_HARMLESS = ("parameter_records", "table_id", "value_bits")


class Places(NamedTuple):
    """Where the header's parts start in the data field. None stands for the values of RPF."""

    display: int | None
    compression: int | None
    lookup: int
    """The lookup subsection. The header's offsets count from here."""

    @classmethod
    def together(cls, start: int) -> Self:
        return cls(start, start + _DISPLAY_SIZE, start + _DISPLAY_SIZE + _COMPRESSION_SIZE)


class Head(NamedTuple):
    """The fields of `PARTS`. Rows and codes are those of one band of one block.

    The defaults are the values that every RPF frame has.
    """

    image_rows: int = 64
    codes_per_row: int = 64
    code_bits: int = 12
    algorithm: int = 1
    lookup_tables: int = 4
    parameter_records: int = 0
    records_offset: int = _SUBSECTION_SIZE
    record_length: int = LOOKUP_RECORD_SIZE

    @property
    def record_starts(self) -> range:
        """Where each lookup record lies in the lookup subsection."""
        first = self.records_offset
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
        """Where the table lies in the lookup subsection."""
        size = packed_size(self.entries * self.values_per_entry, self.value_bits)
        return range(self.table_offset, self.table_offset + size)


def read_header(
    cursor: Cursor, places: Places, farthest: int | None = None
) -> Waiting[tuple[Head, list[Lookup]]]:
    """Look at the header without consuming it. Its records must end before `farthest`."""
    values: dict[str, int] = {}
    sizes = _DISPLAY_SIZE, _COMPRESSION_SIZE, _SUBSECTION_SIZE
    for table, start, size in zip(PARTS, places, sizes, strict=True):
        if start is not None:
            yield from cursor.need(start + size)
            values |= _values(table, cursor, start, size)
    head = Head(**values)
    end = places.lookup + head.record_starts.stop
    if farthest is not None and end > farthest:
        raise FormatError(f"the VQ header claims {end} bytes", field="RECORDS_OFFSET")
    cursor.limits._check("block_bytes", end, "the VQ header")
    yield from cursor.need(end)
    return head, [
        Lookup(**_values(LOOKUP_RECORD, cursor, places.lookup + start, LOOKUP_RECORD_SIZE))
        for start in head.record_starts
    ]


def build_header(head: Head, lookups: Sequence[Lookup]) -> bytes:
    records = (build(LOOKUP_RECORD, lookup._asdict()) for lookup in lookups)
    return build((*_DISPLAY, *_COMPRESSION, *_SUBSECTION), head._asdict()) + b"".join(records)


def _values(table: Table, cursor: Cursor, start: int, size: int) -> dict[str, int]:
    record = read_whole(table, bytes(cursor.peek(start, start + size)))
    values = {}
    for field in fields_of(table):
        value = values[field.name] = record[field.name]
        if field.name not in _HARMLESS and (refusal := field._refusal(value)):
            raise FormatError(
                f"found {value} in the VQ header, {refusal}", field=field.name.upper()
            )
    return values
