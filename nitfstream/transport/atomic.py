"""Write, then rename: a file has its name only when it is complete.

    NAME.1a2b3c4d.part --commit--------> NAME
                       --keep_partial--> NAME.partial
                       --discard-------> (nothing)

Until `commit`, whatever was at NAME stays as it was. The file is closed before it is renamed or
removed, because Windows does neither to an open file.

The names of the files that go with an output.
"""

import contextlib
import os
import stat
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Self

# On Windows, a virus scanner or an indexer holds a new file for a moment after it is closed.
_RENAME_PAUSES = (0.01, 0.05, 0.2, 0.5, 1.0)


class AtomicFile:
    """As a context manager, it is discarded at the end unless it was committed or kept."""

    def __init__(self, path: str | os.PathLike[str], *, buffered: bool = False) -> None:
        self.path = Path(path)
        # A link at the path is written through, as `open` would do.
        self._final = os.path.realpath(path)
        self.temporary = Path(f"{self._final}.{os.urandom(4).hex()}.part")
        self._is_settled = False
        with self._naming_the_path():
            self.file: IO[bytes] = self.temporary.open("x+b", buffering=-1 if buffered else 0)
        with contextlib.suppress(OSError):  # A file that is replaced hands on its permissions.
            os.chmod(self.temporary, stat.S_IMODE(os.stat(self._final).st_mode))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.discard()

    def commit(self, *, sync: bool = False) -> Path:
        """Give the file its name. With `sync`, the bytes and the name survive a power cut."""
        self._close(sync)
        self._rename(self._final, sync)
        return self.path

    def keep_partial(self, *, sync: bool = False) -> Path:
        """Keep what reached the disk as NAME.partial, and return where it is.

        This is for use after a failure, so it raises no `OSError` of its own: a file that cannot
        even be renamed stays under its temporary name. What an earlier failure left may be an only
        copy, so the name is then NAME.2.partial, and so on.
        """
        partial, count = Path(f"{self.path}.partial"), 1
        while os.path.lexists(partial):
            count += 1
            partial = Path(f"{self.path}.{count}.partial")
        self._is_settled = True
        with contextlib.suppress(OSError):
            self._close(sync)
        with contextlib.suppress(OSError):
            self._rename(partial, sync)
        return self.temporary if self.temporary.exists() else partial

    def discard(self) -> None:
        """Remove the file, unless it has been committed or kept."""
        if not self._is_settled:
            self._is_settled = True
            with contextlib.suppress(OSError):
                self.file.close()
            with contextlib.suppress(OSError):
                self.temporary.unlink()

    def _close(self, sync: bool) -> None:
        if not self.file.closed:
            with self.file:
                self.file.flush()
                if sync:
                    sync_to_disk(self.file.fileno())

    def _rename(self, name: str | Path, sync: bool) -> None:
        with self._naming_the_path():
            for pause in _RENAME_PAUSES if sys.platform == "win32" else ():
                with contextlib.suppress(PermissionError):
                    os.replace(self.temporary, name)
                    break
                time.sleep(pause)
            else:
                os.replace(self.temporary, name)
        self._is_settled = True
        if sync:
            _sync_folder(Path(name).parent)

    @contextlib.contextmanager
    def _naming_the_path(self) -> Iterator[None]:
        """The caller never chose the temporary name, so errors do not show it."""
        try:
            yield
        except OSError as error:
            if str(error.filename) != str(self.temporary):
                raise
            raise OSError(error.errno, error.strerror, os.fspath(self.path)) from None


def sync_to_disk(descriptor: int) -> None:
    """Return once the file's bytes would survive a power cut."""
    if sys.platform == "darwin":
        import fcntl

        # There, fsync leaves the bytes in the drive's cache. Not every file system can do better.
        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def _sync_folder(folder: Path) -> None:
    # Windows cannot open a folder, and some network file systems cannot sync one.
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            sync_to_disk(descriptor)
        finally:
            os.close(descriptor)


def partial_name(path: Path) -> Path:
    return path.with_suffix(f".partial{path.suffix}")


def svg_name(path: Path) -> Path:
    return path.with_suffix(".svg")
