"""Where an image's blocks lie, and the proof that a source is the file in which they were found.

Invariants:

- An index holds no open file and no event of a block, so it is small and can be pickled.
- Each lookup makes new events, so threads can share an index.
- A lookup takes time in proportion to the blocks that it finds, not to those of the image.
- The offsets and the decoders follow from the bytes that the parser fetched, so the index keeps
  checksums of those bytes. Two files of one batch may have the same size and headers, and still
  differ in a mask table, a codebook, or the lengths of their compressed blocks.
"""

import zlib
from array import array
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nitfstream.codecs.base import Decoder
from nitfstream.errors import LimitError, UsageError
from nitfstream.format.compression import compression
from nitfstream.format.header import Header
from nitfstream.format.metadata import Segment
from nitfstream.format.sicd import is_radar_xml
from nitfstream.format.window import Window
from nitfstream.frozen import frozen
from nitfstream.limits import Limits
from nitfstream.parser.events import (
    Anomaly,
    Block,
    BlockData,
    Event,
    Extent,
    Payload,
    SegmentData,
    data_of,
    in_file,
    payload_of,
    state_of,
)
from nitfstream.parser.state import FileState, ParseOptions, Selection
from nitfstream.pipeline.arrays import WARNED
from nitfstream.pipeline.events import until_file_end
from nitfstream.pipeline.random_access import seeking_parser, with_prefetched_trailer
from nitfstream.raster.assembler import check_image_exists
from nitfstream.raster.sar import may_need_table
from nitfstream.transport.link import Version
from nitfstream.transport.readers import Data, RangeReader

_PAGE = 4096  # The most bytes under one checksum, unless that would make too many.
_MOST_PAGES = 1 << 17
_BEYOND = 1 << 31  # More than any row or column, since NROWS and NCOLS have eight digits.
_RECORD = np.dtype(
    [(name, "i8") for name in ("row", "col", "height", "width", "offset", "start", "stop", "form")]
)
"""One block: its window, its event's offset, its coded bytes, and the number of its `_Form`."""
_FIELD_COUNT = _RECORD.itemsize // 8


@frozen
class BlockIndex:
    """Where one image's blocks lie, so that `read` can go straight to them. It can be pickled.

    Attributes:
        image: The image's number, from 0.
        header: The image's subheader.

    Examples:
        >>> import nitfstream, numpy
        >>> nitfstream.write("scene.ntf", numpy.zeros((64, 64), "uint8"), compression="C3")
        >>> index = nitfstream.index_blocks("scene.ntf")
        >>> index.image, index.header.ic
        (0, 'C3')
    """

    image: int
    header: Header


class IndexMismatch(UsageError):
    """A source has the size and the file header of the indexed file, but other bytes."""


@dataclass(frozen=True, repr=False)
class ImageIndex(BlockIndex):
    """A `BlockIndex` with the parts that only the package uses."""

    fingerprint: "_Fingerprint"
    blocks: "_BlockTable" = field(compare=False)
    anomalies: tuple[Anomaly, ...] = field(compare=False)
    file: FileState = field(compare=False)
    """Only as much of the file as reading this image needs, for it may go to many workers."""

    def __repr__(self) -> str:
        return repr(BlockIndex(self.image, self.header))

    def anomalies_met(self, selection: Selection) -> Iterator[Anomaly]:
        """Yield new copies of the image's anomalies, and those of the file that a parse would meet.

        The parse of a window ends with its pixels, unless it awaits a trailer.
        """
        file = self.file
        is_awaiting = file.trailer is not None and file.final_header is None
        for anomaly in self.anomalies:
            is_later = anomaly.image is None and anomaly.offset > file.data_starts[self.image]
            if not (is_later and selection.window) or is_awaiting:
                yield replace(anomaly)

    def events(self, selection: Selection, limits: Limits) -> Iterator[Event]:
        """Yield the image's anomalies, and then the selected blocks in the file's order."""
        file = self.file._replace(limits=limits)
        for anomaly in self.anomalies_met(selection):
            yield in_file(anomaly, file)
        for block in self.blocks.select(selection):
            yield in_file(block, file)


