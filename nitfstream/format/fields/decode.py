"""Reads bytes by a table.

`TableReader` finds where each field lies, and decodes only the fields that a count, width or
condition depends on. `Record` decodes the others when they are asked for.
"""

from collections.abc import Callable, Generator, Iterator, Mapping
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from nitfstream.errors import FormatError, suggestion
from nitfstream.format.fields.table import (
    Field,
    Nonstandard,
    Repeat,
    Table,
    When,
    fields_of,
    plan_of,
    resolve,
)

_Span: TypeAlias = tuple[Field, int, int]
Frame: TypeAlias = dict[str, "_Span | list[Frame]"]
"""The spans of one pass's fields. A name inside a loop maps to the frames of that loop."""


class Cell(NamedTuple):
    """One occurrence of a field."""

    field: Field
    passes: tuple[int, ...]
    offset: int
    raw: bytes

    @property
    def label(self) -> str:
        return label(self.field, self.passes)


def label(field: Field, passes: tuple[int, ...]) -> str:
    """Return the standard's name for a field, with loops counted from 1, such as LI001."""
    return field.name.upper() + ".".join(f"{count + 1:03}" for count in passes)


class Walk:
    """A position in a table, with the fields read or written so far. It implements `Scope`.

    `outer` holds values from outside those bytes, as a DES's subheader does for its data.
    """

    def __init__(
        self, data: bytes | bytearray | memoryview, outer: Mapping[str, Any] | None = None
    ) -> None:
        self.data = data
        self._outer = outer or {}
        self.position = 0
        self.frames: list[Frame] = [{}]
        self.index: tuple[int, ...] = ()
        self._empty_passes = 0

    def __getitem__(self, name: str) -> Any:
        if type(entry := self.frames[-1].get(name)) is tuple:  # Mostly it is the field just read.
            return self._decode(*entry)
        inner = None
        for frame in reversed(self.frames):
            if (entry := frame.get(name)) is not None:
                if isinstance(entry, tuple):
                    return self._decode(*entry)
                if entry and entry[-1] is inner:
                    return None  # The field belongs to this loop, and this pass lacks it.
                return gather(frame, name, self._decode)
            inner = frame
        return self._outer.get(name)

    @property
    def remaining(self) -> int:
        return len(self.data) - self.position

    def passes(self, loop: Repeat) -> Iterator[None]:
        """Enter each pass of a loop in turn."""
        frames: list[Frame] = []
        self.frames[-1].update(dict.fromkeys(plan_of(loop).names, frames))
        outer = self.index
        for count in range(resolve(loop.count, self)):
            start = self.position
            frames.append({})
            self.frames.append(frames[-1])
            self.index = (*outer, count)
            yield
            self.frames.pop()
            # Counted over the whole walk, because nested loops would multiply a limit on each.
            self._empty_passes += self.position == start
            if self._empty_passes > len(self.data):
                raise FormatError("a loop repeats more often than there are bytes", offset=start)
        self.index = outer

    def _decode(self, field: Field, start: int, stop: int) -> Any:
        raw = bytes(self.data[start:stop])
        try:
            return field.kind.value(raw)
        except ValueError as error:
            name = field.name.upper()
            raise FormatError(f"{name} is {raw!r}, {error}", field=name, offset=start) from None


class TableReader(Walk):
    """Walks a table over bytes that may still be arriving.

    `read` yields the size that `data` must reach, and goes on once `data` has been replaced by a
    longer one. It never restarts, so the work is linear however the bytes are cut.
    """

    waiting_for = ""
    has_all = False

    def read(self, table: Table) -> Generator[int, None, None]:
        frame, at_hand = self.frames[-1], len(self.data)
        for item in table:
            if isinstance(item, Field):
                width, start = item.width, self.position
                stop = start + (width if type(width) is int else self._computed_width(item))
                while stop > at_hand and stop > (at_hand := len(self.data)):
                    self.waiting_for = label(item, self.index)
                    yield stop
                frame[item.name] = (item, start, stop)
                self.position = stop
            elif isinstance(item, When):
                if item.condition(self) and (
                    not isinstance(item, Nonstandard) or (yield from self._matches(item))
                ):
                    yield from self.read(item.items)
            elif not self._read_fixed_loop(item):
                for _ in self.passes(item):
                    yield from self.read(item.items)

    def _read_fixed_loop(self, loop: Repeat) -> bool:
        """Read a loop of fixed fields by arithmetic, and return True, if its bytes are here."""
        names, spans, stride = plan_of(loop)
        if not stride:
            return False
        stop = self.position + max(0, resolve(loop.count, self)) * stride
        if stop > len(self.data):
            return False
        frames: list[Frame] = [
            {field.name: (field, at + start, at + end) for field, start, end in spans}
            for at in range(self.position, stop, stride)
        ]
        self.frames[-1].update(dict.fromkeys(names, frames))
        self.position = stop
        return True

    def _matches(self, group: Nonstandard) -> Generator[int, None, bool]:
        for ahead in group.lookaheads:
            stop = self.position + ahead.size
            while stop > len(self.data) and not self.has_all:
                self.waiting_for = ahead.field
                yield stop
            if not ahead.pattern.fullmatch(self.data[self.position : stop]):
                return False
        return True

    def _computed_width(self, field: Field) -> int:
        width = resolve(field.width, self)
        if width < 0:
            raise FormatError(
                f"an earlier length leaves {width} bytes for {field.name.upper()}",
                field=field.name.upper(),
                offset=self.position,
            )
        return width


