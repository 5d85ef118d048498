"""Blocking work on a thread of its own, for a task on asyncio or Trio.

    event loop:  source --await--> pump --> mailbox (bounded)
    thread:                                 mailbox --> parser --> consumers

The loop only moves bytes, so no parsing, decoding or consumer can block it. A full mailbox stops
the pump, and so slows the sender. Cancelling the task, by a scope or by asyncio's own means, asks
the thread to stop and then waits for it: nothing is still at work once the call has ended.
"""

import contextlib
import threading
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Generator
from typing import Any, Generic, Self, TypeVar

import anyio
import anyio.from_thread
import anyio.lowlevel
import anyio.to_thread
from anyio.streams.memory import MemoryObjectReceiveStream

from nitfstream.limits import MIB
from nitfstream.parser.selection import Selection
from nitfstream.streams import stopping
from nitfstream.streams.choosing import seeking_pays
from nitfstream.streams.following import NitfTracker
from nitfstream.streams.opening import Origin
from nitfstream.streams.parsing import Pumped
from nitfstream.transport.link import Link, resolve
from nitfstream.transport.ranges import Ranges, may_seek, run_seeking
from nitfstream.transport.sources import AsyncFeed, Chunk, Feed, Source, open_async_feed
from nitfstream.transport.tasks import background_tasks

T = TypeVar("T")

_MAILBOX_BYTES = 2 * MIB


async def with_source(source: Source, job: Callable[[Origin], T], *, seek: Selection | None) -> T:
    """The result of `job`, given the source in a form that a thread can read.

    That is ranges if they pay for the selection `seek`.
    """
    if not isinstance(resolve(source), Link) and may_seek(source):
        return await on_thread(lambda: job(source))
    if seek and seek.is_partial:
        results: list[T] = []

        def attempt(origin: Origin) -> None:
            if not isinstance(origin, Ranges) or seeking_pays(seek, origin):
                results.append(job(origin))

        work = _Work(attempt)
        if await work.supervise(lambda: run_seeking(source, work)):
            work.result()
        if results:
            return results[0]
    mailbox = _Mailbox()
    async with open_async_feed(source, NitfTracker) as feed, background_tasks() as tasks:
        tasks.start_soon(mailbox.pump, feed)
        pumped = Pumped(Feed(mailbox.read, mailbox.is_ready), source)
        return await on_thread(lambda: job(pumped), mailbox.interrupt)


async def on_thread(job: Callable[[], T], interrupt: Callable[[], None] = lambda: None) -> T:
    """`interrupt` wakes the thread if it is waiting when the task is cancelled."""
    work = _Work(job)
    # The thread may be held for a whole transfer, so it must not count against the shared pool.
    limiter = anyio.CapacityLimiter(1)
    await work.supervise(lambda: anyio.to_thread.run_sync(work, limiter=limiter), interrupt)
    result: T = work.result()
    return result


async def despite_cancellation(job: Callable[[], None]) -> None:
    """For cleaning up. A child task has the shield, since asyncio's cancellation pierces one."""

    async def shielded() -> None:
        with anyio.CancelScope(shield=True):
            await on_thread(job)

    with anyio.CancelScope(shield=True):
        async with background_tasks() as tasks:
            tasks.start_soon(shielded)


@contextlib.asynccontextmanager
async def items_of(
    source: Source,
    generate: Callable[[Origin], Generator[T, None, None]],
    *,
    seek: Selection | None,
) -> AsyncIterator[AsyncIterator[T]]:
    """What a generator yields on its thread. It runs one item ahead of the task at most."""
    send, receive = anyio.create_memory_object_stream[T]()
    items = _Items(receive)

    def hand_over(origin: Origin) -> None:
        with contextlib.closing(generate(origin)) as generated:
            for item in generated:
                anyio.from_thread.run(send.send, item)

    async def produce() -> None:
        with send:
            try:
                await with_source(source, hand_over, seek=seek)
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

    def __init__(self, job: Callable[..., Any]) -> None:
        self._job = job
        self._stop = threading.Event()
        self._value: Any = None
        self._error: BaseException | None = None

    def __call__(self, *arguments: object) -> None:
        stopping.request.set(self._stop)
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
                self._stop.set()
                interrupt()
                raise
        return outcome[0]

    def result(self) -> Any:
        if self._error:
            raise self._error
        return self._value


class _Mailbox:
    def __init__(self) -> None:
        self._items: deque[Chunk | BaseException] = deque()
        self._size = 0
        self._changed = threading.Condition()
        self._room: anyio.Event | None = None

    async def pump(self, feed: AsyncFeed) -> None:
        try:
            while self._put(await feed()):
                room = self._room  # The thread may clear it at any moment.
                await (room.wait() if room else anyio.lowlevel.checkpoint())
        except Exception as error:
            self._put(error)

    def interrupt(self) -> None:
        self._put(stopping.Stopped())

    def is_ready(self) -> bool:
        return bool(self._items)

    def read(self) -> Chunk:
        stopping.checkpoint()
        with self._changed:
            self._changed.wait_for(self.is_ready)
            item = self._items.popleft()
            self._size -= len(item) if isinstance(item, bytes | memoryview) else 0
            room = self._room if self._size <= _MAILBOX_BYTES // 2 else None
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
            if self._size >= _MAILBOX_BYTES and self._room is None:
                self._room = anyio.Event()
            self._changed.notify()
        return bool(item)
