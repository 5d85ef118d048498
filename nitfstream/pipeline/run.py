"""One parse for many consumers.

    source -> parser -> workers (fetch, decode) -> consumer 1, consumer 2, ... for each event

Invariants:

- A block is decoded once at most. The workers decode those that a built-in consumer wants, and any
  other when its `pixels` are first asked for.
- Every consumer is finished exactly once, in order, however the run ends. So a built-in one serves
  a single run.
- A built-in consumer gives its output a final name only when it is finished with None. Its verdict
  on the file, such as damage in an image, is raised afterwards and does not fail the others.
- Only an error that the input caused reaches a built-in consumer as a `NitfError`, since that is
  its sign to keep what arrived. One that another consumer raised is a `Veto`.
- A fault in a later file of the stream takes nothing from those who wanted only the first.

`run` and `arun`: one pass over a source, for any number of consumers.
"""

import functools
import inspect
from collections import deque
from collections.abc import Callable, Sequence

from nitfstream import diagnostics
from nitfstream.errors import FormatError, NitfError, UsageError
from nitfstream.format.metadata import Metadata
from nitfstream.limits import Limits
from nitfstream.parser.events import CUT_HEADER, Anomaly, Event, FileEnd, FileStart
from nitfstream.parser.state import EVERYTHING, NO_PIXELS, Selection
from nitfstream.pipeline.consumer import BuiltIn, Consumer, Want
from nitfstream.pipeline.events import Origin, open_events, options_for
from nitfstream.pipeline.workers import checkpoint, works_for_task
from nitfstream.transport.sources import Source


class AbortedByConsumer(Exception):
    """Another consumer has stopped the run, whatever the type of its exception."""


class Dispatcher:
    def __init__(
        self, consumers: Sequence[Consumer | Callable[[Event], object]], limits: Limits | None
    ) -> None:
        self._all = [
            each if isinstance(each, BuiltIn) else _UserConsumer(each) for each in consumers
        ]
        for each in self._all:
            if each._has_run or self._all.count(each) > 1:
                raise UsageError(f"a {type(each).__name__} serves one run only; make another")
        for each in self._all:
            each._has_run = True
        self._takers = self._all
        self._unfinished = deque(self._all)
        self._verdicts: dict[BuiltIn, FormatError] = {}
        self._stopper: BuiltIn | None = None
        self._first: Metadata | None = None
        selections = {each._selection for each in self._all} - {NO_PIXELS} or {NO_PIXELS}
        self._options = options_for(
            selections.pop() if len(selections) == 1 else EVERYTHING, limits
        )
        self._every_byte = any(each._takes_every_byte for each in self._all)

    @property
    def sought(self) -> Selection | None:
        """What a source that can seek would be asked for. None if every byte is needed."""
        return None if self._every_byte else self._options.selection

    def feed(self, source: Origin) -> Metadata:
        """Give the consumers every event, and return the first file's metadata."""
        takers, total, has_begun = self._all, None, False
        warns = not takers or not all(each._hears_anomalies for each in takers)
        with open_events(
            source,
            self._options,
            self._wants,
            every_file=any(each._takes_every_file for each in takers),
            every_byte=self._every_byte,
            # A caller's own consumer may rely on the events' bytes being those of the input.
            as_sent=any(isinstance(each, _UserConsumer) for each in takers),
        ) as opened:
            for event in opened.events:
                checkpoint()
                if isinstance(event, FileStart):
                    total, has_begun = event.header.fl and event.offset + event.header.fl, True
                elif warns and isinstance(event, Anomaly) and event.code != CUT_HEADER:
                    diagnostics.warn(event.message)
                diagnostics.advance(event.offset, total)
                for consumer in self._takers:
                    # The bytes of a cut first header belong to no file that could be worked on.
                    if has_begun or isinstance(consumer, _UserConsumer):
                        self._give(consumer, event)
                if isinstance(event, FileEnd) and self._first is None:
                    self._first = Metadata(event.header, event.segments)
                    self._takers = [each for each in self._takers if each._takes_every_file]
        assert self._first is not None
        return self._first

    def finish(self) -> None:
        """After a run that went well. If this raises, `fail` finishes those that are left."""
        verdict: NitfError | None = next(iter(self._verdicts.values()), None)
        while self._unfinished:
            checkpoint()
            consumer = self._stopper = self._unfinished.popleft()
            try:
                consumer.finish(self._verdicts.get(consumer))
            except NitfError as error:
                if isinstance(consumer, _UserConsumer):
                    raise
                verdict = verdict or error
        if verdict:
            raise verdict

    def fail(self, error: BaseException) -> None:
        """What stopped the run is what its caller hears of, so further errors are notes on it."""
        while self._unfinished:
            consumer = self._unfinished.popleft()
            try:
                consumer.finish(self._verdicts.get(consumer) or self._as_told(consumer, error))
            except Exception as further:
                error.add_note(f"A consumer then failed to finish, with {further!r}.")

    def _give(self, consumer: BuiltIn, event: Event) -> None:
        try:
            consumer.take(event)
        except BaseException as error:
            others = [each for each in self._takers if each is not consumer]
            if (
                isinstance(error, FormatError)
                and others
                and not isinstance(consumer, _UserConsumer)
            ):
                self._verdicts[consumer], self._takers = error, others
            else:
                self._stopper = consumer
                raise

    def _as_told(self, consumer: BuiltIn, error: BaseException) -> BaseException | None:
        if isinstance(consumer, _UserConsumer) or consumer is self._stopper:
            return error
        if self._stopper:
            return AbortedByConsumer() if isinstance(error, NitfError) else error
        has_its_file = self._first is not None and not consumer._takes_every_file
        return None if has_its_file and isinstance(error, NitfError) else error

    def _wants(self, event: Event) -> Want:
        return max((each._wants(event) for each in self._takers), default=Want.NOTHING)


