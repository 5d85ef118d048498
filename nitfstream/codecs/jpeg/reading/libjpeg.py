"""The calls into libjpeg-turbo, which we reach through two packages.

libjpeg decodes damaged data without failing, and only warns. simplejpeg can raise on a warning at
no cost in speed, but takes only 8-bit DCT frames of the usual shapes. imagecodecs takes every frame
and drops the warnings, so it decodes the others, and whatever simplejpeg has objected to.
"""

from typing import Any

import numpy as np

from nitfstream.codecs.jpeg.frame import Frame
from nitfstream.codecs.jpeg.markers import APP14, COM, END, SOF3, START, segment
from nitfstream.codecs.layout import Pixels
from nitfstream.errors import FormatError

# libjpeg's colour spaces. Given the same one in and out, it converts nothing.
_AS_STORED = {1: 1, 3: 2, 4: 4}
_UNKNOWN, _YCBCR = 0, 3
_SIMPLE_SPACES = {1: "GRAY", 3: "RGB", 4: "CMYK"}
_WARNING = "Corrupt JPEG data: "
_ADOBE = b"Adobe\0\x64\0\0\0\0"

# libjpeg counts the bytes that intervals have left over, but speaks only when it next looks for a
# marker. An empty comment makes it look once more.
CLOSING = segment(COM, b"") + END


class Complaint(FormatError):
    """libjpeg has found coded data that does not fit its frame."""

    @property
    def is_about_spare_bytes(self) -> bool:
        return "extraneous" in self.message


def opening(frame: Frame, bands: tuple[int, ...], height: int) -> bytes:
    """What a stream of these bands and rows has before its first scan's tables."""
    # simplejpeg takes the colour space from the stream alone.
    colour = segment(APP14, _ADOBE + bytes([frame.ycbcr])) if len(bands) > 1 else b""
    return START + colour + frame.header(bands, height)


def is_simple(frame: Frame, bands: int) -> bool:
    return frame.precision == 8 and frame.code != SOF3 and bands in _SIMPLE_SPACES


def decode_strictly(
    stream: bytes, frame: Frame, bands: int, dtype: np.dtype[Any], scale: int = 1
) -> Pixels:
    """Raises a `Complaint` about damage, where the frame is one for which libjpeg can be heard.

    `scale` is 1, 2, 4 or 8, and divides the frame's sides.
    """
    if is_simple(frame, bands):
        import simplejpeg  # type: ignore[import-untyped]

        least = {"min_height": 1, "min_width": frame.width // scale}
        try:
            pixels: Pixels = simplejpeg.decode_jpeg(
                stream, _SIMPLE_SPACES[bands], strict=True, **(least if scale > 1 else {})
            )
        except ValueError as error:
            if _WARNING in str(error):
                raise Complaint(str(error).partition(_WARNING)[2]) from None
        else:
            return pixels.astype(dtype, copy=False).transpose(2, 0, 1)
    return decode_leniently(stream, frame, bands, dtype)[:, ::scale, ::scale]


def complaint_about(stream: bytes) -> str | None:
    """What libjpeg finds corrupt in a whole stream of any origin, if it can be heard."""
    import simplejpeg

    try:
        space = simplejpeg.decode_jpeg_header(stream, strict=False)[2]
        wanted = "CMYK" if space in ("CMYK", "YCCK") else "GRAY"
        simplejpeg.decode_jpeg(stream, wanted, strict=True, min_height=1, min_width=1)
    except (KeyError, ValueError) as error:
        return str(error).partition(_WARNING)[2] or None
    return None


def decode_leniently(stream: bytes, frame: Frame, bands: int, dtype: np.dtype[Any]) -> Pixels:
    import imagecodecs

    # imagecodecs 2026.11.11 renamed jpeg8_decode. Before it, jpeg_decode hands a stream that
    # libjpeg refuses to another decoder, which misreads restart intervals.
    release = tuple(map(int, imagecodecs.__version__.split(".")[:2]))
    decode = imagecodecs.jpeg_decode if release >= (2026, 11) else imagecodecs.jpeg8_decode
    space = _AS_STORED.get(bands, _UNKNOWN)
    try:
        pixels: Pixels = decode(
            stream, colorspace=_YCBCR if frame.ycbcr else space, outcolorspace=space
        )
    except (RuntimeError, ValueError) as error:
        raise FormatError(f"the JPEG data cannot be decoded: {error}") from error
    pixels = pixels.astype(dtype, copy=False)
    if dtype.kind == "i":
        spare_bits = 8 * dtype.itemsize - frame.precision
        pixels = pixels << spare_bits >> spare_bits
    return pixels[np.newaxis] if pixels.ndim == 2 else pixels.transpose(2, 0, 1)
