"""Everything that can be written to, as one `Outlet` or `AsyncOutlet`.

What we open, we close. A file object or stream that the caller gave stays open.

A name that promises another format, or another place, than the NITF file is written to.
"""

import contextlib
import gzip
import inspect
import io
import os
import re
import stat
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from typing import IO, Any, Protocol, TypeAlias

from nitfstream import diagnostics
from nitfstream.errors import UsageError
from nitfstream.transport import object_store
from nitfstream.transport.atomic import AtomicFile
from nitfstream.transport.descriptors import can_seek, descriptor, wait_for
from nitfstream.transport.link import HTTP, TCP, Link, resolve
from nitfstream.transport.sources import Data, FilePath, is_path


class Writable(Protocol):
    """A binary file, an async file or an `asyncio.StreamWriter`."""

    def write(self, data: bytes, /) -> object: ...


class Socket(Protocol):
    def sendall(self, data: bytes, /) -> object: ...


class AnyioStream(Protocol):
    def send(self, data: bytes, /) -> Awaitable[object]: ...


class TrioStream(Protocol):
    def send_all(self, data: bytes, /) -> Awaitable[object]: ...


Sink: TypeAlias = FilePath | Link | Writable | Socket | AnyioStream | TrioStream
"""Where a file is written to: a path, URL, `Link`, binary file or socket.

The async calls also take an anyio or Trio stream, or an `asyncio.StreamWriter`.

Examples:
    >>> import io, nitfstream
    >>> nitfstream.write(file := io.BytesIO(), [[1.0, 2.0]])
    >>> file.getvalue()[:9]
    b'NITF02.10'
"""

AsyncByteWriter: TypeAlias = Callable[[bytes], Awaitable[object]]
"""Sends bytes to something that cannot seek."""


class ByteWriter:
    """A binary file. Offsets count from where it stood when we got it."""

    def __init__(self, file: Any) -> None:
        self.file = file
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


@contextlib.contextmanager
def open_sink(sink: Sink, *, keep_partial: bool = False) -> Iterator[ByteWriter]:
    """Leaving the block by an exception leaves a file at the sink's path as it was.

    With `keep_partial`, what was written for a path is then kept as NAME.partial.
    """
    target = _resolved(sink)
    if isinstance(target, Link) and target.scheme not in TCP:
        upload = object_store.ObjectUpload(target)
        try:
            yield ByteWriter(upload)
        except BaseException:
            upload.discard()
            raise
        upload.commit()
    elif isinstance(target, Link):
        from nitfstream.transport.tcp.sync import open_sender

        with open_sender(target) as sender:
            yield ByteWriter(sender)
    elif is_path(target):
        with open_path(target, keep_partial=keep_partial) as file:
            yield ByteWriter(file)
    elif isinstance(target, io.TextIOBase):
        raise UsageError("the file is open in text mode; open it with 'wb'")
    elif async_sink(target):
        raise UsageError("the sink is asynchronous; use AsyncWriter")
    elif hasattr(target, "sendall"):
        with target.makefile("wb", buffering=0) as file:
            yield ByteWriter(file)
    elif hasattr(target, "write"):
        yield ByteWriter(target)
    else:
        raise UsageError(f"cannot write to {type(target).__name__}")


@contextlib.asynccontextmanager
async def open_async_sink(
    sink: Sink, *, keep_partial: bool = False
) -> AsyncIterator[ByteWriter | AsyncByteWriter]:
    """An `Outlet` is for use on a worker thread."""
    import anyio

    from nitfstream.transport.async_io import is_fifo, open_fifo, pipe_writer
    from nitfstream.transport.tcp.aio import connect

    target = _resolved(sink.wrapped if isinstance(sink, anyio.AsyncFile) else sink)
    async with contextlib.AsyncExitStack() as stack:
        if is_path(target) and is_fifo(target):
            target = stack.enter_context(await open_fifo(target, "w"))
        if isinstance(target, Link) and target.scheme not in TCP:
            yield ByteWriter(await stack.enter_async_context(_uploading(target)))
        elif isinstance(target, Link):
            connection = await stack.enter_async_context(connect(target))
            yield connection.write
            await connection.finish()
        else:
            yield (
                async_sink(target)
                or pipe_writer(target)
                or stack.enter_context(open_sink(target, keep_partial=keep_partial))
            )


