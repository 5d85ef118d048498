"""A TCP server that stores what it is sent, with a thread for each connection."""

import contextlib
import socket
import ssl
import struct
import threading
import time
from collections.abc import Callable
from typing import TypeVar

from nitfstream.errors import LinkError, NitfError
from nitfstream.jobs.intake import Intake, Store
from nitfstream.limits import MIB
from nitfstream.transport.link import describe

T = TypeVar("T")

# How soon a waiting thread sees that the receiver is stopping.
_TICK = 0.1
# Once stopping, how long a connection between files has to begin one that was on its way.
_GRACE = 0.5


class Receiver:
    def __init__(
        self, store: Store, *, max_connections: int, idle: float, tls: ssl.SSLContext | None
    ) -> None:
        self._store = store
        self._max_connections = max_connections
        self._room = threading.Semaphore(max_connections)
        self._idle = idle
        self._tls = tls
        self._is_stopping = self._is_cutting = False

    def stop(self) -> None:
        """Let transfers end and take no more. Safe in a signal handler."""
        self._is_stopping = True

    def interrupt(self) -> None:
        """As `stop`, but if that has been called already, cut the transfers."""
        self._is_stopping, self._is_cutting = True, self._is_stopping

    def serve(self, listener: socket.socket) -> None:
        """Until stopped. Senders beyond the limit wait in the listener's queue."""
        with listener:
            listener.settimeout(_TICK)
            while not self._is_stopping:
                if self._room.acquire(timeout=_TICK) and not self._admit(listener):
                    self._room.release()
        for _ in range(self._max_connections):
            self._room.acquire()

    def _admit(self, listener: socket.socket) -> bool:
        try:
            connection, address = listener.accept()
        except TimeoutError:
            return False
        except OSError:  # Descriptors have run out, or the sender has gone already.
            time.sleep(_TICK)
            return False
        try:
            threading.Thread(target=self._attend, args=(connection, name_of(address))).start()
        except RuntimeError:  # Threads have run out.
            with connection:
                _close_by_reset(connection, True)
            return False
        return True

    def _attend(self, connection: socket.socket, peer: str) -> None:
        with contextlib.ExitStack() as stack:
            stack.callback(self._room.release)
            stack.enter_context(connection)
            intake = stack.enter_context(contextlib.closing(Intake(self._store, peer)))
            try:
                # Only an orderly close tells the sender that all was stored. A crash resets too.
                _close_by_reset(connection, True)
                connection.settimeout(_TICK)
                if self._tls:
                    connection = secure = self._tls.wrap_socket(
                        connection, server_side=True, do_handshake_on_connect=False
                    )
                    stack.enter_context(secure)
                    self._patiently(secure.do_handshake, intake)
                self._take_all(connection, intake)
                _close_by_reset(connection, False)
            except NitfError as error:
                intake.give_up(str(error))
            except (OSError, MemoryError) as error:
                intake.give_up(describe(error))

    def _take_all(self, connection: socket.socket, intake: Intake) -> None:
        while True:
            try:
                chunk = self._patiently(lambda: connection.recv(MIB), intake)
            except (LinkError, ConnectionError):
                if intake.is_between_files:
                    return
                raise
            intake.take(chunk)
            if not chunk:
                return

    def _patiently(self, attempt: Callable[[], T], intake: Intake) -> T:
        began = time.monotonic()
        while not self._is_cutting:
            with contextlib.suppress(TimeoutError):
                return attempt()
            waited = time.monotonic() - began
            if waited >= self._idle:
                raise LinkError(f"the sender was idle for {self._idle:g} s")
            if self._is_stopping and intake.is_between_files and waited >= _GRACE:
                break
        raise LinkError("the receiver was stopped")


def listen(host: str, port: int) -> socket.socket:
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        return socket.create_server(address, family=family, backlog=socket.SOMAXCONN)
    except (OSError, UnicodeError) as error:
        raise LinkError(f"cannot listen on {name_of((host, port))}: {describe(error)}") from None


def name_of(address: tuple[str, int]) -> str:
    host, port = address[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _close_by_reset(connection: socket.socket, reset: bool) -> None:
    with contextlib.suppress(OSError):
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset, 0))
