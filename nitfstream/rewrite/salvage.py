"""`Salvager`: a valid file from a cut one.

The input is spooled as it comes, since only its end shows what is missing. Whole segments are kept,
a cut image gets a mask (see `salvage_image`), and references to lost segments are removed.
"""

import itertools
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, Self

import numpy as np

from nitfstream import diagnostics
from nitfstream.codecs.jpeg2000.provisional import complete_stored
from nitfstream.errors import LinkError, NitfError, TruncatedError
from nitfstream.format.ccs import PREFIXES, levels
from nitfstream.format.compression import compression
from nitfstream.format.fields.common import AREAS
from nitfstream.format.header import Header, segment_table
from nitfstream.format.placeholders import awaited, without_placeholders
from nitfstream.format.segments import SegmentKind
from nitfstream.format.streaming_header import with_height
from nitfstream.limits import MIB
from nitfstream.parser.core import ParserCore
from nitfstream.parser.events import Block, Event, FileEnd, SegmentEnd, data_of, state_of
from nitfstream.parser.state import FileState, ParseOptions
from nitfstream.pipeline.consumer import BuiltIn, Needs, RunContext, unwind
from nitfstream.pipeline.writer import drain, writer_resources
from nitfstream.rewrite.remainder import Remainder
from nitfstream.rewrite.salvage_image import CutImage, ReceivedBlock, SalvagedSegment, rebuild
from nitfstream.rewrite.transcode import without_stale_tres
from nitfstream.spool import open_spool
from nitfstream.transport.sinks import ByteSink
from nitfstream.writer.assembler import FileAssembler
from nitfstream.writer.headers import Output
from nitfstream.writer.manifest import Manifest, Planned

CUTS = (TruncatedError, LinkError)
"""The errors that leave something to salvage."""

_MOST_IMAGES = 999


class Salvager(BuiltIn):
    """Spools the first file, for `write` to mend. As a context manager, it frees the spool."""

    needs = Needs(remainder=True)

    def __init__(self, sink: ByteSink) -> None:
        sink.check_free()
        self._target = sink
        self._stack = ExitStack()
        self._received: _Received | None = None
        self._end: int | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        unwind(self._stack, error)

    def start(self, context: RunContext) -> None:
        super().start(context)
        self._remainder = Remainder(context, self._target)

    def take(self, event: Event, /) -> None:
        if self._received is None:
            spool = self._stack.enter_context(open_spool(limits=self.context.limits))
            self._received = _Received(spool, state_of(event))
        self._received.take(event)
        if isinstance(event, FileEnd):
            self._end = event.offset

    def finish(self, error: BaseException | None, /) -> None:
        pass

    def write(self, cut: NitfError | None) -> None:
        """Write the output. `cut` is the error that ended the input, raised if no header came."""
        if self._received is None:
            assert cut is not None
            raise cut
        if cut:
            diagnostics.warn(f"the input is cut: {cut}")
        self._write(self._received)

    def _write(self, received: "_Received") -> None:
        file, kept = received.state, received.whole_segments()
        rest = self._cut_image(received, kept) if received.bottom else []
        for entry in segment_table(file.header).entries[len(file.segments) + bool(rest) :]:
            if not file.is_trailer(entry):
                diagnostics.warn(f"{entry}: left out, as it did not arrive whole")
        kept = list(_detached([*map(_without_placeholders, kept + rest)]))
        sink = self._stack.enter_context(self.context.open(self._target))
        counts = Counter(part.header.kind for part in kept if part.header.kind)
        manifest = Manifest(_unlinked(file.header, counts[SegmentKind.DES]), counts, copied=True)
        resources = writer_resources(self._stack, seekable=sink.seekable)
        drain(_assemble(FileAssembler(manifest, resources), kept, counts[SegmentKind.DES]), sink)
        if self._end is not None:
            self._remainder.copy_or_warn(self._end, sink)

    def _cut_image(
        self, received: "_Received", kept: list[SalvagedSegment]
    ) -> list[SalvagedSegment]:
        file, image = received.state, received.state.current
        assert image is not None

        def report(text: str) -> None:
            diagnostics.warn(f"image {image.index}: {text}")

        header = image.header
        if header.nrows is None:
            header = with_height(header, received.bottom)
            report("its height is unknown, so it may end in rows of fill")
            received.file.seek(image.offset)
            received.file.write(bytes(header))
        if compression(header.ic).has_levels:  # Its tiles are stored uncompressed.
            header = without_stale_tres(header, report, transcoded=True)
        cut = CutImage(header, received.file, file.data_starts[-1], received.blocks)
        # A spool that starts in memory would fill the holes of a sparse file.
        scratch = self._stack.enter_context(open_spool(memory=0, limits=file.limits))
        taken = {part.header.idlvl for part in kept}
        free = (n for n in range((header.idlvl or 0) + 1, _MOST_IMAGES + 1) if n not in taken)
        more = itertools.islice(free, _MOST_IMAGES - len(kept) - 1)
        return rebuild(cut, scratch, more, report)


