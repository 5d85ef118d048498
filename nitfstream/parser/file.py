"""One file, from its header to its last segment."""

from collections.abc import Generator, Iterable
from dataclasses import replace

from nitfstream.codecs.splitting import Note
from nitfstream.errors import FormatError, NitfError, TruncatedError
from nitfstream.format import text, trailer
from nitfstream.format.contents import Segment, is_overflow
from nitfstream.format.extensions import has_des_data_layout
from nitfstream.format.fields.record import label
from nitfstream.format.fields.shared_tables import AREAS
from nitfstream.format.header import Header
from nitfstream.format.segments import Entry, SegmentKind
from nitfstream.format.tre import split_tres
from nitfstream.limits import MIB
from nitfstream.parser.boundaries import Boundaries, HeldTooMuch
from nitfstream.parser.events import (
    Anomaly,
    Event,
    FileEnd,
    FileStart,
    HeaderReplaced,
    Overflow,
    SegmentEnd,
    SegmentStart,
)
from nitfstream.parser.field import DataField, Events
from nitfstream.parser.headers import header_notes, peek_header, tre_notes
from nitfstream.parser.image import ImageWalk
from nitfstream.parser.inbox import Inbox
from nitfstream.parser.options import Options

NOT_KEPT = "metadata-limit"
CUT_HEADER = "cut-header"


