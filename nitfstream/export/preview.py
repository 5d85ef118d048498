"""A picture of a whole file: its segments in their places (2500C 5.3), between security banners."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from PIL import Image, ImageDraw, ImageFont

from nitfstream.codecs.layout import Pixels
from nitfstream.format.header import NITF20, Header
from nitfstream.format.marking import classification, highest_marking, rank
from nitfstream.format.placement import Position, extent, levels, positions
from nitfstream.format.segments import SegmentKind
from nitfstream.limits import MIB
from nitfstream.parser.events import (
    Event,
    SegmentData,
    SegmentStart,
    so_far,
)
from nitfstream.parser.options import temporary_spool
from nitfstream.parser.selection import Selection
from nitfstream.parser.state import FileSoFar
from nitfstream.raster.display import Display, Stretch, fit_stretch, to_rgba
from nitfstream.raster.overlays import Overlay, overlay_for
from nitfstream.raster.piece import Piece
from nitfstream.raster.reduction import Reduction
from nitfstream.raster.view import View, bears_on_ended_images

# Past this many bytes of finished images, they are kept at half the resolution.
_KEPT_BYTES = 256 * MIB
_LARGEST_LEVEL = 4096
_BANNER_HEIGHT = 22
_FONT_SIZE = 14
_BANNER_COLOURS = {"U": "#007a33", "R": "#502b85", "C": "#0033a0", "S": "#c8102e", "T": "#e06c00"}
_NOT_DRAWN = {
    SegmentKind.GRAPHIC: "CGM graphic",
    SegmentKind.SYMBOL: "symbol",
    SegmentKind.LABEL: "label",
}


@dataclass
class _Layer:
    index: int
    view: View
    reduction: Reduction | None = None


class _Piece(NamedTuple):
    at: int
    """Its place among the file's segments."""
    size: tuple[int, int]
    draw: Callable[[], Image.Image]


