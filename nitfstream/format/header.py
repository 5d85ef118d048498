"""`Header`: a file header or a subheader, of any version."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

from nitfstream.errors import UsageError
from nitfstream.format.fields import nitf20, nitf21
from nitfstream.format.fields.build import build
from nitfstream.format.fields.declared import HeaderFields
from nitfstream.format.fields.kinds import Text
from nitfstream.format.fields.record import Frame, Record, label, read_whole
from nitfstream.format.fields.shared_tables import AREAS
from nitfstream.format.fields.table import Table
from nitfstream.format.geo.coordinates import Corner, decode_corners
from nitfstream.format.geo.footprint import footprint
from nitfstream.format.geo.rpc import rpc
from nitfstream.format.marking import marking
from nitfstream.format.pixel_type import type_code
from nitfstream.format.segments import LENGTH_FIELDS, Entry, SegmentKind
from nitfstream.format.tre import Tre, split_tres

if TYPE_CHECKING:
    import numpy as np

    from nitfstream.format.fields.declared import MaybeNone

NITF20 = "NITF02.00"
NITF21 = "NITF02.10"
VERSIONS = (NITF21, "NSIF01.00", "NSIF01.01", NITF20)

_NEW_TO_OLD = {new: old for old, new in nitf20.RENAMED.items()}


def tables(version: str) -> dict[SegmentKind | None, Table]:
    """The version's tables in file order, by kind of segment. None is the file header."""
    return nitf20.TABLES if version == NITF20 else nitf21.TABLES


