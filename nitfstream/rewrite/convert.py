"""`convert` and `Converter`: a changed copy of a file.

This module has the arguments and the I/O. `conversion` decides what becomes of each segment.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from typing import Unpack

from nitfstream import diagnostics
from nitfstream.codecs.coding import Coding, checked_coding
from nitfstream.codecs.layout import Pixels
from nitfstream.errors import FormatError, NitfError
from nitfstream.format.segments import SegmentKind
from nitfstream.format.tre import Tre
from nitfstream.limits import Limits
from nitfstream.parser.events import (
    LONG_REPLACEMENT,
    Anomaly,
    Block,
    Event,
    FileEnd,
    FileStart,
    SegmentData,
    state_of,
)
from nitfstream.parser.state import EVERYTHING, NO_PIXELS, Selection
from nitfstream.pipeline.consumer import BuiltIn, Needs, RunContext, Want, unwind
from nitfstream.pipeline.run import run
from nitfstream.pipeline.tiles import tiles
from nitfstream.pipeline.writer import drain, writer_resources
from nitfstream.rewrite.block_copy import can_crop_losslessly
from nitfstream.rewrite.chip import segments_left_out
from nitfstream.rewrite.conversion import Conversion, coding_of, is_transcoded
from nitfstream.rewrite.edits import Edits
from nitfstream.rewrite.finalize import Finalizer
from nitfstream.rewrite.remainder import Remainder
from nitfstream.spool import Spools, output_limits
from nitfstream.transport.sinks import Sink, as_sink, warn_of_misleading_name
from nitfstream.transport.sources import Source


class Converter(BuiltIn):
    """A consumer for `run` and `arun` that writes the first file again, with changes.

    The arguments and errors are those of `convert`. A path gets its name only when the run has
    ended well.

    Examples:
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
        image: int | None = None,
        window: Sequence[int] | None = None,
        bands: Sequence[int] | None = None,
        reduce: int = 1,
        join: bool = False,
        set: Mapping[str, object] | None = None,
        mark: Mapping[str, object] | None = None,
        drop: Iterable[str] = (),
        drop_tres: Iterable[str] = (),
        keep_tres: Iterable[str] | None = None,
        add_tres: Mapping[str, Iterable[Tre]] | None = None,
        force: bool = False,
        **coding: Unpack[Coding],
    ) -> None:
        self._target = as_sink(sink, force=force)
        self._target.check_free()
        warn_of_misleading_name(self._target)
        self._coding = checked_coding(coding)
        self._stack = ExitStack()
        self._edits = Edits.of(set, drop, drop_tres, add_tres, keep_tres, mark)
        self._is_image_given = image is not None
        if image is None and (join or not (window is None and bands is None)):
            image = 0
        chosen = self._chosen = Selection.of(image, window, bands, reduce, join=join)
        is_changed = self._coding or self._edits or chosen != EVERYTHING
        self._unchanged = None if is_changed else Finalizer(self._target)
        selection = chosen if self._coding or chosen.is_partial or join else NO_PIXELS
        self.needs = Needs(selection, every_byte=chosen == EVERYTHING, remainder=True)

    def start(self, context: RunContext) -> None:
        super().start(context)
        self._remainder = Remainder(context, self._target)
        if self._unchanged:
            self._unchanged.start(context)

    def take(self, event: Event, /) -> None:
        if self._unchanged:
            self._unchanged.take(event)
            return
        if isinstance(event, FileStart):
            file = state_of(event)
            others = segments_left_out(file, self._chosen, is_image_given=self._is_image_given)
            edits = replace(self._edits, dropped=(*self._edits.dropped, *others))
            self._sink = self._stack.enter_context(self.context.open(self._target))
            resources = replace(
                writer_resources(self._stack, seekable=self._sink.seekable),
                spool=self._stack.enter_context(Spools(output_limits(file.limits))),
            )
            spool = self._stack.enter_context(Spools(file.limits))
            self._conversion = Conversion(
                file, resources, spool, self._coding, self.needs.selection, edits, self._look_ahead
            )
        elif isinstance(event, FileEnd):
            self._end = event.offset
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
                drain(self._conversion.close(), self._sink, self.context.cancel.check)
                self._remainder.copy_or_warn(self._end, self._sink)

    def wants(self, event: Event) -> Want:
        if isinstance(event, Block):
            number = event.image
        elif isinstance(event, SegmentData) and event.kind == SegmentKind.IMAGE:
            number = event.index
        else:
            return Want.BYTES
        image, chosen = state_of(event).image(number), self._chosen
        is_dropped = any(each.includes(SegmentKind.IMAGE, number) for each in self._edits.dropped)
        if image is None or (is_dropped and not chosen.join) or not chosen.includes(number):
            return Want.NOTHING
        coding = coding_of(image.header, state_of(event), self._coding, chosen)
        if not is_transcoded(image.header, coding, chosen):
            return Want.BYTES
        if isinstance(event, Block) and not chosen.touches(number, event.window, event.bands):
            return Want.NOTHING
        if can_crop_losslessly(image.header, chosen, coding):
            return Want.BYTES
        return Want.PIXELS if isinstance(event, Block) else Want.NOTHING

    def _look_ahead(self, image: int, passes: Callable[[Pixels], bool]) -> bool:
        """Test an image's chosen pixels in a pass of their own, where that costs little."""
        context, chosen = self.context, self._chosen
        source = context.source
        if source.is_borrowed or not (source.has_cheap_ranges and source.may_seek()):
            return False
        squares = tiles(
            source,
            image=image,
            window=chosen.window,
            bands=chosen.bands,
            reduce=chosen.reduce,
            join=chosen.join,
            limits=context.limits,
        )
        # The run itself meets the same faults, and reports them.
        with diagnostics.collecting(), suppress(NitfError), closing(squares):
            for square in squares:
                context.cancel.check()
                if not passes(square.pixels):
                    return False
            return True
        return False


