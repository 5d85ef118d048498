"""Writing JPEG: the lossy C3 and M3, and the lossless C5 and M5.

`_FrameEncoder` writes the markers, which all JPEG processes share, around the scans of a
`_ScanCoder`. Pillow's libjpeg-turbo codes 8-bit scans, `encode12.py` 12-bit ones, and this module
lossless ones (T.81 annex H).

NITF restarts at every row of MCUs, which in lossless JPEG is every row of pixels. The first row of
an interval is predicted from the left (H.1.2.1), so no other predictor would ever apply.
"""

import io
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from numbers import Integral
from typing import IO, TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nitfstream.codecs.base import Data
from nitfstream.codecs.encoder import BlockPosition, Encoder, ImageSpec
from nitfstream.codecs.jpeg.app_segments import (
    MULTISPECTRAL,
    RGB,
    YCBCR,
    BlockMinima,
    with_directories,
)
from nitfstream.codecs.jpeg.entropy import (
    BATCH_SAMPLES,
    CodedScan,
    HuffmanTable,
    categorize,
    join_intervals,
    pack,
)
from nitfstream.codecs.jpeg.frame import (
    AC_CHROMINANCE,
    AC_LUMINANCE,
    DC_CHROMINANCE,
    DC_LUMINANCE,
    DEFAULT_QUANTIZATION,
    ZIGZAG,
)
from nitfstream.codecs.jpeg.markers import DHT, DQT, END, RST7, START, segment, segments_at
from nitfstream.codecs.jpeg.profile import SAMPLINGS, FrameType
from nitfstream.codecs.layout import BlockLayout, Pixels, Slot
from nitfstream.errors import UsageError

if TYPE_CHECKING:  # Only 8-bit lossy JPEG needs Pillow.
    from PIL import Image

_RESTART_CYCLE = 8
_LAST_RESTART = bytes((0xFF, RST7))

# Unless asked to optimize, libjpeg codes with these tables of T.81 K.3.
_LUMINANCE = b"\x00" + DC_LUMINANCE + b"\x10" + AC_LUMINANCE
_CHROMINANCE = b"\x01" + DC_CHROMINANCE + b"\x11" + AC_CHROMINANCE
_PILLOW_SAMPLING = {(1, 1): "4:4:4", (2, 1): "4:2:2", (1, 2): "4:2:2", (2, 2): "4:2:0"}
_TO_YCBCR = np.array(
    [[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]], np.float32
)

_USUAL_LEVEL = 3
_SAMPLING_NAMED = {f"{across}x{down}": (across, down) for across, down in SAMPLINGS}

_LARGEST_SIZE = 16
_SAMPLED_ROWS = 32


def encoder(
    spec: ImageSpec,
    *,
    quality: int | ArrayLike = _USUAL_LEVEL,
    subsampling: str = "1x1",
    minima: bool = False,
    directories: bool = False,
) -> Encoder:
    """Return an encoder of lossy JPEG at 8 bits, or at 12 for uint16.

    `quality` is a level from 1 to 5, or one or more tables of 64 steps in natural order, the last
    of which serves all further bands. 0 declares custom tables without giving any, which admits
    compressed blocks with tables of their own; pixels then get the steps of level 3. At 12 bits a
    level has the same steps as at 8, and is declared as custom: the standard's tables differ.

    `subsampling` is YCbCr601's, across by down. `minima` adds APP6 "NITF0001.A" to every block,
    and `directories` adds APP7.
    """
    nbpp = spec.nbpp or (8 if spec.dtype.itemsize == 1 else 12)
    if nbpp not in (8, 12):
        raise UsageError(f"NBPP is {nbpp}, but {spec.ic} stores 8 or 12 bits", field="NBPP")
    if not isinstance(subsampling, str) or subsampling not in _SAMPLING_NAMED:
        raise UsageError(
            f"subsampling is {subsampling!r}, expected one of {', '.join(_SAMPLING_NAMED)}"
        )
    level, steps = _level_and_steps(quality, nbpp)
    frame_type = FrameType.choose(
        spec,
        nbpp,
        lossless=False,
        quality=level if nbpp == 8 else 0,
        sampling=_SAMPLING_NAMED[subsampling],
    )
    steps = _one_per_selector(steps, frame_type)
    # Table IX has 16-bit steps for all multispectral images of 12 bits.
    is_wide = steps.max() > 255 or (nbpp == 12 and frame_type.color == MULTISPECTRAL)
    tables = [table.tobytes() for table in steps[:, ZIGZAG].astype(">u2" if is_wide else "u1")]
    return _FrameEncoder(
        frame_type, _coder(frame_type, steps), tables, minima=minima, directories=directories
    )


