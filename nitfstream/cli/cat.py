"""`nitfstream cat`"""

import io
import sys
from typing import Any

import click

from nitfstream.cli.console import say
from nitfstream.cli.options import join_option, selection_options, source_options, standard_output
from nitfstream.errors import counted
from nitfstream.export.raw import send_rows
from nitfstream.limits import Limits
from nitfstream.parser.state import FIRST_IMAGE, Selection
from nitfstream.transport.descriptors import is_terminal
from nitfstream.transport.sources import Source


@click.command("cat")
@source_options
@selection_options
@join_option
def command(source: Source, limits: Limits, image: int | None, **chosen: Any) -> None:
    """Write an image's rows to standard output.

    Pixels are raw, little-endian and interleaved by pixel. Rows go out as they are complete.
    On a terminal, a message first gives their width, bands and type.
    """
    sink = io.BytesIO() if is_terminal(sys.stdout) else standard_output()
    selection = Selection.of(FIRST_IMAGE if image is None else image, **chosen)
    send_rows(source, sink, selection, limits, _announce)


def _announce(cols: int, bands: int, dtype: str) -> None:
    """Tell a person at a terminal the shape of the rows, which raw rows do not state."""
    if is_terminal(sys.stdout) or is_terminal(sys.stderr):
        say(
            f"each row has {counted(cols, 'pixel')} of {counted(bands, 'band')} of {dtype} "
            f"(--cols {cols} --bands {bands} --dtype {dtype})"
        )
    standard_output()  # A terminal is refused only now, so that the shape is shown first.
