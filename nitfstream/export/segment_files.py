"""The outputs of `extract`, one class for each kind of segment. Each fills an `OutputFile`.

An output counts as whole only if all its data arrived and its file was then finished. The rows that
a message calls good are those that both arrived undamaged and reached the file.
"""

import contextlib
from typing import IO, TYPE_CHECKING

from nitfstream.errors import FormatError, NitfError
from nitfstream.export.image_file import ImageFile
from nitfstream.export.output_file import OutputFile
from nitfstream.format.header import Header
from nitfstream.limits import CLAIM_FACTOR, CLAIM_FREE_BYTES, METAFILE_BYTES, Limits
from nitfstream.parser.events import Block, Event, SegmentData, data_of
from nitfstream.parser.state import Selection
from nitfstream.raster.assembler import ImageAssembler
from nitfstream.raster.image_info import ImageInfo
from nitfstream.raster.reorder import Region, ReorderBuffer
from nitfstream.spool import Spools, open_spool, output_limits

if TYPE_CHECKING:  # Most files have no graphics.
    from nitfstream.format.cgm.shapes import Rgb

# Where the bands come one after another, the first may be all that came of a thousand.
_SLACK_FOR_BANDS = 16


class Output:
    """The file or files of one segment."""

    def __init__(self, file: OutputFile) -> None:
        self.file = file
        self.files = [file]
        self.is_open = True
        self.stack = contextlib.ExitStack()
        self._is_finished = False

    def take(self, event: Event) -> None:
        raise NotImplementedError

    def close(self) -> None:
        """Make a readable file of what has arrived."""
        if self.is_open:
            self.is_open = False
            with self.file.naming_errors(), self.stack:
                self._finish()
            self._is_finished = True

    def describe_missing(self) -> str | None:
        """Return a message on what the closed file lacks, or None if it is whole."""
        if self.file.exists and not self._is_finished:
            return f"{self.file.partial_name} could not be finished, so none of it can be trusted"
        return self._describe_missing()

    def mark(self, *, is_whole: bool) -> None:
        for file in self.files:
            file.is_whole = is_whole

    def _finish(self) -> None:
        """Write whatever the file needs after the last of its data."""

    def _describe_missing(self) -> str | None:
        raise NotImplementedError


class DataOutput(Output):
    """A segment's data field, as it is stored."""

    def __init__(self, file: OutputFile) -> None:
        super().__init__(file)
        self.has_ended = False
        self._stream = self.stack.enter_context(file.create())
        self._size = 0

    def take(self, event: Event) -> None:
        if isinstance(event, SegmentData):
            self._stream.write(event.raw)
            self._stream.flush()
            self._size += len(event.raw)

    def overwrite(self, start: bytes) -> None:
        """Put in the true start of the data, which a trailer has brought."""
        with self.file.edit() as path, path.open("r+b") as stream:
            stream.write(start)

    def _describe_missing(self) -> str | None:
        if self.has_ended:
            return None
        return f"{self.file.partial_name}: only {self._size:,} bytes arrived"


class MetafileOutput(DataOutput):
    """A CGM graphic as it is stored, and beside it as SVG if it shows anything."""

    def __init__(
        self, file: OutputFile, svg: OutputFile, subheader: Header, background: "Rgb | None"
    ) -> None:
        super().__init__(file)
        self.files.append(svg)
        self.losses: list[str] = []
        """The reasons why the SVG shows less than the graphic."""
        self._svg, self._subheader, self._background = svg, subheader, background

    def overwrite(self, start: bytes) -> None:
        super().overwrite(start)
        self._finish()

    def revise(self, subheader: Header) -> None:
        """Draw the SVG again if a trailer has brought another position or marking."""
        if bytes(subheader) != bytes(self._subheader):
            self._subheader = subheader
            self._finish()

    def _finish(self) -> None:
        from nitfstream.export.svg import svg_lines
        from nitfstream.format.cgm.interpreter import picture_of

        with self.file.local_path.open("rb") as stream:
            picture = picture_of(self._subheader, stream.read(METAFILE_BYTES + 1))
        self.losses = list(picture.losses())
        if picture.shapes and not self._svg.exists:
            self._svg.create().close()
        if self._svg.exists:
            lines = svg_lines(self._subheader, picture.shapes, self._background)
            with self._svg.edit() as path, path.open("w", encoding="utf-8") as svg:
                svg.writelines(f"{line}\n" for line in lines)


