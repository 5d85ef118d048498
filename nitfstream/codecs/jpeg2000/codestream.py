"""The syntax of a JPEG 2000 codestream (15444-1 annex A), and the JP2 boxes around it.

The main header is read without consuming it, and its SIZ is checked against the subheader.
"""

import struct
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import NamedTuple, Self, SupportsBytes

import numpy as np

from nitfstream.codecs.base import Cursor, Data, Waiting
from nitfstream.codecs.layout import BlockLayout
from nitfstream.errors import FormatError, UnsupportedError
from nitfstream.format.window import Window, ceil_div
from nitfstream.limits import check_limit

SOC = b"\xff\x4f"
CAP = b"\xff\x50"
SIZ = b"\xff\x51"
COD = b"\xff\x52"
COC = b"\xff\x53"
TLM = b"\xff\x55"
PLM = b"\xff\x57"
PLT = b"\xff\x58"
CPF = b"\xff\x59"
QCD = b"\xff\x5c"
QCC = b"\xff\x5d"
RGN = b"\xff\x5e"
PPM = b"\xff\x60"
PPT = b"\xff\x61"
POC = b"\xff\x5f"
CRG = b"\xff\x63"
COM = b"\xff\x64"
SOT = b"\xff\x90"
SOP = b"\xff\x91"
EPH = b"\xff\x92"
SOD = b"\xff\x93"
EOC = b"\xff\xd9"

SOP_SIZE = 6
MOST_TILES = 65535
LONGEST_SEGMENT = 65533

_BARE = frozenset(bytes([0xFF, code]) for code in range(0x30, 0x40))
_DELIMITERS = frozenset({SOC, SOT, SOD, EOC})
_NOT_CODING = _BARE | {SIZ, TLM, PLM, PLT, PPM, PPT, CRG, COM}
_SIZ = struct.Struct(">H8IH")
_SOT = struct.Struct(">2sHHIBB")
SOT_SIZE = _SOT.size

_JP2_SIGNATURE = b"\x00\x00\x00\x0cjP  \r\n\x87\n"
OPENING = SOC + SIZ
_BOX = struct.Struct(">I4s")


class CodestreamSegment(NamedTuple):
    marker: bytes
    body: bytes

    def __bytes__(self) -> bytes:
        return self.marker + (len(self.body) + 2).to_bytes(2) + self.body


def join(*parts: SupportsBytes) -> bytes:
    return b"".join(map(bytes, parts))


def coding_segments(segments: Iterable[CodestreamSegment]) -> tuple[CodestreamSegment, ...]:
    """Return the segments that say how packets are coded, which are valid wherever they lie."""
    return tuple(segment for segment in segments if segment.marker not in _NOT_CODING)


def indexed_bodies(segments: Iterable[CodestreamSegment], marker: bytes) -> list[bytes]:
    """Return the contents of a series such as PPM, in the order that their first bytes give."""
    bodies = [segment.body for segment in segments if segment.marker == marker]
    return [body[1:] for body in sorted(bodies, key=lambda body: body[:1])]


def read_header(data: Data, start: int) -> tuple[list[CodestreamSegment], int]:
    """Return the segments from `start` on, and the position of the delimiter that ends them."""
    segments = []
    while (marker := bytes(data[start : start + 2])) not in _DELIMITERS:
        end = start + _segment_size(bytes(data[start : start + 4]))
        segments.append(CodestreamSegment(marker, bytes(data[start + 4 : end])))
        start = end
    return segments, start


def header_size(data: Data, start: int) -> int:
    """Return where the segments from `start` on and SOD end; past `data`, a lower bound."""
    while start + 2 <= len(data) and data[start : start + 2] != SOD:
        if start + 4 > len(data):
            return start + 4
        start += _segment_size(bytes(data[start : start + 4]))
    return start + 2


