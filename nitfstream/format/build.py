"""Writing bytes by a table. A value that does not fit its field is an error, never cut."""

import difflib
from collections.abc import Mapping, Sequence, Sized
from typing import Any

from nitfstream.errors import UsageError
from nitfstream.format.kinds import Length
from nitfstream.format.record import Record, Walk, label
from nitfstream.format.table import Field, Repeat, Table, When, fields_of, items_of, resolve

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


class _Builder(Walk):
    def __init__(self, table: Table, values: Mapping[str, Any], base: Record | None) -> None:
        self.output = bytearray()
        super().__init__(self.output)
        self._values = values
        self._base = base
        self._stored: dict[str, Any] = {}
        self._used: set[str] = set()
        self._measures = _measures(table)
        _refuse_unknown(values, [field.name for field in fields_of(table)])

    def write(self, table: Table) -> None:
        for item in table:
            if isinstance(item, Field):
                start = self.position
                self.output += self._encode(item, resolve(item.width, self))
                self.position = len(self.output)
                self.frames[-1][item.name] = (item, start, self.position)
            elif isinstance(item, When):
                if item.condition(self):
                    self.write(item.items)
            else:
                self._check_lengths(item)
                for _ in self.passes(item):
                    self.write(item.items)

    def refuse_unused(self) -> None:
        for name, value in self._values.items():
            if name not in self._used and not _is_empty(value):
                raise UsageError(
                    "the values of other fields leave this one out", field=name.upper()
                )

    def _encode(self, field: Field, width: int) -> bytes:
        self._used.add(field.name)
        value = self._given(field.name)
        if value is _MISSING:
            value = self._measured(field.name)
        if value is _MISSING:
            kept = self._kept(field.name)
            if isinstance(kept, bytes) and len(kept) == width:
                return kept
            value = None
        try:
            return _encode(field, value, width)
        except (ValueError, TypeError, OverflowError, AttributeError) as error:
            shown = ascii(value)
            shown = shown if len(shown) <= 60 else shown[:57] + "..."
            raise UsageError(f"got {shown}, {error}", field=label(field, self.index)) from None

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
        for measured in self._measures.get(name, ()):
            if isinstance(value := self._given(measured), Sized):
                return len(value)
        return _MISSING

    def _check_lengths(self, loop: Repeat) -> None:
        count = resolve(loop.count, self)
        for name in loop.names:
            column = self._given(name)
            if column is _MISSING or column is None:
                continue
            if isinstance(column, str) or not isinstance(column, Sized) or len(column) != count:
                raise UsageError(f"expected a sequence of {count} values", field=name.upper())


def _encode(field: Field, value: Any, width: int) -> bytes:
    if value is None and not isinstance(field.kind, Length):
        value = field.default
        if value is None and not field.required:
            return bytes(width) if field.kind.binary else b" " * width
        if value is None:
            raise ValueError("but the field needs a value")
    raw = field.kind.encode(value, width)
    if len(raw) != width:
        raise ValueError(f"which takes {len(raw)} bytes; the field has {width}")
    if field.required and field.is_blank(raw):
        raise ValueError("but the field may not be blank")
    if refusal := field.refusal(field.decode(raw)):
        raise ValueError(refusal)
    return raw


def _measures(table: Table) -> dict[str, list[str]]:
    """For each field that is a count or a width, the fields whose size it gives."""
    measures: dict[str, list[str]] = {}
    for item in items_of(table):
        if isinstance(item, Repeat) and isinstance(item.count, str):
            measures.setdefault(item.count.lower(), []).extend(item.names)
        elif isinstance(item, Field) and isinstance(item.width, str):
            measures.setdefault(item.width.lower(), []).append(item.name)
    return measures


def _refuse_unknown(values: Mapping[str, Any], names: Sequence[str]) -> None:
    for name in values.keys() - names:
        close = difflib.get_close_matches(name.lower(), names, n=1)
        hint = f"; did you mean {close[0]}?" if close else ""
        raise UsageError(f"there is no such field here{hint}", field=name.upper())


def _is_empty(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_is_empty, value))
    return value is None or (isinstance(value, Sized) and not len(value))
