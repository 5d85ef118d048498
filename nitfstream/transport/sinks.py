"""`ByteSink`: whatever a file is written to. Only `as_sink` asks what a caller has given.

What we open, we close. A file object or stream that the caller gave stays open.
"""

import contextlib
import copy
import inspect
import io
import os
import re
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

from nitfstream import diagnostics
from nitfstream.errors import MarkingError, UsageError
from nitfstream.transport import object_store
from nitfstream.transport.atomic import AtomicFile, name_is_taken, naming
from nitfstream.transport.descriptors import can_seek, descriptor, wait_for
from nitfstream.transport.link import HTTP, TCP, Link, as_link, name_of, path_of
from nitfstream.transport.readers import Data
from nitfstream.transport.sources import ByteSource, FilePath

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

    from nitfstream.transport.receipt import Receipt

PICTURE_SUFFIXES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".jp2", ".j2k", ".npy")

_ADDRESS = re.compile(r"[A-Za-z0-9.-]{2,}:[0-9]{2,5}")


class Writable(Protocol):
    """A binary file, an async file or an `asyncio.StreamWriter`."""

    def write(self, data: bytes, /) -> object: ...


class Socket(Protocol):
    def sendall(self, data: bytes, /) -> object: ...


class AnyioStream(Protocol):
    def send(self, data: bytes, /) -> Awaitable[object]: ...


class TrioStream(Protocol):
    def send_all(self, data: bytes, /) -> Awaitable[object]: ...


AsyncByteWriter: TypeAlias = Callable[[bytes], Awaitable[object]]
"""Sends bytes to something that cannot seek."""


class ByteWriter:
    """A binary file. Offsets count from where it stood when we got it."""

    def __init__(self, file: Any, *, is_temporary: bool = False) -> None:
        self.file = file
        self.is_temporary = is_temporary
        """Whether it is our own, empty at first, and open to read and rearrange."""
        self.seekable = _can_patch(file)
        self._origin = file.tell() if self.seekable else 0

    def write(self, data: Data) -> None:
        if not isinstance(self.file, io.RawIOBase):
            self.file.write(
                data if isinstance(self.file, io.BufferedWriter | io.BytesIO) else bytes(data)
            )
            return
        view = memoryview(data)
        while view:  # An unbuffered file may take only a part, or nothing if it is non-blocking.
            if (count := self.file.write(view)) is None:
                wait_for(descriptor(self.file), writing=True)
            view = view[count or 0 :]

    def patch(self, offset: int, data: bytes) -> None:
        end = self.file.tell()
        self.file.seek(self._origin + offset)
        self.write(data)
        self.file.seek(end)

    def flush(self) -> None:
        if hasattr(self.file, "flush"):
            self.file.flush()


class ByteSink:
    """A sink that has not been opened. Leaving `open` without an error completes the output."""

    name: str
    """Safe to print, and the place to look for a suffix."""
    local_path: Path | None = None
    """The same for "a.ntf", Link("a.ntf") and "file:///a.ntf"."""
    force = False
    """Whether the output may replace a file or an object that has its name."""
    keep_partial = False
    """Whether a failure leaves what was written for a path as NAME.partial."""
    receipt: "Receipt | None" = None
    """The receiver's receipt, once an upload has been confirmed."""

    @property
    def suffix(self) -> str:
        return os.path.splitext(self.name)[1].lower()

    def open(self) -> AbstractContextManager[ByteWriter]:
        raise NotImplementedError

    @contextlib.asynccontextmanager
    async def aopen(self) -> AsyncIterator[ByteWriter | AsyncByteWriter]:
        """Open the sink on an event loop. A `ByteWriter` is for use on a worker thread."""
        with self.open() as writer:
            yield writer

    def can_stall(self) -> bool:
        """Return whether a reader can hold up a write, so that an event loop should make it."""
        return False

    def exists(self) -> bool:
        """Return whether a file or an object has the output's name, and would be replaced."""
        return False

    def check_free(self) -> None:
        """Raise now if the output's name is taken. Completing the output checks that again."""
        if not self.force and self.exists():
            raise name_is_taken(self.name)

    def is_file_of(self, source: ByteSource) -> bool:
        """Return whether the output would replace the file that `source` reads, by any name."""
        path = self.local_path
        return path is not None and os.path.isfile(path) and source.reads_file(path)

    def check_is_not(self, source: ByteSource) -> None:
        """Raise if the output, which is no copy of the input, would replace it."""
        if self.is_file_of(source):
            raise UsageError(f"{self.name} is the input, and would be lost; choose another output")

    def with_name(self, name: str) -> "ByteSink | None":
        """Return the sink called `name` in the same folder, or None if this one has no folder."""
        return None

    def named(self, name: str) -> "ByteSink":
        """Return a sink that tells its receiver a name for the output, if it has a way to."""
        return self

    def child(self, name: str) -> "ByteSink":
        """Return the sink called `name` in the folder that this one names."""
        raise UsageError(f"{self.name} cannot hold files; expected a folder or the URL of a store")

    def child_names(self) -> list[str]:
        """Return the names in the folder that this sink names."""
        raise NotImplementedError

    def make_folder(self) -> None:
        """Make the folder that this sink names, with its parents, unless it is there."""
        raise NotImplementedError


