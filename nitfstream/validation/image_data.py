"""Rules for an image's data field: its size, its mask table and its VQ header.

The mask table is that of 2500C table A-3(A), and the VQ header that of 188-199 figure 7 and 5.4.
The parser reports whatever makes the data unreadable, such as blocks that overlap or overrun, so
these rules do not.
"""

from collections.abc import Mapping
from dataclasses import replace

from nitfstream.codecs.blocks import read_mask
from nitfstream.codecs.layout import BlockLayout
from nitfstream.codecs.raw import RawDecoder
from nitfstream.codecs.vq.header import LOOKUP_RECORD, PARTS, Lookup, find_sections
from nitfstream.errors import NitfError
from nitfstream.format.compression import Family, compression
from nitfstream.format.fields.table import Table, fields_of, rule_of
from nitfstream.format.mask import HEAD_SIZE, NOT_RECORDED, Mask
from nitfstream.format.rules.findings import Findings, HeaderPart, mismatch
from nitfstream.format.rules.image import plain_compression
from nitfstream.validation.cursor import Checking, ImageData
from nitfstream.validation.jpeg import check_jpeg
from nitfstream.validation.jpeg2000 import Codestream, survey

MASK_CLAUSE = "2500C table A-3(A)"

_TMRLNTH_AT, _TPXCDLNTH_AT = 6, 8
_RECORD_SIZE = 4

_VQ_CLAUSE = "188-199 5.4"
_LISTED_KERNEL = 4
_WHOLE_KERNEL_IDS = {(4, 4): 5, (2, 2): 6}


def check_data(data: ImageData, codestreams: dict[int, Codestream]) -> Checking:
    """Apply the rules that an image's compression calls for to its data field.

    A JPEG 2000 codestream is entered in `codestreams`, for the rules that need the whole file.
    """
    layout = BlockLayout.of(data.image.header)
    if layout.masked and layout.rows is None:
        yield from data.need(HEAD_SIZE)
        head = bytes(data.peek(0, HEAD_SIZE))
        if Mask.has_records(head):
            return
        layout = replace(layout, rows=1, blocks_down=1)
    if compression(data.image.header.ic).family is Family.VQ:
        yield from _check_vq(data, layout)
    elif layout.masked:
        mask = yield from read_mask(data, layout)
        yield from _check_mask(data, layout, mask)
        data.buffer.take(mask.size)
    if plain_compression(data.image) in ("C3", "C5", "I1"):
        yield from check_jpeg(data, layout)
    elif layout.compression.family is Family.JPEG2000:
        yield from survey(data, codestreams)


def check_size(file: HeaderPart, image: HeaderPart) -> Findings:
    """Check that uncompressed data is no longer than its blocks. The parser reports less."""
    if not compression(image.header.ic).has_fixed_length or image.length is None:
        return
    try:
        layout = BlockLayout.of(image.header, may_be_growing=False)
        shape = layout.block_bands, layout.block_height, layout.block_width
        block = RawDecoder(shape, layout.imode, layout.nbpp, layout.dtype)
    except NitfError:
        return
    if image.length > (size := layout.block_count * block.size):
        field = f"LI{image.index + 1:03}"
        message = f"{field} is {image.length}, but the blocks take {size} bytes"
        report = file.error
        # GDAL and most producers start each band on a byte. So does our writer, for their sake.
        aligned = layout.block_count * replace(block, aligned_bands=True).size
        if layout.imode == "B" and image.length == aligned:
            report, message = file.warning, f"{message}; each band starts on a byte of its own"
        yield report(field, message, "2500C 5.4.3.3.1")


