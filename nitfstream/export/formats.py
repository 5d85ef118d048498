"""The formats in which an image can be extracted."""

from typing import Literal, TypeAlias

from nitfstream.export.cog import CogFile
from nitfstream.export.images import ImageFile, NpyFile, PngFile, TiffFile

ImageFormat: TypeAlias = Literal["tif", "cog", "npy", "png"]

FORMATS: dict[str, type[ImageFile]] = {
    "tif": TiffFile,
    "cog": CogFile,
    "npy": NpyFile,
    "png": PngFile,
}
