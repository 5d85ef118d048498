"""Decoding JPEG scans. libjpeg-turbo is handed a stream that is put together from checked parts.

libjpeg decodes damaged data without failing, and only warns. simplejpeg can raise on a warning at
no cost in speed, but takes only 8-bit DCT frames of the usual shapes. imagecodecs takes every frame
and drops the warnings, so it decodes the others, and whatever simplejpeg has objected to.

The splitter has checked the markers. Damage between them shows only now, as a warning that names no
position. So a block is decoded once, strictly, and only after a warning is each run of its restart
intervals decoded alone, to tell the damaged rows from the good ones. Damaged rows keep what libjpeg
made of them, which is often nearly right.

`Tables` and `FrameReader` interpret the header segments: the tables in force, the colour space, and
the scans that they set up.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nitfstream.codecs.base import CorruptData, Data
from nitfstream.codecs.jpeg.app_segments import MONOCHROME, YCBCR, NitfSegment
from nitfstream.codecs.jpeg.frame import (
    AC,
    AC_LUMINANCE,
    DC_LUMINANCE,
    DEFAULT_QUANTIZATION,
    FrameHeader,
    ScanHeader,
    huffman_tables,
    quantization_tables,
)
from nitfstream.codecs.jpeg.markers import (
    APP0,
    APP6,
    APP14,
    COM,
    DHT,
    DQT,
    DRI,
    END,
    FRAMES,
    RESTART,
    RESTARTS,
    SOF2,
    SOF3,
    SOS,
    START,
    MarkerSegment,
    segment,
)
from nitfstream.codecs.jpeg.scan import merged
from nitfstream.codecs.layout import BlockLayout, Pixels
from nitfstream.errors import FormatError
from nitfstream.frozen import frozen

# libjpeg's colour spaces. Given the same one in and out, it converts nothing.
_AS_STORED = {1: 1, 3: 2, 4: 4}
_UNKNOWN, _YCBCR = 0, 3
_SIMPLE_SPACES = {1: "GRAY", 3: "RGB", 4: "CMYK"}
_WARNING = "Corrupt JPEG data: "
_ADOBE = b"Adobe\0\x64\0\0\0\0"

# libjpeg counts the bytes that intervals have left over, but speaks only when it next looks for a
# marker. An empty comment makes it look once more.
CLOSING = segment(COM, b"") + END

_TALLEST_STACK = 16_384

_DEFAULT_HUFFMAN = {0: DC_LUMINANCE, AC: AC_LUMINANCE}
_MOST_SCANS = 255


class _LibjpegWarning(FormatError):
    """libjpeg has found coded data that does not fit its frame."""

    @property
    def is_about_spare_bytes(self) -> bool:
        return "extraneous" in self.message


def _stream_head(frame: FrameHeader, bands: tuple[int, ...], height: int) -> bytes:
    """Return the start of a stream of these bands and rows, up to its first scan's tables."""
    # simplejpeg takes the colour space from the stream alone.
    colour = segment(APP14, _ADOBE + bytes([frame.ycbcr])) if len(bands) > 1 else b""
    return START + colour + frame.header(bands, height)


def is_simple(frame: FrameHeader, bands: int) -> bool:
    return frame.precision == 8 and frame.code != SOF3 and bands in _SIMPLE_SPACES


