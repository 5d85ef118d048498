"""Where segments end, when the file header may not say (2500C 5.2.1, 5.8.3.2).

The parser never guesses. The length of a data field comes from the first of these that has it:

    the header, or what FL leaves over ---------------------------------> known at once
    the data's own structure, if the next subheader follows right there -> known at its end
    the trailer: bytes go to a spool until it comes, and are then reread -> known at the file's end

Invariants:

- `completed` has the segments that have ended, with the lengths that they really had. A boundary
  that has been reported never moves: a trailer that disagrees is a `TrailerMismatch`.
- `verified_trailer` is set only by `adopt`, and only to a trailer whose delimiters, two lengths and
  own length table all agree. It may be set long before the trailer's segment is reached.
- Looking ahead consumes nothing, as the buffer is rewound to where it stood. It happens at most
  once for a file, so the work stays linear.
- What is decided here depends on the bytes alone, never on how they were cut into chunks.
"""

import math
import re
from dataclasses import replace
from typing import Any

from nitfstream.codecs.base import Waiting
from nitfstream.errors import FormatError, LimitError, TruncatedError
from nitfstream.format import streaming_header
from nitfstream.format.compression import compression
from nitfstream.format.header import (
    Header,
    malformed_fields,
    mask_of,
    overflow_tres,
    parse_header,
    segment_table,
    with_file,
    with_mask,
    with_overflow,
)
from nitfstream.format.segments import TAGS, SegmentEntry
from nitfstream.format.streaming_header import Trailer
from nitfstream.format.window import ceil_div
from nitfstream.limits import MIB
from nitfstream.parser.buffer import ReceiveBuffer
from nitfstream.parser.headers import peek_header
from nitfstream.parser.state import FileState, ParseOptions, ParserState

_TRAILER_END = re.compile(
    re.escape(streaming_header.CLOSING) + rb"[0-9]{%d}" % streaming_header.LENGTH_WIDTH
)
# Some producers count the overflow field twice, and leave this after a subheader's last field.
_SUBHEADER_PADDING = b"   "


class TrailerMismatch(FormatError):
    """The trailer disagrees with what has been delivered, so the parse cannot go on."""

    size = 0
    """How many bytes had been held to find the trailer. They are back in the buffer."""


class SpoolLimitExceeded(LimitError):
    """No trailer came within `held_bytes`. The `size` held bytes are back in the buffer."""

    size = 0