def await_header(cursor: Cursor, start: int) -> Waiting[int]:
    """Wait for the segments from `start` on and the delimiter after them. Returns its position."""
    while True:
        yield from cursor.need(start + 2)
        if bytes(cursor.peek(start, start + 2)) in _DELIMITERS:
            return start
        yield from cursor.need(start + 4)
        start += _segment_size(bytes(cursor.peek(start, start + 4)))
        check_limit(cursor.limits, "block_bytes", start, "a JPEG 2000 header")


def _segment_size(head: bytes) -> int:
    if head[:2] in _BARE:
        return 2
    length = int.from_bytes(head[2:])
    if len(head) < 4 or head[0] != 0xFF or length < 2:
        raise unexpected(head, "a marker segment")
    return 2 + length


def unexpected(found: Data, expected: str) -> FormatError:
    shown = found.hex(" ").upper() or "nothing"
    return FormatError(f"the JPEG 2000 data has {shown}, expected {expected}")


class SizComponent(NamedTuple):
    depth: int
    signed: bool
    step_x: int = 1
    step_y: int = 1


class Axis(NamedTuple):
    """The image and its tiles along one direction of the reference grid (B.2, B.3)."""

    start: int
    stop: int
    tile_start: int
    tile_size: int

    @classmethod
    def one_tile(cls, start: int, stop: int) -> Self:
        return cls(start, stop, start, stop - start)

    @property
    def tiles(self) -> int:
        return ceil_div(self.stop - self.tile_start, self.tile_size)

    def tile(self, index: int) -> Self:
        start = self.tile_start + index * self.tile_size
        return self.one_tile(max(start, self.start), min(start + self.tile_size, self.stop))

    def sampled(self, step: int) -> Self:
        """Return the same span in the coordinates of a component with a sample every `step`."""
        return self.one_tile(ceil_div(self.start, step), ceil_div(self.stop, step))

    @property
    def size(self) -> int:
        return self.stop - self.start


class ImageGrid(NamedTuple):
    """The SIZ segment (A.5.1)."""

    x: Axis
    y: Axis
    components: tuple[SizComponent, ...]
    capabilities: int = 0

    @classmethod
    def parse(cls, body: bytes) -> Self:
        count = int.from_bytes(body[_SIZ.size - 2 : _SIZ.size])
        if not count or len(body) != _SIZ.size + 3 * count:
            raise FormatError(f"a JPEG 2000 SIZ of {len(body)} bytes claims {count} components")
        capabilities, right, bottom, left, top, width, height, x0, y0, _ = _SIZ.unpack_from(body)
        x, y = Axis(left, right, x0, width), Axis(top, bottom, y0, height)
        for axis in (x, y):
            if not axis.tile_start <= axis.start < min(axis.stop, axis.tile_start + axis.tile_size):
                raise FormatError("the JPEG 2000 SIZ puts no pixels in its first tile")
        components = tuple(
            SizComponent((kind & 0x7F) + 1, kind > 0x7F, step_x, step_y)
            for kind, step_x, step_y in struct.iter_unpack("3B", body[_SIZ.size :])
        )
        if not all(component.step_x and component.step_y for component in components):
            raise FormatError("the JPEG 2000 SIZ subsamples a component by 0")
        frame = cls(x, y, components, capabilities)
        if frame.tiles > MOST_TILES:
            raise FormatError(
                f"the JPEG 2000 SIZ claims {frame.tiles:,} tiles, expected at most {MOST_TILES:,}"
            )
        return frame

    def __bytes__(self) -> bytes:
        x, y = self.x, self.y
        area = (x.stop, y.stop, x.start, y.start)
        tiling = (x.tile_size, y.tile_size, x.tile_start, y.tile_start)
        body = _SIZ.pack(self.capabilities, *area, *tiling, len(self.components))
        body += b"".join(
            bytes([signed << 7 | depth - 1, step_x, step_y])
            for depth, signed, step_x, step_y in self.components
        )
        return bytes(CodestreamSegment(SIZ, body))

    @property
    def tiles(self) -> int:
        return self.x.tiles * self.y.tiles

    @property
    def finest_steps(self) -> tuple[int, int]:
        """The least subsampling, down and across. The subheader counts these finest samples."""
        kinds = self.components
        return min(kind.step_y for kind in kinds), min(kind.step_x for kind in kinds)

    def tile(self, index: int) -> Self:
        """Return the grid of one tile alone, at the coordinates on which its coding depends."""
        down, across = divmod(index, self.x.tiles)
        return self._replace(x=self.x.tile(across), y=self.y.tile(down))


