"""Worker threads. The codecs and numpy release the GIL, so threads use every core."""

import contextlib
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING, Self, TypeVar

from nitfstream.codecs.base import decoder_threads
from nitfstream.limits import MIB

if TYPE_CHECKING:
    from concurrent.futures import Future


class Cancelled(BaseException):
    """Unwinds a thread whose work was cancelled. A task sees its own cancellation, never this."""


class CancelToken:
    """Ends blocking work from another thread."""

    is_cancelled = False

    def cancel(self) -> None:
        self.is_cancelled = True

    def check(self) -> None:
        if self.is_cancelled:
            raise Cancelled


T = TypeVar("T")
R = TypeVar("R")

COUNT = min(
    16, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
)

# How much may be under way or waiting for the consumer, in batches and in bytes of pixels.
_AHEAD = 2 * COUNT
_AHEAD_BYTES = 24 * MIB

# Handing a thread one small block costs more than decoding it, so work goes out in batches.
_BATCH_COST = 2 * MIB
_BATCH_ITEMS = 256

_budget: ContextVar[int | None] = ContextVar("budget", default=None)


@contextlib.contextmanager
def using(threads: int | None) -> Iterator[None]:
    """Share out this many threads among the pools and the codecs that the calling thread uses.

    A block that is decoded alone gets them all, and each block in a pool gets one. None stands for
    one thread for each core.
    """
    budget, alone = _budget.set(threads or COUNT), decoder_threads.set(threads or COUNT)
    try:
        yield
    finally:
        decoder_threads.reset(alone)
        _budget.reset(budget)


def batches(items: Iterable[T], cost: Callable[[T], int]) -> Iterator[list[T]]:
    """Group items by their cost. If `items` raises, those before the error still come out."""
    batch: list[T] = []
    total = 0
    try:
        for item in items:
            batch.append(item)
            total += cost(item)
            if total >= _BATCH_COST or len(batch) == _BATCH_ITEMS:
                yield batch
                batch, total = [], 0
    except Exception:
        if batch:
            yield batch
        raise
    if batch:
        yield batch


class Backlog:
    """The sizes of the batches that the consumer has not taken yet."""

    def __init__(self) -> None:
        self._sizes: deque[int] = deque()

    def add(self, size: int) -> None:
        self._sizes.append(size)

    def remove_oldest(self) -> None:
        self._sizes.popleft()

    @property
    def is_full(self) -> bool:
        """Whether to stop submitting. One batch always fits, however large."""
        count = len(self._sizes)
        return count > _AHEAD or (count > 1 and sum(self._sizes) > _AHEAD_BYTES)


class Workers:
    """A pool whose threads start on first use and are gone when it is closed."""

    def __init__(self, cancel: CancelToken | None = None) -> None:
        from concurrent.futures import ThreadPoolExecutor  # Reading headers needs no threads.

        self._threads = _budget.get()
        self._pool = ThreadPoolExecutor(
            self._threads or COUNT, "nitfstream", decoder_threads.set, (self._threads and 1,)
        )
        self._cancel = cancel or CancelToken()
        self.submit = self._pool.submit

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    def map(self, work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """Yield the results in order, working a bounded way ahead. A lone item needs no thread."""
        running: deque[Future[R]] = deque()
        latest: list[T] = []
        for item in items:
            self._cancel.check()
            if self._threads == 1:
                yield work(item)
                continue
            if latest:
                running.append(self.submit(work, latest.pop()))
            latest.append(item)
            if len(running) >= _AHEAD:
                yield running.popleft().result()
        if latest and not running:
            yield work(latest.pop())
        running.extend(self.submit(work, item) for item in latest)
        while running:
            yield running.popleft().result()
