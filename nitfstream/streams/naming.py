"""A name that promises another format, or another place, than the NITF file is written to."""

import os
import re

from nitfstream import notices

PICTURE_SUFFIXES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".jp2", ".j2k", ".npy")

_ADDRESS = re.compile(r"[A-Za-z0-9.-]{2,}:[0-9]{2,5}")


def warn_of_misleading_name(sink: object) -> None:
    if not isinstance(sink, str | os.PathLike):
        return
    if isinstance(sink, str) and _ADDRESS.fullmatch(sink):
        notices.warn(f"the output is a file called {sink}; to send it there, write tcp://{sink}")
    suffix = os.path.splitext(os.fspath(sink))[1]
    if suffix.lower() in PICTURE_SUFFIXES:
        notices.warn(
            f"the output is written as NITF, though its name ends in {suffix}; "
            "use extract for GeoTIFF, PNG or npy, or preview for a picture"
        )
