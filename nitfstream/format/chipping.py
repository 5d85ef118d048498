"""What an image's subheader must say once a part of the image is taken from it.

The part may be a window, some of the bands, a reduced copy, or several segments joined. Its
position is worked out in `geo/chips.py`; this module adds the magnification and the bands' TREs.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from nitfstream.format import rpf
from nitfstream.format.extensions import registry
from nitfstream.format.geo import coverage, lattice
from nitfstream.format.geo.chips import chip
from nitfstream.format.geo.place import Place
from nitfstream.format.geo.writing import Stated, state
from nitfstream.format.header import Header
from nitfstream.format.tre import Tre
from nitfstream.format.window import Window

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
    joined: Place | None = None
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
    parent = image._statement()
    parent = parent._replace(rows=cut.rows, file_tres=(*parent.file_tres, *system))
    fields: dict[str, Any] = {}
    statement, losses = Stated(parent)
    if cut.moves_pixels(image):
        statement, losses = chip(
            parent,
            cut.window or Window(0, 0, cut.rows or 1, image.ncols),
            cut.reduce,
            image.version,
            place=cut.joined,
            may_add_file_tres=may_add_file_tres,
        )
    elif not lattice.read(parent) and (place := coverage.read(parent)):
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
