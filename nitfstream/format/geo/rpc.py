"""Rational polynomial coefficients: reading RPC00B and RPC00A, changing pixels, and writing RPC00B.

A model gives the row as LINE_OFF + LINE_SCALE * numerator / denominator, and the column likewise.
The four polynomials are cubics in longitude, latitude and height, each less its offset and over
its scale. Row 0, column 0 is the centre of the first pixel.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from nitfstream.errors import UsageError
from nitfstream.format.geo import affine
from nitfstream.format.geo.affine import Affine
from nitfstream.format.tre import Tre

Rpc: TypeAlias = dict[str, Any]
"""The arguments of `rasterio.rpc.RPC`."""

_Cubic: TypeAlias = Sequence[float]

ERRORS = ("err_bias", "err_rand")
AXES = ("line", "samp", "lat", "long", "height")
NORMALISERS = tuple(f"{axis}_{part}" for part in ("off", "scale") for axis in AXES)
POLYNOMIALS = ("line_num_coeff", "line_den_coeff", "samp_num_coeff", "samp_den_coeff")

# The term that each coefficient multiplies: L is longitude, P latitude and H height.
_TERMS = {
    "RPC00B": "1 L P H LP LH PH LL PP HH LPH LLL LPP LHH LLP PPP PHH LLH PPH HHH",
    "RPC00A": "1 L P H LP LH PH LPH LL PP HH LLL LLP LLH LPP PPP PPH LHH PHH HHH",
}
TAGS = tuple(_TERMS)
POWERS = [tuple(map(term.count, "LPH")) for term in _TERMS["RPC00B"].split()]

# For each axis of RPC00B: the decimals, the least and greatest offset, and the greatest scale.
_FIELD_RANGES = {
    "long": (4, -180, 180, 180),
    "lat": (4, -90, 90, 90),
    "height": (0, -9999, 9999, 9999),
    "line": (0, 0, 999_999, 999_999),
    "samp": (0, 0, 99_999, 99_999),
}
_GREATEST_ERROR = 9999.99
_WORST_REFIT = 0.25  # In pixels, anywhere in the model's range.


def rpc(tres: Sequence[Tre]) -> Rpc | None:
    """Return the first whole and successful model, with its terms in the order of RPC00B."""
    models = (_model(tre) for tag in TAGS for tre in tres if tre.tag == tag)
    return next(filter(None, models), None)


def _model(tre: Tre) -> Rpc | None:
    fields = tre.fields or {}
    order = [_TERMS[tre.tag].split().index(term) for term in _TERMS["RPC00B"].split()]
    if not fields.get("success") or any(fields.get(name) is None for name in NORMALISERS):
        return None
    model: Rpc = {name: float(fields[name]) for name in NORMALISERS}
    for name in POLYNOMIALS:
        coefficients = fields.get(name) or ()
        if len(coefficients) != len(order) or None in coefficients:
            return None
        model[name] = [coefficients[at] for at in order]
    return model | {name: fields.get(name) for name in ERRORS}


def checked(given: Mapping[str, Any]) -> Rpc:
    """Return a caller's model as plain numbers. Raises UsageError if it is not whole."""
    if not isinstance(given, Mapping):
        raise UsageError(f"rpc is of type {type(given).__name__}, expected a dict like header.rpc")
    model: Rpc = {}
    for name in (*NORMALISERS, *POLYNOMIALS, *ERRORS):
        is_list = name in POLYNOMIALS
        if name in ERRORS and given.get(name) is None:
            model[name] = None
            continue
        try:
            numbers = [float(number) for number in (given[name] if is_list else [given[name]])]
        except (KeyError, TypeError, ValueError):
            numbers = []
        if len(numbers) != (len(POWERS) if is_list else 1) or not math.isfinite(sum(numbers)):
            wanted = f"{len(POWERS)} finite numbers" if is_list else "a finite number"
            raise UsageError(f"the RPC needs {wanted} as {name}", field=name.upper())
        if name.endswith(("_scale", "_den_coeff")) and not any(numbers):
            raise UsageError("the RPC would divide by zero", field=name.upper())
        model[name] = numbers if is_list else numbers[0]
    return model


def to_numbers(model: Rpc) -> list[float]:
    """Return the model in the order of a GeoTIFF's tag, where -1 is an unknown error."""
    errors = (-1 if model[name] is None else model[name] for name in ERRORS)
    terms = (term for name in POLYNOMIALS for term in model[name])
    return [*errors, *(model[name] for name in NORMALISERS), *terms]


def from_numbers(numbers: Sequence[float]) -> Rpc:
    """Reverse `to_numbers`. Raises UsageError if the model is not whole."""
    single, size = (*ERRORS, *NORMALISERS), len(POWERS)
    model: Rpc = dict(zip(single, numbers, strict=False))
    for count, name in enumerate(POLYNOMIALS):
        model[name] = numbers[len(single) + count * size :][:size]
    return checked(model)


