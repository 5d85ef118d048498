"""One file, from its header to its last segment.

    FileStart  (SegmentStart  (Block | SegmentData)*  SegmentEnd)*  HeaderReplaced?  FileEnd

An `Anomaly` may come between any two of these. Invariants:

- Each byte leaves the buffer in exactly one event, in order. When parsing fails for want of bytes,
  or on a trailer that it cannot follow, the bytes that it holds go out before the error does.
- The `FileState` is brought up to date before the event that reports the change.
- A fault inside a data field costs that field at most, as long as the lengths say where it ends.
"""

from collections import Counter
from collections.abc import Generator, Iterable
from dataclasses import replace

from nitfstream.codecs.base import AnomalyStep, Waiting
from nitfstream.errors import FormatError, NitfError, TruncatedError, locate
from nitfstream.format import mask, streaming_header
from nitfstream.format.compression import compression
from nitfstream.format.extensions import has_des_data_layout
from nitfstream.format.fields.common import AREAS
from nitfstream.format.fields.decode import field_map, label
from nitfstream.format.header import Header, segment_table, with_file, with_mask, with_overflow
from nitfstream.format.metadata import Segment, holds_metafile, holds_text, is_overflow
from nitfstream.format.segments import SegmentEntry, SegmentKind
from nitfstream.format.streaming_header import awaits_corners, trailer_entry
from nitfstream.format.tre import split_tres
from nitfstream.limits import MIB
from nitfstream.parser.buffer import DataField, Events, ReceiveBuffer
from nitfstream.parser.events import (
    BAD_TRAILER,
    CUT_HEADER,
    LONG_LENGTH,
    NO_TRAILER,
    NOT_KEPT,
    SHORT_HEADER,
    Anomaly,
    Event,
    FileEnd,
    FileStart,
    Overflow,
    SegmentEnd,
    SegmentStart,
    remapping,
)
from nitfstream.parser.headers import (
    bytes_before_des,
    corner_anomalies,
    header_anomalies,
    is_understated,
    omitted_fields,
    peek_header,
    tre_anomalies,
)
from nitfstream.parser.lengths import (
    SegmentLengths,
    SpoolLimitExceeded,
    TrailerMismatch,
    may_overstate,
)
from nitfstream.parser.replacement import ProvisionalBytes, replace_start
from nitfstream.parser.state import FileState, ParseOptions, ParserState

# The JPEG 2000 codec would load numpy, so the one byte that `info` needs is found without it.
_SOC, _COD, _WAVELET_AT = b"\xff\x4f", b"\xff\x52", 13
_USUAL_MAIN_HEADER = 2048


