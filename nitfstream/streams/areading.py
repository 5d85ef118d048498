"""`aread` and `aread_metadata`: whole results from a source, on asyncio or Trio."""

from collections.abc import Sequence

from nitfstream.codecs.layout import Pixels
from nitfstream.format.contents import Metadata
from nitfstream.limits import Limits
from nitfstream.parser.selection import NO_PIXELS
from nitfstream.streams.bridging import with_source
from nitfstream.streams.indexing import BlockIndex
from nitfstream.streams.metadata import metadata_of
from nitfstream.streams.reading import UNSTATED, Reading
from nitfstream.transport.sources import Source


async def aread(
    source: Source,
    image: int = UNSTATED,
    window: Sequence[int] | None = None,
    *,
    bands: Sequence[int] | None = None,
    reduce: int = 1,
    join: bool = False,
    iq: bool = False,
    index: BlockIndex | None = None,
    limits: Limits | None = None,
) -> Pixels:
    """`read` for asyncio and Trio, with the parsing and decoding kept off the event loop.

    The arguments and errors are those of `read`, and the source may also be an async stream.

    Examples:
        >>> import asyncio, io, nitfstream
        >>> nitfstream.write(file := io.BytesIO(), [[1.0, 2.0]])
        >>> asyncio.run(nitfstream.aread(file.getvalue())).tolist()
        [[[1.0, 2.0]]]
    """
    reading = Reading(image, window, bands, reduce, join, iq, index, limits)
    return await with_source(source, reading.run, seek=reading.sought)


async def aread_metadata(source: Source, *, limits: Limits | None = None) -> Metadata:
    """`read_metadata` for asyncio and Trio. The source may also be an async stream.

    Examples:
        >>> import asyncio, io, nitfstream
        >>> nitfstream.write(file := io.BytesIO(), [[1.0, 2.0]])
        >>> asyncio.run(nitfstream.aread_metadata(file.getvalue())).header.marking
        'UNCLASSIFIED'
    """
    return await with_source(source, lambda origin: metadata_of(origin, limits), seek=NO_PIXELS)
