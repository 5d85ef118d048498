"""The options that choose pixels."""

from typing import Any

import click

from nitfstream.cli.options import Command
from nitfstream.errors import UsageError
from nitfstream.parser.selection import Selection

join_option = click.option(
    "--join", is_flag=True, help="Go on with the segments that continue an image downwards."
)


def selection_options(command: Command) -> Command:
    """These reach the command as `image`, `window`, `bands` and `reduce`."""
    for option in (
        click.option(
            "--reduce",
            type=int,
            default=1,
            metavar="N",
            callback=_checked,
            help="Divide the height and the width by N, a power of two.",
        ),
        click.option(
            "--band",
            "bands",
            metavar="N,N,...",
            multiple=True,
            callback=_all_numbers,
            help="Only these bands, numbered from 0, in this order.",
        ),
        click.option(
            "--window",
            metavar="ROW,COL,HEIGHT,WIDTH",
            callback=_numbers,
            help="Only this rectangle, in full-size pixels.",
        ),
        click.option(
            "--image", type=click.IntRange(min=0), metavar="N", help="Only this image, from 0."
        ),
    ):
        command = option(command)
    return command


def _numbers(ctx: click.Context, param: click.Parameter, text: str | None) -> object:
    if text is None:
        return None
    try:
        numbers = [int(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"the option got {text!r}, expected {param.metavar}") from None
    return _checked(ctx, param, numbers)


def _all_numbers(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> object:
    """`--band 2 --band 0` is `--band 2,0`."""
    return _numbers(ctx, param, ",".join(texts) if texts else None)


def _checked(ctx: click.Context, param: click.Parameter, value: Any) -> object:
    try:
        Selection.of(**{str(param.name): value})
    except UsageError as error:
        raise click.BadParameter(str(error)) from None
    return value
