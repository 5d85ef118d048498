"""From a source to events: `parse`, and `open_events`, which seeks where that pays.

Blocks are fetched and decoded on worker threads, a bounded way ahead of whoever takes the events.

Invariants: events come out in the order they went in; an error comes out after every event before
it; and no event waits behind a read that may itself be waiting for the sender.
"""

import contextlib
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

from nitfstream.codecs.base import Data
from nitfstream.errors import LinkError, NitfError, locate
from nitfstream.limits import MIB, Limits
from nitfstream.parser.core import ParserCore
from nitfstream.parser.events import (
    Anomaly,
    Block,
    Event,
    Extent,
    FileEnd,
    SegmentData,
    SegmentEnd,
    data_of,
    fill,
    in_file,
    payload_of,
    state_of,
    unfetched,
)
from nitfstream.parser.state import ParseOptions, Selection
from nitfstream.pipeline import workers
from nitfstream.pipeline.consumer import RunContext, Want
from nitfstream.pipeline.follow import NitfTracker
from nitfstream.pipeline.random_access import (
    fetch_all,
    probe_trailer,
    seeking_parser,
    should_use_ranges,
    with_prefetched_trailer,
)
from nitfstream.pipeline.workers import CancelToken
from nitfstream.transport.gzip import InflatingReader
from nitfstream.transport.link import IdleTimeout
from nitfstream.transport.readers import Chunk, ChunkReader, HeaderPatch, RangeReader
from nitfstream.transport.sources import Source, as_source

if TYPE_CHECKING:
    from concurrent.futures import Future


Wants: TypeAlias = Callable[[Event], Want]


def all_pixels(event: Event) -> Want:
    return Want.PIXELS


@dataclass(eq=False, repr=False)
class Batch:
    """Neighbouring events, and what has to be done before they are handed on."""

    events: list[Event]
    unfetched: list[Event]
    undecoded: list[Block]

    @property
    def weight(self) -> int:
        """Roughly the memory that preparing the batch takes, or 0 if it needs no work."""
        fetched = sum(len(payload_of(event)) or 1 for event in self.unfetched)
        return max(fetched, sum(data_of(block).pixel_bytes for block in self.undecoded))

    def prepare(self, ranges: RangeReader | None = None) -> list[Event]:
        extents = [extent for event in self.unfetched for extent in unfetched(event)]
        fetched = iter(fetch_all(extents, ranges))
        for event in self.unfetched:
            fill(event, fetched)
        if self.undecoded:
            _decode(self.undecoded)
        return self.events


def batches(events: Iterable[Event], wants: Wants) -> Iterator[Batch]:
    def cost(item: tuple[Event, Want]) -> int:
        event, want = item
        if want == Want.PIXELS and isinstance(event, Block):
            return data_of(event).cost
        return len(payload_of(event)) if want else 0

    for items in workers.batches(((event, wants(event)) for event in events), cost):
        yield Batch(
            [event for event, _ in items],
            [event for event, want in items if want and unfetched(event)],
            [
                e
                for e, want in items
                if want == Want.PIXELS
                and isinstance(e, Block)
                and not (e.absent or data_of(e).is_filler)
            ],
        )


def decode_ahead(
    rounds: Iterator[Iterable[Event]],
    is_ready: Callable[[], bool],
    wants: Wants,
    cancel: CancelToken,
    ranges: RangeReader | None = None,
) -> Iterator[Event]:
    """Yield the events of each round, fetched and decoded as `wants` says.

    `is_ready` says whether the next round can be had without waiting for a sender.
    """
    queue: deque[Future[list[Event]] | list[Event]] = deque()
    backlog = workers.Backlog()

    def oldest() -> list[Event]:
        backlog.remove_oldest()
        batch = queue.popleft()
        return batch if isinstance(batch, list) else batch.result()

    def submit_all(pool: workers.Workers) -> Generator[None, None, None]:
        """Submit the batches, pausing whenever the oldest is due."""
        for events in rounds:
            for batch in batches(events, wants):
                weight = batch.weight
                queue.append(pool.submit(batch.prepare, ranges) if weight else batch.events)
                backlog.add(weight)
                while backlog.is_full:
                    yield
            while queue and not is_ready():
                yield

    with workers.Workers() as pool, contextlib.closing(submit_all(pool)) as filling:
        failure: Exception | None = None
        while True:
            try:
                next(filling)
            except StopIteration:
                break
            except Exception as error:
                failure = error
                break
            cancel.check()
            yield from oldest()
        while queue:
            yield from oldest()
        if failure:
            raise failure


def _decode(blocks: list[Block]) -> None:
    from nitfstream.raster.mosaic import runs_of

    for run in runs_of(blocks):
        # The error comes again, for the block at fault, when the caller asks for its pixels.
        with contextlib.suppress(NitfError):
            stack = run.decode(cast(Data, run.coded))
            for block, pixels in zip(run.blocks, stack, strict=True):
                data_of(block).keep(pixels)


def drain_after_error(parser: ParserCore, error: LinkError) -> Iterator[Event]:
    """Yield the events that a parser holds when its link fails, then raise if any is missing.

    With 9s and no trailer, the end of the input can pass for the end of a segment or of the file.
    A failure proves no such thing, so those events are left out.
    """
    parser.close()
    between_files = True
    try:
        for event in parser.events():
            is_empty_anomaly = isinstance(event, Anomaly) and not event.raw
            if not is_empty_anomaly and not isinstance(event, SegmentEnd | FileEnd):
                yield event
            between_files &= (
                isinstance(event, Anomaly) and not is_empty_anomaly and is_padding(event.raw)
            )
    except NitfError as cut:
        between_files = False
        locate(error, None, cut.segment)
    if not (between_files and isinstance(error, IdleTimeout)):
        raise error


