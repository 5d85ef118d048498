"""What an image's subheader must say once a part of the image is taken from it.

The part may be a window, some of the bands, a reduced copy, or several segments joined. Its
position is worked out in `geo/chips.py`; this module adds the magnification and the bands' TREs.

The fields and TREs of a chip: a part of an image, a reduced copy of it, or both.

Whatever readers apply to the pixels at hand is moved: IGEOLO, GEOLOB, MAPLOB and BLOCKA. Sensor
TREs stay as they are and go on describing the full image, to which ICHIPB ties the chip.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from nitfstream.errors import UsageError
from nitfstream.format import rpf
from nitfstream.format.extensions import registry
from nitfstream.format.geo import affine
from nitfstream.format.geo import crs as systems
from nitfstream.format.geo.affine import Affine
from nitfstream.format.geo.encode import Stated, corners_of, state
from nitfstream.format.geo.georeference import TOLERANCE, Georeference
from nitfstream.format.geo.igeolo import GeoFields, icords_forms
from nitfstream.format.geo.tres import (
    GEOLOB_TAGS,
    MOST_ROWS,
    TAG,
    blocka_tre,
    geolob_transform,
    geolob_tre,
    ichipb_tre,
    is_blocka_current,
    read_corners,
    read_geolob,
    read_position,
    read_rpf_coverage,
)
from nitfstream.format.header import Header, geo_fields
from nitfstream.format.tre import Tre
from nitfstream.format.window import Window, ceil_div


def chip_georeference(
    parent: GeoFields,
    window: Window,
    reduce: int,
    version: str,
    *,
    place: Georeference | None = None,
    may_add_file_tres: bool = False,
) -> Stated:
    """What a chip says. `window` lies within the parent, and `place` stands in for the parent's."""
    rows, cols = ceil_div(window.height, reduce), ceil_div(window.width, reduce)
    to_parent: Affine = (reduce, 0, window.col, 0, reduce, window.row)
    made = parent._replace(rows=rows, cols=cols, icords=None, igeolo=None, rpf_offset=None)
    made = made.without(rpf.TAG)
    is_whole = to_parent == affine.IDENTITY and (rows, cols) == (parent.rows, parent.cols)
    if not is_whole and (tre := ichipb_tre(parent, to_parent, rows, cols)):
        made = made.without("ICHIPA").with_tre(tre)

    place = replace(place, rpc=None) if place else read_position(parent)
    losses = []
    for tag in GEOLOB_TAGS:
        if grid := geolob_transform(parent, tag):
            made = _with_grid(made, tag, affine.compose(grid, to_parent), rows)
            if not made.find(tag) and not _is_known(read_geolob(parent)):
                losses.append(f"dropped {tag}, which cannot spell the grid of the reduced pixels")
    place = (place if _is_known(place) else read_corners(parent)).window(window).reduced(reduce)
    if place.crs is None:
        if parent.igeolo and parent.rows is None:
            losses.append("dropped the corners, which mean nothing until the height is known")
        stale = is_blocka_current(made)  # By chance, it has the chip's count of lines.
        return Stated(made.without(TAG) if stale else made, tuple(losses))

    icords = parent.icords if parent.icords in tuple(icords_forms(version)) else None
    try:
        if rows <= MOST_ROWS and (is_blocka_current(parent) or is_blocka_current(made)):
            corners = corners_of(place, rows, cols)
            made = made.with_tre(blocka_tre(corners, rows, parent.find(TAG)))
        stated = state(place, made, version, icords=icords, may_add_file_tres=may_add_file_tres)
    except UsageError:
        loss = "dropped the corners, which would not lie on the Earth"
        return Stated(made.without(TAG), (*losses, loss))
    return stated._replace(losses=(*losses, *stated.losses))


def _is_known(place: Georeference | None) -> bool:
    return place is not None and place.crs is not None and systems.is_known(place.crs)


def _with_grid(made: GeoFields, tag: str, grid: Affine, rows: int) -> GeoFields:
    """The TRE moved to `grid`, or gone if its whole numbers cannot come close enough."""
    if tre := geolob_tre(tag, grid, rows, made.cols):
        moved = made.with_tre(tre)
        a, _, _, _, e, _ = geolob_transform(moved, tag) or affine.IDENTITY
        if max(abs(a / grid[0] - 1) * made.cols, abs(e / grid[4] - 1) * rows) / 2 <= TOLERANCE:
            return moved
    return made.without(tag)


