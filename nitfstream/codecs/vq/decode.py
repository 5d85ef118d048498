"""Reading VQ: the codebook, then blocks of codes, whose sizes follow from the VQ header."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nitfstream.codecs.base import CodedBlock, Cursor, Data, Gap, Steps, Waiting
from nitfstream.codecs.blocks import UniformBlocks, walk_stored_blocks
from nitfstream.codecs.layout import BlockLayout, Pixels, Slot
from nitfstream.codecs.raw import RawDecoder, plane_step, unpack
from nitfstream.codecs.vq.header import Head, Lookup, Sections, find_sections
from nitfstream.errors import FormatError, UnsupportedError
from nitfstream.format.window import intersection
from nitfstream.limits import check_limit

# The count of entries has 32 bits, so no codebook needs a longer code.
_MOST_CODE_BITS = 32
_MOST_VALUE_BITS = 64
# Looking up more pixels at once is slower, as the temporary arrays leave the processor's cache.
_STACK_BYTES = 1 << 19

# CADRG and CIB have this many colours. Some frames add a black one, for transparent pixels.
_RPF_COLOURS = 216


def split(cursor: Cursor, layout: BlockLayout) -> Steps:
    return _VqSplitter(cursor, layout).split()


@dataclass(frozen=True, eq=False)
class VqDecoder:
    codes: RawDecoder
    """Codes are packed and interleaved just as uncompressed pixels are (188-199 5.2.3.4)."""
    kernels: NDArray[Any]
    """The codebook. Each row of a kernel is one wide item, which numpy moves in one go."""
    dtype: np.dtype[Any]

    @property
    def stack_size(self) -> int:
        pixels = math.prod(self.codes.shape) * self.kernels[0].nbytes
        return max(1, min(self.codes.stack_size, _STACK_BYTES // pixels))

    def __call__(self, data: Data) -> Pixels:
        return self._look_up(self.codes(data))

    def stack(self, data: Data, sizes: Sequence[int]) -> Pixels:
        return self._look_up(self.codes.stack(data, sizes))

    def _look_up(self, codes: Pixels) -> Pixels:
        try:
            kernels = self.kernels.take(codes, axis=0)
        except IndexError:
            raise FormatError(
                f"a block has the VQ code {codes.max()}, "
                f"but the codebook has {len(self.kernels)} entries"
            ) from None
        *planes, down, _, height = kernels.shape
        return kernels.swapaxes(-2, -1).copy().view(self.dtype).reshape(*planes, down * height, -1)


def _read_kernels(cursor: Cursor, layout: BlockLayout, sections: Sections) -> Waiting[NDArray[Any]]:
    """Read the codebook without consuming it, in the form of `VqDecoder.kernels`."""
    head, lookups, dtype = sections.head, sections.lookups, layout.dtype
    height, width = kernel = _kernel_shape(head, layout)
    interleaved_bands = layout.block_bands if layout.imode in ("P", "R") else 1
    _check_codes(head.code_bits, head.codes_per_row * interleaved_bands)
    _check_lookups(head, lookups, kernel)
    origin = sections.offsets.lookup
    entries = lookups[0].entries
    end = origin + max(lookup.extent.stop for lookup in lookups)
    size = max(end, entries * height * width * dtype.itemsize)
    check_limit(cursor.limits, "block_bytes", size, "the VQ codebook")
    yield from cursor.need(end)
    # 5.4 (4): the ids of row tables number the rows, whatever order the tables are in.
    if sorted(lookup.table_id for lookup in lookups) == list(range(1, len(lookups) + 1)):
        lookups = sorted(lookups)
    row_bytes = width * dtype.itemsize
    row = f"u{row_bytes}" if row_bytes in (1, 2, 4, 8) else f"V{row_bytes}"
    tables = []
    for lookup in lookups:
        stored = cursor.peek(origin + lookup.extent.start, origin + lookup.extent.stop)
        values = _table_values(stored, lookup, dtype)
        tables.append(values.astype(dtype).view(row).reshape(entries, -1))
    return np.hstack(tables)


def _unsigned(width: int) -> np.dtype[Any]:
    return np.min_scalar_type((1 << width) - 1)


def _kernel_shape(head: Head, layout: BlockLayout) -> tuple[int, int]:
    """Return a kernel's height and width, by equation 5 of 188-199."""
    for name, codes, pixels in (
        ("IMAGE_ROWS", head.image_rows, layout.block_height),
        ("CODES_PER_ROW", head.codes_per_row, layout.block_width),
    ):
        if pixels % codes:
            raise FormatError(
                f"{name} is {codes} in the VQ header, expected a divisor of the block's {pixels}",
                field=name,
            )
    return layout.block_height // head.image_rows, layout.block_width // head.codes_per_row


def _check_codes(code_bits: int, row_codes: int) -> None:
    if code_bits > _MOST_CODE_BITS:
        raise UnsupportedError(
            f"the VQ codes have {code_bits} bits, expected at most {_MOST_CODE_BITS}",
            field="CODE_BITS",
        )
    if row_codes * code_bits % 8:
        raise FormatError(
            f"a row of {row_codes} VQ codes of {code_bits} bits is not a whole number of bytes",
            field="CODES_PER_ROW",
        )


