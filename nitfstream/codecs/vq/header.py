"""The VQ header, and where a VQ image's mask, header, codebook and codes lie in its data field.

188-199 figure 7 fixes their order. An RPF frame may store them in any order, and may have a mask
although IC is C4; its location table (`format/rpf.py`) then says where each one is.

    figure 7, M4    IMDATOFF  mask  display  compression  lookup  codes
    NGA, C4         IMDATOFF  mask  display  compression  lookup  codes
    GDAL, C4                  mask  compression  display  lookup  codes

The table may be stale, so it is believed only as far as the data bears it out. In order of
preference, we take it as it stands; with only the lookup subsection moved; with everything moved
by the same distance, as when a header has been edited; or not at all. Nothing here consumes a
byte, and the codes must come last, so one pass over a pipe is enough.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple, Self

from nitfstream.codecs.base import AnomalyStep, Cursor, Waiting
from nitfstream.codecs.blocks import read_mask
from nitfstream.codecs.layout import BlockLayout
from nitfstream.codecs.raw import packed_size
from nitfstream.errors import FormatError
from nitfstream.format.fields.decode import read_whole
from nitfstream.format.fields.encode import build
from nitfstream.format.fields.table import Field, Table, fields_of, rule_of
from nitfstream.format.mask import NOT_RECORDED, Mask
from nitfstream.format.rpf import RpfComponent
from nitfstream.limits import check_limit

_LOOKUP_RECORD_SIZE = 14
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
    Field("record_length", 2, "uint", allowed=range(_LOOKUP_RECORD_SIZE, 1 << 16)),
)
PARTS = (_DISPLAY, _COMPRESSION, _SUBSECTION)
"""The field tables of the parts that `HeaderOffsets` locates."""

LOOKUP_RECORD: Table = (
    Field("table_id", 2, "uint", allowed=range(1, 7)),
    Field("entries", 4, "uint", allowed=_POSITIVE),
    Field("values_per_entry", 2, "uint", allowed=range(1, 1 << 16)),
    Field("value_bits", 2, "uint", allowed=range(4, 1 << 16, 4)),
    Field("table_offset", 4, "uint"),
)

# The blocks can be read whatever these hold, so their ranges are left to validation.
_HARMLESS = ("parameter_records", "table_id", "value_bits")

_STALE_LOCATIONS = "rpf-locations"

# RPF's mask is that of NITF without IMDATOFF.
_IMDATOFF_SIZE = 4
# The offset and the length of the lookup records, as every known frame gives them.
_LOOKUP_START = re.compile(rb"\0\0\0\x06\0\x0e")
_SEARCHED = 2048
# The parts before the codes take 66 kB in a real frame. A wild offset must not fill the memory.
_FARTHEST = 1 << 20


class HeaderOffsets(NamedTuple):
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
    record_length: int = _LOOKUP_RECORD_SIZE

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
    cursor: Cursor, offsets: HeaderOffsets, farthest: int | None = None
) -> Waiting[tuple[Head, list[Lookup]]]:
    """Look at the header without consuming it. Its records must end before `farthest`."""
    values: dict[str, int] = {}
    sizes = _DISPLAY_SIZE, _COMPRESSION_SIZE, _SUBSECTION_SIZE
    for table, start, size in zip(PARTS, offsets, sizes, strict=True):
        if start is not None:
            yield from cursor.need(start + size)
            values |= _values(table, cursor, start, size)
    head = Head(**values)
    end = offsets.lookup + head.record_starts.stop
    if farthest is not None and end > farthest:
        raise FormatError(f"the VQ header claims {end} bytes", field="RECORDS_OFFSET")
    check_limit(cursor.limits, "block_bytes", end, "the VQ header")
    yield from cursor.need(end)
    return head, [
        Lookup(**_values(LOOKUP_RECORD, cursor, offsets.lookup + start, _LOOKUP_RECORD_SIZE))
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
        if field.name not in _HARMLESS and (violation := rule_of(field).violation(value)):
            raise FormatError(
                f"{field.name.upper()} is {value} in the VQ header, {violation}",
                field=field.name.upper(),
            )
    return values


class Sections(NamedTuple):
    """The parts of a VQ data field. Positions count from the start of the field."""

    offsets: HeaderOffsets
    head: Head
    lookups: list[Lookup]
    codes: int
    mask: Mask | None
    mask_start: int
    """Where the mask's IMDATOFF is, or would be."""
    notes: tuple[AnomalyStep, ...]


