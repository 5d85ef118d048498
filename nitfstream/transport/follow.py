"""A file that is still being written.

No file says that it is finished, so the caller gives a `Tracker` that can tell from its contents.
"""

import contextlib
import glob
import io
import os
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Protocol, TypeAlias

from nitfstream.errors import LinkError
from nitfstream.transport.atomic import temporary_stem
from nitfstream.transport.descriptors import is_abandoned, open_without_holding
from nitfstream.transport.link import Link, failure, stalled
from nitfstream.transport.readers import Chunk, ChunkReader

ReadRange: TypeAlias = Callable[[int, int], bytes]
"""Reads the bytes from `start` to `stop`, as far as they have been written."""

_POLL_SECONDS = 0.02


class Tracker(Protocol):
    position: int
    """How many bytes have gone out."""
    end: int | None
    """The size of the finished file, once that is known."""

    def advance(self, size: int) -> Chunk | None:
        """Return the next chunk of a file that now has `size` bytes, or None if none has come."""


class Follower(ChunkReader):
    def __init__(self, link: Link, track: Callable[[ReadRange], Tracker]) -> None:
        self._link = link
        self._track = track
        self._tracker = track(lambda start, stop: _read_range(self._file, start, stop))
        self._file: io.FileIO | None = None
        self._first_sizes: dict[str, int] = {}
        self._last_progress = time.monotonic()
        # A task that asyncio cancels does not wait for its thread, so `close` can overtake `_poll`.
        self._lock = threading.Lock()
        self._is_closed = False

    def read(self) -> Chunk:
        while (chunk := self._poll()) is None:
            time.sleep(_POLL_SECONDS)
        return chunk

    async def aread(self) -> Chunk:
        import anyio.to_thread

        while (chunk := await anyio.to_thread.run_sync(self._poll)) is None:
            await anyio.sleep(_POLL_SECONDS)
        return chunk

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            if self._file:
                self._file.close()

    def _poll(self) -> Chunk | None:
        with self._lock:
            if self._is_closed:
                raise self._error("the file is no longer followed")
            chunk = self._advance()
        waited = time.monotonic() - self._last_progress
        if chunk is not None:
            self._last_progress += waited
        elif self._link.timeout and waited > self._link.timeout:
            missing = f"no such file appeared in {self._link.timeout:g} s"
            raise self._error(stalled(self._link) if self._file else missing)
        return chunk

    def _advance(self) -> Chunk | None:
        self._file = self._file or self._open_newest()
        if not self._file:
            return None
        # This comes before the read, so that a file that is finished and then removed is whole.
        status = os.fstat(self._file.fileno())
        chunk = self._tracker.advance(status.st_size)
        if chunk is None and status.st_size < self._tracker.position:
            raise self._error("the file shrank")
        if chunk is None and not status.st_nlink:
            raise self._error("the file was removed before it was complete")
        return chunk

    def _error(self, reason: str) -> LinkError:
        return failure(self._link, reason, self._tracker.position, self._tracker.end)

    def _open_newest(self) -> io.FileIO | None:
        """Open the path, or the `.part` file that a writer will rename to it."""
        path, timeout = os.fspath(self._link.url), self._link.timeout
        found = []
        for name in (*glob.glob(f"{glob.escape(temporary_stem(path))}.*.part"), path):
            with contextlib.suppress(FileNotFoundError):
                status = os.stat(name)
                if name == path or not (timeout and time.time() - status.st_mtime > timeout):
                    found.append((status.st_mtime, name, status.st_size))
        if not found:
            return None
        _, name, size = max(found)
        with contextlib.suppress(FileNotFoundError):
            if name == path or self._will_end(name, size):
                return open_without_holding(name)
        return None

    def _will_end(self, part: str, size: int) -> bool:
        """Return whether a `.part` file has a writer, is growing, or is whole already.

        A killed writer leaves its file behind, and bytes that have gone out cannot be taken back.
        """
        if size > self._first_sizes.setdefault(part, size) or not is_abandoned(part):
            return True
        with open_without_holding(part) as file:
            tracker = self._track(partial(_read_range, file))
            tracker.advance(size)
        return tracker.end is not None and tracker.end <= size


def _read_range(file: io.FileIO | None, start: int, stop: int) -> bytes:
    assert file
    file.seek(start)
    return file.read(stop - start)
