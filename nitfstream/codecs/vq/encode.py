"""Writing VQ: the header and codebook, then each block as the codes of its nearest kernels.

Pad pixels must stay apart from data (2500C table A-3(A): the pad code is unique). A kernel's
*pattern* says which of its pixels are pad. A kernel may only be coded by an entry of the same
pattern, so entries are trained, and looked for, one pattern at a time.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nitfstream import diagnostics
from nitfstream.codecs.base import Data
from nitfstream.codecs.encoder import BlockPosition, Encoder, ImageSpec
from nitfstream.codecs.layout import BlockLayout, Pixels, Slot
from nitfstream.codecs.raw import pack, packed_size, unpack
from nitfstream.codecs.vq import header
from nitfstream.codecs.vq.train import (
    TRAINING_KERNELS,
    Codebook,
    Colours,
    GreyLevels,
    Indices,
    Rows,
    cut_kernels,
    distinct,
    k_means,
    keys,
    nearest,
    sample,
    train_codebook,
)
from nitfstream.errors import UsageError
from nitfstream.format.compression import compression

_EDGE_DIRECTIONS = 96
_EDGE_LEVELS = 3

# The form of 2500C table A-10, in the blocks that RPF frames have.
_KERNEL = (4, 4)
_ENTRIES = 4096
_BLOCK_SIDE = 256
_MOST_NBPP = 16
# 188-199 5.4 (4) has an id for a table of whole kernels in these sizes.
_WHOLE_KERNEL_IDS = {(2, 2): 6}


def encoder(
    spec: ImageSpec,
    *,
    codebook: ArrayLike | None = None,
    palette: ArrayLike | None = None,
    lut: NDArray[np.uint8] | None = None,
    pad: Any = None,
) -> Encoder:
    """Return a VQ encoder, which trains its own codebook unless one is given.

    `codebook` is (entries, kernel rows, kernel columns); `palette` is (colours, 3), for RGB.
    """
    nbpp = spec.nbpp or 8 * spec.dtype.itemsize
    if spec.dtype.kind not in "ub" or nbpp > _MOST_NBPP:
        raise UsageError(
            f"the pixels are {spec.dtype}, but {spec.ic} holds unsigned values of up to 16 bits",
            field="PVTYPE",
        )
    is_rgb = spec.usual_irep() == "RGB" and spec.irep in (None, "RGB", "RGB/LUT")
    levels: GreyLevels
    if is_rgb:
        if codebook is not None and palette is None:
            raise UsageError("a `codebook` for RGB holds indices, so it needs their `palette`")
        levels = Colours(_palette(palette, spec))
        nbpp = 8
        spec = replace(spec, bands=1, irep="RGB/LUT", palette_size=len(levels.palette))
    elif palette is not None:
        raise UsageError("`palette` is for RGB input of 8 bits; for indices, give `lut`")
    else:
        dtype = np.min_scalar_type((1 << nbpp) - 1)
        levels = GreyLevels(dtype, nbpp) if lut is None else Indices(dtype, nbpp, lut)
    entries = None
    if codebook is not None:
        entries = _entries(codebook, levels.most if is_rgb else (1 << nbpp) - 1)
    (height, width), code_bits = _form(entries)
    layout = replace(spec, pvtype=spec.pvtype or "INT").layout(
        nbpp=nbpp,
        imode=spec.imode or "B",
        comrat=f"{min(code_bits / (height * width), 9.99):.2f}",
        block=_block(spec, (height, width * 8 // math.gcd(8, code_bits))),
    )
    # The writer refuses any other pad value.
    pad = int(pad) if not is_rgb and pad in range(1 << nbpp) else None
    return _VqEncoder(layout, levels, entries, trains_palette=is_rgb and palette is None, pad=pad)


class _PaddedCodebook(Codebook):
    def __init__(self, entries: Rows, levels: GreyLevels, pad: int) -> None:
        super().__init__(entries, levels)
        self._pad = pad
        own = _patterns(entries[self._codes] == pad)
        self._members = {int(pattern): np.flatnonzero(own == pattern) for pattern in np.unique(own)}

    def _nearest(self, kernels: Rows) -> NDArray[np.intp]:
        """Find each kernel's nearest entry of the same pattern, or else of the most similar one."""
        found, wanted = np.empty(len(kernels), np.intp), _patterns(kernels == self._pad)
        points = self.levels.points(kernels)
        for pattern in map(int, np.unique(wanted)):
            alike = pattern
            if alike not in self._members:
                alike = min(self._members, key=lambda other: (other ^ pattern).bit_count())
            members, chosen = self._members[alike], wanted == pattern
            found[chosen] = members[nearest(points[chosen], self._points[members])]
        return found


