"""`nitfstream cat`"""

from typing import Any

import click

from nitfstream.cli.options import source_options, standard_output
from nitfstream.cli.selecting import join_option, selection_options
from nitfstream.jobs.piping import send_rows
from nitfstream.limits import Limits
from nitfstream.parser.selection import Selection
from nitfstream.transport.sources import Source


@click.command("cat")
@source_options
@selection_options
@join_option
def command(source: Source, limits: Limits, image: int | None, **chosen: Any) -> None:
    """Write an image's rows to standard output.

    Pixels are raw, little-endian and interleaved by pixel. Rows go out as they are complete.
    """
    send_rows(source, standard_output(), Selection.of(image or 0, **chosen), limits)
