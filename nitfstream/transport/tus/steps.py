"""What passes between `TusClient`, which decides, and the driver that does its I/O."""

from collections.abc import Generator
from dataclasses import field
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import httpx

from nitfstream.frozen import frozen

T = TypeVar("T")

TUS_VERSION = "1.0.0"


class ContentState(Protocol):
    """How much of the file there is. While a producer writes, another thread changes this."""

    @property
    def size(self) -> int: ...

    @property
    def has_ended(self) -> bool:
        """Whether `size` is final. Read this first."""

    @property
    def is_partial(self) -> bool:
        """Whether the end came because the producer failed or died."""


class RequestBody(NamedTuple):
    """Bytes of the file for a request. `stop` is None to follow the producer.

    With `seconds` the body is chunked, and ends early after that time or when the producer pauses.
    """

    start: int
    stop: int | None
    seconds: float | None = None


@frozen
class HttpRequest:
    """Make a request. The result is an `httpx.Response`, or `Outage` is thrown in."""

    method: str
    url: httpx.URL
    headers: dict[str, str] = field(default_factory=dict)
    body: RequestBody | None = None


class Sleep(NamedTuple):
    """Wait, but no longer than the file has at most `size` bytes and has not ended."""

    seconds: float
    size: float | None = None


class Hash(NamedTuple):
    """Hash the first `size` bytes of the file. The result is their SHA-256."""

    size: int


class SaveUrl(NamedTuple):
    """Store the upload's URL durably. None says that the next run is to start anew."""

    url: httpx.URL | None


class Notice(NamedTuple):
    """Tell the user."""

    text: str
    is_warning: bool = True


Step: TypeAlias = HttpRequest | Sleep | Hash | SaveUrl | Notice
Steps: TypeAlias = Generator[Step, Any, T]


class Outage(Exception):
    """A request failed in a way that may pass."""

    def __init__(self, reason: str, *, wait: float = 0.0, has_connected: bool = True) -> None:
        super().__init__(reason)
        self.wait, self.has_connected = wait, has_connected


class TlsFault(Outage):
    """A handshake failed. One damaged byte can do that, but if it recurs it is an error."""
