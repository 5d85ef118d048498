"""Where a command writes: the sink or folder that -o names, and the names of outputs in a folder.

A sink carries the user's --force, so that its commit fails if the name is taken during the run.
"""

import functools
import itertools
import os
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any
from urllib.parse import unquote

import click

from nitfstream.cli.options import Command, link_to, standard_output, upload_options
from nitfstream.transport.sinks import PICTURE_SUFFIXES, ByteSink, as_sink
from nitfstream.transport.sources import Source, as_source

# Other endings stay, because in a map frame or a reduced copy they are what tells files apart.
_NITF_ENDING = r"(?i)(\.(ntf|nitf|nsf|nsif))?(\.gz)?\Z"
_UNSAFE = r"[^\w .,+=@()-]"
_WINDOWS_DEVICE = r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\.|\Z)"
# A file system allows 255, which must also hold a number and the ending of a temporary file.
_MOST_BYTES = 200
_NO_NAME = "input"

force_option = click.option("--force", is_flag=True, help="Replace output that exists.")


def destination_options(*, required: bool = True) -> Callable[[Command], Command]:
    """Add -o DEST and --force, which reach the command as the sink `target`."""

    def decorate(command: Command) -> Command:
        @click.option("-o", "--output", metavar="DEST", required=required, help="Where to write.")
        @force_option
        @upload_options
        @functools.wraps(command)
        def with_target(output: str | None, force: bool, **arguments: Any) -> None:
            target = None
            if output is not None:
                target = output_sink(output, force, arguments.get("source"), ".ntf")
            command(target=target, **arguments)

        return with_target

    return decorate


def output_sink(output: str, force: bool, source: Source | None, suffix: str) -> ByteSink:
    """Return the sink that -o names, and raise if its name is taken.

    A final slash names a folder. The output in it is named after `source`, or else the command.
    """
    if not output:
        raise click.UsageError("DEST is empty")
    link = link_to(output, is_destination=True)
    sink = as_sink(standard_output() if output == "-" else link, force=force)
    if sink.name.endswith(("/", os.sep)):
        name = str(click.get_current_context().info_name) if source is None else _own_name(source)
        stem, ending = os.path.splitext(name)
        if ending.lower() in PICTURE_SUFFIXES:
            name = stem
        if inside := sink.with_name(name + suffix):  # A socket has no folder.
            sink.make_folder()
            sink = inside
        elif source is not None and name != _NO_NAME:  # A PUT would replace an earlier "input".
            sink = sink.named(name + suffix)
    sink.check_free()
    return sink


def output_folder(output: str, force: bool) -> ByteSink:
    """Return the folder that -o names, which need not exist yet."""
    folder = as_sink(link_to(output or os.curdir, is_destination=True), force=force)
    if not folder.with_name("file") or (folder.local_path and folder.local_path.is_file()):
        raise click.UsageError(f"-o must name a folder, and {folder.name} is not one")
    return folder


def output_names(sources: Sequence[Source]) -> list[str]:
    """Return a name for each source's output. They differ even if a file system ignores case.

    A repeated name gets -2, -3 and so on, but never a name that another input has by right.
    """
    own = [_own_name(source) for source in sources]
    reserved = {name.casefold() for name in own}
    numbers: dict[str, itertools.count[int]] = {}
    names = []
    for name in own:
        if counter := numbers.get(name.casefold()):
            numbered = (f"{name}-{number}" for number in counter)
            names.append(next(each for each in numbered if each.casefold() not in reserved))
        else:
            numbers[name.casefold()] = itertools.count(2)
            names.append(name)
    return names


def _own_name(given: Source) -> str:
    source = as_source(given)
    if source.is_remote:  # The name has no query and no password.
        last = unquote(source.name.rstrip("/").rpartition("/")[2])
    else:
        last = os.path.basename(os.path.normpath(source.local_path)) if source.local_path else ""
    stem = unicodedata.normalize("NFC", re.sub(_NITF_ENDING, "", last))
    name = re.sub(_UNSAFE, "_", stem).encode()[:_MOST_BYTES].decode(errors="ignore")
    name = name.lstrip(". -").rstrip(". ") or _NO_NAME
    return f"_{name}" if re.match(_WINDOWS_DEVICE, name) else name
