"""`nitfstream pack`"""

import functools
from typing import Any

import click

from nitfstream.cli.options import (
    Command,
    compression_options,
    mark_option,
    set_option,
    source_of,
)
from nitfstream.cli.outputs import destination_options
from nitfstream.importing.pack import pack
from nitfstream.transport.sinks import Sink
from nitfstream.transport.sources import Source, as_source

_DTYPES = [f"{sign}int{bits}" for sign in ("u", "") for bits in (8, 16, 32, 64)]
_DTYPES += ["float16", "float32", "float64", "complex64"]


def _with_source(command: Command) -> Command:
    """Turn INPUT into a source before DEST, which may be named after it, is worked out."""

    @functools.wraps(command)
    def with_source(source: str, **arguments: Any) -> None:
        command(source=source_of(source), **arguments)

    return with_source


@click.command("pack")
@click.argument("source", metavar="INPUT")
@_with_source
@destination_options()
@compression_options
@set_option("Set a field of the file or of its image, as in ftitle=Harbour or abpp=11.")
@mark_option
@click.option("--cols", type=click.IntRange(min=1), metavar="N", help="Raw input: pixels in a row.")
@click.option("--dtype", type=click.Choice(_DTYPES), help="Raw input: the type of a value.")
@click.option(
    "--bands", type=click.IntRange(min=1), metavar="N", help="Raw input: values in a pixel."
)
@click.option(
    "--rows", type=click.IntRange(min=1), metavar="N", help="Raw input: the height, if known."
)
def command(
    source: Source,
    target: Sink,
    coding: dict[str, Any],
    set: dict[str, str],
    mark: dict[str, str],
    **raw: Any,
) -> None:
    """Make a NITF file from TIFF, PNG, JPEG or npy, or from raw rows.

    INPUT is a path, or - for standard input. Raw rows are little-endian and interleaved by pixel,
    as cat writes them.
    """
    if any(raw.values()) and not (raw["cols"] and raw["dtype"]):
        raise click.UsageError("raw rows need --cols and --dtype")
    is_piped = not as_source(source).local_path
    if is_piped and raw["cols"] and coding.get("block") == 0 and not raw["rows"]:
        raise click.UsageError("a single block needs --rows")
    pack(source, target, set=set, mark=mark, **coding, **raw)
