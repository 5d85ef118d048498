"""`nitfstream extract`"""

import functools
from typing import TYPE_CHECKING, Any

import click

from nitfstream import diagnostics
from nitfstream.cli.options import join_option, selection_options, sources_options
from nitfstream.cli.outputs import force_option, output_folder
from nitfstream.export.extract import FORMATS, extract
from nitfstream.transport.sinks import PICTURE_SUFFIXES, ByteSink

if TYPE_CHECKING:
    from nitfstream.cli.batch import Input, Outcome


@click.command("extract")
@sources_options
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="DIR",
    help="The folder to write to, or the URL of one in a store. It is made if need be.",
)
@click.option(
    "--format",
    type=click.Choice(list(FORMATS), case_sensitive=False),
    default="tif",
    show_default=True,
    help="The format of the images. cog is a cloud-optimized GeoTIFF.",
)
@selection_options
@join_option
@force_option
def command(sources: list[Any], output: str, force: bool, **options: Any) -> None:
    """Write each segment to a file as it arrives.

    The files are named image-0.tif, text-0.txt, graphic-0.cgm, des-0.bin and so on. What arrives
    of a cut or damaged segment is kept with "partial" in its name, and the exit status is 1.
    With several inputs, each gets a folder in DIR that is named after it.
    """
    folder = output_folder(output, force)
    path = folder.local_path
    if path and (output == "-" or path.suffix.lower() in PICTURE_SUFFIXES) and not path.is_dir():
        diagnostics.warn(f"-o names a folder, so the files go into a new one called {str(path)!r}")
    if len(sources) > 1:
        from nitfstream.cli.batch import run_each

        run_each(functools.partial(_one_of_several, folder, options), sources)
    else:
        extract(sources[0], folder, **options)


def _one_of_several(
    folder: ByteSink, options: dict[str, Any], given: "Input", _: "Outcome"
) -> None:
    extract(given.source, folder.child(given.name), **options)
