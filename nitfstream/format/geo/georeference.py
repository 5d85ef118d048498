"""`Georeference`: where an image lies on the Earth.

Every format that we read gives one, and every format that we write takes one. Invariants:

- Pixel positions are (column, row) from the outer corner of the first pixel, so the centre of that
  pixel is (0.5, 0.5). Only the RPC counts from the centre, as its users expect.
- A CRS comes with a transform or with control points, and never with both.
- Longitudes run on past 180 degrees, so an image that crosses that line is in one piece.
- The RPC gives this image's own pixels, whatever larger image it was first made for.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

from nitfstream.format.geo import affine
from nitfstream.format.geo import crs as systems
from nitfstream.format.geo.affine import Affine, Point, Tie
from nitfstream.format.geo.crs import WGS84, Crs
from nitfstream.format.geo.igeolo import outline, unwrapped
from nitfstream.format.geo.rpc import Rpc, in_other_pixels
from nitfstream.format.window import Window
from nitfstream.frozen import frozen

TOLERANCE = 0.25
"""The share of a pixel within which two positions count as the same."""


@frozen
class Georeference:
    """A CRS with a transform or control points, and an RPC. An empty one is false."""

    crs: Crs | None = None
    transform: Affine | None = None
    points: tuple[Tie, ...] = ()
    """Control points, where no transform fits."""
    rpc: Rpc | None = None

    @classmethod
    def fitted(cls, crs: Crs, ties: Sequence[Tie]) -> Self:
        """Fit a transform to the points, or keep the points if none is within the tolerance."""
        a, b, _, d, e, _ = transform = affine.fit_affine(ties)
        allowed = TOLERANCE * (abs(a) + abs(b) + abs(d) + abs(e)) / 2
        misses = (
            abs(found - given)
            for pixel, point in ties
            for found, given in zip(affine.apply(transform, pixel), point, strict=True)
        )
        if affine.inverse(transform) and max(misses) <= allowed:
            return cls(crs, transform)
        return cls(crs, points=tuple(ties))

    @classmethod
    def from_corners(cls, corners: Sequence[tuple[float, float]], rows: int, cols: int) -> Self:
        """Fit to the (latitude, longitude) of the corner pixels, clockwise from the first."""
        ties = zip(affine.corner_pixels(rows, cols), outline(corners), strict=False)
        return cls.fitted(WGS84, list(ties))

    def __bool__(self) -> bool:
        return self.crs is not None or self.rpc is not None

    @property
    def crs_name(self) -> str | None:
        return None if self.crs is None else systems.name(self.crs)

    def window(self, window: Window) -> Self:
        """Return the georeference of a part of the image."""
        return self._resampled(1, window.col, window.row)

    def reduced(self, factor: int, shift: float = 0) -> Self:
        """Return the georeference of a copy that is `factor` times smaller on each side.

        The copy's corner lies `shift` full-size pixels down and to the right of the image's.
        """
        return self._resampled(factor, shift, shift)

    def joined(self, last: "Georeference", top: int, rows: int, cols: int) -> "Georeference":
        """Return the georeference of an image of `rows` that runs from this segment to `last`.

        `top` is the first row of `last`. Going on from the first segment alone would multiply the
        rounding of its corners.
        """
        if self.crs is None or last.crs is None:
            return self
        if self.crs != last.crs and not (systems.is_known(self.crs) and systems.is_known(last.crs)):
            return self
        pixels = affine.corner_pixels(rows, cols)
        points = [self.ground(pixel) for pixel in pixels[:2]]
        below = (last.ground((col, row - top)) for col, row in pixels[2:])
        points += [systems.convert(point, last.crs, self.crs) for point in below]
        if self.crs == WGS84:  # Each side goes the short way.
            points[2:] = [unwrapped([points[1 - at], points[2 + at]])[1] for at in (0, 1)]
        return replace(self.fitted(self.crs, list(zip(pixels, points, strict=True))), rpc=self.rpc)

    def ground(self, pixel: Point) -> Point:
        """Return where a pixel position lies in the CRS. Between control points it is bilinear."""
        if self.transform:
            return affine.apply(self.transform, pixel)
        _, across, down, both = self._terms(pixel)
        x, y = (a + b * across + c * down + d * both for a, b, c, d in self._bilinear)
        return x, y

    def _resampled(self, step: int, left: float, top: float) -> Self:
        if (step, left, top) == (1, 0, 0):
            return self
        outwards: Affine = (step, 0, left, 0, step, top)
        inwards: Affine = (1 / step, 0, -left / step, 0, 1 / step, -top / step)
        return type(self)(
            self.crs,
            self.transform and affine.compose(self.transform, outwards),
            tuple((affine.apply(inwards, pixel), point) for pixel, point in self.points),
            self.rpc and in_other_pixels(self.rpc, inwards),
        )

    @cached_property
    def _bilinear(self) -> list[list[float]]:
        terms = [self._terms(pixel) for pixel, _ in self.points]
        return [affine.least_squares(terms, [at[axis] for _, at in self.points]) for axis in (0, 1)]

    @cached_property
    def _middle(self) -> Point:
        return affine.middle([pixel for pixel, _ in self.points])

    def _terms(self, pixel: Point) -> tuple[float, ...]:
        across, down = pixel[0] - self._middle[0], pixel[1] - self._middle[1]
        return 1.0, across, down, across * down
