"""`preview` and `Previewer`: a picture of a whole file, as a PNG or a JPEG.

Images are averaged down as they arrive, and graphics, symbols and labels are laid over them.

Invariants:

- The picture carries the file's highest security marking in its text, and usually in banners.
- The picture of a cut or damaged file says so, and never replaces that of a whole one.
  Only `every`, with `force`, replaces an earlier picture before this file is known to be whole.
- The picture never replaces the file that it shows.
"""

import contextlib
import copy
import functools
import io
import os
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from nitfstream import diagnostics
from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.pixel_format import PixelFormat
from nitfstream.errors import FormatError, LinkError, UsageError
from nitfstream.export.periodic import PeriodicFile
from nitfstream.export.png import write_png
from nitfstream.format.ccs import background, positions
from nitfstream.format.cgm.shapes import Box, Rgb
from nitfstream.format.header import Header
from nitfstream.format.security import BANNER_NAME, CLASSIFICATION_NAMES, highest_marking
from nitfstream.format.segments import OVERLAID, SegmentKind
from nitfstream.format.window import ceil_div
from nitfstream.limits import METAFILE_BYTES, MIB, Limits
from nitfstream.parser.events import Event, FileStart, SegmentData, SegmentStart, state_of
from nitfstream.parser.state import FileState, Selection
from nitfstream.pipeline.consumer import (
    BuiltIn,
    Needs,
    RunContext,
    Want,
    is_fault_of_input,
    pixels_of,
)
from nitfstream.pipeline.run import run
from nitfstream.raster.assembler import ImageAssembler, bears_on_ended_images
from nitfstream.raster.display import Display, Stretch, fit_stretch, to_rgba
from nitfstream.raster.rasterize import Canvas
from nitfstream.raster.reorder import Region
from nitfstream.raster.thumbnail import Figure, Reduction, Sample, compose
from nitfstream.spool import open_spool
from nitfstream.transport.atomic import partial_name
from nitfstream.transport.sinks import PICTURE_SUFFIXES, ByteSink, Sink, as_sink
from nitfstream.transport.sources import Source

if TYPE_CHECKING:  # Most files have no graphics.
    from nitfstream.raster.overlays import Overlay


# Past this many bytes of finished images, they are kept at half the resolution.
_KEPT_BYTES = 256 * MIB
_LARGEST_LEVEL = 4096
_BANNER_HEIGHT = 22
_FONT_SIZE = 14
_BANNER_COLOURS = {"U": "#007a33", "R": "#502b85", "C": "#0033a0", "S": "#c8102e", "T": "#e06c00"}
_UNKNOWN_COLOUR = "#555555"
INCOMPLETE = "incomplete or damaged"
ARRIVING = "still arriving"
_JPEG_QUALITY = 90
USUAL_SIZE = 1600
SIZES = range(16, 8193)
_JPEG_SUFFIXES = ".jpg", ".jpeg"


