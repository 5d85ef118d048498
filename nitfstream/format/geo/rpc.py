"""Rational polynomial coefficients, from an RPC00B or RPC00A TRE."""

from collections.abc import Sequence
from typing import Any

from nitfstream.format.tre import Tre

_NORMALISERS = [
    f"{axis}_{part}"
    for part in ("off", "scale")
    for axis in ("line", "samp", "lat", "long", "height")
]
_POLYNOMIALS = ("line_num_coeff", "line_den_coeff", "samp_num_coeff", "samp_den_coeff")

# The term that each coefficient multiplies: L is longitude, P latitude and H height.
_TERMS = {
    "RPC00B": "1 L P H LP LH PH LL PP HH LPH LLL LPP LHH LLP PPP PHH LLH PPH HHH",
    "RPC00A": "1 L P H LP LH PH LPH LL PP HH LLL LLP LLH LPP PPP PPH LHH PHH HHH",
}


def rpc(tres: Sequence[Tre]) -> dict[str, Any] | None:
    """The first whole and successful model, with its terms in the order of RPC00B."""
    models = (_model(tre) for tag in _TERMS for tre in tres if tre.tag == tag)
    return next(filter(None, models), None)


def _model(tre: Tre) -> dict[str, Any] | None:
    fields = tre.fields or {}
    order = [_TERMS[tre.tag].split().index(term) for term in _TERMS["RPC00B"].split()]
    if not fields.get("success") or any(fields.get(name) is None for name in _NORMALISERS):
        return None
    model: dict[str, Any] = {name: float(fields[name]) for name in _NORMALISERS}
    for name in _POLYNOMIALS:
        coefficients = fields.get(name) or ()
        if len(coefficients) != len(order) or None in coefficients:
            return None
        model[name] = [coefficients[at] for at in order]
    return model | {name: fields.get(name) for name in ("err_bias", "err_rand")}