def is_same(first: Rpc, second: Rpc | None) -> bool:
    """Return whether two models differ by no more than a decimal copy of one would."""
    pairs = zip(to_numbers(first), to_numbers(second or first), strict=True)
    return second is not None and all(math.isclose(a, b, rel_tol=1e-12) for a, b in pairs)


def in_other_pixels(model: Rpc, mapping: Affine) -> Rpc | None:
    """Return the model for another image, given the `mapping` from its own pixels to those.

    It is exact unless the mapping turns the image by other than right angles. Then it is fitted
    anew, and None if no cubic comes close enough.
    """
    centre = affine.apply(mapping, (model["samp_off"] + 0.5, model["line_off"] + 0.5))
    result = dict(model)
    for axis, offset, row in zip(
        ("samp", "line"), centre, (mapping[:2], mapping[3:5]), strict=True
    ):
        weights = {"samp": row[0] * model["samp_scale"], "line": row[1] * model["line_scale"]}
        lesser, main = sorted(weights, key=lambda name: abs(weights[name]))
        scale = abs(weights[main])
        if not scale:
            return None
        numerator = [value * (weights[main] / scale) for value in model[f"{main}_num_coeff"]]
        denominator = model[f"{main}_den_coeff"]
        if weights[lesser]:
            ratio = model[f"{lesser}_num_coeff"], model[f"{lesser}_den_coeff"]
            extra = _numerator_over(denominator, *ratio, within=_WORST_REFIT / abs(weights[lesser]))
            if extra is None:
                return None
            numerator = _sum(numerator, extra, weights[lesser] / scale)
        result |= {
            f"{axis}_off": offset - 0.5,
            f"{axis}_scale": scale,
            f"{axis}_num_coeff": numerator,
            f"{axis}_den_coeff": list(denominator),
        }
    return result


def _numerator_over(
    wanted: _Cubic, numerator: _Cubic, denominator: _Cubic, within: float
) -> _Cubic | None:
    """Fit the numerator that gives the same ratio over the `wanted` denominator."""
    steps = (-1, -0.6, 0, 0.6, 1)
    terms = [
        [math.prod(map(pow, point, powers)) for powers in POWERS]
        for point in itertools.product(steps, repeat=3)
    ]
    values = [[affine.dot(cubic, at) for cubic in (wanted, numerator, denominator)] for at in terms]
    if not all(new and old for new, _, old in values):
        return None
    found = affine.least_squares(terms, [new * above / old for new, above, old in values])
    misses = (
        abs(affine.dot(found, at) / new - above / old)
        for at, (new, above, old) in zip(terms, values, strict=True)
    )
    return found if max(misses) <= within else None


def _sum(first: _Cubic, second: _Cubic, weight: float) -> list[float]:
    return [a + weight * b for a, b in zip(first, second, strict=True)]


def to_tre(model: Rpc) -> Tre:
    """Build an RPC00B for any model.

    Its offsets and scales have few digits and a narrow range, and rounding a latitude's alone would
    move the image by metres. So the polynomials take up whatever those fields cannot hold.
    """
    model = model | {"long_off": math.remainder(model["long_off"], 360)}
    fields: dict[str, Any] = {}
    changes = {}
    for axis, (decimals, least, most, widest) in _FIELD_RANGES.items():
        offset, scale = model[f"{axis}_off"], model[f"{axis}_scale"]
        new_offset = min(max(round(offset, decimals), least), most)
        new_scale = min(max(round(abs(scale), decimals), 10**-decimals), widest)
        fields |= {f"{axis}_off": new_offset, f"{axis}_scale": new_scale}
        changes[axis] = new_scale / scale, (new_offset - offset) / scale
    ground = [changes[axis] for axis in ("long", "lat", "height")]
    for axis in ("line", "samp"):
        cubics = model[f"{axis}_num_coeff"], model[f"{axis}_den_coeff"]
        try:
            above, below = (_substituted(cubic, ground) for cubic in cubics)
        except OverflowError:
            raise UsageError("the RPC's offsets or scales are far from any on the Earth") from None
        stretch, shift = changes[axis]
        unit = below[0] or 1.0
        fields[f"{axis}_num_coeff"] = [x / stretch / unit for x in _sum(above, below, -shift)]
        fields[f"{axis}_den_coeff"] = [x / unit for x in below]
    # A GeoTIFF says -1 for an error that is not known, and RPC00B has no sign there.
    fields |= {name: min(max(model[name] or 0, 0), _GREATEST_ERROR) for name in ERRORS}
    return Tre.from_fields("RPC00B", **fields)


def _substituted(cubic: _Cubic, changes: Sequence[tuple[float, float]]) -> list[float]:
    """Return the cubic in new variables, where each old one is stretch * new + shift."""
    result = dict.fromkeys(POWERS, 0.0)
    for coefficient, powers in zip(cubic, POWERS, strict=True):
        for kept in itertools.product(*(range(power + 1) for power in powers)):
            result[kept] += coefficient * math.prod(
                math.comb(power, count) * stretch**count * shift ** (power - count)
                for power, count, (stretch, shift) in zip(powers, kept, changes, strict=True)
            )
    return list(result.values())
