"""`Link`: where a source or sink is, and how to reach it."""

import os
import re
import sys
from collections.abc import Mapping
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

from nitfstream.errors import LinkError, UsageError
from nitfstream.frozen import frozen

HTTP = ("http", "https")
TCP = ("tcp", "tls")

HEAD_SIZE = 16 * 1024
"""The first range of a remote file: most headers fit, and it comes in about one round trip."""

# A path needs none of these patterns, so `re` compiles each on its first use.
FILE_URL = r"(?i)(?:^|(?<=::))file://(?:localhost(?=/))?((?:(?!::).)*)"

# fsspec chains protocols with "::". One letter is a Windows drive.
_SCHEME = r"(?i)([a-z][a-z0-9+.-]+)(::[a-z][a-z0-9+.-]+)*://"
_QUERY = r"(?s)[?#].*"
_HOST = r"(?:[\w.-]*|\[[^]/@]*\])(?::[0-9]*)?"
_NO_USER = rf"{_HOST}/|[^@]*$"
_PLAIN_USER = r"[^/?#]*@(?=[^/?#@]*/[^?#@]*(?:[?#]|$))"
# A password with a / ? # or @ in it ends at the last @ that a host could follow.
_ANY_USER = rf"(?s).*@(?={_HOST}(?:[/?#]|$))"
_HEADER_NAME = r"(?a)[\w!#$%&'*+.^`|~-]+"
_HEADER_VALUE = r"[\t -~]*"
_LONGEST_TIMEOUT = 1e6  # A little more overflows the milliseconds that `poll` takes.


@frozen
class Link:
    """A URL or a path with its settings, to be used as a source or a sink.

    It can be pickled, and its text never shows a password, a query or a header.

    Attributes:
        url: The URL, or the path.

    Raises:
        UsageError: A setting is out of range, or a header is not valid HTTP.

    Examples:
        >>> import nitfstream
        >>> nitfstream.Link("https://example.org/scene.ntf?signature=abc", timeout=20)
        Link('https://example.org/scene.ntf')
    """

    url: str | os.PathLike[str]
    _: KW_ONLY
    headers: Mapping[str, str] | None = None
    """HTTP headers. They are not sent on to another origin after a redirect."""
    timeout: float | None = 60.0
    """Seconds with no byte moving, after which the link has stalled. None waits for ever."""
    retries: int = 5
    """How many times to reconnect without receiving anything, or to start an upload again."""
    follow: bool = False
    """Read a path while it is being written, up to the end of its NITF file."""
    ca: str | os.PathLike[str] | None = None
    """A PEM file of the authorities to trust, in place of the usual ones."""
    cert: str | os.PathLike[str] | None = None
    """A PEM file with a client certificate and its key."""
    storage_options: Mapping[str, Any] | None = None
    """Arguments for the fsspec file system."""
    spool: str | os.PathLike[str] | None = None
    """The folder where an upload keeps what it needs to go on. By default, the user's own."""
    retry_for: float = 3600.0
    """Seconds that an upload may go without progress before it is given up."""
    name: str | None = None
    """The name under which the receiver is told of an upload. By default, that of the file."""

    def __post_init__(self) -> None:
        if not isinstance(self.url, str | os.PathLike):
            raise UsageError(f"a link needs a URL or a path, not {type(self.url).__name__}")
        if self.timeout is not None and not 0 < self.timeout <= _LONGEST_TIMEOUT:
            raise UsageError(f"timeout is {self.timeout}, expected over 0 and at most a million")
        if self.retries < 0:
            raise UsageError(f"retries is {self.retries}, expected at least 0")
        if not self.retry_for >= 0:
            raise UsageError(f"retry_for is {self.retry_for}, expected at least 0")
        if self.spool is not None and not os.fspath(self.spool):
            raise UsageError("spool is empty, expected the name of a folder")
        if self.follow and self.scheme:
            raise UsageError(f"only a path can be followed, not {self}")
        for name in ("headers", "storage_options"):
            if (mapping := getattr(self, name)) is not None:
                object.__setattr__(self, name, dict(mapping))
        # The HTTP library would quote a bad value in its own error.
        for name, value in (self.headers or {}).items():
            if not re.fullmatch(_HEADER_NAME, name):
                raise UsageError("a header's name has a character that HTTP does not allow")
            if not isinstance(value, str) or not re.fullmatch(_HEADER_VALUE, value):
                raise UsageError(f"the value of header {name} is not one line of ASCII text")

    @property
    def scheme(self) -> str | None:
        """The URL's scheme in lower case, or None for a path."""
        if not isinstance(self.url, str) or "://" not in self.url:
            return None
        match = re.match(_SCHEME, self.url)
        return match[1].lower() if match else None

    def __hash__(self) -> int:
        return hash(self.url)

    def __str__(self) -> str:
        url = os.fspath(self.url)
        if not self.scheme:
            return url
        return "::".join(_without_secrets(part) for part in re.split(r"::(?=\w+://)", url))

    def __repr__(self) -> str:
        return f"Link({str(self)!r})"


