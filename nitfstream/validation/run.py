"""`validate`: one pass over a source, which hands events to the rules."""

from collections.abc import Iterable
from dataclasses import replace

from nitfstream.errors import FormatError, LimitError, TruncatedError, UnsupportedError
from nitfstream.format.contents import Segment
from nitfstream.format.rules import bands, images, overlays, security
from nitfstream.format.rules.findings import Finding, Findings, Part, Tally
from nitfstream.format.segments import SegmentKind
from nitfstream.limits import Limits
from nitfstream.parser.core import Parser
from nitfstream.parser.events import (
    Anomaly,
    Block,
    Event,
    FileEnd,
    FileStart,
    HeaderReplaced,
    SegmentData,
    SegmentEnd,
    SegmentStart,
)
from nitfstream.parser.options import Options
from nitfstream.streams.parsing import drive
from nitfstream.transport.sources import Source
from nitfstream.validation import complexity, faults, fields, links, pixels, texts
from nitfstream.validation.data import ImageData


def validate(source: Source, *, limits: Limits | None = None) -> list[Finding]:
    """Every departure from the standard in every file of `source`, in the order of their offsets.

    Input that is cut short, or cannot be read past a fault, gives a finding and raises nothing.
    """
    parser = Parser(limits=limits)
    return judge(drive(source, parser), parser.options)


def judge(events: Iterable[Event], options: Options) -> list[Finding]:
    """`options` are those of the parser that gives the events."""
    findings: list[Finding] = []
    file: _File | None = None
    try:
        for event in events:
            if isinstance(event, FileStart):
                findings += file.conclude() if file else ()
                file = _File(event, options)
            elif file:
                file.take(event)
    except (FormatError, TruncatedError, LimitError, UnsupportedError) as error:
        return [*findings, *(file.conclude() if file else ()), faults.from_error(error)]
    return [*findings, *(file.conclude() if file else ())]


class _File:
    """Data is judged as it passes. Headers are judged last, because a trailer may replace them."""

    def __init__(self, start: FileStart, options: Options) -> None:
        self._options = options
        self._file = Part(start.header, start.offset)
        self._began_complete = start.header.is_complete
        self._segments: list[Part] = []
        self._size: int | None = None
        self._data: ImageData | None = None
        self._refusals: list[Finding] = []
        self._tally = Tally()

    def take(self, event: Event) -> None:
        match event:
            case Block(refusal=refusal) if refusal:
                self._refusals.append(faults.from_refusal(refusal, self._file, self._segments[-1]))
            case Block() | SegmentData(kind=SegmentKind.IMAGE):
                self._take_image_data(event)
            case SegmentStart():
                self._segments.append(Part(event.header, event.offset, event.index))
            case SegmentEnd():
                self._tally.add(self._end_segment(event))
            case Anomaly():
                inside = self._segments and self._size is None
                part = self._segments[-1] if inside else self._file
                self._tally.add(faults.from_anomaly(event, part))
            case HeaderReplaced() | FileEnd():
                self._file = replace(self._file, header=event.header)
                self._segments[: len(event.segments)] = map(_part, event.segments)
                if isinstance(event, FileEnd):
                    self._size = event.offset - self._file.offset

    def conclude(self) -> list[Finding]:
        self._tally.add(self._check_headers())
        # Where a rule has faulted the very field that stopped the parser, once is enough.
        errors = (each for each in self._tally.in_file_order() if each.severity == "error")
        faulted = {(each.offset, each.field) for each in errors}
        self._tally.add(each for each in self._refusals if (each.offset, each.field) not in faulted)
        return self._tally.in_file_order()

    def _take_image_data(self, event: Block | SegmentData) -> None:
        if self._data is None:
            image = self._segments[-1]
            self._data = ImageData(image, event.offset, self._options, pixels.check_data)
        if self._data.is_wanted and len(event.payload):
            self._tally.add(self._data.feed(event.raw))

    def _end_segment(self, end: SegmentEnd) -> Findings:
        part = self._segments[-1] = _part(end.segment)
        if self._data:
            yield from self._data.close()
            self._data = None
        if end.kind == SegmentKind.TEXT and end.segment.data:
            yield from texts.check(part, end.segment.data, end.offset - end.length)

    def _check_headers(self) -> Findings:
        file, segments = self._file, self._segments
        for part in (file, *segments):
            yield from fields.check(part)
            yield from security.check(part)
            yield from links.check_defined_des(part)
            if part.header.kind == SegmentKind.IMAGE:
                yield from images.check(part)
                yield from bands.check(part)
                yield from complexity.check_form(part)
                yield from pixels.check_size(file, part)
        yield from security.check_file(file, segments)
        yield from links.check_lengths(file, self._size)
        yield from complexity.check_level(file, segments, self._size)
        # In a file cut short, a reference may be to a segment that has not come.
        if len(segments) == len(file.header.entries):
            yield from overlays.check(segments)
            yield from links.check_overflow(file, segments)
            yield from links.check_trailer(file, segments, began_complete=self._began_complete)


def _part(segment: Segment) -> Part:
    return Part(segment.header, segment.offset, segment.index, segment.length)
