"""Choosing block sizes, and cutting an image that is too large for one segment."""

import operator
from dataclasses import replace

import numpy as np

from nitfstream.codecs.encoding import Encoder, Request
from nitfstream.codecs.layout import Layout
from nitfstream.errors import UsageError
from nitfstream.limits import GIB, MIB

MOST_BLOCKS = 9999
_LARGEST_SIDE = 8192
_USUAL_SIDE = 1024
_LONGEST_IMAGE = 9_999_999_998
LONGEST_MASKED = 4 * GIB - MIB  # Offsets in a mask table have 32 bits.
FURTHEST_OFFSET = 99_999  # ILOC has five digits for each direction.
_ROW_OF_BLOCKS_BYTES = 16 * MIB  # What the writer holds while rows come in.


def block_shape(
    block: int | tuple[int, int] | None, rows: int | None, cols: int, pixel_bytes: int, ic: str
) -> tuple[int, int]:
    """Height and width. A side of 0 stands for the whole extent."""
    if block is None:
        return _usual_shape(rows, cols, pixel_bytes, even=ic in ("NC", "NM"))
    try:
        height, width = map(operator.index, np.broadcast_to(block, 2))
    except (TypeError, ValueError):
        raise UsageError(f"got {block!r}, expected (height, width)", field="NPPBV") from None
    if not (height or rows):
        raise UsageError("a block of the whole height needs that height", field="NPPBV")
    if min(height, width) < 0:
        raise UsageError(f"got {block!r}, expected positive sizes", field="NPPBV")
    return height or rows or 0, width or cols


def _usual_shape(rows: int | None, cols: int, pixel_bytes: int, *, even: bool) -> tuple[int, int]:
    height = _USUAL_SIDE
    while height > 64 and height * cols * pixel_bytes > _ROW_OF_BLOCKS_BYTES:
        height //= 2
    if rows is None:
        # Low blocks bring the first rows out sooner, but NBPC must last to the limit of LI.
        while height > 128 and height // 2 * cols * pixel_bytes * MOST_BLOCKS > _LONGEST_IMAGE:
            height //= 2
        return height, _side(cols, _USUAL_SIDE, even)
    return _side(rows, height, even), _side(cols, _USUAL_SIDE, even)


def _side(extent: int, usual: int, even: bool) -> int:
    while usual < _LARGEST_SIDE and usual * MOST_BLOCKS < extent:
        usual *= 2
    if extent <= usual:
        return extent
    # Uncompressed fill takes room, so the extent is shared out evenly, in multiples of 8.
    blocks = -(-extent // usual)
    return -(-extent // (8 * blocks)) * 8 if even else usual


def block_field(side: int) -> int:
    """NPPBH or NPPBV: 0 for a side too large to spell, which is then the whole extent."""
    return side if side <= _LARGEST_SIDE else 0


def check_blocks(layout: Layout) -> None:
    sides = ("NPPBV", layout.block_height, layout.rows), ("NPPBH", layout.block_width, layout.cols)
    for name, side, extent in sides:
        if side > _LARGEST_SIDE and side != extent:
            raise UsageError(f"got {side}, expected at most 8192 or the whole extent", field=name)


def split(request: Request, encoder: Encoder) -> list[Request]:
    """The request as segments. Compressed data is allowed the room of its pixels."""
    layout = encoder.layout
    if layout.rows is None or layout.blocks_down is None:
        return [request]
    height = layout.block_height
    pixels = height * layout.block_width * layout.block_bands
    block_bytes = encoder.block_size or -(-pixels * layout.nbpp // 8)
    blocks_in_row = layout.block_count // layout.blocks_down
    room = LONGEST_MASKED if layout.masked else _LONGEST_IMAGE
    most_down = min(MOST_BLOCKS, room // (block_bytes * blocks_in_row))
    if layout.blocks_down <= most_down:
        return [request]
    whole_height = layout.blocks_down == 1
    if whole_height:
        step = min(FURTHEST_OFFSET, room * height // (block_bytes * blocks_in_row) - 1)
    else:
        step = min(most_down, FURTHEST_OFFSET // height) * height
    if step < 1:
        raise UsageError("one row of blocks is larger than a segment; use lower blocks", field="LI")
    heights = [min(step, layout.rows - top) for top in range(0, layout.rows, step)]
    return [
        replace(
            request,
            rows=rows,
            block=(rows if whole_height else height, layout.block_width),
            block_chosen=True,
        )
        for rows in heights
    ]
