"""A budget for drawing, since eight bytes of a metafile can ask for millions of pixels."""

from nitfstream.errors import LimitError


class Effort:
    """Work is counted in pixels painted, and is paid for before it is done."""

    def __init__(self, allowance: int) -> None:
        self.left = allowance

    def spend(self, pixels: float) -> None:
        if pixels > self.left:
            raise LimitError("it asks for more drawing than the limit on one picture allows")
        self.left -= int(pixels)
