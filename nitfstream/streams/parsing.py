"""`parse`: events from a source, blocking."""

import contextlib
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import Future
from typing import cast

from nitfstream.codecs.splitting import Data
from nitfstream.errors import LinkError, NitfError
from nitfstream.limits import Limits
from nitfstream.parser.core import Parser
from nitfstream.parser.events import Block, Event
from nitfstream.raster.runs import runs_of
from nitfstream.streams import workers
from nitfstream.streams.ending import last_events
from nitfstream.streams.following import NitfTracker
from nitfstream.transport.sources import Amendment, Chunk, Feed, Source, open_feed


def parse(
    source: Source,
    *,
    decode: bool = False,
    limits: Limits | None = None,
    strict: bool = False,
    strip_rows: int | None = None,
) -> Generator[Event, None, None]:
    """The events of every file in `source`, as its bytes arrive.

    With `decode`, worker threads decode a bounded number of blocks ahead of the caller.
    """
    parser = Parser(limits=limits, strict=strict, strip_rows=strip_rows)
    return drive(source, parser, decode=decode)


def drive(source: Source, parser: Parser, *, decode: bool = False) -> Generator[Event, None, None]:
    try:
        with open_feed(source, NitfTracker) as feed:
            try:
                yield from _decoded(feed, parser) if decode else _undecoded(feed, parser)
            except LinkError as error:
                yield from last_events(parser, error)
    finally:
        parser.abandon()


def push(parser: Parser, chunk: Chunk) -> bool:
    """Give the parser what a feed returned. False once that was the end."""
    if isinstance(chunk, Amendment):
        parser.options.amendment = chunk.prefix
        parser.options.expects_amendment = True
    elif chunk:
        parser.feed(chunk)
    else:
        parser.close()
    return bool(chunk)


def weight(event: Event) -> int:
    return event.pixel_bytes if isinstance(event, Block) and not event.absent else 0


def event_batches(events: Iterable[Event]) -> Iterator[list[Event]]:
    return workers.batches(events, lambda event: event.effort if isinstance(event, Block) else 0)


def has_work(batch: list[Event]) -> bool:
    return any(map(weight, batch))


def decode_batch(batch: list[Event]) -> list[Event]:
    for run in runs_of([e for e in batch if isinstance(e, Block) and not e.absent]):
        # The error comes again, for the block at fault, when the caller asks for its pixels.
        with contextlib.suppress(NitfError):
            stack = run.decode(cast(Data, run.coded))
            for block, pixels in zip(run.blocks, stack, strict=True):
                block.keep(pixels)
    return batch


def _undecoded(feed: Feed, parser: Parser) -> Iterator[Event]:
    more = True
    while more:
        more = push(parser, feed.read())
        yield from parser.events()


def _decoded(feed: Feed, parser: Parser) -> Iterator[Event]:
    queue: deque[Future[list[Event]] | list[Event]] = deque()

    backlog = workers.Backlog()

    def oldest() -> list[Event]:
        backlog.remove_oldest()
        batch = queue.popleft()
        return batch if isinstance(batch, list) else batch.result()

    with workers.Workers() as pool:
        try:
            more = True
            while more:
                # Events never wait behind a read that may itself be waiting for the sender.
                while queue and not feed.ready():
                    yield from oldest()
                more = push(parser, feed.read())
                for batch in event_batches(parser.events()):
                    queue.append(pool.submit(decode_batch, batch) if has_work(batch) else batch)
                    backlog.add(sum(map(weight, batch)))
                    while backlog.is_full:
                        yield from oldest()
        except Exception:
            while queue:
                yield from oldest()
            raise
        while queue:
            yield from oldest()