class SegmentLengths:
    """The lengths of one file's segments, as far as they are known."""

    def __init__(self, buffer: ReceiveBuffer, options: ParseOptions, state: ParserState) -> None:
        self._state = state
        self.first = self.file.first
        self.origin = origin = self.file.origin
        self.verified_trailer: Trailer | None = None
        self.completed: list[SegmentEntry] = []
        """The complete segments, with the lengths that they turned out to have."""
        self._buffer = buffer
        self._options = options
        self._header_size = buffer.position - origin
        self._subheader_size: int | None = None
        self._data_start = 0
        self._has_looked_ahead = False

    @property
    def file(self) -> FileState:
        assert self._state.file is not None
        return self._state.file

    def update_file(self, **changes: Any) -> None:
        self._state.file = self.file._replace(**changes)

    @property
    def header(self) -> Header:
        """The file header, as best known."""
        return self.verified_trailer.header if self.verified_trailer else self.first

    @property
    def entries(self) -> tuple[SegmentEntry, ...]:
        return segment_table(self.header).entries

    @property
    def current(self) -> SegmentEntry:
        return self.entries[len(self.completed)]

    def start_data(self, subheader_size: int) -> None:
        self._subheader_size = subheader_size
        self._data_start = self._buffer.position

    def end_data(self) -> int:
        length = self._buffer.position - self._data_start
        self.completed.append(self.current._replace(subheader=self._subheader_size, data=length))
        self._subheader_size = None
        return length

    def data_length(self) -> int | None:
        """Return the current data field's length, as given or as FL leaves it, or else None."""
        if self.current.data is not None:
            return int(self.current.data)
        total = self.header.fl
        later = (
            [size for e in self.entries[len(self.completed) + 1 :] for size in e[2:]]
            if total
            else []
        )
        if not total or None in later:
            return None
        length = self.origin + total - self._data_start - sum(filter(None, later))
        return length if length >= 0 else None

    def replaced_subheader(self, subheader: Header, offset: int) -> Header:
        """Return the subheader at `offset` in the input, with the trailer's bytes laid over it."""
        if (
            self.verified_trailer is None
            or len(self.verified_trailer.replacement) <= offset - self.origin
        ):
            return subheader
        raw = streaming_header.overlay(
            bytes(subheader), self.verified_trailer.replacement, offset - self.origin
        )
        assert subheader.kind is not None
        if not raw.startswith(tag := TAGS[subheader.kind]):
            raise TrailerMismatch(
                f"the trailer's subheader starts with {raw[: len(tag)]!r}, expected {tag.decode()}"
            )
        try:
            replaced = parse_header(subheader.kind, subheader.version, raw)
        except FormatError as error:
            raise TrailerMismatch(f"the trailer's subheader is broken: {error.message}") from None
        if len(bytes(replaced)) != len(raw):
            raise TrailerMismatch("the trailer changes the length of a subheader already read")
        replaced = with_file(replaced, self.verified_trailer.header, offset - self.origin)
        return with_mask(with_overflow(replaced, overflow_tres(subheader)), mask_of(subheader))

    def subheader_length(self) -> Waiting[int | None]:
        """Return the length of the subheader just read, or None if it ends with its fields."""
        if self.current.subheader is None and self.verified_trailer is None:
            for count in range(1, len(_SUBHEADER_PADDING) + 1):
                yield from self._buffer.wait(count)
                if self._buffer.peek(0, count) != _SUBHEADER_PADDING[:count]:
                    return None
            yield from self._await_trailer()
        return self.current.subheader

    def may_end_here(self, *, strict: bool = False) -> Waiting[bool]:
        """Return whether the next subheader or the input's end could come next.

        With `strict`, a subheader with a malformed field does not count.
        """
        following = self.entries[len(self.completed) + 1 : len(self.completed) + 2]
        if not following:
            return not (yield from self._buffer.wait(1))
        try:
            header = yield from peek_header(self._buffer, following[0].kind, self.first.version)
        except TruncatedError:
            return True
        except FormatError:
            return False
        return not (strict and any(malformed_fields(header)))

    def ends_with_structure(self) -> Waiting[bool]:
        """Return whether the field stops where its structure did, with no fill after that."""
        is_last = len(self.completed) + 1 == len(self.entries)
        return is_last or (yield from self.may_end_here(strict=True))

    def length_by_trailer(self) -> Waiting[int | None]:
        """Hold the input until the trailer arrives, then return the current field's length."""
        if self.verified_trailer is None:
            yield from self._await_trailer()
        return self.data_length()

    def require_length(self) -> Waiting[int]:
        """Return `length_by_trailer`, or raise if no trailer gives the length."""
        length = yield from self.length_by_trailer()
        if length is None:
            raise TruncatedError(
                "the length is all 9s, and the input ends with no trailer to give it",
                field=self.current.data_field,
                offset=self._buffer.fed,
            )
        return length

    def check_patch(self) -> None:
        if self.verified_trailer is None and (prefix := self._state.patched_start):
            self._state.patched_start = None
            self.adopt(Trailer(prefix, streaming_header.replace_header(self.first, prefix)))

    def adopt(self, trailer: Trailer) -> None:
        """Take the true lengths, unless they contradict a boundary already reported."""
        entries = segment_table(trailer.header).entries
        if [e[:2] for e in entries] != [e[:2] for e in self.entries]:
            raise TrailerMismatch("the trailer declares other segments than the first header did")
        claims: list[tuple[str, int | None, int | None]] = [
            ("HL", trailer.header.hl, self._header_size)
        ]
        for claimed, found in zip(entries, self.completed, strict=False):
            claims += [(found.subheader_field, claimed.subheader, found.subheader)]
            claims += [(found.data_field, claimed.data, found.data)]
        if self._subheader_size is not None:
            current = entries[len(self.completed)]
            claims += [(current.subheader_field, current.subheader, self._subheader_size)]
            read = self._buffer.position - self._data_start
            if current.data is not None and current.data < read:
                claims += [(current.data_field, current.data, read)]
        for name, claim, size in claims:
            if claim is not None and claim != size:
                raise TrailerMismatch(
                    f"the trailer gives {claim}, but {size} bytes were read", field=name
                )
        self.verified_trailer = trailer

    def _await_trailer(self) -> Waiting[None]:
        start = self._buffer.position
        # A search that finds nothing has seen all the input, so a second would find nothing too.
        if not self._has_looked_ahead and (found := (yield from self._look_ahead())):
            try:
                self.adopt(found)
            except TrailerMismatch as error:
                error.size = self.origin + (streaming_header.claimed_end(found.header) or 0) - start
                raise
        self._has_looked_ahead = True
        self.check_patch()

    def _look_ahead(self) -> Waiting[Trailer | None]:
        buffer, start = self._buffer, self._buffer.position
        limit = self._options.limits.held_bytes
        spool = self._options.spool()

        def read(low: int, high: int) -> bytes:
            if self.origin + low < start:
                return b""
            spool.seek(self.origin + low - start)
            return spool.read(high - low)

        found, tail = None, b""
        try:
            while not found and buffer.position - start < limit and (yield from buffer.wait(1)):
                chunk = buffer.run(0)[: min(MIB, start + limit - buffer.position)]
                spool.seek(buffer.position - start)
                spool.write(chunk)
                buffer.take(len(chunk))
                recent = tail + chunk
                for match in _TRAILER_END.finditer(recent):
                    end = buffer.position - len(recent) + match.end() - self.origin
                    found = found or streaming_header.find_ending_at(end, self.first, read)
                tail = recent[1 - streaming_header.EDGE :]
        except BaseException:
            spool.close()
            raise
        held = buffer.position - start
        buffer.rewind(start, spool)
        if not found and held == limit:
            error = SpoolLimitExceeded(f"no trailer came within the limit held_bytes = {limit:,}")
            error.size = held
            raise error
        return found