def build_index(
    ranges: RangeReader, image: int, limits: Limits, most_held: int | None = None
) -> ImageIndex:
    """Parse a file once, and return the index of one image.

    The decoder of a JPEG 2000 tile holds all but the tile's last part. If such parts come to more
    than `most_held` bytes, this raises `LimitError`.
    """
    recorder = _RecordingRanges(ranges)
    options = ParseOptions(limits=limits, selection=Selection.of(image))
    parser = seeking_parser(
        recorder, with_prefetched_trailer(options, recorder), keep_fetched=False
    )
    blocks, anomalies, mask, held = _BlockTable(image), [], None, 0
    for event in until_file_end(parser.events()):
        file = state_of(event)
        check_image_exists(file, image)
        if isinstance(event, Block) and event.image == image:
            blocks.add(event)
            mask = file.mask
        elif isinstance(event, Anomaly):
            if event.image == image or (event.image is None and event.code in WARNED):
                anomalies.append(replace(event))
        elif isinstance(event, SegmentData) and most_held is not None:
            own = file.current is not None and file.current is file.image(image)
            if own and compression(file.begun[image].header.ic).has_levels:
                held += len(payload_of(event))
            if held > most_held:
                raise LimitError(f"the index would hold more than {most_held:,} bytes of tiles")
    blocks.sort()

    header = file.segments[image].header
    fingerprint = _Fingerprint(
        ranges.size,
        ranges.version(),
        bytes(file.first),
        _shared_extents(file, file.segments[image], blocks),
        recorder.pages(),
    )
    slim = file._replace(
        segments=tuple(
            segment if may_need_table(header) else replace(segment, data=None)
            for segment in file.segments
            if (segment.index <= image if segment.kind == "image" else is_radar_xml(segment))
        ),
        mask=mask and mask._replace(blocks=(), padded=()),
        replacement=b"",
    )
    return ImageIndex(image, header, fingerprint, blocks, tuple(anomalies), slim)


def _shared_extents(file: FileState, image: Segment, blocks: "_BlockTable") -> tuple[Extent, ...]:
    """Return the parts of a file that bear on every block of an image.

    The first runs from the subheader into the first stored block, which may define the JPEG tables
    of the rest. The others are the trailer, and the XML that has a radar image's amplitudes.
    """
    first = blocks.first_stored()
    stop = min(first.stop, first.start + _PAGE) if first else _extent_of(image).stop
    needs_xml = may_need_table(image.header)
    others = (s for s in file.segments if file.is_trailer(s) or (needs_xml and is_radar_xml(s)))
    return Extent(image.offset, stop), *map(_extent_of, others)


def _extent_of(segment: Segment) -> Extent:
    return Extent(segment.offset, segment.offset + len(bytes(segment.header)) + segment.length)


class _Form(NamedTuple):
    """Everything about a block but its position. Most blocks of an image share one form."""

    decoder: Decoder
    details: object
    dtype: np.dtype[np.generic]
    bands: tuple[int, ...]
    damaged: tuple[range, ...]
    scale: int
    is_absent: bool
    is_repeat: bool
    """Whether the block has no bytes of its own, and decodes those of an earlier one."""


