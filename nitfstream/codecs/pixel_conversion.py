"""Converting pixels to a format that a compression can hold.

`fit` changes the description and the pixels together, one step at a time, so that the pixels
always mean what the description says. A step that changes stored values, or gives something up,
adds a warning for the user. Pad pixels stay so through every step, and no others become pad.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.pixel_format import RGB, Band, ColourModel, PixelFormat
from nitfstream.format.compression import Family, compression

# ITU-R BT.601, over the full range of values.
_RGB_FROM_YCBCR = np.array([[1, 0, 1.402], [1, -0.344136, -0.714136], [1, 1.772, 0]], np.float32)

_DEEP_JPEG_BITS = 12

_Conversion = Callable[[Pixels], Pixels]


def rgb_levels(ycbcr: Pixels, centre: float) -> Pixels:
    """Return red, green and blue, neither rounded nor clipped. Chroma at `centre` is grey."""
    origin = np.array([0, centre, centre], np.float32)[:, None, None]
    return np.tensordot(_RGB_FROM_YCBCR, ycbcr - origin, 1)


@dataclass(eq=False, repr=False)
class PixelConversion:
    """A target `PixelFormat`, and the steps that bring pixels of the source format to it."""

    pixel_format: PixelFormat
    warnings: list[str] = field(default_factory=list)
    _steps: list[_Conversion] = field(default_factory=list)

    def __call__(self, pixels: Pixels) -> Pixels:
        for step in self._steps:
            pixels = step(pixels)
        return pixels

    @property
    def changes_pixels(self) -> bool:
        return bool(self._steps)

    def right_justify(self) -> None:
        old = self.pixel_format
        pad = old.pad
        if pad is not None:
            # A pad value with low bits set would fall on a value of the picture.
            pad = 1 << old.bits if int(pad) % (1 << old.shift) else int(pad) >> old.shift
        new = replace(old, left_justified=False, pad=pad)
        self._change(new, lambda pixels: pixels >> old.shift)

    def clear_low_bits(self) -> None:
        """Zero the bits below left-justified values, which a wavelet has blended into."""
        shift = self.pixel_format.shift
        self._change(self.pixel_format, lambda pixels: pixels >> shift << shift)

    def clip(self, on_change: Callable[[], None]) -> None:
        """Bring values that overshoot the depth back within it."""
        room = replace(self.pixel_format, bits=self.pixel_format.depth)

        def clipped(pixels: Pixels) -> Pixels:
            if room.holds(pixels):
                return pixels
            on_change()
            return pixels.clip(*room.bounds)

        self._change(self.pixel_format, clipped)

    def deepen(self, depth: int) -> None:
        """Store each value in more bits. Left-justified ones move up with them."""
        old = self.pixel_format
        if not old.shift or depth == old.depth:
            self.pixel_format = replace(old, depth=depth, left_justified=bool(old.shift))
            return
        gain = depth - old.depth
        pad = None if old.pad is None else int(old.pad) << gain
        self._change(replace(old, depth=depth, pad=pad), lambda pixels: pixels << gain)

    def reorder(self, numbers: tuple[int, ...]) -> None:
        self._change(self.pixel_format.subset(numbers), lambda pixels: pixels[list(numbers)])

    def to_rgb(self) -> None:
        """Turn Y, Cb and Cr into the first three bands, as red, green and blue."""
        if self.pixel_format.shift:
            self.right_justify()
        old = self.pixel_format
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
        if self.pixel_format.shift:
            self.right_justify()
        self.pixel_format = old = replace(self.pixel_format, pad=self.pixel_format.no_data)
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
        old = self.pixel_format
        if old.bits < old.depth:
            gain = ((1 << old.depth) - 1) / ((1 << old.bits) - 1)
            new = replace(old, bits=old.depth, pad=old.pad and round(old.pad * gain))
            self._change(new, lambda pixels: np.rint(pixels * gain).astype(old.dtype))

    def _change(self, new: PixelFormat, step: _Conversion, *, may_meet_pad: bool = False) -> None:
        old, self.pixel_format = self.pixel_format, new

        def keeping_pad(pixels: Pixels) -> Pixels:
            result = step(pixels)
            if may_meet_pad:
                result[-1][new.is_pad(result)] ^= 1  # The least change that keeps a pixel visible.
            result[:, old.is_pad(pixels)] = new.pad
            return result

        self._steps.append(step if old.pad is None else keeping_pad)


def fit(
    pixel_format: PixelFormat, coding: Mapping[str, Any], source_ic: str | None = None
) -> PixelConversion:
    """Return the conversion that an image needs for `coding`, the writer's options.

    `source_ic` is the image's present compression. Whatever that held, the same codec may keep.
    """
    ic = coding["compression"]
    codec, conversion = compression(ic).family, PixelConversion(pixel_format)
    is_same_codec = compression(source_ic).family is codec
    blends = compression(ic).blends_values(coding)
    if blends or codec is Family.VQ:
        _fit_luts(conversion, ic, keeps_indices=not blends)
    if conversion.pixel_format.shift and (blends or codec in (Family.VQ, Family.BILEVEL)):
        conversion.right_justify()
        conversion.warnings.append(
            f"the values were moved to their low bits (PJUST R), as {ic} needs"
        )
    # The standard has YCbCr only in JPEG and JPEG 2000, but a lossless copy should stay lossless.
    keeps_values = source_ic is not None and (
        codec is Family.RAW or (is_same_codec and codec is not Family.JPEG)
    )
    if pixel_format.ycbcr and not (codec is Family.JPEG2000 or keeps_values):
        conversion.to_rgb()
        conversion.warnings.append("YCbCr601 values were turned into RGB")
    _fit_depth(conversion, codec, keeps_depth=is_same_codec)
    if pixel_format.declared == "MULTI" != (irep := conversion.pixel_format.representation):
        conversion.warnings.append(f"IREP became {irep}, as MULTI needs several bands")
    if (
        codec in (Family.JPEG, Family.VQ, Family.LOSSLESS_JPEG)
        and conversion.pixel_format.representation == "RGB"
    ):
        _fit_rgb(conversion, ic)
    if codec is Family.JPEG and len(conversion.pixel_format.bands) == 3:
        _fit_three_bands(conversion)
    _fit_pad(conversion, ic, blends=blends, had_pad=pixel_format.pad is not None)
    if codec is Family.JPEG2000 and (not is_same_codec or "profile" in coding):
        _fit_significant_bits(conversion)
    return conversion


def coded_depth(dtype: np.dtype[Any], bits: int | None, pad: complex | None) -> int:
    """Return the NBPP for JPEG 2000 of right-justified values with `bits` that are significant.

    Its profile wants NBPP to equal ABPP. That is done for 9 to 15 bits in two bytes, which read
    back as the same type, unless the pad value needs the others.
    """
    if dtype.itemsize != 2 or bits is None or not 8 < bits < 16:
        return 1 if dtype.kind == "b" else 8 * dtype.itemsize
    low = -(1 << bits - 1) if dtype.kind == "i" else 0
    return bits if pad is None or pad in range(low, low + (1 << bits)) else 16


def image_keywords(pixel_format: PixelFormat, ic: str) -> dict[str, Any]:
    """Return the keywords of `Writer.image` for converted pixels, less those the codec settles."""
    keywords, codec = pixel_format.keywords(), compression(ic).family
    if codec in (Family.JPEG, Family.VQ) and keywords["irep"] == "RGB":
        # These store colour in a way of their own: as YCbCr, or as indices of a palette.
        del keywords["irep"], keywords["irepband"]
        if codec is Family.VQ:
            del keywords["lutd"], keywords["isubcat"]
    return keywords


def _fit_luts(conversion: PixelConversion, ic: str, *, keeps_indices: bool) -> None:
    """Apply the LUTs, unless they are ramps: a small error in an index is a large one in colour."""
    pixel_format = conversion.pixel_format
    first, is_single = pixel_format.bands[0], len(pixel_format.bands) == 1
    if keeps_indices and is_single and len(first.tables) != 2:
        return  # VQ compares the colours of one band's indices.
    if is_single and pixel_format.depth == 1 and not first.tables:
        first = Band(ColourModel.INDEXED, first.label, (b"\x00\xff",))
        conversion.pixel_format = replace(pixel_format, bands=(first,))
    elif pixel_format.depth > 1 and pixel_format.can_blend:
        return
    if is_single or all(len(band.tables) in (1, 2) for band in pixel_format.bands):
        conversion.apply_luts()
        conversion.warnings.append(
            f"the values became the levels that they show, as {ic} alters indices"
        )
    else:
        conversion.warnings.append(
            f"{ic} alters the values that index the LUTs, and so their colours"
        )


def _fit_depth(conversion: PixelConversion, codec: Family, *, keeps_depth: bool) -> None:
    pixel_format = conversion.pixel_format
    if pixel_format.dtype.kind == "b" and codec in (Family.JPEG, Family.LOSSLESS_JPEG):
        pixel_format = conversion.pixel_format = replace(pixel_format, dtype=np.dtype(np.uint8))
    depth = 8 * pixel_format.dtype.itemsize
    if codec is Family.BILEVEL:
        depth = 1
    elif codec is Family.JPEG:
        depth = min(depth, _DEEP_JPEG_BITS)
    elif codec is Family.LOSSLESS_JPEG:
        is_kept = keeps_depth and pixel_format.depth == _DEEP_JPEG_BITS
        depth = pixel_format.depth if is_kept else min(depth, 16)
    elif (
        keeps_depth or codec is Family.JPEG2000 or (codec is Family.RAW and pixel_format.depth == 1)
    ):
        depth = pixel_format.depth
    if pixel_format.bits > depth:  # The writer refuses the first value that does not fit.
        conversion.pixel_format = replace(pixel_format, bits=depth, left_justified=False)
    if depth != pixel_format.depth:
        if conversion.pixel_format.shift and depth > pixel_format.depth:
            conversion.warnings.append(
                f"the left-justified values were moved to the top of {depth} bits"
            )
        conversion.deepen(depth)


def _fit_significant_bits(conversion: PixelConversion) -> None:
    old = conversion.pixel_format
    if old.depth == 16 and not old.shift:
        conversion.pixel_format = replace(old, depth=coded_depth(old.dtype, old.bits, old.pad))


def _fit_rgb(conversion: PixelConversion, ic: str) -> None:
    pixel_format, codec = conversion.pixel_format, compression(ic).family
    if pixel_format.depth != 8 or (codec is Family.VQ and pixel_format.bits != 8):
        conversion.pixel_format = replace(pixel_format, declared="MULTI")
        if pixel_format.declared:
            conversion.warnings.append(f"IREP became MULTI, as {ic} has no such RGB")
    elif codec is not Family.LOSSLESS_JPEG and pixel_format.rgb and pixel_format.rgb != (0, 1, 2):
        conversion.reorder(pixel_format.rgb)
        conversion.warnings.append(
            f"the bands were put in the order red, green, blue, as {ic} needs"
        )
    has_labels = any(band.label for band in pixel_format.bands)
    if codec is Family.VQ and conversion.pixel_format.representation == "RGB" and has_labels:
        conversion.warnings.append(f"dropped the bands' wavelengths, as {ic} stores one palette")


def _fit_three_bands(conversion: PixelConversion) -> None:
    """Declare three bands as RGB if possible: libjpeg, and so GDAL, takes any three for YCbCr."""
    pixel_format = conversion.pixel_format
    as_colour = replace(pixel_format, declared=None)
    if pixel_format.representation == "RGB":
        return
    if (
        as_colour.representation == "RGB"
        and pixel_format.rgb == (0, 1, 2)
        and pixel_format.depth == 8
    ):
        conversion.pixel_format = as_colour


def _fit_pad(conversion: PixelConversion, ic: str, *, blends: bool, had_pad: bool) -> None:
    pad, target = conversion.pixel_format.pad, compression(ic)
    if pad is None:
        return
    if blends:
        reason = "lossy compression would not keep it"
    elif not target.is_masked:
        reason = f"{ic} has no mask, as {target.masked} has"
    elif target.family is Family.VQ and conversion.pixel_format.representation == "RGB":
        reason = "VQ turns the colours into a palette"
    elif target.family is Family.BILEVEL and pad not in (0, 1):
        reason = "it does not fit one bit"
    else:
        return
    conversion.pixel_format = replace(conversion.pixel_format, pad=None)
    if had_pad:
        conversion.warnings.append(
            f"dropped the no-data value {pad}, since {reason}; pad pixels are now ordinary ones"
        )
