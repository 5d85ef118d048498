"""Affine transforms of the plane, and fitting them to points."""

import math
from collections.abc import Sequence
from typing import TypeAlias

Point: TypeAlias = tuple[float, float]
"""A pixel position as (column, row), or a position on the ground as (x, y)."""

Affine: TypeAlias = tuple[float, float, float, float, float, float]
"""x = a * col + b * row + c and y = d * col + e * row + f, from the first pixel's outer corner."""

Tie: TypeAlias = tuple[Point, Point]
"""A pixel position, and where it lies."""

IDENTITY: Affine = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0)

# A term is left out of a fit once the earlier terms explain all but this share of it.
_DEPENDENT = 1e-12


def apply(transform: Affine, point: Point) -> Point:
    a, b, c, d, e, f = transform
    return a * point[0] + b * point[1] + c, d * point[0] + e * point[1] + f


def compose(second: Affine, first: Affine) -> Affine:
    """Return the transform that applies `first` and then `second`."""
    a, b, _, d, e, _ = second
    p, q, r, s, t, u = first
    x, y = apply(second, (r, u))
    return a * p + b * s, a * q + b * t, x, d * p + e * s, d * q + e * t, y


def inverse(transform: Affine) -> Affine | None:
    """Return the inverse, or None if the transform flattens the plane to a line or a point."""
    a, b, c, d, e, f = transform
    area = a * e - b * d
    if not abs(area) > _DEPENDENT * (abs(a * e) + abs(b * d)):
        return None
    a, b, d, e = e / area, -b / area, -d / area, a / area
    return a, b, -(a * c + b * f), d, e, -(d * c + e * f)


def is_north_up(transform: Affine) -> bool:
    a, b, _, d, e, _ = transform
    return b == d == 0 and e < 0 < a


def corner_pixels(rows: int, cols: int, inset: float = 0.5) -> list[Point]:
    """Return the corner pixels' centres, clockwise from the first. Inset 0 gives outer corners."""
    right, bottom = cols - inset, rows - inset
    return [(inset, inset), (right, inset), (right, bottom), (inset, bottom)]


def fit_affine(ties: Sequence[Tie]) -> Affine:
    """Return the least-squares transform. It has no inverse if the pixels lie on one line."""
    col, row = middle([pixel for pixel, _ in ties])
    terms = [(1.0, pixel[0] - col, pixel[1] - row) for pixel, _ in ties]
    (x, a, b), (y, d, e) = (least_squares(terms, [at[axis] for _, at in ties]) for axis in (0, 1))
    return a, b, x - a * col - b * row, d, e, y - d * col - e * row


def interpolated(
    corners: Sequence[Point], size: tuple[int, int], pixels: Sequence[Point]
) -> list[Point]:
    """Return the bilinear values at pixels, from those at the corner pixels of (rows, columns)."""
    found = []
    for col, row in pixels:
        down, across = (
            (at - 0.5) / max(side - 1, 1) for at, side in zip((row, col), size, strict=True)
        )
        up, back = 1 - down, 1 - across
        weights = up * back, up * across, down * across, down * back
        x, y = (dot(weights, values) for values in zip(*corners, strict=True))
        found.append((x, y))
    return found


def middle(points: Sequence[Point]) -> Point:
    x, y = (math.fsum(values) / len(points) for values in zip(*points, strict=True))
    return x, y


def least_squares(terms: Sequence[Sequence[float]], values: Sequence[float]) -> list[float]:
    """Return the weights of the terms whose sum is closest to each value. The first term is 1.

    The sums are exact, so a term on which the values do not depend gets a weight of exactly 0.
    """
    columns = [*zip(*terms, strict=True), [value - values[0] for value in values]]
    system = [[dot(first, second) for second in columns] for first in columns[:-1]]
    sizes = [equation[at] for at, equation in enumerate(system)]
    for at, size in enumerate(sizes):
        pivot = system[at][at]
        system[at] = [value / pivot if pivot > _DEPENDENT * size else 0.0 for value in system[at]]
        for other, equation in enumerate(system):
            if other != at:
                pairs = zip(equation, system[at], strict=True)
                system[other] = [value - equation[at] * step for value, step in pairs]
    constant, *weights = (equation[-1] + 0.0 for equation in system)
    return [constant + values[0], *weights]


def dot(first: Sequence[float], second: Sequence[float]) -> float:
    return math.fsum(a * b for a, b in zip(first, second, strict=True))
