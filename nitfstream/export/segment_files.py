"""The file of one extracted segment. It has "partial" in its name until it is whole."""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING

from nitfstream.errors import FormatError, NitfError
from nitfstream.export.image_file import ImageFile
from nitfstream.format.header import Header
from nitfstream.limits import CLAIM_FACTOR, CLAIM_FREE_BYTES, METAFILE_BYTES, Limits
from nitfstream.parser.events import Block, Event, SegmentData, data_of
from nitfstream.raster.assembler import ImageAssembler
from nitfstream.raster.reorder import ReorderBuffer
from nitfstream.transport.atomic import partial_name, svg_name

if TYPE_CHECKING:  # Most files have no graphics.
    from nitfstream.format.cgm.shapes import Rgb

# Where the bands come one after another, the first may be all that came of a thousand.
_SLACK_FOR_BANDS = 16


class Output:
    def __init__(self, path: Path) -> None:
        self.final = path
        self.path: Path | None = None
        """Where the file is now, if there is one."""
        self.is_open = True
        self.stack = contextlib.ExitStack()
        # Unlinking first means that nothing is written through a link left under that name.
        partial_name(path).unlink(missing_ok=True)

    @property
    def paths(self) -> list[Path]:
        return [self.path] if self.path else []

    def take(self, event: Event) -> None:
        raise NotImplementedError

    def complete(self) -> None:
        """Make a readable file of what has arrived."""

    def shortfall(self) -> str | None:
        """What is missing or untrue, if anything."""
        raise NotImplementedError

    def close(self) -> None:
        if self.is_open:
            self.is_open = False
            with self.stack:
                self.complete()

    def rename(self, *, is_whole: bool) -> None:
        name = self.final if is_whole else partial_name(self.final)
        if self.path and self.path != name:
            # Renamed over another, a file is first sent to the disk by ext4 and btrfs, which takes
            # longer than extracting it. Nothing is lost in between: it has its other name.
            name.unlink(missing_ok=True)
            self.path = self.path.replace(name)


