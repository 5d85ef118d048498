"""`aparse`: events from a source, on asyncio or Trio."""

import contextlib
from collections import deque
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field
from typing import Self

import anyio
import anyio.abc
import anyio.lowlevel
import anyio.to_thread

from nitfstream.errors import LinkError
from nitfstream.limits import Limits
from nitfstream.parser.core import Parser
from nitfstream.parser.events import Event
from nitfstream.streams import workers
from nitfstream.streams.ending import last_events
from nitfstream.streams.following import NitfTracker
from nitfstream.streams.parsing import decode_batch, event_batches, has_work, push, weight
from nitfstream.transport.sources import AsyncFeed, Source, open_async_feed

Job = Callable[[], object]


def aparse(
    source: Source,
    *,
    decode: bool = False,
    limits: Limits | None = None,
    strict: bool = False,
    strip_rows: int | None = None,
) -> contextlib.AbstractAsyncContextManager[AsyncIterator[Event]]:
    """Use as `async with aparse(source) as events: async for event in events: ...`.

    With `decode`, worker threads decode a bounded number of blocks ahead, off the event loop.
    A slow consumer slows the source.
    """

    def plan(batch: list[Event]) -> Job | None:
        return (lambda: decode_batch(batch)) if decode and has_work(batch) else None

    return adrive(source, Parser(limits=limits, strict=strict, strip_rows=strip_rows), plan)


@contextlib.asynccontextmanager
async def adrive(
    source: Source, parser: Parser, plan: Callable[[list[Event]], Job | None]
) -> AsyncIterator[AsyncIterator[Event]]:
    """Events in order, each once the job that `plan` gave for its batch has run on a thread."""
    failure: Exception | None = None
    try:
        async with open_async_feed(source, NitfTracker) as feed, anyio.create_task_group() as tasks:
            pipeline = _Pipeline(tasks, plan)
            tasks.start_soon(pipeline.produce, feed, parser)
            try:
                yield pipeline
            except Exception as error:
                failure = error  # Raised outside the task group, which would wrap it.
            tasks.cancel_scope.cancel()
    finally:
        parser.abandon()
    if failure:
        raise failure


@dataclass
class _Batch:
    events: list[Event]
    last: bool = False
    error: Exception | None = None
    done: anyio.Event = field(default_factory=anyio.Event)


class _Pipeline:
    def __init__(self, tasks: anyio.abc.TaskGroup, plan: Callable[[list[Event]], Job | None]):
        self._tasks = tasks
        self._plan = plan
        self._threads = anyio.CapacityLimiter(workers.COUNT)
        self._backlog = workers.Backlog()
        self._taken = anyio.Event()
        self._filled = anyio.Event()
        self._queue: deque[_Batch] = deque()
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

    async def produce(self, feed: AsyncFeed, parser: Parser) -> None:
        end = _Batch([], last=True)
        try:
            more = True
            while more:
                await anyio.lowlevel.checkpoint()
                try:
                    more, arrived = push(parser, await feed()), parser.events()
                except LinkError as error:
                    more, arrived = False, last_events(parser, error)
                for events in event_batches(arrived):
                    self._enqueue(_Batch(events), self._plan(events))
                    self._backlog.add(sum(map(weight, events)))
                    await anyio.lowlevel.checkpoint()
                    while self._backlog.is_full:
                        self._taken = anyio.Event()
                        await self._taken.wait()
        except Exception as error:
            end.error = error
        self._enqueue(end, None)

    def _enqueue(self, batch: _Batch, job: Job | None) -> None:
        if job:
            self._tasks.start_soon(self._work, batch, job)
        else:
            batch.done.set()
        self._queue.append(batch)
        self._filled.set()

    async def _work(self, batch: _Batch, job: Job) -> None:
        try:
            await anyio.to_thread.run_sync(job, limiter=self._threads)
        except Exception as error:
            batch.error = error
        batch.done.set()
