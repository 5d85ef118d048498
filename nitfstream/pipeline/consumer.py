"""What takes the events of a run, and how the package's own consumers say what they need."""

import contextlib
from enum import IntEnum
from typing import TYPE_CHECKING, Protocol, runtime_checkable

from nitfstream.errors import NitfError
from nitfstream.parser.events import Block, Event
from nitfstream.parser.lengths import TrailerMismatch
from nitfstream.parser.state import EVERYTHING, Selection
from nitfstream.pipeline.workers import works_for_task

if TYPE_CHECKING:
    from nitfstream.transport.sinks import ByteWriter, Sink


@runtime_checkable
class Consumer(Protocol):
    """Something that `run` and `arun` give events to, and that hears how the run ended.

    Examples:
        >>> import io, nitfstream, numpy
        >>> class Counter:
        ...     blocks = 0
        ...     def take(self, event):
        ...         self.blocks += isinstance(event, nitfstream.Block)
        ...     def finish(self, error):
        ...         print(self.blocks, "blocks, and the error is", error)
        >>> nitfstream.write(file := io.BytesIO(), numpy.zeros((64, 64), "uint8"), block=32)
        >>> _ = nitfstream.run(file.getvalue(), Counter())
        4 blocks, and the error is None
    """

    def take(self, event: Event, /) -> None:
        """Take the next event. Raising stops the run."""

    def finish(self, error: BaseException | None, /) -> None:
        """Called once in every run, with None or with the exception that stopped it."""


class Want(IntEnum):
    """What of an event has to be ready when a consumer takes it. Each includes those before."""

    NOTHING = 0
    BYTES = 1
    PIXELS = 2


class BuiltIn:
    """A consumer that tells the run what it needs, so that nothing else is fetched or decoded."""

    _selection: Selection = EVERYTHING
    _takes_every_byte = True
    """If false, it needs only what `_wants` names, and a source that can seek skips the rest."""
    _takes_every_file = False
    """Whether it goes on past the first file of a stream."""
    _hears_anomalies = False
    """Whether it reports anomalies itself, so that they need no warning."""
    _has_run = False

    if not TYPE_CHECKING:  # A type checker would take this to mean that any name may be set.

        def __setattr__(self, name, value):
            if not name.startswith("_") and name not in type(self).__annotations__:
                raise AttributeError(f"a {type(self).__name__} has no attribute {name!r} to set")
            super().__setattr__(name, value)

    def _wants(self, event: Event) -> Want:
        """Asked ahead of `take` and from other threads, so it may look at the event alone."""
        return Want.BYTES

    def take(self, event: Event, /) -> None:
        """Take the next event. `run` calls this."""
        raise NotImplementedError

    def finish(self, error: BaseException | None, /) -> None:
        """End the work, given None or the exception that stopped the run. `run` calls this."""
        raise NotImplementedError


def pixels_of(selection: Selection, event: Event) -> Want:
    """What a consumer wants of an event if it takes the selected pixels and nothing else."""
    is_wanted = isinstance(event, Block) and selection.touches(
        event.image, event.window, event.bands
    )
    return Want.PIXELS if is_wanted else Want.NOTHING


def is_fault_of_input(error: BaseException | None) -> bool:
    """Whether a run ended in a way that leaves what came before it true and worth keeping."""
    return isinstance(error, NitfError) and not isinstance(error, TrailerMismatch)


def open_output(
    sink: "Sink", *, keep_partial: bool = False
) -> contextlib.AbstractContextManager["ByteWriter"]:
    """Under `arun`, the sink may be asynchronous."""
    from nitfstream.transport.sinks import open_sink

    if works_for_task():
        from nitfstream.pipeline.async_bridge import open_for_task

        return open_for_task(sink, keep_partial=keep_partial)
    return open_sink(sink, keep_partial=keep_partial)


def unwind(stack: contextlib.ExitStack, error: BaseException | None) -> None:
    """Close the stack as if `error` had been raised in its block, without raising it."""
    if error is None:
        stack.close()
    else:
        stack.__exit__(type(error), error, error.__traceback__)
