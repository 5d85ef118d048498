"""What the receiver learns from a file's events, and whether the file may land."""

import threading
from typing import IO

from nitfstream.errors import LinkError, MarkingError, NitfError, TruncatedError
from nitfstream.format.header import segment_table
from nitfstream.format.security import highest_marking
from nitfstream.format.segments import SegmentKind
from nitfstream.limits import MIB
from nitfstream.parser.buffer import ReceiveBuffer
from nitfstream.parser.core import ParserCore
from nitfstream.parser.events import (
    Event,
    FileEnd,
    FileStart,
    HeaderReplaced,
    SegmentStart,
    state_of,
)
from nitfstream.pipeline.events import push
from nitfstream.receiver.settings import FileTooLarge, Settings
from nitfstream.validation.gate import Gate

_BUDGET = 32 * MIB
# The memory of a parser that holds no input: its headers and its suspended generators.
_PARSER_SIZE = 32 << 10


class Inspection:
    """Takes a stream's events. The attributes describe its first file; the gate sees them all."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._gate = None if settings.accept is None else Gate(accept=settings.accept)
        self._origin = 0
        self.marking: str | None = None
        """One banner for all of the file's headers so far."""
        self.has_header = False
        self.is_plain = True
        self.file_end: int | None = None
        self.fault: NitfError | None = None
        """Why the events stopped early. The bytes that follow can still be kept."""

    def take(self, event: Event) -> None:
        is_first = self.file_end is None
        if is_first and isinstance(event, FileStart | SegmentStart | HeaderReplaced | FileEnd):
            self._note_marking(event)
        if self._gate:
            self._gate.take(event)
        if not is_first:
            return
        if isinstance(event, FileStart):
            self._origin, self.has_header = event.offset, True
            self.is_plain = segment_table(event.header).is_complete
            self._settings.check_size(event.header.fl or 0)
        elif isinstance(event, HeaderReplaced):
            self.is_plain = False
        elif isinstance(event, FileEnd):
            images = (each.header for each in event.segments if each.kind == SegmentKind.IMAGE)
            if not segment_table(event.header).is_complete and any(
                image.nrows is None for image in images
            ):
                raise TruncatedError("the input ends with no trailer to give the image's height")
            self.file_end = event.offset - self._origin

    def _note_marking(self, event: FileStart | SegmentStart | HeaderReplaced | FileEnd) -> None:
        if isinstance(event, SegmentStart) and event.header.marking == self.marking:
            return
        file = state_of(event)
        headers = [file.header, event.header, *(each.header for each in file.segments)]
        self.marking = highest_marking(headers)


def hides_headers(error: NitfError) -> bool:
    """Return whether an error leaves bytes unread. A gate cannot see them, so they may not land."""
    return not isinstance(error, TruncatedError | LinkError | FileTooLarge)


class MemoryBudget:
    """The bytes that the parsers of all open uploads may hold together."""

    def __init__(self) -> None:
        self._used = 0
        self._lock = threading.Lock()

    def change(self, old: int, new: int) -> bool:
        """Replace one parser's share, and return whether the budget still holds."""
        with self._lock:
            self._used += new - old
            return self._used <= _BUDGET


class _NeedsSpool(Exception):
    """The parser can go no further until the trailer has come."""


def _no_spool() -> IO[bytes]:
    raise _NeedsSpool


class ParsingInspection(Inspection):
    """An inspection with a parser of its own, for an upload whose end the protocol gives.

    With a budget, it follows an upload that is still open, and must then hold no descriptor and
    little memory. If the parser needs either, the inspection is deferred: it takes no more bytes,
    and another one, without a budget, reads the upload from the disk at its end.
    """

    def __init__(self, settings: Settings, budget: MemoryBudget | None) -> None:
        super().__init__(settings)
        self._budget, self._share = budget, 0
        self._buffer = ReceiveBuffer()
        spool = _no_spool if budget else None
        self._parser: ParserCore | None = settings.parser(spool, self._buffer)
        self.is_deferred = False

    @property
    def has_stopped(self) -> bool:
        return self._parser is None

    def feed(self, chunk: bytes) -> None:
        """Take the next bytes, or b"" for the end. Raises a `NitfError` to refuse the upload."""
        if self._parser is None:
            return
        try:
            push(self._parser, chunk)
            for event in self._parser.events():
                self.take(event)
        except _NeedsSpool:
            self._defer()
        except NitfError as error:
            self.close()
            if self._refuses(error):
                raise
            self.fault = error.with_traceback(None)
        else:
            if chunk:
                self._charge(len(chunk))

    def close(self) -> None:
        if self._parser:
            self._parser.abandon()
            self._parser = None
        if self._budget:
            self._budget.change(self._share, 0)
            self._share = 0

    def _refuses(self, error: NitfError) -> bool:
        if isinstance(error, MarkingError | FileTooLarge):
            return True
        return hides_headers(error) and (bool(self._gate) or not self.has_header)

    def _charge(self, chunk_size: int) -> None:
        if not self._budget:
            return
        held = self._buffer.fed - self._buffer.position
        # A few bytes that the parser holds keep the whole of their chunk alive.
        share = _PARSER_SIZE + (held + chunk_size if held else 0)
        fits = self._budget.change(self._share, share)
        self._share = share
        if not fits and self.has_header:
            self._defer()

    def _defer(self) -> None:
        self.close()
        self.is_deferred = True
