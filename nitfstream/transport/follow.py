"""A file that is still being written.

Its end is known from its header's lengths, from its trailer, or from the lengths that the writer
patches in when it closes.
"""

import contextlib
import glob
import io
import os
import threading
import time
from collections.abc import Generator
from typing import NamedTuple

from nitfstream.errors import LinkError, NitfError
from nitfstream.format import trailer
from nitfstream.format.header import Header
from nitfstream.format.segments import SegmentKind
from nitfstream.limits import MIB
from nitfstream.parser.core import Parser
from nitfstream.parser.events import FileStart, SegmentStart
from nitfstream.transport.link import Link, failure, stalled
from nitfstream.transport.sources import Amendment, Chunk

POLL_SECONDS = 0.02
_HEADER_READ = 4096


class _Start(NamedTuple):
    header: Header | None
    subheader: Header | None
    prefix: bytes
    """The file through its first subheader, as far as whole headers are there."""
    is_broken: bool


class Follower:
    def __init__(self, link: Link) -> None:
        self._link = link
        self._file: io.FileIO | None = None
        self._first: Header | None = None
        self._position = 0
        self._end: int | None = None
        self._amendment: bytes | None = None
        self._unsent = self._tail = b""
        self._last_progress = time.monotonic()
        # A task that asyncio cancels does not wait for its thread, so `close` can overtake `poll`.
        self._lock = threading.Lock()
        self._is_closed = False

    def poll(self) -> Chunk | None:
        """As `Feed.read`, but None if there is nothing yet."""
        with self._lock:
            chunk = b"" if self._is_closed else self._next()
        waited = time.monotonic() - self._last_progress
        if chunk is not None:
            self._last_progress += waited
        elif self._link.timeout and waited > self._link.timeout:
            missing = f"no such file appeared in {self._link.timeout:g} s"
            raise self._error(stalled(self._link) if self._file else missing)
        return chunk

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            if self._file:
                self._file.close()

    def _next(self) -> Chunk | None:
        self._file = self._file or _open_newest(self._link)
        if not self._file:
            return None
        status = os.fstat(self._file.fileno())
        if self._first is None and self._end is None:
            # Nothing goes out before the header is whole, or a patch could land in its middle.
            start = self._start()
            if start.header:
                self._first, self._end = start.header, _length(start.header)
                if self._end is None:
                    self._unsent = start.prefix
                    return Amendment(None)
            elif start.is_broken:
                self._end = status.st_size  # The parser will say what is wrong.
            else:
                self._check_alive(status)
                return None
        if self._position == self._end:
            amendment, self._amendment = self._amendment, None
            return Amendment(amendment) if amendment else b""
        if chunk := self._read_on():
            return chunk
        if self._end is None and self._find_patch():
            return self._next()
        self._check_alive(status)
        return None

    def _read_on(self) -> bytes:
        start = self._position
        # The headers go out as they were judged, even if they have been patched since.
        chunk = self._unsent or self._read(start, min(start + MIB, self._end or start + MIB))
        self._unsent = b""
        if self._end is None and self._first:
            recent = self._tail + chunk
            at, origin = -1, start - len(self._tail)
            while self._end is None and (at := recent.find(trailer.CLOSING, at + 1)) >= 0:
                end = origin + at + trailer.EDGE
                if found := trailer.find_ending_at(end, self._first, self._read):
                    self._end = max(end, _length(found.header) or 0)
                    chunk = chunk[: self._end - start]
            self._tail = recent[-trailer.EDGE :]
        self._position += len(chunk)
        return chunk

    def _find_patch(self) -> bool:
        """Whether the writer has put the true lengths in."""
        assert self._first
        if self._read(0, len(bytes(self._first))) == bytes(self._first):
            return False
        start = self._start()
        if not start.header or not start.header._is_complete or not _has_height(start.subheader):
            return False
        # A read can overlap a write, so the patch counts once two reads agree.
        if self._read(0, len(start.prefix)) != start.prefix:
            return False
        self._end = max(self._position, _length(start.header) or 0)
        self._amendment = start.prefix
        return True

    def _start(self) -> _Start:
        parser, seen = Parser(), b""
        header, is_broken = None, False
        try:
            while chunk := self._read(len(seen), 2 * len(seen) + _HEADER_READ):
                seen += chunk
                parser.feed(chunk)
                for event in parser.events():
                    if isinstance(event, FileStart):
                        header = event.header
                    elif isinstance(event, SegmentStart):
                        prefix = seen[: event.offset + len(event.raw)]
                        return _Start(header, event.header, prefix, False)
                if header and not header._entries:
                    break
        except NitfError:
            is_broken = True
        finally:
            parser.abandon()
        return _Start(header, None, bytes(header) if header else b"", is_broken)

    def _read(self, start: int, stop: int) -> bytes:
        assert self._file
        self._file.seek(start)
        return self._file.read(stop - start)

    def _check_alive(self, status: os.stat_result) -> None:
        """Raise if no more can come. `status` is from before the last read."""
        if status.st_size < self._position:
            raise self._error("the file shrank")
        if not status.st_nlink:
            raise self._error("the file was removed before it was complete")

    def _error(self, reason: str) -> LinkError:
        return failure(self._link, reason, self._position, self._end)


def chunks(link: Link) -> Generator[Chunk, None, None]:
    with contextlib.closing(Follower(link)) as follower:
        while (chunk := follower.poll()) != b"":
            if chunk is None:
                time.sleep(POLL_SECONDS)
            else:
                yield chunk


def _open_newest(link: Link) -> io.FileIO | None:
    """The path, or the `.part` file that a writer will rename to it."""
    path = os.fspath(link.url)
    found = []
    for name in (*glob.glob(f"{glob.escape(path)}.*.part"), path):
        with contextlib.suppress(FileNotFoundError):
            modified = os.stat(name).st_mtime
            abandoned = link.timeout and time.time() - modified > link.timeout
            if name == path or not abandoned:
                found.append((modified, name))
    with contextlib.suppress(FileNotFoundError):
        return io.FileIO(max(found)[1]) if found else None
    return None


def _length(header: Header) -> int | None:
    if not header._is_complete:
        return int(header.fl) if header.fl else None
    segments = sum((entry.subheader or 0) + (entry.data or 0) for entry in header._entries)
    return max(int(header.hl), len(bytes(header))) + segments


def _has_height(subheader: Header | None) -> bool:
    return not subheader or subheader.kind != SegmentKind.IMAGE or subheader.nrows is not None
