"""A picture of a whole file, from its images as they arrive and from what is laid over them."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

from PIL import Image

from nitfstream.codecs.layout import Pixels
from nitfstream.format.cgm.shapes import Box
from nitfstream.format.header import Header
from nitfstream.format.placement import background, positions
from nitfstream.format.segments import OVERLAID, SegmentKind
from nitfstream.limits import METAFILE_BYTES, MIB
from nitfstream.parser.events import Event, SegmentData, SegmentStart, so_far
from nitfstream.parser.selection import Selection
from nitfstream.parser.state import FileSoFar
from nitfstream.raster.display import Display, Stretch, fit_stretch, to_rgba
from nitfstream.raster.drawing.canvas import Canvas
from nitfstream.raster.piece import Piece
from nitfstream.raster.reduction import Reduction
from nitfstream.raster.sampling import Sample
from nitfstream.raster.scene import Figure, compose
from nitfstream.raster.view import View, bears_on_ended_images
from nitfstream.spool import open_spool

if TYPE_CHECKING:  # Most files have no graphics.
    from nitfstream.raster.overlays import Overlay

# Past this many bytes of finished images, they are kept at half the resolution.
_KEPT_BYTES = 256 * MIB
_LARGEST_LEVEL = 4096


@dataclass
class _Layer:
    index: int
    view: View
    reduction: Reduction | None = None
    sample: Sample | None = None
    """Kept for as long as a trailer may change the image's subheader."""

    def result(self, size: int) -> tuple[tuple[Pixels, Pixels], Stretch | None]:
        """Display values with their opacity, and the stretch if the image's form fixes one."""
        assert self.reduction
        view, reduction, rows = self.view, self.reduction, self.view.rows
        now, then = (replace(each, pad=None) for each in (view.meaning, reduction.display.meaning))
        if self.sample and now != then:
            rows, cols = (-(-side // self.sample.step) for side in (rows, view.cols))
            reduction = Reduction(Display(view.meaning), view.pad, (rows, cols), size, 1)
            for piece in self.sample.pieces:
                reduction.add(piece)
        return reduction.result(rows), reduction.display.stretch


class Preview:
    """Takes the events of one file. `draw` shows whatever has arrived."""

    def __init__(self, file: FileSoFar, size: int) -> None:
        self._file = file
        self._size = size
        self._layers: list[_Layer] = []
        # By place among the segments, the data of each graphic, symbol and label.
        self._overlays: dict[int, bytearray] = {}
        self._room = file.limits.metadata_bytes
        self._not_kept: set[int] = set()
        self._factor = 1

    def take(self, event: Event) -> None:
        file = self._file = so_far(event)
        match event:
            case SegmentStart(kind=SegmentKind.IMAGE):
                self._make_room()
                self._layers.append(
                    _Layer(event.index, View(Selection(fit=self._size), event.index, open_spool))
                )
            case SegmentStart() if event.kind in OVERLAID:
                self._overlays[len(file.segments)] = bytearray()
            case SegmentData() if event.kind in OVERLAID:
                self._keep(len(file.segments), event.raw)
        for layer in self._layers if bears_on_ended_images(event) else self._layers[-1:]:
            for piece in layer.view.pieces(event):
                self._add(layer, piece)

    @property
    def is_whole(self) -> bool:
        return self._file.has_ended and not any(self.faults())

    def faults(self) -> Iterator[str]:
        """The images that are cut or damaged."""
        for layer in self._layers:
            if not layer.view.is_whole:
                yield f"image {layer.index}: {layer.view.shortfall()}"

    @property
    def headers(self) -> list[Header]:
        """The file's header, and then the subheader of each segment that has begun."""
        return [self._file.header, *(segment.header for segment in self._file.begun)]

    def draw(self) -> tuple[Image.Image, list[str]]:
        """The scene, and what it leaves out apart from the `faults`."""
        header, *subheaders = self.headers
        layers = self._shown()
        shown = {layer.index for layer in layers}
        remarks = [
            f"image {layer.index} is not drawn: its IREP is NODISPLY"
            for layer in self._layers
            if layer.view.is_whole and layer.index not in shown
        ]
        overlays = dict(self._drawable(subheaders))
        figures = list(_image_figures(layers, subheaders, self._size))
        figures += (Figure(at, each.box, each.paint) for at, each in overlays.items() if each.box)
        scene = compose(subheaders, figures, background(header), self._size)
        segments = self._file.begun
        for at, overlay in overlays.items():
            losses = overlay.losses
            if at in self._not_kept:
                limit = self._file.limits.metadata_bytes
                losses = [f"it is not drawn in full, as metadata_bytes = {limit:,}"]
            remarks += (f"{segments[at].kind} {segments[at].index}: {loss}" for loss in losses)
        return scene, remarks

    def _keep(self, at: int, data: bytes) -> None:
        # One byte more than is read of a metafile shows that there is more.
        data = data[: METAFILE_BYTES + 1 - len(self._overlays[at])]
        if len(data) > self._room:
            self._not_kept.add(at)
            data = data[: self._room]
        self._overlays[at] += data
        self._room -= len(data)

    def _drawable(self, subheaders: list[Header]) -> Iterator[tuple[int, "Overlay"]]:
        """The overlays, as the trailer leaves them."""
        late = {segment.offset: start for segment, start in self._file.late_data()}
        segments = self._file.begun
        for at, data in self._overlays.items():
            from nitfstream.raster.overlays import overlay_for

            start = late.get(segments[at].offset, b"")
            yield at, overlay_for(subheaders[at], start + data[len(start) :])

    def _add(self, layer: _Layer, piece: Piece) -> None:
        if not layer.reduction:
            display = Display(layer.view.meaning)
            view, size = layer.view, self._size
            factor = -(-max(view.window.height, view.window.width) // size)
            if factor % view.reduce:
                # Whole cells of this level would be coarser than the picture's pixels. So it keeps
                # its detail for the final resizing, as far as memory allows.
                size = min(2 * size, max(size, _LARGEST_LEVEL))
            shape = (view.height or 0, view.cols)
            layer.reduction = Reduction(display, view.pad, shape, size, self._factor)
            layer.sample = Sample() if view.may_be_provisional else None
        layer.reduction.add(piece)
        if layer.sample:
            layer.sample.add(piece)

    def _make_room(self) -> None:
        kept = [layer.reduction for layer in self._layers if layer.reduction]
        if len(kept) > 1 and sum(reduction.nbytes for reduction in kept) > _KEPT_BYTES:
            self._factor *= 2
            for reduction in kept:
                reduction.halve()

    def _shown(self) -> list[_Layer]:
        """Data marked NODISPLY, such as complex radar, is drawn only if there is nothing else."""
        layers = [layer for layer in self._layers if layer.reduction]
        return [layer for layer in layers if layer.view.header.irep != "NODISPLY"] or layers


def _image_figures(layers: list[_Layer], subheaders: list[Header], size: int) -> Iterator[Figure]:
    """Segments of one form in one column are parts of one image, and share their stretch."""
    # Images come first in a file, so an image's index is also its place among the segments.
    places = [place or (0, 0) for place in positions(subheaders)]
    parts, alike = [], defaultdict(list)
    for layer in layers:
        header = layer.view.header
        form = places[layer.index][1], header.ncols, header.pvtype, header.abpp, header.irep
        result, fixed = layer.result(size)
        parts.append((result, form, fixed))
        if not fixed:
            alike[form].append(result)
    stretches = {form: fit_stretch(results) for form, results in alike.items()}
    for layer, (result, form, fixed) in zip(layers, parts, strict=True):
        box = Box(0, 0, layer.view.header.ncols, layer.view.window.height)
        yield Figure(layer.index, box, partial(_paint, *result, fixed or stretches[form], box))


def _paint(values: Pixels, opacity: Pixels, stretch: Stretch, box: Box, canvas: Canvas) -> None:
    canvas.place(Image.fromarray(to_rgba(values, opacity, stretch)), box)
