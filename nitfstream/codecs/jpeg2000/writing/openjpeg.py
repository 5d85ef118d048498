"""Tiles of JPEG 2000 Part 1, coded by OpenJPEG through imagecodecs or Pillow.

A reader that zooms out trusts the main header, so no tile may have fewer levels than that states.
imagecodecs gives a narrow tile fewer, so those at the edges go through Pillow. Where even Pillow
cannot keep the levels, the main header states those of the last tile, which has the fewest.
"""

import io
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
)
from nitfstream.codecs.layout import Layout, Pixels
from nitfstream.errors import UsageError
from nitfstream.format.window import Window

_THINNEST_LOSSY = 8  # OpenJPEG falls far short of its target on thinner tiles.
_SAMPLE_SIDE = 256  # The smallest tile to which imagecodecs gives all the levels.
_PILLOW_DEPTH = 16

# OpenJPEG's two guard bits overflow on saturated colour and on 1-bit data. Coding the samples as
# if they were deeper adds room, and the coded values are the same whatever depth SIZ then gives.
_HEADROOM = 2
_DEEPEST = 21  # Deeper samples can overflow OpenJPEG's 32-bit coefficients.


class Part1Encoder(TileEncoder):
    effort = 64

    def __init__(self, layout: Layout, decibels: int | None) -> None:
        super().__init__(layout, decibels)
        self._movable = is_movable(layout)
        self._is_deep = layout.nbpp > _PILLOW_DEPTH
        if layout.nbpp > (_DEEPEST if self._movable else _PILLOW_DEPTH):
            raise UsageError(
                f"got {layout.nbpp}, but JPEG 2000 is written with up to {_PILLOW_DEPTH} bits, "
                f"or {_DEEPEST} in blocks whose sides are powers of two",
                field="NBPP",
            )
        self._keeps_levels = self._movable and not self._is_deep
        self._full_side = min(layout.block_height, layout.block_width, _SAMPLE_SIDE)
        self._levels = min(LEVELS, self._full_side.bit_length() - 1)
        self._usual = self._blank(Window(0, 0, self._full_side, self._full_side))
        self._levels = most_levels(layout.bands, self._usual.coding)

    def model(self, rows: int) -> CodedTile:
        if self._keeps_levels:
            return self._usual
        layout = self.layout
        height, width = layout.block_height, layout.block_width
        top, left = (rows - 1) // height * height, (layout.cols - 1) // width * width
        height, width = min(rows - top, self._full_side), min(layout.cols - left, self._full_side)
        return self._blank(Window(top, left, height, width))

    def own_coding(self, tile: CodedTile) -> tuple[Segment, ...]:
        return () if self._keeps_levels and tile.coding == self._usual.coding else tile.coding

    def code(self, pixels: Pixels, window: Window) -> CodedTile:
        depth, signed, _, _ = self.components[0]
        centred = pixels.astype(np.int32, order="C")
        side = min(pixels.shape[1:])
        decibels = None
        if self.decibels and side >= _THINNEST_LOSSY:
            decibels = decibels_of_full_scale(self.decibels, [centred], depth)
        if not signed:
            centred -= 1 << depth - 1
        if self._movable and (side >= self._full_side or self._is_deep):
            return _code_at_origin(centred, depth, decibels, colour=self.layout.irep == "RGB")
        return _code_in_place(centred, depth, decibels, window, self._levels)

    def _blank(self, window: Window) -> CodedTile:
        return self.code(np.zeros((self.layout.bands, *window[2:]), self.layout.dtype), window)


def _code_at_origin(centred: Pixels, depth: int, decibels: int | None, colour: bool) -> CodedTile:
    import imagecodecs

    if decibels is None:
        depth += _HEADROOM
    # Bands go last, because imagecodecs takes planes one pixel wide for the rows of a grey image.
    samples = centred.transpose(1, 2, 0).astype(np.min_scalar_type(-(1 << depth - 1)), order="C")
    codestream = imagecodecs.jpeg2k_encode(
        samples,
        level=decibels,
        codecformat="j2k",
        planar=False,
        bitspersample=depth,
        resolutions=LEVELS + 1,
        reversible=decibels is None,
        mct=colour,
        numthreads=1,
    )
    return CodedTile.lift(bytes(codestream))


def _code_in_place(
    centred: Pixels, depth: int, decibels: int | None, window: Window, levels: int
) -> CodedTile:
    """Pillow can code at an offset, though one 16-bit band at a time and holding the GIL."""
    from PIL import Image

    options: dict[str, Any] = {}
    if decibels is not None:
        # Quantization steps are fractions of the depth, so they scale back when SIZ gives less.
        centred <<= _PILLOW_DEPTH - depth
        options = {"irreversible": True, "quality_mode": "dB", "quality_layers": [decibels]}
    # OpenJPEG writes out of bounds if a resolution has no samples.
    while (
        -window.row % (1 << levels) >= window.height or -window.col % (1 << levels) >= window.width
    ):
        levels -= 1
    corner = (window.col, window.row)
    # OpenJPEG bounds the levels by the size of a whole tile, however little of it the image fills.
    size = [max(side, 1 << levels) for side in centred.shape[:0:-1]]
    bands = []
    for band in (centred + (1 << _PILLOW_DEPTH - 1)).astype("<u2"):
        stream = io.BytesIO()
        Image.fromarray(band).save(
            stream,
            "JPEG2000",
            no_jp2=True,
            offset=corner,
            tile_offset=corner,
            tile_size=tuple(size),
            num_resolutions=levels + 1,
            progression="CPRL",
            **options,
        )
        bands.append(CodedTile.lift(stream.getvalue()))
    # In CPRL order, a tile's packets are those of its components end to end.
    return bands[0]._replace(packets=b"".join(band.packets for band in bands))
