"""`Writer` and `write`: a file to any sink, blocking."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from types import TracebackType
from typing import IO, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from nitfstream.errors import UsageError
from nitfstream.format.header import NITF21, tables
from nitfstream.format.segments import SegmentKind
from nitfstream.format.table import fields_of
from nitfstream.format.tre import Tre
from nitfstream.parser.options import temporary_spool
from nitfstream.streams import workers
from nitfstream.streams.sinks import Sink, Target, open_sink
from nitfstream.streams.sources import Source, open_feed
from nitfstream.writer.document import Declaration, Document
from nitfstream.writer.image import ImageComposer
from nitfstream.writer.output import Facilities, Output, Patch


def facilities(stack: contextlib.ExitStack, *, seekable: bool) -> Facilities:
    """Spools and threads for the writer core, which last as long as `stack`."""
    pool = stack.enter_context(workers.Workers())

    def spool() -> IO[bytes]:
        return stack.enter_context(temporary_spool())

    def in_parallel(
        work: Callable[[Any], Any], items: Iterable[Any], effort: Callable[[Any], int]
    ) -> Iterator[Any]:
        for results in pool.map(
            lambda batch: list(map(work, batch)), workers.batches(items, effort)
        ):
            yield from results

    return Facilities(seekable, spool, in_parallel)


def drain(output: Output, sink: Sink, checkpoint: Callable[[], None] = lambda: None) -> None:
    for item in output:
        checkpoint()
        if isinstance(item, Patch):
            sink.patch(*item)
        else:
            sink.write(item)
        if not sink.seekable:
            sink.flush()  # Someone is waiting for these bytes.
    sink.flush()


class BaseWriter:
    """The arguments and the state that `Writer` and `AsyncWriter` share."""

    def __init__(
        self,
        sink: Target,
        *,
        version: str = NITF21,
        images: Declaration = None,
        graphics: Declaration = None,
        labels: Declaration = None,
        texts: Declaration = None,
        des: Declaration = None,
        res: Declaration = None,
        tres: Iterable[Tre] = (),
        **fields: Any,
    ) -> None:
        self._target = sink
        kinds = (kind for kind in SegmentKind if kind != SegmentKind.SYMBOL)
        declared: dict[SegmentKind, Declaration] = dict(
            zip(kinds, (images, graphics, labels, texts, des, res), strict=True)
        )
        self._arguments = version, declared, tres, fields
        self._document: Document | None = None
        self._is_sound = True

    def _declare(self, stack: contextlib.ExitStack, *, seekable: bool) -> None:
        if self._document:
            raise UsageError("a writer writes one file")
        self._document = Document.declare(facilities(stack, seekable=seekable), *self._arguments)

    @property
    def _open(self) -> Document:
        if self._document is None:
            raise UsageError("use the writer in a `with` block")
        if not self._is_sound:
            raise UsageError("the writer is closed, busy, or broken by an earlier error")
        return self._document

    @contextlib.contextmanager
    def _step(self) -> Iterator[None]:
        """Work that leaves the file beyond repair if it stops half way."""
        _ = self._open
        self._is_sound = False
        yield
        self._is_sound = True


class Writer(BaseWriter):
    """Writes one file in a `with` block. Keywords beyond those named are file header fields.

    Each of `images` to `res` is a count, or a list with the arguments of each segment. With none
    of them, the file is spooled until the block ends.
    """

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            self._sink = stack.enter_context(open_sink(self._target))
            self._declare(stack, seekable=self._sink.seekable)
            stack.push(self._finish)
            self._stack = stack.pop_all()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._stack.__exit__(kind, error, traceback)

    @contextlib.contextmanager
    def image(self, **description: Any) -> Iterator["ImageWriter"]:
        """Open an image: `rows` (None if not known yet), `cols`, `dtype`, and any options."""
        image = self._open.image(description)
        self._run(image.open())
        yield ImageWriter(image, self._run)
        self._run(image.close())

    def graphic(self, data: Source = None, **fields: Any) -> None:
        """A CGM graphic; in NITF 2.0, a symbol. `data` is bytes, or any source of them."""
        self._segment(SegmentKind.GRAPHIC, data, fields)

    def label(self, data: Source = None, **fields: Any) -> None:
        """A label of NITF 2.0."""
        self._segment(SegmentKind.LABEL, data, fields)

    def text(self, data: Source = None, **fields: Any) -> None:
        """A text segment, from a string, bytes, or any source of bytes."""
        self._segment(SegmentKind.TEXT, data, fields)

    def des(self, data: Source = None, **fields: Any) -> None:
        """A data extension segment. It needs `desid`."""
        self._segment(SegmentKind.DES, data, fields)

    def res(self, data: Source = None, **fields: Any) -> None:
        """A reserved extension segment. It needs `resid`."""
        self._segment(SegmentKind.RES, data, fields)

    def _segment(self, kind: SegmentKind, data: Source, fields: Mapping[str, Any]) -> None:
        segment = self._open.segment(kind, data, fields)
        with self._step(), open_feed(segment.source) as feed:
            drain(segment.open(), self._sink)
            while chunk := feed.read():
                if isinstance(chunk, bytes):
                    drain(segment.write(chunk), self._sink)
            drain(segment.close(), self._sink)

    def _run(self, output: Output) -> None:
        with self._step():
            drain(output, self._sink)

    def _finish(self, kind: type[BaseException] | None, *exc_info: object) -> None:
        if kind is None:
            self._run(self._open.composer.close())
        self._is_sound = False


class ImageWriter:
    """An open image. Supply it by rows or by blocks. Arrays may be reused once a call returns."""

    def __init__(self, image: ImageComposer, run: Callable[[Output], None]) -> None:
        self._image = image
        self._run = run

    def write_rows(self, strip: ArrayLike) -> None:
        """The next rows, any number: (bands, rows, cols), or (rows, cols) for one band."""
        self._run(self._image.write_rows(self._image.checked(strip)))

    def write_block(self, pixels: ArrayLike | None) -> None:
        """The next block, left to right and then down. None leaves it out of a masked image."""
        self._run(self._image.write_block(pixels))

    def write_encoded(self, data: bytes) -> None:
        """The next stored block, already compressed."""
        self._run(self._image.write_encoded(data))


def write(sink: Target, array: ArrayLike, *, version: str = NITF21, **options: Any) -> None:
    """A file of one image, from (bands, rows, cols) or (rows, cols).

    Takes the keywords of `Writer.image`, and the fields of the file header.
    """
    pixels = np.asarray(array)
    if pixels.ndim not in (2, 3):
        raise UsageError(f"got shape {pixels.shape}, expected (bands, rows, cols) or (rows, cols)")
    bands, rows, cols = (1, *pixels.shape)[-3:]
    names = {field.name for v in (NITF21, "NITF02.00") for field in fields_of(tables(v)[None])}
    fields = {name: options.pop(name) for name in names & options.keys()}
    with Writer(sink, version=version, images=1, **fields) as writer:
        shape = {"bands": bands, "rows": rows, "cols": cols, "dtype": pixels.dtype}
        image = writer._open.image(options | shape)
        pixels = image.checked(pixels)  # Before the first byte goes out.
        writer._run(image.open())
        writer._run(image.write_rows(pixels))
        writer._run(image.close())
