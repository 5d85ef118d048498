"""What the blocking and the async driver decide alike. A broken connection cannot be resumed."""

import contextlib
import socket
import ssl
from urllib.parse import urlsplit

from nitfstream.errors import LinkError, UsageError
from nitfstream.transport.link import Link, backoff, describe, failure, silence, stalled

PIECE = 64 * 1024
"""The most that is sent under one timeout, which is to measure a stall and not a slow link."""

FAREWELL = 5.0
"""Seconds that a sender waits for the receiver to close, or to report a fault by a reset."""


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
