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
import io
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import SupportsFloat

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from nitfstream import diagnostics
from nitfstream.codecs.pixel_format import PixelFormat
from nitfstream.errors import FormatError, LinkError, UsageError
from nitfstream.export.periodic import PeriodicFile
from nitfstream.export.png import write_png
from nitfstream.export.scene import Contrast, Scene
from nitfstream.format.security import BANNER_NAME, CLASSIFICATION_NAMES
from nitfstream.format.segments import OVERLAID
from nitfstream.limits import Limits
from nitfstream.parser.events import Event, FileStart, SegmentData, state_of
from nitfstream.parser.state import Selection
from nitfstream.pipeline.consumer import (
    BuiltIn,
    Needs,
    RunContext,
    Want,
    is_fault_of_input,
    pixels_of,
)
from nitfstream.pipeline.run import run
from nitfstream.transport.atomic import partial_name
from nitfstream.transport.sinks import PICTURE_SUFFIXES, ByteSink, Sink, as_sink
from nitfstream.transport.sources import Source

_BANNER_HEIGHT = 22
_FONT_SIZE = 14
_BANNER_COLOURS = {"U": "#007a33", "R": "#502b85", "C": "#0033a0", "S": "#c8102e", "T": "#e06c00"}
_UNKNOWN_COLOUR = "#555555"
INCOMPLETE = "incomplete or damaged"
ARRIVING = "still arriving"
_JPEG_QUALITY = 90
USUAL_SIZE = 1600
SIZES = range(16, 8193)
# A live preview is at most this many rows behind an uncompressed block that is still arriving.
_LIVE_ROWS = 16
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
        image: int | None = None,
        window: Sequence[int] | None = None,
        bands: Sequence[int] | None = None,
        stretch: Contrast = None,
        banners: bool = True,
        every: float | None = None,
        force: bool = False,
    ) -> None:
        if size not in SIZES:
            raise UsageError(f"size is {size!r}, expected {SIZES[0]} to {SIZES[-1]} pixels")
        selection = Selection.of(
            0 if image is None and window is not None else image, window, bands
        )
        if selection.bands and len(selection.bands) not in (1, 3):
            raise UsageError(f"bands is {bands!r}, expected one band, or red, green and blue")
        self._stretch = checked_stretch(stretch)
        self._target = as_sink(target, force=force)
        self._target.check_free()
        # A pipe cannot be read again, so fail now and not after it.
        if (path := self._target.local_path) and not os.path.isdir(path.parent):
            raise FileNotFoundError(f"there is no folder {path.parent}")
        self.needs = Needs(
            replace(selection, fit=size),
            every_byte=False,
            any_blocks=True,
            row_step=0 if every is None else _LIVE_ROWS,
        )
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
            self._scene = Scene(state_of(event), self._size, self.needs.selection, self._stretch)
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

    def _picture(self, scene: Scene, drawn: Image.Image, note: str | None) -> bytes:
        as_jpeg = self._target.suffix in _JPEG_SUFFIXES
        return marked_picture(drawn, scene.marking, note, banners=self._banners, as_jpeg=as_jpeg)

    def _write_last(self, error: BaseException | None) -> None:
        preview, self._scene = self._scene, None
        is_interrupt = isinstance(error, KeyboardInterrupt) and not self._renames_partial
        if preview is None or (error and not (is_interrupt or is_fault_of_input(error))):
            return
        if isinstance(error, UsageError) and not preview.has_pixels:
            return  # The file has no such image, window or band.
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
            return Want.BYTES if self.needs.selection.image is None else Want.NOTHING
        return pixels_of(self.needs.selection, event)


class _SameNamePreviewer(Previewer):
    """Draws a cut file under the given name, if that is free, as the caller gets the error."""

    _renames_partial = False


def preview(
    source: Source,
    target: Sink,
    *,
    size: int = USUAL_SIZE,
    image: int | None = None,
    window: Sequence[int] | None = None,
    bands: Sequence[int] | None = None,
    stretch: Contrast = None,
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
        image: Draw only this image, numbered from 0, with nothing laid over it.
        window: Draw only this (row, col, height, width) of `image`, or else of the first image.
        bands: One band to show alone, or three to show as red, green and blue.
        stretch: The two percentiles to show as black and as white, or "log" for a logarithmic
            scale. The default depends on the kind of image.
        banners: Whether to show the marking above and below the scene. It is always in the
            picture's text.
        every: Replace the picture after this many seconds, again and again, while the file
            arrives. The target must then be a local path.
        force: Whether to replace a file that exists.
        limits: Bounds on the memory and disk that a file may ask for.

    Raises:
        FileExistsError: The target exists, and `force` is not given.
        NitfError: The input is cut or damaged.
        UsageError: The target is the source's own file, or that has no such image, window or band.

    Examples:
        >>> import io, nitfstream, numpy
        >>> nitfstream.write(file := io.BytesIO(), numpy.ones((600, 800), "uint8"))
        >>> nitfstream.preview(file.getvalue(), picture := io.BytesIO(), size=256)
        >>> picture.getvalue()[1:4]
        b'PNG'
    """
    previewer = _SameNamePreviewer(
        target,
        size=size,
        image=image,
        window=window,
        bands=bands,
        stretch=stretch,
        banners=banners,
        every=every,
        force=force,
    )
    run(source, previewer, limits=limits)


def checked_stretch(stretch: str | Iterable[SupportsFloat | str] | None) -> Contrast:
    if stretch is None:
        return None
    if not isinstance(stretch, str):
        with contextlib.suppress(TypeError, ValueError):
            low, high = map(float, stretch)
            if 0 <= low < high <= 100:
                return low, high
    elif stretch == "log":
        return "log"
    raise UsageError(
        f'stretch is {stretch!r}, expected "log", or two rising percentiles from 0 to 100'
    )


def _partial_beside(target: ByteSink) -> ByteSink | None:
    return target.with_name(partial_name(Path(target.name)).name)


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
