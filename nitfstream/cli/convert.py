"""`nitfstream convert`"""

from typing import Any

import click

from nitfstream.cli.options import compression_options, destination_options, source_options
from nitfstream.jobs.converting import convert
from nitfstream.transport.sinks import Sink
from nitfstream.transport.sources import Source


@click.command("convert")
@source_options
@destination_options()
@compression_options
def command(source: Source, target: Sink, coding: dict[str, Any], **options: Any) -> None:
    """Recompress or reblock the images in flight.

    Every other segment, field and TRE is kept. What has to be dropped is reported.
    """
    convert(source, target, force=True, **coding, **options)  # DEST has been checked.
