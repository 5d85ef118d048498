"""The parser over a source that can seek, where bytes that it does not look at are not fetched.

This module also decides whether ranges or one stream will cost less, and fetches the trailer of a
streamed file ahead of its turn, so that no provisional byte is ever delivered.

Invariants:

- The parser is the one that reads streams. Only its buffer differs, and that never has to wait.
- An event has an `Extent` in place of bytes that were not looked at. `fetch_all` gives those.
- Bytes that a trailer has replaced are never an `Extent`, as the source still has the old ones.
"""

import contextlib
import functools
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import IO, cast

from nitfstream.codecs.base import Data, Waiting
from nitfstream.errors import LinkError, NitfError
from nitfstream.format import streaming_header
from nitfstream.format.header import Header
from nitfstream.limits import MIB, Limits
from nitfstream.parser.buffer import ReceiveBuffer
from nitfstream.parser.core import ParserCore
from nitfstream.parser.events import Extent, FileStart, Payload
from nitfstream.parser.state import ParseOptions, Selection, TrailerPrefetch
from nitfstream.transport.readers import RangeReader
from nitfstream.transport.sources import ByteSource

_FIRST_READ = 4096
_LONGEST_READ = MIB
_REQUESTS_IN_FLIGHT = 16
_CODESTREAM_HEAD = 8192  # How much of an image is searched for JPEG 2000's lists of packets.


def seeking_parser(
    ranges: RangeReader, options: ParseOptions, *, keep_fetched: bool = True
) -> ParserCore:
    """Return a parser whose events may have an `Extent` as their payload, for `fetch_all`.

    With `keep_fetched`, a payload that the parser has fetched anyway comes as bytes.
    """
    return ParserCore(options, _SeekingBuffer(ranges, keep_fetched))


def with_prefetched_trailer(options: ParseOptions, ranges: RangeReader) -> ParseOptions:
    """Return options with which the parser reads each file's trailer before its segments."""
    return replace(options, prefetch_trailer=functools.partial(_prefetch_trailer, ranges))


def probe_trailer(source: ByteSource) -> TrailerPrefetch | None:
    """Return a way to fetch the trailer of a source that is streamed though it may seek."""
    return functools.partial(_probe, source) if source.may_seek() else None


def should_use_ranges(selection: Selection, ranges: RangeReader) -> bool:
    """Return whether a selection costs less by ranges than as one stream.

    A reduced image needs all its bytes, unless it is JPEG 2000 that lists its packets.
    """
    if selection.is_cut or not ranges.is_remote:
        return True
    parser = seeking_parser(ranges, ParseOptions(limits=Limits()))
    # Whatever is wrong with the file, the stream will report it.
    with contextlib.suppress(NitfError), contextlib.ExitStack() as stack:
        stack.callback(parser.abandon)
        for event in parser.events():
            if isinstance(event, FileStart):
                from nitfstream.codecs.jpeg2000.codestream import may_list_packets

                start = _largest_image_start(event.header, selection)
                return may_list_packets(bytes(ranges.read(start, start + _CODESTREAM_HEAD)))
    return False


def fetch_all(coded: Sequence[Payload], ranges: RangeReader | None) -> list[Data]:
    """Return the bytes of each payload, with neighbouring extents fetched as one."""
    extents = [item for item in coded if isinstance(item, Extent)]
    if not extents:
        return cast(list[Data], list(coded))
    assert ranges is not None
    fetched = iter(_fetch_merged(extents, ranges, ranges.gap))
    return [next(fetched) if isinstance(item, Extent) else item for item in coded]


