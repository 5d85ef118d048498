"""One JPEG stream taken apart at its marker segments, to be put together differently."""

import re
from typing import NamedTuple

from nitfstream.codecs.jpeg.markers import END, EOI, SCAN_END, SOS, START, segment, segments_at
from nitfstream.errors import FormatError

_START = re.compile(rb"\xff+\xd8")


class Part(NamedTuple):
    code: int
    payload: bytes
    coded: bytes = b""
    """After SOS, the scan's restart intervals."""

    def to_bytes(self) -> bytes:
        return segment(self.code, self.payload) + self.coded


def take_apart(stream: bytes) -> list[Part]:
    """Everything between SOI and EOI."""
    if not (start := _START.match(stream)):
        raise FormatError("the block does not start with JPEG's SOI marker")
    parts: list[Part] = []
    position = start.end()
    while True:
        *headers, last = segments_at(stream, position)
        parts += [Part(each.code, each.payload) for each in headers]
        if last.code == EOI:
            break
        found = SCAN_END.search(stream, last.end)
        position = found.start() if found else len(stream)
        parts.append(Part(SOS, last.payload, stream[last.end : position].rstrip(b"\xff")))
    if stream[last.end :].strip(b"\x00\xff"):
        raise FormatError(f"the block has {len(stream) - last.end} bytes after JPEG's EOI marker")
    return parts


def put_together(parts: list[Part]) -> bytes:
    return b"".join([START, *(part.to_bytes() for part in parts), END])
