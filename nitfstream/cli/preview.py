"""`nitfstream preview`"""

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from nitfstream.cli.options import force_option, sources_options, standard_output
from nitfstream.export.preview import SIZES, USUAL_SIZE, preview

if TYPE_CHECKING:
    from nitfstream.cli.batch import Input, Outcome


@click.command("preview")
@sources_options
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="FILE.png",
    type=click.Path(allow_dash=True),
    help="The PNG to write, or - for stdout. A name that ends in .jpg gets a JPEG. "
    "With several inputs, the folder for their pictures.",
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
def command(sources: list[Any], output: str, **options: Any) -> None:
    """Draw what the file looks like, under its security marking.

    Of a cut or damaged file, what arrived is drawn, and the exit status is 1.
    """
    path = Path(output)
    if len(sources) == 1:
        if output != "-" and path.is_dir():
            raise click.BadParameter(f"{output!r} is a directory", param_hint="'-o' / '--output'")
        preview(sources[0], standard_output() if output == "-" else output, **options)
        return
    is_picture = path.suffix.lower() in (".png", ".jpg", ".jpeg") and not path.is_dir()
    if output in ("", "-") or "://" in output or is_picture or path.is_file():
        raise click.UsageError("with several inputs, -o names a folder for their pictures")
    path.mkdir(parents=True, exist_ok=True)
    from nitfstream.cli.batch import run_each

    run_each(functools.partial(_one_of_several, path, options), sources)


def _one_of_several(
    folder: Path, options: dict[str, Any], given: "Input", outcome: "Outcome"
) -> None:
    target = folder / f"{given.name}.png"
    preview(given.source, target, **options)
    outcome.tell(f"wrote {target}")
