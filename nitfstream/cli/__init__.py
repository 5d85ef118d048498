"""The command line. Each command is the `command` of its own module, imported when it is run.

Settings of the whole process that make a command faster. A library call changes none of them.
"""

import contextlib
import gc
import os
import signal
import sys
from collections.abc import Iterator
from importlib import import_module

import click

from nitfstream.cli.console import EXPECTED, describe, reporting, say, silence
from nitfstream.cli.options import arrange_help
from nitfstream.errors import suggestion
from nitfstream.limits import MIB

# httpx imports these if they are installed, which takes 0.1 s, and no command uses them.
_UNUSED_MODULES = "trio", "httpx._main"
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # From glibc's malloc.h.
# The others either move no pixels, or hold rows of blocks and have no memory to spare.
_KEEP_FREED_MEMORY = "extract", "preview"


@contextlib.contextmanager
def starting() -> Iterator[None]:
    """For the life of the process. `loaded` must be called once the command is imported."""
    # The threads that numpy starts would otherwise spin for tens of milliseconds, awaiting work.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    for name in _UNUSED_MODULES:
        sys.modules.setdefault(name, None)  # type: ignore[arg-type]
    # Looking for garbage among modules finds none, and takes a fifth of a short command's time.
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()


def loaded(command: str | None) -> None:
    gc.freeze()
    gc.enable()
    if command in _KEEP_FREED_MEMORY and sys.platform == "linux":
        _keep_freed_memory()


def _keep_freed_memory() -> None:
    """glibc hands each block's memory back, and the kernel then clears it again for the next."""
    import ctypes

    from nitfstream.pipeline import workers

    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_MMAP_THRESHOLD, 16 * MIB)
        mallopt(_TRIM_THRESHOLD, 64 * MIB)
        # Each arena grows to hold all the blocks in flight, so threads share them in pairs.
        mallopt(_ARENA_MAX, max(1, workers.COUNT // 2))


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
    "receive",
    "sample",
)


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
            elif name == "send":
                hint = "; to send a file, use finalize FILE -o tcp://HOST:PORT"
            else:
                hint = suggestion(name, _COMMANDS) or f"; the commands are {', '.join(_COMMANDS)}"
            ctx.fail(f"No such command {name!r}{hint}")
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: click.Context) -> None:
        try:
            with reporting():
                super().invoke(ctx)
            sys.stdout.flush()
        except BrokenPipeError:
            silence(sys.stdout)
        except EXPECTED as error:
            say(f"error: {describe(error)}")
            for note in getattr(error, "__notes__", ()):
                say(note)
            ctx.exit(1)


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
    # Ending by an exception removes temporary files.
    with contextlib.suppress(ValueError):
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    with starting():
        cli(prog_name="nitfstream", obj=loaded)
