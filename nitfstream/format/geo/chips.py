"""The fields and TREs of a chip: a part of an image, a reduced copy of it, or both.

Whatever readers apply to the pixels at hand is moved: IGEOLO, GEOLOB, MAPLOB and BLOCKA. Sensor
TREs stay as they are and go on describing the full image, to which ICHIPB ties the chip.
"""

from dataclasses import replace

from nitfstream.errors import UsageError
from nitfstream.format import rpf
from nitfstream.format.geo import blocka, ichipb, lattice, plane
from nitfstream.format.geo import crs as systems
from nitfstream.format.geo.coordinates import icords_forms
from nitfstream.format.geo.place import TOLERANCE, Place
from nitfstream.format.geo.plane import Affine
from nitfstream.format.geo.reading import read_corners, read_position
from nitfstream.format.geo.statement import Statement
from nitfstream.format.geo.writing import Stated, corners_of, state
from nitfstream.format.window import Window


def chip(
    parent: Statement,
    window: Window,
    reduce: int,
    version: str,
    *,
    place: Place | None = None,
    may_add_file_tres: bool = False,
) -> Stated:
    """What a chip says. `window` lies within the parent, and `place` stands in for the parent's."""
    rows, cols = -(-window.height // reduce), -(-window.width // reduce)
    to_parent: Affine = (reduce, 0, window.col, 0, reduce, window.row)
    made = parent._replace(rows=rows, cols=cols, icords=None, igeolo=None, rpf_offset=None)
    made = made.without(rpf.TAG)
    is_whole = to_parent == plane.IDENTITY and (rows, cols) == (parent.rows, parent.cols)
    if not is_whole and (tre := ichipb.to_tre(parent, to_parent, rows, cols)):
        made = made.without("ICHIPA").with_tre(tre)

    place = replace(place, rpc=None) if place else read_position(parent)
    losses = []
    for tag in lattice.TAGS:
        if grid := lattice.transform_of(parent, tag):
            made = _with_grid(made, tag, plane.compose(grid, to_parent), rows)
            if not made.find(tag) and not _is_known(lattice.read(parent)):
                losses.append(f"dropped {tag}, which cannot spell the grid of the reduced pixels")
    place = (place if _is_known(place) else read_corners(parent)).window(window).reduced(reduce)
    if place.crs is None:
        if parent.igeolo and parent.rows is None:
            losses.append("dropped the corners, which mean nothing until the height is known")
        stale = blocka.is_current(made)  # By chance, it has the chip's count of lines.
        return Stated(made.without(blocka.TAG) if stale else made, tuple(losses))

    icords = parent.icords if parent.icords in tuple(icords_forms(version)) else None
    try:
        if rows <= blocka.MOST_ROWS and (blocka.is_current(parent) or blocka.is_current(made)):
            corners = corners_of(place, rows, cols)
            made = made.with_tre(blocka.to_tre(corners, rows, parent.find(blocka.TAG)))
        stated = state(place, made, version, icords=icords, may_add_file_tres=may_add_file_tres)
    except UsageError:
        loss = "dropped the corners, which would not lie on the Earth"
        return Stated(made.without(blocka.TAG), (*losses, loss))
    return stated._replace(losses=(*losses, *stated.losses))


def _is_known(place: Place | None) -> bool:
    return place is not None and place.crs is not None and systems.is_known(place.crs)


def _with_grid(made: Statement, tag: str, grid: Affine, rows: int) -> Statement:
    """The TRE moved to `grid`, or gone if its whole numbers cannot come close enough."""
    if tre := lattice.to_tre(tag, grid, rows, made.cols):
        moved = made.with_tre(tre)
        a, _, _, _, e, _ = lattice.transform_of(moved, tag) or plane.IDENTITY
        if max(abs(a / grid[0] - 1) * made.cols, abs(e / grid[4] - 1) * rows) / 2 <= TOLERANCE:
            return moved
    return made.without(tag)
