"""A streamed file as a plain one: true lengths, and no trailer (2500C 5.2.1)."""

import contextlib
import os
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import IO

from nitfstream.format import trailer
from nitfstream.format.contents import Segment
from nitfstream.format.header import Header
from nitfstream.format.segments import Entry
from nitfstream.limits import MIB, Limits
from nitfstream.parser.core import Parser
from nitfstream.parser.events import Event, FileEnd, FileStart, SegmentEnd, SegmentStart
from nitfstream.streams.reading import skim, until_file_end
from nitfstream.streams.writing import drain
from nitfstream.transport.sinks import Outlet, Sink, open_sink
from nitfstream.transport.sources import is_path
from nitfstream.transport.spool import open_spool
from nitfstream.writer.output import replay


class Finalizer:
    """Takes the events of one file. After `FileEnd`, `file` holds it finalized.

    `file` is empty, and open to read and write. Until the end its header has the lengths that
    were first sent, so a part never passes for the whole.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._sink = Outlet(file)
        self._in_trailer = False
        self._dropped: Segment | None = None

    def take(self, event: Event) -> None:
        if isinstance(event, FileStart):
            self._begin(event)
        elif isinstance(event, FileEnd):
            self._finish(event)
        elif isinstance(event, SegmentStart) and self._is_trailer(event):
            self._in_trailer = True
        elif isinstance(event, SegmentEnd) and self._in_trailer:
            self._in_trailer, self._dropped = False, event.segment
        elif not self._in_trailer:
            assert isinstance(event.payload, bytes | memoryview)
            self._sink.write(event.payload)

    def _is_trailer(self, event: SegmentStart) -> bool:
        return trailer.is_trailer(event.header) and event.index + 1 == self._first.header.numdes

    def _begin(self, start: FileStart) -> None:
        self._first = start
        header = start.header
        # The last DES is most likely a trailer. Leaving it out now saves moving every byte later.
        if not header.is_complete and trailer.may_end_in_trailer(header):
            last = trailer.trailer_entry(header)
            kept = [entry for entry in header.entries if entry != last]
            header = header.with_entries(kept).replace(fl=None)
        self._header_size = len(header.raw)
        self._sink.write(header.raw)

    def _finish(self, end: FileEnd) -> None:
        header = true_header(self._first, end, self._dropped)
        if len(header.raw) != self._header_size:
            _move(self._file, self._header_size, len(header.raw))
        shift = len(header.raw) - len(self._first.header.raw) - self._first.offset
        for segment in end.segments:
            if self._dropped and segment.offset == self._dropped.offset:
                break
            self._sink.patch(segment.offset + shift, segment.header.raw)
        self._sink.patch(0, header.raw)
        self._sink.flush()


def true_header(start: FileStart, end: FileEnd, without: Segment | None = None) -> Header:
    """The final header with the lengths that were found, and perhaps one segment left out."""
    entries = measured(end.segments, end.offset)
    if without:
        entries = [entry for entry in entries if entry[:2] != (without.kind, without.index)]
    body = end.segments[0].offset if end.segments else end.offset
    padding = body - start.offset - len(start.header.raw)
    header = end.header.with_entries(entries)
    return header.replace(hl=header.hl + padding, fl=header.fl + padding)


def measured(segments: Sequence[Segment], end: int) -> list[Entry]:
    stops = [*(segment.offset for segment in segments[1:]), end]
    return [
        Entry(segment.kind, segment.index, stop - segment.offset - segment.length, segment.length)
        for segment, stop in zip(segments, stops, strict=False)
    ]


def copying_parser(limits: Limits | None) -> Parser:
    """Splits images only where nothing else gives their length."""
    parser = Parser(limits=limits)
    parser.options.images = ()
    return parser


def finalize(events: Iterable[Event], target: Sink) -> None:
    """Write the first file among the events. For a pipe, one that is not plain yet is spooled."""
    stream = until_file_end(events)
    start = next(stream)
    assert isinstance(start, FileStart)
    with contextlib.ExitStack() as stack:
        sink = stack.enter_context(open_sink(target))
        if _is_plain(start.header):
            drain((event.raw for event in chain([start], stream)), sink)
            return
        is_ours = is_path(target) and sink.seekable and sink.file.readable()
        file = sink.file if is_ours else stack.enter_context(open_spool())
        finalizer = Finalizer(file)
        for event in chain([start], stream):
            finalizer.take(event)
        if not is_ours:
            drain(replay(file), sink)


def _is_plain(header: Header) -> bool:
    if not header.is_complete or trailer.may_end_in_trailer(header):
        return False
    return header.with_entries(header.entries).raw == header.raw


def finalize_in_place(path: str | os.PathLike[str], limits: Limits | None) -> None:
    """Lay the true header over the first. The trailer stays, as taking it out moves every byte."""
    with skim(path, limits) as events:
        start, end = (event for event in events if isinstance(event, FileStart | FileEnd))
    assert isinstance(start, FileStart) and isinstance(end, FileEnd)
    with open(path, "r+b") as file:
        # The header goes last: until then, the trailer still says what is true.
        for offset, header in [
            *((s.offset, s.header) for s in end.segments),
            (0, true_header(start, end)),
        ]:
            file.seek(offset)
            if file.read(len(header.raw)) != header.raw:
                file.seek(offset)
                file.write(header.raw)
                file.flush()
                os.fsync(file.fileno())


def _move(file: IO[bytes], source: int, target: int) -> None:
    """Move everything from `source` to the file's end, so that it starts at `target`."""
    sink, end = Outlet(file), file.seek(0, os.SEEK_END)
    starts = range(source, end, MIB)
    for start in starts if target < source else reversed(starts):
        file.seek(start)
        chunk = file.read(min(MIB, end - start))
        file.seek(start + target - source)
        sink.write(chunk)
    file.truncate(end + target - source)
