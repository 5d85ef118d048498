"""The kinds of frame that 188-198A allows (tables V and VII), and which one an image takes."""

import struct
from functools import cached_property
from typing import Self

from nitfstream.codecs.encoder import ImageSpec
from nitfstream.codecs.jpeg.app_segments import (
    BASELINE,
    EXTENDED,
    LOSSLESS,
    MONOCHROME,
    MULTISPECTRAL,
    RGB,
    YCBCR,
    NitfSegment,
)
from nitfstream.codecs.jpeg.markers import DRI, SOF0, SOF1, SOF3, SOS, segment
from nitfstream.codecs.layout import BlockLayout
from nitfstream.errors import UsageError
from nitfstream.format.window import ceil_div
from nitfstream.frozen import frozen

SAMPLINGS = ((1, 1), (2, 1), (1, 2), (2, 2))
"""How many luminance samples, across and down, may share one of chrominance."""

# A frame header allows 65,535, but most decoders are built on libjpeg, which stops here.
_LONGEST_SIDE = 65_500
_FALLBACK_BLOCK = (1024, 1024)
_MOST_COMPONENTS = 255
_MOST_BLOCKS = 9999


@frozen
class FrameType:
    layout: BlockLayout
    lossless: bool
    quality: int = 0
    """The standard's level, or 0 for custom tables."""
    sampling: tuple[int, int] = (1, 1)

    @classmethod
    def choose(
        cls,
        spec: ImageSpec,
        nbpp: int,
        *,
        lossless: bool,
        quality: int = 0,
        sampling: tuple[int, int] = (1, 1),
    ) -> Self:
        if spec.dtype.kind != "u" or spec.dtype.itemsize > 2:
            raise UsageError(
                f"the pixels are {spec.dtype}, but {spec.ic} holds uint8 or uint16", field="PVTYPE"
            )
        irep = _representation(spec, nbpp, lossless)
        layout = spec.layout(
            nbpp=nbpp,
            imode=_interleaving(spec, irep),
            irep=irep,
            comrat=f"00.{quality}",
            block=_block(spec),
        )
        if layout.block_bands > _MOST_COMPONENTS:
            raise UsageError(
                f"a JPEG frame holds {_MOST_COMPONENTS} bands, so {layout.bands} need IMODE S "
                "and more than one block",
                field="IMODE",
            )
        if sampling != (1, 1) and irep != "YCbCr601":
            raise UsageError(f"IREP is {irep}, but only YCbCr601 can be subsampled", field="IREP")
        return cls(layout, lossless, quality, sampling)

    @cached_property
    def color(self) -> int:
        if self.layout.bands == 1:
            return MONOCHROME
        return {"RGB": RGB, "YCbCr601": YCBCR}.get(self.layout.irep, MULTISPECTRAL)

    @cached_property
    def scan_bands(self) -> int:
        return self.layout.bands if self.layout.imode == "P" else 1

    @cached_property
    def mcu(self) -> tuple[int, int]:
        """The width and height of a minimum coded unit."""
        return (1, 1) if self.lossless else (8 * self.sampling[0], 8 * self.sampling[1])

    @property
    def frame_code(self) -> int:
        return SOF3 if self.lossless else SOF0 if self.layout.nbpp == 8 else SOF1

    def nitf_segment(self) -> bytes:
        layout = self.layout
        return NitfSegment(
            imode=layout.imode,
            blocks_per_row=layout.blocks_across,
            blocks_per_column=layout.blocks_down or _MOST_BLOCKS,
            image_color=RGB if self.color == YCBCR else self.color,
            image_bits=layout.abpp,
            process={SOF0: BASELINE, SOF1: EXTENDED, SOF3: LOSSLESS}[self.frame_code],
            quality=self.quality,
            stream_color=self.color,
            stream_bits=layout.nbpp,
        ).to_bytes()

    def frame_header(self, bands: tuple[int, ...], selectors: list[int]) -> bytes:
        """Return DRI, for one row of MCUs, and SOF. `selectors` name quantization tables."""
        height, width = self.layout.block_height, self.layout.block_width
        fields = struct.pack(">BHHB", self.layout.nbpp, height, width, len(bands))
        for band, selector in zip(bands, selectors, strict=True):
            across, down = self.sampling if band == 0 else (1, 1)
            fields += bytes((component_id(band), across << 4 | down, selector))
        interval = ceil_div(width, self.mcu[0])
        return segment(DRI, interval.to_bytes(2)) + segment(self.frame_code, fields)

    def scan_header(self, bands: tuple[int, ...]) -> bytes:
        fields = [len(bands)]
        for band in bands:
            fields += component_id(band), 0x11 if self.color == YCBCR and band else 0x00
        fields += (1, 0, 0) if self.lossless else (0, 63, 0)  # Predictor 1, or all coefficients.
        return segment(SOS, bytes(fields))


def component_id(band: int) -> int:
    """Return a band's id. Ids count from 0, and roll over under IMODE S (5.2.3.3.3.2)."""
    return band % 256


def _representation(spec: ImageSpec, nbpp: int, lossless: bool) -> str:
    irep = spec.irep or spec.usual_irep()
    if spec.irep is None and irep == "RGB":
        if nbpp != 8:
            return "MULTI"
        if not lossless and spec.imode in (None, "P"):
            return "YCbCr601"
    if irep in ("RGB", "YCbCr601") and (spec.bands, nbpp) != (3, 8):
        raise UsageError(
            f"JPEG in {irep} has 3 bands of 8 bits, not {spec.bands} of {nbpp}", field="IREP"
        )
    if irep == "YCbCr601" and lossless:
        raise UsageError("conversion to YCbCr601 is not lossless; use RGB", field="IREP")
    if irep == "RGB/LUT" and not lossless:
        raise UsageError(f"{spec.ic} would alter the palette indices of RGB/LUT", field="IREP")
    return irep


def _interleaving(spec: ImageSpec, irep: str) -> str:
    if spec.bands == 1:
        return spec.imode or "B"
    allowed = {"YCbCr601": ("P",), "RGB": ("P", "B", "S")}.get(irep, ("B", "S"))
    if spec.imode is None:
        return "S" if spec.bands > _MOST_COMPONENTS else allowed[0]
    if spec.imode not in allowed:
        raise UsageError(
            f"IMODE is {spec.imode}, but JPEG in {irep} needs {' or '.join(allowed)}", field="IMODE"
        )
    return spec.imode


def _block(spec: ImageSpec) -> tuple[int, int]:
    for name, side in zip(("NPPBV", "NPPBH"), spec.block, strict=True):
        if side > _LONGEST_SIDE:
            if not spec.block_chosen:
                return _FALLBACK_BLOCK
            raise UsageError(f"{name} is {side}, but JPEG allows {_LONGEST_SIDE}", field=name)
    return spec.block
