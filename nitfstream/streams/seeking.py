"""The same parser over a source that can seek: bytes that it does not look at are not fetched.

Invariants:

- The parser is the one that reads streams. Only its inbox differs, and that never has to wait.
- An event has an `Extent` in place of bytes that were not looked at. `fetch_all` gives those.
- Bytes that a trailer has replaced are never an `Extent`, as the source still has the old ones.
"""

import functools
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import IO, cast

from nitfstream.codecs.splitting import Data, Waiting
from nitfstream.format import trailer
from nitfstream.limits import MIB
from nitfstream.parser.core import Parser
from nitfstream.parser.events import Extent, Payload
from nitfstream.parser.inbox import Inbox
from nitfstream.parser.options import Options
from nitfstream.streams.foresight import foresee
from nitfstream.transport.ranges import Ranges

_FIRST_READ = 4096
_LONGEST_READ = MIB
_IN_FLIGHT = 16


class _SeekingInbox(Inbox):
    """Has every byte from the start, and fetches one only when it is looked at."""

    can_seek = True

    def __init__(self, ranges: Ranges, keep_fetched: bool) -> None:
        super().__init__()
        self.end = self.fed = ranges.size
        self.closed = True
        self._ranges = ranges
        self._keep_fetched = keep_fetched
        self._cache = memoryview(b"")
        self._cache_start = self._cache_stop = 0
        self._read_size = 0
        # Bytes that a trailer has replaced. They differ from the source's, so no extent has them.
        self._true = b""
        self._true_start = self._true_stop = 0

    def wait(self, count: int) -> Waiting[bool]:
        yield from ()
        return self.position + count <= self.end

    def run(self, start: int) -> Data:
        return self._from(self.position + start, 1)

    def peek(self, start: int, stop: int) -> Data:
        count = min(stop, self.end - self.position) - start
        return self._from(self.position + start, count)[:count] if count > 0 else b""

    def gather(self, spans: list[range]) -> list[Data]:
        here, end = self.position, self.end
        return fetch_together(
            [
                Extent(min(here + span.start, end), min(here + max(span.start, span.stop), end))
                for span in spans
            ],
            self._ranges,
        )

    def take(self, count: int) -> Payload:
        start, stop = self.position, self.position + count
        is_at_hand = self._keep_fetched and self._cache_start <= start and stop <= self._cache_stop
        taken = (
            self.peek(0, count) if is_at_hand or start < self._true_stop else Extent(start, stop)
        )
        self.position = stop
        return taken

    def take_some(self, most: int) -> Payload:
        stop = self._true_stop if self.position < self._true_stop else self.end
        return self.take(min(most, stop - self.position))

    def intercept(self, stop: int, interceptor: Callable[[int, Data], Data]) -> None:
        sent = bytes(self.peek(0, stop - self.position))
        if (true := bytes(interceptor(self.position, sent))) != sent:
            self._true, self._true_start = true, self.position
            self._true_stop = self.position + len(true)
            self._cache = memoryview(true)
            self._cache_start, self._cache_stop = self._true_start, self._true_stop

    def rewind(self, position: int, spool: IO[bytes]) -> None:
        spool.close()
        self.position = position

    def _from(self, start: int, count: int) -> memoryview:
        if not self._cache_start <= start <= self._cache_stop - count:
            # While the parser scans, reads double and what it has not consumed is kept.
            scanning = self._cache_start <= start <= self._cache_stop
            origin = max(self.position, self._cache_start) if scanning else start
            kept = self._cache[origin - self._cache_start :] if scanning else b""
            doubled = min(2 * self._read_size, _LONGEST_READ) if scanning else 0
            self._read_size = max(_FIRST_READ, doubled, len(kept) // 2)
            missing = origin + len(kept)
            fresh = self._ranges.read(missing, max(start + count, missing + self._read_size))
            if missing < self._true_stop:
                fresh = trailer.overlay(bytes(fresh), self._true, missing - self._true_start)
            self._cache = memoryview(b"".join((kept, fresh)) if kept else fresh)
            self._cache_start, self._cache_stop = origin, origin + len(self._cache)
        return self._cache[start - self._cache_start :]


def seeking_parser(ranges: Ranges, options: Options, *, keep_fetched: bool = True) -> Parser:
    """The payload of its events may be an `Extent`, to be passed to `fetch_all`."""
    return Parser._of(options, _SeekingInbox(ranges, keep_fetched))


def foreseeing(options: Options, ranges: Ranges) -> Options:
    return replace(options, foresight=functools.partial(foresee, ranges))


def fetch_all(coded: Sequence[Payload], ranges: Ranges | None) -> list[Data]:
    """The bytes of each payload, with neighbouring extents fetched as one."""
    extents = [item for item in coded if isinstance(item, Extent)]
    if not extents:
        return cast(list[Data], list(coded))
    assert ranges is not None
    fetched = iter(_fetch_merged(extents, ranges, ranges.gap))
    return [next(fetched) if isinstance(item, Extent) else item for item in coded]


def fetch_together(extents: Sequence[Extent], ranges: Ranges) -> list[Data]:
    """For many small extents. With several requests in flight, fewer gaps are worth bridging."""
    return _fetch_merged(extents, ranges, ranges.gap // 8)


def _read_each(ranges: Ranges, starts: list[int], stops: list[int]) -> list[Data]:
    """Over a network, the requests are made together."""
    if not ranges.is_remote or len(starts) < 2:
        return list(map(ranges.read, starts, stops))
    from concurrent.futures import ThreadPoolExecutor

    pool = ThreadPoolExecutor(_IN_FLIGHT, thread_name_prefix="nitfstream")
    try:
        return list(pool.map(ranges.read, starts, stops))
    finally:
        pool.shutdown(cancel_futures=True)


def _fetch_merged(extents: Sequence[Extent], ranges: Ranges, gap: int) -> list[Data]:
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