class ImageOutput(Output):
    """An image's selected pixels.

    The file has the size that the header claims, so it is made only once enough pixels have come
    to bear that out. If they never do, it is made just large enough for those that came.
    """

    def __init__(
        self,
        file: OutputFile,
        selection: Selection,
        index: int,
        limits: Limits,
        image_format: type[ImageFile],
    ) -> None:
        super().__init__(file)
        self.assembler = ImageAssembler(selection, index, self.stack.enter_context(Spools(limits)))
        self.image: ImageFile | None = None
        self.fault: NitfError | None = None
        """The reason why the format cannot hold the image, or its segments do not add up to it."""
        self._format, self._limits = image_format, limits
        self._early = ReorderBuffer(self.assembler.spool)
        self._arrived = self._sample_bytes = self._bottom = self._right = 0
        self._cut_to: tuple[int, int] | None = None
        self._was_interrupted = False

    def take(self, event: Event) -> None:
        if self.fault or not self.is_open:
            self.assembler.follow(event)
            return
        # The assembler counts a block before it is written. An exception leaves this flag set.
        self._was_interrupted = True
        for region in self.assembler.regions(event):
            self._put(region, is_filler=isinstance(event, Block) and data_of(event).is_filler)
        self._was_interrupted = False

    def revise(self) -> None:
        """Describe the file again if a trailer or an overflow DES has changed the headers."""
        if self.image and self._is_finished and self.image.update(self._info()):
            with self.file.edit() as path:
                self.image.revise(path)

    def _put(self, region: Region, *, is_filler: bool) -> None:
        row, col, height, width = region.window
        self._bottom = max(self._bottom, row + height)
        self._right = max(self._right, col + width)
        self._arrived += 0 if is_filler else region.pixels.nbytes
        self._sample_bytes = region.pixels.itemsize
        if self.image:
            self.image.put(region)
        elif not self.fault:
            self._early.put(region, is_due=False)
            if self._is_size_plausible(self.assembler.rows, self.assembler.cols):
                self._open()

    def _finish(self) -> None:
        assembler = self.assembler
        if self._bottom and not self.fault:
            has_all = assembler.is_covered and not assembler.error
            if not (has_all or self._is_size_plausible(assembler.rows, assembler.cols)):
                self._cut_down()
            elif not self.image:
                self._open()
        if self.image:
            self.image.close(self._info())

    def _describe_missing(self) -> str | None:
        assembler, file = self.assembler, self.file
        if not self.image:
            reason = self.fault or assembler.error or "no block arrived"
            return f"{file.final_name} was not written: {reason}"
        try:
            assembler.join.check(assembler.file)
        except NitfError as error:
            self.fault = error
            return f"{file.partial_name}: {error}"
        if assembler.is_whole and not self._was_interrupted:
            return None
        size = "; it holds only {:,} x {:,} pixels".format(*self._cut_to) if self._cut_to else ""
        return f"{file.partial_name}: {assembler.describe_missing(self.image.stored_rows())}{size}"

    def _info(self) -> ImageInfo:
        return self.assembler.info(self._cut_to)

    def _is_size_plausible(self, rows: int, cols: int, slack: int = 1) -> bool:
        size = rows * cols * len(self.assembler.bands) * self._sample_bytes
        return size <= slack * (CLAIM_FREE_BYTES + CLAIM_FACTOR * self._arrived)

    def _cut_down(self) -> None:
        if self.image:  # The height grew afterwards, with a joined segment or a trailer.
            self._cut_to = self._bottom, self.assembler.cols
        elif self._is_size_plausible(self._bottom, self._right, _SLACK_FOR_BANDS):
            self._cut_to = self._bottom, self._right
            self._open()
        else:
            self.fault = FormatError("the few blocks that arrived lie too far apart for one file")

    def _open(self) -> None:
        try:
            image = self._format(self._info(), self._limits)
        except NitfError as error:
            self.fault = error
            return
        image.open(self.stack.enter_context(self.file.create()), self._spool, self.stack)
        self.image = image
        for region in self._early.take(self._bottom):
            image.put(region)

    def _spool(self) -> IO[bytes]:
        """Open a spool beside the output, as it may grow as large as that."""
        folder, limits = self.file.local_path.parent, output_limits(self._limits)
        return self.stack.enter_context(open_spool(folder, memory=0, limits=limits))
