"""Blocking work on a thread of its own, for a task on asyncio or Trio.

    event loop:  source --await--> pump --> queue (bounded)
    thread:                                 queue --> parser --> consumers

The loop only moves bytes, so no parsing, decoding or consumer can block it. A full queue stops
the pump, and so slows the sender. Cancelling the task, by a scope or by asyncio's own means, asks
the thread to stop and then waits for it: nothing is still at work once the call has ended.
"""

import contextlib
import threading
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Generator, Iterator
from contextlib import AbstractAsyncContextManager, AbstractContextManager
from typing import Any, TypeVar

import anyio
import anyio.abc
import anyio.from_thread
import anyio.lowlevel
import anyio.to_thread
from anyio.streams.memory import MemoryObjectSendStream

from nitfstream.errors import MarkingError
from nitfstream.limits import MIB, Limits
from nitfstream.parser.state import Selection
from nitfstream.pipeline.consumer import RunContext
from nitfstream.pipeline.follow import NitfTracker
from nitfstream.pipeline.random_access import should_use_ranges
from nitfstream.pipeline.workers import Cancelled, CancelToken
from nitfstream.transport.async_io import background_tasks, produced_by
from nitfstream.transport.readers import (
    CLOSING_SECONDS,
    AsyncChunkReader,
    Chunk,
    ChunkReader,
    RangeReader,
)
from nitfstream.transport.sinks import AsyncByteWriter, ByteSink, ByteWriter
from nitfstream.transport.sources import ByteSource, TrackerFactory

T = TypeVar("T")

_QUEUE_BYTES = 2 * MIB


class TaskContext(RunContext):
    """The context of a call whose work is done on a thread, for a task on an event loop."""

    @contextlib.contextmanager
    def open(self, sink: ByteSink) -> Iterator[ByteWriter]:
        """Open an output. If its reader can stall it, the loop writes it and can cancel a wait."""
        if not sink.can_stall():
            with sink.open() as writer:
                yield writer
            return
        opened = sink.aopen()

        async def abandon(error: BaseException) -> None:
            # A refusal tells the sink to keep nothing. Any other error is a cancellation to it.
            reason = error if isinstance(error, MarkingError) else Cancelled()
            with anyio.CancelScope(shield=True):
                await opened.__aexit__(type(reason), reason, None)

        send = self._result_of(opened.__aenter__())
        try:
            yield send if isinstance(send, ByteWriter) else ByteWriter(_LoopFile(send, self))
        except BaseException as error:
            self.wait_for(abandon(error))
            raise
        self.wait_for(opened.__aexit__(None, None, None))

    def wait_for(self, awaitable: Awaitable[object]) -> None:
        self._result_of(awaitable)

    def _result_of(self, awaitable: Awaitable[T]) -> T:
        async def wait() -> T:
            return await awaitable

        try:
            return anyio.from_thread.run(wait)
        except BaseException:
            self.cancel.check()
            raise


class _LoopFile:
    """A file for a worker thread, whose writes the event loop makes."""

    def __init__(self, send: AsyncByteWriter, context: TaskContext) -> None:
        self._send, self._context = send, context

    def write(self, data: bytes) -> None:
        if data:
            self._context.wait_for(self._send(data))


class _PumpedSource(ByteSource):
    """A source that the event loop is streaming, on behalf of the thread that parses it."""

    opened_as = "stream"

    def __init__(self, source: ByteSource, queue: ChunkReader) -> None:
        self._source, self._queue = source, queue
        self.name, self.local_path, self.is_remote = (
            source.name,
            source.local_path,
            source.is_remote,
        )

    def stream(self, track: TrackerFactory | None = None) -> AbstractContextManager[ChunkReader]:
        return contextlib.nullcontext(self._queue)

    def may_seek(self) -> bool:
        return self._source.may_seek()

    def ranges(self, *, at_any_cost: bool = False) -> AbstractContextManager[RangeReader | None]:
        return self._source.ranges(at_any_cost=at_any_cost)


async def with_source(
    context: TaskContext, job: Callable[[RunContext], T], *, seek: Selection | None
) -> T:
    """Run `job` on a thread, with `context.source` in a form that the thread can read.

    The source is opened for ranges if they pay for the selection `seek`, and else pumped.
    """
    source = context.source
    if not source.is_remote and source.may_seek():
        return await on_thread(lambda: job(context), context.cancel)
    if seek and seek.is_partial:
        results: list[T] = []

        def attempt(seekable: ByteSource) -> None:
            if seekable.opened_as:
                with seekable.ranges() as ranges:
                    if not (ranges and should_use_ranges(seek, ranges)):
                        return
            context.source = seekable
            results.append(job(context))

        work = _Work(attempt, context.cancel)
        if await work.supervise(lambda: source.run_seeking(work)):
            work.result()
        if results:
            return results[0]
    queue = _ChunkQueue(context.cancel)
    async with source.astream(NitfTracker) as reader, background_tasks() as tasks:
        tasks.start_soon(queue.pump, reader)
        context.source = _PumpedSource(source, queue)
        return await on_thread(lambda: job(context), context.cancel, queue.interrupt)


