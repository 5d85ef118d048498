"""`aread`: an array from a source, on asyncio or Trio."""

from collections.abc import Sequence
from functools import partial

import anyio.from_thread
import anyio.to_thread

from nitfstream.codecs.layout import Pixels
from nitfstream.errors import UsageError
from nitfstream.limits import Limits
from nitfstream.parser.core import Parser
from nitfstream.parser.events import Event, FileEnd
from nitfstream.raster.mosaic import Mosaic
from nitfstream.streams.aparsing import Job, adrive
from nitfstream.streams.reading import BlockIndex, fill, focus
from nitfstream.transport.ranges import is_local, run_seeking
from nitfstream.transport.sources import Source


async def aread(
    source: Source,
    image: int = 0,
    window: Sequence[int] | None = None,
    *,
    join: bool = False,
    iq: bool = False,
    index: BlockIndex | None = None,
    limits: Limits | None = None,
) -> Pixels:
    """`read`, with the waiting and the decoding kept off the event loop."""
    mosaic = Mosaic(index.image if index else image, window, join=join, limits=limits)
    checkpoint = anyio.from_thread.check_cancelled
    seek = partial(fill, mosaic, join=join, index=index, limits=limits, checkpoint=checkpoint)
    worth_seeking = index or mosaic.window or is_local(source)
    if not (worth_seeking and await run_seeking(source, seek)):
        if index:
            raise UsageError("a block index needs a source that can seek")

        def plan(batch: list[Event]) -> Job | None:
            blocks = list(mosaic.place(batch))
            return partial(mosaic.paint, blocks) if blocks else None

        parser = Parser(limits=limits)
        focus(parser, image, join=join)
        parser.options.merge_blocks = mosaic.window is None
        async with adrive(source, parser, plan) as events:
            async for event in events:
                if isinstance(event, FileEnd):
                    break
    return await anyio.to_thread.run_sync(partial(mosaic.result, iq=iq))
