"""Reading npy, TIFF and PNG files in strips, as input for the writer."""

import contextlib
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np

from nitfstream.codecs.layout import Pixels
from nitfstream.errors import FormatError, NitfError, TruncatedError, UnsupportedError
from nitfstream.export import png
from nitfstream.importing.tiff_corners import corner_fields
from nitfstream.limits import MIB

_STRIP_BYTES = 4 * MIB
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


@dataclass(frozen=True)
class Raster:
    bands: int
    rows: int
    cols: int
    dtype: np.dtype[Any]
    """In native byte order."""
    source: Callable[[], Iterator[Pixels]] = field(repr=False)
    fields: dict[str, str] = field(default_factory=dict)
    """ICORDS and IGEOLO, where the file says where it lies."""
    lut: Pixels | None = None
    """The (entries, 3) colours of a paletted image."""
    loses_position: bool = False
    """Whether the file says where it lies in a way that `fields` cannot."""

    def strips(self) -> Iterator[Pixels]:
        """Arrays of (bands, some rows, columns), from the top."""
        with _blaming_the_input():
            for strip in self.source():
                yield strip.astype(self.dtype, copy=False)


@contextlib.contextmanager
def open_raster(path: str | os.PathLike[str]) -> Iterator[Raster]:
    """An npy array is (rows, columns) or (bands, rows, columns). Of a TIFF, the first page."""
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(open(path, "rb"))
        start = file.read(8)
        file.seek(0)
        with _blaming_the_input():
            if start.startswith(np.lib.format.MAGIC_PREFIX):
                raster = _open_npy(file)
            elif start.startswith(_TIFF_SIGNATURES):
                raster = _open_tiff(file, stack)
            elif start == png.SIGNATURE:
                raster = _open_png(file)
            else:
                raise FormatError(f"the input starts with {start!r}, expected npy, TIFF or PNG")
        yield raster


@contextlib.contextmanager
def _blaming_the_input() -> Iterator[None]:
    """The libraries raise errors of many types for a damaged file."""
    try:
        yield
    except NitfError:
        raise
    except Exception as error:
        raise FormatError(f"the input image cannot be read: {error}") from error


def _runs(rows: int, row_bytes: int) -> Iterator[range]:
    step = max(1, _STRIP_BYTES // max(1, row_bytes))
    return (range(top, min(rows, top + step)) for top in range(0, rows, step))


def _read(file: IO[bytes], offset: int, size: int) -> bytes:
    if offset + size > (end := file.seek(0, os.SEEK_END)):
        raise TruncatedError(f"the input image has {end:,} bytes, but needs {offset + size:,}")
    file.seek(offset)
    return file.read(size)


def _plain_strips(
    file: IO[bytes], start: int, shape: tuple[int, int, int, int], dtype: np.dtype[Any]
) -> Iterator[Pixels]:
    """From values stored as (planes, rows, columns, samples)."""
    planes, rows, cols, samples = shape
    line = cols * samples * dtype.itemsize
    for run in _runs(rows, planes * line):
        offsets = (start + (plane * rows + run.start) * line for plane in range(planes))
        data = b"".join(_read(file, offset, len(run) * line) for offset in offsets)
        yield _by_band(np.frombuffer(data, dtype).reshape(planes, len(run), cols, samples))


def _by_band(values: Pixels) -> Pixels:
    return np.moveaxis(values, 3, 1).reshape(-1, *values.shape[1:3])


def _in_memory(values: Pixels, lut: Pixels | None = None) -> Raster:
    bands, rows, cols = values.shape

    def strips() -> Iterator[Pixels]:
        return (values[:, run.start : run.stop] for run in _runs(rows, values[:, :1].nbytes))

    return Raster(bands, rows, cols, values.dtype.newbyteorder("="), strips, lut=lut)


def _open_npy(file: IO[bytes]) -> Raster:
    npy = np.lib.format
    first_version = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, by_column, dtype = read_header(file)
    if len(shape) not in (2, 3) or dtype.kind not in "buifc":
        raise UnsupportedError(
            f"the array is {dtype} of shape {shape}, "
            "expected numbers of shape (rows, columns) or (bands, rows, columns)"
        )
    bands, rows, cols = (1, *shape)[-3:]
    start = file.tell()
    if by_column:
        data = _read(file, start, bands * rows * cols * dtype.itemsize)
        return _in_memory(np.frombuffer(data, dtype).reshape(cols, rows, bands).T)
    layout = (bands, rows, cols, 1)
    native = dtype.newbyteorder("=")
    return Raster(bands, rows, cols, native, lambda: _plain_strips(file, start, layout, dtype))


def _open_png(file: IO[bytes]) -> Raster:
    import imagecodecs
    from PIL import PngImagePlugin

    image = PngImagePlugin.PngImageFile(file)
    if image.mode == "P":
        colours = np.array(image.getpalette(), np.uint8).reshape(-1, 3)
        return _in_memory(np.asarray(image)[None], colours)
    # Pillow would cut 16-bit colour to 8 bits. libpng turns a colour key into one more band.
    file.seek(0)
    values = np.atleast_3d(imagecodecs.png_decode(file.read()))
    keyed = "transparency" in image.info
    return _in_memory(np.moveaxis(values, 2, 0)[: len(image.getbands()) if keyed else None])


def _open_tiff(file: IO[bytes], stack: contextlib.ExitStack) -> Raster:
    import tifffile

    tiff = stack.enter_context(tifffile.TiffFile(file))
    page = tiff.pages.first
    planes, depth, rows, cols, samples = page.shaped
    if page.dtype is None or depth != 1:
        raise UnsupportedError("the TIFF is not a flat image of a known pixel type")
    stored, lut = page.dtype.newbyteorder(tiff.byteorder), None
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE and page.colormap is not None:
        lut = (page.colormap.T >> (8 if page.colormap.max() > 255 else 0)).astype(np.uint8)
    elif page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and page.dtype in (bool, np.uint8):
        # NITF shows 0 as black, so it takes a palette to keep both the values and their look.
        greys = np.linspace(255, 0, 1 << page.bitspersample).round().astype(np.uint8)
        lut = np.stack([greys] * 3, axis=1) if planes * samples == 1 else None

    def strips() -> Iterator[Pixels]:
        if page.is_final and all(page.databytecounts):
            return _plain_strips(file, page.dataoffsets[0], (planes, rows, cols, samples), stored)
        return _decoded_strips(file, page)

    fields = corner_fields(page.geotiff_tags or {}, rows, cols)
    loses_position = bool(page.geotiff_tags) and not fields
    return Raster(planes * samples, rows, cols, page.dtype, strips, fields, lut, loses_position)


def _decoded_strips(file: IO[bytes], page: Any) -> Iterator[Pixels]:
    """One row of the TIFF's tiles, or one of its strips, at a time."""
    planes, _, rows, cols, samples = page.shaped
    height, width = (
        (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, cols)
    )
    down, across = -(-rows // height), -(-cols // width)
    for number in range(down):
        count = min(height, rows - number * height)
        values = np.full((planes, count, cols, samples), page.nodata, page.dtype)
        for plane, column in np.ndindex(planes, across):
            index = (plane * down + number) * across + column
            if size := page.databytecounts[index]:
                data = _read(file, page.dataoffsets[index], size)
                tile = page.decode(data, index, jpegtables=page.jpegtables)[0][0]
                left = column * width
                values[plane, :, left : left + width] = tile[:count, : cols - left]
        yield _by_band(values)
