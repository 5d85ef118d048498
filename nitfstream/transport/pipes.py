"""Pipes and sockets on asyncio or Trio. A wait, unlike a read or a write, can be cancelled."""

import contextlib
import errno
import io
import os
import socket
import stat
from collections.abc import Awaitable, Callable, Iterator
from typing import Any

import anyio

from nitfstream.limits import MIB
from nitfstream.transport.descriptors import is_conduit

_POLL_SECONDS = 0.02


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


def reader(file: Any) -> Callable[[], Awaitable[bytes]] | None:
    """None unless the file's bytes come straight from a descriptor that can be waited for."""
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


def writer(file: Any) -> Callable[[bytes], Awaitable[None]] | None:
    """As `reader`."""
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
    """Exact types only: a subclass or wrapper, such as TLS or gzip, may change or hold bytes."""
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
