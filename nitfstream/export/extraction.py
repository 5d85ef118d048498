"""Events to a folder with one file per segment."""

import contextlib
import os
from collections.abc import Callable, Iterable
from pathlib import Path

from nitfstream.errors import NitfError
from nitfstream.export.images import FORMATS, ImageFile, TiffFile
from nitfstream.format.segments import SegmentKind
from nitfstream.limits import Limits
from nitfstream.parser.events import (
    Anomaly,
    Block,
    Event,
    FileEnd,
    FileStart,
    SegmentData,
    SegmentEnd,
    SegmentStart,
)
from nitfstream.raster.arrival import Arrival

_SUFFIXES = {
    SegmentKind.GRAPHIC: "cgm",
    SegmentKind.SYMBOL: "cgm",
    SegmentKind.LABEL: "txt",
    SegmentKind.TEXT: "txt",
}


def extract(
    events: Iterable[Event],
    folder: Path,
    *,
    image_format: str,
    force: bool,
    limits: Limits,
    report: Callable[[str], None],
) -> bool:
    """Write every segment, and tell `report` of each. Returns whether all came out whole.

    A file has "partial" in its name until it is whole, and keeps it if it never is.
    """
    extraction = _Extraction(folder, image_format, force, limits, report)
    try:
        for event in events:
            extraction.take(event)
    finally:
        extraction.close_output(ended=False)
    return extraction.all_whole


class _Output:
    """A segment's data field, as it is stored."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.stack = contextlib.ExitStack()
        self.begin()

    def begin(self) -> None:
        self._file = self.stack.enter_context(_partial(self.path).open("wb"))

    def take(self, event: SegmentData | Block) -> None:
        self._file.write(event.raw)
        self._file.flush()

    def finish(self, ended: bool) -> str | None:
        """Returns what is missing, if anything."""
        return None if ended else f"{_partial(self.path)}: only {self._file.tell():,} bytes arrived"


class _ImageOutput(_Output):
    """An image's pixels. The file is made when the first of them arrive."""

    def __init__(self, path: Path, arrival: Arrival, limits: Limits) -> None:
        self.arrival = arrival
        self.image: ImageFile | None = None
        self._limits = limits
        self._unfit: NitfError | None = None
        super().__init__(path)

    def begin(self) -> None:
        pass

    def take(self, event: SegmentData | Block) -> None:
        if isinstance(event, SegmentData):
            self.arrival.note(event)
        elif not self._unfit and (pixels := self.arrival.pixels(event)) is not None:
            image = self.image or self._open()
            # What is never written reads as 0, and takes no room on most file systems.
            if image and not (event.absent and pixels[0, 0, 0] == 0):
                image.grid.put(event.window, event.bands, pixels)

    def finish(self, ended: bool) -> str | None:
        arrival = self.arrival
        arrival.ended = ended
        if not self.image:
            cause = self._unfit or arrival.error or "no block arrived"
            return f"{self.path} was not written: {cause}"
        self.image.grid.flush()
        self.image.finish()
        if arrival.is_whole:
            return None
        cause = f" ({arrival.error})" if arrival.error else ""
        return f"{_partial(self.path)}: {arrival.shortfall()}{cause}"

    def _open(self) -> ImageFile | None:
        try:
            image = FORMATS[self.path.suffix[1:]](self.arrival, self._limits)
        except NitfError as error:
            self._unfit = error
            return None
        image.open(_partial(self.path), self.stack)
        self.image = image
        return image


class _Extraction:
    def __init__(
        self,
        folder: Path,
        image_format: str,
        force: bool,
        limits: Limits,
        report: Callable[[str], None],
    ) -> None:
        self.all_whole = True
        self._root = self._folder = folder
        self._suffixes = _SUFFIXES | {SegmentKind.IMAGE: image_format}
        self._force = force
        self._limits = limits
        self._report = report
        self._files = 0
        self._output: _Output | None = None
        self._tiffs: dict[str, tuple[Path, TiffFile]] = {}

    def take(self, event: Event) -> None:
        match event:
            case Block() | SegmentData() if self._output:
                self._output.take(event)
            case Anomaly() if isinstance(self._output, _ImageOutput):
                self._output.arrival.note(event)
            case FileStart():
                self._start_file(event)
            case SegmentStart():
                self._start_segment(event)
            case SegmentEnd():
                self.close_output(ended=True)
            case FileEnd():
                self._redescribe(event)

    def close_output(self, *, ended: bool) -> None:
        output, self._output = self._output, None
        if output is None:
            return
        with output.stack:
            shortfall = output.finish(ended)
        if shortfall:
            self.all_whole = False
        else:
            _partial(output.path).replace(output.path)
        if isinstance(output, _ImageOutput) and isinstance(output.image, TiffFile):
            path = _partial(output.path) if shortfall else output.path
            self._tiffs[output.path.stem] = path, output.image
            if output.image.place and output.image.place.doubt:
                self._report(f"warning: {path}: {output.image.place.doubt}")
        self._report(shortfall or f"wrote {output.path}")

    def _start_file(self, start: FileStart) -> None:
        self._file = start
        self._folder = self._root / f"file-{self._files}" if self._files else self._root
        self._files += 1
        self._tiffs = {}
        # Refusing now leaves the folder as it was, rather than half old and half new.
        for entry in start.header._entries:
            self._check_free(self._path(entry.kind, entry.number))
        self._folder.mkdir(parents=True, exist_ok=True)

    def _start_segment(self, event: SegmentStart) -> None:
        header, path = event.header, self._path(event.kind, event.index)
        if event.kind == SegmentKind.DES and header.desid == "STREAMING_FILE_HEADER":
            return
        if event.kind == SegmentKind.SYMBOL and header.stype != "C":
            path = path.with_suffix(".bin")
        self._check_free(path)
        # Unlinking first means that nothing is written through a link left under that name.
        _partial(path).unlink(missing_ok=True)
        if event.kind == SegmentKind.IMAGE:
            self._output = _ImageOutput(path, Arrival(self._file, event), self._limits)
        else:
            self._output = _Output(path)

    def _redescribe(self, end: FileEnd) -> None:
        """The trailer and overflow DESs come after the pixels, and may change the tags."""
        for segment in end.segments:
            if found := self._tiffs.get(f"{segment.kind}-{segment.index}"):
                path, image = found
                arrival = image.arrival
                if (segment.header, end.header.tres) != (arrival.header, arrival.file.tres):
                    arrival.file, arrival.header = end.header, segment.header
                    with path.open("r+b") as file:
                        image.describe(file)

    def _path(self, kind: SegmentKind, index: int) -> Path:
        return self._folder / f"{kind}-{index}.{self._suffixes.get(kind, 'bin')}"

    def _check_free(self, path: Path) -> None:
        for name in (path, _partial(path)):
            if not self._force and os.path.lexists(name):
                raise FileExistsError(f"{name} exists; --force replaces it")


def _partial(path: Path) -> Path:
    return path.with_suffix(f".partial{path.suffix}")
