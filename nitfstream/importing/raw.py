"""Raw rows: little-endian and interleaved by pixel, as `cat` writes them."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.meaning import Meaning
from nitfstream.errors import TruncatedError, UsageError
from nitfstream.importing.rasters import Raster, held_type
from nitfstream.transport.sources import Feed, Source, open_feed


@contextlib.contextmanager
def open_raw(
    source: Source, path: str | None, *, cols: int, dtype: DTypeLike, bands: int, rows: int | None
) -> Iterator[Raster]:
    """Without `rows`, the height is known only if the source is the regular file at `path`."""
    try:
        stored = np.dtype(dtype).newbyteorder("<")
        row = np.dtype((stored, (cols, bands)))
    except (TypeError, ValueError) as error:
        raise UsageError(f"cols, bands and dtype describe no row of pixels: {error}") from None
    if stored.kind not in "buifc":
        raise UsageError(f"dtype is {stored}, expected a type of number")
    if path:
        rows = rows or os.path.getsize(path) // row.itemsize or None
    with open_feed(source) as feed:
        meaning = Meaning.usual(bands, held_type(stored))
        yield Raster(rows, cols, meaning, lambda: _strips(feed, row), is_passing=not path)


def chunks_of(feed: Feed) -> Iterator[bytes]:
    while isinstance(chunk := feed.read(), bytes) and chunk:
        yield chunk


def _strips(feed: Feed, row: np.dtype[Any]) -> Iterator[Pixels]:
    pending, total = bytearray(), 0
    for chunk in chunks_of(feed):
        pending += chunk
        total += len(chunk)
        if whole := len(pending) - len(pending) % row.itemsize:
            data, pending = pending, pending[whole:]
            yield np.frombuffer(data, row, whole // row.itemsize).transpose(2, 0, 1)
    if pending or not total:
        raise TruncatedError(
            f"the input has {total:,} bytes, expected whole rows of {row.itemsize:,}; "
            "check --cols, --dtype and --bands"
        )
