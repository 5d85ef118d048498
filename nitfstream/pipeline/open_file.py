"""`OpenFile`: a source that stays open, with an index of each image that has been asked for.

Invariants:

- Everything that is read is of one version of the file, in this process and in any other.
- Each image is indexed at most once. Threads may share an `OpenFile`.
- A pickled copy has the indexes and no connection. It connects when it is first used.
- A forked child never uses or closes its parent's sockets.
"""

import contextlib
import os
import threading
import weakref
from bisect import bisect_right
from typing import NamedTuple

from nitfstream.errors import UsageError
from nitfstream.limits import Limits
from nitfstream.pipeline.block_index import ImageIndex, WrappedRanges, build_index
from nitfstream.pipeline.consumer import RunContext
from nitfstream.pipeline.workers import CancelToken
from nitfstream.transport.link import Version
from nitfstream.transport.readers import Data, RangeReader
from nitfstream.transport.sources import ByteSource, OpenRanges

_COMPARED_START = 4096

_open_files: "weakref.WeakSet[OpenFile]" = weakref.WeakSet()
_parents_connections: list[contextlib.ExitStack] = []
"""Connections that came with a fork. Collecting one would close it."""


class _Identity(NamedTuple):
    size: int
    start: bytes
    version: Version | None


class OpenFile:
    """A source that can seek. It is opened on first use."""

    def __init__(self, source: ByteSource, limits: Limits | None = None, kept: int = 0) -> None:
        """Up to `kept` bytes that indexing fetches over a network are not fetched again."""
        self.source, self.limits, self._kept = source, limits or Limits(), kept
        self._identity: _Identity | None = None
        self._indexes: dict[int, ImageIndex] = {}
        self._start_unconnected()

    def _start_unconnected(self) -> None:
        self._lock = threading.Lock()
        self._stack = contextlib.ExitStack()
        self._ranges: RangeReader | None = None
        self._readers: dict[int, RangeReader] = {}
        self._refusal: UsageError | None = None
        self._room = self._kept
        # Nobody closes the copy that a worker has unpickled.
        weakref.finalize(self, self._stack.close)
        _open_files.add(self)

    def __getstate__(self) -> dict[str, object]:
        if self.source.is_borrowed:
            raise _not_shared()
        state = {name: vars(self)[name] for name in ("source", "limits", "_kept", "_identity")}
        return state | {"_indexes": dict(self._indexes)}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._start_unconnected()

    def close(self) -> None:
        self._refusal = UsageError(f"{self.source.name} has been closed")
        self._ranges = None
        self._readers.clear()
        self._stack.close()

    @property
    def ranges(self) -> RangeReader:
        if (ranges := self._ranges) is None:
            with self._lock:
                ranges = self._ranges = self._ranges or self._connect()
        return ranges

    def context(self, cancel: CancelToken | None = None) -> RunContext:
        """Return the context for a parse of the source, which leaves it open."""
        return RunContext(OpenRanges(self.ranges, self.source.name), self.limits, cancel)

    def check_unchanged(self) -> None:
        """Raise if a local file has changed. A server says so only in reply to a request."""
        if self.ranges.has_changed():
            raise UsageError(f"{self.source.name} has changed since it was opened")

    def index(self, image: int, most_held: int | None = None) -> tuple[ImageIndex, RangeReader]:
        """Return an image's index, which the first call builds, and the reader of its blocks."""
        if (reader := self._readers.get(image)) is None:
            ranges = self.ranges
            with self._lock:
                reader = self._readers.get(image) or self._reader_of(image, ranges, most_held)
                self._readers[image] = reader
        return self._indexes[image], reader

    def after_fork(self) -> None:
        """Drop what belongs to the parent. A local file is read by `pread`, and so is shared."""
        self._lock = threading.Lock()
        if self.source.is_remote or self.source.is_borrowed:
            _parents_connections.append(self._stack.pop_all())
            self._ranges, self._readers = None, {}
        if self.source.is_borrowed:
            self._refusal = self._refusal or _not_shared()

    def _connect(self) -> RangeReader:
        if self._refusal:
            raise self._refusal.with_traceback(None)
        with contextlib.ExitStack() as stack:
            ranges = stack.enter_context(self.source.ranges(at_any_cost=True))
            if ranges is None:
                raise UsageError(
                    "an open image or a block index needs a source that can seek, which a pipe, "
                    "gzip or a server without ranges cannot; `tiles` reads those in one pass"
                )
            now = _Identity(ranges.size, bytes(ranges.read(0, _COMPARED_START)), ranges.version())
            then = self._identity = self._identity or now
            if now[:2] != then[:2]:
                raise UsageError(f"{self.source.name} is another file than the one that was opened")
            if now.version and then.version and now.version.has_changed_since(then.version):
                raise UsageError(f"{self.source.name} has changed since it was opened")
            self._stack.push(stack.pop_all())
        return ranges

    def _reader_of(self, image: int, ranges: RangeReader, most_held: int | None) -> RangeReader:
        if index := self._indexes.get(image):  # It came from another process.
            return index.fingerprint.verify(ranges)
        if not (ranges.is_remote and self._room):
            self._indexes[image] = build_index(ranges, image, self.limits, most_held)
            return ranges
        keeper = _KeptRanges(ranges, self._room)
        self._indexes[image] = build_index(keeper, image, self.limits, most_held)
        self._room, keeper.room = keeper.room, 0
        return keeper


class _KeptRanges(WrappedRanges):
    """Keeps what a scan fetches, as far as `room` allows, so that its blocks cost no request."""

    def __init__(self, ranges: RangeReader, room: int) -> None:
        super().__init__(ranges)
        self.room = room
        self._starts: list[int] = []
        self._parts: list[Data] = []
        self._lock = threading.Lock()

    def fetch(self, start: int, stop: int) -> Data:
        parts = []
        for at in range(max(0, bisect_right(self._starts, start) - 1), len(self._starts)):
            first, part = self._starts[at], memoryview(self._parts[at])
            if start == stop or not first <= start < first + len(part):
                break
            parts.append(part[start - first : stop - first])
            start += len(parts[-1])
        if start < stop:
            parts.append(memoryview(fresh := self._ranges.read(start, stop)))
            self._keep(start, fresh)
        return parts[0] if len(parts) == 1 else b"".join(parts)

    def _keep(self, start: int, data: Data) -> None:
        with self._lock:
            end = self._starts[-1] + len(self._parts[-1]) if self._starts else 0
            if start >= end and len(data) <= self.room:
                self.room -= len(data)
                self._parts.append(data)
                self._starts.append(start)


def _not_shared() -> UsageError:
    return UsageError("workers cannot share an open file; give its path or URL")


def _after_fork() -> None:
    for file in _open_files:
        file.after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
