"""Whole results from a source: an array, or the metadata.

`aread` and `aread_metadata`: whole results from a source, on asyncio or Trio.

`BlockIndex`: one image's events, kept without their bytes.
"""

import contextlib
import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from nitfstream import diagnostics
from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.pixel_conversion import unmasked
from nitfstream.errors import FormatError, LinkError, TruncatedError, UsageError
from nitfstream.format.header import Header
from nitfstream.format.metadata import Metadata, Segment
from nitfstream.format.sicd import is_radar_xml
from nitfstream.limits import Limits
from nitfstream.parser import events as codes
from nitfstream.parser.events import (
    Anomaly,
    Block,
    Event,
    SegmentEnd,
    data_of,
    fresh_copy,
    in_file,
    payload_of,
    state_of,
)
from nitfstream.parser.lengths import TrailerMismatch
from nitfstream.parser.state import NO_PIXELS, FileState, ParseOptions, Selection
from nitfstream.pipeline import workers
from nitfstream.pipeline.consumer import RunContext, pixels_of
from nitfstream.pipeline.events import (
    Opened,
    decode_ahead,
    open_events,
    until_file_end,
)
from nitfstream.pipeline.metadata import metadata_of
from nitfstream.pipeline.random_access import fetch_all, seeking_parser, with_prefetched_trailer
from nitfstream.raster.assembler import ImageAssembler, check_image_exists
from nitfstream.raster.mosaic import Mosaic
from nitfstream.raster.sar import as_complex, may_need_table
from nitfstream.spool import Spools
from nitfstream.transport.link import Version
from nitfstream.transport.readers import RangeReader
from nitfstream.transport.sources import OpenRanges, Source, as_source


@dataclass(frozen=True)
class BlockIndex:
    """Where one image's blocks lie, so that `read` can go straight to them. It can be pickled.

    Attributes:
        image: The image's number, from 0.
        header: The image's subheader.

    Examples:
        >>> import nitfstream, numpy
        >>> nitfstream.write("scene.ntf", numpy.zeros((64, 64), "uint8"), compression="C3")
        >>> index = nitfstream.index_blocks("scene.ntf")
        >>> index.image, index.header.ic
        (0, 'C3')
    """

    image: int
    header: Header
    _blocks: tuple[Block, ...] = field(repr=False)
    _anomalies: tuple[Anomaly, ...] = field(repr=False)
    _file: FileState = field(repr=False)
    _source_size: int = field(repr=False)
    _version: Version | None = field(repr=False)

    @property
    def _has_levels(self) -> bool:
        """If so, a reduced image lies in other bytes than the blocks that are listed."""
        return unmasked(self.header.ic or "") == "C8"

    def _check(self, ranges: RangeReader) -> None:
        first = bytes(self._file.first)
        if (ranges.size, ranges.read(0, len(first))) != (self._source_size, first):
            raise UsageError("the index was made from another file")
        now = ranges.version()
        if now and self._version and now.has_changed_since(self._version):
            raise UsageError("the file has changed since it was opened or its index was made")

    def _events(self, selection: Selection, limits: Limits) -> Iterator[Event]:
        file = self._file._replace(limits=limits)
        blocks = [b for b in self._blocks if selection.touches(b.image, b.window, b.bands)]
        # Copies, since fetching and decoding leave their results on an event. One block at least
        # goes out, so that a selection which misses the image is refused.
        events: list[Event] = [*self._anomalies, *(blocks or self._blocks[:1])]
        return (in_file(fresh_copy(event), file) for event in events)


def index_blocks(source: Source, image: int = 0, *, limits: Limits | None = None) -> BlockIndex:
    """Find an image's blocks in one pass, so that many windows can be read from it cheaply.

    JPEG without a mask has no other way to give a window without scanning up to it. If the file
    at the same path or URL changes afterwards, `read` refuses the index.

    Args:
        source: A source that can seek, such as a path or an HTTP URL.
        image: The image's number, from 0.
        limits: Bounds on the memory that a file may ask for.

    Raises:
        UsageError: The source cannot seek, or the file has no such image.

    Examples:
        >>> import io, nitfstream, numpy
        >>> nitfstream.write(file := io.BytesIO(), numpy.ones((64, 64), "uint8"), block=32)
        >>> index = nitfstream.index_blocks(data := file.getvalue())
        >>> nitfstream.read(data, window=(40, 40, 1, 2), index=index).tolist()
        [[[1, 1]]]
    """
    options = ParseOptions(limits=limits or Limits(), selection=Selection.of(image))
    blocks: list[Block] = []
    anomalies: list[Anomaly] = []
    with as_source(source).ranges(at_any_cost=True) as maybe_ranges:
        ranges = required(maybe_ranges)
        parser = seeking_parser(
            ranges, with_prefetched_trailer(options, ranges), keep_fetched=False
        )
        for event in until_file_end(parser.events()):
            file = state_of(event)
            check_image_exists(file, image)
            if isinstance(event, Block) and event.image == image:
                if error := data_of(event).error:
                    raise error
                blocks.append(event)
                mask = file.mask
            elif isinstance(event, Anomaly) and event.image == image:
                anomalies.append(event)
    header = file.segments[image].header
    # The index may travel to many workers, so it holds only what reading this image needs.
    file = file._replace(
        segments=tuple(_slim(s, header) for s in file.segments if _matters(s, image)),
        mask=mask._replace(blocks=(), padded=()) if blocks and mask else None,
        replacement=b"",
    )
    return BlockIndex(
        image, header, tuple(blocks), tuple(anomalies), file, ranges.size, ranges.version()
    )


