"""Rules for the marker segments of JPEG blocks (188-198A 5.2.3.3, and tables IV to XVI).

`_BlockScanner` finds each block and its scans, and `_HeaderRules` judges their headers. The parser
reports broken structure, so a block that cannot be followed is passed over here.
"""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import replace

from nitfstream.codecs.base import Waiting
from nitfstream.codecs.jpeg import markers
from nitfstream.codecs.jpeg.app_segments import (
    BASELINE,
    EXTENDED,
    LOSSLESS,
    MONOCHROME,
    YCBCR,
    JpegDetails,
    NitfSegment,
    read_details,
)
from nitfstream.codecs.jpeg.decode import FrameReader, Tables
from nitfstream.codecs.jpeg.frame import AC, FrameHeader, ScanHeader
from nitfstream.codecs.jpeg.markers import (
    APP0,
    APP6,
    APP7,
    FRAMES,
    MARKER,
    RST0,
    RST7,
    SCAN_END,
    SOF0,
    SOF1,
    SOF2,
    SOF3,
    SOI,
    SOS,
    MarkerSegment,
)
from nitfstream.codecs.jpeg.scan import MarkerReader
from nitfstream.codecs.layout import BlockLayout
from nitfstream.errors import FormatError, UnsupportedError
from nitfstream.format.compression import Family
from nitfstream.format.rules.findings import Finding, Findings, Severity, mismatch
from nitfstream.validation.cursor import Checking, ImageData

_FRAME = "188-198A table V"
_SCAN = "188-198A table VI"
_APP6 = "188-198A table XV"
_APPLICATION = "188-198A 5.2.3.3.6.5.1"
_DIRECTORY = "188-198A table XVI"
_MINIMA = "188-198A 5.2.3.3.6.5.3"


_FOREIGN_SEGMENTS = frozenset(range(APP0, APP0 + 16)) - {APP6, APP7}
_PROCESSES = {SOF0: BASELINE, SOF1: EXTENDED, SOF3: LOSSLESS}
_SEQUENTIAL = bytes((0, 63, 0))
_UNKNOWN_COUNT = 9999
_LAST_QUANTIZATION = {"MONO": 0, "YCbCr601": 1, "RGB": 2}
# `Tables` has no defaults at this precision, so asking with it tells whether a table is there.
_NO_DEFAULTS = 12

_BLOCK_START = re.compile(re.escape(markers.START))


def check_jpeg(data: ImageData, layout: BlockLayout) -> Checking:
    """Check every block of a JPEG image, and report a repeated fault only where it first occurs."""
    reported = set()
    for step in _BlockScanner(data, layout).blocks():
        if not isinstance(step, Finding):
            yield step
        elif (key := (step.field, step.clause, step.severity)) not in reported:
            reported.add(key)
            yield step