def _check_mask(data: ImageData, layout: BlockLayout, mask: Mask, origin: int = 0) -> Findings:
    """Check the pad code and pad records of a mask table that starts at `origin` in the data."""
    pad_length = origin + _TPXCDLNTH_AT
    if layout.masked and layout.compression.is_dct:
        if mask.padded:
            yield data.error(_TMRLNTH_AT, "TMRLNTH", "TMRLNTH is 4, expected 0 for M3", MASK_CLAUSE)
        if mask.pad_bits:
            message = f"{mismatch('TPXCDLNTH', mask.pad_bits, 0)} for M3"
            yield data.error(pad_length, "TPXCDLNTH", message, MASK_CLAUSE)
    elif mask.pad_bits not in (0, layout.nbpp):
        message = mismatch("TPXCDLNTH", mask.pad_bits, 0, f"NBPP, {layout.nbpp}")
        yield data.error(pad_length, "TPXCDLNTH", message, MASK_CLAUSE)
    elif not mask.pad_bits and any(offset != NOT_RECORDED for offset in mask.padded):
        message = "TPXCDLNTH is 0, but blocks are listed as holding pad pixels"
        yield data.error(pad_length, "TPXCDLNTH", message, MASK_CLAUSE)
    yield from _check_pad_code(data, layout, mask, origin + HEAD_SIZE)
    start = origin + mask.size - _RECORD_SIZE * len(mask.padded)
    for number, (block, padded) in enumerate(zip(mask.blocks, mask.padded, strict=False)):
        if padded not in (block, NOT_RECORDED):
            where = "not recorded" if block == NOT_RECORDED else f"at {block}"
            message = f"TMRnBNDm is {padded}, but block {number} is {where}"
            yield data.error(start + _RECORD_SIZE * number, "TMRnBNDm", message, MASK_CLAUSE)


def _check_pad_code(data: ImageData, layout: BlockLayout, mask: Mask, at: int) -> Findings:
    code, spare = int.from_bytes(mask.pad_code), -mask.pad_bits % 8
    stray = code % (1 << spare) if layout.pjust == "L" else code >> mask.pad_bits
    if stray and layout.pvtype != "SI":  # A negative code may be extended by its sign.
        message = f"TPXCD has bits outside the {mask.pad_bits} that PJUST {layout.pjust!a} allots"
        yield data.error(at, "TPXCD", message, MASK_CLAUSE)


def _check_vq(data: ImageData, layout: BlockLayout) -> Checking:
    """Check a VQ header, and the mask table too, which an RPF frame may keep anywhere."""
    if layout.pvtype != "INT":
        message = mismatch("PVTYPE", layout.pvtype, "INT for VQ")
        yield data.image.error("pvtype", message, "188-199 5.5")
    sections, head, lookups, _, mask, mask_start, _ = yield from find_sections(data, layout)
    if mask:
        yield from _check_mask(data, layout, mask, mask_start)
    for table, start in zip(PARTS, sections, strict=True):
        if start is not None:
            yield from _check_ranges(data, start, table, head._asdict())
    starts = [sections.lookup + start for start in head.record_starts]
    for at, lookup in zip(starts, lookups, strict=True):
        yield from _check_ranges(data, at, LOOKUP_RECORD, lookup._asdict())
        if lookup.values_per_entry != (usual := lookups[0].values_per_entry):
            message = mismatch(
                "VALUES_PER_ENTRY", lookup.values_per_entry, f"{usual}, as in the first table"
            )
            yield data.error(at, "VALUES_PER_ENTRY", message, _VQ_CLAUSE)
    kernel = layout.block_height // head.image_rows, layout.block_width // head.codes_per_row
    yield from _check_ids(data, starts[0], lookups, kernel)
    if {*kernel, head.lookup_tables} != {_LISTED_KERNEL} and not data.image.is_legacy:
        message = f"no level lists {kernel[0]} x {kernel[1]} kernels in {len(lookups)} tables"
        yield data.warning(sections.display or 0, "LOOKUP_TABLES", message, "2500C table A-10")


def _check_ranges(data: ImageData, at: int, table: Table, values: Mapping[str, int]) -> Findings:
    for field in fields_of(table):
        if violation := rule_of(field).violation(value := values[field.name]):
            name, step = field.name.upper(), getattr(rule_of(field).allowed, "step", 1)
            steps = f" in steps of {step}" if step > 1 else ""
            yield data.error(at, name, f"{name} is {value}, {violation}{steps}", _VQ_CLAUSE)
        assert isinstance(field.width, int)
        at += field.width


def _check_ids(
    data: ImageData, at: int, lookups: list[Lookup], kernel: tuple[int, int]
) -> Findings:
    """Check the ids of the lookup tables.

    188-199 5.4 (4) numbers the tables of rows from 1, and has ids for two sizes of whole kernel.
    """
    ids = [lookup.table_id for lookup in lookups]
    expected = list(range(1, len(ids) + 1))
    if len(ids) == 1:
        expected = [_WHOLE_KERNEL_IDS.get(kernel, ids[0])]
    if sorted(ids) != expected:
        message = f"TABLE_ID is {ids}, expected {expected} for {kernel[0]} x {kernel[1]} kernels"
        yield data.error(at, "TABLE_ID", message, _VQ_CLAUSE)
