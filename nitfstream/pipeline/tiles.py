"""`tiles` and `atiles`: an image in overlapping squares, while its file arrives.

The arguments are checked by the call itself. The source is opened when the first tile is asked for.
"""

import contextlib
import functools
import math
from collections import deque
from collections.abc import AsyncIterator, Generator, Sequence
from numbers import Integral

from nitfstream.errors import FormatError, TruncatedError, UsageError
from nitfstream.limits import Limits
from nitfstream.parser.events import state_of
from nitfstream.parser.state import FIRST_IMAGE, FileState, Selection
from nitfstream.pipeline.arrays import until_covered, warn_of_anomalies
from nitfstream.pipeline.consumer import RunContext, pixels_of
from nitfstream.pipeline.events import open_events
from nitfstream.pipeline.metadata import header_events
from nitfstream.raster.assembler import ImageAssembler
from nitfstream.raster.tiles import Tile, Tiles
from nitfstream.spool import Spools
from nitfstream.transport.readers import RangeReader
from nitfstream.transport.sources import OpenRanges, Source, as_source


def tiles(
    source: Source,
    size: int = 512,
    overlap: int = 0,
    *,
    image: int = FIRST_IMAGE,
    window: Sequence[int] | None = None,
    bands: Sequence[int] | None = None,
    reduce: int = 1,
    join: bool = False,
    iq: bool = False,
    limits: Limits | None = None,
) -> Generator[Tile, None, None]:
    """Yield an image as square tiles, each as soon as its last pixel has arrived.

    Tiles start every `size - overlap` pixels, row by row, until the image is covered. Those at the
    far edges are cut to it. Only the rows that the next tiles need are held.

    Args:
        source: A path, URL, `Link`, bytes, binary file or iterable of bytes.
        size: The side of a tile, in pixels.
        overlap: How many pixels a tile shares with each neighbour.
        image: The image's number, from 0.
        window: The (row, col, height, width) to cut into tiles, in full-size pixels.
        bands: The bands to read, numbered from 0, in the order wanted.
        reduce: A power of two by which the image is reduced before it is cut into tiles.
        join: Whether to go on with the segments that continue the image downwards.
        iq: Whether to make pairs of radar bands, I and Q or M and P, into complex values.
        limits: Bounds on the memory and disk that a file may ask for.

    Raises:
        UsageError: The overlap is not less than the size, or the file has no such image, band or
            window.
        NitfError: The input is cut or damaged. The tiles before the fault have been yielded.

    Examples:
        >>> import io, nitfstream, numpy
        >>> nitfstream.write(file := io.BytesIO(), numpy.zeros((60, 100), "uint8"))
        >>> [tuple(tile.window) for tile in nitfstream.tiles(file.getvalue(), size=64, overlap=16)]
        [(0, 0, 60, 64), (0, 48, 60, 52)]
    """
    _check_size(size, overlap)
    selection = Selection.of(image, window, bands, reduce, join=join)
    return _tiles(selection, size, overlap, iq, RunContext(as_source(source), limits))


def atiles(
    source: Source,
    size: int = 512,
    overlap: int = 0,
    *,
    image: int = FIRST_IMAGE,
    window: Sequence[int] | None = None,
    bands: Sequence[int] | None = None,
    reduce: int = 1,
    join: bool = False,
    iq: bool = False,
    limits: Limits | None = None,
) -> contextlib.AbstractAsyncContextManager[AsyncIterator[Tile]]:
    """`tiles` for asyncio and Trio, as a context manager that gives an async iterator.

    The arguments and errors are those of `tiles`, and the source may also be an async stream.

    Examples:
        >>> import asyncio, io, nitfstream, numpy
        >>> nitfstream.write(file := io.BytesIO(), numpy.zeros((60, 100), "uint8"))
        >>> async def shapes(source):
        ...     async with nitfstream.atiles(source, size=64) as tiles:
        ...         return [tile.pixels.shape async for tile in tiles]
        >>> asyncio.run(shapes(file.getvalue()))
        [(1, 60, 64), (1, 60, 36)]
    """
    from nitfstream.pipeline.async_bridge import items_of

    _check_size(size, overlap)
    selection = Selection.of(image, window, bands, reduce, join=join)
    generate = functools.partial(_tiles, selection, size, overlap, iq)
    return items_of(as_source(source), limits, generate, seek=selection)


def _check_size(size: object, overlap: object) -> None:
    if not (isinstance(size, Integral) and isinstance(overlap, Integral)):
        raise UsageError(
            f"size is {size!r} and overlap is {overlap!r}, expected a whole number of pixels "
            "for each, as tiles are square"
        )
    if not 0 <= int(overlap) < int(size):
        raise UsageError(f"size is {size} and overlap is {overlap}, expected 0 <= overlap < size")


def _tiles(
    selection: Selection, size: int, overlap: int, iq: bool, context: RunContext
) -> Generator[Tile, None, None]:
    wants = functools.partial(pixels_of, selection)
    row_step = _row_step(selection, size, overlap)
    with (
        Spools(context.limits) as spools,
        open_events(
            context, selection, wants, merge_blocks=not selection.window, row_step=row_step
        ) as opened,
    ):
        assembler = ImageAssembler(selection, selection.image or 0, spools)
        look_ahead = functools.cache(functools.partial(_final_state, context, opened.ranges))
        cutter = Tiles(assembler, size, overlap, iq=iq, look_ahead=look_ahead)
        events = warn_of_anomalies(assembler, opened.events)
        if opened.ranges and selection.window:
            events = until_covered(assembler, events, iq)
        for event in events:
            yield from cutter.take(event)
        assembler.check_covered()
        yield from cutter.finish()


def _row_step(selection: Selection, size: int, overlap: int) -> int:
    """Return a number that divides each row of a segment at which a row of tiles may end."""
    if selection.join:
        return 1
    row, _, height, _ = selection.window or (0, 0, 0, 0)
    return math.gcd(math.gcd(size, overlap) * selection.reduce, row, height)


def _final_state(context: RunContext, ranges: RangeReader | None) -> FileState | None:
    """Return the headers and text of the whole file, if the source can seek and has them all."""
    if ranges is None:
        return None
    ahead = RunContext(OpenRanges(ranges, context.source.name), context.limits, context.cancel)
    # The pass that makes the tiles reports a fault when it comes to it.
    with contextlib.suppress(FormatError, TruncatedError), header_events(ahead) as events:
        return state_of(deque(events, maxlen=1)[0])
    return None
