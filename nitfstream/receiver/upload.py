"""One file on its way into the store. Only a whole, synced file gets its final name.

The bytes are written as they were sent, so that a part of them can be salvaged. Each is inspected
before it is written. Every method may block, and its caller holds `lock`, except for `as_sent`.
"""

import contextlib
import hashlib
import io
import threading
import time
from collections.abc import Generator, Iterator
from pathlib import Path

from nitfstream.errors import LinkError
from nitfstream.limits import MIB
from nitfstream.parser.events import Event, FileEnd, bytes_of
from nitfstream.pipeline.consumer import RunContext
from nitfstream.pipeline.events import drive
from nitfstream.receiver.inspection import Inspection, MemoryBudget, ParsingInspection
from nitfstream.receiver.records import Cause, Status, UploadOutcome, UploadRecord
from nitfstream.receiver.settings import Settings
from nitfstream.rewrite.finalize import PlainFile
from nitfstream.transport.atomic import AtomicFile, rename_exclusively, sync_folder, sync_to_disk
from nitfstream.transport.descriptors import mark_in_use, open_without_holding
from nitfstream.transport.sources import as_source


class Upload:
    """A TCP connection gives it events, with `take`. An HTTP request gives it bytes: `append`."""

    def __init__(self, record: UploadRecord, settings: Settings, budget: MemoryBudget) -> None:
        self.record = record
        self.lock = threading.Condition()
        self.size = 0
        """The bytes that have been written. They are on the disk after `sync`."""
        self.synced = 0
        self.updated = time.time()
        self.is_attended = False
        """Whether a request or a connection is sending to it."""
        self.inspection = Inspection(settings)
        self._settings, self._budget = settings, budget
        self._unwritten = bytearray()
        self._hash, self._hashed = hashlib.sha256(), 0
        self._file: io.FileIO | None = None
        self._write_error: OSError | None = None

    def leave(self) -> None:
        """Mark that nobody sends to the upload any more."""
        self.updated, self.is_attended = time.time(), False
        self.lock.notify_all()

    def path(self, ending: str = ".ntf") -> Path:
        return self._settings.folder / f"{self.record.id}{ending}"

    @property
    def part(self) -> Path:
        """The bytes as they were sent, under a name like those of `AtomicFile`."""
        return self.path(f".ntf.{self.record.id[-8:]}.part")

    @property
    def stored(self) -> Path | None:
        """The file that the outcome names, in the local folder."""
        match self.record.outcome:
            case UploadOutcome(status="complete"):
                return self.path()
            case UploadOutcome(status="partial"):
                return self.path(".ntf.partial")
            case UploadOutcome(status="duplicate", original=original):
                return self._settings.folder / f"{original}.ntf"
        return None

    @property
    def remainder(self) -> Path | None:
        """The file that keeps the bytes which followed the NITF file, if there were any."""
        outcome = self.record.outcome
        if outcome and outcome.status == "complete" and outcome.file_end != outcome.sent:
            return self.path(".ntf.remainder")
        return None

    @property
    def received(self) -> int:
        return self.size + len(self._unwritten)

    @property
    def is_full(self) -> bool:
        return self.received == self.record.length

    def find_size(self) -> None:
        """Take up the bytes that an earlier process wrote."""
        self.size = 0
        with contextlib.suppress(FileNotFoundError):
            self.size = self.part.stat().st_size

    def _check_part(self) -> None:
        """Raise if the part is not as it was written, and go on from what it now holds."""
        written = self.size
        self.find_size()
        if self.size != written:
            self.synced, self._hash, self._hashed = 0, hashlib.sha256(), 0
            self.forget_inspection()
            raise OSError("another program has changed or removed the upload's file")

    def take(self, event: Event) -> None:
        if self._write_error:  # Bytes written now would follow a gap.
            raise self._write_error
        self._unwritten += bytes_of(event)
        self.inspection.take(event)
        if len(self._unwritten) >= MIB:
            self.flush()

    def append(self, chunk: bytes) -> None:
        """Inspect bytes and write them. Raises a `NitfError` to refuse the upload."""
        inspection = self._parsing()
        self._unwritten += chunk
        inspection.feed(chunk)
        # A file header waits in memory until the gate has passed it, or its request has ended.
        if inspection.has_header or self._settings.accept is None:
            self.flush()

    def inspect_end(self) -> None:
        """Complete the inspection of all the bytes. Raises a `NitfError` to refuse the upload."""
        self.flush()
        inspection = self._parsing()
        inspection.feed(b"")
        if inspection.is_deferred:
            self._inspect_again(None).feed(b"")

    def flush(self) -> None:
        """Write the bytes that have been taken. After an error, `size` is still true."""
        self.updated = time.time()
        if not self._unwritten:
            return
        rest, self._unwritten = memoryview(self._unwritten), bytearray()
        try:
            with self._opened() as file:
                while rest:
                    count = file.write(rest)
                    if self._hashed == self.size:
                        self._hash.update(rest[:count])
                        self._hashed += count
                    self.size, rest = self.size + count, rest[count:]
        except OSError as error:
            self._write_error = error
            self.forget_inspection()  # It has seen bytes that the file lacks.
            raise
        finally:
            self.lock.notify_all()

    def sync(self) -> None:
        self.flush()
        self._check_part()
        if self.synced < self.size:
            with self._opened() as file:
                sync_to_disk(file.fileno())
            if not self.synced:
                sync_folder(self._settings.folder)
            self.synced = self.size

    def sha256(self) -> str:
        """Return the digest of the bytes received, which after a restart means reading them."""
        for chunk in _chunks(self.part, self._hashed, self.size):
            self._hash.update(chunk)
            self._hashed += len(chunk)
        whole = self._hash.copy()
        whole.update(self._unwritten)
        return whole.hexdigest()

    def outcome(
        self, status: Status, error: str | None = None, cause: Cause | None = None
    ) -> UploadOutcome:
        seen = self.inspection
        return UploadOutcome(
            status=status,
            size=self.received,
            sha256=self.sha256(),
            error=error,
            cause=cause,
            marking=seen.marking,
            sent=self.received,
            file_end=seen.file_end,
            has_header=seen.has_header,
            is_plain=seen.is_plain,
        )

    def name_files(self) -> None:
        """Give the files the names that the outcome calls for. A second call does no harm."""
        outcome, stored = self.record.outcome, self.stored
        assert outcome
        self._unwritten = bytearray()
        self.forget_inspection()
        if self._file:
            self._file.close()
            self._file = None
        if stored is None or outcome.status == "duplicate":
            self.part.unlink(missing_ok=True)
        elif outcome.status == "partial" or (outcome.is_plain and not self.remainder):
            if not outcome.sent:
                self.part.touch()
            if self.part.exists() and not stored.exists():
                rename_exclusively(self.part, stored)
                sync_folder(stored.parent)
        else:
            if self.part.exists():
                self._write_finalized(outcome)
            with contextlib.suppress(FileNotFoundError):  # Another program may have taken it.
                outcome.size = stored.stat().st_size
        self.lock.notify_all()

    def forget_inspection(self) -> None:
        """Free the parser. If more bytes come, those on the disk are inspected again first."""
        if isinstance(self.inspection, ParsingInspection):
            self.inspection.close()
            seen, self.inspection = self.inspection, Inspection(self._settings)
            self.inspection.marking = seen.marking

    def as_sent(self) -> Generator[bytes, None, None]:
        """Yield the file's bytes as they come. If the transfer was cut, raise a `LinkError`."""
        with self.lock:
            path = self.part if self.part.exists() else self.stored
            if path is None:
                raise LinkError("the file was refused")
            file = open_without_holding(str(path))
        with file:
            while True:
                with self.lock:
                    self.lock.wait_for(lambda: not self._is_growing or self.size > file.tell())
                    outcome, stop = self.record.outcome, self.size
                if outcome and outcome.status == "rejected":
                    break
                if outcome:
                    stop = outcome.size if path == self.stored else outcome.file_end or outcome.sent
                if not (chunk := file.read(min(MIB, stop - file.tell()))):
                    break
                yield chunk
        if not outcome or outcome.error:
            reason = (outcome and outcome.error) or "the file could not be stored"
            raise LinkError(reason, segment="")  # The reason names its own place, if it has one.

    @property
    def _is_growing(self) -> bool:
        return self.is_attended and not self.record.outcome

    @contextlib.contextmanager
    def _opened(self) -> Iterator[io.FileIO]:
        file = self._file or io.FileIO(self.part, "a")
        try:
            # The mark keeps another receiver from taking a live transfer for a crash's leftover.
            if self.record.protocol == "tcp" and not self._file:
                self._file = file
                mark_in_use(file.fileno())
            self._check_part()
            yield file
        finally:
            if not self._file:
                file.close()

    def _parsing(self) -> ParsingInspection:
        if isinstance(self.inspection, ParsingInspection):
            return self.inspection
        return self._inspect_again(self._budget)

    def _inspect_again(self, budget: MemoryBudget | None) -> ParsingInspection:
        inspection = self.inspection = ParsingInspection(self._settings, budget)
        try:
            for chunk in _chunks(self.part, 0, self.size):
                inspection.feed(chunk)
                if inspection.has_stopped:
                    break
        except OSError:
            self.forget_inspection()
            raise
        return inspection

    def _write_finalized(self, outcome: UploadOutcome) -> None:
        """Write the file with true lengths, and what followed it. The part stays for products."""
        assert outcome.file_end is not None
        if (remainder := self.remainder) and not remainder.exists():
            with AtomicFile(remainder, buffered=True) as rest:
                rest.file.writelines(_chunks(self.part, outcome.file_end, outcome.sent))
                rest.commit(sync=True)
        if self.path().exists():
            return
        with AtomicFile(self.path(), buffered=True) as final:
            if outcome.is_plain:
                final.file.writelines(_chunks(self.part, 0, outcome.file_end))
            else:
                finalizer = PlainFile(final.file)
                events = drive(RunContext(as_source(self.part)), self._settings.parser())
                with contextlib.closing(events):
                    for event in events:
                        finalizer.take(event)
                        if isinstance(event, FileEnd):
                            break
            final.commit(sync=True)


def _chunks(path: Path, start: int, stop: int) -> Iterator[bytes]:
    if start < stop:
        with open(path, "rb", buffering=0) as file:
            file.seek(start)
            while chunk := file.read(min(MIB, stop - file.tell())):
                yield chunk
