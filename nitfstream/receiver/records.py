"""The records that let a store go on after a crash. `store.py` describes their format."""

import contextlib
import dataclasses
import json
import logging
import os
import re
import secrets
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Literal, TypeAlias

from nitfstream.errors import UnsupportedError
from nitfstream.receiver.settings import ReceiptJson
from nitfstream.transport.atomic import AtomicFile, sync_folder, sync_to_disk

VERSION = 1
ID = re.compile(r"[0-9]{8}T[0-9]{6}Z-[0-9a-f]{16}")

Status: TypeAlias = Literal["complete", "duplicate", "partial", "rejected"]
Cause: TypeAlias = Literal["marking", "size", "format", "digest", "abandoned", "cancelled"]

_log = logging.getLogger(__name__)


def _new_id() -> str:
    return f"{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{secrets.token_hex(8)}"


@dataclass(slots=True)
class UploadOutcome:
    """How an upload ended. It is recorded first, and its files are then named to match."""

    status: Status
    size: int
    """The bytes that the receipt gives."""
    sha256: str | None = None
    error: str | None = None
    cause: Cause | None = None
    """Why further requests for the upload are refused, if they are."""
    marking: str | None = None
    sent: int = 0
    """All the bytes that were sent."""
    file_end: int | None = None
    """Where the NITF file ends among the bytes sent, if it is whole."""
    has_header: bool = False
    is_plain: bool = True
    """Whether the file has its true lengths, and so needs no finalizing."""
    original: str | None = None
    """For a duplicate, the id of the upload that has the same bytes."""


@dataclass(slots=True)
class UploadRecord:
    """What is known of an upload besides its bytes."""

    id: str = field(default_factory=_new_id)
    peer: str | None = None
    client: str | None = None
    name: str | None = None
    protocol: Literal["tcp", "put", "tus"] = "tcp"
    created: float = field(default_factory=time.time)
    length: int | None = None
    metadata: str | None = None
    """The header Upload-Metadata, as it was given."""
    digest: str | None = None
    """The SHA-256 that the sender gave for the whole file, in hex."""
    is_partial: bool = False
    """Whether the sender said that its producer died."""
    outcome: UploadOutcome | None = None
    receipt: ReceiptJson | None = None


class Records:
    """The folder `.nitfstream` of a store. Only the process that holds its lock writes in it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder / ".nitfstream"
        self.folder.mkdir(exist_ok=True)
        self._lock = _try_lock(self.folder / "lock")
        try:
            self._prepare()
        except BaseException:
            self.close()
            raise

    @property
    def is_owned(self) -> bool:
        return self._lock is not None

    def close(self) -> None:
        if self._lock:
            self._lock.close()

    def save(self, record: UploadRecord, *, sync: bool = True) -> None:
        if self.is_owned:
            self._write(self._path("open", record.id), dataclasses.asdict(record), sync)

    def retire(self, record: UploadRecord) -> None:
        """Mark that a receipt has been announced. It is kept if a sender can ask for it."""
        if self.is_owned:
            path = self._path("open", record.id)
            if record.protocol == "tcp":
                path.unlink(missing_ok=True)
            else:
                os.replace(path, self._path("closed", record.id))

    def open_records(self) -> Iterator[UploadRecord]:
        for path in sorted((self.folder / "open").glob("*.json")):
            try:
                yield _read(path)
            except (ValueError, TypeError, KeyError):
                _log.warning("the record %s is damaged, so its upload cannot go on", path)
                path.replace(path.with_suffix(".damaged"))

    def closed_record(self, id: str) -> UploadRecord | None:
        try:
            return _read(self._path("closed", id)) if ID.fullmatch(id) else None
        except (FileNotFoundError, ValueError, TypeError, KeyError):
            return None

    def update_closed(self, record: UploadRecord) -> None:
        self._write(self._path("closed", record.id), dataclasses.asdict(record), sync=True)

    def prune(self, before: float) -> None:
        """Remove the closed records that were last written before a time."""
        with os.scandir(self.folder / "closed") as entries:
            for entry in entries:
                if entry.stat().st_mtime < before:
                    os.unlink(entry)

    def original_of(self, sha256: str) -> tuple[str, int] | None:
        """Return the id and stored size of the upload that brought these bytes, if one did."""
        try:
            entry = json.loads(self._path("sha256", sha256).read_bytes())
            return entry["id"], entry["bytes"]
        except (FileNotFoundError, ValueError, KeyError):
            return None

    def index(self, sha256: str, id: str, size: int) -> None:
        self._write(self._path("sha256", sha256), {"id": id, "bytes": size}, sync=True)

    def scratch_path(self) -> Path:
        """Return a new name for a file that the next start may remove."""
        return self.folder / "scratch" / secrets.token_hex(8)

    def _prepare(self) -> None:
        version = self.folder / "version"
        if version.exists():
            if (found := version.read_text("ascii", "replace").strip()) != str(VERSION):
                raise UnsupportedError(
                    f"{self.folder} is a store of version {found!r}, and this release of "
                    f"nitfstream reads version {VERSION}"
                )
        elif self.is_owned:
            with AtomicFile(version) as new:
                new.file.write(b"%d\n" % VERSION)
                new.commit(sync=True)
        if self.is_owned:
            for name in ("open", "closed", "sha256", "scratch"):
                (self.folder / name).mkdir(exist_ok=True)
            for leftover in (self.folder / "scratch").iterdir():
                leftover.unlink()
            sync_folder(self.folder)
            sync_folder(self.folder.parent)

    def _path(self, kind: str, name: str) -> Path:
        return self.folder / kind / f"{name}.json"

    def _write(self, path: Path, value: object, sync: bool) -> None:
        # `AtomicFile` would leave its temporary file among the records after a crash.
        temporary = self.scratch_path()
        try:
            with open(temporary, "wb") as file:
                file.write(json.dumps(value).encode())
                file.flush()
                if sync:
                    sync_to_disk(file.fileno())
            os.replace(temporary, path)
        except OSError:
            with contextlib.suppress(OSError):
                temporary.unlink()
            raise
        if sync:
            sync_folder(path.parent)


def _read(path: Path) -> UploadRecord:
    fields = json.loads(path.read_bytes())
    outcome = fields["outcome"] and UploadOutcome(**fields["outcome"])
    return UploadRecord(**{**fields, "outcome": outcome})


def _try_lock(path: Path) -> IO[bytes] | None:
    """Return a file that is locked until it is closed, or None if another process has the lock."""
    file = path.open("ab")
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        file.close()
        return None
    except OSError:  # Some network file systems have no locks.
        pass
    return file
