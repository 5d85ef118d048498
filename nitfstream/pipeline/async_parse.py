"""`aparse`: the events of a source, on asyncio or Trio.

Unlike the other async calls, this parses on the event loop and only decodes on threads. Parsing
costs little, and handing each event over from a thread would cost several times as much.
"""

import contextlib
from collections import deque
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field
from typing import Self

import anyio
import anyio.abc
import anyio.from_thread
import anyio.lowlevel
import anyio.to_thread

from nitfstream.errors import LinkError
from nitfstream.limits import Limits
from nitfstream.parser.core import ParserCore
from nitfstream.parser.events import Event
from nitfstream.parser.state import ParseOptions
from nitfstream.pipeline import workers
from nitfstream.pipeline.consumer import Want
from nitfstream.pipeline.events import Wants, all_pixels, batches, drain_after_error, push
from nitfstream.pipeline.follow import NitfTracker
from nitfstream.transport.async_io import background_tasks
from nitfstream.transport.gzip import AsyncInflatingReader
from nitfstream.transport.readers import AsyncChunkReader
from nitfstream.transport.sources import Source, as_source


@contextlib.asynccontextmanager
async def aparse(
    source: Source,
    *,
    decode: bool = False,
    limits: Limits | None = None,
    strict: bool = False,
    strip_rows: int | None = None,
) -> AsyncIterator[AsyncIterator[Event]]:
    """`parse` for asyncio and Trio, as a context manager that gives an async iterator.

    The arguments and errors are those of `parse`, and the source may also be an async stream. A
    slow consumer slows the source. With `decode`, blocks are decoded off the event loop.

    Examples:
        >>> import asyncio, io, nitfstream, numpy
        >>> nitfstream.write(file := io.BytesIO(), numpy.zeros((64, 64), "uint8"), block=32)
        >>> async def count(source):
        ...     async with nitfstream.aparse(source) as events:
        ...         return sum([isinstance(event, nitfstream.Block) async for event in events])
        >>> asyncio.run(count(file.getvalue()))
        4
    """
    parser = ParserCore(
        ParseOptions(limits=limits or Limits(), strict=strict, strip_rows=strip_rows)
    )
    try:
        async with as_source(source).astream(NitfTracker) as reader, background_tasks() as tasks:
            pipeline = _Pipeline(tasks, all_pixels if decode else lambda _: Want.NOTHING)
            tasks.start_soon(pipeline.produce, AsyncInflatingReader(reader), parser)
            yield pipeline
    finally:
        parser.abandon()


@dataclass
class _QueuedBatch:
    events: list[Event]
    last: bool = False
    error: Exception | None = None
    done: anyio.Event = field(default_factory=anyio.Event)


class _Pipeline:
    """Parses in a task, a bounded way ahead of whoever iterates over the events."""

    def __init__(self, tasks: anyio.abc.TaskGroup, wants: Wants) -> None:
        self._tasks = tasks
        self._wants = wants
        self._threads = anyio.CapacityLimiter(workers.COUNT)
        self._backlog = workers.Backlog()
        self._taken = anyio.Event()
        self._filled = anyio.Event()
        self._queue: deque[_QueuedBatch] = deque()
        self._current: deque[Event] = deque()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Event:
        # A batch leaves the queue only when it is done, so a timeout here loses nothing.
        while not self._current:
            while not self._queue:
                self._filled = anyio.Event()
                await self._filled.wait()
            batch = self._queue[0]
            await batch.done.wait()
            if batch.error:
                raise batch.error
            if batch.last:
                raise StopAsyncIteration
            self._current.extend(self._queue.popleft().events)
            self._backlog.remove_oldest()
            self._taken.set()
        return self._current.popleft()

    async def produce(self, reader: AsyncChunkReader, parser: ParserCore) -> None:
        end = _QueuedBatch([], last=True)
        try:
            more = True
            while more:
                await anyio.lowlevel.checkpoint()
                try:
                    if reader.can_fill and (room := parser.room()):
                        more = parser.filled(await reader.fill(room))
                    else:
                        more = push(parser, await reader.read())
                    arrived = parser.events()
                except LinkError as error:
                    more, arrived = False, drain_after_error(parser, error)
                for batch in batches(arrived, self._wants):
                    weight = batch.weight
                    self._enqueue(_QueuedBatch(batch.events), batch.prepare if weight else None)
                    self._backlog.add(weight)
                    await anyio.lowlevel.checkpoint()
                    while self._backlog.is_full:
                        self._taken = anyio.Event()
                        await self._taken.wait()
        except Exception as error:
            end.error = error
        self._enqueue(end, None)

    def _enqueue(self, batch: _QueuedBatch, job: Callable[[], object] | None) -> None:
        if job:
            self._tasks.start_soon(self._work, batch, job)
        else:
            batch.done.set()
        self._queue.append(batch)
        self._filled.set()

    async def _work(self, batch: _QueuedBatch, job: Callable[[], object]) -> None:
        try:
            await anyio.to_thread.run_sync(job, limiter=self._threads)
        except Exception as error:
            batch.error = error
        batch.done.set()
