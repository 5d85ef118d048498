"""PNG files, which are loaded whole."""

from dataclasses import replace
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.meaning import RGB, Band, Colour, Meaning
from nitfstream.importing import gdal
from nitfstream.importing.positions import place_of
from nitfstream.importing.rasters import Raster, array_strips, read_at

if TYPE_CHECKING:
    from PIL.PngImagePlugin import PngImageFile

SIGNATURES = (b"\x89PNG\r\n\x1a\n",)
_DEPTH_OFFSET = 24


def read(file: IO[bytes], path: str | None) -> Raster:
    from PIL import PngImagePlugin

    PngImagePlugin.PngImageFile(file).verify()  # Decoding alone skips the checksums.
    file.seek(0)
    image = PngImagePlugin.PngImageFile(file)
    values = _values(image, file)
    count, rows, cols = values.shape
    colours = (*RGB, None) if count >= 3 else (Colour.GREY, None)
    bands = [Band(colour) for colour in colours[:count]]
    if image.mode == "P":
        bands = [Band.indexing(np.array(image.getpalette(), np.uint8).reshape(-1, 3))]
    raster = Raster(
        rows,
        cols,
        Meaning.plain(bands, values.dtype),
        lambda: array_strips(values),
        alpha=count - 1 if count in (2, 4) else None,
        metadata={"": {name: str(text) for name, text in image.text.items()}},
    )
    if "transparency" in image.info:
        raster = _with_key(raster, _key(image, file))
    if image.n_frames > 1:
        raster = raster.remarking(f"took the first of the PNG's {image.n_frames} frames")
    return gdal.described(raster.placed(*place_of(None, path)), {})


def _values(image: "PngImageFile", file: IO[bytes]) -> Pixels:
    if image.mode in ("RGB", "RGBA") and _depth(file) == 16:
        import imagecodecs  # Pillow would cut these to 8 bits.

        file.seek(0)
        values = imagecodecs.png_decode(file.read())
        # libpng turns a colour key into one more band.
        values = values[..., :3] if "transparency" in image.info else values
    else:
        values = np.asarray(image)
    if image.mode == "1":  # Pillow's true has the bits of 255, which NumPy would hand on.
        values = values.view(np.uint8) > 0
    return np.moveaxis(np.atleast_3d(values), 2, 0)


def _depth(file: IO[bytes]) -> int:
    return read_at(file, _DEPTH_OFFSET, 1)[0]


def _key(image: "PngImageFile", file: IO[bytes]) -> int | None:
    """The one value that is transparent, if that is all that the tRNS chunk says."""
    key: Any = image.info["transparency"]
    if isinstance(key, bytes):
        clear = [index for index, opacity in enumerate(key) if opacity < 255]
        return clear[0] if len(clear) == 1 and not key[clear[0]] else None
    if isinstance(key, tuple):
        return int(key[0]) if len(set(key)) == 1 else None
    if image.mode == "L":  # Greys of 2 and 4 bits have been spread over 8.
        return int(key) * (255 // ((1 << _depth(file)) - 1))
    return int(bool(key) if image.mode == "1" else key)


def _with_key(raster: Raster, key: int | None) -> Raster:
    if key is None:
        return raster.remarking(
            "dropped the PNG's transparency, which no single pad value can give"
        )
    # GDAL paints the palette's entry for a pad value black, so no other colour survives as one.
    # A picture that was made from NITF had that pad value before, and only gets it back.
    is_returning = any(name.startswith("NITF_") for name in raster.metadata[""])
    if not is_returning and any(
        table[key : key + 1].strip(b"\0") for table in raster.meaning.bands[0].tables
    ):
        return raster.remarking(
            f"dropped the transparency of palette entry {key}, in order to keep its colour"
        )
    return replace(raster, meaning=replace(raster.meaning, pad=key))
