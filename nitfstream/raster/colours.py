"""An image's colours in the forms that other formats have for them."""

import numpy as np

from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.meaning import Meaning


def palette(meaning: Meaning) -> Pixels | None:
    """The (entries, 3) colours of 16 bits that the stored values of one band index, if they do."""
    band = meaning.bands[0]
    if len(meaning.bands) != 1 or meaning.depth > 16 or meaning.dtype.kind != "u":
        return None
    lut = np.array([[0], [255]]) if band.lut is None and meaning.depth == 1 else band.lut
    if lut is None:
        return None
    levels = np.rint(lut * (65_535 / ((1 << band.lut_bits) - 1))).astype(np.uint16)
    # Left-justified values skip entries.
    levels = levels[: 1 << meaning.depth - meaning.shift].repeat(1 << meaning.shift, axis=0)
    return np.broadcast_to(levels, (len(levels), 3))
