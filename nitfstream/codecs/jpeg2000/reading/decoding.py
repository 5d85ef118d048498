"""One tile's parts, rebuilt as a codestream of their own and decoded."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nitfstream.codecs.jpeg2000 import markers
from nitfstream.codecs.jpeg2000.markers import Axis, Component, Frame, LoneTile, Segment
from nitfstream.codecs.jpeg2000.packets.lengths import has_readable_headers, listed_lengths
from nitfstream.codecs.jpeg2000.packets.order import Packet
from nitfstream.codecs.jpeg2000.packets.picking import (
    Detail,
    Picker,
    is_understood,
    pick_by_headers,
    pick_by_lengths,
)
from nitfstream.codecs.jpeg2000.packets.rebuilding import Picked
from nitfstream.codecs.jpeg2000.reading.libraries import decode
from nitfstream.codecs.jpeg2000.styles import Coding, check_cost
from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.splitting import Data
from nitfstream.errors import UnsupportedError
from nitfstream.format.window import Window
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


class Target(NamedTuple):
    """What a tile is to be decoded to."""

    detail: Detail
    samples: Window
    """On the grid of the finest component, halved as `detail` says. Past the tile, edges repeat."""
    decoded_samples: int
    """Of one component. The whole tile is decoded, even if some of it is blank."""


@dataclass(frozen=True, kw_only=True)
class TileDecoder:
    """Is called with the tile's last part, or with nothing if `earlier_parts` are all of them."""

    effort = 64

    frame: Frame
    coding: tuple[Segment, ...]
    earlier_parts: tuple[StoredPart, ...]
    packed_headers: bytes
    target: Target
    threads: int
    limits: Limits

    def __call__(self, data: Data) -> Pixels:
        frame, main, detail = self.frame, self.coding, self.target.detail
        last = [StoredPart(data, self.packed_headers)] if len(data) else []
        own, packed_headers, bodies, lengths = _merge([*self.earlier_parts, *last])
        check_cost(frame, main, own, len(packed_headers) + sum(map(len, bodies)), self.limits)
        _check_alike(frame)
        # Neither library gives subsampled components as they are stored.
        is_subsampled = any(kind.step_x * kind.step_y > 1 for kind in frame.components)
        if is_subsampled or detail.halvings or detail.part:
            coding = Coding.in_force(len(frame.components), main, own)
            if is_understood(main, own) and has_readable_headers(coding):
                picker = Picker(frame, main, own, detail)
                self._check_size(picker.halvings)
                packets = _pick(picker, bodies, lengths, packed_headers)
                picked = Picked.by(picker, packets, main, own)
                return PacketDecoder(picked, self.target, self.threads)(b"")
        if is_subsampled:
            raise UnsupportedError("subsampled JPEG 2000 components are not read in this coding")
        self._check_size(0)
        tile = LoneTile(frame, main, [*own, *_as_ppt(packed_headers)], bodies)
        return _fitted(decode(tile, self.threads), frame.y, frame.x, 0, self.target)

    def _check_size(self, halvings: int) -> None:
        """A tile with too few levels is decoded larger than its target."""
        samples = self.target.decoded_samples << 2 * (self.target.detail.halvings - halvings)
        size = samples * sum((kind.depth + 7) // 8 for kind in self.frame.components)
        self.limits._check("decoded_bytes", size, "a JPEG 2000 tile")


class PacketDecoder(NamedTuple):
    """Decodes packets that have been picked already. It is called with nothing."""

    picked: Picked
    target: Target
    threads: int

    @property
    def effort(self) -> int:
        return TileDecoder.effort

    def __call__(self, _: Data) -> Pixels:
        frame, halvings = self.picked.frame, self.picked.halvings
        _check_alike(frame)
        finest_y, finest_x = frame.finest_steps
        y, x = frame.y.sampled(finest_y << halvings), frame.x.sampled(finest_x << halvings)
        kinds: dict[Component, list[int]] = {}
        for number, kind in enumerate(frame.components):
            kinds.setdefault(kind, []).append(number)
        planes: dict[int, Pixels] = {}
        for kind, numbers in kinds.items():
            tile = self.picked.tile_of(numbers)
            if 0 in tile.shape:
                raise UnsupportedError("a JPEG 2000 tile has no samples of a subsampled component")
            pixels = decode(tile, self.threads)
            if len(kinds) == 1:
                return _fitted(pixels, y, x, halvings, self.target)
            rows = np.arange(y.start, y.stop) * finest_y // kind.step_y - tile.frame.y.start
            columns = np.arange(x.start, x.stop) * finest_x // kind.step_x - tile.frame.x.start
            repeated = pixels.take(rows, 1, mode="clip").take(columns, 2, mode="clip")
            planes.update(zip(numbers, repeated, strict=True))
        return _fitted(np.stack([planes[n] for n in sorted(planes)]), y, x, halvings, self.target)


def _check_alike(frame: Frame) -> None:
    if len({(kind.depth, kind.signed) for kind in frame.components}) > 1:
        raise UnsupportedError("the JPEG 2000 components differ in depth or sign")


def _fitted(pixels: Pixels, y: Axis, x: Axis, halvings: int, target: Target) -> Pixels:
    """The target's samples, from pixels that lie at `y` and `x` after only so many halvings."""
    if (factor := 1 << target.detail.halvings - halvings) > 1:
        means = pixels.astype(np.float64)
        for dimension, axis in ((1, y), (2, x)):
            starts = np.arange(-axis.start % factor, axis.size, factor)
            counts = np.expand_dims(np.diff(starts, append=axis.size), (0, 3 - dimension))
            means = np.add.reduceat(means, starts, dimension) / counts
        pixels, y, x = np.rint(means).astype(pixels.dtype), y.sampled(factor), x.sampled(factor)
    row, col, height, width = target.samples
    pixels = pixels[:, row - y.start :, col - x.start :][:, :height, :width]
    beyond = ((0, 0), (0, height - pixels.shape[1]), (0, width - pixels.shape[2]))
    return pixels if pixels.shape[1:] == (height, width) else np.pad(pixels, beyond, "edge")


def _pick(
    picker: Picker, bodies: list[Data], lengths: list[list[int]], packed_headers: bytes
) -> dict[Packet, Data]:
    """By PLT where it accounts for every byte, as that is much faster than reading headers."""
    if packed_headers or list(map(sum, lengths)) != list(map(len, bodies)):
        stored = bodies[0] if len(bodies) == 1 else b"".join(bodies)
        return pick_by_headers(picker, stored, packed_headers)
    return {
        packet: body[span.start : span.stop]
        for body, listed in zip(bodies, lengths, strict=True)
        for packet, span in pick_by_lengths(picker, listed, 0).items()
    }


def _merge(parts: Sequence[StoredPart]) -> tuple[list[Segment], bytes, list[Data], list[list[int]]]:
    """A tile's coding segments and packed packet headers, and each part's packets and PLT."""
    coding: list[Segment] = []
    packed_headers: list[bytes] = []
    bodies: list[Data] = []
    lengths: list[list[int]] = []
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
        lengths.append(listed_lengths(segments))
    return coding, b"".join(packed_headers), bodies, lengths


def _as_ppt(packed_headers: bytes) -> list[Segment]:
    starts = range(0, len(packed_headers), _PPT_CAPACITY)
    if len(starts) > _MOST_PPT_SEGMENTS:
        raise UnsupportedError("a JPEG 2000 tile has over 16 MiB of packed packet headers")
    return [
        Segment(markers.PPT, bytes([index]) + packed_headers[start : start + _PPT_CAPACITY])
        for index, start in enumerate(starts)
    ]
