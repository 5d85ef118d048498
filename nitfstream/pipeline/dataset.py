"""`Dataset`, a file that stays open, and the making of one array from a file's events.

Invariants:

- A dataset opens its source once, so its metadata and all its reads are of one version.
- Each image is indexed at most once, when it is first asked for.
- A read keeps all its state to itself, so threads can share a dataset.
"""

import contextlib
import functools
import threading
from collections.abc import Iterable, Iterator
from typing import Self

from nitfstream import diagnostics
from nitfstream.codecs.layout import Pixels
from nitfstream.errors import FormatError, LinkError, TruncatedError, UsageError
from nitfstream.format.compression import compression
from nitfstream.format.metadata import Metadata
from nitfstream.limits import Limits
from nitfstream.parser import events as codes
from nitfstream.parser.events import Anomaly, Event, SegmentEnd, data_of, payload_of
from nitfstream.parser.lengths import TrailerMismatch
from nitfstream.parser.state import Selection
from nitfstream.pipeline import workers
from nitfstream.pipeline.block_index import ImageIndex, build_index
from nitfstream.pipeline.consumer import RunContext, pixels_of
from nitfstream.pipeline.events import Opened, decode_ahead, open_events
from nitfstream.pipeline.metadata import metadata_of
from nitfstream.pipeline.random_access import fetch_all
from nitfstream.pipeline.workers import CancelToken
from nitfstream.raster.assembler import ImageAssembler
from nitfstream.raster.mosaic import Mosaic
from nitfstream.raster.sar import as_complex, may_need_table
from nitfstream.spool import Spools
from nitfstream.transport.readers import RangeReader
from nitfstream.transport.sources import ByteSource, OpenRanges

# Faults in fields and TREs have no bearing on an array, so only these anomalies give a warning.
_WARNED = (
    codes.REMAPPED,
    codes.LONG_LENGTH,
    codes.SHORT_HEADER,
    codes.MARKING_CHANGED,
    codes.NO_TRAILER,
)


class Dataset:
    """An open source that can seek, with its metadata and an index of each image that is read."""

    def __init__(self, source: ByteSource, limits: Limits | None = None) -> None:
        self._source, self._limits = source, limits or Limits()
        self._lock = threading.Lock()
        self._metadata: Metadata | None = None
        self._indexes: dict[int, tuple[ImageIndex, RangeReader]] = {}
        """By image, its index and the reader of its blocks."""
        self._stack = contextlib.ExitStack()
        self._ranges = self._connect()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def close(self) -> None:
        self._stack.close()

    @property
    def metadata(self) -> Metadata:
        """The file's headers and text. They cost nothing more once an image has been indexed."""
        with self._lock:
            if self._metadata is None:
                self._metadata = metadata_of(self.context())
            return self._metadata

    def index(self, image: int) -> ImageIndex:
        """Return the index of an image, which the first call builds."""
        with self._lock:
            if image not in self._indexes:
                index, self._metadata = build_index(self._ranges, image, self._limits)
                self._indexes[image] = index, self._ranges
            return self._indexes[image][0]

    def use_index(self, index: ImageIndex) -> None:
        """Take an index that another dataset built. A `UsageError` says it is of another file."""
        with self._lock:
            self._indexes[index.image] = index, index.fingerprint.verify(self._ranges)

    def read(
        self, selection: Selection, *, iq: bool = False, cancel: CancelToken | None = None
    ) -> Pixels:
        """Return the selected pixels of one image segment, fetching only their blocks."""
        assert not selection.join
        context, index = self.context(cancel), self.index(selection.image or 0)
        _, ranges = self._indexes[index.image]
        events = index.events(selection, self._limits)
        if selection.reduce > 1:
            # A resolution level lies in other bytes than the blocks that the index lists.
            if compression(index.header.ic).has_levels:
                return parse_array(context, selection, iq)
            wants = functools.partial(pixels_of, selection)
            events = decode_ahead(iter([events]), lambda: True, wants, context.cancel, ranges)
        return _assemble(Opened(events, ranges), context, selection, iq)

    def context(self, cancel: CancelToken | None = None) -> RunContext:
        """Return the context for a parse of the open source, which leaves it open."""
        return RunContext(OpenRanges(self._ranges, self._source.name), self._limits, cancel)

    def _connect(self) -> RangeReader:
        ranges = self._stack.enter_context(self._source.ranges(at_any_cost=True))
        if ranges is None:
            self.close()
            raise UsageError(
                "a block index needs a source that can seek, which a pipe or gzip cannot"
            )
        return ranges


def parse_array(context: RunContext, selection: Selection, iq: bool) -> Pixels:
    """Return the selected pixels of any source, parsing only as far as they reach."""
    wants = functools.partial(pixels_of, selection) if selection.reduce > 1 else None
    with open_events(context, selection, wants, merge_blocks=not selection.is_partial) as opened:
        return _assemble(opened, context, selection, iq)


def warn_of_anomalies(assembler: ImageAssembler, events: Iterable[Event]) -> Iterator[Event]:
    """Pass events through, and warn of anomalies that affect the selected image.

    An error after the image's last pixel becomes a warning. The caller gives each event to
    `assembler`, which tells when that is.
    """
    try:
        for event in events:
            if isinstance(event, Anomaly):
                if event.code == codes.CUT_HEADER:
                    continue
                is_relevant = event.image is None or assembler.selection.includes(event.image)
                if is_relevant and event.code in _WARNED:
                    diagnostics.warn(event.message)
            yield event
    except (FormatError, TruncatedError, LinkError) as error:
        is_fatal = isinstance(error, TrailerMismatch) or not assembler.is_whole
        if is_fatal or assembler.may_be_provisional:
            raise
        diagnostics.warn(f"the pixels are whole, but the file has a fault after them: {error}")


def _assemble(opened: Opened, context: RunContext, selection: Selection, iq: bool) -> Pixels:
    """Paint the selected blocks into one array. Those of a reduced image come decoded."""
    with Spools(context.limits) as spools:
        assembler = ImageAssembler(selection, selection.image or 0, spools)
        mosaic = Mosaic(assembler, context.limits)
        events = warn_of_anomalies(assembler, opened.events)
        if opened.ranges and selection.window:
            events = _until_covered(assembler, events, iq)
        if selection.reduce > 1:
            mosaic.collect(events)
        else:
            fetch = functools.partial(fetch_all, ranges=opened.ranges)
            batches = workers.batches(mosaic.place(events), lambda block: data_of(block).cost)
            with workers.Workers(context.cancel) as pool:
                for _ in pool.map(lambda batch: mosaic.paint(batch, fetch), batches):
                    pass
    array = assembler.as_declared(mosaic.result())
    return as_complex(array, assembler.header, assembler.bands, assembler.file) if iq else array


def _until_covered(assembler: ImageAssembler, events: Iterable[Event], iq: bool) -> Iterator[Event]:
    """Pass events through until no later one can change the window's pixels."""
    for event in events:
        # Damage at a block's very end shows in an event that has no bytes, right after it.
        is_further = len(payload_of(event)) or isinstance(event, SegmentEnd)
        is_done = is_further and assembler.is_covered and assembler.file.is_settled
        if is_done and not (iq and may_need_table(assembler.header)):
            return
        yield event
