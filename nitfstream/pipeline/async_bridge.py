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
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, Generic, Self, TypeVar

import anyio
import anyio.abc
import anyio.from_thread
import anyio.lowlevel
import anyio.to_thread
from anyio.streams.memory import MemoryObjectReceiveStream

from nitfstream.errors import LinkError
from nitfstream.limits import MIB, Limits
from nitfstream.parser.core import ParserCore
from nitfstream.parser.events import Event
from nitfstream.parser.state import ParseOptions, Selection
from nitfstream.pipeline import workers
from nitfstream.pipeline.consumer import RunContext, Want
from nitfstream.pipeline.events import Wants, all_pixels, batches, drain_after_error, push
from nitfstream.pipeline.follow import NitfTracker
from nitfstream.pipeline.random_access import should_use_ranges
from nitfstream.pipeline.workers import Cancelled, CancelToken
from nitfstream.transport.async_io import background_tasks
from nitfstream.transport.gzip import AsyncInflatingReader
from nitfstream.transport.readers import AsyncChunkReader, Chunk, ChunkReader, RangeReader
from nitfstream.transport.sinks import AsyncByteWriter, ByteSink, ByteWriter
from nitfstream.transport.sources import ByteSource, Source, TrackerFactory, as_source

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

        async def abandon() -> None:
            with anyio.CancelScope(shield=True):
                await opened.__aexit__(Cancelled, Cancelled(), None)

        send = self._result_of(opened.__aenter__())
        try:
            yield send if isinstance(send, ByteWriter) else ByteWriter(_LoopFile(send, self))
        except BaseException:
            self.wait_for(abandon())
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
    """For cleaning up. A child task has the shield, since asyncio's cancellation pierces one."""

    async def shielded() -> None:
        with anyio.CancelScope(shield=True):
            await on_thread(job, CancelToken())

    with anyio.CancelScope(shield=True):
        async with background_tasks() as tasks:
            tasks.start_soon(shielded)


@contextlib.asynccontextmanager
async def items_of(
    source: ByteSource,
    limits: Limits | None,
    generate: Callable[[RunContext], Generator[T, None, None]],
    *,
    seek: Selection | None,
) -> AsyncIterator[AsyncIterator[T]]:
    """What a generator yields on its thread. It runs one item ahead of the task at most."""
    send, receive = anyio.create_memory_object_stream[T]()
    items = _Items(receive)

    def hand_over(context: RunContext) -> None:
        with contextlib.closing(generate(context)) as generated:
            for item in generated:
                anyio.from_thread.run(send.send, item)

    async def produce() -> None:
        with send:
            try:
                await with_source(TaskContext(source, limits), hand_over, seek=seek)
            except Exception as error:
                items.error = error

    with send:
        async with background_tasks() as tasks:
            with receive:  # Closing it wakes the thread.
                tasks.start_soon(produce)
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
        """A child task waits for the thread, since asyncio's cancellation pierces a shield."""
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
        """False for the end of the input."""
        with self._changed:
            self._items.append(item)
            self._size += len(item) if isinstance(item, bytes | memoryview) else 0
            if self._size >= _QUEUE_BYTES and self._room is None:
                self._room = anyio.Event()
            self._changed.notify()
        return bool(item)


Job = Callable[[], object]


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
class _Batch:
    events: list[Event]
    last: bool = False
    error: Exception | None = None
    done: anyio.Event = field(default_factory=anyio.Event)


class _Pipeline:
    def __init__(self, tasks: anyio.abc.TaskGroup, wants: Wants) -> None:
        self._tasks = tasks
        self._wants = wants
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

    async def produce(self, reader: AsyncChunkReader, parser: ParserCore) -> None:
        end = _Batch([], last=True)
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
                    self._enqueue(_Batch(batch.events), batch.prepare if weight else None)
                    self._backlog.add(weight)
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
