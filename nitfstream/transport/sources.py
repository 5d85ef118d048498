"""`ByteSource`: whatever a file is read from. Only `as_source` asks what a caller has given.

What we open, we close. A file object or stream that the caller gave stays open. The libraries of
each URL scheme are imported on first use.
"""

import contextlib
import io
import os
import stat
from collections.abc import (
    AsyncIterable,
    AsyncIterator,
    Awaitable,
    Callable,
    Collection,
    Iterable,
    Iterator,
)
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

from nitfstream.errors import UsageError
from nitfstream.transport.descriptors import can_seek, is_open_at, path_of_open
from nitfstream.transport.link import HEAD_SIZE, HTTP, TCP, Link, as_link, name_of, path_of
from nitfstream.transport.readers import (
    CHUNK_SIZE,
    AsyncChunkReader,
    AsyncStreamReader,
    Bytes,
    Chunk,
    ChunkReader,
    CoroutineReader,
    FileRanges,
    FileReader,
    IterableReader,
    MemoryRanges,
    PathRanges,
    RangeReader,
    RemoteRanges,
    ThreadedReader,
)

if TYPE_CHECKING:  # `info` starts sooner without these.
    from pathlib import Path

    from nitfstream.transport.follow import Follower, ReadRange, Tracker
    from nitfstream.transport.http.resume import Transfer

GZIP_MAGIC = b"\x1f\x8b"

FilePath: TypeAlias = str | os.PathLike[str]


class Readable(Protocol):
    """A binary file. One that does not block returns None while it has nothing."""

    def read(self, size: int, /) -> Bytes | None: ...


class AsyncReadable(Protocol):
    """An `asyncio.StreamReader`, or an async file."""

    def read(self, size: int, /) -> Awaitable[Bytes]: ...


TrackerFactory: TypeAlias = Callable[["ReadRange"], "Tracker"]
"""Factory for the tracker that detects the end of a growing file."""

Job: TypeAlias = Callable[["ByteSource"], object]


class ByteSource:
    """A source that has not been opened. A subclass gives `stream`, and ranges if it has them."""

    name: str
    """Safe to print, and the place to look for a suffix."""
    local_path: str | None = None
    """The same for "a.tif", Link("a.tif") and "file:///a.tif". `pathlib` would slow `info`."""
    offset = 0
    """Where the input starts in a caller's open file."""
    is_borrowed = False
    """Whether it is a caller's open file, which two readers cannot use at once."""
    is_remote = False
    has_cheap_ranges = False
    """Whether ranges cost so little that they beat streaming even for a whole image."""
    opened_as: Literal["stream", "ranges"] | None = None
    """The way in which the source must be read, if a driver has opened it already."""

    def stream(self, track: TrackerFactory | None = None) -> AbstractContextManager[ChunkReader]:
        """Open the source to read it in order. A followed file needs `track`."""
        raise NotImplementedError

    @contextlib.asynccontextmanager
    async def astream(self, track: TrackerFactory | None = None) -> AsyncIterator[AsyncChunkReader]:
        with self.stream(track) as reader:
            yield ThreadedReader(reader)

    def reads_file(self, path: "Path") -> bool:
        """Return whether the source reads the file at `path`, by any name."""
        with contextlib.suppress(OSError):
            return self.local_path is not None and os.path.samefile(self.local_path, path)
        return False

    def reads_object(self, link: Link) -> bool:
        """Return whether the source reads the object at a store's URL."""
        return False

    def absolute(self) -> "ByteSource":
        """Return the same source in a form that does not depend on the working directory."""
        return self

    def may_seek(self) -> bool:
        """Return whether `ranges` is worth a try. This does not wait for a network."""
        return False

    def ranges(self, *, at_any_cost: bool = False) -> AbstractContextManager[RangeReader | None]:
        """Open the source to read ranges. None means that it must be streamed, as gzip must.

        Nothing is consumed. A compressed member of an archive has ranges only `at_any_cost`,
        which is that of inflating everything before each.
        """
        if not self.may_seek():
            return contextlib.nullcontext()
        return _unless_gzip(self._stored_ranges(at_any_cost))

    async def run_seeking(self, job: Job) -> bool:
        """Run `job` on a thread, with a source that it may seek in. False if there is none."""
        if seeks := self.may_seek():
            await _on_own_thread(job, self)
        return seeks

    def _stored_ranges(self, at_any_cost: bool) -> AbstractContextManager[RangeReader | None]:
        raise NotImplementedError


