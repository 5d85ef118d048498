"""One image's output file, in each format. Blocks go in as they come; the header is last."""

import contextlib
import tempfile
from abc import ABC, abstractmethod
from pathlib import Path
from typing import IO

import numpy as np

from nitfstream.codecs.layout import Layout
from nitfstream.errors import UnsupportedError
from nitfstream.export import tiff
from nitfstream.export.georeferencing import Georeference, georeference
from nitfstream.export.geotiff import geo_tags, rpc_tags
from nitfstream.export.png import write_png
from nitfstream.limits import Limits
from nitfstream.raster import colours
from nitfstream.raster.arrival import Arrival
from nitfstream.raster.grid import WIDEST_TILE, Grid, Tiling

_NPY_HEADER_BYTES = 128
_USUAL_TILE = 512
_MOST_TIFF_BANDS = 65_535
_LARGEST_FILE = 1 << 50


class ImageFile(ABC):
    """Making one checks that the format can hold the image, and touches no file."""

    tiling: Tiling
    grid: Grid
    spools = False
    """Whether the pixels wait in a temporary file, because their place is not known yet."""

    def __init__(self, arrival: Arrival, limits: Limits) -> None:
        self.arrival = arrival
        self.layout = Layout.of(arrival.header)
        self.tiling = self.plan(limits)
        if self.tiling.end(arrival.rows) > _LARGEST_FILE:
            raise UnsupportedError("the image is said to be larger than any file", field="NROWS")

    def open(self, path: Path, stack: contextlib.ExitStack) -> None:
        self.file: IO[bytes] = stack.enter_context(path.open("w+b"))
        store = self.file
        if self.spools:
            store = stack.enter_context(tempfile.TemporaryFile(dir=path.parent))  # noqa: SIM115
        self.grid = Grid(store, self.tiling)

    @abstractmethod
    def plan(self, limits: Limits) -> Tiling: ...

    @abstractmethod
    def finish(self) -> None:
        """Make a readable file of what the grid holds."""

    def _whole_rows(self, start: int, height: int) -> Tiling:
        layout = self.layout
        return Tiling(
            start=start,
            cols=layout.cols,
            bands=layout.bands,
            dtype=layout.dtype,
            tile_height=height,
            tile_width=layout.cols,
        )


class NpyFile(ImageFile):
    def plan(self, limits: Limits) -> Tiling:
        self.spools = self.layout.rows is None and self.layout.bands > 1
        return self._whole_rows(_NPY_HEADER_BYTES, self.layout.rows or _USUAL_TILE)

    def finish(self) -> None:
        layout, rows = self.layout, self.arrival.rows
        if self.spools:
            self.file.seek(_NPY_HEADER_BYTES)
            for band in range(layout.bands):
                self.file.writelines(run.data for run in self.grid.lines(band, rows))
        self.file.truncate(_NPY_HEADER_BYTES + layout.bands * rows * self.tiling.line_bytes)
        self.file.seek(0)
        shape = (layout.bands, rows, layout.cols)
        description = layout.dtype.newbyteorder("<").str
        np.lib.format.write_array_header_1_0(
            self.file, {"descr": description, "fortran_order": False, "shape": shape}
        )
        assert self.file.tell() == _NPY_HEADER_BYTES


class PngFile(ImageFile):
    spools = True

    def plan(self, limits: Limits) -> Tiling:
        layout = self.layout
        colours_fit = layout.bands == 1 or (layout.bands == 3 and layout.irep != "NODISPLY")
        if not colours_fit or layout.dtype not in (np.uint8, np.uint16):
            raise UnsupportedError(
                f"PNG holds 1 or 3 bands of uint8 or uint16, not {layout.bands} of "
                f"{layout.dtype}; use tif or npy"
            )
        tiling = self._whole_rows(0, _USUAL_TILE)
        limits._check("read_bytes", tiling.end(self.arrival.rows), "a PNG")
        return tiling

    def finish(self) -> None:
        layout, arrival = self.layout, self.arrival
        planes = [self.grid.lines(band, arrival.rows) for band in range(layout.bands)]
        runs = (np.concatenate(parts, axis=2) for parts in zip(*planes, strict=True))
        shape = (layout.bands, arrival.rows, layout.cols)
        palette = colours.palette(arrival.header)
        write_png(self.file, shape, layout.dtype, runs, palette, arrival.pad)


class TiffFile(ImageFile):
    place: Georeference | None = None

    def plan(self, limits: Limits) -> Tiling:
        layout = self.layout
        if layout.bands > _MOST_TIFF_BANDS:
            raise UnsupportedError(f"TIFF holds at most {_MOST_TIFF_BANDS:,} bands; use npy")
        tiling = Tiling(
            start=tiff.HEADER_BYTES,
            cols=layout.cols,
            bands=layout.bands,
            dtype=layout.dtype,
            tile_height=_tile_size(layout.block_height, layout.rows),
            tile_width=_tile_size(layout.block_width, layout.cols),
            interleaved=colours.is_rgb(self.arrival.header),
        )
        tiles = tiling.down(self.arrival.rows) * tiling.planes * tiling.across
        limits._check("metadata_bytes", 12 * tiles, "the TIFF's table of tiles")
        return tiling

    def finish(self) -> None:
        self.describe(self.file)

    def describe(self, file: IO[bytes]) -> None:
        """Write the directory. It can be written again when late TREs change it."""
        arrival = self.arrival
        palette = colours.palette(arrival.header)
        tags = tiff.image_tags(self.tiling, arrival.rows, palette, arrival.pad)
        self.place = georeference(arrival.file, arrival.header, arrival.offset, arrival.rows)
        if self.place:
            tags |= geo_tags(self.place)
        if rpc := arrival.header.rpc:
            tags |= rpc_tags(rpc)
        tiff.write_directory(file, self.tiling, arrival.rows, tags)


def _tile_size(block: int, extent: int | None) -> int:
    """The block's own size where TIFF allows it, so that one block is one write."""
    if block % 16 == 0 and 256 <= block <= WIDEST_TILE:
        return block
    count = -(-(extent or _USUAL_TILE) // _USUAL_TILE)
    return -(-(extent or _USUAL_TILE) // (16 * count)) * 16


FORMATS: dict[str, type[ImageFile]] = {"tif": TiffFile, "npy": NpyFile, "png": PngFile}
