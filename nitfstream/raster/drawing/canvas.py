"""Painting a metafile's shapes on a picture."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from PIL import Image

from nitfstream.format.cgm.shapes import HATCH_SPACING, Area, Box, Colour, Line, Point, Shape, Text
from nitfstream.raster.drawing.effort import Effort
from nitfstream.raster.drawing.lettering import letter_mask
from nitfstream.raster.drawing.outlines import flatten, stroke
from nitfstream.raster.drawing.scanning import Floats, Patch, cover, edges_of

_HATCH_COST = 2
_ROUNDING = 1e-6


@dataclass
class Canvas:
    """A picture, on which the point p of a shape lies at `origin` + p `scale`.

    Lines, dashes and hatches never get finer than they are at full size, so that they can still be
    told apart in a reduced picture.
    """

    image: Image.Image
    origin: Point
    scale: float
    foreground: Colour
    effort: Effort

    def paint(self, shapes: Iterable[Shape]) -> None:
        """Raises `LimitError` once the effort is spent. What was painted until then stays."""
        for shape in shapes:
            colour = shape.colour or self.foreground
            match shape:
                case Area():
                    rings = [flatten(ring, self.scale, self.effort) for ring in shape.rings]
                    edges = np.concatenate([edges_of(ring) for ring in rings])
                    self._fill(edges, colour, shape.hatch, even_odd=True)
                case Line():
                    self._fill(stroke(shape, self.scale, self.effort), colour, (), even_odd=False)
                case Text():
                    size = self.image.size
                    if mask := letter_mask(shape, self.origin, self.scale, size, self.effort):
                        self.image.paste(colour, *mask)

    def place(self, picture: Image.Image, box: Box) -> None:
        """Fit an RGBA picture to whole pixels. Boxes that touch leave no gap, and none vanishes."""
        left, top, right, bottom = (
            math.ceil(origin + edge * self.scale - _ROUNDING)
            for edge, origin in zip(box, self.origin * 2, strict=True)
        )
        left, top = min(left, right - 1), min(top, bottom - 1)
        method = Image.Resampling.NEAREST if self.scale > 1 else Image.Resampling.BILINEAR
        fitted = picture.resize((right - left, bottom - top), method)
        self.image.paste(fitted, (left, top), fitted)

    def _fill(
        self, edges: Floats, colour: Colour, hatch: tuple[tuple[int, int], ...], *, even_odd: bool
    ) -> None:
        edges = edges + self.origin * 2
        for patch in cover(edges, self.image.size, self.effort, even_odd=even_odd):
            coverage = patch.coverage * self._hatching(patch, hatch) if hatch else patch.coverage
            mask = Image.fromarray((coverage * 255 + 0.5).astype(np.uint8))
            self.image.paste(colour, (patch.left, patch.top), mask)

    def _hatching(self, patch: Patch, hatch: tuple[tuple[int, int], ...]) -> Floats:
        self.effort.spend(patch.coverage.size * _HATCH_COST)
        width = max(round(self.scale), 1)
        spacing = HATCH_SPACING * width
        rows, cols = (np.arange(count) for count in patch.coverage.shape)
        rows, cols = rows + patch.top - int(self.origin[1]), cols + patch.left - int(self.origin[0])
        # The ink of one period, with a line along the middle of the pixel at SLOC.
        centre = (width - 1) / 2
        ink = np.zeros((spacing, spacing))
        down, across = np.ogrid[:spacing, :spacing]
        for a, b in hatch:
            phase = (a * (across - centre) + b * (down - centre)) % spacing
            distance = np.minimum(phase, spacing - phase) / math.hypot(a, b)
            ink = np.maximum(ink, np.clip((width + 1) / 2 - distance, 0, 1))
        return ink[rows % spacing][:, cols % spacing]
