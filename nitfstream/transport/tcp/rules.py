"""What the blocking and the async driver decide alike. A broken connection cannot be resumed.

TCP has one way to confirm a delivery: the receiver closes in order, after it has read our last
byte. A reset says that it failed. Silence says nothing, and neither does a close that came before
our last bytes did, so both end in a warning.
"""

import contextlib
import socket
import ssl
import struct
import sys
from urllib.parse import urlsplit

from nitfstream import notices
from nitfstream.errors import LinkError, UsageError
from nitfstream.transport.link import Link, backoff, describe, failure, silence, stalled

PIECE = 64 * 1024
"""The most that is sent under one timeout, which is to measure a stall and not a slow link."""

SETTLING_PAUSE = 0.01

_LONGEST_FAREWELL = 60.0
_SO_NWRITE = 0x1024  # macOS


def address(link: Link) -> tuple[str, int]:
    with contextlib.suppress(ValueError):
        url = urlsplit(str(link.url))
        if url.hostname and url.port and url.path in ("", "/") and url.hostname.encode("idna"):
            return url.hostname, url.port
    raise UsageError(f"{link} is not of the form {link.scheme}://host:port")


def retry_pause(link: Link, error: Exception, failures: int) -> float:
    """The seconds before the next attempt to connect. Raises if there is to be none."""
    if isinstance(error, TimeoutError):
        raise failure(link, f"cannot connect: {stalled(link)}") from None
    if failures > link.retries or isinstance(error, ssl.SSLError | socket.gaierror):
        raise failure(link, f"cannot connect: {describe(error)}") from None
    return backoff(failures)


def broken(link: Link, error: Exception, done: int) -> LinkError:
    if isinstance(error, TimeoutError):
        return silence(link, done)
    detail = f" ({describe(error)})" if isinstance(error, ssl.SSLError) else ""
    return failure(link, f"the connection was lost{detail}", done)


def farewell_seconds(link: Link) -> float:
    """How long a sender waits for the receiver to close."""
    return link.timeout or _LONGEST_FAREWELL


def was_all_taken(connection: socket.socket) -> bool | None:
    """For a receiver that has closed. None while our last bytes are still on their way."""
    if connection.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
        return False
    # The mark that ends our side counts as one byte.
    return True if _unacknowledged(connection) <= 1 else None


def warn_unconfirmed(link: Link) -> None:
    notices.warn(f"{link}: everything was sent, but the receiver never confirmed that it arrived")


def _unacknowledged(connection: socket.socket) -> int:
    """0 where the system does not tell."""
    with contextlib.suppress(OSError):
        if sys.platform == "linux":
            import fcntl
            import termios

            answer = fcntl.ioctl(connection.fileno(), termios.TIOCOUTQ, bytes(4))
            return int(struct.unpack("i", answer)[0])
        if sys.platform == "darwin":
            return connection.getsockopt(socket.SOL_SOCKET, _SO_NWRITE)
    return 0