def is_padding(data: bytes) -> bool:
    return not data.lstrip(b"\0 \r\n")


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
    parser = ParserCore(
        ParseOptions(limits=limits or Limits(), strict=strict, strip_rows=strip_rows)
    )
    return drive(RunContext(as_source(source)), parser, all_pixels if decode else None)


def drive(
    context: RunContext,
    parser: ParserCore,
    wants: Wants | None = None,
    others: Sequence[ParserCore] = (),
) -> Generator[Event, None, None]:
    """Stream a source through a parser, and yield its events.

    With `wants`, the blocks whose pixels are wanted are decoded ahead. The `others` are fed the
    same bytes, and it is for the caller to take their events.
    """
    with contextlib.ExitStack() as stack:
        stack.callback(parser.abandon)
        reader = InflatingReader(stack.enter_context(context.source.stream(NitfTracker)))
        rounds = _rounds(reader, parser, others, context)
        if wants:
            yield from decode_ahead(rounds, reader.is_ready, wants, context.cancel)
        else:
            for events in rounds:
                yield from events


def push(parser: ParserCore, chunk: Chunk) -> bool:
    """Give the parser what a reader returned. Return False if that was the end."""
    if isinstance(chunk, HeaderPatch):
        parser.patch_header(chunk.prefix)
    elif chunk:
        parser.feed(chunk)
    else:
        parser.close()
    return bool(chunk)


def _rounds(
    reader: ChunkReader, parser: ParserCore, others: Sequence[ParserCore], context: RunContext
) -> Iterator[Iterable[Event]]:
    """Yield the events that each read completes."""
    more = True
    while more:
        context.cancel.check()
        try:
            if not (context.may_wait or reader.will_return()):
                context.was_left_open = True
                more = push(parser, b"")
            elif reader.can_fill and not others and (room := parser.room()):
                more = parser.filled(reader.fill(room))
            else:
                more = push(parser, chunk := reader.read())
                for other in others:
                    with contextlib.suppress(NitfError):  # `parser` meets the same fault.
                        push(other, chunk)
            arrived = parser.events()
        except LinkError as error:
            more, arrived = False, drain_after_error(parser, error)
        yield arrived


class Opened(NamedTuple):
    events: Iterator[Event]
    ranges: RangeReader | None
    """The reader for the bytes of events that have an `Extent` in their place."""
    others: list[ParserCore] | None = None
    """A parser for each `further` selection, which has been fed as far as `events` has read."""


@contextlib.contextmanager
def open_events(
    context: RunContext,
    selection: Selection,
    wants: Wants | None = None,
    *,
    every_file: bool = False,
    every_byte: bool = False,
    as_sent: bool = False,
    merge_blocks: bool = False,
    row_step: int = 0,
    check_fields: bool = True,
    further: Sequence[Selection] = (),
) -> Iterator[Opened]:
    """Open a source as a stream or by ranges, whichever costs less, and give its events.

    Without `wants`, nothing is fetched or decoded for the caller. If the source can seek, a trailer
    is read first and the events have the bytes as it replaces them, unless they are wanted
    `as_sent`. A caller that needs `every_byte` gains nothing else by seeking, so it gets a stream.
    """
    source = context.source
    options = ParseOptions(
        limits=context.limits,
        selection=selection,
        merge_blocks=merge_blocks,
        row_step=row_step,
        check_fields=check_fields,
    )
    with contextlib.ExitStack() as stack:
        ranges, others = None, []
        may_gain = not every_byte and (selection.is_partial or source.has_cheap_ranges)
        if source.opened_as == "ranges" or (may_gain and not source.opened_as):
            ranges = stack.enter_context(source.ranges())
            if ranges and not (source.opened_as or should_use_ranges(selection, ranges)):
                ranges = None
            if not ranges:
                stack.close()
        events: Iterator[Event]
        if ranges:
            parser = seeking_parser(
                ranges, options if as_sent else with_prefetched_trailer(options, ranges)
            )
            stack.callback(parser.abandon)
            events = parser.events() if every_file else until_file_end(parser.events())
            if wants:
                rounds = iter([_in_pieces(events, wants)])
                events = decode_ahead(rounds, lambda: True, wants, context.cancel, ranges)
        else:
            options = replace(options, prefetch_trailer=None if as_sent else probe_trailer(source))
            others = [ParserCore(replace(options, selection=each)) for each in further]
            for other in others:
                stack.callback(other.abandon)
            events = drive(context, ParserCore(options), wants, others)
        stack.callback(getattr(events, "close", lambda: None))
        yield Opened(events if every_file else until_file_end(events), ranges, others)


def until_file_end(events: Iterable[Event]) -> Iterator[Event]:
    for event in events:
        yield event
        if isinstance(event, FileEnd):
            return


def _in_pieces(events: Iterable[Event], wants: Wants) -> Iterator[Event]:
    """Cut each unfetched data field into pieces, so that memory does not follow its size."""
    for event in events:
        extent = payload_of(event)
        if not (isinstance(event, SegmentData) and isinstance(extent, Extent) and wants(event)):
            yield event
            continue
        for start in range(extent.start, extent.stop, MIB):
            part = Extent(start, min(extent.stop, start + MIB))
            yield in_file(replace(event, offset=start, _payload=part), state_of(event))
