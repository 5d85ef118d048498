"""`tcp://host:port` and `tls://host:port` on asyncio or Trio."""

import contextlib
import os
import socket
from collections.abc import AsyncIterator, Callable, Iterator
from typing import TypeVar

import anyio
import anyio.abc
import anyio.lowlevel
import anyio.to_thread
from anyio.streams.tls import TLSStream

from nitfstream.limits import MIB
from nitfstream.transport.link import Link
from nitfstream.transport.readers import AsyncChunkReader
from nitfstream.transport.tcp.sync import (
    PIECE,
    SETTLING_PAUSE,
    address,
    broken,
    bytes_arrived,
    is_all_acknowledged,
    linger_timeout,
    retry_pause,
    warn_unconfirmed,
)
from nitfstream.transport.tls import client_context

T = TypeVar("T")

BROKEN = (OSError, anyio.BrokenResourceError)


class Connection(AsyncChunkReader):
    """One direction of a connection: either `read`, or `write` and then `finish`."""

    def __init__(self, link: Link, stream: anyio.abc.ByteStream) -> None:
        self._link = link
        self._stream = stream
        self._socket = stream.extra(anyio.abc.SocketAttribute.raw_socket)
        self._done = self._written = 0
        """Bytes that were read or have reached the other side, and bytes that were written."""

    async def read(self) -> bytes:
        with self._translating(), anyio.fail_after(self._link.timeout):
            chunk = await self._receive()
        self._done += len(chunk)
        return chunk

    async def write(self, data: bytes | bytearray | memoryview) -> None:
        view = memoryview(data).cast("B")
        for start in range(0, len(view), PIECE):
            piece = bytes(view[start : start + PIECE])
            with self._translating(), anyio.fail_after(self._link.timeout):
                await self._stream.send(piece)
            self._written += len(piece)
            self._count_arrived()

    async def finish(self) -> None:
        taken = None
        with self._translating(), anyio.move_on_after(linger_timeout(self._link)):
            if isinstance(self._stream, TLSStream):
                plain = self._stream.transport_stream
                assert isinstance(plain, anyio.abc.ByteStream)
                with contextlib.suppress(anyio.EndOfStream):
                    await self._stream.unwrap()
                self._stream = plain  # As in the blocking driver, TCP decides.
            await self._stream.send_eof()
            while await self._receive():
                pass
            while (taken := is_all_acknowledged(self._socket)) is None:
                await anyio.sleep(SETTLING_PAUSE)
        if not taken:
            warn_unconfirmed(self._link)

    def _count_arrived(self) -> None:
        self._done = max(self._done, bytes_arrived(self._socket, self._written))

    async def _receive(self) -> bytes:
        try:
            return await self._stream.receive(MIB)
        except anyio.EndOfStream:
            return b""

    @contextlib.contextmanager
    def _translating(self) -> Iterator[None]:
        try:
            yield
        except BROKEN as error:
            self._count_arrived()
            raise broken(self._link, error, self._done) from None


@contextlib.asynccontextmanager
async def connect(link: Link) -> AsyncIterator[Connection]:
    host, port = address(link)
    secure = link.scheme == "tls"
    context = await anyio.to_thread.run_sync(client_context, link) if secure else None
    failures = 0
    async with contextlib.AsyncExitStack() as stack:
        while True:
            try:
                with anyio.fail_after(link.timeout):
                    plain = await anyio.connect_tcp(host, port)
                    stack.push_async_callback(anyio.aclose_forcefully, plain)
                    stream: anyio.abc.ByteStream = plain
                    if context:
                        stream = await TLSStream.wrap(
                            plain, hostname=host, ssl_context=context, standard_compatible=False
                        )
                break
            except (*BROKEN, anyio.EndOfStream) as error:
                failures += 1
                # anyio says only that all attempts failed. The cause has the reason.
                cause = error.__cause__ if type(error) is OSError else None
                reason = cause if isinstance(cause, OSError) else error
                await anyio.sleep(retry_pause(link, reason, failures))
        yield Connection(link, stream)


class PlainReader(AsyncChunkReader):
    """Reads a socket itself, since the event loop's streams hand on small chunks of their own."""

    can_fill = True

    def __init__(self, link: Link, connection: socket.socket) -> None:
        self._link = link
        self._connection = connection
        self._done = 0

    async def read(self) -> bytes:
        chunk = await self._when_readable(lambda: self._connection.recv(MIB))
        self._done += len(chunk)
        return chunk

    async def fill(self, buffer: memoryview) -> int:
        count = await self._when_readable(lambda: self._connection.recv_into(buffer))
        self._done += count
        return count

    async def _when_readable(self, receive: Callable[[], T]) -> T:
        await anyio.lowlevel.checkpoint_if_cancelled()
        try:
            while True:
                with contextlib.suppress(BlockingIOError):
                    return receive()
                with anyio.fail_after(self._link.timeout):
                    await anyio.wait_readable(self._connection)
        except OSError as error:
            raise broken(self._link, error, self._done) from None


@contextlib.asynccontextmanager
async def open_plain_reader(link: Link) -> AsyncIterator[PlainReader]:
    host, port = address(link)
    failures = 0
    while True:
        try:
            connection = await _connect_socket(link, host, port)
            break
        except OSError as error:
            failures += 1
            await anyio.sleep(retry_pause(link, error, failures))
    with connection:
        yield PlainReader(link, connection)


async def _connect_socket(link: Link, host: str, port: int) -> socket.socket:
    """As `socket.create_connection`, which tries each of the host's addresses in turn."""
    with anyio.fail_after(link.timeout):
        found = await anyio.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    failure = OSError("the host has no address")
    for family, *_, place in found:
        try:
            with contextlib.ExitStack() as unless_connected, anyio.fail_after(link.timeout):
                connection = unless_connected.enter_context(socket.socket(family))
                connection.setblocking(False)
                with contextlib.suppress(BlockingIOError):
                    connection.connect(place)
                await anyio.wait_writable(connection)
                if code := connection.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                    raise OSError(code, os.strerror(code))
                unless_connected.pop_all()
            return connection
        except OSError as error:
            failure = error
    raise failure
