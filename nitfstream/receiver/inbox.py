"""The files of one TCP connection: where each begins and ends. Their receipts come in order."""

import contextlib
import logging
from collections.abc import Iterable

from nitfstream.errors import FormatError, LinkError, MarkingError, NitfError
from nitfstream.parser.events import Anomaly, Event, FileEnd, FileStart
from nitfstream.pipeline.events import drain_after_error, is_padding, push
from nitfstream.receiver.inspection import hides_headers
from nitfstream.receiver.records import UploadRecord
from nitfstream.receiver.store import Store
from nitfstream.receiver.upload import Upload
from nitfstream.transport.link import describe

_log = logging.getLogger(__name__)


class IncomingStream:
    """Call `take` for each chunk and for the end. After any error, call `give_up`."""

    def __init__(self, store: Store, peer: str) -> None:
        self._store = store
        self._peer = peer
        self._parser = store.settings.parser()
        self._upload: Upload | None = None
        self._previous: str | None = None
        self._received = 0
        self._file_offset = 0
        self._has_content = False
        self.client: str | None = None
        self.has_stored = False
        store.counters.add("connections")

    @property
    def is_between_files(self) -> bool:
        return not self._has_content

    def take(self, chunk: bytes) -> None:
        if not chunk and self.is_between_files:
            return
        self._received += len(chunk)
        self._store.counters.add("bytes", len(chunk))
        push(self._parser, chunk)
        offset = self._file_offset
        self._keep(self._parser.events())
        if self._file_offset != offset:
            self._has_content = self._upload is not None
        unclaimed = chunk[max(0, len(chunk) - (self._received - self._file_offset)) :]
        self._has_content = self._has_content or not is_padding(unclaimed)
        self._store.settings.check_size(self._received - self._file_offset)
        if self._upload:
            if not chunk:
                message = "what follows the last file is not NITF"
                raise FormatError(message, offset=self._file_offset)
            with self._upload.lock:
                self._upload.flush()

    def give_up(self, error: NitfError) -> None:
        """Keep what has arrived of the current file as it was sent, unless the gate refuses it."""
        if not isinstance(error, MarkingError):
            try:
                self._keep(drain_after_error(self._parser, LinkError(str(error))))
            except MarkingError as refusal:
                error = refusal
            except (NitfError, OSError):
                pass
        upload, self._upload = self._upload or self._store.add(self._record()), None
        try:
            if isinstance(error, MarkingError):
                self._store.reject(upload, str(error), "marking", self._previous)
            elif self._store.settings.accept is not None and hides_headers(error):
                self._store.reject(upload, str(error), "format", self._previous)
            else:
                self._store.keep_as_partial(upload, str(error), after=self._previous)
        except OSError as failure:  # The store tries again at the upload's expiry, or next start.
            _log.error("%s could not be kept as partial: %s", upload.part, describe(failure))
            with upload.lock:
                upload.leave()
        self._previous = upload.record.id

    def close(self) -> None:
        """Return when every receipt has been given."""
        with contextlib.ExitStack() as stack:
            stack.callback(self._store.counters.add, "connections", -1)
            stack.callback(self._parser.abandon)
            if self._upload:  # The products would wait for the rest of it for ever.
                self.give_up(LinkError("the receiver failed"))
        if self._previous:
            self._store.delivery.wait_for(self._previous)

    def _record(self) -> UploadRecord:
        return UploadRecord(peer=self._peer, client=self.client)

    def _keep(self, events: Iterable[Event]) -> None:
        for event in events:
            if not self._upload and isinstance(event, Anomaly) and is_padding(event.raw):
                continue
            upload = self._upload = self._upload or self._store.create(self._record())
            with upload.lock:
                upload.take(event)
                self._store.settings.check_size(upload.received)
                if isinstance(event, FileStart):
                    upload.flush()
                    self._store.delivery.follow(upload)
            if isinstance(event, FileEnd):
                self._store.complete(upload, self._previous)
                self._upload, self._previous = None, upload.record.id
                self._file_offset, self.has_stored = event.offset, True
