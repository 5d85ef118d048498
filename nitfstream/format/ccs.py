"""The positions of displayed segments in the common coordinate system, CCS (2500C 4.7, 5.3)."""

from collections.abc import Sequence
from typing import NamedTuple

from nitfstream.format.fields.types import LegacyOriginator
from nitfstream.format.header import Header
from nitfstream.format.segments import SegmentKind
from nitfstream.format.versions import NITF20

Position = tuple[int, int]

PREFIXES: dict[SegmentKind | None, str] = {
    SegmentKind.IMAGE: "i",
    SegmentKind.GRAPHIC: "s",
    SegmentKind.SYMBOL: "s",
    SegmentKind.LABEL: "l",
}


class DisplayLevels(NamedTuple):
    """A segment's display level, attachment level and location.

    A field that cannot be read counts as its default: unattached, and not offset.
    """

    display: int | None
    attachment: int
    location: Position


def levels(subheader: Header) -> DisplayLevels | None:
    """Return a segment's levels and location, or None if its kind is not displayed."""
    if (prefix := PREFIXES.get(subheader.kind)) is None:
        return None
    display, attachment, location = (
        getattr(subheader, prefix + name) for name in ("dlvl", "alvl", "loc")
    )
    return DisplayLevels(display, attachment or 0, location or (0, 0))


def positions(subheaders: Sequence[Header]) -> list[Position | None]:
    """Return the row and column of each segment, or None for one that is not displayed.

    A segment attached to a level that no segment has, or in a cycle, counts as unattached.
    """
    return positions_by_levels([levels(subheader) for subheader in subheaders])


def positions_by_levels(found: Sequence[DisplayLevels | None]) -> list[Position | None]:
    owners = {own.display: at for at, own in reversed(list(enumerate(found))) if own}
    placed: dict[int, Position] = {}
    for start in range(len(found)):
        chain: dict[int, Position] = {}
        at: int | None = start
        while at is not None and at not in placed and at not in chain and (own := found[at]):
            chain[at] = own.location
            at = owners.get(own.attachment) if own.attachment else None
        if at in chain:
            for member in list(chain)[list(chain).index(at) :]:
                placed[member] = chain.pop(member)
        row, col = (0, 0) if at is None else placed.get(at, (0, 0))
        for member, (down, across) in reversed(chain.items()):
            row, col = placed[member] = row + down, col + across
    return [placed.get(at) for at in range(len(found))]


def extent(subheaders: Sequence[Header]) -> Position:
    """Return the rows and columns of the CCS that it takes to hold every segment."""
    rows = cols = 0
    for subheader, position in zip(subheaders, positions(subheaders), strict=True):
        if position:
            height, width = _reach(subheader)
            rows, cols = max(rows, position[0] + height), max(cols, position[1] + width)
    return rows, cols


def background(file_header: Header) -> tuple[int, ...]:
    """Return the red, green and blue of the CCS where no segment lies. The default is black."""
    if file_header.version == NITF20:
        return tuple(LegacyOriginator.colour(file_header.stored("oname")) or bytes(3))
    return tuple(file_header.fbkgc)


def _reach(subheader: Header) -> Position:
    """Return how far a segment extends below and to the right of its position."""
    if subheader.kind == SegmentKind.IMAGE:
        return subheader.nrows or 1, subheader.ncols or 1
    if subheader.kind == SegmentKind.SYMBOL:
        return subheader.nlips or 1, subheader.npixpl or 1
    if subheader.kind == SegmentKind.GRAPHIC and subheader.sbnd2 and subheader.sloc:
        # SBND2 and SLOC have the same origin.
        (bottom, right), (top, left) = subheader.sbnd2, subheader.sloc
        return bottom - top + 1, right - left + 1
    return 1, 1
