"""A TIFF tile's pixels as DEFLATE data (TIFF Technical Note 2), with or without a predictor."""

from typing import NamedTuple, Self

import numpy as np

from nitfstream.codecs.layout import Pixels

_FAST, _THOROUGH = 1, 7
# Data that shrinks this much has long matches, which are quick to find and repay the search.
_RATIO_WORTH_SEARCHING = 3


class Deflater(NamedTuple):
    predicts: bool = False
    """Whether each sample is stored as its difference from the one to its left (TIFF 6.0, 14)."""
    level: int = _THOROUGH
    packs: bool = False
    """Whether a sample is one bit, and eight go in a byte."""

    @classmethod
    def suited_to(cls, sample: Pixels) -> Self:
        """In a photograph, the predictor at the fastest level beats any level without it."""
        if sample.dtype.kind not in "iu" or sample.itemsize > 4:  # As far as older readers go.
            return cls()
        quick, plain = cls(predicts=True, level=_FAST), cls()
        size = len(plain(sample))
        # A tile of one colour, such as a margin, says nothing about the rest.
        is_flat = (sample == sample[:, :1, :1]).all()
        return quick if is_flat or len(quick(sample)) <= size else plain

    def __call__(self, pixels: Pixels) -> bytes:
        import imagecodecs  # The other formats of `extract` do without it.

        if self.packs:
            pixels = np.packbits(pixels, axis=2)
        values = np.empty((*pixels.shape[1:], len(pixels)), pixels.dtype.newbyteorder("<"))
        for band, plane in enumerate(pixels):
            if self.predicts:
                values[:, 0, band] = plane[:, 0]
                np.subtract(plane[:, 1:], plane[:, :-1], out=values[:, 1:, band])
            else:
                values[:, :, band] = plane
        raw = values.tobytes()
        data = imagecodecs.deflate_encode(raw, level=self.level)
        if self.level < _THOROUGH and len(data) * _RATIO_WORTH_SEARCHING < len(raw):
            data = imagecodecs.deflate_encode(raw, level=_THOROUGH)
        return bytes(data)
