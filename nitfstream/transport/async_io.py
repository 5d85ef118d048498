"""Building blocks for asyncio and Trio: pipes that can be waited for, tasks, and `output_of`.

A wait can be cancelled, where a blocking read or write on a thread cannot.
"""

import contextlib
import errno
import io
import os
import socket
import stat
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from typing import Any, Generic, Self, TypeVar

import anyio
import anyio.abc
from anyio.streams.memory import MemoryObjectReceiveStream, MemoryObjectSendStream

from nitfstream.limits import MIB
from nitfstream.transport.descriptors import is_conduit

_POLL_SECONDS = 0.02

T = TypeVar("T")


def is_fifo(path: Any) -> bool:
    return os.name == "posix" and os.path.exists(path) and stat.S_ISFIFO(os.stat(path).st_mode)


async def open_fifo(path: Any, mode: str) -> io.FileIO:
    while True:
        try:
            return io.FileIO(path, mode, opener=lambda at, how: os.open(at, how | os.O_NONBLOCK))
        except OSError as error:
            if error.errno != errno.ENXIO:  # That is a FIFO with no reader yet.
                raise
        await anyio.sleep(_POLL_SECONDS)


def pipe_reader(file: Any) -> Callable[[], Awaitable[bytes]] | None:
    """Return an async read for a pipe or a socket, or None if the file is not plainly one."""
    if (raw := _waitable(file)) is None:
        return None
    # What the caller's own reads left in a buffer does not make the descriptor readable.
    may_be_buffered = type(file) is io.BufferedReader

    async def read() -> bytes:
        nonlocal may_be_buffered
        if may_be_buffered:
            with _not_blocking(raw):
                if buffered := file.read1(MIB):
                    return bytes(buffered)
            may_be_buffered = False
        while True:
            await anyio.wait_readable(raw)
            with contextlib.suppress(BlockingIOError):
                return os.read(raw.fileno(), MIB)

    return read


def pipe_writer(file: Any) -> Callable[[bytes], Awaitable[None]] | None:
    """Return an async write for a pipe or a socket, or None if the file is not plainly one."""
    if (raw := _waitable(file)) is None:
        return None
    may_be_buffered = type(file) is io.BufferedWriter

    async def write(data: bytes) -> None:
        nonlocal may_be_buffered
        view = memoryview(data)
        while view:
            await anyio.wait_writable(raw)
            with _not_blocking(raw), contextlib.suppress(BlockingIOError):
                if may_be_buffered:
                    file.flush()
                    may_be_buffered = False
                view = view[os.write(raw.fileno(), view) :]

    return write


def _waitable(file: Any) -> io.FileIO | socket.socket | None:
    """Return the pipe or socket under a file, if the file's bytes come straight from it."""
    # Exact types only: a subclass or wrapper, such as TLS or gzip, may change or hold bytes.
    raw: Any = file.raw if type(file) in (io.BufferedReader, io.BufferedWriter) else file
    raw = getattr(raw, "_sock", None) if type(raw) is socket.SocketIO else raw
    if os.name != "posix" or type(raw) not in (io.FileIO, socket.socket):
        return None
    return raw if is_conduit(raw.fileno()) else None


@contextlib.contextmanager
def _not_blocking(raw: io.FileIO | socket.socket) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if isinstance(raw, socket.socket):
            stack.callback(raw.settimeout, raw.gettimeout())
            raw.setblocking(False)
        elif os.get_blocking(raw.fileno()):
            stack.callback(os.set_blocking, raw.fileno(), True)
            os.set_blocking(raw.fileno(), False)
        yield


@contextlib.asynccontextmanager
async def background_tasks() -> AsyncIterator[anyio.abc.TaskGroup]:
    """A task group whose tasks are cancelled when the block ends, and that wraps no exception.

    What the block raises comes out as itself, even `SystemExit`, `KeyboardInterrupt` or
    `GeneratorExit`. A task that fails cancels the block, and the first such error comes out.
    """
    failure: BaseException | None = None
    try:
        async with anyio.create_task_group() as tasks:
            try:
                yield tasks
            except anyio.get_cancelled_exc_class():
                raise
            except BaseException as error:
                failure = error
            tasks.cancel_scope.cancel()
    except BaseExceptionGroup as group:
        failure = group.exceptions[0] if failure is None else failure
    except anyio.get_cancelled_exc_class():
        if failure is None:  # Otherwise a cancellation from outside would hide the failure.
            raise
    if failure is not None:
        try:
            raise failure
        finally:
            del failure  # Its traceback holds this frame.


@contextlib.asynccontextmanager
async def output_of(
    write: Callable[[MemoryObjectSendStream[bytes]], Awaitable[object]],
) -> AsyncIterator[AsyncIterator[bytes]]:
    """Turn what a writer writes into an async iterable of bytes, for an upload or a response.

    `write` runs beside the `async with` block. It goes no faster than the bytes are taken, and
    leaving the block cancels it. If it fails, the iteration raises its error, so an upload breaks
    off and does not look complete.

    Args:
        write: An async function that is given a sink, and writes a file to it.

    Examples:
        >>> import anyio, nitfstream
        >>> async def note(sink):
        ...     async with nitfstream.AsyncWriter(sink, texts=1) as writer:
        ...         await writer.text("Calm sea")
        >>> async def collect():
        ...     async with nitfstream.output_of(note) as chunks:
        ...         return b"".join([chunk async for chunk in chunks])
        >>> anyio.run(collect)[:9]
        b'NITF02.10'
    """
    async with produced_by(write, buffered=1) as chunks:
        yield chunks


@contextlib.asynccontextmanager
async def produced_by(
    produce: Callable[[MemoryObjectSendStream[T]], Awaitable[object]], *, buffered: int = 0
) -> AsyncIterator[AsyncIterator[T]]:
    """Run a producer beside the block, and give the items that it sends, and then its error."""
    send, receive = anyio.create_memory_object_stream[T](buffered)
    items = _Items(receive)

    async def run() -> None:
        with send:
            try:
                await produce(send)
            except Exception as error:
                items.error = error

    with send:
        async with background_tasks() as tasks:
            with receive:  # Closing it wakes a producer that sends from a thread.
                tasks.start_soon(run)
                yield items


class _Items(Generic[T]):
    def __init__(self, receive: MemoryObjectReceiveStream[T]) -> None:
        self._receive = receive
        self.error: Exception | None = None

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T:
        with contextlib.suppress(anyio.EndOfStream):
            return await self._receive.receive()
        raise self.error or StopAsyncIteration
