"""`nitfstream convert`"""

from typing import Any

import click

from nitfstream.cli.options import (
    compression_options,
    join_option,
    mark_option,
    place_options,
    selection_options,
    set_option,
    source_options,
)
from nitfstream.cli.outputs import destination_options
from nitfstream.rewrite.convert import convert
from nitfstream.transport.sinks import Sink
from nitfstream.transport.sources import Source


@click.command("convert")
@source_options
@destination_options()
@compression_options
@selection_options
@place_options
@join_option
@set_option("Set a field, as in ftitle=Harbour or image:0.iid2=Pier. image.iid2 means every image.")
@mark_option
@click.option(
    "--drop",
    metavar="KIND[:N]",
    multiple=True,
    help="Leave out segments, as in text:0 or graphic, or the position.",
)
@click.option("--drop-tre", "drop_tres", metavar="TAG", multiple=True, help="Leave out a TRE.")
@click.option(
    "--keep-tre",
    "keep_tres",
    metavar="TAG",
    multiple=True,
    callback=lambda _, __, tags: tags or None,
    help="Keep this TRE, and leave out every one that is not named.",
)
def command(source: Source, target: Sink, coding: dict[str, Any], **options: Any) -> None:
    """Edit, chip, recompress or reblock a file in flight.

    Every other segment, field and TRE is kept. What has to be dropped is reported.
    """
    convert(source, target, **coding, **options)
