"""`BlockCache`: decoded blocks, of which the least recently used go when a bound is reached.

Invariants:

- A cached array is read-only, and holds no memory beyond its own pixels.
- Threads that want one block decode it once. A thread decodes all that it has claimed before it
  waits for any other, so none can wait for ever.
- A failure is never cached. Whoever wants the block next meets it again.
"""

import contextlib
import math
import mmap
import os
import sys
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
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
from nitfstream.pipeline.random_access import fetch_all
from nitfstream.raster.mosaic import runs_of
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
    def __init__(self, bound: int, may_evict: bool = True) -> None:
        self.bound = bound
        self.may_evict = may_evict
        """False if all the image fits. malloc is then the faster, and leaves no holes."""
        self._lock = threading.Lock()
        self._blocks: OrderedDict[BlockKey, CachedBlock] = OrderedDict()
        self._decoding: dict[BlockKey, _Decoding] = {}
        self._bytes = 0
        _caches.add(self)

    def __reduce__(self) -> tuple[type["BlockCache"], tuple[int, bool]]:
        return BlockCache, (self.bound, self.may_evict)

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
            decodings = {id(block): decoding for block, decoding in own}
            allocate = _allocate if self.may_evict else np.empty
            for block, cached in _decode([block for block, _ in own], ranges, allocate):
                decodings[id(block)].result = _use(block, cached)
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


def _decode(
    blocks: list[Block], ranges: RangeReader, allocate: Callable[..., Pixels]
) -> Iterator[tuple[Block, CachedBlock]]:
    """Yield the blocks that can be decoded. The others get their bytes, to fail when painted."""
    runs = list(runs_of(blocks))
    for run, coded in zip(runs, fetch_all([run.coded for run in runs], ranges), strict=True):
        try:
            stack = run.decode(coded)
        except NitfError:
            Batch([], [block for block in run.blocks if unfetched(block)], []).prepare(ranges)
            continue
        for block, decoded in zip(run.blocks, stack, strict=True):
            data = data_of(block)
            pixels = allocate(decoded.shape, data.dtype)
            pixels[...] = decoded
            pixels.flags.writeable = False
            yield block, CachedBlock(pixels, data.damage, not (data.damage or block.damaged))


def _allocate(shape: tuple[int, ...], dtype: np.dtype[np.generic]) -> Pixels:
    """Return an empty array. A large one has pages that go back to the system when it is freed.

    malloc keeps what each thread has freed, which would take the process far past the bound.
    """
    if (size := math.prod(shape) * dtype.itemsize) >= _LEAST_MAPPED:
        with contextlib.suppress(OSError):  # A process may have only so many mappings.
            return np.ndarray(shape, dtype, _private_pages(size))
    return np.empty(shape, dtype)


def _private_pages(size: int) -> mmap.mmap:
    if sys.platform == "linux":  # Getting every page at once costs less than a fault for each.
        return mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_POPULATE)
    return mmap.mmap(-1, size, access=mmap.ACCESS_COPY)


def _use(block: Block, cached: CachedBlock) -> CachedBlock:
    data = data_of(block)
    data.coded, data.decoder, data.damage = b"", cached, cached.damage
    return cached


def _after_fork() -> None:
    for cache in _caches:
        cache.after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
