"""Keeps the references between segments true when `convert` drops or resizes some of them.

- `SegmentMap` renumbers the links to overflow DESs, and reattaches what hung from a lost segment.
- `Overflows` writes the overflow DESs. Each is a part of its owner's header, and follows its fate.
- `move_rpf_offsets` moves the file offsets in an RPF frame's TREs with the bytes they point at.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from nitfstream import diagnostics
from nitfstream.errors import UnsupportedError
from nitfstream.format import rpf
from nitfstream.format.ccs import PREFIXES, DisplayLevels, levels
from nitfstream.format.fields.common import AREAS, ExtensionArea
from nitfstream.format.header import Header, overflow_tres, segment_table, with_only_overflow
from nitfstream.format.metadata import Segment, is_overflow
from nitfstream.format.security import security_changes
from nitfstream.format.segments import SegmentEntry, SegmentKind
from nitfstream.format.tre import Tre, split_tres
from nitfstream.limits import check_limit
from nitfstream.parser.events import Event, SegmentData, SegmentEnd, state_of
from nitfstream.parser.state import FileState
from nitfstream.rewrite.edits import Editor, kept_tres, with_area
from nitfstream.writer.assembler import FileAssembler
from nitfstream.writer.headers import Output, area_fields, overflow_header
from nitfstream.writer.manifest import Planned

_Key: TypeAlias = tuple[SegmentKind | None, int]
_FILE: _Key = (None, 0)

# Like the location itself, these count from the segment that a graphic is attached to.
_ALSO_RELATIVE = ("sbnd1", "sbnd2", "sloc2")
# An overflow DES's subheader: as some miscount it, as it is, and with a downgrading event.
_SUBHEADER_SIZES = (207, 209, 249)
# A DES that has been counted must hold something, and this is the TRE that means free space.
_FILLER = bytes(Tre("FREESA", b"\xff"))

_FILE_TAG = "RPFHDR"
RPF_TAGS = (_FILE_TAG, rpf.TAG, "RPFDES")
_OFFSET_WIDTH = 4
_LOCATION_IN_FILE_TAG = 44


class Owner(NamedTuple):
    """The area of a header that an overflow DES continues."""

    key: _Key
    area: ExtensionArea


@dataclass
class KeptSegment:
    """A segment of the input, with its copy in the output."""

    sent: Segment
    """The input's segment, as it was when its copy began."""
    part: Planned
    stale: Mapping[str, str]
    """The tags that would be untrue in the copy, each with the reason."""
    is_transcoded: bool = False
    """Whether its data is made anew, from its pixels or from some of its blocks."""
    is_decoded: bool = False
    cut_overflow: Callable[[bytes, ExtensionArea], bytes] | None = None
    """For a chip, the function that cuts down the data of its overflow DES."""


class SegmentMap:
    """Records which segments are kept and which are lost, and relinks headers to suit."""

    def __init__(self, file: Header, keeps: Callable[[SegmentKind, int], bool]) -> None:
        self.kept: dict[_Key, KeptSegment] = {}
        self.lost: set[_Key] = {
            e[:2] for e in segment_table(file).entries if not keeps(e.kind, e.number)
        }
        self.new_overflows: dict[Owner, int] = {}
        """The number of each DES that was made for added TREs."""
        self._lost_levels: dict[int | None, DisplayLevels] = {}

    def lose(self, segment: Segment) -> None:
        self.lost.add((segment.kind, segment.index))
        if own := levels(segment.header):
            self._lost_levels[own.display] = own

    def number(self, kind: SegmentKind | None, old: int) -> int:
        """Return a segment's number in the output, or 0 if it has none. Both count from 1."""
        if (kind, old - 1) in self.lost:
            return 0
        return old - sum(other == kind and index < old for other, index in self.lost)

    def relinked(self, header: Header, source: Header, index: int) -> Header:
        """Return `header`, a copy of `source`, with its links mended. This can be repeated."""
        for area in AREAS[header.kind]:
            old = getattr(source, area.overflow) or 0
            made = self.new_overflows.get(Owner((header.kind, index), area))
            new = made or self.number(SegmentKind.DES, old)
            if (old or made) and new != (getattr(header, area.overflow) or 0):
                header = header._replace(**area_fields(area, header.stored(area.data) or b"", new))
        return self._reattached(header)

    def _reattached(self, header: Header) -> Header:
        """Attach the child of a lost segment to that one's parent, without moving it."""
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
            if point := getattr(header, name, None):
                changes[name] = (point[0] + down, point[1] + across)
        return header._replace(**changes)


