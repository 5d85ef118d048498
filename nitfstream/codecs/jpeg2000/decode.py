"""Decoding JPEG 2000 tiles, and finding the window of each in the image.

A tile's parts are rebuilt as a codestream of their own, which OpenJPH or OpenJPEG decodes.

At a scale of 4, a decoded sample stands for 4 x 4 pixels, and the samples of all tiles are laid
side by side from the codestream's corner. So windows start on multiples of the scale even where
tiles do not, and a tile too narrow to have a sample has no window.
"""

import math
import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nitfstream.codecs.base import Cursor, Data, decoder_threads
from nitfstream.codecs.jpeg2000.codestream import (
    CAP,
    COD,
    CPF,
    LONGEST_SEGMENT,
    PPT,
    QCC,
    QCD,
    SOD,
    SOT_SIZE,
    Axis,
    CodestreamSegment,
    ImageGrid,
    LoneTile,
    MainHeader,
    SizComponent,
    coding_segments,
    indexed_bodies,
    read_header,
    unexpected,
)
from nitfstream.codecs.jpeg2000.coding_style import TileCoding, check_cost, most_bit_planes
from nitfstream.codecs.jpeg2000.packet_filter import (
    Detail,
    FilteredTile,
    PacketFilter,
    filter_by_headers,
    filter_by_lengths,
    is_understood,
)
from nitfstream.codecs.jpeg2000.packets import Packet, has_readable_headers, listed_lengths
from nitfstream.codecs.layout import BlockLayout, Pixels
from nitfstream.errors import FormatError, LimitError, NitfError, UnsupportedError
from nitfstream.format.window import Window, ceil_div, intersection
from nitfstream.frozen import frozen
from nitfstream.limits import Limits, check_limit

_READ_BY_OPENJPH = {CAP, CPF, COD, QCD, QCC}
_DEEPEST_FOR_OPENJPH = 16
_MOST_PLANES_FOR_OPENJPH = 29  # With more, OpenJPH 0.26 can crash the process.
_ADDED_BITS = 4

_SAMPLES_PER_THREAD = 1 << 16
_LARGE_TILE_SAMPLES = 1 << 23
_PPT_CAPACITY = LONGEST_SEGMENT - 1
_MOST_PPT_SEGMENTS = 256

# Reading packet headers costs more than it saves, unless most of a tile can be left out.
_LEAST_SAVING = 4
_LEAST_SAMPLES_FOR_A_PART = 1 << 21


