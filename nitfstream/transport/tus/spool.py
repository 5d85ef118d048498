"""The sender's spool: what an upload needs to go on after a crash.

The format is in docs/reference/storage.md.

    SPOOL/ID/lock          held by the one sender that works on the upload
             upload.json   the `SpoolRecord`, replaced in one step
             stream        every byte of a stream; a file is read where it lies

The lock dies with its process. So a stream that can be locked, and whose record has no `size`, has
lost its producer, and a full disk cannot keep that from being known. A stream is created after its
record and removed before it, so no bytes are ever there without a record.
"""

import contextlib
import dataclasses
import hashlib
import json
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from nitfstream.errors import UnsupportedError
from nitfstream.transport.atomic import AtomicFile, sync_folder
from nitfstream.transport.descriptors import open_without_holding
from nitfstream.transport.link import Link

_VERSION = 1
_ID = re.compile(r"[0-9a-f]{32}")
_LOCK, _RECORD, _STREAM = "lock", "upload.json", "stream"
_POLL_SECONDS = 0.02


@dataclass
class SpoolRecord:
    """The members of upload.json, apart from its version."""

    to: str
    """The link's address, without a password or a query."""
    name: str
    url: str | None = None
    has_query: bool = False
    """Whether `url` had the link's query, which is left out as it may hold a token."""
    size: int | None = None
    """The size of a stream that its producer has finished."""
    path: str | None = None
    stamp: list[int] | None = None
    receipt: dict[str, object] | None = None


def spool_folder(link: Link) -> Path:
    """Return the link's spool, which by default is in the user's state folder."""
    if link.spool is not None:
        return Path(link.spool).absolute()
    if os.path.isabs(state := os.environ.get("XDG_STATE_HOME", "")):
        return Path(state, "nitfstream", "spool")
    usual = {"win32": "AppData/Local", "darwin": "Library/Application Support"}
    local = os.environ.get("LOCALAPPDATA") if sys.platform == "win32" else None
    return Path(local or Path.home() / usual.get(sys.platform, ".local/state"), "nitfstream/spool")


