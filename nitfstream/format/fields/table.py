"""The declarative form of every header, TRE and DES layout.

A table is a sequence of `Field`, `Repeat` and `When`. `decode.py` reads bytes by it and
`encode.py` writes them. Counts, widths and conditions see earlier fields through a `Scope`.
"""

import re
from collections.abc import Callable, Container, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

from nitfstream.errors import UsageError
from nitfstream.format.fields.types import FieldType, field_type_named


class Scope(Protocol):
    """The fields before the current one, as a count, width or condition sees them."""

    def __getitem__(self, name: str) -> Any:
        """Return the latest value of a field, looking outwards from the innermost loop."""

    @property
    def index(self) -> tuple[int, ...]:
        """The current pass of each enclosing loop, from 0, outermost first."""

    @property
    def remaining(self) -> int:
        """The number of bytes not read yet. It is valid only once all of them have arrived."""


Size: TypeAlias = int | str | Callable[[Scope], int]
"""A number, the name of the earlier field that holds it, or a function of earlier fields."""


class FieldRule:
    """The values that a field may hold."""

    __slots__ = ("_type", "allowed", "is_required")

    def __init__(self, type: FieldType, allowed: Container[Any] | None, is_required: bool) -> None:
        self._type = type
        self.allowed = allowed
        self.is_required = is_required

    def is_blank(self, raw: bytes) -> bool:
        return not self._type.binary and not raw.strip(b" ")

    def violation(self, value: Any) -> str | None:
        """Return why the standard does not allow this value, or None if it does."""
        if value is None or self.allowed is None or value in self.allowed:
            return None
        if isinstance(self.allowed, range):
            return f"expected {self.allowed.start} to {self.allowed.stop - 1}"
        if isinstance(self.allowed, tuple):
            return f"expected one of {', '.join(map(str, self.allowed))}"
        return "but the value is not allowed here"


class Field:
    """One field in the layout of a TRE or a DES.

    Args:
        name: Its key in `fields`, which is taken in lower case.
        width: Its size in bytes: a number, the name of an earlier field, or a function of the
            earlier fields. None takes the rest of the data.
        kind: How the value is stored, such as "text", "int", ".2f", "uint" or "bytes".
        default: What is written when no value is given. Without one, the field is blank.
        allowed: The values that may be written, if not all may.
        required: Whether a blank is a fault.

    Raises:
        UsageError: The width is negative, or the kind is unknown.

    Examples:
        >>> from nitfstream import Field, Tre, register_tre
        >>> register_tre("ACMEA", [Field("ship", 8), Field("knots", 4, ".1f")])
        >>> Tre("ACMEA", b"Beagle  07.5").fields
        {'ship': 'Beagle', 'knots': 7.5}
    """

    __slots__ = ("_rule", "default", "kind", "name", "width")

    def __init__(
        self,
        name: str,
        width: Size | None,
        kind: str = "text",
        *,
        default: Any = None,
        allowed: Container[Any] | None = None,
        required: bool = False,
    ) -> None:
        if isinstance(width, int) and width < 0:
            message = f"{name.upper()} has a width of {width}, expected at least 0"
            raise UsageError(message, field=name.upper())
        self.name = name.lower()
        self.width = width
        self.kind = field_type_named(kind)
        self.default = default
        self._rule = FieldRule(self.kind, allowed, required)


def rule_of(field: Field) -> FieldRule:
    return field._rule  # noqa: SLF001


class LoopPlan(NamedTuple):
    """The facts about one pass of a loop that do not depend on the data."""

    names: tuple[str, ...]
    spans: list[tuple[Field, int, int]]
    """Where each field starts and stops. Empty if that depends on a value."""
    stride: int
    """The size of a pass, or 0 if that depends on a value."""


class Repeat:
    """A loop in a layout. Each field in it reads as a tuple, with a value for each pass.

    Args:
        count: A number, the name of an earlier field, or a function of the earlier fields.
        *items: The fields, loops and conditions of one pass.

    Examples:
        >>> from nitfstream import Field, Repeat, Tre, register_tre
        >>> register_tre("ACMEA", [Field("n", 1, "int"), Repeat("n", Field("depth", 3, "int"))])
        >>> Tre("ACMEA", b"2010025").fields
        {'n': 2, 'depth': (10, 25)}
    """

    __slots__ = ("_plan", "count", "items")

    def __init__(self, count: Size, *items: "Item") -> None:
        self.count = count
        self.items = items
        names = tuple(dict.fromkeys(field.name for field in fields_of(items)))
        spans = _fixed_spans(items)
        self._plan = LoopPlan(names, spans, spans[-1][2] if spans else 0)


def plan_of(loop: Repeat) -> LoopPlan:
    return loop._plan  # noqa: SLF001


class When:
    """A part of a layout that is present only under a condition.

    Args:
        condition: A function that is given the earlier fields, by name.
        *items: The fields, loops and conditions that are present if it returns true.

    Examples:
        >>> from nitfstream import Field, Tre, When, register_tre
        >>> lit = When(lambda scope: scope["state"] == "ON", Field("watts", 3, "int"))
        >>> register_tre("ACMEA", [Field("state", 3), lit])
        >>> Tre("ACMEA", b"ON 060").fields, Tre("ACMEA", b"OFF").fields
        ({'state': 'ON', 'watts': 60}, {'state': 'OFF'})
    """

    __slots__ = ("condition", "items")

    def __init__(self, condition: Callable[[Scope], object], *items: "Item") -> None:
        self.condition = condition
        self.items = items


class Tail(When):
    """Items that may be left off the end: read if bytes remain, written if one has a value."""

    __slots__ = ()

    def __init__(self, *items: "Item") -> None:
        super().__init__(lambda scope: scope.remaining, *items)


class Lookahead(NamedTuple):
    """A pattern that the next `size` bytes must match. `field` is named if input ends there."""

    size: int
    pattern: re.Pattern[bytes]
    field: str


class Nonstandard(When):
    """Items that some producers write where the standard has none.

    The items are read if all the `lookaheads` match, and are never written afresh. The patterns
    are tried in turn, so that a sound header is not kept waiting for bytes beyond its end.
    """

    __slots__ = ("lookaheads",)

    def __init__(
        self, condition: Callable[[Scope], object], lookaheads: Sequence[Lookahead], *items: "Item"
    ) -> None:
        super().__init__(condition, *items)
        self.lookaheads = lookaheads


Item: TypeAlias = Field | Repeat | When
Table: TypeAlias = Sequence[Item]


def items_of(table: Table) -> Iterator[Item]:
    """Yield every item of a table, nested ones included, in file order."""
    for item in table:
        yield item
        if not isinstance(item, Field):
            yield from items_of(item.items)


def fields_of(table: Table) -> Iterator[Field]:
    return (item for item in items_of(table) if isinstance(item, Field))


def _fixed_spans(table: Table) -> list[tuple[Field, int, int]]:
    """Return where each field starts and stops, or nothing if that depends on a value."""
    spans, position = [], 0
    for item in table:
        if not (isinstance(item, Field) and isinstance(item.width, int)):
            return []
        spans.append((item, position, position := position + item.width))
    return spans


def resolve(size: Size | None, scope: Scope) -> int:
    """Return the number that a count or width stands for. None is the rest of the data."""
    if isinstance(size, int):
        return size
    if size is None:
        return scope.remaining
    return int(scope[size.lower()] or 0) if isinstance(size, str) else size(scope)
