"""The blocking driver of HTTP downloads. `resume.py` makes the decisions."""

import contextlib
import io
import os
import time
from collections.abc import Callable, Generator, Iterator
from functools import partial
from typing import IO, Any

import httpx

from nitfstream.spool import open_spool
from nitfstream.transport.http.client import checking_proxies, guard, settings
from nitfstream.transport.http.resume import (
    FAULTS,
    PROBE,
    Transfer,
)
from nitfstream.transport.link import Link

_READ_AHEAD = 256 * 1024


def chunks(transfer: Transfer) -> Generator[bytes, None, None]:
    with _client(transfer.link) as client:
        yield from _download(client, transfer)


@contextlib.contextmanager
def open_ranges(link: Link) -> Iterator[tuple[Transfer, Callable[[int, int], bytes]] | None]:
    """Give the object and a way to fetch ranges. None if the server has none, or no version."""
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


@contextlib.contextmanager
def open_file(link: Link) -> Iterator[IO[bytes]]:
    """Give an object as a file that can seek. If the server has no ranges, it is downloaded."""

    def read_copy(start: int, stop: int) -> bytes:
        copy.seek(start)
        return copy.read(stop - start)

    with open_ranges(link) as found, open_spool() as copy:
        if not found:
            copy.writelines(chunks(Transfer(link)))
        size, fetch = (found[0].size or 0, found[1]) if found else (copy.tell(), read_copy)
        yield io.BufferedReader(_RangeFile(size, fetch), _READ_AHEAD)


class _RangeFile(io.RawIOBase):
    def __init__(self, size: int, fetch: Callable[[int, int], bytes]) -> None:
        self._size, self._fetch, self._position = size, fetch, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        stop = min(self._size, self._position + len(buffer))
        data = self._fetch(self._position, stop) if stop > self._position else b""
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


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
