"""Settings such as "ftitle=New" and "image:0.iid2=Harbour", as the values of header fields.

A setting's name is FIELD, KIND.FIELD or KIND:NUMBER.FIELD, with TAG.FIELD in place of FIELD for a
TRE. Its value may be text for any field, since that is all a command line has. Other values are
left for the field's table to judge.
"""

import re
from collections.abc import Iterable, Mapping
from datetime import date, datetime
from typing import Any, NamedTuple, Self

from nitfstream.errors import UsageError, suggestion
from nitfstream.format.extensions.registry import TRES
from nitfstream.format.fields import types
from nitfstream.format.fields.table import (
    Field,
    Repeat,
    Table,
    fields_of,
    items_of,
    plan_of,
    rule_of,
)
from nitfstream.format.security import check_security_suffix, security_field, security_names
from nitfstream.format.segments import SegmentKind
from nitfstream.format.versions import field_name, tables

_SEGMENTS = re.compile(r"([a-z]+)(?::([0-9]{1,3}))?")
_ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")


class Segments(NamedTuple):
    """One segment, or all those of a kind. With no kind, the file header."""

    kind: SegmentKind | None = None
    number: int | None = None

    @classmethod
    def parse(cls, text: str) -> Self:
        """Parse KIND or KIND:NUMBER."""
        found = _SEGMENTS.fullmatch(text.strip().lower())
        if not found or found[1] not in list(SegmentKind):
            raise UsageError(
                f"{text!a} names no segment; expected KIND or KIND:NUMBER, where KIND is one of "
                f"{', '.join(SegmentKind)}{suggestion(text, SegmentKind)}"
            )
        return cls(SegmentKind(found[1]), None if found[2] is None else int(found[2]))

    def includes(self, kind: SegmentKind | None, number: int | None = None) -> bool:
        return kind == self.kind and self.number in (None, number)

    def __str__(self) -> str:
        return f"{self.kind or 'file'}" + ("" if self.number is None else f":{self.number}")


class Assignment(NamedTuple):
    """A value for one field, in the headers of some segments."""

    segments: Segments
    name: str
    value: Any


class TreAssignment(NamedTuple):
    """A value for one field of every TRE with a tag, in the headers of some segments."""

    segments: Segments
    tag: str
    name: str
    value: Any


def split_settings(texts: Iterable[str]) -> dict[str, str]:
    """Return the values of NAME=VALUE arguments, by name."""
    settings = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not (equals and name.strip()):
            raise UsageError(f"the setting is {text!a}, expected NAME=VALUE, as in ftitle=Harbour")
        settings[name.strip()] = value
    return settings


def parse_assignments(
    settings: Mapping[str, object], version: str, *, bare: SegmentKind | None = None
) -> list[Assignment]:
    """Resolve settings to fields and typed values.

    A name without a kind is a field of the file header, or else of every segment of `bare`.
    """
    assignments = []
    for key, value in settings.items():
        if _names_tre(key):
            raise UsageError(f"{key!a} is a field of a TRE, which only convert sets")
        prefix, dot, given = key.lower().rpartition(".")
        choices = [Segments.parse(prefix)] if dot else [Segments(), Segments(bare)]
        segments, table, field = _find(field_name(given, version), choices, version)
        if isinstance(value, str):
            value = _from_text(value, field, table)
        assignments.append(Assignment(segments, field.name, value))
    return assignments


def marking_assignments(mark: Mapping[str, object], version: str) -> list[Assignment]:
    """Resolve security fields without their prefix, such as "clas", for every kind of header."""
    settings = {}
    for suffix, value in mark.items():
        check_security_suffix(suffix.lower())
        for kind in tables(version):
            settings[f"{kind}." * bool(kind) + security_field(kind, suffix.lower())] = value
    return parse_assignments(settings, version)


def split_tre_assignments(
    settings: Mapping[str, object],
) -> tuple[dict[str, object], list[TreAssignment]]:
    """Return the settings of headers' fields as they are, and those of TREs' fields resolved."""
    own = {key: value for key, value in settings.items() if not _names_tre(key)}
    return own, [_tre_assignment(key, settings[key]) for key in settings if key not in own]


