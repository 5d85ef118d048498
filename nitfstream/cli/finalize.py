"""`nitfstream finalize`"""

import click

from nitfstream.cli.options import source_options
from nitfstream.cli.outputs import destination_options
from nitfstream.limits import Limits
from nitfstream.rewrite.finalize import finalize
from nitfstream.transport.sinks import Sink
from nitfstream.transport.sources import Source, as_source


@click.command("finalize")
@source_options
@destination_options(required=False)
@click.option("--in-place", is_flag=True, help="Patch the header of SRC itself. Its trailer stays.")
@click.option("--salvage", is_flag=True, help="Make a cut file valid, with missing blocks masked.")
def command(
    source: Source, limits: Limits, target: Sink | None, in_place: bool, salvage: bool
) -> None:
    """Turn a streamed file into a plain one.

    The result has true lengths and no trailer.
    """
    if in_place == bool(target) or (in_place and salvage):
        raise click.UsageError("give either -o DEST, or --in-place alone")
    if in_place and not as_source(source).local_path:
        raise click.UsageError("--in-place needs a path")
    finalize(source, target, in_place=in_place, salvage=salvage, limits=limits)
