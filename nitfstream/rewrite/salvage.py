"""A valid file from a cut one: whole segments are kept, and a cut image gets a mask."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Self

from nitfstream import notices
from nitfstream.errors import LinkError, NitfError, TruncatedError
from nitfstream.format import placeholders
from nitfstream.format.contents import Segment
from nitfstream.format.fields.shared_tables import AREAS
from nitfstream.format.header import Header
from nitfstream.format.placement import PREFIXES, levels
from nitfstream.format.segments import SegmentKind
from nitfstream.limits import MIB
from nitfstream.parser.core import Parser
from nitfstream.parser.events import Block, Event, SegmentEnd, so_far
from nitfstream.parser.state import FileSoFar
from nitfstream.rewrite.remains import Piece, Remains, rebuild
from nitfstream.streams.consumers import BuiltIn, Spools, open_output, unwind
from nitfstream.streams.writing import drain, facilities
from nitfstream.transport.sinks import Sink, check_free
from nitfstream.writer.composer import Composer
from nitfstream.writer.manifest import Manifest, Planned
from nitfstream.writer.output import Output

CUTS = (TruncatedError, LinkError)
"""The errors that leave something to salvage."""


class Salvager(BuiltIn):
    """Spools the first file, for `write` to mend. As a context manager, it frees the spool."""

    def __init__(self, sink: Sink, *, force: bool) -> None:
        check_free(sink, force)
        self._target = sink
        self._stack = Spools()
        self._received: _Received | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        unwind(self._stack, error)

    def take(self, event: Event, /) -> None:
        self._received = self._received or _Received(self._stack(), so_far(event))
        self._received.take(event)

    def finish(self, error: BaseException | None, /) -> None:
        pass

    def write(self, cut: NitfError | None) -> None:
        """`cut` is what ended the input early. It is raised if not even a header came."""
        if self._received is None:
            assert cut is not None
            raise cut
        if cut:
            notices.warn(f"the input is cut: {cut}")
        self._write(self._received)

    def _write(self, received: "_Received") -> None:
        file, kept = received.state, received.whole_segments()
        if file.current and received.pieces:
            kept += self._cut_image(received, file.current)
        for entry in file.header._entries[len(kept) :]:
            if not file.is_trailer(entry):
                notices.warn(f"{entry}: left out, as it did not arrive whole")
        kept = list(_detached([*map(_without_placeholders, kept)]))
        sink = self._stack.enter_context(open_output(self._target))
        counts = Counter(part.header.kind for part in kept if part.header.kind)
        manifest = Manifest(_unlinked(file.header, counts[SegmentKind.DES]), counts, copied=True)
        composer = Composer(manifest, facilities(self._stack, seekable=sink.seekable))
        drain(_compose(composer, kept, counts[SegmentKind.DES]), sink)

    def _cut_image(self, received: "_Received", image: Segment) -> Iterator[Remains]:
        subheader = image.header
        if subheader.nrows is None:
            subheader = received.with_height(subheader)
            notices.warn(
                f"image {image.index}: its height is unknown, so it may end in rows of fill"
            )
        pieces = received.checked_pieces(image.offset, subheader)
        start = received.state.data_starts[-1]
        if remains := rebuild(subheader, start, pieces, received.file, self._stack()):
            notices.warn(f"image {image.index}: {remains.summary}")
            yield remains


class _Received:
    """The input in a spool, and where the blocks of its latest image lie."""

    def __init__(self, file: IO[bytes], state: FileSoFar) -> None:
        self.file = file
        self.state = state
        self.pieces: list[Piece] = []
        # By image, the subheader of each that ended with no trailer to give its height.
        self._measured: dict[int, Header] = {}

    def take(self, event: Event) -> None:
        raw, self.state = event.raw, so_far(event)
        self.file.write(raw)
        if isinstance(event, Block) and not (event.absent or event._refusal):
            # A block that shares another's bytes comes right after them.
            stop = event.offset + len(raw)
            block = replace(event, _payload=b"", _coded=b"")
            self.pieces.append(Piece(block, stop - len(event._coded), stop))
        elif isinstance(event, SegmentEnd):
            if self.pieces and event.segment.header.nrows is None:
                self._measured[event.index] = self.with_height(event.segment.header)
            self.pieces = []

    def whole_segments(self) -> list[Remains]:
        state, kept = self.state, []
        self.file.seek(0)
        self.file.write(state.replacement)
        for segment, start in zip(state.segments, state.data_starts, strict=False):
            header = segment.header
            if segment.kind == SegmentKind.IMAGE and header.nrows is None:
                header = self._measured.get(segment.index, header)
            if not state.is_trailer(segment):
                kept.append(Remains(header, b"", self.file, start, start + segment.length, ""))
        return kept

    def with_height(self, subheader: Header) -> Header:
        rows = max(piece.block.window.row + piece.block.window.height for piece in self.pieces)
        return placeholders.with_height(subheader, rows)

    def checked_pieces(self, offset: int, subheader: Header) -> list[Piece]:
        """The pieces, with scraps marked. `subheader`, at `offset`, has the height.

        A parser delivers scraps only once it is closed, so one that is left open tells them apart.
        """
        self.file.seek(offset)
        self.file.write(bytes(subheader))
        self.file.seek(0)
        parser, settled = Parser(limits=self.state.limits), 0
        try:
            while chunk := self.file.read(MIB):
                parser.feed(chunk)
                for event in parser.events():
                    if isinstance(event, Block):
                        settled = event.offset + len(event.raw)
        finally:
            parser._abandon()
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


def _without_placeholders(part: Remains) -> Remains:
    is_image = part.header.kind == SegmentKind.IMAGE
    if not (names := is_image and placeholders.awaited(part.header)):
        return part
    notices.warn(f"an image's {' and '.join(names)} never came, so it is kept without")
    return part._replace(header=placeholders.without_placeholders(part.header))


def _detached(kept: list[Remains]) -> Iterator[Remains]:
    """An image may be attached to a graphic, which comes later in the file and may be lost."""
    present = {0} | {own.display for part in kept if (own := levels(part.header))}
    for part in kept:
        if (own := levels(part.header)) and own.attachment not in present:
            notices.warn(
                f"display level {own.display}: detached, as level {own.attachment} is missing"
            )
            prefix = PREFIXES[part.header.kind]
            fields = {f"{prefix}alvl": 0, f"{prefix}loc": (0, 0)}
            yield part._replace(header=part.header._replace(**fields))
        else:
            yield part


def _unlinked(header: Header, des_count: int) -> Header:
    """The header without its links to overflow DESs that did not arrive."""
    lost = [
        a.overflow for a in AREAS[header.kind] if (getattr(header, a.overflow) or 0) > des_count
    ]
    return header._replace(**dict.fromkeys(lost, 0))
