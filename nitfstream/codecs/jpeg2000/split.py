"""The walk over a codestream's tile-parts, which finds each tile and the end without seeking."""

import itertools
import re
from collections import Counter, deque
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from nitfstream.codecs.base import (
    AnomalyStep,
    CodedBlock,
    Cursor,
    Decoder,
    Gap,
    Masked,
    Steps,
    Waiting,
)
from nitfstream.codecs.blocks import Fill, pad_value, read_mask, walk_blocks
from nitfstream.codecs.jpeg2000 import provisional
from nitfstream.codecs.jpeg2000.codestream import (
    EOC,
    SOP_SIZE,
    SOT_SIZE,
    MainHeader,
    TilePart,
    await_header,
    check_frame,
    coding_segments,
    covers,
    listed_parts,
    opens_codestream,
    packed_headers,
    peek_main_header,
    read_header,
    tile_corners,
)
from nitfstream.codecs.jpeg2000.decode import (
    PacketDecoder,
    StoredPart,
    Target,
    TileDecoder,
    choose_detail,
    place_tiles,
    thread_count,
)
from nitfstream.codecs.jpeg2000.packet_fetch import PacketFetcher
from nitfstream.codecs.layout import BlockLayout, Slot
from nitfstream.errors import FormatError
from nitfstream.format.mask import HEAD_SIZE, NOT_RECORDED, Mask
from nitfstream.format.window import Window, intersection
from nitfstream.limits import check_limit

# Each tile is given its place up front, so their number must be in proportion to the data.
_FEW_TILES = 1024

_THROUGH_ISOT = 6
_SOP_OR_EOC = re.compile(rb"\xff[\x91\xd9]")


def split(cursor: Cursor, layout: BlockLayout) -> Steps:
    if layout.rows is None:
        yield from _split_growing(cursor, layout)
        return
    image = Window(0, 0, layout.rows, layout.cols)
    if layout.masked:
        yield from _split_masked(cursor, layout, image)
    else:
        main = _with_true_height((yield from peek_main_header(cursor)), layout.rows)
        yield from _CodestreamSplitter(cursor, layout, main, image, layout.all_bands).split()


def can_grow(cursor: Cursor, layout: BlockLayout) -> Waiting[bool]:
    """Tell whether the codestream can be split before NROWS is known. See `provisional`."""
    start = 0
    if layout.masked:
        yield from cursor.need(HEAD_SIZE)
        head = bytes(cursor.peek(0, HEAD_SIZE))
        if Mask.has_records(head):
            return False
        start = Mask.measure(head, 0)
    if not (yield from opens_codestream(cursor, start)):
        return False
    frame, segments, _ = yield from peek_main_header(cursor, start)
    return provisional.awaits_height(frame, segments)


def _with_true_height(main: MainHeader, rows: int) -> MainHeader:
    if provisional.awaits_height(main.frame, main.segments) and rows <= main.frame.y.stop:
        return main._replace(frame=provisional.with_height(main.frame, rows))
    return main


def _split_growing(cursor: Cursor, layout: BlockLayout) -> Steps:
    """Split a codestream with a placeholder height. Each tile comes at once, at its true size."""
    start = 0
    if layout.masked:
        mask = yield from read_mask(cursor, layout)
        start = mask.size
        yield Masked(mask)
    main = yield from peek_main_header(cursor, start)
    frame, coding, bands = main.frame, coding_segments(main.segments), layout.all_bands
    check_frame(frame, layout, Window(0, 0, frame.y.stop, layout.cols), len(bands))
    # The last row of tiles is not known to be the last, so no sample may reach beyond its tile.
    detail = choose_detail(cursor, layout, main, whole_field=False)
    yield Gap(main.end)
    for number in itertools.count():
        down, across = divmod(number, frame.x.tiles)
        yield from cursor.need(len(EOC))
        if number and not across and bytes(cursor.peek(0, len(EOC))) == EOC:
            yield Gap(len(EOC))
            return
        yield from cursor.need(SOT_SIZE)
        part = TilePart.parse(cursor.peek(0, SOT_SIZE))
        if not part.size or part != TilePart(number, part.size) or number >= frame.tiles:
            expected = "EOC" if number >= frame.tiles else f"tile {number} whole"
            raise FormatError(
                f"a JPEG 2000 image of unknown height continues with part {part.number} of tile "
                f"{part.tile}, expected {expected}"
            )
        if not across:
            end = yield from await_header(cursor, SOT_SIZE)
            own, _ = read_header(cursor.peek(0, end + 2), SOT_SIZE)
            top, height = down * frame.y.tile_size, provisional.tile_height(frame, own)
            if height < frame.y.tile_size:
                frame = provisional.with_height(frame, top + height)
            area = Window(top, 0, height, layout.cols)
            row = place_tiles(frame._replace(y=frame.y.tile(down)), area, None, detail)
        if across not in row:
            yield Gap(part.size)
            continue
        window, target = row[across]
        decoder = TileDecoder(
            frame=frame.tile(number),
            coding=coding,
            earlier_parts=(),
            packed_headers=b"",
            target=target,
            threads=1,
            limits=cursor.limits,
        )
        yield CodedBlock(part.size, window, bands, decoder, scale=1 << detail.halvings)


