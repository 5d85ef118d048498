"""The "nitfstream" engine for xarray: a lazy image whose readers fetch only their own blocks.

The lazy image holds the source's name and a block index, so it can be sent to another machine.
xarray's file manager opens it there once, and bounds how many images are open. A chunk is refused
if the file has changed.
"""

import contextlib
import json
import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray, BackendEntrypoint, CachingFileManager
from xarray.core import indexing

from nitfstream.codecs.layout import Pixels
from nitfstream.format.geo.georeference import Georeference
from nitfstream.format.security import highest_marking
from nitfstream.format.window import Window
from nitfstream.limits import MIB, Limits
from nitfstream.parser.state import FIRST_IMAGE, Selection
from nitfstream.pipeline.cached_image import CachedImage
from nitfstream.raster.multisegment import warn_if_split
from nitfstream.transport.sources import as_source

_SUFFIXES = (".ntf", ".nitf", ".nsf", ".nsif")
# Chunks follow the blocks, so few are read twice, and a program may have many images open.
_CACHE_BYTES = 16 * MIB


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
        image: int = FIRST_IMAGE,
        join: bool = False,
        limits: Limits | None = None,
    ) -> xarray.Dataset:
        source, selection = as_source(filename_or_obj), Selection.of(image, join=join)
        opened = CachedImage(source, selection, cache=_CACHE_BYTES, threads=None, limits=limits)
        with contextlib.closing(opened):
            edges = opened.edges()
        if selection.expects_whole:
            warn_if_split(opened.state)
        array = _LazyImage(opened)
        bands, rows, cols = array.shape
        coords, attrs = _coordinates(opened.georeference, rows, cols)
        if (no_data := opened.header.no_data) is not None:
            attrs["_FillValue"] = array.dtype.type(no_data)
        attrs["marking"] = highest_marking([opened.state.header, *opened.subheaders])
        chunks = {name: tuple(np.diff(at).tolist()) for name, at in zip("yx", edges, strict=True)}
        variable = xarray.Variable(
            ("band", "y", "x"),
            indexing.LazilyIndexedArray(array),
            attrs,
            {"preferred_chunks": {"band": bands, **chunks}},
        )
        dataset = xarray.Dataset({"pixels": variable}, {"band": np.arange(bands), **coords})
        dataset = dataset.drop_vars(drop_variables or (), errors="ignore")
        dataset.set_close(array.manager.close)
        return dataset


def _reopen(image: CachedImage, mode: str) -> CachedImage:
    return image.reopened()


class _LazyImage(BackendArray):
    def __init__(self, image: CachedImage) -> None:
        self.shape, self.dtype = image.shape, image.dtype
        # Making a copy refuses a caller's open file now, and not in a worker.
        self.manager = CachingFileManager(_reopen, image.reopened(), mode="r")

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> Pixels:
        rows, cols = (_span(part, size) for part, size in zip(key[1:], self.shape[1:], strict=True))
        if rows and cols:
            window = Window(rows[0], cols[0], rows[-1] + 1 - rows[0], cols[-1] + 1 - cols[0])
            pixels = self.manager.acquire().read(window, None, 1)
        else:
            pixels = np.empty((self.shape[0], len(rows) * rows.step, len(cols) * cols.step))
        steps = (slice(None, None, part.step) if isinstance(part, slice) else 0 for part in key[1:])
        return np.asarray(pixels[key[0], *steps], self.dtype)


def _span(part: int | slice, size: int) -> range:
    chosen = range(size)[part]
    return chosen if isinstance(chosen, range) else range(chosen, chosen + 1)


def _coordinates(
    georeference: Georeference, rows: int, cols: int
) -> tuple[dict[str, Pixels], dict[str, Any]]:
    """Return the coordinates of pixel centres, unless the image is rotated, and the attributes.

    Nested values are JSON, because netCDF and Zarr cannot store them as attributes.
    """
    attrs: dict[str, Any] = {"rpc": json.dumps(georeference.rpc)} if georeference.rpc else {}
    if georeference.points:
        points = [
            {"col": col, "row": row, "x": x, "y": y} for (col, row), (x, y) in georeference.points
        ]
        attrs |= {"crs": georeference.crs_name, "gcps": json.dumps(points)}
    if georeference.transform is None:
        return {}, attrs
    a, b, c, d, e, f = georeference.transform
    attrs |= {"crs": georeference.crs_name, "transform": georeference.transform}
    if b or d:
        return {}, attrs
    return {"y": f + e * (np.arange(rows) + 0.5), "x": c + a * (np.arange(cols) + 0.5)}, attrs