def may_overstate(file: Header, image: Header, length: int) -> bool:
    """Return whether the headers hint that an image's data is shorter than its `length`."""
    table = segment_table(file)
    if file.fl and table.is_complete and file.hl < file.fl < file.hl + table.body_size:
        return True
    if not compression(image.ic).has_fixed_length:
        return False
    sides = (image.nppbv or image.nrows, image.nppbh or image.ncols, image.nbpp)
    counts = (image.nbpr, image.nbpc, len(image.irepband))
    if None in (*sides, *counts):
        return False
    return length > ceil_div(math.prod(filter(None, sides)), 8) * math.prod(filter(None, counts))


def check_same_pixels(sent: Header, true: Header) -> None:
    """Raise if the trailer changes how delivered blocks are read. It may give the height."""
    if bytes(sent) == bytes(true):
        return
    from nitfstream.codecs.layout import BlockLayout

    before, after = BlockLayout.of(sent), BlockLayout.of(true)
    free = {"abpp", "comrat", "pjust"}
    if before.rows is None:
        free |= {"rows", "blocks_down"} if sent.nppbv else {"rows", "blocks_down", "block_height"}
    if replace(before, **{name: getattr(after, name) for name in free}) != after:
        raise TrailerMismatch("the trailer changes the layout of an image already delivered")
