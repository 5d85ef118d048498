"""Finding a bi-level block's rows and its end by its EOLs alone, without decoding it.

    [fill] EOL row [fill] EOL row ... EOL EOL EOL EOL EOL EOL     EOL = eleven zeros and a 1;
                                      '-------- RTC --------'     in 2DS and 2DH a tag bit follows

- Nothing is aligned to a byte, so positions here are in bits from the cursor. A strip ends with a
  whole byte, and `_position` is moved back by as much as each strip consumes.
- Only RTC ends a block. Damage can add or remove an EOL, so a count of rows would put every later
  block in the wrong place.
- A strip starts only at a row that is coded without the row above it.
- `_pass_rows` steps over many rows at once, but only where the walk from EOL to EOL would do
  nothing but count them. So the result does not depend on how much has arrived.
"""

import re

import numpy as np

from nitfstream.codecs.base import (
    AnomalyStep,
    CodedBlock,
    Cursor,
    Gap,
    Steps,
    Waiting,
    strip_height,
)
from nitfstream.codecs.bilevel.decode import (
    EOL_ZEROS,
    RTC_EOLS,
    BilevelDecoder,
    bits_at,
    find_eols,
    read_bits,
)
from nitfstream.codecs.blocks import walk_blocks
from nitfstream.codecs.layout import BlockLayout, Slot
from nitfstream.errors import FormatError, UnsupportedError
from nitfstream.format.window import intersection
from nitfstream.limits import check_limit

# Two bytes in which an EOL may end: four or more zeros end the first, and the rest of the eleven
# start the second. A first byte of zeros may lean on the byte before it.
_EOL_END = re.compile(
    rb"\x00[^\x00]|\x80[\x01-\x0f]|[\x40\xc0][\x01-\x07]"
    rb"|[\x20\x60\xa0\xe0][\x01-\x03]|[\x10\x30\x50\x70\x90\xb0\xd0\xf0]\x01"
)
# Searching with numpy pays only for this many rows and bytes, and takes no more bytes at a time.
_MANY_ROWS, _MANY_BYTES, _MOST_BYTES = 16, 256, 1 << 16


def split(cursor: Cursor, layout: BlockLayout) -> Steps:
    splitter = _BilevelSplitter(cursor, layout)
    yield from walk_blocks(cursor, layout, splitter.split_block)
    yield from splitter.surplus_eols()