class TilePart(NamedTuple):
    """The SOT segment (A.4.2)."""

    tile: int
    size: int
    """From the start of SOT; 0 if the part runs to EOC."""
    number: int = 0
    total: int = 1
    """How many parts the tile has; 0 if this one does not say."""

    @classmethod
    def parse(cls, data: Data) -> Self:
        marker, length, *fields = _SOT.unpack(data)
        part = cls(*fields)
        if marker != SOT or length != SOT_SIZE - 2 or 0 < part.size < SOT_SIZE:
            raise unexpected(data, "a tile-part")
        return part

    def __bytes__(self) -> bytes:
        return _SOT.pack(SOT, SOT_SIZE - 2, *self)


class LoneTile(NamedTuple):
    """A tile as a codestream of its own."""

    frame: ImageGrid
    main: Sequence[CodestreamSegment]
    own: Sequence[CodestreamSegment]
    packets: Sequence[Data]

    def __bytes__(self) -> bytes:
        own = join(*self.own, SOD)
        size = SOT_SIZE + len(own) + sum(map(len, self.packets))
        # A length of 0 spares a tile of many parts the 4 GiB bound of Psot.
        main = join(self.frame, *self.main, TilePart(0, 0 if size >> 32 else size))
        return b"".join([SOC, main, own, *self.packets, EOC])

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.frame.components), self.frame.y.size, self.frame.x.size


class MainHeader(NamedTuple):
    frame: ImageGrid
    segments: list[CodestreamSegment]
    end: int
    """The cursor position of the first tile-part."""


def opens_codestream(cursor: Cursor, start: int) -> Waiting[bool]:
    return (yield from cursor.has(start + 4)) and (
        bytes(cursor.peek(start, start + 4)) in (OPENING, _JP2_SIGNATURE[:4])
    )


def peek_main_header(cursor: Cursor, start: int = 0) -> Waiting[MainHeader]:
    """Read the header of the codestream, bare or in a JP2 wrapper, that begins at `start`."""
    yield from cursor.need(start + len(_JP2_SIGNATURE))
    if bytes(cursor.peek(start, start + len(_JP2_SIGNATURE))) == _JP2_SIGNATURE:
        start = yield from _skip_boxes(cursor, start)
    yield from cursor.need(start + len(OPENING))
    if (opening := bytes(cursor.peek(start, start + len(OPENING)))) != OPENING:
        raise unexpected(opening, "SOC and SIZ (FF 4F FF 51)")
    end = yield from await_header(cursor, start + 2)
    segments, _ = read_header(cursor.peek(start, end + 2), 2)
    return MainHeader(ImageGrid.parse(segments[0].body), segments, end)


def _skip_boxes(cursor: Cursor, start: int) -> Waiting[int]:
    """Find the content of `jp2c` (I.4). Palettes and colour spaces are the subheader's to give."""
    while True:
        yield from cursor.need(start + 2 * _BOX.size)
        head = bytes(cursor.peek(start, start + 2 * _BOX.size))
        length, kind = _BOX.unpack_from(head)
        content = _BOX.size
        if length == 1:
            length, content = int.from_bytes(head[_BOX.size :]), len(head)
        if kind == b"jp2c":
            return start + content
        if length < content:
            raise unexpected(head[:content], "a JP2 box that ends before the codestream")
        start += length
        check_limit(cursor.limits, "block_bytes", start, "a JP2 wrapper")


