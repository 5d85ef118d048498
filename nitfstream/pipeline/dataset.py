"""`open` and `Dataset`: an image that stays open, for many reads. `CachedImage` does the work."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from nitfstream.codecs.layout import Pixels
from nitfstream.errors import UsageError
from nitfstream.format.geo.located import Located
from nitfstream.format.header import Header
from nitfstream.format.metadata import Metadata
from nitfstream.limits import MIB, Limits
from nitfstream.parser.state import Selection, checked_bands, checked_reduction, checked_window
from nitfstream.pipeline.cached_image import CachedImage
from nitfstream.transport.sources import Source, as_source

if TYPE_CHECKING:  # Reading pixels needs no geography.
    from nitfstream.format.geo.affine import Affine
    from nitfstream.format.geo.ground import SensorModels


@dataclass(frozen=True, eq=False, repr=False)
class Dataset(Located):
    """An image that `open` has opened. Use it in a `with` block, or call `close`.

    Threads may share it, and it works after a fork. It can be pickled: the copy has the index,
    starts with an empty cache, and opens the same path or URL when it is first read.

    Examples:
        >>> import nitfstream, numpy
        >>> nitfstream.write("scene.ntf", numpy.zeros((60, 100), "uint8"))
        >>> with nitfstream.open("scene.ntf") as scene:
        ...     scene.shape, scene.dtype.name, scene.crs
        ((1, 60, 100), 'uint8', None)
    """

    _image: CachedImage

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[type["Dataset"], tuple[CachedImage]]:
        return Dataset, (self._image.reopened(),)

    def __repr__(self) -> str:
        return f"<Dataset {self._image.name!r}, image {self._image.number}, {self.shape}>"

    def close(self) -> None:
        """Close the file or the connection, and free the cache. The attributes stay."""
        self._image.close()

    @property
    def metadata(self) -> Metadata:
        """The headers, TREs and text of the whole file."""
        return self._image.state.metadata

    @property
    def header(self) -> Header:
        """The image's subheader. Of a joined image, it is that of the first segment."""
        return self._image.header

    @property
    def shape(self) -> tuple[int, int, int]:
        """The (bands, rows, columns) of the whole image."""
        return self._image.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the pixels."""
        return self._image.dtype

    @property
    def no_data(self) -> complex | None:
        """The stored value that marks pixels with no data, or None."""
        return self.header.no_data

    @property
    def crs(self) -> str | None:
        """The coordinate reference system of `transform`, such as "EPSG:4326"."""
        georeference = self._image.georeference
        return georeference.crs_name if georeference.transform else None

    @property
    def transform(self) -> "Affine | None":
        """From the whole image's (column, row) to its `crs`, or None if no transform fits."""
        return self._image.georeference.transform

    def read(
        self,
        window: Sequence[int] | None = None,
        *,
        bands: Sequence[int] | None = None,
        reduce: int = 1,
        fill: complex | None = None,
    ) -> Pixels:
        """Return stored values as a new array of (bands, rows, columns), just as `read` does.

        Args:
            window: The (row, col, height, width) to read, in full-size pixels.
            bands: The bands to read, numbered from 0, in the order wanted.
            reduce: A power of two by which to divide the height and the width, rounding up.
            fill: The value of pixels outside the image. With it, the window may reach past any
                edge, and its row and column may be negative.

        Raises:
            UsageError: The image has no such band or window, or the file is closed or has changed.
            FormatError: The chosen pixels are damaged.
            LinkError: The link has failed, or the server has another version of the file by now.

        Examples:
            >>> import nitfstream
            >>> nitfstream.write("scene.ntf", [[1.0, 2.0], [3.0, 4.0]])
            >>> with nitfstream.open("scene.ntf") as scene:
            ...     scene.read(window=(1, -1, 1, 3), fill=0).tolist()
            [[[0.0, 3.0, 4.0]]]
        """
        chosen = None if bands is None else checked_bands(bands)
        factor = checked_reduction(reduce)
        if window is None:
            return self._image.read(None, chosen, factor)
        if fill is None:
            return self._image.read(checked_window(window), chosen, factor)
        area = checked_window(window, may_start_outside=True)
        return self._image.read_filled(area, chosen, factor, fill)

    def _sensor_models(self) -> "SensorModels":
        return self._models

    @cached_property
    def _models(self) -> "SensorModels":
        from nitfstream.format.sicd import image_models

        image = self._image
        is_stated = image.header.nrows == image.shape[1]
        return image_models(
            image.state.begun, image.number, None if is_stated else image.georeference
        )


def open(
    source: Source,
    image: int = 0,
    *,
    join: bool = True,
    cache: int = 256 * MIB,
    threads: int | None = None,
    limits: Limits | None = None,
) -> Dataset:
    """Open an image for many reads. Only the headers are fetched until pixels are asked for.

    Args:
        source: A source that can seek: a path, URL, `Link`, bytes or binary file.
        image: The image's number, from 0.
        join: Whether the segments that continue the image downwards count as part of it.
        cache: The most bytes of decoded blocks to keep.
        threads: The most threads that one read decodes with. The default is one for each core.
        limits: Bounds on the memory and disk that a file may ask for.

    Raises:
        UsageError: The source cannot seek, or the file has no such image.
        FormatError: The input is not NITF, or rows of the joined image are missing.

    Examples:
        >>> import nitfstream, numpy
        >>> nitfstream.write("scene.ntf", numpy.ones((600, 800), "uint8"), compression="C3")
        >>> with nitfstream.open("scene.ntf") as scene:
        ...     [scene.read(window=(row, 0, 256, 256)).shape for row in (0, 300)]
        [(1, 256, 256), (1, 256, 256)]
    """
    if not isinstance(cache, Integral) or cache < 0:
        raise UsageError(f"cache is {cache!r}, expected a whole number of bytes, or 0 for none")
    if threads is not None and (not isinstance(threads, Integral) or threads < 1):
        raise UsageError(f"threads is {threads!r}, expected a whole number from 1, or None")
    selection = Selection.of(image, join=join)
    return Dataset(
        CachedImage(as_source(source), selection, cache=int(cache), threads=threads, limits=limits)
    )
