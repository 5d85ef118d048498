"""File descriptors, and the ways in which they differ between operating systems."""

import contextlib
import io
import os
import select
import stat
import sys
import time
from pathlib import Path
from typing import IO, Any

from nitfstream.spool import is_spooled

_POLL_SECONDS = 0.005


def descriptor(file: Any) -> int | None:
    if is_spooled(file):  # Asking would move it to the disk.
        return None
    try:
        return int(file.fileno())
    except (AttributeError, OSError, ValueError):
        return None


def path_of_open(file: Any) -> Path | None:
    """Return the path of a plain open file, if that path still leads to it."""
    raw = file.raw if type(file) in (io.BufferedReader, io.BufferedRandom) else file
    if type(raw) is io.FileIO and isinstance(raw.name, str | os.PathLike):
        with contextlib.suppress(OSError):
            if os.path.samestat(os.fstat(raw.fileno()), os.stat(raw.name)):
                return Path(raw.name)
    return None


def is_conduit(fd: int) -> bool:
    """Whether it is a pipe, a socket or a terminal, whose bytes pass once."""
    try:
        mode = os.fstat(fd).st_mode
    except OSError:  # On Windows, a socket's number is not a descriptor.
        return True
    return stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode) or os.isatty(fd)


def is_terminal(file: IO[str] | None) -> bool:
    """Whether a standard stream is a terminal. On Windows, `isatty` is true for NUL as well."""
    if file is None or (fd := descriptor(file)) is None or not os.isatty(fd):
        return False
    if sys.platform == "win32":
        import ctypes
        import msvcrt
        from ctypes import wintypes

        handle, mode = wintypes.HANDLE(msvcrt.get_osfhandle(fd)), wintypes.DWORD()
        return bool(ctypes.WinDLL("kernel32").GetConsoleMode(handle, ctypes.byref(mode)))
    return True


def can_seek(file: Any) -> bool:
    """On Windows, a pipe says that it can seek, and then ignores every seek."""
    if not (hasattr(file, "seekable") and file.seekable()):
        return False
    fd = descriptor(file)
    return fd is None or not is_conduit(fd)


def is_ready(fd: int | None) -> bool:
    """Whether a read is known to return at once."""
    return fd is not None and hasattr(select, "poll") and _poll(fd, select.POLLIN, 0)


def wait_for(fd: int | None, *, writing: bool = False) -> None:
    """Return when a file that does not block is worth another try."""
    if fd is not None and hasattr(select, "poll"):
        _poll(fd, select.POLLOUT if writing else select.POLLIN, None)
    else:
        time.sleep(_POLL_SECONDS)


def open_without_holding(path: str) -> io.FileIO:
    """For reading, in a way that lets another process rename or remove the file meanwhile."""
    if sys.platform == "win32":
        import ctypes
        import msvcrt
        from ctypes import wintypes

        create = ctypes.WinDLL("kernel32", use_last_error=True).CreateFileW
        create.restype = wintypes.HANDLE
        generic_read, share_all, open_existing = wintypes.DWORD(0x80000000), 7, 3
        handle = create(path, generic_read, share_all, None, open_existing, 0, None)
        if handle == wintypes.HANDLE(-1).value:
            raise ctypes.WinError(ctypes.get_last_error())
        return io.FileIO(msvcrt.open_osfhandle(handle, os.O_RDONLY))
    return io.FileIO(path)


def allow_descriptors(wanted: int) -> int:
    """Raise the process's limit on open files towards `wanted`, and return what it may open."""
    if sys.platform == "win32":
        return wanted
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return wanted
    limit = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
    while limit > soft:
        with contextlib.suppress(ValueError, OSError):  # macOS has a ceiling that it does not tell.
            resource.setrlimit(resource.RLIMIT_NOFILE, (limit, hard))
            return limit
        limit //= 2
    return soft


def _poll(fd: int, events: int, milliseconds: int | None) -> bool:
    poll = select.poll()
    poll.register(fd, events)
    return bool(poll.poll(milliseconds))