class Previewer(BuiltIn):
    """A consumer for `run` and `arun` that draws the first file as a picture.

    The arguments and errors are those of `preview`. If the input is cut or damaged, a picture of
    what arrived is stored with "partial" in its name, such as `thumb.partial.png`.

    Examples:
        >>> import io, nitfstream, numpy, os
        >>> nitfstream.write(file := io.BytesIO(), numpy.ones((600, 800), "uint8"))
        >>> _ = nitfstream.run(file.getvalue(), nitfstream.Previewer("thumb.png", size=256))
        >>> os.path.exists("thumb.png")
        True
    """

    _renames_partial = True

    def __init__(
        self,
        target: Sink,
        *,
        size: int = USUAL_SIZE,
        banners: bool = True,
        every: float | None = None,
        force: bool = False,
    ) -> None:
        if size not in SIZES:
            raise UsageError(f"size is {size!r}, expected {SIZES[0]} to {SIZES[-1]} pixels")
        self._target = as_sink(target, force=force)
        self._target.check_free()
        # A pipe cannot be read again, so fail now and not after it.
        if (path := self._target.local_path) and not os.path.isdir(path.parent):
            raise FileNotFoundError(f"there is no folder {path.parent}")
        self.needs = Needs(Selection(fit=size), every_byte=False)
        self._size, self._banners = size, banners
        suffix = self._target.suffix
        if suffix in PICTURE_SUFFIXES and suffix not in (".png", *_JPEG_SUFFIXES):
            diagnostics.warn(
                f"the preview is written as PNG, though its name ends in {suffix}; "
                "use extract for GeoTIFF or npy"
            )
        self._scene: Scene | None = None
        self._interim = None if every is None else PeriodicFile(self._target, every, self._so_far)

    def start(self, context: RunContext) -> None:
        self._target.check_is_not(context.source)
        super().start(context)

    def take(self, event: Event, /) -> None:
        if isinstance(event, FileStart):
            self._scene = Scene(state_of(event), self._size)
        elif self._scene:
            with self._interim.changing() if self._interim else contextlib.nullcontext():
                self._scene.take(event)

    def finish(self, error: BaseException | None, /) -> None:
        if self._interim:
            self._interim.stop()
        try:
            self._write_last(error)
        finally:
            if self._interim:
                self._interim.remove()

    def _so_far(self) -> bytes | None:
        scene = self._scene
        return (
            self._picture(scene, scene.draw()[0], ARRIVING) if scene and scene.has_pixels else None
        )

    def _picture(self, scene: "Scene", drawn: Image.Image, note: str | None) -> bytes:
        as_jpeg = self._target.suffix in _JPEG_SUFFIXES
        return marked_picture(drawn, scene.marking, note, banners=self._banners, as_jpeg=as_jpeg)

    def _write_last(self, error: BaseException | None) -> None:
        preview, self._scene = self._scene, None
        is_interrupt = isinstance(error, KeyboardInterrupt) and not self._renames_partial
        if preview is None or (error and not (is_interrupt or is_fault_of_input(error))):
            return
        faults, target = list(preview.faults()), self._target
        is_ours = bool(self._interim and self._interim.is_written)
        is_aside = bool(error or faults) and (
            self._renames_partial or (not is_ours and target.exists())
        )
        if is_aside:
            # A stream has no name that could tell a part from a whole, so it gets nothing.
            target = _partial_beside(target) or as_sink(io.BytesIO())
            target.check_is_not(self.context.source)
        elif is_ours:
            target = copy.copy(target)
            target.force = True
        scene, warnings = preview.draw()
        picture = self._picture(preview, scene, None if preview.is_whole else INCOMPLETE)
        with self.context.open(target) as sink:
            sink.write(picture)
            sink.flush()
        if not is_aside:
            self._interim = None  # The name now holds the last picture, which stays.
        if is_aside and not self._renames_partial:
            diagnostics.warn(f"{self._target.name} is kept, and what arrived is in {target.name}")
        elif not (error or faults) and (stale := _partial_beside(target)):
            with contextlib.suppress(LinkError):  # A store may allow writing and no more.
                if stale.exists():
                    diagnostics.warn(f"{stale.name} is left from an earlier run")
        for warning in [*(faults if error else ()), *warnings]:
            diagnostics.warn(warning)
        if faults and not error:
            raise FormatError("; ".join(faults))

    def wants(self, event: Event) -> Want:
        if isinstance(event, SegmentData) and event.kind in OVERLAID:
            return Want.BYTES
        return pixels_of(self.needs.selection, event)


class _SameNamePreviewer(Previewer):
    """Draws a cut file under the given name, if that is free, as the caller gets the error."""

    _renames_partial = False


def preview(
    source: Source,
    target: Sink,
    *,
    size: int = USUAL_SIZE,
    banners: bool = True,
    every: float | None = None,
    force: bool = False,
    limits: Limits | None = None,
) -> None:
    """Draw what the first file of a source looks like, under its security marking.

    Of a cut or damaged file, what arrived is drawn and labelled so, and then the call raises. If
    the target exists, it is kept, and that picture gets "partial" in its name.

    Args:
        source: A path, URL, `Link`, bytes, binary file or iterable of bytes.
        target: The path or binary file that gets the picture. It is a JPEG if its name ends in
            .jpg or .jpeg, and otherwise a PNG.
        size: The scene is reduced until no side has more pixels than this.
        banners: Whether to show the marking above and below the scene. It is always in the
            picture's text.
        every: Replace the picture after this many seconds, again and again, while the file
            arrives. The target must then be a local path.
        force: Whether to replace a file that exists.
        limits: Bounds on the memory and disk that a file may ask for.

    Raises:
        FileExistsError: The target exists, and `force` is not given.
        NitfError: The input is cut or damaged.
        UsageError: The target is the source's own file.

    Examples:
        >>> import io, nitfstream, numpy
        >>> nitfstream.write(file := io.BytesIO(), numpy.ones((600, 800), "uint8"))
        >>> nitfstream.preview(file.getvalue(), picture := io.BytesIO(), size=256)
        >>> picture.getvalue()[1:4]
        b'PNG'
    """
    previewer = _SameNamePreviewer(target, size=size, banners=banners, every=every, force=force)
    run(source, previewer, limits=limits)


def _partial_beside(target: ByteSink) -> ByteSink | None:
    return target.with_name(partial_name(Path(target.name)).name)


