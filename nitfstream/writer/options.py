"""The keywords of the writer's calls, as type checkers and editors see them.

The header fields among them come from `declared.py`, which is generated. A test compares the rest
with the functions that take them.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import date
from typing import Any, TypedDict

from numpy.typing import ArrayLike, DTypeLike

from nitfstream.format.geo.crs import CrsLike
from nitfstream.format.tre import Tre
from nitfstream.writer import declared


class LateFileValues(TypedDict, total=False):
    ftitle: str | None
    fdt: date | str | None
    ostaid: str | None
    oname: str | None
    ophone: str | None
    tres: Iterable[Tre]


class LateImageValues(TypedDict, total=False):
    corners: Sequence[Sequence[float]]
    crs: CrsLike
    transform: Iterable[float]
    rpc: Mapping[str, Any]
    idatim: date | str | None
    iid1: str | None
    iid2: str | None
    tgtid: str | None
    isorce: str | None
    tres: Iterable[Tre]


class CodecOptions(TypedDict, total=False):
    quality: int | ArrayLike | None
    """For C3 and C8, a level from 1 to 5. C3 also takes quantisation tables."""
    rate: float | None
    """For C8, the bits a sample to aim at, in place of `quality`."""
    profile: str | None
    """For C8, "npje" to write the parameters of NPJE. It is lossless unless `rate` is given."""
    subsampling: str
    """For C3: "1x1", "2x1", "1x2" or "2x2"."""
    minima: bool
    """For C3 and C5: write the NITF0001.A segment in each block."""
    directories: bool
    """For C3 and C5: write APP7 directories."""
    codebook: ArrayLike | None
    """For C4: the codebook, as (entries, rows, columns)."""
    palette: ArrayLike | None
    """For C4: the colours for RGB input, as (n, 3)."""


class ImageOptions(declared.ImageFields, CodecOptions, total=False):
    dtype: DTypeLike
    """The type of the pixels."""
    compression: str
    """A name or a code for IC, such as "jpeg" or "C3". The default is no compression."""
    block: int | tuple[int, int] | None
    """The height and width of a block, or one number for both. 0 is the whole extent."""
    pad: complex | None
    """The no-data value of a masked image. A block that holds only this value is not stored."""
    absent: Collection[tuple[int, int]] | None
    """In a masked image, the (row, column) of each block to leave out. If empty, none is."""
    lut: ArrayLike | None
    """For one band, a table of (n,) greys or (n, 3) colours."""
    corners: Sequence[Sequence[float]] | None
    """Four (latitude, longitude) pairs, clockwise from the first pixel."""
    crs: CrsLike | None
    """The coordinate reference system of `transform`, such as "EPSG:32633"."""
    transform: Iterable[float] | None
    """From (column, row) to `crs`: rasterio's `Affine`, or six numbers in its order."""
    rpc: Mapping[str, Any] | None
    """A rational polynomial model, in the form of `header.rpc`."""
    tres: Iterable[Tre]
    """The image's TREs."""


class ImageDescription(ImageOptions, total=False):
    rows: int | None
    """The height, or None if it is not known yet."""
    cols: int
    """The width."""
    bands: int
    """The number of bands. The default is 1."""
    late: Iterable[str]
    """The names of the values that `update` will give."""


class WriteOptions(ImageOptions, declared.FileFields, total=False):
    """The keywords of a file with one image."""


class DataOptions(TypedDict, total=False):
    length: int | None
    """The size of the data in bytes, if it comes from a stream and is known beforehand."""
    tres: Iterable[Tre]
    """The segment's TREs. A DES and a RES have no room for any."""


class GraphicOptions(declared.GraphicFields, DataOptions, total=False): ...


class LabelOptions(declared.LabelFields, DataOptions, total=False): ...


class TextOptions(declared.TextFields, DataOptions, total=False): ...


class DesOptions(declared.DesFields, DataOptions, total=False): ...


class ResOptions(declared.ResFields, DataOptions, total=False): ...