class _BlockScanner:
    """Steps through an image's JPEG blocks, and checks each as its bytes arrive."""

    def __init__(self, data: ImageData, layout: BlockLayout) -> None:
        self._data = data
        self._layout = layout
        self._stream = MarkerReader(data)
        self._remapped = any(tre.tag == "IOMAPA" for tre in data.image.header.tres)
        self._end: int | None = None
        """Where the last block ended, if it was sound."""
        self._checked: tuple[list[tuple[int, bytes]], _HeaderRules] | None = None
        """The headers of the last block of one scan. A block that repeats them is skipped."""

    def blocks(self) -> Checking:
        data, is_first = self._data, True
        while (yield from self._skip_to(_BLOCK_START)):
            data.buffer.take(len(markers.START))
            self._end = None
            with contextlib.suppress(FormatError, UnsupportedError):
                yield from self._block(is_first=is_first)
            is_first = False
        if self._end is not None and (extra := data.buffer.fed - self._end):
            message = f"{extra} bytes follow the last block"
            yield data.warning(self._end, "EOI", message, "188-198A 5.2.3.3.2.1")

    def _block(self, *, is_first: bool) -> Checking:
        data, start = self._data, self._data.offset
        rules = _HeaderRules(data, self._layout, is_first=is_first)
        described: list[MarkerSegment] = []
        # Where a directory of each kind may point. The standard does not say whether an element
        # begins at its marker or after it, nor whether a scan begins at its tables.
        starts: dict[str, set[int]] = {"R": set(), "S": set()}
        while segments := (yield from self._stream.segments(data.offset)):
            described += [each for each in segments if each.code in (APP6, APP7)]
            data.buffer.take(segments[-1].end - data.offset)
            if segments[-1].code != SOS:
                self._end = data.offset
                yield from self._check_details(read_details(described), rules, start, starts)
                return
            headers = [(code, payload) for code, payload, _ in segments]
            if self._checked and self._checked[0] == headers and not rules.intervals:
                rules = self._checked[1]
            else:
                yield from rules.check(segments)
                self._checked = (headers, rules) if rules.is_one_scan else None
            starts["S"] |= {*(each.start for each in segments), segments[-1].end}
            starts["R"] |= {segments[-1].start, segments[-1].end}
            if any(each.code == APP7 for each in described):
                code = yield from self._skip_intervals(starts["R"], rules.intervals[-1])
            else:
                code = yield from self._skip_to(SCAN_END)
            if code in (SOI, None):
                return

    def _skip_intervals(self, starts: set[int], count: int) -> Waiting[int | None]:
        """Consume `count` restart intervals, note their starts, and return the next marker."""
        data = self._data
        for _ in range(count):
            code = yield from self._skip_to(MARKER)
            if code is None or not RST0 <= code <= RST7:
                return code
            starts |= {data.offset, data.offset + 2}
            data.buffer.take(2)
        return (yield from self._skip_to(SCAN_END))

    def _skip_to(self, marker: re.Pattern[bytes]) -> Waiting[int | None]:
        """Consume up to the next such marker, and return its code."""
        data = self._data
        while (yield from data.has(2)):
            run = data.buffer.run(0)
            if len(run) < 2:
                run = data.peek(0, 2)
            match = marker.search(run)
            data.buffer.take(match.start() if match else len(run) - 1)
            if match:
                return run[match.start() + 1]
        return None

    def _check_details(
        self,
        details: JpegDetails | None,
        rules: "_HeaderRules",
        start: int,
        starts: dict[str, set[int]],
    ) -> Findings:
        """Check a block's minima (APP6) and directories (APP7) against its scans."""
        data, scans = self._data, len(rules.intervals)
        minima = details.minima if details else None
        if minima and len(minima.values) != scans:
            yield data.error(start, "NScan", mismatch("NScan", len(minima.values), scans), _MINIMA)
        if not minima and self._remapped and self._layout.nbpp == 12:
            yield data.error(start, "APP6", "with IOMAPA, each block needs NITF0001.A", _MINIMA)
        for directory in details.directories if details else ():
            offsets = directory.offsets
            counts = dict.fromkeys(rules.intervals if directory.kind == "R" else [scans])
            if counts and len(offsets) not in counts:
                subject = f"the number of directory entries of type {directory.kind}"
                message = mismatch(subject, len(offsets), *counts)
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


