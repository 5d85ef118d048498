"""`BlockCache`: decoded blocks, of which the least recently used go when a bound is reached.

Invariants:

- A cached array is read-only, and holds no memory beyond its own pixels.
- Threads that want one block decode it once. A thread decodes all that it has claimed before it
  waits for any other, so none can wait for ever.
- A failure is never cached. Whoever wants the block next meets it again.
"""

import contextlib
import mmap
import os
import threading
import weakref
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from nitfstream.codecs.base import Data
from nitfstream.codecs.layout import Pixels
from nitfstream.errors import FormatError, NitfError
from nitfstream.parser.events import Block, Event, data_of, unfetched
from nitfstream.pipeline import workers
from nitfstream.pipeline.consumer import Want
from nitfstream.pipeline.events import Batch, batches
from nitfstream.transport.readers import RangeReader

BlockKey: TypeAlias = tuple[int, int, int, tuple[int, ...]]
"""A block's image, first row, first column and bands."""

_ENTRY_BYTES = 512  # About what Python needs for a key and an array's description.
_LEAST_MAPPED = 512 * 1024

_caches: "weakref.WeakSet[BlockCache]" = weakref.WeakSet()


class CachedBlock(NamedTuple):
    pixels: Pixels
    damage: FormatError | None
    """The damage that decoding showed, of which each read must warn."""
    is_sound: bool
    """False if there is `damage`, or the parser knew of rows without true values."""

    def __call__(self, data: Data) -> Pixels:
        """Stand in for the block's decoder."""
        return self.pixels


@dataclass
class _Decoding:
    done: threading.Event
    result: CachedBlock | None = None


class BlockCache:
    def __init__(self, bound: int) -> None:
        self.bound = bound
        self._lock = threading.Lock()
        self._blocks: OrderedDict[BlockKey, CachedBlock] = OrderedDict()
        self._decoding: dict[BlockKey, _Decoding] = {}
        self._bytes = 0
        _caches.add(self)

    def __reduce__(self) -> tuple[type["BlockCache"], tuple[int]]:
        return BlockCache, (self.bound,)

    def clear(self) -> None:
        with self._lock:
            self._blocks.clear()
            self._bytes = 0

    def get(self, key: BlockKey) -> CachedBlock | None:
        with self._lock:
            return self._get(key)

    def supply(self, events: Iterable[Event], ranges: RangeReader) -> Iterator[Event]:
        """Pass on an index's events, with each block ready to give its pixels without a fetch."""
        work = _without_idle(batches(events, self._take_cached))
        with workers.Workers() as pool:
            for ready in pool.map(lambda it: self._prepare(it, ranges), work):
                yield from ready

    def after_fork(self) -> None:
        """Forget the parent's threads. One that held the lock may have left a wrong count."""
        self._lock, self._decoding = threading.Lock(), {}
        self._bytes = sum(map(_size, self._blocks.values()))

    def _get(self, key: BlockKey) -> CachedBlock | None:
        if cached := self._blocks.get(key):
            self._blocks.move_to_end(key)
        return cached

    def _take_cached(self, event: Event) -> Want:
        """Give a block its pixels if they are cached, and return the work that is left."""
        if isinstance(event, Block) and (cached := self.get(_key(event))):
            _use(event, cached)
            return Want.NOTHING
        return Want.PIXELS

    def _prepare(self, batch: Batch, ranges: RangeReader) -> list[Event]:
        blocks = batch.undecoded
        while blocks:
            blocks = self._take_or_decode(blocks, ranges)
        # Absent blocks and fillers are never cached, but a filler still has bytes.
        rest: list[Event] = [
            e for e in batch.unfetched if isinstance(e, Block) and data_of(e).is_filler
        ]
        return Batch(batch.events, rest, []).prepare(ranges)

    def _take_or_decode(self, blocks: list[Block], ranges: RangeReader) -> list[Block]:
        """Give each block its pixels. Return those that another thread claimed and failed on."""
        own: list[tuple[Block, _Decoding]] = []
        others: list[tuple[Block, _Decoding]] = []
        try:
            with self._lock:
                for block in blocks:
                    if cached := self._get(key := _key(block)):
                        _use(block, cached)
                    elif key in self._decoding:
                        others.append((block, self._decoding[key]))
                    else:
                        own.append((block, _Decoding(threading.Event())))
                        self._decoding[key] = own[-1][1]
            claimed = [block for block, _ in own]
            Batch([], [block for block in claimed if unfetched(block)], claimed).prepare(ranges)
            for block, decoding in own:
                with contextlib.suppress(NitfError):  # It comes again when the block is painted.
                    decoding.result = _use(block, _decoded(block))
        finally:
            with self._lock:
                for block, decoding in own:
                    self._decoding.pop(key := _key(block), None)
                    decoding.done.set()
                    if decoding.result:
                        self._put(key, decoding.result)
        for block, decoding in others:
            decoding.done.wait()
            if decoding.result:
                _use(block, decoding.result)
        return [block for block, decoding in others if not decoding.result]

    def _put(self, key: BlockKey, cached: CachedBlock) -> None:
        if _size(cached) <= self.bound:
            self._blocks[key] = cached
            self._bytes += _size(cached)
        while self._bytes > self.bound:
            self._bytes -= _size(self._blocks.popitem(last=False)[1])


def _without_idle(work: Iterable[Batch]) -> Iterator[Batch]:
    """Append a last batch that needs no work to the one before, so that a lone miss stays alone.

    `Workers` starts no pool for a lone batch, and lets its codec use every thread.
    """
    last: list[Batch] = []
    for batch in work:
        last.append(batch)
        if len(last) > 2:
            yield last.pop(0)
    if len(last) == 2 and not last[1].weight:
        last[0].events += last.pop().events
    yield from last


def _key(block: Block) -> BlockKey:
    return block.image, block.window.row, block.window.col, block.bands


def _size(cached: CachedBlock) -> int:
    return cached.pixels.nbytes + _ENTRY_BYTES


def _decoded(block: Block) -> CachedBlock:
    data = data_of(block)
    pixels = data.pixels()
    if pixels.nbytes >= _LEAST_MAPPED:
        pixels = _mapped_copy(pixels)
    elif pixels.base is not None and getattr(pixels.base, "nbytes", None) != pixels.nbytes:
        pixels = pixels.copy()  # A view would keep its neighbours or its fill alive.
    pixels.flags.writeable = False
    return CachedBlock(pixels, data.damage, not (data.damage or block.damaged))


def _mapped_copy(pixels: Pixels) -> Pixels:
    """Copy pixels to pages that go back to the system as soon as they are freed.

    malloc keeps what each thread has freed, which took the process far past the cache's bound.
    """
    try:
        pages = mmap.mmap(-1, pixels.nbytes, access=mmap.ACCESS_COPY)
    except OSError:  # A process may have only so many mappings.
        return pixels.copy()
    copy = np.ndarray(pixels.shape, pixels.dtype, pages)
    copy[...] = pixels
    return copy


def _use(block: Block, cached: CachedBlock) -> CachedBlock:
    data = data_of(block)
    data.coded, data.decoder, data.damage = b"", cached, cached.damage
    return cached


def _after_fork() -> None:
    for cache in _caches:
        cache.after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
