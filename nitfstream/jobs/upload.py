"""One file on its way into the receiver's folder. Only a whole, synced file gets its final name."""

import os
import secrets
import threading
import time
from collections.abc import Callable, Generator
from pathlib import Path

from nitfstream.errors import LinkError, TruncatedError
from nitfstream.format.segments import SegmentKind
from nitfstream.limits import MIB
from nitfstream.parser.core import Parser
from nitfstream.parser.events import Event, FileEnd, FileStart, HeaderReplaced
from nitfstream.rewrite.finalizing import PlainFile
from nitfstream.streams.parsing import drive
from nitfstream.transport.descriptors import open_without_holding
from nitfstream.transport.staging import StagedFile


class Upload:
    """It is written as it was sent, so that a part of it can be salvaged.

    One thread calls `take`, and then `complete` or `keep_as_partial`. Another may read `as_sent`
    meanwhile or later. `close` comes after both.
    """

    def __init__(self, folder: Path) -> None:
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        self.name = folder / f"{stamp}-{secrets.token_hex(8)}.ntf"
        self.size = 0
        self._sent = StagedFile(self.name, buffered=True)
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
        assert isinstance(event._payload, bytes | memoryview)
        try:
            self.size += self._sent.file.write(event._payload)
        except OSError as error:
            self._write_error = error
            raise
        if isinstance(event, FileStart):
            self._is_plain = event.header._is_complete
        elif isinstance(event, HeaderReplaced):
            self._is_plain = False

    def flush(self) -> None:
        """Let `as_sent` have what has been taken."""
        self._sent.file.flush()
        with self._changed:
            self._readable = self.size
            self._changed.notify()

    def complete(self, end: FileEnd, new_parser: Callable[[], Parser]) -> int:
        """Give the file its name, finalized if it was streamed. Returns its size."""
        images = (each.header for each in end.segments if each.kind == SegmentKind.IMAGE)
        if not end.header._is_complete and any(image.nrows is None for image in images):
            raise TruncatedError("the input ends with no trailer to give the image's height")
        self.flush()
        if self._is_plain:
            self._end(lambda: self._sent.commit(sync=True))
            return self.size
        with StagedFile(self.name, buffered=True) as final:
            finalizer = PlainFile(final.file)
            for event in drive(self._sent.temporary, new_parser()):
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
