"""`nitfstream extract`"""

import contextlib
import copy
import functools
import re
from typing import TYPE_CHECKING, Any

import click

from nitfstream import diagnostics
from nitfstream.cli.options import join_option, place_options, selection_options, sources_options
from nitfstream.cli.outputs import force_option, output_folder
from nitfstream.export.extract import FORMATS, extract, file_class
from nitfstream.transport.sinks import PICTURE_SUFFIXES, ByteSink
from nitfstream.transport.sources import Source

if TYPE_CHECKING:
    from nitfstream.cli.batch import Input, Outcome

_UNFINISHED = r"\.partial(?=\.)|\.[0-9a-f]{8}\.part\Z"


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
@place_options
@join_option
@click.option(
    "--skip-existing",
    is_flag=True,
    help="Skip an input that has been extracted, and redo one that was cut short.",
)
@click.option("-q", "--quiet", is_flag=True, help="Show only warnings and errors.")
@force_option
def command(
    sources: list[Any], output: str, force: bool, skip_existing: bool, quiet: bool, **options: Any
) -> None:
    """Write each segment to a file as it arrives.

    The files are named image-0.tif, text-0.txt, graphic-0.cgm, des-0.bin and so on. What arrives
    of a cut or damaged segment is kept with "partial" in its name, and the exit status is 1.
    With several inputs, each gets a folder in DIR that is named after it.
    """
    if force and skip_existing:
        raise click.UsageError("--force cannot be used with --skip-existing")
    folder = output_folder(output, force)
    path = folder.local_path
    if path and (output == "-" or path.suffix.lower() in PICTURE_SUFFIXES) and not path.is_dir():
        diagnostics.warn(f"-o names a folder, so the files go into a new one called {str(path)!r}")
    if len(sources) > 1:
        from nitfstream.cli.batch import run_each

        job = functools.partial(_one_of_several, folder, skip_existing, options)
        run_each(job, sources, quiet=quiet)
    else:
        with diagnostics.listening(None) if quiet else contextlib.nullcontext():
            _extract(sources[0], folder, skip_existing, options)


def _one_of_several(
    folder: ByteSink, skip_existing: bool, options: dict[str, Any], given: "Input", _: "Outcome"
) -> None:
    _extract(given.source, folder.child(given.name), skip_existing, options)


def _extract(
    source: Source, folder: ByteSink, skip_existing: bool, options: dict[str, Any]
) -> None:
    if skip_existing:
        names = _names_in(folder)
        unfinished = {re.sub(_UNFINISHED, "", name) for name in names} - names
        first_image = f"image-{options['image'] or 0}.{file_class(options['format']).suffix}"
        if first_image in names and not unfinished:
            diagnostics.info(f"skipped, as {folder.name} has its files")
            return
        folder = copy.copy(folder)
        folder.force = bool(unfinished)
    extract(source, folder, **options)


def _names_in(folder: ByteSink) -> set[str]:
    try:
        return set(folder.child_names())
    except FileNotFoundError:
        return set()