Source: TypeAlias = (
    FilePath
    | Link
    | Bytes
    | Readable
    | Iterable[Bytes]
    | AsyncReadable
    | AsyncIterable[Bytes]
    | ByteSource
)
"""Where a file is read from: a path, URL, `Link`, bytes, binary file or iterable of bytes.

The async calls also take an async iterable, an anyio or Trio stream, or an `asyncio.StreamReader`.

Examples:
    >>> import nitfstream
    >>> nitfstream.write("scene.ntf", [[1.0, 2.0]])
    >>> with open("scene.ntf", "rb") as file:
    ...     nitfstream.read(file).shape
    (1, 1, 2)
"""


def as_source(given: Source) -> ByteSource:
    """Return the object for a caller's source. It does not open or read anything."""
    if isinstance(given, ByteSource):
        return given
    if link := as_link(given):
        if (path := path_of(link)) is not None:
            return FollowedFile(link) if link.follow and not _is_special(path) else LocalFile(path)
        if link.scheme in HTTP:
            return HttpSource(link)
        return TcpSource(link) if link.scheme in TCP else StoreSource(link)
    if isinstance(given, bytes | bytearray | memoryview):
        return Memory(given)
    if isinstance(given, io.TextIOBase):
        raise UsageError("the file is open in text mode; open it with 'rb'")
    if _is_async(given):
        return AsyncStream(given)
    if hasattr(given, "read"):
        return FileObject(given)
    if isinstance(given, Iterable):
        return Chunks(given)
    raise UsageError(f"cannot read from {type(given).__name__}")


class LocalFile(ByteSource):
    """A path, which may also be that of a FIFO or a device."""

    has_cheap_ranges = True

    def __init__(self, path: str) -> None:
        self.name = self.local_path = path

    @contextlib.contextmanager
    def stream(self, track: TrackerFactory | None = None) -> Iterator[ChunkReader]:
        with open(self.name, "rb", buffering=0) as file:
            yield FileReader(file, self.name)

    @contextlib.asynccontextmanager
    async def astream(self, track: TrackerFactory | None = None) -> AsyncIterator[AsyncChunkReader]:
        from nitfstream.transport.async_io import is_fifo, open_fifo

        if is_fifo(self.name):
            with await open_fifo(self.name, "r") as fifo:
                async with FileObject(fifo).astream() as reader:
                    yield reader
        else:
            async with super().astream() as reader:
                yield reader

    def absolute(self) -> ByteSource:
        # `abspath` would drop "link/..", and so might name another file.
        return self if os.path.isabs(self.name) else LocalFile(os.path.join(os.getcwd(), self.name))

    def may_seek(self) -> bool:
        return stat.S_ISREG(os.stat(self.name).st_mode)

    @contextlib.contextmanager
    def _stored_ranges(self, at_any_cost: bool) -> Iterator[RangeReader]:
        with open(self.name, "rb", buffering=0) as file:
            yield PathRanges(file, self.name)


class FollowedFile(ByteSource):
    """A path that is read while another program writes it."""

    def __init__(self, link: Link) -> None:
        self._link, self.name, self.local_path = link, str(link), os.fspath(link.url)

    def stream(self, track: TrackerFactory | None = None) -> AbstractContextManager["Follower"]:
        from nitfstream.transport.follow import Follower

        if track is None:
            raise UsageError(
                f"{self.name} cannot be followed here, because nothing tells where it ends"
            )
        return contextlib.closing(Follower(self._link, track))

    @contextlib.asynccontextmanager
    async def astream(self, track: TrackerFactory | None = None) -> AsyncIterator[AsyncChunkReader]:
        with self.stream(track) as follower:
            yield CoroutineReader(follower.aread)


