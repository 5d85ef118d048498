"""The store of uploads, which TCP and HTTP share, and its format on disk (version 1).

An upload's id is the time in UTC and 16 random hex digits. Its files are named after the id, never
after anything that the sender says:

    ID.ntf.XXXXXXXX.part    the bytes so far, as they were sent; its size is the upload's offset
    ID.ntf                  a whole file, finalized if it was streamed
    ID.ntf.partial          a cut, abandoned or malformed file, as it was sent
    ID.ntf.remainder        the bytes that followed the file in an HTTP upload
    ID/, ID.png             products: extracted files and STAC Items (stac-0.json), and the preview
    .nitfstream/
        version             the number of this format. A store of another version is refused
        lock                locked by the receiver that uses the store
        open/ID.json        the record of an upload whose receipt has not been announced
        closed/ID.json      the same record afterwards, kept for 30 days for an HTTP sender to ask
        sha256/HEX.json     with `dedupe`, the `id` and stored `bytes` of the file with that digest
        hooks/              the receipts that a hook has yet to take
        scratch/            temporary files, which each start removes

A record is a JSON object with the fields of `UploadRecord`, and is replaced in one step. It gains
an `outcome` when the upload ends, before any file is renamed, and a `receipt` once the products are
made and any object store has the files. It holds no token. With an object store, this folder is the
spool, and an upload's files leave it once they are in the store.

Each start finishes what a crash interrupted. A tus upload stays open. Any other transfer, and a
`.part` file that has no record, is kept as partial and gets its receipt.

A second receiver can share the folder only for plain TCP, and then keeps no records.
"""

import contextlib
import errno
import logging
import os
import re
import shutil
import sys
import tempfile
import threading
import time
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from nitfstream.errors import MarkingError, NitfError, UsageError
from nitfstream.receiver.delivery import Delivery
from nitfstream.receiver.inspection import MemoryBudget
from nitfstream.receiver.records import ID, Cause, Records, UploadOutcome, UploadRecord
from nitfstream.receiver.settings import FileTooLarge, Settings
from nitfstream.receiver.upload import Upload
from nitfstream.transport.descriptors import is_abandoned
from nitfstream.transport.link import describe

if TYPE_CHECKING:
    from asyncio import AbstractEventLoop

_RECEIPTS_KEPT = 30 * 24 * 3600
_PRUNE_EVERY = 3600
_TICK = 0.5
_RECENT = 100
_TEMPORARY = re.compile(rf"({ID.pattern})(\..*)\.[0-9a-f]{{8}}\.part")
_CRASHED = "the receiver stopped without warning during the transfer"

_log = logging.getLogger(__name__)


class Counters:
    """Totals since the start, under these names, each 0 until it is counted.

    "bytes", "connections" (open now), "created", "uploads STATUS", "requests METHOD" and
    "errors CODE", where CODE is an HTTP status.
    """

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._lock = threading.Lock()

    def add(self, name: str, count: int = 1) -> None:
        with self._lock:
            self._counts[name] += count

    def snapshot(self) -> Counter[str]:
        with self._lock:
            return self._counts.copy()


@dataclass(frozen=True, slots=True)
class UploadView:
    """An upload at one moment, for a monitor."""

    id: str
    name: str | None
    client: str | None
    peer: str | None
    marking: str | None
    bytes: int
    """The bytes received."""
    length: int | None
    created: float
    updated: float
    state: str
    """The receipt's status, or before that "receiving", "waiting" (no sender) or "processing"."""
    error: str | None
    findings: list[dict[str, object]] | None
    path: Path | None
    """Where the bytes can be read. The file may be renamed or removed at any moment."""


