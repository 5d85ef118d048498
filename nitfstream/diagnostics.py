"""The diagnostics of one call: warnings for its caller, and progress for a listener.

The listener lives in a context variable, so that a command can show progress while it makes the
same public call as any program does.
"""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Protocol, runtime_checkable

from nitfstream.errors import NitfWarning


class Listener(Protocol):
    def advance(self, done: int, total: int | None) -> None:
        """Show that `done` bytes of the input have been read, of a total that may be unknown."""

    def done(self) -> None:
        """End the progress display, as a result is about to be shown."""

    def tell(self, text: str) -> None:
        """Show news that is neither a warning nor an error, such as a file's being written."""


@runtime_checkable
class UploadListener(Protocol):
    def advance_upload(self, confirmed: int, sent: int, total: int | None, cuts: int) -> None:
        """Show an upload's bytes, and how many times it has reconnected."""


_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextlib.contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextlib.contextmanager
def collecting() -> Iterator[list[str]]:
    """Collect this thread's warnings in a list. `catch_warnings` would take every thread's."""
    texts: list[str] = []
    token = _collected.set(texts)
    try:
        yield texts
    finally:
        _collected.reset(token)


def advance(done: int, total: int | None) -> None:
    if listener := _listener.get():
        listener.advance(done, total)


def upload_listener() -> UploadListener | None:
    listener = _listener.get()
    return listener if isinstance(listener, UploadListener) else None


def done() -> None:
    if listener := _listener.get():
        listener.done()


def info(text: str) -> None:
    if listener := _listener.get():
        listener.tell(text)


def warn(text: str) -> None:
    """Issue a `NitfWarning`, as coming from the line that called into the package."""
    if (texts := _collected.get()) is not None:
        texts.append(text)
        return
    level, frame = 1, sys._getframe()  # noqa: SLF001
    # A `with` block enters the package through contextlib.
    inside = (__package__, "contextlib")
    while frame.f_back and str(frame.f_globals.get("__name__")).split(".")[0] in inside:
        level, frame = level + 1, frame.f_back
    warnings.warn(text, NitfWarning, stacklevel=level)
