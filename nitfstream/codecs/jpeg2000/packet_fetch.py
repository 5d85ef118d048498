"""Fetching only the packets that are needed, from a source that can seek.

TLM says where the tile-parts are, and the PLT in each says where its packets are. Many tiles are
worked on in step, so that the round trips do not grow with their number:

    the start of each tile's first part -> that of its next part, if needed -> ... -> all packets

Nothing is consumed. A tile whose indexes are missing or untrue is passed over, and is then read
whole like any other.
"""

from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import accumulate, islice, pairwise
from typing import NamedTuple, TypeAlias

from nitfstream.codecs.base import Cursor, Data, Gather
from nitfstream.codecs.jpeg2000.codestream import (
    EOC,
    OPENING,
    POC,
    PPM,
    PPT,
    SOT_SIZE,
    CodestreamSegment,
    MainHeader,
    TilePart,
    coding_segments,
    header_size,
    listed_parts,
    may_list_packets,
    read_header,
)
from nitfstream.codecs.jpeg2000.coding_style import check_cost
from nitfstream.codecs.jpeg2000.packet_filter import (
    Detail,
    FilteredTile,
    PacketFilter,
    filter_by_lengths,
    is_understood,
)
from nitfstream.codecs.jpeg2000.packets import Packet, listed_lengths
from nitfstream.errors import FormatError, NitfError
from nitfstream.limits import MIB, check_limit

# Enough to keep a network busy, and few enough that decoding starts while more are being found.
_MOST_TILES_IN_STEP = 16
_MOST_BYTES_AT_ONCE = 32 * MIB
_USUAL_HEADER_SIZE = 1024


class _Found(NamedTuple):
    tile: int
    packet_filter: PacketFilter
    own: list[CodestreamSegment]
    spans: dict[Packet, range]


_Search: TypeAlias = Generator[range, Data, _Found | None]
"""Asks for bytes until it knows where one tile's packets lie, or that it cannot."""


