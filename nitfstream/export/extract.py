"""`Extractor`: events to a folder with one file per segment.

    image-0.partial.tif --all its pixels are good--> image-0.tif
                        <--a trailer proves them untrue, or a consumer stops the run--

A segment gets its final name as soon as it is whole, so that other programs can start on it.

`extract`: a file's segments in formats that other programs read.

The formats in which an image can be extracted.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, TypeAlias

from nitfstream import diagnostics
from nitfstream.errors import FormatError, NitfError, UnsupportedError, UsageError
from nitfstream.export.cog import CogFile
from nitfstream.export.image_file import ImageFile, NpyFile, PngFile, TiffFile, unmarked_remarks
from nitfstream.export.segment_files import DataOutput, ImageOutput, MetafileOutput, Output
from nitfstream.format.ccs import background
from nitfstream.format.cgm.elements import holds_metafile
from nitfstream.format.header import segment_table
from nitfstream.format.metadata import Segment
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
from nitfstream.parser.state import FileState, Selection
from nitfstream.pipeline.consumer import BuiltIn, Needs, Want, is_fault_of_input, pixels_of
from nitfstream.pipeline.run import run
from nitfstream.raster.assembler import ImageAssembler, bears_on_ended_images, check_image_exists
from nitfstream.spool import Spools
from nitfstream.transport.atomic import partial_name, svg_name
from nitfstream.transport.sources import Source

ImageFormat: TypeAlias = Literal["tif", "cog", "npy", "png"]

FORMATS: dict[str, type[ImageFile]] = {
    "tif": TiffFile,
    "cog": CogFile,
    "npy": NpyFile,
    "png": PngFile,
}


_SUFFIXES = {
    SegmentKind.GRAPHIC: "cgm",
    SegmentKind.SYMBOL: "cgm",
    SegmentKind.LABEL: "txt",
    SegmentKind.TEXT: "txt",
}


class Extractor(BuiltIn):
    """A consumer for `run` and `arun` that writes each segment to a file as it arrives.

    The arguments and errors are those of `extract`. If another consumer stops the run, what has
    been written of the current file gets "partial" in its name.

    Attributes:
        paths: The files written so far, in the order of their segments.

    Examples:
        >>> import io, nitfstream
        >>> nitfstream.write(file := io.BytesIO(), [[1.0, 2.0]])
        >>> _ = nitfstream.run(file.getvalue(), extractor := nitfstream.Extractor("out"))
        >>> [path.name for path in extractor.paths]
        ['image-0.tif']
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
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
            image = 0
        self._selection = Selection.of(image, window, bands, reduce, join=join)
        self.needs = Needs(self._selection, every_byte=False, every_file=True)
        self._root, self._format, self._force = Path(folder), format, force
        self._files = 0
        self._folder: _Folder | None = None
        self._earlier: list[Path] = []
        self._faults: list[NitfError] = []

    @property
    def paths(self) -> list[Path]:
        return [*self._earlier, *(self._folder.paths if self._folder else ())]

    def take(self, event: Event, /) -> None:
        if isinstance(event, FileStart):
            self._earlier, self._folder = self.paths, None
            path = self._root / f"file-{self._files}" if self._files else self._root
            self._folder = _Folder(
                path, state_of(event), self._selection, self._format, self._force
            )
            self._files += 1
        elif self._folder:
            self._folder.take(event)
            if isinstance(event, FileEnd):
                self._faults += self._folder.conclude()

    def finish(self, error: BaseException | None, /) -> None:
        if error is None:
            if faults := self._faults:
                raise type(faults[0])("; ".join(map(str, faults)))
            return
        if folder := self._folder:
            if not folder.file.has_ended:
                self._faults += folder.conclude()
            # An interrupt between two files says nothing against the one that has ended.
            is_between = folder.file.has_ended and not isinstance(error, Exception)
            if not (is_between or is_fault_of_input(error)):
                folder.demote()
        if isinstance(error, UsageError) and not self.paths:
            return  # That nothing was written goes without saying.
        if isinstance(error, NitfError | OSError | KeyboardInterrupt | SystemExit):
            for fault in self._faults:
                diagnostics.warn(str(fault))

    def wants(self, event: Event) -> Want:
        if isinstance(event, SegmentData):
            is_written = event.kind != SegmentKind.IMAGE and self._selection.image is None
            return Want.BYTES if is_written else Want.NOTHING
        return pixels_of(self._selection, event)


