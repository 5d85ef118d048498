"""A file's headers and text, without its pixels. This module loads no numpy."""

import contextlib
from collections import deque
from collections.abc import Iterator

from nitfstream.format.metadata import Metadata
from nitfstream.limits import Limits
from nitfstream.parser.events import Event, state_of
from nitfstream.parser.state import NO_PIXELS, Selection
from nitfstream.pipeline.consumer import RunContext
from nitfstream.pipeline.events import open_events
from nitfstream.transport.sources import Source, as_source


def read_metadata(source: Source, *, limits: Limits | None = None) -> Metadata:
    """Return the headers, TREs and text of the first file in a source.

    From a source that can seek, nothing else is fetched. Any other is read to the file's end.

    Args:
        source: A path, URL, `Link`, bytes, binary file or iterable of bytes.
        limits: Bounds on the memory and disk that a file may ask for.

    Raises:
        FormatError: The input is not NITF, or cannot be read past a fault.
        TruncatedError: The input ends before the file does.

    Examples:
        >>> import io, nitfstream
        >>> nitfstream.write(file := io.BytesIO(), [[1.0, 2.0]], ftitle="Harbour")
        >>> metadata = nitfstream.read_metadata(file.getvalue())
        >>> metadata.header.ftitle, metadata.images[0].header.shape
        ('Harbour', (1, 1, 2))
    """
    return metadata_of(RunContext(as_source(source), limits))


async def aread_metadata(source: Source, *, limits: Limits | None = None) -> Metadata:
    """`read_metadata` for asyncio and Trio. The source may also be an async stream.

    Examples:
        >>> import asyncio, io, nitfstream
        >>> nitfstream.write(file := io.BytesIO(), [[1.0, 2.0]])
        >>> asyncio.run(nitfstream.aread_metadata(file.getvalue())).header.marking
        'UNCLASSIFIED'
    """
    from nitfstream.pipeline.async_bridge import TaskContext, with_source

    return await with_source(TaskContext(as_source(source), limits), metadata_of, seek=NO_PIXELS)


def metadata_of(context: RunContext) -> Metadata:
    # `Metadata` has no room for anomalies, so looking for those of fields would be wasted.
    with open_events(context, NO_PIXELS, check_fields=False) as opened:
        return state_of(deque(opened.events, maxlen=1)[0]).metadata


@contextlib.contextmanager
def header_events(
    context: RunContext, selection: Selection = NO_PIXELS
) -> Iterator[Iterator[Event]]:
    """Give the first file's events, unfetched, and without blocks where lengths are known."""
    with open_events(context, selection) as opened:
        yield opened.events
