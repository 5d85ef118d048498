"""JPEG 2000 packets: their precincts (B.6), their stored order (B.12) and their lengths.

A length is listed in PLT (A.7.3), or found by reading the packet's header (B.10). A header says
what the packet adds to each code-block of its precinct, in terms of what earlier layers added. So
none of a precinct's headers can be skipped, and they are read in order.
"""

import struct
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, groupby, product
from typing import NamedTuple, TypeAlias

from nitfstream.codecs.base import Data
from nitfstream.codecs.jpeg2000.codestream import (
    EPH,
    LONGEST_SEGMENT,
    PLT,
    POC,
    Axis,
    CodestreamSegment,
    ImageGrid,
    indexed_bodies,
)
from nitfstream.codecs.jpeg2000.coding_style import CodingStyle, TileCoding, cells, index_size
from nitfstream.errors import FormatError
from nitfstream.format.window import ceil_div

LRCP, RLCP, RPCL, PCRL, CPRL = range(5)

_NextBit: TypeAlias = Callable[[], int]

_BITS = list(product((0, 1), repeat=8))
_BYPASS, _TERMINATES_EACH_PASS, _MIXED = 0x01, 0x04, 0x80
_PASSES_BEFORE_BYPASS = 10
_MOST_BIT_PLANES = 75
_MOST_LENGTH_BITS = 32


class Precinct(NamedTuple):
    """Precincts sort in the order that they have within a layer of LRCP."""

    resolution: int
    component: int
    down: int
    across: int
    """`down` and `across` count from the origin of the reference grid, not of the tile."""


Packet: TypeAlias = tuple[int, Precinct]
"""A layer of a precinct. A tile has thousands, and plain tuples are the quickest to make."""


class Progression(NamedTuple):
    """The packets that come next, as far as they have not come before (A.6.6)."""

    order: int
    layers: int
    resolutions: range
    components: range


def precincts(frame: ImageGrid, coding: TileCoding) -> list[Precinct]:
    found: list[Precinct] = []
    for number, (component, style) in enumerate(zip(frame.components, coding.styles, strict=True)):
        for resolution in range(style.levels + 1):
            scale = 1 << style.levels - resolution
            height, width = style.precinct_size(resolution)
            downs = cells(frame.y, height, component.step_y * scale)
            acrosses = cells(frame.x, width, component.step_x * scale)
            found += (Precinct(resolution, number, *cell) for cell in product(downs, acrosses))
    return sorted(found)


def progressions(coding: TileCoding, *headers: Sequence[CodestreamSegment]) -> list[Progression]:
    """Return COD's progression, or those of POC. A tile's POC overrides the main header's."""
    count = len(coding.styles)
    found = [Progression(coding.order, coding.layers, range(33), range(count))]
    entry = struct.Struct(">BBHBBB" if index_size(count) == 1 else ">BHHBHB")
    for segments in headers:
        changes = b"".join(body for marker, body in segments if marker == POC)
        if len(changes) % entry.size:
            raise FormatError("a JPEG 2000 POC segment ends within an entry")
        found = [
            Progression(
                order, min(layers, coding.layers), range(low, high), range(first, stop or 256)
            )
            for low, first, layers, high, stop, order in entry.iter_unpack(changes)
        ] or found
    for progression in found:
        if progression.order > CPRL:
            raise FormatError(f"JPEG 2000 has no progression order {progression.order}")
    return found


def stored_order(
    frame: ImageGrid, coding: TileCoding, every: Sequence[Precinct], plan: Sequence[Progression]
) -> Iterator[Packet]:
    def corner(precinct: Precinct) -> tuple[int, int]:
        """Return a precinct's corner on the reference grid, or the tile's if that cuts it."""
        component, style = frame.components[precinct.component], coding.styles[precinct.component]
        height, width = style.precinct_size(precinct.resolution)
        halvings = style.levels - precinct.resolution
        return (
            max(frame.y.start, precinct.down * component.step_y << height + halvings),
            max(frame.x.start, precinct.across * component.step_x << width + halvings),
        )

    layers_stored: Counter[Precinct] = Counter()

    def is_new(packet: Packet) -> bool:
        """Tell whether a packet is yet to come, as one progression may overlap another."""
        layer, precinct = packet
        if is_next := layers_stored[precinct] == layer:
            layers_stored[precinct] += 1
        return is_next

    for order, layers, resolutions, components in plan:
        chosen = [p for p in every if p.resolution in resolutions and p.component in components]
        if order == RPCL:
            chosen.sort(key=lambda p: (p.resolution, corner(p), p.component))
        elif order == PCRL:
            chosen.sort(key=lambda p: (corner(p), p.component, p.resolution))
        elif order == CPRL:
            chosen.sort(key=lambda p: (p.component, corner(p), p.resolution))
        for group in _layered_groups(order, chosen):
            packets = product(range(layers), group)
            yield from packets if len(plan) == 1 else filter(is_new, packets)