def lossless_encoder(
    spec: ImageSpec, *, minima: bool = False, directories: bool = False
) -> Encoder:
    """Return an encoder of lossless JPEG. The options mean what they do for `encoder`."""
    nbpp = spec.nbpp or (8 if spec.dtype.itemsize == 1 else 16)
    if nbpp not in (8, 12, 16):
        raise UsageError(f"NBPP is {nbpp}, but {spec.ic} stores 8, 12 or 16 bits", field="NBPP")
    frame_type = FrameType.choose(spec, nbpp, lossless=True)
    return _FrameEncoder(
        frame_type, _LosslessCoder(frame_type.layout), minima=minima, directories=directories
    )


class _ScanCoder(Protocol):
    def __call__(self, planes: Pixels, band: int, /) -> CodedScan:
        """Code the bands of one scan, of which `band` is the first."""


class _FrameEncoder(Encoder):
    """Writes every block as a whole JPEG stream with all of its tables."""

    def __init__(
        self,
        frame_type: FrameType,
        code_scan: _ScanCoder,
        quantization: Sequence[bytes] = (),
        *,
        minima: bool,
        directories: bool,
    ) -> None:
        """`quantization` has tables in zig-zag order; the last one serves all further bands."""
        self.layout = frame_type.layout
        self._frame_type = frame_type
        self._code_scan = code_scan
        self._quantization = quantization
        self._minima = minima
        self._directories = directories
        self._frame_headers: dict[tuple[int, ...], bytes] = {}
        if directories and self.layout.masked and self.layout.rows is None:
            raise UsageError("directories in a masked image need its height", field="NROWS")
        # Both extras precede the coded data and describe all of it.
        if frame_type.scan_bands == self.layout.block_bands and not (minima or directories):
            self.strip_multiple = _RESTART_CYCLE * frame_type.mcu[1]

    def encode(self, pixels: Pixels, position: BlockPosition) -> Data:
        bands, step = position.slot.bands, self._frame_type.scan_bands
        if position.top:
            parts = [_LAST_RESTART, self._code_scan(pixels, bands[0]).coded]
        else:
            parts = [START, self._block_minima(pixels, position.slot), self._frame_header(bands)]
            defined = None
            for at in range(0, len(bands), step):
                huffman, coded = self._code_scan(pixels[at : at + step], bands[at])
                if huffman != defined:
                    parts.append(defined := huffman)
                parts += self._frame_type.scan_header(bands[at : at + step]), coded
        if position.top + pixels.shape[1] >= self.layout.block_height:
            parts.append(END)
        return b"".join(parts)

    def passthrough(self, data: bytes, slot: Slot) -> Data:
        from nitfstream.codecs.jpeg.passthrough import conform

        return conform(data, self._frame_type, slot, needs_minima=self._minima)

    def fix_offsets(
        self, data: Data, position: BlockPosition, offset: int | None, *, first: bool
    ) -> Data:
        if first:
            data = b"".join((START, self._frame_type.nitf_segment(), data[len(START) :]))
        if self._directories:
            if offset is None:
                raise UsageError("directories need the size of the mask table", field="IC")
            data = with_directories(bytes(data), offset)
        return data

    def _block_minima(self, pixels: Pixels, slot: Slot) -> bytes:
        if not self._minima:
            return b""
        row, col, height, width = slot.window
        least = pixels.min(axis=(1, 2)).reshape(-1, self._frame_type.scan_bands).min(axis=1)
        return BlockMinima(row // height + 1, col // width + 1, tuple(least.tolist())).to_bytes()

    def _frame_header(self, bands: tuple[int, ...]) -> bytes:
        if bands not in self._frame_headers:
            tables = self._quantization
            # Under IMODE S a frame has one band, whose table goes in the first place.
            used = tables[min(bands[0], len(tables) - 1) :][: len(bands)]
            selectors = [min(at, max(len(used) - 1, 0)) for at in range(len(bands))]
            header = self._frame_type.frame_header(bands, selectors)
            self._frame_headers[bands] = _quantization_segment(used) + header
        return self._frame_headers[bands]


def _quantization_segment(tables: Sequence[bytes]) -> bytes:
    entries = (bytes([(len(table) > 64) << 4 | at]) + table for at, table in enumerate(tables))
    return segment(DQT, b"".join(entries)) if tables else b""


class _BaselineCoder:
    def __init__(self, frame_type: FrameType, steps: Pixels) -> None:
        """`steps` has a quantization table in each row, in natural order."""
        self._frame_type = frame_type
        self._steps: list[list[int]] = steps.tolist()
        converts = frame_type.color == YCBCR
        self._huffman = segment(DHT, _LUMINANCE + _CHROMINANCE if converts else _LUMINANCE)
        self._options = {
            "subsampling": _PILLOW_SAMPLING[frame_type.sampling],
            "keep_rgb": not converts,
            "restart_marker_rows": 1,
        }

    def __call__(self, planes: Pixels, band: int) -> CodedScan:
        if self._frame_type.sampling == (1, 2):
            image = _image("YCbCr", _as_sampled_across(planes))
        else:
            image = _image("RGB", planes)
        steps = self._steps[min(band, len(self._steps) - 1) :][: len(planes)]
        stream = _compress(image, qtables=steps, **self._options)
        *_, scan_header = segments_at(stream, len(START))
        return CodedScan(self._huffman, memoryview(stream)[scan_header.end : -len(END)])


def _image(color_mode: str, planes: Pixels) -> "Image.Image":
    from PIL import Image

    _, height, width = planes.shape
    bands = [
        Image.frombuffer("L", (width, height), plane.data, "raw", "L", 0, 1)
        for plane in np.ascontiguousarray(planes, np.uint8)
    ]
    return bands[0] if len(bands) == 1 else Image.merge(color_mode, bands)


def _compress(image: "Image.Image", **options: Any) -> bytes:
    with _memory_file() as file:
        image.save(file, "JPEG", **options)
        file.seek(0)
        return file.read()


def _memory_file() -> IO[bytes]:
    """Open a file in memory, with a descriptor if possible: only then does Pillow free the GIL."""
    if hasattr(os, "memfd_create"):
        with suppress(OSError):
            return open(os.memfd_create("jpeg"), "r+b", buffering=0)
    return io.BytesIO()


def _as_sampled_across(rgb: Pixels) -> Pixels:
    """Return YCbCr planes that code at 2x1 sampling as `rgb` would at 1x2, which Pillow lacks.

    Either MCU is two luminance blocks, Cb and Cr. So the lower block moves beside the upper one,
    and chrominance is averaged down, then doubled across for libjpeg to halve again.
    """
    rgb = np.pad(rgb, ((0, 0), (0, -rgb.shape[1] % 16), (0, -rgb.shape[2] % 8)), "edge")
    _, height, width = rgb.shape
    converted = np.einsum("cb,bhw->chw", _TO_YCBCR, rgb.astype(np.float32))
    luminance = np.rint(converted[0]).reshape(-1, 2, 8, width // 8, 8).transpose(0, 2, 3, 1, 4)
    chrominance = np.rint((converted[1:, ::2] + converted[1:, 1::2]) / 2 + 128).clip(0, 255)
    planes = np.empty((3, height // 2, 2 * width), np.uint8)
    planes[0] = luminance.reshape(planes.shape[1:])
    planes[1:, :, ::2] = planes[1:, :, 1::2] = chrominance
    return planes


def _coder(frame_type: FrameType, steps: Pixels) -> _ScanCoder:
    if frame_type.layout.nbpp == 12:
        from nitfstream.codecs.jpeg.encode12 import ExtendedCoder

        return ExtendedCoder(steps)
    return _BaselineCoder(frame_type, steps)


def _level_and_steps(quality: object, nbpp: int) -> tuple[int, Pixels]:
    if isinstance(quality, Integral) and int(quality) in (0, *DEFAULT_QUANTIZATION):
        steps: Pixels = np.empty((1, 64), int)
        steps[0, ZIGZAG] = list(DEFAULT_QUANTIZATION[int(quality) or _USUAL_LEVEL])
        return int(quality), steps
    try:
        steps = np.asarray(quality)
    except ValueError:
        steps = np.empty(0)
    is_tables = steps.size and (steps.shape[-1:] == (64,) or steps.shape[-2:] == (8, 8))
    if not is_tables or steps.dtype.kind not in "iu":
        raise UsageError(
            f"quality is {quality!r:.40}, expected a level from 1 to 5 or tables of 64 integers",
            field="COMRAT",
        )
    largest = 255 if nbpp == 8 else 65_535
    if steps.min() < 1 or steps.max() > largest:
        raise UsageError(
            f"quality has steps from {steps.min()} to {steps.max()}, expected 1 to {largest}",
            field="COMRAT",
        )
    return 0, steps.reshape(-1, 64).astype(int)


def _one_per_selector(steps: Pixels, frame_type: FrameType) -> Pixels:
    """Match the tables to table V: two for YCbCr601, three for RGB, and otherwise up to four."""
    required = {YCBCR: 2, RGB: 3}.get(frame_type.color)
    most = required or min(frame_type.layout.bands, 4)
    if len(steps) > most:
        raise UsageError(
            f"quality has {len(steps)} tables, but this image takes at most {most}", field="COMRAT"
        )
    return np.pad(steps, ((0, required - len(steps)), (0, 0)), "edge") if required else steps


class _LosslessCoder:
    def __init__(self, layout: BlockLayout) -> None:
        self._layout = layout
        self._sizes, self._value_bits = _categories()
        self._possible_sizes = range(layout.nbpp + 1)
        usual = layout.abpp / 2 - 1
        self._strip_table = HuffmanTable.fit(
            {size: 1 / (4 + (size - usual) ** 2) for size in self._possible_sizes}
        )

    def __call__(self, planes: Pixels, band: int) -> CodedScan:
        # The table precedes a block's first strip, so only a whole block can have its own.
        is_whole = planes.shape[1] == self._layout.block_height
        table = self._fit(planes) if is_whole else self._strip_table
        prefixes = np.zeros(_LARGEST_SIZE + 1, np.uint64)
        lengths = np.zeros(_LARGEST_SIZE + 1, np.uint8)
        for size, (code, length) in table.codes.items():
            extra = size % _LARGEST_SIZE  # H.1.2.2: the largest size has one value, and no bits.
            prefixes[size], lengths[size] = code << extra, length + extra
        intervals = []
        for differences in self._differences(planes):
            values = differences.ravel().astype(np.intp)
            sizes = self._sizes.take(values).astype(np.intp)
            codes = prefixes.take(sizes)
            codes |= self._value_bits.take(values)
            starts = np.arange(0, values.size, differences[0].size)
            intervals += pack(codes, lengths.take(sizes), starts)
        return CodedScan(segment(DHT, b"\x00" + table.to_bytes()), join_intervals(intervals))

    def _fit(self, planes: Pixels) -> HuffmanTable:
        counts = np.zeros(_LARGEST_SIZE + 1, np.intp)
        for differences in self._differences(planes[:, :: planes.shape[1] // _SAMPLED_ROWS + 1]):
            counts += np.bincount(self._sizes.take(differences.ravel()), minlength=len(counts))
        return HuffmanTable.fit({size: int(counts[size]) for size in self._possible_sizes})

    def _differences(self, planes: Pixels) -> Iterator[NDArray[np.uint16]]:
        """Yield the prediction errors modulo 65,536, in batches of (rows, columns, bands)."""
        step = max(1, BATCH_SAMPLES // planes[:, 0].size)
        for top in range(0, planes.shape[1], step):
            samples = planes[:, top : top + step].astype(np.uint16)
            first = np.uint16(1 << self._layout.nbpp - 1)
            yield np.diff(samples, prepend=first).transpose(1, 2, 0)


@cache
def _categories() -> tuple[NDArray[np.uint8], NDArray[np.uint16]]:
    """Return the size and the value bits of each difference modulo 65,536."""
    sizes, value_bits = categorize(np.arange(1 << 16).astype(np.int16).astype(np.int32))
    value_bits[sizes == _LARGEST_SIZE] = 0
    return sizes, value_bits
