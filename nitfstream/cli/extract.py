"""`nitfstream extract`"""

import contextlib
from pathlib import Path

import click

from nitfstream.cli.messages import say, watched
from nitfstream.cli.options import force_option, source_options
from nitfstream.export.extraction import extract
from nitfstream.export.images import FORMATS
from nitfstream.limits import Limits
from nitfstream.streams.parsing import parse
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
    "image_format",
    type=click.Choice(list(FORMATS)),
    default="tif",
    show_default=True,
    help="The format of the images.",
)
@force_option
def command(source: Source, limits: Limits, folder: Path, image_format: str, force: bool) -> None:
    """Write each segment to a file as it arrives.

    The files are named image-0.tif, text-0.txt, graphic-0.cgm, des-0.bin and so on. What arrives
    of a cut or damaged segment is kept with "partial" in its name, and the exit status is 1.
    """
    with contextlib.closing(parse(source, decode=True, limits=limits)) as events:
        all_whole = extract(
            watched(events),
            folder,
            image_format=image_format,
            force=force,
            limits=limits,
            report=say,
        )
    if not all_whole:
        raise SystemExit(1)
