"""A codestream of one tile, decoded by the library that suits it."""

import numpy as np

from nitfstream.codecs.jpeg2000 import markers
from nitfstream.codecs.jpeg2000.markers import Component, LoneTile
from nitfstream.codecs.jpeg2000.styles import Coding, most_bit_planes
from nitfstream.codecs.layout import Pixels
from nitfstream.errors import FormatError, LimitError

_READ_BY_OPENJPH = {markers.CAP, markers.CPF, markers.COD, markers.QCD, markers.QCC}
_DEEPEST_FOR_OPENJPH = 16
_MOST_PLANES_FOR_OPENJPH = 29  # With more, OpenJPH 0.26 can crash the process.
_ADDED_BITS = 4


def decode(tile: LoneTile, threads: int) -> Pixels:
    import imagecodecs

    try:
        coding = Coding.in_force(tile.shape[0], tile.main, tile.own)
        # OpenJPEG has the last word, as it reads more and says why it cannot.
        if _suits_openjph(tile, coding) and (fast := _by_openjph(tile, coding)) is not None:
            return fast
        pixels = imagecodecs.jpeg2k_decode(bytes(tile), planar=True, numthreads=threads)
        return pixels.reshape(tile.shape)
    except MemoryError as error:
        raise LimitError("there is not enough memory to decode a JPEG 2000 tile") from error
    except (RuntimeError, ValueError) as error:
        raise FormatError(f"OpenJPEG cannot decode the JPEG 2000 tile: {error}") from error


def _suits_openjph(tile: LoneTile, coding: Coding) -> bool:
    """OpenJPH passes over the segments that it does not know, and would give wrong pixels."""
    return (
        coding.styles[0].is_high_throughput
        and coding.layers == 1
        and not tile.own
        and all(segment.marker in _READ_BY_OPENJPH for segment in tile.main)
        and tile.frame.components[0].depth <= _DEEPEST_FOR_OPENJPH
        and most_bit_planes(tile.shape[0], tile.main) <= _MOST_PLANES_FOR_OPENJPH
    )


def _by_openjph(tile: LoneTile, coding: Coding) -> Pixels | None:
    """None if it may have failed.

    imagecodecs wraps round the values that overshoot their range, so they are given room.
    Reversible coding means the same at any depth. Irreversible coding scales with the depth, so
    there the added bits are a fraction.
    """
    import imagecodecs

    depth, signed, _, _ = tile.frame.components[0]
    # The type that holds the values needs a bit to spare.
    added = _ADDED_BITS + ((depth + _ADDED_BITS) % 8 == 0)
    roomy = (Component(depth + added, signed=False),) * tile.shape[0]
    codestream = bytes(tile._replace(frame=tile.frame._replace(components=roomy)))
    try:
        values = imagecodecs.htj2k_decode(codestream, planar=True).reshape(tile.shape)
    except imagecodecs.Htj2kError:
        return None
    # imagecodecs does not raise an error in a code-block, and leaves the rest of the rows at 0.
    if not values[-1, -1].any():
        return None
    half = 1 << depth - 1
    middle = half << added
    if not coding.styles[0].is_reversible:
        values += 1 << added - 1
        values >>= added
        middle = half
    pixels = np.empty(tile.shape, f"u{(depth + 7) // 8}")
    np.clip(values, middle - half, middle + half - 1, out=pixels, casting="unsafe")
    # Only the low bits are kept, so the sum wraps round to the true value.
    pixels += ((0 if signed else half) - middle) % (1 << 8 * pixels.itemsize)
    return pixels.view(f"i{pixels.itemsize}") if signed else pixels