class PacketFetcher:
    """Fetches packets of the codestream whose main header is at the cursor."""

    def __init__(self, cursor: Cursor, gather: Gather, main: MainHeader) -> None:
        self._cursor = cursor
        self._gather = gather
        self._main = main
        self._coding = coding_segments(main.segments)

    def tiles(self, wanted: Mapping[int, Detail]) -> Iterator[tuple[int, FilteredTile]]:
        """Yield the number and the needed packets of each wanted tile that can be fetched."""
        if not (wanted and self._has_packet_lists()):
            return
        parts = self._listed_parts() or self._walked_parts(set(wanted))
        tiles = iter(sorted(wanted.keys() & parts.keys()))
        while group := list(islice(tiles, _MOST_TILES_IN_STEP)):
            batch, size = [], 0
            for found in self._in_step([self._search(t, parts[t], wanted[t]) for t in group]):
                batch.append(found)
                size += sum(map(len, found.spans.values()))
                if size > _MOST_BYTES_AT_ONCE:
                    yield from self._fetched(batch)
                    batch, size = [], 0
            yield from self._fetched(batch)

    def _read(self, start: int, size: int) -> Data:
        return self._gather([range(start, start + size)])[0]

    def _has_packet_lists(self) -> bool:
        """Tell from the first tile-part alone whether PLT is used, which takes one request."""
        head = bytes(self._read(self._main.end, _USUAL_HEADER_SIZE))
        return _is_plain(self._main.segments) and may_list_packets(OPENING + head)

    def _listed_parts(self) -> dict[int, list[range]]:
        """Return each tile's parts by TLM, provided that it accounts for the whole codestream."""
        parts: dict[int, list[range]] = {}
        start = self._main.end
        for tile, size in listed_parts(self._main.segments):
            parts.setdefault(tile, []).append(range(start, start + size))
            start += size
        ends_field = self._cursor.offset + start + len(EOC) == self._cursor.length
        return parts if parts and (ends_field or self._read(start, 2) == EOC) else {}

    def _walked_parts(self, unfinished: set[int]) -> dict[int, list[range]]:
        """Find the tiles' parts by stepping from each SOT to the next, until all are complete."""
        parts: dict[int, list[range]] = {}
        start = self._main.end
        with suppress(FormatError):
            while unfinished:
                head = self._read(start, SOT_SIZE)
                if head[:2] == EOC:
                    return parts
                if len(head) < SOT_SIZE or not (part := TilePart.parse(head)).size:
                    break
                parts.setdefault(part.tile, []).append(range(start, start + part.size))
                start += part.size
                if len(parts[part.tile]) == part.total:
                    unfinished.discard(part.tile)
        return {tile: spans for tile, spans in parts.items() if tile not in unfinished}

    def _in_step(self, searches: list[_Search]) -> list[_Found]:
        asking = {search: next(search) for search in searches}
        finished: list[_Found] = []
        while asking:
            answers = list(zip(asking, self._gather(list(asking.values())), strict=True))
            for search, answer in answers:
                try:
                    asking[search] = search.send(answer)
                except (StopIteration, NitfError) as end:
                    del asking[search]
                    if isinstance(end, StopIteration) and end.value:
                        finished.append(end.value)
        return sorted(finished, key=lambda found: found.tile)

    def _search(self, tile: int, parts: list[range], detail: Detail) -> _Search:
        frame, limits, found = self._main.frame.tile(tile), self._cursor.limits, None
        for number, span in enumerate(parts):
            head = yield span[:_USUAL_HEADER_SIZE]
            while (size := header_size(head, SOT_SIZE)) > len(head):
                if size > min(len(span), limits.block_bytes) or len(head) < _USUAL_HEADER_SIZE:
                    return None
                asked = span[len(head) : size + _USUAL_HEADER_SIZE]
                if len(more := (yield asked)) < len(asked):
                    return None
                head = b"".join([head, more])
            part = TilePart.parse(head[:SOT_SIZE])
            segments, _ = read_header(head, SOT_SIZE)
            own, lengths = coding_segments(segments), listed_lengths(segments)
            if (
                part[:3] != (tile, len(span), number)
                or part.total not in (0, len(parts))
                or sum(lengths) != len(span) - size
                or not _is_plain(segments)
                or (own and found)
            ):
                return None
            if not found:
                check_cost(frame, self._coding, own, sum(map(len, parts)), limits)
                found = _Found(tile, PacketFilter(frame, self._coding, own, detail), list(own), {})
            found.spans.update(filter_by_lengths(found.packet_filter, lengths, span.start + size))
            check_limit(
                limits, "block_bytes", sum(map(len, found.spans.values())), "a JPEG 2000 tile"
            )
            if found.packet_filter.next is None:
                return found
        return None  # The missing packets may be in a part that the tile does not own up to.

    def _fetched(self, batch: list[_Found]) -> Iterator[tuple[int, FilteredTile]]:
        runs = [_joined(found.spans.values()) for found in batch]
        fetched = iter(self._gather([run for each in runs for run in each]))
        for (tile, packet_filter, own, spans), each in zip(batch, runs, strict=True):
            data = b"".join(islice(fetched, len(each)))
            edges = [0, *accumulate(map(len, spans.values()))]
            if len(data) == edges[-1]:
                packets = {
                    packet: data[start:stop]
                    for packet, (start, stop) in zip(spans, pairwise(edges), strict=True)
                }
                yield tile, FilteredTile.by(packet_filter, packets, self._coding, own)


def _joined(spans: Iterable[range]) -> list[range]:
    """Merge the spans that follow one another, and keep their order."""
    runs: list[range] = []
    for span in spans:
        if runs and runs[-1].stop == span.start:
            runs[-1] = range(runs[-1].start, span.stop)
        else:
            runs.append(span)
    return runs


def _is_plain(segments: list[CodestreamSegment]) -> bool:
    """Tell whether PLT lists whole packets, in an order that is known from the first part."""
    return is_understood(coding_segments(segments)) and not any(
        segment.marker in (PPM, PPT, POC) for segment in segments
    )
