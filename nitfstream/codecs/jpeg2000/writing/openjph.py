"""Tiles of High-Throughput JPEG 2000 (ISO 15444-15), coded by OpenJPH through imagecodecs.

Every tile is coded alike, because OpenJPH reads no coding style in a tile's own header. So one
quantization step serves the whole image, and is chosen from its first blocks.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nitfstream.codecs.jpeg2000.markers import Segment
from nitfstream.codecs.jpeg2000.styles import most_levels
from nitfstream.codecs.jpeg2000.writing.tiles import (
    LEVELS,
    CodedTile,
    TileEncoder,
    decibels_of_full_scale,
    is_movable,
    tiled_sides,
)
from nitfstream.codecs.layout import Layout, Pixels
from nitfstream.errors import UsageError
from nitfstream.format.window import Window

_DEEPEST = 16  # imagecodecs codes deeper samples as 32 bits, which OpenJPEG cannot read.

# Rounding to a step errs by the step over the root of 12. Values near 0 get twice the step.
_STEP_PER_ERROR = 3


class HighThroughputEncoder(TileEncoder):
    effort = 16

    def __init__(self, layout: Layout, decibels: int | None) -> None:
        super().__init__(layout, decibels)
        if layout.nbpp > _DEEPEST:
            raise UsageError(
                f"got {layout.nbpp}, but {layout.ic} is written with up to {_DEEPEST} bits",
                field="NBPP",
            )
        levels = min([LEVELS, *(side.bit_length() - 1 for side in tiled_sides(layout))])
        if not (is_movable(layout) and levels):
            raise UsageError(
                f"got blocks of {layout.block_height} x {layout.block_width}, but {layout.ic} is "
                "written in blocks whose sides are powers of two, such as 1024",
                field="NPPBH",
            )
        self._resolutions, self._levels = _choose_resolutions(layout, levels)
        # Without levels, OpenJPH's lossless coding lacks a bit-plane for the lowest value, and
        # gives the middle value in its place. Coding the samples as deeper ones adds that plane.
        self._coded_depth = layout.nbpp + (not self._levels and not decibels)
        self.training_blocks = 1 if decibels else 0
        self.train([])

    def train(self, blocks: Sequence[Pixels]) -> None:
        self._step = None
        if self.decibels:
            decibels = decibels_of_full_scale(self.decibels, blocks, self.layout.nbpp)
            self._step = _STEP_PER_ERROR * 10 ** (-decibels / 20)
        side = max(2, 1 << self._levels)
        blank = np.zeros((self.layout.bands, side, side), self.layout.dtype)
        self._model = self.code(blank, Window(0, 0, side, side))

    def model(self, rows: int) -> CodedTile:
        return self._model

    def own_coding(self, tile: CodedTile) -> tuple[Segment, ...]:
        if tile.coding != self._model.coding:
            raise UsageError(
                f"the block is not coded as this {self.layout.ic} image is: by OpenJPH's defaults, "
                f"with {self._levels} levels"
            )
        return ()

    def code(self, pixels: Pixels, window: Window) -> CodedTile:
        import imagecodecs

        is_colour = self.layout.irep == "RGB"
        samples = self._in_whole_bytes(pixels)
        # The colour transform needs the bands last. So do planes one pixel wide, which imagecodecs
        # would take for the rows of a grey image.
        planar = not is_colour and len(samples) > 1 and samples.shape[2] > 1
        # Only releases that take bitspersample give no levels, and so need more than 16 bits.
        depth: dict[str, Any] = {"bitspersample": self._coded_depth} if samples.itemsize > 2 else {}
        codestream = imagecodecs.htj2k_encode(
            samples if planar else samples.transpose(1, 2, 0),
            level=self._step,
            rgb=is_colour,
            planar=planar,
            resolutions=self._resolutions,
            reversible=self._step is None,
            **depth,
        )
        return CodedTile.lift(bytes(codestream))

    def _in_whole_bytes(self, pixels: Pixels) -> Pixels:
        """Samples of whole bytes whose coding means `pixels` once SIZ gives the true depth."""
        depth, signed, _, _ = self.components[0]
        size = np.min_scalar_type((1 << self._coded_depth) - 1).itemsize
        if depth == 8 * size:
            return pixels.astype(f"{'i' if signed else 'u'}{size}", copy=False)
        centred = pixels.astype(f"i{size}")
        if not signed:
            centred -= 1 << depth - 1
        # Quantization steps are fractions of the depth, so they scale back when SIZ gives less.
        return centred << 8 * size - depth if self._step else centred


def _choose_resolutions(layout: Layout, most: int) -> tuple[int | None, int]:
    """Return a `resolutions` argument that gives every tile the same levels, and their number.

    The argument's meaning depends on the release of imagecodecs, so each value is tried out. It
    counts levels before 2026.11.11 and resolutions since. From 2026.6.26 a thin tile gets fewer
    than were asked for, unless the argument is None. The number is at most `most`.
    """
    full_side = 1 << LEVELS
    # An image of unknown height may end with a tile of one row.
    last_height = ((layout.rows or 1) - 1) % layout.block_height + 1
    last_width = (layout.cols - 1) % layout.block_width + 1
    thinnest = min(last_height, last_width, full_side)
    for resolutions in (None, *range(most + 1, 0, -1)):
        levels = _levels_given(full_side, resolutions)
        if levels <= most and levels == _levels_given(thinnest, resolutions):
            return resolutions, levels
    raise UsageError(
        f"this release of imagecodecs cannot code blocks of {layout.block_height} x "
        f"{layout.block_width} and the thinner ones at the edges alike: "
        f"choose blocks of {full_side} pixels a side or more",
        field="NPPBH",
    )


def _levels_given(side: int, resolutions: int | None) -> int:
    """Return how many levels imagecodecs gives a square tile."""
    import imagecodecs

    codestream = imagecodecs.htj2k_encode(np.zeros((side, side), np.uint8), resolutions=resolutions)
    return most_levels(1, CodedTile.lift(bytes(codestream)).coding)
