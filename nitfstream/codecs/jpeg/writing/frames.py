"""Coded scans to blocks: the markers around them, which all JPEG processes share."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from nitfstream.codecs.encoding import Encoder, Place
from nitfstream.codecs.jpeg.application import BlockMinima
from nitfstream.codecs.jpeg.markers import DQT, END, RST7, START, segment
from nitfstream.codecs.jpeg.writing.form import Form
from nitfstream.codecs.layout import Pixels, Slot
from nitfstream.codecs.splitting import Data
from nitfstream.errors import UsageError

_RESTART_CYCLE = 8
_LAST_RESTART = bytes((0xFF, RST7))


class Scan(NamedTuple):
    huffman: bytes
    """The DHT segment. All strips of a block have the same."""
    coded: Data
    """A restart interval for each row of MCUs, with markers from RST0 between them."""


class ScanCoder(Protocol):
    def __call__(self, planes: Pixels, band: int, /) -> Scan:
        """Code the bands of one scan, of which `band` is the first."""


class FrameEncoder(Encoder):
    """Every block is a whole JPEG stream with all of its tables."""

    def __init__(
        self,
        form: Form,
        code_scan: ScanCoder,
        quantization: Sequence[bytes] = (),
        *,
        minima: bool,
        directories: bool,
    ) -> None:
        """`quantization` has tables in zig-zag order; the last one serves all further bands."""
        self.layout = form.layout
        self._form = form
        self._code_scan = code_scan
        self._quantization = quantization
        self._minima = minima
        self._directories = directories
        self._frame_headers: dict[tuple[int, ...], bytes] = {}
        if directories and self.layout.masked and self.layout.rows is None:
            raise UsageError("directories in a masked image need its height", field="NROWS")
        # Both extras precede the coded data and describe all of it.
        if form.scan_bands == self.layout.block_bands and not (minima or directories):
            self.strip_multiple = _RESTART_CYCLE * form.mcu[1]

    def encode(self, pixels: Pixels, place: Place) -> Data:
        bands, step = place.slot.bands, self._form.scan_bands
        if place.top:
            parts = [_LAST_RESTART, self._code_scan(pixels, bands[0]).coded]
        else:
            parts = [START, self._block_minima(pixels, place.slot), self._frame_header(bands)]
            defined = None
            for at in range(0, len(bands), step):
                huffman, coded = self._code_scan(pixels[at : at + step], bands[at])
                if huffman != defined:
                    parts.append(defined := huffman)
                parts += self._form.scan_header(bands[at : at + step]), coded
        if place.top + pixels.shape[1] >= self.layout.block_height:
            parts.append(END)
        return b"".join(parts)

    def adopt(self, data: bytes, slot: Slot) -> Data:
        from nitfstream.codecs.jpeg.writing.adopted import conform

        return conform(data, self._form, slot, needs_minima=self._minima)

    def seal(self, data: Data, place: Place, offset: int | None, *, first: bool) -> Data:
        if first:
            data = b"".join((START, self._form.nitf_segment(), data[len(START) :]))
        if self._directories:
            from nitfstream.codecs.jpeg.writing.directories import with_directories

            if offset is None:
                raise UsageError("directories need the size of the mask table", field="IC")
            data = with_directories(bytes(data), offset)
        return data

    def _block_minima(self, pixels: Pixels, slot: Slot) -> bytes:
        if not self._minima:
            return b""
        row, col, height, width = slot.window
        least = pixels.min(axis=(1, 2)).reshape(-1, self._form.scan_bands).min(axis=1)
        return BlockMinima(row // height + 1, col // width + 1, tuple(least.tolist())).to_bytes()

    def _frame_header(self, bands: tuple[int, ...]) -> bytes:
        if bands not in self._frame_headers:
            tables = self._quantization
            # Under IMODE S a frame has one band, whose table goes in the first place.
            used = tables[min(bands[0], len(tables) - 1) :][: len(bands)]
            selectors = [min(at, max(len(used) - 1, 0)) for at in range(len(bands))]
            header = self._form.frame_header(bands, selectors)
            self._frame_headers[bands] = _quantization_segment(used) + header
        return self._frame_headers[bands]


def _quantization_segment(tables: Sequence[bytes]) -> bytes:
    entries = (bytes([(len(table) > 64) << 4 | at]) + table for at, table in enumerate(tables))
    return segment(DQT, b"".join(entries)) if tables else b""
