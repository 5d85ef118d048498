"""The driver of HTTP downloads on asyncio or Trio. `resume.py` makes the decisions."""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

import anyio
import anyio.from_thread
import anyio.to_thread
import httpx

from nitfstream.transport.async_io import background_tasks
from nitfstream.transport.http.client import checking_proxies, guard, settings
from nitfstream.transport.http.resume import (
    FAULTS,
    PROBE,
    Transfer,
)
from nitfstream.transport.link import Link


@contextlib.asynccontextmanager
async def open_reader(link: Link) -> AsyncIterator[Callable[[], Awaitable[bytes]]]:
    async with _open_session(link) as session:
        yield _Download(session, Transfer(link)).read


async def run_on_ranges(
    link: Link, job: Callable[[Transfer, Callable[[int, int], bytes]], Awaitable[bool]]
) -> bool:
    """Await `job(whole, fetch)`, whose threads call `fetch`. Return False if there are no ranges.

    The requests are made on the event loop, where cancelling interrupts them and so ends the job.
    """
    async with _open_session(link) as session:
        whole = await _probe(session, link)
        if not whole.has_ranges:
            return False
        finished = anyio.Event()
        outcome: list[bool | Exception] = []

        async def fetch(start: int, stop: int) -> bytes:
            download, parts = _Download(session, whole.part(start, stop)), []
            while part := await download.read():
                parts.append(part)
            return b"".join(parts)

        async def work() -> None:
            try:
                outcome.append(await job(whole, lambda *span: portal.call(fetch, *span)))
            except Exception as error:
                outcome.append(error)  # Raised outside the task group, which would wrap it.
            finished.set()

        async with anyio.from_thread.BlockingPortal() as portal, background_tasks() as tasks:
            tasks.start_soon(work)
            try:
                await finished.wait()
            finally:
                await portal.stop(cancel_remaining=True)
        if isinstance(outcome[0], Exception):
            raise outcome[0]
        return outcome[0]


class _Session:
    def __init__(self, link: Link) -> None:
        self._link = link
        self._sockets: list[Any] = []
        arguments = settings(link)
        with checking_proxies(link):
            self._client = httpx.AsyncClient(**arguments, event_hooks={"request": [self._guard]})
        self._replies: set[httpx.Response] = set()

    async def get(self, url: httpx.URL, headers: dict[str, str]) -> httpx.Response:
        request = self._client.build_request(
            "GET", url, headers=headers, extensions={"trace": self._trace}
        )
        reply = await self._client.send(request, stream=True)
        self._replies.add(reply)
        return reply

    async def release(self, reply: httpx.Response) -> None:
        await reply.aclose()
        self._replies.discard(reply)

    async def close(self) -> None:
        with anyio.CancelScope(shield=True):
            closables: list[Any] = [*self._replies, self._client, *self._sockets]
            for closable in closables:
                await closable.aclose()

    async def _guard(self, request: httpx.Request) -> None:
        guard(self._link, request)

    async def _trace(self, step: str, info: dict[str, Any]) -> None:
        # httpcore loses hold of a socket when it is cancelled during the TLS handshake.
        if step.endswith("connect_tcp.complete"):
            self._sockets = [each for each in self._sockets if _is_open(each)]
            self._sockets.append(info["return_value"])


class _Download:
    def __init__(self, session: _Session, transfer: Transfer) -> None:
        self._session = session
        self._transfer = transfer
        self._reply: httpx.Response | None = None
        self._body: AsyncIterator[bytes] | None = None

    async def read(self) -> bytes:
        transfer = self._transfer
        while not transfer.done:
            try:
                if self._body is None:
                    self._reply = await self._session.get(transfer.url, transfer.headers())
                    if not transfer.accept(self._reply):
                        break
                    self._body = self._reply.aiter_raw()
                if (chunk := await anext(self._body, None)) is not None:
                    if new := transfer.take(chunk):
                        return new
                    continue
                pause = transfer.ended()
            except FAULTS as error:
                pause = transfer.failed(error)
            await self._hang_up()
            await anyio.sleep(pause)
        await self._hang_up()
        return b""

    async def _hang_up(self) -> None:
        if self._reply:
            await self._session.release(self._reply)
        self._reply = self._body = None


@contextlib.asynccontextmanager
async def _open_session(link: Link) -> AsyncIterator[_Session]:
    session = await anyio.to_thread.run_sync(_Session, link)  # It reads certificates from disk.
    try:
        yield session
    finally:
        await session.close()


async def _probe(session: _Session, link: Link) -> Transfer:
    whole = Transfer(link)
    while not whole.done:
        try:
            reply = await session.get(httpx.URL(str(link.url)), PROBE)
            try:
                pause = whole.learn(reply)
                if whole.wants_head(reply):
                    with contextlib.suppress(*FAULTS):  # What is missing is fetched later.
                        async for chunk in reply.aiter_raw():
                            if not whole.add_to_head(chunk):
                                break
            finally:
                await session.release(reply)
        except FAULTS as error:
            pause = whole.failed(error)
        await anyio.sleep(pause)
    return whole


def _is_open(stream: Any) -> bool:
    return bool(stream.get_extra_info("socket").fileno() >= 0)
