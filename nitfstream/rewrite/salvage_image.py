"""Makes whole, masked image segments from the blocks of a cut image.

    blocks --stored as they came--+
                                  +--> masked blocks --cut by rows, 4 GiB each--> segments
    strips, tiles --to a TileFile-+

Invariants:

- A block keeps its bytes wherever a mask can point at them. Otherwise the whole image is decoded.
- Memory holds a few numbers for each block that came. The image keeps the size that its subheader
  claims only while its mask is in proportion to what came; otherwise it ends with its last block.
- The offsets in a mask have 32 bits, so more blocks than fit go on in a further segment. That is
  attached to the one above, and says where it lies as a chip of the whole does.
"""

import itertools
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import IO, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nitfstream.codecs.blocks import pad_code
from nitfstream.codecs.layout import BlockLayout
from nitfstream.codecs.pixel_conversion import PixelConversion
from nitfstream.codecs.pixel_format import PixelFormat
from nitfstream.codecs.raw import packed_size
from nitfstream.errors import UnsupportedError
from nitfstream.format.chip import Cut, chipped
from nitfstream.format.fields.common import AREAS
from nitfstream.format.header import Header
from nitfstream.format.mask import NOT_RECORDED, Mask
from nitfstream.format.window import Window, ceil_div, intersection
from nitfstream.limits import MIB, WHOLE_BLOCK_BYTES
from nitfstream.parser.events import Block, data_of, payload_of, state_of
from nitfstream.raster.tile_file import TileFile, Tiling
from nitfstream.rewrite.transcode import Report
from nitfstream.writer.headers import area_fields, place_tres
from nitfstream.writer.image_plan import FURTHEST_OFFSET, LONGEST_MASKED, MOST_BLOCKS, block_field
from nitfstream.writer.peers import gdal_problem

Numbers: TypeAlias = NDArray[np.int64]


_LOWEST_BLOCK = 16
_MASK_RECORD_BYTES = 4


class SalvagedSegment(NamedTuple):
    """A segment. Its data field is `table`, and then each of the `spans` of `file`."""

    header: Header
    table: bytes
    file: IO[bytes]
    spans: Numbers
    """Rows of a start and a stop."""

    @property
    def length(self) -> int:
        return len(self.table) + int(np.diff(self.spans).sum())


class ReceivedBlock(NamedTuple):
    block: Block
    is_truncated: bool
    """Whether the input ended inside the block, so that only its start is here."""


class CutImage(NamedTuple):
    header: Header
    source: IO[bytes]
    origin: int
    """Where the data field starts in `source`."""
    blocks: Callable[[], Iterable[ReceivedBlock]]
    """Yields the blocks that came, anew for each call."""


class _MaskedBlocks(NamedTuple):
    """The recorded blocks of a masked image. Each array has one entry for each block."""

    header: Header
    mask: Mask
    """The mask, of which only the pad code is used."""
    numbers: Numbers
    starts: Numbers
    stops: Numbers
    is_padded: NDArray[np.bool_] | None
    file: IO[bytes]
    preamble: range
    """Where the bytes lie that a codec needs before any block, such as a codebook."""

    def positions(self) -> tuple[Numbers, ...]:
        """Return each block's band (if bands lie apart), row and column."""
        layout = BlockLayout.of(self.header)
        shape = layout.bands, layout.blocks_down or 0, layout.blocks_across
        return np.unravel_index(self.numbers, shape)


def rebuild(
    image: CutImage, scratch: IO[bytes], levels: Iterator[int], report: Report
) -> list[SalvagedSegment]:
    """Return the segments for the complete blocks, if any. Further ones take the free `levels`."""
    layout = BlockLayout.of(image.header)
    scan = _BlockScan(layout)
    for received in _useful(image.blocks(), layout):
        scan.add(received)
    if not scan.bottom:
        return []
    blocks, kind = _as_stored(image, layout, scan, report), "blocks"
    if blocks is None:
        blocks = _decoded(image, layout, scan, scratch, report)
        kind = "new, uncompressed blocks"
    if not (kept := len(blocks.numbers)):
        return []
    header = blocks.header
    report(f"kept {kept} of {BlockLayout.of(header).block_count} {kind}, and masked the rest")
    pad = PixelFormat.of(header, blocks.mask).pad
    problem = gdal_problem(BlockLayout.of(header), pad, has_absent=True)
    if problem and problem != gdal_problem(layout) and not layout.rpf_locations:
        report(problem)
    if header.shape != image.header.shape:
        report(
            f"cut down to {header.nrows:,} x {header.ncols:,} pixels, as too few of its "
            f"{layout.rows:,} x {layout.cols:,} arrived"
        )
    return _segments(blocks, levels, report)


