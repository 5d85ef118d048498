"""Chips that lose nothing: whole JPEG blocks or NPJE tiles, copied without being decoded."""

from collections.abc import Callable, Mapping
from typing import IO, Any

from nitfstream.codecs.jpeg.crop import BlockMover
from nitfstream.codecs.jpeg2000 import npje, provisional
from nitfstream.codecs.jpeg2000.codestream import (
    EOC,
    PLT,
    PPT,
    SOD,
    SOT_SIZE,
    Axis,
    CodestreamSegment,
    coding_segments,
    read_header,
)
from nitfstream.codecs.jpeg2000.coding_style import TileCoding
from nitfstream.codecs.jpeg2000.decode import TileDecoder
from nitfstream.codecs.jpeg2000.tile_encoder import tile_part
from nitfstream.codecs.layout import BlockLayout
from nitfstream.errors import FormatError, UnsupportedError
from nitfstream.format.compression import NPJE_BLOCK, compression
from nitfstream.format.header import Header
from nitfstream.format.mask import NOT_RECORDED
from nitfstream.format.window import Window, ceil_div
from nitfstream.limits import check_limit
from nitfstream.parser.events import Anomaly, Block, Event, SegmentData, SegmentEnd, data_of
from nitfstream.parser.state import Selection
from nitfstream.raster.assembler import ImageAssembler
from nitfstream.rewrite.chip import claims_npje, cut_of, is_as_stored
from nitfstream.rewrite.transcode import Transcode, check_undamaged
from nitfstream.writer.assembler import FileAssembler
from nitfstream.writer.headers import Output, replay, with_more_tres
from nitfstream.writer.manifest import Planned

# The anomaly of blocks that are not JPEG streams, and so have to be decoded after all.
_PREFIXED = "jpeg-lengths"


def can_crop_losslessly(image: Header, selection: Selection, coding: Mapping[str, Any]) -> bool:
    """Return whether the chosen pixels are whole blocks of JPEG, or whole tiles of NPJE."""
    block = image.nppbv or image.nrows or 0, image.nppbh or image.ncols or 0
    cut = cut_of(selection, image)
    if selection.join:
        return False
    if image.ic == "C8" and claims_npje(image):
        is_whole = bool(image.nrows and not cut.changes(image))
        is_same = all(
            each in (("compression", "C8"), ("profile", "npje")) for each in coding.items()
        )
        return is_same and (is_whole or cut.takes_whole_blocks(image, block))
    return (
        compression(image.ic).has_jpeg_blocks
        and all(is_as_stored(image, *each) for each in coding.items())
        and cut.takes_whole_blocks(image, block)
    )


class BlockCopy:
    """Copies the coded blocks of a chip, or leaves them to `transcode` if they prove unfit."""

    def __init__(
        self,
        assembler: FileAssembler,
        pixels: ImageAssembler,
        subheader: Callable[[Header], Header],
        transcode: Transcode,
    ) -> None:
        self._assembler, self._pixels, self._subheader = assembler, pixels, subheader
        self._transcode = transcode
        self.is_decoded = False
        self._part: Planned | None = None

    def take(self, event: Event) -> Output:
        self.is_decoded = self.is_decoded or self._needs_decoding(event)
        if self.is_decoded:
            yield from self._transcode.take(event)
            return
        is_selected = self._pixels.follow(event)
        check_undamaged(self._pixels, event)
        if isinstance(event, SegmentEnd):
            self._pixels.check_covered()
            yield from self._close()
            assert self._part is not None
            yield from self._assembler.end(self._part)
        else:
            yield from self._copy(event, is_selected)

    def _needs_decoding(self, event: Event) -> bool:
        """Return whether an event shows that the blocks cannot be copied after all."""
        raise NotImplementedError

    def _copy(self, event: Event, is_selected: bool) -> Output:
        raise NotImplementedError

    def _close(self) -> Output:
        """Yield the last of the image's data."""
        raise NotImplementedError

    def _send(self, data: bytes) -> Output:
        assert self._part is not None
        yield from self._assembler.data(self._part, data)

    def _begin(self, header: Header, length: int | None = None) -> Output:
        self._part = Planned(header, length)
        self._assembler.manifest.add([self._part])
        yield from self._assembler.begin(self._part)


