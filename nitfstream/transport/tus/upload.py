"""An upload with its place in the spool: of a file, of a live stream, or of a stream left there."""

import contextlib
import io
import os
import threading
import time
from collections.abc import AsyncIterator, Iterator
from typing import TYPE_CHECKING, Self

import httpx

from nitfstream import diagnostics
from nitfstream.errors import MarkingError, UsageError
from nitfstream.transport.atomic import sync_to_disk
from nitfstream.transport.link import Link
from nitfstream.transport.receipt import Receipt, receipt_from
from nitfstream.transport.tus.client import TusClient
from nitfstream.transport.tus.content import Content
from nitfstream.transport.tus.driver import UploadDriver, terminate, warn_in_background
from nitfstream.transport.tus.spool import SpoolEntry, SpoolRecord

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer


class OutgoingUpload:
    """A running upload. Its caller holds the entry's lock until the `with` block has ended."""

    def __init__(
        self,
        link: Link,
        entry: SpoolEntry,
        record: SpoolRecord,
        content: Content,
        stale: SpoolRecord | None = None,
    ) -> None:
        self._link, self._entry, self.record, self.content = link, entry, record, content
        self._saving = threading.Lock()
        self._is_closed = False
        try:
            self._query = _checked_url(link).query
            self.client = TusClient(
                link,
                content,
                time.monotonic,
                name=record.name,
                url=self._url_in(record),
                stale_url=self._url_in(stale),
            )
            self.driver = UploadDriver(link, self.client, content, self._save_url, self._on_failure)
        except BaseException:
            content.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.driver.stop()
        with self._saving:
            self._is_closed = True
        self.content.close()

    def save(self) -> None:
        with self._saving:
            if not self._is_closed:
                self._entry.write(self.record)

    def withdraw(self) -> bool:
        """Stop sending, and return False if the server has the upload and did not remove it."""
        self.driver.stop()
        url = self._url_in(self.record)
        return terminate(self._link, url) if url else True

    def result(self) -> Receipt:
        """Return the receipt of an upload that has ended, or raise its error."""
        receipt = self.driver.result()
        diagnostics.done()
        if receipt.status == "partial":
            diagnostics.warn(
                f"{self._link}: the producer of {self.record.name} did not finish, so the receiver "
                "keeps it as partial"
            )
        elif receipt.error:
            diagnostics.warn(f"{self._link}: the file is stored, but {receipt.error}")
        elif remainder := getattr(receipt, "remainder", None):
            diagnostics.warn(
                f"{self._link}: one upload is one file, so the receiver keeps the bytes that "
                f"followed it in {self.record.name} apart, as {remainder}"
            )
        return receipt

    def _url_in(self, record: SpoolRecord | None) -> httpx.URL | None:
        if record is None or record.url is None:
            return None
        url = httpx.URL(record.url)
        return url.copy_with(query=self._query or None) if record.has_query else url

    def _save_url(self, url: httpx.URL | None) -> None:
        self.record.has_query = bool(url and self._query and self._query in url.query)
        url = url.copy_with(query=None) if url and self.record.has_query else url
        self.record.url = str(url) if url else None
        self.save()

    def _on_failure(self, error: Exception) -> None:
        # The producer may hold the only copy of what is still to come, so it is not stopped.
        if not self.content.has_ended:
            warn_in_background(f"{error}; the rest of the stream goes only to {self._entry.stream}")


def upload_file(link: Link, entry: SpoolEntry, path: str) -> OutgoingUpload | Receipt:
    """Start or resume a file's upload. If the spool has the file's receipt, return that."""
    earlier, content = entry.read(), Content(path)
    with contextlib.ExitStack() as unless_started:
        unless_started.callback(content.close)
        name = link.name or (earlier.name if earlier else os.path.basename(path))
        record = SpoolRecord(str(link), name, path=path, stamp=content.stamp)
        if earlier and (receipt := receipt_from(earlier.receipt)):
            # A file that was only touched, linked or given another mode is still the same file.
            if earlier.stamp == content.stamp or (
                content.digest(content.size, lambda: None).hex() == receipt.sha256
            ):
                if earlier.stamp != content.stamp:
                    record.receipt = earlier.receipt
                    entry.write(record)
                return receipt
            earlier = None
        if earlier and earlier.stamp == content.stamp:
            record, earlier = earlier, None
        else:
            _checked_url(link)
            entry.write(record)
        if earlier and earlier.url:
            diagnostics.info(f"{path} has changed, so it is sent again from the start")
        unless_started.pop_all()
    return OutgoingUpload(link, entry, record, content, stale=earlier)


