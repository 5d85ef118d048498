"""The fields and TREs of a chip: a window, some bands, a reduced copy, or segments joined.

Whatever readers apply to the pixels at hand is moved: IGEOLO, GEOLOB, MAPLOB, BLOCKA, CSCRNA and
CSCCGA. Sensor TREs stay as they are and go on describing the full image, to which ICHIPB ties the
chip. IMAG follows a reduction, and TREs with an entry for each band follow the choice of bands.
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
from nitfstream.format.geo.encode import EncodedGeoreference, corners_of, encode_georeference
from nitfstream.format.geo.georeference import TOLERANCE, Georeference
from nitfstream.format.geo.igeolo import GeoFields, icords_forms
from nitfstream.format.geo.tres import (
    BLOCKA_MAX_ROWS,
    BLOCKA_TAG,
    CSCRNA_TAG,
    GEOLOB_TAGS,
    blocka_tre,
    cscrna_tre,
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

# Each TRE that has an entry for every band, and the field that counts them.
_BAND_COUNTS = {"BANDSB": "count", "BANDSA": "bandcount"}
_NUMBER_THE_BANDS = ("BCHIPA", "PIXQLA", "PIXMTA")
_IMAG_WIDTH = 4
# Registration points, location grids and the outline of the data, none of which is moved.
_OF_THE_WHOLE = ("REGPTB", "GRDPSB", "BNDPLB")


class Cut(NamedTuple):
    """The part of an image that a chip takes."""

    rows: int | None
    """The height of the whole image, if it is known."""
    window: Window | None = None
    bands: tuple[int, ...] | None = None
    reduce: int = 1
    joined: Georeference | None = None
    """The georeference of the whole image, if the image spans several segments."""
    shift: float = 0
    """How many pixels down and to the right of the window's corner the reduced copy starts."""

    def moves_pixels(self, image: Header) -> bool:
        whole = Window(0, 0, self.rows or 0, image.ncols)
        return self.reduce > 1 or self.window not in (None, whole) or self.joined is not None

    def changes(self, image: Header) -> bool:
        return self.moves_pixels(image) or not _is_every_band(self.bands, len(image.irepband))

    def takes_whole_blocks(self, image: Header, block: tuple[int, int]) -> bool:
        """Return whether this is only a window, and splits no block of this height and width."""
        if self.window is None or not all(block) or self._replace(window=None).changes(image):
            return False
        sides = zip(self.window[:2], self.window[2:], block, (self.rows, image.ncols), strict=True)
        return all(
            start % step == 0 and (size % step == 0 or start + size == extent)
            for start, size, step, extent in sides
        )


class Chip(NamedTuple):
    """The differences between a chip's subheader and that of its image."""

    fields: dict[str, Any]
    """The fields that change."""
    tres: tuple[Tre, ...]
    new_file_tres: tuple[Tre, ...]
    losses: tuple[str, ...]


def chipped(
    image: Header, cut: Cut, *, may_add_file_tres: bool = False, system: Sequence[Tre] = ()
) -> Chip:
    """Return the fields and TREs for a part of an image, in a copy that has no RPF TREs.

    `system` holds the TREs that an earlier chip added to the file header.
    """
    parent = geo_fields(image)
    parent = parent._replace(rows=cut.rows, file_tres=(*parent.file_tres, *system))
    fields: dict[str, Any] = {}
    geo, losses = EncodedGeoreference(parent)
    if cut.moves_pixels(image):
        geo, losses = _chip_georeference(
            parent,
            cut.window or Window(0, 0, cut.rows or 1, image.ncols),
            cut.reduce,
            image.version,
            shift=cut.shift,
            georeference=cut.joined,
            may_add_file_tres=may_add_file_tres,
        )
    elif not read_geolob(parent) and (georeference := read_rpf_coverage(parent)):
        bare = parent.without(rpf.TAG)
        geo, losses = encode_georeference(
            georeference, bare, image.version, may_add_file_tres=may_add_file_tres
        )
    if geo is not parent:
        fields = {"icords": geo.icords, "igeolo": geo.igeolo}
    if cut.reduce > 1:
        fields["imag"] = _magnification(image.imag, cut.reduce)
    tres, lost = for_bands(geo.tres, cut.bands, len(image.irepband))
    return Chip(fields, tres, geo.file_tres[len(parent.file_tres) :], (*losses, *lost))


def for_bands(
    tres: Sequence[Tre], bands: tuple[int, ...] | None, count: int
) -> tuple[tuple[Tre, ...], list[str]]:
    """Return the TREs for an image cut to `bands` of its `count`, and the losses."""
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