def decode(tile: LoneTile, threads: int) -> Pixels:
    import imagecodecs

    try:
        coding = TileCoding.in_force(tile.shape[0], tile.main, tile.own)
        # OpenJPEG has the last word, as it reads more and says why it cannot.
        if _suits_openjph(tile, coding) and (fast := _by_openjph(tile, coding)) is not None:
            return fast
        if allowed := decoder_threads.get():
            threads = max(1, min(allowed, math.prod(tile.shape) // _SAMPLES_PER_THREAD))
        pixels = imagecodecs.jpeg2k_decode(bytes(tile), planar=True, numthreads=threads)
        return pixels.reshape(tile.shape)
    except MemoryError as error:
        raise LimitError("there is not enough memory to decode a JPEG 2000 tile") from error
    except (RuntimeError, ValueError) as error:
        raise FormatError(f"OpenJPEG cannot decode the JPEG 2000 tile: {error}") from error


def _suits_openjph(tile: LoneTile, coding: TileCoding) -> bool:
    """Tell whether OpenJPH is safe: it skips segments that it does not know, and so misreads."""
    return (
        coding.styles[0].is_high_throughput
        and coding.layers == 1
        and not tile.own
        and all(segment.marker in _READ_BY_OPENJPH for segment in tile.main)
        and tile.frame.components[0].depth <= _DEEPEST_FOR_OPENJPH
        and most_bit_planes(tile.shape[0], tile.main) <= _MOST_PLANES_FOR_OPENJPH
    )


def _by_openjph(tile: LoneTile, coding: TileCoding) -> Pixels | None:
    """Decode a tile with OpenJPH. Return None if that may have failed.

    imagecodecs wraps round the values that overshoot their range, so they are given room.
    Reversible coding means the same at any depth. Irreversible coding scales with the depth, so
    there the added bits are a fraction.
    """
    import imagecodecs

    depth, signed, _, _ = tile.frame.components[0]
    # The type that holds the values needs a bit to spare.
    added = _ADDED_BITS + ((depth + _ADDED_BITS) % 8 == 0)
    roomy = (SizComponent(depth + added, signed=False),) * tile.shape[0]
    codestream = bytes(tile._replace(frame=tile.frame._replace(components=roomy)))
    try:
        values = imagecodecs.htj2k_decode(codestream, planar=True).reshape(tile.shape)
    except imagecodecs.Htj2kError:
        return None
    # imagecodecs does not raise an error in a code-block, and leaves the rest of the rows at 0.
    if not values[-1, -1].any():
        return None
    half = 1 << depth - 1
    middle = half << added
    if not coding.styles[0].is_reversible:
        values += 1 << added - 1
        values >>= added
        middle = half
    pixels = np.empty(tile.shape, f"u{(depth + 7) // 8}")
    np.clip(values, middle - half, middle + half - 1, out=pixels, casting="unsafe")
    # Only the low bits are kept, so the sum wraps round to the true value.
    pixels += ((0 if signed else half) - middle) % (1 << 8 * pixels.itemsize)
    return pixels.view(f"i{pixels.itemsize}") if signed else pixels


class StoredPart(NamedTuple):
    data: Data
    """The tile-part, from SOT on."""
    packed_headers: bytes
    """The part's share of the main header's PPM."""


def thread_count(samples: int, tiles: int) -> int:
    """Return the threads for one tile: 1 if many small tiles keep the cores busy already."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if not cores or (tiles >= 2 * cores and samples < _LARGE_TILE_SAMPLES):
        return 1
    return max(1, min(cores, samples // _SAMPLES_PER_THREAD))


class Target(NamedTuple):
    """The resolution and the area to which a tile is decoded."""

    detail: Detail
    samples: Window
    """The area on the finest component's grid, after halving. Past the tile, edges repeat."""
    decoded_samples: int
    """The samples of one component. The whole tile is decoded, even if some of it is blank."""


@frozen(kw_only=True)
class TileDecoder:
    """Decodes a tile, given its last part, or no bytes if `earlier_parts` are all of them."""

    cost = 64

    frame: ImageGrid
    coding: tuple[CodestreamSegment, ...]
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
            coding = TileCoding.in_force(len(frame.components), main, own)
            if is_understood(main, own) and has_readable_headers(coding):
                packet_filter = PacketFilter(frame, main, own, detail)
                self._check_size(packet_filter.halvings)
                packets = _filter_packets(packet_filter, bodies, lengths, packed_headers)
                filtered = FilteredTile.by(packet_filter, packets, main, own)
                return PacketDecoder(filtered, self.target, self.threads)(b"")
        if is_subsampled:
            raise UnsupportedError("subsampled JPEG 2000 components are not read in this coding")
        self._check_size(0)
        tile = LoneTile(frame, main, [*own, *_as_ppt(packed_headers)], bodies)
        return _fitted(decode(tile, self.threads), frame.y, frame.x, 0, self.target)

    def lacks_packets(self, data: Data) -> bool:
        """Tell whether the tile, if `data` is its last part, ends before its last packet."""
        frame, main = self.frame, self.coding
        parts = [*self.earlier_parts, StoredPart(data, self.packed_headers)]
        try:
            own, packed_headers, bodies, lengths = _merge(parts)
            check_cost(frame, main, own, len(packed_headers) + sum(map(len, bodies)), self.limits)
            packet_filter = PacketFilter(frame, main, own, Detail())
            if not (is_understood(main, own) and has_readable_headers(packet_filter.coding)):
                return True
            _filter_packets(packet_filter, bodies, lengths, packed_headers)
        except NitfError:
            return False  # Decoding names the fault.
        return packet_filter.next is not None

    def _check_size(self, halvings: int) -> None:
        """Check the decoded size. A tile with too few levels is larger than its target."""
        samples = self.target.decoded_samples << 2 * (self.target.detail.halvings - halvings)
        size = samples * sum((kind.depth + 7) // 8 for kind in self.frame.components)
        check_limit(self.limits, "decoded_bytes", size, "a JPEG 2000 tile")


class PacketDecoder(NamedTuple):
    """Decodes packets that have been filtered already, and so takes no bytes when it is called."""

    filtered: FilteredTile
    target: Target
    threads: int

    @property
    def cost(self) -> int:
        return TileDecoder.cost

    def __call__(self, _: Data) -> Pixels:
        frame, halvings = self.filtered.frame, self.filtered.halvings
        _check_alike(frame)
        finest_y, finest_x = frame.finest_steps
        y, x = frame.y.sampled(finest_y << halvings), frame.x.sampled(finest_x << halvings)
        kinds: dict[SizComponent, list[int]] = {}
        for number, kind in enumerate(frame.components):
            kinds.setdefault(kind, []).append(number)
        planes: dict[int, Pixels] = {}
        for kind, numbers in kinds.items():
            tile = self.filtered.tile_of(numbers)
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


def _check_alike(frame: ImageGrid) -> None:
    if len({(kind.depth, kind.signed) for kind in frame.components}) > 1:
        raise UnsupportedError("the JPEG 2000 components differ in depth or sign")


def _fitted(pixels: Pixels, y: Axis, x: Axis, halvings: int, target: Target) -> Pixels:
    """Return the target's samples, from pixels that lie at `y` and `x` after `halvings`."""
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


def _filter_packets(
    packet_filter: PacketFilter, bodies: list[Data], lengths: list[list[int]], packed_headers: bytes
) -> dict[Packet, Data]:
    """Return the needed packets. PLT is much faster than headers, if it accounts for every byte."""
    if packed_headers or list(map(sum, lengths)) != list(map(len, bodies)):
        stored = bodies[0] if len(bodies) == 1 else b"".join(bodies)
        return filter_by_headers(packet_filter, stored, packed_headers)
    return {
        packet: body[span.start : span.stop]
        for body, listed in zip(bodies, lengths, strict=True)
        for packet, span in filter_by_lengths(packet_filter, listed, 0).items()
    }


def _merge(
    parts: Sequence[StoredPart],
) -> tuple[list[CodestreamSegment], bytes, list[Data], list[list[int]]]:
    """Return a tile's coding segments and packed headers, and each part's packets and PLT."""
    coding: list[CodestreamSegment] = []
    packed_headers: list[bytes] = []
    bodies: list[Data] = []
    lengths: list[list[int]] = []
    for data, from_main_header in parts:
        packed_headers.append(from_main_header)
        if len(data) == SOT_SIZE:
            continue
        segments, end = read_header(data, SOT_SIZE)
        if data[end : end + 2] != SOD:
            raise unexpected(data[end : end + 2], "SOD (FF 93)")
        coding += coding_segments(segments)
        packed_headers += indexed_bodies(segments, PPT)
        bodies.append(memoryview(data)[end + 2 :])
        lengths.append(listed_lengths(segments))
    return coding, b"".join(packed_headers), bodies, lengths


def _as_ppt(packed_headers: bytes) -> list[CodestreamSegment]:
    starts = range(0, len(packed_headers), _PPT_CAPACITY)
    if len(starts) > _MOST_PPT_SEGMENTS:
        raise UnsupportedError("a JPEG 2000 tile has over 16 MiB of packed packet headers")
    return [
        CodestreamSegment(PPT, bytes([index]) + packed_headers[start : start + _PPT_CAPACITY])
        for index, start in enumerate(starts)
    ]


class Placed(NamedTuple):
    window: Window
    """The tile's window in the image, at full size."""
    target: Target


class _Span(NamedTuple):
    start: int
    stop: int
    """`start` and `stop` count pixels from the codestream's corner."""
    first_sample: int


def choose_detail(
    cursor: Cursor, layout: BlockLayout, main: MainHeader, *, whole_field: bool
) -> Detail:
    """Choose as many halvings as the reader asks for and the codestream allows."""
    frame = main.frame
    if cursor.reduce == 1:
        return Detail()
    styles = TileCoding.in_force(len(frame.components), main.segments).styles
    halvings = min(cursor.reduce.bit_length() - 1, *(style.levels for style in styles))
    # The samples of one block's codestream may not reach into the next block.
    sides = () if whole_field else (layout.block_height, layout.block_width)
    axes = list(zip((frame.y, frame.x), frame.finest_steps, strict=True))
    while halvings and (
        any(side % (1 << halvings) for side in sides)
        or not all(axis.sampled(step << halvings).size for axis, step in axes)
    ):
        halvings -= 1
    return Detail(halvings, cursor.draft)


def place_tiles(
    frame: ImageGrid, area: Window, needed: Window | None, detail: Detail
) -> dict[int, Placed]:
    """Return by number the tiles that hold some of `needed`, or else of the codestream's `area`."""
    scale, (step_y, step_x) = 1 << detail.halvings, frame.finest_steps
    rows, columns = _spans(frame.y, step_y, scale), _spans(frame.x, step_x, scale)
    inside = intersection(area, needed or area)
    if inside is None:
        return {}
    inside = inside._replace(row=inside.row - area.row, col=inside.col - area.col)
    placed = {}
    for down, y in rows.items():
        for across, x in columns.items():
            tile = Window(y.start, x.start, y.stop - y.start, x.stop - x.start)
            if not (part := intersection(tile, inside)):
                continue
            part = intersection(_whole_samples(part, scale), tile) or tile
            least = max(_LEAST_SAVING * part.height * part.width, _LEAST_SAMPLES_FOR_A_PART)
            window = part if needed and tile.height * tile.width >= least else tile
            samples = Window(
                y.first_sample + (window.row - y.start) // scale,
                x.first_sample + (window.col - x.start) // scale,
                ceil_div(window.height, scale),
                ceil_div(window.width, scale),
            )
            decoded = ceil_div(tile.height, scale) * ceil_div(tile.width, scale)
            on_grid = None
            if window != tile:
                steps = (step_y * scale, step_x * scale) * 2
                on_grid = Window(*(n * step for n, step in zip(samples, steps, strict=True)))
            placed[down * frame.x.tiles + across] = Placed(
                window._replace(row=area.row + window.row, col=area.col + window.col),
                Target(detail._replace(part=on_grid), samples, decoded),
            )
    return placed


def _whole_samples(window: Window, scale: int) -> Window:
    """Widen a window to whole samples, and one more at the start in case the last is a repeat."""
    top, left = (max(0, start // scale - 1) * scale for start in window[:2])
    bottom = ceil_div(window.row + window.height, scale) * scale
    right = ceil_div(window.col + window.width, scale) * scale
    return Window(top, left, bottom - top, right - left)


def _spans(axis: Axis, step: int, scale: int) -> dict[int, _Span]:
    size, reduced = axis.sampled(step).size, axis.sampled(step * scale)
    spans = {}
    for index in range(axis.tiles):
        start, stop, _, _ = axis.tile(index).sampled(step * scale)
        if start < stop:
            # A codestream with an offset can come out a sample short. Its last tile makes that up.
            end = size if stop == reduced.stop else (stop - reduced.start) * scale
            spans[index] = _Span((start - reduced.start) * scale, end, start)
    return spans
