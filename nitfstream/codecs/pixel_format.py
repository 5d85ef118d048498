"""The format of an image's values: their kind, colours, significant bits, LUTs and pad value.

A `PixelFormat` describes pixels as the decoder hands them over, which is not always as the
subheader has it: the JPEG decoder turns YCbCr into RGB wherever one block holds all three bands.
Display, export and conversion ask this description, and never the subheader. `importing/` makes the
same type from other formats, and `keywords` turns it back into what the writer takes.

    subheader, mask, codec --of--> PixelFormat --subset--> PixelFormat --keywords--> Writer.image
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from enum import StrEnum
from functools import cached_property
from typing import Any, Self

import numpy as np

from nitfstream.codecs.blocks import pad_value
from nitfstream.codecs.layout import BlockLayout, Pixels
from nitfstream.format.header import Header
from nitfstream.format.mask import Mask, spare_index
from nitfstream.frozen import frozen

NOT_PICTURES = ("NODISPLY", "NVECTOR", "POLAR", "VPH")
_WAVELENGTH = re.compile(r" *([0-9]*\.?[0-9]+|[0-9]+\.)")
_LABEL_WIDTH = 6
_ANGLES = ("P", "DIRECT")  # ISUBCAT of a radar phase, and of the direction of a wind or current.
_COMPLEX_PARTS = ("I", "Q")
# ICAT of a cloud grid and of a pixel quality mask (STDI-0006, STDI-0002 appendix AA).
_CODE_CATEGORIES = ("CLOUD", "PIXQUAL")
_RADAR_CATEGORIES = ("SAR", "SARIQ", "ISAR", "RD")
# For red, green and blue: the shortest, the best and the longest wavelength, in nanometres.
_VISIBLE = ((600, 650, 700), (515, 550, 599), (420, 475, 514))
_MOST_CHANNELS = 4


class ValueKind(StrEnum):
    """The meaning of a band's values. Only intensities may be averaged, or coded with loss."""

    INTENSITY = "intensities"
    COMPLEX = "complex values"
    """Whole, or as I and Q. Their phases cancel in a mean, so a bright target would vanish."""
    ANGLE = "angles"
    """These wrap round, so the mean of two that are nearly alike may be their opposite."""
    CODE = "codes"
    """Classes, flags or the indices of a palette. A value between two others is unrelated."""


class ColourModel(StrEnum):
    """How a band is shown. The values are those of IREPBAND (2500C table A-3)."""

    GREY = "M"
    INDEXED = "LU"
    RED = "R"
    GREEN = "G"
    BLUE = "B"
    LUMA = "Y"
    BLUE_CHROMA = "Cb"
    RED_CHROMA = "Cr"


RGB = (ColourModel.RED, ColourModel.GREEN, ColourModel.BLUE)
YCBCR = (ColourModel.LUMA, ColourModel.BLUE_CHROMA, ColourModel.RED_CHROMA)
GDAL_COLOURS: dict[str, str] = dict(
    zip(
        ColourModel,
        ("Gray", "Palette", "Red", "Green", "Blue", "YCbCr_Y", "YCbCr_Cb", "YCbCr_Cr"),
        strict=True,
    )
)
"""The name that GDAL's metadata in a TIFF gives each colour."""

_COLOUR_NAMED = {colour.upper(): colour for colour in ColourModel}


