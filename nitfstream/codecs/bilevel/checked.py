"""The quick way to pixels: libtiff decodes, and its result is proved by coding it again.

libtiff is made for fax pages, and patches a damaged row in silence. But T.4 leaves an encoder no
choice of codes. So if the pixels code to the very bits that they came from, apart from the fill
before each EOL, then every row was sound. Data that fails this test may be sound all the same,
and `decoding` decides.
"""

import itertools

import numpy as np

from nitfstream.codecs.bilevel import libtiff
from nitfstream.codecs.bilevel.codes import EOL_ZEROS
from nitfstream.codecs.bilevel.eols import bits_at, find_eols, read_bits
from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.splitting import Data

# A strip is cut inside the zeros of an EOL, at both of its ends.
_ZEROS = bytes(2)


def decode_checked(data: Data, height: int, width: int, tagged: bool) -> tuple[Pixels, int] | None:
    """The first `height` rows and how many bits lie before their end, or None if in doubt."""
    stored = b"".join([_ZEROS, data, _ZEROS])
    starts = find_eols(stored)[:height]
    if len(starts) < height:
        return None
    rows = libtiff.decode(stored, height, width, tagged=tagged)
    if rows is None:
        return None
    k = 1 if not tagged else 2 if bits_at(stored, starts[2:3] + 1, 1).all() else 4
    # One more row, so that an EOL shows where the last true one ends.
    again = libtiff.encode(np.concatenate([rows, rows[-1:]]), k)
    again_starts = find_eols(again)
    if len(again_starts) != height + 1:
        return None
    # Rows with no fill between them are compared in one go, each with the zeros of its EOL.
    shifts = starts - again_starts[:-1]
    end = int(again_starts[-1] + shifts[-1]) - EOL_ZEROS - 8 * len(_ZEROS)
    if end > 8 * len(data):
        return None
    firsts = [0, *(np.flatnonzero(np.diff(shifts)) + 1).tolist(), height]
    for first, stop in itertools.pairwise(firsts):
        start, count = int(again_starts[first]), int(again_starts[stop] - again_starts[first])
        if read_bits(stored, int(starts[first]), count) != read_bits(again, start, count):
            return None
    return rows[np.newaxis], end
