"""A tile made of some of another's packets.

Dropping a tile's highest resolutions leaves a valid smaller tile, provided that it keeps its place
on a grid that is halved as often. An empty packet stands in for any other that is left out.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Self

from nitfstream.codecs.jpeg2000 import markers
from nitfstream.codecs.jpeg2000.markers import Component, Frame, LoneTile, Segment
from nitfstream.codecs.jpeg2000.packets.order import LRCP, Packet, Precinct
from nitfstream.codecs.jpeg2000.packets.picking import Picker
from nitfstream.codecs.jpeg2000.styles import Coding, index_size, step_size
from nitfstream.codecs.splitting import Data
from nitfstream.errors import FormatError

_HAS_PRECINCTS, _HAS_EPH = 0x01, 0x04


@dataclass(frozen=True, kw_only=True)
class Picked:
    """What a `Picker` chose, and what is needed to decode it."""

    frame: Frame
    headers: tuple[Sequence[Segment], ...]
    coding: Coding
    halvings: int
    precincts: Sequence[Precinct]
    packets: Mapping[Packet, Data]

    @classmethod
    def by(
        cls, picker: Picker, packets: Mapping[Packet, Data], *headers: Sequence[Segment]
    ) -> Self:
        return cls(
            frame=picker.cropped,
            headers=headers,
            coding=picker.coding._replace(layers=picker.layers),
            halvings=picker.halvings,
            precincts=picker.precincts,
            packets=packets,
        )

    def tile_of(self, numbers: Sequence[int]) -> LoneTile:
        """A tile of these components, which are all of one kind, with no subsampling."""
        depth, signed, step_x, step_y = self.frame.components[numbers[0]]
        frame = Frame(
            self.frame.x.sampled(step_x << self.halvings),
            self.frame.y.sampled(step_y << self.halvings),
            (Component(depth, signed),) * len(numbers),
            self.frame.capabilities,
        )
        empty = b"\0" + (markers.EPH if self.coding.flags & _HAS_EPH else b"")
        members = set(numbers)
        precincts = [precinct for precinct in self.precincts if precinct.component in members]
        packets = [
            _without_sop(self.packets.get(packet, empty))
            for packet in product(range(self.coding.layers), precincts)
        ]
        return LoneTile(frame, self._main_header(numbers), (), packets)

    def _main_header(self, numbers: Sequence[int]) -> list[Segment]:
        coding = self.coding
        transforms_colour = coding.transforms_colour and numbers[0] < 3 <= len(coding.styles)
        if transforms_colour and list(numbers[:3]) != [0, 1, 2]:
            raise FormatError("a JPEG 2000 colour transform joins components of different kinds")
        styles = [bytes(coding.styles[number].halved(self.halvings)) for number in numbers]
        steps = self._for_each_component(markers.QCD, markers.QCC)
        if missing := set(numbers) - steps.keys():
            raise FormatError(f"JPEG 2000 component {min(missing)} has no QCD or QCC segment")
        quantizations = [
            _first_steps(steps[number], coding.styles[number].levels - self.halvings)
            for number in numbers
        ]
        shifts = self._for_each_component(None, markers.RGN)
        general = bytes([coding.flags & _HAS_EPH | _HAS_PRECINCTS, LRCP])
        general += coding.layers.to_bytes(2) + bytes([transforms_colour])
        segments = [s for s in self.headers[0] if s.marker in (markers.CAP, markers.CPF)]
        segments += (
            Segment(markers.COD, general + styles[0]),
            Segment(markers.QCD, quantizations[0]),
        )
        for at, number in enumerate(numbers):
            index = at.to_bytes(index_size(len(numbers)))
            if styles[at] != styles[0]:
                segments.append(Segment(markers.COC, index + bytes([_HAS_PRECINCTS]) + styles[at]))
            if quantizations[at] != quantizations[0]:
                segments.append(Segment(markers.QCC, index + quantizations[at]))
            if number in shifts:
                segments.append(Segment(markers.RGN, index + shifts[number]))
        return segments

    def _for_each_component(self, default: bytes | None, specific: bytes) -> dict[int, bytes]:
        """The body in force. A component's overrides the default, and a tile's header the main."""
        count, bodies = len(self.frame.components), {}
        size = index_size(count)
        for segments in self.headers:
            for body in (body for marker, body in segments if marker == default):
                bodies = dict.fromkeys(range(count), body)
            for body in (body for marker, body in segments if marker == specific):
                bodies[int.from_bytes(body[:size])] = body[size:]
        return bodies


def _first_steps(quantization: bytes, levels: int) -> bytes:
    """Sqcd, and the steps of the subbands that remain (A.6.4)."""
    return quantization[: 1 + (3 * levels + 1) * step_size(quantization)]


def _without_sop(packet: Data) -> Data:
    """SOP numbers the packets, and would now be wrong."""
    return packet[markers.SOP_SIZE :] if packet[:2] == markers.SOP else packet
