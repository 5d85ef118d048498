"""The blocks of a cut image, as masked images that are whole.

    blocks --stored as they came--+
                                  +--> Blocks --cut by rows, 4 GiB each--> segments
    strips, tiles --to a Grid-----+

Invariants:

- A block keeps its bytes wherever a mask can point at them. Otherwise the whole image is decoded.
- Memory holds a few numbers for each block that came. The image keeps the size that its subheader
  claims only while its mask is in proportion to what came; otherwise it ends with its last block.
"""

from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nitfstream.codecs.blocks import pad_code
from nitfstream.codecs.fitting import Fitted
from nitfstream.codecs.layout import Layout
from nitfstream.codecs.meaning import Meaning
from nitfstream.errors import UnsupportedError
from nitfstream.format.header import Header
from nitfstream.format.mask import NOT_RECORDED, Mask
from nitfstream.format.window import Window
from nitfstream.limits import MIB, WHOLE_BLOCK_BYTES, Limits
from nitfstream.parser.events import Block, so_far
from nitfstream.raster.grid import Grid, Tiling
from nitfstream.rewrite.recoding import Report
from nitfstream.rewrite.stacking import Blocks, Remains, row_runs, segments, top_left
from nitfstream.writer.geometry import MOST_BLOCKS, block_field

_MASKED = {"NC": "NM", "C1": "M1", "C3": "M3", "C4": "M4", "C5": "M5"}
_MASKED |= {masked: masked for masked in _MASKED.values()}
# The first block of JPEG may hold the tables of all, so the others cannot start a segment.
_INDIVISIBLE = ("M3", "M5")
_LOWEST_BLOCK = 16
_MASK_RECORD_BYTES = 4


class Piece(NamedTuple):
    block: Block
    is_scrap: bool
    """Whether it is only what had arrived of a stored block when the input ended."""


class CutImage(NamedTuple):
    header: Header
    source: IO[bytes]
    origin: int
    """Where the data field starts in `source`."""
    pieces: Callable[[], Iterable[Piece]]
    """Goes through the blocks that came, anew for each call."""


def rebuild(
    image: CutImage, scratch: IO[bytes], levels: Iterator[int], limits: Limits, report: Report
) -> list[Remains]:
    """No segments, if no block is complete. `levels` are the display levels free for new ones."""
    layout = Layout.of(image.header)
    survey = _Survey(layout)
    for piece in _useful(image.pieces(), layout):
        survey.add(piece)
    if not survey.bottom:
        return []
    blocks, kind = _as_stored(image, layout, survey, report), "blocks"
    if blocks is None:
        blocks = _decoded(image, layout, survey, scratch, limits, report)
        kind = "new, uncompressed blocks"
    if not (kept := len(blocks.numbers)):
        return []
    header = blocks.header
    report(f"kept {kept} of {Layout.of(header).block_count} {kind}, and masked the rest")
    if header.shape != image.header.shape:
        report(
            f"cut down to {header.nrows:,} x {header.ncols:,} pixels, as too few of its "
            f"{layout.rows:,} x {layout.cols:,} arrived"
        )
    return segments(blocks, levels, report)


def _useful(pieces: Iterable[Piece], layout: Layout) -> Iterator[Piece]:
    """A part of one block is not worth storing all the others uncompressed."""
    has_block = False
    for piece in pieces:
        if not (piece.is_scrap and has_block and layout.blocks_across > 1):
            yield piece
        has_block |= not piece.is_scrap


class _Survey:
    """How far the pieces reach, and where they lie as long as each is a whole block."""

    def __init__(self, layout: Layout) -> None:
        self.bottom = self.right = self.size = 0
        self.are_blocks = layout.ic in _MASKED
        self.mask = Mask(0, 0, b"", (), ())
        self.records = array("q")
        """For each block its number, its start and its stop."""
        self._layout = layout

    def add(self, piece: Piece) -> None:
        block = piece.block
        number = None if piece.is_scrap else _whole_block(self._layout, block)
        if number is None and block._is_filler:
            # If it is the first, the others may rely on its tables, and so cannot stand alone.
            self.are_blocks &= bool(self.records)
            return
        row, col, height, width = block.window
        self.bottom, self.right = max(self.bottom, row + height), max(self.right, col + width)
        self.size += len(block._payload)
        self.mask = so_far(block).mask or self.mask
        if number is None:
            self.are_blocks = False
        elif self.are_blocks:
            # A block that shares another's bytes comes right after them.
            stop = block.offset + len(block._payload)
            self.records.extend((number, stop - len(block._coded), stop))

    def justifies(self, count: int) -> bool:
        """Whether enough came for a mask of this many blocks."""
        return count * _MASK_RECORD_BYTES <= MIB + self.size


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