def _decode_strictly(
    stream: bytes, frame: FrameHeader, bands: int, dtype: np.dtype[Any], scale: int = 1
) -> Pixels:
    """Decode a stream, and raise `_LibjpegWarning` for damage if simplejpeg takes the frame.

    `scale` is 1, 2, 4 or 8, and divides the frame's sides.
    """
    if is_simple(frame, bands):
        import simplejpeg  # type: ignore[import-untyped]

        least = {"min_height": 1, "min_width": frame.width // scale}
        try:
            pixels: Pixels = simplejpeg.decode_jpeg(
                stream, _SIMPLE_SPACES[bands], strict=True, **(least if scale > 1 else {})
            )
        except ValueError as error:
            if _WARNING in str(error):
                raise _LibjpegWarning(str(error).partition(_WARNING)[2]) from None
        else:
            return pixels.astype(dtype, copy=False).transpose(2, 0, 1)
    return _decode_leniently(stream, frame, bands, dtype)[:, ::scale, ::scale]


def libjpeg_warning(stream: bytes) -> str | None:
    """Return libjpeg's warning of corrupt data in any whole stream, if simplejpeg takes it."""
    import simplejpeg

    try:
        space = simplejpeg.decode_jpeg_header(stream, strict=False)[2]
        wanted = "CMYK" if space in ("CMYK", "YCCK") else "GRAY"
        simplejpeg.decode_jpeg(stream, wanted, strict=True, min_height=1, min_width=1)
    except (KeyError, ValueError) as error:
        return str(error).partition(_WARNING)[2] or None
    return None


def _decode_leniently(
    stream: bytes, frame: FrameHeader, bands: int, dtype: np.dtype[Any]
) -> Pixels:
    import imagecodecs

    # imagecodecs 2026.11.11 renamed jpeg8_decode. Before it, jpeg_decode hands a stream that
    # libjpeg refuses to another decoder, which misreads restart intervals.
    release = tuple(map(int, imagecodecs.__version__.split(".")[:2]))
    decode = imagecodecs.jpeg_decode if release >= (2026, 11) else imagecodecs.jpeg8_decode
    space = _AS_STORED.get(bands, _UNKNOWN)
    try:
        pixels: Pixels = decode(
            stream, colorspace=_YCBCR if frame.ycbcr else space, outcolorspace=space
        )
    except (RuntimeError, ValueError) as error:
        raise FormatError(f"the JPEG data cannot be decoded: {error}") from error
    pixels = pixels.astype(dtype, copy=False)
    if dtype.kind == "i":
        spare_bits = 8 * dtype.itemsize - frame.precision
        pixels = pixels << spare_bits >> spare_bits
    return pixels[np.newaxis] if pixels.ndim == 2 else pixels.transpose(2, 0, 1)


@frozen
class BlockDecoder:
    """Decodes a block of one scan whose markers are sound. Blocks with equal headers share one."""

    scan: ScanHeader
    start: int
    dtype: np.dtype[Any]
    scale: int = 1
    """The factor by which the sides are reduced, which spares libjpeg most of the transform."""

    @property
    def cost(self) -> int:
        """The work for each decoded byte. It grows with `scale`, as every code has to be read."""
        return 1 + 2 * self.scale**2

    @cached_property
    def _head(self) -> bytes:
        frame = self.scan.frame
        return _stream_head(frame, self.scan.bands, frame.height) + self.scan.header

    def __call__(self, data: Data) -> Pixels:
        scan, coded = self.scan, memoryview(data)[self.start : -len(END)]
        try:
            stream = b"".join([self._head, coded, CLOSING])
            return _decode_strictly(stream, scan.frame, len(scan.bands), self.dtype, self.scale)
        except _LibjpegWarning:
            scans = (CodedFrame(scan, tuple(RESTART.split(bytes(coded)))),)
            height = scan.frame.height
        kept = np.s_[:, :: self.scale, :: self.scale]
        try:
            return IntervalDecoder(scans, height, range(height), (), self.dtype)(b"")[kept]
        except CorruptData as damage:
            raise CorruptData(str(damage), damage.rows, damage.pixels[kept]) from None

    @property
    def stack_size(self) -> int:
        return _TALLEST_STACK // self.scan.frame.height if self.scan.can_be_continued else 1

    def stack(self, data: Data, sizes: Sequence[int]) -> Pixels:
        """Decode the blocks as one tall frame, with a restart marker where each had its EOI."""
        frame, bands, view = self.scan.frame, self.scan.bands, memoryview(data)
        parts: list[Data] = [
            _stream_head(frame, bands, len(sizes) * frame.height),
            self.scan.header,
        ]
        for stop, size in zip(itertools.accumulate(sizes), sizes, strict=True):
            parts += (view[stop - size + self.start : stop - len(END)], RESTARTS[-1])
        stream = b"".join([*parts[:-1], CLOSING])
        tall = _decode_strictly(stream, frame, len(bands), self.dtype, self.scale)
        return tall.reshape(len(bands), len(sizes), -1, tall.shape[2]).swapaxes(0, 1)


class CodedFrame(NamedTuple):
    """A scan's restart intervals: slices of the block, or bytes kept from the strip above.

    A lost interval is empty. The library skips it, so the others keep their places.
    """

    scan: ScanHeader
    intervals: tuple[slice | bytes, ...]

    def bytes_of(self, data: Data) -> list[Data]:
        return [data[each] if isinstance(each, slice) else each for each in self.intervals]

    def parts(self, data: Data) -> list[Data]:
        parts: list[Data] = []
        for number, interval in enumerate(self.bytes_of(data)):
            parts += (RESTARTS[(number - 1) % 8] if number else self.scan.header, interval)
        return parts


class _CorruptRows(NamedTuple):
    rows: range
    cause: str


@frozen
class IntervalDecoder:
    """Decodes a run of restart intervals: a strip, a block of several scans, or a damaged block."""

    cost = 3

    scans: tuple[CodedFrame, ...]
    height: int
    """How many rows the intervals code."""
    rows: range
    """The rows to return. The others are decoded only for their subsampled colour."""
    damaged: tuple[range, ...]
    dtype: np.dtype[Any]

    def __call__(self, data: Data) -> Pixels:
        frame = self.scans[0].scan.frame
        if len(self.scans) > 1 and frame.separable:
            # The library refuses a frame of many components, but takes each scan as a frame.
            pixels = np.empty((len(frame.components), self.height, frame.width), self.dtype)
            faults: list[_CorruptRows] = []
            for coded in self.scans:
                pixels[list(coded.scan.bands)], more = self._decode((coded,), data)
                faults += more
        else:
            pixels, faults = self._decode(self.scans, data)
        pixels = pixels[:, self.rows.start : self.rows.stop]
        found = merged((fault.rows for fault in faults), self.rows)
        for rows in self.damaged:
            pixels[:, rows.start : rows.stop] = 0
        if merged((*self.damaged, *found), range(len(self.rows))) != self.damaged:
            raise CorruptData(f"libjpeg reports corrupt data ({faults[0].cause})", found, pixels)
        return pixels

    def _decode(
        self, scans: tuple[CodedFrame, ...], data: Data
    ) -> tuple[Pixels, list[_CorruptRows]]:
        frame = scans[0].scan.frame
        bands = scans[0].scan.bands if len(scans) == 1 else tuple(range(len(frame.components)))
        parts = [part for coded in scans for part in coded.parts(data)]
        stream = b"".join([_stream_head(frame, bands, self.height), *parts, CLOSING])
        try:
            return _decode_strictly(stream, frame, len(bands), self.dtype), []
        except _LibjpegWarning as warning:
            # The scans of a progressive or subsampled frame cannot be tried alone.
            faults = list(self._faults(scans[0], data)) if len(scans) == 1 else []
            if not (faults or _is_explained(warning, scans, data)):
                faults = [_CorruptRows(range(self.height), warning.message)]
        return _decode_leniently(stream, frame, len(bands), self.dtype), faults

    def _faults(self, coded: CodedFrame, data: Data) -> Iterator[_CorruptRows]:
        """Find the damaged rows, by decoding alone each run of intervals from the left edge."""
        scan, frame = coded.scan, coded.scan.frame
        count = scan.intervals_above(scan.cut_rows)
        for number, top in enumerate(range(0, self.height, scan.cut_rows)):
            first, height = number * count, min(scan.cut_rows, self.height - top)
            run = coded.intervals[first : first + count]
            # libjpeg overlooks a few spare bytes at a scan's end, but none before a restart.
            copies = 2 if height == scan.cut_rows < self.height else 1
            trial = CodedFrame(scan, run * copies)
            parts = [_stream_head(frame, scan.bands, copies * height), *trial.parts(data), CLOSING]
            try:
                _decode_strictly(b"".join(parts), frame, len(scan.bands), self.dtype)
            except _LibjpegWarning as warning:
                if not _is_explained(warning, (trial,), data):
                    yield _CorruptRows(scan.rows_of(first, first + count), warning.message)


def _is_explained(warning: _LibjpegWarning, scans: tuple[CodedFrame, ...], data: Data) -> bool:
    """Tell whether a warning comes of an interval known to be lost, or of padding with zeros."""
    tails = [bytes(interval[-2:]) for coded in scans for interval in coded.bytes_of(data)]
    # Coded data is filled out with ones, and the zero after an FF is no padding.
    is_padded = any(tail.endswith(b"\0") and tail != b"\xff\0" for tail in tails)
    return b"" in tails or (is_padded and warning.is_about_spare_bytes)


class Tables:
    """The tables that an image's blocks have defined so far. A block inherits any that it lacks."""

    def __init__(self, layout: BlockLayout) -> None:
        self._layout = layout
        self._nitf: NitfSegment | None = None
        self._quantization: dict[int, bytes] = {}
        self._huffman: dict[int, bytes] = {}

    def define(self, code: int, payload: bytes) -> None:
        if code == DQT:
            self._quantization.update(quantization_tables(payload))
        elif code == DHT:
            self._huffman.update(huffman_tables(payload))
        elif code == APP6:
            self._nitf = NitfSegment.parse(payload) or self._nitf

    def quantization(self, slot: int, precision: int) -> bytes:
        if slot in self._quantization:
            return self._quantization[slot]
        comrat = self._layout.comrat[-1:]
        levels = (self._nitf.quality if self._nitf else 0, int(comrat) if comrat.isdecimal() else 0)
        for level in levels:
            if level in DEFAULT_QUANTIZATION and precision == 8 and slot < 4:
                return bytes((slot,)) + DEFAULT_QUANTIZATION[level]
        raise FormatError(f"JPEG quantization table {slot} is missing, and no default applies")

    def huffman(self, slot: int, precision: int) -> bytes:
        if slot in self._huffman:
            return self._huffman[slot]
        if precision > 8 or slot & 15 > 3:
            raise FormatError(f"JPEG Huffman table {slot & 15} is missing, and no default applies")
        return bytes((slot,)) + _DEFAULT_HUFFMAN[slot & AC]

    def is_ycbcr(self, frame: FrameHeader, segments: list[MarkerSegment]) -> bool:
        """Tell whether a frame holds YCbCr.

        Component ids are 0, 1, 2 for RGB and YCbCr alike (table V), so other signs decide.
        """
        if len(frame.components) != 3 or frame.code == SOF3:
            return False
        if self._nitf and self._nitf.stream_color != MONOCHROME:
            return self._nitf.stream_color == YCBCR
        for code, payload, _ in segments:
            if code == APP14 and payload.startswith(b"Adobe"):
                return payload[11:12] == b"\1"
            if code == APP0 and payload.startswith(b"JFIF\0"):
                return True
        irep = self._layout.irep
        return irep == "YCbCr601" or (irep == "RGB" and frame.subsampled)


class FrameReader:
    """Reads the headers of one block: those before its first scan, then those between scans."""

    def __init__(self, known: Tables, segments: list[MarkerSegment]) -> None:
        frames = [each for each in segments if each.code in FRAMES]
        if len(frames) != 1:
            raise FormatError(f"{len(frames)} JPEG frame headers precede the scan, expected 1")
        for code, payload, _ in segments:
            known.define(code, payload)
        frame = FrameHeader.parse(frames[0].code, frames[0].payload)
        self.frame = replace(frame, ycbcr=True) if known.is_ycbcr(frame, segments) else frame
        self._known = known
        self._restart = 0
        self._scans = 0
        self.unfinished = dict.fromkeys(range(len(frame.components)), frozenset(range(64)))
        """For each band that needs another scan, the coefficients still to come."""
        self.first_scan = self._scan(segments)

    def next_scan(self, segments: list[MarkerSegment]) -> ScanHeader:
        for code, payload, _ in segments:
            self._known.define(code, payload)
        return self._scan(segments)

    def _scan(self, segments: list[MarkerSegment]) -> ScanHeader:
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
        return ScanHeader(self.frame, bands, self._restart, header)

    def _bands(self, ids: bytes) -> tuple[int, ...]:
        """Return the bands of a scan's component ids. Equal ids are taken in the frame's order."""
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
