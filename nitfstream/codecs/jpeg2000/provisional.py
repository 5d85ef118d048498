"""A main header that goes out before its tiles, and how it is completed once they have passed.

    as sent:    SIZ, perhaps with a placeholder height | coding | COM "TLM"   | tiles | EOC
    completed:  SIZ with the true height               | coding | TLM, spaces | tiles | EOC

Invariants:

- The header keeps its size, so completing it moves nothing.
- Only the comment "TLM" marks a header as provisional. No other codestream is ever changed.
- Each tile is one tile-part, and tiles come in raster order.
- JPEG 2000 has no marker for a late height. So under a placeholder, a last row of lower tiles
  states its height in a comment. A reader thus knows each tile's size on arrival, even after a cut.
"""

import struct
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import IO, NamedTuple, TypeAlias

from nitfstream import diagnostics
from nitfstream.codecs.base import Data
from nitfstream.codecs.jpeg2000.codestream import (
    COM,
    EOC,
    LONGEST_SEGMENT,
    MOST_TILES,
    OPENING,
    SOC,
    SOT,
    SOT_SIZE,
    TLM,
    CodestreamSegment,
    ImageGrid,
    TilePart,
    join,
)
from nitfstream.errors import FormatError
from nitfstream.format.compression import compression, jpeg2000_comrat
from nitfstream.format.header import Header
from nitfstream.format.mask import HEAD_SIZE, Mask
from nitfstream.format.window import ceil_div

_TEXT = b"\x00\x01"  # Rcom, for Latin text.
_RESERVED = _TEXT + b"TLM"
_HEIGHT = _TEXT + b"Tile height "
_SHORTEST_COMMENT = 7
_SEGMENT_HEAD = 4
_LENGTHS_ONLY = 0x40  # Stlm, for lengths of four bytes and no tile numbers.
_TLM_CAPACITY = (LONGEST_SEGMENT - 2) // 4

# A provisional header has few segments, and one that is hostile must not fill the memory.
_MOST_SEGMENTS = 64

# A million rows of NPJE, for which TLM takes 4 KiB in each column of tiles.
_TILE_ROWS_RESERVED = 1024


def placeholder_height(frame: ImageGrid) -> int:
    """Return the Ysiz that stands for an unknown height: that of as many tiles as there can be."""
    return MOST_TILES // frame.x.tiles * frame.y.tile_size


def with_height(frame: ImageGrid, rows: int) -> ImageGrid:
    return frame._replace(y=frame.y._replace(stop=rows))


def main_header(frame: ImageGrid, coding: Iterable[CodestreamSegment]) -> bytes:
    """Return a main header with room for TLM."""
    if frame.y.stop == placeholder_height(frame):
        tiles = min(frame.x.tiles * _TILE_ROWS_RESERVED, _TLM_CAPACITY)
        size = len(_tlm([0] * tiles)) + _SHORTEST_COMMENT
    else:
        size = len(_tlm([0] * frame.tiles))
    return SOC + join(frame, *coding) + _comments(size, _RESERVED)


def is_provisional(segments: Iterable[CodestreamSegment]) -> bool:
    return any(marker == COM and body.rstrip(b" ") == _RESERVED for marker, body in segments)


def awaits_height(frame: ImageGrid, segments: Iterable[CodestreamSegment]) -> bool:
    return is_provisional(segments) and frame.y.stop == placeholder_height(frame)


def height_comment(rows: int) -> CodestreamSegment:
    """Return the segment that opens the header of the first tile in a row of lower tiles."""
    return CodestreamSegment(COM, _HEIGHT + b"%d" % rows)


def tile_height(frame: ImageGrid, own: Sequence[CodestreamSegment]) -> int:
    """Return the height of a row of tiles, given the header of its first tile."""
    if not (own and own[0].marker == COM and own[0].body.startswith(_HEIGHT)):
        return frame.y.tile_size
    digits = own[0].body.removeprefix(_HEIGHT)[:10]
    if not (digits.isdigit() and 0 < int(digits) <= frame.y.tile_size):
        raise FormatError(f"a JPEG 2000 tile gives its height as {digits!r}")
    return int(digits)


def _tlm(sizes: Sequence[int]) -> bytes:
    runs = (sizes[at : at + _TLM_CAPACITY] for at in range(0, len(sizes), _TLM_CAPACITY))
    bodies = (struct.pack(f">BB{len(r)}I", n, _LENGTHS_ONLY, *r) for n, r in enumerate(runs))
    return join(*(CodestreamSegment(TLM, body) for body in bodies))


