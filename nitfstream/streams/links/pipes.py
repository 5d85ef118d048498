"""Pipes and sockets on asyncio or Trio. Waiting for readability, unlike a read, can be cancelled."""

import contextlib
import io
import os
import socket
import stat
from collections.abc import Awaitable, Callable, Iterator
from typing import Any

import anyio

from nitfstream.limits import MIB


def is_fifo(path: Any) -> bool:
    return stat.S_ISFIFO(os.stat(path).st_mode)


@contextlib.contextmanager
def open_fifo(path: Any) -> Iterator[io.FileIO]:
    """Open without waiting for a writer."""
    with io.FileIO(path, opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK)) as file:
        yield file


def reader(file: Any) -> Callable[[], Awaitable[bytes]] | None:
    """None unless the file's bytes come straight from a descriptor that can be waited for."""
    raw = file.raw if type(file) is io.BufferedReader else file
    plain_socket = type(getattr(raw, "_sock", None)) is socket.socket
    if os.name != "posix" or not (type(raw) is io.FileIO or plain_socket):
        return None
    fd = raw.fileno()
    mode = os.fstat(fd).st_mode
    if not (stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode) or os.isatty(fd)):
        return None
    may_be_buffered = raw is not file

    async def read() -> bytes:
        nonlocal may_be_buffered
        # What the caller's own reads left in the buffer does not make the descriptor readable.
        if may_be_buffered and (buffered := _without_waiting(file, raw)):
            return buffered
        may_be_buffered = False
        chunk = None
        while chunk is None:
            await anyio.wait_readable(fd)
            chunk = raw.read(MIB)
        return bytes(chunk)

    return read


def _without_waiting(file: io.BufferedReader, raw: Any) -> bytes:
    with contextlib.ExitStack() as stack:
        if type(raw) is not io.FileIO:
            stack.callback(raw._sock.settimeout, raw._sock.gettimeout())
            raw._sock.setblocking(False)
        elif os.get_blocking(raw.fileno()):
            stack.callback(os.set_blocking, raw.fileno(), True)
            os.set_blocking(raw.fileno(), False)
        return file.read1(MIB)