def _useful(blocks: Iterable[ReceivedBlock], layout: BlockLayout) -> Iterator[ReceivedBlock]:
    """Skip a truncated block if keeping it would mean storing the whole ones uncompressed."""
    has_block = False
    for received in blocks:
        if not (received.is_truncated and has_block and layout.blocks_across > 1):
            yield received
        has_block |= not received.is_truncated


class _BlockScan:
    """Records how far the received blocks reach, and where they lie as long as each is whole."""

    def __init__(self, layout: BlockLayout) -> None:
        self.bottom = self.right = self.size = 0
        self.are_blocks = layout.compression.has_separate_blocks
        self.mask = Mask(0, 0, b"", (), ())
        self.records = array("q")
        """For each block its number, its start and its stop."""
        self._layout = layout

    def add(self, received: ReceivedBlock) -> None:
        block = received.block
        number = None if received.is_truncated else _whole_block(self._layout, block)
        if number is None and data_of(block).is_filler:
            # If it is the first, the others may rely on its tables, and so cannot stand alone.
            self.are_blocks &= bool(self.records)
            return
        row, col, height, width = block.window
        self.bottom, self.right = max(self.bottom, row + height), max(self.right, col + width)
        self.size += len(payload_of(block))
        self.mask = state_of(block).mask or self.mask
        if number is None:
            self.are_blocks = False
        elif self.are_blocks:
            # A block that shares another's bytes comes right after them.
            stop = block.offset + len(payload_of(block))
            self.records.extend((number, stop - len(data_of(block).coded), stop))

    def justifies(self, count: int) -> bool:
        """Return whether enough came for a mask of this many blocks."""
        return count * _MASK_RECORD_BYTES <= MIB + self.size


def _whole_block(layout: BlockLayout, block: Block) -> int | None:
    """Return the block's number, or None if it is only a strip."""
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


def _as_stored(
    image: CutImage, old: BlockLayout, scan: _BlockScan, report: Report
) -> _MaskedBlocks | None:
    """Return the blocks with their stored bytes, or None if a mask cannot point at them."""
    if not scan.are_blocks:
        return None
    numbers, starts, stops = np.frombuffer(scan.records, np.int64).reshape(-1, 3).T
    mask, header = scan.mask, image.header._replace(ic=old.compression.masked)
    is_padded = np.array(mask.padded, np.uint32)[numbers] != NOT_RECORDED if mask.padded else None
    preamble = range(image.origin + (mask.size if old.masked else 0), int(starts[0]))
    blocks = _MaskedBlocks(header, mask, numbers, starts, stops, is_padded, image.source, preamble)
    if old.compression.is_raw and old.bands > 1 and old.imode in ("B", "R"):
        # GDAL takes the mask of such an image to have a record for every band, as in IMODE S.
        if (apart := _with_bands_apart(blocks, old)) is None:
            return None
        blocks, header = apart, apart.header
    runs = _row_runs(blocks)
    # The first block of JPEG may hold the tables of all, so the others cannot start a segment.
    if runs is None or (len(runs) > 1 and old.compression.has_jpeg_blocks):
        return None
    if scan.justifies(BlockLayout.of(header).block_count):
        return blocks
    header = _top_left(header, scan.bottom, scan.right, report)
    return blocks._replace(
        header=header, numbers=_numbers(BlockLayout.of(header), *blocks.positions())
    )


def _with_bands_apart(blocks: _MaskedBlocks, old: BlockLayout) -> _MaskedBlocks | None:
    """Return raw blocks as those of IMODE S, or None unless each band has bytes of its own."""
    size = packed_size(old.block_height * old.block_width, old.nbpp)
    is_full = (blocks.stops - blocks.starts == size * old.bands).all()
    if old.imode != "B" or old.block_count == 1 or not is_full:
        return None
    bands = np.arange(old.bands)
    starts = np.add.outer(blocks.starts, bands * size).ravel()
    return blocks._replace(
        header=blocks.header._replace(imode="S"),
        numbers=np.add.outer(blocks.numbers, bands * old.block_count).ravel(),
        starts=starts,
        stops=starts + size,
        is_padded=None if blocks.is_padded is None else blocks.is_padded.repeat(old.bands),
    )


