"""Many EOLs at once. Positions are in bits, and that of an EOL is that of its closing 1."""

import numpy as np
from numpy.typing import NDArray

from nitfstream.codecs.bilevel.codes import EOL_ZEROS
from nitfstream.codecs.splitting import Data

_BIT_LENGTH = np.array([octet.bit_length() for octet in range(256)])
_MARGIN = b"\xff\xff"


def find_eols(data: Data) -> NDArray[np.intp]:
    """Every 1 that follows eleven zeros. No run of codes has as many."""
    octets = np.frombuffer(_MARGIN + data, np.uint8)
    # Whichever bit of its byte the 1 is, the byte before it ends in four zeros.
    at = np.flatnonzero((octets[1:-1] & 15 == 0) & (octets[2:] != 0))
    lengths = _BIT_LENGTH[octets[at + 2]]
    is_eol = _words(octets, at) >> lengths & ((1 << EOL_ZEROS) - 1) == 0
    eols: NDArray[np.intp] = (8 * at + 8 - lengths)[is_eol]
    return eols


def bits_at(data: Data, starts: NDArray[np.intp], count: int) -> NDArray[np.intp]:
    """The value of `count` bits, at most 17, from each start. Bits past the end are zeros."""
    octets = np.frombuffer(bytes(data) + bytes(4), np.uint8)
    return _words(octets, starts >> 3) >> (24 - count - (starts & 7)) & ((1 << count) - 1)


def read_bits(data: Data, start: int, count: int) -> int:
    stop = start + count
    return int.from_bytes(data[start // 8 : (stop + 7) // 8]) >> (-stop % 8) & ((1 << count) - 1)


def _words(octets: NDArray[np.uint8], at: NDArray[np.intp]) -> NDArray[np.intp]:
    first, second, third = (octets[at + step].astype(np.intp) for step in range(3))
    return first << 16 | second << 8 | third