class Memory(ByteSource):
    name = "the input"
    has_cheap_ranges = True

    def __init__(self, data: Bytes) -> None:
        self._data = data

    @contextlib.contextmanager
    def stream(self, track: TrackerFactory | None = None) -> Iterator[ChunkReader]:
        view = memoryview(self._data).cast("B")
        starts = range(0, len(view), CHUNK_SIZE)
        yield IterableReader((view[at : at + CHUNK_SIZE] for at in starts), is_at_hand=True)

    @contextlib.asynccontextmanager
    async def astream(self, track: TrackerFactory | None = None) -> AsyncIterator[AsyncChunkReader]:
        with self.stream() as reader:

            async def read() -> Chunk:  # It never waits, so it needs no thread.
                return reader.read()

            yield CoroutineReader(read)

    def may_seek(self) -> bool:
        return True

    def _stored_ranges(self, at_any_cost: bool) -> AbstractContextManager[RangeReader]:
        return contextlib.nullcontext(MemoryRanges(memoryview(self._data).cast("B")))


class FileObject(ByteSource):
    """A caller's open file. The input starts where the file stood when it was given."""

    is_borrowed = True

    def __init__(self, file: Any) -> None:
        self._file, self.name = file, name_of(file, "the input")
        is_seekable = not hasattr(file, "encoding") and can_seek(file)
        self._origin = file.tell() if is_seekable else None
        self.offset = self._origin or 0
        self.local_path = path_of_open(file) if self._origin == 0 else None

    def reads_file(self, path: "Path") -> bool:
        return is_open_at(self._file, path)

    def stream(self, track: TrackerFactory | None = None) -> AbstractContextManager[ChunkReader]:
        return contextlib.nullcontext(FileReader(self._file, self.name))

    @contextlib.asynccontextmanager
    async def astream(self, track: TrackerFactory | None = None) -> AsyncIterator[AsyncChunkReader]:
        from nitfstream.transport.async_io import pipe_reader

        read = pipe_reader(self._file)
        yield CoroutineReader(read) if read else ThreadedReader(FileReader(self._file, self.name))

    def may_seek(self) -> bool:
        return self._origin is not None

    @contextlib.contextmanager
    def _stored_ranges(self, at_any_cost: bool) -> Iterator[RangeReader]:
        position = self._file.tell()
        try:
            yield FileRanges(self._file, self.name, self._origin or 0)
        finally:
            if not getattr(self._file, "closed", False):
                self._file.seek(position)


class Chunks(ByteSource):
    name = "the input"

    def __init__(self, chunks: Iterable[object]) -> None:
        self._chunks = chunks

    def stream(self, track: TrackerFactory | None = None) -> AbstractContextManager[ChunkReader]:
        is_at_hand = isinstance(self._chunks, Collection)
        return contextlib.nullcontext(IterableReader(self._chunks, is_at_hand=is_at_hand))


class AsyncStream(ByteSource):
    name = "the input"

    def __init__(self, stream: object) -> None:
        self._stream = stream

    def stream(self, track: TrackerFactory | None = None) -> AbstractContextManager[ChunkReader]:
        raise UsageError("the source is asynchronous; use aparse or aread")

    @contextlib.asynccontextmanager
    async def astream(self, track: TrackerFactory | None = None) -> AsyncIterator[AsyncChunkReader]:
        yield AsyncStreamReader(self._stream)


class OpenRanges(ByteSource):
    """A source whose ranges are open already, and stay open after it has been read."""

    opened_as = "ranges"

    def __init__(self, ranges: RangeReader, name: str) -> None:
        self._ranges, self.name, self.is_remote = ranges, name, ranges.is_remote

    def may_seek(self) -> bool:
        return True

    def _stored_ranges(self, at_any_cost: bool) -> AbstractContextManager[RangeReader]:
        return contextlib.nullcontext(self._ranges)


class _RemoteSource(ByteSource):
    is_remote = True

    def __init__(self, link: Link) -> None:
        self._link, self.name = link, str(link)


class TcpSource(_RemoteSource):
    def stream(self, track: TrackerFactory | None = None) -> AbstractContextManager[ChunkReader]:
        from nitfstream.transport.tcp.sync import open_reader

        return open_reader(self._link)

    @contextlib.asynccontextmanager
    async def astream(self, track: TrackerFactory | None = None) -> AsyncIterator[AsyncChunkReader]:
        from nitfstream.transport.tcp.aio import connect, open_plain_reader

        async with (open_plain_reader if self._link.scheme == "tcp" else connect)(
            self._link
        ) as reader:
            yield reader


