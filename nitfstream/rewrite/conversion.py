"""Recompressing or reblocking a file in flight. All else in it is kept as it is."""

import contextlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from nitfstream import codecs
from nitfstream.codecs.layout import Layout
from nitfstream.errors import FormatError, NitfError, UnsupportedError
from nitfstream.format import trailer
from nitfstream.format.header import Header
from nitfstream.format.segments import Entry, SegmentKind
from nitfstream.limits import Limits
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
from nitfstream.raster.rows import RowAssembler
from nitfstream.rewrite import recoding
from nitfstream.rewrite.recoding import Report
from nitfstream.streams.writing import drain, facilities
from nitfstream.transport.sinks import Sink, open_sink
from nitfstream.writer.composer import Composer
from nitfstream.writer.document import Document
from nitfstream.writer.image import ImageComposer
from nitfstream.writer.manifest import Manifest, Planned
from nitfstream.writer.output import Facilities, Output


def convert(
    events: Iterable[Event],
    target: Sink,
    coding: Mapping[str, Any],
    limits: Limits,
    report: Report,
) -> None:
    """Write the first file among the events. `report` hears of whatever had to change or go."""
    stream = iter(events)
    start = next(stream)
    assert isinstance(start, FileStart)
    with open_sink(target) as sink, contextlib.ExitStack() as stack:
        borrowed = facilities(stack, seekable=sink.seekable)
        drain(_Conversion(start.header, borrowed, coding, limits, report).run(stream), sink)


class _Conversion:
    def __init__(
        self,
        first: Header,
        borrowed: Facilities,
        coding: Mapping[str, Any],
        limits: Limits,
        report: Report,
    ) -> None:
        self._first, self._coding, self._limits, self._report = first, coding, limits, report
        counts: Counter[SegmentKind] | None = Counter(entry.kind for entry in first.entries)
        if counts and trailer.may_end_in_trailer(first):
            counts[SegmentKind.DES] -= 1
            if first.is_complete:  # Only its end will tell, so the output waits for it.
                counts = None
        self._manifest = Manifest(recoding.without_stale_tres(first, report), counts, copied=True)
        self._composer = Composer(self._manifest, borrowed)
        self._composer.wants_trailer = not first.is_complete
        self._sent: dict[tuple[SegmentKind, int], Header] = {}

    def run(self, events: Iterator[Event]) -> Output:
        entries = iter(self._first.entries)
        for event in events:
            if isinstance(event, SegmentStart):
                entry = next(entries)
                try:
                    yield from self._segment(entry, event.header, _data_events(events))
                except NitfError as error:
                    raise error.locate(None, str(entry)) from None
            elif isinstance(event, HeaderReplaced):
                self._adopt(event)
            elif isinstance(event, FileEnd):
                yield from self._composer.close()
                return

    def _segment(self, entry: Entry, header: Header, events: Iterator[Event]) -> Output:
        self._sent[entry.kind, entry.number] = header
        if trailer.is_trailer(header) and entry == trailer.trailer_entry(self._first):
            return iter(())

        def report(text: str) -> None:
            self._report(f"{entry}: {text}")

        if entry.kind == SegmentKind.IMAGE:
            if self._changes(header, report):
                return self._recode(header, events, report)
            header = recoding.without_stale_tres(header, report)
        return self._copy(Planned(header, entry.data), events)

    def _changes(self, header: Header, report: Report) -> bool:
        if self._coding == {"compression": header.ic} and header.nrows:
            return False
        writable = self._coding.get("compression", header.ic) in codecs.WRITTEN
        if codecs.splitter(header.ic or "") and writable:
            return True
        report(f"copied as it is, since {header.ic} cannot be recoded")
        return False

    def _copy(self, planned: Planned, events: Iterator[Event]) -> Output:
        self._manifest.add([planned])
        yield from self._composer.begin(planned)
        for event in events:
            if isinstance(event, Block | SegmentData):
                yield from self._composer.data(planned, event.raw)
        yield from self._composer.end(planned)

    def _recode(self, header: Header, events: Iterator[Event], report: Report) -> Output:
        layout = Layout.of(header)
        image: ImageComposer | None = None
        start = bytearray()
        if to_rgb := recoding.needs_rgb(layout, self._coding.get("compression", layout.ic)):
            report("YCbCr601 values were turned into RGB")
        with self._composer.facilities.spool() as spool:
            rows = RowAssembler(layout.cols, layout.bands, spool, self._limits)
            for event in events:
                if isinstance(event, Anomaly) and event.spoilt:
                    raise FormatError(f"damaged pixels are not converted: {event.message}")
                if isinstance(event, SegmentData) and image is None and layout.masked:
                    start += event.raw
                    self._limits.check("block_bytes", len(start), "the data before the first block")
                if not isinstance(event, Block):
                    continue
                if event.refusal:
                    raise event.refusal
                if image is None:
                    description = recoding.describe(header, bytes(start), self._coding, report)
                    base = recoding.without_stale_tres(header, report, recoded=True)
                    image = Document(self._composer).image(description, base)
                    yield from image.open()
                for run in rows.add(event, event.window):
                    run = image.checked(recoding.to_rgb(run) if to_rgb else run, by_abpp=False)
                    yield from image.write_rows(run)
        assert image is not None
        yield from image.close()

    def _adopt(self, replaced: HeaderReplaced) -> None:
        self._manifest.header = recoding.without_stale_tres(replaced.header, lambda _: None)
        for segment in replaced.segments:
            sent, true = self._sent[segment.kind, segment.index].fields(), segment.header.fields()
            changed = [name for name in true if true[name] != sent.get(name)]
            if others := [name for name in changed if name not in ("nrows", "nbpc")]:
                raise UnsupportedError(
                    "the trailer changes a subheader that has gone out; finalize the file first",
                    field=others[0].upper(),
                )


def _data_events(events: Iterator[Event]) -> Iterator[Event]:
    for event in events:
        if isinstance(event, SegmentEnd):
            return
        yield event
