"""What takes the events of a run, and how the package's own consumers say what they need."""

import contextlib
from collections.abc import Awaitable
from enum import IntEnum
from typing import TYPE_CHECKING, NamedTuple, Protocol, runtime_checkable

from nitfstream.errors import MarkingError, NitfError, UsageError
from nitfstream.limits import Limits
from nitfstream.parser.events import Block, Event
from nitfstream.parser.lengths import TrailerMismatch
from nitfstream.parser.state import EVERYTHING, Selection
from nitfstream.pipeline.workers import CancelToken
from nitfstream.transport.sources import ByteSource, as_source

if TYPE_CHECKING:
    from nitfstream.transport.sinks import ByteSink, ByteWriter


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


class Needs(NamedTuple):
    """What a built-in consumer asks of a run, so that nothing else is fetched or decoded."""

    selection: Selection = EVERYTHING
    every_byte: bool = True
    """If false, it needs only what `wants` names, and a source that can seek skips the rest."""
    every_file: bool = False
    """Whether it goes on past the first file of a stream."""
    remainder: bool = False
    """Whether it reads `RunContext.remainder` when it is finished."""
    reports_anomalies: bool = False
    """Whether it reports anomalies itself, so that they need no warning."""
    isolated: bool = False
    """Whether any error of this consumer only goes to `Dispatcher.errors`, and the run goes on."""
    is_gate: bool = False
    """Whether it takes each event before all others, with the headers as they were first sent."""
    any_blocks: bool = False
    """Whether a `Block` may be several of the file's blocks, or some rows of one."""
    row_step: int = 0
    """If not 0, it shows rows as they arrive, and would not wait for more than this many."""


class RunContext:
    """What the parts of one call share: its source, its limits, and how it can be stopped."""

    def __init__(
        self, source: ByteSource, limits: Limits | None = None, cancel: CancelToken | None = None
    ) -> None:
        self.source = source
        self.limits = limits or Limits()
        self.cancel = cancel or CancelToken()
        self.remainder: str | None = None
        """What was seen to follow the first file, as a phrase for a warning."""
        self.may_wait = True
        """If false, a stream ends with the bytes that have arrived, though its sender may go on."""
        self.was_left_open = False
        """Whether the stream was ended in that way."""

    def open(self, sink: "ByteSink") -> contextlib.AbstractContextManager["ByteWriter"]:
        """Open a consumer's output. Under `arun`, the sink may be asynchronous."""
        return sink.open()

    def wait_for(self, awaitable: Awaitable[object]) -> None:
        """Wait for the result of a consumer that is a coroutine function."""
        getattr(awaitable, "close", lambda: None)()
        raise UsageError("a consumer is asynchronous; use arun")


class BuiltIn:
    """The base of the package's own consumers. Each serves one run."""

    needs = Needs()
    context = RunContext(as_source(b""))
    """This default serves a caller who calls `take` and `finish` without a run."""

    def start(self, context: RunContext) -> None:
        """Join a run, before its first event. `run` calls this."""
        self.context = context

    def wants(self, event: Event) -> Want:
        """Return what `take` will use of an event. It is asked ahead, so only the event counts."""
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
    return isinstance(error, NitfError) and not isinstance(error, TrailerMismatch | MarkingError)


def unwind(stack: contextlib.ExitStack, error: BaseException | None) -> None:
    """Close the stack as if `error` had been raised in its block, without raising it."""
    if error is None:
        stack.close()
    else:
        stack.__exit__(type(error), error, error.__traceback__)
