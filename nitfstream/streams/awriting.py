"""`AsyncWriter`: a file to any sink, on asyncio or Trio."""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from types import TracebackType
from typing import Any, Self

import anyio.from_thread
import anyio.to_thread
from numpy.typing import ArrayLike

from nitfstream.format.segments import SegmentKind
from nitfstream.limits import MIB
from nitfstream.streams.sinks import Sink, open_async_sink
from nitfstream.streams.sources import Source, open_async_feed
from nitfstream.streams.writing import BaseWriter, drain
from nitfstream.writer.image import ImageComposer
from nitfstream.writer.output import Output, Patch


class AsyncWriter(BaseWriter):
    """`Writer` for an `async with` block. Encoding and disk writes run off the event loop."""

    async def __aenter__(self) -> Self:
        async with contextlib.AsyncExitStack() as stack:
            sink = self._sink = await stack.enter_async_context(open_async_sink(self._target))
            seekable = isinstance(sink, Sink) and sink.seekable
            self._declare(stack.enter_context(contextlib.ExitStack()), seekable=seekable)
            stack.push_async_exit(self._finish)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        await self._stack.__aexit__(kind, error, traceback)

    @contextlib.asynccontextmanager
    async def image(self, **description: Any) -> AsyncIterator["AsyncImageWriter"]:
        """Open an image: `rows` (None if not known yet), `cols`, `dtype`, and any options."""
        image = self._open.image(description)
        await self._run(image.open())
        yield AsyncImageWriter(image, self._run)
        await self._run(image.close())

    async def graphic(self, data: Source = None, **fields: Any) -> None:
        await self._segment(SegmentKind.GRAPHIC, data, fields)

    async def label(self, data: Source = None, **fields: Any) -> None:
        await self._segment(SegmentKind.LABEL, data, fields)

    async def text(self, data: Source = None, **fields: Any) -> None:
        await self._segment(SegmentKind.TEXT, data, fields)

    async def des(self, data: Source = None, **fields: Any) -> None:
        await self._segment(SegmentKind.DES, data, fields)

    async def res(self, data: Source = None, **fields: Any) -> None:
        await self._segment(SegmentKind.RES, data, fields)

    async def _segment(self, kind: SegmentKind, data: Source, fields: Mapping[str, Any]) -> None:
        segment = self._open.segment(kind, data, fields)
        with self._step():
            async with open_async_feed(segment.source) as feed:
                await self._drain(segment.open())
                while chunk := await feed():
                    if isinstance(chunk, bytes):
                        await self._drain(segment.write(chunk))
            await self._drain(segment.close())

    async def _run(self, output: Output) -> None:
        with self._step():
            await self._drain(output)

    async def _drain(self, output: Output) -> None:
        if isinstance(self._sink, Sink):
            checkpoint = anyio.from_thread.check_cancelled
            await anyio.to_thread.run_sync(drain, output, self._sink, checkpoint)
            return
        while data := await anyio.to_thread.run_sync(_gather, output):
            await self._sink(data)

    async def _finish(self, kind: type[BaseException] | None, *exc_info: object) -> None:
        if kind is None:
            await self._run(self._open.composer.close())
        self._is_sound = False


class AsyncImageWriter:
    """`ImageWriter`, awaited."""

    def __init__(self, image: ImageComposer, run: Callable[[Output], Awaitable[None]]) -> None:
        self._image = image
        self._run = run

    async def write_rows(self, strip: ArrayLike) -> None:
        await self._run(self._image.write_rows(self._image.checked(strip)))

    async def write_block(self, pixels: ArrayLike | None) -> None:
        await self._run(self._image.write_block(pixels))

    async def write_encoded(self, data: bytes) -> None:
        await self._run(self._image.write_encoded(data))


def _gather(output: Output) -> bytes:
    """Enough output to be worth the trip to a thread. Empty at the end."""
    pieces, size = [], 0
    for item in output:
        assert not isinstance(item, Patch)
        pieces.append(item)
        size += len(item)
        if size >= MIB:
            break
    return b"".join(pieces)