class _HeaderRules:
    """Checks the frame header, scan headers and tables of one JPEG block."""

    def __init__(self, data: ImageData, layout: BlockLayout, *, is_first: bool) -> None:
        self.intervals: list[int] = []
        """How many restart intervals each scan so far has."""
        self._data = data
        self._layout = layout
        self._is_first = is_first
        self._start = data.offset
        self._reader: FrameReader | None = None
        self._embedded = Tables(layout)

    @property
    def is_one_scan(self) -> bool:
        return len(self.intervals) == 1 and not (self._reader and self._reader.unfinished)

    def check(self, segments: list[MarkerSegment]) -> Findings:
        """Check the marker segments up to an SOS. Call this once for each of the block's scans."""
        for each in segments:
            self._embedded.define(each.code, each.payload)
            if each.code in _FOREIGN_SEGMENTS:
                name = f"APP{each.code - APP0}"
                message = f"the block has an {name} segment, but only APP6 and APP7 are allowed"
                yield self._data.error(each.start, name, message, _APPLICATION)
        if self._reader is None:
            header = next((each for each in segments if each.code in FRAMES), None)
            if header is None:
                raise FormatError("the block has no frame header")
            frame = FrameHeader.parse(header.code, header.payload)
            if self._is_first:
                yield from self._check_nitf(segments[0], frame)
            frame = replace(frame, ycbcr=self._embedded.is_ycbcr(frame, segments))
            yield from self._check_frame(frame, header.start)
            self._reader = FrameReader(_AnyTables(self._layout), segments)
            scan = self._reader.first_scan
        else:
            scan = self._reader.next_scan(segments)
        self.intervals.append(scan.intervals)
        yield from self._check_scan(scan, segments[-1])
        yield from self._check_tables(scan, segments[-1])

    def _check_nitf(self, first: MarkerSegment, frame: FrameHeader) -> Findings:
        nitf = NitfSegment.parse(first.payload) if first.code == APP6 else None
        if nitf is None:
            message = "the NITF segment must follow the first SOI"
            yield self._data.error(self._start, "APP6", message, _APPLICATION)
            return
        for severity, name, allowed in self._nitf_values(nitf, frame):
            if (found := getattr(nitf, name)) not in allowed:
                expected = (
                    [f"{allowed[0]} to {allowed[-1]}"] if isinstance(allowed, range) else allowed
                )
                field = f"APP6 {name.upper()}"
                message = mismatch(field, found, *expected)
                yield self._data.finding(severity, first.start, field, message, _APP6)

    def _nitf_values(
        self, nitf: NitfSegment, frame: FrameHeader
    ) -> Iterator[tuple[Severity, str, range | tuple[object, ...]]]:
        """Yield the values allowed in each field of APP6, with the severity of any other.

        A wrong value is an error if a reader that trusts it goes wrong.
        """
        layout = self._layout
        yield "error", "imode", (layout.imode,)
        yield "error", "blocks_per_row", (layout.blocks_across,)
        if layout.blocks_down is not None:
            # A producer that learnt the height last could not know this when it sent the block.
            sent_early = nitf.blocks_per_column == _UNKNOWN_COUNT
            yield "warning" if sent_early else "error", "blocks_per_column", (layout.blocks_down,)
        yield "error", "stream_bits", (frame.precision,)
        if frame.code in _PROCESSES:
            yield "error", "process", (_PROCESSES[frame.code],)
        yield "error", "quality", range(6)
        if layout.bands == 1:
            yield "error", "stream_color", (MONOCHROME,)
        elif layout.irep == "YCbCr601":
            yield "error", "stream_color", (YCBCR,)
        else:
            yield "error", "stream_color", range(4)
        if layout.comrat[-1:].isdecimal():
            yield "warning", "quality", (int(layout.comrat[-1]),)
        yield "warning", "version", (NitfSegment.version,)
        yield "warning", "image_color", (0, 1, 3)
        yield "warning", "image_bits", range(1, 17)
        yield "warning", "image_class", range(100)
        if frame.subsampled:
            yield "warning", "horizontal_filtering", (1,)
            yield "warning", "vertical_filtering", (1,)
        yield "warning", "flags", (0,)

    def _check_frame(self, frame: FrameHeader, at: int) -> Findings:
        data, layout = self._data, self._layout
        is_lossless = layout.compression.family is Family.LOSSLESS_JPEG
        code = SOF3 if is_lossless else SOF0 if frame.precision == 8 else SOF1
        if frame.code != code:
            message = f"the frame marker is SOF{frame.code - SOF0}, expected SOF{code - SOF0}"
            yield data.error(at, "SOF", f"{message} for {frame.precision}-bit {layout.ic}", _FRAME)
        if frame.precision != layout.nbpp:
            message = mismatch("the frame's precision", frame.precision, f"NBPP, {layout.nbpp}")
            yield data.warning(at, "P", message, _FRAME)
        ids = [component.id for component in frame.components]
        if layout.imode != "S" and ids != list(range(len(ids))):
            yield data.error(at, "Cn", f"the component ids are {ids}, expected them from 0", _FRAME)
        for number, component in enumerate(frame.components):
            most = 2 if number == 0 and frame.ycbcr and layout.irep != "MULTI" else 1
            if max(component.across, component.down) > most:
                message = f"component {number} is sampled {component.across} x {component.down}"
                yield data.error(at, "HnVn", f"{message}, expected at most {most}", _FRAME)
        found = max(component.quantization for component in frame.components)
        if found > (most := 1 if frame.ycbcr else _LAST_QUANTIZATION.get(layout.irep, 3)):
            message = f"a component uses quantization table {found}, expected at most {most}"
            yield data.warning(at, "TQn", message, _FRAME)

    def _check_scan(self, scan: ScanHeader, header: MarkerSegment) -> Findings:
        data, at, frame = self._data, header.start, scan.frame
        selection = header.payload[-3:]
        if frame.code in (SOF0, SOF1) and selection != _SEQUENTIAL:
            message = f"Ss, Se and AhAl are {tuple(selection)}, expected {tuple(_SEQUENTIAL)}"
            yield data.error(at, "SOS", message, _SCAN)
        last = max(max(divmod(selectors, 16)) for selectors in header.payload[2:-3:2])
        most = 0 if self._layout.bands == 1 else 1 if frame.code == SOF0 else 3
        if last > most:
            # Table X has only two of each class for a baseline frame, so a decoder may refuse it.
            report = data.error if frame.code == SOF0 and last > 1 else data.warning
            message = f"the scan uses Huffman table {last}, expected at most {most}"
            yield report(at, "TdnTan", message, "188-198A table VII")
        across = replace(scan, frame=replace(frame, height=1), restart=1).intervals
        if (scan.restart or replace(scan, restart=1).intervals) > across:
            found = f"{scan.restart} MCUs" if scan.restart else "not set"
            message = f"the restart interval is {found}, expected at most {across}"
            # The clause is written for DCT frames.
            report = data.warning if frame.code == SOF3 else data.error
            yield report(at, "DRI", message, "188-198A 5.2.3.3.6.3")

    def _check_tables(self, scan: ScanHeader, header: MarkerSegment) -> Findings:
        """Check that a scan's tables are embedded (table XV). Only NITF 2.0 has default tables."""
        data, at, frame = self._data, header.start, scan.frame
        for band, selector in zip(scan.bands, header.payload[2:-3:2], strict=True):
            slots = [selector >> 4] if frame.code == SOF3 else [selector >> 4, AC | selector & 15]
            try:
                for slot in slots if frame.code != SOF2 else ():
                    self._embedded.huffman(slot, _NO_DEFAULTS)
            except FormatError:
                if not data.image.is_legacy:
                    yield data.error(at, "DHT", "the block lacks a Huffman table", _APP6)
            if frame.code != SOF3:
                yield from self._check_quantization(frame, band, at)

    def _check_quantization(self, frame: FrameHeader, band: int, at: int) -> Findings:
        data = self._data
        try:
            table = self._embedded.quantization(frame.components[band].quantization, _NO_DEFAULTS)
        except FormatError:
            if not data.image.is_legacy:
                yield data.error(at, "DQT", "the block lacks a quantization table", _APP6)
            return
        wide = table[0] >> 4
        if wide and frame.precision == 8:
            yield data.error(at, "Pq", "8-bit samples need 8-bit tables", "188-198A table VIII")
        if not all(map(max, table[1::2], table[2::2]) if wide else table[1:]):
            message = "a quantization value is 0, expected at least 1"
            yield data.error(at, "Qk", message, "188-198A table IX")


class _AnyTables(Tables):
    """Tables that are never missing, so that the headers after a missing one are checked too."""

    def quantization(self, slot: int, precision: int) -> bytes:
        return b""

    def huffman(self, slot: int, precision: int) -> bytes:
        return b""
