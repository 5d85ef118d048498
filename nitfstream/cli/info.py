"""`nitfstream info`."""

import json
from collections.abc import Iterator
from dataclasses import replace

import click

from nitfstream.cli.messages import with_progress
from nitfstream.cli.options import source_options
from nitfstream.cli.report import print_lines
from nitfstream.errors import NitfError
from nitfstream.format.contents import Segment
from nitfstream.format.description import Description, describe
from nitfstream.format.header import Header
from nitfstream.format.summary import summary
from nitfstream.limits import Limits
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
from nitfstream.parser.file import CUT_HEADER
from nitfstream.streams.reading import skim
from nitfstream.transport.sources import Source

_MOST_ANOMALIES_SHOWN = 20


@click.command()
@click.option("--json", "as_json", is_flag=True, help="Every field and TRE, as one JSON object.")
@source_options
def command(source: Source, limits: Limits, as_json: bool) -> None:
    """Show a file's security marking, headers, TREs and footprint."""
    seen = _Seen()
    try:
        with skim(source, limits) as events:
            for event in with_progress(events):
                seen.take(event)
    except (NitfError, OSError) as error:
        seen.show(as_json, str(error))
        raise
    seen.show(as_json, None)


class _Seen:
    """The metadata so far, which is worth showing even if the rest never comes."""

    def __init__(self) -> None:
        self._header: Header | None = None
        self._segments: list[Segment] = []
        self._inside_segment = False
        self._anomalies: list[Description] = []

    def take(self, event: Event) -> None:
        match event:
            case FileStart():
                self._header = event.header
            case SegmentStart():
                self._segments.append(
                    Segment(event.kind, event.index, event.header, event.offset, 0)
                )
                self._inside_segment = True
            case SegmentEnd():
                self._segments[-1] = event.segment
                self._inside_segment = False
                if event.overflow:
                    self._take_overflow(event.overflow)
            case HeaderReplaced() | FileEnd():
                self._header = event.header
                self._segments[: len(event.segments)] = event.segments
            case Anomaly() if event.code != CUT_HEADER:
                names = ("offset", "code", "message")
                self._anomalies.append({name: getattr(event, name) for name in names})

    def show(self, as_json: bool, error: str | None) -> None:
        if self._header is None:
            return
        file = describe(self._header, self._segments, last_is_cut=self._inside_segment)
        if as_json:
            file |= {"anomalies": self._anomalies, "error": error}
            click.echo(json.dumps(file, indent=2, allow_nan=False))
        else:
            print_lines([*summary(file), *self._anomaly_lines()])

    def _take_overflow(self, overflow: Overflow) -> None:
        if overflow.kind is None:
            self._header = overflow.header
        for at, segment in enumerate(self._segments):
            if (segment.kind, segment.index) == (overflow.kind, overflow.index):
                self._segments[at] = replace(segment, header=overflow.header)

    def _anomaly_lines(self) -> Iterator[str]:
        if self._anomalies:
            yield from ("", "Anomalies")
        for anomaly in self._anomalies[:_MOST_ANOMALIES_SHOWN]:
            yield f"  {anomaly['message']}"
        if hidden := self._anomalies[_MOST_ANOMALIES_SHOWN:]:
            yield f"  and {len(hidden):,} more, which --json lists"