def _as_stored(image: CutImage, old: Layout, survey: _Survey, report: Report) -> Blocks | None:
    """None if the blocks cannot keep their bytes."""
    if not survey.are_blocks:
        return None
    numbers, starts, stops = np.frombuffer(survey.records, np.int64).reshape(-1, 3).T
    mask, header = survey.mask, image.header._replace(ic=_MASKED[old.ic])
    is_padded = np.array(mask.padded, np.uint32)[numbers] != NOT_RECORDED if mask.padded else None
    preamble = range(image.origin + (mask.size if old.masked else 0), int(starts[0]))
    blocks = Blocks(header, mask, numbers, starts, stops, is_padded, image.source, preamble)
    runs = row_runs(blocks)
    if runs is None or (len(runs) > 1 and header.ic in _INDIVISIBLE):
        return None
    if survey.justifies(old.block_count):
        return blocks
    header = top_left(header, survey.bottom, survey.right, report)
    return blocks._replace(header=header, numbers=_numbers(Layout.of(header), *blocks.places()))


def _decoded(
    image: CutImage, old: Layout, survey: _Survey, file: IO[bytes], limits: Limits, report: Report
) -> Blocks:
    """Strips and JPEG 2000 tiles are no blocks of their own, so they are stored uncompressed."""
    fitted = Fitted(Meaning.of(image.header, survey.mask))
    fitted.deepen(8 * old.dtype.itemsize)
    header = _uncompressed(image.header, fitted.meaning, old, survey, report)
    layout = Layout.of(header)
    tiling = Tiling(
        start=0,
        cols=survey.right,
        bands=layout.bands,
        dtype=layout.dtype,
        tile_height=layout.block_height,
        tile_width=layout.block_width,
        byte_order=">",
    )
    limits._check("held_bytes", tiling.end(survey.bottom), "storing the cut image uncompressed")
    grid, tally = Grid(file, tiling), _Tally(layout, tiling)
    for block, _ in _useful(image.pieces(), old):
        if block._is_filler:
            continue
        grid.put(block.window, block.bands, fitted(block.pixels))
        tally.add(block.window, block.bands)
    grid.flush()
    file.truncate(tiling.end(survey.bottom))

    planes, downs, acrosses = np.frombuffer(tally.complete, np.int64).reshape(-1, 3).T
    starts = tiling.offset(downs, planes, acrosses)
    stops = starts + tiling.tile_bytes * layout.block_bands
    mask, is_padded = Mask(0, 0, b"", (), ()), None
    if (pad := fitted.meaning.pad) is not None:
        mask = mask._replace(pad_bits=layout.nbpp, pad_code=pad_code(pad, layout))
        is_padded = np.ones(len(starts), bool)
    numbers = _numbers(layout, planes, downs, acrosses)
    blocks = Blocks(header, mask, numbers, starts, stops, is_padded, file, range(0))
    if len(numbers) and row_runs(blocks) is None:
        raise UnsupportedError("one row of blocks is larger than a masked image", field="NCOLS")
    return blocks


def _uncompressed(
    header: Header, meaning: Meaning, old: Layout, survey: _Survey, report: Report
) -> Header:
    """The subheader for low blocks as wide as the old ones, with each band apart."""
    assert old.rows is not None
    rows, cols = old.rows, old.cols
    height = _block_height(old, rows)
    count = -(-rows // height) * -(-cols // old.block_width) * old.bands
    # A block that is not complete is lost, so blocks must stay low beside what came.
    is_too_high = -(-rows // MOST_BLOCKS) > max(_LOWEST_BLOCK, survey.bottom // _LOWEST_BLOCK)
    if is_too_high or not survey.justifies(count):
        header = top_left(header, survey.bottom, survey.right, report)
        rows, cols = header.nrows, header.ncols
        height = _block_height(replace(old, blocks_across=header.nbpr), rows)
    across = -(-cols // old.block_width)
    return header._replace(
        ic="NM",
        imode="S" if old.bands > 1 and (rows > height or across > 1) else "B",
        pvtype="INT" if old.pvtype == "B" else old.pvtype,
        nbpc=-(-rows // height),
        nbpr=across,
        nppbv=block_field(height),
        **{name: meaning.keywords()[name] for name in ("nbpp", "pjust", "irep", "irepband")},
    )


def _block_height(old: Layout, rows: int) -> int:
    height = max(_LOWEST_BLOCK, -(-rows // MOST_BLOCKS))
    if old.blocks_across > 1 and old.block_height % height:
        return min(old.block_height, rows)
    return height


class _Tally:
    """Which of the new blocks have all their pixels."""

    def __init__(self, layout: Layout, tiling: Tiling) -> None:
        self.complete = array("q")
        """For each its plane, its row and its column."""
        self._layout, self._tiling = layout, tiling
        self._open: Counter[tuple[int, int, int]] = Counter()

    def add(self, window: Window, bands: Iterable[int]) -> None:
        layout = self._layout
        for tile in self._tiling.tiles(window):
            part, whole = tile._overlap(window), layout.without_fill(tile)
            assert part is not None
            assert whole is not None
            for band in bands:
                key = band // layout.block_bands, tile.row // tile.height, tile.col // tile.width
                self._open[key] += part.height * part.width
                if self._open[key] == whole.height * whole.width * layout.block_bands:
                    del self._open[key]
                    self.complete.extend(key)


def _numbers(layout: Layout, planes: Any, downs: Any, acrosses: Any) -> NDArray[np.int64]:
    return np.asarray((planes * layout.blocks_down + downs) * layout.blocks_across + acrosses)
