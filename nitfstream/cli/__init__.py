"""The command line. Each command is the `command` of its own module, imported when it is run."""

import contextlib
import os
import signal
import sys
from importlib import import_module

import click

from nitfstream.cli import tuning
from nitfstream.cli.messages import EXPECTED, describe, reporting, say, silence
from nitfstream.cli.options import arrange_help
from nitfstream.wording import suggestion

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
    with tuning.starting():
        cli(prog_name="nitfstream", obj=tuning.loaded)