class Header(Record, HeaderFields):
    """The header of a file or of a segment. It is immutable.

    Each field is an attribute, under the standard's name in lower case. One that is blank, absent
    or malformed is None, and a repeated one is a tuple. `bytes(header)` is the header as stored.

    Attributes:
        kind: The kind of the segment, or None for the file header.
        version: The version of the file, such as "NITF02.10".

    Example:
        >>> import io, nitfstream
        >>> nitfstream.write(file := io.BytesIO(), [[1.0, 2.0, 3.0]], iid2="Harbour")
        >>> header = nitfstream.read_metadata(file.getvalue()).images[0].header
        >>> header.iid2, header.shape, header.dtype.name, header.marking
        ('Harbour', (1, 1, 3), 'float64', 'UNCLASSIFIED')
    """

    kind: SegmentKind | None
    version: str
    _overflow: tuple[Tre, ...]

    def __init__(
        self,
        kind: SegmentKind | None,
        version: str,
        raw: bytes,
        frame: Frame,
        overflow: tuple[Tre, ...] = (),
    ) -> None:
        super().__init__(tables(version)[kind], raw, frame)
        vars(self).update(kind=kind, version=version, _overflow=overflow)

    @classmethod
    def _parse(
        cls, kind: SegmentKind | None, version: str, data: bytes, overflow: tuple[Tre, ...] = ()
    ) -> Self:
        """The header at the start of `data`."""
        reader = read_whole(tables(version)[kind], data)
        return cls(kind, version, data[: reader.position], reader.frames[0], overflow)

    @classmethod
    def _create(cls, kind: SegmentKind | None, version: str, values: Mapping[str, Any]) -> Self:
        if kind not in tables(version):
            raise UsageError(f"{version} has no {kind} segments")
        return cls._parse(kind, version, build(tables(version)[kind], _named(values, version)))

    def _replace(self, **changes: Any) -> Self:
        """A copy with some fields changed. The others keep their bytes."""
        raw = build(self._table, _named(changes, self.version), self)
        return self._parse(self.kind, self.version, raw, self._overflow)

    def _with_overflow(self, tres: Iterable[Tre]) -> Self:
        overflow = (*self._overflow, *tres)
        return type(self)(self.kind, self.version, self._raw, self._frame, overflow)

    @cached_property
    def tres(self) -> tuple[Tre, ...]:
        """The TREs in the header, then those from overflow DESs that have arrived."""
        areas = [area.data for area in AREAS[self.kind]]
        found = (split_tres(self.stored(area) or b"", area)[0] for area in areas)
        return (*(tre for tres in found for tre in tres), *self._overflow)

    @property
    def marking(self) -> str:
        """This header's security fields as one line, such as "SECRET//REL TO US UK"."""
        return marking(self)

    @property
    def shape(self) -> "tuple[int, int | MaybeNone, int] | MaybeNone":
        """An image's (bands, rows, columns). The rows are None until a streamed file gives them."""
        if self.kind != SegmentKind.IMAGE:
            return None
        return len(self.irepband), self.nrows, self.ncols

    @property
    def dtype(self) -> "np.dtype[Any] | MaybeNone":
        """The type of an image's pixels. Raises `UnsupportedError` if no type holds them."""
        if self.kind != SegmentKind.IMAGE:
            return None
        import numpy as np

        return np.dtype(type_code(self.pvtype, self.nbpp))

    @property
    def corners(self) -> tuple[Corner, ...] | None:
        """An image's four (latitude, longitude) pairs, clockwise from its first pixel."""
        if self.kind != SegmentKind.IMAGE or self.igeolo is None:
            return None
        try:
            return decode_corners(self.icords or "", self.igeolo)
        except ValueError:
            return None

    @property
    def footprint(self) -> dict[str, Any] | None:
        """The corners as a GeoJSON geometry."""
        return footprint(corners) if (corners := self.corners) else None

    @property
    def rpc(self) -> dict[str, Any] | None:
        """An image's rational polynomial model, as the arguments of `rasterio.rpc.RPC`."""
        return rpc(self.tres)

    @cached_property
    def _entries(self) -> tuple[Entry, ...]:
        """The segments that a file header declares, in file order."""
        entries = []
        for kind in filter(None, tables(self.version)):
            names = LENGTH_FIELDS[kind]
            pairs = zip(getattr(self, names.subheader), getattr(self, names.data), strict=True)
            entries += [Entry(kind, number, *pair) for number, pair in enumerate(pairs)]
        sizes = (size for entry in entries for size in (entry.subheader, entry.data))
        if None in (self.fl, self.hl, *sizes):
            return tuple(map(_with_nines_unknown, entries))
        return tuple(entries)

    @property
    def _is_complete(self) -> bool:
        """Whether a file header gives every length."""
        unknown = (entry.subheader is None or entry.data is None for entry in self._entries)
        return self.fl is not None and self.hl is not None and not any(unknown)

    @cached_property
    def _last_unknown_length(self) -> int:
        """The offset of a file header's last length of 9s that lies before its trailer, or -1."""
        lengths = (names for kind, names in LENGTH_FIELDS.items() if kind != SegmentKind.RES)
        wanted = {"hl", *(name for names in lengths for name in (names.subheader, names.data))}
        spans = (span for span in self._spans() if span[0].name in wanted)
        return max((at for *_, at, stop in spans if not self._raw[at:stop].strip(b"9")), default=-1)

    def _with_entries(self, entries: Iterable[Entry], **changes: Any) -> Self:
        """A file header for these segments, with FL and HL to match."""
        entries = list(entries)
        for kind in filter(None, tables(self.version)):
            names = LENGTH_FIELDS[kind]
            changes[names.subheader] = [e.subheader for e in entries if e.kind == kind]
            changes[names.data] = [e.data for e in entries if e.kind == kind]
        header = self._replace(**changes)
        sizes = [len(header._raw), *(size for e in entries for size in (e.subheader, e.data))]
        total = None if None in sizes else sum(filter(None, sizes))
        return header._replace(fl=total, hl=sizes[0])

    def _misspellings(self) -> Iterator[tuple[str, int, str]]:
        """The label, offset and fault of each number, date or location that is not well formed."""
        for field, passes, start, stop in self._spans():
            if isinstance(field.kind, Text) or field.kind.binary:
                continue
            raw = self._raw[start:stop]
            if field._is_blank(raw):
                if field._required:
                    yield label(field, passes), start, "is blank"
            elif fault := field.kind.fault(raw):
                yield label(field, passes), start, f"is {raw!r}: {fault}"

    def _value(self, name: str) -> Any:
        return super()._value(name if name.startswith("_") else _name(name, self.version))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Header) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._raw)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._parse, self._identity()

    def __repr__(self) -> str:
        return f"<Header {self.version} {self.kind or 'file'}, {len(self._raw)} bytes>"

    def _identity(self) -> tuple[Any, ...]:
        return self.kind, self.version, self._raw, self._overflow


def _with_nines_unknown(entry: Entry) -> Entry:
    """In a header that is incomplete anyway, the 9s of a RES may stand in for a length too."""
    if entry.kind != SegmentKind.RES:
        return entry
    subheader = None if entry.subheader == 9_999 else entry.subheader
    data = None if entry.data == 9_999_999 else entry.data
    return Entry(entry.kind, entry.number, subheader, data)


def _name(name: str, version: str) -> str:
    return (_NEW_TO_OLD if version == NITF20 else nitf20.RENAMED).get(name, name)


def _named(values: Mapping[str, Any], version: str) -> dict[str, Any]:
    return {_name(name, version): value for name, value in values.items()}


for _former in (
    "parse",
    "create",
    "replace",
    "with_overflow",
    "entries",
    "is_complete",
    "last_unknown_length",
    "with_entries",
    "misspellings",
):  # Until every caller has the underscore.
    setattr(Header, _former, getattr(Header, f"_{_former}"))
