"""Which value of an image stands for no data. It is worked out without numpy, for `info`."""

import struct

from nitfstream.errors import FormatError
from nitfstream.format.header import Header
from nitfstream.format.mask import Mask
from nitfstream.format.pixel_type import type_code

_PACKINGS = {"f2": ">e", "f4": ">f", "f8": ">d", "c8": ">ff"}


def pad_number(mask: Mask, code: str, nbpp: int, pjust: str | None) -> complex | None:
    """TPXCD as a value of the type that `code` names, such as "u2"."""
    if not mask.pad_bits:
        return None
    if packing := _PACKINGS.get(code):
        if len(mask.pad_code) != struct.calcsize(packing):
            raise FormatError(f"found {mask.pad_bits}, expected {nbpp}", field="TPXCDLNTH")
        parts: tuple[float, ...] = struct.unpack(packing, mask.pad_code)
        return complex(*parts) if parts[1:] else parts[0]
    number = int.from_bytes(mask.pad_code)
    if pjust == "L":
        number >>= -mask.pad_bits % 8
    number &= (1 << nbpp) - 1
    return number - (1 << nbpp) if code[0] == "i" and number >> (nbpp - 1) else number


def spare_index(entries: int, shift: int, depth: int) -> int | None:
    """The value one past a palette, which RPF makes transparent, if a pixel can hold it."""
    spare = entries << shift
    return spare if spare < 1 << depth else None


def no_data(image: Header, mask: Mask | None) -> complex | None:
    code = type_code(image.pvtype, image.nbpp)
    if mask and mask.pad_bits:
        return pad_number(mask, code, image.nbpp, image.pjust)
    if code[0] != "u" or len(image.lutd) != 1 or not any(tables := image.lutd[0]):
        return None
    shift = max(0, image.nbpp - (image.abpp or image.nbpp)) if image.pjust == "L" else 0
    return spare_index(len(tables[0]), shift, image.nbpp)
