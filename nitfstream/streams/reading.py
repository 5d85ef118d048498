"""Whole results from a source: an array, the metadata, or an index of blocks."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from nitfstream.codecs.layout import Pixels
from nitfstream.errors import TruncatedError, UsageError
from nitfstream.format.contents import Metadata
from nitfstream.format.header import Header
from nitfstream.limits import Limits
from nitfstream.parser.core import Parser
from nitfstream.parser.events import (
    Anomaly,
    Block,
    Event,
    Extent,
    FileEnd,
    FileStart,
    SegmentEnd,
    SegmentStart,
)
from nitfstream.raster.chain import Chain
from nitfstream.raster.mosaic import Mosaic
from nitfstream.streams import workers
from nitfstream.streams.parsing import drive
from nitfstream.streams.seeking import SeekingParser
from nitfstream.transport.ranges import Ranges, is_local, open_ranges
from nitfstream.transport.sources import Source


@dataclass(frozen=True)
class BlockIndex:
    """Where one image's blocks lie, so that `read` can go straight to them. It is picklable."""

    image: int
    header: Header
    blocks: tuple[Block, ...] = field(repr=False)
    anomalies: tuple[Anomaly, ...] = field(repr=False)
    source_size: int
    source_start: bytes = field(repr=False)

    def events(self, ranges: Ranges) -> Iterator[Event]:
        start = ranges.read(0, len(self.source_start))
        if (ranges.size, start) != (self.source_size, self.source_start):
            raise UsageError("the index was made from another file")
        assert self.header.kind is not None
        yield SegmentStart(0, b"", self.header.kind, self.image, self.header)
        yield from self.anomalies
        yield from self.blocks


def read(
    source: Source,
    image: int = 0,
    window: Sequence[int] | None = None,
    *,
    join: bool = False,
    iq: bool = False,
    index: BlockIndex | None = None,
    limits: Limits | None = None,
) -> Pixels:
    """One image's stored values, as an array of (bands, rows, columns).

    `window` is (row, col, height, width); from a source that can seek, only its bytes are fetched.
    `join` adds the attached segments that continue the image. `iq` makes I and Q bands complex.
    """
    mosaic = Mosaic(index.image if index else image, window, join=join, limits=limits)
    fill(mosaic, source, join=join, index=index, limits=limits)
    return mosaic.result(iq=iq)


def fill(
    mosaic: Mosaic,
    source: Source,
    *,
    join: bool,
    index: BlockIndex | None,
    limits: Limits | None,
    checkpoint: Callable[[], None] = lambda: None,
) -> None:
    if index and join:
        raise UsageError("an index covers one segment, so it cannot be used with join")
    seek = bool(index or mosaic.window or is_local(source))
    with contextlib.ExitStack() as stack:
        ranges = stack.enter_context(open_ranges(source)) if seek else None
        if index:
            events = index.events(_required(ranges))
        else:
            parser = SeekingParser(ranges, limits) if ranges else Parser(limits=limits)
            focus(parser, mosaic.chain.image, join=join)
            parser.options.wanted = mosaic.window if ranges and not join else None
            parser.options.merge_blocks = mosaic.window is None
            events = stack.enter_context(_first_file(source, parser))

        def blocks() -> Iterator[Block]:
            for block in mosaic.place(events):
                yield block
                if ranges and mosaic.window and mosaic.is_covered and not mosaic.ended:
                    yield from mosaic.place(_aftermath(events))
                    return

        pool = stack.enter_context(workers.Workers())
        batches = workers.batches(blocks(), lambda block: block.effort)
        for _ in pool.map(lambda batch: mosaic.paint(batch, ranges), batches):
            checkpoint()


def _aftermath(events: Iterator[Event]) -> Iterator[Event]:
    """The events before the next bytes. Damage at a block's very end shows only among them."""
    with contextlib.suppress(TruncatedError):
        for event in events:
            if len(event.payload) or isinstance(event, SegmentEnd):
                return
            yield event


def focus(parser: Parser, image: int, *, join: bool) -> None:
    parser.options.images = range(image, 1000 if join else image + 1)


def read_metadata(source: Source, *, limits: Limits | None = None) -> Metadata:
    """The headers, TREs and text of the first file. From a source that can seek, nothing else."""
    with skim(source, limits) as events:
        end = next(event for event in events if isinstance(event, FileEnd))
    return Metadata(end.header, end.segments)


@contextlib.contextmanager
def skim(source: Source, limits: Limits | None) -> Iterator[Iterator[Event]]:
    """The first file's events, with no blocks where lengths are known. `raw` may be unfetched."""
    with open_ranges(source) as ranges:
        parser = SeekingParser(ranges, limits) if ranges else Parser(limits=limits)
        parser.options.images = ()
        with _first_file(source, parser) as events:
            yield events


def index_blocks(source: Source, image: int = 0, *, limits: Limits | None = None) -> BlockIndex:
    """Find an image's blocks in one pass. Unmasked JPEG has no other way to give a window."""
    with open_ranges(source) as maybe_ranges:
        ranges = _required(maybe_ranges)
        parser = SeekingParser(ranges, limits, keep_fetched=False)
        focus(parser, image, join=False)
        chain, start = Chain(image, join=False), b""
        blocks: list[Block] = []
        anomalies: list[Anomaly] = []
        for event in parser.first_file():
            if chain.follow(event) and isinstance(event, Block):
                if event.refusal:
                    raise event.refusal
                assert isinstance(event.coded, Extent) or not event.coded
                blocks.append(event)
            elif isinstance(event, Anomaly) and event.image == image:
                anomalies.append(event)
            elif isinstance(event, FileStart):
                start = event.header.raw
        return BlockIndex(image, chain.header, tuple(blocks), tuple(anomalies), ranges.size, start)


@contextlib.contextmanager
def _first_file(source: Source, parser: Parser) -> Iterator[Iterator[Event]]:
    events = parser.first_file() if isinstance(parser, SeekingParser) else drive(source, parser)
    with contextlib.closing(events):
        yield until_file_end(events)


def until_file_end(events: Iterable[Event]) -> Iterator[Event]:
    for event in events:
        yield event
        if isinstance(event, FileEnd):
            return


def _required(ranges: Ranges | None) -> Ranges:
    if ranges is None:
        raise UsageError("a block index needs a source that can seek")
    return ranges
