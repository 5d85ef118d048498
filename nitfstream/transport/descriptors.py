"""File descriptors, and the ways in which they differ between operating systems."""

import contextlib
import io
import os
import select
import stat
import struct
import sys
import time
from typing import IO, Any

from nitfstream.spool import is_spooled

_POLL_SECONDS = 0.005
_SHARE_WRITE, _SHARE_ALL, _SHARING_VIOLATION = 2, 7, 32  # From the Windows API.
_FLOCK = "hhqqi"  # Linux's struct flock: type, whence, start, length and process.


def descriptor(file: Any) -> int | None:
    if is_spooled(file):  # Asking would move it to the disk.
        return None
    try:
        return int(file.fileno())
    except (AttributeError, OSError, ValueError):
        return None


def path_of_open(file: Any) -> str | None:
    """Return the path of a plain open file, if that path still leads to it."""
    raw = _raw_file(file)
    if raw and isinstance(raw.name, str | os.PathLike) and is_open_at(raw, raw.name):
        return os.fspath(raw.name)
    return None


def is_open_at(file: Any, path: str | os.PathLike[str]) -> bool:
    """Return whether a plain open file, such as a redirected stdin, is the one at `path`."""
    if raw := _raw_file(file):
        with contextlib.suppress(OSError, ValueError):
            return os.path.samestat(os.fstat(raw.fileno()), os.stat(path))
    return False


def _raw_file(file: Any) -> io.FileIO | None:
    raw = file.raw if type(file) in (io.BufferedReader, io.BufferedRandom) else file
    return raw if type(raw) is io.FileIO else None


def is_conduit(fd: int) -> bool:
    """Return whether a descriptor is a pipe, a socket or a terminal, whose bytes pass once."""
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
    """Return whether a file really seeks. On Windows a pipe claims to, and ignores every seek."""
    if not (hasattr(file, "seekable") and file.seekable()):
        return False
    fd = descriptor(file)
    return fd is None or not is_conduit(fd)


def is_ready(fd: int | None, timeout: float = 0) -> bool:
    """Return whether a read is known not to wait, or comes to that within `timeout` seconds."""
    can_tell = fd is not None and hasattr(select, "poll")
    return can_tell and _poll(fd or 0, select.POLLIN, round(1000 * timeout))


def wait_for(fd: int | None, *, writing: bool = False) -> None:
    """Return when a file that does not block is worth another try."""
    if fd is not None and hasattr(select, "poll"):
        _poll(fd, select.POLLOUT if writing else select.POLLIN, None)
    else:
        time.sleep(_POLL_SECONDS)


def open_without_holding(path: str) -> io.FileIO:
    """Open a file to read, in a way that lets another process rename or remove it meanwhile."""
    return _open_on_windows(path, _SHARE_ALL) if sys.platform == "win32" else io.FileIO(path)


def _open_on_windows(path: str, share: int) -> io.FileIO:
    if sys.platform == "win32":
        import ctypes
        import msvcrt
        from ctypes import wintypes

        create = ctypes.WinDLL("kernel32", use_last_error=True).CreateFileW
        create.restype = wintypes.HANDLE
        generic_read, open_existing = wintypes.DWORD(0x80000000), 3
        handle = create(path, generic_read, share, None, open_existing, 0, None)
        if handle == wintypes.HANDLE(-1).value:
            raise ctypes.WinError(ctypes.get_last_error())
        return io.FileIO(msvcrt.open_osfhandle(handle, os.O_RDONLY))
    raise NotImplementedError


def mark_in_use(fd: int) -> None:
    """Show other programs that a file is being written, until it is closed or this process dies."""
    if sys.platform == "linux":
        import fcntl

        with contextlib.suppress(OSError):
            fcntl.fcntl(fd, fcntl.F_OFD_SETLK, _far_lock())


def is_abandoned(path: str) -> bool:
    """Return whether a file is known to lack the mark of `mark_in_use`. Only Linux can tell."""
    if sys.platform == "linux":
        import fcntl

        with contextlib.suppress(OSError), open(path, "rb", buffering=0) as file:
            holder = fcntl.fcntl(file, fcntl.F_OFD_GETLK, _far_lock())
            return bool(struct.unpack(_FLOCK, holder)[0] == fcntl.F_UNLCK)
    return False


def is_being_written(path: str) -> bool:
    """Return whether a program is known to have a file open for writing.

    Windows can tell, and so can Linux of the user's own files on a local disk.
    """
    if sys.platform == "win32":
        try:
            _open_on_windows(path, share=_SHARE_ALL & ~_SHARE_WRITE).close()
        except OSError as error:
            return error.winerror == _SHARING_VIOLATION
    if sys.platform == "linux":
        import fcntl
        import signal

        with contextlib.suppress(OSError), open(path, "rb", buffering=0) as file:
            # A writer that comes during the lease would else end this process with SIGIO.
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
            try:
                fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
            except BlockingIOError:
                return not _is_on_network(path)
    return False


def _is_on_network(path: str) -> bool:
    """Return whether Linux has a path on NFS or SMB, which refuse a lease without any writer."""
    device = os.stat(path).st_dev
    number = f"{os.major(device)}:{os.minor(device)}"
    with open("/proc/self/mountinfo", errors="replace") as mounts:
        kinds = (line.partition(" - ")[2] for line in mounts if line.split()[2] == number)
        return any(kind.startswith(("nfs", "cifs", "smb")) for kind in kinds)


def _far_lock() -> bytes:
    """Return a lock on a byte past any data, since SMB keeps readers from locked bytes."""
    import fcntl

    return struct.pack(_FLOCK, fcntl.F_WRLCK, os.SEEK_SET, 1 << 62, 1, 0)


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
