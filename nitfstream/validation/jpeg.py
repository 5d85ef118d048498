"""The marker segments of JPEG blocks (188-198A 5.2.3.3). The parser reports broken structure."""

import contextlib
import re

from nitfstream.codecs.jpeg import markers
from nitfstream.codecs.jpeg.application import JpegDetails, read_details
from nitfstream.codecs.jpeg.markers import (
    APP6,
    APP7,
    MARKER,
    RST0,
    RST7,
    SCAN_END,
    SOI,
    SOS,
    Segment,
)
from nitfstream.codecs.jpeg.reading.stream import Stream
from nitfstream.codecs.layout import Layout
from nitfstream.codecs.splitting import Waiting
from nitfstream.errors import FormatError, UnsupportedError
from nitfstream.format.rules.findings import Finding, Findings, mismatch
from nitfstream.validation.data import Checking, ImageData
from nitfstream.validation.jpeg_headers import BlockRules

_BLOCK_START = re.compile(re.escape(markers.START))
_DIRECTORY = "188-198A table XVI"
_MINIMA = "188-198A 5.2.3.3.6.5.3"


def check(data: ImageData, layout: Layout) -> Checking:
    """Blocks repeat their headers, so a fault is reported only where it first occurs."""
    reported = set()
    for step in _Walk(data, layout).blocks():
        if not isinstance(step, Finding):
            yield step
        elif (key := (step.field, step.clause, step.severity)) not in reported:
            reported.add(key)
            yield step


class _Walk:
    def __init__(self, data: ImageData, layout: Layout) -> None:
        self._data = data
        self._layout = layout
        self._stream = Stream(data)
        self._remapped = any(tre.tag == "IOMAPA" for tre in data.image.header.tres)
        self._end: int | None = None
        """Where the last block ended, if it was sound."""
        self._judged: tuple[list[tuple[int, bytes]], BlockRules] | None = None
        """The headers of the last block of one scan. Most blocks repeat them, which saves time."""

    def blocks(self) -> Checking:
        data, is_first = self._data, True
        while (yield from self._skip_to(_BLOCK_START)):
            data.inbox.take(len(markers.START))
            self._end = None
            with contextlib.suppress(FormatError, UnsupportedError):
                yield from self._block(is_first=is_first)
            is_first = False
        if self._end is not None and (extra := data.inbox.fed - self._end):
            message = f"{extra} bytes follow the last block"
            yield data.warning(self._end, "EOI", message, "188-198A 5.2.3.3.2.1")

    def _block(self, *, is_first: bool) -> Checking:
        data, start = self._data, self._data.offset
        rules = BlockRules(data, self._layout, is_first=is_first)
        described: list[Segment] = []
        # Where a directory of each kind may point. The standard does not say whether an element
        # begins at its marker or after it, nor whether a scan begins at its tables.
        starts: dict[str, set[int]] = {"R": set(), "S": set()}
        while segments := (yield from self._stream.segments(data.offset)):
            described += [each for each in segments if each.code in (APP6, APP7)]
            data.inbox.take(segments[-1].end - data.offset)
            if segments[-1].code != SOS:
                self._end = data.offset
                yield from self._check_details(read_details(described), rules, start, starts)
                return
            headers = [(code, payload) for code, payload, _ in segments]
            if self._judged and self._judged[0] == headers and not rules.intervals:
                rules = self._judged[1]
            else:
                yield from rules.check(segments)
                self._judged = (headers, rules) if rules.is_one_scan else None
            starts["S"] |= {*(each.start for each in segments), segments[-1].end}
            starts["R"] |= {segments[-1].start, segments[-1].end}
            if any(each.code == APP7 for each in described):
                code = yield from self._skip_intervals(starts["R"], rules.intervals[-1])
            else:
                code = yield from self._skip_to(SCAN_END)
            if code in (SOI, None):
                return

    def _skip_intervals(self, starts: set[int], count: int) -> Waiting[int | None]:
        """Consume a scan of `count` intervals, noting each one's start. Returns the next code."""
        data = self._data
        for _ in range(count):
            code = yield from self._skip_to(MARKER)
            if code is None or not RST0 <= code <= RST7:
                return code
            starts |= {data.offset, data.offset + 2}
            data.inbox.take(2)
        return (yield from self._skip_to(SCAN_END))

    def _skip_to(self, marker: re.Pattern[bytes]) -> Waiting[int | None]:
        """Consume up to the next such marker, and return its code."""
        data = self._data
        while (yield from data.has(2)):
            run = data.inbox.run(0)
            if len(run) < 2:
                run = data.peek(0, 2)
            match = marker.search(run)
            data.inbox.take(match.start() if match else len(run) - 1)
            if match:
                return run[match.start() + 1]
        return None

    def _check_details(
        self,
        details: JpegDetails | None,
        rules: BlockRules,
        start: int,
        starts: dict[str, set[int]],
    ) -> Findings:
        data, scans = self._data, len(rules.intervals)
        minima = details.minima if details else None
        if minima and len(minima.values) != scans:
            yield data.error(start, "NScan", mismatch(len(minima.values), scans), _MINIMA)
        if not minima and self._remapped and self._layout.nbpp == 12:
            yield data.error(start, "APP6", "with IOMAPA, each block needs NITF0001.A", _MINIMA)
        for directory in details.directories if details else ():
            offsets = directory.offsets
            counts = dict.fromkeys(rules.intervals if directory.kind == "R" else [scans])
            if counts and len(offsets) not in counts:
                message = f"{mismatch(len(offsets), *counts)} entries of type {directory.kind}"
                yield data.error(start, "APP7", message, _DIRECTORY)
            elif list(offsets) != sorted({at for at in offsets if start <= at < data.offset}):
                message = (
                    f"the directory is wrong, as its offsets do not rise within the block, "
                    f"{start} to {data.offset}"
                )
                yield data.error(start, "APP7", message, _DIRECTORY)
            elif stray := set(offsets) - starts[directory.kind]:
                element = "restart interval" if directory.kind == "R" else "scan"
                message = f"the directory lists the offset {min(stray)}, where no {element} starts"
                # Only a warning, because a conformance file has such a directory.
                yield data.warning(start, "APP7", message, _DIRECTORY)
