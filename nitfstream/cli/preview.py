"""`nitfstream preview`"""

import functools
import os
from typing import TYPE_CHECKING, Any

import click

from nitfstream.cli.options import sources_options
from nitfstream.cli.outputs import force_option, output_folder, output_sink
from nitfstream.export.preview import SIZES, USUAL_SIZE, preview
from nitfstream.limits import Limits
from nitfstream.transport.sinks import ByteSink

if TYPE_CHECKING:
    from nitfstream.cli.batch import Input, Outcome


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
@force_option
def command(
    sources: list[Any],
    output: str,
    size: int,
    no_banners: bool,
    every: float | None,
    force: bool,
    limits: Limits,
) -> None:
    """Draw what the file looks like, under its security marking.

    Of a cut or damaged file, what arrived is drawn, and the exit status is 1.
    """
    options: dict[str, Any] = {
        "size": size,
        "banners": not no_banners,
        "every": every,
        "limits": limits,
    }
    if len(sources) == 1:
        target = output_sink(output, force, sources[0], ".png")
        if target.local_path and target.local_path.is_dir():
            raise click.UsageError(f"{target.name} is a folder; to write into it, end -o with a /")
        preview(sources[0], target, **options)
        return
    is_picture = output.lower().endswith((".png", ".jpg", ".jpeg")) and not os.path.isdir(output)
    if output in ("", "-") or is_picture:
        raise click.UsageError("with several inputs, -o names a folder for their pictures")
    folder = output_folder(output, force)
    folder.make_folder()
    from nitfstream.cli.batch import run_each

    run_each(functools.partial(_one_of_several, folder, options), sources)


def _one_of_several(
    folder: ByteSink, options: dict[str, Any], given: "Input", outcome: "Outcome"
) -> None:
    target = folder.child(f"{given.name}.png")
    preview(given.source, target, **options)
    outcome.tell(f"wrote {target.name}")
