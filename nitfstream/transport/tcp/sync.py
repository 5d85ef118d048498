"""`tcp://host:port` and `tls://host:port`: the rules, and their blocking driver.

A broken connection cannot be resumed. TCP has one way to confirm a delivery: the receiver closes in
order, after it has read our last byte. A reset says that it failed. Silence says nothing, and
neither does a close that came before our last bytes did, so both end in a warning.
"""

import contextlib
import io
import socket
import ssl
import struct
import sys
import time
from collections.abc import Iterator
from typing import Any
from urllib.parse import urlsplit

from nitfstream import diagnostics
from nitfstream.errors import LinkError, UsageError
from nitfstream.limits import MIB
from nitfstream.transport.descriptors import is_ready
from nitfstream.transport.link import Link, backoff, describe, failure, idle_timeout, stalled
from nitfstream.transport.readers import CLOSING_SECONDS, ChunkReader
from nitfstream.transport.tls import client_context

PIECE = 64 * 1024
"""The most that is sent under one timeout, which is to measure a stall and not a slow link."""

SETTLING_PAUSE = 0.01

_LONGEST_LINGER = 60.0
_SO_NWRITE = 0x1024  # macOS


def address(link: Link) -> tuple[str, int]:
    with contextlib.suppress(ValueError):
        url = urlsplit(str(link.url))
        if url.hostname and url.port and url.path in ("", "/") and url.hostname.encode("idna"):
            return url.hostname, url.port
    raise UsageError(f"{link} is not of the form {link.scheme}://host:port")


def retry_pause(link: Link, error: Exception, failures: int) -> float:
    """Return the seconds before the next attempt to connect. Raise if there is to be none."""
    if isinstance(error, TimeoutError):
        raise failure(link, f"cannot connect: {stalled(link)}") from None
    if failures > link.retries or isinstance(error, ssl.SSLError | socket.gaierror):
        raise failure(link, f"cannot connect: {describe(error)}") from None
    return backoff(failures)


def broken(link: Link, error: Exception, done: int) -> LinkError:
    if isinstance(error, TimeoutError):
        return idle_timeout(link, done)
    detail = f" ({describe(error)})" if isinstance(error, ssl.SSLError) else ""
    return failure(link, f"the connection was lost{detail}", done)


def linger_timeout(link: Link) -> float:
    """Return the seconds that a sender waits for the receiver to close."""
    return link.timeout or _LONGEST_LINGER


def is_all_acknowledged(connection: socket.socket) -> bool | None:
    """Return whether a receiver that has closed took every byte, or None if it is too early."""
    if connection.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
        return False
    # The mark that ends our side counts as one byte.
    with contextlib.suppress(OSError):
        if _unacknowledged(connection) > 1:
            return None
    return True


def bytes_arrived(connection: socket.socket, written: int) -> int:
    """Return how many of the bytes written have surely reached the other side."""
    try:
        if sys.platform in ("linux", "darwin"):
            return max(0, written - _unacknowledged(connection))
        return max(0, written - connection.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF) - PIECE)
    except (OSError, ValueError):  # An event loop closes a broken socket at once.
        return 0


def warn_unconfirmed(link: Link) -> None:
    diagnostics.warn(
        f"{link}: everything was sent, but the receiver never confirmed that it arrived"
    )


def _unacknowledged(connection: socket.socket) -> int:
    """Return how many sent bytes are unacknowledged, or 0 where the system does not tell."""
    if sys.platform == "linux":
        import fcntl
        import termios

        answer = fcntl.ioctl(connection.fileno(), termios.TIOCOUTQ, bytes(4))
        return int(struct.unpack("i", answer)[0])
    if sys.platform == "darwin":
        return connection.getsockopt(socket.SOL_SOCKET, _SO_NWRITE)
    return 0


class TcpReader(ChunkReader):
    can_fill = True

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

    def will_return(self) -> bool:
        return self._link.scheme == "tcp" and is_ready(self._connection.fileno(), CLOSING_SECONDS)

    @contextlib.contextmanager
    def _translating(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise broken(self._link, error, self._done) from None


@contextlib.contextmanager
def open_reader(link: Link) -> Iterator[TcpReader]:
    with _connect(link) as connection:
        yield TcpReader(link, connection)


class _Sender(io.RawIOBase):
    def __init__(self, link: Link, connection: socket.socket) -> None:
        self._link = link
        self._connection = connection
        self.done = 0

    def write(self, data: Any) -> int:
        try:
            count = self._connection.send(memoryview(data)[:PIECE])
        except OSError as error:
            raise broken(self._link, error, bytes_arrived(self._connection, self.done)) from None
        self.done += count
        return count


@contextlib.contextmanager
def open_sender(link: Link) -> Iterator[io.RawIOBase]:
    with _connect(link) as connection:
        sender = _Sender(link, connection)
        yield sender
        try:
            is_confirmed = _shutdown_and_wait(connection, linger_timeout(link))
        except TimeoutError:
            is_confirmed = False
        except OSError as error:
            raise broken(link, error, bytes_arrived(connection, sender.done)) from None
        if not is_confirmed:
            warn_unconfirmed(link)


def _shutdown_and_wait(connection: socket.socket, timeout: float) -> bool:
    """End our side, and return whether the receiver confirmed the delivery."""
    deadline = time.monotonic() + timeout
    connection.settimeout(timeout)
    if isinstance(connection, ssl.SSLSocket):
        with contextlib.suppress(ssl.SSLEOFError):
            connection.unwrap()
    # OpenSSL's shutdown takes an alert for an answer, and a reset for an end. So TCP decides.
    connection.shutdown(socket.SHUT_WR)
    while connection.recv(MIB):
        if time.monotonic() > deadline:
            return False
    while (taken := is_all_acknowledged(connection)) is None and time.monotonic() < deadline:
        time.sleep(SETTLING_PAUSE)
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