def find_sections(cursor: Cursor, layout: BlockLayout) -> Waiting[Sections]:
    """Locate the parts of a VQ data field, at whose start the cursor must be."""
    stated = {each.component: each.offset - cursor.file_offset for each in layout.rpf_locations}
    if RpfComponent.LOOKUP not in stated:
        return (yield from _in_standard_order(cursor, layout))
    if sections := (yield from _as_located(cursor, layout, stated)):
        return sections
    if (lookup := (yield from _search_lookup(cursor, stated[RpfComponent.LOOKUP]))) is not None:
        distance = lookup - stated[RpfComponent.LOOKUP]
        moved = {component: start + distance for component, start in stated.items()}
        for starts in (stated | {RpfComponent.LOOKUP: lookup}, moved):
            if sections := (yield from _as_located(cursor, layout, starts, mended=True)):
                return _stale(sections, f"is {abs(distance)} bytes off for the VQ codebook")
    sections = yield from _in_standard_order(cursor, layout)
    return _stale(sections, "does not lead to the VQ codebook")


def _as_located(
    cursor: Cursor, layout: BlockLayout, starts: dict[int, int], *, mended: bool = False
) -> Waiting[Sections | None]:
    """Return the sections at `starts`, or None if the VQ header is not there."""
    offsets = HeaderOffsets(
        starts.get(RpfComponent.DISPLAY),
        starts.get(RpfComponent.COMPRESSION),
        starts[RpfComponent.LOOKUP],
    )
    header = yield from _header_if_there(cursor, layout, offsets)
    is_stale = header is None
    if header is None and not mended:
        # The codebook is where it should be, and RPF fixes the rest of the header.
        offsets = HeaderOffsets(None, None, offsets.lookup)
        header = yield from _header_if_there(cursor, layout, offsets)
    if header is None:
        return None
    sections = Sections(offsets, *header, _codebook_end(offsets, header[1]), None, 0, ())
    if is_stale:
        sections = _stale(sections, "does not lead to the VQ parameters")
    sections = yield from _with_located_mask(
        cursor, layout, sections, starts.get(RpfComponent.MASK)
    )
    if (codes := starts.get(RpfComponent.CODES)) is None:
        return _at_imdatoff(sections) if layout.masked else sections
    if codes < sections.codes or (
        codes > sections.codes and _overruns(cursor, layout, sections, codes)
    ):
        return _stale(sections, "does not lead to the VQ codes")
    sections = sections._replace(codes=codes)
    return _checking_imdatoff(sections) if layout.masked and not sections.mask_start else sections


def _header_if_there(
    cursor: Cursor, layout: BlockLayout, offsets: HeaderOffsets
) -> Waiting[tuple[Head, list[Lookup]] | None]:
    if not all(0 <= start < _FARTHEST for start in offsets if start is not None):
        return None
    try:
        head, lookups = yield from read_header(cursor, offsets, _FARTHEST)
    except FormatError:
        return None
    if layout.block_height % head.image_rows or layout.block_width % head.codes_per_row:
        return None
    return head, lookups


def _search_lookup(cursor: Cursor, stated: int) -> Waiting[int | None]:
    """Search for the lookup subsection just after its stated start, then near the field's."""
    for start in (stated, 0):
        if 0 <= start < _FARTHEST:
            yield from cursor.has(start + _SEARCHED)
            if match := _LOOKUP_START.search(cursor.peek(start, start + _SEARCHED)):
                return start + match.start()
    return None


