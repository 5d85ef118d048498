"""Decoding the rows of ITU-T T.4 to pixels.

A row has to end at its width exactly, and at an EOL. libtiff is fast, but it is made for fax pages
and patches a damaged row in silence. So its result is proved by coding it again: T.4 leaves an
encoder no choice of codes, so if the pixels code to the very bits that they came from, apart from
the fill before each EOL, then every row was sound.

Data that fails this test may be sound all the same. It goes, as small data does, to the slow
decoder in this module, which has the last word and names the fault.

Positions are in bits, and that of an EOL is that of its closing 1.
"""

import itertools
import re
from array import array
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from nitfstream.codecs.base import Data
from nitfstream.codecs.bilevel import libtiff
from nitfstream.codecs.layout import Pixels
from nitfstream.errors import FormatError
from nitfstream.frozen import frozen

EOL_ZEROS = 11
"""An EOL is at least this many 0 bits and a 1. No run of other codes has as many."""
RTC_EOLS = 6
"""This many EOLs in a row end a block."""
_PEEK_BITS = 13
_FIRST_MAKE_UP = 64

_PASS, _HORIZONTAL = 4, 5
"""The other modes are vertical, and are named by their distance from b1: -3 to 3."""

_CodeTable: TypeAlias = list[tuple[int, int]]
"""Indexed by the next `_PEEK_BITS` bits: a code's value and length, or length 0 for no code."""

# Runs of 0 to 63, then of 64 to 1728 in steps of 64.
_WHITE = """
    00110101 000111 0111 1000 1011 1100 1110 1111 10011 10100 00111 01000 001000 000011 110100
    110101 101010 101011 0100111 0001100 0001000 0010111 0000011 0000100 0101000 0101011 0010011
    0100100 0011000 00000010 00000011 00011010 00011011 00010010 00010011 00010100 00010101
    00010110 00010111 00101000 00101001 00101010 00101011 00101100 00101101 00000100 00000101
    00001010 00001011 01010010 01010011 01010100 01010101 00100100 00100101 01011000 01011001
    01011010 01011011 01001010 01001011 00110010 00110011 00110100 11011 10010 010111 0110111
    00110110 00110111 01100100 01100101 01101000 01100111 011001100 011001101 011010010
    011010011 011010100 011010101 011010110 011010111 011011000 011011001 011011010 011011011
    010011000 010011001 010011010 011000 010011011
"""
_BLACK = """
    0000110111 010 11 10 011 0011 0010 00011 000101 000100 0000100 0000101 0000111 00000100
    00000111 000011000 0000010111 0000011000 0000001000 00001100111 00001101000 00001101100
    00000110111 00000101000 00000010111 00000011000 000011001010 000011001011 000011001100
    000011001101 000001101000 000001101001 000001101010 000001101011 000011010010 000011010011
    000011010100 000011010101 000011010110 000011010111 000001101100 000001101101 000011011010
    000011011011 000001010100 000001010101 000001010110 000001010111 000001100100 000001100101
    000001010010 000001010011 000000100100 000000110111 000000111000 000000100111 000000101000
    000001011000 000001011001 000000101011 000000101100 000001011010 000001100110 000001100111
    0000001111 000011001000 000011001001 000001011011 000000110011 000000110100 000000110101
    0000001101100 0000001101101 0000001001010 0000001001011 0000001001100 0000001001101
    0000001110010 0000001110011 0000001110100 0000001110101 0000001110110 0000001110111
    0000001010010 0000001010011 0000001010100 0000001010101 0000001011010 0000001011011
    0000001100100 0000001100101
"""
# Runs of 1792 to 2560 in steps of 64.
_EITHER_COLOUR = """
    00000001000 00000001100 00000001101 000000010010 000000010011 000000010100 000000010101
    000000010110 000000010111 000000011100 000000011101 000000011110 000000011111
"""
_RUN_LENGTHS = (*range(_FIRST_MAKE_UP), *range(_FIRST_MAKE_UP, 2561, _FIRST_MAKE_UP))

_BIT_LENGTH = np.array([octet.bit_length() for octet in range(256)])
_MARGIN = b"\xff\xff"

# A strip is cut inside the zeros of an EOL, at both of its ends.
_ZEROS = bytes(2)

_NONZERO = re.compile(rb"[^\x00]")
# With fewer bytes, the calls into libtiff take longer than our own decoder.
_WORTH_LIBTIFF = 1024
_WORD_BYTES = 3
_PEEK_SHIFT = 8 * _WORD_BYTES - _PEEK_BITS
_PEEK_MASK = (1 << _PEEK_BITS) - 1


