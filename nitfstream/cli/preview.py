"""`nitfstream preview`"""

from typing import Any

import click

from nitfstream.cli.options import force_option, source_options, standard_output
from nitfstream.export.previewer import SIZES, USUAL_SIZE
from nitfstream.jobs.previewing import preview
from nitfstream.transport.sources import Source


@click.command("preview")
@source_options
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="FILE.png",
    type=click.Path(dir_okay=False, allow_dash=True),
    help="The PNG to write, or - for stdout. A name that ends in .jpg gets a JPEG.",
)
@click.option(
    "--size",
    type=click.IntRange(SIZES[0], SIZES[-1]),
    default=USUAL_SIZE,
    show_default=True,
    metavar="PIXELS",
    help="Reduce the scene until no side is longer than this.",
)
@click.option(
    "--no-banners",
    "banners",
    flag_value=False,
    default=True,
    help="Leave the banners off, for a thumbnail. The marking stays in the picture's text.",
)
@force_option
def command(source: Source, output: str, **options: Any) -> None:
    """Draw what the file looks like, under its security marking.

    Of a cut or damaged file, what arrived is drawn, and the exit status is 1.
    """
    preview(source, standard_output() if output == "-" else output, **options)
