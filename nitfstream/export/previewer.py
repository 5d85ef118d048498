"""`Previewer`: the consumer that draws a file and stores the picture."""

import io
import os
from pathlib import Path

from nitfstream import notices
from nitfstream.errors import FormatError, UsageError
from nitfstream.export.banners import marked_picture
from nitfstream.export.names import partial_name
from nitfstream.export.preview import Preview
from nitfstream.format.segments import OVERLAID
from nitfstream.parser.events import Event, FileStart, SegmentData, so_far
from nitfstream.parser.selection import Selection
from nitfstream.streams.consumers import (
    BuiltIn,
    Want,
    is_fault_of_input,
    open_output,
    pixels_of,
)
from nitfstream.streams.naming import PICTURE_SUFFIXES
from nitfstream.transport.link import resolve
from nitfstream.transport.sinks import Sink, check_free
from nitfstream.transport.sources import is_path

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

    _takes_every_byte = False
    _renames_partial = True

    def __init__(
        self, target: Sink, *, size: int = USUAL_SIZE, banners: bool = True, force: bool = False
    ) -> None:
        if size not in SIZES:
            raise UsageError(f"size is {size!r}, expected {SIZES[0]} to {SIZES[-1]} pixels")
        check_free(target, force)
        self._path = Path(resolve(target)) if is_path(target) else None
        # A pipe cannot be read again, so fail now and not after it.
        if self._path and not os.path.isdir(self._path.parent):
            raise FileNotFoundError(f"there is no folder {self._path.parent}")
        self._selection = Selection(fit=size)
        self._target, self._size, self._banners = target, size, banners
        # An open file has a name, and a URL is one.
        name = target if isinstance(target, str) else getattr(target, "name", "")
        self._is_jpeg = str(self._path or name).lower().endswith(_JPEG_SUFFIXES)
        suffix = self._path.suffix.lower() if self._path else ""
        if suffix in PICTURE_SUFFIXES and suffix not in (".png", *_JPEG_SUFFIXES):
            notices.warn(
                f"the preview is written as PNG, though its name ends in {suffix}; "
                "use extract for GeoTIFF or npy"
            )
        self._preview: Preview | None = None

    def take(self, event: Event, /) -> None:
        if isinstance(event, FileStart):
            self._preview = Preview(so_far(event), self._size)
        elif self._preview:
            self._preview.take(event)

    def finish(self, error: BaseException | None, /) -> None:
        preview, self._preview = self._preview, None
        is_interrupt = isinstance(error, KeyboardInterrupt) and not self._renames_partial
        if preview is None or (error and not (is_interrupt or is_fault_of_input(error))):
            return
        faults, target = list(preview.faults()), self._target
        if (error or faults) and self._renames_partial:
            # A stream has no name that could tell a part from a whole, so it gets nothing.
            target = partial_name(self._path) if self._path else io.BytesIO()
        scene, remarks = preview.draw()
        picture = marked_picture(
            scene,
            preview.headers,
            is_whole=preview.is_whole,
            banners=self._banners,
            as_jpeg=self._is_jpeg,
        )
        with open_output(target) as sink:
            sink.write(picture)
            sink.flush()
        for remark in [*(faults if error else ()), *remarks]:
            notices.warn(remark)
        if faults and not error:
            raise FormatError("; ".join(faults))

    def _wants(self, event: Event) -> Want:
        if isinstance(event, SegmentData) and event.kind in OVERLAID:
            return Want.BYTES
        return pixels_of(self._selection, event)
