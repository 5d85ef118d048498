"""`run` and `arun`: one pass over a source, for any number of consumers.

    source -> parser -> workers (fetch, decode) -> consumer 1, consumer 2, ... for each event

Invariants:

- A consumer gets the same pixels whoever else is in the run. Shared pixels are read-only to a
  built-in consumer, and copied for a caller's. A codec reduces otherwise than averaging does, so
  consumers that reduce differently from the rest have a parser of their own, fed the same bytes.
- A block is decoded once at most for each parser. The workers decode those that a built-in consumer
  wants, and any other is decoded when its `pixels` are first asked for.
- Blocks are merged or cut only if every consumer takes `any_blocks`, so a caller's own
  consumer gets the events that `parse` gives.
- Every consumer is finished exactly once, in order, however the run ends.
- A built-in consumer gives its output a final name only when it is finished with None. An error
  that it finds in the file, such as damage in an image, is deferred and does not fail the others.
- Only an error that the input caused reaches a built-in consumer as a `NitfError`, since that is
  its sign to keep what arrived. One that another consumer raised becomes `AbortedByConsumer`.
  A `MarkingError` reaches every consumer as it is, as the sign to remove what it has written.
- A fault in a later file of the stream takes nothing from those who wanted only the first.
"""

import contextlib
import functools
import inspect
import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from nitfstream import diagnostics
from nitfstream.errors import FormatError, LinkError, MarkingError, NitfError, UsageError
from nitfstream.format.compression import compression
from nitfstream.format.metadata import Metadata
from nitfstream.format.segments import SegmentKind
from nitfstream.limits import Limits
from nitfstream.parser.core import ParserCore
from nitfstream.parser.events import (
    CUT_HEADER,
    Anomaly,
    Block,
    Event,
    FileEnd,
    FileStart,
    SegmentStart,
    data_of,
    in_file,
    payload_of,
    state_of,
)
from nitfstream.parser.state import EVERYTHING, NO_PIXELS, Selection
from nitfstream.pipeline.consumer import BuiltIn, Consumer, Needs, RunContext, Want
from nitfstream.pipeline.events import open_events
from nitfstream.pipeline.workers import CancelToken
from nitfstream.transport.sources import Source, as_source

_OTHER_BYTES = "the bytes that follow its last segment"


class AbortedByConsumer(Exception):
    """Another consumer has stopped the run, whatever the type of its exception."""


class _Group:
    """The consumers that take the events of one parser."""

    def __init__(self, selection: Selection, consumers: list[BuiltIn]) -> None:
        self.selection = selection
        self.consumers = consumers
        self.has_begun = False
        self._next: Event | None = None

    def wants(self, event: Event) -> Want:
        return max((each.wants(event) for each in self.consumers), default=Want.NOTHING)

    def events_up_to(self, parser: ParserCore, offset: float) -> Iterator[Event]:
        """Yield the events of a further parser that end at or before an offset of the input."""
        with contextlib.suppress(NitfError):  # The main parser raises the same error in its turn.
            while event := self._next or next(parser.events(), None):
                if event.offset + len(payload_of(event)) > offset:
                    self._next = event
                    return
                self._next = None
                yield event


