"""Storing the files of one connection. Only a file that is whole and synced gets its final name."""

import contextlib
import dataclasses
import os
import secrets
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Literal

from nitfstream.errors import FormatError, LimitError, LinkError, NitfError, TruncatedError
from nitfstream.format.segments import SegmentKind
from nitfstream.limits import MIB, Limits
from nitfstream.parser.core import Parser
from nitfstream.parser.events import Anomaly, Event, FileEnd, FileStart, HeaderReplaced
from nitfstream.parser.options import Options
from nitfstream.parser.selection import NO_PIXELS
from nitfstream.rewrite.finalizing import PlainFile
from nitfstream.streams.ending import is_padding, last_events
from nitfstream.streams.parsing import drive, push
from nitfstream.transport.spool import open_spool
from nitfstream.transport.staging import StagedFile


@dataclass(frozen=True)
class Receipt:
    status: Literal["complete", "partial", "rejected"]
    path: str | None
    bytes: int
    peer: str
    error: str | None


@dataclass(frozen=True)
class Store:
    folder: Path
    max_size: int
    limits: Limits
    report: Callable[[Receipt], None]
    """Called from the connections' threads."""

    @property
    def descriptors_per_connection(self) -> int:
        """The socket, the file and a spool, and then two files and a spool to finalize it."""
        return 6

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
        self._upload: _Upload | None = None
        self._received = 0
        self._file_offset = 0
        self._has_content = False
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
        if not chunk and self._upload:
            raise FormatError("what follows the last file is not NITF", offset=self._file_offset)

    def give_up(self, reason: str) -> None:
        """Keep what has arrived of the current file, exactly as it was sent."""
        with contextlib.suppress(NitfError, OSError):
            self._keep(last_events(self._parser, LinkError(reason)))
        upload, self._upload = self._upload, None
        receipt = Receipt("rejected", None, 0, self._peer, reason)
        if upload:
            with contextlib.suppress(OSError):  # Somebody has removed the file.
                path = upload.keep_as_partial()
                receipt = Receipt("partial", str(path), path.stat().st_size, self._peer, reason)
        self._store.report(receipt)

    def close(self) -> None:
        self._parser._abandon()

    def _keep(self, events: Iterable[Event]) -> None:
        for event in events:
            if not self._upload and isinstance(event, Anomaly) and is_padding(event.raw):
                continue
            self._upload = self._upload or _Upload(self._store)
            self._upload.take(event)
            self._check_size(self._upload.size)
            if isinstance(event, FileStart):
                self._check_size(event.header.fl or 0)
            elif isinstance(event, FileEnd):
                path, size = self._upload.complete(event)
                self._upload, self._file_offset, self.has_stored = None, event.offset, True
                self._store.report(Receipt("complete", str(path), size, self._peer, None))

    def _check_size(self, size: int) -> None:
        if size > self._store.max_size:
            raise LimitError(f"the file is over the size limit of {self._store.max_size:,} bytes")


class _Upload:
    """One file, written as it was sent, so that a part of it can be salvaged."""

    def __init__(self, store: Store) -> None:
        self._store = store
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        self._name = store.folder / f"{stamp}-{secrets.token_hex(8)}.ntf"
        self._sent = StagedFile(self._name, buffered=True)
        self._is_plain = True
        self._failure: OSError | None = None
        self.size = 0

    def take(self, event: Event) -> None:
        if self._failure:  # Bytes written now would follow a gap.
            raise self._failure
        try:
            self.size += self._sent.file.write(event.raw)
        except OSError as error:
            self._failure = error
            raise
        if isinstance(event, FileStart):
            self._is_plain = event.header._is_complete
        elif isinstance(event, HeaderReplaced):
            self._is_plain = False

    def complete(self, end: FileEnd) -> tuple[Path, int]:
        """Give the file its name. Returns that, and the size."""
        images = (each.header for each in end.segments if each.kind == SegmentKind.IMAGE)
        if not end.header._is_complete and any(image.nrows is None for image in images):
            raise TruncatedError("the input ends with no trailer to give the image's height")
        if self._is_plain:
            return self._sent.commit(sync=True), self.size
        self._sent.file.flush()
        with StagedFile(self._name, buffered=True) as final:
            finalizer = PlainFile(final.file)
            for event in drive(self._sent.temporary, self._store.parser()):
                finalizer.take(event)
            size = final.file.seek(0, os.SEEK_END)
            final.commit(sync=True)
        self._sent.discard()
        return self._name, size

    def keep_as_partial(self) -> Path:
        return self._sent.keep_partial(sync=True)
