"""The two ways of reading an open source: as a stream of chunks, or by ranges."""

import io
import os
import stat
import threading
from collections.abc import AsyncIterable, Awaitable, Callable, Iterable
from typing import IO, Any, NamedTuple, TypeAlias

from nitfstream.errors import LinkError, TruncatedError, UsageError
from nitfstream.limits import MIB
from nitfstream.spool import is_spooled
from nitfstream.transport.descriptors import descriptor, is_ready, wait_for
from nitfstream.transport.link import Version

CHUNK_SIZE = MIB
CLOSING_SECONDS = 0.25
"""How long a sender that has no more to send may take to close its end."""

Bytes: TypeAlias = bytes | bytearray | memoryview
Data: TypeAlias = bytes | memoryview

# macOS refuses to read 2 GiB in one call.
_LONGEST_READ = 1024 * MIB
_COMPARED_START = 4096


class HeaderPatch(NamedTuple):
    """The patched start of a file that is being followed, or None to say that one will come."""

    prefix: bytes | None


Chunk: TypeAlias = bytes | HeaderPatch


class ChunkReader:
    """A source's bytes in order, as they arrive."""

    @property
    def can_fill(self) -> bool:
        """Whether `fill` may take the place of the next `read`, which saves a copy."""
        return False

    def read(self) -> Chunk:
        """Return what has arrived, waiting for at least one byte. It is empty at the end."""
        raise NotImplementedError

    def fill(self, buffer: memoryview) -> int:
        """Read into the start of a buffer. Return the count, which is 0 only at the end."""
        raise NotImplementedError

    def is_ready(self) -> bool:
        """Return whether `read` is known not to wait for a sender."""
        return False

    def will_return(self) -> bool:
        """Return whether `read` will return although no more is sent. This may wait a moment."""
        return self.is_ready()


class AsyncChunkReader:
    """A `ChunkReader` for asyncio and Trio."""

    @property
    def can_fill(self) -> bool:
        return False

    async def read(self) -> Chunk:
        raise NotImplementedError

    async def fill(self, buffer: memoryview) -> int:
        raise NotImplementedError


class IterableReader(ChunkReader):
    def __init__(
        self,
        chunks: Iterable[object],
        *,
        is_at_hand: bool = False,
        is_finite: Callable[[], bool] = lambda: False,
    ) -> None:
        self._chunks = filter(None, map(_checked, chunks))
        self._is_at_hand, self._is_finite = is_at_hand, is_finite

    def read(self) -> bytes:
        return next(self._chunks, b"")

    def is_ready(self) -> bool:
        return self._is_at_hand

    def will_return(self) -> bool:
        return self._is_at_hand or self._is_finite()


class FileReader(ChunkReader):
    def __init__(self, file: Any, name: str) -> None:
        self._file = file
        self._descriptor = descriptor(file)
        self._guard = _ChangeGuard.of(self._descriptor, name)
        self._is_stored = isinstance(file, io.BytesIO) or is_spooled(file) or bool(self._guard)
        # `read1` returns what has arrived, where a buffered `read` waits for the full count.
        # That of `BufferedIOBase` itself is only a placeholder that raises.
        is_placeholder = getattr(type(file), "read1", None) is io.BufferedIOBase.read1
        self._has_read1 = hasattr(file, "read1") and not is_placeholder

    @property
    def can_fill(self) -> bool:
        # Exact types only: a subclass may change what `read` gives, and leave `readinto` as it was.
        raw = self._file.raw if type(self._file) is io.BufferedReader else self._file
        return type(raw) is io.FileIO

    def read(self) -> bytes:
        chunk = (self._file.read1 if self._has_read1 else self._file.read)(CHUNK_SIZE)
        while chunk is None and self._descriptor is not None:  # It does not block, and is empty.
            wait_for(self._descriptor)
            chunk = self._file.read(CHUNK_SIZE)
        if self._guard:
            self._guard.check()
        return _checked(chunk)

    def fill(self, buffer: memoryview) -> int:
        read_into = self._file.readinto1 if self._has_read1 else self._file.readinto
        while (count := read_into(buffer)) is None:
            wait_for(self._descriptor)
        if self._guard:
            self._guard.check()
        return int(count)

    def is_ready(self) -> bool:
        return self._is_stored or is_ready(self._descriptor)

    def will_return(self) -> bool:
        return self._is_stored or is_ready(self._descriptor, CLOSING_SECONDS)


class CoroutineReader(AsyncChunkReader):
    """Gets each chunk by awaiting a function."""

    def __init__(self, read: Callable[[], Awaitable[Chunk]]) -> None:
        self._read = read

    async def read(self) -> Chunk:
        return await self._read()


class ThreadedReader(AsyncChunkReader):
    """Does the reads of a blocking reader on worker threads."""

    def __init__(self, reader: ChunkReader) -> None:
        self._reader = reader

    async def read(self) -> Chunk:
        import anyio.to_thread

        # A read that waits for a sender cannot be interrupted, so it is left to end by itself.
        may_wait = not self._reader.is_ready()
        return await anyio.to_thread.run_sync(self._reader.read, abandon_on_cancel=may_wait)


