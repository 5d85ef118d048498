"""What comes before the first tile-part: JP2 boxes and the main header, held to the subheader."""

import struct
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from nitfstream.codecs.jpeg2000 import markers
from nitfstream.codecs.jpeg2000.markers import Frame, Segment, unexpected
from nitfstream.codecs.layout import Layout
from nitfstream.codecs.splitting import Cursor, Waiting
from nitfstream.errors import FormatError, UnsupportedError
from nitfstream.format.window import Window

JP2_SIGNATURE = b"\x00\x00\x00\x0cjP  \r\n\x87\n"
OPENING = markers.SOC + markers.SIZ
_BOX = struct.Struct(">I4s")


class MainHeader(NamedTuple):
    frame: Frame
    segments: list[Segment]
    end: int
    """The cursor position of the first tile-part."""


def opens_codestream(cursor: Cursor, start: int) -> Waiting[bool]:
    return (yield from cursor.has(start + 4)) and (
        bytes(cursor.peek(start, start + 4)) in (OPENING, JP2_SIGNATURE[:4])
    )


def peek_main_header(cursor: Cursor, start: int = 0) -> Waiting[MainHeader]:
    """Read the header of the codestream, bare or in a JP2 wrapper, that begins at `start`."""
    yield from cursor.need(start + len(JP2_SIGNATURE))
    if bytes(cursor.peek(start, start + len(JP2_SIGNATURE))) == JP2_SIGNATURE:
        start = yield from _skip_boxes(cursor, start)
    yield from cursor.need(start + len(OPENING))
    if (opening := bytes(cursor.peek(start, start + len(OPENING)))) != OPENING:
        raise unexpected(opening, "SOC and SIZ (FF 4F FF 51)")
    end = yield from markers.await_header(cursor, start + 2)
    segments, _ = markers.read_header(cursor.peek(start, end + 2), 2)
    return MainHeader(Frame.parse(segments[0].body), segments, end)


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
        cursor.limits._check("block_bytes", start, "a JP2 wrapper")


def may_list_packets(start: bytes) -> bool:
    """Whether data that starts so has PLT in its first tile-part, or has yet to show that."""
    _, opening, rest = start.partition(OPENING)
    _, sot, rest = rest.partition(bytes(markers.TilePart(0, 0))[:4])
    return bool(opening) and (not sot or markers.PLT in rest.partition(markers.SOD)[0])


def tile_corners(frame: Frame) -> list[tuple[int, int]]:
    """Where each tile starts, in samples of the finest component, as the subheader counts."""
    tops, lefts = (
        [axis.tile(n).sampled(step).start - axis.sampled(step).start for n in range(axis.tiles)]
        for axis, step in zip((frame.y, frame.x), frame.finest_steps, strict=True)
    )
    return list(product(tops, lefts))


def _extent(frame: Frame) -> Window:
    step_y, step_x = frame.finest_steps
    return Window(0, 0, frame.y.sampled(step_y).size, frame.x.sampled(step_x).size)


def covers(frame: Frame, layout: Layout, area: Window, bands: int) -> bool:
    """Whether the frame has the size of `area`, with or without the fill of its last blocks."""
    found = _extent(frame)
    return len(frame.components) == bands and all(
        needed <= size <= markers.ceil_div(needed, block) * block
        for size, needed, block in (
            (found.height, area.height, layout.block_height),
            (found.width, area.width, layout.block_width),
        )
    )


def check_frame(frame: Frame, layout: Layout, area: Window, bands: int) -> None:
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
            f"found {layout.pvtype}, but JPEG 2000 is read as integers only", field="PVTYPE"
        )
    for depth, signed, _, _ in kinds:
        extreme = -(1 << depth - 1) if signed else (1 << depth) - 1
        if not np.iinfo(layout.dtype).min <= extreme <= np.iinfo(layout.dtype).max:
            raise FormatError(
                f"the JPEG 2000 frame claims {'signed' if signed else 'unsigned'} {depth}-bit "
                f"samples, but the subheader gives {layout.nbpp}-bit {layout.pvtype}",
                field="NBPP",
            )


def packed_headers(segments: list[Segment]) -> Iterator[bytes]:
    """The packet headers that PPM holds for each tile-part in turn (A.7.4), or else none."""
    bodies = markers.indexed_bodies(segments, markers.PPM)
    while not bodies:
        yield b""
    data, end = b"".join(bodies), 0
    while True:
        start = end + 4
        end = start + int.from_bytes(data[end:start])
        if end > len(data):
            raise FormatError("the JPEG 2000 PPM segments end before the last tile-part")
        yield data[start:end]


def listed_parts(segments: list[Segment]) -> list[tuple[int, int]]:
    """Each tile-part's tile and size, by TLM (A.7.1). Empty if there is no usable list."""
    parts: list[tuple[int, int]] = []
    for body in markers.indexed_bodies(segments, markers.TLM):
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
