"""`extract` and `Extractor`: each segment of a file as a file that other programs read.

    Extractor -> a _Folder for each NITF file -> an Output for each segment -> OutputFile

Invariants:

- A taken name is refused at the file header, so the folder is not left half old and half new.
- A file's outputs are settled when the next file starts or the run ends. Until then a trailer may
  revise them, and another consumer may stop the run, which puts "partial" in all their names.
- A refused marking removes the outputs of every file in the stream.
- An output of an earlier run that could pass for one of this run is named in a warning.
"""

import contextlib
import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Literal, TypeAlias, get_args

from nitfstream import diagnostics
from nitfstream.errors import (
    FormatError,
    LinkError,
    MarkingError,
    NitfError,
    UnsupportedError,
    UsageError,
)
from nitfstream.export.image_file import ImageFile, NpyFile, PngFile, TiffFile, unmarked_warnings
from nitfstream.export.output_file import OutputFile
from nitfstream.export.segment_files import DataOutput, ImageOutput, MetafileOutput, Output
from nitfstream.format.ccs import background
from nitfstream.format.header import Header, segment_table
from nitfstream.format.metadata import Segment, holds_metafile
from nitfstream.format.segments import SegmentKind
from nitfstream.limits import Limits
from nitfstream.parser.events import (
    Block,
    Event,
    FileEnd,
    FileStart,
    HeaderReplaced,
    SegmentData,
    SegmentEnd,
    SegmentStart,
    state_of,
)
from nitfstream.parser.state import FIRST_IMAGE, FileState, Selection
from nitfstream.pipeline.consumer import (
    BuiltIn,
    Needs,
    RunContext,
    Want,
    is_fault_of_input,
    pixels_of,
)
from nitfstream.pipeline.run import run
from nitfstream.raster.assembler import bears_on_ended_images, check_image_exists
from nitfstream.raster.multisegment import warn_if_split
from nitfstream.transport.link import Link
from nitfstream.transport.sinks import ByteSink, as_sink
from nitfstream.transport.sources import Source

ImageFormat: TypeAlias = Literal["tif", "cog", "npy", "png"]

FORMATS: tuple[ImageFormat, ...] = get_args(ImageFormat)

_SUFFIXES = {
    SegmentKind.GRAPHIC: "cgm",
    SegmentKind.SYMBOL: "cgm",
    SegmentKind.LABEL: "txt",
    SegmentKind.TEXT: "txt",
}
_OUTPUT_NAME = re.compile(
    rf"((?:{'|'.join(SegmentKind)})-[0-9]+)(?:\.partial)?\.(?:tif|npy|png|cgm|svg|txt|bin)"
)
_SUBFOLDER_NAME = re.compile(r"file-([0-9]+)")


def file_class(format: ImageFormat) -> type[ImageFile]:
    match format:
        case "tif":
            return TiffFile
        case "cog":
            from nitfstream.export.cog import CogFile

            return CogFile
        case "npy":
            return NpyFile
        case "png":
            return PngFile


def extract(
    source: Source,
    folder: str | os.PathLike[str] | Link | ByteSink,
    *,
    format: ImageFormat = "tif",
    image: int | None = None,
    window: Sequence[int] | None = None,
    around: Sequence[float] | None = None,
    bbox: Sequence[float] | None = None,
    bands: Sequence[int] | None = None,
    reduce: int = 1,
    join: bool = False,
    force: bool = False,
    limits: Limits | None = None,
) -> list[Path]:
    """Write each segment of a source to a file as it arrives, and return the paths.

    The files are named `image-0.tif`, `text-0.txt`, `graphic-0.cgm`, `des-0.bin` and so on. What
    arrives of a cut or damaged segment is kept with "partial" in its name, and the call raises.

    Args:
        source: A path, URL, `Link`, bytes, binary file or iterable of bytes.
        folder: The folder to write to, which is made if need be, or the URL of one in a store.
            For a store, the paths returned are relative to that URL.
        format: The format of the images: "tif" for GeoTIFF, "cog" for a cloud-optimized
            GeoTIFF, "npy" or "png".
        image: Write only this image, numbered from 0. A `window` or `bands` implies image 0.
        window: The (row, col, height, width) to write, in full-size pixels.
        around: In place of `window`, (longitude, latitude, pixels): a square with that many
            full-size pixels on each side, and that place at its centre.
        bbox: In place of `window`, (west, south, east, north) in degrees: the smallest rectangle
            of pixels that holds what the image shows of that box.
        bands: The bands to write, numbered from 0, in the order wanted.
        reduce: A power of two by which to divide the height and the width, rounding up.
        join: Whether segments that continue an image downwards go into the same file.
        force: Whether to replace files that exist.
        limits: Bounds on the memory and disk that a file may ask for.

    Raises:
        FileExistsError: An output exists, and `force` is not given.
        NitfError: The input is cut or damaged, or the format cannot hold an image.

    Examples:
        >>> import io, nitfstream
        >>> nitfstream.write(file := io.BytesIO(), [[1.0, 2.0]])
        >>> [path.as_posix() for path in nitfstream.extract(file.getvalue(), "out")]
        ['out/image-0.tif']
    """
    with contextlib.ExitStack() as stack:
        if is_by_place := around is not None or bbox is not None:
            from nitfstream.pipeline.place import checked_place, window_at

            place = checked_place(around, bbox, window)
            source, window = stack.enter_context(window_at(source, place, image, join, limits))
        extractor = Extractor(
            folder,
            format=format,
            image=image,
            window=window,
            bands=bands,
            reduce=reduce,
            join=join,
            force=force,
        )
        if is_by_place:  # In a later file, the same window would be another place.
            extractor.needs = extractor.needs._replace(every_file=False, remainder=True)
        run(source, extractor, limits=limits)
    if is_by_place and (remainder := extractor.context.remainder):
        diagnostics.warn(f"cut the place from only the first file, and left out {remainder}")
    return extractor.paths


