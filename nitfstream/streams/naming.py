"""A name that promises another format than the one that is written under it."""

import os

from nitfstream import notices

PICTURE_SUFFIXES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".jp2", ".j2k", ".npy")


def warn_of_other_format(sink: object) -> None:
    if not isinstance(sink, str | os.PathLike):
        return
    suffix = os.path.splitext(os.fspath(sink))[1]
    if suffix.lower() in PICTURE_SUFFIXES:
        notices.warn(
            f"the output is written as NITF, though its name ends in {suffix}; "
            "use extract for GeoTIFF, PNG or npy, or preview for a picture"
        )
