"""Blocks that lie in a file, as masked image segments one below the other.

The offsets in a mask have 32 bits, so more blocks than fit go on in a further segment. It is
attached to the one above, and says where it lies as a chip of the whole does.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import IO, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nitfstream.codecs.layout import Layout
from nitfstream.format.chipping import Cut, chipped
from nitfstream.format.fields.shared_tables import AREAS
from nitfstream.format.header import Header
from nitfstream.format.mask import NOT_RECORDED, Mask
from nitfstream.format.window import Window
from nitfstream.rewrite.recoding import Report
from nitfstream.writer import geometry
from nitfstream.writer.headers import area_fields, place_tres

Numbers: TypeAlias = NDArray[np.int64]


class Remains(NamedTuple):
    """A segment. Its data field is `table`, and then each of the `spans` of `file`."""

    header: Header
    table: bytes
    file: IO[bytes]
    spans: Numbers
    """Rows of a start and a stop."""

    @property
    def length(self) -> int:
        return len(self.table) + int(np.diff(self.spans).sum())


class Blocks(NamedTuple):
    """The blocks that a masked image has. Each array has one entry for each."""

    header: Header
    mask: Mask
    """Only its pad code counts."""
    numbers: Numbers
    starts: Numbers
    stops: Numbers
    is_padded: NDArray[np.bool_] | None
    file: IO[bytes]
    preamble: range
    """What a codec needs before any block, such as a codebook."""

    def places(self) -> tuple[Numbers, ...]:
        """Each block's band (if bands lie apart), row and column."""
        layout = Layout.of(self.header)
        shape = layout.bands, layout.blocks_down or 0, layout.blocks_across
        return np.unravel_index(self.numbers, shape)


def row_runs(blocks: Blocks) -> list[range] | None:
    """The rows of blocks for each segment. None if one row is too large for any."""
    layout, room = Layout.of(blocks.header), geometry.LONGEST_MASKED
    assert layout.rows is not None
    count = -(-layout.rows // layout.block_height)
    if blocks.stops.max() - blocks.starts.min() <= room:
        return [range(count)]
    sizes = np.bincount(blocks.places()[1], blocks.stops - blocks.starts, count)
    above, tops = np.concatenate([[0], sizes.cumsum()]), [0]
    least, most = _fewest_rows(layout), geometry.FURTHEST_OFFSET // layout.block_height
    while above[-1] - above[top := tops[-1]] > room:
        fitting = int(above.searchsorted(above[top] + room, "right")) - 1
        tops.append(min(fitting, top + most, count - least))
        if tops[-1] - top < least:
            return None
    return [range(*pair) for pair in itertools.pairwise([*tops, count])]


def segments(blocks: Blocks, levels: Iterator[int], report: Report) -> list[Remains]:
    """`levels` are the display levels that are free for the segments after the first."""
    runs, whole = row_runs(blocks), blocks.header
    assert runs is not None
    if len(runs) == 1 and blocks.stops.max() - blocks.starts.min() <= geometry.LONGEST_MASKED:
        first = blocks.starts.min()
        spans = np.array([[first, blocks.stops.max()]])
        return [_segment(blocks, blocks.starts - first, spans)]
    height, parts = Layout.of(whole).block_height, list[Remains]()
    planes, downs, acrosses = blocks.places()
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


def top_left(header: Header, rows: int, cols: int, report: Report) -> Header:
    """The subheader of an image that is cut down to this size."""
    layout = Layout.of(header)
    if _fewest_rows(replace(layout, blocks_across=-(-cols // layout.block_width))) > 1:
        rows = max(rows, min(header.nrows, header.nppbv + 1))
    return _part(header, Window(0, 0, rows, cols), report)


def _fewest_rows(layout: Layout) -> int:
    """Bands may lie apart only in an image of several blocks (2500C table A-3, IMODE)."""
    return 2 if layout.block_bands < layout.bands and layout.blocks_across == 1 else 1


def _part(whole: Header, window: Window, report: Report) -> Header:
    chip = chipped(whole, Cut(whole.nrows, window))
    for loss in chip.losses:
        report(loss)
    header = whole._replace(
        nrows=window.height,
        ncols=window.width,
        nbpc=-(-window.height // (whole.nppbv or window.height)),
        nbpr=-(-window.width // (whole.nppbh or window.width)),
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
    """The offsets of blocks once nothing lies between them, and the spans that hold them."""
    starts, first, which = np.unique(starts, return_index=True, return_inverse=True)
    stops = stops[first]
    offsets = (stops - starts).cumsum() - (stops - starts)
    begins = np.flatnonzero(starts != np.roll(stops, 1))
    return offsets[which], np.stack([starts[begins], stops[np.roll(begins, -1) - 1]], axis=1)


def _segment(blocks: Blocks, offsets: Numbers, spans: Numbers) -> Remains:
    count, preamble = Layout.of(blocks.header).block_count, blocks.preamble
    padded: Sequence[int] = ()
    if (is_padded := blocks.is_padded) is not None:
        padded = _records(count, blocks.numbers[is_padded], offsets[is_padded])
    mask = blocks.mask._replace(blocks=_records(count, blocks.numbers, offsets), padded=padded)
    table = bytes(mask._replace(data_offset=mask.size + len(preamble)))
    spans = np.concatenate([[[preamble.start, preamble.stop]], spans])
    return Remains(blocks.header, table, blocks.file, spans)


def _records(count: int, numbers: Numbers, offsets: Numbers) -> Sequence[int]:
    records = np.full(count, NOT_RECORDED, np.uint32)
    records[numbers] = offsets
    return records.data
