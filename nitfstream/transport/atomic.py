"""Write, then rename: a file has its name only when it is complete.

    NAME.1a2b3c4d.part --commit--------> NAME
                       --keep_partial--> NAME.partial
                       --discard-------> (nothing)

Until `commit`, whatever was at NAME stays as it was. Without `force` it stays for good, since the
commit itself fails if the name is taken, and so two writers cannot both succeed. With `force`, the
new file is synced before it replaces the old one in one step, and takes its mode and owner.

The file is closed before it is renamed or removed, because Windows does neither to an open file.
"""

import contextlib
import errno
import io
import itertools
import os
import stat
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING, Self

from nitfstream.transport.descriptors import mark_in_use

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

# On Windows, a virus scanner or an indexer holds a new file for a moment after it is closed.
_RENAME_PAUSES = (0.01, 0.05, 0.2, 0.5, 1.0)


_LONGEST_NAME = 255  # In bytes, on every common file system.
_LONGEST_ENDING = len(".1a2b3c4d.partial")


class AtomicFile:
    """A new file under a temporary name. As a context manager, it is discarded unless settled."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        force: bool = False,
        buffered: bool = False,
        follow_link: bool = True,
    ) -> None:
        """With `follow_link`, a link at `path` is written through, as by `open`."""
        self.path = Path(path)
        self._force = force
        self._final = os.path.realpath(path) if follow_link else os.path.abspath(path)
        self.temporary = Path(f"{temporary_stem(self._final)}.{os.urandom(4).hex()}.part")
        self._is_settled = False
        with naming(self.path):
            raw = _NamedFile(self.temporary, self.path)
        self.file: IO[bytes] = io.BufferedRandom(raw) if buffered else raw
        mark_in_use(raw.fileno())
        self._inherit_access(also=stat.S_IRUSR | stat.S_IWUSR)  # Its writer may open it again.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.discard()

    def commit(self, *, sync: bool = False, name: str | None = None) -> Path:
        """Give the file its name. With `sync`, the bytes and the name survive a power cut.

        `name` chooses another name in the same folder. Raises `FileExistsError` if the name is
        taken and `force` was not given.
        """
        if name:
            self.path, self._final = self.path.with_name(name), str(self.temporary.with_name(name))
        replaces = self._force and os.path.lexists(self._final)
        self._close(sync or replaces)
        if replaces:
            self._inherit_access()
        self._rename(self._final, replace=self._force)
        if sync:
            sync_folder(self.temporary.parent)
        return self.path

    def keep_partial(self, *, sync: bool = False) -> Path:
        """Keep what reached the disk as NAME.partial, and return where it is.

        This is for use after a failure, so it raises no `OSError` of its own: a file that cannot
        even be renamed stays under its temporary name. What an earlier failure left may be an only
        copy, so the name is then NAME.2.partial, and so on.
        """
        self._is_settled = True
        with contextlib.suppress(OSError):
            self._close(sync)
        stem = temporary_stem(self.path)
        for count in itertools.count(1):
            partial = Path(f"{stem}.{count}.partial" if count > 1 else f"{stem}.partial")
            try:
                self._rename(partial, replace=False)
            except FileExistsError:
                continue
            except OSError:
                break
            if sync:
                sync_folder(partial.parent)
            return partial
        return self.temporary

    def discard(self) -> None:
        """Remove the file, unless it has been committed or kept."""
        if not self._is_settled:
            self._is_settled = True
            with contextlib.suppress(OSError):
                self.file.close()
            with contextlib.suppress(OSError):
                self.temporary.unlink()

    def _inherit_access(self, also: int = 0) -> None:
        """Take the owner and mode of the file that this one may replace, as far as is allowed."""
        with contextlib.suppress(OSError):
            old = os.stat(self._final)
            if hasattr(os, "chown"):
                for owner in (old.st_uid, -1):  # Only root may give a file away.
                    with contextlib.suppress(OSError):
                        os.chown(self.temporary, owner, old.st_gid)
                        break
            os.chmod(self.temporary, stat.S_IMODE(old.st_mode) | also)

    def _close(self, sync: bool) -> None:
        with naming(self.path):
            if not self.file.closed:
                with self.file:
                    self.file.flush()
                    if sync:
                        sync_to_disk(self.file.fileno())
            elif sync:
                with open(self.temporary, "r+b", buffering=0) as file:
                    sync_to_disk(file.fileno())

    def _rename(self, name: str | Path, *, replace: bool) -> None:
        rename = os.replace if replace else rename_exclusively
        try:
            with naming(self.path):
                for pause in _RENAME_PAUSES if sys.platform == "win32" else ():
                    with contextlib.suppress(PermissionError):
                        rename(self.temporary, name)
                        break
                    time.sleep(pause)
                else:
                    rename(self.temporary, name)
        except FileExistsError:
            raise name_is_taken(self.path) from None
        self._is_settled = True


class _NamedFile(io.FileIO):
    """A new file whose errors name the output, which those of a plain file do not."""

    def __init__(self, temporary: Path, path: Path) -> None:
        super().__init__(temporary, "x+")
        self._path = path

    def write(self, data: "ReadableBuffer", /) -> int:
        try:
            return super().write(data)
        except OSError as error:
            raise _named(error, self._path) from None

    def truncate(self, size: int | None = None, /) -> int:
        with naming(self._path):
            return super().truncate(size)


@contextlib.contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Make an error from the disk name `path`, in place of no file or of a temporary one."""
    try:
        yield
    except OSError as error:
        raise _named(error, path) from None


def name_is_taken(name: object) -> FileExistsError:
    return FileExistsError(f"{name} exists; force=True or --force replaces it")


def temporary_stem(path: str | os.PathLike[str]) -> str:
    """Return a path, with its name cut short if that leaves no room for a temporary ending."""
    folder, name = os.path.split(path)
    while len(os.fsencode(name)) > _LONGEST_NAME - _LONGEST_ENDING:
        name = name[:-1]
    return os.path.join(folder, name)


def rename_exclusively(old: str | Path, new: str | Path) -> None:
    """Rename a file, or raise `FileExistsError` if the new name is taken."""
    if sys.platform == "win32":
        os.rename(old, new)
        return
    try:
        os.link(old, new)
    except FileExistsError:
        raise
    except OSError:  # FAT and some network file systems have no hard links.
        if os.path.lexists(new):
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), new) from None
        os.rename(old, new)
    else:
        os.unlink(old)


def _named(error: OSError, path: str | os.PathLike[str]) -> OSError:
    return OSError(error.errno, error.strerror, os.fspath(path)) if error.errno else error


def sync_to_disk(descriptor: int) -> None:
    """Return once the file's bytes would survive a power cut."""
    if sys.platform == "darwin":
        import fcntl

        # There, fsync leaves the bytes in the drive's cache. Not every file system can do better.
        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def sync_folder(folder: Path) -> None:
    # Windows cannot open a folder, and some network file systems cannot sync one.
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            sync_to_disk(descriptor)
        finally:
            os.close(descriptor)


def partial_name(path: Path) -> Path:
    """Return "a.partial.tif" for "a.tif", with the stem cut short if the name is too long."""
    stem, ending = path.stem, f".partial{path.suffix}"
    while stem and len(os.fsencode(stem + ending)) > _LONGEST_NAME:
        stem = stem[:-1]
    return path.with_name(stem + ending)