class Extractor(BuiltIn):
    """A consumer for `run` and `arun` that writes each segment to a file as it arrives.

    The arguments and errors are those of `extract`. If another consumer stops the run, what has
    been written of the current file gets "partial" in its name. If a `Gate` does, all is removed.

    Attributes:
        paths: The files written so far, in the order of their segments. For a store, they are
            relative to its URL.

    Examples:
        >>> import io, nitfstream
        >>> nitfstream.write(file := io.BytesIO(), [[1.0, 2.0]])
        >>> _ = nitfstream.run(file.getvalue(), extractor := nitfstream.Extractor("out"))
        >>> [path.name for path in extractor.paths]
        ['image-0.tif']
    """

    def __init__(
        self,
        folder: str | os.PathLike[str] | Link | ByteSink,
        *,
        format: ImageFormat = "tif",
        image: int | None = None,
        window: Sequence[int] | None = None,
        bands: Sequence[int] | None = None,
        reduce: int = 1,
        join: bool = False,
        force: bool = False,
    ) -> None:
        if format not in FORMATS:
            raise UsageError(f"format is {format!r}, expected one of {', '.join(FORMATS)}")
        if image is None and not (window is None and bands is None):
            image = FIRST_IMAGE
        self._selection = Selection.of(image, window, bands, reduce, join=join)
        self.needs = Needs(self._selection, every_byte=False, every_file=True, any_blocks=True)
        self._root, self._format = as_sink(folder, force=force), file_class(format)
        self._root.child(".")  # A sink that is no folder is refused before any input is read.
        self._files = 0
        self._folder: _Folder | None = None
        self._earlier: list[Path] = []
        self._settled: list[OutputFile] = []
        self._faults: list[NitfError] = []

    @property
    def paths(self) -> list[Path]:
        if not self._folder:
            return list(self._earlier)
        folder = (self._root.local_path or Path()) / _subfolder(self._files - 1)
        return [*self._earlier, *(folder / name for name in self._folder.names)]

    def take(self, event: Event, /) -> None:
        if isinstance(event, FileStart):
            if self._folder:
                self._settled += self._folder.files()
                self._folder.settle()
                self._folder.warn_of_stale_outputs()
            self._earlier, self._folder = self.paths, None
            sink = self._root.child(_subfolder(self._files)) if self._files else self._root
            self._folder = _Folder(
                sink, self.context, state_of(event), self._selection, self._format
            )
            self._files += 1
        elif self._folder:
            self._folder.take(event)
            if isinstance(event, FileEnd):
                self._faults += self._folder.conclude()

    def finish(self, error: BaseException | None, /) -> None:
        if isinstance(error, MarkingError):
            self._remove_all()
            return
        try:
            if self._folder:
                self._settle(self._folder, error)
        except BaseException:
            self._warn_of_faults()
            raise
        if error is None and (faults := self._faults):
            raise type(faults[0])("; ".join(map(str, faults)))
        if isinstance(error, UsageError) and not self.paths:
            return  # That nothing was written goes without saying.
        if isinstance(error, NitfError | OSError | KeyboardInterrupt | SystemExit):
            self._warn_of_faults()

    def wants(self, event: Event) -> Want:
        if isinstance(event, SegmentData):
            is_written = event.kind != SegmentKind.IMAGE and self._selection.image is None
            return Want.BYTES if is_written else Want.NOTHING
        return pixels_of(self._selection, event)

    def _remove_all(self) -> None:
        """Remove every output. One that fails does not hold back the others."""
        folder, self._folder, self._earlier = self._folder, None, []
        with contextlib.ExitStack() as steps:
            steps.callback(self._remove_empty_subfolders)
            for file in (*self._settled, *(folder.files() if folder else ())):
                steps.callback(file.remove)
            if folder:
                folder.abandon()

    def _remove_empty_subfolders(self) -> None:
        if root := self._root.local_path:
            for number in range(1, self._files):
                with contextlib.suppress(OSError):
                    (root / _subfolder(number)).rmdir()

    def _settle(self, folder: "_Folder", error: BaseException | None) -> None:
        # An interrupt between two files says nothing against the one that has ended.
        is_between = folder.is_concluded and not isinstance(error, Exception)
        is_trusted = is_between or is_fault_of_input(error)
        try:
            if not folder.is_concluded:
                self._faults += folder.conclude(is_stopped=not is_trusted)
        finally:
            folder.settle(is_trusted=is_trusted)
        if is_trusted:
            folder.warn_of_stale_outputs()
        if error is None:
            _warn_of_stale(self._root, self._is_stale_subfolder)

    def _is_stale_subfolder(self, name: str) -> bool:
        match = _SUBFOLDER_NAME.fullmatch(name)
        return match is not None and int(match[1]) >= self._files

    def _warn_of_faults(self) -> None:
        for fault in self._faults:
            diagnostics.warn(str(fault))