def _check_lookups(head: Head, lookups: list[Lookup], kernel: tuple[int, int]) -> None:
    height, width = kernel
    if len(lookups) not in (1, height):
        raise UnsupportedError(
            f"there are {len(lookups)} VQ tables, "
            f"expected 1, or one for each of {height} kernel rows",
            field="LOOKUP_TABLES",
        )
    for lookup in lookups:
        for name, expected in (
            ("values_per_entry", height * width // len(lookups)),
            ("entries", lookups[0].entries),
        ):
            if (found := getattr(lookup, name)) != expected:
                raise FormatError(
                    f"{name.upper()} is {found} in the VQ header, expected {expected}",
                    field=name.upper(),
                )
        if not 0 < lookup.value_bits <= _MOST_VALUE_BITS:
            raise UnsupportedError(
                f"the VQ values have {lookup.value_bits} bits, expected 1 to {_MOST_VALUE_BITS}",
                field="VALUE_BITS",
            )
    extents = sorted((lookup.extent for lookup in lookups), key=lambda extent: extent.start)
    for before, extent in itertools.pairwise([range(head.record_starts.stop), *extents]):
        if extent.start < before.stop:
            raise FormatError(
                f"a VQ table starts {extent.start} bytes into the lookup subsection, "
                f"expected at least {before.stop}",
                field="TABLE_OFFSET",
            )


def _table_values(data: Data, lookup: Lookup, dtype: np.dtype[Any]) -> NDArray[Any]:
    count, width = lookup.entries * lookup.values_per_entry, lookup.value_bits
    if width == 8 * dtype.itemsize:
        return unpack(data, count, width, dtype)
    if dtype.kind in "ui":
        stored = np.dtype(f"{dtype.kind}{_unsigned(width).itemsize}")
        values = unpack(data, count, width, stored)
        if (values.astype(dtype) == values).all():
            return values
    raise FormatError(
        f"the VQ codebook's {width}-bit values do not fit pixels of {dtype}", field="NBPP"
    )


def _transparent_index(layout: BlockLayout) -> int:
    """Return RPF's index one past the palette, or 0 if there is no palette or no spare index."""
    if layout.rpf_locations and layout.palette_size == _RPF_COLOURS + 1:
        return _RPF_COLOURS
    fits = layout.dtype.kind in "ui" and layout.palette_size <= np.iinfo(layout.dtype).max
    return layout.palette_size if fits else 0


class _VqSplitter:
    def __init__(self, cursor: Cursor, layout: BlockLayout) -> None:
        self._cursor = cursor
        self._layout = layout
        self._planar = layout.imode not in ("P", "R")
        self._decoder = cache(self._new_decoder)

    def split(self) -> Steps:
        cursor, layout = self._cursor, self._layout
        layout.check_coverage()
        sections = yield from find_sections(cursor, layout)
        self._head = sections.head
        self._kernels = yield from _read_kernels(cursor, layout, sections)
        self._step = plane_step(layout, cursor.strip_rows, self._kernels.shape[1])
        self._masked = sections.mask is not None
        yield Gap(sections.codes)
        yield from sections.notes
        yield from walk_stored_blocks(
            cursor,
            layout,
            self._split_block,
            sections.mask,
            self._uniform(),
            _transparent_index(layout),
        )

    def _uniform(self) -> UniformBlocks | None:
        """Allow merging if the codebook has every code, so that no error has a block to name."""
        if self._step or len(self._kernels) < 1 << self._head.code_bits:
            return None
        decoder = self._decoder(self._layout.block_bands, self._layout.block_height)
        return UniformBlocks(decoder, decoder.codes.size)

    def _split_block(self, slot: Slot) -> Steps:
        block = slot.window
        if not self._step:
            yield self._coded_block(slot)
            return
        for bands in [(band,) for band in slot.bands] if self._planar else [slot.bands]:
            for top in range(0, block.height, self._step):
                height = min(self._step, block.height - top)
                yield self._coded_block(
                    Slot(slot.number, block._replace(row=block.row + top, height=height), bands)
                )

    def _coded_block(self, slot: Slot) -> CodedBlock | Gap:
        decoder = self._decoder(len(slot.bands), slot.window.height)
        wanted = self._cursor.wanted
        # In a masked image, a wanted block may share the bytes of this one.
        if wanted and not self._masked and not intersection(wanted, slot.window):
            return Gap(decoder.codes.size)
        return CodedBlock(decoder.codes.size, slot.window, slot.bands, decoder)

    def _new_decoder(self, bands: int, height: int) -> VqDecoder:
        head = self._head
        shape = (bands, height // self._kernels.shape[1], head.codes_per_row)
        codes = RawDecoder(shape, self._layout.imode, head.code_bits, _unsigned(head.code_bits))
        return VqDecoder(codes, self._kernels, self._layout.dtype)
