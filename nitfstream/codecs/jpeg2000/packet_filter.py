"""Choosing the packets of a JPEG 2000 tile that are needed, and making a tile of only those.

Dropping a tile's highest resolutions leaves a valid smaller tile, provided that it keeps its place
on a grid that is halved as often. An empty packet stands in for any other that is left out.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from math import lcm
from typing import NamedTuple, Self

from nitfstream.codecs.base import Data
from nitfstream.codecs.jpeg2000.codestream import (
    CAP,
    COC,
    COD,
    CPF,
    EPH,
    POC,
    QCC,
    QCD,
    RGN,
    SOP,
    SOP_SIZE,
    Axis,
    CodestreamSegment,
    ImageGrid,
    LoneTile,
    SizComponent,
)
from nitfstream.codecs.jpeg2000.coding_style import TileCoding, cells, index_size, step_size
from nitfstream.codecs.jpeg2000.packets import (
    LRCP,
    HeaderReader,
    Packet,
    Precinct,
    precincts,
    progressions,
    stored_order,
)
from nitfstream.errors import FormatError
from nitfstream.format.window import Window, ceil_div
from nitfstream.frozen import frozen

# Enough for about 40 dB in a photograph. Upper layers add little to the low resolutions.
_DRAFT_BITS_PER_SAMPLE = 4

# A sample depends on those within 4 in the resolution below it. Over all the levels, that comes
# to less than 8 in any one of them.
_REACH = 8

_UNDERSTOOD = {
    *(CAP, CPF, COD, COC),
    *(QCD, QCC, RGN, POC),
}

_HAS_PRECINCTS, _HAS_EPH = 0x01, 0x04


class Detail(NamedTuple):
    """The resolution, quality and area of a tile that are wanted."""

    halvings: int = 0
    draft: bool = False
    """If True, upper layers may be left out."""
    part: Window | None = None
    """The only area that is needed, on the reference grid."""


def is_understood(*headers: Sequence[CodestreamSegment]) -> bool:
    """Tell whether only known segments occur. Part 2's extensions can change a packet's content."""
    return all(segment.marker in _UNDERSTOOD for segments in headers for segment in segments)


class PacketFilter:
    """Chooses the needed packets. Call `step` with each packet's size until `next` is None.

    The choice depends on those sizes alone, so it is the same however they were learnt.
    """

    def __init__(
        self,
        frame: ImageGrid,
        main: Sequence[CodestreamSegment],
        own: Sequence[CodestreamSegment],
        detail: Detail,
    ) -> None:
        self.frame = frame
        self.coding = coding = TileCoding.in_force(len(frame.components), main, own)
        self.halvings = min(detail.halvings, *(style.levels for style in coding.styles))
        """The halvings to apply: fewer than were asked for, if the tile has too few levels."""
        self.layers = coding.layers
        every, plan = precincts(frame, coding), progressions(coding, main, own)
        self.cropped = _cropped(frame, coding, detail.part) if detail.part else frame
        inside = every if self.cropped == frame else precincts(self.cropped, coding)
        self.precincts = [p for p in inside if self._levels_above(p) >= self.halvings]
        """The precincts of the cropped and reduced tile."""
        self._needed = {p for p in self.precincts if self._touches(p, detail.part)}
        self._packets_left = len(self._needed) * coding.layers
        self._order = stored_order(frame, coding, every, plan)
        self._bytes_left = float("inf")
        is_draft = detail.draft and self.halvings and not detail.part
        if is_draft and [progression.order for progression in plan] == [LRCP]:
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


def _cropped(frame: ImageGrid, coding: TileCoding, part: Window) -> ImageGrid:
    """Crop a tile around `part`, where the precincts of all its resolutions have an edge."""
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


def filter_by_headers(
    packet_filter: PacketFilter, stored: Data, packed_headers: bytes
) -> dict[Packet, Data]:
    """Return the needed packets, found by their headers. A tile may leave out its last ones."""
    reader, stored = HeaderReader(packet_filter.frame, packet_filter.coding), memoryview(stored)
    filtered: dict[Packet, Data] = {}
    start = header_start = 0
    while (packet := packet_filter.next) and (
        header_start < len(packed_headers) if packed_headers else start < len(stored)
    ):
        first = start + SOP_SIZE * (stored[start : start + 2] == SOP)
        header = b""
        if packed_headers:
            header_end, size = reader.read(packet, packed_headers, header_start)
            header, header_start = packed_headers[header_start:header_end], header_end
            stop = first + size
        else:
            stop = sum(reader.read(packet, stored, first))
        if stop > len(stored):
            raise FormatError("a JPEG 2000 packet reaches beyond the end of its tile")
        if packet_filter.step(stop - start):
            filtered[packet] = header + stored[first:stop] if header else stored[first:stop]
        start = stop
    return filtered


def filter_by_lengths(
    packet_filter: PacketFilter, lengths: Sequence[int], start: int
) -> dict[Packet, range]:
    """Return where the needed packets lie in a tile-part whose first packet is at `start`."""
    filtered = {}
    for length in lengths:
        if (packet := packet_filter.next) is None:
            break
        if packet_filter.step(length):
            filtered[packet] = range(start, start + length)
        start += length
    return filtered


@frozen(kw_only=True)
class FilteredTile:
    """The packets that a `PacketFilter` chose, with the headers needed to decode them."""

    frame: ImageGrid
    headers: tuple[Sequence[CodestreamSegment], ...]
    coding: TileCoding
    halvings: int
    precincts: Sequence[Precinct]
    packets: Mapping[Packet, Data]

    @classmethod
    def by(
        cls,
        packet_filter: PacketFilter,
        packets: Mapping[Packet, Data],
        *headers: Sequence[CodestreamSegment],
    ) -> Self:
        return cls(
            frame=packet_filter.cropped,
            headers=headers,
            coding=packet_filter.coding._replace(layers=packet_filter.layers),
            halvings=packet_filter.halvings,
            precincts=packet_filter.precincts,
            packets=packets,
        )

    def tile_of(self, numbers: Sequence[int]) -> LoneTile:
        """Build a tile without subsampling from these components, which are all of one kind."""
        depth, signed, step_x, step_y = self.frame.components[numbers[0]]
        frame = ImageGrid(
            self.frame.x.sampled(step_x << self.halvings),
            self.frame.y.sampled(step_y << self.halvings),
            (SizComponent(depth, signed),) * len(numbers),
            self.frame.capabilities,
        )
        empty = b"\0" + (EPH if self.coding.flags & _HAS_EPH else b"")
        members = set(numbers)
        precincts = [precinct for precinct in self.precincts if precinct.component in members]
        packets = [
            _without_sop(self.packets.get(packet, empty))
            for packet in product(range(self.coding.layers), precincts)
        ]
        return LoneTile(frame, self._main_header(numbers), (), packets)

    def _main_header(self, numbers: Sequence[int]) -> list[CodestreamSegment]:
        coding = self.coding
        transforms_colour = coding.transforms_colour and numbers[0] < 3 <= len(coding.styles)
        if transforms_colour and list(numbers[:3]) != [0, 1, 2]:
            raise FormatError("a JPEG 2000 colour transform joins components of different kinds")
        styles = [bytes(coding.styles[number].halved(self.halvings)) for number in numbers]
        steps = self._for_each_component(QCD, QCC)
        if missing := set(numbers) - steps.keys():
            raise FormatError(f"JPEG 2000 component {min(missing)} has no QCD or QCC segment")
        quantizations = [
            _first_steps(steps[number], coding.styles[number].levels - self.halvings)
            for number in numbers
        ]
        shifts = self._for_each_component(None, RGN)
        general = bytes([coding.flags & _HAS_EPH | _HAS_PRECINCTS, LRCP])
        general += coding.layers.to_bytes(2) + bytes([transforms_colour])
        segments = [s for s in self.headers[0] if s.marker in (CAP, CPF)]
        segments += (
            CodestreamSegment(COD, general + styles[0]),
            CodestreamSegment(QCD, quantizations[0]),
        )
        for at, number in enumerate(numbers):
            index = at.to_bytes(index_size(len(numbers)))
            if styles[at] != styles[0]:
                segments.append(
                    CodestreamSegment(COC, index + bytes([_HAS_PRECINCTS]) + styles[at])
                )
            if quantizations[at] != quantizations[0]:
                segments.append(CodestreamSegment(QCC, index + quantizations[at]))
            if number in shifts:
                segments.append(CodestreamSegment(RGN, index + shifts[number]))
        return segments

    def _for_each_component(self, default: bytes | None, specific: bytes) -> dict[int, bytes]:
        """Return each component's body: a specific one overrides the default, a tile's the main."""
        count, bodies = len(self.frame.components), {}
        size = index_size(count)
        for segments in self.headers:
            for body in (body for marker, body in segments if marker == default):
                bodies = dict.fromkeys(range(count), body)
            for body in (body for marker, body in segments if marker == specific):
                bodies[int.from_bytes(body[:size])] = body[size:]
        return bodies


def _first_steps(quantization: bytes, levels: int) -> bytes:
    """Return Sqcd, and the steps of the subbands that remain (A.6.4)."""
    return quantization[: 1 + (3 * levels + 1) * step_size(quantization)]


def _without_sop(packet: Data) -> Data:
    """Remove the SOP marker, whose packet number would now be wrong."""
    return packet[SOP_SIZE:] if packet[:2] == SOP else packet
