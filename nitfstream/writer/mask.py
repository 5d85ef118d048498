"""Which blocks of a masked image are left out, and the mask table that says so."""

from collections.abc import Collection, Sequence
from typing import Any, Self

import numpy as np

from nitfstream import diagnostics
from nitfstream.codecs.blocks import pad_code, pad_value
from nitfstream.codecs.encoder import Encoder
from nitfstream.codecs.layout import BlockLayout, Pixels
from nitfstream.errors import UsageError
from nitfstream.format.mask import NOT_RECORDED, Mask
from nitfstream.frozen import frozen
from nitfstream.writer.peers import fills_with_pad


@frozen
class MaskBuilder:
    encoder: Encoder
    pad: Any
    absent: frozenset[int]
    """The numbers of the blocks that the caller declared absent."""
    is_known: bool
    """Whether the table can go out before the blocks."""
    stores_pad: bool = False
    """Whether even a block of nothing but pad pixels is stored."""

    @classmethod
    def plan(
        cls,
        encoder: Encoder,
        pad: complex | None,
        absent: Collection[tuple[int, int]] | None,
        top: int,
        rows: int | None,
    ) -> Self:
        """Plan the mask of the segment that starts at row `top` of an image of `rows`."""
        layout = encoder.layout
        numbers = set()
        for down, across in absent or ():
            inside = down >= 0 and (rows is None or down * layout.block_height < rows)
            if not inside or not 0 <= across < layout.blocks_across:
                raise UsageError(f"there is no block {(down, across)}", field="BMRnBNDm")
            down -= top // layout.block_height
            if 0 <= down < (layout.blocks_down or down + 1):
                planes = range(layout.bands // layout.block_bands)
                first = down * layout.blocks_across + across
                numbers |= {
                    first + n * (layout.blocks_down or 0) * layout.blocks_across for n in planes
                }
        if pad is not None:
            pad = _within_range(pad, layout)
        is_known = absent is not None and pad is None and bool(encoder.block_size and layout.rows)
        stores_pad = (absent is not None and not absent) or not fills_with_pad(layout, pad)
        builder = cls(encoder, pad, frozenset(numbers), is_known, stores_pad)
        if pad is not None:
            builder._check_pad()
        return builder

    @property
    def lists_blocks(self) -> bool:
        """Whether the table has a record for each block, so that blocks can be left out.

        JPEG 2000 of unknown height has none, or it could not go out until its last row.
        """
        layout = self.encoder.layout
        return bool(layout.rows or self.absent or layout.compression.has_separate_blocks)

    def pad_pixels(self, pixels: Pixels) -> Pixels:
        is_pad: Pixels = np.isnan(pixels) if self.pad != self.pad else pixels == self.pad
        return is_pad

    def known_table(self) -> bytes:
        if not self.lists_blocks:
            return self.table([], (), 0)
        layout, size = self.encoder.layout, self.encoder.block_size or 0
        stored = iter(range(0, size * layout.block_count, size))
        offsets = [None if n in self.absent else next(stored) for n in range(layout.block_count)]
        return self.table(offsets, (), len(self.encoder.preamble(layout.rows)))

    def table(self, offsets: Sequence[int | None], padded: Collection[int], preamble: int) -> bytes:
        layout = self.encoder.layout
        blocks = [NOT_RECORDED if offset is None else offset for offset in offsets]
        mask = Mask(
            data_offset=0,
            pad_bits=0 if self.pad is None else layout.nbpp,
            pad_code=b"" if self.pad is None else pad_code(self.pad, layout),
            blocks=blocks,
            padded=[]
            if self.pad is None
            else [at if n in padded else NOT_RECORDED for n, at in enumerate(blocks)],
        )
        return bytes(mask._replace(data_offset=mask.size + preamble))

    def _check_pad(self) -> None:
        layout = self.encoder.layout
        try:
            stored = pad_value(Mask(0, layout.nbpp, pad_code(self.pad, layout), (), ()), layout)
        except (TypeError, ValueError, OverflowError):
            stored = None
        if stored is None or not self.pad_pixels(np.array(stored)):
            raise UsageError(f"pad is {self.pad!r}, which is no value of this image", field="TPXCD")


def _within_range(pad: complex, layout: BlockLayout) -> complex:
    """Return the pad value as stored: an infinity, with a warning, if the type cannot hold it."""
    if layout.dtype.kind not in "fc" or not isinstance(pad, float):
        return pad
    with np.errstate(over="ignore"):
        stored: complex = np.array(pad).astype(layout.dtype).item()
    if np.isfinite(pad) and np.isinf(stored):
        diagnostics.warn(f"pad is {pad!r}, which {layout.dtype} cannot hold, so {stored} is stored")
        return stored
    return pad
