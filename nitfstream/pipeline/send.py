"""`send` and `asend`: bytes as they are to an HTTP receiver, and `Uploader` for many files."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from nitfstream import diagnostics
from nitfstream.errors import LinkError, UnsupportedError
from nitfstream.transport.descriptors import is_being_written
from nitfstream.transport.link import Link, upload_link
from nitfstream.transport.receipt import Receipt, UploadRefused, members_of
from nitfstream.transport.sinks import HttpSink
from nitfstream.transport.sources import ByteSource, Source, as_source
from nitfstream.transport.tus.content import FileChanged, stamp_of
from nitfstream.transport.tus.spool import SpoolEntry, entries_of
from nitfstream.transport.tus.upload import OutgoingUpload, upload_file, upload_spooled, where_kept

if TYPE_CHECKING:
    from nitfstream.pipeline.workers import CancelToken


def send(source: Source, link: str | Link) -> Receipt:
    """Upload a file's bytes as they are, and return once the receiver has confirmed them.

    The upload outlasts cuts and outages. A path is read where it lies, and after a crash the same
    call goes on from the receiver's offset. Any other source passes through the link's spool.

    Args:
        source: A path, URL, `Link`, bytes, binary file or iterable of bytes.
        link: An `http://` or `https://` URL, or a `Link` with one.

    Raises:
        LinkError: The file, the token or a certificate was refused, or the upload made no progress
            for `retry_for` seconds. The spool keeps what is needed to go on.
        UsageError: The link is not HTTP.

    Examples:
        >>> import nitfstream
        >>> def deliver(path):
        ...     link = nitfstream.Link("https://ground.example/files/", retry_for=600)
        ...     return nitfstream.send(path, link).sha256
    """
    sender = Uploader(link)
    receipt = sender.send(as_source(source))
    sender.forget()
    return receipt


async def asend(source: Source, link: str | Link) -> Receipt:
    """`send` for asyncio and Trio. The source may also be an async stream or iterable.

    Cancelling it leaves the upload in the spool.

    Examples:
        >>> import nitfstream
        >>> async def relay(stream):
        ...     receipt = await nitfstream.asend(stream, "https://ground.example/files/")
        ...     return receipt.status
    """
    import anyio.to_thread

    from nitfstream.pipeline.async_bridge import on_thread
    from nitfstream.pipeline.workers import CancelToken

    opened, cancel = as_source(source), CancelToken()
    sender = Uploader(link, cancel=cancel)
    if path := _stored_path(opened):
        receipt = await on_thread(lambda: sender.send_path(path), cancel)
        await anyio.to_thread.run_sync(sender.forget)
        return receipt
    sink = sender.sink_for(opened)
    async with opened.astream() as reader, sink.aopen() as output:
        while isinstance(chunk := await reader.read(), bytes | memoryview) and chunk:
            await anyio.to_thread.run_sync(output.write, chunk)
    assert sink.receipt
    return sink.receipt


class Uploader:
    """Sends files to one address, each of them once.

    The spool keeps each file's receipt until `forget`, so that a batch which is run again after a
    crash skips what was confirmed. With `remove`, the file itself goes instead.

    A file that changes on the way starts over at once. With `is_watched` it raises `FileChanged`,
    since the watcher knows when the new version is complete.
    """

    def __init__(
        self,
        link: str | Link,
        *,
        remove: bool = False,
        is_watched: bool = False,
        cancel: "CancelToken | None" = None,
    ) -> None:
        self.link, self._remove, self.is_watched = upload_link(link), remove, is_watched
        self._checkpoint: Callable[[], None] = cancel.check if cancel else lambda: None
        self._confirmed: list[SpoolEntry] = []

    def send(self, source: ByteSource) -> Receipt:
        if path := _stored_path(source):
            return self.send_path(path)
        sink = self.sink_for(source)
        with source.stream() as reader, sink.open() as output:
            while isinstance(chunk := reader.read(), bytes | memoryview) and chunk:
                output.write(chunk)
        assert sink.receipt
        return sink.receipt

    def sink_for(self, source: ByteSource) -> HttpSink:
        has_name = source.is_remote or source.local_path
        return HttpSink(self.link).named(os.path.basename(source.name) if has_name else "")

    def send_path(self, path: str) -> Receipt:
        """Send a regular file. If another sender is at it, wait for that one first."""
        entry = SpoolEntry.holding(path) or SpoolEntry.for_file(self.link, _absolute(path))
        seen = None
        if not entry.try_lock():
            diagnostics.info(f"waiting for another sender that has {path}")
            seen = entry.lock(self._checkpoint)
        try:
            if seen and seen.path and os.path.exists(path) and not entry.read():
                entry.write(seen)  # Its URL leads to the other sender's receipt, and to no copy.
            record = entry.read() if entry.stream.exists() else None
            if record is None:
                return self._send_file(entry, _absolute(path))
            try:
                receipt = self._finish(upload_spooled(self.link, entry, record))
            except LinkError as error:
                error.add_note(where_kept(self.link, entry))
                raise
            entry.clear()
            return receipt
        finally:
            entry.unlock()

    def is_busy(self, path: str) -> bool:
        """Return whether another sender is at a file."""
        entry = SpoolEntry.for_file(self.link, _absolute(path))
        is_free = entry.try_lock()
        entry.unlock()
        return not is_free

    def is_confirmed(self, path: str) -> bool:
        """Return whether the spool has the receipt of a file as it is now, and nothing is left."""
        with contextlib.suppress(OSError, UnsupportedError):  # Sending it will name the fault.
            record = SpoolEntry.for_file(self.link, _absolute(path)).read()
            if record and record.receipt and not self._remove:
                return record.stamp == stamp_of(os.stat(path))
        return False

    def forget(self) -> None:
        """Remove the receipts of the files sent so far, so that they can be sent again."""
        while self._confirmed:
            if (entry := self._confirmed.pop()).try_lock():
                try:
                    if (record := entry.read()) and record.receipt:
                        entry.clear()
                finally:
                    entry.unlock()

    def _send_file(self, entry: SpoolEntry, path: str) -> Receipt:
        changes = 0
        while isinstance(upload := upload_file(self.link, entry, path), OutgoingUpload):
            try:
                receipt = self._finish(upload)
                upload.record.receipt = members_of(receipt)
                entry.write(upload.record)
                break
            except FileChanged:
                if self.is_watched or (changes := changes + 1) > self.link.retries:
                    raise
            except UploadRefused:
                entry.clear()
                raise
        else:
            receipt = upload
            diagnostics.info(f"{path} was confirmed earlier, and is not sent again")
        if self._remove:
            self._remove_if_unchanged(entry, path)
        else:
            self._confirmed.append(entry)
        return receipt

    def _remove_if_unchanged(self, entry: SpoolEntry, path: str) -> None:
        record = entry.read()
        with contextlib.suppress(FileNotFoundError):
            if is_being_written(path):
                diagnostics.warn(f"{path} is still open for writing, so it is not removed")
                return
            if not record or record.stamp != stamp_of(os.stat(path)):
                diagnostics.warn(f"{path} has changed since it was sent, so it is not removed")
                return
            os.remove(path)
        entry.clear()

    def _finish(self, upload: OutgoingUpload) -> Receipt:
        with upload:
            upload.driver.join(self._checkpoint)
            return upload.result()


def unfinished(link: Link) -> Iterator[tuple[str, str] | Exception]:
    """Yield the address and the path of each upload in the spool that no sender is at.

    An entry that cannot be read gives its error. One whose file has gone is removed.
    """
    for entry in entries_of(link):
        if not entry.try_lock():
            diagnostics.info(f"left {entry.folder} to the sender that is at it")
            continue
        try:
            record = entry.read()
            if record is None:
                continue
            found: tuple[str, str] | Exception | None
            path = record.path or str(entry.stream)
            if not os.path.exists(path) or not (record.path or os.path.getsize(path)):
                if record.path and not record.receipt:
                    diagnostics.warn(f"{path} has gone, and was never confirmed by {record.to}")
                entry.clear()
            found = (record.to, path) if os.path.exists(path) and not record.receipt else None
        except UnsupportedError as error:
            found = error
        finally:
            entry.unlock()
        if found:
            yield found


def _stored_path(source: ByteSource) -> str | None:
    """Return the path of a source that is a regular file, and so needs no copy in the spool."""
    is_stored = source.local_path and not source.is_borrowed and source.may_seek()
    return source.local_path if is_stored else None


def _absolute(path: str) -> str:
    """Return a path in the form that every sender gives it. A link in its last part stays."""
    folder, name = os.path.split(path)
    return os.path.join(os.path.realpath(folder), name)
