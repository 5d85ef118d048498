"""One command over several inputs: all are tried, and each is reported in the order given."""

import contextlib
import functools
import json
import sys
import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from nitfstream import notices
from nitfstream.cli.messages import EXPECTED, Progress, describe, say, silence
from nitfstream.cli.naming import output_names
from nitfstream.cli.report import print_lines
from nitfstream.streams import workers
from nitfstream.transport.link import Link


class Input(NamedTuple):
    source: str | Link
    name: str
    """What to call its output."""


@dataclass
class Outcome:
    """What became of one input. It is also the listener of the call that works on it."""

    lines: list[str] = field(default_factory=list)
    """Its report for a person."""
    members: dict[str, Any] = field(default_factory=dict)
    """Its report as JSON."""
    messages: list[str] = field(default_factory=list)
    error: str | None = None
    has_failed: bool = False

    def fail(self, error: str) -> "Outcome":
        self.error, self.has_failed = error, True
        self.messages.append(f"error: {error}")
        return self

    def tell(self, text: str) -> None:
        self.messages.append(text)

    def advance(self, done: int, total: int | None) -> None:
        """Progress is counted in inputs."""

    def done(self) -> None:
        """The report is shown later, by whoever draws the progress."""


Job: TypeAlias = Callable[[Input, Outcome], None]
"""It may run in another process, so it must be picklable."""


def run_each(
    job: Job, sources: Sequence[str | Link], *, as_json: bool = False, head_start: float = 0
) -> None:
    """Exit with 1 if any input fails. No process is started in the first `head_start` seconds."""
    inputs = list(map(Input, sources, output_names(sources)))
    failures, has_printed = 0, False
    with contextlib.closing(_outcomes(job, inputs, head_start)) as outcomes, Progress() as progress:
        for done, (each, outcome) in enumerate(zip(inputs, outcomes, strict=True), 1):
            failures += outcome.has_failed
            lines = []
            if as_json:
                members = {"source": str(each.source), **outcome.members, "error": outcome.error}
                lines = [json.dumps(members, allow_nan=False)]
            elif outcome.lines:
                lines = [*[""] * has_printed, f"==> {each.source} <==", *outcome.lines]
                has_printed = True
            progress.done()
            try:
                print_lines(lines)
            except BrokenPipeError:
                silence(sys.stdout)
                # A closed pipe ends a command with 0, which must not hide a failure.
                raise SystemExit(1 if failures else 0) from None
            for message in outcome.messages:
                say(f"{each.source}: {message}")
            progress.count(done, len(inputs))
    if failures:
        say(f"error: {failures:,} of {len(inputs):,} inputs failed")
        raise SystemExit(1)


def _outcomes(
    job: Job, inputs: Sequence[Input], head_start: float
) -> Generator[Outcome, None, None]:
    work, left = functools.partial(_attempt, job), deque(inputs)
    deadline = time.monotonic() + head_start
    while left and (min(len(left), workers.COUNT) == 1 or time.monotonic() < deadline):
        yield work(left.popleft())
    if left:
        from nitfstream.cli.processes import map_in_processes

        yield from map_in_processes(work, left, workers.COUNT, _lost)


def _attempt(job: Job, given: Input) -> Outcome:
    outcome = Outcome()
    with notices.listening(outcome), notices.collecting() as warnings:
        try:
            job(given, outcome)
        except EXPECTED as error:
            # The message will start with the input's name in any case.
            outcome.fail(describe(error).removeprefix(f"{given.source}: "))
            outcome.messages += getattr(error, "__notes__", ())
    outcome.messages[:0] = (f"warning: {text}" for text in warnings)
    return outcome


def _lost(code: int | None) -> Outcome:
    cause = f"signal {-code}" if code and code < 0 else f"status {code}"
    return Outcome().fail(f"the process that worked on it ended with {cause}")
