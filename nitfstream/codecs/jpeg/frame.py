"""JPEG frame and scan headers (188-198A tables IV and VI), their geometry, and their tables.

The default tables are those of 188-198A for 8-bit, general-purpose imagery.
"""

import math
import struct
from functools import cached_property
from typing import NamedTuple, Self

from nitfstream.codecs.jpeg.markers import FRAMES, SOF0, SOF1, SOF2, SOF3, segment
from nitfstream.errors import FormatError, UnsupportedError
from nitfstream.frozen import frozen

_FRAME = struct.Struct(">BHHB")

AC = 0x10
"""Added to a Huffman table's slot if the table is for AC coefficients."""

ZIGZAG = tuple(
    8 * row + diagonal - row
    for diagonal in range(15)
    for row in (range(8) if diagonal % 2 else reversed(range(8)))
    if 0 <= diagonal - row < 8
)
"""For each position in zig-zag order, the coefficient's index in row order."""

DEFAULT_QUANTIZATION = {
    1: bytes.fromhex(
        "08 48 48 48 48 48 48 48 48 48 4e 4a 4c 4a 4e 59"
        "51 54 54 51 59 6a 5d 5e 63 5e 5d 6a 81 6f 6c 74"
        "74 6c 6f 81 87 80 88 91 88 80 87 9b a0 b1 b1 a0"
        "9b c1 d5 e4 d5 c1 ff ff ff ff ff ff ff ff ff ff"
    ),
    2: bytes.fromhex(
        "08 24 24 24 24 24 24 24 24 24 27 25 26 25 27 2d"
        "29 2a 2a 29 2d 35 2f 2f 32 2f 2f 35 41 38 36 3b"
        "3b 36 38 41 44 40 45 49 45 40 44 4e 51 59 59 51"
        "4e 62 6c 73 6c 62 82 90 90 82 b2 be b2 f3 f3 ff"
    ),
    3: bytes.fromhex(
        "08 0a 0a 0a 0a 0a 0a 0a 0a 0a 0b 0a 0b 0a 0b 0d"
        "0b 0c 0c 0b 0d 0f 0d 0d 0e 0d 0d 0f 12 10 0f 10"
        "10 0f 10 12 13 12 13 15 13 12 13 16 17 19 19 17"
        "16 1b 1e 20 1e 1b 24 28 28 24 32 35 32 44 44 5b"
    ),
    4: bytes.fromhex(
        "08 07 07 07 07 07 07 07 07 07 08 07 08 07 08 09"
        "08 08 08 08 09 0b 09 09 0a 09 09 0b 0d 0b 0b 0c"
        "0c 0b 0b 0d 0e 0d 0e 0f 0e 0d 0e 10 10 12 12 10"
        "10 14 16 17 16 14 1a 1d 1d 1a 24 26 24 31 31 41"
    ),
    5: bytes.fromhex(
        "04 04 04 04 04 04 04 04 04 04 04 04 04 04 04 05"
        "05 05 05 05 05 06 05 05 06 05 05 06 07 06 06 06"
        "06 06 06 07 08 07 08 08 08 07 08 09 09 0a 0a 09"
        "09 0b 0c 0d 0c 0b 0e 10 10 0e 14 15 14 1b 1b 24"
    ),
}
"""The quantization table of each quality level, in the zig-zag order of a DQT segment."""