def _decoded(
    image: CutImage,
    old: BlockLayout,
    scan: _BlockScan,
    file: IO[bytes],
    report: Report,
) -> _MaskedBlocks:
    """Store the pixels uncompressed, as strips and JPEG 2000 tiles are no blocks of their own."""
    conversion = PixelConversion(PixelFormat.of(image.header, scan.mask))
    conversion.deepen(8 * old.dtype.itemsize)
    header = _uncompressed(image.header, conversion.pixel_format, old, scan, report)
    layout = BlockLayout.of(header)
    tiling = Tiling(
        start=0,
        cols=scan.right,
        bands=layout.bands,
        dtype=layout.dtype,
        tile_height=layout.block_height,
        tile_width=layout.block_width,
        byte_order=">",
    )
    tiles, coverage = TileFile(file, tiling), _BlockCoverage(layout, tiling)
    for block, _ in _useful(image.blocks(), old):
        if data_of(block).is_filler:
            continue
        tiles.put(block.window, block.bands, conversion(block.pixels))
        coverage.add(block.window, block.bands)
    tiles.flush()
    file.truncate(tiling.end(scan.bottom))

    planes, downs, acrosses = np.frombuffer(coverage.complete, np.int64).reshape(-1, 3).T
    starts = tiling.offset(downs, planes, acrosses)
    stops = starts + tiling.tile_bytes * layout.block_bands
    mask, is_padded = Mask(0, 0, b"", (), ()), None
    if (pad := conversion.pixel_format.pad) is not None:
        mask = mask._replace(pad_bits=layout.nbpp, pad_code=pad_code(pad, layout))
        is_padded = np.ones(len(starts), bool)
    numbers = _numbers(layout, planes, downs, acrosses)
    blocks = _MaskedBlocks(header, mask, numbers, starts, stops, is_padded, file, range(0))
    if len(numbers) and _row_runs(blocks) is None:
        raise UnsupportedError("one row of blocks is larger than a masked image", field="NCOLS")
    return blocks


