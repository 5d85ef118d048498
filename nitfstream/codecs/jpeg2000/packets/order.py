"""A tile's precincts (B.6), and the order in which their packets are stored (B.12)."""

import struct
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, product
from typing import NamedTuple, TypeAlias

from nitfstream.codecs.jpeg2000.markers import POC, Frame, Segment
from nitfstream.codecs.jpeg2000.styles import Coding, cells, index_size
from nitfstream.errors import FormatError

LRCP, RLCP, RPCL, PCRL, CPRL = range(5)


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


def precincts(frame: Frame, coding: Coding) -> list[Precinct]:
    found: list[Precinct] = []
    for number, (component, style) in enumerate(zip(frame.components, coding.styles, strict=True)):
        for resolution in range(style.levels + 1):
            scale = 1 << style.levels - resolution
            height, width = style.precinct_size(resolution)
            downs = cells(frame.y.sampled(component.step_y * scale), height)
            acrosses = cells(frame.x.sampled(component.step_x * scale), width)
            found += (Precinct(resolution, number, *cell) for cell in product(downs, acrosses))
    return sorted(found)


def progressions(coding: Coding, *headers: Sequence[Segment]) -> list[Progression]:
    """COD gives one, unless POC gives several. A tile's POC overrides the main header's."""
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
    frame: Frame, coding: Coding, every: Sequence[Precinct], plan: Sequence[Progression]
) -> Iterator[Packet]:
    def corner(precinct: Precinct) -> tuple[int, int]:
        """On the reference grid. A precinct that the tile cuts starts where the tile does."""
        component, style = frame.components[precinct.component], coding.styles[precinct.component]
        height, width = style.precinct_size(precinct.resolution)
        halvings = style.levels - precinct.resolution
        return (
            max(frame.y.start, precinct.down * component.step_y << height + halvings),
            max(frame.x.start, precinct.across * component.step_x << width + halvings),
        )

    layers_stored: Counter[Precinct] = Counter()

    def is_new(packet: Packet) -> bool:
        """One progression may overlap another."""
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
    """Each group's layers are all stored before the next group starts."""
    if order == LRCP:
        return [chosen]
    if order == RLCP:
        return (list(group) for _, group in groupby(chosen, lambda p: p.resolution))
    return ([precinct] for precinct in chosen)