def required(ranges: RangeReader | None) -> RangeReader:
    if ranges is None:
        raise UsageError("a block index needs a source that can seek, which a pipe or gzip cannot")
    return ranges


def _matters(segment: Segment, image: int) -> bool:
    return segment.index <= image if segment.kind == "image" else is_radar_xml(segment)


def _slim(segment: Segment, image: Header) -> Segment:
    return segment if may_need_table(image) else replace(segment, data=None)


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
    reading = Reading(image, window, bands, reduce, join, iq, index)
    return reading.run(RunContext(as_source(source), limits))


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
    ) -> None:
        if index and join:
            raise UsageError("an index covers one segment, so it cannot be used with join")
        if index and image is UNSTATED:
            image = index.image
        if index and image != index.image:
            diagnostics.warn(
                f"the index is of image {index.image}, so image {image} is read without it"
            )
            index = None
        selection = Selection.of(image, window, bands, reduce, join=join)
        # An index spares all parsing, as if no pixels were selected, and works only on ranges.
        self.sought = NO_PIXELS if index else selection
        self._iq, self._index = iq, index
        self._spools = Spools()
        self._view = ImageAssembler(selection, selection.image or 0, self._spools)

    def run(self, context: RunContext) -> Pixels:
        view = self._view
        mosaic = Mosaic(view, context.limits)
        with self._spools, self._open(context) as (all_events, ranges, _):
            events = warn_of_anomalies(view, all_events)
            if ranges and view.selection.window:
                events = self._until_covered(events)
            if view.selection.reduce > 1:
                mosaic.collect(events)
            else:
                fetch = functools.partial(fetch_all, ranges=ranges)
                batches = workers.batches(mosaic.place(events), lambda block: data_of(block).cost)
                with workers.Workers(context.cancel) as pool:
                    for _ in pool.map(lambda batch: mosaic.paint(batch, fetch), batches):
                        pass
        array = view.as_declared(mosaic.result())
        return as_complex(array, view.header, view.bands, view.file) if self._iq else array

    @contextlib.contextmanager
    def _open(self, context: RunContext) -> Iterator[Opened]:
        selection, source = self._view.selection, context.source
        wants = functools.partial(pixels_of, selection) if selection.reduce > 1 else None
        if not self._index:
            merges = not selection.is_partial
            with open_events(context, selection, wants, merge_blocks=merges) as opened:
                yield opened
            return
        with source.ranges(at_any_cost=True) as found:
            ranges = required(found)
            self._index._check(ranges)
            if wants and self._index._has_levels:
                context.source = OpenRanges(ranges, source.name)
                with open_events(context, selection, wants) as opened:
                    yield opened
                return
            events = self._index._events(selection, context.limits)
            if wants:
                events = decode_ahead(iter([events]), lambda: True, wants, context.cancel, ranges)
            yield Opened(events, ranges)

    def _until_covered(self, events: Iterable[Event]) -> Iterator[Event]:
        view = self._view
        for event in events:
            # Damage at a block's very end shows in an event that has no bytes, right after it.
            is_further = len(payload_of(event)) or isinstance(event, SegmentEnd)
            is_done = is_further and view.is_covered and view.file.is_settled
            if is_done and not (self._iq and may_need_table(view.header)):
                return
            yield event


def warn_of_anomalies(view: ImageAssembler, events: Iterable[Event]) -> Iterator[Event]:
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
                    diagnostics.warn(event.message)
            yield event
    except (FormatError, TruncatedError, LinkError) as error:
        if isinstance(error, TrailerMismatch) or not view.is_whole or view.may_be_provisional:
            raise
        diagnostics.warn(f"the pixels are whole, but the file has a fault after them: {error}")


async def aread(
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
    """`read` for asyncio and Trio, with the parsing and decoding kept off the event loop.

    The arguments and errors are those of `read`, and the source may also be an async stream.

    Examples:
        >>> import asyncio, io, nitfstream
        >>> nitfstream.write(file := io.BytesIO(), [[1.0, 2.0]])
        >>> asyncio.run(nitfstream.aread(file.getvalue())).tolist()
        [[[1.0, 2.0]]]
    """
    from nitfstream.pipeline.async_bridge import TaskContext, with_source

    reading = Reading(image, window, bands, reduce, join, iq, index)
    return await with_source(
        TaskContext(as_source(source), limits), reading.run, seek=reading.sought
    )


async def aread_metadata(source: Source, *, limits: Limits | None = None) -> Metadata:
    """`read_metadata` for asyncio and Trio. The source may also be an async stream.

    Examples:
        >>> import asyncio, io, nitfstream
        >>> nitfstream.write(file := io.BytesIO(), [[1.0, 2.0]])
        >>> asyncio.run(nitfstream.aread_metadata(file.getvalue())).header.marking
        'UNCLASSIFIED'
    """
    from nitfstream.pipeline.async_bridge import TaskContext, with_source

    return await with_source(TaskContext(as_source(source), limits), metadata_of, seek=NO_PIXELS)