@contextlib.asynccontextmanager
async def _uploading(link: Link) -> AsyncIterator[object_store.ObjectUpload]:
    import anyio.to_thread

    upload = await anyio.to_thread.run_sync(object_store.ObjectUpload, link)
    try:
        yield upload
        await anyio.to_thread.run_sync(upload.commit)
    except BaseException:
        with anyio.CancelScope(shield=True):
            await anyio.to_thread.run_sync(upload.discard)
        raise


def check_free(sink: object, force: bool) -> None:
    """Raise if writing to the sink would replace a file or an object, unless that is forced."""
    if force:
        return
    target = _resolved(sink)
    if isinstance(target, Link):
        is_taken = target.scheme not in TCP and object_store.object_exists(target)
    else:
        is_taken = is_path(target) and os.path.isfile(target)
    if is_taken:
        raise FileExistsError(f"{target} exists; force=True or --force replaces it")


def async_sink(target: Any) -> AsyncByteWriter | None:
    if hasattr(target, "drain"):

        async def write_and_drain(data: bytes) -> None:
            target.write(data)
            await target.drain()

        return write_and_drain
    methods = (getattr(target, name, None) for name in ("send_all", "send", "write"))
    return next(filter(inspect.iscoroutinefunction, methods), None)


@contextlib.contextmanager
def open_path(path: FilePath, *, keep_partial: bool = False) -> Iterator[IO[bytes]]:
    """A temporary file beside `path`, renamed when complete. A FIFO or device is used as it is."""
    if os.path.exists(path) and not stat.S_ISREG(os.stat(path).st_mode):
        with open(path, "wb", buffering=0) as device:
            yield device
        return
    with AtomicFile(path) as staged:
        try:
            yield staged.file
        except BaseException:
            if keep_partial and staged.temporary.stat().st_size:
                diagnostics.info(f"kept what came as {staged.keep_partial()}")
            raise
        staged.commit()


def _resolved(sink: object) -> Any:
    target = resolve(sink)
    if not isinstance(target, Link):
        return target
    if target.follow:
        raise UsageError(f"cannot write to {target}: only a source can be followed")
    if target.scheme in HTTP:
        raise UsageError(
            f"cannot write to {target}: for an HTTP upload, pipe -o - into a client such as "
            "curl -T -, or in Python use output_of"
        )
    return object_store.local_path(target) or target


def _can_patch(file: Any) -> bool:
    # gzip says that it can seek, but only does so forwards.
    if not can_seek(file) or isinstance(file, gzip.GzipFile):
        return False
    if "a" in str(getattr(file, "mode", "")):
        return False
    if sys.platform == "win32" or not isinstance(getattr(file, "raw", file), io.FileIO):
        return True
    import fcntl

    # Where a shell opened the file with >>, every write goes to its end.
    fd = descriptor(file)
    return fd is None or not fcntl.fcntl(fd, fcntl.F_GETFL) & os.O_APPEND


PICTURE_SUFFIXES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".jp2", ".j2k", ".npy")

_ADDRESS = re.compile(r"[A-Za-z0-9.-]{2,}:[0-9]{2,5}")


def warn_of_misleading_name(sink: object) -> None:
    if not isinstance(sink, str | os.PathLike):
        return
    if isinstance(sink, str) and _ADDRESS.fullmatch(sink):
        diagnostics.warn(
            f"the output is a file called {sink}; to send it there, write tcp://{sink}"
        )
    suffix = os.path.splitext(os.fspath(sink))[1]
    if suffix.lower() in PICTURE_SUFFIXES:
        diagnostics.warn(
            f"the output is written as NITF, though its name ends in {suffix}; "
            "use extract for GeoTIFF, PNG or npy, or preview for a picture"
        )
