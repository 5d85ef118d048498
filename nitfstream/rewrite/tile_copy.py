"""`TileCopy`: the whole tiles of an NPJE image, in a chip, without decoding them."""

from collections.abc import Callable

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
from nitfstream.errors import UnsupportedError
from nitfstream.format.compression import NPJE_BLOCK
from nitfstream.format.header import Header
from nitfstream.format.window import ceil_div
from nitfstream.parser.events import Block, Event, SegmentEnd, data_of
from nitfstream.raster.assembler import ImageAssembler
from nitfstream.rewrite.chip import claims_npje
from nitfstream.rewrite.transcode import Transcode, check_undamaged
from nitfstream.writer.assembler import FileAssembler
from nitfstream.writer.headers import Output, with_more_tres
from nitfstream.writer.manifest import Planned


class TileCopy:
    """Copies the tiles of a chip into a codestream of their own.

    A tile of 1024 pixels a side is coded alike anywhere on its grid, so only its number changes.
    The first tile shows whether the codestream is NPJE as its subheader says. If it is not,
    `transcode` takes over.
    """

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
        self._has_chosen = False
        self._part: Planned | None = None
        self._count = 0

    def take(self, event: Event) -> Output:
        pixels = self._pixels
        if isinstance(event, Block) and not self._has_chosen and self._is_selected(event):
            self._has_chosen, self.is_decoded = True, not self._is_npje(event)
        if self.is_decoded:
            yield from self._transcode.take(event)
            return
        is_selected = pixels.follow(event)
        check_undamaged(pixels, event)
        if isinstance(event, Block) and is_selected:
            if error := data_of(event).error:
                raise error
            yield from self._copy(event)
        elif isinstance(event, SegmentEnd):
            pixels.check_covered()
            assert self._part is not None
            yield from self._assembler.data(self._part, EOC)
            yield from self._assembler.end(self._part)

    def _is_selected(self, block: Block) -> bool:
        return self._pixels.selection.touches(block.image, block.window, block.bands)

    def _is_npje(self, block: Block) -> bool:
        decoder, header = data_of(block).decoder, self._pixels.header
        if not (isinstance(decoder, TileDecoder) and claims_npje(header) and _contents(block)):
            return False
        coding = TileCoding.in_force(len(block.bands), decoder.coding)
        faults = npje.j2klra_faults(header.tres["J2KLRA"].fields or {}, coding)
        return not (npje.departures(decoder.frame, coding) or any(faults))

    def _copy(self, block: Block) -> Output:
        window, (height, width) = self._pixels.window, NPJE_BLOCK
        down, across = divmod(self._count, ceil_div(window.width, width))
        is_next = block.window[:2] == (window.row + down * height, window.col + across * width)
        if not (is_next and (contents := _contents(block))):
            raise UnsupportedError(
                f"the tile at row {block.window.row}, column {block.window.col} is not NPJE as the "
                f"first was; give the profile and a block of {height} to code the image again"
            )
        if self._part is None:
            yield from self._begin(block)
        assert self._part is not None
        yield from self._assembler.data(self._part, tile_part(self._count, *contents))
        self._count += 1

    def _begin(self, block: Block) -> Output:
        source, (_, _, rows, cols) = self._pixels.header, self._pixels.window
        decoder, (height, width) = data_of(block).decoder, NPJE_BLOCK
        assert isinstance(decoder, TileDecoder)
        header = with_more_tres(self._subheader(source), [source.tres["J2KLRA"]])._replace(
            nrows=rows, ncols=cols, nbpr=ceil_div(cols, width), nbpc=ceil_div(rows, height)
        )
        frame = decoder.frame._replace(x=Axis(0, cols, 0, width), y=Axis(0, rows, 0, height))
        self._part = Planned(header)
        self._assembler.manifest.add([self._part])
        yield from self._assembler.begin(self._part)
        yield from self._assembler.data(self._part, provisional.main_header(frame, decoder.coding))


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
