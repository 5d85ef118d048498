"""Decoding small neighbouring blocks together.

This is fast because each call into numpy or a codec hands the GIL to another thread, and winning
it back takes longer than a small block does to decode.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np

from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.splitting import Abreast, Data, StackingDecoder
from nitfstream.errors import NitfError
from nitfstream.limits import MIB
from nitfstream.parser.events import Block, Extent, Payload

_LARGEST_BLOCK = MIB // 2


class Run(NamedTuple):
    """Blocks of one size and one decoder that lie side by side, both in the image and the file."""

    blocks: list[Block]

    @property
    def coded(self) -> Payload:
        first, last = self.blocks[0]._coded, self.blocks[-1]._coded
        if len(self.blocks) == 1:
            return first
        if isinstance(first, Extent) and isinstance(last, Extent):
            return Extent(first.start, last.stop)
        return b"".join([cast(Data, block._coded) for block in self.blocks])

    def decode(self, data: Data) -> Pixels:
        """An array of (blocks, bands, rows, columns)."""
        first = self.blocks[0]
        if isinstance(first._decoder, Abreast):
            each, sizes = first._decoder
            return each.stack(data, sizes)[:, :, : first.window.height]
        if len(self.blocks) == 1:
            return first._decode(data)[None]
        sizes = tuple(len(block._coded) for block in self.blocks)
        try:
            stack = cast(StackingDecoder, first._decoder).stack(data, sizes)
        except NitfError:
            # One by one, so that the error names the block at fault.
            spans = itertools.pairwise(itertools.accumulate(sizes, initial=0))
            pairs = zip(self.blocks, spans, strict=True)
            return np.stack([block._decode(data[start:stop]) for block, (start, stop) in pairs])
        height, width = first._shape
        return stack[:, :, :height, :width]


def runs_of(blocks: Sequence[Block]) -> Iterator[Run]:
    run: list[Block] = []
    most = 1
    for block in blocks:
        if run and not (len(run) < most and _continues(run[-1], block)):
            yield Run(run)
            run = []
        if not run:
            most = (
                getattr(block._decoder, "stack_size", 1)
                if block._pixel_bytes <= _LARGEST_BLOCK
                else 1
            )
        run.append(block)
    if run:
        yield Run(run)


def _continues(left: Block, right: Block) -> bool:
    row, col, height, width = left.window
    return (
        right._decoder is left._decoder
        and right.window == (row, col + width, height, width)
        and right.bands == left.bands
        and right.offset == left.offset + len(left._coded)
        and right._coded is right._payload
        and left._coded is left._payload
        and isinstance(right._coded, Extent) == isinstance(left._coded, Extent)
    )
