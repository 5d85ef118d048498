"""The terminal: reports on standard output, messages and progress on standard error, and signals.

All text is escaped on its way out, so that a file's name or field cannot steer the terminal. Either
stream may be closed, or lose its reader, and the exit status still tells how the work ended.
"""

import contextlib
import os
import signal
import sys
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from types import TracebackType
from typing import TextIO

from nitfstream import diagnostics
from nitfstream.errors import NitfError, NitfWarning, counted
from nitfstream.transport.descriptors import is_terminal

EXPECTED = NitfError, OSError, MemoryError
"""The errors that get one line and no traceback, because they are no fault of this program."""

_BAR_WIDTH = 30
_USUAL_COLUMNS = 80
_SECONDS_BETWEEN_DRAWS = 0.1
_SECONDS_BEFORE_FIRST_DRAW = 0.5
_DRAWS_IN_RATE = 50
_OPENJPH_ERROR = "ojph error"
_CLEAR_LINE = "\r\x1b[K"


def printable(text: str) -> str:
    """Return `text` with every character that could steer a terminal escaped."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def print_lines(lines: Iterable[str]) -> bool:
    """Print lines on standard output, and return False if its reader has gone.

    Characters that would steer a terminal, or that it cannot show, are escaped.
    """
    diagnostics.done()
    if sys.stdout is None:
        return True
    encoding = sys.stdout.encoding or "ascii"
    try:
        for line in lines:
            print(printable(line).encode(encoding, "backslashreplace").decode(encoding))
        sys.stdout.flush()
    except BrokenPipeError:
        silence(sys.stdout)
        return False
    return True


def say(text: str) -> None:
    """Print a message on standard error. The work goes on if nobody reads it."""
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


def is_closed_stdout(error: Exception) -> bool:
    """Return whether an error says only that standard output has lost its reader.

    The error of any other pipe names that pipe, and a socket's is a `LinkError`.
    """
    if not isinstance(error, BrokenPipeError) or sys.stdout is None:
        return False
    try:
        return not error.filename or os.path.samestat(os.stat(error.filename), os.fstat(1))
    except OSError:
        return False


def silence(stream: TextIO) -> None:
    """Point a broken stream at the null device, or Python's last flush of it would fail."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def on_termination(handler: Callable[[int], object]) -> None:
    """Call `handler` with the number of each SIGTERM, and of a SIGHUP that is not being ignored.

    A closing terminal sends SIGHUP twice, and a service manager may send it after SIGTERM. Neither
    must cut the cleaning up short, so SIGHUP is ignored from the first signal on.
    """

    def on_signal(number: int, frame: object) -> None:
        ignore_hangup()
        handler(number)

    with contextlib.suppress(ValueError):  # Only the main thread may set a handler.
        signal.signal(signal.SIGTERM, on_signal)
        if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
            signal.signal(signal.SIGHUP, on_signal)


def ignore_hangup() -> None:
    if sys.platform != "win32":
        signal.signal(signal.SIGHUP, signal.SIG_IGN)


@contextlib.contextmanager
def reporting() -> Iterator[None]:
    """Show the progress and the warnings of the calls in the block."""

    def show(message: Warning | str, category: type[Warning], *location: object) -> None:
        # Other libraries' warnings speak of code that the user of a command has never seen.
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
    """Hide the traceback that imagecodecs prints, through both hooks, for a bad HTJ2K code-block.

    The decoder notices the damage by itself, and reports it in one line.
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

    def __init__(self) -> None:
        self._shown = is_terminal(sys.stderr)
        self._is_drawn = False
        self._began = time.monotonic()
        self._next_draw = self._began + _SECONDS_BEFORE_FIRST_DRAW
        self._sent: deque[tuple[float, int]] = deque(maxlen=_DRAWS_IN_RATE)
        """When an upload was drawn lately, and how far it had got."""
        self._is_uploading = False

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._draw("")

    def tell(self, text: str) -> None:
        say(text)

    def advance(self, done: int, total: int | None) -> None:
        """Show progress through one input, in bytes."""
        if not self._is_uploading and (elapsed := self._elapsed_if_due()):
            bar, amount = _bar(done, total, elapsed)
            self._show(bar, f"{amount}, {_size(done / elapsed)}/s")

    def advance_upload(self, confirmed: int, sent: int, total: int | None, cuts: int) -> None:
        """Show an upload in place of its input. Bytes that await their confirmation are dashes."""
        self._is_uploading = True
        if not (elapsed := self._elapsed_if_due()):
            return
        then, before = next(iter(self._sent), (0, sent))
        self._sent.append((elapsed, sent))
        bar, amount = _bar(confirmed, total, elapsed)
        bar = bar.ljust(len(_bar(sent, total, elapsed)[0]), "-")
        rate = _size(max(0, sent - before) / (elapsed - then))
        self._show(bar, f"{amount} confirmed, {rate}/s, {counted(cuts, 'reconnection')}")

    def _elapsed_if_due(self) -> float | None:
        if not self._shown or (now := time.monotonic()) < self._next_draw:
            return None
        self._next_draw = now + _SECONDS_BETWEEN_DRAWS
        return now - self._began

    def done(self) -> None:
        self._sent = deque(maxlen=_DRAWS_IN_RATE)
        self._draw("")

    def count(self, done: int, total: int) -> None:
        """Show progress through several inputs."""
        if self._shown:
            self._show("#" * round(done / total * _BAR_WIDTH), f"{done:,} of {total:,} inputs")

    def _show(self, bar: str, figures: str) -> None:
        line = f"[{bar:{_BAR_WIDTH}}] {figures}"
        # A line that wraps cannot be drawn over.
        room = _columns() - 1
        if len(line) > room and self._is_uploading:
            line = f"[{bar[::2]:{_BAR_WIDTH // 2}}] {figures}"
        self._draw(line if len(line) <= room else figures[:room])

    def _draw(self, line: str) -> None:
        if line or self._is_drawn:
            with contextlib.suppress(OSError):  # The terminal may have hung up.
                print(_CLEAR_LINE + line, end="", file=sys.stderr, flush=True)
        self._is_drawn = bool(line)


def _bar(done: int, total: int | None, elapsed: float) -> tuple[str, str]:
    """Return the marks of a bar, and the amount in words."""
    if not total:
        return " " * (int(elapsed * 10) % (_BAR_WIDTH - 2)) + "###", _size(done)
    share = min(1, done / total)
    return "#" * round(share * _BAR_WIDTH), f"{share:4.0%} of {_size(total)}"


def _columns() -> int:
    """Return the width of the terminal on standard error. Not every terminal reports one."""
    try:
        return os.get_terminal_size(sys.stderr.fileno()).columns or _USUAL_COLUMNS
    except OSError:
        return _USUAL_COLUMNS


def _size(count: float) -> str:
    return f"{count / 1e6:,.1f} MB" if count >= 1e6 else f"{count / 1e3:.1f} kB"