class Dispatcher:
    """Gives the events of one run to its consumers, and finishes each of them."""

    def __init__(
        self, consumers: Sequence[Consumer | Callable[[Event], object]], context: RunContext
    ) -> None:
        self._all = [
            each if isinstance(each, BuiltIn) else _UserConsumer(each) for each in consumers
        ]
        for each in self._all:
            if each.context is not BuiltIn.context or self._all.count(each) > 1:
                raise UsageError(f"a {type(each).__name__} serves one run only; make another")
        for each in self._all:
            each.start(context)
        self._context = context
        self._main, *self._further = _groups(self._all)
        self._unfinished = deque(self._all)
        self.errors: dict[BuiltIn, Exception] = {}
        """The error of each consumer that has left the run without stopping it."""
        self._stopper: BuiltIn | None = None
        self._first: Metadata | None = None
        self._every_byte = bool(self._further) or any(each.needs.every_byte for each in self._all)

    @property
    def sought(self) -> Selection | None:
        """The selection to seek for, or None if every byte is needed."""
        return None if self._every_byte else self._main.selection

    def run(self) -> Metadata:
        """Feed and finish the consumers on this thread, and return the first file's metadata."""
        try:
            metadata = self.feed(self._context)
            self.finish()
        except BaseException as error:
            self.fail(error)
            raise
        return metadata

    def feed(self, context: RunContext) -> Metadata:
        """Give the consumers every event, and return the first file's metadata."""
        total = None
        warns = not self._all or not all(each.needs.reports_anomalies for each in self._all)
        every_file = any(each.needs.every_file for each in self._all)
        looks_on = any(each.needs.remainder for each in self._all)
        needs = [each.needs for each in self._all]
        any_blocks = all(each.any_blocks for each in needs)
        with open_events(
            context,
            self._main.selection,
            self._main.wants,
            every_file=every_file or looks_on,
            every_byte=self._every_byte,
            # A caller's own consumer may rely on the events' bytes being those of the input.
            as_sent=any(
                isinstance(each, _UserConsumer) or each.needs.is_gate for each in self._all
            ),
            # Merged blocks would bring along bytes that lie outside a window.
            merge_blocks=any_blocks and not any(each.selection.window for each in needs),
            row_step=math.gcd(*(each.row_step for each in needs)) if any_blocks else 0,
            further=[group.selection for group in self._further],
        ) as opened:
            try:
                for event in opened.events:
                    context.cancel.check()
                    if self._first is not None:
                        self._note_remainder(event)
                    if isinstance(event, FileStart):
                        total = event.header.fl and event.offset + event.header.fl
                    elif warns and isinstance(event, Anomaly) and event.code != CUT_HEADER:
                        diagnostics.warn(event.message)
                    diagnostics.advance(event.offset, total)
                    if opened.others and isinstance(event, SegmentStart):
                        self._join_groups(event, opened.others)
                    self._dispatch(self._main, event)
                    if opened.others:
                        self._catch_up(opened.others, event.offset + len(payload_of(event)))
                    if isinstance(event, FileEnd) and self._first is None:
                        self._first = Metadata(event.header, event.segments)
                        if looks_on and not every_file:
                            context.may_wait = False
                            self._look_at_remainder(opened.events)
                            break
            except NitfError:
                if opened.others and not self._stopper:
                    self._catch_up(opened.others, math.inf)
                raise
        assert self._first is not None
        return self._first

    def finish(self) -> None:
        """Finish the consumers of a run that went well. If this raises, `fail` does the rest."""
        while self._unfinished:
            self._context.cancel.check()
            consumer = self._stopper = self._unfinished.popleft()
            try:
                consumer.finish(self.errors.get(consumer))
            except Exception as error:
                is_deferred = isinstance(error, NitfError) and not isinstance(
                    consumer, _UserConsumer
                )
                if not (is_deferred or consumer.needs.isolated):
                    raise
                self.errors.setdefault(consumer, error)
        for consumer, deferred in self.errors.items():
            if not consumer.needs.isolated:
                raise deferred

    def fail(self, error: BaseException) -> None:
        """Finish the remaining consumers after `error`, and attach their exceptions as notes."""
        self._context.cancel = CancelToken()  # Cleaning up is not cancelled with the run.
        while self._unfinished:
            consumer = self._unfinished.popleft()
            own = None if isinstance(error, MarkingError) else self.errors.get(consumer)
            try:
                consumer.finish(own or self._error_for(consumer, error))
            except Exception as further:
                self.errors.setdefault(consumer, further)
                error.add_note(f"A consumer then failed to finish, with {further!r}.")

    def _look_at_remainder(self, events: Iterator[Event]) -> None:
        """Find out what follows the first file. No fault there fails the run."""
        try:
            # A later file may come after padding, which is one event.
            for event in itertools.islice(events, 2):
                self._note_remainder(event)
        except (LinkError, OSError):
            pass
        except NitfError:
            self._context.remainder = self._context.remainder or _OTHER_BYTES

    def _note_remainder(self, event: Event) -> None:
        if isinstance(event, FileStart):
            self._context.remainder = "the files that follow it"
        self._context.remainder = self._context.remainder or _OTHER_BYTES

    def _join_groups(self, event: SegmentStart, parsers: list[ParserCore]) -> None:
        """Drop the further parsers if the file's only image is uncompressed.

        No codec reduces such an image, so they would only hold a second copy of its blocks.
        """
        is_lone_image = event.kind == SegmentKind.IMAGE and state_of(event).header.numi == 1
        if not (is_lone_image and compression(event.header.ic).is_raw):
            return
        consumers = [each for group in self._further for each in group.consumers]
        if self._main.selection == EVERYTHING and not any(c.needs.every_file for c in consumers):
            self._main.consumers = [*self._main.consumers, *consumers]
            self._further.clear()
            while parsers:
                parsers.pop().abandon()

    def _catch_up(self, parsers: Sequence[ParserCore], offset: float) -> None:
        """Dispatch for the further groups. They never get ahead of a gate in the main one."""
        for group, parser in zip(self._further, parsers, strict=True):
            for event in group.events_up_to(parser, offset):
                self._dispatch(group, event)

    def _dispatch(self, group: _Group, event: Event) -> None:
        group.has_begun = group.has_begun or isinstance(event, FileStart)
        is_shared = len(group.consumers) > 1 and isinstance(event, Block)
        if is_shared and isinstance(event, Block):
            data_of(event).is_shared = True
        for consumer in group.consumers:
            if isinstance(consumer, _UserConsumer):
                own = in_file(replace(event), state_of(event)) if is_shared else event
                self._give(group, consumer, own)
            elif group.has_begun:  # The bytes of a cut first header belong to no file.
                self._give(group, consumer, event)
        if isinstance(event, FileEnd):
            group.consumers = [each for each in group.consumers if each.needs.every_file]

    def _give(self, group: _Group, consumer: BuiltIn, event: Event) -> None:
        try:
            consumer.take(event)
        except BaseException as error:
            if not (isinstance(error, Exception) and self._may_go_on(consumer, error)):
                self._stopper = consumer
                raise
            self.errors[consumer] = error
            group.consumers = [each for each in group.consumers if each is not consumer]

    def _may_go_on(self, consumer: BuiltIn, error: Exception) -> bool:
        """Return whether the run continues for the other consumers after this one has raised."""
        has_others = sum(len(group.consumers) for group in (self._main, *self._further)) > 1
        is_about_file = isinstance(error, FormatError) and not isinstance(consumer, _UserConsumer)
        return consumer.needs.isolated or (is_about_file and has_others)

    def _error_for(self, consumer: BuiltIn, error: BaseException) -> BaseException | None:
        """Return what a consumer is finished with, given the error that stopped the run."""
        if isinstance(consumer, _UserConsumer) or consumer is self._stopper:
            return error
        if isinstance(error, MarkingError):
            return error
        if self._stopper:
            return AbortedByConsumer() if isinstance(error, NitfError) else error
        has_its_file = self._first is not None and not consumer.needs.every_file
        return None if has_its_file and isinstance(error, NitfError) else error


