"""`nitfstream validate`"""

import dataclasses
import functools
import json
from typing import TYPE_CHECKING, Any

import click

from nitfstream.cli.console import print_lines
from nitfstream.cli.options import folder_named, profile_option, sources_options
from nitfstream.errors import counted
from nitfstream.format.rules.findings import Finding
from nitfstream.limits import Limits
from nitfstream.validation.validator import validate

if TYPE_CHECKING:
    from nitfstream.cli.batch import Input, Outcome


@click.command()
@click.option("--json", "as_json", is_flag=True, help="The findings as a JSON array.")
@click.option(
    "--json-lines", is_flag=True, help="One line of JSON for each file, however many there are."
)
@click.option("-q", "--quiet", is_flag=True, help="Report only the files that have findings.")
@profile_option("Check too that every image has the parameters of this profile.")
@sources_options
def command(
    sources: list[Any],
    limits: Limits,
    as_json: bool,
    json_lines: bool,
    quiet: bool,
    profile: str | None,
) -> None:
    """List every departure from the standard. Exit 1 on any error.

    A SRC may be a folder. With that or several files, --json gives a line for each file.
    """
    if json_lines or len(sources) > 1 or folder_named(sources[0]):
        from nitfstream.cli.batch import run_each, with_folders_listed

        job = functools.partial(_one_of_several, limits, profile, quiet)
        run_each(job, with_folders_listed(sources), as_json=as_json or json_lines, quiet=quiet)
        return
    findings = validate(sources[0], profile=profile, limits=limits)
    if as_json:
        lines = json.dumps(list(map(dataclasses.asdict, findings)), indent=2).splitlines()
    else:
        lines = _lines(findings, quiet)
    print_lines(lines)
    if _errors(findings):
        raise SystemExit(1)


def _one_of_several(
    limits: Limits, profile: str | None, quiet: bool, given: "Input", outcome: "Outcome"
) -> None:
    outcome.members = {"findings": []}
    findings = validate(given.source, profile=profile, limits=limits)
    outcome.members = {"findings": list(map(dataclasses.asdict, findings))}
    outcome.lines, outcome.has_failed = _lines(findings, quiet), bool(_errors(findings))


def _errors(findings: list[Finding]) -> int:
    return sum(finding.severity == "error" for finding in findings)


def _lines(findings: list[Finding], quiet: bool) -> list[str]:
    if quiet and not findings:
        return []
    errors = _errors(findings)
    counts = _count(errors, "error"), _count(len(findings) - errors, "warning")
    return [*map(str, findings), ", ".join(counts)]


def _count(number: int, noun: str) -> str:
    return counted(number, noun) if number else f"no {noun}s"
