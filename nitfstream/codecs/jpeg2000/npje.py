"""Coding to a rate, and the parameters of NPJE: the profile's preferred JPEG 2000 encoding.

The parameters are those that GDAL writes, as the profile's text (BPJ2K01) was not to hand. Tiles
are coded at the origin, by OpenJPEG itself where `openjpeg` finds it, and otherwise through Pillow.
"""

import io
import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from nitfstream.codecs.base import Data
from nitfstream.codecs.jpeg2000 import openjpeg
from nitfstream.codecs.jpeg2000.codestream import COD, CodestreamSegment, ImageGrid
from nitfstream.codecs.jpeg2000.coding_style import TileCoding
from nitfstream.codecs.jpeg2000.packets import LRCP, listed_lengths, plt_segments
from nitfstream.codecs.jpeg2000.tile_encoder import (
    LEVELS,
    PILLOW_DEPTH,
    CodedTile,
    TileEncoder,
    is_movable,
    levels_within_blocks,
)
from nitfstream.codecs.layout import BlockLayout, Pixels, Slot
from nitfstream.errors import UsageError
from nitfstream.format.compression import NPJE_BLOCK, NPJE_DEPTHS
from nitfstream.format.tre import Tre
from nitfstream.format.window import Window

VISUALLY_LOSSLESS = 3.9
LAYER_RATES = (
    *(0.03125, 0.0625, 0.125, 0.25, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0),
    *(1.1, 1.2, 1.3, 1.5, 1.7, 2.0, 2.3, 3.5, VISUALLY_LOSSLESS),
)
"""The bits a sample that a tile has by the end of each layer. A lossless one has a layer more."""

PROFILE_1 = 2
"""Rsiz, for the restrictions of 15444-1 table A.45."""

_CODE_BLOCK_EXPONENT = 6

# A thin tile spends its share on packet headers, and has few neighbours to predict from. So its
# last layer gets the share of a somewhat thicker tile, and some bytes for each band besides.
_THIN_SIDE = 64
_ADDED_SIDE = 16
_ADDED_BYTES = 256


def departures(frame: ImageGrid, coding: TileCoding) -> list[tuple[str, object, object]]:
    """Return each parameter that is not NPJE's, with its value and the one expected."""
    style, steps = coding.styles[0], {(each.step_y, each.step_x) for each in frame.components}
    parameters = (
        ("Rsiz", frame.capabilities, PROFILE_1),
        ("the subsampling", max(steps), (1, 1)),
        ("the progression order", coding.order, LRCP),
        ("Scod", coding.flags, 0),
        ("the colour transform", int(coding.transforms_colour), 0),
        ("the number of coding styles", len(set(coding.styles)), 1),
        ("the number of levels", style.levels, LEVELS),
        ("the code-block width", 1 << style.block_width, 1 << _CODE_BLOCK_EXPONENT),
        ("the code-block height", 1 << style.block_height, 1 << _CODE_BLOCK_EXPONENT),
        ("the code-block style", style.block_style, 0),
    )
    return [each for each in parameters if each[1] != each[2]]


def j2klra(bands: int, rates: Sequence[float]) -> Tre:
    """Return the TRE that describes an original NPJE codestream with layers of these rates."""
    layers = list(range(len(rates)))
    return Tre.from_fields(
        "J2KLRA", orig=0, nlevels_o=LEVELS, nbands_o=bands, layer_id=layers, bitrate=list(rates)
    )


def j2klra_faults(fields: Mapping[str, Any], coding: TileCoding) -> Iterator[str]:
    """Yield a message for each count in a J2KLRA that the codestream contradicts."""
    # An odd ORIG says that the codestream was cut down, and adds the counts of what is left.
    suffix = "i" if (fields.get("orig") or 0) % 2 else "o"
    levels = max(style.levels for style in coding.styles)
    for name, count in ("levels", levels), ("bands", len(coding.styles)), ("layers", coding.layers):
        if (stated := fields.get(key := f"n{name}_{suffix}")) not in (None, count):
            yield f"{key.upper()} is {stated} in J2KLRA, but the codestream has {count}"