# BITS, then HUFFVAL (T.81 K.3). The luminance pair is the default for every component.
DC_LUMINANCE = bytes.fromhex(
    "00 01 05 01 01 01 01 01 01 00 00 00 00 00 00 0000 01 02 03 04 05 06 07 08 09 0a 0b"
)
AC_LUMINANCE = bytes.fromhex(
    "00 02 01 03 03 02 04 03 05 05 04 04 00 00 01 7d"
    "01 02 03 00 04 11 05 12 21 31 41 06 13 51 61 07 22 71 14 32 81 91 a1 08 23 42 b1"
    "c1 15 52 d1 f0 24 33 62 72 82 09 0a 16 17 18 19 1a 25 26 27 28 29 2a 34 35 36 37"
    "38 39 3a 43 44 45 46 47 48 49 4a 53 54 55 56 57 58 59 5a 63 64 65 66 67 68 69 6a"
    "73 74 75 76 77 78 79 7a 83 84 85 86 87 88 89 8a 92 93 94 95 96 97 98 99 9a a2 a3"
    "a4 a5 a6 a7 a8 a9 aa b2 b3 b4 b5 b6 b7 b8 b9 ba c2 c3 c4 c5 c6 c7 c8 c9 ca d2 d3"
    "d4 d5 d6 d7 d8 d9 da e1 e2 e3 e4 e5 e6 e7 e8 e9 ea f1 f2 f3 f4 f5 f6 f7 f8 f9 fa"
)
DC_CHROMINANCE = bytes.fromhex(
    "00 03 01 01 01 01 01 01 01 01 01 00 00 00 00 0000 01 02 03 04 05 06 07 08 09 0a 0b"
)
AC_CHROMINANCE = bytes.fromhex(
    "00 02 01 02 04 04 03 04 07 05 04 04 00 01 02 77"
    "00 01 02 03 11 04 05 21 31 06 12 41 51 07 61 71 13 22 32 81 08 14 42 91 a1 b1 c1"
    "09 23 33 52 f0 15 62 72 d1 0a 16 24 34 e1 25 f1 17 18 19 1a 26 27 28 29 2a 35 36"
    "37 38 39 3a 43 44 45 46 47 48 49 4a 53 54 55 56 57 58 59 5a 63 64 65 66 67 68 69"
    "6a 73 74 75 76 77 78 79 7a 82 83 84 85 86 87 88 89 8a 92 93 94 95 96 97 98 99 9a"
    "a2 a3 a4 a5 a6 a7 a8 a9 aa b2 b3 b4 b5 b6 b7 b8 b9 ba c2 c3 c4 c5 c6 c7 c8 c9 ca"
    "d2 d3 d4 d5 d6 d7 d8 d9 da e2 e3 e4 e5 e6 e7 e8 e9 ea f2 f3 f4 f5 f6 f7 f8 f9 fa"
)


class FrameComponent(NamedTuple):
    id: int
    across: int
    down: int
    quantization: int


@frozen
class FrameHeader:
    code: int
    precision: int
    height: int
    width: int
    components: tuple[FrameComponent, ...]
    ycbcr: bool = False

    @classmethod
    def parse(cls, code: int, payload: bytes) -> Self:
        if code not in (SOF0, SOF1, SOF2, SOF3):
            assert code in FRAMES
            raise UnsupportedError(f"JPEG frame SOF{code - SOF0} is arithmetic or hierarchical")
        if len(payload) <= _FRAME.size or len(payload) != _FRAME.size + 3 * payload[5]:
            raise FormatError("the JPEG frame header's length does not match its components")
        precision, height, width, _ = _FRAME.unpack_from(payload)
        components = tuple(
            FrameComponent(number, sampling >> 4, sampling & 15, table)
            for number, sampling, table in struct.iter_unpack("3B", payload[_FRAME.size :])
        )
        if not all(1 <= each.across <= 4 and 1 <= each.down <= 4 for each in components):
            raise FormatError("the JPEG frame has a sampling factor outside 1 to 4")
        if precision not in (range(2, 17) if code == SOF3 else (8, 12)):
            raise FormatError(f"JPEG frame SOF{code - SOF0} cannot have {precision}-bit samples")
        return cls(code, precision, height, width, components)

    @cached_property
    def sampling(self) -> tuple[int, int]:
        """The greatest sampling factors, across and down."""
        return max(c.across for c in self.components), max(c.down for c in self.components)

    @cached_property
    def subsampled(self) -> bool:
        return any((each.across, each.down) != self.sampling for each in self.components)

    @cached_property
    def blends_rows(self) -> bool:
        """True if a row of pixels takes some of its colour from the rows beside it."""
        return any(each.down != self.sampling[1] for each in self.components)

    @cached_property
    def separable(self) -> bool:
        """True if each scan decodes without the others."""
        return not (self.ycbcr or self.subsampled or self.code == SOF2)

    def header(self, bands: tuple[int, ...], height: int) -> bytes:
        """Return the header of a frame of only these bands and rows. A band's id is its index."""
        payload = _FRAME.pack(self.precision, height, self.width, len(bands))
        for band in bands:
            _, across, down, quantization = self.components[band]
            payload += bytes((band, across << 4 | down, quantization))
        return segment(self.code, payload)


