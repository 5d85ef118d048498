"""What header segments mean: the tables in force, the colour space, and the scans they set up."""

from dataclasses import replace

from nitfstream.codecs.jpeg import application, tables
from nitfstream.codecs.jpeg.application import NitfSegment
from nitfstream.codecs.jpeg.frame import Frame, Scan
from nitfstream.codecs.jpeg.markers import (
    APP0,
    APP6,
    APP14,
    DHT,
    DQT,
    DRI,
    FRAMES,
    SOF2,
    SOF3,
    SOS,
    Segment,
    segment,
)
from nitfstream.codecs.jpeg.tables import AC
from nitfstream.codecs.layout import Layout
from nitfstream.errors import FormatError

_DEFAULT_HUFFMAN = {0: tables.DC_LUMINANCE, AC: tables.AC_LUMINANCE}
_MOST_SCANS = 255


class Tables:
    """What an image's blocks have defined so far. A block that lacks a table inherits it."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._nitf: NitfSegment | None = None
        self._quantization: dict[int, bytes] = {}
        self._huffman: dict[int, bytes] = {}

    def define(self, code: int, payload: bytes) -> None:
        if code == DQT:
            self._quantization.update(tables.quantization_tables(payload))
        elif code == DHT:
            self._huffman.update(tables.huffman_tables(payload))
        elif code == APP6:
            self._nitf = NitfSegment.parse(payload) or self._nitf

    def quantization(self, slot: int, precision: int) -> bytes:
        if slot in self._quantization:
            return self._quantization[slot]
        comrat = self._layout.comrat[-1:]
        levels = (self._nitf.quality if self._nitf else 0, int(comrat) if comrat.isdecimal() else 0)
        for level in levels:
            if level in tables.DEFAULT_QUANTIZATION and precision == 8 and slot < 4:
                return bytes((slot,)) + tables.DEFAULT_QUANTIZATION[level]
        raise FormatError(f"JPEG quantization table {slot} is missing, and no default applies")

    def huffman(self, slot: int, precision: int) -> bytes:
        if slot in self._huffman:
            return self._huffman[slot]
        if precision > 8 or slot & 15 > 3:
            raise FormatError(f"JPEG Huffman table {slot & 15} is missing, and no default applies")
        return bytes((slot,)) + _DEFAULT_HUFFMAN[slot & AC]

    def is_ycbcr(self, frame: Frame, segments: list[Segment]) -> bool:
        """Component ids are 0, 1, 2 for RGB and YCbCr alike (table V), so other signs decide."""
        if len(frame.components) != 3 or frame.code == SOF3:
            return False
        if self._nitf and self._nitf.stream_color != application.MONOCHROME:
            return self._nitf.stream_color == application.YCBCR
        for code, payload, _ in segments:
            if code == APP14 and payload.startswith(b"Adobe"):
                return payload[11:12] == b"\1"
            if code == APP0 and payload.startswith(b"JFIF\0"):
                return True
        irep = self._layout.irep
        return irep == "YCbCr601" or (irep == "RGB" and frame.subsampled)


class FrameReader:
    """Reads the headers of one block: those before its first scan, then those between scans."""

    def __init__(self, known: Tables, segments: list[Segment]) -> None:
        frames = [each for each in segments if each.code in FRAMES]
        if len(frames) != 1:
            raise FormatError(f"found {len(frames)} JPEG frame headers before the scan, expected 1")
        for code, payload, _ in segments:
            known.define(code, payload)
        frame = Frame.parse(frames[0].code, frames[0].payload)
        self.frame = replace(frame, ycbcr=True) if known.is_ycbcr(frame, segments) else frame
        self._known = known
        self._restart = 0
        self._scans = 0
        self.unfinished = dict.fromkeys(range(len(frame.components)), frozenset(range(64)))
        """For each band that needs another scan, the coefficients still to come."""
        self.first_scan = self._scan(segments)

    def next_scan(self, segments: list[Segment]) -> Scan:
        for code, payload, _ in segments:
            self._known.define(code, payload)
        return self._scan(segments)

    def _scan(self, segments: list[Segment]) -> Scan:
        for code, payload, _ in segments:
            if code == DRI:
                self._restart = int.from_bytes(payload[:2])
        code, payload, _ = segments[-1]
        if code != SOS or len(payload) not in (6, 8, 10, 12) or len(payload) != 4 + 2 * payload[0]:
            raise FormatError("the JPEG scan header is missing or malformed")
        self._scans += 1
        if self._scans > _MOST_SCANS:
            raise FormatError(f"the JPEG frame has more than {_MOST_SCANS} scans")
        bands = self._bands(payload[1:-3:2])
        selectors, selection = payload[2:-3:2], payload[-3:]
        if self.frame.code not in (SOF2, SOF3):
            selection = bytes((0, 63, 0))
        scan_header = bytearray(payload[:-3] + selection)
        scan_header[1:-3:2] = bands
        header = self._tables(bands, selectors, selection) + segment(SOS, bytes(scan_header))
        self._finish(bands, selection)
        return Scan(self.frame, bands, self._restart, header)

    def _bands(self, ids: bytes) -> tuple[int, ...]:
        """Components may share an id, and are then taken in the frame's order."""
        bands: list[int] = []
        for number in ids:
            for band in self.unfinished:
                if self.frame.components[band].id == number and band not in bands:
                    bands.append(band)
                    break
            else:
                raise FormatError(f"a JPEG scan has component {number}, which the frame lacks")
        if bands != sorted(bands):  # T.81 B.2.3. The library would return them in the scan's order.
            raise FormatError("a JPEG scan's components are not in the frame's order")
        return tuple(bands)

    def _tables(self, bands: tuple[int, ...], selectors: bytes, selection: bytes) -> bytes:
        frame, known = self.frame, self._known
        first, last, approximation = selection
        lossless = frame.code == SOF3
        huffman, quantization = set(), set()
        if lossless or (first == 0 and approximation >> 4 == 0):
            huffman |= {selector >> 4 for selector in selectors}
        if not lossless and last > 0:
            huffman |= {AC | selector & 15 for selector in selectors}
        if not lossless:
            quantization = {frame.components[band].quantization for band in bands}
        return b"".join(
            [segment(DQT, known.quantization(slot, frame.precision)) for slot in quantization]
            + [segment(DHT, known.huffman(slot, frame.precision)) for slot in huffman]
            + [segment(DRI, self._restart.to_bytes(2))]
        )

    def _finish(self, bands: tuple[int, ...], selection: bytes) -> None:
        first, last, approximation = selection
        for band in bands:
            if self.frame.code == SOF2 and approximation & 15 == 0:
                self.unfinished[band] -= set(range(first, last + 1))
            if self.frame.code != SOF2 or not self.unfinished[band]:
                del self.unfinished[band]