class Version(NamedTuple):
    """One state of a file or object. Stamps can be compared only if the places are the same."""

    place: str
    stamp: str

    def has_changed_since(self, earlier: "Version") -> bool:
        return self.place == earlier.place and self.stamp != earlier.stamp


class IdleTimeout(LinkError):
    """The connection went idle with no length announced. Between two files, this is the end."""


class UploadGivenUp(LinkError):
    """The link stayed down. The spool has what is needed to go on later."""


def as_link(given: object) -> Link | None:
    """Return a `Link` for a path, a URL or a `Link`, and None for anything else."""
    if isinstance(given, str | os.PathLike):
        return Link(given)
    return given if isinstance(given, Link) else None


def upload_link(given: object) -> Link:
    """Return the `Link` for a receiver's address, or raise if that cannot confirm a delivery."""
    if (link := as_link(given)) and link.scheme in HTTP:
        return link
    raise UsageError(
        f"cannot send to {link or type(given).__name__}: only http:// and https:// confirm a "
        "delivery; for any other place, use finalize"
    )


def path_of(link: Link) -> str | None:
    """Return the local path that a link names, plainly or as a file URL (RFC 8089), or None."""
    if not link.scheme:
        return os.fsdecode(link.url)
    match = re.fullmatch(FILE_URL, str(link.url))
    return path_in_url(match) if match else None


def path_in_url(url: re.Match[str]) -> str:
    """Return the path in a match of `FILE_URL`."""
    from urllib.parse import unquote

    literal = re.sub(r"^/(?=[A-Za-z]:)", "", url[1]) if sys.platform == "win32" else url[1]
    path = unquote(literal, errors="surrogateescape")
    # fsspec's own file URLs are not quoted, so a % in one may be only a %.
    return literal if os.path.exists(literal) and not os.path.exists(path) else path


def name_of(file: object, default: str) -> str:
    """Return the name of a caller's open file, or `default` if it has none."""
    name = getattr(file, "name", None)
    return os.fsdecode(name) if isinstance(name, str | os.PathLike) else default


def failure(link: Link, reason: str, done: int = 0, total: int | None = None) -> LinkError:
    """Return the error for a transfer that moved `done` bytes."""
    if not done:
        return LinkError(f"{link}: {reason}")
    share = f"{done:,}" if total is None else f"{done:,} of {total:,}"
    return LinkError(f"{link}: {reason}, after {share} bytes", offset=done)


def idle_timeout(link: Link, done: int, reason: str | None = None) -> IdleTimeout:
    error = failure(link, reason or stalled(link), done)
    return IdleTimeout(error.message, offset=error.offset)


def stalled(link: Link) -> str:
    return f"stalled for {link.timeout:g} s" if link.timeout else "timed out"


def describe(error: BaseException) -> str:
    """Return another library's error as one line, with any URL in it made safe to show."""
    if isinstance(error, ConnectionError) and error.errno and sys.platform != "win32":
        return os.strerror(error.errno)  # Each event loop has its own words for these.
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return " ".join(_without_secrets(word) for word in text.split())


def backoff(failures: int) -> float:
    """Return the seconds to wait after so many attempts in a row have brought nothing."""
    return min(0.25 * 2.0 ** min(failures - 1, 8), 10.0) if failures else 0.0


def _without_secrets(url: str) -> str:
    """Return a URL without user, password, query and fragment, even if they are not encoded."""
    scheme, separator, rest = url.partition("://")
    if not separator or re.search(_QUERY, scheme):
        return re.sub(_QUERY, "", url)
    if not re.match(_NO_USER, rest):
        user = (
            re.match(_PLAIN_USER, rest)
            or re.match(_ANY_USER, rest)
            or re.match(r".*@|", rest, re.S)
        )
        rest = rest[user.end() :] if user else ""
    return scheme + separator + re.sub(_QUERY, "", rest)
