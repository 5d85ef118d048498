"""The command line. Each command is the `command` of its own module, imported when it is run.

`main` owns the process: its signals, its standard streams, and the settings that make a command
faster. A library call changes none of these.
"""

import contextlib
import gc
import os
import sys
from collections.abc import Iterator
from importlib import import_module
from types import ModuleType

import click

from nitfstream.cli.console import (
    EXPECTED,
    describe,
    is_closed_stdout,
    on_termination,
    printable,
    reporting,
    say,
    silence,
)
from nitfstream.cli.options import arrange_help
from nitfstream.errors import suggestion
from nitfstream.limits import MIB
from nitfstream.transport.link import UploadGivenUp

_COMMANDS = (
    "info",
    "events",
    "extract",
    "preview",
    "cat",
    "validate",
    "pack",
    "convert",
    "finalize",
    "send",
    "receive",
    "sample",
)
# httpx imports these if they are installed, which takes 0.1 s, and no command uses them.
_UNUSED_MODULES = "trio", "httpx._main"
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # From glibc's malloc.h.
_TRY_AGAIN_LATER = 75  # EX_TEMPFAIL, from sysexits.h.
# Other commands either move no pixels, or hold rows of blocks and have no memory to spare.
_KEEP_FREED_MEMORY = "extract", "preview"
# Codecs and httpx are imported on first use, and would set off a dozen fruitless collections.
_OBJECTS_BETWEEN_COLLECTIONS = 20_000


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = import_module(f"{__name__}.{cmd_name}").command
        arrange_help(command)
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name = args[0]
        if name not in _COMMANDS and not name.startswith("-") and not ctx.resilient_parsing:
            if os.path.isfile(name):
                hint = "; to describe that file, put info before its name"
            else:
                hint = suggestion(name, _COMMANDS) or f"; the commands are {', '.join(_COMMANDS)}"
            ctx.fail(f"No such command {name!r}{hint}")
        return super().resolve_command(ctx, args)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with _printable_usage_errors():
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> None:
        try:
            with _printable_usage_errors(), reporting():
                super().invoke(ctx)
            if sys.stdout:
                sys.stdout.flush()
        except EXPECTED as error:
            if is_closed_stdout(error):
                silence(sys.stdout)
                return
            say(f"error: {describe(error)}")
            for note in getattr(error, "__notes__", ()):
                say(note)
            ctx.exit(_TRY_AGAIN_LATER if isinstance(error, UploadGivenUp) else 1)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="nitfstream")
@click.pass_context
def cli(ctx: click.Context) -> None:
    """Read and write NITF imagery as it streams.

    To try it: nitfstream sample -o - | nitfstream info -
    """
    if on_loaded := ctx.obj:
        on_loaded(ctx.invoked_subcommand)


def main() -> None:
    _reserve_standard_descriptors()
    # Ending by an exception removes temporary files.
    on_termination(lambda number: sys.exit(128 + number))
    with _startup_settings():
        cli(prog_name="nitfstream", obj=_on_loaded)


@contextlib.contextmanager
def _printable_usage_errors() -> Iterator[None]:
    """Escape the arguments that click quotes in a usage error, since a file's name may be one."""
    try:
        yield
    except click.exceptions.NoArgsIsHelpError:
        raise  # The message is the help, with its line breaks.
    except click.UsageError as error:
        raise click.UsageError(printable(error.format_message()), error.ctx) from None


def _reserve_standard_descriptors() -> None:
    """Open the null device in place of each closed standard stream.

    An output file would otherwise get that descriptor, and with it whatever a C library prints.
    """
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(descriptor)


@contextlib.contextmanager
def _startup_settings() -> Iterator[None]:
    """Tune the process for a quick start. `_on_loaded` must follow the command's import."""
    # The threads that numpy starts would otherwise spin for tens of milliseconds, awaiting work.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    for name in _UNUSED_MODULES:
        sys.modules.setdefault(name, None)  # type: ignore[arg-type]
    # Looking for garbage among modules finds none, and takes a fifth of a short command's time.
    gc.disable()
    try:
        yield
    finally:
        _leave_memory_to_the_system()


def _leave_memory_to_the_system() -> None:
    """Keep the modules' contents alive. Freeing them one by one is a third of a process's exit."""
    modules = [each for each in list(sys.modules.values()) if type(each) is ModuleType]
    kept: list[object] = [vars(each).copy() for each in modules]
    kept.append(kept)  # Only the collector could free a cycle, and it passes over frozen ones.
    gc.freeze()


def _on_loaded(command: str | None) -> None:
    gc.freeze()
    gc.enable()
    if command in _KEEP_FREED_MEMORY:
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        if sys.platform == "linux":
            _keep_freed_memory()


def _keep_freed_memory() -> None:
    """Stop glibc from returning each block's memory, which the kernel would clear for the next."""
    import ctypes

    from nitfstream.pipeline import workers

    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_MMAP_THRESHOLD, 16 * MIB)
        mallopt(_TRIM_THRESHOLD, 64 * MIB)
        # Each arena grows to hold all the blocks in flight, so threads share them in pairs.
        mallopt(_ARENA_MAX, max(1, workers.COUNT // 2))
