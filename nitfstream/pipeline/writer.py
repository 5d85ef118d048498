"""`Writer` and `write`: a file to any sink, blocking."""

import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain
from types import TracebackType
from typing import Any, Generic, Self, TypeVar, Unpack

from numpy.typing import ArrayLike

from nitfstream import diagnostics
from nitfstream.codecs.pixel_format import has_bands_last
from nitfstream.errors import NitfError, UsageError
from nitfstream.format.fields.table import fields_of
from nitfstream.format.header import NITF21, tables
from nitfstream.format.segments import SegmentKind
from nitfstream.format.tre import Tre
from nitfstream.limits import MIB
from nitfstream.pipeline import workers
from nitfstream.spool import Spools
from nitfstream.transport.sinks import ByteWriter, Sink, as_sink
from nitfstream.transport.sources import Source, as_source
from nitfstream.writer import options
from nitfstream.writer.core import Declaration, WriterCore
from nitfstream.writer.declared import FileFields
from nitfstream.writer.headers import Output, Patch, WriterResources
from nitfstream.writer.image import OpenImage
from nitfstream.writer.image_plan import as_array

_Work = TypeVar("_Work")
_Done = TypeVar("_Done")


def writer_resources(stack: contextlib.ExitStack, *, seekable: bool) -> WriterResources:
    """Spools and threads for the writer core, which last as long as `stack`."""
    pool = stack.enter_context(workers.Workers())

    def in_parallel(
        work: Callable[[Any], Any], items: Iterable[Any], effort: Callable[[Any], int]
    ) -> Iterator[Any]:
        for results in pool.map(
            lambda batch: list(map(work, batch)), workers.batches(items, effort)
        ):
            yield from results

    return WriterResources(seekable, stack.enter_context(Spools()), in_parallel)


def drain(output: Output, sink: ByteWriter, checkpoint: Callable[[], None] = lambda: None) -> None:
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

    __slots__ = (
        "__weakref__",
        "_arguments",
        "_document",
        "_inherits_marking",
        "_is_closed",
        "_is_committed",
        "_is_intact",
        "_lock",
        "_obstacle",
        "_target",
    )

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
        self._target = as_sink(sink, force=True, keep_partial=keep_partial)
        kinds = (kind for kind in SegmentKind if kind != SegmentKind.SYMBOL)
        declared: dict[SegmentKind, Declaration] = dict(
            zip(kinds, (images, graphics, labels, texts, des, res), strict=True)
        )
        self._arguments = version, declared, tres, late, fields
        self._inherits_marking = False
        self._document: WriterCore | None = None
        self._obstacle: str | None = None
        self._is_committed = False
        self._is_closed = False
        self._is_intact = True
        self._lock = threading.Lock()

    def update(self, **values: Unpack[options.LateFileValues]) -> None:
        """Change fields of the file header, or give the TREs that `late` kept room for.

        It is never awaited. It raises `UsageError`, and changes nothing, if a value does not fit,
        or if it was not named in `late` and a pipe has had the header for good.
        """
        self._open_document().update(values)

    def _open_document(self) -> WriterCore:
        if self._document is None or self._is_closed:
            raise UsageError("use the writer inside its `with` block")
        return self._document

    def _declare(self, stack: contextlib.ExitStack, *, seekable: bool) -> None:
        if self._document:
            raise UsageError("a writer writes one file")
        self._document = WriterCore.declare(
            writer_resources(stack, seekable=seekable),
            *self._arguments,
            inherits_marking=self._inherits_marking,
        )

    @contextlib.contextmanager
    def _call(self) -> Iterator[WriterCore]:
        """Spans each of the caller's calls. One that fails before `_commit` does no harm."""
        document = self._open_document()
        if self._obstacle:
            raise UsageError(self._obstacle)
        self._obstacle, self._is_committed = "another call to the writer is under way", False
        try:
            yield document
        except BaseException as error:
            # A cancelled call may have left a thread behind, which can still commit.
            is_harmless = isinstance(error, Exception) and not self._is_committed
            broken = f"an earlier call failed half way, with {type(error).__name__}"
            self._obstacle = None if is_harmless else broken
            raise
        self._obstacle = None

    def _commit(self, work: _Work) -> _Work:
        """From here on, a call that fails leaves the file beyond repair."""
        self._is_committed = True
        return work

    def _whole_text(self, kind: SegmentKind, data: Source | None) -> Source | None:
        """A text file is read first, as its subheader names its encoding. A segment is small."""
        source = as_source(self._open_document().stream(kind, data))
        if kind == SegmentKind.TEXT and source.local_path and source.may_seek():
            with open(source.local_path, "rb") as file:
                if len(whole := file.read(MIB)) < MIB:
                    return whole
        return data

    def _drain(
        self, output: Output, sink: ByteWriter, checkpoint: Callable[[], None] = lambda: None
    ) -> None:
        with self._lock:  # A cancelled call may have left a thread behind, which ends first.
            self._is_intact = False
            drain(output, sink, checkpoint)
            self._is_intact = True

    def _abandon(self, sink: ByteWriter) -> None:
        """After a failure, write what is held back, as far as the sink still takes it."""
        if self._target.keep_partial and sink.seekable and self._document:
            with self._lock, contextlib.suppress(NitfError, OSError):
                drain(self._document.abandon(is_intact=self._is_intact), sink)