class _BilevelSplitter:
    def __init__(self, cursor: Cursor, layout: BlockLayout) -> None:
        if layout.comrat not in ("1D", "2DS", "2DH"):
            raise FormatError(
                f"COMRAT is {layout.comrat!r}, expected 1D, 2DS or 2DH", field="COMRAT"
            )
        if layout.block_bands != 1:
            raise UnsupportedError(
                f"a bi-level block has {layout.bands} bands, expected 1", field="NBANDS"
            )
        self._cursor = cursor
        self._tagged = layout.comrat != "1D"
        self._step = strip_height(layout.block_height, layout.block_width, cursor.strip_rows)
        self._position = 0
        """Just past the latest EOL and its tag. Negative if the rest of that byte is consumed."""

    def split_block(self, slot: Slot) -> Steps:
        height = slot.window.height
        self._position = 0
        top = rows = eols = 0
        is_regular = True
        while eols < RTC_EOLS or not rows:
            if is_regular and rows and eols == 1:
                rows += self._pass_rows(min(top + self._step, height) - 1 - rows)
            row_start = self._position
            one = yield from self._next_eol()
            if one is None:
                yield from self._unfinished_block(slot, top, rows, eols)
                return
            if eols and self._holds_row(row_start):
                rows, eols = rows + 1, 0
            elif rows:
                is_regular = False
            else:
                # Whatever precedes the first row's EOL is left over from the block before.
                yield from self._skip((one - EOL_ZEROS + 7) // 8)
            eols += 1
            if rows > height + height // 2:
                raise _miscounted(slot, f"no end of block after {rows} rows")
            if rows - top >= self._step and rows < height and self._stands_alone():
                strip = self._strip(slot, top, rows, one // 8)
                self._check_if_unwanted(strip, slot)
                yield strip
                top = rows
        # A whole block reports a wrong count when it is decoded, and spares the blocks after it.
        if top and rows != height:
            raise _miscounted(slot, f"{rows} rows")
        yield self._strip(slot, top, height, (self._position + 7) // 8)

    def surplus_eols(self) -> Steps:
        """Skip further EOLs: real files have a seventh, and no subheader starts with such zeros."""
        size = EOL_ZEROS + 1 + self._tagged
        while (yield from self._cursor.has(count := (self._position + size + 7) // 8)):
            start = max(self._position, 0)
            if self._bits(start, self._position + size - start) != (0b11 if self._tagged else 0b1):
                break
            self._position += size
            yield from self._skip(count)

    def _unfinished_block(self, slot: Slot, top: int, rows: int, eols: int) -> Steps:
        """Deliver the rows of a block in which the field or the input ended before RTC."""
        cursor, height = self._cursor, slot.window.height
        is_whole_field = cursor.offset + cursor.arrived == cursor.length
        if is_whole_field and eols and rows == height - 1 and self._holds_row(self._position):
            rows += 1
            self._position = 8 * cursor.arrived
        if rows == height:
            yield self._strip(slot, top, rows, (self._position + 7) // 8)
            if is_whole_field:
                yield AnomalyStep("bilevel-end", f"block {slot.number} does not end with six EOLs")
                return
        elif top < rows < height:
            yield self._strip(slot, top, rows, (self._position - 1 - self._tagged) // 8)
        if is_whole_field:
            raise _miscounted(slot, f"only {rows} rows before the data ends")
        yield from cursor.need(cursor.arrived + 1)

    def _check_if_unwanted(self, strip: CodedBlock, slot: Slot) -> None:
        """Decode a strip outside the wanted window, as damage there would shift its rows."""
        wanted = self._cursor.wanted
        if wanted and intersection(wanted, slot.window) and not intersection(wanted, strip.window):
            size = strip.window.height * strip.window.width
            check_limit(self._cursor.limits, "decoded_bytes", size, "a decoded block")
            strip.decoder(self._cursor.peek(0, strip.size))

    def _pass_rows(self, most: int) -> int:
        """Move past up to `most` rows that have arrived with their EOLs. Returns how many."""
        cursor = self._cursor
        first = max(self._position - 1, 0) // 8
        stop = min(cursor.arrived, first + _MOST_BYTES, cursor.limits.block_bytes)
        if most < _MANY_ROWS or stop - first < _MANY_BYTES:
            return 0
        data = cursor.peek(first, stop)
        # The last byte is left out, so that the tag of each EOL found has arrived.
        ends = find_eols(data[:-1])[:most] + 1 + self._tagged
        starts = np.concatenate([[self._position - 8 * first], ends])
        holds_row = bits_at(data, starts[:-1], EOL_ZEROS - self._tagged) != 0
        count = len(ends) if holds_row.all() else int(holds_row.argmin())
        self._position = 8 * first + int(starts[count])
        return count

    def _next_eol(self) -> Waiting[int | None]:
        """Move past the next EOL and its tag. Returns the position of its 1 bit."""
        cursor = self._cursor
        start = max(self._position - 1, 0) // 8
        while (found := (yield from cursor.find(_EOL_END, start))) is not None:
            start = found + 1
            check_limit(cursor.limits, "block_bytes", start, "a bi-level block")
            one = 8 * start + 8 - cursor.peek(start, start + 1)[0].bit_length()
            if one >= EOL_ZEROS and not self._bits(one - EOL_ZEROS, EOL_ZEROS):
                end = one + 1 + self._tagged
                if not (yield from cursor.has((end + 7) // 8)):
                    break
                self._position = end
                return one
        return None

    def _holds_row(self, start: int) -> bool:
        """Tell whether codes follow an EOL, rather than fill or another EOL."""
        return bool(
            self._bits(start, min(EOL_ZEROS - self._tagged, 8 * self._cursor.arrived - start))
        )

    def _stands_alone(self) -> bool:
        """Tell whether the row after the latest EOL can be decoded without the one above it."""
        return not self._tagged or bool(self._bits(self._position - 1, 1))

    def _bits(self, start: int, count: int) -> int:
        return read_bits(self._cursor.peek(start // 8, (start + count + 7) // 8), start % 8, count)

    def _skip(self, size: int) -> Steps:
        if size:
            self._position -= 8 * size
            yield Gap(size)

    def _strip(self, slot: Slot, top: int, bottom: int, size: int) -> CodedBlock:
        self._position -= 8 * size
        window = slot.window._replace(row=slot.window.row + top, height=bottom - top)
        decoder = BilevelDecoder(window.height, window.width, self._tagged, window.row)
        return CodedBlock(size, window, slot.bands, decoder)


def _miscounted(slot: Slot, found: str) -> FormatError:
    return FormatError(
        f"bi-level block {slot.number} is damaged: it has {found}, "
        f"expected {slot.window.height} rows and six EOLs"
    )
