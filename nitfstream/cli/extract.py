"""`nitfstream extract`"""

from pathlib import Path
from typing import Any

import click

from nitfstream.cli.options import force_option, source_options
from nitfstream.cli.selecting import join_option, selection_options
from nitfstream.export.images import FORMATS
from nitfstream.jobs.extracting import extract
from nitfstream.transport.sources import Source


@click.command("extract")
@source_options
@click.option(
    "-o",
    "--output",
    "folder",
    required=True,
    metavar="DIR",
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder to write to. It is made if need be.",
)
@click.option(
    "--format",
    type=click.Choice(list(FORMATS)),
    default="tif",
    show_default=True,
    help="The format of the images.",
)
@selection_options
@join_option
@force_option
def command(source: Source, folder: Path, **options: Any) -> None:
    """Write each segment to a file as it arrives.

    The files are named image-0.tif, text-0.txt, graphic-0.cgm, des-0.bin and so on. What arrives
    of a cut or damaged segment is kept with "partial" in its name, and the exit status is 1.
    """
    extract(source, folder, **options)