class DataOutput(Output):
    """A segment's data field, as it is stored."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.has_ended = False
        self.path = partial_name(path)
        self._file = self.stack.enter_context(self.path.open("wb"))
        self._size = 0

    def take(self, event: Event) -> None:
        if isinstance(event, SegmentData):
            self._size += self._file.write(event.raw)
            self._file.flush()

    def shortfall(self) -> str | None:
        return None if self.has_ended else f"{self.path}: only {self._size:,} bytes arrived"

    def overwrite(self, start: bytes) -> None:
        """Put in the true start of the data, which a trailer has brought."""
        assert self.path is not None
        with self.path.open("r+b") as file:
            file.write(start)


class MetafileOutput(DataOutput):
    """A CGM graphic as it is stored, and beside it as SVG if it shows anything."""

    def __init__(self, path: Path, subheader: Header, background: "Rgb | None") -> None:
        super().__init__(path)
        self.losses: list[str] = []
        """Why the SVG is not all that was meant."""
        self._subheader, self._background = subheader, background
        self._svg: Path | None = None
        partial_name(svg_name(path)).unlink(missing_ok=True)

    @property
    def paths(self) -> list[Path]:
        return [*super().paths, *([self._svg] if self._svg else ())]

    def complete(self) -> None:
        from nitfstream.export.svg import svg_lines
        from nitfstream.format.cgm.interpreter import picture_of

        assert self.path is not None
        with self.path.open("rb") as file:
            picture = picture_of(self._subheader, file.read(METAFILE_BYTES + 1))
        self.losses = list(picture.losses())
        if picture.shapes or self._svg:
            self._svg = self._svg or partial_name(svg_name(self.final))
            lines = svg_lines(self._subheader, picture.shapes, self._background)
            with self._svg.open("w", encoding="utf-8") as svg:
                svg.writelines(f"{line}\n" for line in lines)

    def overwrite(self, start: bytes) -> None:
        super().overwrite(start)
        self.complete()
        self.rename(is_whole=self.has_ended)

    def revise(self, subheader: Header) -> None:
        """A trailer may bring another position or marking."""
        if bytes(subheader) != bytes(self._subheader):
            self._subheader = subheader
            self.complete()

    def rename(self, *, is_whole: bool) -> None:
        super().rename(is_whole=is_whole)
        if self._svg:
            final = svg_name(self.final)
            self._svg = self._svg.replace(final if is_whole else partial_name(final))


class ImageOutput(Output):
    """An image's selected pixels.

    The file has the size that the header claims, so it is made only once enough pixels have come
    to bear that out. If they never do, it is made just large enough for those that came.
    """

    def __init__(
        self, path: Path, view: ImageAssembler, limits: Limits, form: type[ImageFile]
    ) -> None:
        super().__init__(path)
        self._form = form
        self.view = view
        self.image: ImageFile | None = None
        self.fault: NitfError | None = None
        """Why the format cannot hold the image, or why its segments do not add up to it."""
        self._early = ReorderBuffer(view.spool, limits)
        self._arrived = self._sample_bytes = self._bottom = self._right = 0
        self._cut_to: tuple[int, int] | None = None

    def take(self, event: Event) -> None:
        if self.fault or not self.is_open:
            self.view.follow(event)
            return
        for piece in self.view.pieces(event):
            row, col, height, width = piece.window
            self._bottom = max(self._bottom, row + height)
            self._right = max(self._right, col + width)
            if not (isinstance(event, Block) and data_of(event).is_filler):
                self._arrived += piece.pixels.nbytes
            self._sample_bytes = piece.pixels.itemsize
            if self.image:
                self.image.put(piece)
            elif not self.fault:
                self._early.put(piece, is_due=False)
                if self._is_borne_out(self.view.rows, self.view.cols):
                    self._open(self.view)

    def complete(self) -> None:
        if self._bottom and not self.fault:
            has_all = self.view.is_covered and not self.view.error
            if not (has_all or self._is_borne_out(self.view.rows, self.view.cols)):
                self._cut_down()
            elif not self.image:
                self._open(self.view)
        if self.image:
            self.image.close()

    def shortfall(self) -> str | None:
        view = self.view
        if not self.image:
            return f"{self.final} was not written: {self.fault or view.error or 'no block arrived'}"
        try:
            view.chain.check(view.file)
        except NitfError as error:
            self.fault = error
            return f"{partial_name(self.final)}: {error}"
        if view.is_whole:
            return None
        size = "; it holds only {:,} x {:,} pixels".format(*self._cut_to) if self._cut_to else ""
        return f"{partial_name(self.final)}: {view.shortfall()}{size}"

    def revise(self) -> None:
        """A trailer and overflow DESs come after the pixels, and may change what describes them."""
        if self.image and self.path and not self.is_open:
            if self._cut_to:
                self.image.view = self.view.top_left(*self._cut_to)
            self.image.revise(self.path)

    def _is_borne_out(self, rows: int, cols: int, slack: int = 1) -> bool:
        size = rows * cols * len(self.view.bands) * self._sample_bytes
        return size <= slack * (CLAIM_FREE_BYTES + CLAIM_FACTOR * self._arrived)

    def _cut_down(self) -> None:
        if self.image:  # The height grew afterwards, with a joined segment or a trailer.
            self._cut_to = self._bottom, self.view.cols
            self.image.view = self.view.top_left(*self._cut_to)
        elif self._is_borne_out(self._bottom, self._right, _SLACK_FOR_BANDS):
            self._cut_to = self._bottom, self._right
            self._open(self.view.top_left(*self._cut_to))
        else:
            self.fault = FormatError("the few blocks that arrived lie too far apart for one file")

    def _open(self, view: ImageAssembler) -> None:
        try:
            image = self._form(view)
        except NitfError as error:
            self.fault = error
            return
        self.path = partial_name(self.final)
        image.open(self.path, self.stack)
        self.image = image
        for piece in self._early.take(self._bottom):
            image.put(piece)
