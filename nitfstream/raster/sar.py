"""Pairs of radar bands as complex values (2500C 5.4.1.2)."""

from collections.abc import Sequence

import numpy as np

from nitfstream.codecs.layout import Pixels
from nitfstream.errors import TruncatedError, UsageError
from nitfstream.format.header import Header
from nitfstream.parser.state import FileState


def may_need_table(header: Header) -> bool:
    """Return whether magnitudes may be indices into a table, which comes after the pixels."""
    return "M" in header.isubcat and (header.pvtype, header.nbpp) == ("INT", 8)


def as_complex(array: Pixels, header: Header, bands: Sequence[int], file: FileState) -> Pixels:
    """Return one complex band for each pair of I and Q, or of M and P, among `bands`."""
    if array.dtype.kind == "c":
        return array
    names = tuple(header.isubcat[band] for band in bands)
    i, q, m, p = ([at for at, name in enumerate(names) if name == part] for part in "IQMP")
    firsts, seconds = (i, q) if i else (m, p)
    if not firsts or len(firsts) != len(seconds):
        raise UsageError(f"the bands are {names}, expected I and Q, or M and P", field="ISUBCAT")
    result = np.empty((len(firsts), *array.shape[1:]), np.result_type(array, np.complex64))
    table = None if i else _amplitudes(header, file)
    for plane, first, second in zip(result, firsts, seconds, strict=True):
        if i:
            plane.real, plane.imag = array[first], array[second]
        else:
            _from_polar(plane, array[first], array[second], header, table)
    return result


def _amplitudes(header: Header, file: FileState) -> Pixels | None:
    from nitfstream.format.sicd import amplitude_table

    if not may_need_table(header):
        return None
    table = amplitude_table(file.segments)
    if table is None and file.header.numdes and not file.has_ended:
        raise TruncatedError("the input ends before the XML that may hold a table of amplitudes")
    return None if table is None else np.array(table)


def _from_polar(
    plane: Pixels, magnitude: Pixels, phase: Pixels, header: Header, table: Pixels | None
) -> None:
    # A whole number is a fraction of a turn, and a float is in radians.
    bits = header.nbpp if header.pjust == "L" else header.abpp or header.nbpp
    unit = 1.0 if phase.dtype.kind == "f" else 2 * np.pi / (1 << (bits or 0))
    step = max(1, (1 << 18) // plane.shape[1])  # A few rows at a time, as these are doubles.
    for top in range(0, len(plane), step):
        rows = slice(top, top + step)
        amplitude = magnitude[rows] if table is None else table[magnitude[rows]]
        plane[rows] = amplitude * np.exp(1j * unit * phase[rows].astype(float))