class HttpSource(_RemoteSource):
    @contextlib.contextmanager
    def stream(self, track: TrackerFactory | None = None) -> Iterator[ChunkReader]:
        from nitfstream.transport.http import sync
        from nitfstream.transport.http.resume import Transfer

        transfer = Transfer(self._link)
        with contextlib.closing(sync.chunks(transfer)) as chunks:
            yield IterableReader(chunks, is_finite=lambda: transfer.size is not None)

    @contextlib.asynccontextmanager
    async def astream(self, track: TrackerFactory | None = None) -> AsyncIterator[AsyncChunkReader]:
        from nitfstream.transport.http import aio

        async with aio.open_reader(self._link) as read:
            yield CoroutineReader(read)

    def may_seek(self) -> bool:
        return True

    async def run_seeking(self, job: Job) -> bool:
        """The requests are made by the event loop, where cancelling interrupts them."""
        from nitfstream.transport.http import aio

        async def unless_gzip(whole: "Transfer", fetch: Callable[[int, int], bytes]) -> bool:
            # If the first bytes were lost, only a stream can tell without blocking.
            if is_plain := not GZIP_MAGIC.startswith(whole.head[: len(GZIP_MAGIC)]):
                await _on_own_thread(job, OpenRanges(_http_ranges(whole, fetch), self.name))
            return is_plain

        return await aio.run_on_ranges(self._link, unless_gzip)

    @contextlib.contextmanager
    def _stored_ranges(self, at_any_cost: bool) -> Iterator[RangeReader | None]:
        from nitfstream.transport.http import sync

        with sync.open_ranges(self._link) as found:
            yield _http_ranges(*found) if found else None


class StoreSource(_RemoteSource):
    """Any other URL, through fsspec."""

    def reads_object(self, link: Link) -> bool:
        from nitfstream.transport.object_store import is_same_object

        return is_same_object(self._link, link)

    @contextlib.contextmanager
    def stream(self, track: TrackerFactory | None = None) -> Iterator[ChunkReader]:
        from nitfstream.transport.object_store import object_chunks

        with contextlib.closing(object_chunks(self._link)) as chunks:
            yield IterableReader(chunks, is_finite=lambda: True)

    @contextlib.asynccontextmanager
    async def astream(self, track: TrackerFactory | None = None) -> AsyncIterator[AsyncChunkReader]:
        from nitfstream.transport.object_store import object_chunks

        # A cancelled read may still be running the generator, so it cannot be closed here.
        yield ThreadedReader(IterableReader(object_chunks(self._link)))

    def may_seek(self) -> bool:
        return True

    @contextlib.contextmanager
    def _stored_ranges(self, at_any_cost: bool) -> Iterator[RangeReader | None]:
        from nitfstream.transport.object_store import StoredObject

        with contextlib.closing(StoredObject(self._link)) as stored:
            if stored.is_sequential and not at_any_cost:
                yield None
            else:
                head = stored.fetch(0, min(stored.size, HEAD_SIZE)) if stored.size else b""
                yield RemoteRanges(stored.size, stored.fetch, stored.version, head)


@contextlib.contextmanager
def _unless_gzip(
    stored: AbstractContextManager[RangeReader | None],
) -> Iterator[RangeReader | None]:
    with stored as ranges:
        is_gzip = ranges is not None and ranges.read(0, len(GZIP_MAGIC)) == GZIP_MAGIC
        yield None if is_gzip else ranges


def _http_ranges(whole: "Transfer", fetch: Callable[[int, int], bytes]) -> RangeReader:
    return RemoteRanges(whole.size or 0, fetch, whole.version, whole.head)


async def _on_own_thread(job: Job, source: ByteSource) -> None:
    import anyio.to_thread

    # The job holds its thread while it waits for requests, which may need the shared pool.
    await anyio.to_thread.run_sync(job, source, limiter=anyio.CapacityLimiter(1))


def _is_special(path: str) -> bool:
    """Return whether a path is that of a pipe or a device, which waits for its writer anyway."""
    return os.path.exists(path) and not os.path.isfile(path)


def _is_async(given: object) -> bool:
    import inspect

    awaits = inspect.iscoroutinefunction(getattr(given, "read", None))
    return awaits or isinstance(given, AsyncIterable)