@dataclass
class _Layer:
    """One image of the scene."""

    index: int
    assembler: ImageAssembler
    reduction: Reduction | None = None
    sample: Sample | None = None
    """Stored values, kept for as long as a trailer may change the image's subheader."""

    def result(self, size: int) -> tuple[tuple[Pixels, Pixels], Box, Stretch | None]:
        """Return display values with their opacity, their box, and the format's own stretch."""
        assert self.reduction
        assembler, reduction, rows = self.assembler, self.reduction, self.assembler.rows
        now, then = (
            replace(each, pad=None)
            for each in (assembler.pixel_format, reduction.display.pixel_format)
        )
        scale = assembler.reduce
        if self.sample and now != then:
            scale *= self.sample.step
            rows, cols = (ceil_div(side, self.sample.step) for side in (rows, assembler.cols))
            reduction = Reduction(
                Display(assembler.pixel_format),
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

    def __init__(self, file: FileState, size: int) -> None:
        self._file = file
        self._size = size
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
            case SegmentStart(kind=SegmentKind.IMAGE):
                self._make_room()
                self._layers.append(
                    _Layer(
                        event.index,
                        ImageAssembler(Selection(fit=self._size), event.index, self._spool),
                    )
                )
            case SegmentStart() if event.kind in OVERLAID:
                self._overlays[len(file.segments)] = bytearray()
            case SegmentData() if event.kind in OVERLAID:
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
        figures = list(_image_figures(layers, subheaders, self._size))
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
            display = Display(layer.assembler.pixel_format)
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


def _image_figures(layers: list[_Layer], subheaders: list[Header], size: int) -> Iterator[Figure]:
    """Yield a figure for each image. Segments of one form in one column share their stretch."""
    # Images come first in a file, so an image's number is also its index among the segments.
    origins = [each or (0, 0) for each in positions(subheaders)]
    parts, alike = [], defaultdict(list)
    for layer in layers:
        header = layer.assembler.header
        form = origins[layer.index][1], header.ncols, header.pvtype, header.abpp, header.irep
        result, reached, fixed = layer.result(size)
        key = form, layer.assembler.pixel_format.is_radar
        parts.append((result, reached, key, fixed))
        if not fixed:
            alike[key].append(result)
    stretches = {key: fit_stretch(results, is_log=key[1]) for key, results in alike.items()}
    for layer, (result, reached, key, fixed) in zip(layers, parts, strict=True):
        box = Box(0, 0, layer.assembler.header.ncols, layer.assembler.window.height)
        yield Figure(layer.index, box, partial(_paint, *result, fixed or stretches[key], reached))


def _paint(values: Pixels, opacity: Pixels, stretch: Stretch, box: Box, canvas: Canvas) -> None:
    canvas.place(Image.fromarray(to_rgba(values, opacity, stretch)), box)


def banner_colour(marking: str) -> str:
    level = marking.partition("//")[0]
    colours = (_BANNER_COLOURS[c] for c, name in CLASSIFICATION_NAMES.items() if name == level)
    return next(colours, _UNKNOWN_COLOUR)


def marked_picture(
    scene: Image.Image, marking: str, note: str | None, *, banners: bool, as_jpeg: bool
) -> bytes:
    """Return the encoded picture. A `note` says why it does not show the whole file."""
    footer = f"{marking} ({note})" if note else marking
    if banners:
        scene = _between_banners(scene, marking, footer, banner_colour(marking))
    file = io.BytesIO()
    if as_jpeg:
        # Colour at full resolution keeps thin lines and letters sharp.
        scene.save(file, "JPEG", quality=_JPEG_QUALITY, subsampling=0, comment=footer)
    else:
        texts = {BANNER_NAME: marking} | ({"Warning": note} if note else {})
        pixels = np.asarray(scene).transpose(2, 0, 1)
        rgb = PixelFormat.usual(3, pixels.dtype)
        write_png(file, (scene.height, scene.width), rgb, [pixels], texts, has_alpha=False)
    return file.getvalue()


def _between_banners(scene: Image.Image, header: str, footer: str, colour: str) -> Image.Image:
    """Return the scene between two banners, widened if a marking would otherwise be cut."""
    font = ImageFont.load_default(_FONT_SIZE)
    width = max(scene.width, int(font.getlength(footer)) + _BANNER_HEIGHT)
    picture = Image.new("RGB", (width, scene.height + 2 * _BANNER_HEIGHT), colour)
    picture.paste(scene, ((width - scene.width) // 2, _BANNER_HEIGHT))
    pen = ImageDraw.Draw(picture)
    for text, top in ((header, 0), (footer, picture.height - _BANNER_HEIGHT)):
        pen.text((width / 2, top + _BANNER_HEIGHT / 2), text, "white", font, anchor="mm")
    return picture
