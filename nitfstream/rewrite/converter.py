"""`Converter`: the consumer that writes a changed copy of a file."""

from collections.abc import Iterable, Mapping

from nitfstream.errors import FormatError
from nitfstream.format.tre import Tre
from nitfstream.parser.events import LONG_REPLACEMENT, Anomaly, Block, Event, FileStart, so_far
from nitfstream.parser.selection import NO_PIXELS
from nitfstream.rewrite.conversion import Conversion, is_recoded
from nitfstream.rewrite.editing import Edits
from nitfstream.rewrite.finalizing import Finalizer
from nitfstream.streams.consumers import BuiltIn, Spools, Want, open_output, unwind
from nitfstream.streams.writing import drain, facilities
from nitfstream.transport.sinks import Sink, check_free


class Converter(BuiltIn):
    """A consumer for `run` and `arun` that writes the first file again, with changes.

    The arguments and errors are those of `convert`. A path gets its name only when the run has
    ended well.

    Example:
        >>> import io, nitfstream, numpy
        >>> nitfstream.write(file := io.BytesIO(), numpy.zeros((64, 64), "uint8"))
        >>> _ = nitfstream.run(file.getvalue(), nitfstream.Converter("small.ntf", compression="C3"))
        >>> nitfstream.read_metadata("small.ntf").images[0].header.ic
        'C3'
    """

    def __init__(
        self,
        sink: Sink,
        *,
        compression: str | None = None,
        block: int | tuple[int, int] | None = None,
        quality: int | None = None,
        set: Mapping[str, object] | None = None,
        drop: Iterable[str] = (),
        drop_tres: Iterable[str] = (),
        add_tres: Mapping[str, Iterable[Tre]] | None = None,
        force: bool = False,
    ) -> None:
        check_free(sink, force)
        given = {"compression": compression, "block": block, "quality": quality}
        self._coding = {name: value for name, value in given.items() if value is not None}
        self._target = sink
        self._stack = Spools()
        self._edits = Edits.of(set, drop, drop_tres, add_tres)
        self._unchanged = None if self._coding or self._edits else Finalizer(sink, force=force)
        if not self._coding:
            self._selection = NO_PIXELS

    def take(self, event: Event, /) -> None:
        if self._unchanged:
            self._unchanged.take(event)
            return
        if isinstance(event, FileStart):
            self._sink = self._stack.enter_context(open_output(self._target))
            borrowed = facilities(self._stack, seekable=self._sink.seekable)
            self._conversion = Conversion(
                so_far(event), borrowed, self._coding, self._selection, self._edits
            )
        elif isinstance(event, Anomaly) and event.code == LONG_REPLACEMENT:
            raise FormatError(f"{event.message}; finalize the file first")
        drain(self._conversion.take(event), self._sink)

    def finish(self, error: BaseException | None, /) -> None:
        if self._unchanged:
            self._unchanged.finish(error)
        elif error:
            unwind(self._stack, error)
        else:
            with self._stack:
                drain(self._conversion.close(), self._sink)

    def _wants(self, event: Event) -> Want:
        image = so_far(event).image(event.image) if isinstance(event, Block) else None
        is_kept = image and not any(
            each.includes(image.kind, image.index) for each in self._edits.dropped
        )
        is_decoded = image and is_kept and is_recoded(image.header, self._coding)
        return Want.PIXELS if is_decoded else Want.BYTES