def _split_masked(cursor: Cursor, layout: BlockLayout, image: Window) -> Steps:
    """Split M8 in either form in use: one codestream less the absent tiles, or one a block."""
    mask = yield from read_mask(cursor, layout)
    main = yield from _first_header(cursor, mask)
    main = main and _with_true_height(main, image.height)
    if main and covers(main.frame, layout, image, layout.bands):
        codestream = _CodestreamSplitter(cursor, layout, main, image, layout.all_bands)
        yield Masked(mask)
        absent = [number for number, offset in enumerate(mask.blocks) if offset == NOT_RECORDED]
        if absent:
            pad = pad_value(mask, layout)
            codestream.leave_out(absent, layout.dtype.type(0) if pad is None else pad)
        yield from codestream.split()
    else:
        yield from _split_separate_blocks(cursor, layout, image, mask)


def _split_separate_blocks(cursor: Cursor, layout: BlockLayout, image: Window, mask: Mask) -> Steps:
    """Split an image that has a codestream for each block.

    A block at the edge may leave out its fill, unless a fuller one shares its codestream.
    """
    needed: dict[int, tuple[int, int]] = {}
    for number, offset in enumerate(mask.blocks):
        if inside := intersection(layout.slot(number).window, image):
            height, width = needed.get(offset, (0, 0))
            needed[offset] = max(height, inside.height), max(width, inside.width)

    def split_block(slot: Slot) -> Steps:
        area = intersection(slot.window, image) or slot.window
        if mask.blocks:
            area = Window(area.row, area.col, *needed.get(mask.blocks[slot.number], area[2:]))
        main = yield from peek_main_header(cursor)
        yield from _CodestreamSplitter(
            cursor, layout, main, area, slot.bands, whole_field=False
        ).split()

    yield from walk_blocks(cursor, layout, split_block)


def _first_header(cursor: Cursor, mask: Mask) -> Waiting[MainHeader | None]:
    """Find the first main header: after the mask table, at IMDATOFF, or in the first block."""
    first = min(mask.blocks, default=0)
    starts = {mask.size, mask.data_offset, mask.data_offset + first % NOT_RECORDED}
    for start in sorted(start for start in starts if start >= mask.size):
        if (yield from opens_codestream(cursor, start)):
            return (yield from peek_main_header(cursor, start))
    return None


@dataclass
class _OpenTile:
    """A tile that is needed and not yet complete."""

    window: Window
    target: Target
    parts: list[StoredPart] = field(default_factory=list)
    total: int = 0
    is_interleaved: bool = False
    """Whether another tile's parts have come between this one's."""