class Store:
    """Every method may block, except `get`, `snapshot` and `problem`."""

    def __init__(self, settings: Settings, *, may_share: bool = False) -> None:
        """With `may_share`, the store can do without records if another receiver has them."""
        self.settings = settings
        settings.folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=settings.folder).close()  # Fail now, not at the first sender.
        self.records = Records(settings.folder)
        needs_records = settings.bucket or settings.dedupe or settings.command or not may_share
        if needs_records and not self.records.is_owned:
            raise UsageError(f"another receiver is using the folder {settings.folder}")
        self.counters = Counters()
        self.delivery = Delivery(settings, self.records, self._forget)
        self._uploads: dict[str, Upload] = {}
        self._recent: deque[UploadView] = deque(maxlen=_RECENT)
        self._budget = MemoryBudget()
        self._digest_locks = [threading.Lock() for _ in range(64)]
        self._disk_problem: str | None = None
        self._background = ThreadPoolExecutor(1, "nitfstream-recovery")
        self._janitor = threading.Thread(target=self._look_after, daemon=True)

    def start(self, loop: "AbstractEventLoop | None" = None) -> None:
        """Take up what an earlier process left, and begin to end abandoned uploads.

        An async `on_receipt` runs on `loop`.
        """
        if self.delivery.hooks:
            self.delivery.hooks.start(loop)
        if self.records.is_owned:
            self._recover()
        self._check_disk()
        self._janitor.start()

    def stop(self) -> None:
        """Report bad health from now on, and stop waiting for an object store that is down."""
        self.delivery.stopping.set()

    def close(self) -> None:
        """Return when every upload that has ended has its receipt."""
        self.stop()
        if self._janitor.is_alive():
            self._janitor.join()
        self._background.shutdown()
        self.delivery.close()
        self.records.close()

    @property
    def is_stopping(self) -> bool:
        return self.delivery.stopping.is_set()

    def problem(self) -> str | None:
        """Return why a new file could not be stored, as of the last half second, or None."""
        if self.is_stopping:
            return "the receiver is stopping"
        return self._disk_problem or self.delivery.problem

    def snapshot(self) -> list[UploadView]:
        """Return the uploads that lately ended and those that are open, the oldest first."""
        views = {view.id: view for view in self._recent.copy()}
        views |= {id: _view(upload) for id, upload in self._uploads.copy().items()}
        return sorted(views.values(), key=lambda view: view.created)

    def get(self, id: str) -> Upload | None:
        """Return an upload whose receipt has not been announced yet."""
        return self._uploads.get(id)

    def load(self, id: str) -> Upload | None:
        """Return an upload whose receipt has been announced."""
        record = self.records.closed_record(id)
        return Upload(record, self.settings, self._budget) if record else None

    def add(self, record: UploadRecord) -> Upload:
        """Return a new upload that has no record on the disk."""
        upload = self._uploads[record.id] = Upload(record, self.settings, self._budget)
        return upload

    def create(self, record: UploadRecord) -> Upload:
        """Begin an upload. Raises `OSError` if the disk has no room for a new one."""
        self.settings.check_size(record.length or 0)
        self._check_room(record.length or 0)
        self.records.save(record, sync=record.protocol == "tus")
        self.counters.add("created")
        upload = self.add(record)
        upload.is_attended = record.protocol != "tus"
        return upload

    def update(self, upload: Upload, length: int | None, digest: str | None, partial: bool) -> None:
        """Record what a request says about the whole file."""
        with upload.lock:
            old = upload.record
            new = replace(
                old,
                length=old.length if length is None else length,
                digest=digest or old.digest,
                is_partial=partial or old.is_partial,
            )
            if new != old and not old.outcome:
                self.records.save(new)
                upload.record = new

    def append(self, upload: Upload, chunk: bytes) -> None:
        """Add an HTTP request's bytes to an upload, or end the upload if they are refused."""
        with upload.lock:
            if upload.record.outcome:
                return
            self.counters.add("bytes", len(chunk))
            try:
                self.settings.check_size(upload.received + len(chunk))
            except FileTooLarge as error:
                self.abandon(upload, str(error), "size")
                return
            try:
                upload.append(chunk)
            except NitfError as error:
                self._refuse(upload, error)

    def checkpoint(self, upload: Upload) -> None:
        """Put an HTTP upload's bytes on the disk, and end it if they have all come."""
        with upload.lock:
            if upload.record.outcome:
                return
            upload.sync()
            if not upload.is_full or self._rejects_digest(upload):
                return
            try:
                upload.inspect_end()
            except NitfError as error:
                self._refuse(upload, error)
            if upload.record.outcome:
                return
            if upload.record.is_partial:
                reason = "the sender's producer stopped before the end of the file"
                self._end(upload, upload.outcome("partial", reason))
            elif upload.inspection.file_end is None:
                self.keep_as_partial(upload, str(upload.inspection.fault), "format")
            else:
                try:
                    self.complete(upload)
                except NitfError as error:
                    self.keep_as_partial(upload, str(error), "format")

    def complete(self, upload: Upload, after: str | None = None) -> None:
        """Store a whole file. `after` is the id of an upload whose receipt must come first."""
        with upload.lock:
            upload.sync()
            outcome = upload.outcome("complete")
            if not self.settings.dedupe:
                self._end(upload, outcome, after)
                return
            assert outcome.sha256
            with self._digest_locks[hash(outcome.sha256) % len(self._digest_locks)]:
                if original := self._original_of(outcome.sha256):
                    outcome.status, (outcome.original, outcome.size) = "duplicate", original
                self._end(upload, outcome, after)

    def keep_as_partial(
        self, upload: Upload, reason: str, cause: Cause = "abandoned", after: str | None = None
    ) -> None:
        """End an upload, and keep its bytes as they were sent. Without any, it is rejected."""
        with upload.lock:
            for step in (upload.flush, upload.sync):
                with contextlib.suppress(OSError):  # What did reach the disk is still kept.
                    step()
            if upload.size:
                self._end(upload, upload.outcome("partial", reason, cause), after)
            else:
                self.reject(upload, reason, cause, after)

    def reject(self, upload: Upload, reason: str, cause: Cause, after: str | None = None) -> None:
        """End an upload, and remove its bytes and its products."""
        with upload.lock:
            outcome = upload.outcome("rejected", reason, cause)
            if upload.record.protocol == "tcp":  # There, `bytes` is what has been kept.
                outcome.size, outcome.sha256 = 0, None
            self._end(upload, outcome, after)

    def abandon(self, upload: Upload, reason: str, cause: Cause = "abandoned") -> None:
        """End an upload whose sender will not come back, and keep what may be kept."""
        with upload.lock:
            if upload.is_full:
                self.checkpoint(upload)
            if upload.record.outcome:
                return
            try:
                with contextlib.suppress(OSError):
                    upload.inspect_end()  # The gate may not have seen every header yet.
            except NitfError as error:
                if self.settings.accept is not None:
                    self._refuse(upload, error)
                    return
            self.keep_as_partial(upload, reason, cause)

    def terminate(self, upload: Upload) -> None:
        """Forget an upload at its sender's wish. A file that has been stored stays."""
        with upload.lock:
            if not (outcome := upload.record.outcome):
                self.reject(upload, "the sender cancelled the upload", "cancelled")
                return
            outcome.cause = "cancelled"
            is_open = upload.record.id in self._uploads
            (self.records.save if is_open else self.records.update_closed)(upload.record)

    def _refuse(self, upload: Upload, error: NitfError) -> None:
        if upload.record.is_partial and self.settings.accept is None:
            return  # The bytes of a producer that died are kept, whatever they look like.
        if not (upload.is_full and self._rejects_digest(upload)):
            cause: Cause = "size" if isinstance(error, FileTooLarge) else "format"
            self.reject(upload, str(error), "marking" if isinstance(error, MarkingError) else cause)

    def _rejects_digest(self, upload: Upload) -> bool:
        claimed = upload.record.digest
        if claimed is None or claimed == upload.sha256():
            return False
        self.reject(upload, "the bytes do not have the SHA-256 that the sender gave", "digest")
        return True

    def _end(self, upload: Upload, outcome: UploadOutcome, after: str | None = None) -> None:
        record = upload.record
        record.outcome = outcome
        try:
            try:
                self.records.save(record)
            except OSError:
                # A tus sender can try again. For any other, a full disk must not cost the file.
                if record.protocol == "tus" and outcome.status != "rejected":
                    raise
            self._name_files(upload)
        except BaseException:
            record.outcome = None
            raise
        self.counters.add(f"uploads {outcome.status}")
        self.delivery.submit(upload, after)

    def _name_files(self, upload: Upload) -> None:
        upload.name_files()
        outcome = upload.record.outcome
        if self.settings.dedupe and outcome and outcome.status == "complete" and outcome.sha256:
            with contextlib.suppress(OSError):  # At worst, the same bytes are stored again.
                self.records.index(outcome.sha256, upload.record.id, outcome.size)

    def _original_of(self, sha256: str) -> tuple[str, int] | None:
        """Return the id and size of the stored file with a digest, if that file is still there."""
        if original := self.records.original_of(sha256):
            path = self.settings.folder / f"{original[0]}.ntf"
            with contextlib.suppress(NitfError):
                if path.exists() or (
                    self.settings.bucket and self.settings.object_for(path).exists()
                ):
                    return original
        return None

    def _forget(self, upload: Upload) -> None:
        self._recent.append(_view(upload))
        self._uploads.pop(upload.record.id, None)

    def _recover(self) -> None:
        for record in self.records.open_records():
            self.add(record).find_size()
        recorded = self._uploads.copy()
        for name in os.listdir(self.settings.folder):
            match, path = _TEMPORARY.fullmatch(name), self.settings.folder / name
            if not match or (sys.platform == "linux" and not is_abandoned(str(path))):
                continue
            if match[2] == ".ntf" and match[1] not in recorded:
                self._adopt(path, match[1])
            elif match[2] != ".ntf" or path != recorded[match[1]].part:
                path.unlink()  # It is a product or a finalized copy, and will be made again.
        # A duplicate's receipt has to wait for that of its original.
        for upload in sorted(self._uploads.values(), key=_is_duplicate):
            if upload.record.outcome:
                self._resume(upload)
            elif upload.record.protocol != "tus" or upload.is_full:
                self._background.submit(self._end_unattended, upload, _CRASHED)

    def _adopt(self, part: Path, id: str) -> None:
        """Make an upload of a part that has no record, as earlier releases left them."""
        # Of two parts with one id, one is a copy that was being finalized. It may be either.
        upload = self.add(UploadRecord() if id in self._uploads else UploadRecord(id=id))
        part.rename(upload.part)
        upload.find_size()

    def _resume(self, upload: Upload) -> None:
        with upload.lock:
            try:
                if not upload.record.receipt:
                    self._name_files(upload)
            except (OSError, NitfError):
                upload.record.outcome = None
                self._background.submit(self._end_unattended, upload, _CRASHED)
            else:
                self.delivery.submit(upload)

    def _end_unattended(self, upload: Upload, reason: str) -> None:
        try:
            with upload.lock:
                if not upload.is_attended:
                    self.abandon(upload, reason)
        except OSError as error:
            upload.updated = time.time()
            _log.warning("the upload %s could not be ended: %s", upload.record.id, describe(error))

    def _look_after(self) -> None:
        next_pruning, expiring = 0.0, self._background.submit(lambda: None)
        while not self.delivery.stopping.wait(_TICK):
            self._check_disk()
            if self.settings.expire and expiring.done():
                expiring = self._background.submit(self._expire)
            if self.records.is_owned and (now := time.time()) >= next_pruning:
                next_pruning = now + _PRUNE_EVERY
                self._background.submit(self.records.prune, now - _RECEIPTS_KEPT)

    def _expire(self) -> None:
        seconds = self.settings.expire
        for upload in self._uploads.copy().values():
            is_idle = not (upload.is_attended or upload.record.outcome)
            if is_idle and upload.updated < time.time() - seconds:
                self._end_unattended(upload, f"the upload expired after {seconds:g} s unattended")

    def _check_disk(self) -> None:
        try:
            self._check_room(0)
            with tempfile.TemporaryFile(dir=self.records.folder, buffering=0) as probe:
                probe.write(b"\0")
        except OSError as error:
            self._disk_problem = describe(error)
        else:
            self._disk_problem = None

    def _check_room(self, size: int) -> None:
        least = self.settings.min_free
        if least and shutil.disk_usage(self.settings.folder).free - size < least:
            message = f"the disk has no room for a new file, as {least:,} bytes must stay free"
            raise OSError(errno.ENOSPC, message)


def _is_duplicate(upload: Upload) -> bool:
    return bool(upload.record.outcome and upload.record.outcome.original)


def _view(upload: Upload) -> UploadView:
    record = upload.record
    outcome, receipt = record.outcome, record.receipt
    state: str
    if outcome:
        state = outcome.status if receipt else "processing"
    else:
        state = "receiving" if upload.is_attended else "waiting"
    return UploadView(
        id=record.id,
        name=record.name,
        client=record.client,
        peer=record.peer,
        marking=outcome.marking if outcome else upload.inspection.marking,
        bytes=outcome.sent if outcome else upload.size,
        length=record.length,
        created=record.created,
        updated=upload.updated,
        state=state,
        error=outcome.error if outcome else None,
        findings=receipt.get("findings") if receipt else None,
        path=upload.stored if outcome else upload.part,
    )
