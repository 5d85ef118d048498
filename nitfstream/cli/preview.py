"""`nitfstream preview`"""

import contextlib
import os

import click

from nitfstream.cli.messages import say, watched
from nitfstream.cli.options import check_free, force_option, source_options, standard_output
from nitfstream.export.preview import Preview
from nitfstream.limits import Limits
from nitfstream.parser.events import FileEnd, FileStart
from nitfstream.streams.parsing import parse
from nitfstream.transport.sources import Source


@click.command("preview")
@source_options
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="FILE.png",
    type=click.Path(dir_okay=False, allow_dash=True),
    help="The PNG to write, or - for stdout.",
)
@click.option(
    "--size",
    type=click.IntRange(16, 8192),
    default=1600,
    show_default=True,
    metavar="PIXELS",
    help="Reduce the scene until no side is longer than this.",
)
@force_option
def command(source: Source, limits: Limits, output: str, size: int, force: bool) -> None:
    """Draw what the file looks like, under its security marking.

    Of a cut or damaged file, what arrived is drawn, and the exit status is 1.
    """
    if output != "-":
        check_free(output, force)
        # A pipe cannot be read again, so fail now and not after it.
        if not os.path.isdir(folder := os.path.dirname(output) or os.curdir):
            raise FileNotFoundError(f"there is no folder {folder}")
    target = standard_output() if output == "-" else output
    preview = None
    try:
        with contextlib.closing(parse(source, decode=True, limits=limits)) as events:
            for event in watched(events):
                if isinstance(event, FileStart):
                    preview = Preview(event, size)
                elif preview:
                    preview.take(event)
                if isinstance(event, FileEnd):
                    break
    finally:
        if preview:
            for remark in preview.remarks():
                say(remark)
            preview.draw().save(target, "PNG")
    if not (preview and preview.is_whole):
        raise SystemExit(1)