class RateEncoder(TileEncoder):
    """Codes each tile to `rate` bits a sample, or losslessly without one."""

    cost = 64

    def __init__(self, layout: BlockLayout, rate: float | None) -> None:
        super().__init__(layout)
        if layout.nbpp > PILLOW_DEPTH:
            raise UsageError(
                f"NBPP is {layout.nbpp}, but a rate needs at most {PILLOW_DEPTH}", field="NBPP"
            )
        if not is_movable(layout):
            raise UsageError(
                f"the blocks are {layout.block_height} x {layout.block_width}, but a rate needs "
                "blocks whose sides are powers of two, such as 1024",
                field="NPPBH",
            )
        self.rates = self.layer_rates(math.inf if rate is None else rate)
        self._is_lossless = rate is None
        self._levels = levels_within_blocks(layout)
        self._model = self.code(np.zeros((layout.bands, 1, 1), layout.dtype), Window(0, 0, 1, 1))

    def layer_rates(self, rate: float) -> list[float]:
        return [rate]

    def model(self, rows: int | None) -> CodedTile:
        return self._model

    def own_coding(self, tile: CodedTile) -> tuple[CodestreamSegment, ...]:
        return () if tile.coding == self._model.coding else tile.coding

    def code(self, pixels: Pixels, window: Window) -> CodedTile:
        rates = [*self.rates[:-1], _rate_for_shape(self.rates[-1], *pixels.shape[1:])]
        depth, levels, reversible = self.layout.nbpp, self._levels, self._is_lossless
        if opj := openjpeg.library():
            ratios = _ratios(rates, depth)
            return CodedTile.lift(
                openjpeg.encode(opj, pixels, depth, ratios, levels=levels, reversible=reversible)
            )
        return _code_by_pillow(pixels, depth, rates, levels=levels, reversible=reversible)


class NpjeEncoder(RateEncoder):
    def __init__(self, layout: BlockLayout, rate: float | None) -> None:
        if layout.nbpp not in NPJE_DEPTHS:
            raise UsageError(
                f"NBPP is {layout.nbpp}, but NPJE is written with "
                f"{NPJE_DEPTHS[0]} to {NPJE_DEPTHS[-1]} bits",
                field="NBPP",
            )
        if (layout.block_height, layout.block_width) != NPJE_BLOCK:
            raise UsageError(
                f"the blocks are {layout.block_height} x {layout.block_width}, but those of NPJE "
                f"are {NPJE_BLOCK[0]} x {NPJE_BLOCK[1]}",
                field="NPPBH",
            )
        super().__init__(layout, rate)

    def layer_rates(self, rate: float) -> list[float]:
        return [*(each for each in LAYER_RATES if each < rate), rate]

    def model(self, rows: int | None) -> CodedTile:
        tile = super().model(rows)
        return tile._replace(frame=tile.frame._replace(capabilities=PROFILE_1))

    def tres(self) -> list[Tre]:
        # The lossless layer's rate is not known yet, so it is given as the depth, as GDAL does.
        return [j2klra(self.layout.bands, [min(rate, self.layout.nbpp) for rate in self.rates])]

    def passthrough(self, data: bytes, slot: Slot) -> Data:
        stored, tile = super().passthrough(data, slot), CodedTile.lift(data)
        styles = [[s for s in each.coding if s.marker == COD] for each in (tile, self._model)]
        if styles[0] != styles[1] or not tile.packet_lengths:
            raise UsageError(
                f"the block is not coded as this NPJE image is: with PLT, {len(self.rates)} layers "
                f"in LRCP order, {LEVELS} levels and the same wavelet"
            )
        return stored


def _rate_for_shape(rate: float, height: int, width: int) -> float:
    if min(height, width) >= _THIN_SIDE:
        return rate
    area = math.prod(side + _ADDED_SIDE * (side < _THIN_SIDE) for side in (height, width))
    return (rate * area + 8 * _ADDED_BYTES) / (height * width)


def _ratios(rates: Sequence[float], depth: int) -> list[float]:
    """Return OpenJPEG's compression ratio for each rate, where 0 takes all that is left."""
    return [depth / rate if rate < depth else 0 for rate in rates]


def _code_by_pillow(
    pixels: Pixels, depth: int, rates: Sequence[float], *, levels: int, reversible: bool
) -> CodedTile:
    """Code one 16-bit band at a time, holding the GIL. Each band gets the same rate."""
    from PIL import Image

    centred = pixels.astype(np.int32)
    if pixels.dtype.kind != "i":
        centred -= 1 << depth - 1
    if not reversible:
        # Quantization steps are fractions of the depth, so they scale back when SIZ gives less.
        centred <<= PILLOW_DEPTH - depth
    bands = []
    for band in (centred + (1 << PILLOW_DEPTH - 1)).astype("<u2"):
        Image.fromarray(band).save(
            stream := io.BytesIO(),
            "JPEG2000",
            no_jp2=True,
            tile_size=tuple(max(side, 1 << levels) for side in band.shape[::-1]),
            num_resolutions=levels + 1,
            quality_mode="rates",
            quality_layers=_ratios(rates, PILLOW_DEPTH),
            irreversible=not reversible,
            plt=True,
        )
        tile = CodedTile.lift(stream.getvalue())
        edges = accumulate(listed_lengths(tile.packet_lengths), initial=0)
        bands.append([tile.packets[start:stop] for start, stop in pairwise(edges)])
    # With one precinct to a resolution, LRCP has each band's packet in turn.
    packets = [packet for alike in zip(*bands, strict=True) for packet in alike]
    return tile._replace(packets=b"".join(packets), packet_lengths=plt_segments(map(len, packets)))
