"""`Piece`: what passes between the parts that put an image together."""

from typing import NamedTuple

from nitfstream.codecs.layout import Pixels
from nitfstream.format.window import Window


class Piece(NamedTuple):
    """Pixels, and their place in the result."""

    window: Window
    bands: tuple[int, ...]
    pixels: Pixels
    absent: bool = False
