"""The mask table (2500C table A-3(A)). The parser itself finds blocks that overlap or overrun."""

from nitfstream.codecs.layout import Layout
from nitfstream.format.mask import HEAD_SIZE, NOT_RECORDED, Mask
from nitfstream.format.rules.findings import Findings, mismatch
from nitfstream.validation.data import ImageData

MASK_CLAUSE = "2500C table A-3(A)"

_TMRLNTH_AT, _TPXCDLNTH_AT = 6, 8
_RECORD_SIZE = 4


def check(data: ImageData, layout: Layout, mask: Mask, origin: int = 0) -> Findings:
    """`origin` is where the table starts in the data field."""
    pad_length = origin + _TPXCDLNTH_AT
    if layout.ic == "M3":
        if mask.padded:
            yield data.error(_TMRLNTH_AT, "TMRLNTH", "found 4, expected 0 for M3", MASK_CLAUSE)
        if mask.pad_bits:
            message = f"{mismatch(mask.pad_bits, 0)} for M3"
            yield data.error(pad_length, "TPXCDLNTH", message, MASK_CLAUSE)
    elif mask.pad_bits not in (0, layout.nbpp):
        message = mismatch(mask.pad_bits, 0, f"NBPP, {layout.nbpp}")
        yield data.error(pad_length, "TPXCDLNTH", message, MASK_CLAUSE)
    elif not mask.pad_bits and any(offset != NOT_RECORDED for offset in mask.padded):
        message = "is 0, but blocks are listed as holding pad pixels"
        yield data.error(pad_length, "TPXCDLNTH", message, MASK_CLAUSE)
    yield from _check_pad_code(data, layout, mask, origin + HEAD_SIZE)
    start = origin + mask.size - _RECORD_SIZE * len(mask.padded)
    for number, (block, padded) in enumerate(zip(mask.blocks, mask.padded, strict=False)):
        if padded not in (block, NOT_RECORDED):
            where = "is not recorded" if block == NOT_RECORDED else f"starts at {block}"
            message = f"found {padded}, but block {number} {where}"
            yield data.error(start + _RECORD_SIZE * number, "TMRnBNDm", message, MASK_CLAUSE)


def _check_pad_code(data: ImageData, layout: Layout, mask: Mask, at: int) -> Findings:
    code, spare = int.from_bytes(mask.pad_code), -mask.pad_bits % 8
    stray = code % (1 << spare) if layout.pjust == "L" else code >> mask.pad_bits
    if stray and layout.pvtype != "SI":  # A negative code may be extended by its sign.
        message = f"has bits outside the {mask.pad_bits} that PJUST {layout.pjust!a} leaves for it"
        yield data.error(at, "TPXCD", message, MASK_CLAUSE)