def _chip_georeference(
    parent: GeoFields,
    window: Window,
    reduce: int,
    version: str,
    *,
    shift: float = 0,
    georeference: Georeference | None = None,
    may_add_file_tres: bool = False,
) -> EncodedGeoreference:
    """Return the fields and TREs that georeference a window of the parent, and the losses.

    `georeference`, if given, stands in for the parent's own.
    """
    rows, cols = ceil_div(window.height, reduce), ceil_div(window.width, reduce)
    to_parent: Affine = (reduce, 0, window.col + shift, 0, reduce, window.row + shift)
    chip = parent._replace(rows=rows, cols=cols, icords=None, igeolo=None, rpf_offset=None)
    chip = chip.without(rpf.TAG)
    is_whole = to_parent == affine.IDENTITY and (rows, cols) == (parent.rows, parent.cols)
    if not is_whole and (tre := ichipb_tre(parent, to_parent, rows, cols)):
        chip = chip.without("ICHIPA").with_tre(tre)

    georeference = replace(georeference, rpc=None) if georeference else read_position(parent)
    chip, losses = (
        (chip, []) if is_whole else _with_extents(chip, parent, window, reduce, to_parent)
    )
    for tag in GEOLOB_TAGS:
        if grid := geolob_transform(parent, tag):
            chip = _with_grid(chip, tag, affine.compose(grid, to_parent), rows)
            if not chip.find(tag) and not _is_known(read_geolob(parent)):
                losses.append(f"dropped {tag}, which cannot spell the grid of the reduced pixels")
    if not _is_known(georeference):
        georeference = read_corners(parent)
    georeference = georeference.window(window).reduced(reduce, shift)
    if georeference.crs is None:
        if parent.igeolo and parent.rows is None:
            losses.append("dropped the corners, which mean nothing until the height is known")
        stale = is_blocka_current(chip)  # By chance, BLOCKA has the chip's count of lines.
        return EncodedGeoreference(chip.without(BLOCKA_TAG) if stale else chip, tuple(losses))

    icords = parent.icords if parent.icords in tuple(icords_forms(version)) else None
    try:
        if rows <= BLOCKA_MAX_ROWS and (is_blocka_current(parent) or is_blocka_current(chip)):
            corners = corners_of(georeference, rows, cols)
            chip = chip.with_tre(blocka_tre(corners, rows, parent.find(BLOCKA_TAG)))
        stated = encode_georeference(
            georeference, chip, version, icords=icords, may_add_file_tres=may_add_file_tres
        )
    except UsageError:
        loss = "dropped the corners, which would not lie on the Earth"
        return EncodedGeoreference(chip.without(BLOCKA_TAG), (*losses, loss))
    return stated._replace(losses=(*losses, *stated.losses))


def _with_extents(
    chip: GeoFields, parent: GeoFields, window: Window, reduce: int, to_parent: Affine
) -> tuple[GeoFields, list[str]]:
    """Return the chip with the TREs that give its extent moved or dropped, and the losses."""
    rows, losses = chip.rows or 1, []
    pixels = [affine.apply(to_parent, at) for at in affine.corner_pixels(rows, chip.cols)]
    for tre in chip.tres:
        if tre.tag == CSCRNA_TAG:
            is_own = parent.fields("CSEXRA").get("num_lines") in (None, parent.rows)
            size = parent.rows or 0, parent.cols
            moved = cscrna_tre(tre, size, pixels) if is_own and parent.rows else None
        elif tre.tag == "CSCCGA":
            moved = _cloud_grid_tre(tre, window, reduce, window[2:] == parent[:2])
        elif tre.tag in _OF_THE_WHOLE:
            moved = None
        else:
            continue
        if moved is None:
            losses.append(f"dropped TRE {tre.tag}: it describes the whole image")
        chip = chip.with_tre(moved) if moved else chip.without(tre.tag)
    return chip, losses


def _cloud_grid_tre(old: Tre, window: Window, reduce: int, is_whole: bool) -> Tre | None:
    """Build the CSCCGA of a cloud grid's chip. Its cells are counted in the pixels of the scene.

    A whole grid is reduced along with its scene. A window goes alone, so it counts in the original.
    """
    fields = old.fields or {}
    axes = ("line", "as", window.row, window.height), ("sample", "cs", window.col, window.width)
    for axis, scan, start, size in axes:
        origin, cell = fields.get(f"origin_{axis}"), fields.get(f"{scan}_cell_size")
        if origin is None or cell is None:
            return None
        fields[f"ccg_max_{axis}"] = ceil_div(size, reduce)
        fields[f"origin_{axis}"] = ceil_div(origin, reduce) if is_whole else origin + start * cell
        fields[f"{scan}_cell_size"] = cell if is_whole else cell * reduce
    try:
        return Tre.from_fields(old.tag, **fields)
    except UsageError:
        return None


def _is_known(georeference: Georeference | None) -> bool:
    return (
        georeference is not None
        and georeference.crs is not None
        and systems.is_known(georeference.crs)
    )


def _with_grid(chip: GeoFields, tag: str, grid: Affine, rows: int) -> GeoFields:
    """Return the fields with a TRE moved to `grid`, or dropped if its integers are too coarse."""
    if tre := geolob_tre(tag, grid, rows, chip.cols):
        moved = chip.with_tre(tre)
        a, _, _, _, e, _ = geolob_transform(moved, tag) or affine.IDENTITY
        if max(abs(a / grid[0] - 1) * chip.cols, abs(e / grid[4] - 1) * rows) / 2 <= TOLERANCE:
            return moved
    return chip.without(tag)


def _is_every_band(bands: tuple[int, ...] | None, count: int) -> bool:
    return bands in (None, tuple(range(count)))


def _magnification(old: str | None, reduce: int) -> str:
    """Return IMAG after a reduction: "/2" for a whole divisor, and otherwise a decimal."""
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
