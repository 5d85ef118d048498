"""Hooks: telling a program or a function of each receipt, at least once.

    enqueue -> FOLDER/exec/ID.json -> the hook's thread calls it -> the file is removed

Invariants:

- A receipt's file is on disk before `enqueue` returns, and is removed only after the hook has
  succeeded. So a crash may repeat a delivery, and never loses one.
- Each hook has its own folder and thread. One that fails or hangs holds up no upload, and no other
  hook. A receipt that failed goes to the back, and is tried again for as long as it takes.
- A receipt reaches a program only on standard input, so a sender's text is never an argument.
"""

import asyncio
import contextlib
import heapq
import inspect
import json
import logging
import os
import shlex
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any, Protocol, TypeAlias
from urllib.parse import quote

from nitfstream.errors import UsageError
from nitfstream.transport.atomic import AtomicFile, sync_folder

OnReceipt: TypeAlias = Callable[[dict[str, Any]], object]

_log = logging.getLogger("nitfstream")

_LONGEST_PAUSE = 300.0
_POLL_SECONDS = 0.1
_MOST_OVERDUE_CALLS = 8
_SHELL_OPERATORS = {"|", "||", "&", "&&", ";", "<", ">", ">>", "2>", "2>&1"}
_STDERR = 2


class Hooks:
    """The hooks of one receiver, with the receipts that they have still to take."""

    def __init__(
        self,
        folder: Path,
        command: str | Sequence[str] | None = None,
        on_receipt: OnReceipt | None = None,
        *,
        timeout: float = 60.0,
        first_pause: float = 1.0,
    ) -> None:
        """A call fails after `timeout` seconds. The pause before a retry doubles each time."""
        self._function = _Function(on_receipt) if on_receipt else None
        hooks = {"exec": _Program(command) if command else None, "on_receipt": self._function}
        self.queues = [
            HookQueue(folder / name, hook, timeout, first_pause)
            for name, hook in hooks.items()
            if hook
        ]

    def enqueue(self, id: str, receipt: Mapping[str, object]) -> None:
        """Put a receipt on disk for each hook, unless one with this id is waiting there."""
        for queue in self.queues:
            queue.put(id, receipt)

    def start(self, loop: asyncio.AbstractEventLoop | None = None) -> None:
        """Start delivering. An async `on_receipt` runs on `loop`, by default the caller's."""
        if self._function:
            with contextlib.suppress(RuntimeError):
                self._function.loop = loop or asyncio.get_running_loop()
        for queue in self.queues:
            queue.start()

    def close(self, grace: float = 10.0) -> None:
        """Deliver what is due for up to `grace` seconds, and leave the rest for the next start."""
        for queue in self.queues:
            queue.stop_after(grace)
        for queue in self.queues:
            queue.join()


class _HookFailed(Exception):
    """The text says how, as the end of a sentence about the hook."""


class _Hook(Protocol):
    def __call__(self, receipt: Path, is_overdue: Callable[[], bool]) -> None:
        """Deliver the receipt in a file, or raise. Give up as soon as `is_overdue()`."""


class HookQueue:
    """The receipts that one hook has still to take, and the thread that delivers them."""

    def __init__(self, folder: Path, hook: _Hook, timeout: float, first_pause: float) -> None:
        self.name = folder.name
        self.calls = self.errors = 0
        self._folder, self._hook = folder, hook
        self._timeout, self._first_pause = timeout, first_pause
        self._changed = threading.Condition()
        self._pauses: dict[Path, float] = {}
        """For each waiting receipt, the pause that follows its next failure."""
        self._due: list[tuple[float, Path]] = []
        self._stop_at: float | None = None
        self._thread: threading.Thread | None = None

    @property
    def waiting(self) -> int:
        return len(self._pauses)

    def put(self, id: str, receipt: Mapping[str, object]) -> None:
        path = self._folder / f"{quote(id, safe='')}.json"
        if not self._folder.is_dir():
            self._folder.mkdir(parents=True, exist_ok=True)
            sync_folder(self._folder.parent)
        with contextlib.suppress(FileExistsError), AtomicFile(path, buffered=True) as output:
            output.file.write(json.dumps(receipt).encode() + b"\n")
            output.commit(sync=True)
        self._schedule(path)

    def start(self) -> None:
        for path in sorted(self._folder.glob("*.json"), key=os.path.getmtime):
            self._schedule(path)
        self._stop_at = None
        self._thread = threading.Thread(target=self._work, name=self.name, daemon=True)
        self._thread.start()

    def stop_after(self, grace: float) -> None:
        with self._changed:
            self._stop_at = time.monotonic() + grace
            self._changed.notify()

    def join(self) -> None:
        if self._thread:
            self._thread.join()

    def _schedule(self, path: Path) -> None:
        with self._changed:
            if path not in self._pauses and path.exists():
                self._pauses[path] = self._first_pause
                heapq.heappush(self._due, (time.monotonic(), path))
                self._changed.notify()

    def _work(self) -> None:
        while path := self._next():
            self.calls += 1
            try:
                self._call(path)
                with self._changed:
                    path.unlink(missing_ok=True)
                    del self._pauses[path]
            except Exception as error:
                self.errors += 1
                self._retry(path, error)

    def _next(self) -> Path | None:
        """Wait until a receipt is due and return it, or return None when it is time to stop."""
        with self._changed:
            while not self._must_stop():
                wait = self._due[0][0] - time.monotonic() if self._due else None
                if wait is not None and wait <= 0:
                    return heapq.heappop(self._due)[1]
                if self._stop_at is not None:
                    break
                self._changed.wait(wait)
        return None

    def _must_stop(self) -> bool:
        return self._stop_at is not None and time.monotonic() >= self._stop_at

    def _call(self, path: Path) -> None:
        deadline = time.monotonic() + self._timeout
        if path.exists():  # An operator gives up on a receipt by removing its file.
            self._hook(path, lambda: time.monotonic() >= deadline or self._must_stop())

    def _retry(self, path: Path, error: Exception) -> None:
        with self._changed:
            pause = self._pauses[path]
            self._pauses[path] = min(2 * pause, _LONGEST_PAUSE)
            heapq.heappush(self._due, (time.monotonic() + pause, path))
        how = str(error) if isinstance(error, _HookFailed) else f"failed with {error!a}"
        when = f"in {pause:g} s" if self._stop_at is None else "at the next start"
        _log.warning("the %s hook %s for %s, and is tried again %s", self.name, how, path, when)