async def on_thread(
    job: Callable[[], T], cancel: CancelToken, interrupt: Callable[[], None] = lambda: None
) -> T:
    """Run `job` on a thread. Cancelling the task sets `cancel`, and calls `interrupt`."""
    work = _Work(job, cancel)
    # The thread may be held for a whole transfer, so it must not count against the shared pool.
    limiter = anyio.CapacityLimiter(1)
    await work.supervise(lambda: anyio.to_thread.run_sync(work, limiter=limiter), interrupt)
    result: T = work.result()
    return result


async def despite_cancellation(job: Callable[[], None]) -> None:
    """Run a clean-up on a thread to its end, even if the task has been cancelled."""

    # A child task has the shield, since asyncio's own cancellation pierces one.
    async def shielded() -> None:
        with anyio.CancelScope(shield=True):
            await on_thread(job, CancelToken())

    with anyio.CancelScope(shield=True):
        async with background_tasks() as tasks:
            tasks.start_soon(shielded)


def items_of(
    source: ByteSource,
    limits: Limits | None,
    generate: Callable[[RunContext], Generator[T, None, None]],
    *,
    seek: Selection | None,
) -> AbstractAsyncContextManager[AsyncIterator[T]]:
    """Run a generator on a thread, and give its items. It is one ahead of the task at most."""

    async def produce(send: MemoryObjectSendStream[T]) -> None:
        def hand_over(context: RunContext) -> None:
            with contextlib.closing(generate(context)) as generated:
                for item in generated:
                    anyio.from_thread.run(send.send, item)

        await with_source(TaskContext(source, limits), hand_over, seek=seek)

    return produced_by(produce)


class _Work:
    """A job that can be stopped, and whose outcome passes through no task group."""

    def __init__(self, job: Callable[..., Any], cancel: CancelToken) -> None:
        self._job = job
        self._cancel = cancel
        self._value: Any = None
        self._error: BaseException | None = None

    def __call__(self, *arguments: object) -> None:
        try:
            self._value = self._job(*arguments)
        except BaseException as error:
            self._error = error

    async def supervise(
        self, start: Callable[[], Awaitable[T]], interrupt: Callable[[], None] = lambda: None
    ) -> T:
        """Await `start` in a child task, which asyncio's own cancellation cannot reach."""
        done, outcome = anyio.Event(), []

        async def wait() -> None:
            outcome.append(await start())
            done.set()

        async with background_tasks() as tasks:
            tasks.start_soon(wait)
            try:
                await done.wait()
            except BaseException:
                self._cancel.cancel()
                interrupt()
                raise
        return outcome[0]

    def result(self) -> Any:
        if self._error:
            raise self._error
        return self._value


class _ChunkQueue(ChunkReader):
    """A bounded queue that the event loop fills and one thread reads."""

    def __init__(self, cancel: CancelToken) -> None:
        self._cancel = cancel
        self._items: deque[Chunk | BaseException] = deque()
        self._size = 0
        self._changed = threading.Condition()
        self._room: anyio.Event | None = None

    async def pump(self, reader: AsyncChunkReader) -> None:
        try:
            while self._put(await reader.read()):
                room = self._room  # The thread may clear it at any moment.
                await (room.wait() if room else anyio.lowlevel.checkpoint())
        except Exception as error:
            self._put(error)

    def interrupt(self) -> None:
        self._put(Cancelled())

    def is_ready(self) -> bool:
        return bool(self._items)

    def will_return(self) -> bool:
        with self._changed:
            return self._changed.wait_for(self.is_ready, CLOSING_SECONDS)

    def read(self) -> Chunk:
        self._cancel.check()
        with self._changed:
            self._changed.wait_for(self.is_ready)
            item = self._items.popleft()
            self._size -= len(item) if isinstance(item, bytes | memoryview) else 0
            room = self._room if self._size <= _QUEUE_BYTES // 2 else None
            if room:
                self._room = None
        if isinstance(item, BaseException):
            raise item
        if room:
            with contextlib.suppress(RuntimeError):  # The loop has ended, and nobody waits.
                anyio.from_thread.run_sync(room.set)
        return item

    def _put(self, item: Chunk | BaseException) -> bool:
        """Queue an item, and return False if it is the end of the input."""
        with self._changed:
            self._items.append(item)
            self._size += len(item) if isinstance(item, bytes | memoryview) else 0
            if self._size >= _QUEUE_BYTES and self._room is None:
                self._room = anyio.Event()
            self._changed.notify()
        return bool(item)
