"""I1: JPEG of a reduced image, enlarged to the size in the subheader.

The standard's filter is in N-0106-97, which was not available. The filter here is bicubic.
"""

import math
from dataclasses import replace

import numpy as np

from nitfstream.codecs.base import CorruptData, Cursor, Data, Decoder, Steps
from nitfstream.codecs.jpeg.frame import FrameHeader, ScanHeader
from nitfstream.codecs.jpeg.scan import merged
from nitfstream.codecs.jpeg.split import Splitter
from nitfstream.codecs.layout import BlockLayout, Pixels, Slot
from nitfstream.errors import FormatError
from nitfstream.format.window import Window
from nitfstream.frozen import frozen
from nitfstream.limits import check_limit

# A bicubic filter reads this many stored rows to each side.
_FILTER_REACH = 2


def split(cursor: Cursor, layout: BlockLayout) -> Steps:
    if layout.rows is not None and layout.blocks_across == layout.blocks_down == 1:
        layout = replace(layout, block_height=layout.rows, block_width=layout.cols)
    pixels = layout.block_height * layout.block_width * layout.block_bands
    check_limit(cursor.limits, "decoded_bytes", pixels * layout.dtype.itemsize, "an enlarged block")
    yield from _ReducedSplitter(cursor, layout).split()


@frozen
class _Enlarger:
    reduced: Decoder
    height: int
    width: int
    brightest: int
    damaged: tuple[range, ...]

    def __call__(self, data: Data) -> Pixels:
        try:
            return self._enlarge(self.reduced(data))
        except CorruptData as damage:
            rows = _enlarged_rows(damage.rows, damage.pixels.shape[1], self.height)
            raise CorruptData(str(damage), rows, self._enlarge(damage.pixels)) from None

    def _enlarge(self, stored: Pixels) -> Pixels:
        from PIL import Image

        pixels = np.empty((len(stored), self.height, self.width), stored.dtype)
        for source, target in zip(stored, pixels, strict=True):
            image = Image.fromarray(source if source.dtype == np.uint8 else source.astype(np.int32))
            enlarged = image.resize((self.width, self.height), Image.Resampling.BICUBIC)
            target[:] = np.asarray(enlarged).clip(0, self.brightest)
        for rows in self.damaged:
            pixels[:, rows.start : rows.stop] = 0
        return pixels


def _enlarged_rows(runs: tuple[range, ...], stored: int, height: int) -> tuple[range, ...]:
    """Return the rows of the enlarged image that depend on these runs of the `stored` rows."""
    scale = height / stored
    enlarged = (
        range(
            math.floor((run.start - _FILTER_REACH) * scale),
            math.ceil((run.stop + _FILTER_REACH) * scale),
        )
        for run in runs
    )
    return merged(enlarged, range(height))


class _ReducedSplitter(Splitter):
    def frame_window(self, frame: FrameHeader, slot: Slot) -> Window:
        height, width = self.layout.block_height, self.layout.block_width
        if not (0 < frame.height <= height and 0 < frame.width <= width):
            raise FormatError(
                f"the JPEG frame has {frame.height} x {frame.width} pixels, "
                f"which is no reduction of {height} x {width}"
            )
        return slot.window

    def strip_step(self, scan: ScanHeader) -> int:
        return 0

    def scale(self, scan: ScanHeader) -> int:
        return 1

    def block_rows(self, frame: FrameHeader, runs: tuple[range, ...]) -> tuple[range, ...]:
        return _enlarged_rows(runs, frame.height, self.layout.block_height)

    def block_decoder(self, decoder: Decoder, damaged: tuple[range, ...]) -> Decoder:
        layout = self.layout
        brightest = (1 << min(layout.nbpp, 12)) - 1
        return _Enlarger(decoder, layout.block_height, layout.block_width, brightest, damaged)
