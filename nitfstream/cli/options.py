"""Arguments and options that commands share.

The options that choose pixels.
"""

import contextlib
import dataclasses
import functools
import re
import sys
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Callable
from typing import IO, Any

import click

from nitfstream.errors import UsageError, suggestion
from nitfstream.format import compression
from nitfstream.limits import MIB, Limits
from nitfstream.parser.state import Selection
from nitfstream.transport.descriptors import is_terminal
from nitfstream.transport.link import HTTP, Link

Command = Callable[..., None]

_LIMIT_NAMES = [field.name for field in dataclasses.fields(Limits)]

_SETTINGS = ("follow", "headers", "timeout", "retries", "ca", "cert", "limits")
_PLACES = {
    "SRC": "SRC is a path, - for standard input, or a URL such as https://HOST/PATH.",
    "DEST": "DEST is a path, - for standard output, or tcp://HOST:PORT.",
}

force_option = click.option("--force", is_flag=True, help="Replace output that exists.")


def arrange_help(command: click.Command) -> None:
    """Put the command's own options before the settings that all share, and explain its places."""
    command.params.sort(
        key=lambda param: _SETTINGS.index(param.name) if param.name in _SETTINGS else -1
    )
    metavars = [str(param.metavar).rstrip(".") for param in command.params]
    command.epilog = " ".join(text for name, text in _PLACES.items() if name in metavars)


def source_options(command: Command) -> Command:
    """SRC and how to read it, which reach the command as `source` and `limits`."""

    @click.argument("source", metavar="SRC")
    @_reading_options
    @functools.wraps(command)
    def with_source(source: str, follow: bool, headers: dict[str, str], **arguments: Any) -> None:
        command(source=_source(source, follow, headers), **arguments)

    return with_source


def sources_options(command: Command) -> Command:
    """One SRC or several, which reach the command as the list `sources`, and `limits`."""

    @click.argument("sources", metavar="SRC...", nargs=-1, required=True)
    @_reading_options
    @functools.wraps(command)
    def with_sources(
        sources: tuple[str, ...], follow: bool, headers: dict[str, str], **arguments: Any
    ) -> None:
        if len(sources) > 1 and "-" in sources:
            raise click.UsageError("- cannot be one of several inputs")
        command(sources=[_source(each, follow, headers) for each in sources], **arguments)

    return with_sources


def _reading_options(command: Command) -> Command:
    headers = click.option(
        "--header",
        "headers",
        metavar="'NAME: VALUE'",
        multiple=True,
        callback=_parse_headers,
        help="Send an HTTP header. @FILE takes one from each line of a file.",
    )
    follow = click.option("--follow", is_flag=True, help="Read a file that is still being written.")
    return limit_option(follow(headers(_link_options(command))))


def _source(text: str, follow: bool, headers: dict[str, str]) -> str | Link | IO[bytes]:
    if not text:
        raise click.UsageError("SRC is empty")
    if text == "-" and follow:
        raise click.UsageError("--follow needs a path")
    place = _place(text, follow=follow, headers=headers)
    return standard_input() if text == "-" else place


def limit_option(command: Command) -> Command:
    return click.option(
        "--limit",
        "limits",
        metavar="NAME=SIZE",
        multiple=True,
        callback=_parse_limits,
        help=f"Change a limit, as in held_bytes=32G. NAME is one of {', '.join(_LIMIT_NAMES)}.",
    )(command)


def destination_options(*, required: bool = True) -> Callable[[Command], Command]:
    """-o DEST and --force, which reach the command as `target`."""

    def decorate(command: Command) -> Command:
        @click.option("-o", "--output", metavar="DEST", required=required, help="Where to write.")
        @force_option
        @_link_options
        @functools.wraps(command)
        def with_target(output: str | None, force: bool, **arguments: Any) -> None:
            if output == "":
                raise click.UsageError("DEST is empty")
            command(target=output and _target(output, force), **arguments)

        return with_target

    return decorate


def compression_options(command: Command) -> Command:
    """These reach the command as `coding`: the keywords for `Writer.image` that were given."""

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
    @functools.wraps(command)
    def with_coding(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in ("compression", "block", "quality")}
        command(coding={k: v for k, v in given.items() if v is not None}, **arguments)

    return with_coding


