"""Overlapping tiles, row by row, out of regions that come in any order.

Only the regions that reach into the current row of tiles, or below it, are held. Each tile of that
row counts the values that it has, and goes out once it has them all and those before it have gone.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from nitfstream.codecs.layout import Pixels
from nitfstream.format.geo.georeference import Georeference
from nitfstream.format.header import Header
from nitfstream.format.window import Window, ceil_div, intersection
from nitfstream.limits import Limits, check_limit
from nitfstream.parser.events import Event
from nitfstream.parser.state import SpoolFactory
from nitfstream.raster.assembler import ImageAssembler
from nitfstream.raster.reorder import Region, ReorderBuffer, assembled


@dataclass(frozen=True, eq=False)
class Tile:
    """A square of an image, from `tiles` or `atiles`.

    Attributes:
        window: Where the tile lies in the image. With `reduce`, it counts in reduced pixels.
        pixels: An array of (bands, rows, columns), which is the caller's to keep or change.
        transform: The (a, b, c, d, e, f) that maps the tile's own columns and rows to the image's
            `header.crs`, or None if the image has no such map position yet.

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


class Tiles:
    """Turns the events of a file into the tiles of one image, each with its map position."""

    def __init__(self, assembler: ImageAssembler, size: int, overlap: int) -> None:
        self._assembler, self._size, self._overlap = assembler, size, overlap
        self._tiler: _Tiler | None = None
        self._described: Header | None = None
        self._georeference = Georeference()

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
        for window, pixels in self._tiler.ready(assembler.height) if self._tiler else ():
            if self._described != assembler.header:
                self._described, self._georeference = assembler.header, assembler.georeference
            yield Tile(window, pixels, self._georeference.window(window).transform)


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

    def ready(self, height: int | None) -> Iterator[tuple[Window, Pixels]]:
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
            yield window, assembled(parts, window, self._bands)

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
