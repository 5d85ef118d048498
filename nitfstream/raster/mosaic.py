"""`Mosaic`: blocks put together into the array that `read` returns.

Small neighbouring blocks are decoded together. Each call into numpy or a codec hands the GIL to
another thread, and winning it back takes longer than a small block does to decode.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from nitfstream.codecs.base import BlockGridDecoder, Data, StackingDecoder
from nitfstream.codecs.layout import Pixels, band_selector
from nitfstream.errors import LimitError, NitfError
from nitfstream.format.window import Window, intersection, slices
from nitfstream.limits import MIB, Limits, check_limit
from nitfstream.parser.events import Block, Event, Extent, Payload, data_of, payload_of
from nitfstream.raster.assembler import ImageAssembler
from nitfstream.raster.reorder import Region, assembled

_LARGEST_BLOCK = MIB // 2


class BlockRun(NamedTuple):
    """Blocks of one size and one decoder that lie side by side, both in the image and the file."""

    blocks: list[Block]

    @property
    def coded(self) -> Payload:
        first, last = data_of(self.blocks[0]).coded, data_of(self.blocks[-1]).coded
        if len(self.blocks) == 1:
            return first
        if isinstance(first, Extent) and isinstance(last, Extent):
            return Extent(first.start, last.stop)
        return b"".join([cast(Data, data_of(block).coded) for block in self.blocks])

    def decode(self, data: Data) -> Pixels:
        """Return an array of (blocks, bands, rows, columns)."""
        first = self.blocks[0]
        if len(self.blocks) == 1:
            return data_of(first).decode(data)[None]
        sizes = tuple(len(data_of(block).coded) for block in self.blocks)
        try:
            stack = cast(StackingDecoder, data_of(first).decoder).stack(data, sizes)
        except NitfError:
            # One by one, so that the error names the block at fault.
            spans = itertools.pairwise(itertools.accumulate(sizes, initial=0))
            pairs = zip(self.blocks, spans, strict=True)
            return np.stack(
                [data_of(block).decode(data[start:stop]) for block, (start, stop) in pairs]
            )
        height, width = data_of(first).shape
        return stack[:, :, :height, :width]

    def stacks(self, data: Data) -> Iterator[tuple[Window, Pixels]]:
        """Yield arrays like that of `decode` with their windows. Merged blocks are not joined."""
        first = self.blocks[0]
        row, col, height, width = first.window
        if not isinstance(decoder := data_of(first).decoder, BlockGridDecoder):
            yield Window(row, col, height, len(self.blocks) * width), self.decode(data)
            return
        grid = decoder.grid(data)
        block_height, block_width = grid.shape[-2:]
        whole, rest = divmod(width, block_width)
        for top in range(0, height, block_height):
            rows = min(block_height, height - top)
            stack = grid[top // block_height, :, :, :rows]
            if whole:
                yield Window(row + top, col, rows, width - rest), stack[:whole]
            if rest:
                edge = stack[whole : whole + 1, :, :, :rest]
                yield Window(row + top, col + width - rest, rows, rest), edge


def runs_of(blocks: Sequence[Block]) -> Iterator[BlockRun]:
    run: list[Block] = []
    most = 1
    for block in blocks:
        if run and not (len(run) < most and _continues(run[-1], block)):
            yield BlockRun(run)
            run = []
        if not run:
            most = (
                getattr(data_of(block).decoder, "stack_size", 1)
                if data_of(block).pixel_bytes <= _LARGEST_BLOCK
                else 1
            )
        run.append(block)
    if run:
        yield BlockRun(run)


def _continues(left: Block, right: Block) -> bool:
    row, col, height, width = left.window
    before, after = data_of(left), data_of(right)
    return (
        after.decoder is before.decoder
        and right.window == (row, col + width, height, width)
        and right.bands == left.bands
        and right.offset == left.offset + len(before.coded)
        and after.coded is payload_of(right)
        and before.coded is payload_of(left)
        and isinstance(after.coded, Extent) == isinstance(before.coded, Extent)
    )


Fetch: TypeAlias = Callable[[Sequence[Payload]], list[Data]]


class Mosaic:
    """The array being filled. `place` runs on one thread, and `paint` takes its blocks on any."""

    def __init__(self, assembler: ImageAssembler, limits: Limits) -> None:
        self._assembler = assembler
        self._limits = limits
        self._array: Pixels | None = None
        self._damaged: list[Block] = []
        self._regions: list[Region] = []

    def place(self, events: Iterable[Event]) -> Iterator[Block]:
        """Yield the blocks to paint, holding them back until the array's size is known."""
        assembler = self._assembler
        early: list[Block] = []
        for event in events:
            if assembler.follow(event) and isinstance(event, Block):
                if error := data_of(event).error:
                    raise error
                if self._array is not None:
                    yield event
                    continue
                early.append(event)
                size = assembler.coverage.samples * data_of(event).dtype.itemsize
                check_limit(self._limits, "read_bytes", size, "the image")
            assembler.check_sound()
            if early and (height := assembler.height):
                self._allocate((len(assembler.bands), height, assembler.cols), early[0])
                yield from early
                early = []

    def paint(self, blocks: Sequence[Block], fetch: Fetch) -> None:
        runs = list(runs_of(blocks))
        for run, data in zip(runs, fetch([run.coded for run in runs]), strict=True):
            first = run.blocks[0]
            for window, stack in run.stacks(data):
                window = self._assembler.in_whole_image(window, first.image)
                self._paint_stack(window, first.bands, stack)
            self._damaged += [block for block in run.blocks if data_of(block).damage]

    def collect(self, events: Iterable[Event]) -> None:
        """Gather the regions of a reduced image, in place of `place` and `paint`."""
        assembler = self._assembler
        for event in events:
            for region in assembler.sound_regions(event):
                self._regions.append(region)
                size = (
                    len(assembler.bands) * assembler.rows * assembler.cols * region.pixels.itemsize
                )
                check_limit(self._limits, "read_bytes", size, "the image")

    def result(self) -> Pixels:
        self._assembler.check_covered()
        for block in sorted(self._damaged, key=lambda block: block.offset):
            data_of(block).warn_of_damage()
        if self._array is None:
            assembler = self._assembler
            return assembled(
                self._regions, Window(0, 0, assembler.rows, assembler.cols), len(assembler.bands)
            )
        return self._array

    def _paint_stack(self, window: Window, stored_bands: tuple[int, ...], stack: Pixels) -> None:
        array, assembler = self._array, self._assembler
        assert array is not None
        wanted = assembler.selection.window or Window(0, 0, *array.shape[1:])
        part = intersection(window, wanted)
        assert part is not None
        count, _, height, width = stack.shape
        bands, picked = assembler.picks(stored_bands)
        target, planes = array[:, *slices(part, wanted)], band_selector(bands)
        side_by_side = stack.transpose(1, 2, 0, 3)[picked]
        if part == window:
            target.reshape(-1, height, count, width)[planes] = side_by_side
        else:
            joined = side_by_side.reshape(len(bands), height, -1)
            target[planes] = joined[:, *slices(part, window)]

    def _allocate(self, shape: tuple[int, int, int], block: Block) -> None:
        size = math.prod(shape) * data_of(block).dtype.itemsize
        check_limit(self._limits, "read_bytes", size, "the image")
        try:
            # Untouched pages cost nothing, so a false claim in the header takes no memory.
            self._array = np.empty(shape, data_of(block).dtype)
        except MemoryError:
            raise LimitError(f"the image needs {size:,} bytes, more than can be had") from None