class Preview:
    """Takes the events of one file. `draw` shows whatever has arrived."""

    def __init__(self, file: FileSoFar, size: int) -> None:
        self._file = file
        self._size = size
        self._layers: list[_Layer] = []
        self._overlays: dict[int, Overlay] = {}
        self._factor = 1

    def take(self, event: Event) -> None:
        file = self._file = so_far(event)
        match event:
            case SegmentStart(kind=SegmentKind.IMAGE):
                self._make_room()
                self._layers.append(
                    _Layer(
                        event.index, View(Selection(fit=self._size), event.index, temporary_spool)
                    )
                )
            case SegmentStart() if overlay := overlay_for(event.header):
                self._overlays[len(file.segments)] = overlay
            case SegmentData() if overlay := self._overlays.get(len(file.segments)):
                overlay.add(event.raw)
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
    def _header(self) -> Header:
        return self._file.header

    @property
    def _subheaders(self) -> list[Header]:
        return [segment.header for segment in self._file.begun]

    def remarks(self) -> Iterator[str]:
        """What the picture leaves out of a sound file."""
        shown = {layer.index for layer in self._shown()}
        for layer in self._layers:
            if layer.view.is_whole and layer.index not in shown:
                yield f"image {layer.index} is not drawn: its IREP is NODISPLY"
        counts = Counter(header.kind for header in self._subheaders)
        counts -= Counter(each.header.kind for each in self._overlays.values() if each.size)
        for kind, name in _NOT_DRAWN.items():
            if count := counts[kind]:
                yield f"{count} {name}{' is' if count == 1 else 's are'} not drawn"

    def draw(self) -> Image.Image:
        headers = [self._header, *self._subheaders]
        marking = highest_marking(headers)
        colour = _BANNER_COLOURS.get(classification(max(headers, key=rank)) or "", "#555555")
        footer = marking if self.is_whole else f"{marking} (incomplete or damaged)"
        return _between_banners(self._scene(), marking, footer, colour)

    def _add(self, layer: _Layer, piece: Piece) -> None:
        if not layer.reduction:
            display = Display(layer.view.header)
            view, size = layer.view, self._size
            if view.reduce > 1:
                # A codec's level is up to twice too large. Halving it would lose detail, so it is
                # kept for the final resizing, as far as memory allows.
                size = min(2 * size, max(size, _LARGEST_LEVEL))
            shape = (view.height or 0, view.cols)
            layer.reduction = Reduction(display, view.pad, shape, size, self._factor)
        layer.reduction.add(piece)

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

    def _scene(self) -> Image.Image:
        # Images come first in a file, so an image's index is also its place among the segments.
        places = [place or (0, 0) for place in positions(self._subheaders)]
        layers = self._shown()
        pieces = list(_image_pieces(layers, places))
        pieces += (_Piece(at, o.size, o.draw) for at, o in self._overlays.items() if o.size)
        pieces.sort(key=lambda piece: _display_level(self._subheaders[piece.at]))
        boxes = [_box(piece.size, places[piece.at]) for piece in pieces]
        rows, cols = (1, 1) if layers else extent(self._subheaders)
        lefts, tops, rights, bottoms = zip((0, 0, cols or 1, rows or 1), *boxes, strict=True)
        left, top = min(lefts), min(tops)
        width, height = max(rights) - left, max(bottoms) - top
        factor = -(-max(width, height) // self._size)
        background = None if self._header.version == NITF20 else self._header.fbkgc
        size = (-(-width // factor), -(-height // factor))
        scene = Image.new("RGB", size, tuple(background or (0, 0, 0)))
        for piece, box in zip(pieces, boxes, strict=True):
            x0, y0, x1, y1 = (
                -((origin - edge) // factor)
                for edge, origin in zip(box, (left, top) * 2, strict=True)
            )
            if x1 > x0 and y1 > y0:
                fitted = piece.draw().resize((x1 - x0, y1 - y0), Image.Resampling.BILINEAR)
                scene.paste(fitted, (x0, y0), fitted)
        return scene


def _display_level(subheader: Header) -> int:
    own = levels(subheader)
    return (own.display or 0) if own else 0


def _box(size: tuple[int, int], place: Position) -> tuple[int, int, int, int]:
    (width, height), (row, col) = size, place
    return col, row, col + width, row + height


def _image_pieces(layers: list[_Layer], places: list[Position]) -> Iterator[_Piece]:
    """Segments of one form in one column are parts of one image, and share their stretch."""
    parts, alike = [], defaultdict(list)
    for layer in layers:
        assert layer.reduction
        header = layer.view.header
        form = places[layer.index][1], header.ncols, header.pvtype, header.abpp, header.irep
        result = layer.reduction.result(layer.view.rows)
        parts.append((result, form, layer.reduction.display.stretch))
        if not layer.reduction.display.stretch:
            alike[form].append(result)
    stretches = {form: fit_stretch(results) for form, results in alike.items()}
    for layer, (result, form, fixed) in zip(layers, parts, strict=True):
        size = layer.view.header.ncols, layer.view.window.height
        yield _Piece(layer.index, size, partial(_picture, *result, fixed or stretches[form]))


def _picture(values: Pixels, opacity: Pixels, stretch: Stretch) -> Image.Image:
    return Image.fromarray(to_rgba(values, opacity, stretch))


def _between_banners(scene: Image.Image, header: str, footer: str, colour: str) -> Image.Image:
    """The picture is widened rather than a marking cut."""
    font = ImageFont.load_default(_FONT_SIZE)
    width = max(scene.width, int(font.getlength(footer)) + _BANNER_HEIGHT)
    picture = Image.new("RGB", (width, scene.height + 2 * _BANNER_HEIGHT), colour)
    picture.paste(scene, ((width - scene.width) // 2, _BANNER_HEIGHT))
    pen = ImageDraw.Draw(picture)
    for text, top in ((header, 0), (footer, picture.height - _BANNER_HEIGHT)):
        pen.text((width / 2, top + _BANNER_HEIGHT / 2), text, "white", font, anchor="mm")
    return picture
