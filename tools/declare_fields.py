"""Writes the declarations from which type checkers and editors know the header fields.

Run `python tools/declare_fields.py` after changing a header table or a field's meaning.
"""

import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from nitfstream.format.fields import nitf20, nitf21, types
from nitfstream.format.fields.descriptions import descriptions
from nitfstream.format.fields.table import Field, Repeat, Table, rule_of
from nitfstream.format.segments import TAGS, SegmentKind
from nitfstream.writer.headers import computed_fields

PACKAGE = Path(__file__).resolve().parents[1] / "nitfstream"
NOTICE = "# Made by tools/declare_fields.py from the field tables. Change those, and run it again."

# The type that a kind of field is read as, and those that it is written from. Subclasses first.
TYPES = (
    (types.Text, "str", "str"),
    (types.Integer, "int", "int"),
    (types.Date, "Timestamp", "date | str"),
    (types.Location, "tuple[int, int]", "Sequence[int]"),
    (types.Colour, "tuple[int, int, int]", "Sequence[int]"),
    (types.Bytes, "bytes", "bytes | str"),
)

KEYWORD_CLASSES = {
    "FileFields": [None],
    "ImageFields": [SegmentKind.IMAGE],
    "GraphicFields": [SegmentKind.GRAPHIC, SegmentKind.SYMBOL],
    "LabelFields": [SegmentKind.LABEL],
    "TextFields": [SegmentKind.TEXT],
    "DesFields": [SegmentKind.DES],
    "ResFields": [SegmentKind.RES],
}

HEADER_OPENING = f"""{NOTICE}

from typing import Any, Final, TypeAlias

from nitfstream.format.fields.types import Timestamp

# A field that a sound, finished file always fills is None only in a faulty or unfinished one.
# With this in place of None, a caller may test for that but does not have to.
MaybeNone: TypeAlias = Any

class HeaderFields:
"""

KEYWORDS_OPENING = f'''"""The header fields that the writer takes as keywords, by kind of header."""

{NOTICE}

from collections.abc import Iterable, Sequence
from datetime import date
from typing import TypedDict
'''


class Occurrence(NamedTuple):
    """A field in one table, with the number of loops around it."""

    field: Field
    loops: int
    is_conditional: bool
    meaning: str

    @property
    def types(self) -> tuple[str, str]:
        return next(
            (read, given) for kind, read, given in TYPES if isinstance(self.field.kind, kind)
        )

    @property
    def read_type(self) -> str:
        is_filled = rule_of(self.field).is_required or self.field.kind.binary
        text = self.types[0]
        if self.is_conditional or not is_filled:
            text += " | None"
        elif not self.field.kind.binary:
            text += " | MaybeNone"
        return "tuple[" * self.loops + text + ", ...]" * self.loops

    @property
    def given_type(self) -> str:
        if self.field.name == "lutd":
            return "Sequence[Sequence[Iterable[int]]] | None"
        return "Sequence[" * self.loops + f"{self.types[1]} | None" + "] | None" * self.loops


def walk(
    table: Table, loops: int = 0, is_conditional: bool = False
) -> Iterator[tuple[Field, int, bool]]:
    for item in table:
        if isinstance(item, Field):
            yield item, loops, is_conditional
        elif isinstance(item, Repeat):
            yield from walk(item.items, loops + 1, is_conditional)
        else:
            yield from walk(item.items, loops, is_conditional=True)


def occurrences(header_kinds: Iterable[SegmentKind | None]) -> dict[str, list[Occurrence]]:
    """By name. The first of each is that of the latest version and of the commonest header."""
    found: dict[str, list[Occurrence]] = {}
    for kind in header_kinds:
        phrases = descriptions(kind)
        for tables in (nitf21.TABLES, nitf20.TABLES):
            for field, *place in walk(tables.get(kind, ())):
                found.setdefault(field.name, []).append(
                    Occurrence(field, *place, phrases[field.name])
                )
    return found


def declaration(name: str, annotation: str, meaning: str) -> str:
    return textwrap.indent(f'{name}: {annotation}\n"""{meaning}."""\n', "    ")


def header_declarations() -> str:
    lines = [HEADER_OPENING]
    for name, (first, *others) in occurrences([None, *SegmentKind]).items():
        # Where one name has two shapes, as NELUT has, only the caller knows which it gets.
        is_uniform = all(other.loops == first.loops for other in others)
        annotation = first.read_type if is_uniform else f"{first.read_type} | Any"
        lines.append(declaration(name, f"Final[{annotation}]", first.meaning))
    return "".join(lines)


def keyword_declarations() -> str:
    lines = [KEYWORDS_OPENING]
    for class_name, header_kinds in KEYWORD_CLASSES.items():
        kind = header_kinds[0]
        left_out = {*computed_fields(kind), *([TAGS[kind].decode().lower()] if kind else [])}
        lines.append(f"\n\nclass {class_name}(TypedDict, total=False):\n")
        for name, (first, *_) in occurrences(header_kinds).items():
            if name not in left_out:
                lines.append(declaration(name, first.given_type, first.meaning))
    return "".join(lines)


def generated() -> dict[Path, str]:
    return {
        PACKAGE / "format" / "fields" / "declared.pyi": header_declarations(),
        PACKAGE / "writer" / "declared.py": keyword_declarations(),
    }


if __name__ == "__main__":
    for path, text in generated().items():
        path.write_text(text)
