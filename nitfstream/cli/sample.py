"""`nitfstream sample`"""

from typing import Any

import click
import numpy as np

from nitfstream.cli.options import compression_options
from nitfstream.cli.outputs import destination_options
from nitfstream.codecs.layout import Pixels
from nitfstream.pipeline.writer import Writer
from nitfstream.transport.sinks import ByteSink, warn_of_misleading_name

_ROWS, _COLS, _STRIP_ROWS = 1024, 1536, 64
_CORNERS = [(-20.0, 60.0), (-20.0, 60.3), (-20.2, 60.3), (-20.2, 60.0)]  # Open ocean.
_WAVES = 48

# From deep water to snow: the height, and the colour there.
_HEIGHTS = (-2.0, -0.25, 0.0, 0.06, 0.3, 1.0, 1.6, 2.1)
_COLOURS = (
    (8, 32, 84),
    (24, 96, 150),
    (96, 190, 200),
    (222, 206, 152),
    (92, 146, 66),
    (38, 92, 48),
    (128, 112, 92),
    (245, 245, 245),
)


@click.command("sample")
@destination_options()
@compression_options
def command(target: ByteSink, coding: dict[str, Any]) -> None:
    """Write a synthetic scene, row by row, to try the rest with.

    It is a JPEG image, whose size is not known in advance. On a pipe, its true lengths therefore
    follow in a trailer.
    """
    warn_of_misleading_name(target)
    options: dict[str, Any] = {"compression": "C3", "block": 256, "corners": _CORNERS} | coding
    with Writer(target, images=1, texts=1, ftitle="Synthetic islands") as writer:
        with writer.image(rows=_ROWS, cols=_COLS, bands=3, dtype="uint8", **options) as image:
            for top in range(0, _ROWS, _STRIP_ROWS):
                image.write_rows(_scene(top))
        writer.text("A synthetic scene. There are no such islands.")


def _scene(top: int) -> Pixels:
    """Return one strip of terrain: a sum of waves, coloured by height and lit from the west."""
    random = np.random.default_rng(7)
    frequency = np.geomspace(0.004, 0.25, _WAVES)
    direction, phase = random.uniform(0, 2 * np.pi, (2, _WAVES))
    down = np.outer(np.arange(top, top + _STRIP_ROWS), frequency * np.sin(direction)) + phase
    across = np.outer(frequency * np.cos(direction), np.arange(_COLS))
    height = ((np.exp(1j * down) * 0.0025 / frequency) @ np.exp(1j * across)).imag
    light = np.where(height > 0, 1 + 9 * np.gradient(height, axis=1), 1)
    bands = [np.interp(height, _HEIGHTS, channel) * light for channel in np.transpose(_COLOURS)]
    pixels: Pixels = np.clip(bands, 0, 255).astype(np.uint8)
    return pixels
