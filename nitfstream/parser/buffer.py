"""The bytes that have been fed and not yet consumed, and a cursor over one data field in them.

    consumed | chunks, which can be looked at | backlog, which `wait` turns into chunks
          position                           end

Invariants:

- `position <= end <= fed`, and all three count from the start of the input.
- Only `wait` takes from the backlog, and only as much as was asked for.
- Bytes that have been handed out never change, so an event may keep a view of them.
- A spool in the backlog belongs to the buffer, which closes it at its end or in `clear`.
"""

import re
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Generator
from typing import IO, TypeAlias

from nitfstream.codecs.base import Data, Gather, Skip, Waiting
from nitfstream.errors import FormatError, TruncatedError
from nitfstream.format.segments import SegmentEntry
from nitfstream.limits import MIB, check_limit
from nitfstream.parser.events import Event, Payload, SegmentData
from nitfstream.parser.state import ParseOptions

# Chunks this small are joined as they come, so that a trickle costs no object per byte.
_SMALL = 256
# A wait of such a size gets memory of its own. The bound is needed as the size is only declared.
_ROOMS = range(MIB // 4, 64 * MIB + 1)

Events: TypeAlias = Generator[int | Event, None, None]
"""Yields events, and between them the input size to wait for."""


class ReceiveBuffer:
    """Keeps chunks as they were fed, so bytes that lie within one are never copied.

    Positions completed to `peek` and `run` count from `position`, the first unconsumed byte.
    """

    can_seek = False
    """Whether bytes that are not looked at cost nothing."""

    def __init__(self) -> None:
        self.position = 0
        self.end = 0
        self.fed = 0
        self.closed = False
        self._chunks: list[memoryview] = []
        self._stops: list[int] = []
        self._backlog: deque[Data | IO[bytes]] = deque()
        self._room = memoryview(b"")
        self._room_start = 0
        self._intercepted = 0
        self._interceptor: Callable[[int, Data], Data] = lambda _, chunk: chunk

    def gather(self, spans: list[range]) -> list[Data]:
        """Return each span's bytes, as far as the input has them. Only if `can_seek` is true."""
        raise NotImplementedError

    def feed(self, chunk: bytes) -> None:
        self.fed += len(chunk)
        backlog = self._backlog
        last = backlog[-1] if backlog and len(chunk) < _SMALL else None
        if isinstance(last, bytes) and len(last) < _SMALL:
            backlog[-1] = last + chunk
        elif chunk:
            backlog.append(chunk)

    def room(self, target: int) -> memoryview | None:
        """Return memory for the input up to `target`, so that it needs no joining, or None."""
        if self._backlog or self.end < self._intercepted or self.end >= target:
            return None
        size, held = target - self.position, self.end - self.position
        is_begun = bool(self._chunks) and self._chunks[-1].obj is self._room.obj
        if not (is_begun and (self._room_start, len(self._room)) == (self.position, size)):
            # Where a wait grows by steps, copying what is held at each would be quadratic.
            if size not in _ROOMS or held > 8 * (size - held):
                return None
            import numpy as np

            # Unlike a bytearray it is not cleared, so it takes memory only as it is filled.
            self._room, self._room_start = np.empty(size, np.uint8).data, self.position
            self._room[:held] = self.peek(0, held)
        return self._room[held:]

    def filled(self, count: int) -> None:
        """Accept `count` bytes that were put at the start of the last `room`, as `feed` would."""
        self.fed += count
        self.end += count
        self._chunks = [self._room[: self.end - self.position].toreadonly()]
        self._stops = [self.end]
        if len(self._chunks[0]) == len(self._room):
            self._room = memoryview(b"")  # The memory must not outlive its event.

    def wait(self, count: int) -> Waiting[bool]:
        """Yield the input size to wait for until `count` bytes come. False if they never do."""
        target = self.position + count
        while self.end < target:
            if self._backlog:
                self._advance()
            elif self.closed:
                return False
            else:
                yield target
        return True

    def run(self, start: int) -> Data:
        """Return the bytes from `start` to the end of the chunk that holds it."""
        at = self.position + start
        index = bisect_right(self._stops, at)
        return self._chunks[index][at - self._stops[index] :]

    def peek(self, start: int, stop: int) -> Data:
        stop = min(stop, self.end - self.position)
        if start >= stop:
            return b""
        first = self.run(start)
        if len(first) >= stop - start:
            return first[: stop - start]
        low = bisect_right(self._stops, self.position + start)
        high = bisect_right(self._stops, self.position + stop - 1)
        last = self._chunks[high]
        last = last[: len(last) - (self._stops[high] - self.position - stop)]
        return b"".join([first, *self._chunks[low + 1 : high], last])

    def take(self, count: int) -> Payload:
        data = self.peek(0, count)
        self.position += count
        if spent := bisect_right(self._stops, self.position):
            del self._chunks[:spent], self._stops[:spent]
        return data

    def take_some(self, most: int) -> Payload:
        """Consume and return up to `most` bytes, stopping where more would need a copy."""
        return self.take(min(most, len(self.run(0))))

    def rewind(self, position: int, spool: IO[bytes]) -> None:
        """Go back to `position`. `spool` holds the bytes consumed since, and is ours to close."""
        spool.seek(0)
        self._return_to_backlog()
        self._backlog.appendleft(spool)
        self.position = self.end = position

    def intercept(self, stop: int, interceptor: Callable[[int, Data], Data]) -> None:
        """Pass each unconsumed chunk that starts before `stop` through a function of its offset."""
        self._return_to_backlog()
        self._intercepted, self._interceptor = stop, interceptor

    def clear(self) -> None:
        for item in self._backlog:
            if not isinstance(item, bytes | memoryview):
                item.close()
        self._backlog.clear()
        self._chunks, self._stops = [], []

    def _return_to_backlog(self) -> None:
        if self.end > self.position:
            rest = [self.run(0), *self._chunks[bisect_right(self._stops, self.position) + 1 :]]
            self._backlog.extendleft(reversed(rest))
        self._chunks, self._stops = [], []
        self.end = self.position

    def _advance(self) -> None:
        head = self._backlog.popleft()
        if isinstance(head, bytes | memoryview):
            chunk = head
        elif chunk := head.read(MIB):
            self._backlog.appendleft(head)
        else:
            head.close()
            return
        if self.end < self._intercepted:
            chunk = self._interceptor(self.end, chunk)
        self.end += len(chunk)
        if len(chunk) < _SMALL and self._chunks and len(self._chunks[-1]) < _SMALL:
            self._stops.pop()
            chunk = b"".join((self._chunks.pop(), chunk))
        self._chunks.append(memoryview(chunk))
        self._stops.append(self.end)


class DataField:
    """One segment's data field in the buffer. Codecs know it as their `Cursor`."""

    def __init__(
        self, buffer: ReceiveBuffer, options: ParseOptions, entry: SegmentEntry, length: int | None
    ) -> None:
        # The window of a joined image does not count from the top of this segment.
        is_narrow = buffer.can_seek and not options.selection.join
        self.length = length
        self.file_offset = 0
        self.limits = options.limits
        self.strip_rows = options.strip_rows
        self.wanted = options.selection.window if is_narrow else None
        self.reduce = 1
        self.draft = options.selection.fit is not None
        self.gather: Gather | None = self._gather if buffer.can_seek else None
        self.merge_blocks = options.merge_blocks
        self.row_step = options.row_step
        self.selection = options.selection
        self.entry = entry
        self.buffer = buffer
        self._start = buffer.position

    @property
    def offset(self) -> int:
        return self.buffer.position - self._start

    @property
    def arrived(self) -> int:
        return self._within(self.buffer.end - self.buffer.position)

    def has(self, count: int) -> Waiting[bool]:
        within = self._within(count)
        if within > self.limits.block_bytes:
            check_limit(self.limits, "block_bytes", within, "a block")
        return (yield from self.buffer.wait(within)) and within == count

    def need(self, count: int) -> Waiting[None]:
        self._check_fits(count)
        if not (yield from self.has(count)):
            raise self._truncation(count)

    def peek(self, start: int, stop: int) -> Data:
        return self.buffer.peek(start, self._within(stop))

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
            run = self.buffer.run(start)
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
        return self.buffer.take(count)

    def pass_through(self, count: int) -> Events:
        """Yield the next `count` bytes as `SegmentData`, as fast as they arrive."""
        self._check_fits(count)
        buffer, stop = self.buffer, self.buffer.position + count
        while buffer.position < stop:
            if not (yield from buffer.wait(1)):
                raise self._truncation(stop - buffer.position)
            offset = buffer.position
            yield self.data_event(offset, buffer.take_some(stop - offset))

    def data_event(self, offset: int, payload: Payload) -> SegmentData:
        return SegmentData(offset, payload, self.entry.kind, self.entry.number)

    def _gather(self, spans: list[range]) -> list[Data]:
        return self.buffer.gather([range(span.start, self._within(span.stop)) for span in spans])

    def _within(self, count: int) -> int:
        if self.length is None:
            return count
        return min(count, self._start + self.length - self.buffer.position)

    def _check_fits(self, count: int) -> None:
        if self._within(count) < count:
            raise FormatError(
                f"the data has {self.length} bytes, but needs at least {self.offset + count}",
                field=self.entry.data_field,
            )

    def _truncation(self, count: int) -> TruncatedError:
        expected = f"at least {self.offset + count}" if self.length is None else self.length
        return TruncatedError(
            f"the input ends after {self.buffer.end - self._start} bytes of data, "
            f"expected {expected}",
            field=self.entry.data_field,
            offset=self.buffer.end,
        )