def _compression_code(ctx: click.Context, param: click.Parameter, name: str | None) -> str | None:
    try:
        return None if name is None else compression.code_for(name)
    except UsageError as error:
        raise click.BadParameter(error.message) from None


def set_option(text: str) -> Callable[[Command], Command]:
    """--set NAME=VALUE, which reaches the command as the dict `set`."""

    def split(ctx: click.Context, param: click.Parameter, values: tuple[str, ...]) -> object:
        from nitfstream.format.field_paths import split_settings

        try:
            return split_settings(values)
        except UsageError as error:
            raise click.BadParameter(str(error)) from None

    return click.option("--set", metavar="NAME=VALUE", multiple=True, callback=split, help=text)


def standard_input() -> IO[bytes]:
    if is_terminal(sys.stdin):
        raise click.UsageError("standard input is a terminal; pipe a file in, or give its path")
    return _widened(sys.stdin.buffer)


def standard_output() -> IO[bytes]:
    if is_terminal(sys.stdout):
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
    from nitfstream.transport.sinks import as_sink

    if output == "-":
        return standard_output()
    as_sink(place := _place(output), force=force).check_free()
    return place


def _link_options(command: Command) -> Command:
    """Settings for SRC and DEST alike. A command that has both gets them once."""
    if any(param.name == "retries" for param in getattr(command, "__click_params__", ())):
        return command

    def keep(ctx: click.Context, param: click.Parameter, value: object) -> None:
        ctx.meta.setdefault(__name__, {})[param.name] = value

    option = functools.partial(click.option, expose_value=False, callback=keep, show_default=True)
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


def _place(text: str, **settings: Any) -> str | Link:
    """A plain path stays a string."""
    settings |= click.get_current_context().meta[__name__]
    settings["timeout"] = settings["timeout"] or None
    try:
        link = Link(text, **settings)
    except UsageError as error:
        raise click.UsageError(str(error)) from None
    if link.headers and link.scheme not in HTTP:
        raise click.UsageError("--header needs an http:// or https:// source")
    return link if link.scheme or link.follow else text


def _parse_headers(
    ctx: click.Context, param: click.Parameter, values: tuple[str, ...]
) -> dict[str, str]:
    """Messages never quote a header, which may be a secret."""
    headers = {}
    for given in values:
        for place, line in _header_lines(given[1:]) if given[:1] == "@" else [("", given)]:
            name, colon, value = line.partition(":")
            if not colon:
                raise click.BadParameter(f"{place}expected NAME: VALUE")
            headers[name.strip()] = value.strip()
    return headers


def _header_lines(path: str) -> list[tuple[str, str]]:
    """Each line that is not blank, after the words that say where it is."""
    with open(path, "rb") as file:
        data = file.read()
    is_wide = data.startswith((BOM_UTF16_LE, BOM_UTF16_BE))  # As Windows PowerShell writes.
    lines = data.decode("utf-16" if is_wide else "utf-8-sig", "replace").splitlines()
    found = [(f"{path}, line {n}: ", line) for n, line in enumerate(lines, 1) if line.strip()]
    if not found:
        raise click.BadParameter(f"{path} holds no header")
    return found


def parse_size(text: str) -> int | None:
    """Bytes, from digits and perhaps K, M, G or T."""
    match = re.fullmatch(r"([0-9]{1,20})([KMGT]?)", text.upper())
    return int(match[1]) * 1024 ** " KMGT".index(match[2] or " ") if match else None


def _parse_limits(ctx: click.Context, param: click.Parameter, values: tuple[str, ...]) -> Limits:
    sizes = {}
    for value in values:
        name, _, text = value.partition("=")
        if name not in _LIMIT_NAMES:
            raise click.BadParameter(
                f"the option got {value!r}, expected NAME=SIZE with one of "
                f"{', '.join(_LIMIT_NAMES)}{suggestion(name, _LIMIT_NAMES)}"
            )
        if (size := parse_size(text)) is None:
            raise click.BadParameter(
                f"the option got {text!r}, expected a size such as 500M or 20G for {name}"
            )
        sizes[name] = size
    return Limits(**sizes)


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
