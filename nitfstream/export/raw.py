"""An image's rows as raw bytes, for a pipe into another program.

This is the work of `cat`. It has no public name, as a Python program has `tiles` and `read`.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from nitfstream import diagnostics
from nitfstream.errors import FormatError
from nitfstream.export.image_file import unmarked_warnings
from nitfstream.limits import Limits
from nitfstream.parser.events import Event, FileStart, HeaderReplaced
from nitfstream.parser.state import Selection
from nitfstream.pipeline.consumer import BuiltIn, Needs, RunContext, Want, pixels_of, unwind
from nitfstream.pipeline.run import run
from nitfstream.raster.assembler import ImageAssembler
from nitfstream.raster.reorder import RowAssembler
from nitfstream.spool import Spools
from nitfstream.transport.sinks import Sink, as_sink
from nitfstream.transport.sources import Source

Announce: TypeAlias = Callable[[int, int, str], None]
"""A callback that gets the columns, bands and type of the rows before the first goes out."""


class _RowSender(BuiltIn):
    """Writes each row as soon as it is complete, little-endian and interleaved by pixel."""

    def __init__(self, sink: Sink, selection: Selection, announce: Announce) -> None:
        self._announce = announce
        self._target = as_sink(sink, force=True)
        self.needs = Needs(selection, every_byte=False, any_blocks=True, row_step=1)
        self._rows: RowAssembler | None = None
        self._warned: set[str] = set()

    def start(self, context: RunContext) -> None:
        super().start(context)
        selection = self.needs.selection
        self._stack = Spools(context.limits)
        self._assembler = ImageAssembler(selection, selection.image or 0, self._stack)

    def take(self, event: Event, /) -> None:
        assembler = self._assembler
        if isinstance(event, FileStart):
            self._target.check_is_not(self.context.source)
            self._sink = self._stack.enter_context(self.context.open(self._target))
        for region in assembler.regions(event):
            if self._rows is None:
                self._announce(
                    assembler.cols, len(assembler.bands), assembler.pixel_format.dtype.name
                )
                self._warn()
                self._rows = RowAssembler(
                    assembler.cols, len(assembler.bands), assembler.spool, assembler.file.limits
                )
            for rows in self._rows.add(region):
                values = np.ascontiguousarray(rows.transpose(1, 2, 0), rows.dtype.newbyteorder("<"))
                self._sink.write(
                    values.data.cast("B") if values.dtype.kind != "c" else values.tobytes()
                )
                self._sink.flush()
        if isinstance(event, HeaderReplaced) and self._rows:
            self._warn()
        if assembler.error:
            raise assembler.error

    def finish(self, error: BaseException | None, /) -> None:
        if error:
            unwind(self._stack, error)
            return
        with self._stack:
            assembler = self._assembler
            if assembler.damage:
                message = (
                    f"some rows of the image hold no true values; {assembler.describe_missing()}"
                )
                raise FormatError(message, segment=f"image {assembler.image}")
            assembler.check_covered()

    def _warn(self) -> None:
        for warning in (
            set(unmarked_warnings(self._assembler.info().marking, "raw rows")) - self._warned
        ):
            self._warned.add(warning)
            diagnostics.warn(warning)

    def wants(self, event: Event) -> Want:
        return pixels_of(self.needs.selection, event)


def send_rows(
    source: Source, sink: Sink, selection: Selection, limits: Limits, announce: Announce
) -> None:
    run(source, _RowSender(sink, selection, announce), limits=limits)