class FileParser:
    """Parses one file out of the buffer. `run` yields its events."""

    def __init__(
        self, buffer: ReceiveBuffer, options: ParseOptions, state: ParserState, version: str
    ) -> None:
        self._buffer = buffer
        self._options = options
        self._state = state
        self._version = version
        self._location = "file header"
        self._field: DataField | None = None
        self._provisional: ProvisionalBytes | None = None
        # Graphics are counted apart, lest they use up the room of the TREs and XML after them.
        self._kept_bytes: Counter[bool] = Counter()

    def run(self) -> Events:
        try:
            yield from self._file()
        except NitfError as error:
            locate(error, self._buffer.position, self._location)
            if isinstance(error, TruncatedError):
                yield from self._leftover(self._buffer.fed - self._buffer.position)
            elif isinstance(error, SpoolLimitExceeded | TrailerMismatch):
                yield from self._leftover(error.size)
            raise
        finally:
            if self._provisional:
                self._provisional.close()

    def _file(self) -> Events:
        buffer, state, origin = self._buffer, self._state, self._buffer.position
        first = yield from peek_header(buffer, None, self._version)
        _check_lengths(first, origin)
        expected = streaming_header.expected_entry(first)
        state.file = FileState(
            origin=origin, first=first, header=first, trailer=expected, limits=self._options.limits
        )
        replacement = self._prefetch_trailer(state.file)
        yield FileStart(origin, buffer.take(len(bytes(first))), first)
        yield from self._rest_of_header(first, origin, first.hl, "HL")
        lengths = self._lengths = SegmentLengths(buffer, self._options, state)
        entry = lengths.file.trailer
        if not (entry or buffer.can_seek) and streaming_header.is_possible(first):
            # The file may have been completed in place.
            entry = trailer_entry(first)
        if entry:
            reach = len(replacement) if replacement else streaming_header.reach(entry)
            if origin + reach > buffer.position:
                self._provisional = ProvisionalBytes(buffer, origin, reach, replacement)
        table = segment_table(first)
        for _ in table.entries:
            lengths.check_patch()
            yield from self._segment(lengths.current)
        self._location = "file header"
        if not table.is_complete and not lengths.verified_trailer and state.expects_patch:
            yield from buffer.wait(1)
            lengths.check_patch()
        if lengths.verified_trailer and not lengths.file.replacement:
            yield from self._replace_start()
        header, size = lengths.file.header, buffer.position - origin
        if not segment_table(header).is_complete and not lengths.verified_trailer:
            yield self._anomaly(
                AnomalyStep(NO_TRAILER, "the lengths are all 9s and no trailer gives them")
            )
        if not table.is_complete or expected:
            yield from self._report_missing_corners()
        if header.fl not in (None, size):
            yield self._anomaly(AnomalyStep("file-length", f"FL is {header.fl}, expected {size}"))
        lengths.update_file(has_ended=True)
        yield FileEnd(buffer.position, b"", header, lengths.file.segments)

    def _report_missing_corners(self) -> Events:
        for image in self._lengths.file.segments:
            if image.kind == SegmentKind.IMAGE and awaits_corners(image.header):
                self._location = f"image {image.index}"
                yield from self._field_anomalies(corner_anomalies(image.header))
        self._location = "file header"

    def _prefetch_trailer(self, file: FileState) -> bytes | None:
        """Return the trailer's replacement, if the driver can fetch it ahead of its turn."""
        prefetch_trailer = self._options.prefetch_trailer
        if not (prefetch_trailer and (replacement := prefetch_trailer(file.first, file.origin))):
            return None
        final = streaming_header.replace_header(file.first, replacement)
        self._state.patched_start = replacement
        self._state.file = file._replace(final_header=final, trailer=trailer_entry(final))
        return replacement

    def _segment(self, entry: SegmentEntry) -> Events:
        buffer, lengths, offset = self._buffer, self._lengths, self._buffer.position
        self._location = str(entry)
        header = yield from peek_header(buffer, entry.kind, self._version, entry.subheader)
        header = with_file(header, lengths.file.header, offset - lengths.origin)
        lengths.update_file(current=Segment(entry.kind, entry.number, header, offset, 0))
        if entry.kind == SegmentKind.IMAGE:
            lengths.update_file(mask=None)
        elif entry.kind == SegmentKind.DES and entry == trailer_entry(lengths.header):
            lengths.update_file(trailer=entry if streaming_header.is_trailer(header) else None)
        yield from self._subheader(entry, header)
        lengths.start_data(buffer.position - offset)
        lengths.update_file(data_starts=(*lengths.file.data_starts, buffer.position))

        field = self._field = DataField(buffer, self._options, entry, lengths.data_length())
        is_trailer = lengths.file.is_trailer(entry)
        if entry.kind == SegmentKind.IMAGE:
            if start := (yield from _mask_start(field, header)):
                header = with_mask(header, start)
                lengths.update_file(current=Segment(entry.kind, entry.number, header, offset, 0))
            if self._options.selection.wavelets and (yield from _is_irreversible(field, header)):
                lengths.update_file(irreversible=lengths.file.irreversible | {entry.number})
            yield from self._image(field, header, offset)
        elif is_trailer and field.length is None:
            yield from field.need(streaming_header.LENGTH_WIDTH)
            if (digits := bytes(field.peek(0, streaming_header.LENGTH_WIDTH))).isdigit():
                field.length = int(digits) + 2 * streaming_header.EDGE
        elif is_overflow(header):
            yield from self._end_with_file(field)
        if field.length is None:
            field.length = yield from lengths.require_length()
        data = yield from self._keep(field, header, is_trailer)
        yield from field.pass_through(field.length - field.offset)
        if entry.kind == SegmentKind.IMAGE and any(tre.tag == "RPFIMG" for tre in header.tres):
            yield from self._take_bytes_before_des(field)
        self._field = None

        overflow = None
        if data is not None and is_overflow(header):
            overflow = yield from self._route_overflow(header, data)
        kept = None if is_trailer or is_overflow(header) else data
        segment = Segment(entry.kind, entry.number, header, offset, lengths.end_data(), kept)
        lengths.update_file(current=None, segments=(*lengths.file.segments, segment))
        yield SegmentEnd(
            buffer.position, b"", entry.kind, entry.number, segment.length, segment, overflow
        )
        if is_trailer:
            yield from self._read_trailer(data or b"")

    def _subheader(self, entry: SegmentEntry, header: Header) -> Events:
        buffer, offset, name = self._buffer, self._buffer.position, entry.subheader_field
        missing = omitted_fields(header, entry.subheader, buffer)
        size = entry.subheader if missing and entry.subheader else len(bytes(header))
        yield SegmentStart(offset, buffer.take(size), entry.kind, entry.number, header)
        if missing:
            message = f"{name} leaves no room for {', '.join(missing)}; the usual value is assumed"
            yield self._anomaly(AnomalyStep(SHORT_HEADER, message))
        length = len(bytes(header)) if missing else (yield from self._lengths.subheader_length())
        if is_understated(header, length):
            message = f"{name} is {length}, but the subheader takes {size} bytes"
            yield self._anomaly(AnomalyStep("header-length", message))
            length = size
        yield from self._rest_of_header(header, offset, length, name)

    def _image(self, field: DataField, header: Header, offset: int) -> Events:
        """Split the image, if it is wanted or only its structure can tell where it ends."""
        lengths, declared = self._lengths, field.length
        is_wanted = self._options.selection.includes(field.entry.number)
        if not is_wanted and declared is None and self._height_may_change(header, offset):
            field.length = declared = yield from lengths.length_by_trailer()
        needs_structure = declared is None or (
            lengths.verified_trailer is None and may_overstate(lengths.header, header, declared)
        )
        if not (is_wanted or needs_structure):
            return
        from nitfstream.parser.image import ImageParser  # It brings numpy and the codecs.

        if declared is None and (yield from lengths.may_end_here()):  # The field may be empty.
            field.length = yield from lengths.require_length()
        if not (yield from ImageParser(field, lengths, header, offset).run()):
            return
        if field.length is None:
            if (yield from lengths.ends_with_structure()):
                field.length = field.offset
            return
        has_rest = field.offset < field.length and lengths.verified_trailer is None
        if has_rest and (yield from lengths.may_end_here(strict=True)):
            field.length, name = field.offset, field.entry.data_field
            message = f"{name} is {declared}, but the image ends after {field.offset} bytes"
            yield self._anomaly(AnomalyStep(LONG_LENGTH, message))

    def _height_may_change(self, image: Header, offset: int) -> bool:
        """Return whether raw pixels, which have no markers, depend on a provisional NROWS."""
        file = self._lengths.file
        return bool(
            file.may_replace(offset) and compression(image.ic).has_fixed_length and image.nrows
        )

    def _take_bytes_before_des(self, field: DataField) -> Events:
        """Add to a map frame's image the stray bytes between its stated end and the DES."""
        following = self._lengths.entries[len(self._lengths.completed) + 1 :]
        if not following or following[0].kind != SegmentKind.DES:
            return
        if stray := (yield from bytes_before_des(self._buffer)):
            message = f"{field.entry.data_field} leaves out {stray} bytes before the next subheader"
            yield self._anomaly(AnomalyStep(LONG_LENGTH, message))
            field.length = field.offset + stray
            yield from field.pass_through(stray)

    def _end_with_file(self, field: DataField) -> Events:
        """Cut an overstated last field to FL, if the input really ends there."""
        file, declared = self._lengths.file, field.length
        if declared is None or not file.header.fl or field.entry != self._lengths.entries[-1]:
            return
        room = file.origin + file.header.fl - self._buffer.position
        if not 0 <= room < min(declared, self._options.limits.metadata_bytes):
            return
        if (yield from self._buffer.wait(room)) and not (yield from self._buffer.wait(room + 1)):
            field.length, name = room, field.entry.data_field
            message = f"{name} is {declared}, but FL and the input end after {room} bytes"
            yield self._anomaly(AnomalyStep(LONG_LENGTH, message))

    def _rest_of_header(self, header: Header, offset: int, length: int | None, name: str) -> Events:
        file = self._state.file
        assert file is not None
        is_final = segment_table(file.first).is_complete and not file.trailer
        yield from self._field_anomalies(header_anomalies(header, offset, is_final=is_final))
        extra = 0 if length is None else length - len(bytes(header))
        if extra < 0:
            raise FormatError(
                f"{name} is {length}, but the header's fields take {len(bytes(header))} bytes",
                field=name,
                offset=offset,
            )
        if extra:
            if not (yield from self._buffer.wait(extra)):
                raise TruncatedError(
                    f"the input ends inside a header of {length} bytes",
                    field=name,
                    offset=self._buffer.end,
                )
            yield self._anomaly(
                AnomalyStep("header-length", f"{name} leaves {extra} bytes over"), extra
            )

    def _keep(
        self, field: DataField, header: Header, is_trailer: bool
    ) -> Generator[int | Event, None, bytes | None]:
        """Pass a data field through and return its bytes, if it is metadata."""
        is_des = header.kind == SegmentKind.DES
        wanted = is_trailer or holds_text(header) or is_overflow(header)
        if not field.length or not (wanted or (is_des and has_des_data_layout(header.desid))):
            return b"" if wanted else None
        limit = self._options.limits.metadata_bytes
        if is_trailer and field.length > streaming_header.LONGEST:
            return None
        is_graphic = holds_metafile(header)
        if not is_trailer and self._kept_bytes[is_graphic] + field.length > limit:
            yield self._anomaly(
                AnomalyStep(NOT_KEPT, f"its data is not decoded, as metadata_bytes = {limit:,}")
            )
            return None
        self._kept_bytes[is_graphic] += field.length
        data = bytearray()
        while len(data) < field.length and (yield from field.has(1)):
            run = field.buffer.run(0)[: field.length - len(data)]
            data += run
            yield from field.pass_through(len(run))
        return bytes(data)

    def _route_overflow(
        self, des: Header, data: bytes
    ) -> Generator[int | Event, None, Overflow | None]:
        area = (des.desoflw or "").lower()
        tres, size = split_tres(data, area)
        yield from self._field_anomalies(tre_anomalies(tres, data[size:], area))
        kinds = [kind for kind, areas in AREAS.items() if area in (a.data for a in areas)]
        file = self._lengths.file
        if None in kinds:
            header = with_overflow(file.header, tres)
            self._lengths.update_file(header=header)
            return Overflow(None, 0, header)
        for position, owner in enumerate(file.segments):
            if owner.kind in kinds and owner.index + 1 == des.desitem:
                header = with_overflow(owner.header, tres)
                self._state.file = file.with_segment(position, replace(owner, header=header))
                if owner.kind == SegmentKind.IMAGE:
                    yield from remapping(tres, self._buffer.position, owner.index)
                return Overflow(owner.kind, owner.index, header)
        message = f"DESOFLW {area.upper()!a} and DESITEM {des.desitem} name no segment"
        yield self._anomaly(AnomalyStep("bad-overflow", message))
        return None

    def _read_trailer(self, data: bytes) -> Events:
        lengths = self._lengths
        if lengths.verified_trailer is None:
            try:
                replacement = streaming_header.unwrap(data)
                header = streaming_header.replace_header(lengths.first, replacement)
            except FormatError as error:
                yield self._anomaly(
                    AnomalyStep(BAD_TRAILER, f"this DES is not a true trailer: {error}")
                )
                return
            lengths.adopt(streaming_header.Trailer(replacement, header))
            if streaming_header.claimed_end(header) is None:
                lengths.verified_trailer = None
                yield self._anomaly(
                    AnomalyStep(BAD_TRAILER, "the trailer's own lengths are all 9s")
                )
                return
        yield from self._replace_start()

    def _replace_start(self) -> Events:
        selection, offset = self._options.selection, self._buffer.position
        yield from replace_start(self._lengths, self._provisional, selection, offset)

    def _leftover(self, count: int) -> Events:
        """Yield the received bytes that fit no other event, so that nothing is lost."""
        if self._field:
            self._field.length = None
            yield from self._field.pass_through(count)
            return
        while count and (yield from self._buffer.wait(size := min(count, MIB))):
            yield self._anomaly(AnomalyStep(CUT_HEADER, "these bytes are part of a header"), size)
            count -= size

    def _field_anomalies(self, steps: Iterable[AnomalyStep]) -> Events:
        """Report the faults in fields. `steps` is lazy, so that skipping it saves the checks."""
        if self._options.check_fields:
            yield from map(self._anomaly, steps)

    def _anomaly(self, step: AnomalyStep, size: int = 0) -> Anomaly:
        offset = self._buffer.position
        return Anomaly(
            offset, self._buffer.take(size), step.code, f"{self._location}: {step.message}"
        )


