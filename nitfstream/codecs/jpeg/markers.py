"""JPEG marker codes and marker segments (T.81 B.1.1). A code is the byte after the 0xFF.

`take_apart` cuts a whole stream at its segments, so that it can be put together differently.
"""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from nitfstream.codecs.base import Data
from nitfstream.errors import FormatError

SOF0, SOF1, SOF2, SOF3 = 0xC0, 0xC1, 0xC2, 0xC3
DHT = 0xC4
RST0, RST7 = 0xD0, 0xD7
SOI, EOI, SOS, DQT, DRI = 0xD8, 0xD9, 0xDA, 0xDB, 0xDD
APP0, APP6, APP7, APP14 = 0xE0, 0xE6, 0xE7, 0xEE
COM = 0xFE

START = bytes((0xFF, SOI))
END = bytes((0xFF, EOI))
RESTARTS = tuple(bytes((0xFF, code)) for code in range(RST0, RST7 + 1))
FRAMES = frozenset(range(0xC0, 0xD0)) - {DHT, 0xC8, 0xCC}
SEGMENTS = frozenset((*range(0xC0, 0xD0), *range(SOS, 0xF0), COM))
"""The codes that a length and a payload follow."""
SCAN_END = re.compile(rb"\xff[^\x00\xd0-\xd7\xff]")
"""Any marker but a restart."""
MARKER = re.compile(rb"\xff[^\x00\xff]")
RESTART = re.compile(rb"\xff[\xd0-\xd7]")

_FILL = 0xFF

_START = re.compile(rb"\xff+\xd8")


class MarkerSegment(NamedTuple):
    code: int
    payload: bytes
    end: int
    """The position after the segment. After SOS, that is where the coded data starts."""

    @property
    def start(self) -> int:
        """The position of its marker."""
        return self.end - (len(END) if self.code == EOI else 4 + len(self.payload))


def segment(code: int, payload: bytes) -> bytes:
    return bytes((0xFF, code)) + (len(payload) + 2).to_bytes(2) + payload


class SegmentWalk:
    """The unbroken run of segments from `start` through SOS or EOI.

    It does no waiting of its own, so it serves bytes at hand and bytes that are still arriving.
    """

    def __init__(self, peek: Callable[[int, int], Data], start: int) -> None:
        self.position = start
        """The marker that the walk has come to."""
        self.segments: list[MarkerSegment] = []
        """Empty unless the walk reached its end."""
        self._peek = peek

    def needs(self) -> Iterator[int]:
        """Yields how far the bytes must reach for the next step. Stop if they never will."""
        found: list[tuple[int, int, int]] = []
        code = 0
        while code not in (SOS, EOI):
            at = self.position
            yield at + 2
            prefix, code = self._peek(at, at + 2)
            if prefix != _FILL or not (code in SEGMENTS or code in (_FILL, EOI)):
                return
            start = end = at + (1 if code == _FILL else 2)
            if code in SEGMENTS:
                yield (start := at + 4)
                if (end := at + 2 + int.from_bytes(self._peek(at + 2, start))) < start:
                    return
                yield end
            if code != _FILL:
                found.append((code, start, end))
            self.position = end
        self.segments = [
            MarkerSegment(code, bytes(self._peek(at, end)), end) for code, at, end in found
        ]


def segments_at(stream: Data, start: int) -> list[MarkerSegment]:
    """Return the run of segments at `start` in a whole stream. Raise if the run is broken."""
    walk = SegmentWalk(lambda first, stop: stream[first:stop], start)
    if not all(stop <= len(stream) for stop in walk.needs()):
        raise FormatError("the block ends before JPEG's EOI marker")
    if not walk.segments:
        raise FormatError(f"the block has no JPEG marker segment at its byte {walk.position}")
    return walk.segments


class FramePart(NamedTuple):
    code: int
    payload: bytes
    coded: bytes = b""
    """After SOS, the scan's restart intervals."""

    def to_bytes(self) -> bytes:
        return segment(self.code, self.payload) + self.coded


def take_apart(stream: bytes) -> list[FramePart]:
    """Return the segments between SOI and EOI, each scan with its coded data."""
    if not (start := _START.match(stream)):
        raise FormatError("the block does not start with JPEG's SOI marker")
    parts: list[FramePart] = []
    position = start.end()
    while True:
        *headers, last = segments_at(stream, position)
        parts += [FramePart(each.code, each.payload) for each in headers]
        if last.code == EOI:
            break
        found = SCAN_END.search(stream, last.end)
        position = found.start() if found else len(stream)
        parts.append(FramePart(SOS, last.payload, stream[last.end : position].rstrip(b"\xff")))
    if stream[last.end :].strip(b"\x00\xff"):
        raise FormatError(f"the block has {len(stream) - last.end} bytes after JPEG's EOI marker")
    return parts


def put_together(parts: list[FramePart]) -> bytes:
    return b"".join([START, *(part.to_bytes() for part in parts), END])
