"""`Header`: a file header or a subheader, of any version.

The type of an image's values, from PVTYPE and NBPP (2500C table A-3).
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

from nitfstream.errors import UnsupportedError, UsageError
from nitfstream.format import rpf
from nitfstream.format.fields import nitf20, nitf21
from nitfstream.format.fields.common import AREAS
from nitfstream.format.fields.declared import HeaderFields
from nitfstream.format.fields.decode import Frame, Record, label, read_whole
from nitfstream.format.fields.encode import build
from nitfstream.format.fields.table import Table
from nitfstream.format.geo.igeolo import Corner, FileContext, GeoFields, decode_corners, footprint
from nitfstream.format.geo.rpc import Rpc, rpc
from nitfstream.format.security import marking
from nitfstream.format.segments import LENGTH_FIELDS, SegmentEntry, SegmentKind
from nitfstream.format.tre import Tre, split_tres

if TYPE_CHECKING:
    import numpy as np

    from nitfstream.format.fields.declared import MaybeNone
    from nitfstream.format.geo.affine import Affine
    from nitfstream.format.geo.georeference import Georeference


_KINDS = {"u": "uint", "i": "int", "f": "float", "c": "complex"}


def type_code(pvtype: str | None, nbpp: int | None) -> str:
    """numpy's code, such as "u2", for the smallest native type that holds a stored value."""
    if pvtype in ("INT", "B", "SI") and nbpp is not None and 1 <= nbpp <= 64:
        size = next(size for size in (1, 2, 4, 8) if nbpp <= 8 * size)
        return f"{'i' if pvtype == 'SI' else 'u'}{size}"
    if nbpp and (pvtype, nbpp) in (("R", 16), ("R", 32), ("R", 64), ("C", 64)):
        return f"{'f' if pvtype == 'R' else 'c'}{nbpp // 8}"
    raise UnsupportedError(f"no pixel type has PVTYPE {pvtype!r} and {nbpp} bits", field="NBPP")