Sink: TypeAlias = FilePath | Link | Writable | Socket | AnyioStream | TrioStream | ByteSink
"""Where a file is written to: a path, URL, `Link`, binary file or socket.

The async calls also take an anyio or Trio stream, or an `asyncio.StreamWriter`.

Examples:
    >>> import io, nitfstream
    >>> nitfstream.write(file := io.BytesIO(), [[1.0, 2.0]])
    >>> file.getvalue()[:9]
    b'NITF02.10'
"""


def as_sink(given: Sink, *, force: bool = False, keep_partial: bool = False) -> ByteSink:
    """Return the object for a caller's sink. It does not open or write anything.

    A `ByteSink` keeps its own `force`.
    """
    if isinstance(given, ByteSink):
        sink, force = copy.copy(given), given.force
    elif link := as_link(given):
        if link.follow:
            raise UsageError(f"cannot write to {link}: only a source can be followed")
        if (path := path_of(link)) is not None:
            sink = FileSink(path)
        elif link.scheme in HTTP:
            sink = HttpSink(link)
        else:
            sink = TcpSink(link) if link.scheme in TCP else StoreSink(link)
    elif isinstance(given, io.TextIOBase):
        raise UsageError("the file is open in text mode; open it with 'wb'")
    elif send := _async_send(given):
        sink = AsyncStreamSink(send, _wrapped_file(given))
    elif hasattr(given, "sendall"):
        sink = SocketSink(given)
    elif hasattr(given, "write"):
        sink = FileObjectSink(given)
    else:
        raise UsageError(f"cannot write to {type(given).__name__}")
    sink.force, sink.keep_partial = force, keep_partial or sink.keep_partial
    return sink


class FileSink(ByteSink):
    """A path. A FIFO or a device is written as it is, and any other file through `AtomicFile`."""

    def __init__(self, path: str) -> None:
        self.name, self.local_path = path, Path(path)

    @contextlib.contextmanager
    def open(self) -> Iterator[ByteWriter]:
        if os.path.exists(self.name) and not os.path.isfile(self.name):
            with _Device(self.name, "w") as device:
                yield ByteWriter(device)
            return
        if not os.path.basename(self.name):
            diagnostics.warn(f"{self.name} names a folder, but is written as a file of that name")
        with AtomicFile(self.name, force=self.force) as output:
            try:
                yield ByteWriter(output.file, is_temporary=True)
                output.commit()
            except MarkingError:
                raise
            except BaseException:
                if self.keep_partial and output.temporary.stat().st_size:
                    diagnostics.info(f"kept what came as {output.keep_partial()}")
                raise

    @contextlib.asynccontextmanager
    async def aopen(self) -> AsyncIterator[ByteWriter | AsyncByteWriter]:
        from nitfstream.transport.async_io import open_fifo

        if self.can_stall():
            with await open_fifo(self.name, "w") as fifo:
                async with FileObjectSink(fifo).aopen() as writer:
                    yield writer
        else:
            with self.open() as writer:
                yield writer

    def can_stall(self) -> bool:
        from nitfstream.transport.async_io import is_fifo

        return is_fifo(self.name)

    def exists(self) -> bool:
        return os.path.isfile(self.name)

    def child(self, name: str) -> ByteSink:
        return as_sink(Path(self.name, name), force=self.force)

    def child_names(self) -> list[str]:
        return os.listdir(Path(self.name))

    def make_folder(self) -> None:
        Path(self.name).mkdir(parents=True, exist_ok=True)

    def with_name(self, name: str) -> ByteSink:
        return as_sink(os.path.join(os.path.dirname(self.name), name), force=self.force)


