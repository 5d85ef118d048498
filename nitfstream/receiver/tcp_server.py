"""A TCP server that stores what it is sent, with a thread for each connection.

A sender takes an orderly close for a receipt. So every connection is set to end by a reset, even in
a crash, and that is undone only once its files are stored. The system completes connections that
we have not yet accepted, and their senders may have sent everything: a stop serves them too.
"""

import contextlib
import ipaddress
import random
import re
import select
import socket
import ssl
import struct
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

from nitfstream.errors import LinkError, NitfError
from nitfstream.limits import MIB
from nitfstream.receiver.inbox import IncomingStream
from nitfstream.receiver.store import Store
from nitfstream.transport.descriptors import allow_descriptors
from nitfstream.transport.link import describe

T = TypeVar("T")
_Sender: TypeAlias = tuple[socket.socket, str]

# How soon a waiting thread sees that the receiver is stopping.
_TICK = 0.1
# Once stopping, how long a connection between files has to begin one that was on its way.
_GRACE = 0.5
# Descriptors for the process itself: its standard files, the listener, modules being imported.
_OWN_DESCRIPTORS = 32
_ATTRIBUTES = {
    "commonName": "CN",
    "organizationName": "O",
    "organizationalUnitName": "OU",
    "localityName": "L",
    "stateOrProvinceName": "ST",
    "countryName": "C",
    "domainComponent": "DC",
}


class TcpServer:
    def __init__(
        self,
        store: Store,
        *,
        max_connections: int,
        idle: float,
        tls: ssl.SSLContext | None,
        shares: bool = False,
    ) -> None:
        """With `shares`, half of the descriptors are left for another server of the process."""
        self._store = store
        # The socket, the file and a spool; as many to finalize it; and the products' own.
        each = 16 if store.settings.products else 6
        wanted, servers = _OWN_DESCRIPTORS + max_connections * each + socket.SOMAXCONN, 1 + shares
        allowed = allow_descriptors(wanted * servers) // servers
        self.max_connections = max(1, min(max_connections, (allowed - _OWN_DESCRIPTORS) // each))
        """Fewer than were asked for, if the process may not open enough files."""
        self._spare_descriptors = max(0, allowed - _OWN_DESCRIPTORS - self.max_connections * each)
        self.descriptors = self.max_connections * each
        """How many descriptors its connections may need."""
        self._room = threading.Semaphore(self.max_connections)
        self._idle = idle
        self._tls = tls
        self._is_stopping = self._is_cutting = False

    def stop(self) -> None:
        """Serve the senders that have connected, and take no more. Safe in a signal handler."""
        self._is_stopping = True

    def cut(self) -> None:
        """As `stop`, but end the transfers now."""
        self._is_stopping = self._is_cutting = True

    def serve(self, listeners: Sequence[socket.socket]) -> None:
        """Until stopped. Senders beyond the limit wait in the listener's queue."""
        waiting: deque[_Sender] = deque()
        with contextlib.ExitStack() as stack:
            for listener in listeners:
                stack.enter_context(listener).setblocking(False)
            while not self._is_stopping:
                if self._room.acquire(timeout=_TICK):
                    self._start(_accept(listeners, _TICK))
            # The queue has to be empty before the port closes. New senders cannot put that off.
            for _ in range(socket.SOMAXCONN * len(listeners)):
                if self._is_cutting or not (sender := _accept(listeners, 0)):
                    break
                waiting.append(sender)
                if len(waiting) > self._spare_descriptors:
                    self._room.acquire()
                    self._start(waiting.popleft())
        for sender in waiting:
            self._room.acquire()
            self._start(sender)
        for _ in range(self.max_connections):
            self._room.acquire()

    def _start(self, sender: _Sender | None) -> None:
        """Give the place that has been acquired to the sender, or give it back."""
        if sender:
            with contextlib.suppress(RuntimeError):  # Threads have run out.
                threading.Thread(target=self._attend, args=sender).start()
                return
            sender[0].close()
        self._room.release()

    def _attend(self, connection: socket.socket, peer: str) -> None:
        with contextlib.ExitStack() as stack:
            stack.callback(self._room.release)
            intake = stack.enter_context(contextlib.closing(IncomingStream(self._store, peer)))
            stack.enter_context(connection)  # It closes first: a sender waits for no products.
            try:
                connection.settimeout(_TICK)
                if self._tls:
                    connection = secure = self._tls.wrap_socket(
                        connection, server_side=True, do_handshake_on_connect=False
                    )
                    stack.enter_context(secure)
                    self._patiently(secure.do_handshake, intake)
                    intake.client = subject_of(secure.getpeercert())
                if self._take_all(connection, intake):
                    _close_by_reset(connection, False)
            except (NitfError, OSError, MemoryError) as error:
                connection.close()  # The sender need not wait for the disk to hear of the failure.
                intake.give_up(
                    error if isinstance(error, NitfError) else LinkError(describe(error))
                )

    def _take_all(self, connection: socket.socket, intake: IncomingStream) -> bool:
        """False if we gave up on a sender before its first file, which may be on its way."""
        while True:
            try:
                chunk = self._patiently(lambda: connection.recv(MIB), intake)
            except (LinkError, ConnectionError):
                if intake.is_between_files:
                    return intake.has_stored
                raise
            intake.take(chunk)
            if not chunk:
                return True

    def _patiently(self, attempt: Callable[[], T], intake: IncomingStream) -> T:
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
    with _resolved(host, port) as (family, address):
        return socket.create_server(address, family=family, backlog=socket.SOMAXCONN)


def is_loopback(host: str, port: int) -> bool:
    """Return whether only this machine could reach the socket that `listen` would open."""
    with _resolved(host, port) as (_, address):
        return ipaddress.ip_address(address[0]).is_loopback


@contextlib.contextmanager
def _resolved(host: str, port: int) -> Iterator[tuple[socket.AddressFamily, tuple[Any, ...]]]:
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        yield family, address
    except (OSError, UnicodeError) as error:
        raise LinkError(f"cannot listen on {name_of((host, port))}: {describe(error)}") from None


def name_of(address: tuple[str, int]) -> str:
    host, port = address[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def subject_of(certificate: Mapping[str, Any] | None) -> str | None:
    """Return the subject of a certificate from `getpeercert`, as RFC 4514 writes it."""
    if not certificate:
        return None
    names = (
        "+".join(
            _ATTRIBUTES.get(key, key) + "=" + re.sub(r'["+,;<>\\]', r"\\\g<0>", value)
            for key, value in name
        )
        for name in reversed(certificate.get("subject", ()))
    )
    # A certificate may have an empty subject, and name its holder only by alternative names.
    others = (f"{kind}:{value}" for kind, value in certificate.get("subjectAltName", ()))
    return ",".join(names) or ",".join(others) or None


def _accept(listeners: Sequence[socket.socket], timeout: float) -> _Sender | None:
    while ready := select.select(listeners, [], [], timeout)[0]:
        try:
            connection, address = random.choice(ready).accept()
        except (ConnectionAbortedError, BlockingIOError):  # That sender has gone already.
            continue
        except OSError:  # Descriptors or memory have run out.
            time.sleep(_TICK)
            return None
        _close_by_reset(connection, True)
        return connection, name_of(address)
    return None


def _close_by_reset(connection: socket.socket, reset: bool) -> None:
    linger = struct.pack("HH" if sys.platform == "win32" else "ii", reset, 0)
    with contextlib.suppress(OSError):
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
