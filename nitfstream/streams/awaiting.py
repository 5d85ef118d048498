"""Reaching back to the event loop, from a thread that works for one of its tasks."""

import contextlib
from collections.abc import Awaitable, Iterator
from typing import TypeVar

import anyio
import anyio.from_thread

from nitfstream.streams import stopping
from nitfstream.transport import pipes
from nitfstream.transport.link import TCP, Link, resolve
from nitfstream.transport.sinks import (
    AsyncOutlet,
    Outlet,
    Sink,
    async_sink,
    open_async_sink,
    open_sink,
)
from nitfstream.transport.sources import is_path

T = TypeVar("T")


def wait_for(awaitable: Awaitable[T]) -> T:
    """From a thread that works for a task, await something on that task's loop."""

    async def wait() -> T:
        return await awaitable

    try:
        return anyio.from_thread.run(wait)
    except BaseException:
        stopping.checkpoint()
        raise


@contextlib.contextmanager
def open_for_task(sink: Sink, *, keep_partial: bool) -> Iterator[Outlet]:
    """A sink whose reader can stall it is written by the loop, where a wait can be cancelled."""
    sink = sink.wrapped if isinstance(sink, anyio.AsyncFile) else sink
    if not _can_stall(sink):
        with open_sink(sink, keep_partial=keep_partial) as outlet:
            yield outlet
        return
    opened = open_async_sink(sink)

    async def abandon() -> None:
        with anyio.CancelScope(shield=True):
            await opened.__aexit__(stopping.Stopped, stopping.Stopped(), None)

    send = wait_for(opened.__aenter__())
    try:
        yield send if isinstance(send, Outlet) else Outlet(_ThreadSink(send))
    except BaseException:
        wait_for(abandon())
        raise
    wait_for(opened.__aexit__(None, None, None))


def _can_stall(sink: Sink) -> bool:
    target = resolve(sink)
    if isinstance(target, Link):
        return target.scheme in TCP
    return (
        pipes.is_fifo(target) if is_path(target) else bool(async_sink(sink) or pipes.writer(sink))
    )


class _ThreadSink:
    def __init__(self, send: AsyncOutlet) -> None:
        self._send = send

    def write(self, data: bytes) -> None:
        if data:
            wait_for(self._send(data))
