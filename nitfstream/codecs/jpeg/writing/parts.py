"""One JPEG stream taken apart at its marker segments, to be put together differently."""

import re
from typing import NamedTuple

from nitfstream.codecs.jpeg.markers import END, EOI, SCAN_END, SOS, START, segment
from nitfstream.errors import UsageError

RESTART = re.compile(rb"\xff[\xd0-\xd7]")

_FILL = re.compile(rb"\xff+")


class Part(NamedTuple):
    code: int
    payload: bytes
    coded: bytes = b""
    """After SOS, the scan's restart intervals."""

    def to_bytes(self) -> bytes:
        return segment(self.code, self.payload) + self.coded


def take_apart(stream: bytes) -> list[Part]:
    """Everything between SOI and EOI."""
    parts: list[Part] = []
    code, position = _marker(stream, 0)
    if code != START[1]:
        raise UsageError("the block does not start with JPEG's SOI marker")
    while True:
        code, position = _marker(stream, position)
        if code == EOI:
            break
        end = after = position + int.from_bytes(stream[position : position + 2])
        if code == SOS:
            found = SCAN_END.search(stream, end)
            after = found.start() if found else len(stream)
        parts.append(Part(code, stream[position + 2 : end], stream[end:after].rstrip(b"\xff")))
        position = after
    if stream[position:].strip(b"\x00\xff"):
        raise UsageError(f"the block has {len(stream) - position} bytes after JPEG's EOI marker")
    return parts


def put_together(parts: list[Part]) -> bytes:
    return b"".join([START, *(part.to_bytes() for part in parts), END])


def _marker(stream: bytes, position: int) -> tuple[int, int]:
    """The code of the marker at `position`, and where it ends."""
    fill = _FILL.match(stream, position)
    at = fill.end() if fill else position
    if at >= len(stream):
        raise UsageError("the block ends before JPEG's EOI marker")
    if not fill:
        raise UsageError(f"the block has no JPEG marker at its byte {position}")
    return stream[at], at + 1
