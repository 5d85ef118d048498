"""JPEG files. Their pixels are decoded only if they are asked for."""

from collections.abc import Iterator
from dataclasses import replace
from typing import IO

import numpy as np

from nitfstream import notices
from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.meaning import Meaning
from nitfstream.errors import FormatError
from nitfstream.format.marking import BANNER_NAME, is_banner
from nitfstream.importing.positions import place_of
from nitfstream.importing.rasters import Raster, array_strips
from nitfstream.limits import most_filler

SIGNATURES = (b"\xff\xd8\xff",)
ORIENTATION_TAG = 274


def read(file: IO[bytes], path: str | None) -> Raster:
    from PIL import JpegImagePlugin

    data = file.read()
    file.seek(0)
    image = JpegImagePlugin.JpegImageFile(file)
    is_cmyk = image.mode == "CMYK"
    # libjpeg would make up the rest in grey, however much that is.
    if image.width * image.height > most_filler(len(data)):
        raise FormatError(
            f"the JPEG claims {image.height:,} x {image.width:,} pixels, "
            f"which its {len(data):,} bytes cannot hold"
        )

    def strips() -> Iterator[Pixels]:
        values = np.atleast_3d(np.asarray(image.convert("RGB") if is_cmyk else image))
        warn_if_damaged(data)
        return array_strips(np.moveaxis(values, 2, 0))

    meaning = Meaning.usual(1 if image.mode == "L" else 3, np.dtype(np.uint8))
    raster = Raster(image.height, image.width, meaning, strips, jpeg=None if is_cmyk else data)
    if is_cmyk:
        raster = raster.remarking("turned CMYK into RGB, without a colour profile")
    comment = image.info.get("comment", b"").decode("latin-1")
    if is_banner(comment):
        raster = replace(raster, metadata={"": {BANNER_NAME: comment}})
    raster = raster.placed(*place_of(None, path))
    return raster.remarking(*orientation_remarks(image.getexif().get(ORIENTATION_TAG)))


def warn_if_damaged(stream: bytes) -> bool:
    """Pillow and imagecodecs decode damaged data without a word. Returns whether it warned."""
    from nitfstream.codecs.jpeg.reading.libjpeg import complaint_about

    if complaint := complaint_about(stream):
        notices.warn(
            f"some pixels may be wrong: libjpeg reports corrupt data in the input ({complaint})"
        )
    return bool(complaint)


def orientation_remarks(orientation: object) -> list[str]:
    """For the tag that EXIF took over from TIFF."""
    if orientation not in range(2, 9):
        return []
    return ["kept the rows as they are stored, though the input asks viewers to turn or flip them"]
