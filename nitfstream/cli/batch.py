"""One command over several inputs: all are tried, and each is reported in the order given.

The jobs are mostly Python, at which threads would only take turns, so they run in processes. Each
process has one input at a time, so the death of one costs that input and no other. Only the parent
answers an interrupt or a hangup: it stops each process once, and waits for it to clean up.
"""

import contextlib
import functools
import json
import multiprocessing
import os
import signal
import sys
import time
import zlib
from collections import deque
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field, replace
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Generic, NamedTuple, TypeAlias, TypeVar

from nitfstream import diagnostics
from nitfstream.cli.console import EXPECTED, Progress, describe, ignore_hangup, print_lines, say
from nitfstream.cli.options import folder_named
from nitfstream.cli.outputs import output_names
from nitfstream.format.versions import FAMILIES, SIGNATURE_SIZE
from nitfstream.pipeline import workers
from nitfstream.transport.link import Link
from nitfstream.transport.sources import GZIP_MAGIC, as_source

T = TypeVar("T")
R = TypeVar("R")

_SNIFFED = 4096  # Enough for gzip's header and the first bytes that it holds.

# A fork starts with everything imported, but is safe only on Linux.
_CONTEXT = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")


class Input(NamedTuple):
    source: Link
    name: str
    """The name for the input's output."""

    def __str__(self) -> str:
        return as_source(self.source).name


@dataclass
class Outcome:
    """The result of one input, and the listener of the call that works on that input."""

    lines: list[str] = field(default_factory=list)
    """The report for a person."""
    members: dict[str, object] = field(default_factory=dict)
    """The report as JSON."""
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
"""The work on one input. A job may run in another process, so it must be picklable."""


def with_folders_listed(sources: Sequence[Link]) -> list[Link]:
    """Return the sources, with the NITF files in and below each folder in the folder's place."""
    listed = []
    for source in sources:
        if (folder := folder_named(source)) is None:
            listed.append(source)
            continue
        paths = _nitf_files(folder)
        if not paths:
            diagnostics.warn(f"{folder} holds no NITF file")
        listed += [replace(source, url=Path(path)) for path in paths]
    if not listed:
        raise SystemExit(1)
    return listed


def _nitf_files(folder: str) -> list[str]:
    """Return the paths of a folder's NITF files, and of what cannot be read, which may be one."""
    paths: list[str] = []
    errors: list[OSError] = []
    for parent, _, names in os.walk(folder, onerror=errors.append):
        paths += filter(_may_be_nitf, (os.path.join(parent, name) for name in names))
    return sorted([*paths, *(error.filename for error in errors)])


def _may_be_nitf(path: str) -> bool:
    if not os.path.isfile(path):  # Opening a FIFO would wait for its writer.
        return False
    try:
        with open(path, "rb") as file:
            start = file.read(_SNIFFED)
    except OSError:
        return True
    if start.startswith(GZIP_MAGIC):
        with contextlib.suppress(zlib.error):
            start = zlib.decompressobj(wbits=31).decompress(start, SIGNATURE_SIZE)
    return start.startswith(FAMILIES) and start[4:5].isdigit()


def run_each(
    job: Job,
    sources: Sequence[Link],
    *,
    as_json: bool = False,
    titled: bool = True,
    quiet: bool = False,
    head_start: float = 0,
) -> None:
    """Run `job` on each source, and exit with 1 if any fails.

    If `titled`, a line with its name comes before each source's report. No process is started in
    the first `head_start` seconds. If `quiet`, the only messages are warnings and errors.
    """
    inputs = list(map(Input, sources, output_names(sources)))
    failures, has_printed = 0, False
    work = functools.partial(_attempt, job, quiet)
    with (
        contextlib.closing(_outcomes(work, inputs, head_start)) as outcomes,
        Progress() as progress,
    ):
        for done, (each, outcome) in enumerate(zip(inputs, outcomes, strict=True), 1):
            failures += outcome.has_failed
            lines = []
            if as_json:
                members = {"source": str(each), **outcome.members, "error": outcome.error}
                lines = [json.dumps(members, allow_nan=False)]
            elif not titled:
                lines = outcome.lines
            elif outcome.lines:
                lines = [*[""] * has_printed, f"==> {each} <==", *outcome.lines]
                has_printed = True
            progress.done()
            if not print_lines(lines):
                # A closed pipe ends a command with 0, which must not hide a failure.
                raise SystemExit(1 if failures else 0)
            for message in outcome.messages:
                say(f"{each}: {message}")
            if not quiet:
                progress.count(done, len(inputs))
    if failures:
        say(f"error: {failures:,} of {len(inputs):,} inputs failed")
        raise SystemExit(1)


def _outcomes(
    work: Callable[[Input], Outcome], inputs: Sequence[Input], head_start: float
) -> Generator[Outcome, None, None]:
    left = deque(inputs)
    deadline = time.monotonic() + head_start
    while left and (min(len(left), workers.COUNT) == 1 or time.monotonic() < deadline):
        yield work(left.popleft())
    if left:
        yield from map_in_processes(work, left, workers.COUNT, _lost)


def _attempt(job: Job, quiet: bool, given: Input) -> Outcome:
    outcome = Outcome()
    with diagnostics.listening(None if quiet else outcome), diagnostics.collecting() as warnings:
        try:
            job(given, outcome)
        except EXPECTED as error:
            # The message will start with the input's name in any case.
            outcome.fail(describe(error).removeprefix(f"{given}: "))
            outcome.messages += getattr(error, "__notes__", ())
    outcome.messages[:0] = (f"warning: {text}" for text in warnings)
    return outcome


def _lost(code: int | None) -> Outcome:
    cause = f"signal {-code}" if code and code < 0 else f"status {code}"
    return Outcome().fail(f"the process that worked on it ended with {cause}")


def map_in_processes(
    work: Callable[[T], R], items: Sequence[T], count: int, lost: Callable[[int | None], R]
) -> Generator[R, None, None]:
    """Yield the results in order. For an item whose process dies, `lost` gets the exit code."""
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
                    with contextlib.suppress(OSError):  # A dead process is noticed below.
                        worker.connection.send([item])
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
        stack.callback(self._stop)

    def _stop(self) -> None:
        self.process.terminate()
        # Python misses a signal that comes just before a wait, so an idle process is also told.
        with contextlib.suppress(OSError):
            self.connection.send([])


def _serve(work: Callable[[T], R], connection: Connection) -> None:
    def stop(number: int, frame: object) -> None:
        signal.signal(number, signal.SIG_IGN)
        sys.exit(128 + number)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    ignore_hangup()
    signal.signal(signal.SIGTERM, stop)
    parent = multiprocessing.parent_process()
    assert parent is not None
    while parent.sentinel not in wait([connection, parent.sentinel]):
        if not (items := connection.recv()):
            return
        connection.send(work(items[0]))
