"""From stored values to the colours that they show (2500C table A-3), as RGBA or a palette."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.pixel_conversion import rgb_levels
from nitfstream.codecs.pixel_format import PixelFormat
from nitfstream.errors import UsageError
from nitfstream.format.header import Header

_PERCENTILES = (0.5, 99.5)
_MOST_SAMPLES = 1 << 20
# A logarithmic scale is bent until the median is at least this bright, where white is 1.
_MEDIAN_GREY = 0.35
# Unless percentiles are asked for, a scale that leaves the median darker than this is bent too, so
# that ground shows beside clouds.
_DARK_GREY = 0.25
_GAINS = 2 ** np.arange(0, 60, 0.5)


class Stretch(NamedTuple):
    """The values that show as black and as white, and the scale between them."""

    low: float
    high: float
    gain: float = 0
    """0 for a linear scale. Otherwise x, from 0 at `low` to 1 at `high`, is log(1 + gain * x)."""


def to_display(
    pixels: Pixels,
    header: Header,
    *,
    pad: complex | None = None,
    stretch: tuple[float, float] | None = None,
) -> Pixels:
    """Turn an image's stored values into colours: a `uint8` array of (rows, columns, RGBA).

    Args:
        pixels: An array of (bands, rows, columns) with all the image's bands, as `read` gives it,
            with or without `iq`.
        header: The image's subheader, which says what the values mean.
        pad: A stored value to make transparent.
        stretch: The values to show as black and as white. Without it, data deeper than 8 bits is
            stretched to what `pixels` holds, on a logarithmic scale if it is radar data or
            would be mostly dark.

    Raises:
        UsageError: The array does not have the image's bands.

    Examples:
        >>> import nitfstream
        >>> nitfstream.write("scene.ntf", [[0.0, 1.0]])
        >>> header = nitfstream.read_metadata("scene.ntf").images[0].header
        >>> nitfstream.to_display(nitfstream.read("scene.ntf"), header, stretch=(0, 1)).tolist()
        [[[0, 0, 0, 255], [255, 255, 255, 255]]]
    """
    pixel_format = PixelFormat.of(header)
    if pixels.dtype.kind == "c" != pixel_format.dtype.kind and pixel_format.is_radar:
        paired = PixelFormat.usual(max(1, len(pixel_format.bands) // 2), pixels.dtype)
        pixel_format = replace(paired, is_radar=True)
        if pad is not None:  # Both bands of a pad pixel hold the value.
            pad = complex(pad, pad) if "I" in header.isubcat else pad
    display, count = Display(pixel_format), len(pixel_format.bands)
    if pixels.ndim != 3 or len(pixels) != count:
        raise UsageError(f"pixels has the shape {pixels.shape}, expected ({count}, rows, columns)")
    parts = list(display.channels(pixels, range(len(pixels)), pad))
    values = display.combine(np.stack([levels for _, levels, _ in parts]).astype(np.float32))
    opaque = np.any([shown for _, _, shown in parts], axis=0)
    fixed = Stretch(*stretch) if stretch else display.stretch
    return to_rgba(
        values, opaque, fixed or fit_stretch([(values, opaque)], is_log=pixel_format.is_radar)
    )


class Display:
    """Turns stored values into levels by `channels` and then `combine`. Averaging goes between."""

    def __init__(self, pixel_format: PixelFormat) -> None:
        self.pixel_format = pixel_format
        self._bands = pixel_format.shown
        self._in_quadrature = self._bands == pixel_format.quadrature
        self._tables = [pixel_format.bands[band].lut for band in self._bands]
        if len(self._bands) > 1:
            self._tables = [None if table is None else table[:, :1] for table in self._tables]
        self._shift = pixel_format.shift
        self.channel_count = sum(1 if t is None else t.shape[1] for t in self._tables)

    @property
    def stretch(self) -> Stretch | None:
        """The levels of black and white, if the pixel format fixes them."""
        pixel_format = self.pixel_format
        if all(table is not None for table in self._tables):
            bits = max(pixel_format.bands[band].lut_bits for band in self._bands)
            return Stretch(0, (1 << bits) - 1)
        shallow = pixel_format.dtype.kind == "u" and pixel_format.bits <= 8
        # A radar picture of 8 bits has been put on a scale for the eye, but its echoes have not.
        has_echoes = pixel_format.is_radar and not pixel_format.can_average
        return Stretch(0, (1 << pixel_format.bits) - 1) if shallow and not has_echoes else None

    def channels(
        self, pixels: Pixels, bands: Sequence[int], pad: Any
    ) -> Iterator[tuple[int, Pixels, Pixels]]:
        """Yield each channel that these bands feed: its number, its levels, and its opacity."""
        present = {at: pixels[bands.index(b)] for at, b in enumerate(self._bands) if b in bands}
        unpadded = np.broadcast_to(True, pixels.shape[1:])
        if pad is not None:
            unpadded = np.zeros(pixels.shape[1:], bool)
            for stored in present.values():
                unpadded |= stored != pad
        for at, stored in present.items():
            values = stored >> self._shift if self._shift else stored
            table = self._tables[at]
            if table is not None:
                shown = unpadded & (values < len(table))
                for offset, column in enumerate(table.T):
                    yield at + offset, column.take(values, mode="clip"), shown
            elif values.dtype.kind in "ui" and not self._in_quadrature:
                yield at, values, unpadded
            else:
                with np.errstate(over="ignore", invalid="ignore"):
                    levels = (abs(values) if values.dtype.kind == "c" else values).astype("f4")
                    levels = levels**2 if self._in_quadrature else levels
                finite = np.isfinite(levels)
                yield at, np.where(finite, levels, 0), unpadded & finite

    def combine(self, channels: Pixels) -> Pixels:
        """Return grey, or red, green and blue, before the stretch."""
        if self._in_quadrature:
            channels = np.sqrt(channels.sum(axis=0, keepdims=True))
        elif self._bands == self.pixel_format.ycbcr:
            is_unsigned = self.pixel_format.dtype.kind == "u"
            channels = rgb_levels(channels, (1 << self.pixel_format.bits - 1) * is_unsigned)
        return channels


def fit_stretch(
    images: Sequence[tuple[Pixels, Pixels]],
    percentiles: tuple[float, float] | None = None,
    *,
    is_log: bool = False,
) -> Stretch:
    """Return one stretch for pairs of values and opacity, giving up the extremes for contrast."""
    samples = []
    for values, opacity in images:
        step = 1 + int((opacity.size / _MOST_SAMPLES) ** 0.5)
        some = values[:, ::step, ::step]
        samples.append(some[np.isfinite(some) & (opacity[::step, ::step] > 0)])
    sample = np.concatenate(samples)
    sample.sort()
    if not sample.size:
        return Stretch(0, 1)
    low, high = (_percentile(sample, each) for each in percentiles or _PERCENTILES)
    if low == high:
        low, high = float(sample[0]), float(sample[-1])
    if low >= high:
        return Stretch(low - 1, high + 1)
    # A black margin is left out of the median, as no gain would brighten it.
    brighter = sample[bisect_right(sample, low, key=float) :]
    median = (float(brighter[len(brighter) // 2]) - low) / (high - low)
    if not is_log and (percentiles or median >= _DARK_GREY):
        return Stretch(low, high)
    enough = _GAINS[np.log1p(_GAINS * median) >= _MEDIAN_GREY * np.log1p(_GAINS)]
    return Stretch(low, high, float(enough.min(initial=_GAINS[-1])))


def _percentile(ordered: Pixels, percent: float) -> float:
    """Do as `np.percentile` does, which takes 12 ms to import what it needs."""
    rank, share = divmod(percent * (len(ordered) - 1) / 100, 1)
    below, above = (float(ordered[min(int(at), len(ordered) - 1)]) for at in (rank, rank + 1))
    return below + share * (above - below)


def to_rgba(values: Pixels, opacity: Pixels, stretch: Stretch) -> Pixels:
    low, high, gain = stretch
    if low == high:
        raise UsageError(f"the stretch from {low} to {high} is empty")
    rgba = np.empty((*opacity.shape, 4), np.uint8)
    with np.errstate(all="ignore"):
        levels = np.clip((values - low) / (high - low), 0, 1)
        if gain:
            levels = np.log1p(levels * gain) / math.log1p(gain)
        levels = np.rint(levels * 255).astype(np.uint8)
    for channel, band in enumerate(np.broadcast_to(levels, (3, *opacity.shape))):
        rgba[..., channel] = band
    rgba[..., 3] = np.rint(opacity * np.float32(255))
    return rgba


def palette_of(pixel_format: PixelFormat) -> Pixels | None:
    """Return the palette of a single band as (entries, 3) of 16 bits, or None if it has none."""
    band = pixel_format.bands[0]
    if len(pixel_format.bands) != 1 or pixel_format.depth > 16 or pixel_format.dtype.kind != "u":
        return None
    lut = np.array([[0], [255]]) if band.lut is None and pixel_format.depth == 1 else band.lut
    if lut is None:
        return None
    levels = np.rint(lut * (65_535 / ((1 << band.lut_bits) - 1))).astype(np.uint16)
    # Left-justified values skip entries.
    levels = levels[: 1 << pixel_format.depth - pixel_format.shift].repeat(
        1 << pixel_format.shift, axis=0
    )
    return np.broadcast_to(levels, (len(levels), 3))
