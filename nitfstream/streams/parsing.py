"""`parse`: events from a source, blocking."""

import contextlib
from collections.abc import Generator, Iterable, Iterator
from typing import NamedTuple

from nitfstream.errors import LinkError
from nitfstream.limits import Limits
from nitfstream.parser.core import Parser
from nitfstream.parser.events import Event
from nitfstream.streams import stopping
from nitfstream.streams.ahead import Wants, all_pixels, prepared
from nitfstream.streams.ending import last_events
from nitfstream.streams.following import NitfTracker
from nitfstream.transport.gunzip import inflating
from nitfstream.transport.sources import Amendment, Chunk, Feed, Source, open_feed


class Pumped(NamedTuple):
    """A source that an event loop reads, on behalf of the thread that parses it."""

    feed: Feed
    source: Source


def parse(
    source: Source,
    *,
    decode: bool = False,
    limits: Limits | None = None,
    strict: bool = False,
    strip_rows: int | None = None,
) -> Generator[Event, None, None]:
    """Yield the events of every file in a source, as its bytes arrive.

    Args:
        source: A path, URL, `Link`, bytes, binary file or iterable of bytes.
        decode: Whether worker threads decode a bounded number of blocks ahead of the caller.
        limits: Bounds on the memory and disk that a file may ask for.
        strict: Whether an anomaly is raised as a `FormatError`.
        strip_rows: Deliver blocks in strips of about this many rows, where the codec allows.

    Raises:
        NitfError: After the events of every byte that came before the fault.

    Examples:
        >>> import io, nitfstream, numpy
        >>> nitfstream.write(file := io.BytesIO(), numpy.zeros((8, 8), "uint8"))
        >>> [type(event).__name__ for event in nitfstream.parse(file.getvalue())]
        ['FileStart', 'SegmentStart', 'Block', 'SegmentEnd', 'FileEnd']
    """
    parser = Parser(limits=limits, strict=strict, strip_rows=strip_rows)
    return drive(source, parser, all_pixels if decode else None)


def drive(
    source: Source | Pumped, parser: Parser, wants: Wants | None = None
) -> Generator[Event, None, None]:
    """With `wants`, the blocks whose pixels are wanted are decoded ahead."""
    with contextlib.ExitStack() as stack:
        stack.callback(parser._abandon)
        if isinstance(source, Pumped):
            feed = source.feed
        else:
            feed = stack.enter_context(open_feed(source, NitfTracker))
        feed = inflating(feed)
        if wants:
            yield from prepared(_rounds(feed, parser), feed.ready, wants)
        else:
            for events in _rounds(feed, parser):
                yield from events


def push(parser: Parser, chunk: Chunk) -> bool:
    """Give the parser what a feed returned. False once that was the end."""
    if isinstance(chunk, Amendment):
        parser._amend(chunk.prefix)
    elif chunk:
        parser.feed(chunk)
    else:
        parser.close()
    return bool(chunk)


def _rounds(feed: Feed, parser: Parser) -> Iterator[Iterable[Event]]:
    """The events that each read completes."""
    more = True
    while more:
        stopping.checkpoint()
        try:
            if (fill := feed.filler()) and (room := parser._room()):
                more = parser._filled(fill(room))
            else:
                more = push(parser, feed.read())
            arrived = parser.events()
        except LinkError as error:
            more, arrived = False, last_events(parser, error)
        yield arrived
