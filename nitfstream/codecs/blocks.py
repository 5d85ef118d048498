"""The walk over an image's blocks that every block-wise codec shares: order, masks and gaps.

    data field:   [mask table] [a codec's own header] block  gap  block  block ...
                  ^ 0                                 ^ IMDATOFF; block offsets count from here

A codec only says where the block at the cursor ends. This module keeps the rest true:

- The cursor never goes back. Blocks are visited in the order in which they are stored, whatever
  their numbers, and a block that starts inside another is an error.
- Every pixel is covered exactly once. An absent block becomes a `CodedBlock` of no bytes, and
  blocks that share an offset repeat the steps of the first of them.
- An area with no stored bytes comes in strips, so that a header's claim alone takes no memory.
"""

import itertools
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from nitfstream.codecs.base import (
    AnomalyStep,
    BlockGridDecoder,
    CodedBlock,
    Cursor,
    Data,
    Gap,
    Masked,
    RowEnd,
    StackingDecoder,
    Steps,
    Waiting,
    strip_height,
)
from nitfstream.codecs.layout import BlockLayout, Pixels, Slot
from nitfstream.errors import FormatError
from nitfstream.format.mask import HEAD_SIZE, NOT_RECORDED, Mask, pad_number
from nitfstream.format.window import Window, ceil_div, intersection
from nitfstream.frozen import frozen

SplitBlock: TypeAlias = Callable[[Slot], Steps]
"""Yields the steps of the stored block that starts at the cursor."""

# A blank block is backed by no bytes. Past this many its strips grow, until a limit refuses them.
_MOST_BLANK_STRIPS = 8192
_MERGED_BYTES = 1 << 21


class UniformBlocks(NamedTuple):
    """Blocks that may be merged: all have one stored size and a decoder that cannot fail."""

    decoder: StackingDecoder
    size: int


@frozen
class Fill:
    """The decoder of an absent block, or of one too damaged to decode."""

    shape: tuple[int, int, int]
    value: np.generic
    needs_no_data = True

    def __call__(self, data: Data) -> Pixels:
        return np.broadcast_to(self.value, self.shape)


class BlockEdges:
    """Finds where each stored block must end: at the next one in the mask, or the field's end."""

    def __init__(self, cursor: Cursor, mask: Mask) -> None:
        self._cursor = cursor
        self._origin = max(mask.size, mask.data_offset)
        self._starts = sorted(set(mask.blocks) - {NOT_RECORDED})

    def of(self, offset: int) -> int | None:
        """Return the position in the field of the edge of the block with this mask offset."""
        following = bisect_right(self._starts, offset)
        if following == len(self._starts):
            return self._cursor.length
        return self._origin + self._starts[following]

    def room(self, offset: int) -> int | None:
        """Return the bytes from the start of the block with this mask offset to its edge."""
        edge = self.of(offset)
        return None if edge is None else edge - self._origin - offset


def unpadded_anomaly(slot: Slot) -> AnomalyStep:
    """Report a block stored without its fill. An image reports only its first such block."""
    return AnomalyStep("unpadded-block", f"block {slot.number} is not filled out to NPPBV by NPPBH")


def walk_blocks(
    cursor: Cursor,
    layout: BlockLayout,
    split_block: SplitBlock,
    mask: Mask | None = None,
    uniform: UniformBlocks | None = None,
) -> Steps:
    """Split a whole field. A codec that has already read the mask, or mended it, passes it in."""
    layout.check_coverage()
    if layout.masked:
        mask = mask or (yield from read_mask(cursor, layout))
        yield Gap(max(mask.size, mask.data_offset))
        if mask.data_offset < mask.size:
            message = f"IMDATOFF is {mask.data_offset}, but the blocks cannot start before"
            yield AnomalyStep("mask-offset", f"{message} {mask.size}")
    yield from walk_stored_blocks(cursor, layout, split_block, mask, uniform)