class Writer(BaseWriter):
    """Writes one file, segment by segment, in a `with` block.

    Args:
        sink: A path, a binary file, a socket, a URL or a `Link`.
        version: "NITF02.10", "NSIF01.00", "NSIF01.01" or "NITF02.00".
        images: How many images will come, or a list with the arguments of each. If no kind of
            segment is declared, the file waits in a temporary file until the block ends.
        graphics: The same for graphics.
        labels: The same for the labels of NITF 2.0.
        texts: The same for texts.
        des: The same for data extension segments.
        res: The same for reserved extension segments.
        tres: The TREs of the file header.
        late: The names of the file header's values that `update` will give.
        keep_partial: If writing to a path fails or is cancelled, keep what has come as
            NAME.partial, which `finalize` can salvage.
        **fields: The fields of the file header, under the standard's names in lower case.

    Raises:
        UsageError: A value does not fit its field, or the segments are not those declared.
        LinkError: The connection failed.

    Examples:
        >>> import io, nitfstream
        >>> with nitfstream.Writer(file := io.BytesIO(), texts=1, ftitle="Notes") as writer:
        ...     writer.text("Calm sea")
        >>> nitfstream.read_metadata(file.getvalue()).header.ftitle
        'Notes'
    """

    __slots__ = ("_sink", "_stack")

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            self._sink = stack.enter_context(self._target.open())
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
        try:
            self._stack.__exit__(kind, error, traceback)
        finally:
            self._is_closed = True

    @contextlib.contextmanager
    def image(self, **description: Unpack[options.ImageDescription]) -> Iterator["ImageWriter"]:
        """Open the next image, in a `with` block that gives an `ImageWriter` for its pixels.

        Args:
            **description: `rows` (None if not known yet), `cols` and `dtype`, then any options
                and fields of the subheader. An image that was described up front takes none.

        Raises:
            UsageError: A value does not fit, or the block ends with pixels missing.
        """
        with self._call() as document:
            image = document.image(description)
            drain(self._commit(image.open()), self._sink)
        yield ImageWriter(image, self._run, self._open_document)
        self._run(image.close)

    def graphic(self, data: Source | None = None, **fields: Unpack[options.GraphicOptions]) -> None:
        """Write a graphic, which in NITF 2.0 is a symbol.

        Args:
            data: The CGM metafile, as bytes or any source of them.
            **fields: The fields of the subheader.
        """
        self._segment(SegmentKind.GRAPHIC, data, fields)

    def label(self, data: Source | None = None, **fields: Unpack[options.LabelOptions]) -> None:
        """Write a label, which only NITF 2.0 has.

        Args:
            data: A string, bytes, or any source of bytes.
            **fields: The fields of the subheader.
        """
        self._segment(SegmentKind.LABEL, data, fields)

    def text(self, data: Source | None = None, **fields: Unpack[options.TextOptions]) -> None:
        """Write a text segment.

        Args:
            data: A string, bytes, or any source of bytes. To copy a file in, give a `Path`.
            **fields: The fields of the subheader.
        """
        self._segment(SegmentKind.TEXT, data, fields)

    def des(self, data: Source | None = None, **fields: Unpack[options.DesOptions]) -> None:
        """Write a data extension segment (DES).

        Args:
            data: A string, bytes, or any source of bytes.
            **fields: The fields of the subheader, of which `desid` is needed.
        """
        self._segment(SegmentKind.DES, data, fields)

    def res(self, data: Source | None = None, **fields: Unpack[options.ResOptions]) -> None:
        """Write a reserved extension segment (RES).

        Args:
            data: A string, bytes, or any source of bytes.
            **fields: The fields of the subheader, of which `resid` is needed.
        """
        self._segment(SegmentKind.RES, data, fields)

    def _segment(self, kind: SegmentKind, data: Source | None, fields: Mapping[str, Any]) -> None:
        from nitfstream.pipeline.follow import NitfTracker  # It brings the whole parser.

        data = self._whole_text(kind, data)
        with (
            self._call() as document,
            as_source(document.stream(kind, data)).stream(NitfTracker) as reader,
        ):
            segment = document.segment(kind, data, fields)
            drain(self._commit(segment.open()), self._sink)
            while chunk := reader.read():
                if isinstance(chunk, bytes):
                    drain(segment.write(chunk), self._sink)
            drain(segment.close(), self._sink)

    def _run(self, prepare: Callable[[], Output]) -> None:
        with self._call():
            self._drain(self._commit(prepare()), self._sink)

    def _finish(self, kind: type[BaseException] | None, *exc_info: object) -> None:
        is_whole = False
        try:
            if kind is None:
                with self._call() as document:
                    drain(document.composer.close(), self._sink)
                is_whole = True
        finally:
            if not is_whole:
                self._abandon(self._sink)