def _table(values: Iterable[int], codes: str) -> _CodeTable:
    table = [(0, 0)] * (1 << _PEEK_BITS)
    for value, code in zip(values, codes.split(), strict=True):
        count = 1 << (_PEEK_BITS - len(code))
        first = int(code, 2) * count
        table[first : first + count] = [(value, len(code))] * count
    return table


_RUNS = tuple(_table(_RUN_LENGTHS, codes + _EITHER_COLOUR) for codes in (_WHITE, _BLACK))
_MODES = _table(
    (*range(-3, 4), _PASS, _HORIZONTAL), "0000010 000010 010 1 011 000011 0000011 0001 001"
)


def find_eols(data: Data) -> NDArray[np.intp]:
    """Return the position of every 1 that follows eleven zeros. No run of codes has as many."""
    octets = np.frombuffer(_MARGIN + data, np.uint8)
    # Whichever bit of its byte the 1 is, the byte before it ends in four zeros.
    at = np.flatnonzero((octets[1:-1] & 15 == 0) & (octets[2:] != 0))
    lengths = _BIT_LENGTH[octets[at + 2]]
    is_eol = _words(octets, at) >> lengths & ((1 << EOL_ZEROS) - 1) == 0
    eols: NDArray[np.intp] = (8 * at + 8 - lengths)[is_eol]
    return eols


def bits_at(data: Data, starts: NDArray[np.intp], count: int) -> NDArray[np.intp]:
    """Read `count` bits, at most 17, from each start. Bits past the end are zeros."""
    octets = np.frombuffer(bytes(data) + bytes(4), np.uint8)
    return _words(octets, starts >> 3) >> (24 - count - (starts & 7)) & ((1 << count) - 1)


