"""Arithmetic on coordinates that are either floats or arrays. Floats load no numpy."""

import math
from types import ModuleType
from typing import Any, TypeAlias

Values: TypeAlias = Any
"""A float or a flat array of floats. No type says that without naming numpy."""

Pair: TypeAlias = tuple[Values, Values]


def library_for(*values: Values) -> ModuleType:
    """Return `math` for numbers, and numpy, whose functions have the same names, for arrays."""
    if all(isinstance(value, int | float) for value in values):
        return math
    import numpy

    return numpy


def wrapped(degrees: Values) -> Values:
    """Return the same angles between -180 and 180 degrees."""
    if isinstance(degrees, int | float):
        return math.remainder(degrees, 360)
    return degrees - 360 * (degrees / 360).round()


def is_any(condition: Values) -> bool:
    return bool(condition if isinstance(condition, bool) else condition.any())


def only_where(condition: Values, pair: Pair) -> Pair:
    """Return the pair with NaN wherever the condition does not hold."""
    if isinstance(condition, bool):
        return pair if condition else (math.nan, math.nan)
    import numpy as np

    return np.where(condition, pair[0], np.nan), np.where(condition, pair[1], np.nan)


def clamped(values: Values, least: float, most: float) -> Values:
    is_one = isinstance(values, int | float)
    return min(most, max(least, values)) if is_one else values.clip(least, most)