def may_list_packets(start: bytes) -> bool:
    """Tell whether data that starts so has PLT in its first tile-part, or may yet have."""
    _, opening, rest = start.partition(OPENING)
    _, sot, rest = rest.partition(bytes(TilePart(0, 0))[:4])
    return bool(opening) and (not sot or PLT in rest.partition(SOD)[0])


def tile_corners(frame: ImageGrid) -> list[tuple[int, int]]:
    """Return where each tile starts, in samples of the finest component."""
    tops, lefts = (
        [axis.tile(n).sampled(step).start - axis.sampled(step).start for n in range(axis.tiles)]
        for axis, step in zip((frame.y, frame.x), frame.finest_steps, strict=True)
    )
    return list(product(tops, lefts))


def _extent(frame: ImageGrid) -> Window:
    step_y, step_x = frame.finest_steps
    return Window(0, 0, frame.y.sampled(step_y).size, frame.x.sampled(step_x).size)


def covers(frame: ImageGrid, layout: BlockLayout, area: Window, bands: int) -> bool:
    """Tell whether the frame has the size of `area`, with or without its last blocks' fill."""
    found = _extent(frame)
    return len(frame.components) == bands and all(
        needed <= size <= ceil_div(needed, block) * block
        for size, needed, block in (
            (found.height, area.height, layout.block_height),
            (found.width, area.width, layout.block_width),
        )
    )


def check_frame(frame: ImageGrid, layout: BlockLayout, area: Window, bands: int) -> None:
    kinds = set(frame.components)
    if not covers(frame, layout, area, bands):
        found = _extent(frame)
        sizes = (
            f"{len(frame.components)} x {found.height} x {found.width} samples, "
            f"but the subheader gives {bands} x {area.height} x {area.width}"
        )
        if any(kind.step_x * kind.step_y > 1 for kind in kinds):
            raise UnsupportedError(f"the subsampled JPEG 2000 components come to {sizes}")
        raise FormatError(f"the JPEG 2000 frame claims {sizes}")
    if layout.dtype.kind not in "iu":
        raise UnsupportedError(
            f"PVTYPE is {layout.pvtype}, but JPEG 2000 is read as integers only", field="PVTYPE"
        )
    for depth, signed, _, _ in kinds:
        extreme = -(1 << depth - 1) if signed else (1 << depth) - 1
        if not np.iinfo(layout.dtype).min <= extreme <= np.iinfo(layout.dtype).max:
            raise FormatError(
                f"the JPEG 2000 frame claims {'signed' if signed else 'unsigned'} {depth}-bit "
                f"samples, but the subheader gives {layout.nbpp}-bit {layout.pvtype}",
                field="NBPP",
            )


def packed_headers(segments: list[CodestreamSegment]) -> Iterator[bytes]:
    """Yield the packet headers that PPM holds for each tile-part (A.7.4), or empty ones."""
    bodies = indexed_bodies(segments, PPM)
    while not bodies:
        yield b""
    data, end = b"".join(bodies), 0
    while True:
        start = end + 4
        end = start + int.from_bytes(data[end:start])
        if end > len(data):
            raise FormatError("the JPEG 2000 PPM segments end before the last tile-part")
        yield data[start:end]


def listed_parts(segments: list[CodestreamSegment]) -> list[tuple[int, int]]:
    """Return each tile-part's tile and size by TLM (A.7.1), or nothing if TLM is unusable."""
    parts: list[tuple[int, int]] = []
    for body in indexed_bodies(segments, TLM):
        style = int.from_bytes(body[:1])
        tile_width = style >> 4 & 3
        width = tile_width + (4 if style & 0x40 else 2)
        if (len(body) - 1) % width:
            return []
        for start in range(1, len(body), width):
            entry = body[start : start + width]
            tile = int.from_bytes(entry[:tile_width]) if tile_width else len(parts)
            parts.append((tile, int.from_bytes(entry[tile_width:])))
    return parts