class _BlockTable:
    """The blocks of one image, as an array of records. Call `sort` after the last `add`.

    The blocks need not form a grid: a large one comes as strips, and the tiles of JPEG 2000 need
    not be the blocks that the subheader declares.
    """

    def __init__(self, image: int) -> None:
        self._image = image
        self._fields = array("q")
        self._forms: list[_Form] = []
        self._form_numbers: dict[tuple[object, ...], int] = {}
        self._replaced: dict[int, bytes] = {}
        """By block number, coded bytes that a trailer has replaced and the source does not have."""

    @property
    def records(self) -> NDArray[np.void]:
        """One `_RECORD` for each block, in the file's order."""
        return np.frombuffer(self._fields, _RECORD)

    def add(self, block: Block) -> None:
        data = data_of(block)
        if data.error:
            raise data.error
        coded = data.coded
        is_repeat = coded is not payload_of(block)
        values = data.dtype, block.bands, block.damaged, data.scale, block.absent, is_repeat
        key = id(data.decoder), id(block.details), *values
        form = self._form_numbers.setdefault(key, len(self._forms))
        if form == len(self._forms):
            self._forms.append(_Form(data.decoder, block.details, *values))
        if not isinstance(coded, Extent):
            if len(coded):
                self._replaced[len(self.records)] = bytes(coded)
            coded = Extent(0, 0)
        self._fields.extend((*block.window, block.offset, coded.start, coded.stop, form))

    def sort(self) -> None:
        """Order the blocks' corners by row and then column, for `select` to search."""
        self._form_numbers.clear()
        records = self.records
        corners = records["row"] * _BEYOND + records["col"]
        order = np.argsort(corners, kind="stable").astype("i8", copy=False)
        # A crop makes a few lookups, and for so few `bisect` is ten times as fast as numpy.
        self._order = array("q", order.tobytes())
        self._corners = array("q", corners[order].tobytes())
        self._tops = array("q", np.unique(records["row"]).tobytes())
        self._tallest = int(records["height"].max(initial=0))
        self._widest = int(records["width"].max(initial=0))

    @property
    def largest_area(self) -> int:
        """A bound on the pixels that one block has in each band."""
        return self._tallest * self._widest

    def first_stored(self) -> Extent | None:
        """Return the coded bytes of the first block that has any in the source."""
        stored = self.records[self.records["stop"] > 0]
        return Extent(int(stored["start"][0]), int(stored["stop"][0])) if len(stored) else None

    def edges(self) -> tuple[list[int], list[int]]:
        """Return the rows, and the columns, at which a block starts or ends."""
        records = self.records
        rows = np.union1d(records["row"], records["row"] + records["height"])
        cols = np.union1d(records["col"], records["col"] + records["width"])
        return rows.tolist(), cols.tolist()

    def select(self, selection: Selection) -> Iterator[Block]:
        """Yield the blocks that a selection touches.

        If there is none, yield the first block, so that its taker can refuse the selection.
        """
        records, is_empty, window = self.records, True, selection.window
        numbers = sorted(n for n, *_ in self.overlapping(window)) if window else range(len(records))
        for number in numbers:
            block = self._block(number, records)
            if selection.touches(block.image, block.window, block.bands):
                is_empty = False
                yield block
        if is_empty and len(records):
            yield self._block(0, records)

    def overlapping(
        self, window: tuple[int, int, int, int]
    ) -> list[tuple[int, int, int, tuple[int, ...]]]:
        """Return the number, first row, first column and bands of each block in a window."""
        top, left, height, width = window
        fields, corners, tops = self._fields, self._corners, self._tops
        first_col, stop_col = max(left - self._widest + 1, 0), min(left + width, _BEYOND)
        found = []
        for row in tops[
            bisect_left(tops, top - self._tallest + 1) : bisect_left(tops, top + height)
        ]:
            first = bisect_left(corners, row * _BEYOND + first_col)
            for number in self._order[
                first : bisect_left(corners, row * _BEYOND + stop_col, first)
            ]:
                at = number * _FIELD_COUNT
                _, col, rows, cols, _, _, _, form = fields[at : at + _FIELD_COUNT]
                if row + rows > top and col + cols > left:
                    found.append((number, row, col, self._forms[form].bands))
        return found

    def _block(self, number: int, records: NDArray[np.void]) -> Block:
        row, col, height, width, offset, start, stop, form = records.item(number)
        decoder, details, dtype, bands, damaged, scale, is_absent, is_repeat = self._forms[form]
        image, window = self._image, Window(row, col, height, width)
        coded: Payload = Extent(start, stop) if stop else self._replaced.get(number, b"")
        data = BlockData(coded, decoder, dtype, offset, image, window, len(bands), is_absent, scale)
        payload = b"" if is_repeat else coded
        return Block(offset, payload, image, window, bands, is_absent, damaged, details, data)


