"""`extract`: a file's segments in formats that other programs read."""

import os
from collections.abc import Sequence
from pathlib import Path

from nitfstream.export.extraction import Extractor
from nitfstream.export.formats import ImageFormat
from nitfstream.jobs.running import run
from nitfstream.limits import Limits
from nitfstream.transport.sources import Source


def extract(
    source: Source,
    folder: str | os.PathLike[str],
    *,
    format: ImageFormat = "tif",
    image: int | None = None,
    window: Sequence[int] | None = None,
    bands: Sequence[int] | None = None,
    reduce: int = 1,
    join: bool = False,
    force: bool = False,
    limits: Limits | None = None,
) -> list[Path]:
    """Write each segment of a source to a file as it arrives, and return the paths.

    The files are named `image-0.tif`, `text-0.txt`, `graphic-0.cgm`, `des-0.bin` and so on. What
    arrives of a cut or damaged segment is kept with "partial" in its name, and the call raises.

    Args:
        source: A path, URL, `Link`, bytes, binary file or iterable of bytes.
        folder: Where to write. It is made if need be.
        format: The format of the images: "tif" for GeoTIFF, "cog" for a cloud-optimized
            GeoTIFF, "npy" or "png".
        image: Write only this image, numbered from 0. A `window` or `bands` implies image 0.
        window: The (row, col, height, width) to write, in full-size pixels.
        bands: The bands to write, numbered from 0, in the order wanted.
        reduce: A power of two by which to divide the height and the width, rounding up.
        join: Whether segments that continue an image downwards go into the same file.
        force: Whether to replace files that exist.
        limits: Bounds on the memory and disk that a file may ask for.

    Raises:
        FileExistsError: An output exists, and `force` is not given.
        NitfError: The input is cut or damaged, or the format cannot hold an image.

    Examples:
        >>> import io, nitfstream
        >>> nitfstream.write(file := io.BytesIO(), [[1.0, 2.0]])
        >>> [path.as_posix() for path in nitfstream.extract(file.getvalue(), "out")]
        ['out/image-0.tif']
    """
    extractor = Extractor(
        folder,
        format=format,
        image=image,
        window=window,
        bands=bands,
        reduce=reduce,
        join=join,
        force=force,
    )
    run(source, extractor, limits=limits)
    return extractor.paths
