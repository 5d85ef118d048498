import contextlib
from typing import Any

import click

from nitfstream.cli.messages import say, watched
from nitfstream.cli.options import compression_options, destination_options, source_options
from nitfstream.limits import Limits
from nitfstream.rewrite.conversion import convert
from nitfstream.rewrite.finalizing import copying_parser, finalize
from nitfstream.streams.parsing import drive, parse
from nitfstream.transport.sinks import Sink
from nitfstream.transport.sources import Source


@click.command("convert")
@source_options
@destination_options()
@compression_options
def command(source: Source, limits: Limits, target: Sink, coding: dict[str, Any]) -> None:
    """Recompress or reblock the images in flight.

    Every other segment, field and TRE is kept. What has to be dropped is reported.
    """
    if coding:
        with contextlib.closing(parse(source, decode=True, limits=limits)) as events:
            convert(watched(events), target, coding, limits, say)
    else:
        with contextlib.closing(drive(source, copying_parser(limits))) as events:
            finalize(watched(events), target)
