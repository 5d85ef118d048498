"""A chip of whole JPEG blocks, which go into the new file without being decoded."""

from collections.abc import Callable, Mapping
from typing import IO, Any

from nitfstream.codecs.jpeg.cutting import COMPRESSIONS, BlockMover
from nitfstream.codecs.layout import Layout
from nitfstream.errors import FormatError
from nitfstream.format.header import Header
from nitfstream.format.mask import NOT_RECORDED
from nitfstream.format.window import Window
from nitfstream.parser.events import Anomaly, Block, Event, SegmentData, SegmentEnd
from nitfstream.parser.selection import Selection
from nitfstream.raster.view import View
from nitfstream.rewrite.chips import cut_of
from nitfstream.rewrite.segments import Recode, check_undamaged
from nitfstream.writer.composer import Composer
from nitfstream.writer.manifest import Planned
from nitfstream.writer.output import Output, replay

# These blocks are not JPEG streams, so they have to be decoded after all.
_PREFIXED = "jpeg-lengths"


def can_move_blocks(image: Header, selection: Selection, coding: Mapping[str, Any]) -> bool:
    block = image.nppbv or image.nrows or 0, image.nppbh or image.ncols or 0
    same = {"compression": (image.ic,), "block": (block, *set(block[:1]) & set(block[1:]))}
    return (
        image.ic in COMPRESSIONS
        and all(value in same.get(name, ()) for name, value in coding.items())
        and cut_of(selection, image).takes_whole_blocks(image, block)
    )


class MoveBlocks:
    """A mask lists every block's offset before the first, so masked blocks wait in a spool."""

    def __init__(
        self, composer: Composer, view: View, subheader: Callable[[Header], Header], recode: Recode
    ) -> None:
        self._composer, self._view, self._subheader = composer, view, subheader
        self._recode = recode
        self.is_decoded = False
        self._mover: BlockMover | None = None
        self._part: Planned | None = None
        self._spool: IO[bytes] | None = None
        self._offsets: dict[int, int] = {}
        self._padded: set[int] = set()
        self._numbers = (0, 0)
        """Those of the block that is arriving, in the old image and in the new."""

    def take(self, event: Event) -> Output:
        self.is_decoded |= isinstance(event, Anomaly) and event.code == _PREFIXED
        if self.is_decoded:
            yield from self._recode.take(event)
            return
        view = self._view
        is_selected = view.follow(event)
        check_undamaged(view, event)
        if isinstance(event, Block):
            if event._refusal:
                raise event._refusal
            mover = self._mover = self._mover or self._start()
            mover.note(event.details)
            if is_selected and not event.absent:
                self._numbers = _number(self._old, event), _number(self._new, event, view.window)
                assert isinstance(event._coded, bytes | memoryview)
                yield from self._put(mover.add(event._coded, event._decoder))
        elif isinstance(event, SegmentData) and self._mover and self._mover.held:
            yield from self._put(self._mover.add(event.raw))  # Strips below the image's last row.
        elif isinstance(event, SegmentEnd):
            view.check_covered()
            yield from self._close()

    def _start(self) -> BlockMover:
        view = self._view
        old, (_, _, rows, cols) = Layout.of(view.header), view.window
        self._header = self._subheader(view.header)._replace(
            nrows=rows,
            ncols=cols,
            nbpr=-(-cols // old.block_width),
            nbpc=-(-rows // old.block_height),
        )
        self._old, self._new = old, Layout.of(self._header)
        self._spool = view.spool() if old.masked else None
        return BlockMover(self._new)

    def _put(self, block: bytes | None) -> Output:
        assert self._mover is not None
        self._view.file.limits._check("block_bytes", self._mover.held, "a block")
        if block and self._spool:
            old, new = self._numbers
            self._offsets[new] = self._spool.tell()
            self._spool.write(block)
            padded = self._view.mask.padded if self._view.mask else ()
            if padded and padded[old] != NOT_RECORDED:
                self._padded.add(new)
        elif block:
            yield from self._send(block)

    def _send(self, data: bytes, length: int | None = None) -> Output:
        if self._part is None:
            self._part = Planned(self._header, length)
            self._composer.manifest.add([self._part])
            yield from self._composer.begin(self._part)
        yield from self._composer.data(self._part, data)

    def _close(self) -> Output:
        if self._mover is None or self._mover.held:
            raise FormatError("a JPEG block does not end with EOI, so it cannot be copied")
        if self._spool and (mask := self._view.mask):
            numbers = range(self._new.block_count)
            blocks = [self._offsets.get(n, NOT_RECORDED) for n in numbers]
            padded = [blocks[n] if n in self._padded else NOT_RECORDED for n in numbers]
            mask = mask._replace(blocks=blocks, padded=padded if mask.padded else ())
            table = bytes(mask._replace(data_offset=mask.size))
            yield from self._send(table, len(table) + self._spool.tell())
            for chunk in replay(self._spool):
                yield from self._send(chunk)
        assert self._part is not None
        yield from self._composer.end(self._part)


def _number(layout: Layout, block: Block, within: Window | None = None) -> int:
    """The block's number in the image that is `within` the one that it came in."""
    top, left = within[:2] if within else (0, 0)
    down = (block.window.row - top) // layout.block_height
    position = down * layout.blocks_across + (block.window.col - left) // layout.block_width
    if layout.block_bands == layout.bands:
        return position
    return position + block.bands[0] * (layout.block_count // layout.bands)
