"""The mask table (2500C table A-3(A)), and the value that stands for no data.

The table opens the data of an image whose IC has an M. Nothing here loads numpy, because `info`
shows the no-data value.
"""

import itertools
import struct
import sys
from array import array
from collections.abc import Sequence
from typing import NamedTuple, Self

from nitfstream.errors import FormatError, UsageError
from nitfstream.format.fields.decode import read_whole
from nitfstream.format.fields.encode import build
from nitfstream.format.fields.table import Field, Table

NOT_RECORDED = 0xFFFFFFFF
HEAD_SIZE = 10
_RECORD_SIZE = 4

_PACKINGS = {"f2": ">e", "f4": ">f", "f8": ">d", "c8": ">ff"}


_HEAD: Table = (
    Field("imdatoff", 4, "uint"),
    Field("bmrlnth", 2, "uint"),
    Field("tmrlnth", 2, "uint"),
    Field("tpxcdlnth", 2, "uint"),
)


class Mask(NamedTuple):
    """A mask table: the pad pixel, and the blocks that are stored or hold pad pixels."""

    data_offset: int
    """IMDATOFF: where the blocks start, from the start of the table."""
    pad_bits: int
    pad_code: bytes
    blocks: Sequence[int]
    """BMRnBNDm: each block's offset from `data_offset`. Empty if all are stored, in order."""
    padded: Sequence[int]
    """TMRnBNDm: the same offsets, for the blocks that hold pad pixels."""

    @staticmethod
    def measure(head: bytes, count: int) -> int:
        """Return the size of the table that starts with `head`, for `count` blocks."""
        fields = read_whole(_HEAD, head)
        for name in ("bmrlnth", "tmrlnth"):
            if fields[name] not in (0, _RECORD_SIZE):
                message = f"{name.upper()} is {fields[name]}, expected 0 or 4"
                raise FormatError(message, field=name.upper())
        records = count * (fields["bmrlnth"] + fields["tmrlnth"])
        return int(HEAD_SIZE + (fields["tpxcdlnth"] + 7) // 8 + records)

    @classmethod
    def has_records(cls, head: bytes) -> bool:
        """Return whether the table lists the blocks, so that its size depends on the height."""
        return cls.measure(head, 1) > cls.measure(head, 0)

    @classmethod
    def parse(cls, data: bytes, count: int) -> Self:
        """Parse the table at the start of `data`, for an image of `count` blocks."""
        data = data[: cls.measure(data[:HEAD_SIZE], count)]
        fields = read_whole(_HEAD, data)
        start = HEAD_SIZE + (fields["tpxcdlnth"] + 7) // 8
        records = struct.unpack_from(f">{(len(data) - start) // _RECORD_SIZE}I", data, start)
        blocks = count if fields["bmrlnth"] else 0
        pad_code = data[HEAD_SIZE:start]
        return cls(
            fields["imdatoff"], fields["tpxcdlnth"], pad_code, records[:blocks], records[blocks:]
        )

    @property
    def size(self) -> int:
        return HEAD_SIZE + len(self.pad_code) + _RECORD_SIZE * (len(self.blocks) + len(self.padded))

    def __bytes__(self) -> bytes:
        try:
            records = array("I", itertools.chain(self.blocks, self.padded))
        except OverflowError:
            message = "a masked image holds at most 4 GiB of blocks"
            raise UsageError(message, field="BMRnBNDm") from None
        if sys.byteorder == "little":
            records.byteswap()
        head = {
            "imdatoff": self.data_offset,
            "bmrlnth": _RECORD_SIZE if self.blocks else 0,
            "tmrlnth": _RECORD_SIZE if self.padded else 0,
            "tpxcdlnth": self.pad_bits,
        }
        return build(_HEAD, head) + self.pad_code + records.tobytes()


def pad_number(mask: Mask, code: str, nbpp: int, pjust: str | None) -> complex | None:
    """Return TPXCD as a value of the type that `code` names, such as "u2", or None."""
    if not mask.pad_bits:
        return None
    if packing := _PACKINGS.get(code):
        if len(mask.pad_code) != struct.calcsize(packing):
            raise FormatError(f"TPXCDLNTH is {mask.pad_bits}, expected {nbpp}", field="TPXCDLNTH")
        parts: tuple[float, ...] = struct.unpack(packing, mask.pad_code)
        return complex(*parts) if parts[1:] else parts[0]
    number = int.from_bytes(mask.pad_code)
    if pjust == "L":
        number >>= -mask.pad_bits % 8
    number &= (1 << nbpp) - 1
    return number - (1 << nbpp) if code[0] == "i" and number >> (nbpp - 1) else number


def spare_index(entries: int, shift: int, depth: int) -> int | None:
    """Return the index one past a palette, which RPF makes transparent, if a pixel can hold it."""
    spare = entries << shift
    return spare if spare < 1 << depth else None
