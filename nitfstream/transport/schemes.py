"""Reading a URL, by its scheme. Each scheme's libraries are imported on first use."""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Generator

from nitfstream.transport.link import HTTP, TCP, Link


def chunks(link: Link) -> Generator[bytes, None, None]:
    """For any scheme but those of TCP, whose reader can do more."""
    if link.scheme in HTTP:
        from nitfstream.transport.http.blocking import chunks
    else:
        from nitfstream.transport.storage import chunks
    yield from chunks(link)


@contextlib.asynccontextmanager
async def open_reader(link: Link) -> AsyncIterator[Callable[[], Awaitable[bytes]]]:
    import anyio.to_thread

    if link.scheme in HTTP:
        from nitfstream.transport.http import asynchronous

        async with asynchronous.open_reader(link) as read:
            yield read
    elif link.scheme in TCP:
        from nitfstream.transport.tcp.asynchronous import connect

        async with connect(link) as connection:
            yield connection.read
    else:
        stored = chunks(link)
        # fsspec's calls cannot be interrupted, so cancelling leaves one to end by itself.
        yield lambda: anyio.to_thread.run_sync(next, stored, b"", abandon_on_cancel=True)
