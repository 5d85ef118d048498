import contextlib
import os
from collections.abc import Iterable, Iterator
from typing import Any

import click
import numpy as np

from nitfstream.cli.messages import Progress, say
from nitfstream.cli.options import compression_options, destination_options, standard_input
from nitfstream.codecs.layout import Pixels
from nitfstream.errors import TruncatedError
from nitfstream.importing.rasters import open_raster
from nitfstream.streams.writing import Writer
from nitfstream.transport.sinks import Sink
from nitfstream.transport.sources import Feed, open_feed

_DTYPES = [f"{sign}int{bits}" for sign in ("u", "") for bits in (8, 16, 32, 64)]
_DTYPES += ["float32", "float64", "complex64"]


@click.command("pack")
@click.argument("path", metavar="INPUT")
@destination_options()
@compression_options
@click.option("--cols", type=click.IntRange(min=1), metavar="N", help="Raw input: pixels in a row.")
@click.option("--dtype", type=click.Choice(_DTYPES), help="Raw input: the type of a value.")
@click.option(
    "--bands", type=click.IntRange(min=1), metavar="N", help="Raw input: values in a pixel."
)
@click.option(
    "--rows", type=click.IntRange(min=1), metavar="N", help="Raw input: the height, if known."
)
def command(
    path: str,
    target: Sink,
    coding: dict[str, Any],
    cols: int | None,
    dtype: str | None,
    bands: int | None,
    rows: int | None,
) -> None:
    """Make a NITF file from npy, TIFF or PNG, or from raw rows.

    Raw rows, from - or a path, are little-endian and interleaved by pixel, as cat writes them.
    """
    with contextlib.ExitStack() as stack:
        strips: Iterable[Pixels]
        if path == "-" or cols or dtype or bands or rows:
            if not (cols and dtype):
                raise click.UsageError("raw rows need --cols and --dtype")
            row = np.dtype((np.dtype(dtype).newbyteorder("<"), (cols, bands or 1)))
            if path != "-" and os.path.isfile(path):
                rows = rows or os.path.getsize(path) // row.itemsize or None
            if coding.get("block") == 0 and not rows:
                raise click.UsageError("a single block needs --rows")
            strips = _raw_strips(
                stack.enter_context(open_feed(standard_input() if path == "-" else path)), row
            )
            image: dict[str, Any] = {
                "rows": rows,
                "cols": cols,
                "bands": bands or 1,
                "dtype": dtype,
            }
        else:
            raster = stack.enter_context(open_raster(path))
            strips = raster.strips()
            image = {
                name: getattr(raster, name) for name in ("rows", "cols", "bands", "dtype", "lut")
            }
            image |= raster.fields
            if raster.loses_position:
                say("warning: dropped the georeferencing, which is not geographic or UTM on WGS 84")
        row_bytes = image["cols"] * image["bands"] * np.dtype(image["dtype"]).itemsize
        progress = stack.enter_context(Progress(image["rows"] and image["rows"] * row_bytes))
        with Writer(target, images=1) as writer, writer.image(**image, **coding) as output:
            done = 0
            for strip in strips:
                output.write_rows(strip)
                done += strip.nbytes
                progress.update(done)


def _raw_strips(feed: Feed, row: np.dtype[Any]) -> Iterator[Pixels]:
    pending, total = bytearray(), 0
    while isinstance(chunk := feed.read(), bytes) and chunk:
        pending += chunk
        total += len(chunk)
        if whole := len(pending) - len(pending) % row.itemsize:
            data, pending = pending, pending[whole:]
            yield np.frombuffer(data, row, whole // row.itemsize).transpose(2, 0, 1)
    if pending or not total:
        raise TruncatedError(
            f"the input has {total:,} bytes, expected whole rows of {row.itemsize:,}; "
            "check --cols, --dtype and --bands"
        )
