"""Marker codes and marker segments (T.81 B.1.1). A code is the byte after the 0xFF."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from nitfstream.codecs.splitting import Data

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


class Segment(NamedTuple):
    code: int
    payload: bytes
    end: int
    """The position after the segment. After SOS, that is where the coded data starts."""


def segment(code: int, payload: bytes) -> bytes:
    return bytes((0xFF, code)) + (len(payload) + 2).to_bytes(2) + payload


def header_segments(stream: Data) -> Iterator[Segment]:
    """The segments after SOI, through the first SOS, of a stream that is known to be sound."""
    position, code = 0, SOI
    while code != SOS:
        while stream[position] == 0xFF:
            position += 1
        code = stream[position]
        position += 1
        if code != SOI:
            end = position + int.from_bytes(stream[position : position + 2])
            yield Segment(code, bytes(stream[position + 2 : end]), end)
            position = end
