"""The making of one array from a file's events, whether they come from a parser or an index."""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from nitfstream import diagnostics
from nitfstream.codecs.layout import Pixels
from nitfstream.errors import FormatError, LinkError, TruncatedError
from nitfstream.parser import events as codes
from nitfstream.parser.events import Anomaly, Event, SegmentEnd, data_of, payload_of
from nitfstream.parser.lengths import TrailerMismatch
from nitfstream.parser.state import Selection
from nitfstream.pipeline import workers
from nitfstream.pipeline.consumer import RunContext, pixels_of
from nitfstream.pipeline.events import Opened, open_events
from nitfstream.pipeline.random_access import fetch_all
from nitfstream.raster.assembler import ImageAssembler
from nitfstream.raster.mosaic import Mosaic
from nitfstream.raster.sar import as_complex, may_need_table
from nitfstream.spool import Spools

# Faults in fields and TREs have no bearing on an array, so only these anomalies give a warning.
WARNED = (
    codes.REMAPPED,
    codes.LONG_LENGTH,
    codes.SHORT_HEADER,
    codes.MARKING_CHANGED,
    codes.NO_TRAILER,
)


class Assembled(NamedTuple):
    pixels: Pixels
    is_converted: bool
    """Whether the values differ from those of the blocks, as RGB does from YCbCr."""


def parse_array(context: RunContext, selection: Selection, iq: bool) -> Pixels:
    """Return the selected pixels of any source, parsing only as far as they reach."""
    wants = functools.partial(pixels_of, selection) if selection.reduce > 1 else None
    with open_events(
        context, selection, wants, merge_blocks=not selection.is_partial, check_fields=False
    ) as opened:
        return assemble(opened, context, selection, iq).pixels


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
                if is_relevant and event.code in WARNED:
                    diagnostics.warn(event.message)
            yield event
    except (FormatError, TruncatedError, LinkError) as error:
        is_fatal = isinstance(error, TrailerMismatch) or not assembler.is_whole
        if is_fatal or assembler.may_be_provisional:
            raise
        diagnostics.warn(f"the pixels are whole, but the file has a fault after them: {error}")


def assemble(opened: Opened, context: RunContext, selection: Selection, iq: bool) -> Assembled:
    """Paint the selected blocks into one array. Those of a reduced image come decoded."""
    with Spools(context.limits) as spools:
        assembler = ImageAssembler(selection, selection.image or 0, spools)
        mosaic = Mosaic(assembler, context.limits)
        events = warn_of_anomalies(assembler, opened.events)
        if opened.ranges and selection.window:
            events = until_covered(assembler, events, iq)
        if selection.reduce > 1:
            mosaic.collect(events)
        else:
            fetch = functools.partial(fetch_all, ranges=opened.ranges)
            batches = workers.batches(mosaic.place(events), lambda block: data_of(block).cost)
            with workers.Workers(context.cancel) as pool:
                for _ in pool.map(lambda batch: mosaic.paint(batch, fetch), batches):
                    pass
    array = assembler.as_declared(decoded := mosaic.result())
    if iq:
        array = as_complex(array, assembler.header, assembler.bands, assembler.file)
    return Assembled(array, is_converted=array is not decoded)


def until_covered(assembler: ImageAssembler, events: Iterable[Event], iq: bool) -> Iterator[Event]:
    """Pass events through until no later one can change the window's pixels."""
    for event in events:
        # Damage at a block's very end shows in an event that has no bytes, right after it.
        is_further = len(payload_of(event)) or isinstance(event, SegmentEnd)
        is_done = is_further and assembler.is_covered and assembler.file.is_settled
        if is_done and not (iq and may_need_table(assembler.header)):
            return
        yield event
