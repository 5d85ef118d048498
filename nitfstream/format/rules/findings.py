"""`Finding`, and the helpers with which rules make and collect findings.

A message is a whole sentence that names its own subject, because the writer raises the same text as
an error.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Literal, TypeAlias

from nitfstream.format.fields.decode import field_map, label
from nitfstream.format.header import Header
from nitfstream.format.segments import SegmentKind
from nitfstream.format.versions import NITF20
from nitfstream.frozen import frozen

Severity: TypeAlias = Literal["error", "warning"]

FILE_HEADER = "file header"
_MOST_ALIKE = 100

_TABLES = {
    None: "A-1",
    SegmentKind.IMAGE: "A-3",
    SegmentKind.GRAPHIC: "A-5",
    SegmentKind.TEXT: "A-6",
    SegmentKind.DES: "A-8",
    SegmentKind.RES: "A-9",
}


@frozen
class Finding:
    """One departure from the standard, as `validate` reports it.

    Attributes:
        severity: "error" if the file breaks a clause, or "warning" if it is only irregular.
        offset: The first byte of the field, counted from the start of the input.
        segment: "file header", or a kind and a number such as "image 0".
        field: The standard's name for the field, the tag of a TRE, or None.
        message: A sentence that says what the file has, and what was expected.
        clause: The standard, and its clause or table.

    Examples:
        >>> import io, nitfstream
        >>> nitfstream.write(file := io.BytesIO(), [[1.0]])
        >>> (finding,) = nitfstream.validate(file.getvalue().replace(b"BF01", b"BF02"))
        >>> finding.severity, finding.field, finding.offset
        ('error', 'STYPE', 11)
    """

    severity: Severity
    offset: int
    segment: str
    field: str | None
    message: str
    clause: str

    def __str__(self) -> str:
        place = ", ".join(filter(None, (self.segment, self.field, f"byte {self.offset}")))
        return f"{self.severity}: {place}: {self.message} [{self.clause}]"


Findings: TypeAlias = Iterator[Finding]


@frozen
class HeaderPart:
    """A header with its place in the input, from which a rule makes findings.

    `length` is that of the segment's data field, once the field is complete.
    """

    header: Header
    offset: int
    index: int = 0
    length: int | None = None

    @property
    def name(self) -> str:
        return f"{self.header.kind} {self.index}" if self.header.kind else FILE_HEADER

    @property
    def is_legacy(self) -> bool:
        return self.header.version == NITF20

    @property
    def table(self) -> str:
        """The clause that defines this header's fields."""
        return "2500A" if self.is_legacy else f"2500C table {_TABLES[self.header.kind]}"

    @cached_property
    def offsets(self) -> dict[str, int]:
        """The offset of each field in the input, by the field's label."""
        spans = field_map(self.header).spans()
        return {label(field, passes): self.offset + start for field, passes, start, _ in spans}

    def error(self, field: str, message: str, clause: str | None = None) -> Finding:
        field = field.upper()
        offset = self.offsets.get(field, self.offset)
        return Finding("error", offset, self.name, field, message, clause or self.table)

    def warning(self, field: str, message: str, clause: str | None = None) -> Finding:
        return replace(self.error(field, message, clause), severity="warning")


class FindingCollector:
    """Collects findings. Beyond 100 of one kind it only counts, so that memory stays flat."""

    def __init__(self) -> None:
        self._kept: list[Finding] = []
        self._counts: Counter[tuple[str, ...]] = Counter()
        self._first_unlisted: dict[tuple[str, ...], Finding] = {}

    def add(self, findings: Iterable[Finding]) -> None:
        for each in findings:
            kind = (
                each.severity,
                each.segment,
                (each.field or "").rstrip("0123456789"),
                each.clause,
            )
            self._counts[kind] += 1
            if self._counts[kind] <= _MOST_ALIKE:
                self._kept.append(each)
            else:
                self._first_unlisted.setdefault(kind, each)

    def in_file_order(self) -> list[Finding]:
        summaries = [
            replace(
                each,
                message=f"{self._counts[kind] - _MOST_ALIKE:,} more like the one before follow",
            )
            for kind, each in self._first_unlisted.items()
        ]
        return sorted(self._kept + summaries, key=lambda each: each.offset)


def mismatch(subject: str, found: object, *expected: object) -> str:
    """Return a sentence such as "NBANDS is 2, expected 1 or 3". None stands for a blank field."""
    *others, last = ("blank" if value is None else str(value) for value in expected)
    choices = f"{', '.join(others)} or {last}" if others else last
    return f"{subject} is {'blank' if found is None else ascii(found)}, expected {choices}"