# Each TRE that has an entry for every band, and the field that counts them.
_BAND_COUNTS = {"BANDSB": "count", "BANDSA": "bandcount"}
_NUMBER_THE_BANDS = ("BCHIPA", "PIXQLA", "PIXMTA")
_IMAG_WIDTH = 4


class Cut(NamedTuple):
    """Which part is taken."""

    rows: int | None
    """The height of the whole image, if it is known."""
    window: Window | None = None
    bands: tuple[int, ...] | None = None
    reduce: int = 1
    joined: Georeference | None = None
    """Where the whole image lies, if it is more than the one segment."""

    def moves_pixels(self, image: Header) -> bool:
        whole = Window(0, 0, self.rows or 0, image.ncols)
        return self.reduce > 1 or self.window not in (None, whole) or self.joined is not None

    def changes(self, image: Header) -> bool:
        return self.moves_pixels(image) or not _is_every_band(self.bands, len(image.irepband))

    def takes_whole_blocks(self, image: Header, block: tuple[int, int]) -> bool:
        """Whether it is a window that cuts through no block of this height and width."""
        if self.window is None or not all(block) or self._replace(window=None).changes(image):
            return False
        sides = zip(self.window[:2], self.window[2:], block, (self.rows, image.ncols), strict=True)
        return all(
            start % step == 0 and (size % step == 0 or start + size == extent)
            for start, size, step, extent in sides
        )


class Chip(NamedTuple):
    fields: dict[str, Any]
    """Those that change."""
    tres: tuple[Tre, ...]
    new_file_tres: tuple[Tre, ...]
    losses: tuple[str, ...]


def chipped(
    image: Header, cut: Cut, *, may_add_file_tres: bool = False, system: Sequence[Tre] = ()
) -> Chip:
    """For a copy that has no RPF TREs. `system` is what an earlier chip added to the file."""
    parent = geo_fields(image)
    parent = parent._replace(rows=cut.rows, file_tres=(*parent.file_tres, *system))
    fields: dict[str, Any] = {}
    statement, losses = Stated(parent)
    if cut.moves_pixels(image):
        statement, losses = chip_georeference(
            parent,
            cut.window or Window(0, 0, cut.rows or 1, image.ncols),
            cut.reduce,
            image.version,
            place=cut.joined,
            may_add_file_tres=may_add_file_tres,
        )
    elif not read_geolob(parent) and (place := read_rpf_coverage(parent)):
        bare = parent.without(rpf.TAG)
        statement, losses = state(place, bare, image.version, may_add_file_tres=may_add_file_tres)
    if statement is not parent:
        fields = {"icords": statement.icords, "igeolo": statement.igeolo}
    if cut.reduce > 1:
        fields["imag"] = _magnification(image.imag, cut.reduce)
    tres, lost = for_bands(statement.tres, cut.bands, len(image.irepband))
    return Chip(fields, tres, statement.file_tres[len(parent.file_tres) :], (*losses, *lost))


def for_bands(
    tres: Sequence[Tre], bands: tuple[int, ...] | None, count: int
) -> tuple[tuple[Tre, ...], list[str]]:
    """The TREs of an image that has only `bands` of its `count`, and what had to be dropped."""
    if not bands or _is_every_band(bands, count):
        return tuple(tres), []
    kept, losses = [], []
    for tre in tres:
        name, layout = _BAND_COUNTS.get(tre.tag), registry.TRES.find_without_plugins(tre.tag)
        if name is None and tre.tag not in _NUMBER_THE_BANDS:
            kept.append(tre)
        elif name and layout and (data := layout.with_passes(tre.data, name, count, bands)):
            kept.append(Tre(tre.tag, data, tre.area))
        else:
            losses.append(f"dropped TRE {tre.tag}: it describes the bands as they were")
    return tuple(kept), losses


def _is_every_band(bands: tuple[int, ...] | None, count: int) -> bool:
    return bands in (None, tuple(range(count)))


def _magnification(old: str | None, reduce: int) -> str:
    """IMAG gives a reduction from the original as "/2", and any other factor as a decimal."""
    text = (old or "1").strip()
    try:
        divisor = reduce * (float(text[1:]) if text.startswith("/") else 1 / float(text))
    except (ValueError, ZeroDivisionError):
        divisor = reduce
    if not 0.001 < divisor < 1000:
        return ".001" if divisor > 1 else "1.0"
    if divisor > 1 and divisor == int(divisor):
        return f"/{divisor:.0f}"
    return f"{1 / divisor:.3f}".removeprefix("0")[:_IMAG_WIDTH]
