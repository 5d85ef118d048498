"""`output_of`: what a writer writes, as an async iterable."""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Self

import anyio
from anyio.streams.memory import MemoryObjectReceiveStream, MemoryObjectSendStream

from nitfstream.transport.tasks import background_tasks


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
    sink, source = anyio.create_memory_object_stream[bytes](1)
    output = _Output(source)

    async def produce() -> None:
        with sink:
            try:
                await write(sink)
            except Exception as error:
                output.error = error

    with sink, source:
        async with background_tasks() as tasks:
            tasks.start_soon(produce)
            yield output


class _Output:
    def __init__(self, source: MemoryObjectReceiveStream[bytes]) -> None:
        self._source = source
        self.error: Exception | None = None

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        with contextlib.suppress(anyio.EndOfStream):
            return await self._source.receive()
        raise self.error or StopAsyncIteration