def _comments(size: int, text: bytes) -> bytes:
    """Return COM segments that take `size` bytes in all, each with `text` and then spaces."""
    count = ceil_div(size, _SEGMENT_HEAD + LONGEST_SEGMENT)
    sizes = ((size + number) // count - _SEGMENT_HEAD for number in range(count))
    return join(*(CodestreamSegment(COM, text.ljust(each)) for each in sizes))


class Completion(NamedTuple):
    """The true values of an image whose main header was provisional."""

    offset: int
    """Where `main_header` belongs in the data field."""
    main_header: bytes
    comrat: str
    lacks_room: bool
    """Whether TLM was left out because the image has more tiles than were allowed for."""

    def subheader(self, image: Header) -> Header:
        """Return the subheader with the true COMRAT. Warn if its image cannot be NPJE after all."""
        if self.lacks_room and any(tre.tag == "J2KLRA" for tre in image.tres):
            diagnostics.warn(
                "the image outgrew the room for its list of tiles (TLM), which NPJE needs; "
                "convert the finished file with the profile to add it"
            )
        return image._replace(comrat=self.comrat)


_Walk: TypeAlias = Generator[range, bytes, Completion | None]
"""Asks for bytes of the data field, each time further on than before."""


def completion_of(image: Header, read: Callable[[range], bytes]) -> Completion | None:
    """Return the completion of a stored data field, or None if it needs none."""
    walk = _walk(image)
    try:
        wanted = next(walk)
        while len(data := read(wanted)) == len(wanted):
            wanted = walk.send(data)
    except StopIteration as end:
        found: Completion | None = end.value
        return found
    return None


def complete_stored(image: Header, stored: IO[bytes], start: int) -> Header | None:
    """Complete the data field at `start` in a file. Return its subheader, if it was provisional."""

    def read(span: range) -> bytes:
        stored.seek(start + span.start)
        return stored.read(len(span))

    if not (done := completion_of(image, read)):
        return None
    stored.seek(start + done.offset)
    stored.write(done.main_header)
    return done.subheader(image)


class Completer:
    """Watches a data field pass, and has its `completion` once EOC has."""

    def __init__(self, image: Header) -> None:
        self.completion: Completion | None = None
        self._walk = _walk(image)
        self._wanted: range | None = next(self._walk)
        self._held = b""
        self._offset = 0

    def feed(self, chunk: Data) -> None:
        start, self._offset = self._offset, self._offset + len(chunk)
        while (wanted := self._wanted) is not None and wanted.start < self._offset:
            self._held += chunk[max(0, wanted.start - start) : wanted.stop - start]
            if wanted.stop > self._offset:
                return
            data, self._held = self._held, b""
            try:
                self._wanted = self._walk.send(data)
            except StopIteration as end:
                self._wanted, self.completion = None, end.value


def _walk(image: Header) -> _Walk:
    """Follow a codestream from SOC to EOC. A broken one is for the parser to report."""
    try:
        start = 0
        if compression(image.ic).is_masked:
            start = Mask.measure((yield range(HEAD_SIZE)), (image.nbpr or 0) * (image.nbpc or 0))
        if (yield range(start, start + len(OPENING))) != OPENING:
            return None
        marker, at, segments = OPENING[len(SOC) :], start + len(SOC), list[CodestreamSegment]()
        while marker not in (SOT, EOC) and len(segments) < _MOST_SEGMENTS:
            segments.append(segment := (yield from _segment(marker, at)))
            at += _SEGMENT_HEAD + len(segment.body)
            marker = yield range(at, at + 2)
        if not is_provisional(segments):
            return None
        frame, header_size = ImageGrid.parse(segments[0].body), at - start
        is_growing, rows, parts = awaits_height(frame, segments), frame.y.stop, list[TilePart]()
        while marker == SOT and len(parts) < MOST_TILES:
            parts.append(part := TilePart.parse(SOT + (yield range(at + 2, at + SOT_SIZE))))
            down, across = divmod(part.tile, frame.x.tiles)
            if part.size < SOT_SIZE + 2:
                return None
            if is_growing and not across:
                first = yield range(at + SOT_SIZE, at + SOT_SIZE + 2)
                own = [(yield from _segment(COM, at + SOT_SIZE))] if first == COM else []
                rows = down * frame.y.tile_size + tile_height(frame, own)
            at += part.size
            marker = yield range(at, at + 2)
    except FormatError:
        return None
    if marker != EOC:
        return None
    frame = with_height(frame, rows)
    header = SOC + join(frame, *(each for each in segments[1:] if not is_provisional([each])))
    # The mask table locates the tiles of an image that leaves some out.
    has_every_tile = [part.tile for part in parts] == list(range(frame.tiles))
    tlm = _tlm([part.size for part in parts]) if has_every_tile else b""
    spare = header_size - len(header) - len(tlm)
    lacks_room = spare != 0 and spare < _SHORTEST_COMMENT
    header += b"" if lacks_room else tlm
    bits = 8 * (at + len(EOC)) / (rows * frame.x.size * len(frame.components))
    comrat = jpeg2000_comrat(image.comrat or "", bits)
    return Completion(
        start, header + _comments(header_size - len(header), _TEXT), comrat, lacks_room
    )


def _segment(marker: bytes, start: int) -> Generator[range, bytes, CodestreamSegment]:
    """Read the rest of the segment whose marker is at `start`."""
    length = int.from_bytes((yield range(start + 2, start + _SEGMENT_HEAD)))
    if marker[0] != 0xFF or length <= 2:
        raise FormatError("the JPEG 2000 data has no marker segment where one is due")
    return CodestreamSegment(marker, (yield range(start + _SEGMENT_HEAD, start + 2 + length)))
