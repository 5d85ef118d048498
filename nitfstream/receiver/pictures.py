"""The monitor's pictures, drawn from the bytes that the receiver has stored.

Nothing here is in an upload's way. A picture is begun when a page asks for it, goes on from where
it stood at each further request, and is dropped when nobody has asked for a while. So it also goes
on after a cut, and is made again after a restart.
"""

import contextlib
import threading
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple, TypeAlias

from nitfstream import diagnostics
from nitfstream.errors import MarkingError, NitfError
from nitfstream.export.preview import ARRIVING, INCOMPLETE, marked_picture
from nitfstream.export.scene import Scene
from nitfstream.limits import MIB
from nitfstream.parser.core import ParserCore
from nitfstream.parser.events import FileEnd, FileStart, state_of
from nitfstream.parser.state import ParseOptions, Selection
from nitfstream.pipeline.events import push
from nitfstream.receiver.settings import Settings
from nitfstream.validation.gate import Gate

ReadAt: TypeAlias = Callable[[int, int], bytes]
"""Takes an offset and a size, and returns as many of those bytes as there are."""

_SIZE = 640
_BACKDROP = 0x10, 0x15, 0x1C  # The colour of a figure in page.css.
_CHUNK = MIB // 4
# A large file is drawn in turns of this length, so that it does not hold up the other pictures.
_TURN_SECONDS = 0.25
_UNWATCHED_SECONDS = 30.0


class Snapshot(NamedTuple):
    jpeg: bytes | None = None
    marking: str = ""
    is_behind: bool = False
    """Whether more bytes are there than the picture shows."""


class Pictures:
    """The pictures that are being watched. The caller draws only one at a time."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._previews: dict[str, _LivePreview] = {}
        self._sweep: threading.Timer | None = None

    def draw(self, id: str, path: Path, read: ReadAt, *, is_growing: bool) -> Snapshot:
        """Bring an upload's picture up to date. It starts anew if the bytes have a new `path`."""
        preview = self._previews.get(id)
        if preview is None or preview.path != path:
            preview = self._previews[id] = _LivePreview(path, self._settings, preview)
        preview.asked_at = time.monotonic()
        if self._sweep is None:
            self._drop_unwatched()
        with diagnostics.collecting():  # The receipt is where a file's faults are told.
            return preview.advance(read, is_growing=is_growing)

    def keep_only(self, ids: Iterable[str]) -> None:
        for id in self._previews.copy().keys() - ids:
            self._previews.pop(id, None)

    def _drop_unwatched(self) -> None:
        """Free the pictures that nobody has asked for lately, and look again while any is left."""
        oldest = time.monotonic() - _UNWATCHED_SECONDS
        for id, preview in self._previews.copy().items():
            if preview.asked_at < oldest:
                self._previews.pop(id, None)
        self._sweep = None
        if self._previews:
            sweep = self._sweep = threading.Timer(_UNWATCHED_SECONDS, self._drop_unwatched)
            sweep.daemon = True
            sweep.start()


class _LivePreview:
    """The picture of the first file in one upload, and the parser that has got that far."""

    def __init__(self, path: Path, settings: Settings, earlier: "_LivePreview | None") -> None:
        """The picture of an `earlier` preview is shown until this one has caught up."""
        self.path, self.asked_at = path, time.monotonic()
        self.picture: Snapshot = earlier.picture if earlier else Snapshot()
        self._is_catching_up = self.picture.jpeg is not None
        options = ParseOptions(limits=settings.limits, selection=Selection(fit=_SIZE))
        self._parser: ParserCore | None = ParserCore(options)
        # The store's own gate may put off its check until the upload has ended.
        self._gate = Gate(settings.accept) if settings.accept else None
        self._scene: Scene | None = None
        self._offset = self._drawn = 0

    def advance(self, read: ReadAt, *, is_growing: bool) -> Snapshot:
        deadline, is_behind = time.monotonic() + _TURN_SECONDS, True
        while self._parser and is_behind and time.monotonic() < deadline:
            chunk = read(self._offset, _CHUNK)
            self._offset += len(chunk)
            is_behind = bool(chunk)
            try:
                if chunk or not is_growing:
                    self._feed(self._parser, chunk)
            except MarkingError:
                self._parser, self._scene, self.picture = None, None, Snapshot()
            except NitfError:
                self._parser = None
        is_behind = is_behind and self._parser is not None
        self._is_catching_up = self._is_catching_up and is_behind
        if not self._is_catching_up and (self._offset > self._drawn or self._parser is None):
            self._render()
        return self.picture._replace(is_behind=is_behind)

    def _feed(self, parser: ParserCore, chunk: bytes) -> None:
        """Draw the events of a chunk. An empty one ends the input."""
        push(parser, chunk)
        for event in parser.events():
            if self._gate:
                self._gate.take(event)
            if isinstance(event, FileStart):
                self._scene = Scene(state_of(event), _SIZE)
            elif self._scene:
                self._scene.take(event)
            if isinstance(event, FileEnd):
                self._parser = None
                return

    def _render(self) -> None:
        scene, self._drawn = self._scene, self._offset
        if self._parser is None:
            self._scene = None
        if scene and scene.has_pixels:
            with contextlib.suppress(NitfError):
                # A whole file is shown on its own background, which its graphics may rely on.
                drawn, _ = scene.draw(None if scene.is_whole else _BACKDROP)
                note = None if scene.is_whole else ARRIVING if self._parser else INCOMPLETE
                jpeg = marked_picture(drawn, scene.marking, note, banners=False, as_jpeg=True)
                self.picture = Snapshot(jpeg, scene.marking)
