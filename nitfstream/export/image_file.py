"""`ImageFile`: one image in an output format, with the subclasses for npy, PNG and GeoTIFF.

A format takes an `ImageInfo` and regions, and knows neither the parser nor the name of its file.
Regions are written as they come, in any order, and the format's header is written last.
"""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.pixel_conversion import PixelConversion
from nitfstream.errors import UnsupportedError
from nitfstream.export import tiff
from nitfstream.export.png import fit_png, write_png
from nitfstream.export.tiff import band_items, georeference_tags, header_items, metadata_tags
from nitfstream.format import gdal_metadata
from nitfstream.format.chip import for_bands
from nitfstream.format.header import position_doubts
from nitfstream.format.security import BANNER_NAME, CLASSIFICATION_NAMES, security_changes
from nitfstream.format.window import ceil_div
from nitfstream.limits import Limits, check_limit
from nitfstream.parser.state import SpoolFactory
from nitfstream.raster.display import palette_of
from nitfstream.raster.image_info import ImageInfo
from nitfstream.raster.reorder import Region
from nitfstream.raster.tile_file import WIDEST_TILE, TileFile, Tiling

_NPY_HEADER_BYTES = 128
_USUAL_TILE = 512
_MOST_TIFF_BANDS = 65_535
_LARGEST_FILE = 1 << 50


class ImageFile(ABC):
    """An image being written. The constructor checks that the format can hold the image."""

    suffix: str
    needs_spool = False
    """Whether the pixels wait in a temporary file, because their offsets are not known yet."""
    can_revise = True
    """If false, the file is not finished until no trailer can change what describes it."""

    def __init__(self, info: ImageInfo, limits: Limits) -> None:
        self.info, self.layout, self.limits = info, info.layout, limits
        self.tiling = self.plan()
        if self.tiling.end(info.rows) > _LARGEST_FILE:
            raise UnsupportedError("the image is said to be larger than any file", field="NROWS")

    def open(self, file: IO[bytes], spool: SpoolFactory, stack: contextlib.ExitStack) -> None:
        """Start in an empty `file`. The caller closes that, the spools and `stack`."""
        self.file = file
        self._tile_file = TileFile(spool() if self.needs_spool else file, self.tiling)

    def put(self, region: Region) -> None:
        # Bytes that are never written read as 0, and take no room on most file systems.
        if region.absent and region.pixels[0, 0, 0] == 0:
            self._tile_file.written.add(region.window, len(region.bands))
        else:
            self._tile_file.put(region.window, region.bands, region.pixels)

    def close(self, info: ImageInfo) -> None:
        """Make a readable file of the regions so far, as `info` describes them."""
        self.info = info
        self._tile_file.flush()
        self.finish()

    def stored_rows(self) -> list[range]:
        """Return the rows that the closed file holds in full, even if a `put` failed half-way."""
        return self._tile_file.written.good_rows(self.layout.cols * self.layout.bands)

    @abstractmethod
    def plan(self) -> Tiling:
        """Return the layout of the pixels, or raise if the format cannot hold them."""

    @abstractmethod
    def finish(self) -> None:
        """Write everything that the file needs besides its tiles."""

    def update(self, info: ImageInfo) -> bool:
        """Take a later description, and return whether the closed file needs `revise`."""
        self.info = info
        return False

    def revise(self, path: Path) -> None:
        """Bring the closed file at `path` up to date with `info`."""
        raise NotImplementedError

    def warnings(self) -> Iterator[str]:
        """Yield what the file lacks of the image, or holds in a changed form."""
        if self.info.georeference:
            yield "dropped the georeferencing, which only the formats tif and cog can hold"

    def _items(self) -> gdal_metadata.Items:
        return gdal_metadata.to_items(self.info.file_header, self.info.subheaders, self.info.cut)

    def _marking_warnings(self) -> Iterator[str]:
        """Yield a warning if the segments' security fields differ, as a file has only one set."""
        info = self.info
        if any(security_changes(info.header, each) for each in info.subheaders):
            yield (
                "the joined segments differ in their security fields, so the file has those of the "
                f"most highly classified; together they are {info.marking}"
            )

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
    suffix = "npy"

    def plan(self) -> Tiling:
        self.needs_spool = self.layout.rows is None and self.layout.bands > 1
        return self._whole_rows(_NPY_HEADER_BYTES, self.layout.rows or _USUAL_TILE)

    def finish(self) -> None:
        layout, rows = self.layout, self.info.rows
        if self.needs_spool:
            self.file.seek(_NPY_HEADER_BYTES)
            for band in range(layout.bands):
                self.file.writelines(run.data for run in self._tile_file.lines(band, rows))
        self.file.truncate(_NPY_HEADER_BYTES + layout.bands * rows * self.tiling.line_bytes)
        self.file.seek(0)
        shape = (layout.bands, rows, layout.cols)
        description = layout.dtype.newbyteorder("<").str
        np.lib.format.write_array_header_1_0(
            self.file, {"descr": description, "fortran_order": False, "shape": shape}
        )
        assert self.file.tell() == _NPY_HEADER_BYTES

    def warnings(self) -> Iterator[str]:
        yield from unmarked_warnings(self.info.marking, "npy")
        if self.info.validity:
            yield "absent blocks hold 0, as npy has no transparency"
        yield from super().warnings()


