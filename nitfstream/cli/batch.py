"""One command over several inputs: all are tried, and each is reported in the order given.

Names for the outputs of several inputs, which share one folder.

Work on every core for jobs that are mostly Python, which threads would only take turns at.

Each process has one item at a time, so the death of one costs that item and no other. Only the
parent answers an interrupt: it stops each process once, and waits for it to tidy up.
"""

import contextlib
import functools
import itertools
import json
import multiprocessing
import os
import re
import signal
import sys
import time
import unicodedata
from collections import deque
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from multiprocessing.connection import Connection, wait
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar
from urllib.parse import unquote

from nitfstream import diagnostics
from nitfstream.cli.console import EXPECTED, Progress, describe, print_lines, say, silence
from nitfstream.pipeline import workers
from nitfstream.transport.link import Link

# Other endings stay, because in a map frame or a reduced copy they are what tells files apart.
_NITF_ENDING = re.compile(r"(\.(ntf|nitf|nsf|nsif))?(\.gz)?\Z", re.IGNORECASE)
_UNSAFE = re.compile(r"[^\w .,+=@()-]")
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|\Z)", re.IGNORECASE)
# A file system allows 255, which must also hold a number and the ending of a temporary file.
_MOST_BYTES = 200


def output_names(sources: Sequence[str | Link]) -> list[str]:
    """One name for each, which differs from the rest even on a file system that ignores case.

    A repeated name gets -2, -3 and so on, but never a name that another input has by right.
    """
    own = [_own_name(source) for source in sources]
    reserved = {name.casefold() for name in own}
    numbers: dict[str, itertools.count[int]] = {}
    names = []
    for name in own:
        if counter := numbers.get(name.casefold()):
            numbered = (f"{name}-{number}" for number in counter)
            names.append(next(each for each in numbered if each.casefold() not in reserved))
        else:
            numbers[name.casefold()] = itertools.count(2)
            names.append(name)
    return names


def _own_name(source: str | Link) -> str:
    if isinstance(source, Link) and source.scheme:
        # A link shows itself without its query or its password.
        last = unquote(str(source).rstrip("/").rpartition("/")[2])
    else:
        last = os.path.basename(str(source))
    stem = unicodedata.normalize("NFC", _NITF_ENDING.sub("", last))
    name = _UNSAFE.sub("_", stem).encode()[:_MOST_BYTES].decode(errors="ignore")
    name = name.lstrip(". -").rstrip(". ") or "input"
    return f"_{name}" if _WINDOWS_DEVICE.match(name) else name


T = TypeVar("T")
R = TypeVar("R")

# A fork starts with everything imported, but is safe only on Linux.
_CONTEXT = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")


def map_in_processes(
    work: Callable[[T], R], items: Sequence[T], count: int, lost: Callable[[int | None], R]
) -> Generator[R, None, None]:
    """The results in order. For an item whose process dies, `lost` gets the exit code."""
    waiting = deque(enumerate(items))
    busy: dict[object, tuple[int, _Worker[T, R]]] = {}
    idle: list[_Worker[T, R]] = []
    results: dict[int, R] = {}
    with contextlib.ExitStack() as stack:
        for due in range(len(items)):
            while due not in results:
                while waiting and len(busy) < count:
                    worker = idle.pop() if idle else _Worker(work, stack)
                    number, item = waiting.popleft()
                    worker.connection.send(item)
                    busy[worker.connection] = number, worker
                for connection in wait([worker.connection for _, worker in busy.values()]):
                    number, worker = busy.pop(connection)
                    try:
                        results[number] = worker.connection.recv()
                        idle.append(worker)
                    except (EOFError, OSError):
                        worker.process.join()
                        results[number] = lost(worker.process.exitcode)
            yield results.pop(due)


class _Worker(Generic[T, R]):
    def __init__(self, work: Callable[[T], R], stack: contextlib.ExitStack) -> None:
        self.connection, theirs = _CONTEXT.Pipe()
        stack.callback(self.connection.close)
        with theirs:
            self.process = _CONTEXT.Process(target=_serve, args=(work, theirs))  # type: ignore[attr-defined]
            self.process.start()
        stack.callback(self.process.join)
        stack.callback(self.process.terminate)


def _serve(work: Callable[[T], R], connection: Connection) -> None:
    def stop(number: int, frame: object) -> None:
        signal.signal(number, signal.SIG_IGN)
        sys.exit(128 + number)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, stop)
    parent = multiprocessing.parent_process()
    assert parent is not None
    while parent.sentinel not in wait([connection, parent.sentinel]):
        connection.send(work(connection.recv()))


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
        yield from map_in_processes(work, left, workers.COUNT, _lost)


def _attempt(job: Job, given: Input) -> Outcome:
    outcome = Outcome()
    with diagnostics.listening(outcome), diagnostics.collecting() as warnings:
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
