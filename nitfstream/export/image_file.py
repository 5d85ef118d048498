"""One image's output file, in each format. Blocks go in as they come; the header is last."""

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
from nitfstream.export.tiff import band_items, header_items, metadata_tags, place_tags
from nitfstream.format import gdal_metadata
from nitfstream.format.chip import for_bands
from nitfstream.format.security import BANNER_NAME, CLASSIFICATION_NAMES, security_changes
from nitfstream.format.window import ceil_div
from nitfstream.limits import Limits, check_limit
from nitfstream.raster.assembler import ImageAssembler
from nitfstream.raster.display import palette_of
from nitfstream.raster.reorder import Region
from nitfstream.raster.tile_file import WIDEST_TILE, TileFile, Tiling
from nitfstream.spool import open_spool

_NPY_HEADER_BYTES = 128
_USUAL_TILE = 512
_MOST_TIFF_BANDS = 65_535
_LARGEST_FILE = 1 << 50


class ImageFile(ABC):
    """Making one checks that the format can hold the image, and touches no file."""

    suffix: str
    tiling: Tiling
    grid: TileFile
    spools = False
    """Whether the pixels wait in a temporary file, because their place is not known yet."""
    can_revise = True
    """If false, the file is not finished until no trailer can change what describes it."""

    def __init__(self, view: ImageAssembler) -> None:
        self.view = view
        self.layout = view.layout
        self.tiling = self.plan(view.file.limits)
        if self.tiling.end(view.rows) > _LARGEST_FILE:
            raise UnsupportedError("the image is said to be larger than any file", field="NROWS")

    def open(self, path: Path, stack: contextlib.ExitStack) -> None:
        self.file: IO[bytes] = stack.enter_context(path.open("w+b"))
        store: IO[bytes] = self.file
        if self.spools:
            store = stack.enter_context(open_spool(path.parent, memory=0))
        self.grid = TileFile(store, self.tiling)

    def put(self, piece: Region) -> None:
        # What is never written reads as 0, and takes no room on most file systems.
        if not (piece.absent and piece.pixels[0, 0, 0] == 0):
            self.grid.put(piece.window, piece.bands, piece.pixels)

    def close(self) -> None:
        """No more pieces will come."""
        self.grid.flush()
        self.finish()

    @abstractmethod
    def plan(self, limits: Limits) -> Tiling: ...

    @abstractmethod
    def finish(self) -> None:
        """Make a readable file of what the grid holds."""

    def revise(self, path: Path) -> None:  # noqa: B027
        """Bring the finished file at `path` up to date with the view's headers."""

    def remarks(self) -> Iterator[str]:
        """What the file lacks of the image's meaning, or has doubtfully."""
        if self.view.geolocation:
            yield "dropped the georeferencing, which only the formats tif and cog can hold"

    def _items(self) -> gdal_metadata.Items:
        return gdal_metadata.to_items(self.view.file.header, self.view.subheaders, self.view.cut)

    def _marking_remarks(self) -> Iterator[str]:
        """For a format that has room for the security fields of one segment."""
        view = self.view
        if any(security_changes(view.header, each) for each in view.subheaders):
            yield (
                "the joined segments differ in their security fields, so it has those of the "
                f"most highly classified; together they are {view.marking}"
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

    def plan(self, limits: Limits) -> Tiling:
        self.spools = self.layout.rows is None and self.layout.bands > 1
        return self._whole_rows(_NPY_HEADER_BYTES, self.layout.rows or _USUAL_TILE)

    def finish(self) -> None:
        layout, rows = self.layout, self.view.rows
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

    def remarks(self) -> Iterator[str]:
        yield from unmarked_remarks(self.view.marking, "npy")
        if self.view.holes:
            yield "absent blocks hold 0, as npy has no transparency"
        yield from super().remarks()


class PngFile(ImageFile):
    suffix = "png"
    spools = True
    can_revise = False

    def plan(self, limits: Limits) -> Tiling:
        self._fitted = self._fit()
        tiling = self._whole_rows(0, _USUAL_TILE)
        check_limit(limits, "read_bytes", tiling.end(self.view.rows), "a PNG")
        return tiling

    def finish(self) -> None:
        view, holes = self.view, self.view.holes
        self._fitted = fitted = self._fit()  # A trailer may have changed what the values mean.

        def runs() -> Iterator[Pixels]:
            planes = [self.grid.lines(band, view.rows) for band in range(self.layout.bands)]
            top = 0
            for parts in zip(*planes, strict=True):
                run = fitted(np.stack(parts)[..., 0])
                if holes:
                    alpha = holes.opaque(top, run.shape[1]) * np.iinfo(run.dtype).max
                    run = np.concatenate([run, alpha[None].astype(run.dtype)])
                top += run.shape[1]
                yield run

        texts = {BANNER_NAME: view.marking, **self._items()[""]}
        if fitted.changes_pixels:
            fields = fitted.meaning.keywords()
            texts |= {
                f"NITF_{n.upper()}": str(fields[n]) for n in ("irep", "nbpp", "abpp", "pjust")
            }
        size = view.rows, view.cols
        write_png(self.file, size, fitted.meaning, runs(), texts, has_alpha=bool(holes))

    def remarks(self) -> Iterator[str]:
        yield from super().remarks()
        yield from self._marking_remarks()
        yield from self._fitted.remarks

    def _fit(self) -> PixelConversion:
        view = self.view
        is_chosen = view.selection.bands is not None
        return fit_png(view.meaning, keeps_order=is_chosen, has_alpha=bool(view.holes))


class TiffFile(ImageFile):
    suffix = "tif"

    def plan(self, limits: Limits) -> Tiling:
        layout = self.layout
        self._check_bands()
        tiling = Tiling(
            start=tiff.HEADER_BYTES,
            cols=layout.cols,
            bands=layout.bands,
            dtype=layout.dtype,
            tile_height=_tile_size(layout.block_height, layout.rows),
            tile_width=_tile_size(layout.block_width, layout.cols),
            interleaved=layout.bands == 3 and self.view.meaning.rgb == (0, 1, 2),
        )
        tiles = tiling.down(self.view.rows) * tiling.planes * tiling.across
        check_limit(limits, "metadata_bytes", 12 * tiles, "the TIFF's table of tiles")
        return tiling

    def finish(self) -> None:
        self._describe(self.file)

    def revise(self, path: Path) -> None:
        if self._is_outdated:
            with path.open("r+b") as file:
                self._describe(file)

    def remarks(self) -> Iterator[str]:
        view = self.view
        yield from self._marking_remarks()
        if palette_of(view.meaning) is None and any(b.tables for b in view.meaning.bands):
            yield "dropped the LUTs, as a TIFF has one only for a single band of up to 16 bits"
        if view.header.rpc and not view.geolocation.rpc:
            yield "dropped the RPC, which ICHIPB does not tie to the pixels of this chip"
        yield from for_bands(view.header.tres, view.selection.bands, len(view.header.irepband))[1]

    def _check_bands(self) -> None:
        if self.layout.bands > _MOST_TIFF_BANDS:
            raise UnsupportedError(f"TIFF holds at most {_MOST_TIFF_BANDS:,} bands; use npy")

    @property
    def _is_outdated(self) -> bool:
        return self._described != (self.view.file.header, self.view.header)

    def _describe(self, file: IO[bytes]) -> None:
        tiff.write_directory(file, self.tiling, self.view.rows, self._tags(), self.view.holes)

    def _tags(self) -> tiff.Tags:
        """By the headers as they are now."""
        view = self.view
        self._described = view.file.header, view.header
        meaning = view.meaning
        tags = tiff.image_tags(self.tiling, view.rows, meaning)
        items = [*header_items(self._items()), *band_items(meaning)]
        return tags | place_tags(view.geolocation) | metadata_tags(items)


def unmarked_remarks(marking: str, form: str) -> Iterator[str]:
    """For an output that has no room for a marking."""
    if marking != CLASSIFICATION_NAMES["U"]:
        yield f"the data is marked {marking}, which {form} cannot carry"


def _tile_size(block: int, extent: int | None) -> int:
    """The block's own size where TIFF allows it, so that one block is one write."""
    if block % 16 == 0 and 256 <= block <= WIDEST_TILE:
        return block
    count = ceil_div(extent or _USUAL_TILE, _USUAL_TILE)
    return ceil_div(extent or _USUAL_TILE, 16 * count) * 16
