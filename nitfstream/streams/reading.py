"""Whole results from a source: an array, or the metadata."""

import contextlib
import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from nitfstream import notices
from nitfstream.codecs.layout import Pixels
from nitfstream.errors import FormatError, LinkError, TruncatedError, UsageError
from nitfstream.limits import Limits
from nitfstream.parser import events as codes
from nitfstream.parser.boundaries import Contradiction
from nitfstream.parser.events import Anomaly, Event, SegmentEnd
from nitfstream.parser.selection import NO_PIXELS, Selection
from nitfstream.raster.mosaic import Mosaic
from nitfstream.raster.radar import as_complex, may_need_table
from nitfstream.raster.view import View
from nitfstream.spool import Spools
from nitfstream.streams import workers
from nitfstream.streams.ahead import prepared
from nitfstream.streams.consumers import pixels_of
from nitfstream.streams.indexing import BlockIndex, required
from nitfstream.streams.opening import Opened, Origin, open_events, options_for
from nitfstream.streams.parsing import Pumped
from nitfstream.streams.seeking import fetch_all
from nitfstream.transport.ranges import open_ranges
from nitfstream.transport.sources import Source

# `read` says nothing of faults in fields and TREs, which have no bearing on an array.
_WARNED = (
    codes.REMAPPED,
    codes.LONG_LENGTH,
    codes.SHORT_HEADER,
    codes.MARKING_CHANGED,
    codes.NO_TRAILER,
)


class _Unstated(int):
    """A default that can be told from the same number given by the caller."""


UNSTATED = _Unstated(0)


def read(
    source: Source,
    image: int = UNSTATED,
    window: Sequence[int] | None = None,
    *,
    bands: Sequence[int] | None = None,
    reduce: int = 1,
    join: bool = False,
    iq: bool = False,
    index: BlockIndex | None = None,
    limits: Limits | None = None,
) -> Pixels:
    """Return one image's stored values, as an array of (bands, rows, columns).

    From a source that can seek, only the bytes of the chosen pixels are fetched.

    Args:
        source: A path, URL, `Link`, bytes, binary file or iterable of bytes.
        image: The image's number, from 0. The default is the first, or that of `index`.
        window: The (row, col, height, width) to read, in full-size pixels.
        bands: The bands to read, numbered from 0, in the order wanted.
        reduce: A power of two by which to divide the height and the width, rounding up.
        join: Whether to add the segments that continue the image downwards.
        iq: Whether to make pairs of radar bands, I and Q or M and P, into complex values.
        index: The result of `index_blocks` for the same file.
        limits: Bounds on the memory and disk that a file may ask for.

    Raises:
        UsageError: The file has no such image, band or window.
        FormatError: The file is not NITF, or the chosen pixels are damaged.
        TruncatedError: The input ends before the last chosen pixel. A fault that comes after it
            gives a `NitfWarning` instead.

    Examples:
        >>> import io, nitfstream, numpy
        >>> nitfstream.write(file := io.BytesIO(), numpy.arange(16, dtype="uint8").reshape(4, 4))
        >>> nitfstream.read(file.getvalue(), window=(1, 2, 2, 2)).tolist()
        [[[6, 7], [10, 11]]]
    """
    return Reading(image, window, bands, reduce, join, iq, index, limits).run(source)


class Reading:
    """The arguments of one `read` or `aread`, checked before the source is touched."""

    def __init__(
        self,
        image: int,
        window: Sequence[int] | None,
        bands: Sequence[int] | None,
        reduce: int,
        join: bool,
        iq: bool,
        index: BlockIndex | None,
        limits: Limits | None,
    ) -> None:
        if index and join:
            raise UsageError("an index covers one segment, so it cannot be used with join")
        if index and image is UNSTATED:
            image = index.image
        if index and image != index.image:
            notices.warn(
                f"the index is of image {index.image}, so image {image} is read without it"
            )
            index = None
        selection = Selection.of(image, window, bands, reduce, join=join)
        # An index spares all parsing, as if no pixels were selected, and works only on ranges.
        self.sought = NO_PIXELS if index else selection
        self._options = replace(
            options_for(selection, limits), merge_blocks=not selection.is_partial
        )
        self._iq, self._index = iq, index
        self._spools = Spools()
        self._view = View(selection, selection.image or 0, self._spools)

    def run(self, source: Origin) -> Pixels:
        view = self._view
        mosaic = Mosaic(view, self._options.limits)
        with self._spools, self._open(source) as (all_events, ranges):
            events = bearing_on(view, all_events)
            if ranges and view.selection.window:
                events = self._until_covered(events)
            if view.selection.reduce > 1:
                mosaic.collect(events)
            else:
                fetch = functools.partial(fetch_all, ranges=ranges)
                batches = workers.batches(mosaic.place(events), lambda block: block._effort)
                with workers.Workers() as pool:
                    for _ in pool.map(lambda batch: mosaic.paint(batch, fetch), batches):
                        pass
        array = view.as_declared(mosaic.result())
        return as_complex(array, view.header, view.bands, view.file) if self._iq else array

    @contextlib.contextmanager
    def _open(self, source: Origin) -> Iterator[Opened]:
        selection, limits = self._view.selection, self._options.limits
        wants = functools.partial(pixels_of, selection) if selection.reduce > 1 else None
        if not self._index:
            with open_events(source, self._options, wants) as opened:
                yield opened
            return
        with (
            contextlib.nullcontext()
            if isinstance(source, Pumped)
            else open_ranges(source, at_any_cost=True) as found
        ):
            ranges = required(found)
            self._index._check(ranges)
            if wants and self._index._has_levels:
                with open_events(ranges, self._options, wants) as opened:
                    yield opened
                return
            events = self._index._events(selection, limits)
            if wants:
                events = prepared(iter([events]), lambda: True, wants, ranges)
            yield Opened(events, ranges)

    def _until_covered(self, events: Iterable[Event]) -> Iterator[Event]:
        view = self._view
        for event in events:
            # Damage at a block's very end shows in an event that has no bytes, right after it.
            is_further = len(event._payload) or isinstance(event, SegmentEnd)
            is_done = is_further and view.is_covered and view.file.is_settled
            if is_done and not (self._iq and may_need_table(view.header)):
                return
            yield event


def bearing_on(view: View, events: Iterable[Event]) -> Iterator[Event]:
    """The events, for a caller that makes the view follow each and wants only its pixels.

    A fault that comes after the last of them is a warning.
    """
    try:
        for event in events:
            if isinstance(event, Anomaly):
                if event.code == codes.CUT_HEADER:
                    continue
                is_relevant = event.image is None or view.selection.includes(event.image)
                if is_relevant and event.code in _WARNED:
                    notices.warn(event.message)
            yield event
    except (FormatError, TruncatedError, LinkError) as error:
        if isinstance(error, Contradiction) or not view.is_whole or view.may_be_provisional:
            raise
        notices.warn(f"the pixels are whole, but the file has a fault after them: {error}")
