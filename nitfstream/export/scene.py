"""`Scene`: the images and overlays of a file, averaged down as they arrive, and drawn together."""

import functools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Literal, TypeAlias

from PIL import Image

from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.pixel_format import RGB, Band, PixelFormat
from nitfstream.format.ccs import background, positions
from nitfstream.format.cgm.shapes import Box, Rgb
from nitfstream.format.header import Header
from nitfstream.format.security import highest_marking
from nitfstream.format.segments import OVERLAID, SegmentKind
from nitfstream.format.window import ceil_div
from nitfstream.limits import METAFILE_BYTES, MIB
from nitfstream.parser.events import Event, SegmentData, SegmentStart, state_of
from nitfstream.parser.state import EVERYTHING, FileState, Selection
from nitfstream.raster.assembler import ImageAssembler, bears_on_ended_images, check_image_exists
from nitfstream.raster.display import Display, Stretch, fit_stretch, to_rgba
from nitfstream.raster.rasterize import Canvas
from nitfstream.raster.reorder import Region
from nitfstream.raster.thumbnail import Figure, Reduction, Sample, compose
from nitfstream.spool import open_spool

if TYPE_CHECKING:  # Most files have no graphics.
    from nitfstream.raster.overlays import Overlay


Contrast: TypeAlias = tuple[float, float] | Literal["log"] | None
"""The percentiles to show as black and as white, "log", or None for the image's own way."""

# Past this many bytes of finished images, they are kept at half the resolution.
_KEPT_BYTES = 256 * MIB
_LARGEST_LEVEL = 4096


@dataclass(eq=False, repr=False)
class _Layer:
    """One image of the scene."""

    index: int
    assembler: ImageAssembler
    reduction: Reduction | None = None
    sample: Sample | None = None
    """Stored values, kept for as long as a trailer may change the image's subheader."""

    @property
    def pixel_format(self) -> PixelFormat:
        """The image's pixel format, in which three chosen bands are red, green and blue."""
        stored = self.assembler.pixel_format
        if len(self.assembler.selection.bands or ()) != len(RGB):
            return stored
        pairs = zip(stored.bands, RGB, strict=True)
        return replace(stored, bands=tuple(Band(c, tables=band.tables) for band, c in pairs))

    def result(self, size: int) -> tuple[tuple[Pixels, Pixels], Box, Stretch | None]:
        """Return display values with their opacity, their box, and the format's own stretch."""
        assert self.reduction
        assembler, reduction, rows = self.assembler, self.reduction, self.assembler.rows
        now, then = (
            replace(each, pad=None) for each in (self.pixel_format, reduction.display.pixel_format)
        )
        scale = assembler.reduce
        if self.sample and now != then:
            scale *= self.sample.step
            rows, cols = (ceil_div(side, self.sample.step) for side in (rows, assembler.cols))
            reduction = Reduction(
                Display(self.pixel_format),
                assembler.pixel_format.no_data,
                (rows, cols),
                size,
                1,
            )
            for region in self.sample.regions:
                reduction.add(region)
        result, (bottom, right) = reduction.result(rows), reduction.extent(rows)
        _, _, height, width = assembler.window
        box = Box(0, 0, min(right * scale, width), min(bottom * scale, height))
        return result, box, reduction.display.stretch


