"""T.4 rows to pixels.

A row has to end at its width exactly, and at an EOL. The libraries patch a damaged row and go on,
where we must say so. So the decoder here has the last word, and names the fault. It is slow, and
gets only small data and data that the quick way (`checked`) could not prove sound.
"""

import re
from array import array
from dataclasses import dataclass

import numpy as np

from nitfstream.codecs.bilevel.checked import decode_checked
from nitfstream.codecs.bilevel.codes import (
    EOL_ZEROS,
    FIRST_MAKE_UP,
    HORIZONTAL,
    MODES,
    PASS,
    PEEK_BITS,
    RTC_EOLS,
    RUNS,
)
from nitfstream.codecs.layout import Pixels
from nitfstream.codecs.splitting import Data
from nitfstream.errors import FormatError

_NONZERO = re.compile(rb"[^\x00]")
# With fewer bytes, the calls into libtiff take longer than our own decoder.
_WORTH_LIBTIFF = 1024
_WORD_BYTES = 3
_PEEK_SHIFT = 8 * _WORD_BYTES - PEEK_BITS
_PEEK_MASK = (1 << PEEK_BITS) - 1


class _DamageError(Exception):
    """What is wrong with the row being decoded."""


@dataclass(frozen=True)
class BilevelDecoder:
    """Decodes data whose first 1 bit ends the EOL before its first row."""

    effort = 4

    height: int
    width: int
    tagged: bool
    """Whether a bit after each EOL says if the row is coded in one dimension or two."""
    first_row: int = 0
    """The image row at which the data starts, for messages."""

    def __call__(self, data: Data) -> Pixels:
        return self.decode(data)[0]

    def decode(self, data: Data) -> tuple[Pixels, int]:
        """The pixels, and how many bits lie before the end of the last row."""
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
                    raise _DamageError(f"found more than the expected {self.height} rows")
                if reader.is_relative and not count:
                    raise _DamageError("the first row refers to a row above it")
                row = reader.row_after(row) if reader.is_relative else reader.row_alone()
                reader.check_row_end()
                # Each row adds whole pairs of runs, so that the next starts with white again.
                edges.extend(row)
                edges.extend([self.width] * (2 - len(row) % 2) + [0, 0])
                count, end = count + 1, reader.position
            if count < self.height:
                raise _DamageError(f"found {count} rows, expected {self.height}")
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
            raise _DamageError(f"found more codes after {self._width} pixels, expected an EOL")

    def row_alone(self) -> list[int]:
        """T.4 4.1: runs of each colour in turn."""
        edges: list[int] = []
        self._read_runs(edges, 0, pair=False)
        return edges

    def row_after(self, above: list[int]) -> list[int]:
        """T.4 4.2, with its names: a0 is the current column, b1 the next edge above to follow."""
        words, width, position = self._words, self._width, self.position
        above = [*above, width, width, width]
        edges: list[int] = []
        a0, b1 = -1, 0
        while a0 < width:
            while above[b1] <= a0:
                b1 += 2
            mode, size = MODES[words[position >> 3] >> (_PEEK_SHIFT - (position & 7)) & _PEEK_MASK]
            if not size:
                raise _DamageError(f"found no mode code at column {max(a0, 0)} of {width}")
            position += size
            if mode == HORIZONTAL:
                self.position = position
                a0 = self._read_runs(edges, max(a0, 0), pair=True)
                position = self.position
            elif mode == PASS:
                a0 = above[b1 + 1]
            else:
                a1 = above[b1] + mode
                if not a0 < a1 <= width:
                    raise _DamageError(f"found an edge at column {a1}, outside {a0 + 1} to {width}")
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
            run, size = RUNS[colour][peeked]
            if not size:
                raise _DamageError(f"found no run code at column {column} of {width}")
            position += size
            column += run
            if column > width:
                raise _DamageError(f"found a run to column {column}, expected at most {width}")
            if run >= FIRST_MAKE_UP:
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
