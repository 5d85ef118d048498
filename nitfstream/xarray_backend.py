"""The "nitfstream" engine for xarray: a lazy image whose readers fetch only their own blocks.

The lazy image holds the source's name and a block index, but no open file, so it can be sent to
another machine. Each chunk opens the source again, and is refused if the file has changed.
"""

import json
import os
from collections.abc import Iterable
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
from nitfstream.parser.state import Selection
from nitfstream.pipeline.block_index import ImageIndex
from nitfstream.pipeline.dataset import Dataset
from nitfstream.transport.sources import ByteSource, as_source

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
        source = as_source(filename_or_obj)
        if source.is_borrowed:
            raise UsageError("workers cannot share an open file; give its path or URL")
        if source.local_path:  # A worker may have another working directory.
            source = as_source(os.path.abspath(source.local_path))
        with Dataset(source, limits) as file:
            index, metadata = file.index(image), file.metadata
        array = _LazyImage(source, index, limits)
        bands, rows, cols = array.shape
        coords, attrs = _coordinates(georeference_of(index.header, rows), rows, cols)
        if (no_data := PixelFormat.of(index.header, index.file.mask).no_data) is not None:
            attrs["_FillValue"] = array.dtype.type(no_data)
        attrs["marking"] = highest_marking([metadata.header, index.header])
        variable = xarray.Variable(
            ("band", "y", "x"),
            indexing.LazilyIndexedArray(array),
            attrs,
            {"preferred_chunks": {"band": bands, **array.chunks}},
        )
        dataset = xarray.Dataset({"pixels": variable}, {"band": np.arange(bands), **coords})
        return dataset.drop_vars(drop_variables or (), errors="ignore")


class _LazyImage(BackendArray):
    def __init__(self, source: ByteSource, index: ImageIndex, limits: Limits | None) -> None:
        self._source, self._index, self._limits = source, index, limits
        rows, cols = index.blocks.edges()
        layout = BlockLayout.of(index.header, may_be_growing=False)
        self.shape = (layout.bands, index.header.nrows or rows[-1], layout.cols)
        self.dtype = layout.dtype
        self.chunks = {
            name: tuple(np.diff(np.union1d(edges, [0, size])).tolist())
            for name, edges, size in zip("yx", (rows, cols), self.shape[1:], strict=True)
        }
        """The heights and the widths of the blocks, or of the strips or tiles of a large block."""

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> Pixels:
        rows, cols = (_span(part, size) for part, size in zip(key[1:], self.shape[1:], strict=True))
        if rows and cols:
            window = Window(rows[0], cols[0], rows[-1] + 1 - rows[0], cols[-1] + 1 - cols[0])
            with Dataset(self._source, self._limits) as file:
                file.use_index(self._index)
                pixels = file.read(Selection.of(self._index.image, window))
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
