"""An image's rows as raw bytes, for a pipe into another program.

The work of `cat`. A Python program has `tiles` and `read` instead, so it has no public name.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from nitfstream import diagnostics
from nitfstream.errors import FormatError
from nitfstream.export.image_file import unmarked_remarks
from nitfstream.limits import Limits
from nitfstream.parser.events import Event, FileStart, HeaderReplaced
from nitfstream.parser.state import Selection
from nitfstream.pipeline.consumer import BuiltIn, Needs, Want, pixels_of, unwind
from nitfstream.pipeline.run import run
from nitfstream.raster.assembler import ImageAssembler
from nitfstream.raster.reorder import RowAssembler
from nitfstream.spool import Spools
from nitfstream.transport.sinks import Sink, as_sink
from nitfstream.transport.sources import Source

Announce: TypeAlias = Callable[[int, int, str], None]
"""Hears the columns, bands and type of the rows before the first goes out."""


class RowSender(BuiltIn):
    """Little-endian values, interleaved by pixel. Rows go out as soon as they are complete."""

    def __init__(self, sink: Sink, selection: Selection, announce: Announce) -> None:
        self._announce = announce
        self._target, self.needs = as_sink(sink, force=True), Needs(selection, every_byte=False)
        self._stack = Spools()
        self._view = ImageAssembler(selection, selection.image or 0, self._stack)
        self._rows: RowAssembler | None = None
        self._said: set[str] = set()

    def take(self, event: Event, /) -> None:
        view = self._view
        if isinstance(event, FileStart):
            self._sink = self._stack.enter_context(self.context.open(self._target))
        for piece in view.pieces(event):
            if self._rows is None:
                self._announce(view.cols, len(view.bands), view.meaning.dtype.name)
                self._warn()
                self._rows = RowAssembler(view.cols, len(view.bands), view.spool, view.file.limits)
            for rows in self._rows.add(piece):
                values = np.ascontiguousarray(rows.transpose(1, 2, 0), rows.dtype.newbyteorder("<"))
                self._sink.write(
                    values.data.cast("B") if values.dtype.kind != "c" else values.tobytes()
                )
                self._sink.flush()
        if isinstance(event, HeaderReplaced) and self._rows:
            self._warn()
        if view.error:
            raise view.error

    def finish(self, error: BaseException | None, /) -> None:
        if error:
            unwind(self._stack, error)
            return
        with self._stack:
            view = self._view
            if view.damage:
                message = f"some of its rows hold no true values; {view.shortfall()}"
                raise FormatError(message, segment=f"image {view.image}")
            view.check_covered()

    def _warn(self) -> None:
        for remark in set(unmarked_remarks(self._view.marking, "raw rows")) - self._said:
            self._said.add(remark)
            diagnostics.warn(remark)

    def wants(self, event: Event) -> Want:
        return pixels_of(self.needs.selection, event)


def send_rows(
    source: Source, sink: Sink, selection: Selection, limits: Limits, announce: Announce
) -> None:
    run(source, RowSender(sink, selection, announce), limits=limits)
