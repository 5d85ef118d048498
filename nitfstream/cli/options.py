"""The arguments and options that commands share, apart from those of the output.

Each decorator turns the user's text into the values that the public calls take. A value that is
wrong whatever the input holds is a usage error, and exits with 2.
"""

import contextlib
import dataclasses
import functools
import os
import re
import sys
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Callable
from typing import IO, Any

import click

from nitfstream import diagnostics
from nitfstream.codecs.coding import Coding, checked_coding
from nitfstream.errors import UsageError, suggestion
from nitfstream.format import compression
from nitfstream.limits import MIB, Limits
from nitfstream.transport.descriptors import is_terminal
from nitfstream.transport.link import HTTP, Link
from nitfstream.transport.sources import Source, as_source

Command = Callable[..., None]

_LIMIT_NAMES = [field.name for field in dataclasses.fields(Limits)]

_SETTINGS = (
    "follow",
    "headers",
    "spool",
    "retry_for",
    "timeout",
    "retries",
    "ca",
    "cert",
    "limits",
)
_EPILOGS = {
    "SRC": "SRC is a path, - for standard input, or a URL such as https://HOST/PATH.",
    "DEST": "DEST is a path, - for standard output, https://HOST/files/ or tcp://HOST:PORT.",
}

join_option = click.option(
    "--join", is_flag=True, help="Go on with the segments that continue an image downwards."
)


def arrange_help(command: click.Command) -> None:
    """Put the command's own options before the shared settings, and explain SRC and DEST."""
    command.params.sort(
        key=lambda param: _SETTINGS.index(param.name) if param.name in _SETTINGS else -1
    )
    metavars = [str(param.metavar).rstrip(".") for param in command.params]
    command.epilog = " ".join(text for name, text in _EPILOGS.items() if name in metavars)


def source_options(command: Command) -> Command:
    """Add SRC and the options for reading it, which reach the command as `source` and `limits`."""

    @click.argument("source", metavar="SRC")
    @_reading_options
    @functools.wraps(command)
    def with_source(source: str, follow: bool, **arguments: Any) -> None:
        command(source=source_of(source, follow=follow), **arguments)

    return with_source


def sources_options(command: Command) -> Command:
    """Add one SRC or several, which reach the command as the list `sources`, and `limits`."""

    @click.argument("sources", metavar="SRC...", nargs=-1, required=True)
    @_reading_options
    @functools.wraps(command)
    def with_sources(sources: tuple[str, ...], follow: bool, **arguments: Any) -> None:
        if len(sources) > 1 and "-" in sources:
            raise click.UsageError("- cannot be one of several inputs")
        links = [source_of(each, follow=follow) for each in sources]
        command(sources=links, **arguments)

    return with_sources


def folder_named(source: Source) -> str | None:
    """Return the path of the local folder that a source names, or None for any other source."""
    path = as_source(source).local_path
    return path if path and os.path.isdir(path) else None


def _reading_options(command: Command) -> Command:
    follow = click.option("--follow", is_flag=True, help="Read a file that is still being written.")
    return limit_option(follow(_header_option(link_options(command))))


def _header_option(command: Command) -> Command:
    def keep(ctx: click.Context, param: click.Parameter, values: tuple[str, ...]) -> None:
        _keep(ctx, param, _parse_headers(values))

    if _has_option(command, "headers"):
        return command
    return click.option(
        "--header",
        "headers",
        metavar="'NAME: VALUE'",
        multiple=True,
        expose_value=False,
        callback=keep,
        help="Send an HTTP header. @FILE takes one from each line of a file.",
    )(command)


def upload_options(command: Command) -> Command:
    """Add the settings of a `Link` that is written to, which may be an upload."""
    option = functools.partial(click.option, expose_value=False, callback=_keep)
    spool = option(
        "--spool",
        metavar="DIR",
        type=click.Path(file_okay=False),
        help="Where an upload keeps what it needs to go on. By default, your state folder.",
    )
    retry_for = option(
        "--retry-for",
        type=click.FloatRange(0),
        default=Link.retry_for,
        show_default=True,
        metavar="SECONDS",
        help="Give up an upload that makes no progress for this long.",
    )
    return spool(retry_for(_header_option(link_options(command))))


def _has_option(command: Command, name: str) -> bool:
    return any(param.name == name for param in getattr(command, "__click_params__", ()))


def _keep(ctx: click.Context, param: click.Parameter, value: object) -> None:
    """Store the value of an option for `link_to`."""
    ctx.meta.setdefault(__name__, {})[param.name] = value


def source_of(text: str, **settings: Any) -> Link | IO[bytes]:
    """Return the source that an argument names. `settings` are keywords of `Link`."""
    if not text:
        raise click.UsageError("SRC is empty")
    if text == "-" and settings.get("follow"):
        raise click.UsageError("--follow needs a path")
    link = link_to(text, **settings)
    return _standard_input() if text == "-" else link