class _CodestreamSplitter:
    """Splits the codestream that holds `bands` of `area`."""

    def __init__(
        self,
        cursor: Cursor,
        layout: BlockLayout,
        main: MainHeader,
        area: Window,
        bands: tuple[int, ...],
        *,
        whole_field: bool = True,
    ) -> None:
        check_frame(main.frame, layout, area, len(bands))
        self._cursor = cursor
        self._layout = layout
        self._main = main
        self._bands = bands
        self._may_stop_early = bool(whole_field and cursor.gather and cursor.length)
        self._may_stop_early &= bool(cursor.wanted or cursor.reduce > 1)
        self._coding = coding_segments(main.segments)
        self._packed_headers = packed_headers(main.segments)
        self._listed = deque(listed_parts(main.segments))
        self._listed_totals = Counter(tile for tile, _ in self._listed)
        self._tile_count = main.frame.tiles
        if cursor.length is not None and self._tile_count > _FEW_TILES + cursor.length:
            raise FormatError(
                f"the JPEG 2000 codestream is said to have {self._tile_count:,} tiles, "
                f"which {cursor.length:,} bytes cannot hold"
            )
        detail = choose_detail(cursor, layout, main, whole_field=whole_field)
        self._scale = 1 << detail.halvings
        needed = cursor.wanted if whole_field else None
        placed = place_tiles(main.frame, area, needed, detail)
        self._open = {index: _OpenTile(*tile) for index, tile in placed.items()}
        self._tiles_needed = len(self._open)
        self._delivered: set[int] = set()
        self._absent: deque[tuple[int, CodedBlock]] = deque()
        self._held_bytes = 0
        self._latest_tile: int | None = None
        self._trusts_totals: bool | None = None

    def leave_out(self, blocks: Collection[int], fill: Any) -> None:
        """Deliver these blocks as absent, whatever the codestream has for them."""
        layout, corners = self._layout, tile_corners(self._main.frame)
        for number in blocks:
            block = layout.slot(number).window
            if len(corners) != layout.block_count or corners[number] != block[:2]:
                raise FormatError("the mask's blocks are not the JPEG 2000 tiles", field="BMRnBNDm")
            if tile := self._open.pop(number, None):
                decoder = Fill((len(self._bands), *tile.target.samples[2:]), fill)
                self._absent.append((number, self._tile(0, tile, decoder)._replace(absent=True)))

    def split(self) -> Steps:
        cursor = self._cursor
        yield from self._deliver_fetched()
        yield Gap(self._main.end)
        while cursor.offset != cursor.length:
            if self._may_stop_early and not self._open:
                assert cursor.length is not None
                yield from self._finish()
                yield Gap(cursor.length - cursor.offset)
                return
            yield from self._skip_listed_parts()
            yield from cursor.need(len(EOC))
            if bytes(cursor.peek(0, len(EOC))) == EOC:
                yield from self._finish()
                yield Gap(len(EOC))
                return
            yield from self._split_part()
        yield from self._finish()
        yield AnomalyStep("jpeg2000-end", "the JPEG 2000 codestream ends without an EOC marker")

    def _deliver_fetched(self) -> Steps:
        """Deliver the tiles of which only some packets are needed, if those can be fetched."""
        if (gather := self._cursor.gather) is None:
            return
        details = {index: tile.target.detail for index, tile in self._open.items()}
        wanted = {index: it for index, it in details.items() if it.halvings or it.part}
        for index, filtered in PacketFetcher(self._cursor, gather, self._main).tiles(wanted):
            yield from self._absent_before(index)
            tile = self._open.pop(index)
            yield self._tile(0, tile, PacketDecoder(filtered, tile.target, self._threads(tile)))

    def _skip_listed_parts(self) -> Steps:
        """Jump by TLM to the next tile that is needed, if that tile is where TLM says."""
        if not self._cursor.wanted or not self._listed or self._listed[0][0] in self._open:
            return
        count = distance = 0
        while len(self._listed) > 1 and self._listed[0][0] not in self._open:
            if distance + self._listed[0][1] + SOT_SIZE > self._cursor.limits.block_bytes:
                break
            count, distance = count + 1, distance + self._listed.popleft()[1]
        opening = bytes(TilePart(*self._listed[0]))[:-2]
        arrived = yield from self._cursor.has(distance + len(opening))
        if not arrived or bytes(self._cursor.peek(distance, distance + len(opening))) != opening:
            self._distrust_list()
        elif distance:
            for _ in range(count):
                next(self._packed_headers)
            yield Gap(distance)

    def _distrust_list(self) -> None:
        self._listed.clear()
        self._listed_totals.clear()

    def _split_part(self) -> Steps:
        cursor = self._cursor
        yield from cursor.need(SOT_SIZE)
        part = TilePart.parse(cursor.peek(0, SOT_SIZE))
        size = part.size or (yield from self._distance_to_eoc())
        if not self._listed or self._listed.popleft() != (part.tile, size):
            self._distrust_list()
        packed_headers = next(self._packed_headers)
        yield from self._absent_before(part.tile)
        if part.tile >= self._tile_count or part.tile in self._delivered:
            raise FormatError(
                f"part {part.number} belongs to JPEG 2000 tile {part.tile}, which "
                + ("is already complete" if part.tile in self._delivered else "does not exist")
            )
        tile, previous, self._latest_tile = self._open.get(part.tile), self._latest_tile, part.tile
        if tile is None:
            yield Gap(size)
            return
        if part.number != len(tile.parts):
            raise FormatError(
                f"JPEG 2000 tile {part.tile} continues with part {part.number}, "
                f"expected part {len(tile.parts)}"
            )
        check_limit(
            cursor.limits, "block_bytes", self._held_bytes + size, "unfinished JPEG 2000 tiles"
        )
        tile.total = part.total or tile.total
        tile.is_interleaved |= bool(part.number) and previous != part.tile
        if (yield from self._is_last(tile, part, size, packed_headers)):
            yield self._deliver(part.tile, size, packed_headers)
        else:
            yield from cursor.need(size)
            tile.parts.append(StoredPart(bytes(cursor.peek(0, size)), packed_headers))
            self._held_bytes += size
            yield Gap(size)

    def _is_last(
        self, tile: _OpenTile, part: TilePart, size: int, packed_headers: bytes
    ) -> Waiting[bool]:
        """Tell whether a tile ends with this part. Some writers state one part too few in TNsot.

        On a pipe, looking for another would hold the tile back, so the walk raises when it meets
        one. A walk for a window stops early, and has to look. The further part may come after
        those of other tiles, so the first tile's packets are counted to try its writer's TNsot.
        """
        cursor, count = self._cursor, part.number + 1
        if listed := self._listed_totals[part.tile]:
            return count >= max(listed, tile.total)
        if not tile.total or count < tile.total:
            return False
        if not cursor.wanted:
            self._may_stop_early = False
        if not (cursor.wanted or (cursor.gather and count > 1)):
            return True
        if tile.is_interleaved and cursor.wanted:
            return False
        opening = bytes(part)[:_THROUGH_ISOT]
        is_followed = yield from cursor.has(size + len(opening))
        if is_followed and bytes(cursor.peek(size, size + len(opening))) == opening:
            return False
        if not (cursor.wanted and is_followed):
            return True
        if self._trusts_totals is None:
            decoder = self._decoder(part.tile, tile, packed_headers)
            self._trusts_totals = not decoder.lacks_packets(cursor.peek(0, size))
        return self._trusts_totals

    def _distance_to_eoc(self) -> Waiting[int]:
        """Return the distance to EOC, for a tile-part that states no length.

        Coded data never holds a marker, but headers and SOP's counter can look like one.
        """
        cursor = self._cursor
        start = yield from await_header(cursor, SOT_SIZE)
        while (found := (yield from cursor.find(_SOP_OR_EOC, start))) is not None:
            if bytes(cursor.peek(found, found + 2)) == EOC:
                return found
            start = found + SOP_SIZE
        yield from cursor.need(cursor.arrived + 1)
        raise FormatError("the last JPEG 2000 tile-part has no length and no EOC marker")

    def _deliver(self, index: int, size: int = 0, packed_headers: bytes = b"") -> CodedBlock:
        tile = self._open.pop(index)
        self._delivered.add(index)
        self._held_bytes -= sum(len(part.data) for part in tile.parts)
        return self._tile(size, tile, self._decoder(index, tile, packed_headers))

    def _decoder(self, index: int, tile: _OpenTile, packed_headers: bytes) -> TileDecoder:
        return TileDecoder(
            frame=self._main.frame.tile(index),
            coding=self._coding,
            earlier_parts=tuple(tile.parts),
            packed_headers=packed_headers,
            target=tile.target,
            threads=self._threads(tile),
            limits=self._cursor.limits,
        )

    def _tile(self, size: int, tile: _OpenTile, decoder: Decoder) -> CodedBlock:
        return CodedBlock(size, tile.window, self._bands, decoder, scale=self._scale)

    def _threads(self, tile: _OpenTile) -> int:
        """Return how many threads decode a tile. Raise if the tile is too large to decode."""
        samples = len(self._bands) * tile.target.decoded_samples
        size = samples * self._layout.dtype.itemsize
        check_limit(self._cursor.limits, "decoded_bytes", size, "a JPEG 2000 tile")
        return thread_count(samples, self._tiles_needed)

    def _absent_before(self, index: int) -> Steps:
        while self._absent and self._absent[0][0] < index:
            yield self._absent.popleft()[1]

    def _finish(self) -> Steps:
        """Deliver the tiles that might have had a further part, and raise if any is missing."""
        for index, tile in list(self._open.items()):
            if len(tile.parts) >= max(1, tile.total):
                yield self._deliver(index)
        yield from self._absent_before(self._tile_count)
        if self._open:
            index, tile = next(iter(self._open.items()))
            raise FormatError(
                f"the JPEG 2000 codestream ends without part {len(tile.parts)} of tile {index}; "
                f"{len(self._open)} of {self._tile_count} tiles are missing or incomplete"
            )
