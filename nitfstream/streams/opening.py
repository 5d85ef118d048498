"""The events of any source, by seeking where that pays and by streaming otherwise."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeAlias

from nitfstream.limits import MIB, Limits
from nitfstream.parser.core import Parser
from nitfstream.parser.events import Event, Extent, FileEnd, SegmentData, in_file, so_far
from nitfstream.parser.options import Options
from nitfstream.parser.selection import Selection
from nitfstream.streams.ahead import Wants, prepared
from nitfstream.streams.choosing import seeking_pays
from nitfstream.streams.foresight import foresight_by_probe
from nitfstream.streams.parsing import Pumped, drive
from nitfstream.streams.seeking import foreseeing, seeking_parser
from nitfstream.transport.ranges import Ranges, is_local, open_ranges
from nitfstream.transport.sources import Source

Origin: TypeAlias = Source | Ranges | Pumped
"""A caller's source, or what an async driver has made of one for its worker thread."""

_USUAL_LIMITS = Limits()


class Opened(NamedTuple):
    events: Iterator[Event]
    ranges: Ranges | None
    """What gives the bytes of events that have an `Extent` in their place."""


def options_for(selection: Selection, limits: Limits | None) -> Options:
    return Options(limits=limits or _USUAL_LIMITS, selection=selection)


@contextlib.contextmanager
def open_events(
    source: Origin,
    options: Options,
    wants: Wants | None = None,
    *,
    every_file: bool = False,
    every_byte: bool = False,
    as_sent: bool = False,
) -> Iterator[Opened]:
    """Without `wants`, nothing is fetched or decoded for the caller.

    If the source can seek, a trailer is read first and the events have the bytes as it replaces
    them, unless they are wanted `as_sent`. A caller that needs `every_byte` gains nothing else by
    seeking, so its source is streamed.
    """
    with contextlib.ExitStack() as stack:
        ranges = source if isinstance(source, Ranges) else None
        may_gain = options.selection.is_partial or (
            not isinstance(source, Pumped) and is_local(source)
        )
        if may_gain and not (every_byte or isinstance(source, Ranges | Pumped)):
            ranges = stack.enter_context(open_ranges(source))
            if ranges and not seeking_pays(options.selection, ranges):
                ranges = None
                stack.close()
        events: Iterator[Event]
        if ranges:
            parser = seeking_parser(ranges, options if as_sent else foreseeing(options, ranges))
            stack.callback(parser._abandon)
            events = parser.events() if every_file else until_file_end(parser.events())
            if wants:
                events = prepared(iter([_in_pieces(events, wants)]), lambda: True, wants, ranges)
        else:
            assert not isinstance(source, Ranges)
            given = source.source if isinstance(source, Pumped) else source
            foresight = None if as_sent else foresight_by_probe(given)
            events = drive(source, Parser._of(replace(options, foresight=foresight)), wants)
        stack.callback(getattr(events, "close", lambda: None))
        yield Opened(events if every_file else until_file_end(events), ranges)


def until_file_end(events: Iterable[Event]) -> Iterator[Event]:
    for event in events:
        yield event
        if isinstance(event, FileEnd):
            return


def _in_pieces(events: Iterable[Event], wants: Wants) -> Iterator[Event]:
    """A whole data field is one event while it is not fetched. Memory must not follow its size."""
    for event in events:
        extent = event._payload
        if not (isinstance(event, SegmentData) and isinstance(extent, Extent) and wants(event)):
            yield event
            continue
        for start in range(extent.start, extent.stop, MIB):
            part = Extent(start, min(extent.stop, start + MIB))
            yield in_file(replace(event, offset=start, _payload=part), so_far(event))
