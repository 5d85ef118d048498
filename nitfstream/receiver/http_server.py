"""uvicorn on listening sockets, with the guards that it lacks.

A connection must send a request's headers in good time, and is turned away if it would take a
descriptor that the open uploads need.
"""

import asyncio
import contextlib
import functools
import gc
import json
import socket
import ssl
import sys
from typing import Any

import uvicorn
from starlette.types import ASGIApp, Receive, Scope, Send
from uvicorn.protocols.http.h11_impl import H11Protocol

from nitfstream.receiver.store import Counters
from nitfstream.receiver.tcp_server import subject_of
from nitfstream.receiver.tus import Routes
from nitfstream.transport.descriptors import allow_descriptors

_TICK = 0.1
_HEADER_SECONDS = 10.0
# A sender whose producer pauses may keep its connection this long between two requests.
_KEEP_ALIVE_SECONDS = 30
# Descriptors for the process itself, for the steps on worker threads, and for products and hooks.
_OWN_DESCRIPTORS = 96
# Connections that carry no upload: health checks, receipts, and senders being told to wait.
_SPARE_CONNECTIONS = 1024


class HttpServer:
    """Serves applications on one event loop. `stop` and `cut` may be called from any thread."""

    def __init__(
        self, routes: Routes, counters: Counters, *, timeout: float, reserved: int = 0
    ) -> None:
        """`reserved` is the number of descriptors that another server of the process may need."""
        self._routes, self._counters = routes, counters
        self._header_seconds = min(timeout or _HEADER_SECONDS, _HEADER_SECONDS)
        wanted = routes.max_connections + _SPARE_CONNECTIONS
        allowed = allow_descriptors(wanted + _OWN_DESCRIPTORS + reserved) - reserved
        self._room = _Room(max(8, min(wanted, allowed - min(_OWN_DESCRIPTORS, allowed // 2))))
        spare = min(64, self._room.size // 4)
        routes.max_connections = min(routes.max_connections, self._room.size - spare)
        self._servers: list[tuple[uvicorn.Server, socket.socket]] = []
        self._is_stopping = self._is_cutting = False

    def add(
        self, listener: socket.socket, app: ASGIApp | None = None, tls: ssl.SSLContext | None = None
    ) -> None:
        """Serve the store's routes on a listening socket, or else another application."""

        class Protocol(_GuardedProtocol):
            header_seconds = self._header_seconds
            counters = None if app else self._counters

        config = uvicorn.Config(
            app or self._routes,
            http=Protocol,
            ws="none",
            lifespan="off",
            interface="asgi3",
            log_config=None,
            log_level="error",
            access_log=False,
            proxy_headers=False,
            server_header=False,
            backlog=socket.SOMAXCONN,
            timeout_keep_alive=_KEEP_ALIVE_SECONDS,
        )
        config.load()
        config.ssl = tls
        if app is None:
            listener = _BoundedListener(listener, self._room, is_plain=tls is None)
        self._servers.append((uvicorn.Server(config), listener))

    def stop(self) -> None:
        """Tell tus senders to come back later, and let each PUT end."""
        self._is_stopping = True

    def cut(self) -> None:
        self._is_stopping = self._is_cutting = True

    def serve(self) -> None:
        """Serve until stopped. On the main thread, uvicorn would take over the signals."""
        # The loop gives up the GIL at each socket call, and by default waits 5 ms to get it back.
        sys.setswitchinterval(0.001)
        gc.freeze()  # A full collection stops the loop, so it need not look at the modules too.
        asyncio.run(self._serve())

    async def _serve(self) -> None:
        tasks = [asyncio.create_task(server.serve([each])) for server, each in self._servers]
        while (await asyncio.wait(tasks, timeout=_TICK))[1]:
            if self._is_stopping or any(task.done() for task in tasks):
                self._routes.interrupt(everything=self._is_cutting)
                for server, _ in self._servers:
                    server.should_exit = True
                    if self._is_cutting:
                        for connection in list(server.server_state.connections):
                            connection.transport.abort()
        for task in tasks:
            task.result()


class _Room:
    """How many connections may be open, and how many are."""

    def __init__(self, size: int) -> None:
        self.size, self.taken = size, 0


class _CountedSocket(socket.socket):
    """An accepted socket that gives its place back when it is closed."""

    room: _Room | None = None

    def close(self) -> None:
        if self.room:
            self.room.taken -= 1
            self.room = None
        super().close()


class _BoundedListener(socket.socket):
    """A listening socket that accepts no more connections than there is room for.

    asyncio accepts until descriptors run out, and the open uploads could then not be written.
    """

    def __init__(self, listener: socket.socket, room: _Room, *, is_plain: bool) -> None:
        super().__init__(fileno=listener.detach())
        self._room, self._is_plain = room, is_plain
        self._burst = 0

    def accept(self) -> tuple[socket.socket, Any]:
        # asyncio would accept a whole backlog in one step, and keep every other request waiting.
        self._burst = (self._burst + 1) % 64
        if not self._burst:
            raise BlockingIOError
        accepted, address = super().accept()
        if self._room.taken >= self._room.size:
            with accepted, contextlib.suppress(OSError):
                accepted.setblocking(False)
                if self._is_plain:
                    accepted.send(
                        _reply("503 Service Unavailable", "there are too many connections")
                    )
                    accepted.recv(1 << 16)  # Unread bytes would make the close a reset.
            raise BlockingIOError
        connection = _CountedSocket(fileno=accepted.detach())
        connection.room = self._room
        self._room.taken += 1
        return connection, address


class _GuardedProtocol(H11Protocol):
    """Adds a deadline for a request's headers, and the subject of the client's certificate."""

    header_seconds: float
    counters: Counters | None
    _deadline: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        if subject := subject_of(transport.get_extra_info("peercert")):
            self.app = functools.partial(_with_subject, self.app, subject)
        if self.counters:
            self.counters.add("connections")
        self._watch_headers()

    def data_received(self, data: bytes) -> None:
        super().data_received(data)
        self._watch_headers()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        if self.counters:
            self.counters.add("connections", -1)
        if self._deadline:
            self._deadline.cancel()

    def _watch_headers(self) -> None:
        if self.cycle is None or self.cycle.response_complete:
            self._deadline = self._deadline or self.loop.call_later(self.header_seconds, self._drop)
        elif self._deadline:
            self._deadline.cancel()
            self._deadline = None

    def _drop(self) -> None:
        self._deadline = None
        if (self.cycle is None or self.cycle.response_complete) and not self.transport.is_closing():
            message = f"the request's headers took more than {self.header_seconds:g} s"
            self.transport.write(_reply("408 Request Timeout", message))
            self.transport.close()


async def _with_subject(
    app: ASGIApp, subject: str, scope: Scope, receive: Receive, send: Send
) -> None:
    """Call an application with the name that the ASGI TLS extension gives a client."""
    await app({**scope, "extensions": {"tls": {"client_cert_name": subject}}}, receive, send)


def _reply(status: str, error: str) -> bytes:
    body = json.dumps({"error": error})
    return (
        f"HTTP/1.1 {status}\r\nContent-Type: application/json\r\nContent-Length: {len(body)}\r\n"
        f"Retry-After: 2\r\nConnection: close\r\n\r\n{body}"
    ).encode()