def walk_stored_blocks(
    cursor: Cursor,
    layout: BlockLayout,
    split_block: SplitBlock,
    mask: Mask | None,
    uniform: UniformBlocks | None = None,
    absent_value: int = 0,
) -> Steps:
    """Split the blocks, which start at the cursor. A pad code overrides `absent_value`."""
    if mask:
        yield Masked(mask._replace(data_offset=cursor.offset))
    if mask and mask.blocks:
        pad = pad_value(mask, layout)
        fill = layout.dtype.type(absent_value) if pad is None else pad
        yield from _recorded_blocks(cursor, layout, split_block, mask.blocks, fill)
    elif layout.rows is None:
        for first in itertools.count(0, layout.blocks_across):
            for number in range(first, first + layout.blocks_across):
                yield from split_block(layout.slot(number))
            yield RowEnd()
    elif uniform and (most := _most_merged(cursor, layout, uniform)) > 1:
        yield from _merged_blocks(cursor, layout, uniform, most)
    else:
        for number in range(layout.block_count):
            yield from split_block(layout.slot(number))


def read_mask(cursor: Cursor, layout: BlockLayout, start: int = 0, slack: int = 0) -> Waiting[Mask]:
    """Peek at the mask table at `start`, which has `slack` stray bytes before its block offsets.

    An RPF mask has no IMDATOFF, so `start` may be negative; what lies before the cursor reads as 0.
    """
    missing, first = bytes(max(0, -start)), max(0, start)
    yield from cursor.need(start + HEAD_SIZE)
    head = missing + cursor.peek(first, start + HEAD_SIZE)
    if layout.rows is None and Mask.has_records(head):
        raise FormatError("a mask table cannot be read until the height is known", field="NROWS")
    count = layout.blocks_across if layout.rows is None else layout.block_count
    records = start + Mask.measure(head, 0)
    stop = start + Mask.measure(head, count) + slack
    yield from cursor.need(stop)
    table = missing + cursor.peek(first, records) + cursor.peek(records + slack, stop)
    return Mask.parse(table, count)


def pad_value(mask: Mask, layout: BlockLayout) -> Any:
    """Return TPXCD as a pixel value, or None if the mask has none."""
    dtype = layout.dtype
    number = pad_number(mask, f"{dtype.kind}{dtype.itemsize}", layout.nbpp, layout.pjust)
    return None if number is None else dtype.type(number)