@frozen
class _Fingerprint:
    """The facts by which the indexed file is told from any other."""

    size: int
    version: Version | None
    file_header: bytes
    shared: tuple[Extent, ...]
    """The parts that bear on every block, which are checked whatever the window."""
    pages: bytes
    """Three rows of int64: the start, stop and CRC-32 of each page that the parser fetched."""

    def verify(self, ranges: RangeReader) -> RangeReader:
        """Check that a source is the indexed file, and return the reader for its blocks.

        Raises:
            UsageError: The size, the file header or the version differs.
            IndexMismatch: A page differs. The returned reader may raise this too.
        """
        if (ranges.size, ranges.read(0, len(self.file_header))) != (self.size, self.file_header):
            raise UsageError("the index was made from another file")
        version = ranges.version()
        if version and self.version and version.has_changed_since(self.version):
            raise UsageError("the file has changed since it was opened or its index was made")
        # A server vouches for a version, and a check would cost requests. A local file's time of
        # change is weaker proof, since copying can keep it.
        if ranges.is_remote and version and version == self.version:
            return ranges
        checked = _CheckedRanges(ranges, self.pages)
        for extent in self.shared:
            checked.check(extent)
        return checked


def _page_size(file_size: int) -> int:
    return max(_PAGE, file_size // _MOST_PAGES)


class WrappedRanges(RangeReader):
    """A reader that gets its bytes from another."""

    def __init__(self, ranges: RangeReader) -> None:
        self._ranges = ranges
        self.size, self.gap, self.is_remote = ranges.size, ranges.gap, ranges.is_remote

    def version(self) -> Version | None:
        return self._ranges.version()


class _RecordingRanges(WrappedRanges):
    """Takes a checksum of each page that is read."""

    def __init__(self, ranges: RangeReader) -> None:
        super().__init__(ranges)
        self._pages = array("q")

    def fetch(self, start: int, stop: int) -> Data:
        data = self._ranges.read(start, stop)
        size = _page_size(self.size)
        for at in range(0, len(data), size):
            page = memoryview(data)[at : at + size]
            self._pages.extend((start + at, start + at + len(page), zlib.crc32(page)))
        return data

    def pages(self) -> bytes:
        """Return the `pages` of a fingerprint, ordered by their starts."""
        return np.unique(np.frombuffer(self._pages, "i8").reshape(-1, 3), axis=0).T.tobytes()


class _CheckedRanges(WrappedRanges):
    """Widens each read to the recorded pages that it overlaps, and compares their checksums."""

    def __init__(self, ranges: RangeReader, pages: bytes) -> None:
        super().__init__(ranges)
        self._pages = np.frombuffer(pages, "i8").reshape(3, -1)

    def fetch(self, start: int, stop: int) -> Data:
        pages = self._overlapping(start, stop)
        first = min([start, *(page[0] for page in pages)])
        data = memoryview(self._ranges.read(first, max([stop, *(page[1] for page in pages)])))
        for page_start, page_stop, crc in pages:
            if zlib.crc32(data[page_start - first : page_stop - first]) != crc:
                raise IndexMismatch("the index was made from another file")
        return data[start - first : stop - first]

    def check(self, extent: Extent) -> None:
        """Check an extent as far as the parser fetched it."""
        if pages := self._overlapping(extent.start, extent.stop):
            self.fetch(extent.start, min(extent.stop, max(page[1] for page in pages)))

    def _overlapping(self, start: int, stop: int) -> list[list[int]]:
        first, last = self._pages[0].searchsorted((start - _page_size(self.size), stop))
        return [page for page in self._pages[:, first:last].T.tolist() if page[1] > start]
