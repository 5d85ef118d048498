"""A valid file from a cut one: whole segments are kept, and a cut image gets a mask."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import IO

from nitfstream.errors import LinkError, TruncatedError
from nitfstream.format import trailer
from nitfstream.format.header import Header
from nitfstream.format.segments import SegmentKind
from nitfstream.format.shared_tables import AREAS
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
from nitfstream.parser.options import temporary_spool
from nitfstream.streams.parsing import drive
from nitfstream.streams.remains import Piece, Remains, rebuild
from nitfstream.streams.sinks import Target, open_sink
from nitfstream.streams.sources import Source
from nitfstream.streams.writing import drain, facilities
from nitfstream.writer.composer import Composer
from nitfstream.writer.manifest import Manifest, Planned
from nitfstream.writer.output import Output


class _Parser(Parser):
    input_has_ended = False

    def close(self) -> None:
        self.input_has_ended = True
        super().close()


def salvage(
    source: Source,
    target: Target,
    limits: Limits,
    report: Callable[[str], None],
    watch: Callable[[Iterable[Event]], Iterator[Event]] = iter,
) -> None:
    """Write what the source's first file holds. `report` hears of what is missing."""
    with contextlib.ExitStack() as stack:
        parser = _Parser(limits=limits)
        events = stack.enter_context(contextlib.closing(drive(source, parser)))
        received = _Received(stack.enter_context(temporary_spool()))
        try:
            for event in watch(events):
                if isinstance(event, FileEnd):
                    break
                received.take(event, after_end=parser.input_has_ended)
        except (TruncatedError, LinkError) as error:
            if received.header is None:
                raise
            report(f"the input is cut: {error}")
        header, kept = received.header, received.kept
        assert header is not None
        if received.start and received.pieces:
            start, scratch = received.start, stack.enter_context(temporary_spool())
            if remains := rebuild(
                start.header, received.data_start, received.pieces, received.file, scratch
            ):
                report(f"image {start.index}: {remains.summary}")
                kept.append(remains)
        for entry in header.entries[len(kept) :]:
            if header.is_complete or entry != trailer.trailer_entry(header):
                report(f"{entry}: left out, as it did not arrive whole")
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

    def take(self, event: Event, *, after_end: bool) -> None:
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
            self.pieces.append(Piece(block, stop - len(event.coded), stop, is_scrap=after_end))
        elif isinstance(event, SegmentEnd):
            header = event.segment.header
            if header.kind == SegmentKind.IMAGE and header.nrows is None and self.pieces:
                window = self.pieces[-1].block.window
                rows = window.row + window.height
                header = header.replace(nrows=rows, nbpc=-(-rows // (header.nppbv or rows)))
            if not trailer.is_trailer(header):
                self.kept.append(
                    Remains(header, b"", self.file, event.offset - event.length, event.offset, "")
                )
            self.start, self.pieces = None, []
        elif self.start and isinstance(event, Anomaly) and raw:
            self.data_start = event.offset + len(raw)  # Padding after the subheader.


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


def _unlinked(header: Header, des_count: int) -> Header:
    """The header without its links to overflow DESs that did not arrive."""
    lost = [
        a.overflow for a in AREAS[header.kind] if (getattr(header, a.overflow) or 0) > des_count
    ]
    return header.replace(**dict.fromkeys(lost, 0))