def convert(
    source: Source,
    sink: Sink,
    *,
    image: int | None = None,
    window: Sequence[int] | None = None,
    around: Sequence[float] | None = None,
    bbox: Sequence[float] | None = None,
    bands: Sequence[int] | None = None,
    reduce: int = 1,
    join: bool = False,
    set: Mapping[str, object] | None = None,
    mark: Mapping[str, object] | None = None,
    drop: Iterable[str] = (),
    drop_tres: Iterable[str] = (),
    keep_tres: Iterable[str] | None = None,
    add_tres: Mapping[str, Iterable[Tre]] | None = None,
    force: bool = False,
    limits: Limits | None = None,
    **coding: Unpack[Coding],
) -> None:
    """Write the first file of a source again, edited, cut down, recompressed or reblocked.

    Every other segment, field and TRE is kept, and pixels that do not change are copied without
    being decoded. What has to be dropped gives a `NitfWarning`. So do later files and other bytes
    after the first file, unless the sink is the source itself, where they are kept.

    Args:
        source: A path, URL, `Link`, bytes, binary file or iterable of bytes.
        sink: A path, URL, `Link`, binary file or socket.
        compression: The name or code of the new compression, such as "jpeg" or "C3".
        block: The side of the new blocks, or their (height, width). 0 makes a single block.
        quality: From 1 (smallest) to 5 (best).
        rate: For JPEG 2000, the bits a sample to aim at, in place of `quality`.
        profile: "npje" for JPEG 2000 with the parameters of NPJE. Without `rate` it is lossless.
        image: The only image to keep, from 0. Without it, `window`, `bands` and `join` take 0.
        window: The (row, col, height, width) of a chip, which keeps its position and its marking.
        around: In place of `window`, (longitude, latitude, pixels): a square with that many
            full-size pixels on each side, and that place at its centre.
        bbox: In place of `window`, (west, south, east, north) in degrees: the smallest rectangle
            of pixels that holds what the image shows of that box.
        bands: The bands to keep, from 0, in the order given.
        reduce: A power of two by which to divide the height and the width.
        join: Whether to make one segment of the image and those that continue it downwards.
        set: New values for fields, such as `{"ftitle": "New", "image:0.iid2": "Harbour"}`. A kind
            without a number, as in "image.iid2", means every segment of that kind. A TRE's field is
            named as in "image.use00a.sun_el".
        mark: Security fields for the file header and every segment, such as `{"clas": "S"}`.
        drop: The segments to leave out, such as `["text:0", "graphic"]`. "position" leaves out the
            corners and the TREs that have coordinates, and a warning names what may still have any.
        drop_tres: The tags of the TREs to leave out of every header.
        keep_tres: The tags of the only TREs to keep.
        add_tres: The TREs to add, under "file" or the name of a segment such as "image:0".
        force: Whether to replace a file that exists.
        limits: Bounds on the memory and disk that a file may ask for.

    Raises:
        FileExistsError: The sink is a path that exists, and `force` is not given.
        UsageError: The compression cannot hold an image, the file lacks the chosen pixels, or an
            edit would break the standard.
        NitfError: The input is cut or damaged. A path is then left as it was.

    Examples:
        >>> import io, nitfstream, numpy
        >>> nitfstream.write(file := io.BytesIO(), numpy.zeros((64, 64), "uint8"))
        >>> nitfstream.convert(file.getvalue(), "small.ntf", compression="C8")
        >>> nitfstream.read_metadata("small.ntf").images[0].header.ic
        'C8'
    """
    with ExitStack() as stack:
        if around is not None or bbox is not None:
            from nitfstream.pipeline.place import checked_place, window_at

            place = checked_place(around, bbox, window)
            source, window = stack.enter_context(window_at(source, place, image, join, limits))
        converter = Converter(
            sink,
            image=image,
            window=window,
            bands=bands,
            reduce=reduce,
            join=join,
            set=set,
            mark=mark,
            drop=drop,
            drop_tres=drop_tres,
            keep_tres=keep_tres,
            add_tres=add_tres,
            force=force,
            **coding,
        )
        run(source, converter, limits=limits)