def read_bits(data: Data, start: int, count: int) -> int:
    stop = start + count
    return int.from_bytes(data[start // 8 : (stop + 7) // 8]) >> (-stop % 8) & ((1 << count) - 1)


def _words(octets: NDArray[np.uint8], at: NDArray[np.intp]) -> NDArray[np.intp]:
    first, second, third = (octets[at + step].astype(np.intp) for step in range(3))
    return first << 16 | second << 8 | third


def decode_checked(data: Data, height: int, width: int, tagged: bool) -> tuple[Pixels, int] | None:
    """Decode `height` rows with libtiff. Return them and their bits, or None if unproved."""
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


class _DamageError(Exception):
    """The row being decoded is damaged. The message gives the cause."""


@frozen
class BilevelDecoder:
    """Decodes data whose first 1 bit ends the EOL before its first row."""

    cost = 4

    height: int
    width: int
    tagged: bool
    """True if a bit after each EOL says whether the row is coded in one dimension or two."""
    first_row: int = 0
    """The image row at which the data starts, for messages."""

    def __call__(self, data: Data) -> Pixels:
        return self.decode(data)[0]

    def decode(self, data: Data) -> tuple[Pixels, int]:
        """Return the pixels, and how many bits lie before the end of the last row."""
        if len(data) >= _WORTH_LIBTIFF and (
            checked := decode_checked(data, self.height, self.width, self.tagged)
        ):
            first, skipped = divmod(checked[1], 8)
            rest = _RowReader(data[first:], self.width)
            rest.position = skipped
            if not rest.find_row(self.tagged):
                return checked
        return self.decode_slowly(data)

    def decode_slowly(self, data: Data) -> tuple[Pixels, int]:
        reader = _RowReader(data, self.width)
        edges = array("i")
        row: list[int] = []
        count = end = 0
        try:
            while reader.find_row(self.tagged):
                if count == self.height:
                    raise _DamageError(f"there are more than the expected {self.height} rows")
                if reader.is_relative and not count:
                    raise _DamageError("the first row refers to a row above it")
                row = reader.row_after(row) if reader.is_relative else reader.row_alone()
                reader.check_row_end()
                # Each row adds whole pairs of runs, so that the next starts with white again.
                edges.extend(row)
                edges.extend([self.width] * (2 - len(row) % 2) + [0, 0])
                count, end = count + 1, reader.position
            if count < self.height:
                raise _DamageError(f"there are {count} rows, expected {self.height}")
        except _DamageError as damage:
            raise FormatError(
                f"the bi-level data is damaged at row {self.first_row + count}: {damage}"
            ) from None
        # The step back to column 0 after each row counts as an empty run.
        runs = np.diff(np.asarray(edges), prepend=0).clip(min=0)
        colours = np.tile(np.array([0, 1], np.uint8), len(runs) // 2)
        return colours.repeat(runs).reshape(1, self.height, self.width), end


class _RowReader:
    """Reads rows as lists of edges: the columns where the colour changes, white to black first."""

    def __init__(self, data: Data, width: int) -> None:
        self._data = data
        self._width = width
        # The bytes from each byte on as one number, so that a code is one look-up and one shift.
        padded = bytes(data) + bytes(2 * _WORD_BYTES)
        words = np.ndarray(len(data) + _WORD_BYTES, ">u4", padded, 0, 1) >> 8
        self._words: memoryview = words.astype(np.uint32, copy=False).data
        self.position = 0
        self.is_relative = False

    def find_row(self, tagged: bool) -> bool:
        """Step over fill and EOLs to the next row's codes. False at RTC or the end of the data."""
        for _ in range(RTC_EOLS):
            if not self._pass_eol():
                break
            if tagged:
                self.is_relative = not self._peek(1)
                self.position += 1
            if self._peek(EOL_ZEROS - tagged):
                return True
        return False

    def check_row_end(self) -> None:
        if self.position > 8 * len(self._data):
            raise _DamageError("the data ends inside a code")
        if self._peek(EOL_ZEROS):
            raise _DamageError(f"more codes follow {self._width} pixels, expected an EOL")

    def row_alone(self) -> list[int]:
        """Read a one-dimensional row: runs of each colour in turn (T.4 4.1)."""
        edges: list[int] = []
        self._read_runs(edges, 0, pair=False)
        return edges

    def row_after(self, above: list[int]) -> list[int]:
        """Read a two-dimensional row (T.4 4.2). a0 is the column, and b1 the next edge above."""
        words, width, position = self._words, self._width, self.position
        above = [*above, width, width, width]
        edges: list[int] = []
        a0, b1 = -1, 0
        while a0 < width:
            while above[b1] <= a0:
                b1 += 2
            mode, size = _MODES[words[position >> 3] >> (_PEEK_SHIFT - (position & 7)) & _PEEK_MASK]
            if not size:
                raise _DamageError(f"there is no mode code at column {max(a0, 0)} of {width}")
            position += size
            if mode == _HORIZONTAL:
                self.position = position
                a0 = self._read_runs(edges, max(a0, 0), pair=True)
                position = self.position
            elif mode == _PASS:
                a0 = above[b1 + 1]
            else:
                a1 = above[b1] + mode
                if not a0 < a1 <= width:
                    raise _DamageError(f"an edge lies at column {a1}, outside {a0 + 1} to {width}")
                edges.append(a0 := a1)
                b1 = b1 - 1 if b1 else 1
        self.position = position
        return edges

    def _read_runs(self, edges: list[int], column: int, *, pair: bool) -> int:
        """Add the edges of two runs, or of all up to the row's end. Returns the column reached."""
        words, width, position = self._words, self._width, self.position
        colour = first_colour = len(edges) & 1
        while True:
            peeked = words[position >> 3] >> (_PEEK_SHIFT - (position & 7)) & _PEEK_MASK
            run, size = _RUNS[colour][peeked]
            if not size:
                raise _DamageError(f"there is no run code at column {column} of {width}")
            position += size
            column += run
            if column > width:
                raise _DamageError(f"a run reaches column {column}, expected at most {width}")
            if run >= _FIRST_MAKE_UP:
                continue
            if run or not edges or edges[-1] != column:
                edges.append(column)
            else:
                edges.pop()  # An empty run joins its neighbours; the next row must see no edge.
            colour ^= 1
            if colour == first_colour if pair else column == width:
                self.position = position
                return column

    def _peek(self, count: int) -> int:
        shift = 8 * _WORD_BYTES - count - (self.position & 7)
        return self._words[self.position >> 3] >> shift & ((1 << count) - 1)

    def _pass_eol(self) -> bool:
        """Move past the next 1 bit, if there is one."""
        if octet := self._peek(8):
            self.position += 9 - octet.bit_length()
        elif match := _NONZERO.search(self._data, (self.position >> 3) + 1):
            self.position = 8 * match.start() + 9 - match[0][0].bit_length()
        else:
            return False
        return True
