"""`nitfstream info`"""

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from nitfstream import diagnostics
from nitfstream.cli.console import print_lines
from nitfstream.cli.options import folder_named, sources_options
from nitfstream.errors import NitfError
from nitfstream.format.info import Description, describe, summary
from nitfstream.limits import Limits
from nitfstream.parser.events import CUT_HEADER, Anomaly, Event, state_of
from nitfstream.parser.state import FileState, Selection
from nitfstream.pipeline.consumer import RunContext
from nitfstream.pipeline.metadata import header_events
from nitfstream.transport.sources import Source, as_source

if TYPE_CHECKING:
    from nitfstream.cli.batch import Input, Outcome

_MOST_ANOMALIES_SHOWN = 20
# Headers on a disk take a millisecond, so most lists of files end before processes would pay.
_SECONDS_WORTH_PROCESSES = 0.2


@click.command()
@click.option("--json", "as_json", is_flag=True, help="Every field and TRE, as one JSON object.")
@click.option(
    "--json-lines", is_flag=True, help="One line of JSON for each file, however many there are."
)
@click.option("--stac", is_flag=True, help="A STAC Item for each image, one to a line.")
@click.option("-v", "--verbose", is_flag=True, help="Show the fields of each TRE too.")
@sources_options
def command(
    sources: list[Any], limits: Limits, as_json: bool, json_lines: bool, stac: bool, verbose: bool
) -> None:
    """Show a file's security marking, headers, TREs and footprint.

    A SRC may be a folder. With that or several files, --json gives a line for each file.
    """
    as_json = as_json or json_lines
    if stac and (as_json or verbose):
        raise click.UsageError(f"--stac cannot be used with --{'json' if as_json else 'verbose'}")
    if json_lines or len(sources) > 1 or folder_named(sources[0]):
        from nitfstream.cli.batch import run_each, with_folders_listed

        report_one = functools.partial(_one_of_several, limits, as_json, verbose)
        run_each(
            functools.partial(_items_of_one, limits) if stac else report_one,
            with_folders_listed(sources),
            as_json=as_json,
            titled=not stac,
            head_start=_SECONDS_WORTH_PROCESSES,
        )
        return
    if stac:
        print_lines(_item_lines(sources[0], limits))
        return
    report = _Report(verbose)
    try:
        report.read(sources[0], limits)
    except (NitfError, OSError) as error:
        report.show(as_json, str(error))
        raise
    report.show(as_json, None)


def _one_of_several(
    limits: Limits, as_json: bool, verbose: bool, given: "Input", outcome: "Outcome"
) -> None:
    report = _Report(verbose)
    try:
        report.read(given.source, limits)
    finally:
        if as_json:
            outcome.members = report.members()
        else:
            outcome.lines = report.lines()


def _items_of_one(limits: Limits, given: "Input", outcome: "Outcome") -> None:
    outcome.lines = _item_lines(given.source, limits)


def _item_lines(source: Source, limits: Limits) -> list[str]:
    import json

    from nitfstream.export.stac import stac_items

    return [json.dumps(item, allow_nan=False) for item in stac_items(source, limits=limits)]


class _Report:
    """The metadata that has arrived, which is worth showing even if the rest never comes."""

    def __init__(self, verbose: bool) -> None:
        self._verbose = verbose
        self._file: FileState | None = None
        self._anomalies: list[Description] = []

    def read(self, source: Source, limits: Limits) -> None:
        selection = Selection(pixels=False, wavelets=True)
        with header_events(RunContext(as_source(source), limits), selection) as events:
            for event in events:
                self._take(event)

    def _take(self, event: Event) -> None:
        if isinstance(event, Anomaly):
            if event.code == CUT_HEADER:
                return
            names = ("offset", "code", "message")
            self._anomalies.append({name: getattr(event, name) for name in names})
        self._file = state_of(event)
        diagnostics.advance(event.offset, self._file.header.fl)

    def members(self) -> Description:
        if (known := self._file) is None:
            return {}
        file = describe(known.header, known.begun, last_is_cut=known.current is not None)
        return file | {"anomalies": self._anomalies}

    def lines(self) -> list[str]:
        if self._file is None:
            return []
        lines = summary(self.members(), verbose=self._verbose, irreversible=self._file.irreversible)
        return [*lines, *self._anomaly_lines()]

    def show(self, as_json: bool, error: str | None) -> None:
        if not as_json:
            print_lines(self.lines())
        elif file := self.members():
            import json

            print_lines(json.dumps(file | {"error": error}, indent=2, allow_nan=False).splitlines())

    def _anomaly_lines(self) -> Iterator[str]:
        if self._anomalies:
            yield from ("", "Anomalies")
        for anomaly in self._anomalies[:_MOST_ANOMALIES_SHOWN]:
            yield f"  {anomaly['message']}"
        if hidden := self._anomalies[_MOST_ANOMALIES_SHOWN:]:
            yield f"  and {len(hidden):,} more, which --json lists"
