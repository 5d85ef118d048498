"""The blocks of a cut image, as a masked image that is whole."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import IO, NamedTuple

import numpy as np

from nitfstream.codecs.blocks import pad_code, pad_value
from nitfstream.codecs.layout import Layout
from nitfstream.format.header import Header
from nitfstream.format.mask import NOT_RECORDED, Mask
from nitfstream.format.window import Window
from nitfstream.limits import WHOLE_BLOCK_BYTES
from nitfstream.parser.events import Block
from nitfstream.rewrite.recoding import decoded_representation
from nitfstream.writer.geometry import MOST_BLOCKS, block_field

_MASKED = {"NC": "NM", "C1": "M1", "C3": "M3", "C4": "M4", "C5": "M5"}
_MASKED |= {masked: masked for masked in _MASKED.values()}
_LOWEST_BLOCK = 16

Read = Callable[[int, int], bytes]
"""The input's bytes between two offsets."""


class Piece(NamedTuple):
    """A block without its bytes, which lie from `start` to `stop` in the input."""

    block: Block
    start: int
    stop: int
    is_scrap: bool = False
    """Whether it is only what had arrived of a stored block when the input ended."""


class Remains(NamedTuple):
    """The new data field is `table`, then the bytes of `file` from `start` to `stop`."""

    header: Header
    table: bytes
    file: IO[bytes]
    start: int
    stop: int
    summary: str


def rebuild(
    header: Header, origin: int, pieces: list[Piece], source: IO[bytes], scratch: IO[bytes]
) -> Remains | None:
    """`origin` is where the data field starts in `source`. None if no block is complete."""

    def read(start: int, stop: int) -> bytes:
        source.seek(start)
        return source.read(stop - start)

    layout = Layout.of(header)
    mask = Mask(0, 0, b"", (), ())
    if layout.masked:
        mask = Mask.parse(read(origin, pieces[0].start), layout.block_count)
    if layout.blocks_across > 1 and not pieces[0].is_scrap:
        # A part of one block is not worth storing all the others uncompressed.
        pieces = [piece for piece in pieces if not piece.is_scrap]
    numbers = [None if piece.is_scrap else _whole_block(layout, piece.block) for piece in pieces]
    if layout.ic not in _MASKED or None in numbers:
        return _decoded(header, layout, mask, pieces, read, scratch)

    start, first = origin + (mask.size if layout.masked else 0), pieces[0].start
    offsets = [NOT_RECORDED] * layout.block_count
    for number, piece in zip(numbers, pieces, strict=True):
        offsets[number or 0] = piece.start - first
    padded = [
        new if old != NOT_RECORDED else old for old, new in zip(mask.padded, offsets, strict=False)
    ]
    mask = mask._replace(blocks=offsets, padded=padded)
    table = bytes(mask._replace(data_offset=mask.size + first - start))
    summary = f"kept {len(pieces)} of {layout.block_count} blocks, and masked the rest"
    return Remains(
        header._replace(ic=_MASKED[layout.ic]), table, source, start, pieces[-1].stop, summary
    )


def _whole_block(layout: Layout, block: Block) -> int | None:
    """The block's number, unless it is only a strip."""
    number = block.window.row // layout.block_height * layout.blocks_across
    number += block.window.col // layout.block_width
    if layout.block_bands != layout.bands:
        number += block.bands[0] * layout.block_count // layout.bands
    slot = layout.slot(number)
    significant = layout.without_fill(slot.window)
    # The strips of fill under the image's last row are no events, and may not have arrived.
    size = slot.window.height * slot.window.width * len(slot.bands) * layout.dtype.itemsize
    if size > WHOLE_BLOCK_BYTES and block.window.height < slot.window.height:
        return None
    return number if (significant, slot.bands) == (block.window, block.bands) else None


def _decoded(
    header: Header, old: Layout, old_mask: Mask, pieces: list[Piece], read: Read, scratch: IO[bytes]
) -> Remains | None:
    """Strips and JPEG 2000 tiles are no blocks of their own, so they are stored uncompressed."""
    assert old.rows is not None
    height = max(_LOWEST_BLOCK, -(-old.rows // MOST_BLOCKS))
    if old.blocks_across > 1 and old.block_height % height:
        height = min(old.block_height, old.rows)
    across = -(-old.cols // old.block_width)
    header = header._replace(
        ic="NM",
        imode="S" if old.bands > 1 and (old.rows > height or across > 1) else "B",
        nbpp=8 * old.dtype.itemsize,
        pvtype="INT" if old.pvtype == "B" else old.pvtype,
        nbpc=-(-old.rows // height),
        nbpr=across,
        nppbv=block_field(height),
        **decoded_representation(header),
    )
    layout = Layout.of(header)
    stored = layout.dtype.newbyteorder(">")
    plane = layout.block_height * layout.block_width * stored.itemsize
    starts: dict[int, int] = {}
    covered: Counter[int] = Counter()
    for block, start, stop, _ in pieces:
        pixels = block._decode(read(start, stop))
        block._warn()
        for number, cell in _cells(layout, block.window):
            part = cell._overlap(block.window)
            assert part is not None
            for band, values in zip(block.bands, pixels, strict=True):
                slot, within = (
                    (number + band * layout.block_count // layout.bands, 0)
                    if layout.imode == "S"
                    else (number, band)
                )
                at = (
                    starts.setdefault(slot, len(starts) * plane * layout.block_bands)
                    + within * plane
                )
                scratch.seek(at)
                data = bytearray(scratch.read(plane).ljust(plane, b"\0"))
                grid = np.frombuffer(data, stored).reshape(cell.height, cell.width)
                grid[part._within(cell)] = values[part._within(block.window)]
                scratch.seek(at)
                scratch.write(data)
                covered[slot] += part.height * part.width

    def is_complete(number: int) -> bool:
        cell = layout.without_fill(layout.slot(number).window)
        return cell is not None and covered[number] == cell.height * cell.width * layout.block_bands

    offsets = [starts[n] if is_complete(n) else NOT_RECORDED for n in range(layout.block_count)]
    kept = layout.block_count - offsets.count(NOT_RECORDED)
    if not kept:
        return None
    pad = pad_value(old_mask, old)
    mask = Mask(0, 0, b"", offsets, ())
    if pad is not None:
        mask = mask._replace(pad_bits=layout.nbpp, pad_code=pad_code(pad, layout), padded=offsets)
    stop = max(at for at in offsets if at != NOT_RECORDED) + plane * layout.block_bands
    summary = f"kept {kept} of {layout.block_count} new, uncompressed blocks, and masked the rest"
    return Remains(header, bytes(mask._replace(data_offset=mask.size)), scratch, 0, stop, summary)


def _cells(layout: Layout, window: Window) -> Iterator[tuple[int, Window]]:
    """The positions of the blocks that a window touches."""
    height, width = layout.block_height, layout.block_width
    for down in range(window.row // height, -(-(window.row + window.height) // height)):
        for across in range(window.col // width, -(-(window.col + window.width) // width)):
            yield (
                down * layout.blocks_across + across,
                Window(down * height, across * width, height, width),
            )
