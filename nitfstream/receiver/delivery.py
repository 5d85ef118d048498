"""What follows an upload's end: its products, the object store, and then its receipt.

    products -> object store -> receipt recorded -> local copies removed -> hooks and report

A crash repeats the steps that were not recorded, so a receipt is announced at least once.
"""

import contextlib
import logging
import shutil
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import TYPE_CHECKING

from nitfstream.errors import NitfError, counted
from nitfstream.limits import MIB
from nitfstream.pipeline import workers
from nitfstream.pipeline.consumer import RunContext
from nitfstream.receiver.records import Records
from nitfstream.receiver.settings import ReceiptJson, Settings
from nitfstream.receiver.upload import Upload
from nitfstream.transport.sources import as_source

if TYPE_CHECKING:
    from nitfstream.receiver.hooks import Hooks
    from nitfstream.receiver.products import Made

_THREADS = max(2, workers.COUNT)
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 30.0

_log = logging.getLogger(__name__)


class Delivery:
    def __init__(
        self, settings: Settings, records: Records, on_done: Callable[[Upload], None]
    ) -> None:
        self._settings, self._records, self._on_done = settings, records, on_done
        self._pool = ThreadPoolExecutor(_THREADS, "nitfstream-delivery")
        # Products that follow a transfer wait for its sender, so they have threads of their own.
        self._followers = ThreadPoolExecutor(_THREADS, "nitfstream-products")
        self._free_followers = threading.Semaphore(_THREADS)
        self._following: dict[Upload, Future[Made]] = {}
        self._queued: dict[str, Future[None]] = {}
        self.stopping = threading.Event()
        self.abandon_products = workers.CancelToken()
        self.problem: str | None = None
        """Why the object store took no file at the last try."""
        self.hooks: Hooks | None = None
        if settings.command or settings.on_receipt:
            from nitfstream.receiver import hooks

            self.hooks = hooks.Hooks(
                records.folder / "hooks", command=settings.command, on_receipt=settings.on_receipt
            )

    def follow(self, upload: Upload) -> None:
        """Make an upload's products while it arrives, if a thread is free for that."""
        if self._settings.products and self._free_followers.acquire(blocking=False):
            future = self._following[upload] = self._followers.submit(self._make, upload)
            future.add_done_callback(lambda _: self._free_followers.release())

    def submit(self, upload: Upload, after: str | None = None) -> None:
        """Deliver an upload that has ended, but not before the one whose id is `after`."""
        id, outcome = upload.record.id, upload.record.outcome
        assert outcome
        # The pool works in order, so a job that waits for earlier ones cannot block them.
        earlier = [
            job for each in (after, outcome.original) if (job := self._queued.get(each or ""))
        ]
        has_work = outcome.status in ("complete", "partial") and bool(
            self._settings.products or self._settings.bucket
        )
        if has_work or earlier or upload in self._following:
            job = self._queued[id] = self._pool.submit(self._deliver, upload, earlier)
            job.add_done_callback(lambda _: self._queued.pop(id))
        else:
            self._deliver(upload, [])

    def is_queued(self, id: str) -> bool:
        return id in self._queued

    def wait_for(self, id: str) -> None:
        if job := self._queued.get(id):
            wait([job])

    def close(self) -> None:
        self.stopping.set()
        self._pool.shutdown()
        self._followers.shutdown()
        if self.hooks:
            self.hooks.close()

    def _deliver(self, upload: Upload, earlier: list[Future[None]]) -> None:
        wait(earlier)
        record = upload.record
        try:
            if record.receipt is None:
                made = self._products_of(upload)
                if self._settings.bucket and not self._publish(upload, made):
                    return
                self._record(upload, self._receipt(upload, made))
            assert record.receipt is not None
            self._remove_local_copies(upload)
            if self.hooks:
                self.hooks.enqueue(record.id, record.receipt)
            try:
                self._settings.report(record.receipt)
            except OSError:  # The record stays open, so the next start reports it.
                return
            with upload.lock:
                with contextlib.suppress(FileNotFoundError):  # A full disk took no record.
                    self._records.retire(record)
                self._on_done(upload)
        except Exception as error:
            _log.error("the receipt of %s has to wait for the next start: %s", record.id, error)

    def _make(self, upload: Upload) -> "Made":
        assert self._settings.products
        with contextlib.closing(upload.as_sent()) as sent:
            context = RunContext(as_source(sent), self._settings.limits, self.abandon_products)
            return self._settings.products.make(context, upload.path())

    def _products_of(self, upload: Upload) -> "Made | None":
        products, outcome = self._settings.products, upload.record.outcome
        assert outcome
        following = self._following.pop(upload, None)
        made = following.result() if following else None
        if not products:
            return None
        if outcome.status in ("duplicate", "rejected"):
            _remove_products(upload)
            return None
        if not made and outcome.has_header:
            _remove_products(upload)  # A crash may have left some.
            made = self._make(upload)
        if made and products.stac:
            whole = upload.path() if outcome.status == "complete" else None
            products.catalogue(whole, made, self._settings.href_of, self._settings.limits)
        return made

    def _publish(self, upload: Upload, made: "Made | None") -> bool:
        """Put an upload's files in the object store. Return False if the receiver stops first."""
        outcome = upload.record.outcome
        assert outcome
        if outcome.status == "duplicate":
            return not self.problem or not self.stopping.is_set()
        paths = [path for path in (upload.stored, upload.remainder) if path]
        paths += made.paths if made else []
        pause = _FIRST_PAUSE
        while paths:
            try:
                self._put(paths[0])
            except NitfError as error:
                self.problem = f"the object store takes no files: {error}"
                if self.stopping.is_set():
                    _log.warning("%s stays in the spool until the next start: %s", paths[0], error)
                    return False
                _log.warning("%s; trying again in %g s", self.problem, pause)
                self.stopping.wait(pause)
                pause = min(2 * pause, _LONGEST_PAUSE)
            else:
                self.problem = None
                del paths[0]
        return True

    def _put(self, path: Path) -> None:
        settings = self._settings
        assert settings.bucket
        is_nested = path.parent != settings.folder
        (settings.object_for(path.parent) if is_nested else settings.bucket).make_folder()
        with path.open("rb") as file, settings.object_for(path).open() as writer:
            while chunk := file.read(MIB):
                writer.write(chunk)

    def _receipt(self, upload: Upload, made: "Made | None") -> ReceiptJson:
        receipt = receipt_so_far(upload, self._settings)
        if made:
            receipt |= made.keys(self._settings.place_of)
        if (outcome := upload.record.outcome) and (remainder := upload.remainder):
            place = receipt["remainder"] = self._settings.place_of(remainder)
            count = counted(outcome.sent - (outcome.file_end or 0), "byte")
            receipt.setdefault("warnings", []).append(
                f"{place} keeps {count} that followed the file"
            )
        return receipt

    def _record(self, upload: Upload, receipt: ReceiptJson) -> None:
        with upload.lock:
            upload.record.receipt = receipt
            try:
                self._records.save(upload.record)
            except OSError as error:  # A full disk must not keep the receipt from being given.
                _log.warning("the receipt of %s could not be recorded: %s", upload.record.id, error)

    def _remove_local_copies(self, upload: Upload) -> None:
        upload.part.unlink(missing_ok=True)
        if self._settings.bucket:
            for ending in (".ntf", ".ntf.partial", ".ntf.remainder"):
                upload.path(ending).unlink(missing_ok=True)
            _remove_products(upload)


def receipt_so_far(upload: Upload, settings: Settings) -> ReceiptJson:
    """Return the keys of a receipt that are known before any product is made."""
    record, outcome, stored = upload.record, upload.record.outcome, upload.stored
    return {
        "status": outcome.status if outcome else "receiving",
        "path": settings.place_of(stored) if stored else None,
        "bytes": outcome.size if outcome else upload.synced,
        "peer": record.peer,
        "error": outcome.error if outcome else None,
        "id": record.id,
        "name": record.name,
        "sha256": outcome.sha256 if outcome else None,
        "marking": outcome.marking if outcome else upload.inspection.marking,
        "client": record.client,
    }


def _remove_products(upload: Upload) -> None:
    shutil.rmtree(upload.path(""), ignore_errors=True)
    for ending in (".png", ".partial.png"):
        upload.path(ending).unlink(missing_ok=True)
