"""One tile's parts, rebuilt as a codestream of their own and decoded by OpenJPEG."""

import io
import os
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nitfstream.codecs.jpeg2000 import markers
from nitfstream.codecs.jpeg2000.header import JP2_SIGNATURE
from nitfstream.codecs.jpeg2000.markers import Component, Frame, Segment, TilePart
from nitfstream.codecs.jpeg2000.styles import check_cost, orders_by_position
from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.splitting import Data
from nitfstream.errors import FormatError, LimitError, UnsupportedError
from nitfstream.limits import Limits

_SAMPLES_PER_THREAD = 1 << 16
_LARGE_TILE_SAMPLES = 1 << 23
_PPT_CAPACITY = markers.LONGEST_SEGMENT - 1
_MOST_PPT_SEGMENTS = 256
_SRGB = 16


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
        # A length of 0 spares the one merged part the 4 GiB bound of Psot.
        headers = markers.join(frame, *self.coding, TilePart(0, 0), *own, *_as_ppt(packed_headers))
        codestream = b"".join([markers.SOC, headers, markers.SOD, *bodies, markers.EOC])
        try:
            return _decode(codestream, frame, self.threads)
        except MemoryError as error:
            raise LimitError("there is not enough memory to decode a JPEG 2000 tile") from error
        except (RuntimeError, ValueError, OSError, SyntaxError) as error:
            raise FormatError(f"OpenJPEG cannot decode the JPEG 2000 tile: {error}") from error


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


def _decode(codestream: bytes, frame: Frame, threads: int) -> Pixels:
    kinds = set(frame.components)
    if len({(kind.depth, kind.signed) for kind in kinds}) > 1:
        raise UnsupportedError("the JPEG 2000 components differ in depth or sign")
    if len(kinds) > 1:
        return _decode_subsampled_colour(codestream, frame)
    import imagecodecs

    pixels = imagecodecs.jpeg2k_decode(codestream, planar=True, numthreads=threads)
    return pixels.reshape(len(frame.components), frame.y.size, frame.x.size)


def _decode_subsampled_colour(codestream: bytes, frame: Frame) -> Pixels:
    """Pillow repeats the coarser samples, which imagecodecs cannot, but only in whole groups."""
    x, y, components, _ = frame
    if (
        len(components) != 3
        or components[0] != Component(8, signed=False)
        or any(
            x.start % step_x or x.stop % step_x or y.start % step_y or y.stop % step_y
            for _, _, step_x, step_y in components
        )
    ):
        raise UnsupportedError(
            "JPEG 2000 components subsampled unequally are read only as three 8-bit bands, "
            "in tiles that hold a whole number of the coarser samples"
        )
    from PIL.Jpeg2KImagePlugin import Jpeg2KImageFile

    # Told that the bands are sRGB already, Pillow leaves their values as stored.
    size = _box(b"ihdr", struct.pack(">IIH4B", y.size, x.size, 3, 7, 7, 0, 0))
    colour = _box(b"colr", struct.pack(">3BI", 1, 0, 0, _SRGB))
    wrapper = JP2_SIGNATURE + _box(b"ftyp", b"jp2 \0\0\0\0jp2 ") + _box(b"jp2h", size + colour)
    with Jpeg2KImageFile(io.BytesIO(wrapper + b"\0\0\0\0jp2c" + codestream)) as image:
        image.load()
        return np.asarray(image).transpose(2, 0, 1)


def _box(kind: bytes, content: bytes) -> bytes:
    return (8 + len(content)).to_bytes(4) + kind + content