@frozen
class Band:
    colour: str | None = None
    """A `ColourModel`, or a producer's own code."""
    label: str | None = None
    """A wavelength in nanometres, a part of a complex value (I, Q, M or P), or another word."""
    tables: tuple[bytes, ...] = ()
    """One LUT is grey, two are the high and low bytes of a grey, and three are a palette."""
    kind: ValueKind = ValueKind.INTENSITY
    """The kind that the subheader declares, whatever the LUTs do."""

    @classmethod
    def indexing(cls, colours: Pixels) -> Self:
        """The band whose values index `colours`, an array of (entries, tables) bytes."""
        return cls(ColourModel.INDEXED, tables=tuple(column.tobytes() for column in colours.T))

    @property
    def wavelength(self) -> float | None:
        """The wavelength in nanometres, if the label is a number."""
        return float(self.label) if self.label and _WAVELENGTH.fullmatch(self.label) else None

    def at_wavelength(self, nanometres: float) -> Self:
        if not 0 < nanometres < 10**_LABEL_WIDTH - 1:
            return self
        decimals = max(0, _LABEL_WIDTH - 1 - len(str(round(nanometres))))
        return replace(self, label=f"{round(nanometres, decimals):g}")

    @cached_property
    def lut(self) -> Pixels | None:
        """The levels that values stand for: (entries, 3) for colour, or (entries, 1) for grey."""
        if not self.tables:
            return None
        levels = np.stack([np.frombuffer(table, np.uint8) for table in self.tables[:3]], axis=1)
        return levels.view(">u2").astype(np.uint16) if len(self.tables) == 2 else levels

    @property
    def can_blend(self) -> bool:
        """True if a value between two others shows between them, as it does through a grey ramp."""
        if self.lut is None:
            return True
        steps = np.diff(self.lut[:, 0].astype(int))
        return self.lut.shape[1] == 1 and bool((steps >= 0).all() or (steps <= 0).all())

    @property
    def lut_bits(self) -> int:
        """The depth of the LUT's levels. Producers fill as few as 9 of the bits of two tables."""
        return 8 if self.lut is None else max(8, int(self.lut.max()).bit_length())


