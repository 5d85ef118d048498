"""The complexity level that a file needs (2500C 5.9, table A-10)."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from nitfstream.format.ccs import extent
from nitfstream.format.header import Header
from nitfstream.format.segments import SegmentKind
from nitfstream.format.versions import NITF20

LEVELS = (3, 5, 6, 7)
UNLIMITED = 9

_MIB = 1 << 20
_GIB = 1 << 30

# The most that each of LEVELS allows.
_CEILINGS = {
    "pixels along a side of the common coordinate system": (2048, 8192, 65_536, 10**8),
    "bytes in the file": (50 * _MIB - 1, _GIB - 1, 2 * _GIB - 1, 10 * _GIB - 1),
    "pixels along a side of an image": (2048, 8192, 65_536, 10**8 - 1),
    "pixels along a side of a block": (2048, 8192, 8192, 8192),
    "bands": (9, 255, 255, 999),
    "bytes of graphics": (_MIB, 2 * _MIB, 2 * _MIB, 2 * _MIB),
    "image segments": (20, 100, 100, 100),
    "graphic segments": (100, 100, 100, 100),
    "text segments": (32, 32, 32, 32),
    "des segments": (10, 10, 50, 100),
    "res segments": (0, 0, 0, 0),
}

# NITF 2.0 has no level above 6, and marks whatever lies beyond it as 99.
_HIGHEST_LEGACY_LEVEL = 6
_LEGACY_UNLIMITED = 99


class Requirement(NamedTuple):
    """The level that one feature of a file needs, such as its number of bands."""

    level: int
    amount: int
    feature: str


def required_level(
    version: str,
    subheaders: Sequence[Header],
    lengths: Sequence[int | None],
    file_length: int | None,
) -> int:
    """Return the lowest CLEVEL for these segments, or a lower bound while a size is unknown."""
    level = highest_demand(subheaders, lengths, file_length).level
    return _LEGACY_UNLIMITED if version == NITF20 and level > _HIGHEST_LEGACY_LEVEL else level


def highest_demand(
    subheaders: Sequence[Header], lengths: Sequence[int | None], file_length: int | None
) -> Requirement:
    """Return the feature that needs the highest level."""
    demands = (
        Requirement(_level(feature, amount), amount, feature)
        for feature, amount in _features(subheaders, lengths, file_length)
    )
    return max(demands, key=lambda demand: demand.level)


def describe_level(version: str, level: int | None) -> str:
    """Return a phrase that says what a level asks of a reader."""
    if version == NITF20 or level not in (*LEVELS, UNLIMITED):
        return "how capable a reader must be; lower asks less"
    if level == UNLIMITED:
        return "beyond the sizes that any other level allows"
    side, size = (
        _CEILINGS[feature][LEVELS.index(level)]
        for feature in ("pixels along a side of an image", "bytes in the file")
    )
    amount = f"{(size + 1) // _MIB} MiB" if size + 1 < _GIB else f"{(size + 1) // _GIB} GiB"
    return f"for readers that take {side:,} pixels a side and files of {amount}"


def _level(feature: str, amount: int) -> int:
    ceilings = zip(LEVELS, _CEILINGS[feature], strict=True)
    return next((level for level, most in ceilings if amount <= most), UNLIMITED)


def _features(
    subheaders: Sequence[Header], lengths: Sequence[int | None], file_length: int | None
) -> Iterator[tuple[str, int]]:
    known = sum(len(bytes(subheader)) for subheader in subheaders) + sum(filter(None, lengths))
    yield "bytes in the file", file_length or known
    for image in subheaders:
        if image.kind == SegmentKind.IMAGE:
            rows, cols = image.nrows or 0, image.ncols or 0
            yield "pixels along a side of an image", max(rows, cols)
            yield "pixels along a side of a block", max(image.nppbv or rows, image.nppbh or cols)
            yield "bands", image.nbands or image.xbands or 0
    yield "pixels along a side of the common coordinate system", max(extent(subheaders))
    pairs = zip(subheaders, lengths, strict=False)
    yield "bytes of graphics", sum(size or 0 for h, size in pairs if h.kind == SegmentKind.GRAPHIC)
    for kind, count in Counter(subheader.kind for subheader in subheaders).items():
        if f"{kind} segments" in _CEILINGS:
            yield f"{kind} segments", count