class JpegCopy(BlockCopy):
    """Copies the whole JPEG blocks of a chip.

    A mask lists every block's offset before the first block, so masked blocks wait in a spool.
    """

    _mover: BlockMover | None = None
    _spool: IO[bytes] | None = None
    _numbers = (0, 0)
    """The arriving block's number in the old image, and in the new."""

    def _needs_decoding(self, event: Event) -> bool:
        return isinstance(event, Anomaly) and event.code == _PREFIXED

    def _copy(self, event: Event, is_selected: bool) -> Output:
        if isinstance(event, Block):
            data = data_of(event)
            if data.error:
                raise data.error
            mover = self._mover = self._mover or self._start()
            mover.note(event.details)
            if is_selected and not event.absent:
                window = self._pixels.window
                self._numbers = _number(self._old, event), _number(self._new, event, window)
                assert isinstance(data.coded, bytes | memoryview)
                yield from self._put(mover.add(data.coded, data.decoder))
        elif isinstance(event, SegmentData) and self._mover and self._mover.held:
            yield from self._put(self._mover.add(event.raw))  # Strips below the image's last row.

    def _start(self) -> BlockMover:
        pixels = self._pixels
        old, (_, _, rows, cols) = BlockLayout.of(pixels.header), pixels.window
        self._header = self._subheader(pixels.header)._replace(
            nrows=rows,
            ncols=cols,
            nbpr=ceil_div(cols, old.block_width),
            nbpc=ceil_div(rows, old.block_height),
        )
        self._old, self._new = old, BlockLayout.of(self._header)
        self._spool = pixels.spool() if old.masked else None
        self._offsets: dict[int, int] = {}
        self._padded: set[int] = set()
        return BlockMover(self._new)

    def _put(self, block: bytes | None) -> Output:
        assert self._mover is not None
        check_limit(self._pixels.file.limits, "block_bytes", self._mover.held, "a block")
        if block and self._spool:
            old, new = self._numbers
            self._offsets[new] = self._spool.tell()
            self._spool.write(block)
            padded = self._pixels.mask.padded if self._pixels.mask else ()
            if padded and padded[old] != NOT_RECORDED:
                self._padded.add(new)
        elif block:
            if self._part is None:
                yield from self._begin(self._header)
            yield from self._send(block)

    def _close(self) -> Output:
        if self._mover is None or self._mover.held:
            raise FormatError("a JPEG block does not end with EOI, so it cannot be copied")
        if self._spool and (mask := self._pixels.mask):
            numbers = range(self._new.block_count)
            blocks = [self._offsets.get(n, NOT_RECORDED) for n in numbers]
            padded = [blocks[n] if n in self._padded else NOT_RECORDED for n in numbers]
            mask = mask._replace(blocks=blocks, padded=padded if mask.padded else ())
            table = bytes(mask._replace(data_offset=mask.size))
            yield from self._begin(self._header, len(table) + self._spool.tell())
            yield from self._send(table)
            for chunk in replay(self._spool):
                yield from self._send(chunk)


def _number(layout: BlockLayout, block: Block, within: Window | None = None) -> int:
    """Return a block's number in `layout`, whose image is the part `within` of the input's."""
    top, left = within[:2] if within else (0, 0)
    down = (block.window.row - top) // layout.block_height
    position = down * layout.blocks_across + (block.window.col - left) // layout.block_width
    if layout.block_bands == layout.bands:
        return position
    return position + block.bands[0] * (layout.block_count // layout.bands)


class TileCopy(BlockCopy):
    """Copies the tiles of a chip into a codestream of their own.

    A tile of 1024 pixels a side is coded alike anywhere on its grid, so only its number changes.
    The first tile shows whether the codestream is NPJE as its subheader says. If it is not,
    `transcode` takes over.
    """

    _has_chosen = False
    _count = 0

    def _needs_decoding(self, event: Event) -> bool:
        if self._has_chosen or not (isinstance(event, Block) and self._is_selected(event)):
            return False
        self._has_chosen = True
        return not self._is_npje(event)

    def _copy(self, event: Event, is_selected: bool) -> Output:
        if isinstance(event, Block) and is_selected:
            if error := data_of(event).error:
                raise error
            yield from self._copy_tile(event)

    def _close(self) -> Output:
        yield from self._send(EOC)

    def _is_selected(self, block: Block) -> bool:
        return self._pixels.selection.touches(block.image, block.window, block.bands)

    def _is_npje(self, block: Block) -> bool:
        decoder, header = data_of(block).decoder, self._pixels.header
        if not (isinstance(decoder, TileDecoder) and claims_npje(header) and _contents(block)):
            return False
        coding = TileCoding.in_force(len(block.bands), decoder.coding)
        faults = npje.j2klra_faults(header.tres["J2KLRA"].fields or {}, coding)
        return not (npje.departures(decoder.frame, coding) or any(faults))

    def _copy_tile(self, block: Block) -> Output:
        window, (height, width) = self._pixels.window, NPJE_BLOCK
        down, across = divmod(self._count, ceil_div(window.width, width))
        is_next = block.window[:2] == (window.row + down * height, window.col + across * width)
        if not (is_next and (contents := _contents(block))):
            raise UnsupportedError(
                f"the tile at row {block.window.row}, column {block.window.col} is not NPJE as the "
                f"first was; give the profile and a block of {height} to code the image again"
            )
        if self._part is None:
            yield from self._start(block)
        yield from self._send(tile_part(self._count, *contents))
        self._count += 1

    def _start(self, block: Block) -> Output:
        source, (_, _, rows, cols) = self._pixels.header, self._pixels.window
        decoder, (height, width) = data_of(block).decoder, NPJE_BLOCK
        assert isinstance(decoder, TileDecoder)
        header = with_more_tres(self._subheader(source), [source.tres["J2KLRA"]])._replace(
            nrows=rows, ncols=cols, nbpr=ceil_div(cols, width), nbpc=ceil_div(rows, height)
        )
        frame = decoder.frame._replace(x=Axis(0, cols, 0, width), y=Axis(0, rows, 0, height))
        yield from self._begin(header)
        yield from self._send(provisional.main_header(frame, decoder.coding))


def _contents(block: Block) -> tuple[list[CodestreamSegment], memoryview] | None:
    """Return the segments to keep and the packets of a tile, or None unless it is as in NPJE."""
    data = data_of(block)
    decoder = data.decoder
    if not isinstance(decoder, TileDecoder) or decoder.earlier_parts or decoder.packed_headers:
        return None
    assert isinstance(data.coded, bytes | memoryview)
    own, end = read_header(data.coded, SOT_SIZE)
    markers, (y, x) = {segment.marker for segment in own}, (decoder.frame.y, decoder.frame.x)
    is_in_place = (y.start, x.start, y.size, x.size) == block.window
    is_on_grid = not (y.start % NPJE_BLOCK[0] or x.start % NPJE_BLOCK[1])
    if not (is_in_place and is_on_grid and PLT in markers) or PPT in markers:
        return None
    kept = [*coding_segments(own), *(segment for segment in own if segment.marker == PLT)]
    return kept, memoryview(data.coded)[end + len(SOD) :]
