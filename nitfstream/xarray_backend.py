"""The "nitfstream" engine for xarray: a lazy image whose readers fetch only their own blocks."""

import json
import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from nitfstream.codecs.layout import BlockLayout, Pixels
from nitfstream.codecs.pixel_format import PixelFormat
from nitfstream.errors import UsageError
from nitfstream.format.geo.georeference import Georeference
from nitfstream.format.header import georeference_of
from nitfstream.format.security import highest_marking
from nitfstream.format.window import Window
from nitfstream.limits import Limits
from nitfstream.pipeline.dataset import BlockIndex, index_blocks, read
from nitfstream.pipeline.metadata import read_metadata
from nitfstream.transport.sources import as_source

_SUFFIXES = (".ntf", ".nitf", ".nsf", ".nsif")


class NitfBackend(BackendEntrypoint):
    description = "Open an image of a NITF or NSIF file with nitfstream"

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        is_name = isinstance(filename_or_obj, str | os.PathLike)
        return is_name and str(filename_or_obj).lower().endswith(_SUFFIXES)

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        image: int = 0,
        limits: Limits | None = None,
    ) -> xarray.Dataset:
        source = filename_or_obj
        if hasattr(source, "read"):
            raise UsageError("workers cannot share an open file; give its path or URL")
        if path := as_source(source).local_path:
            source = os.path.abspath(path)  # A worker may have another working directory.
        index = index_blocks(source, image, limits=limits)
        array = _LazyImage(source, index, limits)
        metadata = read_metadata(source, limits=limits)
        segment = metadata.images[image]
        bands, rows, cols = array.shape
        coords, attrs = _georeferencing(georeference_of(segment.header, rows), rows, cols)
        if (no_data := PixelFormat.of(segment.header, index._file.mask).no_data) is not None:
            attrs["_FillValue"] = array.dtype.type(no_data)
        attrs["marking"] = highest_marking([metadata.header, segment.header])
        variable = xarray.Variable(
            ("band", "y", "x"),
            indexing.LazilyIndexedArray(array),
            attrs,
            {"preferred_chunks": {"band": bands, **array.chunks}},
        )
        dataset = xarray.Dataset({"pixels": variable}, {"band": np.arange(bands), **coords})
        return dataset.drop_vars(drop_variables or (), errors="ignore")


class _LazyImage(BackendArray):
    """Holds no open file, so it can be sent to another machine."""

    def __init__(self, source: Any, index: BlockIndex, limits: Limits | None) -> None:
        self._source, self._index, self._limits = source, index, limits
        self._windows = np.array([block.window for block in index._blocks])
        layout = BlockLayout.of(index.header, may_be_growing=False)
        self.shape = (layout.bands, index.header.nrows or self._bottom(), layout.cols)
        self.dtype = layout.dtype

    @property
    def chunks(self) -> dict[str, tuple[int, ...]]:
        """Cuts where blocks, or the strips or tiles of a large block, start."""
        return {
            name: tuple(np.diff(np.union1d(self._windows[:, axis], [0, extent])).tolist())
            for axis, (name, extent) in enumerate(zip("yx", self.shape[1:], strict=True))
        }

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _bottom(self) -> int:
        return int((self._windows[:, 0] + self._windows[:, 2]).max())

    def _read(self, key: tuple[int | slice, ...]) -> Pixels:
        rows, cols = (_span(part, size) for part, size in zip(key[1:], self.shape[1:], strict=True))
        if rows and cols:
            window = Window(rows[0], cols[0], rows[-1] + 1 - rows[0], cols[-1] + 1 - cols[0])
            pixels = read(
                self._source, window=window, index=self._near(window), limits=self._limits
            )
        else:
            pixels = np.empty((self.shape[0], len(rows) * rows.step, len(cols) * cols.step))
        steps = (slice(None, None, part.step) if isinstance(part, slice) else 0 for part in key[1:])
        return np.asarray(pixels[key[0], *steps], self.dtype)

    def _near(self, window: Window) -> BlockIndex:
        """The index of just the window's blocks: without it, every chunk would walk them all."""
        starts, sizes = self._windows[:, :2], self._windows[:, 2:]
        touch = (starts < np.add(window[:2], window[2:])) & (starts + sizes > window[:2])
        blocks = tuple(self._index._blocks[at] for at in np.flatnonzero(touch.all(axis=1)))
        return replace(self._index, _blocks=blocks)


def _span(part: int | slice, size: int) -> range:
    chosen = range(size)[part]
    return chosen if isinstance(chosen, range) else range(chosen, chosen + 1)


def _georeferencing(
    place: Georeference, rows: int, cols: int
) -> tuple[dict[str, Pixels], dict[str, Any]]:
    """Coordinates of pixel centres, unless the image is rotated, and attributes.

    Nested values are JSON, because netCDF and Zarr cannot store them as attributes.
    """
    attrs: dict[str, Any] = {"rpc": json.dumps(place.rpc)} if place.rpc else {}
    if place.points:
        points = [{"col": col, "row": row, "x": x, "y": y} for (col, row), (x, y) in place.points]
        attrs |= {"crs": place.crs_name, "gcps": json.dumps(points)}
    if place.transform is None:
        return {}, attrs
    a, b, c, d, e, f = place.transform
    attrs |= {"crs": place.crs_name, "transform": place.transform}
    if b or d:
        return {}, attrs
    return {"y": f + e * (np.arange(rows) + 0.5), "x": c + a * (np.arange(cols) + 0.5)}, attrs
