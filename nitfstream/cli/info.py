"""`nitfstream info`."""

import json
from collections.abc import Iterator

import click

from nitfstream import notices
from nitfstream.cli.options import source_options
from nitfstream.cli.report import print_lines
from nitfstream.errors import NitfError
from nitfstream.format.description import Description, describe
from nitfstream.format.summary import summary
from nitfstream.limits import Limits
from nitfstream.parser.events import CUT_HEADER, Anomaly, Event, so_far
from nitfstream.parser.state import FileSoFar
from nitfstream.streams.metadata import skim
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
            for event in events:
                seen.take(event)
    except (NitfError, OSError) as error:
        seen.show(as_json, str(error))
        raise
    seen.show(as_json, None)


class _Seen:
    """The metadata so far, which is worth showing even if the rest never comes."""

    def __init__(self) -> None:
        self._file: FileSoFar | None = None
        self._anomalies: list[Description] = []

    def take(self, event: Event) -> None:
        if isinstance(event, Anomaly):
            if event.code == CUT_HEADER:
                return
            names = ("offset", "code", "message")
            self._anomalies.append({name: getattr(event, name) for name in names})
        self._file = so_far(event)
        notices.advance(event.offset, self._file.header.fl)

    def show(self, as_json: bool, error: str | None) -> None:
        if (known := self._file) is None:
            return
        file = describe(known.header, known.begun, last_is_cut=known.current is not None)
        if as_json:
            file |= {"anomalies": self._anomalies, "error": error}
            print_lines(json.dumps(file, indent=2, allow_nan=False).splitlines())
        else:
            print_lines([*summary(file), *self._anomaly_lines()])

    def _anomaly_lines(self) -> Iterator[str]:
        if self._anomalies:
            yield from ("", "Anomalies")
        for anomaly in self._anomalies[:_MOST_ANOMALIES_SHOWN]:
            yield f"  {anomaly['message']}"
        if hidden := self._anomalies[_MOST_ANOMALIES_SHOWN:]:
            yield f"  and {len(hidden):,} more, which --json lists"
