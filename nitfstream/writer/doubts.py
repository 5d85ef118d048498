"""What goes against the standard in an image, yet is written as given, with a warning."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nitfstream import notices
from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.meaning import Meaning
from nitfstream.writer.image_plan import Part


def check_remapping(description: Mapping[str, Any]) -> None:
    is_jpeg = description.get("compression") in ("C3", "M3", "C5", "M5")
    is_remapped = any(tre.tag == "IOMAPA" for tre in description["tres"])
    if is_jpeg and is_remapped and not description.get("minima"):
        notices.warn(
            "with IOMAPA each JPEG block needs its minimum values, so give minima=True "
            "(188-198A 5.2.3.3.6.5.3)"
        )


class PixelDoubts:
    """Looks at an image's whole-number pixels only where they could be at fault, and warns once."""

    def __init__(self, part: Part) -> None:
        layout, header = part.encoder.layout, part.planned.header
        # A codec that makes its own palette is given colours, not indices.
        is_stored = layout.bands == part.request.bands
        self._pad = part.masking.pad if part.masking else None
        meaning = Meaning.of(header)
        self._shift = meaning.shift
        self._low_bits = (1 << self._shift) - 1
        sizes = header.nelut if is_stored else ()
        self._entries = {band: n for band, n in enumerate(sizes) if n and n < 1 << meaning.bits}
        self._bands = layout.bands

    def check(self, pixels: Pixels) -> None:
        if (
            self._low_bits
            and np.bitwise_or.reduce(self._data(pixels), None).item() & self._low_bits
        ):
            self._low_bits = 0
            notices.warn(
                f"PJUST is L, so the lowest {self._shift} bits of each pixel should be 0, "
                "but some are set (2500C table A-3)"
            )
        # A block of one band of several does not say which band it is.
        for band, entries in self._entries.items() if len(pixels) == self._bands else ():
            if (value := int(self._data(pixels[band]).max(initial=0)) >> self._shift) >= entries:
                self._entries = {}
                notices.warn(
                    f"the pixel value {value} has no entry in a LUT of {entries} (2500C 5.4.3.4)"
                )
                return

    def _data(self, pixels: Pixels) -> Pixels:
        return pixels if self._pad is None else pixels[pixels != self._pad]
