"""One HTTP download across any number of connections, with no I/O of its own (RFC 9110).

Bytes of two replies are joined only if a strong validator says that the object is the same, or if
the later reply starts over and its first bytes hash to those already delivered.

A validator tells apart the versions of one URL, and no more (8.8.1). So once a redirect has led to
an object, later requests go straight to it, and a reply from anywhere else is another object.
"""

import hashlib
import re
import socket
import ssl
from typing import NamedTuple, Self

import httpx

from nitfstream.errors import LinkError
from nitfstream.transport.http.client import (
    causes,
    is_same_origin,
    number_in,
    retry_after,
    status_of,
    time_in,
)
from nitfstream.transport.link import (
    HEAD_SIZE,
    Link,
    Version,
    backoff,
    describe,
    failure,
    idle_timeout,
    stalled,
)

_CONTENT_RANGE = re.compile(r"bytes ([0-9]{1,19})-([0-9]{1,19})/([0-9]{1,19}|\*)")
_BUSY = (408, 429, 500, 502, 503, 504)
# The statuses with which stores answer a signed URL that has expired.
_EXPIRED = (400, 401, 403, 410)
_CHANGED = "the object changed on the server"

# The request that finds out about ranges also brings the start of the object.
PROBE = {"range": f"bytes=0-{HEAD_SIZE - 1}"}


class Busy(Exception):
    """The server asks us to come back later."""

    def __init__(self, response: httpx.Response) -> None:
        super().__init__(status_of(response))
        self.wait = retry_after(response)


class Expired(Exception):
    """The URL that a redirect gave no longer works, so the first one has to be asked again."""


# httpx lets some TLS errors, and a host name that IDNA cannot encode, through as they are.
FAULTS = (httpx.HTTPError, httpx.InvalidURL, OSError, UnicodeError, Busy, Expired)


class CacheValidator(NamedTuple):
    header: str
    value: str
    condition: str = "if-range"

    @classmethod
    def of(cls, response: httpx.Response) -> Self | None:
        """Return the reply's strong validator (8.8.1), or None if it has none."""
        etag = response.headers.get("etag", "")
        if etag and etag.isascii() and not etag.startswith("W/"):
            return cls("etag", etag)
        # Within the second of its last change, an object can change again under the same date.
        if (_age(response) or 0) >= 1:
            # If-Range may carry a date only if there is no entity tag at all (13.1.5).
            condition = "if-unmodified-since" if etag else "if-range"
            return cls("last-modified", response.headers["last-modified"], condition)
        return None

    def holds_for(self, response: httpx.Response) -> bool:
        """Return whether a reply shows this version, since a server may ignore the condition."""
        if self.header in response.headers:
            return response.headers[self.header] == self.value
        # A range that answers If-Range need not repeat the date (15.3.7).
        is_excused = (self.header, self.condition) == ("last-modified", "if-range")
        return is_excused and response.status_code == 206


