"""Writes bytes by a table. A value that does not fit its field is an error, and is never cut."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any, NamedTuple

from nitfstream.errors import UsageError, suggestion
from nitfstream.format.fields.decode import Record, Walk, label
from nitfstream.format.fields.table import (
    Field,
    Nonstandard,
    Repeat,
    Table,
    Tail,
    When,
    fields_of,
    plan_of,
    resolve,
    rule_of,
)
from nitfstream.format.fields.types import Length

_MISSING: Any = object()


def build(table: Table, values: Mapping[str, Any], base: Record | None = None) -> bytes:
    """Encode `values`; a field inside a loop takes a sequence, with a value for each pass.

    Fields not given keep their bytes from `base`, or else take their default. A field that only
    counts or measures others is worked out from them.
    """
    builder = _Builder(table, values, base)
    builder.write(table)
    builder.refuse_unused()
    return bytes(builder.output)


def unknown_field(name: str, hint: str) -> UsageError:
    message = f"{name!a} cannot be set, as there is no such field here{hint}"
    return UsageError(message, field=name.upper())


class _Measured(NamedTuple):
    """A field whose size another gives: as a loop's count, or else as its width."""

    field: Field
    depth: int  # How many loops enclose that count or width.
    is_count: bool


class _Builder(Walk):
    """Walks a table, and encodes each field as the walk reaches it."""

    def __init__(self, table: Table, values: Mapping[str, Any], base: Record | None) -> None:
        self.output = bytearray()
        super().__init__(self.output)
        self._values = values
        self._base = base
        self._stored: dict[str, Any] = {}
        self._used: set[str] = set()
        self._measures: dict[str, list[_Measured]] = {}
        for name, measured in _measures(table, 0):
            self._measures.setdefault(name, []).append(measured)
        _refuse_unknown(values, [field.name for field in fields_of(table)])

    def write(self, table: Table) -> None:
        for item in table:
            if isinstance(item, Field):
                start = self.position
                self.output += self._encode(item, self._width(item))
                self.position = len(self.output)
                self.frames[-1][item.name] = (item, start, self.position)
            elif isinstance(item, When):
                if self._includes(item):
                    self.write(item.items)
            else:
                self._check_lengths(item)
                for _ in self.passes(item):
                    self.write(item.items)

    def refuse_unused(self) -> None:
        for name, value in self._values.items():
            if name not in self._used and not _is_empty(value):
                raise UsageError(
                    f"{name.upper()} is set, but the values of other fields leave this one out",
                    field=name.upper(),
                )

    def _width(self, field: Field) -> int:
        if field.width is not None:
            return resolve(field.width, self)
        value = self._given(field.name)
        return field.kind.size(value) if isinstance(value, Sized) else 0

    def _includes(self, group: When) -> bool:
        if isinstance(group, Tail):
            names = [field.name for field in fields_of(group.items)]
            was_there = isinstance(self._kept(names[0]), bytes)
            return was_there or any(name in self._values for name in names)
        if isinstance(group, Nonstandard):
            was_there = isinstance(self._kept(next(fields_of(group.items)).name), bytes)
            return was_there and bool(group.condition(self))
        return bool(group.condition(self))

    def _encode(self, field: Field, width: int) -> bytes:
        self._used.add(field.name)
        value = self._given(field.name)
        if value is _MISSING:
            value = self._measured(field.name)
        if value is _MISSING:
            kept = self._kept(field.name)
            if isinstance(kept, bytes) and len(kept) == width:
                return kept
            counts_nothing = field.name in self._measures and not rule_of(field).is_required
            value = 0 if counts_nothing and field.default is None else None
        try:
            return _encode(field, value, width)
        except (ValueError, TypeError, OverflowError, AttributeError) as error:
            name = label(field, self.index)
            raise UsageError(f"{name} is {_shown(value)}, {error}", field=name) from None

    def _given(self, name: str) -> Any:
        return self._at_index(self._values.get(name, _MISSING))

    def _kept(self, name: str) -> Any:
        if self._base is None:
            return _MISSING
        if name not in self._stored:
            self._stored[name] = self._base.stored(name)
        return self._at_index(self._stored[name])

    def _at_index(self, value: Any) -> Any:
        for count in self.index:
            if not isinstance(value, Sized) or count >= len(value):
                return _MISSING
            value = value[count]  # type: ignore[index]
        return value

    def _measured(self, name: str) -> Any:
        for field, depth, is_count in self._measures.get(name, ()):
            value = self._given(field.name)
            for _ in range(depth - len(self.index)):  # One size serves every pass of these loops.
                value = _first(value)
            if isinstance(value, Sized):
                return len(value) if is_count else field.kind.size(value)
        return _MISSING

    def _check_lengths(self, loop: Repeat) -> None:
        count = resolve(loop.count, self)
        for name in plan_of(loop).names:
            column = self._given(name)
            if column is _MISSING or column is None:
                continue
            if isinstance(column, str) or not isinstance(column, Sized) or len(column) != count:
                raise UsageError(
                    f"{name.upper()} is {_shown(column)}, expected a sequence of {count} values",
                    field=name.upper(),
                )


def _encode(field: Field, value: Any, width: int) -> bytes:
    """Return a value's bytes. A ValueError has the clause that follows "FIELD is VALUE,"."""
    rule = rule_of(field)
    if value is None and not isinstance(field.kind, Length):
        value = field.default
        if value is None and not rule.is_required:
            return bytes(width) if field.kind.binary else b" " * width
        if value is None:
            raise ValueError("but the field needs a value")
    raw = field.kind.encode(value, width)
    if len(raw) != width:
        choices = isinstance(value, str) and rule.violation(value)
        fault = f"which takes {len(raw)} bytes; the field has {width}"
        raise ValueError(f"{fault}; {choices}" if choices else fault)
    if rule.is_required and rule.is_blank(raw):
        raise ValueError("but the field may not be blank")
    if violation := rule.violation(field.kind.value(raw)):
        raise ValueError(violation)
    return raw


def _measures(table: Table, depth: int) -> Iterator[tuple[str, _Measured]]:
    """Yield the name of each count or width field, with a field whose size it gives."""
    for item in table:
        if isinstance(item, Field):
            if isinstance(item.width, str):
                yield item.width.lower(), _Measured(item, depth, is_count=False)
            continue
        if isinstance(item, Repeat) and isinstance(item.count, str):
            for field in fields_of(item.items):
                yield item.count.lower(), _Measured(field, depth, is_count=True)
        yield from _measures(item.items, depth + isinstance(item, Repeat))


def _shown(value: object) -> str:
    text = ascii(value)
    return text if len(text) <= 60 else text[:57] + "..."


def _first(column: Any) -> Any:
    values = column if isinstance(column, Iterable) else ()
    return next((value for value in values if value is not None), _MISSING)


def _refuse_unknown(values: Mapping[str, Any], names: Sequence[str]) -> None:
    for name in values.keys() - names:
        raise unknown_field(name, suggestion(name, names))


def _is_empty(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_is_empty, value))
    return value is None or (isinstance(value, Sized) and not len(value))