class _SeekingBuffer(ReceiveBuffer):
    """A buffer that stands for the whole source, and fetches bytes when they are looked at."""

    can_seek = True

    def __init__(self, ranges: RangeReader, keep_fetched: bool) -> None:
        super().__init__()
        self.end = self.fed = ranges.size
        self.closed = True
        self._ranges = ranges
        self._keep_fetched = keep_fetched
        self._cache = memoryview(b"")
        self._cache_start = self._cache_stop = 0
        self._read_size = 0
        # Bytes that a trailer has replaced. They differ from the source's, so no extent has them.
        self._replaced = b""
        self._replaced_start = self._replaced_stop = 0

    def wait(self, count: int) -> Waiting[bool]:
        yield from ()
        return self.position + count <= self.end

    def run(self, start: int) -> Data:
        return self._cached_from(self.position + start, 1)

    def peek(self, start: int, stop: int) -> Data:
        count = min(stop, self.end - self.position) - start
        return self._cached_from(self.position + start, count)[:count] if count > 0 else b""

    def gather(self, spans: list[range]) -> list[Data]:
        here, end = self.position, self.end
        extents = [
            Extent(min(here + span.start, end), min(here + max(span.start, span.stop), end))
            for span in spans
        ]
        # With several requests in flight, fewer gaps are worth bridging.
        return _fetch_merged(extents, self._ranges, self._ranges.gap // 8)

    def take(self, count: int) -> Payload:
        start, stop = self.position, self.position + count
        is_at_hand = self._keep_fetched and self._cache_start <= start and stop <= self._cache_stop
        taken = (
            self.peek(0, count)
            if is_at_hand or start < self._replaced_stop
            else Extent(start, stop)
        )
        self.position = stop
        return taken

    def take_some(self, most: int) -> Payload:
        stop = self._replaced_stop if self.position < self._replaced_stop else self.end
        return self.take(min(most, stop - self.position))

    def intercept(self, stop: int, interceptor: Callable[[int, Data], Data]) -> None:
        sent = bytes(self.peek(0, stop - self.position))
        if (replaced := bytes(interceptor(self.position, sent))) != sent:
            self._replaced, self._replaced_start = replaced, self.position
            self._replaced_stop = self.position + len(replaced)
            self._cache = memoryview(replaced)
            self._cache_start, self._cache_stop = self._replaced_start, self._replaced_stop

    def rewind(self, position: int, spool: IO[bytes]) -> None:
        spool.close()
        self.position = position

    def _cached_from(self, start: int, count: int) -> memoryview:
        """Return the cache from `start` on, after fetching until it has `count` bytes there."""
        if not self._cache_start <= start <= self._cache_stop - count:
            # While the parser scans, reads double and what it has not consumed is kept.
            scanning = self._cache_start <= start <= self._cache_stop
            origin = max(self.position, self._cache_start) if scanning else start
            kept = self._cache[origin - self._cache_start :] if scanning else b""
            doubled = min(2 * self._read_size, _LONGEST_READ) if scanning else 0
            self._read_size = max(_FIRST_READ, doubled, len(kept) // 2)
            missing = origin + len(kept)
            fresh = self._ranges.read(missing, max(start + count, missing + self._read_size))
            if missing < self._replaced_stop:
                fresh = streaming_header.overlay(
                    bytes(fresh), self._replaced, missing - self._replaced_start
                )
            self._cache = memoryview(b"".join((kept, fresh)) if kept else fresh)
            self._cache_start, self._cache_stop = origin, origin + len(self._cache)
        return self._cache[start - self._cache_start :]


def _prefetch_trailer(ranges: RangeReader, first: Header, origin: int) -> bytes | None:
    """Return the replacement in the trailer of the file at `origin`, if it can be found."""
    if not streaming_header.is_possible(first):
        return None

    def read(start: int, stop: int) -> bytes:
        return bytes(ranges.read(origin + start, origin + stop))

    end = streaming_header.claimed_end(first) or ranges.size - origin
    found = streaming_header.find_ending_at(end, first, read)
    return found.replacement if found and streaming_header.is_named(found, read) else None


def _probe(source: ByteSource, first: Header, origin: int) -> bytes | None:
    entry = streaming_header.expected_entry(first)
    # Over a network, a trailer that holds only lengths is not worth a request.
    is_far_reaching = entry and streaming_header.reach(entry) > len(bytes(first))
    if not (is_far_reaching or (not source.is_remote and streaming_header.is_possible(first))):
        return None
    with contextlib.suppress(LinkError), source.ranges() as ranges:
        return _prefetch_trailer(ranges, first, origin) if ranges else None
    return None


def _largest_image_start(header: Header, selection: Selection) -> int:
    """Return where the largest selected image's data starts, as far as the lengths are known."""
    end = start = len(bytes(header))
    largest = 0
    for number, (subheader, data) in enumerate(zip(header.lish, header.li, strict=True)):
        end += subheader or 0
        if data is None:
            return end
        if selection.includes(number) and data > largest:
            start, largest = end, data
        end += data
    return start


def _fetch_merged(extents: Sequence[Extent], ranges: RangeReader, gap: int) -> list[Data]:
    """Return the bytes of each extent. Extents no more than `gap` apart share one read."""
    starts: list[int] = []
    stops: list[int] = []
    for start, stop in sorted((extent.start, extent.stop) for extent in extents):
        if stops and start <= stops[-1] + gap:
            stops[-1] = max(stops[-1], stop)
        else:
            starts.append(start)
            stops.append(stop)
    runs = [memoryview(run) for run in _read_each(ranges, starts, stops)]
    found = [bisect_right(starts, extent.start) - 1 for extent in extents]
    return [
        runs[at][extent.start - starts[at] : extent.stop - starts[at]]
        for at, extent in zip(found, extents, strict=True)
    ]


def _read_each(ranges: RangeReader, starts: list[int], stops: list[int]) -> list[Data]:
    """Return the bytes of each range. Over a network, the requests are made together."""
    if not ranges.is_remote or len(starts) < 2:
        return list(map(ranges.read, starts, stops))
    from concurrent.futures import ThreadPoolExecutor

    pool = ThreadPoolExecutor(_REQUESTS_IN_FLIGHT, thread_name_prefix="nitfstream")
    try:
        return list(pool.map(ranges.read, starts, stops))
    finally:
        pool.shutdown(cancel_futures=True)
