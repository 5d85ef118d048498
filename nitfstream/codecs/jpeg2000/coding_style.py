"""Coding styles (COD and COC), and what they make a tile cost to decode.

OpenJPEG builds every precinct and code-block that a header describes before it reads any data, so
a few bytes could otherwise claim gigabytes, or billions of packets to step through.
"""

import struct
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

from nitfstream.codecs.jpeg2000.codestream import (
    COC,
    COD,
    QCC,
    QCD,
    Axis,
    CodestreamSegment,
    ImageGrid,
)
from nitfstream.errors import FormatError
from nitfstream.limits import Limits, check_limit

# Roughly what OpenJPEG 2.5 allocates for each; a precinct has three subbands with two tag trees.
_PRECINCT_BYTES = 600
_CODE_BLOCK_BYTES = 400
# OpenJPEG sets up every code-block before it reads a packet. A blank tile of 23,000 pixels square
# has this many, and a larger one needs bytes in proportion.
_FREE_CODE_BLOCKS = 1 << 17
_CODE_BLOCKS_PER_BYTE = 128
_PACKET_BYTES = 2

# A packet takes a byte at least, but a codestream may leave out its last ones.
_MOST_PACKETS_LEFT_OUT = 1 << 16

_HIGH_THROUGHPUT = 0x40
_UNDIVIDED = 0xFF


class CodingStyle(NamedTuple):
    """SPcod or SPcoc (table A.15). Sizes are exponents of 2."""

    block_width: int
    block_height: int
    block_style: int
    wavelet: int
    precincts: bytes
    """For each resolution from the lowest: the height in the top four bits, the width below."""

    @classmethod
    def parse(cls, flags: bytes, body: bytes) -> Self:
        if len(body) < 5:
            raise FormatError("a JPEG 2000 COD or COC segment is too short")
        resolutions = body[0] + 1
        precincts = body[5:] if flags[0] & 1 else bytes([_UNDIVIDED]) * resolutions
        if len(precincts) != resolutions or resolutions > 33:
            raise FormatError(f"a JPEG 2000 COD or COC segment cannot have {body[0]} levels")
        return cls(body[1] + 2, body[2] + 2, body[3], body[4], precincts)

    @property
    def levels(self) -> int:
        return len(self.precincts) - 1

    def __bytes__(self) -> bytes:
        sizes = (self.block_width - 2, self.block_height - 2)
        return bytes([self.levels, *sizes, self.block_style, self.wavelet]) + self.precincts

    def halved(self, times: int) -> Self:
        """Return the style of what remains without the `times` highest resolutions."""
        return self._replace(precincts=self.precincts[: len(self.precincts) - times])

    def precinct_size(self, resolution: int) -> tuple[int, int]:
        """Return the exponents of a precinct's height and width."""
        return divmod(self.precincts[resolution], 16)

    @property
    def is_reversible(self) -> bool:
        return self.wavelet == 1

    @property
    def is_high_throughput(self) -> bool:
        return bool(self.block_style & _HIGH_THROUGHPUT)

    def partitions(self, x: Axis, y: Axis) -> Iterator[tuple[int, int]]:
        """Yield each resolution's number of precincts and, roughly, of code-blocks."""
        for level, sizes in enumerate(reversed(self.precincts)):
            step, (height, width) = 1 << level, divmod(sizes, 16)
            block_width = max(0, min(self.block_width, width - 1))
            block_height = max(0, min(self.block_height, height - 1))
            yield (
                len(cells(x, width, step)) * len(cells(y, height, step)),
                len(cells(x, block_width, step)) * len(cells(y, block_height, step)),
            )