class _Program:
    """A command that is run without a shell."""

    def __init__(self, command: str | Sequence[str]) -> None:
        words = _split(command) if isinstance(command, str) else list(command)
        if not (words and shutil.which(words[0])):
            raise UsageError(f"the hook {command!r} names no program that can be run")
        self._words = words

    def __call__(self, receipt: Path, is_overdue: Callable[[], bool]) -> None:
        # The receiver's standard output is for receipts. A session of its own keeps Ctrl-C from
        # the program, and lets a timeout end its children too.
        with receipt.open("rb") as stdin:
            child = subprocess.Popen(
                self._words, stdin=stdin, stdout=_STDERR, start_new_session=True
            )
        while child.poll() is None:
            if is_overdue():
                _kill(child)
                raise _HookFailed("did not end in time")
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(_POLL_SECONDS)
        if child.returncode:
            raise _HookFailed(f"ended with status {child.returncode}")


def _split(command: str) -> list[str]:
    try:
        # On Windows a backslash is part of a path.
        words = shlex.split(command.replace("\\", "\\\\") if sys.platform == "win32" else command)
    except ValueError:
        raise UsageError(f"the hook {command!r} has a quotation that does not end") from None
    if _SHELL_OPERATORS.intersection(words):
        raise UsageError(f"the hook {command!r} needs a shell; write it as sh -c '...'")
    return words


def _kill(child: "subprocess.Popen[bytes]") -> None:
    with contextlib.suppress(OSError):
        if sys.platform == "win32":
            child.kill()
        else:
            os.killpg(child.pid, signal.SIGKILL)
    child.wait()


class _Function:
    """A function, called on a thread that can be left behind, since no thread can be killed."""

    def __init__(self, function: OnReceipt) -> None:
        if not callable(function):
            raise UsageError(f"on_receipt is a {type(function).__name__}, expected a function")
        self.loop: asyncio.AbstractEventLoop | None = None
        self._function = function
        self._calls: dict[Path, Future[None]] = {}
        """The calls whose result nobody has seen. A retry waits for such a call again."""

    def __call__(self, receipt: Path, is_overdue: Callable[[], bool]) -> None:
        if receipt not in self._calls:
            if sum(not call.done() for call in self._calls.values()) >= _MOST_OVERDUE_CALLS:
                raise _HookFailed("is still busy with earlier receipts")
            arguments = json.loads(receipt.read_bytes()), Future[None]()
            threading.Thread(target=self._run, args=arguments, daemon=True).start()
            self._calls[receipt] = arguments[1]
        while not (call := self._calls[receipt]).done():
            if is_overdue():
                raise _HookFailed("did not return in time")
            with contextlib.suppress(TimeoutError):
                call.exception(_POLL_SECONDS)
        if error := self._calls.pop(receipt).exception():
            raise _HookFailed(f"raised {error!a}")

    def _run(self, receipt: dict[str, Any], outcome: Future[None]) -> None:
        try:
            result = self._function(receipt)
            if inspect.isawaitable(result) and self.loop:
                asyncio.run_coroutine_threadsafe(_awaited(result), self.loop).result()
            elif inspect.isawaitable(result):
                asyncio.run(_awaited(result))
        except BaseException as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(None)


async def _awaited(result: Awaitable[object]) -> None:
    await result
