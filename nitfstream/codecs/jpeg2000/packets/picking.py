"""Which of a tile's packets are needed, decided as they go by."""

from collections.abc import Sequence
from math import lcm
from typing import NamedTuple

from nitfstream.codecs.jpeg2000 import markers
from nitfstream.codecs.jpeg2000.markers import Axis, Frame, Segment, ceil_div
from nitfstream.codecs.jpeg2000.packets import order
from nitfstream.codecs.jpeg2000.packets.lengths import HeaderReader
from nitfstream.codecs.jpeg2000.packets.order import Packet, Precinct
from nitfstream.codecs.jpeg2000.styles import Coding, cells
from nitfstream.codecs.splitting import Data
from nitfstream.errors import FormatError
from nitfstream.format.window import Window

# Enough for about 40 dB in a photograph. Upper layers add little to the low resolutions.
_DRAFT_BITS_PER_SAMPLE = 4

# A sample depends on those within 4 in the resolution below it. Over all the levels, that comes
# to less than 8 in any one of them.
_REACH = 8

_UNDERSTOOD = {
    *(markers.CAP, markers.CPF, markers.COD, markers.COC),
    *(markers.QCD, markers.QCC, markers.RGN, markers.POC),
}


class Detail(NamedTuple):
    """How much of a tile is wanted."""

    halvings: int = 0
    draft: bool = False
    """Whether upper layers may be left out."""
    part: Window | None = None
    """The only area that is needed, on the reference grid."""


def is_understood(*headers: Sequence[Segment]) -> bool:
    """The extensions of Part 2 can change what a packet holds."""
    return all(segment.marker in _UNDERSTOOD for segments in headers for segment in segments)


class Picker:
    """Is told each packet's size in turn, until `next` is None.

    The choice depends on those sizes alone, so it is the same however they were learnt.
    """

    def __init__(
        self, frame: Frame, main: Sequence[Segment], own: Sequence[Segment], detail: Detail
    ) -> None:
        self.frame = frame
        self.coding = coding = Coding.in_force(len(frame.components), main, own)
        self.halvings = min(detail.halvings, *(style.levels for style in coding.styles))
        """Fewer than were asked for, if the tile has too few levels."""
        self.layers = coding.layers
        every, plan = order.precincts(frame, coding), order.progressions(coding, main, own)
        self.cropped = _cropped(frame, coding, detail.part) if detail.part else frame
        inside = every if self.cropped == frame else order.precincts(self.cropped, coding)
        self.precincts = [p for p in inside if self._levels_above(p) >= self.halvings]
        """Those of the cropped and reduced tile."""
        self._needed = {p for p in self.precincts if self._touches(p, detail.part)}
        self._packets_left = len(self._needed) * coding.layers
        self._order = order.stored_order(frame, coding, every, plan)
        self._bytes_left = float("inf")
        is_draft = detail.draft and self.halvings and not detail.part
        if is_draft and [progression.order for progression in plan] == [order.LRCP]:
            samples = len(frame.components) * frame.x.size * frame.y.size >> 2 * self.halvings
            self._bytes_left = samples * _DRAFT_BITS_PER_SAMPLE / 8
        self.next = next(self._order, None) if self._packets_left else None

    def step(self, size: int) -> bool:
        """Move past `next`, and say whether it is needed."""
        assert self.next is not None
        layer, precinct = self.next
        if is_needed := precinct in self._needed:
            self._packets_left -= 1
            self._bytes_left -= size
            if self._bytes_left < 0 and self._packets_left % len(self._needed) == 0:
                self.layers, self._packets_left = layer + 1, 0
        self.next = next(self._order, None) if self._packets_left else None
        return is_needed

    def _levels_above(self, precinct: Precinct) -> int:
        return self.coding.styles[precinct.component].levels - precinct.resolution

    def _touches(self, precinct: Precinct, part: Window | None) -> bool:
        if part is None:
            return True
        component = self.frame.components[precinct.component]
        height, width = self.coding.styles[precinct.component].precinct_size(precinct.resolution)
        for index, start, length, step, size in (
            (precinct.down, part.row, part.height, component.step_y, height),
            (precinct.across, part.col, part.width, component.step_x, width),
        ):
            span = Axis.one_tile(start, start + length)
            span = span.sampled(step << self._levels_above(precinct))
            if index not in cells(Axis.one_tile(span.start - _REACH, span.stop + _REACH), size):
                return False
        return True


def _cropped(frame: Frame, coding: Coding, part: Window) -> Frame:
    """A tile can be cut wherever the precincts of all its resolutions have an edge."""
    heights, widths, reach = [], [], 0
    for component, style in zip(frame.components, coding.styles, strict=True):
        reach = max(reach, _REACH * max(component.step_x, component.step_y) << style.levels)
        for resolution in range(style.levels + 1):
            height, width = style.precinct_size(resolution)
            heights.append(component.step_y << height + style.levels - resolution)
            widths.append(component.step_x << width + style.levels - resolution)

    def cut(axis: Axis, start: int, length: int, unit: int) -> Axis:
        first, stop = (start - reach) // unit, ceil_div(start + length + reach, unit)
        return Axis.one_tile(max(axis.start, first * unit), min(axis.stop, stop * unit))

    return frame._replace(
        y=cut(frame.y, part.row, part.height, lcm(*heights)),
        x=cut(frame.x, part.col, part.width, lcm(*widths)),
    )


def pick_by_headers(picker: Picker, stored: Data, packed_headers: bytes) -> dict[Packet, Data]:
    """The needed packets among a tile's, which may leave out its last ones."""
    reader, stored = HeaderReader(picker.frame, picker.coding), memoryview(stored)
    picked: dict[Packet, Data] = {}
    start = header_start = 0
    while (packet := picker.next) and (
        header_start < len(packed_headers) if packed_headers else start < len(stored)
    ):
        first = start + markers.SOP_SIZE * (stored[start : start + 2] == markers.SOP)
        header = b""
        if packed_headers:
            header_end, size = reader.read(packet, packed_headers, header_start)
            header, header_start = packed_headers[header_start:header_end], header_end
            stop = first + size
        else:
            stop = sum(reader.read(packet, stored, first))
        if stop > len(stored):
            raise FormatError("a JPEG 2000 packet reaches beyond the end of its tile")
        if picker.step(stop - start):
            picked[packet] = header + stored[first:stop] if header else stored[first:stop]
        start = stop
    return picked


def pick_by_lengths(picker: Picker, lengths: Sequence[int], start: int) -> dict[Packet, range]:
    """Where the needed packets lie among those of a tile-part, the first of which is at `start`."""
    picked = {}
    for length in lengths:
        if (packet := picker.next) is None:
            break
        if picker.step(length):
            picked[packet] = range(start, start + length)
        start += length
    return picked