def upload_spooled(link: Link, entry: SpoolEntry, record: SpoolRecord) -> OutgoingUpload:
    """Resume a stream whose producer has gone. If it was for another address, it starts anew."""
    if record.to != str(link):
        record = SpoolRecord(str(link), record.name, size=record.size)
        entry.write(record)
    is_partial = record.size != entry.stream.stat().st_size
    return OutgoingUpload(link, entry, record, Content(str(entry.stream), is_partial=is_partial))


def where_kept(link: Link, entry: SpoolEntry) -> str:
    """Return a sentence on how to go on with a stream that stays in the spool."""
    spool = "" if link.spool is None else f" --spool {os.fspath(link.spool)}"
    return f"the stream is kept as {entry.stream}; to send it: nitfstream send --to {link}{spool}"


class StreamUpload(io.RawIOBase):
    """A file for a producer. Each write goes to the spool, and never waits for the link."""

    def __init__(self, link: Link) -> None:
        self._link, self._entry = link, SpoolEntry.for_stream(link)
        self.receipt: Receipt | None = None
        _checked_url(link)
        name = f"{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{self._entry.folder.name[:8]}.ntf"
        with contextlib.ExitStack() as stack:
            self._entry.lock()
            stack.callback(self._entry.unlock)
            stack.callback(self._clear_unless_needed)
            record = SpoolRecord(str(link), link.name or name)
            self._entry.write(record)
            self._file = stack.enter_context(io.FileIO(self._entry.create_stream(), "w"))
            content = Content(str(self._entry.stream), has_ended=False)
            self._upload = stack.enter_context(OutgoingUpload(link, self._entry, record, content))
            self._stack = stack.pop_all()

    def writable(self) -> bool:
        return True

    def write(self, data: "ReadableBuffer", /) -> int:
        with self._naming_spool():
            count = self._file.write(data)
        self._upload.content.grow(count)
        return count

    @contextlib.contextmanager
    def delivering(self) -> Iterator[None]:
        """Wait for the receipt when the block ends."""
        with self._noting_spool(), self._stack:
            try:
                yield
                self._end()
            except MarkingError as refusal:
                self._withdraw(refusal)
                raise
            except Exception as error:
                if self._end_as_partial():
                    self._upload.driver.join()
                    self._note_partial(error)
                raise
            self._upload.driver.join()
            self.receipt = self._upload.result()

    @contextlib.asynccontextmanager
    async def adelivering(self) -> AsyncIterator[None]:
        import anyio.to_thread

        with self._noting_spool(), self._stack:
            try:
                yield
                await anyio.to_thread.run_sync(self._end)
            except MarkingError as refusal:
                await anyio.to_thread.run_sync(self._withdraw, refusal)
                raise
            except Exception as error:
                if self._end_as_partial():
                    await self._upload.driver.ajoin()
                    self._note_partial(error)
                raise
            await self._upload.driver.ajoin()
            self.receipt = self._upload.result()
            await anyio.to_thread.run_sync(self._stack.close)  # Removing gigabytes takes a while.

    def _end(self) -> None:
        # The record may call the stream whole only once all of it is on the disk.
        with self._naming_spool():
            sync_to_disk(self._file.fileno())
            self._upload.record.size = self._upload.content.size
            self._upload.save()
        self._upload.content.end(is_partial=False)

    def _end_as_partial(self) -> bool:
        """End the stream after its producer's error, and return whether it has bytes to send."""
        if has_bytes := self._upload.content.size > 0:
            self._upload.client.is_impatient = True
            self._upload.content.end(is_partial=True)
        return has_bytes

    def _withdraw(self, refusal: MarkingError) -> None:
        """Empty the spool, so that no later `send` delivers what a gate has refused."""
        if not self._upload.withdraw():
            refusal.add_note(f"{self._link} may keep what was sent before the refusal")
        self._file.truncate(0)

    def _note_partial(self, error: Exception) -> None:
        with contextlib.suppress(Exception):  # The producer's error is the one to raise.
            self.receipt = self._upload.driver.result()
            error.add_note(f"{self._link} keeps what was written, as partial")

    def _clear_unless_needed(self) -> None:
        stream = self._entry.stream
        if self.receipt or not (stream.exists() and stream.stat().st_size):
            self._entry.clear()

    @contextlib.contextmanager
    def _noting_spool(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            if self._entry.stream.exists():
                if isinstance(error, Exception):
                    error.add_note(where_kept(self._link, self._entry))
                else:
                    diagnostics.info(where_kept(self._link, self._entry))
            raise

    @contextlib.contextmanager
    def _naming_spool(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            reason = f"the spool cannot take more: {error.strerror}"
            raise OSError(error.errno, reason, str(self._entry.folder.parent)) from None


def _checked_url(link: Link) -> httpx.URL:
    with contextlib.suppress(httpx.InvalidURL, UnicodeError):
        url = httpx.URL(str(link.url))
        if url.host and 0 <= (url.port or 0) <= 65535:
            return url
    raise UsageError(f"{link} is not a valid URL")
