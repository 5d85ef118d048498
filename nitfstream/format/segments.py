"""The kinds of segment, and the table of their lengths in the file header."""

from enum import StrEnum
from typing import NamedTuple


class SegmentKind(StrEnum):
    """The kinds of segment, in the order in which a file holds them.

    Symbols and labels exist only in NITF 2.0, and graphics only after it.

    Examples:
        >>> import nitfstream
        >>> nitfstream.SegmentKind.IMAGE == "image"
        True
    """

    IMAGE = "image"
    GRAPHIC = "graphic"
    SYMBOL = "symbol"
    LABEL = "label"
    TEXT = "text"
    DES = "des"
    RES = "res"


OVERLAID = SegmentKind.GRAPHIC, SegmentKind.SYMBOL, SegmentKind.LABEL
"""The kinds that are drawn over the images."""


class LengthFields(NamedTuple):
    """The names of the file header's count and length fields for one kind of segment."""

    number: str
    subheader: str
    data: str


LENGTH_FIELDS = {
    SegmentKind.IMAGE: LengthFields("numi", "lish", "li"),
    SegmentKind.GRAPHIC: LengthFields("nums", "lssh", "ls"),
    SegmentKind.SYMBOL: LengthFields("nums", "lssh", "ls"),
    SegmentKind.LABEL: LengthFields("numl", "llsh", "ll"),
    SegmentKind.TEXT: LengthFields("numt", "ltsh", "lt"),
    SegmentKind.DES: LengthFields("numdes", "ldsh", "ld"),
    SegmentKind.RES: LengthFields("numres", "lresh", "lre"),
}

TAGS = {
    SegmentKind.IMAGE: b"IM",
    SegmentKind.GRAPHIC: b"SY",
    SegmentKind.SYMBOL: b"SY",
    SegmentKind.LABEL: b"LA",
    SegmentKind.TEXT: b"TE",
    SegmentKind.DES: b"DE",
    SegmentKind.RES: b"RE",
}


class SegmentEntry(NamedTuple):
    """One segment's line in the file header. An unknown length is None."""

    kind: SegmentKind
    number: int
    subheader: int | None
    data: int | None

    def __str__(self) -> str:
        return f"{self.kind} {self.number}"

    @property
    def subheader_field(self) -> str:
        return f"{LENGTH_FIELDS[self.kind].subheader.upper()}{self.number + 1:03}"

    @property
    def data_field(self) -> str:
        return f"{LENGTH_FIELDS[self.kind].data.upper()}{self.number + 1:03}"


class SegmentTable(NamedTuple):
    """The lengths in a file header."""

    entries: tuple[SegmentEntry, ...]
    """The segments that the header declares, in file order."""
    is_complete: bool
    """True if every length is given, FL and HL among them."""
    body_size: int
    """The sum of the segments' lengths that are given."""
