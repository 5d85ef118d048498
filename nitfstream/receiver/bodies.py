"""A request's body on its way into an upload: as it comes, or once its checksum has matched."""

import hashlib
from pathlib import Path

import anyio
import anyio.to_thread

from nitfstream.errors import MarkingError, NitfError
from nitfstream.limits import MIB
from nitfstream.receiver.inspection import ParsingInspection
from nitfstream.receiver.messages import HttpError, IncomingBody
from nitfstream.receiver.store import Store
from nitfstream.receiver.upload import Upload


class QueuedBody:
    """The chunks of a body that wait for the disk. Reading goes on while a thread writes."""

    def __init__(
        self, store: Store, upload: Upload, body: IncomingBody, writers: anyio.CapacityLimiter
    ) -> None:
        self._store, self._upload, self._body, self._writers = store, upload, body, writers
        self._chunks: list[bytes] = []
        self._written: anyio.Event | None = None
        """Set when the thread has written its chunks, and None while no thread has any."""
        self._failure: Exception | None = None

    async def copy(self, most: int) -> None:
        """Add the body to the upload. All that was read is written before an error is raised."""
        record, offset, cut = self._upload.record, offset_of(self._upload), None
        async with anyio.create_task_group() as tasks:
            try:
                while chunk := await self._body.read():
                    check_fits(offset := offset + len(chunk), record.length)
                    self._chunks.append(chunk)
                    del chunk  # The wait for the next one may be long.
                    if self._written is None:
                        self._written = anyio.Event()
                        tasks.start_soon(self._write)
                    if sum(map(len, self._chunks)) >= most:
                        await self._written.wait()
            except Exception as error:  # The task group would cancel the writing for it.
                cut = error
        if self._failure:
            raise self._failure
        if cut and not self._upload.record.outcome:
            raise cut

    async def _write(self) -> None:
        while written := self._written:
            try:
                await anyio.to_thread.run_sync(self._append, self._take(), limiter=self._writers)
            except Exception as error:
                self._failure = error
            if self._failure or self._upload.record.outcome:
                self._body.end(HttpError(409, "the upload takes no more bytes"))
                self._chunks = []
            self._written = anyio.Event() if self._chunks else None
            written.set()

    def _take(self) -> list[bytes]:
        chunks, self._chunks = self._chunks, []
        return chunks

    def _append(self, chunks: list[bytes]) -> None:
        if not self._failure:  # Bytes written now would follow a gap.
            for chunk in chunks:
                self._store.append(self._upload, chunk)


class HeldBody:
    """A body that waits in a scratch file for its checksum, since tus discards it on a mismatch."""

    def __init__(self, store: Store, upload: Upload, algorithm: str) -> None:
        self._store, self._upload = store, upload
        self._path: Path = store.records.scratch_path()
        self._unwritten = bytearray()
        self.hash = hashlib.new(algorithm, usedforsecurity=False)
        self.size = 0
        is_gated = store.settings.accept is not None and not upload.received
        self._first = ParsingInspection(store.settings, None) if is_gated else None

    def add(self, chunk: bytes) -> None:
        self.hash.update(chunk)
        self.size += len(chunk)
        self._unwritten += chunk
        # A file header that the gate refuses may not reach even the scratch file.
        if self._first:
            try:
                self._first.feed(chunk)
            except MarkingError:
                self._store.append(self._upload, bytes(self._unwritten))
                return
            except NitfError:
                pass
            else:
                if not self._first.has_header:
                    return
            self._first.close()
            self._first = None
        with self._path.open("ab") as file:
            file.write(self._unwritten)
        self._unwritten = bytearray()

    def release(self) -> None:
        if self._unwritten:
            self._store.append(self._upload, bytes(self._unwritten))
        elif self.size:
            with self._path.open("rb") as file:
                while chunk := file.read(MIB):
                    self._store.append(self._upload, chunk)

    def close(self) -> None:
        self._path.unlink(missing_ok=True)


def offset_of(upload: Upload) -> int:
    return upload.record.outcome.sent if upload.record.outcome else upload.received


def check_fits(size: int | None, length: int | None) -> None:
    if size is not None and length is not None and size > length:
        raise HttpError(413, f"the request goes past the upload's length of {length:,} bytes")