def _train_padded(
    blocks: Sequence[Pixels],
    shape: tuple[int, int],
    size: int,
    levels: GreyLevels,
    pad: int,
    *,
    expects_more: bool,
) -> _PaddedCodebook:
    """Train a codebook that keeps pad pixels. `expects_more` saves entries for later edges."""
    kernels = np.concatenate([cut_kernels(block, shape, 1) for block in blocks])
    spare = [np.full((1, kernels.shape[1]), pad, levels.dtype)]
    data = kernels[kernels != pad]
    if expects_more:
        typical = np.full((1, 1), pad ^ 1, levels.dtype)
        if data.size:
            few = sample([data[:, None]], min(1, TRAINING_KERNELS / data.size))
            typical = _trained(few, _EDGE_LEVELS, levels, pad)
        spare += [np.where(edge, pad, typical).astype(levels.dtype) for edge in _edges(shape)]
    room = size - sum(map(len, spare))
    if (entries := distinct([kernels], room)) is None:
        entries = np.concatenate(list(_by_pattern(kernels, room, levels, pad)))
    flat = np.linspace(0, levels.most, room - len(entries)).round().astype(levels.dtype)
    filler = flat[:, None].repeat(kernels.shape[1], axis=1)
    return _PaddedCodebook(np.concatenate([entries, *spare, filler]), levels, pad)


def _by_pattern(kernels: Rows, room: int, levels: GreyLevels, pad: int) -> Iterator[Rows]:
    """Train one entry for each pattern, the commonest first, and share out those left over."""
    own = _patterns(kernels == pad)
    order = own.argsort(kind="stable")
    _, starts, counts = np.unique(own[order], return_index=True, return_counts=True)
    kept = np.argsort(-counts, kind="stable")[:room]
    # Kernels of nothing but pad are all alike, however many there are.
    weights = np.sqrt(counts[kept] * (kernels[order[starts[kept]]] != pad).any(axis=1))
    weights[own[order[starts[kept]]] == 0] *= np.sqrt(len(kept))
    shares = 1 + ((room - len(kept)) * weights / weights.sum()).astype(int)
    for at, share in zip(kept, shares, strict=True):
        members = kernels[order[starts[at] : starts[at] + counts[at]]]
        few = sample([members], min(1, TRAINING_KERNELS / len(members)))
        yield _trained(few, int(share), levels, pad)


def _trained(kernels: Rows, count: int, levels: GreyLevels, pad: int) -> Rows:
    """Train at most `count` entries for kernels of one pattern, each with just that pattern."""
    points = levels.points(kernels)
    entries = levels.stored(k_means(points, count) if count > 1 else points.mean(0, keepdims=True))
    # Where a mean falls on the pad value, the closest real kernel gives the pixel.
    stand_ins = kernels[nearest(levels.points(entries), points)]
    return np.where((entries == pad) | (stand_ins == pad), stand_ins, entries)


def _patterns(is_pad: Rows) -> NDArray[Any]:
    patterns: NDArray[Any] = is_pad @ (np.uint64(1) << np.arange(is_pad.shape[1], dtype=np.uint64))
    return patterns