class Scene:
    """The images and overlays of one file, from its events. `draw` shows whatever has arrived."""

    def __init__(
        self,
        file: FileState,
        size: int,
        selection: Selection = EVERYTHING,
        stretch: Contrast = None,
    ) -> None:
        """A `selection` that names an image leaves out the other images and the overlays."""
        if selection.image is not None:
            check_image_exists(file, selection.image)
        self._file = file
        self._size = size
        self._selection, self._stretch = replace(selection, fit=size), stretch
        self._layers: list[_Layer] = []
        # By index among the segments, the data of each graphic, symbol and label.
        self._overlays: dict[int, bytearray] = {}
        self._room = file.limits.metadata_bytes
        self._spool = functools.partial(open_spool, limits=file.limits)
        self._not_kept: set[int] = set()
        self._factor = 1

    def take(self, event: Event) -> None:
        file = self._file = state_of(event)
        match event:
            case SegmentStart(kind=SegmentKind.IMAGE) if self._selection.includes(event.index):
                self._make_room()
                self._layers.append(
                    _Layer(
                        event.index,
                        ImageAssembler(self._selection, event.index, self._spool),
                    )
                )
            case SegmentStart() if event.kind in OVERLAID and self._selection.image is None:
                self._overlays[len(file.segments)] = bytearray()
            case SegmentData() if len(file.segments) in self._overlays:
                self._keep(len(file.segments), event.raw)
        for layer in self._layers if bears_on_ended_images(event) else self._layers[-1:]:
            for region in layer.assembler.regions(event):
                self._add(layer, region)

    @property
    def is_whole(self) -> bool:
        return self._file.has_ended and not any(self.faults())

    def faults(self) -> Iterator[str]:
        """Yield a message for each image that is cut or damaged."""
        for layer in self._layers:
            if not layer.assembler.is_whole:
                yield f"image {layer.index}: {layer.assembler.describe_missing()}"

    @property
    def headers(self) -> list[Header]:
        """The file's header, and then the subheader of each segment that has begun."""
        return [self._file.header, *(segment.header for segment in self._file.begun)]

    @property
    def marking(self) -> str:
        return highest_marking(self.headers)

    @property
    def has_pixels(self) -> bool:
        return bool(self._shown())

    def draw(self, backdrop: Rgb | None = None) -> tuple[Image.Image, list[str]]:
        """Return the scene, and warnings of what it leaves out apart from the `faults`.

        A `backdrop` takes the place of the file's background colour.
        """
        header, *subheaders = self.headers
        layers = self._shown()
        shown = {layer.index for layer in layers}
        warnings = [
            f"image {layer.index} is not drawn: its IREP is NODISPLY"
            for layer in self._layers
            if layer.assembler.is_whole and layer.index not in shown
        ]
        overlays = dict(self._drawable(subheaders))
        figures = list(_image_figures(layers, subheaders, self._size, self._stretch))
        figures += (Figure(at, each.box, each.paint) for at, each in overlays.items() if each.box)
        scene = compose(subheaders, figures, backdrop or background(header), self._size)
        segments = self._file.begun
        for at, overlay in overlays.items():
            losses = overlay.losses
            if at in self._not_kept:
                limit = self._file.limits.metadata_bytes
                losses = [f"it is not drawn in full, as metadata_bytes = {limit:,}"]
            warnings += (f"{segments[at].kind} {segments[at].index}: {loss}" for loss in losses)
        return scene, warnings

    def _keep(self, at: int, data: bytes) -> None:
        # One byte more than is read of a metafile shows that there is more.
        data = data[: METAFILE_BYTES + 1 - len(self._overlays[at])]
        if len(data) > self._room:
            self._not_kept.add(at)
            data = data[: self._room]
        self._overlays[at] += data
        self._room -= len(data)

    def _drawable(self, subheaders: list[Header]) -> Iterator[tuple[int, "Overlay"]]:
        """Yield each overlay with its index among the segments, as the trailer leaves it."""
        late = {segment.offset: start for segment, start in self._file.late_data()}
        segments = self._file.begun
        for at, data in self._overlays.items():
            from nitfstream.raster.overlays import overlay_for

            start = late.get(segments[at].offset, b"")
            yield at, overlay_for(subheaders[at], start + data[len(start) :])

    def _add(self, layer: _Layer, region: Region) -> None:
        if not layer.reduction:
            display = Display(layer.pixel_format)
            assembler, size = layer.assembler, self._size
            factor = ceil_div(max(assembler.window.height, assembler.window.width), size)
            if factor % assembler.reduce:
                # Whole cells of this level would be coarser than the picture's pixels. So it keeps
                # its detail for the final resizing, as far as memory allows.
                size = min(2 * size, max(size, _LARGEST_LEVEL))
            shape = (assembler.height or 0, assembler.cols)
            layer.reduction = Reduction(
                display, assembler.pixel_format.no_data, shape, size, self._factor
            )
            layer.sample = Sample() if assembler.may_be_provisional else None
        layer.reduction.add(region)
        if layer.sample:
            layer.sample.add(region)

    def _make_room(self) -> None:
        kept = [layer.reduction for layer in self._layers if layer.reduction]
        if len(kept) > 1 and sum(reduction.nbytes for reduction in kept) > _KEPT_BYTES:
            self._factor *= 2
            for reduction in kept:
                reduction.halve()

    def _shown(self) -> list[_Layer]:
        """Return the images to draw. Those marked NODISPLY count only if there is no other."""
        layers = [layer for layer in self._layers if layer.reduction]
        return [layer for layer in layers if layer.assembler.header.irep != "NODISPLY"] or layers


def _image_figures(
    layers: list[_Layer], subheaders: list[Header], size: int, stretch: Contrast
) -> Iterator[Figure]:
    """Yield a figure for each image. Segments of one form in one column share their stretch."""
    # Images come first in a file, so an image's number is also its index among the segments.
    origins = [each or (0, 0) for each in positions(subheaders)]
    parts, alike = [], defaultdict(list)
    for layer in layers:
        header = layer.assembler.header
        form = origins[layer.index][1], header.ncols, header.pvtype, header.abpp, header.irep
        result, reached, fixed = layer.result(size)
        fixed = None if stretch else fixed
        key = form, stretch == "log" if stretch else layer.pixel_format.is_radar
        parts.append((result, reached, key, fixed))
        if not fixed:
            alike[key].append(result)
    percentiles = [stretch] if isinstance(stretch, tuple) else []
    stretches = {key: fit_stretch(it, *percentiles, is_log=key[1]) for key, it in alike.items()}
    for layer, (result, reached, key, fixed) in zip(layers, parts, strict=True):
        box = Box(0, 0, layer.assembler.window.width, layer.assembler.window.height)
        if layer.assembler.selection.image is not None:  # Alone, it fills the picture.
            row, col = origins[layer.index]
            box, reached = box.moved(-row, -col), reached.moved(-row, -col)
        yield Figure(layer.index, box, partial(_paint, *result, fixed or stretches[key], reached))


def _paint(values: Pixels, opacity: Pixels, stretch: Stretch, box: Box, canvas: Canvas) -> None:
    canvas.place(Image.fromarray(to_rgba(values, opacity, stretch)), box)
