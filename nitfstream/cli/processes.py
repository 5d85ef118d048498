"""Work on every core for jobs that are mostly Python, which threads would only take turns at.

Each process has one item at a time, so the death of one costs that item and no other. Only the
parent answers an interrupt: it stops each process once, and waits for it to tidy up.
"""

import contextlib
import multiprocessing
import signal
import sys
from collections import deque
from collections.abc import Callable, Generator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Generic, TypeVar

T = TypeVar("T")
R = TypeVar("R")

# A fork starts with everything imported, but is safe only on Linux.
_CONTEXT = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")


def map_in_processes(
    work: Callable[[T], R], items: Sequence[T], count: int, lost: Callable[[int | None], R]
) -> Generator[R, None, None]:
    """The results in order. For an item whose process dies, `lost` gets the exit code."""
    waiting = deque(enumerate(items))
    busy: dict[object, tuple[int, _Worker[T, R]]] = {}
    idle: list[_Worker[T, R]] = []
    results: dict[int, R] = {}
    with contextlib.ExitStack() as stack:
        for due in range(len(items)):
            while due not in results:
                while waiting and len(busy) < count:
                    worker = idle.pop() if idle else _Worker(work, stack)
                    number, item = waiting.popleft()
                    worker.connection.send(item)
                    busy[worker.connection] = number, worker
                for connection in wait([worker.connection for _, worker in busy.values()]):
                    number, worker = busy.pop(connection)
                    try:
                        results[number] = worker.connection.recv()
                        idle.append(worker)
                    except (EOFError, OSError):
                        worker.process.join()
                        results[number] = lost(worker.process.exitcode)
            yield results.pop(due)


class _Worker(Generic[T, R]):
    def __init__(self, work: Callable[[T], R], stack: contextlib.ExitStack) -> None:
        self.connection, theirs = _CONTEXT.Pipe()
        stack.callback(self.connection.close)
        with theirs:
            self.process = _CONTEXT.Process(target=_serve, args=(work, theirs))  # type: ignore[attr-defined]
            self.process.start()
        stack.callback(self.process.join)
        stack.callback(self.process.terminate)


def _serve(work: Callable[[T], R], connection: Connection) -> None:
    def stop(number: int, frame: object) -> None:
        signal.signal(number, signal.SIG_IGN)
        sys.exit(128 + number)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, stop)
    parent = multiprocessing.parent_process()
    assert parent is not None
    while parent.sentinel not in wait([connection, parent.sentinel]):
        connection.send(work(connection.recv()))
