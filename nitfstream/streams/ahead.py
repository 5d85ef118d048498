"""Fetching and decoding on worker threads, a bounded way ahead of whoever takes the events.

Invariants: events come out in the order they went in; an error comes out after every event before
it; and no event waits behind a read that may itself be waiting for the sender.
"""

import contextlib
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias, cast

from nitfstream.codecs.splitting import Data
from nitfstream.errors import NitfError
from nitfstream.parser.events import Block, Event, Extent
from nitfstream.streams import workers
from nitfstream.streams.consumers import Want
from nitfstream.streams.seeking import fetch_all
from nitfstream.streams.stopping import checkpoint
from nitfstream.transport.ranges import Ranges

if TYPE_CHECKING:
    from concurrent.futures import Future

Wants: TypeAlias = Callable[[Event], Want]


def all_pixels(event: Event) -> Want:
    return Want.PIXELS


@dataclass
class Batch:
    """Neighbouring events, and what has to be done before they are handed on."""

    events: list[Event]
    unfetched: list[Event]
    undecoded: list[Block]

    @property
    def weight(self) -> int:
        """About the memory that the work takes. It is 0 if there is none."""
        fetched = sum(len(event._payload) or 1 for event in self.unfetched)
        return max(fetched, sum(block._pixel_bytes for block in self.undecoded))

    def prepare(self, ranges: Ranges | None = None) -> list[Event]:
        slots = [
            (vars(event), name)
            for event in self.unfetched
            for name in ("_payload", "_coded")
            if isinstance(vars(event).get(name), Extent)
        ]
        fetched = fetch_all([attributes[name] for attributes, name in slots], ranges)
        for (attributes, name), data in zip(slots, fetched, strict=True):
            attributes[name] = data
        if self.undecoded:
            _decode(self.undecoded)
        return self.events


def batches(events: Iterable[Event], wants: Wants) -> Iterator[Batch]:
    def effort(item: tuple[Event, Want]) -> int:
        event, want = item
        if want == Want.PIXELS and isinstance(event, Block):
            return event._effort
        return len(event._payload) if want else 0

    for items in workers.batches(((event, wants(event)) for event in events), effort):
        yield Batch(
            [event for event, _ in items],
            [event for event, want in items if want and _is_unfetched(event)],
            [
                e
                for e, want in items
                if want == Want.PIXELS and isinstance(e, Block) and not (e.absent or e._is_filler)
            ],
        )


def prepared(
    rounds: Iterator[Iterable[Event]],
    is_ready: Callable[[], bool],
    wants: Wants,
    ranges: Ranges | None = None,
) -> Iterator[Event]:
    """The events of each round. `is_ready` says if the next round can be had without waiting."""
    queue: deque[Future[list[Event]] | list[Event]] = deque()
    backlog = workers.Backlog()

    def oldest() -> list[Event]:
        backlog.remove_oldest()
        batch = queue.popleft()
        return batch if isinstance(batch, list) else batch.result()

    def fill(pool: workers.Workers) -> Generator[None, None, None]:
        """Yields whenever the oldest batch is due."""
        for events in rounds:
            for batch in batches(events, wants):
                weight = batch.weight
                queue.append(pool.submit(batch.prepare, ranges) if weight else batch.events)
                backlog.add(weight)
                while backlog.is_full:
                    yield
            while queue and not is_ready():
                yield

    with workers.Workers() as pool, contextlib.closing(fill(pool)) as filling:
        failure: Exception | None = None
        while True:
            try:
                next(filling)
            except StopIteration:
                break
            except Exception as error:
                failure = error
                break
            checkpoint()
            yield from oldest()
        while queue:
            yield from oldest()
        if failure:
            raise failure


def _is_unfetched(event: Event) -> bool:
    coded = event._coded if isinstance(event, Block) else None
    return isinstance(event._payload, Extent) or isinstance(coded, Extent)


def _decode(blocks: list[Block]) -> None:
    from nitfstream.raster.runs import runs_of

    for run in runs_of(blocks):
        # The error comes again, for the block at fault, when the caller asks for its pixels.
        with contextlib.suppress(NitfError):
            stack = run.decode(cast(Data, run.coded))
            for block, pixels in zip(run.blocks, stack, strict=True):
                block._keep(pixels)