class AsyncStreamReader(AsyncChunkReader):
    """Reads a caller's async stream, file or iterable."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        # Iterating over a stream that has `read` would cut it into lines.
        is_iterated = isinstance(stream, AsyncIterable) and not hasattr(stream, "read")
        self._chunks = aiter(stream) if is_iterated else None

    async def read(self) -> bytes:
        import anyio.abc

        if isinstance(self._stream, anyio.abc.ByteReceiveStream):
            try:
                return await self._stream.receive(CHUNK_SIZE)
            except anyio.EndOfStream:
                return b""
        if self._chunks is None:
            return _checked(await self._stream.read(CHUNK_SIZE))
        while (chunk := await anext(self._chunks, None)) is not None:
            if len(chunk):
                return _checked(chunk)
        return b""


class RangeReader:
    """Any range of a source's bytes. Several threads may read at once."""

    size: int
    gap = 4096
    """Two ranges this close together cost less as one."""
    is_remote = False
    """Whether a request mostly waits, so that several at once are faster."""

    def read(self, start: int, stop: int) -> Data:
        stop = min(stop, self.size)
        data = self.fetch(start, stop) if stop > start else b""
        if len(data) < stop - start:
            raise TruncatedError("the source shrank while it was read", offset=start + len(data))
        return data

    def fetch(self, start: int, stop: int) -> Data:
        """Return the bytes of a range that is not empty and ends within `size`."""
        raise NotImplementedError

    def version(self) -> Version | None:
        """Return what the bytes are a version of, if the source can say."""
        return None

    def has_changed(self) -> bool:
        """Return whether the source is known, without a request, to have other bytes by now."""
        return False


class MemoryRanges(RangeReader):
    def __init__(self, data: memoryview) -> None:
        self._data, self.size = data, len(data)

    def fetch(self, start: int, stop: int) -> Data:
        return self._data[start:stop]


class FileRanges(RangeReader):
    """The ranges of a file that can seek, counted from `origin`. Reading moves its position."""

    def __init__(self, file: IO[bytes], name: str, origin: int = 0) -> None:
        self._file, self._origin = file, origin
        self._lock = threading.Lock()
        file.seek(0, os.SEEK_END)
        self.size = file.tell() - origin
        self._guard = _ChangeGuard.of(descriptor(file), name)

    def fetch(self, start: int, stop: int) -> bytes:
        parts = []
        while start < stop and (part := self._read_some(start, min(stop - start, _LONGEST_READ))):
            parts.append(part)
            start += len(part)
        if self._guard and start == stop:  # The caller reports a short read as such.
            self._guard.check()
        return b"".join(parts)

    def has_changed(self) -> bool:
        return self._guard is not None and self._guard.has_changed()

    def _read_some(self, start: int, count: int) -> bytes:
        with self._lock:
            self._file.seek(self._origin + start)
            return self._file.read(count)


class PathRanges(FileRanges):
    """The ranges of a file that we opened, which threads read without taking turns."""

    def __init__(self, file: IO[bytes], path: str) -> None:
        super().__init__(file, path)
        self._path, self._status = path, os.fstat(file.fileno())

    def version(self) -> Version:
        return Version(os.path.realpath(self._path), str(self._status.st_mtime_ns))

    def has_changed(self) -> bool:
        """A file that has lost its name is still the same, unless another has taken the name."""
        try:
            now, then = os.stat(self._path), self._status
        except OSError:
            return super().has_changed()
        if now.st_ino != then.st_ino:
            return True
        is_as_opened = (now.st_size, now.st_mtime_ns) == (then.st_size, then.st_mtime_ns)
        return not is_as_opened and super().has_changed()

    def _read_some(self, start: int, count: int) -> bytes:
        if hasattr(os, "pread"):
            return os.pread(self._file.fileno(), count, start)
        return super()._read_some(start, count)


class RemoteRanges(RangeReader):
    """The ranges of an object behind a network. Its `head` is at hand, and is not fetched again."""

    gap = 64 * 1024  # About what a network moves in the time that one more request takes.
    is_remote = True

    def __init__(
        self, size: int, request: Callable[[int, int], bytes], version: Version | None, head: bytes
    ) -> None:
        self.size, self._request, self._version, self._head = size, request, version, head

    def fetch(self, start: int, stop: int) -> bytes:
        head = self._head
        if stop <= len(head):
            return head[start:stop]
        rest = self._request(max(start, len(head)), stop)
        return head[start:] + rest if start < len(head) else rest

    def version(self) -> Version | None:
        return self._version


class _ChangeGuard:
    """Keeps the bytes of two versions of a regular file from being joined.

    A file that has only grown, and still starts as it did, is the same version with more to read.
    """

    def __init__(self, fd: int, name: str, status: os.stat_result) -> None:
        self._fd, self._name = fd, name
        self._size, self._modified = status.st_size, status.st_mtime_ns
        self._start = self._read_start(_COMPARED_START)

    @classmethod
    def of(cls, fd: int | None, name: str) -> "_ChangeGuard | None":
        try:
            status = None if fd is None else os.fstat(fd)
        except OSError:  # On Windows, a socket's number is not a descriptor.
            return None
        is_regular = status is not None and stat.S_ISREG(status.st_mode)
        return cls(fd, name, status) if fd is not None and status and is_regular else None

    def check(self) -> None:
        """Raise if the file has changed. Call this after a read, to vouch for that read."""
        if self.has_changed():
            raise LinkError(f"{self._name}: the file changed while it was read")

    def has_changed(self) -> bool:
        status = os.fstat(self._fd)
        if (status.st_size, status.st_mtime_ns) == (self._size, self._modified):
            return False
        if status.st_size <= self._size or self._read_start(len(self._start)) != self._start:
            return True
        self._size, self._modified = status.st_size, status.st_mtime_ns
        return False

    def _read_start(self, count: int) -> bytes:
        return os.pread(self._fd, count, 0) if hasattr(os, "pread") else b""


def _checked(chunk: Any) -> bytes:
    try:
        return chunk if type(chunk) is bytes else bytes(memoryview(chunk))
    except TypeError:
        raise UsageError(f"the source gave {type(chunk).__name__}, expected bytes") from None