class _Received:
    """The input so far, in a spool, with the heights of images that declare none."""

    def __init__(self, file: IO[bytes], state: FileState) -> None:
        self.file = file
        self.state = state
        self.bottom = 0
        """How far down the blocks of the current segment reach."""
        # By image, the subheader of each that ended with no trailer to give its height.
        self._measured: dict[int, Header] = {}

    def take(self, event: Event) -> None:
        self.state = state_of(event)
        self.file.write(event.raw)
        if isinstance(event, Block) and _is_stored(event):
            self.bottom = max(self.bottom, event.window.row + event.window.height)
        elif isinstance(event, SegmentEnd):
            if self.bottom and (header := event.segment.header).nrows is None:
                self._measured[event.index] = with_height(header, self.bottom)
            self.bottom = 0

    def whole_segments(self) -> list[SalvagedSegment]:
        state, kept = self.state, []
        self.file.seek(0)
        self.file.write(state.replacement)
        for segment, start in zip(state.segments, state.data_starts, strict=False):
            header = segment.header
            if segment.kind == SegmentKind.IMAGE and header.nrows is None:
                header = self._measured.get(segment.index, header)
            if segment.kind == SegmentKind.IMAGE and compression(header.ic).has_levels:
                header = complete_stored(header, self.file, start) or header
            if not state.is_trailer(segment):
                spans = np.array([[start, start + segment.length]])
                kept.append(SalvagedSegment(header, b"", self.file, spans))
        return kept

    def blocks(self) -> Iterator[ReceivedBlock]:
        """Yield the blocks of the cut image. They are parsed again, so that none is kept."""
        parser, image = ParserCore(ParseOptions(limits=self.state.limits)), len(self.state.segments)
        self.file.seek(0)
        try:
            while True:
                if chunk := self.file.read(MIB):
                    parser.feed(chunk)
                else:
                    parser.close()
                for event in parser.events():
                    if isinstance(event, Block) and event.image == image and _is_stored(event):
                        # A parser delivers a truncated block only once it is closed.
                        yield ReceivedBlock(event, is_truncated=not chunk)
                if not chunk:
                    return
        except TruncatedError:
            return
        finally:
            parser.abandon()


def _is_stored(block: Block) -> bool:
    return not (block.absent or data_of(block).error)


def _assemble(assembler: FileAssembler, kept: list[SalvagedSegment], des_count: int) -> Output:
    plans = [Planned(_unlinked(part.header, des_count), part.length) for part in kept]
    for planned in plans:
        assembler.manifest.add([planned])
    for planned, segment in zip(plans, kept, strict=True):
        yield from assembler.begin(planned)
        yield from assembler.data(planned, segment.table)
        for start, stop in segment.spans:
            for at in range(start, stop, MIB):
                segment.file.seek(at)
                yield from assembler.data(planned, segment.file.read(min(MIB, stop - at)))
        yield from assembler.end(planned)
    yield from assembler.close()


def _without_placeholders(part: SalvagedSegment) -> SalvagedSegment:
    is_image = part.header.kind == SegmentKind.IMAGE
    if not (names := is_image and awaited(part.header)):
        return part
    diagnostics.warn(f"an image's {' and '.join(names)} never came, so it is kept without")
    return part._replace(header=without_placeholders(part.header))


def _detached(kept: list[SalvagedSegment]) -> Iterator[SalvagedSegment]:
    """Detach each segment whose parent is lost, as a graphic that comes later may be."""
    present = {0} | {own.display for part in kept if (own := levels(part.header))}
    for part in kept:
        if (own := levels(part.header)) and own.attachment not in present:
            diagnostics.warn(
                f"the segment at display level {own.display} is detached, "
                f"as level {own.attachment} is missing"
            )
            prefix = PREFIXES[part.header.kind]
            fields = {f"{prefix}alvl": 0, f"{prefix}loc": (0, 0)}
            yield part._replace(header=part.header._replace(**fields))
        else:
            yield part


def _unlinked(header: Header, des_count: int) -> Header:
    """Return the header without its links to overflow DESs that did not arrive."""
    lost = [
        a.overflow for a in AREAS[header.kind] if (getattr(header, a.overflow) or 0) > des_count
    ]
    return header._replace(**dict.fromkeys(lost, 0))