class SpoolEntry:
    """The folder of one upload. Only the holder of its lock may change it."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.stream = folder, folder / _STREAM
        self._lock: int | None = None

    @classmethod
    def for_stream(cls, link: Link) -> Self:
        return cls(spool_folder(link) / os.urandom(16).hex())

    @classmethod
    def for_file(cls, link: Link, path: str) -> Self:
        """Return the entry that every sender uses for this file and this address."""
        key = hashlib.sha256(os.fsencode(f"{link}\n{path}")).hexdigest()[:32]
        return cls(spool_folder(link) / key)

    @classmethod
    def holding(cls, path: str) -> Self | None:
        """Return the entry whose stream is at `path`, or None if that is any other file."""
        entry = cls(Path(path).absolute().parent)
        is_stream = os.path.basename(path) == _STREAM and _ID.fullmatch(entry.folder.name)
        return entry if is_stream and (entry.folder / _RECORD).exists() else None

    def try_lock(self) -> bool:
        """Take the lock, and make the folder if need be. Return False if another sender has it."""
        self.folder.parent.mkdir(0o700, parents=True, exist_ok=True)
        with contextlib.suppress(FileExistsError):
            self.folder.mkdir(0o700)
        try:
            # Another user's record could name any of our files, and any address.
            if not _is_own(self.folder):
                raise PermissionError(f"{self.folder} belongs to another user")
            descriptor = _open_private(self.folder / _LOCK, os.O_RDWR | os.O_CREAT)
        except FileNotFoundError:  # Its last holder has just removed the folder.
            return False
        with contextlib.ExitStack() as unless_locked:
            unless_locked.callback(os.close, descriptor)
            with contextlib.suppress(FileNotFoundError):
                if _lock(descriptor) and os.path.samestat(
                    os.fstat(descriptor), os.stat(self.folder / _LOCK)
                ):
                    self._lock = descriptor
                    unless_locked.pop_all()
        return self._lock is not None

    def lock(self, checkpoint: Callable[[], None] = lambda: None) -> SpoolRecord | None:
        """Wait for the lock, and return the last record that its holder was seen to have."""
        seen = None
        while not self.try_lock():
            checkpoint()
            with contextlib.suppress(PermissionError):  # On Windows, while it is being replaced.
                seen = self.read() or seen
            time.sleep(_POLL_SECONDS)
        return seen

    def unlock(self) -> None:
        """Release the lock, if it is held. A folder without a record goes with it."""
        if (descriptor := self._lock) is None:
            return
        self._lock = None
        is_empty = not (self.folder / _RECORD).exists() and not self.stream.exists()
        if is_empty:
            with contextlib.suppress(OSError):
                for leftover in [*self.folder.glob(f"{_RECORD}.*.part"), self.folder / _LOCK]:
                    leftover.unlink()
        _unlock(descriptor)
        if is_empty:
            with contextlib.suppress(OSError):
                if sys.platform == "win32":  # There, only a file that nobody has open can go.
                    (self.folder / _LOCK).unlink()
                self.folder.rmdir()

    def read(self) -> SpoolRecord | None:
        """Return the record, or None if there is none."""
        path = self.folder / _RECORD
        try:
            with open_without_holding(str(path)) as file:
                members = json.load(file)
            if (version := members.pop("version")) != _VERSION:
                raise UnsupportedError(f"{path} is of version {version}, and needs a later release")
            known = {field.name for field in dataclasses.fields(SpoolRecord)}
            return SpoolRecord(**{key: members[key] for key in known & members.keys()})
        except FileNotFoundError:
            return None
        except (ValueError, TypeError, KeyError, AttributeError):
            raise UnsupportedError(f"{path} is damaged, so its upload cannot go on") from None

    def write(self, record: SpoolRecord) -> None:
        is_new = not (self.folder / _RECORD).exists()
        with AtomicFile(self.folder / _RECORD, force=True, buffered=True) as output:
            os.chmod(output.temporary, 0o600)
            members = {"version": _VERSION, **dataclasses.asdict(record)}
            output.file.write(json.dumps(members).encode() + b"\n")
            output.commit(sync=True)
        if is_new:
            sync_folder(self.folder.parent)

    def create_stream(self) -> int:
        """Return the descriptor of a new, empty stream."""
        return _open_private(self.stream, os.O_WRONLY | os.O_CREAT | os.O_EXCL)

    def clear(self) -> None:
        """Remove the stream and the record."""
        self.stream.unlink(missing_ok=True)
        (self.folder / _RECORD).unlink(missing_ok=True)


def entries_of(link: Link) -> Iterator[SpoolEntry]:
    """Yield this user's entries in the link's spool, oldest first. None of them is locked yet."""
    found = []
    with contextlib.suppress(FileNotFoundError):
        for folder in spool_folder(link).iterdir():
            with contextlib.suppress(FileNotFoundError):
                if _ID.fullmatch(folder.name) and folder.is_dir() and _is_own(folder):
                    found.append((folder.stat().st_mtime_ns, folder))
    return (SpoolEntry(folder) for _, folder in sorted(found))


def _is_own(folder: Path) -> bool:
    return sys.platform == "win32" or os.geteuid() == folder.stat().st_uid or _has_no_owners(folder)


def _has_no_owners(folder: Path) -> bool:
    """Return whether the file system gives our own new files the folder's owner, as FAT does."""
    import tempfile

    with contextlib.suppress(OSError), tempfile.TemporaryFile(dir=folder) as probe:
        return os.fstat(probe.fileno()).st_uid == folder.stat().st_uid
    return False


def _open_private(path: Path, flags: int) -> int:
    return os.open(path, flags | getattr(os, "O_BINARY", 0), 0o600)


def _lock(descriptor: int) -> bool:
    """Lock a file against every other descriptor, even of this process, without waiting."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


def _unlock(descriptor: int) -> None:
    # Closing alone would leave the lock to a forked child, and Windows frees it only in time.
    with contextlib.suppress(OSError):
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_UNLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_UN)
    os.close(descriptor)
