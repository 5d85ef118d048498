"""What commands tell the person who runs them, on standard error.

Text for a person, on standard output.
"""

import contextlib
import os
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from types import TracebackType
from typing import TextIO

from nitfstream import diagnostics
from nitfstream.errors import NitfError, NitfWarning
from nitfstream.transport.descriptors import is_terminal

EXPECTED = NitfError, OSError, MemoryError
"""The errors that are told in a line, because they are no fault of this program."""

_BAR_WIDTH = 30
_USUAL_COLUMNS = 80
_SECONDS_BETWEEN_DRAWS = 0.1
_SECONDS_BEFORE_FIRST_DRAW = 0.5
_OPENJPH_ERROR = "ojph error"
_CLEAR_LINE = "\r\x1b[K"


def printable(text: str) -> str:
    """Text that cannot steer a terminal, wherever it came from."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def say(text: str) -> None:
    """The work goes on even if nobody listens, and the exit status still tells how it ended."""
    if sys.stderr is None:
        return
    try:
        clear = _CLEAR_LINE if is_terminal(sys.stderr) else ""
        print(f"{clear}nitfstream: {printable(text)}", file=sys.stderr, flush=True)
    except OSError:
        silence(sys.stderr)


def describe(error: Exception) -> str:
    if isinstance(error, IsADirectoryError) and error.filename:
        return f"{error.filename}: {error.strerror}, but the name of a file is needed"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or "out of memory"


def silence(stream: TextIO) -> None:
    """Python flushes a broken stream once more as it exits, and would then fail."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@contextlib.contextmanager
def reporting() -> Iterator[None]:
    """Show the progress and the warnings of the calls in the block."""

    def show(message: Warning | str, category: type[Warning], *place: object) -> None:
        # Those of other libraries speak of code that the user of a command has never seen.
        if issubclass(category, NitfWarning):
            say(f"warning: {message}")

    with (
        _without_codec_tracebacks(),
        warnings.catch_warnings(),
        Progress() as progress,
        diagnostics.listening(progress),
    ):
        warnings.simplefilter("always", NitfWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield


@contextlib.contextmanager
def _without_codec_tracebacks() -> Iterator[None]:
    """imagecodecs prints an error in an HTJ2K code-block through both hooks, and does not raise it.

    The decoder notices the damage by itself, and that is told in a line.
    """
    uncaught, unraisable = sys.excepthook, sys.unraisablehook

    def on_uncaught(
        kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        if str(error) != _OPENJPH_ERROR:
            uncaught(kind, error, trace)

    def on_unraisable(details: "sys.UnraisableHookArgs") -> None:
        if str(details.exc_value) != _OPENJPH_ERROR:
            unraisable(details)

    sys.excepthook, sys.unraisablehook = on_uncaught, on_unraisable
    try:
        yield
    finally:
        sys.excepthook, sys.unraisablehook = uncaught, unraisable


class Progress:
    """A bar for work that takes a while, on a terminal only. Without a total it counts."""

    def __init__(self, total: int | None = None) -> None:
        self.total = total
        self._shown = is_terminal(sys.stderr)
        self._is_drawn = False
        self._began = time.monotonic()
        self._next_draw = self._began + _SECONDS_BEFORE_FIRST_DRAW

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._draw("")

    def tell(self, text: str) -> None:
        say(text)

    def advance(self, done: int, total: int | None) -> None:
        self.total = total
        self.update(done)

    def done(self) -> None:
        self._draw("")

    def update(self, done: int) -> None:
        """`done` is in bytes."""
        if not self._shown or (now := time.monotonic()) < self._next_draw:
            return
        self._next_draw = now + _SECONDS_BETWEEN_DRAWS
        elapsed = now - self._began
        if self.total:
            share = min(1, done / self.total)
            bar, amount = "#" * round(share * _BAR_WIDTH), f"{share:4.0%} of {_size(self.total)}"
        else:
            bar, amount = " " * (int(elapsed * 10) % (_BAR_WIDTH - 2)) + "###", _size(done)
        self._show(bar, f"{amount}, {_size(done / elapsed)}/s")

    def count(self, done: int, total: int) -> None:
        """Progress through several inputs."""
        if self._shown:
            self._show("#" * round(done / total * _BAR_WIDTH), f"{done:,} of {total:,} inputs")

    def _show(self, bar: str, figures: str) -> None:
        line = f"[{bar:{_BAR_WIDTH}}] {figures}"
        # A line that wraps cannot be drawn over.
        room = _columns() - 1
        self._draw(line if len(line) <= room else figures[:room])

    def _draw(self, line: str) -> None:
        if line or self._is_drawn:
            print(_CLEAR_LINE + line, end="", file=sys.stderr, flush=True)
        self._is_drawn = bool(line)


def _columns() -> int:
    """Return the width of the terminal on standard error. Not every terminal reports one."""
    try:
        return os.get_terminal_size(sys.stderr.fileno()).columns or _USUAL_COLUMNS
    except OSError:
        return _USUAL_COLUMNS


def _size(count: float) -> str:
    return f"{count / 1e6:,.1f} MB" if count >= 1e6 else f"{count / 1e3:.1f} kB"


def print_lines(lines: Iterable[str]) -> None:
    """Characters that would steer a terminal, or that it cannot show, are escaped."""
    diagnostics.done()
    encoding = sys.stdout.encoding or "ascii"
    for line in lines:
        print(printable(line).encode(encoding, "backslashreplace").decode(encoding))
    sys.stdout.flush()
