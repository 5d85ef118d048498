"""The shorthand in which the shipped layouts are written.

A string lists fields as `name width [kind]`, with commas between them. A width is a number, the
name of an earlier field, or `*` for the rest of the data. The kind is one of those in `types.py`;
without one, the field is Latin-1 text.
"""

from collections.abc import Callable
from typing import TypeAlias

from nitfstream.format.extensions.layout import ExtensionLayout
from nitfstream.format.fields.table import Field, Item, Repeat, Scope, Size, Tail, When

Part: TypeAlias = str | Item | tuple[Item, ...]
Condition: TypeAlias = Callable[[Scope], object]


def table(*parts: Part) -> tuple[Item, ...]:
    items: list[Item] = []
    for part in parts:
        if isinstance(part, str):
            items += [_field(*entry.split()) for entry in part.split(",")]
        else:
            items += part if isinstance(part, tuple) else [part]
    return tuple(items)


def layout(*parts: Part) -> ExtensionLayout:
    return ExtensionLayout(table(*parts))


def repeat(count: Size, *parts: Part) -> Repeat:
    return Repeat(count, *table(*parts))


def counted(name: str, width: int, *parts: Part) -> tuple[Item, ...]:
    """Return a count field, and the loop that it counts."""
    return Field(name, width, "int"), repeat(name, *parts)


def when(condition: Condition, *parts: Part) -> When:
    return When(condition, *table(*parts))


def tail(*parts: Part) -> Tail:
    return Tail(*table(*parts))


def provided(condition: Condition) -> When:
    """Return an item that rejects data which fails the condition, so the next table is tried."""

    def check(scope: Scope) -> bool:
        if not condition(scope):
            raise ValueError("the data has another form")
        return False

    return When(check)


def equals(name: str, *values: object) -> Condition:
    return lambda scope: scope[name] in values


def given(name: str) -> Condition:
    """Return the condition that a field is neither blank nor zero."""
    return lambda scope: scope[name]


def bit(*numbers: int) -> Condition:
    """Return the condition that one of these bits of EXISTENCE_MASK is set. Bit 0 is lowest."""
    mask = sum(1 << number for number in numbers)
    return lambda scope: scope["existence_mask"] & mask


def triangle(name: str) -> Size:
    """Return the size of the upper triangle of a square matrix whose order a field gives."""
    return lambda scope: int(scope[name] * (scope[name] + 1) // 2)


def sized(length: str, width: int, name: str, kind: str = "latin") -> tuple[Item, ...]:
    """Return a length field, and a field of that many bytes unless the length is zero."""
    return table(f"{length} {width} int", when(given(length), f"{name} {length} {kind}"))


def reserved(name: str, width: int) -> tuple[Item, ...]:
    """Return a length and that many bytes, which later editions of a layout fill with fields."""
    return sized(f"{name}_len", width, name, "bytes")


def _field(name: str, width: str, kind: str = "latin") -> Field:
    if width == "*":
        return Field(name, None, kind)
    return Field(name, int(width) if width.isdigit() else width, kind)


# The display levels of the images that an extension describes.
ASSOCIATED_IMAGES = table(
    "numais 3 int-or-all", when(lambda s: s["numais"] != "ALL", repeat("numais", "aisdlvl 3 int"))
)
