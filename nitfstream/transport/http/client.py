"""How the HTTP clients are set up, what each request may carry, and how a reply is read."""

import contextlib
import re
import time
from collections.abc import Iterator
from email.utils import mktime_tz, parsedate_tz
from typing import Any

import httpx

from nitfstream.transport.link import Link, describe, failure
from nitfstream.transport.tls import client_context

_LONGEST_RETRY_AFTER = 30


def settings(link: Link) -> dict[str, Any]:
    """Return the arguments of an httpx client. Proxies come from the environment."""
    headers = httpx.Headers({name: value.strip() for name, value in (link.headers or {}).items()})
    headers.pop("cookie", None)  # httpx would drop it at a redirect, so `guard` adds it.
    headers["accept-encoding"] = "identity"  # Offsets must be those of the file.
    return {
        "headers": headers,
        "timeout": httpx.Timeout(link.timeout, pool=None),
        "verify": client_context(link),
        "follow_redirects": True,
    }


@contextlib.contextmanager
def checking_proxies(link: Link) -> Iterator[None]:
    try:
        yield
    except (ImportError, ValueError, httpx.InvalidURL) as error:
        raise failure(link, f"the proxy settings cannot be used: {describe(error)}") from None


def guard(link: Link, request: httpx.Request) -> None:
    """Keep a redirect from taking the caller's headers elsewhere, or from dropping TLS."""
    first, url = httpx.URL(str(link.url)), request.url
    if first.scheme == "https" and url.scheme != "https":
        raise failure(link, "the server redirected to a URL without TLS")
    if not 0 <= (url.port or 0) <= 65535:
        raise httpx.InvalidURL("port")
    for name, value in (link.headers or {}).items():
        match name.lower(), is_same_origin(first, url):
            case "cookie", True:
                request.headers[name] = _merged(value, request.headers.get(name, ""))
            case "host", False:
                request.headers[name] = url.netloc.decode("ascii")
            case other, False if other not in ("accept-encoding", "cookie"):
                request.headers.pop(name, None)


def is_same_origin(first: httpx.URL, url: httpx.URL) -> bool:
    """Return whether two URLs have one origin, allowing a step up to HTTPS on the usual ports."""
    upgraded = (first.host, first.port, url.port, url.scheme) == (url.host, None, None, "https")
    return upgraded or (first.scheme, first.netloc) == (url.scheme, url.netloc)


def retry_after(response: httpx.Response) -> float:
    """Return the seconds that a server asks us to wait, within reason."""
    wait = number_in(response.headers.get("retry-after")) or seconds_until(response, "retry-after")
    return min(wait or 0, _LONGEST_RETRY_AFTER)


def seconds_until(response: httpx.Response, header: str) -> float | None:
    """Return the seconds until the date in a header, by the server's clock."""
    then = time_in(response, header)
    return None if then is None else then - (time_in(response, "date") or time.time())


def time_in(response: httpx.Response, header: str) -> int | None:
    text = response.headers.get(header, "")
    try:
        parts = parsedate_tz(text) if text.isascii() else None
        return mktime_tz(parts) if parts else None
    except (OverflowError, ValueError):
        return None


def status_of(response: httpx.Response) -> str:
    code = response.status_code
    return f"the server answered {code} {httpx.codes.get_reason_phrase(code)}".rstrip()


def number_in(text: str | None) -> int | None:
    return int(text) if text and re.fullmatch(r"[0-9]{1,19}", text) else None


def causes(error: BaseException | None) -> Iterator[BaseException]:
    while error:
        yield error
        error = error.__cause__ or error.__context__


def _merged(given: str, from_server: str) -> str:
    """Return the caller's cookies and the server's. Where a name is in both, the server wins."""
    cookies = [each.strip() for each in f"{given};{from_server}".split(";") if each.strip()]
    return "; ".join({cookie.partition("=")[0]: cookie for cookie in cookies}.values())
