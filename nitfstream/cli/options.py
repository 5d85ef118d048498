"""Arguments and options that commands share."""

import contextlib
import dataclasses
import functools
import os
import re
import sys
from collections.abc import Callable
from typing import IO, Any

import click

from nitfstream import codecs
from nitfstream.limits import MIB, Limits

Command = Callable[..., None]

_LIMIT_NAMES = [field.name for field in dataclasses.fields(Limits)]

force_option = click.option("--force", is_flag=True, help="Replace output that exists.")


def source_options(command: Command) -> Command:
    """SRC and how to read it, which reach the command as `source` and `limits`."""

    @click.argument("source", metavar="SRC")
    @click.option(
        "--limit",
        "limits",
        metavar="NAME=SIZE",
        multiple=True,
        callback=_parse_limits,
        help=f"Change a limit, as in held_bytes=32G. NAME is one of {', '.join(_LIMIT_NAMES)}.",
    )
    @functools.wraps(command)
    def with_source(source: str, **arguments: Any) -> None:
        command(source=standard_input() if source == "-" else source, **arguments)

    return with_source


def destination_options(*, required: bool = True) -> Callable[[Command], Command]:
    """-o DEST and --force, which reach the command as `target`."""

    def decorate(command: Command) -> Command:
        @click.option("-o", "--output", metavar="DEST", required=required, help="Where to write.")
        @force_option
        @functools.wraps(command)
        def with_target(output: str | None, force: bool, **arguments: Any) -> None:
            command(target=output and _target(output, force), **arguments)

        return with_target

    return decorate


def compression_options(command: Command) -> Command:
    """These reach the command as `coding`: the keywords for `Writer.image` that were given."""

    @click.option(
        "--compression",
        type=click.Choice(codecs.WRITTEN),
        help="NC raw, C1 bi-level, C3 JPEG, C4 VQ, C5 lossless JPEG, C8 JPEG 2000; M for masked.",
    )
    @click.option(
        "--block",
        type=click.IntRange(0, 8192),
        metavar="N",
        help="Blocks of N x N pixels; 0 for a single block.",
    )
    @click.option(
        "--quality",
        type=click.IntRange(1, 5),
        help="From 1 (smallest) to 5 (best). JPEG defaults to 3, and JPEG 2000 to lossless.",
    )
    @functools.wraps(command)
    def with_coding(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in ("compression", "block", "quality")}
        command(coding={k: v for k, v in given.items() if v is not None}, **arguments)

    return with_coding


def standard_input() -> IO[bytes]:
    if sys.stdin.isatty():
        raise click.UsageError("standard input is a terminal; pipe a file in, or give its path")
    return _widened(sys.stdin.buffer)


def standard_output() -> IO[bytes]:
    if sys.stdout.isatty():
        raise click.UsageError("standard output is a terminal; redirect it, or pipe it on")
    return _widened(sys.stdout.buffer)


def _widened(stream: IO[bytes]) -> IO[bytes]:
    """A pipe of 1 MiB, not 64 KiB, lets the programs at both ends work at once."""
    if sys.platform == "linux":
        import fcntl

        with contextlib.suppress(OSError):
            fcntl.fcntl(stream, fcntl.F_SETPIPE_SZ, MIB)
    return stream


def _target(output: str, force: bool) -> Any:
    if output == "-":
        return standard_output()
    if os.path.isfile(output) and not force:
        raise FileExistsError(f"{output} exists; --force replaces it")
    return output


def _parse_limits(ctx: click.Context, param: click.Parameter, values: tuple[str, ...]) -> Limits:
    sizes = {}
    for value in values:
        match = re.fullmatch(r"(\w+)=(\d+)([KMGT]?)", value)
        if not match or match[1] not in _LIMIT_NAMES:
            raise click.BadParameter(f"expected NAME=SIZE with one of {', '.join(_LIMIT_NAMES)}")
        sizes[match[1]] = int(match[2]) * 1024 ** " KMGT".index(match[3] or " ")
    return Limits(**sizes)