def limit_option(command: Command) -> Command:
    return click.option(
        "--limit",
        "limits",
        metavar="NAME=SIZE",
        multiple=True,
        callback=_parse_limits,
        help=f"Change a limit, as in held_bytes=32G. NAME is one of {', '.join(_LIMIT_NAMES)}.",
    )(command)


def compression_options(command: Command) -> Command:
    """Add the options that choose a compression. Those given reach the command as `coding`."""

    @click.option(
        "--compression",
        callback=_compression_code,
        metavar="NAME",
        help=f"A name or a code, in any letter case: {compression.CHOICES}.",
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
        metavar="N",
        help="From 1 (smallest) to 5 (best). JPEG defaults to 3, and JPEG 2000 to lossless.",
    )
    @click.option(
        "--rate",
        type=float,
        metavar="BITS",
        help="For JPEG 2000, the bits a sample to aim at. NPJE is visually lossless at 3.9.",
    )
    @profile_option("Write JPEG 2000 with this profile's parameters; lossless without --rate.")
    @functools.wraps(command)
    def with_coding(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in Coding.__optional_keys__}
        command(coding=checked_coding(given), **arguments)

    return with_coding


def profile_option(text: str) -> Callable[[Command], Command]:
    names = click.Choice(compression.PROFILES, case_sensitive=False)
    return click.option("--profile", type=names, help=text)


def _compression_code(ctx: click.Context, param: click.Parameter, name: str | None) -> str | None:
    try:
        return None if name is None else compression.code_for(name)
    except UsageError as error:
        raise click.BadParameter(error.message) from None


def set_option(text: str, flag: str = "--set") -> Callable[[Command], Command]:
    """Add --set NAME=VALUE, or another `flag` of that form, which reaches the command as a dict."""

    def split(ctx: click.Context, param: click.Parameter, values: tuple[str, ...]) -> object:
        from nitfstream.format.field_paths import split_settings

        try:
            return split_settings(values)
        except UsageError as error:
            raise click.BadParameter(str(error)) from None

    return click.option(flag, metavar="NAME=VALUE", multiple=True, callback=split, help=text)


mark_option = set_option("Set a security field in every header, as in clas=S.", "--mark")


def _standard_input() -> IO[bytes]:
    if sys.stdin is None:
        raise click.UsageError("standard input is closed")
    if is_terminal(sys.stdin):
        raise click.UsageError("standard input is a terminal; pipe a file in, or give its path")
    return _widened(sys.stdin.buffer)


def standard_output() -> IO[bytes]:
    if sys.stdout is None:
        raise click.UsageError("standard output is closed")
    if is_terminal(sys.stdout):
        raise click.UsageError("standard output is a terminal; redirect it, or pipe it on")
    return _widened(sys.stdout.buffer)


def _widened(stream: IO[bytes]) -> IO[bytes]:
    """Enlarge a pipe from 64 KiB to 1 MiB, so that the programs at both ends work at once."""
    if sys.platform == "linux":
        import fcntl

        with contextlib.suppress(OSError):
            fcntl.fcntl(stream, fcntl.F_SETPIPE_SZ, MIB)
    return stream


def link_options(command: Command) -> Command:
    """Add the settings of `Link`, for SRC and DEST alike. A command with both gets them once."""
    if _has_option(command, "retries"):
        return command
    option = functools.partial(click.option, expose_value=False, callback=_keep, show_default=True)
    pem: dict[str, Any] = {"metavar": "PEM", "type": click.Path(exists=True, dir_okay=False)}
    for decorate in (
        option("--cert", **pem, help="A client certificate with its key, for TLS."),
        option("--ca", **pem, help="The authorities to trust, for TLS."),
        option(
            "--retries",
            type=click.IntRange(0),
            default=Link.retries,
            metavar="N",
            help="How many times to reconnect without receiving anything before giving up.",
        ),
        option(
            "--timeout",
            type=click.FloatRange(0),
            default=Link.timeout,
            metavar="SECONDS",
            help="Give up on a link or a followed file that stalls this long; 0 for never.",
        ),
    ):
        command = decorate(command)
    return command


def link_to(text: str, *, is_destination: bool = False, **settings: Any) -> Link:
    """Return the link to a path or a URL, with the values of `link_options`."""
    settings |= click.get_current_context().meta[__name__]
    settings["timeout"] = settings["timeout"] or None
    try:
        link = Link(text, **settings)
    except UsageError as error:
        raise click.UsageError(str(error)) from None
    if is_destination and link.spool and link.scheme not in HTTP:
        raise click.UsageError("--spool needs an http:// or https:// destination")
    if link.headers and not _gets_headers(link, is_destination):
        return dataclasses.replace(link, headers=None)
    return link