def type_name(pvtype: str | None, nbpp: int | None) -> str:
    """numpy's name for the same type, such as "uint16"."""
    code = type_code(pvtype, nbpp)
    return f"{_KINDS[code[0]]}{8 * int(code[1:])}"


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

    Examples:
        >>> import io, nitfstream
        >>> nitfstream.write(file := io.BytesIO(), [[1.0, 2.0, 3.0]], iid2="Harbour")
        >>> header = nitfstream.read_metadata(file.getvalue()).images[0].header
        >>> header.iid2, header.shape, header.dtype.name, header.marking
        ('Harbour', (1, 1, 3), 'float64', 'UNCLASSIFIED')
    """

    kind: SegmentKind | None
    version: str
    # Those of each DES stay apart, so that the next DES copies none of them.
    _overflows: tuple[tuple[Tre, ...], ...]
    _setting: FileContext = FileContext()

    def __init__(
        self,
        kind: SegmentKind | None,
        version: str,
        raw: bytes,
        frame: Frame,
        overflow: tuple[Tre, ...] = (),
    ) -> None:
        super().__init__(tables(version)[kind], raw, frame)
        vars(self).update(kind=kind, version=version, _overflows=(overflow,) if overflow else ())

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
        return self._parse(self.kind, self.version, raw, self._overflow)._set_in(self._setting)

    def _with_overflow(self, tres: Iterable[Tre]) -> Self:
        copy = self._with_only_overflow(())
        vars(copy)["_overflows"] = (*self._overflows, tuple(tres))
        return copy

    def _with_only_overflow(self, tres: Iterable[Tre]) -> Self:
        copy = object.__new__(type(self))
        # The fields that have been decoded stay so: a file header may have thousands.
        vars(copy).update(vars(self), _overflows=(tuple(tres),))
        vars(copy).pop("tres", None)
        return copy

    @property
    def _overflow(self) -> tuple[Tre, ...]:
        """The TREs from overflow DESs."""
        return tuple(itertools.chain.from_iterable(self._overflows))

    def _in_file(self, file: "Header", offset: int | None) -> Self:
        """A subheader that knows its file, in which it starts at `offset`.

        An image needs that to say where it lies: the file header names the system of its grid.
        """
        if self.kind != SegmentKind.IMAGE:
            return self
        return self._with_overflow(())._set_in(FileContext.of(file.tres, offset))

    def _set_in(self, setting: FileContext) -> Self:
        """Only for a header that has just been made."""
        vars(self)["_setting"] = setting
        return self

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
    def rpc(self) -> Rpc | None:
        """An image's rational polynomial model, as the arguments of `rasterio.rpc.RPC`."""
        return rpc(self.tres)

    @property
    def pixel_rpc(self) -> Rpc | None:
        """`rpc` in this image's own pixels. It differs for a chip, whose ICHIPB is applied."""
        return self._place().rpc

    @property
    def crs(self) -> str | None:
        """The coordinate reference system of `transform`, such as "EPSG:4326"."""
        place = self._place()
        return place.crs_name if place.transform else None

    @property
    def transform(self) -> "Affine | None":
        """From an image's (column, row) to its `crs`, in the order of rasterio's `Affine`."""
        return self._place().transform

    def _place(self, rows: int | None = None) -> "Georeference":
        """Where an image lies. `rows` stands in for a height that the subheader does not give."""
        from nitfstream.format.geo import georeference
        from nitfstream.format.geo.tres import read_georeference

        if self.kind != SegmentKind.IMAGE or not self.ncols:
            return georeference.Georeference()
        return read_georeference(self._statement(rows))

    def _statement(self, rows: int | None = None) -> GeoFields:
        """What an image's subheader and its file say of where it lies."""
        file_tres, start = self._setting
        frame = next((tre for tre in self.tres if tre.tag == rpf.TAG), None)
        within = self._raw.find(frame.data) if frame else -1
        offset = None if start is None or within < 0 else start + within
        rows = self.nrows or rows
        return GeoFields(rows, self.ncols, self.icords, self.igeolo, self.tres, file_tres, offset)

    @cached_property
    def _entries(self) -> tuple[SegmentEntry, ...]:
        """The segments that a file header declares, in file order."""
        entries = []
        for kind in filter(None, tables(self.version)):
            names = LENGTH_FIELDS[kind]
            if self._frame[names.data]:
                pairs = zip(self._value(names.subheader), self._value(names.data), strict=True)
                entries += [SegmentEntry(kind, number, *pair) for number, pair in enumerate(pairs)]
        sizes = (size for entry in entries for size in (entry.subheader, entry.data))
        if None in (self.fl, self.hl, *sizes):
            return tuple(map(_with_nines_unknown, entries))
        return tuple(entries)

    @cached_property
    def _body_size(self) -> int:
        """The sum of the lengths that a file header gives for its segments."""
        return sum((entry.subheader or 0) + (entry.data or 0) for entry in self._entries)

    @cached_property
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

    def _with_entries(self, entries: Iterable[SegmentEntry], **changes: Any) -> Self:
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
        """The label, offset and fault of each field that is ill formed or out of place."""
        data = self._raw
        if isinstance(link := self._frame.get("desoflw"), tuple) and self._has_stray_link:
            yield "DESOFLW", link[1], f"has no place in a DES named {self.desid!a}"
        for field, passes, start, stop in self._spelt_spans():
            if field.name == "abpp" and self.abpp == 0:
                yield "ABPP", start, "is 0, so NBPP is taken for it"
            if not (raw := data[start:stop]).strip(b" "):
                if field._required:
                    yield label(field, passes), start, "is blank"
            elif fault := field.kind.fault(raw):
                yield label(field, passes), start, f"is {raw!r}: {fault}"

    @property
    def _has_stray_link(self) -> bool:
        """Whether a DES has DESOFLW and DESITEM, though its name is not that of an overflow."""
        names = nitf20.READ_AS_OVERFLOW if self.version == NITF20 else (nitf21.OVERFLOW_DESID,)
        return self.stored("desoflw") is not None and self.desid not in names

    def _value(self, name: str) -> Any:
        is_own = name.startswith("_") or name in self._frame
        return Record._value(self, name if is_own else _name(name, self.version))

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        return isinstance(other, Header) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._raw)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._parse, self._identity(), {"_setting": self._setting}

    def __repr__(self) -> str:
        return f"<Header {self.version} {self.kind or 'file'}, {len(self._raw)} bytes>"

    def _identity(self) -> tuple[Any, ...]:
        return self.kind, self.version, self._raw, self._overflow


def _with_nines_unknown(entry: SegmentEntry) -> SegmentEntry:
    """In a header that is incomplete anyway, the 9s of a RES may stand in for a length too."""
    if entry.kind != SegmentKind.RES:
        return entry
    subheader = None if entry.subheader == 9_999 else entry.subheader
    data = None if entry.data == 9_999_999 else entry.data
    return SegmentEntry(entry.kind, entry.number, subheader, data)


def _name(name: str, version: str) -> str:
    return (_NEW_TO_OLD if version == NITF20 else nitf20.RENAMED).get(name, name)


def _named(values: Mapping[str, Any], version: str) -> dict[str, Any]:
    return {_name(name, version): value for name, value in values.items()}
