"""`Writer` and `write`: a file to any sink, blocking."""

import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import chain
from types import TracebackType
from typing import Any, Self, TypeVar, Unpack

from numpy.typing import ArrayLike

from nitfstream import diagnostics
from nitfstream.codecs.pixel_format import has_bands_last
from nitfstream.errors import NitfError, UsageError
from nitfstream.format.fields.table import fields_of
from nitfstream.format.segments import SegmentKind
from nitfstream.format.tre import Tre
from nitfstream.format.versions import NITF21, tables
from nitfstream.limits import MIB
from nitfstream.pipeline import workers
from nitfstream.spool import Spools
from nitfstream.transport.receipt import Receipt
from nitfstream.transport.sinks import ByteWriter, Sink, as_sink
from nitfstream.transport.sources import Source, as_source
from nitfstream.writer import options
from nitfstream.writer.core import Declaration, WriterCore
from nitfstream.writer.declared import FileFields
from nitfstream.writer.headers import Output, Patch, WriterResources
from nitfstream.writer.image import OpenImage
from nitfstream.writer.image_plan import as_array, with_coded_depth

_Work = TypeVar("_Work")
_NOT_OPEN = "use the writer inside its `with` block"


def writer_resources(stack: contextlib.ExitStack, *, seekable: bool) -> WriterResources:
    """Return spools and threads for the writer core, which last as long as `stack`."""
    pool = stack.enter_context(workers.Workers())

    def in_parallel(
        work: Callable[[Any], Any], items: Iterable[Any], cost: Callable[[Any], int]
    ) -> Iterator[Any]:
        for results in pool.map(lambda batch: list(map(work, batch)), workers.batches(items, cost)):
            yield from results

    return WriterResources(seekable, stack.enter_context(Spools()), in_parallel)


def drain(output: Output, sink: ByteWriter, checkpoint: Callable[[], None] = lambda: None) -> None:
    """Send output to a sink, calling `checkpoint` before each item so that it can cancel."""
    for item in output:
        checkpoint()
        if isinstance(item, Patch):
            sink.patch(*item)
        else:
            sink.write(item)
        if not sink.seekable:
            sink.flush()  # Someone is waiting for these bytes.
    sink.flush()


class WriteSession:
    """The state of one file being written, which `Writer`, `AsyncWriter` and `write` drive.

    `declared` has the arguments `images` to `res` of `Writer`, in that order.
    """

    def __init__(
        self,
        sink: Sink,
        version: str,
        fields: Mapping[str, Any],
        declared: Iterable[Declaration],
        tres: Iterable[Tre] = (),
        late: Iterable[str] = (),
        keep_partial: bool = False,
    ) -> None:
        self.target = as_sink(sink, force=True, keep_partial=keep_partial)
        self.is_closed = False
        kinds = (kind for kind in SegmentKind if kind != SegmentKind.SYMBOL)
        by_kind: dict[SegmentKind, Declaration] = dict(zip(kinds, declared, strict=False))
        self._arguments = version, by_kind, tres, late, fields
        self._core: WriterCore | None = None
        self._refusal: str | None = None  # Why no call may start now.
        self._is_committed = False
        self._is_intact = True
        self._lock = threading.Lock()

    @property
    def core(self) -> WriterCore:
        """The writer core. Outside the writer's `with` block, this raises `UsageError`."""
        if self._core is None or self.is_closed:
            raise UsageError(_NOT_OPEN)
        return self._core

    def declare(
        self, stack: contextlib.ExitStack, *, seekable: bool, inherits_marking: bool = False
    ) -> None:
        """Make the writer core, with spools and threads that last as long as `stack`."""
        if self._core:
            raise UsageError("a writer writes one file")
        resources = writer_resources(stack, seekable=seekable)
        self._core = WriterCore.declare(
            resources, *self._arguments, inherits_marking=inherits_marking
        )

    def open(self, stack: contextlib.ExitStack, *, inherits_marking: bool = False) -> ByteWriter:
        """Open the sink for blocking writes. Leaving `stack` completes or abandons the file."""
        sink = stack.enter_context(self.target.open())
        self.declare(stack, seekable=sink.seekable, inherits_marking=inherits_marking)
        stack.push(partial(self._finish, sink))
        return sink

    @contextlib.contextmanager
    def call(self) -> Iterator[WriterCore]:
        """Guard one call to the writer. One that fails before `commit` does no harm."""
        core = self.core
        if self._refusal:
            raise UsageError(self._refusal)
        self._refusal, self._is_committed = "another call to the writer is under way", False
        try:
            yield core
        except BaseException as error:
            # A cancelled call may have left a thread behind, which can still commit.
            is_harmless = isinstance(error, Exception) and not self._is_committed
            broken = f"an earlier call failed half way, with {type(error).__name__}"
            self._refusal = None if is_harmless else broken
            raise
        self._refusal = None

    def commit(self, work: _Work) -> _Work:
        """Mark the point after which a failure leaves the file beyond repair, and return `work`."""
        self._is_committed = True
        return work

    def whole_text(self, kind: SegmentKind, data: Source | None) -> Source | None:
        """Return a small text file's bytes, as TXTFMT depends on them, and other data unchanged."""
        source = as_source(self.core.stream(kind, data))
        if kind == SegmentKind.TEXT and source.local_path and source.may_seek():
            with open(source.local_path, "rb") as file:
                if len(whole := file.read(MIB)) < MIB:
                    return whole
        return data

    def drain(
        self, output: Output, sink: ByteWriter, checkpoint: Callable[[], None] = lambda: None
    ) -> None:
        with self._lock:  # A cancelled call may have left a thread behind, which ends first.
            self._is_intact = False
            drain(output, sink, checkpoint)
            self._is_intact = True

    def abandon(self, sink: ByteWriter) -> None:
        """After a failure, write what is held back, as far as the sink still takes it."""
        if self.target.keep_partial and sink.seekable and self._core:
            with self._lock, contextlib.suppress(NitfError, OSError):
                drain(self._core.abandon(is_intact=self._is_intact), sink)

    def update_image(self, image: OpenImage, values: Mapping[str, Any]) -> None:
        if self.is_closed:
            raise UsageError(_NOT_OPEN)
        image.late.update(values)

    def _finish(self, sink: ByteWriter, kind: type[BaseException] | None, *_: object) -> None:
        is_whole = False
        try:
            if kind is None:
                with self.call() as core:
                    drain(core.assembler.close(), sink)
                is_whole = True
        finally:
            self.is_closed = True
            if not is_whole:
                self.abandon(sink)