def _edges(shape: tuple[int, int]) -> Rows:
    """Return every way in which a straight line can cut a kernel in two."""
    rows, cols = np.indices(shape).reshape(2, 1, -1)
    angles = (np.arange(_EDGE_DIRECTIONS)[:, None] + 0.5) * 2 * np.pi / _EDGE_DIRECTIONS
    ranks = (rows * np.sin(angles) + cols * np.cos(angles)).argsort().argsort()
    cuts = np.concatenate([ranks < count for count in range(ranks.shape[1])])
    edges: Rows = cuts[np.unique(keys(cuts), return_index=True)[1]]
    return edges


class _VqEncoder(Encoder):
    # Kernels that lie wholly outside the image must not take entries from those inside.
    fills_edges = False

    def __init__(
        self,
        layout: BlockLayout,
        levels: GreyLevels,
        entries: NDArray[Any] | None,
        *,
        trains_palette: bool,
        pad: int | None,
    ) -> None:
        self.layout = layout
        self._levels = levels
        self._pad = pad
        self._has_moved_pad = False
        self._trains_palette = trains_palette
        self._shape, self._code_bits = _form(entries)
        height, width = self._shape
        if entries is None:
            block_kernels = layout.block_height * layout.block_width // (height * width)
            self.training_blocks = max(1, TRAINING_KERNELS // block_kernels)
            entries = np.zeros((_ENTRIES, height, width), levels.dtype)
        rows = entries.reshape(len(entries), -1).astype(levels.dtype)
        self._codebook = (
            Codebook(rows, levels) if pad is None else _PaddedCodebook(rows, levels, pad)
        )
        self._head = header.Head(
            layout.block_height // height, layout.block_width // width, self._code_bits
        )
        self._block_codes = layout.block_bands * self._head.image_rows * self._head.codes_per_row
        self.block_size = packed_size(self._block_codes, self._code_bits)

    def train(self, blocks: Sequence[Pixels]) -> None:
        if not blocks:
            return
        blocks = [self._whole_kernels(block) for block in blocks]
        if self._pad is not None:
            more = len(blocks) >= self.training_blocks
            self._codebook = _train_padded(
                blocks, self._shape, _ENTRIES, self._levels, self._pad, expects_more=more
            )
            return
        colours = self.layout.palette_size if self._trains_palette else 0
        self._codebook = train_codebook(blocks, self._shape, _ENTRIES, self._levels, colours)
        self._levels = self._codebook.levels

    def fields(self) -> dict[str, Any]:
        if not isinstance(self._levels, Colours):
            return {}
        tables = [channel.tobytes() for channel in self._levels.palette.T]
        return {"irepband": ["LU"], "nelut": [self.layout.palette_size], "lutd": [tables]}

    def preamble(self, rows: int | None) -> bytes:
        entries = self._codebook.entries
        if self._shape in _WHOLE_KERNEL_IDS:
            tables = {_WHOLE_KERNEL_IDS[self._shape]: entries}
        else:
            tables = dict(enumerate(np.hsplit(entries, self._shape[0]), start=1))
        head = self._head._replace(lookup_tables=len(tables))
        value_bits = _round_up(self.layout.nbpp, 4)
        lookups, offset = [], head.record_starts.stop
        for table_id, table in tables.items():
            lookups.append(header.Lookup(table_id, len(table), table.shape[1], value_bits, offset))
            offset += len(lookups[-1].extent)
        packed = (pack(table, value_bits).data for table in tables.values())
        return header.build_header(head, lookups) + b"".join(packed)

    def encode(self, pixels: Pixels, position: BlockPosition) -> Data:
        pixels = self._whole_kernels(pixels)
        down, across = pixels.shape[1] // self._shape[0], pixels.shape[2] // self._shape[1]
        kernels = cut_kernels(pixels, self._shape, self._levels.channels)
        found = self._codebook.codes(kernels)
        if self._pad is not None and not self._has_moved_pad:
            self._check_pad(kernels, found)
        codes = np.zeros(
            (self.layout.block_bands, self._head.image_rows, self._head.codes_per_row), np.uint32
        )
        codes[:, :down, :across] = found.reshape(-1, down, across)
        order = {"P": (1, 2, 0), "R": (1, 0, 2)}.get(self.layout.imode, (0, 1, 2))
        return pack(codes.transpose(order), self._code_bits).data

    def passthrough(self, data: bytes, slot: Slot) -> Data:
        if self.training_blocks:
            raise UsageError("blocks that are already compressed need their `codebook`")
        super().passthrough(data, slot)
        most = unpack(data, self._block_codes, self._code_bits, np.dtype(np.uint32)).max()
        if most >= (entries := len(self._codebook.entries)):
            raise UsageError(f"the block has the code {most}; the codebook has {entries} entries")
        return data

    def _check_pad(self, kernels: Pixels, codes: Pixels) -> None:
        if ((self._codebook.entries[codes] == self._pad) != (kernels == self._pad)).any():
            self._has_moved_pad = True
            diagnostics.warn(
                "some pad pixels became data or the reverse, as the VQ codebook has no entry for "
                "the way they lie; NM, M5 and M8 keep them exactly"
            )

    def _whole_kernels(self, pixels: Pixels) -> Pixels:
        pixels = pixels.astype(self._levels.dtype, copy=False)
        down, across = -pixels.shape[1] % self._shape[0], -pixels.shape[2] % self._shape[1]
        return (
            np.pad(pixels, ((0, 0), (0, down), (0, across)), "edge") if down or across else pixels
        )


def _form(entries: NDArray[Any] | None) -> tuple[tuple[int, int], int]:
    """Return the kernel's shape and the bits of a code."""
    count, height, width = (_ENTRIES, *_KERNEL) if entries is None else entries.shape
    return (height, width), _round_up(max(1, (count - 1).bit_length()), 4)


def _block(spec: ImageSpec, multiples: tuple[int, int]) -> tuple[int, int]:
    """Choose a block of whole kernels, whose rows of codes are whole bytes (188-199 5.4 (9))."""
    if not spec.block_chosen:
        return _round_up(_BLOCK_SIDE, multiples[0]), _round_up(_BLOCK_SIDE, multiples[1])
    for name, side, multiple in zip(("NPPBV", "NPPBH"), spec.block, multiples, strict=True):
        if side % multiple:
            raise UsageError(
                f"{name} is {side}, but this {spec.ic} image needs a multiple of {multiple}",
                field=name,
            )
    return spec.block


def _palette(palette: ArrayLike | None, spec: ImageSpec) -> NDArray[np.uint8]:
    if palette is None:
        # A masked image keeps the index past its palette for absent blocks.
        return np.zeros((255 if compression(spec.ic).is_masked else 256, 3), np.uint8)
    colours = _integers("palette", palette, 255)
    if colours.ndim != 2 or colours.shape[1] != 3 or len(colours) > 256:
        raise UsageError(f"`palette` has shape {colours.shape}, expected (up to 256, 3)")
    return colours.astype(np.uint8)


def _entries(codebook: ArrayLike, most: int) -> NDArray[Any]:
    entries = _integers("codebook", codebook, most)
    # Table ids go no further than the fourth row of a kernel.
    if entries.ndim != 3 or entries.shape[1] > _KERNEL[0]:
        raise UsageError(
            f"`codebook` has shape {entries.shape}, expected (entries, up to 4 rows, columns)"
        )
    return entries


def _integers(name: str, values: ArrayLike, most: int) -> NDArray[Any]:
    array = np.asarray(values)
    if array.dtype.kind not in "ui" or not array.size or array.min() < 0 or array.max() > most:
        raise UsageError(f"`{name}` must be an array of integers from 0 to {most}")
    return array


def _round_up(value: int, multiple: int) -> int:
    return value + -value % multiple
