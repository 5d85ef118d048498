"""Overlapping tiles, row by row, out of regions that come in any order.

Only the regions that reach into the current row of tiles, or below it, are held. Each tile of that
row counts the values that it has, and goes out once it has them all and those before it have gone.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nitfstream.codecs.layout import Pixels, band_selector
from nitfstream.format.geo.georeference import Georeference
from nitfstream.format.geo.ground import SensorModels
from nitfstream.format.geo.igeolo import GeoFields
from nitfstream.format.geo.located import Located
from nitfstream.format.header import Header, sensor_models, warn_of_position
from nitfstream.format.sicd import image_models
from nitfstream.format.window import Window, ceil_div, intersection, slices
from nitfstream.limits import Limits, check_limit
from nitfstream.parser.events import Event
from nitfstream.parser.state import FileState, SpoolFactory
from nitfstream.raster.assembler import ImageAssembler
from nitfstream.raster.reorder import HeldRows, Hole, Region, ReorderBuffer, assembled, holes_in
from nitfstream.raster.sar import as_complex, may_need_table

if TYPE_CHECKING:
    from nitfstream.format.fields.declared import MaybeNone


@dataclass(frozen=True, eq=False)
class Tile(Located):
    """A square of an image, from `tiles` or `atiles`. It can be pickled.

    Its `to_ground` and `to_pixel` are those of a `Header`, but count the tile's own pixels.

    Attributes:
        window: Where the tile lies in the image. With `reduce`, it counts in reduced pixels.
        pixels: An array of (bands, rows, columns), which is the caller's to keep or change.
        transform: The (a, b, c, d, e, f) that maps the tile's own columns and rows to the image's
            `header.crs`. It is None if the image has no position yet, or no transform fits it.
        header: The image's subheader. Of a joined image, it is that of the first segment.
        mask: An array of (rows, columns) that is True where the tile has data. It is False where
            every band has the no-data value, or is left out of the file.

    Examples:
        >>> import nitfstream, numpy
        >>> nitfstream.write("scene.ntf", numpy.zeros((64, 100), "uint8"))
        >>> *_, last = nitfstream.tiles("scene.ntf", size=64)
        >>> last.window, last.pixels.shape
        (Window(row=0, col=64, height=64, width=36), (1, 64, 36))
    """

    window: Window
    pixels: Pixels = field(repr=False)
    transform: tuple[float, float, float, float, float, float] | None
    header: "Header | MaybeNone" = field(default=None, repr=False)
    mask: "NDArray[np.bool_] | MaybeNone" = field(default=None, repr=False)
    _models: SensorModels = field(default=SensorModels(GeoFields(None, 0)), repr=False)

    def _sensor_models(self) -> SensorModels:
        return self._models


class _Position(NamedTuple):
    """The subheader and the position of the selection, as known at one moment."""

    header: Header
    georeference: Georeference
    models: SensorModels


class Tiles:
    """Turns the events of a file into the tiles of one image, each with its position."""

    def __init__(
        self,
        assembler: ImageAssembler,
        size: int,
        overlap: int,
        *,
        iq: bool,
        look_ahead: Callable[[], FileState | None],
    ) -> None:
        """`look_ahead` returns the file as it will stand at its end, if the source can tell."""
        self._assembler, self._size, self._overlap = assembler, size, overlap
        self._iq, self._look_ahead = iq, look_ahead
        self._tiler: _Tiler | None = None
        self._described: tuple[Header, int] | None = None
        self._position: _Position | None = None
        self._held: HeldRows | None = None
        """Tiles whose table of amplitudes is still to come. The last band of each is its mask."""
        self._held_windows: list[Window] = []

    def take(self, event: Event) -> Iterator[Tile]:
        assembler = self._assembler
        for region in assembler.sound_regions(event):
            self._tiler = self._tiler or _Tiler(
                assembler.cols,
                len(assembler.bands),
                self._size,
                self._overlap,
                assembler.spool,
                assembler.file.limits,
            )
            self._tiler.add(region)
        for window, pixels, holes in self._tiler.ready(assembler.height) if self._tiler else ():
            mask = _mask(window, pixels, holes, assembler.pixel_format.no_data)
            if self._held or self._awaits_table():
                self._held = self._held or HeldRows(assembler.spool())
                self._held.add(np.concatenate([pixels, mask[None]]))
                self._held_windows.append(window)
            else:
                yield self._tile(window, pixels, mask)

    def finish(self) -> Iterator[Tile]:
        """Yield the tiles that had to wait for the end of the file."""
        for window, planes in zip(self._held_windows, self._held or (), strict=True):
            yield self._tile(window, planes[:-1], planes[-1].astype(bool))

    def _awaits_table(self) -> bool:
        file = self._assembler.file
        may_come = self._iq and may_need_table(self._assembler.header) and file.header.numdes
        return bool(may_come) and self._look_ahead() is None

    def _tile(self, window: Window, pixels: Pixels, mask: NDArray[np.bool_]) -> Tile:
        assembler = self._assembler
        known = assembler.header, len(assembler.join.tops)
        if self._position is None or self._described != known:
            self._described, self._position = known, self._locate()
        header, georeference, models = self._position
        if self._iq:
            whole = self._look_ahead() if may_need_table(header) else None
            pixels = as_complex(pixels, header, assembler.bands, whole or assembler.file)
        row, col = (start // assembler.reduce for start in assembler.window[:2])
        return Tile(
            window._replace(row=row + window.row, col=col + window.col),
            pixels,
            georeference.window(window).transform,
            header,
            mask,
            models.window(window.row, window.col),
        )

    def _locate(self) -> _Position:
        assembler = self._assembler
        file, models = assembler.file, sensor_models(assembler.header)
        if models.missing:
            file = self._look_ahead() or file
        header, whole = file.begun[assembler.image].header, assembler.join.georeference(file)
        if self._position is None or self._position.header != header:
            warn_of_position(header, assembler.image)
        joined = whole if len(assembler.join.tops) > 1 or not header.nrows else None
        if file.has_ended:
            models = image_models(file.segments, assembler.image, joined)
        else:
            models = replace(models, joined=joined, _built={})
        if not (models.default or models.missing) and assembler.may_be_provisional:
            missing = "its position may be in the file's trailer, which has not arrived"
            models = replace(models, missing=missing)
        area = assembler.cut.window or Window(0, 0, 0, 0)
        georeference = whole.window(area).reduced(assembler.reduce)
        return _Position(header, georeference, models.window(area.row, area.col, assembler.reduce))


def _mask(
    window: Window, pixels: Pixels, holes: list[Hole], no_data: complex | None
) -> NDArray[np.bool_]:
    """Return where any band of a tile has data."""
    if no_data is None and not holes:
        return np.ones(pixels.shape[1:], bool)
    if no_data is None:
        has_data = np.ones(pixels.shape, bool)
    else:
        has_data = ~np.isnan(pixels) if np.isnan(no_data) else pixels != no_data
    for part, bands in holes:
        has_data[band_selector(bands), *slices(part, window)] = False
    return np.asarray(has_data.any(axis=0))


class _Tiler:
    def __init__(
        self, cols: int, bands: int, size: int, overlap: int, spool: SpoolFactory, limits: Limits
    ) -> None:
        self._cols, self._bands, self._size, self._step = cols, bands, size, size - overlap
        self._across = self._count(cols)
        self._limits = limits
        self._waiting = ReorderBuffer(spool)
        self._down = self._next = 0
        self._held: list[Region] = []
        self._parts: defaultdict[int, list[Region]] = defaultdict(list)
        self._samples: Counter[int] = Counter()

    def add(self, region: Region) -> None:
        self._waiting.put(region, is_due=region.window.row < self._top + self._size)

    def ready(self, height: int | None) -> Iterator[tuple[Window, Pixels, list[Hole]]]:
        """Yield the tiles that are complete. `height` is the image's, if it is known by now."""
        while height is None or self._down < self._count(height):
            for region in self._waiting.take(self._top + self._size):
                self._share_out(region)
            window = self._window(self._next, height)
            samples = window.height * window.width * self._bands
            if self._samples[self._next] < samples:
                return
            parts = self._parts.pop(self._next)
            check_limit(self._limits, "decoded_bytes", samples * parts[0].pixels.itemsize, "a tile")
            self._advance()
            holes = holes_in(window, (hole for part in parts for hole in part.all_holes))
            yield window, assembled(parts, window, self._bands), holes

    @property
    def _top(self) -> int:
        return self._down * self._step

    def _count(self, extent: int) -> int:
        return 1 + max(0, ceil_div(extent - self._size, self._step))

    def _window(self, across: int, height: int | None = None) -> Window:
        left = across * self._step
        rows = self._size if height is None else min(self._size, height - self._top)
        return Window(self._top, left, rows, min(self._size, self._cols - left))

    def _share_out(self, region: Region) -> None:
        row, col, height, width = region.window
        if row + height > self._top + self._step:
            self._held.append(region)
        first = max(0, (col - self._size) // self._step + 1)
        for across in range(first, min(self._across, ceil_div(col + width, self._step))):
            if part := intersection(region.window, self._window(across)):
                self._parts[across].append(region)
                self._samples[across] += part.height * part.width * len(region.bands)

    def _advance(self) -> None:
        self._next += 1
        if self._next == self._across:
            self._down, self._next = self._down + 1, 0
            held, self._held = self._held, []
            self._samples.clear()
            for region in held:
                self._share_out(region)
