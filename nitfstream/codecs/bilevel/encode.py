"""Writing bi-level blocks. libtiff codes the rows; the framing is ours."""

import numpy as np

from nitfstream.codecs.base import Data
from nitfstream.codecs.bilevel import libtiff
from nitfstream.codecs.bilevel.decode import EOL_ZEROS, RTC_EOLS, BilevelDecoder
from nitfstream.codecs.encoder import BlockPosition, Encoder, ImageSpec
from nitfstream.codecs.layout import BlockLayout, Pixels, Slot
from nitfstream.errors import FormatError, UsageError

# For each COMRAT, K: one row in K is coded without the row above it (2500C table A-3).
_K = {"1D": 1, "2DS": 2, "2DH": 4}
_WIDEST_BLOCK = 8192


def encoder(spec: ImageSpec, *, comrat: str = "2DH") -> Encoder:
    if comrat not in _K:
        raise UsageError(f"COMRAT is {comrat!r}, expected 1D, 2DS or 2DH", field="COMRAT")
    if spec.bands != 1:
        raise UsageError(
            f"the image has {spec.bands} bands, but {spec.ic} holds one band", field="NBANDS"
        )
    if spec.dtype.kind not in "bu":
        raise UsageError(
            f"the pixels are {spec.dtype}, but {spec.ic} holds booleans, or unsigned 0s and 1s",
            field="PVTYPE",
        )
    # Table A-10 allows a bi-level image one block only.
    height, width = (spec.rows, spec.cols) if spec.rows and not spec.block_chosen else spec.block
    # GDAL needs rows of whole bytes. A block too wide for NPPBH must be as wide as the image.
    if not spec.block_chosen and width < _WIDEST_BLOCK:
        width += -width % 8
    return _BilevelEncoder(spec.layout(nbpp=1, imode="B", comrat=comrat, block=(height, width)))


class _BilevelEncoder(Encoder):
    def __init__(self, layout: BlockLayout) -> None:
        self.layout = layout
        self._k = _K[layout.comrat]
        self._tagged = self._k > 1
        # The zeros that fill a strip's last byte are legal before the next strip's EOL.
        self.strip_multiple = self._k
        eol = [0] * EOL_ZEROS + [1] * (1 + self._tagged)
        self._rtc = np.packbits(eol * RTC_EOLS).tobytes()

    def encode(self, pixels: Pixels, position: BlockPosition) -> Data:
        is_last = position.top + pixels.shape[1] >= position.slot.window.height
        return libtiff.encode(pixels[0], self._k) + (self._rtc if is_last else b"")

    def passthrough(self, data: bytes, slot: Slot) -> Data:
        _, _, height, width = slot.window
        if int.from_bytes(data[:2]) >> (16 - EOL_ZEROS):
            raise UsageError("the block does not start with an EOL")
        try:
            _, end = BilevelDecoder(height, width, self._tagged).decode(data)
        except FormatError as error:
            raise UsageError(error.message) from None
        return data[: (end + 7) // 8] + self._rtc
