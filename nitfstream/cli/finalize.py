"""`nitfstream finalize`"""

import click

from nitfstream.cli.options import destination_options, source_options
from nitfstream.limits import Limits
from nitfstream.rewrite.finalize import finalize
from nitfstream.transport.sinks import Sink
from nitfstream.transport.sources import Source, as_source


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
    if in_place and not as_source(source).local_path:
        raise click.UsageError("--in-place needs a path")
    # DEST has been checked.
    finalize(source, target, in_place=in_place, salvage=rescue, force=True, limits=limits)
