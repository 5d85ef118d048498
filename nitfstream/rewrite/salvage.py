"""A valid file from a cut one: whole segments are kept, and a cut image gets a mask."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import IO

from nitfstream.errors import LinkError, TruncatedError
from nitfstream.format import trailer
from nitfstream.format.fields.shared_tables import AREAS
from nitfstream.format.header import Header
from nitfstream.format.placement import PREFIXES, levels
from nitfstream.format.segments import SegmentKind
from nitfstream.limits import MIB, Limits
from nitfstream.parser.core import Parser
from nitfstream.parser.events import (
    Anomaly,
    Block,
    Event,
    FileEnd,
    FileStart,
    HeaderReplaced,
    SegmentEnd,
    SegmentStart,
)
from nitfstream.rewrite.remains import Piece, Remains, rebuild
from nitfstream.streams.writing import drain, facilities
from nitfstream.transport.sinks import Sink, open_sink
from nitfstream.transport.spool import open_spool
from nitfstream.writer.composer import Composer
from nitfstream.writer.manifest import Manifest, Planned
from nitfstream.writer.output import Output


def salvage(
    events: Iterable[Event], target: Sink, limits: Limits, report: Callable[[str], None]
) -> None:
    """Write what the first file among the events holds. `report` hears of what is missing."""
    with contextlib.ExitStack() as stack:
        received = _Received(stack.enter_context(open_spool()))
        try:
            for event in events:
                if isinstance(event, FileEnd):
                    break
                received.take(event)
        except (TruncatedError, LinkError) as error:
            if received.header is None:
                raise
            report(f"the input is cut: {error}")
        header, kept = received.header, received.kept
        assert header is not None
        if received.start and received.pieces:
            start, scratch = received.start, stack.enter_context(open_spool())
            subheader = start.header
            if subheader.nrows is None:
                subheader = received.with_height(subheader)
                report(f"image {start.index}: its height is unknown, so it may end in rows of fill")
            pieces = received.checked_pieces(start.offset, subheader, limits)
            if remains := rebuild(subheader, received.data_start, pieces, received.file, scratch):
                report(f"image {start.index}: {remains.summary}")
                kept.append(remains)
        for entry in header.entries[len(kept) :]:
            if header.is_complete or entry != trailer.trailer_entry(header):
                report(f"{entry}: left out, as it did not arrive whole")
        kept = list(_detached(kept, report))
        sink = stack.enter_context(open_sink(target))
        counts = Counter(part.header.kind for part in kept if part.header.kind)
        manifest = Manifest(_unlinked(header, counts[SegmentKind.DES]), counts, copied=True)
        composer = Composer(manifest, facilities(stack, seekable=sink.seekable))
        drain(_compose(composer, kept, counts[SegmentKind.DES]), sink)


class _Received:
    """The input in a spool, and where its segments and the blocks of the last lie."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        self.header: Header | None = None
        self.kept: list[Remains] = []
        self.start: SegmentStart | None = None
        self.data_start = 0
        self.pieces: list[Piece] = []

    def take(self, event: Event) -> None:
        raw = event.raw
        self.file.write(raw)
        if isinstance(event, FileStart | HeaderReplaced):
            self.header = event.header
        if isinstance(event, HeaderReplaced):
            for position, segment in enumerate(event.segments[: len(self.kept)]):
                self.kept[position] = self.kept[position]._replace(header=segment.header)
        elif isinstance(event, SegmentStart):
            self.start, self.data_start = event, event.offset + len(raw)
        elif isinstance(event, Block) and not (event.absent or event.refusal):
            # A block that shares another's bytes comes right after them.
            stop = event.offset + len(raw)
            block = replace(event, payload=b"", coded=b"")
            self.pieces.append(Piece(block, stop - len(event.coded), stop))
        elif isinstance(event, SegmentEnd):
            header = event.segment.header
            if header.kind == SegmentKind.IMAGE and header.nrows is None and self.pieces:
                header = self.with_height(header)
            if not trailer.is_trailer(header):
                self.kept.append(
                    Remains(header, b"", self.file, event.offset - event.length, event.offset, "")
                )
            self.start, self.pieces = None, []
        elif self.start and isinstance(event, Anomaly) and raw:
            self.data_start = event.offset + len(raw)  # Padding after the subheader.

    def with_height(self, subheader: Header) -> Header:
        rows = max(piece.block.window.row + piece.block.window.height for piece in self.pieces)
        return subheader.replace(nrows=rows, nbpc=-(-rows // (subheader.nppbv or rows)))

    def checked_pieces(self, offset: int, subheader: Header, limits: Limits) -> list[Piece]:
        """The pieces, with scraps marked. `subheader`, at `offset`, has the height.

        A parser delivers scraps only once it is closed, so one that is left open tells them apart.
        """
        self.file.seek(offset)
        self.file.write(subheader.raw)
        self.file.seek(0)
        parser, settled = Parser(limits=limits), 0
        try:
            while chunk := self.file.read(MIB):
                parser.feed(chunk)
                for event in parser.events():
                    if isinstance(event, Block):
                        settled = event.offset + len(event.raw)
        finally:
            parser.abandon()
        return [piece._replace(is_scrap=piece.stop > settled) for piece in self.pieces]


def _compose(composer: Composer, kept: list[Remains], des_count: int) -> Output:
    plans = [Planned(_unlinked(r.header, des_count), len(r.table) + r.stop - r.start) for r in kept]
    for planned in plans:
        composer.manifest.add([planned])
    for planned, remains in zip(plans, kept, strict=True):
        yield from composer.begin(planned)
        yield from composer.data(planned, remains.table)
        for start in range(remains.start, remains.stop, MIB):
            remains.file.seek(start)
            yield from composer.data(planned, remains.file.read(min(MIB, remains.stop - start)))
        yield from composer.end(planned)
    yield from composer.close()


def _detached(kept: list[Remains], report: Callable[[str], None]) -> Iterator[Remains]:
    """An image may be attached to a graphic, which comes later in the file and may be lost."""
    present = {0} | {own.display for part in kept if (own := levels(part.header))}
    for part in kept:
        if (own := levels(part.header)) and own.attachment not in present:
            report(f"display level {own.display}: detached, as level {own.attachment} is missing")
            prefix = PREFIXES[part.header.kind]
            fields = {f"{prefix}alvl": 0, f"{prefix}loc": (0, 0)}
            yield part._replace(header=part.header.replace(**fields))
        else:
            yield part


def _unlinked(header: Header, des_count: int) -> Header:
    """The header without its links to overflow DESs that did not arrive."""
    lost = [
        a.overflow for a in AREAS[header.kind] if (getattr(header, a.overflow) or 0) > des_count
    ]
    return header.replace(**dict.fromkeys(lost, 0))
