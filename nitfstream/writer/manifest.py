"""The segments that a file is to have, and the file header that declares them.

Invariants:

- A declared segment is either planned, with a subheader, or still to be described. Both kinds have
  a line in the file header, so describing one never changes the header's size.
- Only an overflow DES or a split image adds a line, and both are refused once `is_sealed`.
- `add` makes all its checks before it changes anything, so a refused segment leaves no trace.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from nitfstream import diagnostics
from nitfstream.errors import UnsupportedError, UsageError
from nitfstream.format import streaming_header
from nitfstream.format.clevel import required_level
from nitfstream.format.fields.common import AREAS
from nitfstream.format.header import Header, with_entries
from nitfstream.format.segments import LENGTH_FIELDS, SegmentEntry, SegmentKind
from nitfstream.format.tre import Tre
from nitfstream.format.versions import NITF20, VERSIONS, tables
from nitfstream.writer import headers
from nitfstream.writer.headers import check_marking, check_overlays, check_subheader

_DISPLAY_LEVELS = {
    SegmentKind.IMAGE: "idlvl",
    SegmentKind.GRAPHIC: "sdlvl",
    SegmentKind.SYMBOL: "sdlvl",
    SegmentKind.LABEL: "ldlvl",
}


@dataclass(eq=False)
class Planned:
    """One segment. `length` is None until it is known."""

    header: Header
    length: int | None = None
    data: bytes = b""
    """The data of a DES that the writer adds by itself."""
    is_provisional: bool = False
    """Whether the subheader has late values, and so may change after it has gone out."""

    @property
    def kind(self) -> SegmentKind:
        assert self.header.kind is not None
        return self.header.kind


def file_header(version: str, fields: Mapping[str, Any]) -> Header:
    if version not in VERSIONS:
        raise UsageError(
            f"the version is {version!r}, expected one of {', '.join(VERSIONS)}", field="FVER"
        )
    headers.refuse_computed(fields, None)
    return headers.new_header(
        None, version, {"fhdr": version[:4], "fver": version[4:], **fields}, None
    )


class Manifest:
    """The file header and the planned segments of one file.

    `counts` is how many segments of each kind the caller will write, or None if not declared.
    Headers that are `copied` from another file keep their faults; all others must conform.
    """

    def __init__(
        self,
        header: Header,
        counts: Mapping[SegmentKind, int] | None,
        tres: Iterable[Tre] = (),
        *,
        fixed_level: bool = False,
        least_level: int = 0,
        copied: bool = False,
        inherits_marking: bool = False,
    ) -> None:
        self.version = header.version
        self.kinds = [kind for kind in tables(self.version) if kind]
        self.is_declared = counts is not None
        self.is_sealed = False
        """Set once the header has gone out, after which no segment can be added."""
        self.overflows: list[Planned] = []
        self.trailer: Planned | None = None
        self._planned: dict[SegmentKind, list[Planned]] = {kind: [] for kind in self.kinds}
        self._counts = dict(counts or {})
        self._unplanned = dict(self._counts)
        self._declared_lengths: list[SegmentEntry] = []
        self._fixed_level, self._least_level = fixed_level, least_level
        self.is_copied = copied
        self._inherits_marking = inherits_marking
        self._levels: set[int] = set()
        if not copied:
            check_marking(header, is_inherited=inherits_marking)
        for kind, count in self._counts.items():
            if count and kind not in self.kinds:
                raise UsageError(f"{self.version} has no {kind} segments")
            if not 0 <= count <= 999:
                raise UsageError(
                    f"the count of {kind} segments is {count}, expected 0 to 999",
                    field=_number_field(kind),
                )
        self.header, overflows = self._with_tres(header, tres, 0)
        self.overflows += overflows

    def new_header(self, kind: SegmentKind, fields: Mapping[str, Any]) -> Header:
        """Build a subheader. A displayed segment goes on top of all those so far."""
        if level := _DISPLAY_LEVELS.get(kind):
            fields = {level: max(self._levels, default=0) + 1, **fields}
        return headers.new_header(kind, self.version, fields, self.header)

    def add(self, parts: list[Planned], tres: Iterable[Tre] = ()) -> None:
        """Take one of the caller's segments, which may be several in the file."""
        kind = parts[0].kind
        if self.is_declared and not self._unplanned.get(kind):
            count = self._counts.get(kind, 0)
            raise UsageError(
                f"only {count} {kind} segments were declared", field=_number_field(kind)
            )
        if len(self._planned[kind]) + len(parts) > 999:
            raise UsageError(f"a file holds at most 999 {kind} segments", field=_number_field(kind))
        header, overflows = self._with_tres(parts[0].header, tres, len(self._planned[kind]) + 1)
        if overflows:
            self.check_room_for_overflow(kind)
        if len(parts) > 1:
            self._check_unsealed(kind, "it must be split into several", "NUMI")
        for part in parts:
            self.check_length(kind, part.length)
        self._check_subheader(header)
        self._check_declared_length(header)
        if not self.is_copied:
            number = len(self._planned[kind])
            check_marking(header, number, is_inherited=self._inherits_marking)
            check_subheader(header, number, self.header)
        self._claim_levels(parts)
        parts[0].header = header
        self.overflows += overflows
        self._planned[kind] += parts
        if self.is_declared:
            self._unplanned[kind] -= 1

    def set_tres(self, tres: Iterable[Tre]) -> None:
        """Give the file header other TREs. It must not be sealed, nor have any in a DES."""
        self.header, overflows = self._with_tres(self.header, tres, 0)
        self.overflows += overflows

    def check_room_for_overflow(self, kind: SegmentKind) -> None:
        self._check_unsealed(kind, "its TREs overflow into a DES", "NUMDES")

    def reserve_overflow(self, header: Header, item: int) -> tuple[Header, Planned]:
        """Return the header linked to an overflow DES of unknown length, and that DES."""
        area = AREAS[header.kind][-1]
        if not (number := getattr(header, area.overflow)):
            self.overflows.append(Planned(headers.overflow_header(area, item, header)))
            number = len(self.overflows)
            fields = headers.area_fields(area, header.stored(area.data) or b"", number)
            header = header._replace(**fields)
        des = self.overflows[number - 1]
        des.length = None
        return header, des

    def declare_lengths(self, entries: list[SegmentEntry]) -> None:
        """Give the lengths of the declared segments ahead of their subheaders. CLEVEL stays."""
        self._declared_lengths, self._fixed_level = entries, True

    def planned(self, kind: SegmentKind) -> list[Planned]:
        """Return the segments of a kind in file order.

        Overflow DESs come first, since their numbers are needed earliest.
        """
        if kind != SegmentKind.DES:
            return self._planned[kind]
        return [*self.overflows, *self._planned[kind], *([self.trailer] if self.trailer else [])]

    def unwritten(self, kind: SegmentKind, written: set[Planned]) -> int:
        return self._unplanned.get(kind, 0) + len(set(self._planned[kind]) - written)

    def check_written(self, kinds: Iterable[SegmentKind], written: set[Planned]) -> None:
        for kind in kinds:
            if missing := self.unwritten(kind, written):
                raise UsageError(
                    f"{missing} of the declared {kind} segments have not been written; "
                    f"they go in the order {', '.join(self.kinds)}",
                    field=_number_field(kind),
                )

    def check_overlays(self) -> None:
        """Check display and attachment levels, once every segment has been described."""
        if not self.is_copied and not any(self._unplanned.values()):
            check_overlays([p.header for p in parts] for parts in self._planned.values())

    def check_length(self, kind: SegmentKind, length: int | None) -> None:
        name = LENGTH_FIELDS[kind].data
        most = headers.longest(self.version, name)
        if length is not None and not (0 if self.is_copied else 1) <= length <= most:
            raise UsageError(
                f"the data has {length:,} bytes, expected 1 to {most:,}", field=name.upper()
            )

    def add_trailer(self, reach: int) -> None:
        """Declare a trailer that replaces the header and `reach` bytes more."""
        self.trailer = Planned(self.new_header(SegmentKind.DES, {"desid": streaming_header.DESID}))
        self.trailer.length = len(bytes(self.current_header())) + reach + 2 * streaming_header.EDGE

    def current_header(self) -> Header:
        """Return the file header, with every length that is known by now."""
        header = with_entries(self.header, self._entries())
        if self._fixed_level:
            return header
        return header._replace(clevel=max(self._least_level, self.needed_level(header)))

    def check_level(self, header: Header) -> None:
        """Warn if the caller's CLEVEL is too low for the finished file."""
        if not self.is_copied and (fault := self.level_fault(header)):
            diagnostics.warn(fault)

    def level_fault(self, header: Header) -> str | None:
        """Return the message for a CLEVEL that is too low, or None. NITF 2.0 is not judged."""
        if self.version != NITF20 and header.clevel < (needed := self.needed_level(header)):
            return f"CLEVEL is {header.clevel}, but this file needs {needed} (2500C 5.9)"
        return None

    def needed_level(self, header: Header) -> int:
        planned = [part for kind in self.kinds for part in self.planned(kind)]
        subheaders, lengths = [p.header for p in planned], [p.length for p in planned]
        return required_level(self.version, subheaders, lengths, header.fl)

    def _check_unsealed(self, kind: SegmentKind, why: str, field: str) -> None:
        if self.is_sealed:
            raise UsageError(
                f"the file header has gone out with no room for this {kind}, as {why}; "
                "describe the segments up front, or declare no counts",
                field=field,
            )

    def _entries(self) -> Iterator[SegmentEntry]:
        for kind in self.kinds:
            sizes: list[tuple[int | None, int | None]]
            sizes = [(len(bytes(part.header)), part.length) for part in self.planned(kind)]
            before = len(sizes) - (kind == SegmentKind.DES and self.trailer is not None)
            declared = [entry[2:] for entry in self._declared_lengths if entry.kind == kind][
                before:
            ]
            sizes[before:before] = declared or [(None, None)] * self._unplanned.get(kind, 0)
            yield from (SegmentEntry(kind, number, *pair) for number, pair in enumerate(sizes))

    def _with_tres(
        self, header: Header, tres: Iterable[Tre], item: int
    ) -> tuple[Header, list[Planned]]:
        header, rest = headers.place_tres(header, tres, len(self.overflows) + 1)
        return header, [
            Planned(headers.overflow_header(area, item, header), len(data), data)
            for area, data in rest
        ]

    def _check_subheader(self, header: Header) -> None:
        assert header.kind is not None
        name = LENGTH_FIELDS[header.kind].subheader
        if len(bytes(header)) > (most := headers.longest(self.version, name)):
            raise UsageError(
                f"the subheader has {len(bytes(header)):,} bytes; at most {most:,} fit",
                field=name.upper(),
            )

    def _check_declared_length(self, header: Header) -> None:
        assert header.kind is not None
        key, size = (header.kind, len(self._planned[header.kind])), len(bytes(header))
        for entry in self._declared_lengths if self.is_sealed else ():
            if entry[:2] == key and entry.subheader != size:
                raise UnsupportedError(
                    f"the subheader has {size:,} bytes, but the file header has gone out with the "
                    f"input's {entry.subheader:,}; write to a path",
                    field=LENGTH_FIELDS[header.kind].subheader.upper(),
                )

    def _claim_levels(self, parts: list[Planned]) -> None:
        if name := _DISPLAY_LEVELS.get(parts[0].kind):
            levels = {getattr(part.header, name) or 0 for part in parts}
            if not self.is_copied and (taken := levels & self._levels):
                raise UsageError(
                    f"the display level {min(taken)} is the level of another segment (2500C 5.3.2)",
                    field=name.upper(),
                )
            self._levels |= levels


def _number_field(kind: SegmentKind) -> str:
    return LENGTH_FIELDS[kind].number.upper()
