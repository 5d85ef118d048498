"""Moving the file offsets in an RPF frame's TREs along with the bytes that they point at."""

from bisect import bisect_right
from collections.abc import Iterable

from nitfstream.format import rpf
from nitfstream.format.fields.shared_tables import AREAS
from nitfstream.format.header import Header
from nitfstream.format.tre import Tre, split_tres
from nitfstream.parser.state import FileSoFar
from nitfstream.rewrite.editing import with_area
from nitfstream.rewrite.ledger import Ledger
from nitfstream.writer.composer import Composer
from nitfstream.writer.output import Output

FILE_TAG = "RPFHDR"
TAGS = (FILE_TAG, rpf.TAG, "RPFDES")
_OFFSET_WIDTH = 4
_LOCATION_IN_FILE_TAG = 44


def move(file: FileSoFar, composer: Composer, ledger: Ledger) -> Output:
    """Revise the headers of a spooled copy, once every length in it is final."""
    manifest, moves = composer.manifest, _Moves()
    header = manifest.current_header()
    moves.mark_tres(file.header.tres, bytes(file.first), 0, bytes(header), 0)
    starts, offset = {}, header.hl
    for part in (part for kind in manifest.kinds for part in manifest.planned(kind)):
        starts[part], offset = offset, offset + len(bytes(part.header)) + (part.length or 0)
    for segment, data_start in zip(file.segments, file.data_starts, strict=True):
        if kept := ledger.kept.get((segment.kind, segment.index)):
            old, new, to = bytes(segment.header), bytes(kept.part.header), starts[kept.part]
            moves.mark_tres(segment.header.tres, old, segment.offset - file.origin, new, to)
            moves.mark(data_start - file.origin, to + len(new))
    manifest.header = moves.applied(manifest.header)
    for kept in ledger.kept.values():
        yield from composer.revise(kept.part, moves.applied(kept.part.header))


class _Moves:
    """Where bytes of the input lie in the output. An offset moves with the last mark before it."""

    def __init__(self) -> None:
        self._marks = {0: 0}

    def mark(self, old: int, new: int) -> None:
        self._marks[old] = new

    def mark_tres(self, tres: Iterable[Tre], old: bytes, at: int, new: bytes, to: int) -> None:
        """`old` lay at `at` and held the TREs. It has become `new`, which lies at `to`."""
        for tre in tres:
            if tre.tag in TAGS and tre.data in old and (found := new.find(tre.data)) >= 0:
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
        data, places = bytearray(tre.data), []
        if tre.tag == rpf.TAG:
            places = [location.stored_at for location in rpf.records(tre.data)]
        elif tre.tag == FILE_TAG and len(data) >= _LOCATION_IN_FILE_TAG + _OFFSET_WIDTH:
            places = [_LOCATION_IN_FILE_TAG]
        marks = sorted(self._marks)
        for at in places:
            old = int.from_bytes(data[at : at + _OFFSET_WIDTH])
            mark = marks[bisect_right(marks, old) - 1]
            # The largest value stands for no place at all.
            if old < (most := (1 << 8 * _OFFSET_WIDTH) - 1):
                new = min(most, old - mark + self._marks[mark])
                data[at : at + _OFFSET_WIDTH] = new.to_bytes(_OFFSET_WIDTH)
        return bytes(data)
