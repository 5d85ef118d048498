"""The two ways in which a segment gets into a converted file. Each takes its events in turn."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from nitfstream.codecs.layout import Pixels
from nitfstream.errors import FormatError
from nitfstream.format.header import Header
from nitfstream.format.placeholders import with_height
from nitfstream.parser.events import Anomaly, Block, Event, SegmentData, SegmentEnd, SegmentStart
from nitfstream.raster.rows import HeldRows, RowAssembler
from nitfstream.raster.view import View
from nitfstream.rewrite import recoding
from nitfstream.rewrite.recoding import Report
from nitfstream.writer.composer import Composer
from nitfstream.writer.document import Document
from nitfstream.writer.image import ImageComposer
from nitfstream.writer.manifest import Planned
from nitfstream.writer.output import Output


class Copy:
    """The data field goes out byte for byte."""

    def __init__(self, composer: Composer, planned: Planned) -> None:
        self._composer, self.planned = composer, planned

    def take(self, event: Event) -> Output:
        if isinstance(event, SegmentStart):
            self._composer.manifest.add([self.planned])
            yield from self._composer.begin(self.planned)
        elif isinstance(event, Block | SegmentData):
            assert isinstance(event._payload, bytes | memoryview)
            yield from self._composer.data(self.planned, event._payload)
        elif isinstance(event, SegmentEnd):
            yield from self._composer.end(self.planned)


class Recode:
    """An image's pixels are decoded, put into rows and encoded again."""

    def __init__(
        self,
        composer: Composer,
        view: View,
        coding: Mapping[str, Any],
        subheader: Callable[[Header], Header],
        report: Report,
    ) -> None:
        """`subheader` makes of the view's header the one whose other fields are kept."""
        self._subheader = subheader
        self._composer, self._view, self._coding, self._report = composer, view, coding, report
        self._image: ImageComposer | None = None
        self._rows: RowAssembler | None = None
        self._held: HeldRows | None = None

    def take(self, event: Event) -> Output:
        view = self._view
        for piece in view.pieces(event):
            if self._rows is None:
                self._rows = RowAssembler(view.cols, len(view.bands), view.spool, view.file.limits)
                # A block of the whole height cannot begin until that height is known.
                if view.height is None and _is_whole_height(self._coding.get("block")):
                    self._held = HeldRows(view.spool(), view.file.limits)
                else:
                    yield from self._open(view.header)
            for run in self._rows.add(piece):
                if self._held:
                    self._held.add(run)
                else:
                    yield from self._write(run)
        check_undamaged(view, event)
        if isinstance(event, SegmentEnd):
            view.check_covered()
            if self._held:
                yield from self._open(with_height(view.header, self._held.count))
                for run in self._held:
                    yield from self._write(run)
            assert self._image is not None
            yield from self._image.close()

    def _write(self, run: Pixels) -> Output:
        assert self._image is not None
        return self._image.write_rows(self._image.checked(self._fitted(run), by_abpp=False))

    def _open(self, header: Header) -> Output:
        """It waits for the first pixels, as the mask table comes just before them."""
        view, report = self._view, self._report
        description, self._fitted = recoding.describe(view, self._coding, report)
        if self._held:
            description["rows"] = self._held.count
        self._image = Document(self._composer).image(description, self._subheader(header))
        return self._image.open()


def check_undamaged(view: View, event: Event) -> None:
    if isinstance(event, Anomaly) and view.damage:
        raise FormatError(f"damaged pixels are not converted: {event.message}")
    view.check_sound()


def _is_whole_height(block: Any) -> bool:
    return bool((block[0] if isinstance(block, Sequence) and block else block) == 0)