class Writer:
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

    __slots__ = ("__weakref__", "_inherits_marking", "_session", "_sink", "_stack")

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
        self._inherits_marking = False

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            self._sink = self._session.open(stack, inherits_marking=self._inherits_marking)
            self._stack = stack.pop_all()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._stack.__exit__(kind, error, traceback)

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

    @contextlib.contextmanager
    def image(self, **description: Unpack[options.ImageDescription]) -> Iterator["ImageWriter"]:
        """Open the next image, in a `with` block that gives an `ImageWriter` for its pixels.

        Args:
            **description: `rows` (None if not known yet), `cols` and `dtype`, then any options
                and fields of the subheader. An image that was described up front takes none.

        Raises:
            UsageError: A value does not fit, or the block ends with pixels missing.
        """
        with self._session.call() as core:
            image = core.image(description)
            drain(self._session.commit(image.open()), self._sink)
        yield ImageWriter(image, self._session, self._run)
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

        data = self._session.whole_text(kind, data)
        with (
            self._session.call() as core,
            as_source(core.stream(kind, data)).stream(NitfTracker) as reader,
        ):
            segment = core.segment(kind, data, fields)
            drain(self._session.commit(segment.open()), self._sink)
            while chunk := reader.read():
                if isinstance(chunk, bytes):
                    drain(segment.write(chunk), self._sink)
            drain(segment.close(), self._sink)

    def _run(self, prepare: Callable[[], Output]) -> None:
        with self._session.call():
            self._session.drain(self._session.commit(prepare()), self._sink)


class InheritingWriter(Writer):
    """A `Writer` whose security marking comes from an input, and is kept even if it is faulty."""

    __slots__ = ()

    def __enter__(self) -> Self:
        self._inherits_marking = True
        return super().__enter__()


class ImageWriter:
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

    __slots__ = ("__weakref__", "_image", "_run", "_session")

    def __init__(
        self, image: OpenImage, session: WriteSession, run: Callable[[Callable[[], Output]], None]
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

    def write_rows(self, strip: ArrayLike) -> None:
        """Write any number of rows: (bands, rows, cols), or (rows, cols) for one band."""
        self._run(lambda: self._image.write_rows(self._image.checked(strip)))

    def write_block(self, pixels: ArrayLike | None) -> None:
        """Write the next block, left to right and then down.

        None leaves it out of a masked image.
        """
        self._run(lambda: self._image.write_block(pixels))

    def write_encoded(self, data: bytes) -> None:
        """Write the next stored block, which is already compressed."""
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
        raise UsageError(
            f"the array has shape {pixels.shape}, expected (bands, rows, cols) or (rows, cols)"
        )
    if has_bands_last(pixels.shape):
        diagnostics.warn(
            f"the array of shape {pixels.shape} is taken as (bands, rows, columns); "
            "if its bands are last, pass numpy.moveaxis(array, -1, 0)"
        )
    shape = dict(zip(("bands", "rows", "cols"), (1, *pixels.shape)[-3:], strict=True))
    if given := shape.keys() & rest.keys():
        raise UsageError(f"{min(given)} comes from the array's shape")
    if "late" in rest:
        raise UsageError("write has no way to take late values; use Writer")
    names = {field.name for v in (NITF21, "NITF02.00") for field in fields_of(tables(v)[None])}
    fields = {name: rest.pop(name) for name in names & rest.keys()}
    session = WriteSession(sink, version, fields, declared=[1])
    with contextlib.ExitStack() as stack:
        opened = session.open(stack)
        image = session.core.image(with_coded_depth({"dtype": pixels.dtype} | rest | shape))
        pixels = image.checked(pixels)  # Before the first byte goes out.
        drain(chain(image.open(), image.write_rows(pixels), image.close()), opened)