def pad_code(value: Any, layout: BlockLayout) -> bytes:
    """Return a pixel value as the bytes of TPXCD."""
    if layout.dtype.kind in "fc":
        return np.array(value, layout.dtype.newbyteorder(">")).tobytes()
    code = int(value) & ((1 << layout.nbpp) - 1)
    if layout.pjust == "L":
        code <<= -layout.nbpp % 8
    return code.to_bytes((layout.nbpp + 7) // 8)


def _most_merged(cursor: Cursor, layout: BlockLayout, uniform: UniformBlocks) -> int:
    if not cursor.merge_blocks or layout.blocks_across == 1:
        return 1
    room = min(_MERGED_BYTES, cursor.limits.block_bytes, cursor.limits.decoded_bytes)
    decoded = layout.block_bands * layout.block_height * layout.block_width * layout.dtype.itemsize
    return min(room // max(decoded, uniform.size), uniform.decoder.stack_size)


def _merged_blocks(cursor: Cursor, layout: BlockLayout, uniform: UniformBlocks, most: int) -> Steps:
    """Deliver up to `most` blocks as one, as an event costs more than a small block's decoding.

    Only blocks that have arrived are merged, so none waits for another or is lost in a cut.
    """
    assert layout.blocks_down is not None
    number, row_blocks, size = 0, layout.blocks_across, uniform.size
    while number < layout.block_count:
        yield from cursor.need(size)
        ready = min(most, cursor.arrived // size)
        row, col = divmod(number, row_blocks)
        across = min(ready, row_blocks - col)
        rows_left = layout.blocks_down - row % layout.blocks_down
        down = min(ready // row_blocks, rows_left) if across == row_blocks else 1
        _, (top, left, height, width), bands = layout.slot(number)
        window = Window(top, left, down * height, across * width)
        decoder = BlockGridDecoder(uniform.decoder, size, down, across)
        yield CodedBlock(down * across * size, window, bands, decoder)
        number += down * across


def _recorded_blocks(
    cursor: Cursor, layout: BlockLayout, split_block: SplitBlock, offsets: Sequence[int], fill: Any
) -> Steps:
    """Split the blocks in stored order. Absent ones come as early as block order allows."""
    origin = cursor.offset
    sharers: dict[int, list[int]] = {}
    for number, offset in enumerate(offsets):
        sharers.setdefault(offset, []).append(number)
    absent = deque(sharers.pop(NOT_RECORDED, ()))
    starts = sorted(sharers)
    for start, following in itertools.zip_longest(starts, starts[1:]):
        slot, *others = map(layout.slot, sharers[start])
        while absent and absent[0] < slot.number:
            yield from _absent_strips(cursor, layout, absent.popleft(), fill)
        if origin + start < cursor.offset:
            raise FormatError(
                f"block {slot.number} is said to start at {start}, inside the block before it",
                field="BMRnBNDm",
            )
        # The first block may hold what the others rely on, and only a walk finds the last's end.
        if start != starts[0] and following and _unwanted(cursor, [slot, *others]):
            continue
        if origin + start > cursor.offset:
            yield Gap(origin + start - cursor.offset)
        for step in split_block(slot):
            yield step
            if others and isinstance(step, CodedBlock):
                yield from (_repeated_block(step, slot, other) for other in others)
            elif others and isinstance(step, AnomalyStep) and step.spoilt:
                yield from (_repeated_anomaly(step, slot, other) for other in others)
    for number in absent:
        yield from _absent_strips(cursor, layout, number, fill)


def _unwanted(cursor: Cursor, slots: list[Slot]) -> bool:
    wanted = cursor.wanted
    return wanted is not None and not any(intersection(wanted, slot.window) for slot in slots)


def _repeated_block(block: CodedBlock, source: Slot, target: Slot) -> CodedBlock:
    window = _moved(block.window, source, target)
    bands = block.bands if source.bands == target.bands else target.bands
    return block._replace(size=0, window=window, bands=bands, repeat=True)


def _repeated_anomaly(anomaly: AnomalyStep, source: Slot, target: Slot) -> AnomalyStep:
    message = f"block {target.number} shares the bytes of the damaged block {source.number}"
    return AnomalyStep(
        anomaly.code, message, tuple(_moved(each, source, target) for each in anomaly.spoilt)
    )


def _moved(window: Window, source: Slot, target: Slot) -> Window:
    return window._replace(
        row=window.row - source.window.row + target.window.row,
        col=window.col - source.window.col + target.window.col,
    )


def _absent_strips(
    cursor: Cursor, layout: BlockLayout, number: int, fill: Any
) -> Iterator[CodedBlock]:
    slot = layout.slot(number)
    needed = layout.without_fill(slot.window)
    if needed and cursor.wanted:
        needed = intersection(needed, cursor.wanted)
    if needed:
        for window, decoder in blank_strips(needed, len(slot.bands), fill):
            yield CodedBlock(0, window, slot.bands, decoder, absent=True)


def blank_strips(area: Window, bands: int, value: np.generic) -> Iterator[tuple[Window, Fill]]:
    """Cut an area of one value into strips that take little memory once decoded."""
    row, col, height, width = area
    step = strip_height(height, width * bands * value.itemsize, None)
    step = max(step, ceil_div(height, _MOST_BLANK_STRIPS))
    for top in range(0, height, step):
        rows = min(step, height - top)
        yield Window(row + top, col, rows, width), Fill((bands, rows, width), value)
