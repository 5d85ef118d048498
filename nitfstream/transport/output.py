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
    """Run `write(sink)` beside the block, which gets the bytes that it sends to `sink`.

    `write` goes no faster than they are taken, and leaving the block cancels it. If it fails, the
    iteration raises its error, so an upload breaks off and does not look complete.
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
