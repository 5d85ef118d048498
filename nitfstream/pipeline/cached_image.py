"""`CachedImage`: one image of an open file, and the three ways in which a window of it is read.

1. If the window's blocks are cached and sound, and reading them has nothing to warn of, they are
   copied into the result. This takes microseconds, and is how most crops are made.
2. Otherwise the index's blocks go through the cache to the code that `read` uses.
3. Where an index or whole blocks would not serve, the file is parsed, just as by `read`. That is so
   for a file with a fault, and for a level or a very large tile of JPEG 2000.
"""

import contextlib
import copy
import math
from collections.abc import Generator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from nitfstream import diagnostics
from nitfstream.codecs.layout import BlockLayout, Pixels
from nitfstream.errors import FormatError, LimitError, TruncatedError, UnsupportedError, UsageError
from nitfstream.format.compression import Family, compression
from nitfstream.format.header import Header, warn_of_position
from nitfstream.format.segments import SegmentKind
from nitfstream.format.window import Window, ceil_div, intersection
from nitfstream.limits import MIB, Limits, check_limit
from nitfstream.parser.events import Event, SegmentStart, in_file, state_of
from nitfstream.parser.lengths import TrailerMismatch
from nitfstream.parser.state import FileState, Selection
from nitfstream.pipeline import workers
from nitfstream.pipeline.arrays import assemble, parse_array
from nitfstream.pipeline.block_cache import BlockCache
from nitfstream.pipeline.events import Opened
from nitfstream.pipeline.metadata import header_events
from nitfstream.pipeline.open_file import OpenFile
from nitfstream.raster.assembler import check_image_exists
from nitfstream.raster.multisegment import SegmentJoin
from nitfstream.transport.sources import ByteSource

if TYPE_CHECKING:  # Reading pixels needs no geography.
    from nitfstream.format.geo.georeference import Georeference

# The most coded bytes that are held beside the cache: from a scan over a network, or in an index.
_CODED_BYTES = 32 * MIB
# JPEG 2000 can decode a part of a tile, which for a larger one than this beats caching it whole.
_LARGEST_TILE = 16 * MIB
_SMALL_WINDOW = 512 * 512
_MOST_QUIET = 4096  # A program may ask for a new choice of bands in every read.


