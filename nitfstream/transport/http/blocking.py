"""HTTP sources, blocking. `transfer` makes the decisions."""

import contextlib
import time
from collections.abc import Callable, Generator, Iterator
from functools import partial
from typing import Any

import httpx

from nitfstream.transport.http.transfer import FAULTS, PROBE, Transfer, is_brief
from nitfstream.transport.link import Link, describe, failure
from nitfstream.transport.tls import client_context


def settings(link: Link) -> dict[str, Any]:
    """What the blocking and the async client share. Proxies come from the environment."""
    headers = httpx.Headers({name: value.strip() for name, value in (link.headers or {}).items()})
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
    upgraded = (first.host, first.port, url.port, url.scheme) == (url.host, None, None, "https")
    if (first.scheme, first.netloc) != (url.scheme, url.netloc) and not upgraded:
        for name in link.headers or ():
            if name.lower() not in ("accept-encoding", "host"):
                request.headers.pop(name, None)


def chunks(link: Link) -> Generator[bytes, None, None]:
    with _client(link) as client:
        yield from _download(client, Transfer(link))


@contextlib.contextmanager
def open_ranges(link: Link) -> Iterator[tuple[int, Callable[[int, int], bytes]] | None]:
    """The size and a way to fetch ranges, unless the server has none or names no version."""
    with _client(link) as client:
        whole = Transfer(link)
        while not whole.done:
            try:
                with client.stream("GET", str(link.url), headers=PROBE) as response:
                    if is_brief(response):
                        response.read()
                    pause = whole.learn(response)
            except FAULTS as error:
                pause = whole.failed(error)
            time.sleep(pause)

        def fetch(start: int, stop: int) -> bytes:
            return b"".join(_download(client, whole.part(start, stop)))

        yield (whole.size or 0, fetch) if whole.has_ranges else None


def _client(link: Link) -> httpx.Client:
    arguments = settings(link)
    with checking_proxies(link):
        return httpx.Client(**arguments, event_hooks={"request": [partial(guard, link)]})


def _download(client: httpx.Client, transfer: Transfer) -> Iterator[bytes]:
    while not transfer.done:
        try:
            with client.stream("GET", str(transfer.link.url), headers=transfer.headers()) as reply:
                if not transfer.accept(reply):
                    return
                for chunk in reply.iter_raw():
                    if new := transfer.take(chunk):
                        yield new
                    if transfer.done:
                        return
            pause = transfer.ended()
        except FAULTS as error:
            pause = transfer.failed(error)
        time.sleep(pause)