class _Folder:
    """The outputs of one NITF file."""

    def __init__(
        self,
        sink: ByteSink,
        context: RunContext,
        file: FileState,
        selection: Selection,
        image_format: type[ImageFile],
    ) -> None:
        self.file = file
        self.is_concluded = False
        self._sink, self._context, self._selection = sink, context, selection
        self._format = image_format
        self._outputs: dict[tuple[SegmentKind, int], Output] = {}
        self._receiving: list[Output] = []
        if selection.image is not None:
            check_image_exists(file, selection.image)
        for entry in segment_table(file.header).entries:
            if self._is_chosen(entry.kind, entry.number):
                suffix = self._suffix(entry.kind)
                for each in (suffix, "svg") if suffix == "cgm" else (suffix,):
                    self._output_file(entry.kind, entry.number, each)
        sink.make_folder()

    @property
    def names(self) -> list[str]:
        """The names of the files that are in the folder so far."""
        return [file.published for file in self.files() if file.published]

    def take(self, event: Event) -> None:
        file = self.file = state_of(event)
        for output in self._outputs.values() if bears_on_ended_images(event) else self._receiving:
            output.take(event)
        if isinstance(event, Block):
            return
        if isinstance(event, SegmentStart):
            assert file.current is not None
            self._start(file.current, event)
        elif isinstance(event, SegmentEnd):
            if isinstance(ended := self._outputs.get((event.kind, event.index)), DataOutput):
                ended.has_ended = True
        elif isinstance(event, HeaderReplaced) and not file.final_header:
            for segment, data in file.late_data():
                if isinstance(late := self._outputs.get((segment.kind, segment.index)), DataOutput):
                    late.overwrite(data)
        for output in [each for each in self._receiving if self._is_done(each)]:
            self._close(output)

    def conclude(self, *, is_stopped: bool = False) -> list[NitfError]:
        """Close every output, and return what is wrong with them.

        If the run `is_stopped`, a further error from the disk only leaves its file unfinished.
        """
        for output in self._receiving:
            with contextlib.suppress(*[OSError] * is_stopped):
                output.close()
        self._receiving = []
        faults: list[NitfError] = []
        subheaders = {(each.kind, each.index): each.header for each in self.file.begun}
        for key, output in self._outputs.items():
            output.mark(is_whole=False)  # A revision that fails must not leave a final name.
            warnings = list(_revise(output, subheaders[key]))
            missing = output.describe_missing() or self._describe_provisional(output)
            output.mark(is_whole=not (missing or is_stopped))
            for warning in warnings if output.file.exists else ():
                diagnostics.warn(output.file.name + warning)
            if missing:
                faults.append(_fault(output, missing))
        if self._selection.expects_whole:
            warn_if_split(self.file)
        self.is_concluded = True
        if not is_stopped:
            for file in self.files():
                file.publish(is_last=False)
        return faults

    def abandon(self) -> None:
        """Close the open outputs without completing them."""
        for output in self._receiving:
            with contextlib.suppress(OSError):
                output.stack.close()

    def settle(self, *, is_trusted: bool = True) -> None:
        """Give every file its last name. One that fails does not hold back the others."""
        with contextlib.ExitStack() as steps:
            for file in reversed(self.files()):
                file.is_whole = file.is_whole and is_trusted
                steps.callback(file.remove_earlier_partial)
                steps.callback(file.publish, is_last=True)

    def warn_of_stale_outputs(self) -> None:
        """Name the outputs of earlier runs that could be taken for this file's.

        Without `force`, a segment that this file has may well have been extracted from it before,
        in another format or with another selection.
        """
        own = set(self.names)
        segments = {
            f"{each.kind}-{each.number}" for each in segment_table(self.file.header).entries
        }

        def is_stale(name: str) -> bool:
            match = _OUTPUT_NAME.fullmatch(name)
            if match is None or name in own:
                return False
            return self._sink.force or match[1] not in segments

        _warn_of_stale(self._sink, is_stale)

    def _describe_provisional(self, output: Output) -> str | None:
        """Return a message for an image that looks whole in a file whose trailer never came."""
        if not isinstance(output, ImageOutput):
            return None
        file, assembler = self.file, output.assembler
        # A trailer of unknown length may reach anywhere, but few do more than give the lengths.
        is_likely = (file.trailer and file.trailer.data) or not assembler.join.has_ended(file)
        if not (is_likely and assembler.may_be_provisional):
            return None
        return f"{output.file.partial_name}: the trailer that completes its subheader never came"

    def _start(self, segment: Segment, event: Event) -> None:
        kind, index = segment.kind, segment.index
        is_joined = kind == SegmentKind.IMAGE and any(
            isinstance(each, ImageOutput) and index in each.assembler.join.tops
            for each in self._receiving
        )
        if is_joined or self.file.is_trailer(segment) or not self._is_chosen(kind, index):
            return
        is_bitmap = kind == SegmentKind.SYMBOL and segment.header.stype != "C"
        file = self._output_file(kind, index, "bin" if is_bitmap else self._suffix(kind))
        output: Output
        if kind == SegmentKind.IMAGE:
            output = ImageOutput(file, self._selection, index, self.file.limits, self._format)
        elif holds_metafile(segment.header):
            # Over an image, a graphic is clear between its shapes.
            header, svg = self.file.header, self._output_file(kind, index, "svg")
            output = MetafileOutput(
                file, svg, segment.header, None if header.numi else background(header)
            )
        else:
            output = DataOutput(file)
        self._outputs[kind, index] = output
        self._receiving.append(output)
        output.take(event)

    def _is_done(self, output: Output) -> bool:
        if isinstance(output, DataOutput):
            return output.has_ended
        assert isinstance(output, ImageOutput)
        is_final = self.file.is_settled or not output.image or output.image.can_revise
        return is_final and output.assembler.join.has_ended(self.file)

    def _close(self, output: Output) -> None:
        output.close()
        self._receiving.remove(output)
        if not output.describe_missing():
            output.mark(is_whole=True)
            for file in output.files:
                file.publish(is_last=False)

    def _is_chosen(self, kind: SegmentKind, index: int) -> bool:
        chosen = self._selection.image
        return chosen is None or (kind, index) == (SegmentKind.IMAGE, chosen)

    def _suffix(self, kind: SegmentKind) -> str:
        return self._format.suffix if kind == SegmentKind.IMAGE else _SUFFIXES.get(kind, "bin")

    def _output_file(self, kind: SegmentKind, index: int, suffix: str) -> OutputFile:
        return OutputFile(self._sink, f"{kind}-{index}.{suffix}", self._context)

    def files(self) -> list[OutputFile]:
        return [file for output in self._outputs.values() for file in output.files]


def _revise(output: Output, subheader: Header) -> Iterator[str]:
    """Apply the last headers to a closed output, and yield warnings to put after its name."""
    if isinstance(output, MetafileOutput) and output.has_ended:
        output.revise(subheader)
        yield from (f" could not be fully converted to SVG: {loss}" for loss in output.losses)
    if isinstance(output, ImageOutput):
        output.revise()
        yield from (f": {each}" for each in (output.image.warnings() if output.image else ()))
    else:
        yield from (f": {each}" for each in unmarked_warnings(subheader.marking, "this file"))


def _fault(output: Output, message: str) -> NitfError:
    cause = (output.fault or output.assembler.error) if isinstance(output, ImageOutput) else None
    return (UnsupportedError if isinstance(cause, UnsupportedError) else FormatError)(message)


def _subfolder(file_number: int) -> str:
    return f"file-{file_number}" if file_number else ""


def _warn_of_stale(folder: ByteSink, is_stale: Callable[[str], bool]) -> None:
    try:
        stale = sorted(filter(is_stale, folder.child_names()))
    except (OSError, LinkError):  # A folder may allow writing and not listing.
        return
    if stale:
        diagnostics.warn(f"{folder.name} also holds {', '.join(stale)} from an earlier run")