class _Device(io.FileIO):
    """A FIFO or a device whose errors name it, which those of a plain file do not."""

    def write(self, data: "ReadableBuffer", /) -> int:
        with naming(str(self.name)):
            return super().write(data)


class StoreSink(ByteSink):
    """An object in a store, or any other URL that fsspec can write."""

    def __init__(self, link: Link) -> None:
        self._link, self.name = link, str(link)

    @contextlib.contextmanager
    def open(self) -> Iterator[ByteWriter]:
        upload = object_store.ObjectUpload(self._link)
        try:
            yield ByteWriter(upload)
            self._commit(upload)
        except BaseException:
            upload.discard()
            raise

    @contextlib.asynccontextmanager
    async def aopen(self) -> AsyncIterator[ByteWriter | AsyncByteWriter]:
        import anyio.to_thread

        upload = await anyio.to_thread.run_sync(object_store.ObjectUpload, self._link)
        try:
            yield ByteWriter(upload)
            await anyio.to_thread.run_sync(self._commit, upload)
        except BaseException:
            with anyio.CancelScope(shield=True):
                await anyio.to_thread.run_sync(upload.discard)
            raise

    def exists(self) -> bool:
        return object_store.object_exists(self._link)

    def child(self, name: str) -> ByteSink:
        url = str(self._link.url)
        url = url + name if url.endswith("/") else f"{url}/{name}"
        return as_sink(replace(self._link, url=url), force=self.force)

    def child_names(self) -> list[str]:
        return object_store.names_in(self._link)

    def make_folder(self) -> None:
        object_store.make_folder(self._link)

    def is_file_of(self, source: ByteSource) -> bool:
        return source.reads_object(self._link)

    def with_name(self, name: str) -> ByteSink:
        folder = str(self._link.url).rpartition("/")[0]
        return as_sink(replace(self._link, url=f"{folder}/{name}"), force=self.force)

    def _commit(self, upload: object_store.ObjectUpload) -> None:
        self.check_free()
        upload.commit()


class TcpSink(ByteSink):
    def __init__(self, link: Link) -> None:
        self._link, self.name = link, str(link)

    @property
    def suffix(self) -> str:
        return ""

    @contextlib.contextmanager
    def open(self) -> Iterator[ByteWriter]:
        from nitfstream.transport.tcp.sync import open_sender

        with open_sender(self._link) as sender:
            yield ByteWriter(sender)

    @contextlib.asynccontextmanager
    async def aopen(self) -> AsyncIterator[ByteWriter | AsyncByteWriter]:
        from nitfstream.transport.tcp.aio import connect

        async with connect(self._link) as connection:
            yield connection.write
            await connection.finish()

    def can_stall(self) -> bool:
        return True