@frozen
class PixelFormat:
    bands: tuple[Band, ...]
    dtype: np.dtype[Any]
    depth: int
    """The bits in which a value is stored."""
    bits: int
    """The significant bits of a value."""
    left_justified: bool = False
    pad: Any = None
    """A pixel with this value in every band is no part of the picture."""
    declared: str | None = None
    """The representation that the source named. It is kept for as long as the bands suit it."""
    is_radar: bool = False
    """Whether a few values may be thousands of times the rest, as radar echoes are."""

    @classmethod
    def of(cls, header: Header, mask: Mask | None = None, details: object = None) -> Self:
        """Describe an image's decoded blocks. `details` are those of its first block."""
        layout = BlockLayout.of(header)
        is_integer = layout.dtype.kind in "ui"
        luts = (tuple(t) if layout.dtype.kind == "u" and any(t) else () for t in header.lutd)
        kinds = _kinds(header, layout)
        bands = map(Band, _colours(header, layout, details), header.isubcat, luts, kinds)
        has_echoes = ValueKind.COMPLEX in kinds or {"M", "P"} <= set(header.isubcat)
        return cls(
            bands=tuple(bands),
            dtype=layout.dtype,
            depth=layout.nbpp,
            bits=min(max(layout.abpp, 1), layout.nbpp),
            left_justified=is_integer and layout.pjust == "L",
            pad=pad_value(mask, layout) if mask else None,
            declared=layout.irep,
            is_radar=has_echoes or header.icat in _RADAR_CATEGORIES,
        )

    @classmethod
    def plain(cls, bands: Iterable[Band], dtype: np.dtype[Any], bits: int | None = None) -> Self:
        """Describe values that fill their type, or else its lowest `bits`."""
        depth = 1 if dtype.kind == "b" else 8 * dtype.itemsize
        return cls(tuple(bands), dtype.newbyteorder("="), depth, min(bits or depth, depth))

    @classmethod
    def usual(cls, count: int, dtype: np.dtype[Any]) -> Self:
        """Describe an array that comes with no description: three bands of bytes are colour."""
        colours = RGB if count == 3 and dtype == np.uint8 else (ColourModel.GREY,) * count
        return cls.plain(map(Band, colours), dtype)

    def subset(self, numbers: Sequence[int]) -> Self:
        """Describe some of the bands, in the order given. Each keeps its label and its LUTs.

        A colour means something only beside the other two, so a band without them becomes grey.
        """
        bands = [self.bands[number] for number in numbers]
        colours = [band.colour for band in bands]
        for space in (RGB, YCBCR) if self.ycbcr else (RGB,):
            is_whole = set(space) <= set(colours) and (space == RGB or len(bands) == 3)
            for at, colour in enumerate(colours):
                if colour in space and (not is_whole or colours.index(colour) < at):
                    bands[at] = replace(bands[at], colour=None if is_whole else ColourModel.GREY)
        is_pair_cut = self.declared in ("POLAR", "VPH") and len(bands) != 2
        is_one_of_many = self.declared == "MULTI" and len(bands) == 1 < len(self.bands)
        declared = None if is_pair_cut or is_one_of_many else self.declared
        return replace(self, bands=tuple(bands), declared=declared)

    def recoloured(self, colours: Sequence[str | None]) -> Self:
        pairs = zip(self.bands, colours, strict=True)
        return replace(self, bands=tuple(replace(band, colour=colour) for band, colour in pairs))

    @property
    def shift(self) -> int:
        """How many bits lie below the significant ones."""
        return self.depth - self.bits if self.left_justified else 0

    @property
    def can_blend(self) -> bool:
        return all(band.can_blend for band in self.bands)

    @property
    def kind(self) -> ValueKind:
        """The kind of the values as a whole: intensities only if every band has those."""
        return self.exact_kind or (ValueKind.INTENSITY if self.can_blend else ValueKind.CODE)

    @property
    def exact_kind(self) -> ValueKind | None:
        """The kind of the values that lossy coding would spoil, if there are any.

        The indices of a picture's palette do not count, as their colours can take their place.
        """
        return next((b.kind for b in self.bands if b.kind is not ValueKind.INTENSITY), None)

    @property
    def can_average(self) -> bool:
        """True if the mean of several values is meaningful."""
        return self.kind is ValueKind.INTENSITY

    @property
    def rgb(self) -> tuple[int, ...] | None:
        """The numbers of the red, green and blue bands."""
        return _positions(RGB, [band.colour for band in self.bands])

    @property
    def ycbcr(self) -> tuple[int, ...] | None:
        """The numbers of the Y, Cb and Cr bands."""
        return _positions(YCBCR, [band.colour for band in self.bands])

    @property
    def quadrature(self) -> tuple[int, ...] | None:
        """The numbers of the I and Q bands."""
        return _positions(("I", "Q"), [band.label for band in self.bands])

    @property
    def shown(self) -> tuple[int, ...]:
        """The bands that make the picture: I and Q, three of colour, or a single one."""
        polar = _positions(("M", "P"), [band.label for band in self.bands])
        if several := self.quadrature or self.rgb or self.ycbcr or (polar and polar[:1]):
            return several
        colours = [band.colour for band in self.bands]
        grey = _positions([ColourModel.GREY], colours)
        # A producer that marks every band as grey has not chosen one.
        chosen = grey if set(colours) != {ColourModel.GREY} else None
        return _positions([ColourModel.INDEXED], colours) or chosen or self._visible or (0,)

    @property
    def _visible(self) -> tuple[int, ...] | None:
        """The numbers of the bands whose wavelengths are nearest to red, green and blue."""
        waves = {at: band.wavelength or 0 for at, band in enumerate(self.bands)}
        if max(waves.values()) < _VISIBLE[-1][0]:  # Some producers give micrometres.
            waves = {at: 1000 * wave for at, wave in waves.items()}
        nearest = []
        for least, best, most in _VISIBLE:
            misses = [(abs(wave - best), at) for at, wave in waves.items() if least <= wave <= most]
            if not misses:
                return None
            nearest.append(min(misses)[1])
        return tuple(nearest)

    @property
    def no_data(self) -> Any:
        """The pad value, or else the index one past a palette, which RPF makes transparent."""
        tables = self.bands[0].tables
        if self.pad is not None or len(self.bands) > 1 or not tables:
            return self.pad
        return spare_index(len(tables[0]), self.shift, self.depth)

    def is_pad(self, pixels: Pixels) -> Pixels:
        """Tell for each row and column whether every band of `pixels` has the pad value."""
        matches = np.isnan(pixels) if self.pad != self.pad else pixels == self.pad
        return np.asarray(matches.all(axis=0))

    def holds(self, pixels: Pixels) -> bool:
        """Tell whether integer pixels, apart from pad pixels, use only the significant bits."""
        values = pixels if self.pad is None else pixels[:, ~self.is_pad(pixels)]
        if self.shift and (values & (1 << self.shift) - 1).any():
            return False
        low, high = self.bounds
        return low <= int(values.min(initial=0)) and int(values.max(initial=0)) <= high

    @property
    def bounds(self) -> tuple[int, int]:
        """The least and the greatest integer that the significant bits allow."""
        span = 1 << self.bits + self.shift
        low = -span // 2 if self.dtype.kind == "i" else 0
        return low, low + span - 1

    @property
    def representation(self) -> str:
        """The IREP that table A-2 has for such bands."""
        first, count, kind = self.bands[0], len(self.bands), self.dtype.kind
        if self.declared in NOT_PICTURES:
            return self.declared
        if count == 1 and len(first.tables) >= 3:
            return "RGB/LUT"
        if count == 1:
            return "NODISPLY" if kind in "ic" and self.declared is None else "MONO"
        if count == 3 and self.ycbcr:
            return "YCbCr601"
        is_direct = kind in "uf" and not any(band.tables for band in self.bands)
        is_rgb = count == 3 and self.rgb and is_direct and self.declared != "MULTI"
        return "RGB" if is_rgb else "MULTI"

    def keywords(self) -> dict[str, Any]:
        """Return the keywords of `Writer.image` for such pixels, whatever the compression."""
        irep = self.representation
        # The writer names the band of a bare NODISPLY image as the standard does: not at all.
        unnamed = irep == "NODISPLY" and self.declared != irep
        keywords = {
            "bands": len(self.bands),
            "dtype": self.dtype,
            "nbpp": self.depth,
            "abpp": self.bits,
            "pjust": "L" if self.left_justified else "R",
            "irep": irep,
            "irepband": [None if unnamed else band.colour for band in self.bands],
            "isubcat": [band.label for band in self.bands],
            "lutd": [band.tables for band in self.bands],
        }
        return keywords if self.pad is None else keywords | {"pad": self.pad}