class TileCoding(NamedTuple):
    """The coding that COD and COC give one tile."""

    flags: int
    """Scod (table A.13)."""
    order: int
    layers: int
    transforms_colour: bool
    styles: tuple[CodingStyle, ...]
    """The style of each component."""

    @classmethod
    def in_force(cls, components: int, *headers: Sequence[CodestreamSegment]) -> Self:
        """Read the coding in force: COC overrides COD, and a tile's header the main one (A.6)."""
        general = b""
        styles: list[CodingStyle] = []
        size = index_size(components)
        for segments in headers:
            defaults = [body for marker, body in segments if marker == COD]
            if len(defaults) > 1 or not (defaults or styles):
                raise FormatError(
                    f"a JPEG 2000 header has {len(defaults)} COD segments, expected 1"
                )
            for general in defaults:
                styles = [CodingStyle.parse(general[:1], general[5:])] * components
            for body in (body for marker, body in segments if marker == COC):
                index = int.from_bytes(body[:size])
                if index >= components:
                    raise FormatError(f"a JPEG 2000 COC is for component {index} of {components}")
                styles[index] = CodingStyle.parse(body[size:], body[size + 1 :])
        flags, order, layers, colour = struct.unpack_from(">BBH?", general)
        return cls(flags, order, layers, colour, tuple(styles))


def index_size(components: int) -> int:
    """Return how many bytes a component's number takes in a segment."""
    return 1 if components <= 256 else 2


def cells(axis: Axis, exponent: int, step: int = 1) -> range:
    """Return the cells that a span touches, in a grid of 2 ** `exponent` from the origin.

    The grid counts samples, of which there is one at every `step`.
    """
    # This runs dozens of times for each tile, so it rounds up by itself, without `ceil_div`.
    start, stop = -(-axis.start // step), -(-axis.stop // step)
    return range(start >> exponent, -(-stop >> exponent)) if stop > start else range(0)


def check_cost(
    frame: ImageGrid,
    main: Sequence[CodestreamSegment],
    own: Sequence[CodestreamSegment],
    stored_size: int,
    limits: Limits,
) -> None:
    """Refuse a tile whose main or own header describes more than its bytes or `limits` allow."""
    _, _, layers, _, styles = TileCoding.in_force(len(frame.components), main, own)
    precincts = code_blocks = most_precincts = 0
    for (component, style), alike in Counter(zip(frame.components, styles, strict=True)).items():
        x, y = frame.x.sampled(component.step_x), frame.y.sampled(component.step_y)
        for resolution_precincts, resolution_blocks in style.partitions(x, y):
            precincts += alike * resolution_precincts
            code_blocks += alike * resolution_blocks
            most_precincts = max(most_precincts, resolution_precincts)
    if layers * precincts > stored_size + _MOST_PACKETS_LEFT_OUT:
        raise FormatError(
            f"a JPEG 2000 tile of {stored_size:,} bytes claims {layers * precincts:,} packets"
        )
    resolutions = max(len(style.precincts) for style in styles)
    packet_table = (layers + 1) * resolutions * len(styles) * most_precincts * _PACKET_BYTES
    size = precincts * _PRECINCT_BYTES + code_blocks * _CODE_BLOCK_BYTES + packet_table
    check_limit(limits, "decoded_bytes", size, f"a JPEG 2000 tile of {code_blocks:,} code-blocks")
    if code_blocks > _FREE_CODE_BLOCKS + _CODE_BLOCKS_PER_BYTE * stored_size:
        raise FormatError(
            f"a JPEG 2000 tile of {stored_size:,} bytes claims {code_blocks:,} code-blocks"
        )


def step_size(quantization: bytes) -> int:
    """Return how many bytes each subband takes in the body of QCD or QCC (table A.28)."""
    return 2 if int.from_bytes(quantization[:1]) & 0x1F else 1


def most_bit_planes(components: int, coding: Sequence[CodestreamSegment]) -> int:
    """Return the most bit-planes of any subband: its exponent and the guard bits (E-2)."""
    bodies = [body for marker, body in coding if marker == QCD]
    bodies += [body[index_size(components) :] for marker, body in coding if marker == QCC]
    planes = ((b[0] >> 5) + (step >> 3) - 1 for b in bodies for step in b[1 :: step_size(b)])
    return max(planes, default=0)


def most_levels(components: int, coding: Sequence[CodestreamSegment]) -> int:
    """Return the most decomposition levels that any component has."""
    return max(style.levels for style in TileCoding.in_force(components, coding).styles)