class Transfer:
    """The state of one download, of a whole object or of a range.

    Until it is `done`, the driver requests `url` with `headers`, calls `accept`, then `take` for
    each chunk, and then `ended` or `failed`.
    """

    def __init__(self, link: Link) -> None:
        self.link = link
        self.position = 0
        self.size: int | None = None
        self.validator: CacheValidator | None = None
        self.done = False
        self.head = b""
        """The first bytes of the object, as far as the reply to `PROBE` brought them."""
        self._location: httpx.URL | None = None
        self._whole = self
        self._has_expired = False
        self._may_be_whole = False
        self._reply_ends_by_closing = False
        self._stop: int | None = None
        self._reply_position = 0
        self._reply_is_partial = False
        self._delivered = hashlib.sha256()
        self._repeated = hashlib.sha256()
        self._failures = 0
        self._progressed = False
        self._waited = False

    def learn(self, response: httpx.Response) -> float:
        """Take the size and version from a reply to `PROBE`, if it shows that ranges are safe.

        Returns the seconds after which to probe again, unless `done`.
        """
        if response.status_code != 416:  # That is an empty object.
            self.check(response)
        if response.status_code == 206:
            self._adopt(response, self.extent_of(response)[1])
            if not self.validator and _age(response) == 0 and not self._waited:
                self._waited = True  # In a second, its date will be a strong validator.
                return 1.0
        self.done = True
        return 0.0

    def wants_head(self, response: httpx.Response) -> bool:
        """Return whether the body of the reply to `PROBE` should go to `add_to_head`."""
        return self.done and self.has_ranges and self.extent_of(response)[0] == 0

    def add_to_head(self, chunk: bytes) -> bool:
        """Keep a chunk of that body. Return False once it is longer than was asked for."""
        self.head += chunk
        return len(self.head) <= HEAD_SIZE

    @property
    def url(self) -> httpx.URL:
        first = httpx.URL(str(self.link.url))
        if self._location is None or self._has_expired:
            return first
        if is_same_origin(first, self._location) and first.userinfo:
            return self._location.copy_with(userinfo=first.userinfo)
        return self._location

    @property
    def version(self) -> Version | None:
        if not (self.validator and self._location):
            return None
        return Version(str(self.link), f"{self._location.path} {self.validator.value}")

    @property
    def has_ranges(self) -> bool:
        return bool(self.validator and self.size)

    def part(self, start: int, stop: int) -> "Transfer":
        """Return a transfer of one range of the same version."""
        part = Transfer(self.link)
        part.position, part._stop, part._whole = start, stop, self
        part.size, part.validator, part._location = self.size, self.validator, self._location
        return part

    def headers(self) -> dict[str, str]:
        if not self.validator or not (self.position or self._stop):
            return {}
        last = "" if self._stop is None else self._stop - 1
        _, value, condition = self.validator
        return {"range": f"bytes={self.position}-{last}", condition: value}

    def accept(self, response: httpx.Response) -> bool:
        """Check a reply's status and headers. False if it has no bytes for us."""
        if response.headers.get("content-range") == f"bytes */{self.position}" and not self._stop:
            self.done = True  # The last reply had brought everything, though it did not say so.
            return False
        self.check(response)
        self._reply_is_partial = response.status_code == 206
        start, size = self.extent_of(response)
        self._reply_ends_by_closing = size is None and "transfer-encoding" not in response.headers
        if self.position or self._stop:
            if self.validator and not (
                self._is_here(response) and self.validator.holds_for(response)
            ):
                raise self.error(_CHANGED)
            if None not in (size, self.size) and size != self.size:
                raise self.error(_CHANGED)
            self.size = self.size if size is None else size
        else:
            self._adopt(response, size)
        if start > (self.position if self.validator else 0):
            raise self.error("the server sent another range than was asked for")
        self._reply_position, self._repeated = start, hashlib.sha256()
        return True

    def check(self, response: httpx.Response) -> None:
        if response.status_code in _BUSY:
            raise Busy(response)
        if response.status_code in _EXPIRED and self.url != httpx.URL(str(self.link.url)):
            self._has_expired = True
            raise Expired
        if response.status_code in (412, 416) and self.validator:
            raise self.error(_CHANGED)
        if response.status_code not in (200, 203, 206):
            raise self.error(status_of(response))
        if not _is_plain(response):
            raise self.error("the server applied a Content-Encoding, though asked not to")

    def extent_of(self, response: httpx.Response) -> tuple[int, int | None]:
        """Return where a reply starts in the object, and the object's size."""
        if response.status_code != 206:
            chunked = "transfer-encoding" in response.headers
            return 0, None if chunked else number_in(response.headers.get("content-length"))
        if match := _CONTENT_RANGE.fullmatch(response.headers.get("content-range", "")):
            return int(match[1]), number_in(match[3])
        raise self.error("the server sent a range with no usable Content-Range")

    def take(self, chunk: bytes) -> bytes:
        """Return the part of a reply's chunk that is new."""
        repeated = min(self.position - self._reply_position, len(chunk))
        self._reply_position += len(chunk)
        if repeated and not self.validator:
            self._repeated.update(chunk[:repeated])
            caught_up = self._reply_position >= self.position
            if caught_up and self._repeated.digest() != self._delivered.digest():
                raise self.error(_CHANGED)
        room = len(chunk) if self._stop is None else self._stop - self.position
        new = chunk[repeated : repeated + room]
        if not self.validator:
            self._delivered.update(new)
        self.position += len(new)
        if new:
            self._progressed, self._may_be_whole = True, False
        # A range's own reply is read to its end, so that the connection can serve the next.
        self.done = self._stop is not None and self._reply_position > self._stop
        return new

    def ended(self) -> float:
        """Note that a reply ended in order. Return the seconds to wait if more is needed."""
        goal = self._stop or self.size
        if goal is None:
            # A range may be shorter than was asked for, and then only a 416 marks the end.
            self.done = self._reply_position >= self.position and not self._reply_is_partial
            if self.done and self._reply_ends_by_closing and self.validator and self._progressed:
                # A cut looks the same as this end (RFC 9112 6.3), so ask whether there is more.
                self.done, self._may_be_whole = not self.link.retries, True
        else:
            self.done = self.position >= goal
        return 0.0 if self.done else self._retry("the server sent too few bytes")

    def failed(self, error: Exception) -> float:
        """Return the seconds to wait before the next attempt, or raise if there is to be none."""
        if self.position == (self._stop or self.size):
            self.done = True
            return 0.0
        if isinstance(error, httpx.TimeoutException):
            if self.size is None and not self.validator:  # A live stream cannot be had again.
                raise idle_timeout(self.link, self.position) from None
            # A range goes over a connection that was kept open, and may have died meanwhile.
            if not self._progressed and self._stop is None:
                raise self.error(stalled(self.link)) from None
            return self._retry(stalled(self.link))
        if isinstance(error, Expired):
            return 0.0
        if isinstance(error, Busy):
            return max(self._retry(str(error)), error.wait)
        if isinstance(error, httpx.InvalidURL | UnicodeError):
            raise self.error("the URL is not valid") from None
        # Once bytes have come, a name that does not resolve or a broken record is a passing fault.
        lasting = ssl.SSLCertVerificationError if self.position else (ssl.SSLError, socket.gaierror)
        for cause in causes(error):
            if isinstance(cause, lasting):
                raise self.error(describe(cause)) from None
        if isinstance(error, httpx.ConnectError):
            root = next((cause for cause in causes(error) if getattr(cause, "errno", 0)), error)
            return self._retry(f"cannot connect: {describe(root)}")
        if isinstance(error, httpx.NetworkError | httpx.RemoteProtocolError | OSError):
            return self._retry("the connection was lost")
        raise self.error(describe(error)) from None

    def error(self, reason: str) -> LinkError:
        if self._may_be_whole:
            return idle_timeout(self.link, self.position, reason)
        if self._stop is None:
            return failure(self.link, reason, self.position, self.size)
        return LinkError(f"{self.link}: {reason}", offset=self.position)

    def _adopt(self, response: httpx.Response, size: int | None) -> None:
        self.validator, self.size = CacheValidator.of(response), size
        self._location, self._has_expired = response.url if self.validator else None, False

    def _is_here(self, response: httpx.Response) -> bool:
        """Return whether a reply is from the object's URL, perhaps with a new signature."""
        assert self._location
        known, found = (url.copy_with(userinfo=b"") for url in (self._location, response.url))
        if self._has_expired:
            known, found = (url.copy_with(query=None) for url in (known, found))
            if known == found:
                self._location = self._whole._location = response.url  # noqa: SLF001
                self._has_expired = False
        return known == found

    def _retry(self, reason: str) -> float:
        self._failures = 0 if self._progressed else self._failures + 1
        self._progressed = False
        if self._failures > self.link.retries or not self.link.retries:
            raise self.error(reason) from None
        return backoff(self._failures)


def _is_plain(response: httpx.Response) -> bool:
    return response.headers.get("content-encoding", "").lower() in ("", "identity")


def _age(response: httpx.Response) -> int | None:
    """Return the seconds from the object's last change to the reply, by the server's clock."""
    modified, now = time_in(response, "last-modified"), time_in(response, "date")
    return None if modified is None or now is None else now - modified
