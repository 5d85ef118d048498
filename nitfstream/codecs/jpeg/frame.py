"""Frame and scan headers (188-198A tables IV and VI), and the geometry that follows from them."""

import math
import struct
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

from nitfstream.codecs.jpeg.markers import FRAMES, SOF0, SOF1, SOF2, SOF3, segment
from nitfstream.errors import FormatError, UnsupportedError

_FRAME = struct.Struct(">BHHB")


class Component(NamedTuple):
    id: int
    across: int
    down: int
    quantization: int


@dataclass(frozen=True)
class Frame:
    code: int
    precision: int
    height: int
    width: int
    components: tuple[Component, ...]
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
            Component(number, sampling >> 4, sampling & 15, table)
            for number, sampling, table in struct.iter_unpack("3B", payload[_FRAME.size :])
        )
        if not all(1 <= each.across <= 4 and 1 <= each.down <= 4 for each in components):
            raise FormatError("the JPEG frame has a sampling factor outside 1 to 4")
        if precision not in (range(2, 17) if code == SOF3 else (8, 12)):
            raise FormatError(f"JPEG frame SOF{code - SOF0} cannot have {precision}-bit samples")
        return cls(code, precision, height, width, components)

    @cached_property
    def sampling(self) -> tuple[int, int]:
        """The greatest factors, across and down."""
        return max(c.across for c in self.components), max(c.down for c in self.components)

    @cached_property
    def subsampled(self) -> bool:
        return any((each.across, each.down) != self.sampling for each in self.components)

    @cached_property
    def blends_rows(self) -> bool:
        """Whether a row of pixels takes some of its colour from the rows beside it."""
        return any(each.down != self.sampling[1] for each in self.components)

    @cached_property
    def separable(self) -> bool:
        """Whether each scan decodes without the others."""
        return not (self.ycbcr or self.subsampled or self.code == SOF2)

    def header(self, bands: tuple[int, ...], height: int) -> bytes:
        """The header of a frame of only these bands and rows. A band's id is its index."""
        payload = _FRAME.pack(self.precision, height, self.width, len(bands))
        for band in bands:
            _, across, down, quantization = self.components[band]
            payload += bytes((band, across << 4 | down, quantization))
        return segment(self.code, payload)


@dataclass(frozen=True)
class Scan:
    frame: Frame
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
        """Every so many rows, a restart interval starts at the left edge."""
        rows, across, _ = self._grid
        return rows * math.lcm(across, self._interval_mcus) // across

    @cached_property
    def can_be_continued(self) -> bool:
        """Whether the same scan of another frame could follow after RST7, and decode unchanged."""
        rows, across, down = self._grid
        frame = self.frame
        ends_a_cycle = bool(self.restart) and across * down % (8 * self.restart) == 0
        rows_apart = frame.code != SOF2 and not frame.blends_rows and rows * down == frame.height
        return ends_a_cycle and rows_apart

    def intervals_above(self, row: int) -> int:
        """How many intervals precede `row`, which is a multiple of `cut_rows` or the height."""
        rows, across, _ = self._grid
        if row >= self.frame.height:
            return self.intervals
        return row // rows * across // self._interval_mcus

    @cached_property
    def least_size(self) -> int:
        """No sound scan is shorter, with its restart markers."""
        return self.least_bytes(0, self.intervals) + 2 * (self.intervals - 1)

    def least_bytes(self, first: int, stop: int) -> int:
        """No sound data for these intervals is shorter: each Huffman code takes a bit or more."""
        _, across, down = self._grid
        mcus = min(stop * self._interval_mcus, across * down) - first * self._interval_mcus
        return 1 if self.frame.code == SOF2 else math.ceil(mcus * len(self.bands) / 8)

    def rows_of(self, first: int, stop: int) -> range:
        """The rows of the frame that depend on these intervals."""
        rows, across, _ = self._grid
        reach = self.frame.sampling[1] // 2 if self.frame.blends_rows else 0
        top = first * self._interval_mcus // across * rows
        bottom = math.ceil(stop * self._interval_mcus / across) * rows
        return range(max(0, top - reach), min(self.frame.height, bottom + reach))
