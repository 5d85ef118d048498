"""Pixels from scans. The library is handed a stream that we put together from checked parts."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nitfstream.codecs.jpeg.frame import Frame, Scan
from nitfstream.codecs.jpeg.markers import END, RESTARTS, START
from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.splitting import Data
from nitfstream.errors import FormatError

# libjpeg's colour spaces. Given the same one in and out, it converts nothing.
_AS_STORED = {1: 1, 3: 2, 4: 4}
_UNKNOWN, _YCBCR = 0, 3
_TALLEST_STACK = 16_384


@dataclass(frozen=True)
class BlockDecoder:
    """A sound block of one scan. Blocks with the same headers share one of these."""

    effort = 3

    scan: Scan
    start: int
    dtype: np.dtype[Any]

    @cached_property
    def _head(self) -> bytes:
        frame = self.scan.frame
        return START + frame.header(self.scan.bands, frame.height) + self.scan.header

    def __call__(self, data: Data) -> Pixels:
        stream = self._head + data[self.start :]
        return _decode(stream, self.scan.frame, len(self.scan.bands), self.dtype)

    @property
    def stack_size(self) -> int:
        return _TALLEST_STACK // self.scan.frame.height if self.scan.can_be_continued else 1

    def stack(self, data: Data, sizes: Sequence[int]) -> Pixels:
        """The blocks as one tall frame, with a restart marker where each had its EOI."""
        frame, bands, view = self.scan.frame, self.scan.bands, memoryview(data)
        parts: list[Data] = [
            START,
            frame.header(bands, len(sizes) * frame.height),
            self.scan.header,
        ]
        for stop, size in zip(itertools.accumulate(sizes), sizes, strict=True):
            parts += (view[stop - size + self.start : stop - len(END)], RESTARTS[-1])
        tall = _decode(b"".join([*parts[:-1], END]), frame, len(bands), self.dtype)
        return tall.reshape(len(bands), len(sizes), frame.height, frame.width).swapaxes(0, 1)


class Coded(NamedTuple):
    """A scan's restart intervals: slices of the tile, or bytes kept from the strip above.

    A lost interval is empty. The library skips it, so the others keep their places.
    """

    scan: Scan
    intervals: tuple[slice | bytes, ...]

    def parts(self, data: Data) -> list[Data]:
        parts: list[Data] = []
        for number, interval in enumerate(self.intervals):
            parts.append(RESTARTS[(number - 1) % 8] if number else self.scan.header)
            parts.append(data[interval] if isinstance(interval, slice) else interval)
        return parts


@dataclass(frozen=True)
class IntervalDecoder:
    """Any run of restart intervals: a strip, a block of several scans, or a damaged block."""

    effort = 3

    scans: tuple[Coded, ...]
    height: int
    """How many rows the intervals code."""
    rows: range
    """Those to return. The others are there for their colour."""
    damaged: tuple[range, ...]
    dtype: np.dtype[Any]

    def __call__(self, data: Data) -> Pixels:
        frame = self.scans[0].scan.frame
        if len(self.scans) == 1:
            pixels = self._decode(self.scans, self.scans[0].scan.bands, data)
        elif frame.separable:
            # The library refuses a frame of many components, but takes each scan as a frame.
            pixels = np.empty((len(frame.components), self.height, frame.width), self.dtype)
            for coded in self.scans:
                pixels[list(coded.scan.bands)] = self._decode((coded,), coded.scan.bands, data)
        else:
            pixels = self._decode(self.scans, tuple(range(len(frame.components))), data)
        pixels = pixels[:, self.rows.start : self.rows.stop]
        for rows in self.damaged:
            pixels[:, rows.start : rows.stop] = 0
        return pixels

    def _decode(self, scans: tuple[Coded, ...], bands: tuple[int, ...], data: Data) -> Pixels:
        frame = scans[0].scan.frame
        parts = [part for coded in scans for part in coded.parts(data)]
        stream = b"".join([START, frame.header(bands, self.height), *parts, END])
        return _decode(stream, frame, len(bands), self.dtype)


def _decode(stream: bytes, frame: Frame, bands: int, dtype: np.dtype[Any]) -> Pixels:
    import imagecodecs

    space = _AS_STORED.get(bands, _UNKNOWN)
    try:
        pixels: Pixels = imagecodecs.jpeg8_decode(
            stream, colorspace=_YCBCR if frame.ycbcr else space, outcolorspace=space
        )
    except (RuntimeError, ValueError) as error:
        raise FormatError(f"the JPEG data cannot be decoded: {error}") from error
    pixels = pixels.astype(dtype, copy=False)
    if dtype.kind == "i":
        spare_bits = 8 * dtype.itemsize - frame.precision
        pixels = pixels << spare_bits >> spare_bits
    return pixels[np.newaxis] if pixels.ndim == 2 else pixels.transpose(2, 0, 1)
