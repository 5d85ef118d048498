"""The headers of one JPEG block against tables IV to XV of 188-198A."""

from collections.abc import Iterator
from dataclasses import replace

from nitfstream.codecs.jpeg import application
from nitfstream.codecs.jpeg.application import NitfSegment
from nitfstream.codecs.jpeg.frame import Frame, Scan
from nitfstream.codecs.jpeg.markers import (
    APP0,
    APP6,
    APP7,
    FRAMES,
    SOF0,
    SOF1,
    SOF2,
    SOF3,
    Segment,
)
from nitfstream.codecs.jpeg.reading.headers import FrameReader, Tables
from nitfstream.codecs.jpeg.tables import AC
from nitfstream.codecs.layout import Layout
from nitfstream.errors import FormatError
from nitfstream.format.rules.findings import Findings, Severity, mismatch
from nitfstream.validation.data import ImageData

_FRAME = "188-198A table V"
_SCAN = "188-198A table VI"
_APP6 = "188-198A table XV"
_APPLICATION = "188-198A 5.2.3.3.6.5.1"

_FOREIGN_SEGMENTS = frozenset(range(APP0, APP0 + 16)) - {APP6, APP7}
_PROCESSES = {SOF0: application.BASELINE, SOF1: application.EXTENDED, SOF3: application.LOSSLESS}
_SEQUENTIAL = bytes((0, 63, 0))
_UNKNOWN_COUNT = 9999
_LAST_QUANTIZATION = {"MONO": 0, "YCbCr601": 1, "RGB": 2}
# `Tables` has no defaults at this precision, so asking with it tells whether a table is there.
_NO_DEFAULTS = 12


class BlockRules:
    def __init__(self, data: ImageData, layout: Layout, *, is_first: bool) -> None:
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

    def check(self, segments: list[Segment]) -> Findings:
        """Takes the segments up to each SOS in turn."""
        for each in segments:
            self._embedded.define(each.code, each.payload)
            if each.code in _FOREIGN_SEGMENTS:
                name, message = (
                    f"APP{each.code - APP0}",
                    "of the application segments, only APP6 and APP7 are allowed",
                )
                yield self._data.error(each.start, name, message, _APPLICATION)
        if self._reader is None:
            header = next((each for each in segments if each.code in FRAMES), None)
            if header is None:
                raise FormatError("the block has no frame header")
            frame = Frame.parse(header.code, header.payload)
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

    def _check_nitf(self, first: Segment, frame: Frame) -> Findings:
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
                field, message = f"APP6 {name.upper()}", mismatch(found, *expected)
                yield self._data.finding(severity, first.start, field, message, _APP6)

    def _nitf_values(
        self, nitf: NitfSegment, frame: Frame
    ) -> Iterator[tuple[Severity, str, range | tuple[object, ...]]]:
        """What each field may hold. It is an error where a reader that trusts it goes wrong."""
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
            yield "error", "stream_color", (application.MONOCHROME,)
        elif layout.irep == "YCbCr601":
            yield "error", "stream_color", (application.YCBCR,)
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

    def _check_frame(self, frame: Frame, at: int) -> Findings:
        data, layout = self._data, self._layout
        code = SOF3 if layout.ic in ("C5", "M5") else SOF0 if frame.precision == 8 else SOF1
        if frame.code != code:
            message = f"found SOF{frame.code - SOF0}, expected SOF{code - SOF0}"
            yield data.error(at, "SOF", f"{message} for {frame.precision}-bit {layout.ic}", _FRAME)
        if frame.precision != layout.nbpp:
            yield data.warning(at, "P", mismatch(frame.precision, f"NBPP, {layout.nbpp}"), _FRAME)
        ids = [component.id for component in frame.components]
        if layout.imode != "S" and ids != list(range(len(ids))):
            yield data.error(at, "Cn", f"found the components {ids}, expected them from 0", _FRAME)
        for number, component in enumerate(frame.components):
            most = 2 if number == 0 and frame.ycbcr and layout.irep != "MULTI" else 1
            if max(component.across, component.down) > most:
                message = f"component {number} is sampled {component.across} x {component.down}"
                yield data.error(at, "HnVn", f"{message}, expected at most {most}", _FRAME)
        found = max(component.quantization for component in frame.components)
        if found > (most := 1 if frame.ycbcr else _LAST_QUANTIZATION.get(layout.irep, 3)):
            message = f"a component uses quantization table {found}, expected at most {most}"
            yield data.warning(at, "TQn", message, _FRAME)

    def _check_scan(self, scan: Scan, header: Segment) -> Findings:
        data, at, frame = self._data, header.start, scan.frame
        selection = header.payload[-3:]
        if frame.code in (SOF0, SOF1) and selection != _SEQUENTIAL:
            message = f"found Ss, Se and AhAl {tuple(selection)}, expected {tuple(_SEQUENTIAL)}"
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
            found = f"found {scan.restart} MCUs" if scan.restart else "found no restart interval"
            # The clause is written for DCT frames.
            report = data.warning if frame.code == SOF3 else data.error
            yield report(at, "DRI", f"{found}, expected at most {across}", "188-198A 5.2.3.3.6.3")

    def _check_tables(self, scan: Scan, header: Segment) -> Findings:
        """NITF 2.0 has default tables. Later versions embed them all (table XV)."""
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

    def _check_quantization(self, frame: Frame, band: int, at: int) -> Findings:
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
            yield data.error(at, "Qk", "found 0, expected at least 1", "188-198A table IX")


class _AnyTables(Tables):
    """Lets headers be read on where a table is missing, which has a rule of its own."""

    def quantization(self, slot: int, precision: int) -> bytes:
        return b""

    def huffman(self, slot: int, precision: int) -> bytes:
        return b""
