"""An alpha band or a mask as a pad value, where that says the same and no pixel has to change."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from nitfstream.codecs.layout import Pixels
from nitfstream.importing.rasters import Raster, blaming_the_input, side_by_side


def with_pad(raster: Raster, *, may_pad: bool) -> Raster:
    """`may_pad` is whether the output can have a pad value. An alpha band stays if it must."""
    if raster.alpha is None and raster.mask is None:
        return raster
    meaning, alpha = raster.meaning, raster.alpha
    colours = [at for at in range(len(meaning.bands)) if at != alpha]
    if alpha is not None:
        bands = [
            replace(b, colour=None) if at == alpha else b for at, b in enumerate(meaning.bands)
        ]
        raster = replace(raster, meaning=replace(meaning, bands=tuple(bands)))
    with blaming_the_input():
        pad, reason = _pad_value(raster, colours)
    if pad is None and reason is None:
        return raster  # Nothing is transparent.
    if not may_pad:
        reason = "this compression has no pad value"
    if reason:
        lost = "dropped the mask" if alpha is None else "the alpha band became an ordinary band"
        return raster.remarking(f"{lost}, so nothing is transparent: {reason}")
    return raster.changed(replace(meaning.subset(colours), pad=pad), lambda pixels: pixels[colours])


def _pad_value(raster: Raster, colours: list[int]) -> tuple[Any, str | None]:
    """The value that marks just the transparent pixels, or else the reason why none does."""
    pad = None
    for pixels, opacity, opaque in _with_opacity(raster, colours):
        if ((opacity != 0) & (opacity != opaque)).any():
            return None, "some pixels are only partly so"
        if not opacity.all():
            pad = pixels[0].flat[np.argmin(opacity)].item()
            break
    if pad is None:
        return None, None
    padded = replace(raster.meaning, pad=pad)
    for pixels, opacity, opaque in _with_opacity(raster, colours):
        if (opacity != np.where(padded.is_pad(pixels), 0, opaque)).any():
            return None, "no single value marks just the transparent pixels"
    return pad, None


def _with_opacity(raster: Raster, colours: list[int]) -> Iterator[tuple[Pixels, Pixels, int]]:
    """Each strip's colours and opacity, and the opacity that hides nothing."""
    if raster.mask:
        for pixels, mask in side_by_side([raster.strips(), raster.mask()]):
            yield pixels[colours], mask[0] != 0, 1
        return
    opaque = (1 << raster.meaning.bits) - 1
    for pixels in raster.strips():
        yield pixels[colours], pixels[raster.alpha], opaque
