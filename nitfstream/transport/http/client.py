"""How the blocking and the async HTTP client are set up, and what each request may carry."""

import contextlib
from collections.abc import Iterator
from typing import Any

import httpx

from nitfstream.transport.link import Link, describe, failure
from nitfstream.transport.tls import client_context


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


def _merged(given: str, from_server: str) -> str:
    """Return the caller's cookies and the server's. Where a name is in both, the server wins."""
    cookies = [each.strip() for each in f"{given};{from_server}".split(";") if each.strip()]
    return "; ".join({cookie.partition("=")[0]: cookie for cookie in cookies}.values())
