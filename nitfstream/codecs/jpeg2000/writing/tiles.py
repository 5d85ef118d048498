"""One tiled codestream, written a tile at a time from codestreams of one tile each."""

import math
from collections.abc import Iterable
from typing import NamedTuple, Self

from nitfstream.codecs.encoding import Encoder, Place
from nitfstream.codecs.jpeg2000 import markers
from nitfstream.codecs.jpeg2000.header import OPENING
from nitfstream.codecs.jpeg2000.markers import Axis, Component, Frame, Segment, TilePart
from nitfstream.codecs.jpeg2000.styles import most_levels
from nitfstream.codecs.layout import Layout, Pixels, Slot
from nitfstream.codecs.splitting import Data
from nitfstream.errors import FormatError, UsageError
from nitfstream.format.window import Window

LEVELS = 5


class CodedTile(NamedTuple):
    frame: Frame
    coding: tuple[Segment, ...]
    packets: Data

    @classmethod
    def lift(cls, codestream: Data) -> Self:
        """Take apart a codestream of one tile-part."""
        if codestream[: len(OPENING)] != OPENING or codestream[-2:] != markers.EOC:
            raise FormatError("it is not a bare codestream from SOC to EOC")
        main, start = markers.read_header(codestream, len(markers.SOC))
        own, end = markers.read_header(codestream, start + markers.SOT_SIZE)
        part = TilePart.parse(codestream[start : start + markers.SOT_SIZE])
        if part.size not in (0, len(codestream) - len(markers.EOC) - start):
            raise FormatError("it has several tile-parts")
        if markers.coding_segments(own) or any(
            segment.marker in (markers.PPM, markers.PPT) for segment in main + own
        ):
            raise FormatError("it has packed packet headers, or a coding style in its tile-part")
        packets = memoryview(codestream)[end + 2 : -2]
        return cls(Frame.parse(main[0].body), markers.coding_segments(main), packets)


class TileEncoder(Encoder):
    """The codestream around the tiles. A subclass codes the tiles with one library or another."""

    fills_edges = False
    needs_height = True

    def __init__(self, layout: Layout, decibels: int | None) -> None:
        self.layout = layout
        self.decibels = decibels
        """The peak signal-to-noise ratio to aim at, or None for lossless."""
        self.components = (Component(layout.nbpp, layout.pvtype == "SI"),) * layout.bands

    def code(self, pixels: Pixels, window: Window) -> CodedTile:
        raise NotImplementedError

    def model(self, rows: int) -> CodedTile:
        """A tile whose coding the main header of an image of this height states."""
        raise NotImplementedError

    def own_coding(self, tile: CodedTile) -> tuple[Segment, ...]:
        """What the tile's header has to state, because the main header may not."""
        raise NotImplementedError

    def preamble(self, rows: int | None) -> bytes:
        assert rows is not None
        layout, model = self.layout, self.model(rows)
        x, y = Axis(0, layout.cols, 0, layout.block_width), Axis(0, rows, 0, layout.block_height)
        frame = Frame(x, y, self.components, model.frame.capabilities)
        return markers.SOC + markers.join(frame, *model.coding)

    def encode(self, pixels: Pixels, place: Place) -> Data:
        window = self._inside_image(place.slot)
        pixels = pixels[:, : window.height, : window.width]
        tile = self.code(pixels, window)
        assert (tile.frame.y.size, tile.frame.x.size) == pixels.shape[1:], "the axes were mixed up"
        return self._tile_part(tile, place.slot)

    def adopt(self, data: bytes, slot: Slot) -> Data:
        """`data` is a codestream of this block alone, without fill."""
        window = self._inside_image(slot)
        try:
            tile = CodedTile.lift(data)
            halving = 1 << most_levels(len(tile.frame.components), tile.coding)
        except FormatError as error:
            raise UsageError(f"the JPEG 2000 block cannot be used: {error}") from error
        x, y, components, _ = tile.frame
        if (y.size, x.size, components, tile.frame.tiles) != (*window[2:], self.components, 1):
            raise UsageError(
                f"the JPEG 2000 block must be one tile of {self.layout.bands} x {window.height} x "
                f"{window.width} samples, {self.layout.nbpp}-bit {self.layout.pvtype}"
            )
        moves = is_movable(self.layout) and not (window.row % halving or window.col % halving)
        if (y.start, x.start) != window[:2] and not (moves and x.start == y.start == 0):
            raise UsageError(
                f"the JPEG 2000 block is not valid at row {window.row}, column {window.col}: "
                "code it with that offset"
            )
        return self._tile_part(tile, slot)

    def postamble(self) -> bytes:
        return markers.EOC

    def _inside_image(self, slot: Slot) -> Window:
        row, col, height, width = slot.window
        rows = self.layout.rows or row + height
        return Window(row, col, min(height, rows - row), min(width, self.layout.cols - col))

    def _tile_part(self, tile: CodedTile, slot: Slot) -> bytes:
        check_tile_count(slot.number + 1)
        own = markers.join(*self.own_coding(tile))
        size = markers.SOT_SIZE + len(own) + len(markers.SOD) + len(tile.packets)
        if size >> 32:
            raise UsageError("a JPEG 2000 block holds at most 4 GiB", field="NPPBV")
        return b"".join([bytes(TilePart(slot.number, size)), own, markers.SOD, tile.packets])


def decibels_of_full_scale(decibels: int, blocks: Iterable[Pixels], depth: int) -> int:
    """The libraries take the full depth as the peak, which would wipe out 11 bits stored in 16."""
    peak = max([255, *(max(int(pixels.max()), -int(pixels.min())) for pixels in blocks)])
    return decibels + max(0, round(20 * math.log10((1 << depth) / peak)))


def tiled_sides(layout: Layout) -> list[int]:
    """The height and the width of a block, each only if there are several blocks that way."""
    sides = ((layout.blocks_down, layout.block_height), (layout.blocks_across, layout.block_width))
    return [size for count, size in sides if count != 1]


def is_movable(layout: Layout) -> bool:
    """Whether a tile coded at the origin is valid at its true place.

    Wavelet phase, precincts and code-blocks all follow grids of powers of two from the origin, so
    they cut every tile alike only if its sides are powers of two as well.
    """
    return all(size.bit_count() == 1 for size in tiled_sides(layout))


def check_tile_count(count: int) -> None:
    if count > markers.MOST_TILES:
        raise UsageError(
            f"JPEG 2000 holds at most {markers.MOST_TILES:,} blocks: choose larger ones",
            field="NBPR",
        )
