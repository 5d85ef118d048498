"""`tcp://host:port` and `tls://host:port`, blocking."""

import contextlib
import io
import socket
import ssl
import time
from collections.abc import Iterator
from typing import Any

from nitfstream.limits import MIB
from nitfstream.transport.descriptors import is_ready
from nitfstream.transport.link import Link
from nitfstream.transport.tcp import rules
from nitfstream.transport.tcp.rules import PIECE, address, broken, retry_pause
from nitfstream.transport.tls import client_context


class Reader:
    def __init__(self, link: Link, connection: socket.socket) -> None:
        self._link = link
        self._connection = connection
        self._done = 0

    def read(self) -> bytes:
        with self._translating():
            chunk = self._connection.recv(MIB)
        self._done += len(chunk)
        return chunk

    def fill(self, buffer: memoryview) -> int:
        with self._translating():
            count = self._connection.recv_into(buffer)
        self._done += count
        return count

    def is_ready(self) -> bool:
        # Under TLS, what has arrived may be only a part of a record.
        return self._link.scheme == "tcp" and is_ready(self._connection.fileno())

    @contextlib.contextmanager
    def _translating(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise broken(self._link, error, self._done) from None


@contextlib.contextmanager
def open_reader(link: Link) -> Iterator[Reader]:
    with _connect(link) as connection:
        yield Reader(link, connection)


class _Sender(io.RawIOBase):
    def __init__(self, link: Link, connection: socket.socket) -> None:
        self._link = link
        self._connection = connection
        self.done = 0

    def write(self, data: Any) -> int:
        try:
            count = self._connection.send(memoryview(data)[:PIECE])
        except OSError as error:
            raise broken(self._link, error, self.done) from None
        self.done += count
        return count


@contextlib.contextmanager
def open_sender(link: Link) -> Iterator[io.RawIOBase]:
    with _connect(link) as connection:
        sender = _Sender(link, connection)
        yield sender
        try:
            is_confirmed = _take_leave(connection, rules.farewell_seconds(link))
        except TimeoutError:
            is_confirmed = False
        except OSError as error:
            raise broken(link, error, sender.done) from None
        if not is_confirmed:
            rules.warn_unconfirmed(link)


def _take_leave(connection: socket.socket, patience: float) -> bool:
    """Whether the receiver confirmed the delivery."""
    deadline = time.monotonic() + patience
    connection.settimeout(patience)
    if isinstance(connection, ssl.SSLSocket):
        with contextlib.suppress(ssl.SSLEOFError):
            connection.unwrap()
    else:
        connection.shutdown(socket.SHUT_WR)
        while connection.recv(MIB):
            if time.monotonic() > deadline:
                return False
    while (taken := rules.was_all_taken(connection)) is None and time.monotonic() < deadline:
        time.sleep(rules.SETTLING_PAUSE)
    return bool(taken)


def _connect(link: Link) -> socket.socket:
    host, port = address(link)
    context = client_context(link) if link.scheme == "tls" else None
    failures = 0
    while True:
        try:
            connection = socket.create_connection((host, port), link.timeout)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return context.wrap_socket(connection, server_hostname=host) if context else connection
        except OSError as error:
            failures += 1
            time.sleep(retry_pause(link, error, failures))
