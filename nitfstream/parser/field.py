"""One segment's data field in the inbox: what codecs see as their `Cursor`."""

import re
from collections.abc import Generator
from typing import TypeAlias

from nitfstream.codecs.splitting import Data, Gather, Skip, Waiting
from nitfstream.errors import FormatError, TruncatedError
from nitfstream.format.segments import Entry
from nitfstream.parser.events import Event, Payload, SegmentData
from nitfstream.parser.inbox import Inbox
from nitfstream.parser.options import Options

Events: TypeAlias = Generator[int | Event, None, None]
"""Yields events, and between them the input size to wait for."""


class DataField:
    def __init__(self, inbox: Inbox, options: Options, entry: Entry, length: int | None) -> None:
        # The window of a joined image does not count from the top of this segment.
        is_narrow = inbox.can_seek and not options.selection.join
        self.length = length
        self.file_offset = 0
        self.limits = options.limits
        self.strip_rows = options.strip_rows
        self.wanted = options.selection.window if is_narrow else None
        self.reduce = 1
        self.draft = options.selection.fit is not None
        self.gather: Gather | None = self._gather if inbox.can_seek else None
        self.merge_blocks = options.merge_blocks
        self.selection = options.selection
        self.entry = entry
        self.inbox = inbox
        self._start = inbox.position

    @property
    def offset(self) -> int:
        return self.inbox.position - self._start

    @property
    def arrived(self) -> int:
        return self._within(self.inbox.end - self.inbox.position)

    def has(self, count: int) -> Waiting[bool]:
        within = self._within(count)
        if within > self.limits.block_bytes:
            self.limits._check("block_bytes", within, "a block")
        return (yield from self.inbox.wait(within)) and within == count

    def need(self, count: int) -> Waiting[None]:
        self._check_room(count)
        if not (yield from self.has(count)):
            raise self._truncation(count)

    def peek(self, start: int, stop: int) -> Data:
        return self.inbox.peek(start, self._within(stop))

    def find(
        self, pair: re.Pattern[bytes], start: int, stop: int | None = None, skip: Skip | None = None
    ) -> Waiting[int | None]:
        # Fast on small chunks because each is searched once and in place, and only its last byte
        # is carried over, for a pair that straddles two.
        carried: int | None = None
        needed = start + 2
        while stop is None or needed <= stop:
            if not (yield from self.has(needed)):
                return None
            run = self.inbox.run(start)
            size = self._within(start + len(run)) - start
            if stop is not None and start + size > stop:
                size = stop - start
            if carried is not None and pair.match(bytes((carried, run[0]))):
                return start - 1
            if match := pair.search(run, skip(run[:size]) if skip else 0, size):
                return start + match.start()
            carried = run[size - 1]
            start += size
            needed = start + 1
        yield from self.has(stop)
        return None

    def take(self, count: int) -> Waiting[Payload]:
        yield from self.need(count)
        return self.inbox.take(count)

    def pass_through(self, count: int) -> Events:
        """The next bytes as `SegmentData`, as fast as they arrive."""
        self._check_room(count)
        inbox, stop = self.inbox, self.inbox.position + count
        while inbox.position < stop:
            if not (yield from inbox.wait(1)):
                raise self._truncation(stop - inbox.position)
            offset = inbox.position
            yield self.data_event(offset, inbox.take_some(stop - offset))

    def data_event(self, offset: int, payload: Payload) -> SegmentData:
        return SegmentData(offset, payload, self.entry.kind, self.entry.number)

    def _gather(self, spans: list[range]) -> list[Data]:
        return self.inbox.gather([range(span.start, self._within(span.stop)) for span in spans])

    def _within(self, count: int) -> int:
        if self.length is None:
            return count
        return min(count, self._start + self.length - self.inbox.position)

    def _check_room(self, count: int) -> None:
        if self._within(count) < count:
            raise FormatError(
                f"the data has {self.length} bytes, but needs at least {self.offset + count}",
                field=self.entry.data_field,
            )

    def _truncation(self, count: int) -> TruncatedError:
        expected = f"at least {self.offset + count}" if self.length is None else self.length
        return TruncatedError(
            f"the input ends after {self.inbox.end - self._start} bytes of data, "
            f"expected {expected}",
            field=self.entry.data_field,
            offset=self.inbox.end,
        )
