"""Reading VQ: the codebook, then blocks of codes whose size is a matter of arithmetic."""

from functools import cache

import numpy as np

from nitfstream.codecs.blocks import walk_stored_blocks
from nitfstream.codecs.layout import Layout, Slot
from nitfstream.codecs.raw import RawDecoder, plane_step
from nitfstream.codecs.splitting import Cursor, Gap, Steps, Tile
from nitfstream.codecs.vq.reading.codebook import VqDecoder, read_kernels, unsigned
from nitfstream.codecs.vq.reading.sections import find_sections

# CADRG and CIB have this many colours. Some frames add a black one, for transparent pixels.
_RPF_COLOURS = 216


def split(cursor: Cursor, layout: Layout) -> Steps:
    return _Splitter(cursor, layout).split()


def _transparent_index(layout: Layout) -> int:
    """RPF's index one past the palette; 0 where there is no palette or no index to spare."""
    if layout.rpf_locations and layout.palette_size == _RPF_COLOURS + 1:
        return _RPF_COLOURS
    fits = layout.dtype.kind in "ui" and layout.palette_size <= np.iinfo(layout.dtype).max
    return layout.palette_size if fits else 0


class _Splitter:
    def __init__(self, cursor: Cursor, layout: Layout) -> None:
        self._cursor = cursor
        self._layout = layout
        self._planar = layout.imode not in ("P", "R")
        self._decoder = cache(self._new_decoder)

    def split(self) -> Steps:
        cursor, layout = self._cursor, self._layout
        layout.check_coverage()
        sections = yield from find_sections(cursor, layout)
        self._head = sections.head
        self._kernels = yield from read_kernels(cursor, layout, sections)
        self._step = plane_step(layout, cursor.strip_rows, self._kernels.shape[1])
        self._masked = sections.mask is not None
        yield Gap(sections.codes)
        yield from sections.notes
        yield from walk_stored_blocks(
            cursor, layout, self._split_block, sections.mask, _transparent_index(layout)
        )

    def _split_block(self, slot: Slot) -> Steps:
        block = slot.window
        if not self._step:
            yield self._tile(slot)
            return
        for bands in [(band,) for band in slot.bands] if self._planar else [slot.bands]:
            for top in range(0, block.height, self._step):
                height = min(self._step, block.height - top)
                yield self._tile(
                    Slot(slot.number, block._replace(row=block.row + top, height=height), bands)
                )

    def _tile(self, slot: Slot) -> Tile | Gap:
        decoder = self._decoder(len(slot.bands), slot.window.height)
        wanted = self._cursor.wanted
        # In a masked image, a wanted block may share the bytes of this one.
        if wanted and not self._masked and not wanted._overlap(slot.window):
            return Gap(decoder.codes.size)
        return Tile(decoder.codes.size, slot.window, slot.bands, decoder)

    def _new_decoder(self, bands: int, height: int) -> VqDecoder:
        head = self._head
        shape = (bands, height // self._kernels.shape[1], head.codes_per_row)
        codes = RawDecoder(shape, self._layout.imode, head.code_bits, unsigned(head.code_bits))
        return VqDecoder(codes, self._kernels, self._layout.dtype)
