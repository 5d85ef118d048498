"""`PeriodicFile`: a local file that a thread replaces, in one step, while its content grows.

The thread keeps its own time. So what arrived just before a link stalled is shown during the stall.
"""

import contextlib
import math
import threading
from collections.abc import Callable, Iterator

from nitfstream import diagnostics
from nitfstream.errors import UsageError
from nitfstream.transport.atomic import AtomicFile
from nitfstream.transport.sinks import ByteSink


class PeriodicFile:
    """Interim versions of an output. Its owner writes the last version itself, after `stop`."""

    def __init__(self, sink: ByteSink, every: float, render: Callable[[], bytes | None]) -> None:
        """`render` returns the file's bytes, or None while there is nothing to show."""
        if not (isinstance(every, int | float) and 0 < every < math.inf):
            raise UsageError(f"every is {every!r}, expected a number of seconds above 0")
        path = sink.local_path
        if path is None or (path.exists() and not path.is_file()):
            raise UsageError(f"every needs a local file that it can replace, not {sink.name}")
        self.is_written = False
        self._path, self._force, self._every, self._render = path, sink.force, every, render
        self._lock = threading.Lock()
        self._has_changed = False
        self._error: Exception | None = None
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._work, daemon=True)

    @contextlib.contextmanager
    def changing(self) -> Iterator[None]:
        """Keep `render` from running while the content is changed. The first use starts it."""
        if self._thread.ident is None:
            self._thread.start()
        with self._lock:
            self._has_changed = True
            yield

    def stop(self) -> None:
        self._stopping.set()
        if self._thread.ident is not None:
            self._thread.join()
        if self._error:
            diagnostics.warn(f"{self._path} was not always kept up to date: {self._error}")

    def remove(self) -> None:
        """Remove the interim version, if there is one."""
        if self.is_written:
            self._path.resolve().unlink(missing_ok=True)

    def _work(self) -> None:
        while not self._stopping.wait(min(self._every, threading.TIMEOUT_MAX)):
            try:
                self._replace()
            except Exception as error:  # The run goes on, and the next attempt may succeed.
                self._error, self._has_changed = error, True

    def _replace(self) -> None:
        with self._lock:
            data = self._render() if self._has_changed else None
            self._has_changed = False
        if data:
            with AtomicFile(self._path, force=self._force or self.is_written, buffered=True) as new:
                new.file.write(data)
                new.commit()
            self.is_written = True
