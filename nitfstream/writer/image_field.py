"""One image segment's bytes in file order, from blocks that may come in another."""

from typing import IO, NamedTuple

from nitfstream.codecs.encoding import Place
from nitfstream.codecs.splitting import Data
from nitfstream.writer.composer import Composer
from nitfstream.writer.image_plan import Part
from nitfstream.writer.output import Output, replay


class Coded(NamedTuple):
    """An encoded block or strip. `data` is None for an absent block."""

    place: Place
    data: Data | None
    has_pad: bool = False


class ImageField:
    def __init__(self, composer: Composer, part: Part) -> None:
        self._composer = composer
        self._planned = part.planned
        self._encoder = encoder = part.encoder
        self._masking = part.masking
        # What precedes the blocks may depend on all of them. They then wait in a spool.
        late_mask = part.masking is not None and not part.masking.is_known
        self._is_late = late_mask or (encoder.needs_height and encoder.layout.rows is None)
        self._body: IO[bytes] | None = None
        self._origin: int | None = None
        self._size = 0
        self._is_closing = False
        self._offsets: list[int | None] = []
        self._padded: set[int] = set()
        # In band-sequential order, the later bands of each row wait for the first to finish.
        self._aside: IO[bytes] | None = None
        self._waiting: dict[int, tuple[Coded, int, int]] = {}

    def open(self) -> Output:
        layout = self._encoder.layout
        if layout.rows is not None:
            self._origin = len(
                self._start(layout.rows, [None] * layout.block_count if self._masking else [])
            )
        elif not self._is_late:
            self._origin = len(self._encoder.preamble(None))
        if self._is_late:
            self._body = self._composer.facilities.spool()
            return
        self._planned.header = self._planned.header._replace(**self._encoder.fields())
        yield from self._composer.begin(self._planned)
        table = self._masking.known_table() if self._masking else b""
        yield from self._composer.data(self._planned, table + self._encoder.preamble(layout.rows))

    def add(self, coded: Coded) -> Output:
        place, data, has_pad = coded
        number = place.slot.number
        if number > len(self._offsets):
            self._aside = self._aside or self._composer.facilities.spool()
            span = self._aside.tell(), self._aside.write(data or b"")
            self._waiting[number] = (coded._replace(data=None if data is None else b""), *span)
            return iter(())
        if has_pad:
            self._padded.add(number)
        if not place.top:
            self._offsets.append(None if data is None else self._size)
        if data is None:
            return iter(())
        offset = None if self._origin is None else self._origin + self._size
        return self._put(self._encoder.seal(data, place, offset, first=not self._size))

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
            assert self._aside is not None
            self._aside.seek(offset)
            yield from self.add(
                coded if coded.data is None else coded._replace(data=self._aside.read(size))
            )
        yield from self._put(self._encoder.postamble())
        planned, layout = self._planned, self._encoder.layout
        height = {} if layout.rows else {"nrows": rows, "nbpc": -(-rows // layout.block_height)}
        if self._body is None:
            yield from self._composer.end(
                planned, planned.header._replace(**height) if height else None
            )
            return
        start = self._start(rows, self._offsets)
        planned.header = planned.header._replace(**self._encoder.fields(), **height)
        planned.length = len(start) + self._size
        self._composer.manifest.check_length(planned.kind, planned.length)
        yield from self._composer.begin(planned)
        yield from self._composer.data(planned, start)
        for chunk in replay(self._body):
            yield from self._composer.data(planned, chunk)
        yield from self._composer.end(planned)

    def _start(self, rows: int, offsets: list[int | None]) -> bytes:
        """What precedes the blocks."""
        preamble = self._encoder.preamble(rows)
        table = self._masking.table(offsets, self._padded, len(preamble)) if self._masking else b""
        return table + preamble

    def _put(self, data: Data) -> Output:
        self._size += len(data)
        if self._body is None:
            return self._composer.data(self._planned, data)
        self._body.write(data)
        return iter(())