def _groups(consumers: list[BuiltIn]) -> list[_Group]:
    """Return the main group, then one for each further selection that reduces the pixels."""
    selections = dict.fromkeys(each.needs.selection for each in consumers)
    reducing = [each for each in selections if each.reduce > 1 or each.fit]
    full = [each for each in selections if each not in reducing and each != NO_PIXELS]
    if full:
        main = full[0] if len(full) == 1 else EVERYTHING
    else:
        main = reducing.pop(0) if reducing else NO_PIXELS
    groups = {selection: _Group(selection, []) for selection in (main, *reducing)}
    for each in sorted(consumers, key=lambda each: not each.needs.is_gate):
        groups.get(each.needs.selection, groups[main]).consumers.append(each)
    return list(groups.values())


class _UserConsumer(BuiltIn):
    """A caller's consumer or callable, which gets everything."""

    needs = Needs(every_file=True, reports_anomalies=True)

    def __init__(self, given: Consumer | Callable[[Event], object]) -> None:
        self._take: Callable[[Event], object]
        self._finish: Callable[[BaseException | None], object] = lambda _: None
        if isinstance(given, type):
            raise UsageError(f"{given.__name__} is a class; a consumer is an instance of it")
        if isinstance(given, Consumer):
            self._take, self._finish = given.take, given.finish
        elif callable(given):
            self._take = given
        else:
            raise UsageError(
                f"a {type(given).__name__} is no consumer: "
                "expected a callable, or an object with take and finish"
            )

    def take(self, event: Event, /) -> None:
        self._complete(self._take(event))

    def finish(self, error: BaseException | None, /) -> None:
        self._complete(self._finish(error))

    def _complete(self, result: object) -> None:
        """Await a result if need be. A gate whose body never ran would let everything through."""
        if result is None:
            return
        if inspect.isgenerator(result) or inspect.isasyncgen(result):
            raise UsageError("a consumer is a generator, which would never run; it must not yield")
        if inspect.isawaitable(result):
            self.context.wait_for(result)