class BaseImageWriter(Generic[_Done]):
    """What the two image writers share. `run` makes one call's output and writes it."""

    __slots__ = ("__weakref__", "_check_open", "_image", "_run")

    def __init__(
        self,
        image: OpenImage,
        run: Callable[[Callable[[], Output]], _Done],
        check_open: Callable[[], object],
    ) -> None:
        self._image = image
        self._run = run
        self._check_open = check_open

    def update(self, **values: Unpack[options.LateImageValues]) -> None:
        """Give values that were named in `late`, at any time before the writer closes.

        It is never awaited. A later call replaces a value, but adds to `tres`. It raises
        `UsageError`, and changes nothing, if a value was not named or does not fit.
        """
        self._check_open()
        self._image.late.update(values)


class ImageWriter(BaseImageWriter[None]):
    """An open image, as `Writer.image` yields it. Supply its pixels by rows or by blocks.

    An array may be reused once the call returns. A wrong shape, or a value that does not fit,
    raises `UsageError`; nothing of that call is written, and the image can go on.

    Examples:
        >>> import io, nitfstream
        >>> with nitfstream.Writer(file := io.BytesIO(), images=1) as writer:
        ...     with writer.image(rows=None, cols=3, dtype="uint8") as image:
        ...         image.write_rows([[1, 2, 3]])
        >>> nitfstream.read(file.getvalue()).tolist()
        [[[1, 2, 3]]]
    """

    __slots__ = ()

    def write_rows(self, strip: ArrayLike) -> None:
        """The next rows, any number: (bands, rows, cols), or (rows, cols) for one band."""
        self._run(lambda: self._image.write_rows(self._image.checked(strip)))

    def write_block(self, pixels: ArrayLike | None) -> None:
        """The next block, left to right and then down. None leaves it out of a masked image."""
        self._run(lambda: self._image.write_block(pixels))

    def write_encoded(self, data: bytes) -> None:
        """The next stored block, already compressed."""
        self._run(lambda: self._image.write_encoded(data))


def write(
    sink: Sink, array: ArrayLike, *, version: str = NITF21, **keywords: Unpack[options.WriteOptions]
) -> None:
    """Write a file of one image.

    Args:
        sink: A path, a binary file, a socket, a URL or a `Link`.
        array: The pixels, as (bands, rows, columns) or (rows, columns).
        version: "NITF02.10", "NSIF01.00", "NSIF01.01" or "NITF02.00".
        **keywords: The options and fields of `Writer.image`, and the fields of the file header.

    Raises:
        UsageError: The array or a value does not fit. Nothing has been written.
        LinkError: The connection failed.

    Examples:
        >>> import io, numpy, nitfstream
        >>> nitfstream.write(file := io.BytesIO(), numpy.eye(2, dtype="uint8"), ftitle="Two dots")
        >>> nitfstream.read(file.getvalue()).tolist()
        [[[1, 0], [0, 1]]]
    """
    rest: dict[str, Any] = dict(keywords)
    pixels = as_array(array)
    if pixels.ndim not in (2, 3):
        raise UsageError(f"got shape {pixels.shape}, expected (bands, rows, cols) or (rows, cols)")
    if has_bands_last(pixels.shape):
        diagnostics.warn(
            f"took the array of shape {pixels.shape} as (bands, rows, columns); "
            "if its bands are last, pass numpy.moveaxis(array, -1, 0)"
        )
    shape = dict(zip(("bands", "rows", "cols"), (1, *pixels.shape)[-3:], strict=True))
    if given := shape.keys() & rest.keys():
        raise UsageError(f"{min(given)} comes from the array's shape")
    if "late" in rest:
        raise UsageError("write has no way to take late values; use Writer")
    names = {field.name for v in (NITF21, "NITF02.00") for field in fields_of(tables(v)[None])}
    fields = {name: rest.pop(name) for name in names & rest.keys()}
    with Writer(sink, version=version, images=1, **fields) as writer, writer._call() as document:
        image = document.image({"dtype": pixels.dtype} | rest | shape)
        pixels = image.checked(pixels)  # Before the first byte goes out.
        drain(chain(image.open(), image.write_rows(pixels), image.close()), writer._sink)