def _names_tre(key: str) -> bool:
    *prefixes, _ = key.upper().split(".")
    return len(prefixes) > 1 or any(
        prefix in TRES.shipped or prefix in TRES.registered for prefix in prefixes
    )


def _tre_assignment(key: str, value: object) -> TreAssignment:
    *owner, tag, name = key.lower().split(".")
    segments = Segments() if owner in ([], ["file"]) else Segments.parse(".".join(owner))
    tag = tag.upper()
    if (layout := TRES.find(tag)) is None:
        raise UsageError(f"no layout is known for TRE {tag!a}{suggestion(tag, TRES.shipped)}")
    fields = {
        field.name: (field, table) for table in layout.tables[::-1] for field in fields_of(table)
    }
    if name not in fields:
        raise UsageError(f"there is no field {name!a} in TRE {tag}{suggestion(name, fields)}")
    if isinstance(value, str):
        value = _from_text(value, *fields[name])
    return TreAssignment(segments, tag, name, value)


def assigned(
    assignments: Iterable[Assignment], kind: SegmentKind | None, number: int | None = None
) -> dict[str, Any]:
    """Return one header's values. A setting for its number wins over one for its whole kind."""
    in_order = sorted(assignments, key=lambda each: each.segments.number is not None)
    return {name: value for segments, name, value in in_order if segments.includes(kind, number)}


def _find(name: str, choices: list[Segments], version: str) -> tuple[Segments, Table, Field]:
    known = {
        kind: {field.name: field for field in fields_of(table)}
        for kind, table in tables(version).items()
    }
    for segments in choices:
        if segments.kind not in known:
            raise UsageError(f"{version} has no {segments.kind} segments")
        if name in known[segments.kind]:
            return segments, tables(version)[segments.kind], known[segments.kind][name]
    close = [f"{kind}.{name}" if kind else name for kind in known if name in known[kind]]
    names = [other for segments in choices for other in known[segments.kind]]
    elsewhere = [f"{kind}.{other}" for kind in known if kind for other in known[kind]]
    hint = f"; did you mean {close[0]}?" if close else suggestion(name, names)
    if (own := _security_twin(name, choices[-1].kind)) in names:
        hint = f"; did you mean {choices[-1]}.{own}?"
    elif name in ("marking", "classification"):
        hint = "; a marking is set by its fields, such as fsclas, fsclsy and fsrel"
    hint = hint or suggestion(name, elsewhere)
    headers = " or ".join(dict.fromkeys(map(str, choices)))
    raise UsageError(f"there is no field {name!a} in the {headers} header{hint}")


def _security_twin(name: str, kind: SegmentKind | None) -> str | None:
    """Return a kind of segment's name for the security field that another header calls `name`."""
    for other in (None, *SegmentKind):
        if kind and name in security_names(other):
            return security_names(kind)[security_names(other).index(name)]
    return None


def _from_text(text: str, field: Field, table: Table) -> object:
    loops = (item for item in items_of(table) if isinstance(item, Repeat))
    if not any(field.name in plan_of(loop).names for loop in loops):
        return _value(text, field)
    if field.name == "icom":  # A comment is prose, so commas do not end it.
        return [line for line in text.splitlines() if line]
    return [_value(part.strip(), field) for part in text.split(",")]


def _value(text: str, field: Field) -> object:
    kind, name = field.kind, field.name.upper()
    if not text.strip():
        # None would bring the default, which for a marking is UNCLASSIFIED.
        if rule_of(field).is_required:
            raise UsageError(f"{name} may not be blank", field=name)
        return None
    try:
        if isinstance(kind, types.Location | types.Colour):
            expected = "ROW,COLUMN" if isinstance(kind, types.Location) else "RED,GREEN,BLUE"
            return tuple(int(part) for part in text.split(","))
        if isinstance(kind, types.Real):
            expected = "a number"
            return float(text)
        if isinstance(kind, types.Integer):
            expected = "a whole number"
            return int(text)
        if isinstance(kind, types.Date) and _ISO_DATE.match(text):
            expected = "a time such as 2024-05-01T12:00:00Z"
            return (date if _ISO_DATE.fullmatch(text) else datetime).fromisoformat(text)
    except ValueError:
        raise UsageError(f"{name} is {text!a}, expected {expected}", field=name) from None
    return text
