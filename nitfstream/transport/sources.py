"""Everything that can be read from, as one `Feed` or `AsyncFeed`.

What we open, we close. A file object or stream that the caller gave stays open.

Reading a URL, by its scheme. Each scheme's libraries are imported on first use.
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
    Generator,
    Iterable,
    Iterator,
)
from dataclasses import dataclass
from typing import IO, Any, NamedTuple, Protocol, TypeAlias, TypeGuard

from nitfstream.errors import UsageError
from nitfstream.limits import MIB
from nitfstream.spool import is_spooled
from nitfstream.transport.descriptors import descriptor, is_ready, wait_for
from nitfstream.transport.follow import Follower, ReadRange, Tracker
from nitfstream.transport.link import HTTP, TCP, Link, resolve


def url_chunks(link: Link) -> Generator[bytes, None, None]:
    """For any scheme but those of TCP, whose reader can do more."""
    if link.scheme in HTTP:
        pass
    else:
        from nitfstream.transport.object_store import object_chunks
    yield from object_chunks(link)


@contextlib.asynccontextmanager
async def open_url_reader(link: Link) -> AsyncIterator[Callable[[], Awaitable[bytes]]]:
    import anyio.to_thread

    if link.scheme in HTTP:
        from nitfstream.transport.http import aio

        async with aio.open_reader(link) as read:
            yield read
    elif link.scheme in TCP:
        from nitfstream.transport.tcp.aio import connect

        async with connect(link) as connection:
            yield connection.read
    else:
        stored = url_chunks(link)
        # fsspec's calls cannot be interrupted, so cancelling leaves one to end by itself.
        yield lambda: anyio.to_thread.run_sync(next, stored, b"", abandon_on_cancel=True)


CHUNK_SIZE = MIB

Bytes: TypeAlias = bytes | bytearray | memoryview
Data: TypeAlias = bytes | memoryview
FilePath: TypeAlias = str | os.PathLike[str]


class Readable(Protocol):
    """A binary file. One that does not block returns None while it has nothing."""

    def read(self, size: int, /) -> Bytes | None: ...


class AsyncReadable(Protocol):
    """An `asyncio.StreamReader`, or an async file."""

    def read(self, size: int, /) -> Awaitable[Bytes]: ...


Source: TypeAlias = (
    FilePath | Link | Bytes | Readable | Iterable[Bytes] | AsyncReadable | AsyncIterable[Bytes]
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


class HeaderPatch(NamedTuple):
    """From a feed that follows a growing file: its patched start, or None for "one will come"."""

    prefix: bytes | None


Chunk: TypeAlias = bytes | HeaderPatch

Fill: TypeAlias = Callable[[memoryview], int]
"""Reads into the start of a buffer. Returns the count, which is 0 only at the end."""
AsyncFill: TypeAlias = Callable[[memoryview], Awaitable[int]]

Track: TypeAlias = Callable[[ReadRange], Tracker[Chunk]]
"""Makes what tells where a followed file ends."""


@dataclass(frozen=True)
class ChunkReader:
    read: Callable[[], Chunk]
    """Returns what has arrived, waiting for at least one byte. Empty at the end."""
    ready: Callable[[], bool] = lambda: False
    """Whether `read` is known to return without waiting for a sender."""
    filler: Callable[[], Fill | None] = lambda: None
    """A way to do the next `read` without a copy, if there is one."""


@dataclass(frozen=True)
class AsyncChunkReader:
    """As `Feed`. Calling it reads."""

    read: Callable[[], Awaitable[Chunk]]
    filler: Callable[[], AsyncFill | None] = lambda: None

    def __call__(self) -> Awaitable[Chunk]:
        return self.read()


def is_path(source: object) -> bool:
    return isinstance(resolve(source), str | os.PathLike)


def is_buffer(source: object) -> TypeGuard[Bytes]:
    return isinstance(source, bytes | bytearray | memoryview)


def is_async(source: object) -> bool:
    import inspect

    awaits = inspect.iscoroutinefunction(getattr(source, "read", None))
    return awaits or isinstance(source, AsyncIterable)


@contextlib.contextmanager
def open_feed(given: Source, track: Track | None = None) -> Iterator[ChunkReader]:
    source = _resolved(given)
    if isinstance(source, Link) and source.follow:
        with _following(source, track) as follower:
            yield ChunkReader(follower.read)
    elif isinstance(source, Link) and source.scheme in TCP:
        from nitfstream.transport.tcp.sync import open_reader

        with open_reader(source) as reader:
            yield ChunkReader(reader.read, reader.is_ready, lambda: reader.fill)
    elif isinstance(source, Link):
        with contextlib.closing(url_chunks(source)) as chunks:
            yield ChunkReader(lambda: next(chunks, b""))
    elif is_path(source):
        with open(source, "rb", buffering=0) as file:
            yield _file_feed(file)
    elif is_buffer(source):
        yield ChunkReader(_next_of(_slices(source)), lambda: True)
    elif isinstance(source, io.TextIOBase):
        raise UsageError("the file is open in text mode; open it with 'rb'")
    elif is_async(source):
        raise UsageError("the source is asynchronous; use aparse or aread")
    elif hasattr(source, "read"):
        yield _file_feed(source)
    elif isinstance(source, Iterable):
        yield ChunkReader(_next_of(source))
    else:
        raise UsageError(f"cannot read from {type(source).__name__}")


@contextlib.asynccontextmanager
async def open_async_feed(
    given: Source, track: Track | None = None
) -> AsyncIterator[AsyncChunkReader]:
    import anyio.to_thread

    from nitfstream.transport.async_io import is_fifo, open_fifo, pipe_reader

    source = _resolved(given)
    async with contextlib.AsyncExitStack() as stack:
        if is_path(source) and is_fifo(source):
            source = stack.enter_context(await open_fifo(source, "r"))
        if isinstance(source, Link) and source.follow:
            yield AsyncChunkReader(stack.enter_context(_following(source, track)).aread)
        elif isinstance(source, Link) and source.scheme == "tcp":
            from nitfstream.transport.tcp.aio import open_plain_reader

            reader = await stack.enter_async_context(open_plain_reader(source))
            yield AsyncChunkReader(reader.read, lambda: reader.fill)
        elif isinstance(source, Link):
            yield AsyncChunkReader(await stack.enter_async_context(open_url_reader(source)))
        elif is_async(source):
            yield _stream_feed(source)
        elif read_pipe := pipe_reader(source):
            yield AsyncChunkReader(read_pipe)
        else:
            feed = stack.enter_context(open_feed(source))

            async def read() -> Chunk:
                if is_buffer(source):
                    return feed.read()
                # A read that waits for a sender cannot be interrupted, so it is left behind.
                return await anyio.to_thread.run_sync(feed.read, abandon_on_cancel=not feed.ready())

            yield AsyncChunkReader(read)


def _resolved(given: Source) -> Any:
    source = resolve(given)
    if isinstance(source, Link) and source.follow:
        with contextlib.suppress(FileNotFoundError):
            if not stat.S_ISREG(os.stat(source.url).st_mode):
                return source.url  # A pipe waits for its writer in any case.
    return source


def _following(link: Link, track: Track | None) -> contextlib.closing[Follower[Chunk]]:
    if track is None:
        raise UsageError(f"{link} cannot be followed here, because nothing tells where it ends")
    return contextlib.closing(Follower(link, track))


def _file_feed(file: IO[bytes]) -> ChunkReader:
    # `read1` returns what has arrived, where a buffered `read` waits for the full count.
    read_some = getattr(file, "read1", None) if _has_read1(file) else None
    fd = descriptor(file)
    on_disk = (
        isinstance(file, io.BytesIO)
        or is_spooled(file)
        or (fd is not None and stat.S_ISREG(os.fstat(fd).st_mode))
    )

    def read() -> bytes:
        chunk = (read_some or file.read)(CHUNK_SIZE)
        while chunk is None and fd is not None:  # A non-blocking file had nothing yet.
            wait_for(fd)
            chunk = file.read(CHUNK_SIZE)
        return _checked(chunk)

    # Exact types only: a subclass may change what `read` gives, and leave `readinto` as it was.
    raw = file.raw if type(file) is io.BufferedReader else file
    read_into = getattr(file, "readinto1" if read_some else "readinto", None)

    def fill(buffer: memoryview) -> int:
        assert read_into
        while (count := read_into(buffer)) is None:
            wait_for(fd)
        return int(count)

    filler = fill if type(raw) is io.FileIO else None
    return ChunkReader(read, lambda: on_disk or is_ready(fd), lambda: filler)


def _has_read1(file: IO[bytes]) -> bool:
    """`BufferedIOBase.read1` is only a placeholder that raises."""
    return getattr(type(file), "read1", None) is not io.BufferedIOBase.read1


def _stream_feed(source: Any) -> AsyncChunkReader:
    import anyio.abc

    chunks = aiter(source) if isinstance(source, AsyncIterable) else None

    async def read() -> bytes:
        if isinstance(source, anyio.abc.ByteReceiveStream):
            try:
                return await source.receive(CHUNK_SIZE)
            except anyio.EndOfStream:
                return b""
        # Iterating over a stream that has `read` would cut it into lines.
        if hasattr(source, "read") or chunks is None:
            return _checked(await source.read(CHUNK_SIZE))
        while (chunk := await anext(chunks, None)) is not None:
            if len(chunk):
                return _checked(chunk)
        return b""

    return AsyncChunkReader(read)


def _slices(data: Bytes) -> Iterator[bytes]:
    view = memoryview(data).cast("B")
    for start in range(0, len(view), CHUNK_SIZE):
        yield bytes(view[start : start + CHUNK_SIZE])


def _next_of(chunks: Iterable[Any]) -> Callable[[], bytes]:
    filled = filter(None, map(_checked, chunks))
    return lambda: next(filled, b"")


def _checked(chunk: Any) -> bytes:
    try:
        return chunk if type(chunk) is bytes else bytes(memoryview(chunk))
    except TypeError:
        raise UsageError(f"the source gave {type(chunk).__name__}, expected bytes") from None
