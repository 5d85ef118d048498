"""Lays a verified trailer over the file so far, and reports what that changes (2500C 5.8.3.2).

A replacement may run past the subheaders, into mask tables and pixels. Only a copy of the bytes as
first sent can show whether it changes what has been delivered, so `ProvisionalBytes` keeps one.
The copy is bounded, as a replacement has at most seven digits of length.
"""

from collections.abc import Iterator
from dataclasses import replace

from nitfstream.codecs.base import Data
from nitfstream.errors import FormatError
from nitfstream.format import streaming_header
from nitfstream.format.header import Header, overflow_tres, parse_header, with_overflow
from nitfstream.format.metadata import Segment
from nitfstream.format.security import security_changes
from nitfstream.format.segments import SegmentKind
from nitfstream.format.window import Window
from nitfstream.parser.buffer import ReceiveBuffer
from nitfstream.parser.events import LONG_REPLACEMENT, MARKING_CHANGED, Anomaly, HeaderReplaced
from nitfstream.parser.lengths import SegmentLengths, check_same_pixels
from nitfstream.parser.state import Selection
from nitfstream.spool import open_spool

_MEMORY = 256 * 1024


class ProvisionalBytes:
    """A copy of the file's start as first sent, as far as its trailer may reach."""

    def __init__(
        self, buffer: ReceiveBuffer, origin: int, reach: int, replacement: bytes | None
    ) -> None:
        """Start copying. A `replacement` known ahead is laid over the buffer from here on."""
        self._origin, self._stop = origin, origin + reach
        self._replacement = replacement
        self._copy = open_spool(memory=_MEMORY)
        buffer.intercept(self._stop, self._pass)

    def as_sent(self, offset: int, true: bytes) -> bytes:
        """Return the bytes that first came at `offset` in the input, where `true` belongs."""
        self._copy.seek(offset - self._origin)
        return streaming_header.overlay(
            true, self._copy.read(max(0, min(len(true), self._stop - offset)))
        )

    def close(self) -> None:
        self._copy.close()

    def _pass(self, offset: int, chunk: Data) -> Data:
        if not self._copy.closed:
            self._copy.seek(offset - self._origin)
            self._copy.write(chunk[: self._stop - offset])
        if self._replacement is None:
            return chunk
        return streaming_header.overlay(bytes(chunk), self._replacement, offset - self._origin)


def replace_start(
    lengths: SegmentLengths, provisional: ProvisionalBytes | None, selection: Selection, offset: int
) -> Iterator[Anomaly | HeaderReplaced]:
    """Apply the verified trailer to the file's state, and yield the events that say so."""
    trailer, sent = lengths.verified_trailer, lengths.file
    assert trailer is not None
    reach = sent.origin + len(trailer.replacement)
    reached = [segment for segment in sent.segments if segment.offset < reach]
    segments = [replace(s, header=lengths.replaced_subheader(s.header, s.offset)) for s in reached]
    for before, after in zip(reached, segments, strict=True):
        if before.kind == SegmentKind.IMAGE and selection.includes(before.index):
            check_same_pixels(before.header, after.header)

    anomalies = [*_marking_changes("file header", sent.first, trailer.header, offset)]
    late = sent._replace(replacement=trailer.replacement).late_data()
    late_data = {segment.offset: data for segment, data in late}
    for at, segment in enumerate(segments):
        first = reached[at].header
        if sent.final_header and provisional:
            first = _as_sent(segment, provisional)
        anomalies += _marking_changes(_name(segment), first, segment.header, offset)
        data = late_data.get(segment.offset)
        if data and not sent.final_header:
            if provisional is None or provisional.as_sent(sent.data_starts[at], data) != data:
                anomalies.append(_superseded(segment, offset))
            if segment.data is not None:
                segments[at] = replace(segment, data=streaming_header.overlay(segment.data, data))

    lengths.update_file(
        header=with_overflow(trailer.header, overflow_tres(sent.header)),
        segments=(*segments, *sent.segments[len(segments) :]),
        replacement=trailer.replacement,
    )
    yield from anomalies
    yield HeaderReplaced(offset, b"", lengths.file.header, tuple(segments))


def _as_sent(segment: Segment, provisional: ProvisionalBytes) -> Header:
    true = segment.header
    try:
        return parse_header(
            true.kind, true.version, provisional.as_sent(segment.offset, bytes(true))
        )
    except FormatError:  # Nothing can have been admitted on a subheader that cannot be read.
        return true


def _marking_changes(name: str, first: Header, true: Header, offset: int) -> Iterator[Anomaly]:
    if changed := security_changes(first, true):
        message = (
            f"{name}: the trailer changes {', '.join(changed)}, "
            "so the security marking that came first was not the true one"
        )
        yield Anomaly(offset, b"", MARKING_CHANGED, message)


def _superseded(segment: Segment, offset: int) -> Anomaly:
    message = f"{_name(segment)}: the trailer replaces data that was delivered as first sent"
    if segment.kind != SegmentKind.IMAGE:
        return Anomaly(offset, b"", LONG_REPLACEMENT, message)
    # A late mask table or codebook bears on every block, so none is known to be true.
    whole = Window(0, 0, segment.header.nrows or 0, segment.header.ncols or 0)
    return Anomaly(offset, b"", LONG_REPLACEMENT, message, segment.index, (whole,))


def _name(segment: Segment) -> str:
    return f"{segment.kind} {segment.index}"