class FileWalk:
    def __init__(self, inbox: Inbox, options: Options, version: str) -> None:
        self._inbox = inbox
        self._options = options
        self._version = version
        self._place = "file header"
        self._field: DataField | None = None
        self._segments: list[Segment] = []
        self._kept_bytes = 0
        self._replaced = False

    def run(self) -> Events:
        try:
            yield from self._file()
        except NitfError as error:
            error.locate(self._inbox.position, self._place)
            if isinstance(error, TruncatedError):
                yield from self._leftover(self._inbox.fed - self._inbox.position)
            elif isinstance(error, HeldTooMuch):
                yield from self._leftover(error.size)
            raise

    def _file(self) -> Events:
        inbox, origin = self._inbox, self._inbox.position
        first = self._header = yield from peek_header(inbox, None, self._version)
        _check_lengths(first, origin)
        yield FileStart(origin, inbox.take(len(first.raw)), first)
        yield from self._rest_of_header(first, origin, first.hl, "HL")
        bounds = self._bounds = Boundaries(inbox, self._options, first, origin)
        for _ in first.entries:
            bounds.check_amendment()
            yield from self._segment(bounds.current)
        self._place = "file header"
        if not first.is_complete and not bounds.truth and self._options.expects_amendment:
            yield from inbox.wait(1)
            bounds.check_amendment()
        if bounds.truth and not self._replaced:
            yield from self._replace_header()
        header, size = self._header, inbox.position - origin
        if not header.is_complete and not bounds.truth:
            yield self._anomaly(Note("no-trailer", "lengths are all 9s and no trailer gives them"))
        if header.fl not in (None, size):
            yield self._anomaly(Note("file-length", f"FL is {header.fl}, expected {size}"))
        yield FileEnd(inbox.position, b"", header, tuple(self._segments))

    def _segment(self, entry: Entry) -> Events:
        inbox, bounds, offset = self._inbox, self._bounds, self._inbox.position
        self._place = str(entry)
        header = yield from peek_header(inbox, entry.kind, self._version)
        yield SegmentStart(offset, inbox.take(len(header.raw)), entry.kind, entry.number, header)
        size = yield from bounds.subheader_length()
        yield from self._rest_of_header(header, offset, size, entry.subheader_field)
        bounds.start_data(inbox.position - offset)
        field = self._field = DataField(inbox, self._options, entry, bounds.data_length())
        is_trailer = trailer.is_trailer(header) and entry == trailer.trailer_entry(bounds.header)
        if field.length is None:
            yield from self._follow_structure(field, header, offset, is_trailer)
        elif entry.kind == SegmentKind.IMAGE and self._wants(entry):
            yield from ImageWalk(field, bounds, header, offset).run()
        if field.length is None:
            field.length = yield from bounds.settle()
        data = yield from self._keep(field, header, is_trailer)
        yield from field.pass_through(field.length - field.offset)
        self._field = None

        overflow = None
        if data is not None and is_overflow(header):
            overflow = yield from self._route_overflow(header, data)
        kept = None if is_trailer or is_overflow(header) else data
        segment = Segment(entry.kind, entry.number, header, offset, bounds.end_data(), kept)
        self._segments.append(segment)
        yield SegmentEnd(
            inbox.position, b"", entry.kind, entry.number, segment.length, segment, overflow
        )
        if is_trailer:
            yield from self._read_trailer(data or b"")

    def _wants(self, entry: Entry) -> bool:
        return self._options.images is None or entry.number in self._options.images

    def _follow_structure(
        self, field: DataField, header: Header, offset: int, is_trailer: bool
    ) -> Events:
        """Give the field its length where its own structure tells."""
        if is_trailer:
            yield from field.need(trailer.LENGTH_WIDTH)
            digits = bytes(field.peek(0, trailer.LENGTH_WIDTH))
            if digits.isdigit():
                field.length = int(digits) + 2 * trailer.EDGE
        elif header.kind == SegmentKind.IMAGE:
            if (yield from self._bounds.may_end_here()):  # The field may be empty.
                field.length = yield from self._bounds.settle()
            followed = yield from ImageWalk(field, self._bounds, header, offset).run()
            if (
                followed
                and field.length is None
                and (yield from self._bounds.ends_with_structure())
            ):
                field.length = field.offset

    def _rest_of_header(self, header: Header, offset: int, length: int | None, name: str) -> Events:
        yield from self._anomalies(header_notes(header, offset))
        extra = 0 if length is None else length - len(header.raw)
        if extra < 0:
            raise FormatError(
                f"found {length}, but the header's fields take {len(header.raw)} bytes",
                field=name,
                offset=offset,
            )
        if extra:
            if not (yield from self._inbox.wait(extra)):
                raise TruncatedError(
                    f"the input ends inside a header of {length} bytes",
                    field=name,
                    offset=self._inbox.end,
                )
            yield self._anomaly(Note("header-length", f"{name} leaves {extra} bytes over"), extra)

    def _keep(
        self, field: DataField, header: Header, is_trailer: bool
    ) -> Generator[int | Event, None, bytes | None]:
        """Pass a data field through and return its bytes, if it is metadata."""
        is_des = header.kind == SegmentKind.DES
        wanted = is_trailer or text.holds_text(header) or is_overflow(header)
        if not field.length or not (wanted or (is_des and has_des_data_layout(header.desid))):
            return b"" if wanted else None
        limit = self._options.limits.metadata_bytes
        if is_trailer and field.length > trailer.LONGEST:
            return None
        if not is_trailer and self._kept_bytes + field.length > limit:
            yield self._anomaly(Note(NOT_KEPT, f"not decoded, as metadata_bytes = {limit:,}"))
            return None
        self._kept_bytes += field.length
        data = bytearray()
        while len(data) < field.length and (yield from field.has(1)):
            run = field.inbox.run(0)[: field.length - len(data)]
            data += run
            yield from field.pass_through(len(run))
        return bytes(data)

    def _route_overflow(
        self, des: Header, data: bytes
    ) -> Generator[int | Event, None, Overflow | None]:
        area = des.desoflw.lower()
        tres, size = split_tres(data, area)
        yield from self._anomalies(tre_notes(tres, data[size:], area))
        kinds = [kind for kind, areas in AREAS.items() if area in (a.data for a in areas)]
        if None in kinds:
            self._header = self._header.with_overflow(tres)
            return Overflow(None, 0, self._header)
        for position, owner in enumerate(self._segments):
            if owner.kind in kinds and owner.index + 1 == des.desitem:
                header = owner.header.with_overflow(tres)
                self._segments[position] = replace(owner, header=header)
                return Overflow(owner.kind, owner.index, header)
        message = f"DESOFLW {area.upper()!a} and DESITEM {des.desitem} name no segment"
        yield self._anomaly(Note("bad-overflow", message))
        return None

    def _read_trailer(self, data: bytes) -> Events:
        bounds = self._bounds
        if bounds.truth is None:
            try:
                replacement = trailer.unwrap(data)
                header = trailer.replace_header(bounds.first, replacement)
            except FormatError as error:
                yield self._anomaly(Note("bad-trailer", f"not a true trailer: {error}"))
                return
            bounds.adopt(trailer.Trailer(replacement, header))
            if trailer.claimed_end(header) is None:
                bounds.truth = None
                yield self._anomaly(Note("bad-trailer", "the trailer's own lengths are all 9s"))
                return
        yield from self._replace_header()

    def _replace_header(self) -> Events:
        bounds = self._bounds
        assert bounds.truth is not None
        reach = bounds.origin + len(bounds.truth.replacement)
        replaced = []
        for position, segment in enumerate(self._segments):
            if segment.offset >= reach:
                break
            header = bounds.amended(segment.header, segment.offset)
            replaced.append(replace(segment, header=header))
            self._segments[position] = replaced[-1]
        if replaced and reach > replaced[0].offset + (bounds.passed[0].subheader or 0):
            message = "the replacement reaches into segment data, which was delivered as first sent"
            yield self._anomaly(Note("long-replacement", message))
        self._header = bounds.truth.header.with_overflow(self._header.overflow)
        self._replaced = True
        yield HeaderReplaced(self._inbox.position, b"", self._header, tuple(replaced))

    def _leftover(self, count: int) -> Events:
        """What was received and fits no other event, so that nothing is lost."""
        if self._field:
            self._field.length = None
            yield from self._field.pass_through(count)
            return
        while count and (yield from self._inbox.wait(size := min(count, MIB))):
            yield self._anomaly(Note(CUT_HEADER, "these bytes are part of a header"), size)
            count -= size

    def _anomalies(self, notes: Iterable[Note]) -> Events:
        yield from map(self._anomaly, notes)

    def _anomaly(self, note: Note, size: int = 0) -> Anomaly:
        offset = self._inbox.position
        return Anomaly(offset, self._inbox.take(size), note.code, f"{self._place}: {note.message}")


def _check_lengths(header: Header, origin: int) -> None:
    """A length that is no number must not pass for an unknown one."""
    for field, passes, start, stop in header.spans():
        raw = header.raw[start:stop]
        if passes and not raw.strip().isdigit():
            name = label(field, passes)
            raise FormatError(f"found {raw!r}, expected digits", field=name, offset=origin + start)
