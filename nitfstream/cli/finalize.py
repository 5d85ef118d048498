import contextlib

import click

from nitfstream.cli.messages import say, watched
from nitfstream.cli.options import destination_options, source_options
from nitfstream.limits import Limits
from nitfstream.rewrite.finalizing import copying_parser, finalize, finalize_in_place
from nitfstream.rewrite.salvage import salvage
from nitfstream.streams.parsing import drive, parse
from nitfstream.transport.sinks import Sink
from nitfstream.transport.sources import Source


@click.command("finalize")
@source_options
@destination_options(required=False)
@click.option("--in-place", is_flag=True, help="Patch the header of SRC itself. Its trailer stays.")
@click.option(
    "--salvage", "rescue", is_flag=True, help="Make a cut file valid, with missing blocks masked."
)
def command(source: Source, limits: Limits, target: Sink, in_place: bool, rescue: bool) -> None:
    """Turn a streamed file into a plain one.

    The result has true lengths and no trailer.
    """
    if in_place == bool(target) or (in_place and rescue):
        raise click.UsageError("give either -o DEST, or --in-place alone")
    if in_place:
        if not isinstance(source, str) or "://" in source:
            raise click.UsageError("--in-place needs a path")
        finalize_in_place(source, limits)
    elif rescue:
        with contextlib.closing(parse(source, limits=limits)) as events:
            salvage(watched(events), target, limits, say)
    else:
        with contextlib.closing(drive(source, copying_parser(limits))) as events:
            finalize(watched(events), target)
