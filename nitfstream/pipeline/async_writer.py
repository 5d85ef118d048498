"""`AsyncWriter`: a file to any sink, on asyncio or Trio."""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping
from functools import partial
from types import TracebackType
from typing import Any, Self, TypeVar, Unpack

import anyio.from_thread
import anyio.to_thread
from numpy.typing import ArrayLike

from nitfstream.format.segments import SegmentKind
from nitfstream.format.tre import Tre
from nitfstream.format.versions import NITF21
from nitfstream.limits import MIB
from nitfstream.pipeline.follow import NitfTracker
from nitfstream.pipeline.writer import WriteSession
from nitfstream.transport.receipt import Receipt
from nitfstream.transport.sinks import ByteWriter, Sink
from nitfstream.transport.sources import Source, as_source
from nitfstream.writer import options
from nitfstream.writer.core import Declaration
from nitfstream.writer.declared import FileFields
from nitfstream.writer.headers import Output, Patch
from nitfstream.writer.image import OpenImage

_Plan = TypeVar("_Plan")


class AsyncWriter:
    """`Writer` for an `async with` block. Encoding and disk writes run off the event loop.

    It has the same arguments and errors. The sink may also be an anyio or Trio stream, or an
    `asyncio.StreamWriter`.

    Examples:
        >>> import io, anyio, nitfstream
        >>> async def note(sink):
        ...     async with nitfstream.AsyncWriter(sink, texts=1) as writer:
        ...         await writer.text("Calm sea")
        >>> anyio.run(note, file := io.BytesIO())
        >>> nitfstream.read_metadata(file.getvalue()).segments[0].text
        'Calm sea'
    """

    __slots__ = ("__weakref__", "_session", "_sink", "_stack")

    def __init__(
        self,
        sink: Sink,
        *,
        version: str = NITF21,
        images: Declaration = None,
        graphics: Declaration = None,
        labels: Declaration = None,
        texts: Declaration = None,
        des: Declaration = None,
        res: Declaration = None,
        tres: Iterable[Tre] = (),
        late: Iterable[str] = (),
        keep_partial: bool = False,
        **fields: Unpack[FileFields],
    ) -> None:
        declared = images, graphics, labels, texts, des, res
        self._session = WriteSession(sink, version, fields, declared, tres, late, keep_partial)

    async def __aenter__(self) -> Self:
        async with contextlib.AsyncExitStack() as stack:
            sink = self._sink = await stack.enter_async_context(self._session.target.aopen())
            seekable = isinstance(sink, ByteWriter) and sink.seekable
            resources = stack.enter_context(contextlib.ExitStack())
            await anyio.to_thread.run_sync(
                partial(self._session.declare, resources, seekable=seekable)
            )
            stack.push_async_exit(self._finish)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        try:
            await self._stack.__aexit__(kind, error, traceback)
        finally:
            self._session.is_closed = True

    @property
    def receipt(self) -> Receipt | None:
        """The receiver's receipt once the block has ended, or None if the sink is not HTTP."""
        return self._session.target.receipt

    def update(self, **values: Unpack[options.LateFileValues]) -> None:
        """Change fields of the file header, or give the TREs that `late` kept room for.

        It is never awaited. It raises `UsageError`, and changes nothing, if a value does not fit,
        or if it was not named in `late` and a pipe has had the header for good.
        """
        self._session.core.update(values)

    @contextlib.asynccontextmanager
    async def image(
        self, **description: Unpack[options.ImageDescription]
    ) -> AsyncIterator["AsyncImageWriter"]:
        """Open an image: `rows` (None if not known yet), `cols`, `dtype`, and any options."""
        with self._session.call() as core:
            image = await self._plan(partial(core.image, description))
            await self._send(image.open)
        yield AsyncImageWriter(image, self._session, self._run)
        await self._run(image.close)

    async def graphic(
        self, data: Source | None = None, **fields: Unpack[options.GraphicOptions]
    ) -> None:
        """`Writer.graphic`, awaited."""
        await self._segment(SegmentKind.GRAPHIC, data, fields)

    async def label(
        self, data: Source | None = None, **fields: Unpack[options.LabelOptions]
    ) -> None:
        """`Writer.label`, awaited."""
        await self._segment(SegmentKind.LABEL, data, fields)

    async def text(self, data: Source | None = None, **fields: Unpack[options.TextOptions]) -> None:
        """`Writer.text`, awaited."""
        await self._segment(SegmentKind.TEXT, data, fields)

    async def des(self, data: Source | None = None, **fields: Unpack[options.DesOptions]) -> None:
        """`Writer.des`, awaited."""
        await self._segment(SegmentKind.DES, data, fields)

    async def res(self, data: Source | None = None, **fields: Unpack[options.ResOptions]) -> None:
        """`Writer.res`, awaited."""
        await self._segment(SegmentKind.RES, data, fields)

    async def _segment(
        self, kind: SegmentKind, data: Source | None, fields: Mapping[str, Any]
    ) -> None:
        with self._session.call() as core:
            data = await anyio.to_thread.run_sync(self._session.whole_text, kind, data)
            async with as_source(core.stream(kind, data)).astream(NitfTracker) as reader:
                segment = await self._plan(partial(core.segment, kind, data, fields))
                await self._send(segment.open)
                while chunk := await reader.read():
                    if isinstance(chunk, bytes):
                        await self._send(partial(segment.write, chunk))
            await self._send(segment.close)

    async def _plan(self, plan: Callable[[], _Plan]) -> _Plan:
        """Plan a segment off the loop, as that may import a codec. It then has to be written."""
        return await anyio.to_thread.run_sync(lambda: self._session.commit(plan()))

    async def _run(self, prepare: Callable[[], Output]) -> None:
        with self._session.call():
            await self._send(prepare)

    async def _send(self, prepare: Callable[[], Output]) -> None:
        def steps() -> Output:
            yield from self._session.commit(prepare())

        output = steps()
        if isinstance(self._sink, ByteWriter):
            # With keep_partial, the output is written to its end even if the call is cancelled.
            runs_on = self._session.target.keep_partial and self._sink.seekable
            checks = () if runs_on else (anyio.from_thread.check_cancelled,)
            await anyio.to_thread.run_sync(
                partial(self._session.drain, output, self._sink, *checks)
            )
            return
        while data := await anyio.to_thread.run_sync(_gather, output):
            await self._sink(data)

    async def _finish(self, kind: type[BaseException] | None, *exc_info: object) -> None:
        is_whole = False
        try:
            if kind is None:
                with self._session.call() as core:
                    await self._send(core.assembler.close)
                is_whole = True
        finally:
            if (
                not is_whole
                and self._session.target.keep_partial
                and isinstance(self._sink, ByteWriter)
            ):
                with anyio.CancelScope(shield=True):
                    await anyio.to_thread.run_sync(self._session.abandon, self._sink)


