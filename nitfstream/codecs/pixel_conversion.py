"""Suiting an image's meaning to a compression, which may not hold it as it is.

`fit` changes the description and the pixels together, one step at a time, so that the pixels
always mean what the description says. A step that changes stored values, or gives something up,
leaves a remark for the user. Pad pixels stay so through every step, and no others become pad.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.pixel_format import RGB, Band, ColourModel, PixelFormat
from nitfstream.format.compression import compression

# ITU-R BT.601, over the full range of values.
_RGB_FROM_YCBCR = np.array([[1, 0, 1.402], [1, -0.344136, -0.714136], [1, 1.772, 0]], np.float32)

_RAW, _BILEVEL, _JPEG, _VQ, _LOSSLESS_JPEG, _JPEG2000 = "NC", "C1", "C3", "C4", "C5", "C8"
_DEEP_JPEG_BITS = 12

Step = Callable[[Pixels], Pixels]


def unmasked(ic: str) -> str:
    """The code of the same compression without a mask. High-throughput JPEG 2000 counts as C8."""
    return "NC" if ic == "NM" else ic.replace("M", "C").replace("D", "8")


def rgb_levels(ycbcr: Pixels, centre: float) -> Pixels:
    """Red, green and blue, neither rounded nor clipped. Chroma at `centre` is no colour."""
    origin = np.array([0, centre, centre], np.float32)[:, None, None]
    return np.tensordot(_RGB_FROM_YCBCR, ycbcr - origin, 1)


@dataclass
class PixelConversion:
    """A meaning, and how pixels of the meaning that it started from become such pixels."""

    meaning: PixelFormat
    remarks: list[str] = field(default_factory=list)
    _steps: list[Step] = field(default_factory=list)

    def __call__(self, pixels: Pixels) -> Pixels:
        for step in self._steps:
            pixels = step(pixels)
        return pixels

    @property
    def changes_pixels(self) -> bool:
        return bool(self._steps)

    def right_justify(self) -> None:
        old = self.meaning
        pad = old.pad
        if pad is not None:
            # A pad value with low bits set would fall on a value of the picture.
            pad = 1 << old.bits if int(pad) % (1 << old.shift) else int(pad) >> old.shift
        new = replace(old, left_justified=False, pad=pad)
        self._change(new, lambda pixels: pixels >> old.shift)

    def clear_low_bits(self) -> None:
        """For left-justified values that a wavelet has blended."""
        shift = self.meaning.shift
        self._change(self.meaning, lambda pixels: pixels >> shift << shift)

    def clip(self, on_change: Callable[[], None]) -> None:
        """Bring values that overshoot the depth back within it."""
        room = replace(self.meaning, bits=self.meaning.depth)

        def clipped(pixels: Pixels) -> Pixels:
            if room.holds(pixels):
                return pixels
            on_change()
            return pixels.clip(*room.bounds)

        self._change(self.meaning, clipped)

    def deepen(self, depth: int) -> None:
        """Store each value in more bits. Left-justified ones move up with them."""
        old = self.meaning
        if not old.shift or depth == old.depth:
            self.meaning = replace(old, depth=depth, left_justified=bool(old.shift))
            return
        gain = depth - old.depth
        pad = None if old.pad is None else int(old.pad) << gain
        self._change(replace(old, depth=depth, pad=pad), lambda pixels: pixels << gain)

    def reorder(self, numbers: tuple[int, ...]) -> None:
        self._change(self.meaning.subset(numbers), lambda pixels: pixels[list(numbers)])

    def to_rgb(self) -> None:
        """Turn Y, Cb and Cr into the first three bands, as red, green and blue."""
        if self.meaning.shift:
            self.right_justify()
        old = self.meaning
        assert old.ycbcr
        others = [number for number in range(len(old.bands)) if number not in old.ycbcr]
        chosen, half = list(old.ycbcr), 1 << old.bits - 1
        low = -half if old.dtype.kind == "i" else 0

        def convert(pixels: Pixels) -> Pixels:
            levels = rgb_levels(pixels[chosen], low + half).round().clip(low, low + 2 * half - 1)
            return np.concatenate([levels.astype(old.dtype), pixels[others]])

        bands = (*map(Band, RGB), *(old.bands[number] for number in others))
        self._change(replace(old, bands=bands, declared=None), convert, may_meet_pad=True)

    def apply_luts(self) -> None:
        """Put the levels that values stand for in their place. Every band needs a LUT."""
        if self.meaning.shift:
            self.right_justify()
        self.meaning = old = replace(self.meaning, pad=self.meaning.no_data)
        luts = [band.lut for band in old.bands if band.lut is not None]
        bands = [
            Band(
                ColourModel.GREY if band.colour == ColourModel.INDEXED else band.colour, band.label
            )
            for band in old.bands
        ]
        if len(bands) == 1 and luts[0].shape[1] == 3:
            bands, columns = list(map(Band, RGB)), [(0, column) for column in luts[0].T]
        else:
            columns = [(number, lut[:, 0]) for number, lut in enumerate(luts)]
        bits = max(band.lut_bits for band in old.bands)
        new = PixelFormat.plain(bands, np.dtype(np.uint8 if bits == 8 else np.uint16), bits)

        def look_up(pixels: Pixels) -> Pixels:
            levels = [column.take(pixels[number], mode="clip") for number, column in columns]
            return np.stack(levels).astype(new.dtype, copy=False)

        self._change(replace(new, pad=None if old.pad is None else 0), look_up, may_meet_pad=True)

    def fill_type(self) -> None:
        """Spread right-justified, unsigned levels over the whole range of their type."""
        old = self.meaning
        if old.bits < old.depth:
            gain = ((1 << old.depth) - 1) / ((1 << old.bits) - 1)
            new = replace(old, bits=old.depth, pad=old.pad and round(old.pad * gain))
            self._change(new, lambda pixels: np.rint(pixels * gain).astype(old.dtype))

    def _change(self, new: PixelFormat, step: Step, *, may_meet_pad: bool = False) -> None:
        old, self.meaning = self.meaning, new

        def keeping_pad(pixels: Pixels) -> Pixels:
            result = step(pixels)
            if may_meet_pad:
                result[-1][new.is_pad(result)] ^= 1  # The least change that keeps a pixel visible.
            result[:, old.is_pad(pixels)] = new.pad
            return result

        self._steps.append(step if old.pad is None else keeping_pad)


def fit(
    meaning: PixelFormat, coding: Mapping[str, Any], source_ic: str | None = None
) -> PixelConversion:
    """How an image is stored with `coding`, the writer's `compression` and perhaps `quality`.

    `source_ic` is its compression so far. What that held, it may go on holding.
    """
    ic = coding["compression"]
    codec, fitted = unmasked(ic), PixelConversion(meaning)
    is_same_codec = source_ic is not None and unmasked(source_ic) == codec
    blurs = compression(ic).blends_values(coding)
    if blurs or codec == _VQ:
        _fit_luts(fitted, ic, keeps_indices=not blurs)
    if fitted.meaning.shift and (blurs or codec in (_VQ, _BILEVEL)):
        fitted.right_justify()
        fitted.remarks.append(f"the values were moved to their low bits (PJUST R), as {ic} needs")
    # The standard has YCbCr only in JPEG and JPEG 2000, but a lossless copy should stay lossless.
    keeps_values = source_ic is not None and (codec == _RAW or (is_same_codec and codec != _JPEG))
    if meaning.ycbcr and not (codec == _JPEG2000 or keeps_values):
        fitted.to_rgb()
        fitted.remarks.append("YCbCr601 values were turned into RGB")
    _fit_depth(fitted, codec, keeps_depth=is_same_codec)
    if meaning.declared == "MULTI" != (irep := fitted.meaning.representation):
        fitted.remarks.append(f"IREP became {irep}, as MULTI needs several bands")
    if codec in (_JPEG, _VQ, _LOSSLESS_JPEG) and fitted.meaning.representation == "RGB":
        _fit_rgb(fitted, ic)
    if codec == _JPEG and len(fitted.meaning.bands) == 3:
        _fit_three_bands(fitted)
    _fit_pad(fitted, ic, blurs=blurs, had_pad=meaning.pad is not None)
    return fitted


def image_keywords(meaning: PixelFormat, ic: str) -> dict[str, Any]:
    """The keywords of `Writer.image` for a fitted meaning, less those that the codec settles."""
    keywords = meaning.keywords()
    if unmasked(ic) in (_JPEG, _VQ) and keywords["irep"] == "RGB":
        # These store colour in a way of their own: as YCbCr, or as indices of a palette.
        del keywords["irep"], keywords["irepband"]
        if unmasked(ic) == _VQ:
            del keywords["lutd"], keywords["isubcat"]
    return keywords


def _fit_luts(fitted: PixelConversion, ic: str, *, keeps_indices: bool) -> None:
    """A small error in an index is a large one in its colour, unless the LUT is a ramp."""
    meaning = fitted.meaning
    first, is_single = meaning.bands[0], len(meaning.bands) == 1
    if keeps_indices and is_single and len(first.tables) != 2:
        return  # VQ compares the colours of one band's indices.
    if is_single and meaning.depth == 1 and not first.tables:
        first = Band(ColourModel.INDEXED, first.label, (b"\x00\xff",))
        fitted.meaning = replace(meaning, bands=(first,))
    elif meaning.depth > 1 and meaning.can_blend:
        return
    if is_single or all(len(band.tables) in (1, 2) for band in meaning.bands):
        fitted.apply_luts()
        fitted.remarks.append(
            f"the values became the levels that they show, as {ic} alters indices"
        )
    else:
        fitted.remarks.append(f"{ic} alters the values that index the LUTs, and so their colours")


def _fit_depth(fitted: PixelConversion, codec: str, *, keeps_depth: bool) -> None:
    meaning = fitted.meaning
    if meaning.dtype.kind == "b" and codec in (_JPEG, _LOSSLESS_JPEG):
        meaning = fitted.meaning = replace(meaning, dtype=np.dtype(np.uint8))
    depth = 8 * meaning.dtype.itemsize
    if codec == _BILEVEL:
        depth = 1
    elif codec == _JPEG:
        depth = min(depth, _DEEP_JPEG_BITS)
    elif codec == _LOSSLESS_JPEG:
        is_kept = keeps_depth and meaning.depth == _DEEP_JPEG_BITS
        depth = meaning.depth if is_kept else min(depth, 16)
    elif keeps_depth or codec == _JPEG2000 or (codec == _RAW and meaning.depth == 1):
        depth = meaning.depth
    if meaning.bits > depth:  # The writer refuses the first value that does not fit.
        fitted.meaning = replace(meaning, bits=depth, left_justified=False)
    if depth != meaning.depth:
        if fitted.meaning.shift and depth > meaning.depth:
            fitted.remarks.append(
                f"the left-justified values were moved to the top of {depth} bits"
            )
        fitted.deepen(depth)


def _fit_rgb(fitted: PixelConversion, ic: str) -> None:
    meaning, codec = fitted.meaning, unmasked(ic)
    if meaning.depth != 8 or (codec == _VQ and meaning.bits != 8):
        fitted.meaning = replace(meaning, declared="MULTI")
        if meaning.declared:
            fitted.remarks.append(f"IREP became MULTI, as {ic} has no such RGB")
    elif codec != _LOSSLESS_JPEG and meaning.rgb and meaning.rgb != (0, 1, 2):
        fitted.reorder(meaning.rgb)
        fitted.remarks.append(f"the bands were put in the order red, green, blue, as {ic} needs")
    has_labels = any(band.label for band in meaning.bands)
    if codec == _VQ and fitted.meaning.representation == "RGB" and has_labels:
        fitted.remarks.append(f"dropped the bands' wavelengths, as {ic} stores one palette")


def _fit_three_bands(fitted: PixelConversion) -> None:
    """libjpeg takes any three bands for YCbCr, and so GDAL does, without a word."""
    meaning = fitted.meaning
    as_colour = replace(meaning, declared=None)
    if meaning.representation == "RGB":
        return
    if as_colour.representation == "RGB" and meaning.rgb == (0, 1, 2) and meaning.depth == 8:
        fitted.meaning = as_colour
    else:
        fitted.remarks.append("GDAL misreads a JPEG of three bands that are not 8-bit R, G and B")


def _fit_pad(fitted: PixelConversion, ic: str, *, blurs: bool, had_pad: bool) -> None:
    pad = fitted.meaning.pad
    if pad is None:
        return
    if blurs:
        reason = "lossy compression would not keep it"
    elif "M" not in ic:
        reason = f"{ic} has no mask, as {'NM' if ic == _RAW else ic.replace('C', 'M')} has"
    elif ic == "M4" and fitted.meaning.representation == "RGB":
        reason = "VQ turns the colours into a palette"
    elif ic == "M1" and pad not in (0, 1):
        reason = "it does not fit one bit"
    else:
        return
    fitted.meaning = replace(fitted.meaning, pad=None)
    if had_pad:
        fitted.remarks.append(
            f"dropped the no-data value {pad}, since {reason}; pad pixels are now ordinary ones"
        )
