"""Reaching back to the event loop, from a thread that works for one of its tasks."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

import anyio
import anyio.from_thread

from nitfstream.streams import stopping
from nitfstream.transport.sinks import Sink, async_sink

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


def for_thread(sink: Sink) -> Sink:
    """A sink that a thread can write to, where the given one may be asynchronous."""
    if isinstance(sink, anyio.AsyncFile):
        file: Sink = sink.wrapped
        return file
    send = async_sink(sink)
    return _ThreadSink(send) if send else sink


class _ThreadSink:
    def __init__(self, send: Callable[[bytes], Awaitable[object]]) -> None:
        self._send = send

    def write(self, data: bytes) -> None:
        wait_for(self._send(data))