class AsyncImageWriter:
    """An open image, as `AsyncWriter.image` yields it. It is `ImageWriter` with awaited writes.

    Examples:
        >>> import io, anyio, nitfstream
        >>> async def scan(sink):
        ...     async with nitfstream.AsyncWriter(sink, images=1) as writer:
        ...         async with writer.image(rows=None, cols=3, dtype="uint8") as image:
        ...             await image.write_rows([[1, 2, 3]])
        >>> anyio.run(scan, file := io.BytesIO())
        >>> nitfstream.read(file.getvalue()).tolist()
        [[[1, 2, 3]]]
    """

    __slots__ = ("__weakref__", "_image", "_run", "_session")

    def __init__(
        self,
        image: OpenImage,
        session: WriteSession,
        run: Callable[[Callable[[], Output]], Awaitable[None]],
    ) -> None:
        self._image = image
        self._session = session
        self._run = run

    def update(self, **values: Unpack[options.LateImageValues]) -> None:
        """Give values that were named in `late`, at any time before the writer closes.

        It is never awaited. A later call replaces a value, but adds to `tres`. It raises
        `UsageError`, and changes nothing, if a value was not named or does not fit.
        """
        self._session.update_image(self._image, values)

    async def write_rows(self, strip: ArrayLike) -> None:
        """`ImageWriter.write_rows`, awaited."""
        await self._run(lambda: self._image.write_rows(self._image.checked(strip)))

    async def write_block(self, pixels: ArrayLike | None) -> None:
        """`ImageWriter.write_block`, awaited."""
        await self._run(lambda: self._image.write_block(pixels))

    async def write_encoded(self, data: bytes) -> None:
        """`ImageWriter.write_encoded`, awaited."""
        await self._run(lambda: self._image.write_encoded(data))


def _gather(output: Output) -> bytes:
    """Return enough output to be worth the trip to a thread, or b"" at the end."""
    chunks, size = [], 0
    for item in output:
        assert not isinstance(item, Patch)
        chunks.append(item)
        size += len(item)
        if size >= MIB:
            break
    return b"".join(chunks)
