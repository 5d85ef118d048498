"""Which of the input's segments are in a converted file, and the references that follow from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from nitfstream.format.contents import Segment
from nitfstream.format.fields.shared_tables import AREAS, Area
from nitfstream.format.header import Header
from nitfstream.format.placement import PREFIXES, Levels, levels
from nitfstream.format.segments import SegmentKind
from nitfstream.writer.headers import area_fields
from nitfstream.writer.manifest import Planned

Key: TypeAlias = tuple[SegmentKind | None, int]
FILE: Key = (None, 0)

# Like the location itself, these count from the segment that a graphic is attached to.
_ALSO_RELATIVE = ("sbnd1", "sbnd2", "sloc2")


class Owner(NamedTuple):
    """The area of a header that an overflow DES continues."""

    key: Key
    area: Area


@dataclass
class Kept:
    sent: Segment
    """As it was when its copy began."""
    part: Planned
    stale: Mapping[str, str]
    """The tags that would be untrue in the copy, each with the reason."""
    is_recoded: bool = False
    """Whether its data is made anew, from its pixels or from some of its blocks."""
    is_decoded: bool = False
    cut_overflow: Callable[[bytes, Area], bytes] | None = None
    """What a chip makes of the data of its overflow DES."""


class Ledger:
    def __init__(self, file: Header, keeps: Callable[[SegmentKind, int], bool]) -> None:
        self.kept: dict[Key, Kept] = {}
        self.lost: set[Key] = {e[:2] for e in file._entries if not keeps(e.kind, e.number)}
        self.new_overflows: dict[Owner, int] = {}
        """The number of each DES that was made for added TREs."""
        self._lost_levels: dict[int | None, Levels] = {}

    def lose(self, segment: Segment) -> None:
        self.lost.add((segment.kind, segment.index))
        if own := levels(segment.header):
            self._lost_levels[own.display] = own

    def number(self, kind: SegmentKind | None, old: int) -> int:
        """A segment's number in the output, or 0 if it has none. Both count from 1."""
        if (kind, old - 1) in self.lost:
            return 0
        return old - sum(other == kind and index < old for other, index in self.lost)

    def relinked(self, header: Header, source: Header, index: int) -> Header:
        """`header` is a copy of `source`. It may have been relinked before, with less known."""
        for area in AREAS[header.kind]:
            old = getattr(source, area.overflow) or 0
            made = self.new_overflows.get(Owner((header.kind, index), area))
            new = made or self.number(SegmentKind.DES, old)
            if (old or made) and new != (getattr(header, area.overflow) or 0):
                header = header._replace(**area_fields(area, header.stored(area.data) or b"", new))
        return self._reattached(header)

    def _reattached(self, header: Header) -> Header:
        """What hung from a lost segment hangs from that one's parent, and stays where it was."""
        own, lost = levels(header), dict(self._lost_levels)
        level = own.attachment if own else getattr(header, "txtalvl", None)
        if not level or level not in lost:
            return header
        down = across = 0
        while level and (parent := lost.pop(level, None)):
            down, across = down + parent.location[0], across + parent.location[1]
            level = parent.attachment
        level = 0 if level in self._lost_levels else level
        if own is None:
            return header._replace(txtalvl=level)
        prefix = PREFIXES[header.kind]
        changes: dict[str, Any] = {f"{prefix}alvl": level}
        for name in (f"{prefix}loc", *_ALSO_RELATIVE):
            if place := getattr(header, name, None):
                changes[name] = (place[0] + down, place[1] + across)
        return header._replace(**changes)
