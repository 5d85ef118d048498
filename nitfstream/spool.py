"""Spools: nameless temporary files for bytes that have to wait.

A spool that is given limits charges `held_bytes` itself, before each write, so its user needs no
check. A call without a `limits` argument, such as `Writer` or `pack`, gives none: nobody could
raise the limit there, and the bytes are the caller's own.
"""

import contextlib
import io
import os
from typing import IO, TYPE_CHECKING, cast

from nitfstream.limits import MIB, Limits, check_limit

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, WriteableBuffer

_MEMORY = 4 * MIB


def open_spool(
    folder: str | os.PathLike[str] | None = None,
    *,
    memory: int = _MEMORY,
    limits: Limits | None = None,
) -> IO[bytes]:
    """Return a seekable file that is gone once it is closed, or its process dies.

    Up to `memory` bytes stay in memory. More go to `folder`, or else to the system's temporary one.
    """
    return cast(IO[bytes], Spool(folder, memory, limits))


def output_limits(limits: Limits) -> Limits | None:
    """Return the limits for a spool that holds a call's output until it can be written.

    Such a spool is no larger than the output that was asked for, so the default does not bound it.
    """
    return None if limits.held_bytes == Limits.held_bytes else limits


class Spools(contextlib.ExitStack):
    """Opens a spool at each call, and closes them all at its own end."""

    def __init__(self, limits: Limits | None = None) -> None:
        super().__init__()
        self._limits = limits

    def __call__(self) -> IO[bytes]:
        return self.enter_context(open_spool(limits=self._limits))


class Spool(io.BufferedIOBase):
    """A temporary file that stays within `held_bytes`, and whose disk errors name its folder."""

    def __init__(
        self, folder: str | os.PathLike[str] | None, memory: int, limits: Limits | None
    ) -> None:
        self._folder, self._memory, self._limits = folder, memory, limits
        self._file: io.BytesIO | io.BufferedRandom = io.BytesIO()
        if not memory:
            self._move_to_disk()

    def readable(self) -> bool:
        return True

    writable = seekable = readable

    def write(self, data: "ReadableBuffer", /) -> int:
        try:
            self._reserve(self._file.tell() + memoryview(data).nbytes)
            count = self._file.write(data)
            self._file.flush()  # Otherwise a full disk would be found by a later read or seek.
        except OSError as error:
            raise self._named(error) from None
        return count

    def truncate(self, size: int | None = None, /) -> int:
        try:
            self._reserve(size or 0)
            return self._file.truncate(size)
        except OSError as error:
            raise self._named(error) from None

    def read(self, size: int | None = -1, /) -> bytes:
        return self._file.read(size)

    read1 = read

    def readinto(self, buffer: "WriteableBuffer", /) -> int:
        return self._file.readinto(buffer)

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        return self._file.seek(offset, whence)

    def tell(self) -> int:
        return self._file.tell()

    def close(self) -> None:
        with contextlib.suppress(OSError):  # Bytes that a full disk refused are not needed now.
            self._file.close()
        super().close()

    def _reserve(self, size: int) -> None:
        if self._limits:
            check_limit(self._limits, "held_bytes", size, "a temporary file")
        if size > self._memory and isinstance(self._file, io.BytesIO):
            self._move_to_disk()

    def _move_to_disk(self) -> None:
        import tempfile  # Most files need no spool on disk, and this takes milliseconds to load.

        held = cast(io.BytesIO, self._file)
        try:
            self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            self._file.write(held.getvalue())
            self._file.seek(held.tell())
        except OSError as error:
            raise self._named(error) from None

    def _named(self, error: OSError) -> OSError:
        import tempfile

        if not error.errno:
            return error
        folder = tempfile.gettempdir() if self._folder is None else os.fspath(self._folder)
        return OSError(error.errno, error.strerror, folder)


def is_spooled(file: object) -> bool:
    """Return whether a caller's file is a `SpooledTemporaryFile`, in memory or on a disk."""
    return hasattr(file, "rollover")
