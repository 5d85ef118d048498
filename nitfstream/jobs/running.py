"""`run` and `arun`: one pass over a source, for any number of consumers."""

import functools
from collections.abc import Callable

from nitfstream.format.contents import Metadata
from nitfstream.limits import Limits
from nitfstream.parser.events import Event
from nitfstream.streams.consumers import Consumer
from nitfstream.streams.fanning import Fan
from nitfstream.transport.sources import Source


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
    fan = Fan(consumers, limits)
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
    from nitfstream.streams.bridging import despite_cancellation, on_thread, with_source

    fan = Fan(consumers, limits)
    try:
        metadata = await with_source(source, fan.feed, seek=fan.sought)
        await on_thread(fan.finish)
    except BaseException as error:
        await despite_cancellation(functools.partial(fan.fail, error))
        raise
    return metadata
