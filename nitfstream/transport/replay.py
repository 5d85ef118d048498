"""`Replayable`: a source that cannot seek, made readable twice by spooling what is read first."""

import contextlib
from collections import deque
from typing import IO, TYPE_CHECKING

from nitfstream.transport.link import Link
from nitfstream.transport.readers import CHUNK_SIZE, Chunk, ChunkReader, HeaderPatch
from nitfstream.transport.sources import ByteSource, TrackerFactory

if TYPE_CHECKING:
    from pathlib import Path


class Replayable(ByteSource):
    """The second `stream` gives what the first one read, and then goes on from there.

    The source stays open between the two, and `stack` closes it.
    """

    def __init__(self, source: ByteSource, spool: IO[bytes], stack: contextlib.ExitStack) -> None:
        self._source, self._spool, self._stack = source, spool, stack
        self.name, self.local_path, self.offset = source.name, source.local_path, source.offset
        self.is_remote = source.is_remote
        self._reader: _ReplayingReader | None = None

    def stream(
        self, track: TrackerFactory | None = None
    ) -> contextlib.AbstractContextManager[ChunkReader]:
        if self._reader is None:
            live = self._stack.enter_context(self._source.stream(track))
            self._reader = _ReplayingReader(live, self._spool)
        else:
            self._reader.rewind()
        return contextlib.nullcontext(self._reader)

    def reads_file(self, path: "Path") -> bool:
        return self._source.reads_file(path)

    def reads_object(self, link: Link) -> bool:
        return self._source.reads_object(link)


class _ReplayingReader(ChunkReader):
    def __init__(self, live: ChunkReader, spool: IO[bytes]) -> None:
        self._live, self._spool = live, spool
        self._is_recording = True
        self._recorded: deque[int | HeaderPatch] = deque()
        """In their order, the patches and the sizes of the spool's chunks. Size 0 is the end."""

    def rewind(self) -> None:
        self._is_recording = False
        self._spool.seek(0)

    def read(self) -> Chunk:
        if self._is_replaying:
            entry = self._recorded.popleft()
            return self._spool.read(entry) if isinstance(entry, int) else entry
        chunk = self._live.read()
        if self._is_recording:
            self._record(chunk)
        return chunk

    def is_ready(self) -> bool:
        return self._is_replaying or self._live.is_ready()

    def will_return(self) -> bool:
        return self._is_replaying or self._live.will_return()

    @property
    def _is_replaying(self) -> bool:
        return bool(self._recorded) and not self._is_recording

    def _record(self, chunk: Chunk) -> None:
        entries = self._recorded
        if isinstance(chunk, HeaderPatch):
            entries.append(chunk)
            return
        self._spool.write(chunk)
        # Small chunks share an entry, so that memory does not follow their number.
        if chunk and entries and isinstance(last := entries[-1], int) and 0 < last < CHUNK_SIZE:
            entries[-1] = last + len(chunk)
        else:
            entries.append(len(chunk))
