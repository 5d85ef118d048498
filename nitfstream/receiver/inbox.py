"""The files of one connection: where each begins and ends, and its receipt.

    connection's thread:  chunks -> parser -> Upload -> disk
    second thread:                                      disk -> Products -> receipt

The second thread exists only if products are wanted. Receipts come in the order of the files.

One file on its way into the receiver's folder. Only a whole, synced file gets its final name.
"""

import contextlib
import dataclasses
import os
import secrets
import threading
import time
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, TYPE_CHECKING, Literal

from nitfstream.errors import FormatError, LimitError, LinkError, NitfError, TruncatedError
from nitfstream.format.header import segment_table
from nitfstream.format.segments import SegmentKind
from nitfstream.limits import MIB, Limits
from nitfstream.parser.core import ParserCore
from nitfstream.parser.events import (
    Anomaly,
    Event,
    FileEnd,
    FileStart,
    HeaderReplaced,
    bytes_of,
)
from nitfstream.parser.state import NO_PIXELS, ParseOptions
from nitfstream.pipeline.consumer import RunContext
from nitfstream.pipeline.events import drain_after_error, drive, is_padding, push
from nitfstream.pipeline.workers import CancelToken
from nitfstream.rewrite.finalize import PlainFile
from nitfstream.spool import open_spool
from nitfstream.transport.atomic import AtomicFile
from nitfstream.transport.descriptors import open_without_holding
from nitfstream.transport.sources import as_source

if TYPE_CHECKING:
    from nitfstream.receiver.products import Products


class IncomingFile:
    """It is written as it was sent, so that a part of it can be salvaged.

    One thread calls `take`, and then `complete` or `keep_as_partial`. Another may read `as_sent`
    meanwhile or later. `close` comes after both.
    """

    def __init__(self, folder: Path) -> None:
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        self.name = folder / f"{stamp}-{secrets.token_hex(8)}.ntf"
        self.size = 0
        self._sent = AtomicFile(self.name, buffered=True)
        self._is_plain = True
        self._write_error: OSError | None = None
        self._changed = threading.Condition()
        self._path = self._sent.temporary
        self._readable = 0
        self._has_ended = False
        self._cut: str | None = None

    def take(self, event: Event) -> None:
        if self._write_error:  # Bytes written now would follow a gap.
            raise self._write_error
        try:
            self.size += self._sent.file.write(bytes_of(event))
        except OSError as error:
            self._write_error = error
            raise
        if isinstance(event, FileStart):
            self._is_plain = segment_table(event.header).is_complete
        elif isinstance(event, HeaderReplaced):
            self._is_plain = False

    def flush(self) -> None:
        """Let `as_sent` have what has been taken."""
        self._sent.file.flush()
        with self._changed:
            self._readable = self.size
            self._changed.notify()

    def complete(self, end: FileEnd, new_parser: Callable[[], ParserCore]) -> int:
        """Give the file its name, finalized if it was streamed. Returns its size."""
        images = (each.header for each in end.segments if each.kind == SegmentKind.IMAGE)
        if not segment_table(end.header).is_complete and any(
            image.nrows is None for image in images
        ):
            raise TruncatedError("the input ends with no trailer to give the image's height")
        self.flush()
        if self._is_plain:
            self._end(lambda: self._sent.commit(sync=True))
            return self.size
        with AtomicFile(self.name, buffered=True) as final:
            finalizer = PlainFile(final.file)
            for event in drive(RunContext(as_source(self._sent.temporary)), new_parser()):
                finalizer.take(event)
            size = final.file.seek(0, os.SEEK_END)
            final.commit(sync=True)
        self._sent.file.close()
        self._end(lambda: self._sent.temporary)
        return size

    def keep_as_partial(self, reason: str) -> Path:
        self._end(lambda: self._sent.keep_partial(sync=True), reason)
        return self._path

    def as_sent(self) -> Generator[bytes, None, None]:
        """The bytes as they come. If the transfer was cut, they end in a `LinkError`."""
        with self._changed:
            file = open_without_holding(str(self._path))
        with file:
            while True:
                with self._changed:
                    self._changed.wait_for(lambda: self._has_ended or self._readable > file.tell())
                    is_last = self._has_ended
                chunk = file.read(MIB)
                if not chunk and (is_last or file.tell() < self._readable):
                    break
                yield chunk
        if self._cut:
            raise LinkError(self._cut)

    def close(self) -> None:
        """Remove the streamed form of a file that has been finalized."""
        self._sent.discard()

    def _end(self, settle: Callable[[], Path], cut: str | None = None) -> None:
        with self._changed:
            self._path = settle()
            self._has_ended, self._cut = True, cut
            self._changed.notify()


Status = Literal["complete", "partial", "rejected"]


@dataclass(frozen=True)
class Store:
    folder: Path
    max_size: int
    limits: Limits
    report: Callable[[dict[str, object]], None]
    """Takes each receipt. It is called from many threads."""
    products: "Products | None" = None
    abandon_products: CancelToken = field(default_factory=CancelToken)

    @property
    def descriptors_per_connection(self) -> int:
        """The socket, the file and a spool; as many to finalize it; and the products' own."""
        return 16 if self.products else 6

    def parser(self) -> ParserCore:
        """One that decodes and keeps nothing, and holds bytes on the disk meant for them."""
        limits = dataclasses.replace(self.limits, metadata_bytes=0)
        return ParserCore(ParseOptions(limits=limits, selection=NO_PIXELS, spool=self._spool))

    def _spool(self) -> IO[bytes]:
        return open_spool(self.folder, memory=MIB)


class IncomingStream:
    """Call `take` for each chunk and for the end. After any error, call `give_up`."""

    def __init__(self, store: Store, peer: str) -> None:
        self._store = store
        self._peer = peer
        self._parser = store.parser()
        self._upload: IncomingFile | None = None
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
            self._keep(drain_after_error(self._parser, LinkError(reason)))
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
        self._parser.abandon()
        if self._second_thread:
            self._second_thread.shutdown()

    def _keep(self, events: Iterable[Event]) -> None:
        for event in events:
            if not self._upload and isinstance(event, Anomaly) and is_padding(event.raw):
                continue
            upload = self._upload = self._upload or IncomingFile(self._store.folder)
            upload.take(event)
            self._check_size(upload.size)
            if isinstance(event, FileStart):
                self._check_size(event.header.fl or 0)
                self._in_turn(self._make_products, upload)
            elif isinstance(event, FileEnd):
                size = upload.complete(event, self._store.parser)
                self._upload, self._file_offset, self.has_stored = None, event.offset, True
                self._in_turn(IncomingFile.close, upload)
                self._report("complete", upload.name, size, None)

    def _make_products(self, upload: IncomingFile) -> None:
        if products := self._store.products:
            with contextlib.closing(upload.as_sent()) as sent:
                self._made = products.make(
                    RunContext(as_source(sent), self._store.limits, self._store.abandon_products),
                    upload.name,
                )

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
