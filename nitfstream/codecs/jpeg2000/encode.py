"""Writing JPEG 2000: the choice of encoder, and those that are lossless or aim at a `quality`.

Part 1 tiles are coded by OpenJPEG. A reader that zooms out trusts the main header, so no tile may
have fewer levels than that states. imagecodecs gives a narrow tile fewer, so those at the edges go
through Pillow. Where even Pillow cannot keep the levels, the main header states those of the last
tile, which has the fewest.

High-Throughput tiles (ISO 15444-15) are coded by OpenJPH through imagecodecs. Every tile is coded
alike, because OpenJPH reads no coding style in a tile's own header. So one quantization step serves
the whole image, and is chosen from its first blocks.
"""

import io
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from nitfstream.codecs.encoder import Encoder, ImageSpec
from nitfstream.codecs.jpeg2000.codestream import CodestreamSegment
from nitfstream.codecs.jpeg2000.coding_style import most_levels
from nitfstream.codecs.jpeg2000.npje import VISUALLY_LOSSLESS, NpjeEncoder, RateEncoder
from nitfstream.codecs.jpeg2000.tile_encoder import (
    LEVELS,
    PILLOW_DEPTH,
    CodedTile,
    TileEncoder,
    check_tile_count,
    is_movable,
    levels_within_blocks,
)
from nitfstream.codecs.layout import BlockLayout, Pixels
from nitfstream.codecs.pixel_conversion import coded_depth
from nitfstream.errors import UsageError
from nitfstream.format.compression import NPJE_BLOCK, checked_profile, compression, jpeg2000_comrat
from nitfstream.format.window import Window

_THINNEST_LOSSY = 8  # OpenJPEG falls far short of its target on thinner tiles.
_SAMPLE_SIDE = 256  # The smallest tile to which imagecodecs gives all the levels.

# OpenJPEG's two guard bits overflow on saturated colour and on 1-bit data. Coding the samples as
# if they were deeper adds room, and the coded values are the same whatever depth SIZ then gives.
_HEADROOM = 2
_DEEPEST_PART1 = 21  # Deeper samples can overflow OpenJPEG's 32-bit coefficients.

_DEEPEST_HT = 16  # imagecodecs codes deeper samples as 32 bits, which OpenJPEG cannot read.

# Rounding to a step errs by the step over the root of 12. Values near 0 get twice the step.
_STEP_PER_ERROR = 3

# The inverse colour transform makes the error in red, green and blue this much larger.
_COLOUR_GAIN = 1.7

_LOWEST_RATE = 0.01  # The least that COMRAT can state.
_MOST_BANDS = 4095  # What imagecodecs takes.


def encoder(
    spec: ImageSpec,
    *,
    quality: int | None = None,
    rate: float | None = None,
    profile: str | None = None,
    pad: complex | None = None,
) -> Encoder:
    """Return an encoder that is lossless unless `quality` or `rate` is given."""
    profile = checked_profile(profile)
    _check_options(spec.ic, quality, rate, profile)
    if spec.dtype.kind not in "bui":
        raise UsageError(
            f"the pixels are {spec.dtype}, but JPEG 2000 holds integers", field="PVTYPE"
        )
    is_lossy = compression(spec.ic).is_lossy({"quality": quality, "rate": rate})
    if is_lossy and (spec.palette_size or spec.dtype.kind == "b"):
        option = "quality" if quality else "rate"
        raise UsageError(f"a paletted or bi-level image must be lossless: leave out {option}")
    if spec.bands > _MOST_BANDS:
        raise UsageError(
            f"the image has {spec.bands} bands, expected at most {_MOST_BANDS}", field="XBANDS"
        )
    if profile and not spec.block_chosen:
        spec = replace(spec, block=NPJE_BLOCK)
    # Plain JPEG 2000 keeps all of the type's bits, which the blocks of `write_encoded` may use.
    bits = spec.abpp if spec.pjust == "R" and (profile or rate) else None
    nbpp = spec.nbpp or coded_depth(spec.dtype, bits, pad)
    layout = spec.layout(nbpp=nbpp, imode="B", comrat=_comrat(nbpp, quality, rate, profile))
    check_tile_count(layout.blocks_across * (layout.blocks_down or 1))
    if profile or rate:
        return (NpjeEncoder if profile else RateEncoder)(layout, rate and float(rate))
    decibels = _QUALITIES[quality].decibels if quality else None
    if layout.compression.is_high_throughput:
        return _HighThroughputEncoder(layout, decibels)
    return _Part1Encoder(layout, decibels)


def _check_options(ic: str, quality: int | None, rate: float | None, profile: str | None) -> None:
    if quality is not None and quality not in tuple(_QUALITIES):
        raise UsageError(f"quality is {quality!r}, expected 1 to 5, or None for lossless")
    is_number = isinstance(rate, Real) and not isinstance(rate, bool)
    if rate is not None and not (is_number and _LOWEST_RATE <= rate <= PILLOW_DEPTH):
        raise UsageError(
            f"rate is {rate!r}, expected {_LOWEST_RATE} to {PILLOW_DEPTH} bits a sample, "
            "or None for lossless"
        )
    if quality and (rate or profile):
        clash = "give only one of them" if rate else "NPJE is made smaller with rate"
        raise UsageError(f"quality does not go with {'rate' if rate else 'profile'}: {clash}")
    if compression(ic).is_high_throughput and (rate or profile):
        name = "profile" if profile else "rate"
        raise UsageError(f"IC is {ic}, which has no {name} to set; choose jpeg2000", field="IC")