class _UserConsumer(BuiltIn):
    """A caller's consumer or callable, which gets everything."""

    _takes_every_file = True
    _hears_anomalies = True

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
        _complete(self._take(event))

    def finish(self, error: BaseException | None, /) -> None:
        _complete(self._finish(error))


def _complete(result: object) -> None:
    """A gate whose body never ran would let everything through."""
    if result is None:
        return
    if inspect.isgenerator(result) or inspect.isasyncgen(result):
        raise UsageError("a consumer is a generator, which would never run; it must not yield")
    if not inspect.isawaitable(result):
        return
    if not works_for_task():
        getattr(result, "close", lambda: None)()
        raise UsageError("a consumer is asynchronous; use arun")
    from nitfstream.pipeline.async_bridge import wait_for

    wait_for(result)


def run(
    source: Source, *consumers: Consumer | Callable[[Event], object], limits: Limits | None = None
) -> Metadata:
    """Parse a source once, and give each event to every consumer in the order given.

    A block is decoded once, and only if a consumer wants its pixels. A run that fails leaves no
    output that looks complete.

    Args:
        source: A path, URL, `Link`, bytes, binary file or iterable of bytes.
        *consumers: Each is a `Validator`, `Finalizer`, `Extractor`, `Previewer` or `Converter`, a
            `Consumer` of your own, or any callable that takes an event. Raising stops the run.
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
    fan = Dispatcher(consumers, limits)
    try:
        metadata = fan.feed(source)
        fan.finish()
    except BaseException as error:
        fan.fail(error)
        raise
    return metadata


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
    from nitfstream.pipeline.async_bridge import despite_cancellation, on_thread, with_source

    fan = Dispatcher(consumers, limits)
    try:
        metadata = await with_source(source, fan.feed, seek=fan.sought)
        await on_thread(fan.finish)
    except BaseException as error:
        await despite_cancellation(functools.partial(fan.fail, error))
        raise
    return metadata
