"""Reading a `Link`, by its scheme. Each scheme's libraries are imported on first use."""

import contextlib
from collections.abc import AsyncIterator, Generator
from importlib import import_module

from nitfstream.transport.link import HTTP, TCP, Link
from nitfstream.transport.sources import AsyncFeed, Chunk


def chunks(link: Link) -> Generator[Chunk, None, None]:
    scheme = link.scheme
    name = "http.blocking" if scheme in HTTP else "tcp" if scheme in TCP else "storage"
    module = import_module(f"{__package__}.{name if scheme else 'follow'}")
    yield from module.chunks(link)


@contextlib.asynccontextmanager
async def open_async(link: Link) -> AsyncIterator[AsyncFeed]:
    import anyio.to_thread

    if link.scheme in HTTP:
        from nitfstream.transport.http import asynchronous as ahttp

        async with ahttp.open_reader(link) as read:
            yield read
    elif link.scheme in TCP:
        from nitfstream.transport import atcp

        async with atcp.connect(link) as connection:
            yield connection.read
    elif link.scheme:
        stored = chunks(link)
        # fsspec's calls cannot be interrupted, so cancelling leaves one to end by itself.
        yield lambda: anyio.to_thread.run_sync(next, stored, b"", abandon_on_cancel=True)
    else:
        from nitfstream.transport.follow import POLL_SECONDS, Follower

        async def poll() -> Chunk:
            while (chunk := await anyio.to_thread.run_sync(follower.poll)) is None:
                await anyio.sleep(POLL_SECONDS)
            return chunk

        with contextlib.closing(Follower(link)) as follower:
            yield poll