def run(
    source: Source, *consumers: Consumer | Callable[[Event], object], limits: Limits | None = None
) -> Metadata:
    """Parse a source once, and give each event to every consumer in the order given.

    A block is decoded once, and only if a consumer wants its pixels. A run that fails leaves no
    output that looks complete.

    Args:
        source: A path, URL, `Link`, bytes, binary file or iterable of bytes.
        *consumers: Each is a `Gate`, `Validator`, `Finalizer`, `Extractor`, `Previewer` or
            `Converter`, a `Consumer` of your own, or any callable that takes an event. Raising
            stops the run.
        limits: Bounds on the memory and disk that a file may ask for.

    Returns:
        The metadata of the source's first file.

    Raises:
        NitfError: The input is cut or broken, or a consumer could not give a whole result.

    Examples:
        >>> import io, nitfstream, numpy
        >>> nitfstream.write(file := io.BytesIO(), numpy.ones((64, 64), "uint8"), ftitle="Harbour")
        >>> check = nitfstream.Validator()
        >>> metadata = nitfstream.run(file.getvalue(), check, nitfstream.Previewer("harbour.png"))
        >>> metadata.header.ftitle, check.findings
        ('Harbour', [])
    """
    return Dispatcher(consumers, RunContext(as_source(source), limits)).run()


async def arun(
    source: Source, *consumers: Consumer | Callable[[Event], object], limits: Limits | None = None
) -> Metadata:
    """`run` for asyncio and Trio. The consumers work on a thread, so the loop is never blocked.

    The arguments and errors are those of `run`. The source, a consumer and a consumer's sink may
    also be asynchronous. A slow consumer slows the source. If the task is cancelled, every consumer
    is finished with that cancellation before the call ends.

    Examples:
        >>> import asyncio, io, nitfstream
        >>> nitfstream.write(file := io.BytesIO(), [[1.0, 2.0]])
        >>> events = []
        >>> asyncio.run(nitfstream.arun(file.getvalue(), events.append)).header.numi, len(events)
        (1, 5)
    """
    from nitfstream.pipeline.async_bridge import (
        TaskContext,
        despite_cancellation,
        on_thread,
        with_source,
    )

    context = TaskContext(as_source(source), limits)
    dispatcher = Dispatcher(consumers, context)
    try:
        metadata = await with_source(context, dispatcher.feed, seek=dispatcher.sought)
        await on_thread(dispatcher.finish, context.cancel)
    except BaseException as error:
        await despite_cancellation(functools.partial(dispatcher.fail, error))
        raise
    return metadata