def may_be_overflow(entry: SegmentEntry) -> bool:
    return entry.kind == SegmentKind.DES and entry.subheader in (None, *_SUBHEADER_SIZES)


def owner_of(des: Header, file: FileState) -> Owner | None:
    """Return the area that an overflow DES continues, or None for any other segment."""
    if not is_overflow(des):
        return None
    name, index = (des.desoflw or "").lower(), (des.desitem or 0) - 1
    present = {(segment.kind, segment.index) for segment in file.segments}
    for kind, areas in AREAS.items():
        for area in areas:
            if area.data == name and (kind is None or (kind, index) in present):
                return Owner((kind, index) if kind else _FILE, area)
    return None


class OverflowCollector:
    """Holds a data field until it is whole, and then hands it to `write`."""

    def __init__(self, write: Callable[[bytes], Output]) -> None:
        self._write = write
        self._data = bytearray()

    def take(self, event: Event) -> Output:
        if isinstance(event, SegmentData):
            self._data += event.raw
            check_limit(state_of(event).limits, "metadata_bytes", len(self._data), "a DES")
        elif isinstance(event, SegmentEnd):
            yield from self._write(bytes(self._data))


class Overflows:
    """Writes the overflow DESs of the output, both the copied ones and those for added TREs."""

    def __init__(
        self,
        assembler: FileAssembler,
        segments: SegmentMap,
        editor: Editor,
        file: Header,
        stale: Mapping[str, str],
    ) -> None:
        """`stale` has the tags that would be untrue in the copy of the `file` header."""
        self._assembler, self._segments, self._editor = assembler, segments, editor
        self._file, self._stale = file, stale
        self._extended: set[Owner] = set()

    def lose(self, des: Segment) -> None:
        """Leave out a DES whose owner is gone."""
        if self._assembler.manifest.is_declared:
            raise UnsupportedError(
                "the length of this subheader gave no sign of an overflow DES, so it was counted "
                "among those that stay; drop it as well"
            )
        self._segments.lose(des)

    def subheader(self, des: Header, owner: Owner) -> Header:
        """Return a DES's subheader with its owner's new number, and any new marking of it."""
        item = self._item(owner.key)
        before, after = self._headers(owner.key)
        if security_changes(before, after):
            return overflow_header(owner.area, item, after)
        return des if item in (0, des.desitem) else des._replace(desitem=item)

    def write(self, des: Segment, subheader: Header, owner: Owner, data: bytes) -> Output:
        stale = self._stale if owner.key == _FILE else self._segments.kept[owner.key].stale
        dropped = self._editor.dropped_tags
        for tre in split_tres(data, owner.area.data)[0]:
            if tre.tag in stale and tre.tag not in dropped:
                diagnostics.warn(f"des {des.index}: dropped TRE {tre.tag}: {stale[tre.tag]}")
        tres, size = split_tres(data, owner.area.data)
        source = with_only_overflow(self._headers(owner.key)[0], tres)
        if (edited := list(overflow_tres(self._editor.edited(source, owner.key[1])))) != tres:
            data = b"".join(map(bytes, edited)) + data[size:]
        data = kept_tres(data, owner.area, stale)
        if owner.key != _FILE and (cut := self._segments.kept[owner.key].cut_overflow):
            data = cut(data, owner.area)
        data += self._overflowing(owner)
        self._extended.add(owner)
        if not (data or self._assembler.manifest.is_declared):
            self._segments.lose(des)
            return
        part = Planned(subheader, len(data or _FILLER), data or _FILLER)
        self._segments.kept[des.kind, des.index] = KeptSegment(des, part, stale)
        yield from send_whole(self._assembler, part)

    def add_new(self) -> Output:
        """Write a DES for each area that has none yet, and no room for its added TREs."""
        for owner in self._owners():
            if owner not in self._extended and (data := self._overflowing(owner)):
                header = overflow_header(
                    owner.area, self._item(owner.key), self._headers(owner.key)[1]
                )
                yield from send_whole(self._assembler, Planned(header, len(data), data))
                number = len(self._assembler.manifest.planned(SegmentKind.DES))
                self._segments.new_overflows[owner] = number

    def _owners(self) -> Iterator[Owner]:
        for key in (_FILE, *self._segments.kept):
            yield from (Owner(key, area) for area in AREAS[key[0]])

    def _overflowing(self, owner: Owner) -> bytes:
        source = self._headers(owner.key)[0]
        return self._editor.overflowing(source, owner.key[1]).get(owner.area, b"")

    def _headers(self, key: _Key) -> tuple[Header, Header]:
        """Return a segment's header as it is in the input, and in the output."""
        if key == _FILE:
            return self._file, self._assembler.manifest.header
        kept = self._segments.kept[key]
        return kept.sent.header, kept.part.header

    def _item(self, key: _Key) -> int:
        if key[0] is None:
            return 0
        return self._assembler.manifest.planned(key[0]).index(self._segments.kept[key].part) + 1


