"""One tile's parts, rebuilt as a codestream of their own and decoded."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from nitfstream.codecs.jpeg2000 import markers
from nitfstream.codecs.jpeg2000.markers import Component, Frame, Segment
from nitfstream.codecs.jpeg2000.reading.libraries import LoneTile, decode
from nitfstream.codecs.jpeg2000.styles import check_cost, orders_by_position
from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.splitting import Data
from nitfstream.errors import UnsupportedError
from nitfstream.limits import Limits

_SAMPLES_PER_THREAD = 1 << 16
_LARGE_TILE_SAMPLES = 1 << 23
_PPT_CAPACITY = markers.LONGEST_SEGMENT - 1
_MOST_PPT_SEGMENTS = 256


class StoredPart(NamedTuple):
    data: Data
    """From SOT on."""
    packed_headers: bytes
    """Its share of the main header's PPM."""


def thread_count(samples: int, tiles: int) -> int:
    """Many small tiles keep the cores busy side by side. Few or large ones are shared out."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if not cores or (tiles >= 2 * cores and samples < _LARGE_TILE_SAMPLES):
        return 1
    return max(1, min(cores, samples // _SAMPLES_PER_THREAD))


@dataclass(frozen=True, kw_only=True)
class TileDecoder:
    """Is called with the tile's last part, or with nothing if `earlier_parts` are all of them."""

    effort = 64

    frame: Frame
    coding: tuple[Segment, ...]
    earlier_parts: tuple[StoredPart, ...]
    packed_headers: bytes
    threads: int
    limits: Limits

    def __call__(self, data: Data) -> Pixels:
        last = [StoredPart(data, self.packed_headers)] if len(data) else []
        own, packed_headers, bodies = _merge([*self.earlier_parts, *last])
        stored_size = len(packed_headers) + sum(map(len, bodies))
        check_cost(self.frame, self.coding, own, stored_size, self.limits)
        frame = _without_common_subsampling(self.frame, [*self.coding, *own])
        tile = LoneTile(frame, self.coding, [*own, *_as_ppt(packed_headers)], bodies)
        return decode(tile, self.threads)


def _merge(parts: Sequence[StoredPart]) -> tuple[list[Segment], bytes, list[Data]]:
    """A tile's own coding segments, its packet headers if they are kept apart, and its packets."""
    coding: list[Segment] = []
    packed_headers: list[bytes] = []
    bodies: list[Data] = []
    for data, from_main_header in parts:
        packed_headers.append(from_main_header)
        if len(data) == markers.SOT_SIZE:
            continue
        segments, end = markers.read_header(data, markers.SOT_SIZE)
        if data[end : end + 2] != markers.SOD:
            raise markers.unexpected(data[end : end + 2], "SOD (FF 93)")
        coding += markers.coding_segments(segments)
        packed_headers += markers.indexed_bodies(segments, markers.PPT)
        bodies.append(memoryview(data)[end + 2 :])
    return coding, b"".join(packed_headers), bodies


def _as_ppt(packed_headers: bytes) -> list[Segment]:
    starts = range(0, len(packed_headers), _PPT_CAPACITY)
    if len(starts) > _MOST_PPT_SEGMENTS:
        raise UnsupportedError("a JPEG 2000 tile has over 16 MiB of packed packet headers")
    return [
        Segment(markers.PPT, bytes([index]) + packed_headers[start : start + _PPT_CAPACITY])
        for index, start in enumerate(starts)
    ]


def _without_common_subsampling(frame: Frame, coding: Sequence[Segment]) -> Frame:
    """Components that are all subsampled alike are a smaller image that is not."""
    steps = {(component.step_x, component.step_y) for component in frame.components}
    if len(steps) > 1 or steps == {(1, 1)}:
        return frame
    step_x, step_y = steps.pop()
    # Rounding the corner could change which precinct comes first (B.12.1.3).
    if (frame.x.start % step_x or frame.y.start % step_y) and orders_by_position(coding):
        raise UnsupportedError("a subsampled JPEG 2000 tile starts between two samples")
    components = tuple(Component(depth, signed) for depth, signed, _, _ in frame.components)
    return Frame(frame.x.sampled(step_x), frame.y.sampled(step_y), components, frame.capabilities)
