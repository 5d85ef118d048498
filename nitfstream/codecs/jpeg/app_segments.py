"""NITF's application segments in JPEG, APP6 and APP7 (188-198A 5.2.3.3.6.5).

`to_bytes` gives a segment with its marker. APP7 directories hold offsets, so they are added only
once a block's position in the data field is known.
"""

import struct
from collections.abc import Iterable
from dataclasses import astuple
from typing import Self

from nitfstream.codecs.jpeg.markers import (
    APP6,
    APP7,
    END,
    RESTART,
    SOS,
    START,
    MarkerSegment,
    segment,
    take_apart,
)
from nitfstream.errors import UsageError
from nitfstream.frozen import frozen

MONOCHROME, RGB, YCBCR, MULTISPECTRAL = range(4)
BASELINE, EXTENDED, LOSSLESS = 1, 4, 14
_DIRECTORY_ENTRIES = 16_382
"""The most offsets that one APP7 segment holds."""

_NITF_ID = b"NITF\0"
_NITF = struct.Struct(">HcHH9BH")
_MINIMA_ID = b"NITF0001.A\0"
# Table XVII misspells the identifier in hexadecimal, and a writer may have followed it.
_MINIMA_IDS = (_MINIMA_ID, b"NCTF0001.A\0")
_MINIMA = struct.Struct(">IIH")

_LARGEST_OFFSET = 0xFFFF_FFFF


@frozen(kw_only=True)
class NitfSegment:
    """APP6 "NITF" (table XV), which follows the first SOI of an image."""

    version: int = 0x0200
    imode: str
    blocks_per_row: int
    blocks_per_column: int
    image_color: int
    image_bits: int
    image_class: int = 0
    process: int
    quality: int
    stream_color: int
    stream_bits: int
    horizontal_filtering: int = 1
    vertical_filtering: int = 1
    flags: int = 0

    @classmethod
    def parse(cls, payload: bytes) -> Self | None:
        if not payload.startswith(_NITF_ID) or len(payload) < len(_NITF_ID) + _NITF.size:
            return None
        values = _NITF.unpack_from(payload, len(_NITF_ID))
        fields = dict(zip(cls.__dataclass_fields__, values, strict=True))
        fields["imode"] = fields["imode"].decode("latin-1")
        return cls(**fields)

    def to_bytes(self) -> bytes:
        version, imode, *rest = astuple(self)
        return segment(APP6, _NITF_ID + _NITF.pack(version, imode.encode("latin-1"), *rest))


@frozen
class BlockMinima:
    """APP6 "NITF0001.A" (table XVII): the block's index from 1, and each scan's least value."""

    row: int
    col: int
    values: tuple[int, ...]

    @classmethod
    def parse(cls, payload: bytes) -> Self | None:
        start = len(_MINIMA_ID) + _MINIMA.size
        if not payload.startswith(_MINIMA_IDS) or len(payload) < start:
            return None
        row, col, count = _MINIMA.unpack_from(payload, len(_MINIMA_ID))
        if len(payload) < start + 2 * count:
            return None
        return cls(row, col, struct.unpack_from(f">{count}H", payload, start))

    def to_bytes(self) -> bytes:
        head = _MINIMA.pack(self.row, self.col, len(self.values))
        values_and_flags = struct.pack(f">{len(self.values) + 1}H", *self.values, 0)
        return segment(APP6, _MINIMA_ID + head + values_and_flags)


@frozen
class Directory:
    """APP7 (table XVI): where restart intervals ("R") or scans ("S") start in the data field."""

    kind: str
    offsets: tuple[int, ...]

    @classmethod
    def parse(cls, payload: bytes) -> Self | None:
        count = int.from_bytes(payload[1:3])
        if not payload.startswith((b"R", b"S")) or len(payload) < 3 + 4 * count:
            return None
        return cls(chr(payload[0]), struct.unpack_from(f">{count}I", payload, 3))

    def to_bytes(self) -> bytes:
        starts = range(0, len(self.offsets), _DIRECTORY_ENTRIES)
        parts = (self.offsets[start : start + _DIRECTORY_ENTRIES] for start in starts)
        return b"".join(
            segment(APP7, struct.pack(f">cH{len(part)}I", self.kind.encode(), len(part), *part))
            for part in parts
        )


@frozen
class JpegDetails:
    """The application segments of one block."""

    nitf: NitfSegment | None = None
    minima: BlockMinima | None = None
    directories: tuple[Directory, ...] = ()


def read_details(segments: Iterable[MarkerSegment]) -> JpegDetails | None:
    """Read NITF's segments, or return None if there are none. "NITF0002.A" and such are skipped."""
    nitf, minima = None, None
    directories: list[tuple[str, list[int]]] = []
    continued = None
    for each in segments:
        code, payload, end = each
        part = Directory.parse(payload) if code == APP7 else None
        if code == APP6:
            nitf = nitf or NitfSegment.parse(payload)
            minima = minima or BlockMinima.parse(payload)
        elif part and (part.kind, each.start) == continued:
            directories[-1][1].extend(part.offsets)
        elif part:
            directories.append((part.kind, list(part.offsets)))
        # The parts of a long directory follow one another with nothing between them.
        continued = (part.kind, end) if part else None
    if not (nitf or minima or directories):
        return None
    return JpegDetails(nitf, minima, tuple(Directory(kind, tuple(at)) for kind, at in directories))


def with_directories(block: bytes, offset: int) -> bytes:
    """Put a directory of scans after APP6, and one of restart intervals before each scan.

    A scan's entry points at its SOS marker, an interval's at its first coded byte.
    """
    parts = take_apart(block)
    scan_count = sum(part.code == SOS for part in parts)
    leading = next(at for at, part in enumerate(parts) if part.code != APP6)
    head = b"".join([START, *(part.to_bytes() for part in parts[:leading])])
    position = offset + len(head) + _directory_size(scan_count)
    body, scans = [], []
    for part in parts[leading:]:
        stored = part.to_bytes()
        if part.code == SOS:
            intervals = [0, *(marker.end() for marker in RESTART.finditer(part.coded))]
            position += _directory_size(len(intervals))
            scans.append(position)
            coded_at = position + len(stored) - len(part.coded)
            if coded_at + intervals[-1] > _LARGEST_OFFSET:
                raise UsageError("directories reach only the first 4 GiB of an image's data")
            body.append(Directory("R", tuple(coded_at + at for at in intervals)).to_bytes())
        body.append(stored)
        position += len(stored)
    return b"".join([head, Directory("S", tuple(scans)).to_bytes(), *body, END])


def _directory_size(entries: int) -> int:
    return len(Directory("R", (0,) * entries).to_bytes())