class _Folder:
    """The outputs of one NITF file."""

    def __init__(
        self, path: Path, file: FileState, selection: Selection, image_format: str, force: bool
    ) -> None:
        self.file = file
        self._path, self._selection, self._force = path, selection, force
        self._form = FORMATS[image_format]
        self._suffixes = _SUFFIXES | {SegmentKind.IMAGE: self._form.suffix}
        self._outputs: dict[tuple[SegmentKind, int], Output] = {}
        self._receiving: list[Output] = []
        if selection.image is not None:
            check_image_exists(file, selection.image)
        # Refusing now leaves the folder as it was, rather than half old and half new.
        for entry in segment_table(file.header).entries:
            if self._is_chosen(entry.kind, entry.number):
                self._check_free(self._name(entry.kind, entry.number))
        path.mkdir(parents=True, exist_ok=True)

    @property
    def paths(self) -> list[Path]:
        return [path for output in self._outputs.values() for path in output.paths]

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
        elif isinstance(event, HeaderReplaced) and not file.foreseen:
            for segment, data in file.late_data():
                if isinstance(late := self._outputs.get((segment.kind, segment.index)), DataOutput):
                    late.overwrite(data)
        for output in [each for each in self._receiving if self._is_done(each)]:
            self._close(output)

    def conclude(self) -> list[NitfError]:
        """Close every output, and return what is wrong with them."""
        faults: list[NitfError] = []
        for output in self._receiving[:]:
            self._close(output)
        subheaders = {(each.kind, each.index): each.header for each in self.file.begun}
        for key, output in self._outputs.items():
            cause = None
            if isinstance(output, MetafileOutput) and output.has_ended:
                output.revise(subheaders[key])
                for loss in output.losses:
                    diagnostics.warn(f"{output.path} could not be fully converted to SVG: {loss}")
            if isinstance(output, DataOutput):
                for remark in unmarked_remarks(subheaders[key].marking, "this file"):
                    diagnostics.warn(f"{output.path}: {remark}")
            if isinstance(output, ImageOutput):
                output.revise()
                cause = output.fault or output.view.error
                for remark in output.image.remarks() if output.image else ():
                    diagnostics.warn(f"{output.path}: {remark}")
            if shortfall := output.shortfall() or self._doubt(output):
                output.rename(is_whole=False)
                is_unsupported = isinstance(cause, UnsupportedError)
                faults.append((UnsupportedError if is_unsupported else FormatError)(shortfall))
        return faults

    def _doubt(self, output: Output) -> str | None:
        """For an image that looks whole in a file whose trailer never came."""
        if not isinstance(output, ImageOutput):
            return None
        file, view = self.file, output.view
        # A trailer of unknown length may reach anywhere, but few do more than give the lengths.
        is_likely = (file.trailer and file.trailer.data) or not view.chain.has_ended(file)
        if not (is_likely and view.may_be_provisional):
            return None
        return f"{partial_name(output.final)}: the trailer that completes its subheader never came"

    def demote(self) -> None:
        for output in self._outputs.values():
            output.rename(is_whole=False)

    def _start(self, segment: Segment, event: Event) -> None:
        kind, index = segment.kind, segment.index
        is_joined = kind == SegmentKind.IMAGE and any(
            isinstance(each, ImageOutput) and index in each.view.chain.tops
            for each in self._receiving
        )
        if is_joined or self.file.is_trailer(segment) or not self._is_chosen(kind, index):
            return
        path = self._name(kind, index)
        if kind == SegmentKind.SYMBOL and segment.header.stype != "C":
            path = path.with_suffix(".bin")
        self._check_free(path)
        output: Output
        if kind == SegmentKind.IMAGE:
            spools = Spools()
            output = ImageOutput(
                path, ImageAssembler(self._selection, index, spools), self.file.limits, self._form
            )
            output.stack.enter_context(spools)
        elif holds_metafile(segment.header):
            # Over an image, a graphic is clear between its shapes.
            header = self.file.header
            output = MetafileOutput(
                path, segment.header, None if header.numi else background(header)
            )
        else:
            output = DataOutput(path)
        self._outputs[kind, index] = output
        self._receiving.append(output)
        output.take(event)

    def _is_done(self, output: Output) -> bool:
        if isinstance(output, DataOutput):
            return output.has_ended
        assert isinstance(output, ImageOutput)
        is_final = self.file.is_settled or not output.image or output.image.can_revise
        return is_final and output.view.chain.has_ended(self.file)

    def _close(self, output: Output) -> None:
        self._receiving.remove(output)
        output.close()
        if not output.shortfall():
            output.rename(is_whole=True)
            for path in output.paths:
                diagnostics.info(f"wrote {path}")

    def _is_chosen(self, kind: SegmentKind, index: int) -> bool:
        chosen = self._selection.image
        return chosen is None or (kind, index) == (SegmentKind.IMAGE, chosen)

    def _name(self, kind: SegmentKind, index: int) -> Path:
        return self._path / f"{kind}-{index}.{self._suffixes.get(kind, 'bin')}"

    def _check_free(self, path: Path) -> None:
        names = [path, svg_name(path)] if path.suffix == ".cgm" else [path]
        for name in (*names, *map(partial_name, names)):
            if not self._force and os.path.lexists(name):
                raise FileExistsError(f"{name} exists; force=True or --force replaces it")


def extract(
    source: Source,
    folder: str | os.PathLike[str],
    *,
    format: ImageFormat = "tif",
    image: int | None = None,
    window: Sequence[int] | None = None,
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
        folder: Where to write. It is made if need be.
        format: The format of the images: "tif" for GeoTIFF, "cog" for a cloud-optimized
            GeoTIFF, "npy" or "png".
        image: Write only this image, numbered from 0. A `window` or `bands` implies image 0.
        window: The (row, col, height, width) to write, in full-size pixels.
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
    run(source, extractor, limits=limits)
    return extractor.paths