def _layered_groups(order: int, chosen: list[Precinct]) -> Iterable[list[Precinct]]:
    """Group the precincts so that a group's layers are all stored before the next group."""
    if order == LRCP:
        return [chosen]
    if order == RLCP:
        return (list(group) for _, group in groupby(chosen, lambda p: p.resolution))
    return ([precinct] for precinct in chosen)


def listed_lengths(segments: Sequence[CodestreamSegment]) -> list[int]:
    """Return the lengths of a tile-part's packets, or none if its header has no PLT."""
    lengths, length = [], 0
    for byte in b"".join(indexed_bodies(segments, PLT)):
        length = length << 7 | byte & 0x7F
        if byte < 0x80:
            lengths.append(length)
            length = 0
        elif length >> _MOST_LENGTH_BITS:
            return []
    return lengths


def plt_segments(lengths: Iterable[int]) -> tuple[CodestreamSegment, ...]:
    """Return the segments that list these packet lengths. No length is split between two."""
    bodies = [bytearray([0])]
    for length in lengths:
        shifts = range((length.bit_length() - 1) // 7 * 7, 0, -7)
        coded = bytes([*(0x80 | length >> shift & 0x7F for shift in shifts), length & 0x7F])
        if len(bodies[-1]) + len(coded) > LONGEST_SEGMENT:
            bodies.append(bytearray([len(bodies)]))
        bodies[-1] += coded
    return tuple(CodestreamSegment(PLT, bytes(body)) for body in bodies)


def has_readable_headers(coding: TileCoding) -> bool:
    """Tell whether `HeaderReader` can read a tile's packet headers.

    High-Throughput blocks in several layers, or mixed with others, have rules of their own.
    """
    return not any(
        style.is_high_throughput and (coding.layers > 1 or style.block_style & _MIXED)
        for style in coding.styles
    )


class HeaderReader:
    """Reads the packet headers of one tile, in the order in which they are stored."""

    def __init__(self, frame: ImageGrid, coding: TileCoding) -> None:
        self._frame = frame
        self._coding = coding
        self._bands: dict[Precinct, list[_PrecinctBand]] = {}

    def read(self, packet: Packet, data: Data, start: int) -> tuple[int, int]:
        """Return where the header at `start` ends, and the size of the packet's body."""
        end = start

        def bits_by_byte() -> Iterator[tuple[int, ...]]:
            nonlocal end
            stuffed = False
            for byte in memoryview(data)[start:]:
                # After FF comes a stuffed bit, even if the header has no more to say.
                end += (not stuffed) + (byte == 0xFF)
                yield _BITS[byte][stuffed:]
                stuffed = byte == 0xFF
            raise FormatError("a JPEG 2000 tile ends within the header of a packet")

        # Through `chain`, Python code runs once for each byte, not for each bit.
        bit, size = chain.from_iterable(bits_by_byte()).__next__, 0
        if bit():
            layer, precinct = packet
            if precinct not in self._bands:
                self._bands[precinct] = list(self._bands_of(precinct))
            size = sum(band.read(layer, bit) for band in self._bands[precinct])
        if data[end : end + 2] == EPH:
            end += 2
        return end, size

    def _bands_of(self, precinct: Precinct) -> Iterator["_PrecinctBand"]:
        resolution, number, down, across = precinct
        component, style = self._frame.components[number], self._coding.styles[number]
        scale = 1 << style.levels - resolution
        x = self._frame.x.sampled(component.step_x * scale)
        y = self._frame.y.sampled(component.step_y * scale)
        height, width = style.precinct_size(resolution)
        if resolution:
            height, width = max(0, height - 1), max(0, width - 1)
            halves = [(_half(x, 1), _half(y, 0)), (_half(x, 0), _half(y, 1))]
            subbands = [*halves, (_half(x, 1), _half(y, 1))]
        else:
            subbands = [(x, y)]
        for x, y in subbands:
            columns = _blocks(x, across, width, style.block_width)
            rows = _blocks(y, down, height, style.block_height)
            if rows and columns:
                yield _PrecinctBand(rows, columns, style)


def _half(axis: Axis, high: int) -> Axis:
    """Return the low or the high subband of a resolution (B-15)."""
    return Axis.one_tile(ceil_div(axis.start - high, 2), ceil_div(axis.stop - high, 2))


def _blocks(subband: Axis, precinct: int, precinct_size: int, block_size: int) -> int:
    start = max(subband.start, precinct << precinct_size)
    stop = min(subband.stop, precinct + 1 << precinct_size)
    return len(cells(Axis.one_tile(start, stop), min(block_size, precinct_size)))


class _TagTree:
    """A number for each code-block, told bit by bit through the minima of groups (B.10.2)."""

    def __init__(self, rows: int, columns: int) -> None:
        self._levels = range((max(rows, columns) - 1).bit_length(), -1, -1)
        self._at_least: dict[tuple[int, int, int], int] = {}
        self._known: dict[tuple[int, int, int], int] = {}

    def not_below(self, row: int, column: int, bound: int, bit: _NextBit) -> int:
        """Count the blocks of the row, from this one on, that are not below the bound."""
        at_least, known, least = self._at_least, self._known, 0
        for level in self._levels:
            node = (level, row >> level, column >> level)
            if node in known:
                least = known[node]
                continue
            if node in at_least:
                least = max(least, at_least[node])
            while least < bound and not bit():
                least += 1
            if least >= bound:
                at_least[node] = least
                return ((column >> level) + 1 << level) - column
            known[node] = least
        return 0


@dataclass(slots=True)
class _CodeBlock:
    passes: int = 0
    length_bits: int = 3


class _PrecinctBand:
    """The code-blocks that one precinct has in one subband."""

    def __init__(self, rows: int, columns: int, style: CodingStyle) -> None:
        self._rows, self._columns, self._style = rows, columns, style
        self._first_layers = _TagTree(rows, columns)
        self._zero_planes = _TagTree(rows, columns)
        self._blocks: dict[tuple[int, int], _CodeBlock] = {}

    def read(self, layer: int, bit: _NextBit) -> int:
        """Read the subband's share of a packet header, and return the bytes that the layer adds."""
        size = 0
        for row in range(self._rows):
            column = 0
            while column < self._columns:
                if block := self._blocks.get((row, column)):
                    size += self._added(block, bit) if bit() else 0
                elif later := self._first_layers.not_below(row, column, layer + 1, bit):
                    column += later - 1
                elif self._zero_planes.not_below(row, column, _MOST_BIT_PLANES, bit):
                    raise FormatError("a JPEG 2000 code-block claims too many bit-planes")
                else:
                    block = self._blocks[row, column] = _CodeBlock()
                    size += self._added(block, bit)
                column += 1
        return size

    def _added(self, block: _CodeBlock, bit: _NextBit) -> int:
        passes, size = _pass_count(bit), 0
        while bit():
            block.length_bits += 1
        if block.length_bits > _MOST_LENGTH_BITS:
            raise FormatError("a JPEG 2000 code-block claims over 4 GiB")
        while passes:
            run = min(passes, self._passes_to_termination(block.passes, passes))
            size += _number(block.length_bits + run.bit_length() - 1, bit)
            block.passes += run
            passes -= run
        return size

    def _passes_to_termination(self, done: int, added: int) -> int:
        """Count the passes up to the next termination, which have one length (tables D.8, D.9)."""
        flags = self._style.block_style
        if self._style.is_high_throughput:
            # The cleanup pass, after any placeholders, and then its refinements.
            return added if done else added - (added - 1) % 3
        if flags & _TERMINATES_EACH_PASS:
            return 1
        if not flags & _BYPASS:
            return added
        if done < _PASSES_BEFORE_BYPASS:
            return _PASSES_BEFORE_BYPASS - done
        return 1 if (done - _PASSES_BEFORE_BYPASS) % 3 else 2


def _pass_count(bit: _NextBit) -> int:
    """Read a number of coding passes. A field of all ones leads on to the next (table B.4)."""
    if not bit():
        return 1
    if not bit():
        return 2
    count = 3
    for width in (2, 5, 7):
        value = _number(width, bit)
        count += value
        if value + 1 < 1 << width:
            break
    return count


def _number(width: int, bit: _NextBit) -> int:
    value = 0
    for _ in range(width):
        value += value + bit()
    return value
