"""`nitfstream preview`"""

import contextlib
import functools
import os
from typing import TYPE_CHECKING, Any

import click

from nitfstream import diagnostics
from nitfstream.cli.options import cut_options, sources_options, upload_options
from nitfstream.cli.outputs import force_option, output_folder, output_sink
from nitfstream.errors import UsageError
from nitfstream.export.preview import SIZES, USUAL_SIZE, checked_stretch, preview
from nitfstream.export.scene import Contrast
from nitfstream.limits import Limits
from nitfstream.transport.sinks import ByteSink
from nitfstream.transport.sources import Source

if TYPE_CHECKING:
    from nitfstream.cli.batch import Input, Outcome


def _stretch(ctx: click.Context, param: click.Parameter, text: str | None) -> Contrast:
    try:
        return checked_stretch(text if text in (None, "log") else str(text).split(","))
    except UsageError:
        raise click.BadParameter(
            f"expected log, or two rising percentiles such as 2,98, not {text!r}"
        ) from None


@click.command("preview")
@sources_options
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="FILE.png",
    help="The PNG to write, or - for stdout. A name that ends in .jpg gets a JPEG. "
    "With several inputs, or a final /, the folder for the pictures.",
)
@click.option(
    "--size",
    type=click.IntRange(SIZES[0], SIZES[-1]),
    default=USUAL_SIZE,
    show_default=True,
    metavar="PIXELS",
    help="Reduce the scene until no side is longer than this.",
)
@cut_options
@click.option(
    "--stretch",
    metavar="LOW,HIGH",
    callback=_stretch,
    help="The percentiles to show as black and as white, or log for a logarithmic scale.",
)
@click.option(
    "--no-banners",
    is_flag=True,
    help="Leave the banners off, for a thumbnail. The marking stays in the picture's text.",
)
@click.option(
    "--every",
    type=click.FloatRange(0, min_open=True),
    metavar="SECONDS",
    help="Replace the picture this often while the file arrives.",
)
@click.option("--skip-existing", is_flag=True, help="Skip an input whose picture exists.")
@click.option("-q", "--quiet", is_flag=True, help="Show only warnings and errors.")
@force_option
@upload_options
def command(
    sources: list[Any],
    output: str,
    size: int,
    image: int | None,
    window: tuple[int, ...] | None,
    bands: tuple[int, ...] | None,
    stretch: Contrast,
    no_banners: bool,
    every: float | None,
    force: bool,
    skip_existing: bool,
    quiet: bool,
    limits: Limits,
) -> None:
    """Draw what the file looks like, under its security marking.

    Of a cut or damaged file, what arrived is drawn, and the exit status is 1.
    """
    options: dict[str, Any] = {
        "size": size,
        "image": image,
        "window": window,
        "bands": bands,
        "stretch": stretch,
        "banners": not no_banners,
        "every": every,
        "limits": limits,
    }
    if force and skip_existing:
        raise click.UsageError("--force cannot be used with --skip-existing")
    if len(sources) == 1:
        target = output_sink(output, force or skip_existing, sources[0], ".png")
        target.force = force
        if target.local_path and target.local_path.is_dir():
            raise click.UsageError(f"{target.name} is a folder; to write into it, end -o with a /")
        with diagnostics.listening(None) if quiet else contextlib.nullcontext():
            _preview(sources[0], target, skip_existing, options)
        return
    is_picture = output.lower().endswith((".png", ".jpg", ".jpeg")) and not os.path.isdir(output)
    if output in ("", "-") or is_picture:
        raise click.UsageError("with several inputs, -o names a folder for their pictures")
    folder = output_folder(output, force)
    folder.make_folder()
    from nitfstream.cli.batch import run_each

    job = functools.partial(_one_of_several, folder, skip_existing, options)
    run_each(job, sources, quiet=quiet)


def _one_of_several(
    folder: ByteSink, skip_existing: bool, options: dict[str, Any], given: "Input", _: "Outcome"
) -> None:
    target = folder.child(f"{given.name}.png")
    if _preview(given.source, target, skip_existing, options):
        diagnostics.info(f"wrote {target.name}")


def _preview(
    source: Source, target: ByteSink, skip_existing: bool, options: dict[str, Any]
) -> bool:
    """Draw one input's picture, and return False if it was skipped."""
    if skip_existing and target.exists():
        diagnostics.info(f"skipped, as {target.name} exists")
        return False
    preview(source, target, **options)
    return True