@frozen
class ScanHeader:
    frame: FrameHeader
    bands: tuple[int, ...]
    restart: int
    """MCUs in a restart interval, or 0 if there are no restart markers."""
    header: bytes
    """Every table that the scan uses, then SOS."""

    @cached_property
    def _grid(self) -> tuple[int, int, int]:
        """Rows of pixels in an MCU, then MCUs across and down (T.81 A.2)."""
        frame = self.frame
        unit = 1 if frame.code == SOF3 else 8
        across, down = frame.sampling
        only = frame.components[self.bands[0]]
        per_across, per_down = (only.across, only.down) if len(self.bands) == 1 else (1, 1)
        return (
            unit * down // per_down,
            math.ceil(frame.width * per_across / (unit * across)),
            math.ceil(frame.height * per_down / (unit * down)),
        )

    @cached_property
    def _interval_mcus(self) -> int:
        _, across, down = self._grid
        return self.restart or across * down

    @cached_property
    def intervals(self) -> int:
        _, across, down = self._grid
        return math.ceil(across * down / self._interval_mcus)

    @cached_property
    def cut_rows(self) -> int:
        """The distance in rows between the restart intervals that start at the left edge."""
        rows, across, _ = self._grid
        return rows * math.lcm(across, self._interval_mcus) // across

    @cached_property
    def can_be_continued(self) -> bool:
        """True if the same scan of another frame could follow after RST7, and decode unchanged."""
        rows, across, down = self._grid
        frame = self.frame
        ends_a_cycle = bool(self.restart) and across * down % (8 * self.restart) == 0
        rows_apart = frame.code != SOF2 and not frame.blends_rows and rows * down == frame.height
        return ends_a_cycle and rows_apart

    def intervals_above(self, row: int) -> int:
        """Count the intervals above `row`, which is a multiple of `cut_rows` or the height."""
        rows, across, _ = self._grid
        if row >= self.frame.height:
            return self.intervals
        return row // rows * across // self._interval_mcus

    @cached_property
    def least_size(self) -> int:
        """The fewest bytes that a sound scan can have, with its restart markers."""
        return self.least_bytes(0, self.intervals) + 2 * (self.intervals - 1)

    def least_bytes(self, first: int, stop: int) -> int:
        """Return the fewest bytes that these intervals can have, at a bit for each Huffman code."""
        _, across, down = self._grid
        mcus = min(stop * self._interval_mcus, across * down) - first * self._interval_mcus
        return 1 if self.frame.code == SOF2 else math.ceil(mcus * len(self.bands) / 8)

    def rows_of(self, first: int, stop: int) -> range:
        """Return the rows of the frame that depend on these intervals."""
        rows, across, _ = self._grid
        reach = self.frame.sampling[1] // 2 if self.frame.blends_rows else 0
        top = first * self._interval_mcus // across * rows
        bottom = math.ceil(stop * self._interval_mcus / across) * rows
        return range(max(0, top - reach), min(self.frame.height, bottom + reach))


def quantization_tables(payload: bytes) -> dict[int, bytes]:
    """Return the tables of a DQT segment by slot, each with the byte that opens it."""
    found, start = {}, 0
    while start < len(payload):
        wide, slot = divmod(payload[start], 16)
        stop = start + 1 + 64 * (1 + wide)
        if wide > 1 or slot > 3 or stop > len(payload):
            raise FormatError("a JPEG quantization table is malformed")
        found[slot], start = payload[start:stop], stop
    return found


def huffman_tables(payload: bytes) -> dict[int, bytes]:
    """Return the tables of a DHT segment by class and slot, each with the byte that opens it."""
    found, start = {}, 0
    while start < len(payload):
        slot, counts = payload[start], payload[start + 1 : start + 17]
        stop = start + 17 + sum(counts)
        code_space = sum(count << (15 - bits) for bits, count in enumerate(counts))
        if slot & ~AC > 3 or stop > len(payload) or sum(counts) > 256 or code_space > 1 << 16:
            raise FormatError("a JPEG Huffman table is malformed")
        found[slot], start = payload[start:stop], stop
    return found
