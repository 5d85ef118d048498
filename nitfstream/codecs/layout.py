"""An image's geometry and pixel type: the part of its subheader that codecs need."""

from functools import cached_property
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nitfstream.errors import FormatError
from nitfstream.format import rpf
from nitfstream.format.compression import Compression, Family, compression
from nitfstream.format.header import Header, type_code
from nitfstream.format.window import Window, intersection
from nitfstream.frozen import frozen

Pixels: TypeAlias = NDArray[Any]
"""An array of shape (bands, rows, columns)."""

# The height that all 9s in NROWS stand for if the image's length is known: no placeholder then.
_MOST_ROWS = 99_999_999


def band_selector(bands: tuple[int, ...]) -> slice | list[int]:
    """Return an index for these bands: a slice if they are consecutive, as that is faster."""
    first, stop = bands[0], bands[0] + len(bands)
    return slice(first, stop) if bands == tuple(range(first, stop)) else list(bands)


class Slot(NamedTuple):
    """One block's place in the image. `window` includes its fill pixels."""

    number: int
    window: Window
    bands: tuple[int, ...]


@frozen(kw_only=True)
class BlockLayout:
    rows: int | None
    """None while a streamed image's height is not known."""
    cols: int
    bands: int
    block_height: int
    block_width: int
    blocks_down: int | None
    blocks_across: int
    pvtype: str
    nbpp: int
    abpp: int
    pjust: str
    imode: str
    irep: str
    ic: str
    comrat: str
    palette_size: int
    """NELUT of the first band, or 0."""
    rpf_locations: tuple[rpf.ComponentLocation, ...] = ()
    """Where the parts of a vector-quantized RPF frame are said to lie in the file."""

    @classmethod
    def of(cls, header: Header, *, may_be_growing: bool = True) -> Self:
        rows = header.nrows
        if rows is None and header.stored("nrows").strip(b"9"):
            _positive(header, "nrows")
        if rows is None and not may_be_growing:
            rows = _MOST_ROWS
        if rows is not None and rows < 1:
            _positive(header, "nrows")
        cols = _positive(header, "ncols")
        if not header.irepband:
            _positive(header, "xbands")
        is_vq = compression(header.ic).family is Family.VQ
        layout = cls(
            rows=rows,
            cols=cols,
            bands=len(header.irepband),
            block_height=_positive(header, "nppbv", zero_means=rows or _MOST_ROWS),
            block_width=_positive(header, "nppbh", zero_means=cols),
            blocks_down=None if rows is None else _positive(header, "nbpc"),
            blocks_across=_positive(header, "nbpr"),
            pvtype=header.pvtype or "",
            nbpp=_positive(header, "nbpp"),
            abpp=header.abpp or header.nbpp,
            pjust=header.pjust or "R",
            imode=header.imode or "",
            irep=header.irep or "",
            ic=header.ic or "",
            comrat=header.comrat or "",
            palette_size=header.nelut[0] or 0,
            rpf_locations=tuple(rpf.locations(header.tres if is_vq else ()).values()),
        )
        if layout.imode not in ("B", "P", "R", "S") and layout.bands > 1:
            raise FormatError(f"IMODE is {header.imode!r}, expected B, P, R or S", field="IMODE")
        return layout

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        """The smallest native type that holds a stored value."""
        return np.dtype(type_code(self.pvtype, self.nbpp))

    @cached_property
    def compression(self) -> Compression:
        return compression(self.ic)

    @property
    def masked(self) -> bool:
        return self.compression.is_masked

    @cached_property
    def block_bands(self) -> int:
        """How many bands one block holds."""
        return 1 if self.imode == "S" else self.bands

    @cached_property
    def all_bands(self) -> tuple[int, ...]:
        return tuple(range(self.bands))

    @property
    def block_count(self) -> int:
        """How many blocks the data field has, once the height is known."""
        assert self.blocks_down is not None
        return self.blocks_down * self.blocks_across * self.bands // self.block_bands

    def slot(self, number: int) -> Slot:
        """Return the block that comes `number`th in the standard's order."""
        bands, position = self.all_bands, number
        if self.block_bands != self.bands:
            band, position = divmod(number, self.block_count // self.bands)
            bands = (band,)
        down, across = divmod(position, self.blocks_across)
        height, width = self.block_height, self.block_width
        return Slot(number, Window(down * height, across * width, height, width), bands)

    def without_fill(self, window: Window) -> Window | None:
        """Return the part of a window that lies in the image, as far as its height is known."""
        return intersection(
            window, Window(0, 0, self.rows or window.row + window.height, self.cols)
        )

    def check_coverage(self) -> None:
        for name, count, size, extent in (
            ("NBPR", self.blocks_across, self.block_width, self.cols),
            ("NBPC", self.blocks_down, self.block_height, self.rows),
        ):
            if count is not None and extent is not None and count * size < extent:
                raise FormatError(
                    f"{name} is {count}, but {count} blocks of {size} pixels do not cover {extent}",
                    field=name,
                )


def _positive(header: Header, name: str, zero_means: int = 0) -> int:
    value = getattr(header, name)
    if value is None or value < 0 or not (value or zero_means):
        raise FormatError(
            f"{name.upper()} is {header.stored(name)!r}, expected a positive number",
            field=name.upper(),
        )
    return int(value or zero_means)
