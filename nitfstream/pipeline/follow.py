"""Where a NITF file that is still being written ends.

Its end is known from its header's lengths, from its trailer, or from the lengths that the writer
patches in when it closes. Bytes go out once and in order, so a patch follows as a `HeaderPatch`.
"""

from typing import TYPE_CHECKING, NamedTuple

from nitfstream.errors import NitfError
from nitfstream.format import streaming_header
from nitfstream.format.header import Header, segment_table
from nitfstream.format.segments import SegmentKind
from nitfstream.limits import MIB, Limits
from nitfstream.parser.core import ParserCore
from nitfstream.parser.events import FileStart, SegmentStart
from nitfstream.parser.state import ParseOptions
from nitfstream.transport.readers import Chunk, HeaderPatch

if TYPE_CHECKING:
    from nitfstream.transport.follow import ReadRange

_HEADER_READ = 4096


class _Start(NamedTuple):
    header: Header | None
    subheader: Header | None
    prefix: bytes
    """The file through its first subheader, as far as whole headers are there."""
    is_broken: bool


class NitfTracker:
    """Detects the end of a growing NITF file, for `ByteSource.stream`."""

    def __init__(self, read: "ReadRange") -> None:
        self._read = read
        self._first: Header | None = None
        self._patch: bytes | None = None
        self._unsent = self._tail = b""
        self.position = 0
        self.end: int | None = None

    def advance(self, size: int) -> Chunk | None:
        if self._first is None and self.end is None:
            # Nothing goes out before the header is whole, or a patch could land in its middle.
            start = self._start()
            if start.header:
                self._first, self.end = start.header, _length(start.header)
                if self.end is None:
                    self._unsent = start.prefix
                    return HeaderPatch(None)
            elif start.is_broken:
                self.end = size  # The parser will say what is wrong.
            else:
                return None
        if self.position == self.end:
            patch, self._patch = self._patch, None
            return HeaderPatch(patch) if patch else b""
        if chunk := self._read_on():
            return chunk
        return self.advance(size) if self.end is None and self._find_patch() else None

    def _read_on(self) -> bytes:
        start = self.position
        # The headers go out as they were judged, even if they have been patched since.
        chunk = self._unsent or self._read(start, min(start + MIB, self.end or start + MIB))
        self._unsent = b""
        if self.end is None and self._first:
            recent = self._tail + chunk
            at, origin = -1, start - len(self._tail)
            while self.end is None and (at := recent.find(streaming_header.CLOSING, at + 1)) >= 0:
                end = origin + at + streaming_header.EDGE
                if found := streaming_header.find_ending_at(end, self._first, self._read):
                    self.end = max(end, _length(found.header) or 0)
                    chunk = chunk[: self.end - start]
            self._tail = recent[-streaming_header.EDGE :]
        self.position += len(chunk)
        return chunk

    def _find_patch(self) -> bool:
        """Return whether the writer has put the true lengths in."""
        assert self._first
        if self._read(0, len(bytes(self._first))) == bytes(self._first):
            return False
        start = self._start()
        if (
            not start.header
            or not segment_table(start.header).is_complete
            or not _has_height(start.subheader)
        ):
            return False
        # A read can overlap a write, so the patch counts once two reads agree.
        if self._read(0, len(start.prefix)) != start.prefix:
            return False
        self.end = max(self.position, _length(start.header) or 0)
        self._patch = start.prefix
        return True

    def _start(self) -> _Start:
        parser, seen = ParserCore(ParseOptions(limits=Limits())), b""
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
                if header and not segment_table(header).entries:
                    break
        except NitfError:
            is_broken = True
        finally:
            parser.abandon()
        return _Start(header, None, bytes(header) if header else b"", is_broken)


def _length(header: Header) -> int | None:
    if not segment_table(header).is_complete:
        return int(header.fl) if header.fl else None
    segments = sum(
        (entry.subheader or 0) + (entry.data or 0) for entry in segment_table(header).entries
    )
    return max(int(header.hl), len(bytes(header))) + segments


def _has_height(subheader: Header | None) -> bool:
    return not subheader or subheader.kind != SegmentKind.IMAGE or subheader.nrows is not None
