"""The two ways in which a segment gets into a converted file. Each takes its events in turn."""

from collections.abc import Mapping
from typing import Any

from nitfstream.codecs.layout import Layout
from nitfstream.errors import FormatError
from nitfstream.parser.events import Anomaly, Block, Event, SegmentData, SegmentEnd, SegmentStart
from nitfstream.raster.rows import RowAssembler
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
        self, composer: Composer, view: View, coding: Mapping[str, Any], report: Report
    ) -> None:
        self._composer, self._view, self._coding, self._report = composer, view, coding, report
        self._image: ImageComposer | None = None

    def take(self, event: Event) -> Output:
        view = self._view
        for piece in view.pieces(event):
            if self._image is None:
                self._image = self._describe()
                yield from self._image.open()
            for run in self._rows.add(piece):
                rows = recoding.to_rgb(run) if self._to_rgb else run
                yield from self._image.write_rows(self._image.checked(rows, by_abpp=False))
        if isinstance(event, Anomaly) and view.damage:
            raise FormatError(f"damaged pixels are not converted: {event.message}")
        view.check_sound()
        if isinstance(event, SegmentEnd):
            view.check_covered()
            assert self._image is not None
            yield from self._image.close()

    def _describe(self) -> ImageComposer:
        """It waits for the first pixels, as the mask table comes just before them."""
        view, report = self._view, self._report
        layout = Layout.of(view.header)
        self._to_rgb = recoding.needs_rgb(layout, self._coding.get("compression", layout.ic))
        if self._to_rgb:
            report("YCbCr601 values were turned into RGB")
        self._rows = RowAssembler(view.cols, len(view.bands), view.spool, view.file.limits)
        description = recoding.describe(view.header, view.mask, self._coding, report)
        base = recoding.without_stale_tres(view.header, report, recoded=True)
        return Document(self._composer).image(description, base)
