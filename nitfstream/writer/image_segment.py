"""Encodes one image segment's pixels, and puts its bytes in file order.

Rows come in strips of any height, and are cut into the blocks or strips that the encoder takes.
These are encoded on the driver's threads. A block that cannot go out yet waits in a spool.
"""

from collections.abc import Iterable, Iterator
from typing import IO, NamedTuple, TypeAlias

import numpy as np

from nitfstream.codecs.base import Data
from nitfstream.codecs.encoder import BlockPosition
from nitfstream.codecs.layout import Pixels
from nitfstream.format.compression import Family
from nitfstream.format.window import ceil_div
from nitfstream.limits import MIB
from nitfstream.writer.assembler import FileAssembler
from nitfstream.writer.headers import Output, replay
from nitfstream.writer.image_plan import SegmentPlan

Job: TypeAlias = tuple[BlockPosition, Pixels | None]


class EncodedBlock(NamedTuple):
    """An encoded block or strip. `data` is None for an absent block."""

    position: BlockPosition
    data: Data | None
    has_pad: bool = False


class ImageSegmentWriter:
    def __init__(self, assembler: FileAssembler, part: SegmentPlan) -> None:
        self.encoder = encoder = part.encoder
        self.layout = layout = encoder.layout
        self.masking = part.masking
        self.field = ImageField(assembler, part)
        self.untrained: list[Job] | None = [] if encoder.training_blocks else None
        self._map = assembler.resources.map
        self._repeat_edges = encoder.repeat_edges or layout.masked
        spans_image = layout.blocks_across == 1 and layout.block_bands == layout.bands
        in_strips = spans_image and not layout.masked and not encoder.training_blocks
        row_bytes = part.spec.bands * layout.cols * part.spec.dtype.itemsize
        multiple = encoder.strip_multiple if in_strips else None
        self._cutter = _RowCutter(
            layout.block_height, multiple, MIB // row_bytes if multiple else 0
        )

    def open(self) -> Output:
        """Start the segment, unless the codec must first be trained on some of its blocks."""
        return self.field.open() if self.untrained is None else iter(())

    def rows(self, strip: Pixels, *, last: bool) -> Output:
        def runs() -> Iterator[tuple[int, Pixels]]:
            yield from self._cutter.push(strip)
            if last and self.encoder.fills_edges:
                yield from self._cutter.fill(repeat_edge=self._repeat_edges)
            elif last:
                yield from self._cutter.flush()

        return self.encode((job for top, run in runs() for job in self._cut(top, run)), last=last)

    def jobs_at(self, position: int, pixels: Pixels | None, top: int = 0) -> Iterator[Job]:
        """Yield the jobs for the block at `position`: one, or in band-sequential order several."""
        layout = self.layout
        if layout.block_bands == layout.bands:
            yield BlockPosition(layout.slot(position), top), pixels
            return
        for band in range(layout.bands):
            slot = layout.slot(position + band * layout.block_count // layout.bands)
            yield BlockPosition(slot), None if pixels is None else pixels[band : band + 1]

    def filled(self, pixels: Pixels, height: int) -> Pixels:
        missing = (height - pixels.shape[1], self.layout.block_width - pixels.shape[2])
        if not any(missing) or not self.encoder.fills_edges:
            return pixels
        widths = ((0, 0), (0, missing[0]), (0, missing[1]))
        return np.pad(pixels, widths, "edge") if self._repeat_edges else np.pad(pixels, widths)

    def encode(self, jobs: Iterable[Job], *, last: bool) -> Output:
        if self.untrained is not None:
            jobs = list(jobs)
            if not last and len(self.untrained) + len(jobs) < self.encoder.training_blocks:
                # The caller may reuse its array once the call returns.
                self.untrained += [(at, None if px is None else px.copy()) for at, px in jobs]
                return
            jobs, self.untrained = self.untrained + jobs, None
            samples = (px for at, px in jobs if px is not None and not self._is_left_out(at, px))
            self.encoder.train([self.filled(px, self.layout.block_height) for px in samples])
            yield from self.field.open()
        for coded in self._map(self._encode, jobs, self._cost):
            yield from self.field.add(coded)

    def _cut(self, row: int, run: Pixels) -> Iterator[Job]:
        down, top = divmod(row, self.layout.block_height)
        width = self.layout.block_width
        for across in range(self.layout.blocks_across):
            pixels = run[:, :, across * width : (across + 1) * width]
            yield from self.jobs_at(down * self.layout.blocks_across + across, pixels, top)

    def _is_left_out(self, position: BlockPosition, pixels: Pixels) -> bool:
        masking = self.masking
        if masking is None or not masking.lists_blocks:
            return False
        may_go = masking.pad is not None and not masking.stores_pad
        all_pad = may_go and bool(masking.pad_pixels(pixels).all())
        return all_pad or position.slot.number in masking.absent

    def _encode(self, job: Job) -> EncodedBlock:
        position, pixels = job
        if pixels is None or self._is_left_out(position, pixels):
            return EncodedBlock(position, None)
        masking = self.masking
        has_pad = bool(masking and masking.pad is not None and masking.pad_pixels(pixels).any())
        return EncodedBlock(
            position, self.encoder.encode(self.filled(pixels, pixels.shape[1]), position), has_pad
        )

    def _cost(self, job: Job) -> int:
        return 0 if job[1] is None else job[1].nbytes * self.encoder.cost


class ImageField:
    """The data field of one image segment. It takes encoded blocks, and sends them in order."""

    def __init__(self, assembler: FileAssembler, part: SegmentPlan) -> None:
        self._assembler = assembler
        self._planned = part.planned
        self._encoder = part.encoder
        self._masking = part.masking
        # A mask table may depend on all the blocks, which then wait in a spool.
        self._is_late = bool(
            part.masking and part.masking.lists_blocks and not part.masking.is_known
        )
        self._body: IO[bytes] | None = None
        self._origin: int | None = None
        self._size = 0
        self._is_closing = False
        self._offsets: list[int | None] = []
        self._padded: set[int] = set()
        # In band-sequential order, the later bands of each row wait for the first to finish.
        self._later_bands: IO[bytes] | None = None
        self._waiting: dict[int, tuple[EncodedBlock, int, int]] = {}

    def open(self) -> Output:
        layout = self._encoder.layout
        if layout.rows is not None:
            self._origin = len(
                self._start(layout.rows, [None] * layout.block_count if self._masking else [])
            )
        elif not self._is_late:
            self._origin = len(self._encoder.preamble(None))
        if self._is_late:
            self._body = self._assembler.resources.spool()
            return
        self._planned.header = self._planned.header._replace(**self._encoder.fields())
        yield from self._assembler.begin(self._planned)
        table = self._masking.known_table() if self._masking else b""
        yield from self._assembler.data(self._planned, table + self._encoder.preamble(layout.rows))

    def add(self, coded: EncodedBlock) -> Output:
        position, data, has_pad = coded
        number = position.slot.number
        if number > len(self._offsets):
            self._later_bands = self._later_bands or self._assembler.resources.spool()
            span = self._later_bands.tell(), self._later_bands.write(data or b"")
            self._waiting[number] = (coded._replace(data=None if data is None else b""), *span)
            return iter(())
        if has_pad:
            self._padded.add(number)
        if not position.top:
            self._offsets.append(None if data is None else self._size)
        if data is None:
            return iter(())
        offset = None if self._origin is None else self._origin + self._size
        return self._put(self._encoder.fix_offsets(data, position, offset, first=not self._size))

    def abandon(self) -> Output:
        """After a failure, send the blocks that wait in the spool as an image of their own."""
        layout = self._encoder.layout
        if self._body is None or self._is_closing:
            return
        self._waiting.clear()
        if layout.rows:
            rows = layout.rows if self._offsets else 0
            self._offsets += [None] * (layout.block_count - len(self._offsets))
        else:
            down = len(self._offsets) // layout.blocks_across
            rows, count = down * layout.block_height, down * layout.blocks_across
            self._size = next((at for at in self._offsets[count:] if at is not None), self._size)
            del self._offsets[count:]
        if rows:
            self._body.truncate(self._size)
            self._body.seek(self._size)
            yield from self.close(rows)

    def close(self, rows: int) -> Output:
        self._is_closing = True
        for _, (coded, offset, size) in sorted(self._waiting.items()):
            assert self._later_bands is not None
            self._later_bands.seek(offset)
            yield from self.add(
                coded if coded.data is None else coded._replace(data=self._later_bands.read(size))
            )
        yield from self._put(self._encoder.postamble())
        planned, layout = self._planned, self._encoder.layout
        height = {} if layout.rows else {"nrows": rows, "nbpc": ceil_div(rows, layout.block_height)}
        if self._body is None:
            yield from self._assembler.end(
                planned, planned.header._replace(**height) if height else None
            )
            return
        start = self._start(rows, self._offsets)
        planned.header = planned.header._replace(**self._encoder.fields(), **height)
        if layout.compression.family is Family.JPEG2000:
            start = self._completed(start, self._body)
        planned.length = len(start) + self._size
        self._assembler.manifest.check_length(planned.kind, planned.length)
        yield from self._assembler.begin(planned)
        yield from self._assembler.data(planned, start)
        for chunk in replay(self._body):
            yield from self._assembler.data(planned, chunk)
        yield from self._assembler.end(planned)

    def _completed(self, start: bytes, body: IO[bytes]) -> bytes:
        """Complete a main header before it goes out, as on a pipe it could not be afterwards."""
        from nitfstream.codecs.jpeg2000.provisional import completion_of

        def read(span: range) -> bytes:
            if span.start < len(start):
                return start[span.start : span.stop]
            body.seek(span.start - len(start))
            return body.read(len(span))

        done = completion_of(self._planned.header, read)
        assert done is not None
        self._planned.header = done.subheader(self._planned.header)
        return start[: done.offset] + done.main_header

    def _start(self, rows: int, offsets: list[int | None]) -> bytes:
        """Return the bytes before the first block: the mask table and the codec's preamble."""
        preamble = self._encoder.preamble(rows)
        table = self._masking.table(offsets, self._padded, len(preamble)) if self._masking else b""
        return table + preamble

    def _put(self, data: Data) -> Output:
        self._size += len(data)
        if self._body is None:
            return self._assembler.data(self._planned, data)
        self._body.write(data)
        return iter(())


class _RowCutter:
    """Gives runs of rows that never cross from one row of blocks into the next.

    A run is a whole row of blocks, unless `multiple` allows shorter ones of at most `most` rows.
    Rows are copied only where they have to wait for the next strip.
    """

    def __init__(self, block_height: int, multiple: int | None, most: int) -> None:
        self.row = 0
        """The first row that has not come out."""
        self._height = block_height
        self._unit = multiple or block_height
        self._most = max(self._unit, most - most % self._unit)
        self._staged: Pixels | None = None
        self._staged_rows = 0
        self._last_row: Pixels | None = None

    def push(self, strip: Pixels) -> Iterator[tuple[int, Pixels]]:
        """Take a strip, and yield each run that is complete, with its first row."""
        if strip.shape[1]:
            self._last_row = strip[:, -1:].copy()
        while available := strip.shape[1]:
            to_boundary = self._height - self.row % self._height
            shortest = min(self._unit, to_boundary)
            if self._staged is None and available >= shortest:
                count = min(
                    self._most,
                    to_boundary if available >= to_boundary else available - available % self._unit,
                )
                yield self._run(strip[:, :count])
            else:
                if self._staged is None:
                    self._staged = np.empty((len(strip), shortest, strip.shape[2]), strip.dtype)
                count = min(available, shortest - self._staged_rows)
                self._staged[:, self._staged_rows : self._staged_rows + count] = strip[:, :count]
                self._staged_rows += count
                if self._staged_rows == shortest:
                    yield from self.flush()
            strip = strip[:, count:]

    def fill(self, *, repeat_edge: bool) -> Iterator[tuple[int, Pixels]]:
        """Complete the last row of blocks."""
        if self._last_row is not None:
            bands, _, cols = self._last_row.shape
            missing = -(self.row + self._staged_rows) % self._height
            row = self._last_row if repeat_edge else np.zeros_like(self._last_row)
            yield from self.push(np.broadcast_to(row, (bands, missing, cols)))

    def flush(self) -> Iterator[tuple[int, Pixels]]:
        """Yield the rows that are waiting, as a run however short."""
        staged, count = self._staged, self._staged_rows
        self._staged, self._staged_rows = None, 0
        if staged is not None:
            yield self._run(staged[:, :count])

    def _run(self, rows: Pixels) -> tuple[int, Pixels]:
        top = self.row
        self.row += rows.shape[1]
        return top, rows