def has_bands_last(shape: Sequence[int]) -> bool:
    """Tell whether a shape looks like (rows, columns, bands), the order of picture libraries."""
    return len(shape) == 3 and shape[2] <= _MOST_CHANNELS < min(shape[:2])


def _positions(wanted: Sequence[str], names: Sequence[str | None]) -> tuple[int, ...] | None:
    return tuple(map(names.index, wanted)) if set(wanted) <= set(names) else None


def _kinds(header: Header, layout: BlockLayout) -> list[ValueKind]:
    if layout.dtype.kind == "c":
        return [ValueKind.COMPLEX] * layout.bands
    if header.icat in _CODE_CATEGORIES:
        return [ValueKind.CODE] * layout.bands
    # Producers leave the two bands of a radar image unnamed, so they may be either pair.
    is_pair = header.icat in _RADAR_CATEGORIES and layout.bands == 2 and not any(header.isubcat)
    is_pair &= header.icat == "SARIQ" or layout.irep == "NODISPLY" or layout.dtype.kind != "u"
    kinds = []
    for number, label in enumerate(header.isubcat):
        # The second band of POLAR is a direction (2500C table A-2).
        if label in _ANGLES or (layout.irep == "POLAR" and number == 1):
            kinds.append(ValueKind.ANGLE)
        elif label in _COMPLEX_PARTS or layout.irep == "VPH" or is_pair:
            kinds.append(ValueKind.COMPLEX)
        else:
            kinds.append(ValueKind.INTENSITY)
    return kinds


def _colours(header: Header, layout: BlockLayout, details: object) -> list[str | None]:
    colours = [name and _COLOUR_NAMED.get(name.strip().upper(), name) for name in header.irepband]
    if layout.irep != "YCbCr601" and not (layout.bands == 3 and _positions(YCBCR, colours)):
        # Among other bands, these are a producer's own codes, such as CB for coastal blue.
        pairs = zip(header.irepband, colours, strict=True)
        colours = [name if colour in YCBCR else colour for name, colour in pairs]
    space = {"RGB": RGB, "YCbCr601": YCBCR}.get(layout.irep)
    if space and layout.bands >= 3 and not _positions(space, colours):
        # Some producers leave the bands blank, or name them for the other colour space.
        order = _positions(RGB, colours) or _positions(YCBCR, colours) or (0, 1, 2)
        for at, colour in zip(order, space, strict=True):
            colours[at] = colour
    if layout.compression.is_dct and layout.bands == 3:
        if layout.block_bands == 3:
            return list(RGB) if _positions(YCBCR, colours) else colours
        if _codes_ycbcr(details) and not _positions(YCBCR, colours):
            return list(YCBCR)
    return colours


def _codes_ycbcr(details: object) -> bool:
    """Tell whether a JPEG block's APP6 says YCbCr, whatever IREP does (188-198A table XV)."""
    if (segment := getattr(details, "nitf", None)) is None:
        return False
    from nitfstream.codecs.jpeg.app_segments import YCBCR

    return bool(segment.stream_color == YCBCR)