def _decibels_of_full_scale(decibels: int, blocks: Iterable[Pixels], depth: int) -> int:
    """Restate a signal-to-noise ratio for the blocks' own peak as one for the full depth.

    The libraries take the full depth as the peak, which would wipe out 11 bits stored in 16.
    """
    peak = max([255, *(max(int(pixels.max()), -int(pixels.min())) for pixels in blocks)])
    return decibels + max(0, round(20 * math.log10((1 << depth) / peak)))


class _Part1Encoder(TileEncoder):
    cost = 64

    def __init__(self, layout: BlockLayout, decibels: int | None) -> None:
        super().__init__(layout)
        self._decibels = decibels
        self._movable = is_movable(layout)
        self._is_deep = layout.nbpp > PILLOW_DEPTH
        if layout.nbpp > (_DEEPEST_PART1 if self._movable else PILLOW_DEPTH):
            raise UsageError(
                f"NBPP is {layout.nbpp}, but JPEG 2000 is written with up to {PILLOW_DEPTH} "
                f"bits, or {_DEEPEST_PART1} in blocks whose sides are powers of two",
                field="NBPP",
            )
        self._keeps_levels = self._movable and not self._is_deep
        self._full_side = min(layout.block_height, layout.block_width, _SAMPLE_SIDE)
        self._levels = min(LEVELS, self._full_side.bit_length() - 1)
        self._usual = self._blank(Window(0, 0, self._full_side, self._full_side))
        self._levels = most_levels(layout.bands, self._usual.coding)

    def model(self, rows: int | None) -> CodedTile:
        if self._keeps_levels:
            return self._usual
        layout = self.layout
        height, width = layout.block_height, layout.block_width
        rows = rows or height + 1  # No last row of tiles has fewer levels than this one.
        top, left = (rows - 1) // height * height, (layout.cols - 1) // width * width
        height, width = min(rows - top, self._full_side), min(layout.cols - left, self._full_side)
        return self._blank(Window(top, left, height, width))

    def own_coding(self, tile: CodedTile) -> tuple[CodestreamSegment, ...]:
        return () if self._keeps_levels and tile.coding == self._usual.coding else tile.coding

    def code(self, pixels: Pixels, window: Window) -> CodedTile:
        depth, signed, _, _ = self.components[0]
        centred = pixels.astype(np.int32, order="C")
        side = min(pixels.shape[1:])
        decibels = None
        if self._decibels and side >= _THINNEST_LOSSY:
            decibels = _decibels_of_full_scale(self._decibels, [centred], depth)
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
    """Code a tile at its offset with Pillow, one 16-bit band at a time and holding the GIL."""
    from PIL import Image

    options: dict[str, Any] = {}
    if decibels is not None:
        # Quantization steps are fractions of the depth, so they scale back when SIZ gives less.
        centred <<= PILLOW_DEPTH - depth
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
    for band in (centred + (1 << PILLOW_DEPTH - 1)).astype("<u2"):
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


class _HighThroughputEncoder(TileEncoder):
    cost = 16

    def __init__(self, layout: BlockLayout, decibels: int | None) -> None:
        super().__init__(layout)
        self._decibels = decibels
        if layout.nbpp > _DEEPEST_HT:
            raise UsageError(
                f"NBPP is {layout.nbpp}, but {layout.ic} is written with up to {_DEEPEST_HT} bits",
                field="NBPP",
            )
        levels = levels_within_blocks(layout)
        if not (is_movable(layout) and levels):
            raise UsageError(
                f"the blocks are {layout.block_height} x {layout.block_width}, but {layout.ic} "
                "is written in blocks whose sides are powers of two, such as 1024",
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
        if self._decibels:
            decibels = _decibels_of_full_scale(self._decibels, blocks, self.layout.nbpp)
            self._step = _STEP_PER_ERROR * 10 ** (-decibels / 20)
            if self.layout.irep == "RGB":
                self._step /= _COLOUR_GAIN
        side = max(2, 1 << self._levels)
        blank = np.zeros((self.layout.bands, side, side), self.layout.dtype)
        self._model = self.code(blank, Window(0, 0, side, side))

    def model(self, rows: int | None) -> CodedTile:
        return self._model

    def own_coding(self, tile: CodedTile) -> tuple[CodestreamSegment, ...]:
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
        """Return whole-byte samples whose coding means `pixels` once SIZ gives the true depth."""
        depth, signed, _, _ = self.components[0]
        size = np.min_scalar_type((1 << self._coded_depth) - 1).itemsize
        if depth == 8 * size:
            return pixels.astype(f"{'i' if signed else 'u'}{size}", copy=False)
        centred = pixels.astype(f"i{size}")
        if not signed:
            centred -= 1 << depth - 1
        # Quantization steps are fractions of the depth, so they scale back when SIZ gives less.
        return centred << 8 * size - depth if self._step else centred


def _choose_resolutions(layout: BlockLayout, most: int) -> tuple[int | None, int]:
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


class _Quality(NamedTuple):
    decibels: int
    """The peak signal-to-noise ratio to aim at."""
    comrat: str


_QUALITIES = {
    1: _Quality(30, "0050"),
    2: _Quality(35, "0100"),
    3: _Quality(40, "0200"),
    4: _Quality(45, "0275"),
    5: _Quality(50, "0350"),
}


def _comrat(nbpp: int, quality: int | None, rate: float | None, profile: str | None) -> str:
    """Return the COMRAT that precedes the pixels: the target, or the rate of a typical scene."""
    if rate:
        return jpeg2000_comrat("V" if profile and rate >= VISUALLY_LOSSLESS else "", rate)
    return f"N{10 * nbpp // 2:03}" if quality is None else _QUALITIES[quality].comrat
