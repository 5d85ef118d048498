"""Integers of any width packed end to end, most significant bit first (2500C 5.4.3.3.1.1)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nitfstream.codecs.splitting import Data


def packed_size(count: int, bits: int) -> int:
    return (count * bits + 7) // 8


def unpack(data: Data, count: int, bits: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """`count` values, in either byte order. A signed type takes them as two's complement."""
    if bits == 8 * dtype.itemsize:
        return np.frombuffer(data, dtype.newbyteorder(">"), count)
    octets = np.frombuffer(data, np.uint8, packed_size(count, bits))
    width = 8 * dtype.itemsize
    if bits == 1:
        values: NDArray[Any] = np.unpackbits(octets, count=count)
    elif bits == 12 and count % 2 == 0:
        # Each pair of values is three bytes: two overlapping big-endian words.
        values = np.empty(count, np.uint16)
        values[0::2] = np.ndarray(count // 2, ">u2", octets, 0, 3) >> 4
        values[1::2] = np.ndarray(count // 2, ">u2", octets, 1, 3) & 0xFFF
    else:
        digits = np.zeros((count, width), np.uint8)
        digits[:, -bits:] = np.unpackbits(octets, count=count * bits).reshape(count, bits)
        values = np.packbits(digits).view(f">u{dtype.itemsize}")
    if dtype.kind == "i":
        values = (values << (width - bits)).view(dtype) >> (width - bits)
    return values


def pack(values: NDArray[Any], bits: int) -> NDArray[np.uint8]:
    """The low `bits` of each value in C order, zero-filled to a whole byte."""
    if bits == 1:
        return np.packbits(values)
    if bits == 12 and values.size % 2 == 0:
        first, second = values.reshape(-1, 2).T
        octets = [first >> 4, first << 4 | second >> 8 & 0xF, second]
        return np.stack(octets, axis=1, dtype=np.uint8, casting="unsafe").reshape(-1)
    big_endian = values.astype(values.dtype.newbyteorder(">"), order="C")
    whole = big_endian.reshape(-1).view(np.uint8)
    if bits == 8 * values.itemsize:
        return whole
    return np.packbits(np.unpackbits(whole).reshape(values.size, -1)[:, -bits:])
