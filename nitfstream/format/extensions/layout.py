"""`ExtensionLayout`: reads a TRE or DES as far as its bytes go, and describes any fault."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from nitfstream.errors import FormatError, UsageError
from nitfstream.format.fields.decode import Frame, Record, TableReader, field_map, label
from nitfstream.format.fields.encode import build
from nitfstream.format.fields.table import Field, Table, When, plan_of

# Errors that a table's functions raise if a field that they compute with is blank or absurd.
_BAD_OPERAND = (TypeError, ValueError, ArithmeticError, LookupError)


class _Decoded(NamedTuple):
    record: Record
    misfit: str | None


class ExtensionLayout:
    """The table of one extension, or several where producers differ. The first that fits wins."""

    def __init__(self, *tables: Table) -> None:
        self.tables = tables

    def fields(self, data: bytes, outer: Mapping[str, Any] | None = None) -> dict[str, Any]:
        return self._read(data, outer).record.fields()

    def fault(self, data: bytes) -> str | None:
        record, misfit = self._read(data)
        return misfit or _first_malformed_field(record)

    def build(self, values: Mapping[str, Any]) -> bytes:
        errors = []
        for table in self.tables:
            try:
                return build(table, values)
            except UsageError as error:
                errors.append(error)
            except (FormatError, *_BAD_OPERAND) as error:
                errors.append(UsageError(f"a count, width or flag is missing or wrong: {error}"))
        raise errors[0]

    def replaced(self, data: bytes, values: Mapping[str, Any]) -> bytes:
        """Return the data with some fields changed. The others keep their bytes."""
        record, misfit = self._read(data)
        if misfit:
            raise UsageError(f"its fields cannot be set, since {misfit}")
        try:
            return build(field_map(record).table, values, record)
        except UsageError:
            raise
        except (FormatError, *_BAD_OPERAND) as error:
            raise UsageError(f"a count, width or flag is missing or wrong: {error}") from None

    def with_passes(self, data: bytes, name: str, count: int, kept: Sequence[int]) -> bytes | None:
        """Return the data with only the `kept` passes of the loops that the field `name` counts.

        The result is None unless the data fits the table and that field has the value `count`.
        """
        record, misfit = self._read(data)
        if misfit or getattr(record, name, None) != count:
            return None
        table, _, frame = field_map(record)
        return b"".join(_kept_bytes(table, frame, data, name, kept))

    def _read(self, data: bytes, outer: Mapping[str, Any] | None = None) -> _Decoded:
        misfits = []
        for table in self.tables:
            reader = TableReader(data, outer)
            misfit = _walk(reader, table)
            decoded = _Decoded(Record(table, bytes(data), reader.frames[0]), misfit)
            if misfit is None:
                return decoded
            misfits.append(decoded)
        return misfits[0]


class DesLayout(NamedTuple):
    subheader: ExtensionLayout
    data: ExtensionLayout | None = None


def _kept_bytes(
    table: Table, frame: Frame, data: bytes, name: str, kept: Sequence[int]
) -> Iterator[bytes]:
    for item in table:
        if isinstance(item, Field):
            if isinstance(span := frame.get(item.name), tuple) and span[0] is item:
                stored = data[span[1] : span[2]]
                yield b"%0*d" % (len(stored), len(kept)) if item.name == name else stored
        elif isinstance(item, When):
            yield from _kept_bytes(item.items, frame, data, name, kept)
        elif isinstance(passes := frame.get(plan_of(item).names[0]), list):
            for inner in [passes[at] for at in kept] if item.count == name else passes:
                yield from _kept_bytes(item.items, inner, data, name, kept)


def _walk(reader: TableReader, table: Table) -> str | None:
    """Read as far as possible, and return why the data does not fit the table, or None."""
    size = len(reader.data)
    try:
        if next(reader.read(table), None) is not None:
            return f"its {size} bytes end before field {reader.waiting_for} does"
    except FormatError as error:
        is_named = not error.field or error.field in error.message
        return error.message if is_named else f"{error.field}: {error.message}"
    except _BAD_OPERAND:
        return f"a blank or impossible count leaves the fields after byte {reader.position} unknown"
    if reader.remaining:
        return f"it has {size} bytes, but its fields take {reader.position}"
    return None


def _first_malformed_field(record: Record) -> str | None:
    for field, passes, start, stop in field_map(record).parsed_spans():
        raw = bytes(record)[start:stop]
        try:
            field.kind.value(raw)
        except ValueError as error:
            if raw.strip(b" -") not in (b"", b"N/A", b"NaN"):  # Accepted ways to say "no value".
                return f"{label(field, passes)} is {raw!r}, {error}"
    return None
