"""HTTP sources, blocking. `transfer` makes the decisions."""

import contextlib
import time
from collections.abc import Callable, Generator, Iterator
from functools import partial

import httpx

from nitfstream.transport.http.resume import (
    FAULTS,
    PROBE,
    Transfer,
    checking_proxies,
    guard,
    settings,
)
from nitfstream.transport.link import Link


def chunks(link: Link) -> Generator[bytes, None, None]:
    with _client(link) as client:
        yield from _download(client, Transfer(link))


@contextlib.contextmanager
def open_ranges(link: Link) -> Iterator[tuple[Transfer, Callable[[int, int], bytes]] | None]:
    """The object and a way to fetch ranges, unless the server has none or names no version."""
    with _client(link) as client:
        whole = Transfer(link)
        while not whole.done:
            try:
                with client.stream("GET", str(link.url), headers=PROBE) as response:
                    pause = whole.learn(response)
                    if whole.wants_head(response):
                        with contextlib.suppress(*FAULTS):  # What is missing is fetched later.
                            all(map(whole.add_to_head, response.iter_raw()))
            except FAULTS as error:
                pause = whole.failed(error)
            time.sleep(pause)

        def fetch(start: int, stop: int) -> bytes:
            return b"".join(_download(client, whole.part(start, stop)))

        yield (whole, fetch) if whole.has_ranges else None


def _client(link: Link) -> httpx.Client:
    arguments = settings(link)
    with checking_proxies(link):
        return httpx.Client(**arguments, event_hooks={"request": [partial(guard, link)]})


def _download(client: httpx.Client, transfer: Transfer) -> Iterator[bytes]:
    while not transfer.done:
        try:
            with client.stream("GET", transfer.url, headers=transfer.headers()) as reply:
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
