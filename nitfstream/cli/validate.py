"""`nitfstream validate`."""

import contextlib
import dataclasses
import json
import sys

import click

from nitfstream.cli.options import source_options
from nitfstream.cli.report import print_lines
from nitfstream.jobs.validating import validate
from nitfstream.limits import Limits
from nitfstream.transport.sources import Source


@click.command()
@click.option("--json", "as_json", is_flag=True, help="The findings as a JSON array.")
@source_options
def command(source: Source, limits: Limits, as_json: bool) -> None:
    """List every departure from the standard. Exit 1 on any error."""
    findings = validate(source, limits=limits)
    errors = sum(finding.severity == "error" for finding in findings)
    if as_json:
        lines = json.dumps(list(map(dataclasses.asdict, findings)), indent=2).splitlines()
    else:
        counts = _count(errors, "error"), _count(len(findings) - errors, "warning")
        lines = [*map(str, findings), ", ".join(counts)]
    try:
        print_lines(lines)
    except BrokenPipeError:
        # A closed pipe ends a command with 0, which must not hide the verdict.
        with contextlib.suppress(BrokenPipeError):
            sys.stdout.close()
        raise SystemExit(1 if errors else 0) from None
    if errors:
        raise SystemExit(1)


def _count(number: int, noun: str) -> str:
    return f"{number or 'no'} {noun}{'' if number == 1 else 's'}"
