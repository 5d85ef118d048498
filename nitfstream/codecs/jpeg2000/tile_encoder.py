"""`TileEncoder`: one tiled codestream, put together from codestreams of one tile each."""

from collections.abc import Iterable
from typing import NamedTuple, Self

from nitfstream import diagnostics
from nitfstream.codecs.base import Data
from nitfstream.codecs.encoder import BlockPosition, Encoder
from nitfstream.codecs.jpeg2000 import provisional
from nitfstream.codecs.jpeg2000.codestream import (
    EOC,
    MOST_TILES,
    OPENING,
    PLT,
    PPM,
    PPT,
    SOC,
    SOD,
    SOT_SIZE,
    Axis,
    CodestreamSegment,
    ImageGrid,
    LoneTile,
    SizComponent,
    TilePart,
    coding_segments,
    join,
    read_header,
)
from nitfstream.codecs.jpeg2000.coding_style import most_levels
from nitfstream.codecs.jpeg2000.decode import decode
from nitfstream.codecs.layout import BlockLayout, Pixels, Slot
from nitfstream.errors import FormatError, UsageError
from nitfstream.format.window import Window

LEVELS = 5
PILLOW_DEPTH = 16


class CodedTile(NamedTuple):
    frame: ImageGrid
    coding: tuple[CodestreamSegment, ...]
    packets: Data
    packet_lengths: tuple[CodestreamSegment, ...]
    """The PLT segments, if there are any."""

    @classmethod
    def lift(cls, codestream: Data) -> Self:
        """Take apart a codestream of one tile-part."""
        if codestream[: len(OPENING)] != OPENING or codestream[-2:] != EOC:
            raise FormatError("it is not a bare codestream from SOC to EOC")
        main, start = read_header(codestream, len(SOC))
        own, end = read_header(codestream, start + SOT_SIZE)
        part = TilePart.parse(codestream[start : start + SOT_SIZE])
        if part.size not in (0, len(codestream) - len(EOC) - start):
            raise FormatError("it has several tile-parts")
        if coding_segments(own) or any(segment.marker in (PPM, PPT) for segment in main + own):
            raise FormatError("it has packed packet headers, or a coding style in its tile-part")
        packets = memoryview(codestream)[end + 2 : -2]
        lengths = tuple(segment for segment in own if segment.marker == PLT)
        return cls(ImageGrid.parse(main[0].body), coding_segments(main), packets, lengths)


def tile_part(number: int, own: Iterable[CodestreamSegment], packets: Data) -> bytes:
    """Return the only tile-part of a tile, with the segments `own` in its header."""
    check_tile_count(number + 1)
    header = join(*own, SOD)
    size = SOT_SIZE + len(header) + len(packets)
    if size >> 32:
        raise UsageError("a JPEG 2000 block holds at most 4 GiB", field="NPPBV")
    return b"".join([bytes(TilePart(number, size)), header, packets])


class TileEncoder(Encoder):
    """Writes the codestream around the tiles, which a subclass codes with its library."""

    fills_edges = False

    def __init__(self, layout: BlockLayout) -> None:
        self.layout = layout
        self.components = (SizComponent(layout.nbpp, layout.pvtype == "SI"),) * layout.bands

    def code(self, pixels: Pixels, window: Window) -> CodedTile:
        raise NotImplementedError

    def model(self, rows: int | None) -> CodedTile:
        """Return a tile with the coding that the main header of an image of this height states."""
        raise NotImplementedError

    def own_coding(self, tile: CodedTile) -> tuple[CodestreamSegment, ...]:
        """Return the segments that a tile's header needs, because the main header may differ."""
        raise NotImplementedError

    def preamble(self, rows: int | None) -> bytes:
        layout, model = self.layout, self.model(rows)
        x, y = Axis(0, layout.cols, 0, layout.block_width), Axis(0, 0, 0, layout.block_height)
        frame = ImageGrid(x, y, self.components, model.frame.capabilities)
        frame = provisional.with_height(frame, rows or provisional.placeholder_height(frame))
        return provisional.main_header(frame, model.coding)

    def encode(self, pixels: Pixels, position: BlockPosition) -> Data:
        window = self._inside_image(position.slot)
        pixels = pixels[:, : window.height, : window.width]
        tile = self.code(pixels, window)
        assert (tile.frame.y.size, tile.frame.x.size) == pixels.shape[1:], "the axes were mixed up"
        return self._tile_part(tile, position.slot)

    def passthrough(self, data: bytes, slot: Slot) -> Data:
        """Turn a codestream of this block alone, without fill, into a tile-part."""
        window = self._inside_image(slot)
        try:
            tile = CodedTile.lift(data)
            halving = 1 << most_levels(len(tile.frame.components), tile.coding)
        except FormatError as error:
            raise UsageError(f"the JPEG 2000 block cannot be used: {error}") from error
        x, y, components, _ = tile.frame
        whole_bytes = self.components[0]._replace(depth=8 * self.layout.dtype.itemsize)
        is_padded = components != self.components and components == (whole_bytes,) * len(
            self.components
        )
        if is_padded and (y.size, x.size) == window[2:]:
            return self._recoded(tile, slot)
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
        return EOC

    def _inside_image(self, slot: Slot) -> Window:
        row, col, height, width = slot.window
        rows = self.layout.rows or row + height
        return Window(row, col, min(height, rows - row), min(width, self.layout.cols - col))

    def _tile_part(self, tile: CodedTile, slot: Slot) -> bytes:
        own, height = [*self.own_coding(tile), *tile.packet_lengths], tile.frame.y.size
        if self.layout.rows is None and not slot.window.col and height < slot.window.height:
            own.insert(0, provisional.height_comment(height))
        return tile_part(slot.number, own, tile.packets)

    def _recoded(self, tile: CodedTile, slot: Slot) -> Data:
        """Code again a block that has all the bits of its type, where the image has only ABPP."""
        depth, signed, _, _ = self.components[0]
        pixels = decode(LoneTile(tile.frame, tile.coding, (), [tile.packets]), threads=1)
        low = -(signed << depth - 1)
        inside = pixels.clip(low, low + (1 << depth) - 1)
        change = "was coded again" if (inside == pixels).all() else "was clipped and coded again"
        diagnostics.warn(
            f"a block of {tile.frame.components[0].depth} bits {change} in the {depth} of this "
            "image; give the blocks' depth as nbpp to store them as they are"
        )
        return self.encode(inside, BlockPosition(slot))


def _tiled_sides(layout: BlockLayout) -> list[int]:
    """Return a block's height and width, each only if there are several blocks that way."""
    sides = ((layout.blocks_down, layout.block_height), (layout.blocks_across, layout.block_width))
    return [size for count, size in sides if count != 1]


def levels_within_blocks(layout: BlockLayout) -> int:
    """Return the most levels with which every tile starts on a sample of the lowest resolution."""
    return min([LEVELS, *(side.bit_length() - 1 for side in _tiled_sides(layout))])


def is_movable(layout: BlockLayout) -> bool:
    """Tell whether a tile coded at the origin is valid at its true position.

    Wavelet phase, precincts and code-blocks all follow grids of powers of two from the origin, so
    they cut every tile alike only if its sides are powers of two as well.
    """
    return all(size.bit_count() == 1 for size in _tiled_sides(layout))


def check_tile_count(count: int) -> None:
    if count > MOST_TILES:
        raise UsageError(
            f"JPEG 2000 holds at most {MOST_TILES:,} blocks: choose larger ones",
            field="NBPR",
        )