class HttpSink(ByteSink):
    """An upload. Writes go to the spool, and completing the output waits for the receipt."""

    def __init__(self, link: Link) -> None:
        self._link, self.name = link, str(link)

    def named(self, name: str) -> "HttpSink":
        return HttpSink(replace(self._link, name=self._link.name or name or None))

    @contextlib.contextmanager
    def open(self) -> Iterator[ByteWriter]:
        from nitfstream.transport.tus.upload import StreamUpload

        upload = StreamUpload(self._link)
        with upload.delivering():
            yield ByteWriter(upload)
        self.receipt = upload.receipt

    @contextlib.asynccontextmanager
    async def aopen(self) -> AsyncIterator[ByteWriter]:
        import anyio.to_thread

        from nitfstream.transport.tus.upload import StreamUpload

        upload = await anyio.to_thread.run_sync(StreamUpload, self._link)
        async with upload.adelivering():
            yield ByteWriter(upload)
        self.receipt = upload.receipt

    def can_stall(self) -> bool:
        return True  # The wait for the receipt can.


class FileObjectSink(ByteSink):
    """A caller's open file. The output starts where the file stands."""

    def __init__(self, file: Any) -> None:
        self._file, self.name = file, name_of(file, "the output")

    def open(self) -> AbstractContextManager[ByteWriter]:
        return contextlib.nullcontext(ByteWriter(self._file))

    @contextlib.asynccontextmanager
    async def aopen(self) -> AsyncIterator[ByteWriter | AsyncByteWriter]:
        from nitfstream.transport.async_io import pipe_writer

        with contextlib.ExitStack() as stack:
            yield pipe_writer(self._file) or stack.enter_context(self.open())

    def can_stall(self) -> bool:
        from nitfstream.transport.async_io import pipe_writer

        return pipe_writer(self._file) is not None


class SocketSink(FileObjectSink):
    @contextlib.contextmanager
    def open(self) -> Iterator[ByteWriter]:
        with self._file.makefile("wb", buffering=0) as file:
            yield ByteWriter(file)


class AsyncStreamSink(ByteSink):
    """A caller's async stream. If it only wraps a blocking `file`, that is written instead."""

    def __init__(self, send: AsyncByteWriter, file: FileObjectSink | None) -> None:
        self._send, self._file, self.name = send, file, file.name if file else "the output"

    def open(self) -> AbstractContextManager[ByteWriter]:
        raise UsageError("the sink is asynchronous; use AsyncWriter")

    @contextlib.asynccontextmanager
    async def aopen(self) -> AsyncIterator[ByteWriter | AsyncByteWriter]:
        async with (
            self._file.aopen() if self._file else contextlib.nullcontext(self._send) as writer
        ):
            yield writer

    def can_stall(self) -> bool:
        return True


def warn_of_misleading_name(sink: ByteSink) -> None:
    """Warn if the name of a NITF output promises another format, or another place."""
    if sink.local_path and _ADDRESS.fullmatch(name := sink.name):
        diagnostics.warn(
            f"the output is a file called {name}; to send it there, write tcp://{name}"
        )
    if sink.suffix in PICTURE_SUFFIXES:
        diagnostics.warn(
            f"the output is written as NITF, though its name ends in {sink.suffix}; "
            "use extract for GeoTIFF, PNG or npy, or preview for a picture"
        )


def _async_send(stream: Any) -> AsyncByteWriter | None:
    if hasattr(stream, "drain"):

        async def write_and_drain(data: bytes) -> None:
            stream.write(data)
            await stream.drain()

        return write_and_drain
    methods = (getattr(stream, name, None) for name in ("send_all", "send", "write"))
    return next(filter(inspect.iscoroutinefunction, methods), None)


def _wrapped_file(stream: object) -> FileObjectSink | None:
    import anyio

    return FileObjectSink(stream.wrapped) if isinstance(stream, anyio.AsyncFile) else None


def _can_patch(file: Any) -> bool:
    # gzip says that it can seek, but only does so forwards. Unless it is loaded, no file is its.
    gzip = sys.modules.get("gzip")
    if not can_seek(file) or (gzip and isinstance(file, gzip.GzipFile)):
        return False
    if "a" in str(getattr(file, "mode", "")):
        return False
    if sys.platform == "win32" or not isinstance(getattr(file, "raw", file), io.FileIO):
        return True
    import fcntl

    # Where a shell opened the file with >>, every write goes to its end.
    fd = descriptor(file)
    return fd is None or not fcntl.fcntl(fd, fcntl.F_GETFL) & os.O_APPEND
