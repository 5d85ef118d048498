"""Pixels from scans. The library is handed a stream that we put together from checked parts.

The splitter has judged the markers. Damage between them shows only now, as a complaint from
libjpeg that names no place. So a tile is decoded once, strictly, and only after a complaint is each
run of its restart intervals decoded alone, to tell the rows in doubt from those that are good.
Those rows keep what libjpeg made of them, which is often nearly right.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nitfstream.codecs.jpeg.frame import Scan
from nitfstream.codecs.jpeg.markers import END, RESTART, RESTARTS
from nitfstream.codecs.jpeg.reading.damage import merged
from nitfstream.codecs.jpeg.reading.libjpeg import (
    CLOSING,
    Complaint,
    decode_leniently,
    decode_strictly,
    opening,
)
from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.splitting import Data, Doubt

_TALLEST_STACK = 16_384


@dataclass(frozen=True)
class BlockDecoder:
    """A block of one scan whose markers are sound. Blocks with the same headers share one."""

    scan: Scan
    start: int
    dtype: np.dtype[Any]
    scale: int = 1
    """By how much the sides are reduced, which spares libjpeg most of the transform."""

    @property
    def effort(self) -> int:
        """However few pixels come out, every code has to be read."""
        return 1 + 2 * self.scale**2

    @cached_property
    def _head(self) -> bytes:
        frame = self.scan.frame
        return opening(frame, self.scan.bands, frame.height) + self.scan.header

    def __call__(self, data: Data) -> Pixels:
        scan, coded = self.scan, memoryview(data)[self.start : -len(END)]
        try:
            stream = b"".join([self._head, coded, CLOSING])
            return decode_strictly(stream, scan.frame, len(scan.bands), self.dtype, self.scale)
        except Complaint:
            scans, height = (Coded(scan, tuple(RESTART.split(bytes(coded)))),), scan.frame.height
        kept = np.s_[:, :: self.scale, :: self.scale]
        try:
            return IntervalDecoder(scans, height, range(height), (), self.dtype)(b"")[kept]
        except Doubt as doubt:
            raise Doubt(str(doubt), doubt.rows, doubt.pixels[kept]) from None

    @property
    def stack_size(self) -> int:
        return _TALLEST_STACK // self.scan.frame.height if self.scan.can_be_continued else 1

    def stack(self, data: Data, sizes: Sequence[int]) -> Pixels:
        """The blocks as one tall frame, with a restart marker where each had its EOI."""
        frame, bands, view = self.scan.frame, self.scan.bands, memoryview(data)
        parts: list[Data] = [opening(frame, bands, len(sizes) * frame.height), self.scan.header]
        for stop, size in zip(itertools.accumulate(sizes), sizes, strict=True):
            parts += (view[stop - size + self.start : stop - len(END)], RESTARTS[-1])
        stream = b"".join([*parts[:-1], CLOSING])
        tall = decode_strictly(stream, frame, len(bands), self.dtype, self.scale)
        return tall.reshape(len(bands), len(sizes), -1, tall.shape[2]).swapaxes(0, 1)


class Coded(NamedTuple):
    """A scan's restart intervals: slices of the tile, or bytes kept from the strip above.

    A lost interval is empty. The library skips it, so the others keep their places.
    """

    scan: Scan
    intervals: tuple[slice | bytes, ...]

    def bytes_of(self, data: Data) -> list[Data]:
        return [data[each] if isinstance(each, slice) else each for each in self.intervals]

    def parts(self, data: Data) -> list[Data]:
        parts: list[Data] = []
        for number, interval in enumerate(self.bytes_of(data)):
            parts += (RESTARTS[(number - 1) % 8] if number else self.scan.header, interval)
        return parts


class _Fault(NamedTuple):
    rows: range
    cause: str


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
        if len(self.scans) > 1 and frame.separable:
            # The library refuses a frame of many components, but takes each scan as a frame.
            pixels = np.empty((len(frame.components), self.height, frame.width), self.dtype)
            faults: list[_Fault] = []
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
            raise Doubt(f"libjpeg reports corrupt data ({faults[0].cause})", found, pixels)
        return pixels

    def _decode(self, scans: tuple[Coded, ...], data: Data) -> tuple[Pixels, list[_Fault]]:
        frame = scans[0].scan.frame
        bands = scans[0].scan.bands if len(scans) == 1 else tuple(range(len(frame.components)))
        parts = [part for coded in scans for part in coded.parts(data)]
        stream = b"".join([opening(frame, bands, self.height), *parts, CLOSING])
        try:
            return decode_strictly(stream, frame, len(bands), self.dtype), []
        except Complaint as complaint:
            # The scans of a progressive or subsampled frame cannot be tried alone.
            faults = list(self._faults(scans[0], data)) if len(scans) == 1 else []
            if not (faults or _is_explained(complaint, scans, data)):
                faults = [_Fault(range(self.height), complaint.message)]
        return decode_leniently(stream, frame, len(bands), self.dtype), faults

    def _faults(self, coded: Coded, data: Data) -> Iterator[_Fault]:
        """Try alone each run of intervals that starts at the left edge."""
        scan, frame = coded.scan, coded.scan.frame
        count = scan.intervals_above(scan.cut_rows)
        for number, top in enumerate(range(0, self.height, scan.cut_rows)):
            first, height = number * count, min(scan.cut_rows, self.height - top)
            run = coded.intervals[first : first + count]
            # libjpeg overlooks a few spare bytes at a scan's end, but none before a restart.
            copies = 2 if height == scan.cut_rows < self.height else 1
            trial = Coded(scan, run * copies)
            parts = [opening(frame, scan.bands, copies * height), *trial.parts(data), CLOSING]
            try:
                decode_strictly(b"".join(parts), frame, len(scan.bands), self.dtype)
            except Complaint as complaint:
                if not _is_explained(complaint, (trial,), data):
                    yield _Fault(scan.rows_of(first, first + count), complaint.message)


def _is_explained(complaint: Complaint, scans: tuple[Coded, ...], data: Data) -> bool:
    """Whether an interval is already known to be lost, or its encoder has padded it with zeros."""
    tails = [bytes(interval[-2:]) for coded in scans for interval in coded.bytes_of(data)]
    # Coded data is filled out with ones, and the zero after an FF is no padding.
    is_padded = any(tail.endswith(b"\0") and tail != b"\xff\0" for tail in tails)
    return b"" in tails or (is_padded and complaint.is_about_spare_bytes)
