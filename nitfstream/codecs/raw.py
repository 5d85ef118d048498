"""NC and NM: uncompressed pixels (2500C 5.4.3.3.1).

Integers of any width are packed end to end, most significant bit first (5.4.3.3.1.1).
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nitfstream.codecs.base import (
    CodedBlock,
    Cursor,
    Data,
    Gap,
    Steps,
    strip_height,
)
from nitfstream.codecs.blocks import (
    BlockEdges,
    UniformBlocks,
    read_mask,
    unpadded_anomaly,
    walk_blocks,
)
from nitfstream.codecs.encoder import BlockPosition, Encoder, ImageSpec
from nitfstream.codecs.layout import BlockLayout, Pixels, Slot
from nitfstream.errors import FormatError, UsageError
from nitfstream.format.compression import compression
from nitfstream.format.mask import NOT_RECORDED, Mask
from nitfstream.format.window import Window, ceil_div, intersection
from nitfstream.frozen import frozen

# A window from a seekable source is fetched in strips this thin, so that little else comes along.
_WINDOW_STRIP_ROWS = 16
_STACK_VALUES = 1 << 22


def split(cursor: Cursor, layout: BlockLayout) -> Steps:
    layout.check_coverage()
    mask = (yield from read_mask(cursor, layout)) if layout.masked else None
    yield from _RawSplitter(cursor, layout, mask).split()


def encoder(spec: ImageSpec) -> Encoder:
    natural = 1 if spec.dtype.kind == "b" else 8 * spec.dtype.itemsize
    nbpp = spec.nbpp or natural
    if spec.dtype.kind in "fcb" and nbpp != natural:
        raise UsageError(f"NBPP is {nbpp}, but {spec.dtype} has {natural} bits", field="NBPP")
    # Only interleaved bands let a block that spans the image go out before it is complete.
    spans_image = spec.block[1] >= spec.cols and spec.bands > 1
    # GDAL fails on an absent block of several bands in IMODE B.
    masked_bands = compression(spec.ic).is_masked and spec.bands > 1
    interleave = spans_image or masked_bands or (spec.irep or spec.usual_irep()) == "RGB"
    # GDAL reads values smaller than a byte only from a single block.
    is_single = nbpp < 8 and spec.bands == 1 and spec.ic == "NC" and not spec.block_chosen
    block = (spec.rows, spec.cols) if is_single and spec.rows else None
    return _RawEncoder(spec.layout(nbpp=nbpp, imode=spec.imode or "BP"[interleave], block=block))


def packed_size(count: int, bits: int) -> int:
    return (count * bits + 7) // 8


def unpack(data: Data, count: int, bits: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Unpack `count` values, in either byte order. A signed type reads two's complement."""
    if bits == 8 * dtype.itemsize:
        return np.frombuffer(data, dtype.newbyteorder(">"), count)
    octets = np.frombuffer(data, np.uint8, packed_size(count, bits))
    width = 8 * dtype.itemsize
    if bits == 1:
        values: NDArray[Any] = np.unpackbits(octets, count=count)
    elif bits == 12 and count % 2 == 0:
        # Each pair of values is three bytes: two overlapping big-endian words.
        values = np.empty(count, np.uint16)
        values[0::2] = np.ndarray(count // 2, ">u2", octets, 0, 3) >> 4
        values[1::2] = np.ndarray(count // 2, ">u2", octets, 1, 3) & 0xFFF
    else:
        digits = np.zeros((count, width), np.uint8)
        digits[:, -bits:] = np.unpackbits(octets, count=count * bits).reshape(count, bits)
        values = np.packbits(digits).view(f">u{dtype.itemsize}")
    if dtype.kind == "i":
        values = (values << (width - bits)).view(dtype) >> (width - bits)
    return values


def pack(values: NDArray[Any], bits: int) -> NDArray[np.uint8]:
    """Pack the low `bits` of each value in C order, zero-filled to a whole byte."""
    if bits == 1:
        return np.packbits(values)
    if bits == 12 and values.size % 2 == 0:
        first, second = values.reshape(-1, 2).T
        octets = [first >> 4, first << 4 | second >> 8 & 0xF, second]
        return np.stack(octets, axis=1, dtype=np.uint8, casting="unsafe").reshape(-1)
    big_endian = values.astype(values.dtype.newbyteorder(">"), order="C")
    whole = big_endian.reshape(-1).view(np.uint8)
    if bits == 8 * values.itemsize:
        return whole
    return np.packbits(np.unpackbits(whole).reshape(values.size, -1)[:, -bits:])


@frozen
class RawDecoder:
    shape: tuple[int, int, int]
    imode: str
    nbpp: int
    dtype: np.dtype[Any]
    aligned_bands: bool = False
    """True if each band of packed pixels starts on a byte."""

    @cached_property
    def size(self) -> int:
        bands, height, width = self.shape
        if self.aligned_bands:
            return bands * packed_size(height * width, self.nbpp)
        return packed_size(bands * height * width, self.nbpp)

    @cached_property
    def stack_size(self) -> int:
        values = math.prod(self.shape)
        return _STACK_VALUES // values if values * self.nbpp == 8 * self.size else 1

    def __call__(self, data: Data) -> Pixels:
        bands, height, width = self.shape
        if self.aligned_bands:
            plane = RawDecoder((1, height, width), "B", self.nbpp, self.dtype)
            return np.concatenate([plane(data[band * plane.size :]) for band in range(bands)])
        pixels: Pixels = self.stack(data, [len(data)])[0]
        return pixels

    def stack(self, data: Data, sizes: Sequence[int]) -> Pixels:
        count, (bands, height, width) = len(sizes), self.shape
        values = unpack(data, count * bands * height * width, self.nbpp, self.dtype)
        if self.imode == "P":
            return values.reshape(count, height, width, bands).transpose(0, 3, 1, 2)
        if self.imode == "R":
            return values.reshape(count, height, bands, width).transpose(0, 2, 1, 3)
        return values.reshape(count, bands, height, width)


class _RawSplitter:
    """Splits raw blocks. They state no size, so the space that each has shows how it is stored."""

    def __init__(self, cursor: Cursor, layout: BlockLayout, mask: Mask | None) -> None:
        self._cursor = cursor
        self._layout = layout
        self._mask = mask
        self._rooms = _rooms(cursor, layout, mask)
        self._is_unpadded = False
        whole = _block_decoder(layout)
        # The standard packs bands end to end, but files in use start each on a byte.
        unaligned = replace(whole, aligned_bands=False)
        fits_only_unaligned = unaligned.size != whole.size and unaligned.size in self._rooms
        self._whole = unaligned if fits_only_unaligned else whole
        self._size = self._whole.size
        self._planar = layout.imode not in ("P", "R")
        self._strip_bands = 1 if self._planar else layout.block_bands
        self._strip_decoder = cache(self._new_strip_decoder)
        # A listed block may be repeated, and the limits on that count the bytes of whole blocks.
        can_follow = layout.blocks_across == 1 and layout.rows and not (mask and mask.blocks)
        self._row_step = cursor.row_step if can_follow else 0
        self._step = 0
        if not fits_only_unaligned:
            strip_rows = _WINDOW_STRIP_ROWS if cursor.wanted else cursor.strip_rows
            self._step = plane_step(layout, strip_rows, _rows_to_a_byte(layout, self._strip_bands))

    def split(self) -> Steps:
        cursor, layout = self._cursor, self._layout
        if self._mask and self._mask.blocks:
            self._check_bands_are_listed(self._mask.blocks)
            return walk_blocks(cursor, layout, self._split_listed, self._mask)
        uniform = None if self._step else UniformBlocks(self._whole, self._size)
        return walk_blocks(cursor, layout, self._split_block, self._mask, uniform)

    def _check_bands_are_listed(self, offsets: Sequence[int]) -> None:
        """Refuse a mask that says IMODE S of blocks that each hold every band.

        osml-imagery-io stores IMODE S as B, and leaves zeros in the later bands' offsets.
        """
        layout = self._layout
        later = set(offsets[layout.block_count * layout.block_bands // layout.bands :])
        if later - {NOT_RECORDED} == {0} and layout.bands * self._size in self._rooms:
            raise FormatError(
                "IMODE is S, but the mask lists blocks that each hold every band", field="BMRnBNDm"
            )

    def _split_listed(self, slot: Slot) -> Steps:
        """Split a block that the mask lists. An edge block may have no room for its fill."""
        room, window = self._rooms[slot.number], self._layout.without_fill(slot.window)
        if window and window != slot.window:
            decoder = replace(self._whole, shape=(len(slot.bands), window.height, window.width))
            # In a streamed file the last block has no known room, and follows the others.
            if self._is_unpadded if room is None else decoder.size == room < self._size:
                if not self._is_unpadded:
                    self._is_unpadded = True
                    yield unpadded_anomaly(slot)
                yield from self._split_stored(slot._replace(window=window), decoder)
                return
        yield from self._split_block(slot)

    def _split_block(self, slot: Slot) -> Steps:
        wanted = self._cursor.wanted
        if wanted and not self._layout.masked and not intersection(wanted, slot.window):
            yield Gap(self._size)
        else:
            yield from self._split_stored(slot, self._whole)

    def _split_stored(self, slot: Slot, decoder: RawDecoder) -> Steps:
        cursor, size, window = self._cursor, decoder.size, slot.window
        planes: list[tuple[int, ...]] = (
            [(band,) for band in slot.bands] if self._planar else [slot.bands]
        )
        if self._step and self._step * self._row_bits(window) % 8 == 0:
            for bands in planes:
                for top in range(0, window.height, self._step):
                    height = min(self._step, window.height - top)
                    strip = window._replace(row=window.row + top, height=height)
                    if self._row_step:
                        yield from self._rows_as_they_arrive(strip, [bands])
                    else:
                        yield self._strip(strip, bands)
        elif (
            self._layout.blocks_across == 1
            and cursor.arrived < size
            and size == len(planes) * self._strip_decoder(window.height, window.width).size
            and (self._row_step or not (yield from cursor.has(size)))
        ):
            yield from self._rows_as_they_arrive(window, planes)
        else:
            yield CodedBlock(size, window, slot.bands, decoder)

    def _rows_as_they_arrive(self, window: Window, planes: list[tuple[int, ...]]) -> Steps:
        """Deliver the rows that have come at each `row_step`, and all whole rows before a cut."""
        cursor, row_bits, step = self._cursor, self._row_bits(window), self._row_step
        end = cursor.offset + len(planes) * packed_size(window.height, row_bits)
        aligned = 8 // math.gcd(8, row_bits)
        for bands in planes:
            top, left = window.row, window.height
            while left:
                due = min(left, ceil_div(step - top % step, aligned) * aligned) if step else left
                has_due = yield from cursor.has(packed_size(due, row_bits))
                rows = min(left, cursor.arrived * 8 // row_bits)
                if has_due and rows < left:
                    rows -= rows % aligned
                if rows:
                    yield self._strip(window._replace(row=top, height=rows), bands)
                if not has_due:
                    yield from cursor.need(end - cursor.offset)
                top, left = top + rows, left - rows

    def _strip(self, window: Window, bands: tuple[int, ...]) -> CodedBlock:
        decoder = self._strip_decoder(window.height, window.width)
        return CodedBlock(decoder.size, window, bands, decoder)

    def _row_bits(self, window: Window) -> int:
        return window.width * self._strip_bands * self._layout.nbpp

    def _new_strip_decoder(self, height: int, width: int) -> RawDecoder:
        return replace(self._whole, shape=(self._strip_bands, height, width), aligned_bands=False)


def _rooms(cursor: Cursor, layout: BlockLayout, mask: Mask | None) -> list[int | None]:
    """Return the bytes available to each listed block, or with no list, the size of them all."""
    if mask and mask.blocks:
        edges = BlockEdges(cursor, mask)
        return [None if at == NOT_RECORDED else edges.room(at) for at in mask.blocks]
    if cursor.length is None or layout.rows is None:
        return []
    start = max(mask.size, mask.data_offset) if mask else 0
    each, rest = divmod(cursor.length - start, layout.block_count)
    return [] if rest else [each]


def plane_step(layout: BlockLayout, strip_rows: int | None, multiple: int) -> int:
    """Return the rows in a strip, or 0 for whole blocks. Bands stored in turn are cut apart."""
    height, band_row = layout.block_height, layout.block_width * layout.dtype.itemsize
    step = strip_height(height, band_row * layout.block_bands, strip_rows, multiple)
    if step == height:
        return 0
    if layout.imode in ("P", "R"):
        return step
    return strip_height(height, band_row, strip_rows, multiple)


def _block_decoder(layout: BlockLayout) -> RawDecoder:
    shape = (layout.block_bands, layout.block_height, layout.block_width)
    ragged = layout.block_height * layout.block_width * layout.nbpp % 8 != 0
    aligned_bands = ragged and layout.imode == "B" and layout.bands > 1
    return RawDecoder(shape, layout.imode, layout.nbpp, layout.dtype, aligned_bands)


def _rows_to_a_byte(layout: BlockLayout, bands: int) -> int:
    """Return the fewest rows that end on a byte boundary."""
    return 8 // math.gcd(8, layout.block_width * bands * layout.nbpp)


class _RawEncoder(Encoder):
    cost = 2
    repeat_edges = False

    def __init__(self, layout: BlockLayout) -> None:
        self.layout = layout
        self._decoder = _block_decoder(layout)
        self.block_size = self._decoder.size
        if layout.block_bands == 1 or layout.imode in ("P", "R"):
            self.strip_multiple = _rows_to_a_byte(layout, layout.block_bands)

    def encode(self, pixels: Pixels, position: BlockPosition) -> Data:
        nbpp = self.layout.nbpp
        if self._decoder.aligned_bands:
            return b"".join(pack(plane, nbpp).data for plane in pixels)
        order = {"P": (1, 2, 0), "R": (1, 0, 2)}.get(self.layout.imode, (0, 1, 2))
        return pack(pixels.transpose(order), nbpp).data
