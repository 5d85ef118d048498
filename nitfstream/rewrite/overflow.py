"""Overflow DESs in a converted file. Each is a part of its owner's header, and follows its fate."""

from collections.abc import Callable, Iterator, Mapping

from nitfstream import notices
from nitfstream.errors import UnsupportedError
from nitfstream.format.contents import Segment, is_overflow
from nitfstream.format.fields.shared_tables import AREAS
from nitfstream.format.header import Header
from nitfstream.format.marking import security_changes
from nitfstream.format.segments import Entry, SegmentKind
from nitfstream.format.tre import Tre, split_tres
from nitfstream.parser.events import Event, SegmentData, SegmentEnd, so_far
from nitfstream.parser.state import FileSoFar
from nitfstream.rewrite.editing import Editor, kept_tres
from nitfstream.rewrite.ledger import FILE, Kept, Key, Ledger, Owner
from nitfstream.writer.composer import Composer
from nitfstream.writer.headers import overflow_header
from nitfstream.writer.manifest import Planned
from nitfstream.writer.output import Output

# With DESOFLW and DESITEM: as some producers miscount it, as it is, and with a downgrading event.
_SUBHEADER_SIZES = (207, 209, 249)
# A DES that has been counted must hold something, and this is the TRE that means free space.
_FILLER = bytes(Tre("FREESA", b"\xff"))


def may_be_overflow(entry: Entry) -> bool:
    return entry.kind == SegmentKind.DES and entry.subheader in (None, *_SUBHEADER_SIZES)


def owner_of(des: Header, file: FileSoFar) -> Owner | None:
    """None for any other segment, and for an overflow DES that names no header."""
    if not is_overflow(des):
        return None
    name, index = (des.desoflw or "").lower(), (des.desitem or 0) - 1
    present = {(segment.kind, segment.index) for segment in file.segments}
    for kind, areas in AREAS.items():
        for area in areas:
            if area.data == name and (kind is None or (kind, index) in present):
                return Owner((kind, index) if kind else FILE, area)
    return None


class Gather:
    """Holds a data field until it is whole, and then hands it to `write`."""

    def __init__(self, write: Callable[[bytes], Output]) -> None:
        self._write = write
        self._data = bytearray()

    def take(self, event: Event) -> Output:
        if isinstance(event, SegmentData):
            self._data += event.raw
            so_far(event).limits._check("metadata_bytes", len(self._data), "an overflow DES")
        elif isinstance(event, SegmentEnd):
            yield from self._write(bytes(self._data))


class Overflows:
    def __init__(
        self,
        composer: Composer,
        ledger: Ledger,
        editor: Editor,
        file: Header,
        stale: Mapping[str, str],
    ) -> None:
        """`stale` has the tags that would be untrue in the copy of the `file` header."""
        self._composer, self._ledger, self._editor = composer, ledger, editor
        self._file, self._stale = file, stale
        self._extended: set[Owner] = set()

    def lose(self, des: Segment) -> None:
        """Leave out a DES whose owner is gone."""
        if self._composer.manifest.is_declared:
            raise UnsupportedError(
                "the length of this subheader gave no sign of an overflow DES, so it was counted "
                "among those that stay; drop it as well"
            )
        self._ledger.lose(des)

    def subheader(self, des: Header, owner: Owner) -> Header:
        """With its owner's new number, and its owner's marking if that was changed."""
        item = self._item(owner.key)
        before, after = self._headers(owner.key)
        if security_changes(before, after):
            return overflow_header(owner.area, item, after)
        return des if item in (0, des.desitem) else des._replace(desitem=item)

    def write(self, des: Segment, subheader: Header, owner: Owner, data: bytes) -> Output:
        stale = self._stale if owner.key == FILE else self._ledger.kept[owner.key].stale
        dropped = self._editor.dropped_tags
        for tre in split_tres(data, owner.area.data)[0]:
            if tre.tag in stale and tre.tag not in dropped:
                notices.warn(f"des {des.index}: dropped TRE {tre.tag}: {stale[tre.tag]}")
        data = kept_tres(data, owner.area, {*stale, *dropped})
        if owner.key != FILE and (cut := self._ledger.kept[owner.key].cut_overflow):
            data = cut(data, owner.area)
        data += self._spilt(owner)
        self._extended.add(owner)
        if not (data or self._composer.manifest.is_declared):
            self._ledger.lose(des)
            return
        part = Planned(subheader, len(data or _FILLER), data or _FILLER)
        self._ledger.kept[des.kind, des.index] = Kept(des, part, stale)
        yield from self._send(part)

    def add_new(self) -> Output:
        """A DES for each area whose added TREs found no room and no DES that it already had."""
        for owner in self._owners():
            if owner not in self._extended and (data := self._spilt(owner)):
                header = overflow_header(
                    owner.area, self._item(owner.key), self._headers(owner.key)[1]
                )
                yield from self._send(Planned(header, len(data), data))
                number = len(self._composer.manifest.planned(SegmentKind.DES))
                self._ledger.new_overflows[owner] = number

    def _owners(self) -> Iterator[Owner]:
        for key in (FILE, *self._ledger.kept):
            yield from (Owner(key, area) for area in AREAS[key[0]])

    def _spilt(self, owner: Owner) -> bytes:
        source = self._headers(owner.key)[0]
        return self._editor.spilt(source, owner.key[1]).get(owner.area, b"")

    def _headers(self, key: Key) -> tuple[Header, Header]:
        """As it is in the input, and in the output."""
        if key == FILE:
            return self._file, self._composer.manifest.header
        kept = self._ledger.kept[key]
        return kept.sent.header, kept.part.header

    def _item(self, key: Key) -> int:
        if key[0] is None:
            return 0
        return self._composer.manifest.planned(key[0]).index(self._ledger.kept[key].part) + 1

    def _send(self, part: Planned) -> Output:
        self._composer.manifest.add([part])
        yield from self._composer.begin(part)
        yield from self._composer.data(part, part.data)
        yield from self._composer.end(part)