def _check_lengths(header: Header, origin: int) -> None:
    """Raise for a length that is not a number, which would otherwise pass for unknown."""
    for field, passes, start, stop in field_map(header).spans_in_loops():
        if not (raw := bytes(header)[start:stop]).strip().isdigit():
            name = label(field, passes)
            raise FormatError(
                f"{name} is {raw!r}, expected digits", field=name, offset=origin + start
            )


def _is_irreversible(field: DataField, image: Header) -> Waiting[bool]:
    """Tell whether JPEG 2000 that COMRAT calls lossless has the 9-7 wavelet in its main header."""
    if not (compression(image.ic).has_levels and (image.comrat or "").startswith("N")):
        return False
    start = 0
    try:
        if compression(image.ic).is_masked and (yield from field.has(mask.HEAD_SIZE)):
            count = (image.nbpr or 0) * (image.nbpc or 0)
            start = mask.Mask.measure(bytes(field.peek(0, mask.HEAD_SIZE)), count)
    except FormatError:
        return False
    if start + _USUAL_MAIN_HEADER > field.limits.block_bytes:
        return False
    yield from field.has(start + _USUAL_MAIN_HEADER)
    data = bytes(field.peek(start, max(start, min(field.arrived, start + _USUAL_MAIN_HEADER))))
    _, _, data = data.partition(_SOC)
    while data[:1] == b"\xff" and data[:2] != _COD:
        data = data[2 + int.from_bytes(data[2:4]) :]
    return data[:2] == _COD and data[_WAVELET_AT : _WAVELET_AT + 1] == b"\0"


def _mask_start(field: DataField, image: Header) -> Waiting[mask.Mask | None]:
    """Read a mask table as far as its pad code. A broken one is for the codec to report."""
    if not compression(image.ic).is_masked or not (yield from field.has(mask.HEAD_SIZE)):
        return None
    try:
        size = mask.Mask.measure(bytes(field.peek(0, mask.HEAD_SIZE)), 0)
    except FormatError:
        return None
    return mask.Mask.parse(bytes(field.peek(0, size)), 0) if (yield from field.has(size)) else None
