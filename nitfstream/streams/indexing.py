"""`BlockIndex`: one image's events, kept without their bytes."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from nitfstream.codecs.fitting import unmasked
from nitfstream.errors import UsageError
from nitfstream.format.contents import Segment
from nitfstream.format.header import Header
from nitfstream.format.radar import is_radar_xml
from nitfstream.limits import Limits
from nitfstream.parser.events import Anomaly, Block, Event, in_file, so_far
from nitfstream.parser.selection import Selection
from nitfstream.parser.state import FileSoFar
from nitfstream.raster.radar import may_need_table
from nitfstream.raster.view import check_image_exists
from nitfstream.streams.opening import options_for, until_file_end
from nitfstream.streams.seeking import foreseeing, seeking_parser
from nitfstream.transport.link import Version
from nitfstream.transport.ranges import Ranges, open_ranges
from nitfstream.transport.sources import Source


@dataclass(frozen=True)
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
    _blocks: tuple[Block, ...] = field(repr=False)
    _anomalies: tuple[Anomaly, ...] = field(repr=False)
    _file: FileSoFar = field(repr=False)
    _source_size: int = field(repr=False)
    _version: Version | None = field(repr=False)

    @property
    def _has_levels(self) -> bool:
        """If so, a reduced image lies in other bytes than the blocks that are listed."""
        return unmasked(self.header.ic or "") == "C8"

    def _check(self, ranges: Ranges) -> None:
        first = bytes(self._file.first)
        if (ranges.size, ranges.read(0, len(first))) != (self._source_size, first):
            raise UsageError("the index was made from another file")
        now = ranges.version()
        if now and self._version and now.has_changed_since(self._version):
            raise UsageError("the file has changed since it was opened or its index was made")

    def _events(self, selection: Selection, limits: Limits) -> Iterator[Event]:
        file = self._file._replace(limits=limits)
        blocks = [b for b in self._blocks if selection.touches(b.image, b.window, b.bands)]
        # Copies, since fetching and decoding leave their results on an event. One block at least
        # goes out, so that a selection which misses the image is refused.
        events: list[Event] = [*self._anomalies, *(blocks or self._blocks[:1])]
        return (in_file(copy.copy(event), file) for event in events)


def index_blocks(source: Source, image: int = 0, *, limits: Limits | None = None) -> BlockIndex:
    """Find an image's blocks in one pass, so that many windows can be read from it cheaply.

    JPEG without a mask has no other way to give a window without scanning up to it. If the file
    at the same path or URL changes afterwards, `read` refuses the index.

    Args:
        source: A source that can seek, such as a path or an HTTP URL.
        image: The image's number, from 0.
        limits: Bounds on the memory that a file may ask for.

    Raises:
        UsageError: The source cannot seek, or the file has no such image.

    Examples:
        >>> import io, nitfstream, numpy
        >>> nitfstream.write(file := io.BytesIO(), numpy.ones((64, 64), "uint8"), block=32)
        >>> index = nitfstream.index_blocks(data := file.getvalue())
        >>> nitfstream.read(data, window=(40, 40, 1, 2), index=index).tolist()
        [[[1, 1]]]
    """
    options = options_for(Selection.of(image), limits)
    blocks: list[Block] = []
    anomalies: list[Anomaly] = []
    with open_ranges(source, at_any_cost=True) as maybe_ranges:
        ranges = required(maybe_ranges)
        parser = seeking_parser(ranges, foreseeing(options, ranges), keep_fetched=False)
        for event in until_file_end(parser.events()):
            file = so_far(event)
            check_image_exists(file, image)
            if isinstance(event, Block) and event.image == image:
                if event._refusal:
                    raise event._refusal
                blocks.append(event)
                mask = file.mask
            elif isinstance(event, Anomaly) and event.image == image:
                anomalies.append(event)
    header = file.segments[image].header
    # The index may travel to many workers, so it holds only what reading this image needs.
    file = file._replace(
        segments=tuple(_slim(s, header) for s in file.segments if _matters(s, image)),
        mask=mask._replace(blocks=(), padded=()) if blocks and mask else None,
        replacement=b"",
    )
    return BlockIndex(
        image, header, tuple(blocks), tuple(anomalies), file, ranges.size, ranges.version()
    )


def required(ranges: Ranges | None) -> Ranges:
    if ranges is None:
        raise UsageError("a block index needs a source that can seek, which a pipe or gzip cannot")
    return ranges


def _matters(segment: Segment, image: int) -> bool:
    return segment.index <= image if segment.kind == "image" else is_radar_xml(segment)


def _slim(segment: Segment, image: Header) -> Segment:
    return segment if may_need_table(image) else replace(segment, data=None)