def _uncompressed(
    header: Header, pixel_format: PixelFormat, old: BlockLayout, scan: _BlockScan, report: Report
) -> Header:
    """Return the subheader for low blocks as wide as the old ones, with each band apart."""
    assert old.rows is not None
    rows, cols = old.rows, old.cols
    height = _block_height(old, rows)
    count = ceil_div(rows, height) * ceil_div(cols, old.block_width) * old.bands
    # A block that is not complete is lost, so blocks must stay low beside what came.
    is_too_high = ceil_div(rows, MOST_BLOCKS) > max(_LOWEST_BLOCK, scan.bottom // _LOWEST_BLOCK)
    if is_too_high or not scan.justifies(count):
        header = _top_left(header, scan.bottom, scan.right, report)
        rows, cols = header.nrows, header.ncols
        height = _block_height(replace(old, blocks_across=header.nbpr), rows)
    across = ceil_div(cols, old.block_width)
    return header._replace(
        ic="NM",
        imode="S" if old.bands > 1 and (rows > height or across > 1) else "B",
        pvtype="INT" if old.pvtype == "B" else old.pvtype,
        nbpc=ceil_div(rows, height),
        nbpr=across,
        nppbv=block_field(height),
        **{name: pixel_format.keywords()[name] for name in ("nbpp", "pjust", "irep", "irepband")},
    )


def _block_height(old: BlockLayout, rows: int) -> int:
    height = max(_LOWEST_BLOCK, ceil_div(rows, MOST_BLOCKS))
    if old.blocks_across > 1 and old.block_height % height:
        return min(old.block_height, rows)
    return height


class _BlockCoverage:
    """Counts pixels, to find the new blocks that have all their pixels."""

    def __init__(self, layout: BlockLayout, tiling: Tiling) -> None:
        self.complete = array("q")
        """The plane, row and column of each complete block."""
        self._layout, self._tiling = layout, tiling
        self._open: Counter[tuple[int, int, int]] = Counter()

    def add(self, window: Window, bands: Iterable[int]) -> None:
        layout = self._layout
        for tile in self._tiling.tiles(window):
            part, whole = intersection(tile, window), layout.without_fill(tile)
            assert part is not None
            assert whole is not None
            for band in bands:
                key = band // layout.block_bands, tile.row // tile.height, tile.col // tile.width
                self._open[key] += part.height * part.width
                if self._open[key] == whole.height * whole.width * layout.block_bands:
                    del self._open[key]
                    self.complete.extend(key)


def _numbers(layout: BlockLayout, planes: Numbers, downs: Numbers, acrosses: Numbers) -> Numbers:
    assert layout.blocks_down is not None
    return np.asarray((planes * layout.blocks_down + downs) * layout.blocks_across + acrosses)


def _row_runs(blocks: _MaskedBlocks) -> list[range] | None:
    """Return the rows of blocks for each segment, or None if one row is too large for any."""
    layout, room = BlockLayout.of(blocks.header), LONGEST_MASKED
    assert layout.rows is not None
    count = ceil_div(layout.rows, layout.block_height)
    if blocks.stops.max() - blocks.starts.min() <= room:
        return [range(count)]
    sizes = np.bincount(blocks.positions()[1], blocks.stops - blocks.starts, count)
    above, tops = np.concatenate([[0], sizes.cumsum()]), [0]
    least, most = _fewest_rows(layout), FURTHEST_OFFSET // layout.block_height
    while above[-1] - above[top := tops[-1]] > room:
        fitting = int(above.searchsorted(above[top] + room, "right")) - 1
        tops.append(min(fitting, top + most, count - least))
        if tops[-1] - top < least:
            return None
    return [range(*pair) for pair in itertools.pairwise([*tops, count])]


def _segments(
    blocks: _MaskedBlocks, levels: Iterator[int], report: Report
) -> list[SalvagedSegment]:
    """Split the blocks into segments. Those after the first take the free display `levels`."""
    runs, whole = _row_runs(blocks), blocks.header
    assert runs is not None
    if len(runs) == 1 and blocks.stops.max() - blocks.starts.min() <= LONGEST_MASKED:
        first = blocks.starts.min()
        spans = np.array([[first, blocks.stops.max()]])
        return [_segment(blocks, blocks.starts - first, spans)]
    height, parts = BlockLayout.of(whole).block_height, list[SalvagedSegment]()
    planes, downs, acrosses = blocks.positions()
    for run in runs:
        top = run.start * height
        window = Window(top, 0, min(len(run) * height, whole.nrows - top), whole.ncols)
        header = _part(whole, window, report)
        if parts:
            if (level := next(levels, None)) is None:
                report(f"rows from {top:,} on are left out, as the file can hold no more images")
                break
            above = parts[-1].header
            header = header._replace(idlvl=level, ialvl=above.idlvl, iloc=(above.nrows, 0))
        inside = (downs >= run.start) & (downs < run.stop)
        own = blocks._replace(
            header=header,
            numbers=((planes * header.nbpc + downs - run.start) * header.nbpr + acrosses)[inside],
            is_padded=None if blocks.is_padded is None else blocks.is_padded[inside],
        )
        parts.append(_segment(own, *_packed(blocks.starts[inside], blocks.stops[inside])))
    if len(parts) > 1:
        report(f"split into {len(parts)} segments, as a masked image holds at most 4 GiB")
    return parts


def _top_left(header: Header, rows: int, cols: int, report: Report) -> Header:
    """Return the subheader of the image once it is cut down to this size."""
    layout = BlockLayout.of(header)
    if _fewest_rows(replace(layout, blocks_across=ceil_div(cols, layout.block_width))) > 1:
        rows = max(rows, min(header.nrows, header.nppbv + 1))
    return _part(header, Window(0, 0, rows, cols), report)


def _fewest_rows(layout: BlockLayout) -> int:
    """Return the fewest rows of blocks. IMODE S needs several blocks (2500C table A-3)."""
    return 2 if layout.block_bands < layout.bands and layout.blocks_across == 1 else 1


def _part(whole: Header, window: Window, report: Report) -> Header:
    chip = chipped(whole, Cut(whole.nrows, window))
    for loss in chip.losses:
        report(loss)
    header = whole._replace(
        nrows=window.height,
        ncols=window.width,
        nbpc=ceil_div(window.height, whole.nppbv or window.height),
        nbpr=ceil_div(window.width, whole.nppbh or window.width),
        **chip.fields,
    )
    if chip.tres == whole.tres:
        return header
    for area in AREAS[header.kind]:
        header = header._replace(**area_fields(area, b"", 0))
    # The link to the DES goes later, like that of every DES that did not arrive.
    header, overflows = place_tres(header, chip.tres, 1)
    if overflows:
        report("dropped the last TREs, to make room for those that say where the part lies")
    return header


def _packed(starts: Numbers, stops: Numbers) -> tuple[Numbers, Numbers]:
    """Return the blocks' offsets once nothing lies between them, and the spans that hold them."""
    starts, first, which = np.unique(starts, return_index=True, return_inverse=True)
    stops = stops[first]
    offsets = (stops - starts).cumsum() - (stops - starts)
    begins = np.flatnonzero(starts != np.roll(stops, 1))
    return offsets[which], np.stack([starts[begins], stops[np.roll(begins, -1) - 1]], axis=1)


def _segment(blocks: _MaskedBlocks, offsets: Numbers, spans: Numbers) -> SalvagedSegment:
    count, preamble = BlockLayout.of(blocks.header).block_count, blocks.preamble
    padded: Sequence[int] = ()
    if (is_padded := blocks.is_padded) is not None:
        padded = _records(count, blocks.numbers[is_padded], offsets[is_padded])
    mask = blocks.mask._replace(blocks=_records(count, blocks.numbers, offsets), padded=padded)
    table = bytes(mask._replace(data_offset=mask.size + len(preamble)))
    spans = np.concatenate([[[preamble.start, preamble.stop]], spans])
    return SalvagedSegment(blocks.header, table, blocks.file, spans)


def _records(count: int, numbers: Numbers, offsets: Numbers) -> Sequence[int]:
    records = np.full(count, NOT_RECORDED, np.uint32)
    records[numbers] = offsets
    return records.data
