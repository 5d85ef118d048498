"""The files of one connection: where each begins and ends, and its receipt.

    connection's thread:  chunks -> parser -> Upload -> disk
    second thread:                                      disk -> Products -> receipt

The second thread exists only if products are wanted. Receipts come in the order of the files.
"""

import contextlib
import dataclasses
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, TYPE_CHECKING, Literal

from nitfstream.errors import FormatError, LimitError, LinkError, NitfError
from nitfstream.jobs.upload import Upload
from nitfstream.limits import MIB, Limits
from nitfstream.parser.core import Parser
from nitfstream.parser.events import Anomaly, Event, FileEnd, FileStart
from nitfstream.parser.options import Options
from nitfstream.parser.selection import NO_PIXELS
from nitfstream.spool import open_spool
from nitfstream.streams import stopping
from nitfstream.streams.ending import is_padding, last_events
from nitfstream.streams.parsing import push

if TYPE_CHECKING:
    from nitfstream.jobs.products import Products

Status = Literal["complete", "partial", "rejected"]


@dataclass(frozen=True)
class Store:
    folder: Path
    max_size: int
    limits: Limits
    report: Callable[[dict[str, object]], None]
    """Takes each receipt. It is called from many threads."""
    products: "Products | None" = None
    abandon_products: threading.Event = field(default_factory=threading.Event)

    @property
    def descriptors_per_connection(self) -> int:
        """The socket, the file and a spool; as many to finalize it; and the products' own."""
        return 16 if self.products else 6

    def parser(self) -> Parser:
        """One that decodes and keeps nothing, and holds bytes on the disk meant for them."""
        limits = dataclasses.replace(self.limits, metadata_bytes=0)
        return Parser._of(Options(limits=limits, selection=NO_PIXELS, spool=self._spool))

    def _spool(self) -> IO[bytes]:
        return open_spool(self.folder, memory=MIB)


class Intake:
    """Call `take` for each chunk and for the end. After any error, call `give_up`."""

    def __init__(self, store: Store, peer: str) -> None:
        self._store = store
        self._peer = peer
        self._parser = store.parser()
        self._upload: Upload | None = None
        self._received = 0
        self._file_offset = 0
        self._has_content = False
        self._second_thread = ThreadPoolExecutor(1) if store.products else None
        self._made: dict[str, object] = {}
        self.has_stored = False

    @property
    def is_between_files(self) -> bool:
        return not self._has_content

    def take(self, chunk: bytes) -> None:
        if not chunk and self.is_between_files:
            return
        self._received += len(chunk)
        push(self._parser, chunk)
        offset = self._file_offset
        self._keep(self._parser.events())
        if self._file_offset != offset:
            self._has_content = self._upload is not None
        unclaimed = chunk[max(0, len(chunk) - (self._received - self._file_offset)) :]
        self._has_content = self._has_content or not is_padding(unclaimed)
        self._check_size(self._received - self._file_offset)
        if self._upload:
            if not chunk:
                message = "what follows the last file is not NITF"
                raise FormatError(message, offset=self._file_offset)
            self._upload.flush()

    def give_up(self, reason: str) -> None:
        """Keep what has arrived of the current file, exactly as it was sent."""
        with contextlib.suppress(NitfError, OSError):
            self._keep(last_events(self._parser, LinkError(reason)))
        upload, self._upload = self._upload, None
        if upload:
            with contextlib.suppress(OSError):  # Somebody has removed the file.
                path = upload.keep_as_partial(reason)
                self._report("partial", path, path.stat().st_size, reason)
                return
        self._report("rejected", None, 0, reason)

    def close(self) -> None:
        """Returns when every receipt has been given."""
        if self._upload:  # The products would wait for the rest of it for ever.
            self.give_up("the receiver failed")
        self._parser._abandon()
        if self._second_thread:
            self._second_thread.shutdown()

    def _keep(self, events: Iterable[Event]) -> None:
        for event in events:
            if not self._upload and isinstance(event, Anomaly) and is_padding(event.raw):
                continue
            upload = self._upload = self._upload or Upload(self._store.folder)
            upload.take(event)
            self._check_size(upload.size)
            if isinstance(event, FileStart):
                self._check_size(event.header.fl or 0)
                self._in_turn(self._make_products, upload)
            elif isinstance(event, FileEnd):
                size = upload.complete(event, self._store.parser)
                self._upload, self._file_offset, self.has_stored = None, event.offset, True
                self._in_turn(Upload.close, upload)
                self._report("complete", upload.name, size, None)

    def _make_products(self, upload: Upload) -> None:
        if products := self._store.products:
            stopping.request.set(self._store.abandon_products)
            with contextlib.closing(upload.as_sent()) as sent:
                self._made = products.make(sent, upload.name, self._store.limits)

    def _report(self, status: Status, path: Path | None, size: int, error: str | None) -> None:
        def report(receipt: dict[str, object]) -> None:
            made, self._made = self._made, {}
            self._store.report(receipt | made)

        place = str(path) if path else None
        receipt = {"status": status, "path": place, "bytes": size, "peer": self._peer}
        self._in_turn(report, {**receipt, "error": error})

    def _in_turn(self, step: Callable[..., None], argument: object) -> None:
        """Do it once the products of the files so far have been made."""
        if self._second_thread:
            self._second_thread.submit(step, argument)
        else:
            step(argument)

    def _check_size(self, size: int) -> None:
        if size > self._store.max_size:
            raise LimitError(f"the file is over the size limit of {self._store.max_size:,} bytes")