def _with_located_mask(
    cursor: Cursor, layout: BlockLayout, sections: Sections, start: int | None
) -> Waiting[Sections]:
    if layout.masked and start != 0:  # The mask that IC announces has the last word.
        start = None
    if start is not None:
        try:
            if 0 <= start < _FARTHEST:
                return (yield from _with_mask(cursor, layout, sections, start - _IMDATOFF_SIZE))
        except FormatError:
            pass
        sections = _stale(sections, "does not lead to the mask")
    if layout.masked:
        return (yield from _with_mask(cursor, layout, sections, 0))
    return sections


def _in_standard_order(cursor: Cursor, layout: BlockLayout) -> Waiting[Sections]:
    try:
        return (yield from _one_after_another(cursor, layout, masked=layout.masked))
    except FormatError as error:
        fault = error
    # A frame that has lost its location table may still have the mask that only the table told of.
    try:
        if not layout.masked:
            sections = yield from _one_after_another(cursor, layout, masked=True)
            return _noted(sections, "mask-layout", "the data opens with a mask, but IC is C4")
    except FormatError:
        pass
    raise fault


def _one_after_another(cursor: Cursor, layout: BlockLayout, *, masked: bool) -> Waiting[Sections]:
    start = (yield from read_mask(cursor, layout)).size if masked else 0
    offsets = HeaderOffsets.together(start)
    if masked and not (yield from _header_if_there(cursor, layout, offsets)):
        late = HeaderOffsets.together(start + 1)
        offsets = late if (yield from _header_if_there(cursor, layout, late)) else offsets
    head, lookups = yield from read_header(cursor, offsets)
    sections = Sections(offsets, head, lookups, _codebook_end(offsets, lookups), None, 0, ())
    return (
        _at_imdatoff((yield from _with_mask(cursor, layout, sections, 0))) if masked else sections
    )


def _with_mask(
    cursor: Cursor, layout: BlockLayout, sections: Sections, start: int
) -> Waiting[Sections]:
    """Read the mask at `start`. Some frames have a byte too many before the block offsets."""
    mask = yield from read_mask(cursor, layout, start)
    size = _block_size(layout, sections.head)

    def is_regular(table: Mask) -> bool:
        whole_blocks = range(0, size * len(table.blocks), size)
        return all(at == NOT_RECORDED or at in whole_blocks for at in table.blocks)

    if not is_regular(mask) and start + mask.size not in sections.offsets:
        late = yield from read_mask(cursor, layout, start, slack=1)
        if is_regular(late):
            mask = late
            sections = _noted(sections, "mask-layout", "the block offsets start one byte late")
    return sections._replace(mask=mask, mask_start=start)


def _at_imdatoff(sections: Sections) -> Sections:
    assert sections.mask is not None
    codes = max(sections.codes, sections.mask.data_offset)
    return _checking_imdatoff(sections._replace(codes=codes))


def _checking_imdatoff(sections: Sections) -> Sections:
    assert sections.mask is not None
    if (stated := sections.mask.data_offset) == sections.codes:
        return sections
    message = f"IMDATOFF is {stated}, but the blocks start at {sections.codes}"
    return _noted(sections, "mask-offset", message)


def _codebook_end(offsets: HeaderOffsets, lookups: list[Lookup]) -> int:
    return offsets.lookup + max(lookup.extent.stop for lookup in lookups)


def _block_size(layout: BlockLayout, head: Head) -> int:
    return packed_size(layout.block_bands * head.image_rows * head.codes_per_row, head.code_bits)


def _overruns(cursor: Cursor, layout: BlockLayout, sections: Sections, codes: int) -> bool:
    """Tell whether blocks that start at `codes` would end after the data field does."""
    if cursor.length is None or layout.rows is None:
        return False
    size = _block_size(layout, sections.head)
    last = size * (layout.block_count - 1)
    if sections.mask and sections.mask.blocks:
        last = max((at for at in sections.mask.blocks if at != NOT_RECORDED), default=-size)
    return codes + last + size > cursor.length


def _stale(sections: Sections, fault: str) -> Sections:
    return _noted(sections, _STALE_LOCATIONS, f"the location table in RPFIMG {fault}")


def _noted(sections: Sections, code: str, message: str) -> Sections:
    return sections._replace(notes=(*sections.notes, AnomalyStep(code, message)))
