"""`read`, `aread` and `index_blocks`: one call that opens a source, uses it and closes it.

Without an index, a read parses the file as far as it must, from a stream or by ranges. With one,
it parses nothing, and fetches only the blocks that the index lists.
"""

import contextlib
import functools
from collections.abc import Sequence

from nitfstream import diagnostics
from nitfstream.codecs.layout import Pixels
from nitfstream.errors import UsageError
from nitfstream.format.compression import compression
from nitfstream.limits import Limits
from nitfstream.parser.state import FIRST_IMAGE, NO_PIXELS, Selection
from nitfstream.pipeline.arrays import assemble, parse_array
from nitfstream.pipeline.block_index import BlockIndex, ImageIndex, IndexMismatch
from nitfstream.pipeline.consumer import RunContext, pixels_of
from nitfstream.pipeline.events import Opened, decode_ahead
from nitfstream.pipeline.open_file import OpenFile
from nitfstream.transport.sources import Source, as_source


def read(
    source: Source,
    image: int = FIRST_IMAGE,
    window: Sequence[int] | None = None,
    *,
    bands: Sequence[int] | None = None,
    reduce: int = 1,
    join: bool = False,
    iq: bool = False,
    index: BlockIndex | None = None,
    limits: Limits | None = None,
) -> Pixels:
    """Return one image's stored values, as an array of (bands, rows, columns).

    From a source that can seek, only the bytes of the chosen pixels are fetched.

    Args:
        source: A path, URL, `Link`, bytes, binary file or iterable of bytes.
        image: The image's number, from 0. The default is the first, or that of `index`.
        window: The (row, col, height, width) to read, in full-size pixels.
        bands: The bands to read, numbered from 0, in the order wanted.
        reduce: A power of two by which to divide the height and the width, rounding up.
        join: Whether to add the segments that continue the image downwards.
        iq: Whether to make pairs of radar bands, I and Q or M and P, into complex values.
        index: The result of `index_blocks` for the same file.
        limits: Bounds on the memory and disk that a file may ask for.

    Raises:
        UsageError: The file has no such image, band or window.
        FormatError: The file is not NITF, or the chosen pixels are damaged.
        TruncatedError: The input ends before the last chosen pixel. A fault that comes after it
            gives a `NitfWarning` instead.

    Examples:
        >>> import io, nitfstream, numpy
        >>> nitfstream.write(file := io.BytesIO(), numpy.arange(16, dtype="uint8").reshape(4, 4))
        >>> nitfstream.read(file.getvalue(), window=(1, 2, 2, 2)).tolist()
        [[[6, 7], [10, 11]]]
    """
    selection, usable = _check_arguments(image, window, bands, reduce, join, index)
    return _read(selection, iq, usable, RunContext(as_source(source), limits))


async def aread(
    source: Source,
    image: int = FIRST_IMAGE,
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
    from nitfstream.pipeline.async_bridge import TaskContext, with_source

    selection, usable = _check_arguments(image, window, bands, reduce, join, index)
    job = functools.partial(_read, selection, iq, usable)
    # An index spares all parsing, as if no pixels were selected, and works only on ranges.
    seek = NO_PIXELS if usable else selection
    return await with_source(TaskContext(as_source(source), limits), job, seek=seek)


def index_blocks(source: Source, image: int = 0, *, limits: Limits | None = None) -> BlockIndex:
    """Find an image's blocks in one pass, so that many windows can be read from it cheaply.

    JPEG without a mask has no other way to give a window without scanning up to it. If the file
    at the same path or URL changes afterwards, `read` refuses the index. With another file,
    `read` either refuses the index or warns and reads without it.

    Args:
        source: A source that can seek, such as a path or an HTTP URL.
        image: The image's number, from 0.
        limits: Bounds on the memory that a file may ask for.

    Raises:
        UsageError: The source cannot seek, or the file has no such image.

    Examples:
        >>> import io, nitfstream, numpy
        >>> nitfstream.write(file := io.BytesIO(), numpy.ones((64, 64), "uint8"), block=32)
        >>> index = nitfstream.index_blocks(data := file.getvalue())
        >>> nitfstream.read(data, window=(40, 40, 1, 2), index=index).tolist()
        [[[1, 1]]]
    """
    with contextlib.closing(OpenFile(as_source(source), limits)) as file:
        return file.index(image)[0]


def _check_arguments(
    image: int,
    window: Sequence[int] | None,
    bands: Sequence[int] | None,
    reduce: int,
    join: bool,
    index: BlockIndex | None,
) -> tuple[Selection, ImageIndex | None]:
    """Return the selection, and the index if it is of the selected image."""
    if not index:
        return Selection.of(image, window, bands, reduce, join=join), None
    if not isinstance(index, ImageIndex):
        raise UsageError(f"index is a {type(index).__name__}, expected the result of index_blocks")
    if join:
        raise UsageError("an index covers one segment, so it cannot be used with join")
    selection = Selection.of(index.image if image is FIRST_IMAGE else image, window, bands, reduce)
    if selection.image == index.image:
        return selection, index
    diagnostics.warn(f"the index is of image {index.image}, so image {image} is read without it")
    return selection, None


def _read(selection: Selection, iq: bool, index: ImageIndex | None, context: RunContext) -> Pixels:
    if index is None:
        return parse_array(context, selection, iq)
    with contextlib.closing(OpenFile(context.source, context.limits)) as file:
        context = file.context(context.cancel)
        try:
            ranges = index.fingerprint.verify(file.ranges)
            # A resolution level lies in other bytes than the blocks that the index lists.
            if selection.reduce == 1 or not compression(index.header.ic).has_levels:
                events = index.events(selection, context.limits)
                if selection.reduce > 1:
                    wants = functools.partial(pixels_of, selection)
                    rounds = iter([events])
                    events = decode_ahead(rounds, lambda: True, wants, context.cancel, ranges)
                return assemble(Opened(events, ranges), context, selection, iq).pixels
        except IndexMismatch as mismatch:
            diagnostics.warn(f"{mismatch}, so the image is read without it")
        return parse_array(context, selection, iq)