class CachedImage:
    """The state behind a `Dataset`. Threads may share it, and it can be pickled."""

    def __init__(
        self,
        source: ByteSource,
        selection: Selection,
        *,
        cache: int,
        threads: int | None,
        limits: Limits | None,
    ) -> None:
        self._file = OpenFile(source.absolute(), limits, kept=min(cache, _CODED_BYTES))
        self._cache, self._threads = BlockCache(cache), threads
        self.number, self.is_joined = selection.image or 0, selection.join
        self._unindexed: set[int] = set()
        self._quiet: set[tuple[int, tuple[int, ...] | None]] = set()
        """The segments, each with bands, that have been read with no warning or conversion."""
        try:
            self.state = self._read_headers()
            self._join = self._joined()
            layout = BlockLayout.of(self.header, may_be_growing=False)
            rows = self._join.height(self.state) or 0
            self.shape, self.dtype = (layout.bands, rows, layout.cols), layout.dtype
        except BaseException:
            self.close()
            raise
        self._cache.may_evict = math.prod(self.shape) * self.dtype.itemsize > cache
        self._is_raw = layout.compression.family is Family.RAW
        tops = sorted(self._join.tops.items(), key=lambda item: item[1])
        bottoms = [*(top for _, top in tops[1:]), rows]
        self._segments = [(*each, bottom) for each, bottom in zip(tops, bottoms, strict=True)]
        """The number, the first row and the row after the last of each segment."""

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_unindexed": set(self._unindexed), "_quiet": set()}

    def reopened(self) -> "CachedImage":
        """Return a copy with a connection and a cache of its own, as unpickling does."""
        twin = copy.copy(self)
        vars(twin).update(_file=copy.copy(self._file), _cache=copy.copy(self._cache))
        return twin

    def close(self) -> None:
        self._file.close()
        self._cache.clear()

    @property
    def name(self) -> str:
        return self._file.source.name

    @property
    def header(self) -> Header:
        return self.state.begun[self.number].header

    @property
    def subheaders(self) -> list[Header]:
        return [self.state.begun[number].header for number, _, _ in self._segments]

    @cached_property
    def georeference(self) -> "Georeference":
        warn_of_position(self.state.begun[self.number].header, self.number)
        return self._join.georeference(self.state)

    def edges(self) -> tuple[list[int], list[int]]:
        """Return in order the rows, and the columns, at which a block starts or ends."""
        rows, cols = {0, self.shape[1]}, {0, self.shape[2]}
        for number, top, _ in self._segments:
            own_rows, own_cols = self._file.index(number)[0].blocks.edges()
            rows.update(top + row for row in own_rows)
            cols.update(own_cols)
        return sorted(rows), sorted(cols)

    def read(self, window: Window | None, bands: tuple[int, ...] | None, reduce: int) -> Pixels:
        """Return what `read` gives for these arguments, which are checked as in a `Selection`."""
        self._file.check_unchanged()
        _, rows, cols = self.shape
        if window and (window.row + window.height > rows or window.col + window.width > cols):
            raise UsageError(
                f"{window} reaches outside the image of {rows} x {cols}; `fill` allows that"
            )
        if window and reduce == 1 and (copied := self._from_cache(window, bands)) is not None:
            return copied
        selection = Selection(
            image=self.number, join=self.is_joined, window=window, bands=bands, reduce=reduce
        )
        # Threads take longer to start than a few uncompressed local blocks take to copy.
        is_small = window is not None and window.height * window.width <= _SMALL_WINDOW
        is_light = is_small and self._is_raw and not self._file.source.is_remote
        with workers.using(1 if is_light else self._threads):
            return self._assembled(selection)

    def read_filled(
        self, window: Window, bands: tuple[int, ...] | None, reduce: int, fill: complex
    ) -> Pixels:
        """Read a window that may reach outside. A cell whose first pixel does so gets `fill`."""
        value = _as_pixel(fill, self.dtype)
        count, rows, cols = self.shape
        down, across = (ceil_div(max(0, -start), reduce) for start in window[:2])
        first = Window(window.row + down * reduce, window.col + across * reduce, rows, cols)
        inside = intersection(first, window)
        inside = inside and intersection(inside, Window(0, 0, rows, cols))
        if inside == window:
            return self.read(window, bands, reduce)
        shape = (
            len(bands) if bands else count,
            ceil_div(window.height, reduce),
            ceil_div(window.width, reduce),
        )
        size = shape[0] * shape[1] * shape[2] * self.dtype.itemsize
        check_limit(self._file.limits, "read_bytes", size, "the window")
        result = np.full(shape, value, self.dtype)
        if inside:
            pixels = self.read(inside, bands, reduce)
            result[:, down : down + pixels.shape[1], across : across + pixels.shape[2]] = pixels
        elif bands and max(bands) >= count:
            self.read(Window(0, 0, 1, 1), bands, 1)  # It raises the usual error.
        else:
            self._file.check_unchanged()
        return result

    def _from_cache(self, window: Window, bands: tuple[int, ...] | None) -> Pixels | None:
        """Return a window by copying alone, or None if it needs more than that."""
        row, col, height, width = window
        count = len(bands) if bands else self.shape[0]
        if count * height * width * self.dtype.itemsize > self._file.limits.read_bytes:
            return None
        parts = []
        for number, top, bottom in self._segments:
            if top >= row + height or bottom <= row:
                continue
            if (number, bands) not in self._quiet:
                return None
            blocks = self._file.index(number)[0].blocks
            for _, y, x, held in blocks.overlapping((row - top, col, height, width)):
                if bands is None or not set(bands).isdisjoint(held):
                    cached = self._cache.get((number, y, x, held))
                    if cached is None or not cached.is_sound:
                        return None
                    parts.append((top + y - row, x - col, held, cached.pixels))
        result, copied = np.empty((count, height, width), self.dtype), 0
        for y, x, held, pixels in parts:
            part = pixels[:, max(0, -y) : height - y, max(0, -x) : width - x]
            y, x = max(0, y), max(0, x)
            target = result[:, y : y + part.shape[1], x : x + part.shape[2]]
            if bands is None and len(held) == count:
                target[...] = part
                copied += part.size
                continue
            for plane, band in zip(target, bands or range(count), strict=True):
                if band in held:
                    plane[...] = part[held.index(band)]
                    copied += plane.size
        return result if copied == result.size else None

    def _assembled(self, selection: Selection) -> Pixels:
        context, window = self._file.context(), selection.window or Window(0, 0, *self.shape[1:])
        touched = {
            number: window._replace(row=window.row - top)
            for number, top, bottom in self._segments
            if top < window.row + window.height and window.row < bottom
        }
        # The first segment's mask has the no-data value, so its index is always needed.
        if not all(self._has_index(number, selection) for number in {self.number, *touched}):
            return parse_array(context, selection, iq=False)
        with contextlib.closing(self._events(selection, touched)) as events:
            texts: list[str] = []
            try:
                with diagnostics.collecting() as texts:
                    result = assemble(Opened(events, None), context, selection, iq=False)
            finally:
                for text in texts:
                    diagnostics.warn(text)
        if not (texts or result.is_converted or selection.reduce > 1):
            if len(self._quiet) > _MOST_QUIET:
                self._quiet.clear()
            for number in touched:
                if not any(each.spoilt for each in self._file.index(number)[0].anomalies):
                    self._quiet.add((number, selection.bands))
        return result.pixels

    def _events(
        self, selection: Selection, touched: dict[int, Window]
    ) -> Generator[Event, None, None]:
        """Yield the events of a read, given the window in each segment that it touches."""
        first, limits = self._file.index(self.number)[0], self._file.limits
        start = SegmentStart(0, b"", SegmentKind.IMAGE, self.number, first.header)
        yield in_file(start, first.file._replace(limits=limits))
        for number, window in touched.items():
            index, ranges = self._file.index(number)
            file = self.state._replace(mask=index.file.mask)
            for anomaly in index.anomalies_met(selection):
                if anomaly.image is not None or number == max(touched):
                    yield in_file(anomaly, file)
            own = Selection(image=number, window=window, bands=selection.bands)
            blocks = (in_file(block, file) for block in index.blocks.select(own))
            yield from self._cache.supply(blocks, ranges)

    def _has_index(self, number: int, selection: Selection) -> bool:
        """Return whether a segment is to be read by its index, which this builds if need be."""
        has_levels = compression(self.state.begun[number].header.ic).has_levels
        if number in self._unindexed or (has_levels and selection.reduce > 1):
            return False
        try:
            index, _ = self._file.index(number, _CODED_BYTES)
        except (FormatError, TruncatedError, UnsupportedError, LimitError):
            self._unindexed.add(number)  # A parse raises the same only if the window needs it to.
            return False
        tile_bytes = index.blocks.largest_area * self.shape[0] * self.dtype.itemsize
        return not has_levels or tile_bytes <= min(_LARGEST_TILE, self._cache.bound)

    def _read_headers(self) -> FileState:
        """Return the whole file's state. A fault after the image's subheaders is only a warning."""
        state = None
        try:
            with header_events(self._file.context()) as events:
                for event in events:
                    check_image_exists(state := state_of(event), self.number)
        except (FormatError, TruncatedError) as error:
            segment = state and state.image(self.number)
            if not (state and segment and segment.header.nrows):
                raise
            is_closed = SegmentJoin(self.number, join=self.is_joined).is_closed(state)
            if isinstance(error, TrailerMismatch) or not is_closed:
                raise
            diagnostics.warn(f"only the part of the file before a fault can be read: {error}")
        assert state is not None
        return state

    def _joined(self) -> SegmentJoin:
        join = SegmentJoin(self.number, join=self.is_joined)

        def learn_height(number: int) -> None:
            if not self.state.begun[number].header.nrows:
                join.note_block(number, self._file.index(number)[0].blocks.edges()[0][-1])

        learn_height(self.number)
        try:
            join.update(self.state)
            for number in join.tops:
                learn_height(number)
            join.check(self.state)
        except UnsupportedError as error:
            diagnostics.warn(f"{error}; so it is opened alone, as with join=False")
            self.is_joined = False
            return self._joined()
        except FormatError as error:
            error.add_note("With join=False, each segment opens as an image of its own.")
            raise
        return join


def _as_pixel(fill: complex, dtype: np.dtype[np.generic]) -> Pixels:
    """Return `fill` as a value of the image's type. An integer type must hold it exactly."""
    given = np.asarray(fill)
    if given.ndim == 0 and given.dtype.kind in ("biufc" if dtype.kind == "c" else "biuf"):
        with np.errstate(all="ignore"):
            value = given.astype(dtype)
        if dtype.kind in "fc" or value.item() == given.item():
            return value
    raise UsageError(f"fill is {fill!r}, expected a number that {dtype} can hold")
