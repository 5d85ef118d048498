"""Everything that can be written to, as one `Sink` or `AsyncSink`.

What we open, we close. A file object or stream that the caller gave stays open.
"""

import contextlib
import gzip
import inspect
import io
import os
import secrets
import select
import stat
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from typing import IO, Any, TypeAlias

from nitfstream.codecs.splitting import Data
from nitfstream.errors import UsageError
from nitfstream.transport.link import TCP, Link, resolve
from nitfstream.transport.sources import descriptor, is_path

Target: TypeAlias = Any
"""A path, URL, `Link`, binary file, socket or, for `AsyncWriter`, any async stream."""

AsyncSink: TypeAlias = Callable[[bytes], Awaitable[object]]
"""Sends bytes to something that cannot seek."""


class Sink:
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
                select.select([], [self.file], [])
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
def open_sink(target: Target) -> Iterator[Sink]:
    """Leaving the block by an exception leaves a file at the target's path as it was."""
    target = _resolved(target)
    if isinstance(target, Link):
        from nitfstream.transport.tcp import open_sender

        with open_sender(target) as sender:
            yield Sink(sender)
    elif is_path(target):
        with open_path(target) as file:
            yield Sink(file)
    elif isinstance(target, io.TextIOBase):
        raise UsageError("the file is open in text mode; open it with 'wb'")
    elif async_sink(target):
        raise UsageError("the sink is asynchronous; use AsyncWriter")
    elif hasattr(target, "sendall"):
        with target.makefile("wb", buffering=0) as file:
            yield Sink(file)
    elif hasattr(target, "write"):
        yield Sink(target)
    else:
        raise UsageError(f"cannot write to {type(target).__name__}")


@contextlib.asynccontextmanager
async def open_async_sink(target: Target) -> AsyncIterator[Sink | AsyncSink]:
    """A `Sink` is for use on a worker thread."""
    import anyio

    from nitfstream.transport import atcp, pipes

    target = _resolved(target.wrapped if isinstance(target, anyio.AsyncFile) else target)
    async with contextlib.AsyncExitStack() as stack:
        if is_path(target) and pipes.is_fifo(target):
            target = stack.enter_context(await pipes.open_fifo(target, "w"))
        if isinstance(target, Link):
            connection = await stack.enter_async_context(atcp.connect(target))
            yield connection.write
            await connection.finish()
        else:
            yield (
                async_sink(target) or pipes.writer(target) or stack.enter_context(open_sink(target))
            )


def async_sink(target: Target) -> AsyncSink | None:
    if hasattr(target, "drain"):

        async def write_and_drain(data: bytes) -> None:
            target.write(data)
            await target.drain()

        return write_and_drain
    methods = (getattr(target, name, None) for name in ("send_all", "send", "write"))
    return next(filter(inspect.iscoroutinefunction, methods), None)


@contextlib.contextmanager
def open_path(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A temporary file beside `path`, renamed when complete. A FIFO or device is used as it is."""
    mode = os.stat(path).st_mode if os.path.exists(path) else None
    if mode is not None and not stat.S_ISREG(mode):
        with open(path, "wb", buffering=0) as device:
            yield device
        return
    final = os.path.realpath(path)
    temporary = f"{final}.{secrets.token_hex(4)}.part"
    try:
        with open(temporary, "x+b", buffering=0) as file:
            if mode is not None:
                os.chmod(temporary, stat.S_IMODE(mode))
            yield file
        os.replace(temporary, final)
    except BaseException as error:
        with contextlib.suppress(OSError):
            os.unlink(temporary)
        if isinstance(error, OSError) and error.filename == temporary:
            error.filename = os.fspath(path)
        raise


def _resolved(target: Target) -> Target:
    target = resolve(target)
    if isinstance(target, Link) and target.scheme not in TCP:
        raise UsageError(f"cannot write to {target}: expected a path, tcp:// or tls://")
    return target


def _can_patch(file: Any) -> bool:
    # gzip says that it can seek, but only does so forwards.
    if not hasattr(file, "seekable") or not file.seekable() or isinstance(file, gzip.GzipFile):
        return False
    if "a" in str(getattr(file, "mode", "")):
        return False
    if sys.platform == "win32" or not isinstance(getattr(file, "raw", file), io.FileIO):
        return True
    import fcntl

    # Where a shell opened the file with >>, every write goes to its end.
    fd = descriptor(file)
    return fd is None or not fcntl.fcntl(fd, fcntl.F_GETFL) & os.O_APPEND