def _gets_headers(link: Link, is_destination: bool) -> bool:
    """Return whether --header is for this link. A token must not go to two servers."""
    given = click.get_current_context().params
    upload = Link(given.get("output") or given.get("to") or "")
    if upload.scheme in HTTP:
        is_same = str(link).lower().split("/")[:3] == str(upload).lower().split("/")[:3]
        if link.scheme in HTTP and not is_same:
            diagnostics.info(f"--header goes to {upload}, and not to {link}")
        return is_same
    if link.scheme not in HTTP and not (is_destination and {"source", "sources"} & given.keys()):
        raise click.UsageError("--header needs an http:// or https:// source or destination")
    return link.scheme in HTTP


def _parse_headers(values: tuple[str, ...]) -> dict[str, str]:
    """Return the headers by name. No message quotes a header, which may be a secret."""
    headers = {}
    for given in values:
        for prefix, line in _header_lines(given[1:]) if given[:1] == "@" else [("", given)]:
            name, colon, value = line.partition(":")
            if not colon:
                raise click.BadParameter(f"{prefix}a header must be written as NAME: VALUE")
            headers[name.strip()] = value.strip()
    return headers


def _header_lines(path: str) -> list[tuple[str, str]]:
    """Return each line of a file that is not blank, after a prefix for messages about it."""
    with open(path, "rb") as file:
        data = file.read()
    is_wide = data.startswith((BOM_UTF16_LE, BOM_UTF16_BE))  # As Windows PowerShell writes.
    lines = data.decode("utf-16" if is_wide else "utf-8-sig", "replace").splitlines()
    found = [(f"{path}, line {n}: ", line) for n, line in enumerate(lines, 1) if line.strip()]
    if not found:
        raise click.BadParameter(f"{path} holds no header")
    return found


def parse_size(text: str) -> int | None:
    """Return the bytes that digits and perhaps K, M, G or T stand for, or None for other text."""
    match = re.fullmatch(r"([0-9]{1,20})([KMGT]?)", text.upper())
    return int(match[1]) * 1024 ** " KMGT".index(match[2] or " ") if match else None


def _parse_limits(ctx: click.Context, param: click.Parameter, values: tuple[str, ...]) -> Limits:
    sizes = {}
    for value in values:
        name, _, text = value.partition("=")
        if name not in _LIMIT_NAMES:
            raise click.BadParameter(
                f"{value!r} is not NAME=SIZE with one of "
                f"{', '.join(_LIMIT_NAMES)}{suggestion(name, _LIMIT_NAMES)}"
            )
        if (size := parse_size(text)) is None:
            raise click.BadParameter(f"{name} needs a size such as 500M or 20G, not {text!r}")
        sizes[name] = size
    return Limits(**sizes)


def selection_options(command: Command) -> Command:
    """Add the options that choose pixels: `image`, `window`, `bands` and `reduce`."""
    reduce = click.option(
        "--reduce",
        type=int,
        default=1,
        metavar="N",
        callback=_checked,
        help="Divide the height and the width by N, a power of two.",
    )
    return cut_options(reduce(command))


def cut_options(command: Command) -> Command:
    """Add the options that choose a part of the file: `image`, `window` and `bands`."""
    for option in (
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


def place_options(command: Command) -> Command:
    """Add `around` and `bbox`, which choose a window by its place on the ground."""

    @click.option(
        "--around",
        metavar="LON,LAT,PIXELS",
        callback=_decimals,
        help="Only a square of PIXELS on each side, with this place at its centre.",
    )
    @click.option(
        "--bbox",
        metavar="WEST,SOUTH,EAST,NORTH",
        callback=_decimals,
        help="Only the rectangle of pixels that holds this box, given in degrees.",
    )
    @functools.wraps(command)
    def with_place(**arguments: Any) -> None:
        if arguments["around"] or arguments["bbox"]:
            from nitfstream.pipeline.place import checked_place

            try:
                checked_place(arguments["around"], arguments["bbox"], arguments["window"])
            except UsageError as error:
                raise click.UsageError(str(error)) from None
        command(**arguments)

    return with_place


def _decimals(ctx: click.Context, param: click.Parameter, text: str | None) -> object:
    try:
        return None if text is None else tuple(map(float, text.split(",")))
    except ValueError:
        raise click.BadParameter(f"{text!r} is not of the form {param.metavar}") from None


def _numbers(ctx: click.Context, param: click.Parameter, text: str | None) -> object:
    if text is None:
        return None
    try:
        numbers = [int(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not of the form {param.metavar}") from None
    return _checked(ctx, param, numbers)


def _all_numbers(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> object:
    """Join a repeated option's numbers, so that `--band 2 --band 0` is `--band 2,0`."""
    return _numbers(ctx, param, ",".join(texts) if texts else None)


def _checked(ctx: click.Context, param: click.Parameter, value: Any) -> object:
    from nitfstream.parser.state import Selection  # pack loads no parser.

    try:
        Selection.of(**{str(param.name): value})
    except UsageError as error:
        raise click.BadParameter(str(error)) from None
    return value