def read_whole(table: Table, data: bytes) -> TableReader:
    """Read a table from complete data. The result's `position` is the number of bytes taken."""
    reader = TableReader(data)
    reader.has_all = True
    for _ in reader.read(table):
        raise FormatError(
            f"the data ends after {len(data)} bytes",
            field=reader.waiting_for,
            offset=reader.position,
        )
    return reader


class FieldMap(NamedTuple):
    """The bytes of a record, and where in them each field of its table lies."""

    table: Table
    raw: bytes
    frame: Frame

    def cells(self) -> Iterator[Cell]:
        """Yield every occurrence of every field, in file order."""
        for field, passes, start, stop in self.spans():
            yield Cell(field, passes, start, self.raw[start:stop])

    def spans(self) -> Iterator[tuple[Field, tuple[int, ...], int, int]]:
        return _spans(self.frame, ())

    def parsed_spans(self) -> Iterator[tuple[Field, tuple[int, ...], int, int]]:
        """Yield the spans of the fields that can be malformed."""
        return _spans(self.frame, (), only_parsed=True)

    def spans_in_loops(self) -> Iterator[tuple[Field, tuple[int, ...], int, int]]:
        return _spans({name: each for name, each in self.frame.items() if type(each) is list}, ())


class Record:
    """Bytes seen through a table. Fields are attributes, decoded on first use.

    A field that is blank, absent or not of its kind is None; `stored` has its bytes.
    """

    _raw: bytes
    _table: Table
    _frame: Frame

    def __init__(self, table: Table, raw: bytes, frame: Frame) -> None:
        vars(self).update(_table=table, _raw=raw, _frame=frame)

    def _own_name(self, name: str) -> str:
        """Return the table's name for a field that is known by another."""
        return name

    def _absent(self, name: str) -> Any:
        """Return the value under a name that no field of these bytes has."""
        if (own := self._own_name(name)) != name:
            return getattr(self, own)
        if name not in self._names():
            hint = suggestion(name, self._public_names())
            raise AttributeError(f"{type(self).__name__} has no field {name!r}{hint}")
        return None

    if not TYPE_CHECKING:  # A type checker that saw these would accept any misspelt name.

        def __getattr__(self, name):
            if name[:1] == "_":  # A copy or a pickle asks for such names before it has a frame.
                raise AttributeError(f"{type(self).__name__} has no field {name!r}")
            frame = self._frame
            value = gather(frame, name, self._decode) if name in frame else self._absent(name)
            self.__dict__[name] = value
            return value

        def __setattr__(self, name, value):
            raise AttributeError(f"{type(self).__name__} is immutable")

    def __bytes__(self) -> bytes:
        return self._raw

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._names()]

    def _field_map(self) -> FieldMap:
        return FieldMap(self._table, self._raw, self._frame)

    def _public_names(self) -> list[str]:
        return [name for name in dir(self) if not name.startswith("_")]

    def _names(self) -> dict[str, None]:
        """Return every name in the table, in file order."""
        return _names(tuple(self._table))

    def fields(self) -> dict[str, Any]:
        """Return the fields that are present, by name, in file order."""
        frame, raw = self._frame, self._raw
        values: dict[str, Any] = {}
        for name, entry in frame.items():
            if not isinstance(entry, tuple):
                values[name] = gather(frame, name, self._decode) if entry else ()
                continue
            field, start, stop = entry
            kind, stored = field.kind, raw[start:stop]
            try:  # This is `_decode`, without its two calls for each field.
                values[name] = kind.decode(stored) if kind.binary or stored.strip(b" ") else None
            except ValueError:
                values[name] = None
        return values

    def stored(self, name: str) -> Any:
        """Return a field's bytes as they are in the file, or a tuple for a field in a loop."""
        return gather(self._frame, name, lambda _, start, stop: self._raw[start:stop])

    def _decode(self, field: Field, start: int, stop: int) -> Any:
        try:
            return field.kind.value(self._raw[start:stop])
        except ValueError:
            return None


def field_map(record: Record) -> FieldMap:
    return record._field_map()  # noqa: SLF001


def gather(frame: Frame, name: str, convert: Callable[[Field, int, int], Any]) -> Any:
    """Return the converted value of a field, in one level of tuples for each enclosing loop."""
    entry = frame.get(name)
    if isinstance(entry, tuple):
        return convert(*entry)
    return None if entry is None else tuple([gather(inner, name, convert) for inner in entry])


@cache
def _names(table: tuple[Any, ...]) -> dict[str, None]:
    return dict.fromkeys(field.name for field in fields_of(table))


def _spans(
    frame: Frame, passes: tuple[int, ...], only_parsed: bool = False
) -> Iterator[tuple[Field, tuple[int, ...], int, int]]:
    loop = None
    for entry in frame.values():
        if isinstance(entry, tuple):
            if not only_parsed or entry[0].kind.is_parsed:
                yield entry[0], passes, entry[1], entry[2]
        elif entry is not loop:  # The names of one loop are adjacent and share its list.
            loop = entry
            for count, inner in enumerate(loop):
                yield from _spans(inner, (*passes, count), only_parsed)