class PngFile(ImageFile):
    suffix = "png"
    needs_spool = True
    can_revise = False

    def plan(self) -> Tiling:
        self._fitted = self._fit()
        tiling = self._whole_rows(0, _USUAL_TILE)
        check_limit(self.limits, "read_bytes", tiling.end(self.info.rows), "a PNG")
        return tiling

    def finish(self) -> None:
        info, validity = self.info, self.info.validity
        self._fitted = fitted = self._fit()  # A trailer may have changed what the values mean.

        def runs() -> Iterator[Pixels]:
            planes = [self._tile_file.lines(band, info.rows) for band in range(self.layout.bands)]
            top = 0
            for parts in zip(*planes, strict=True):
                run = fitted(np.stack(parts)[..., 0])
                if validity:
                    alpha = validity.opaque(top, run.shape[1]) * np.iinfo(run.dtype).max
                    run = np.concatenate([run, alpha[None].astype(run.dtype)])
                top += run.shape[1]
                yield run

        texts = {BANNER_NAME: info.marking, **self._items()[""]}
        if fitted.changes_pixels:
            fields = fitted.pixel_format.keywords()
            texts |= {
                f"NITF_{n.upper()}": str(fields[n]) for n in ("irep", "nbpp", "abpp", "pjust")
            }
        size = info.rows, self.layout.cols
        write_png(self.file, size, fitted.pixel_format, runs(), texts, has_alpha=bool(validity))

    def warnings(self) -> Iterator[str]:
        yield from super().warnings()
        yield from self._marking_warnings()
        yield from self._fitted.warnings

    def _fit(self) -> PixelConversion:
        info = self.info
        is_chosen = info.cut.bands is not None
        return fit_png(info.pixel_format, keeps_order=is_chosen, has_alpha=bool(info.validity))


class TiffFile(ImageFile):
    suffix = "tif"

    def plan(self) -> Tiling:
        layout = self.layout
        self._check_bands()
        tiling = Tiling(
            start=tiff.HEADER_BYTES,
            cols=layout.cols,
            bands=layout.bands,
            dtype=layout.dtype,
            tile_height=_tile_size(layout.block_height, layout.rows),
            tile_width=_tile_size(layout.block_width, layout.cols),
            interleaved=layout.bands == 3 and self.info.pixel_format.rgb == (0, 1, 2),
        )
        tiles = tiling.down(self.info.rows) * tiling.planes * tiling.across
        check_limit(self.limits, "metadata_bytes", 12 * tiles, "the TIFF's table of tiles")
        return tiling

    def finish(self) -> None:
        self._describe(self.file)

    def update(self, info: ImageInfo) -> bool:
        self.info = info
        return self._described != (info.file_header, info.header)

    def revise(self, path: Path) -> None:
        with path.open("r+b") as file:
            self._describe(file)

    def warnings(self) -> Iterator[str]:
        info = self.info
        yield from self._marking_warnings()
        if palette_of(info.pixel_format) is None and any(b.tables for b in info.pixel_format.bands):
            yield "dropped the LUTs, as a TIFF has one only for a single band of up to 16 bits"
        yield from position_doubts(info.header)
        if info.header.rpc and not info.georeference.rpc:
            yield "dropped the RPC, which ICHIPB does not tie to the pixels of this chip"
        yield from for_bands(info.header.tres, info.cut.bands, len(info.header.irepband))[1]

    def _check_bands(self) -> None:
        if self.layout.bands > _MOST_TIFF_BANDS:
            raise UnsupportedError(f"TIFF holds at most {_MOST_TIFF_BANDS:,} bands; use npy")

    def _describe(self, file: IO[bytes]) -> None:
        tiff.write_directory(file, self.tiling, self.info.rows, self._tags(), self.info.validity)

    def _tags(self) -> tiff.Tags:
        """Return the image's tags, and note which headers they describe."""
        info = self.info
        self._described = info.file_header, info.header
        tags = tiff.image_tags(self.tiling, info.rows, info.pixel_format)
        items = [*header_items(self._items()), *band_items(info.pixel_format)]
        return tags | georeference_tags(info.georeference) | metadata_tags(items)


def unmarked_warnings(marking: str, form: str) -> Iterator[str]:
    """Yield a warning if classified data goes into a `form` that has no room for a marking."""
    if marking != CLASSIFICATION_NAMES["U"]:
        yield f"the data is marked {marking}, which {form} cannot carry"


def _tile_size(block: int, extent: int | None) -> int:
    """Return the block's own size where TIFF allows it, so that one block is one write."""
    if block % 16 == 0 and 256 <= block <= WIDEST_TILE:
        return block
    count = ceil_div(extent or _USUAL_TILE, _USUAL_TILE)
    return ceil_div(extent or _USUAL_TILE, 16 * count) * 16
