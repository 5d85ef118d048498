"""A codestream of one tile, decoded by the library that suits it."""

from contextlib import suppress

import numpy as np

from nitfstream.codecs.jpeg2000 import markers
from nitfstream.codecs.jpeg2000.markers import Component, LoneTile
from nitfstream.codecs.jpeg2000.styles import Coding
from nitfstream.codecs.layout import Pixels
from nitfstream.errors import FormatError, LimitError

_READ_BY_OPENJPH = {markers.CAP, markers.CPF, markers.COD, markers.QCD, markers.QCC}
_DEEPEST_FOR_OPENJPH = 16
_ADDED_BITS = 4


def decode(tile: LoneTile, threads: int) -> Pixels:
    import imagecodecs

    try:
        coding = Coding.in_force(tile.shape[0], tile.main, tile.own)
        if _suits_openjph(tile, coding):
            # OpenJPEG has the last word, as it reads more and says why it cannot.
            with suppress(imagecodecs.Htj2kError):
                return _decode_high_throughput(tile, coding)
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
    )


def _decode_high_throughput(tile: LoneTile, coding: Coding) -> Pixels:
    """imagecodecs wraps round the values that overshoot their range, so they are given room.

    Reversible coding means the same at any depth. Irreversible coding scales with the depth, so
    there the added bits are a fraction.
    """
    import imagecodecs

    depth, signed, _, _ = tile.frame.components[0]
    fraction = 0 if coding.styles[0].is_reversible else _ADDED_BITS
    roomy_depth = depth + _ADDED_BITS
    if roomy_depth % 8 == 0:
        # The type that holds it needs a bit to spare.
        roomy_depth, fraction = roomy_depth + 1, fraction and fraction + 1
    roomy = (Component(roomy_depth, signed=True),) * tile.shape[0]
    codestream = bytes(tile._replace(frame=tile.frame._replace(components=roomy)))
    centred = imagecodecs.htj2k_decode(codestream, planar=True).reshape(tile.shape)
    if fraction:
        centred += 1 << fraction - 1
        centred >>= fraction
    half = 1 << depth - 1
    pixels = np.empty(tile.shape, f"{'i' if signed else 'u'}{(depth + 7) // 8}")
    np.clip(centred, -half, half - 1, out=pixels, casting="unsafe")
    if not signed:
        pixels += half
    return pixels