def send_whole(assembler: FileAssembler, part: Planned) -> Output:
    """Write a segment whose data is all at hand."""
    assembler.manifest.add([part])
    yield from assembler.begin(part)
    yield from assembler.data(part, part.data)
    yield from assembler.end(part)


def move_rpf_offsets(file: FileState, assembler: FileAssembler, segments: SegmentMap) -> Output:
    """Revise the headers of a spooled copy, once every length in it is final."""
    manifest, moves = assembler.manifest, _OffsetMap()
    header = manifest.current_header()
    moves.mark_tres(file.header.tres, bytes(file.first), 0, bytes(header), 0)
    starts, offset = {}, header.hl
    for part in (part for kind in manifest.kinds for part in manifest.planned(kind)):
        starts[part], offset = offset, offset + len(bytes(part.header)) + (part.length or 0)
    for segment, data_start in zip(file.segments, file.data_starts, strict=True):
        if kept := segments.kept.get((segment.kind, segment.index)):
            old, new, to = bytes(segment.header), bytes(kept.part.header), starts[kept.part]
            moves.mark_tres(segment.header.tres, old, segment.offset - file.origin, new, to)
            moves.mark(data_start - file.origin, to + len(new))
    manifest.header = moves.applied(manifest.header)
    for kept in segments.kept.values():
        yield from assembler.revise(kept.part, moves.applied(kept.part.header))


class _OffsetMap:
    """Maps input offsets to output offsets. An offset moves with the last mark before it."""

    def __init__(self) -> None:
        self._marks = {0: 0}

    def mark(self, old: int, new: int) -> None:
        self._marks[old] = new

    def mark_tres(self, tres: Iterable[Tre], old: bytes, at: int, new: bytes, to: int) -> None:
        """Mark the RPF TREs of the header `old` at offset `at`, which became `new` at `to`."""
        for tre in tres:
            if tre.tag in RPF_TAGS and tre.data in old and (found := new.find(tre.data)) >= 0:
                frame = len(bytes(tre)) - len(tre.data)
                self.mark(at + old.find(tre.data) - frame, to + found - frame)

    def applied(self, header: Header) -> Header:
        for area in AREAS[header.kind]:
            stored = moved = header.stored(area.data) or b""
            for tre in split_tres(stored, area.data)[0]:
                moved = moved.replace(tre.data, self._moved(tre), 1)
            if moved != stored:
                header = with_area(header, area, moved)
        return header

    def _moved(self, tre: Tre) -> bytes:
        data, positions = bytearray(tre.data), []
        if tre.tag == rpf.TAG:
            positions = [location.stored_at for location in rpf.records(tre.data)]
        elif tre.tag == _FILE_TAG and len(data) >= _LOCATION_IN_FILE_TAG + _OFFSET_WIDTH:
            positions = [_LOCATION_IN_FILE_TAG]
        marks = sorted(self._marks)
        for at in positions:
            old = int.from_bytes(data[at : at + _OFFSET_WIDTH])
            mark = marks[bisect_right(marks, old) - 1]
            # The largest value stands for no place at all.
            if old < (most := (1 << 8 * _OFFSET_WIDTH) - 1):
                new = min(most, old - mark + self._marks[mark])
                data[at : at + _OFFSET_WIDTH] = new.to_bytes(_OFFSET_WIDTH)
        return bytes(data)
