"""Storing the files of one connection. Only a file that is whole and synced gets its final name."""

import contextlib
import dataclasses
import os
import secrets
import tempfile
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
from nitfstream.rewrite.finalizing import Finalizer
from nitfstream.streams.ending import is_padding, last_events
from nitfstream.streams.parsing import drive, push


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

    def parser(self) -> Parser:
        """One that decodes and keeps nothing, and holds bytes on the disk meant for them."""
        parser = Parser(
            limits=dataclasses.replace(self.limits, metadata_bytes=0),
            spool=self._spool,
        )
        parser.options.images = ()
        return parser

    def _spool(self) -> IO[bytes]:
        return tempfile.SpooledTemporaryFile(MIB, dir=str(self.folder))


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
        if upload:
            path = upload.keep_as_partial()
            self._store.report(Receipt("partial", str(path), upload.size, self._peer, reason))
        else:
            self._store.report(Receipt("rejected", None, 0, self._peer, reason))

    def close(self) -> None:
        self._parser.abandon()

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
                path = self._upload.complete(event)
                self._upload, self._file_offset = None, event.offset
                receipt = Receipt("complete", str(path), path.stat().st_size, self._peer, None)
                self._store.report(receipt)

    def _check_size(self, size: int) -> None:
        if size > self._store.max_size:
            raise LimitError(f"the file is over the size limit of {self._store.max_size:,} bytes")


class _Upload:
    """One file, written as it was sent, so that a part of it can be salvaged."""

    def __init__(self, store: Store) -> None:
        self._store = store
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        self._name = store.folder / f"{stamp}-{secrets.token_hex(8)}.ntf"
        self._sent = Path(f"{self._name}.part")
        self._file = self._sent.open("xb")
        self._is_plain = True
        self.size = 0

    def take(self, event: Event) -> None:
        assert isinstance(event.payload, bytes | memoryview)
        self.size += self._file.write(event.payload)
        if isinstance(event, FileStart):
            self._is_plain = event.header._is_complete
        elif isinstance(event, HeaderReplaced):
            self._is_plain = False

    def complete(self, end: FileEnd) -> Path:
        images = (each.header for each in end.segments if each.kind == SegmentKind.IMAGE)
        if not end.header._is_complete and any(image.nrows is None for image in images):
            raise TruncatedError("the input ends with no trailer to give the image's height")
        if self._is_plain:
            _publish(self._file, self._name)
            return self._name
        self._file.flush()
        final = Path(f"{self._name}.final.part")
        try:
            with final.open("x+b") as file:
                finalizer = Finalizer(file)
                for event in drive(self._sent, self._store.parser()):
                    finalizer.take(event)
                _publish(file, self._name)
        finally:
            final.unlink(missing_ok=True)
        self._file.close()
        self._sent.unlink()
        return self._name

    def keep_as_partial(self) -> Path:
        partial = Path(f"{self._name}.partial")
        try:
            _publish(self._file, partial)
        except (OSError, ValueError):  # The disk has failed, or had closed the file by failing.
            with contextlib.suppress(OSError):
                self._file.close()
            return self._sent
        return partial


def _publish(file: IO[bytes], name: Path) -> None:
    with file:
        file.flush()
        os.fsync(file.fileno())
    os.rename(file.name, name)
    if os.name == "posix":
        folder = os.open(name.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
