"""`Header`: a file header or a subheader of any version, and the operations on one.

A header is immutable, and keeps the bytes that it was read from. Each change gives a new header, in
which the other fields have their bytes unchanged.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

from nitfstream import diagnostics
from nitfstream.errors import UnsupportedError, UsageError
from nitfstream.format import rpf
from nitfstream.format.fields import nitf20, nitf21
from nitfstream.format.fields.common import AREAS
from nitfstream.format.fields.declared import HeaderFields
from nitfstream.format.fields.decode import Frame, Record, field_map, label, read_whole
from nitfstream.format.fields.encode import build
from nitfstream.format.fields.table import rule_of
from nitfstream.format.geo.igeolo import Corner, FileContext, GeoFields, decode_corners
from nitfstream.format.geo.located import Located
from nitfstream.format.geo.rpc import Rpc, rpc
from nitfstream.format.mask import Mask, pad_number, spare_index
from nitfstream.format.security import marking
from nitfstream.format.segments import LENGTH_FIELDS, SegmentEntry, SegmentKind, SegmentTable
from nitfstream.format.tre import Tre, Tres, split_tres
from nitfstream.format.versions import NITF20, field_name, tables

if TYPE_CHECKING:
    import numpy as np

    from nitfstream.format.acquisition import Acquisition
    from nitfstream.format.fields.declared import MaybeNone
    from nitfstream.format.geo.affine import Affine
    from nitfstream.format.geo.georeference import Georeference
    from nitfstream.format.geo.ground import SensorModels


_TYPE_NAMES = {"u": "uint", "i": "int", "f": "float", "c": "complex"}

_MODELS = "_models"  # The name under which a header keeps them, once they are made.


class HeaderContext(NamedTuple):
    """The parts of a file that a header's meaning depends on, though they lie outside it."""

    overflows: tuple[tuple[Tre, ...], ...] = ()
    """The TREs of each overflow DES. They stay apart, so that the next DES copies none of them."""
    file: FileContext = FileContext()
    mask: Mask | None = None
    """The start of an image's mask table, as far as its pad code."""


class Header(Record, HeaderFields, Located):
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
    _context: HeaderContext = HeaderContext()

    def __init__(
        self,
        kind: SegmentKind | None,
        version: str,
        raw: bytes,
        frame: Frame,
        context: HeaderContext = _context,
    ) -> None:
        super().__init__(tables(version)[kind], raw, frame)
        vars(self).update(kind=kind, version=version, _context=context)

    def _replace(self, **changes: Any) -> "Header":
        """Return a copy with some fields changed. Others keep their bytes."""
        raw = build(self._table, _named(changes, self.version), self)
        return _with_context(parse_header(self.kind, self.version, raw), self._context)

    @cached_property
    def tres(self) -> Tres:
        """The TREs in the header, then those from overflow DESs that have arrived.

        It is a tuple, in which `tres["USE00A"]` and `"USE00A" in tres` find a TRE by its tag.
        """
        areas = [area.data for area in AREAS[self.kind]]
        found = (split_tres(self.stored(area) or b"", area)[0] for area in areas)
        return Tres(itertools.chain(*found, overflow_tres(self)))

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
    def no_data(self) -> complex | None:
        """The stored value that marks an image's pixels with no data, or None.

        It is the pad pixel, or else the index one past a palette. The pad pixel is stored after
        the subheader, so the header of a `SegmentStart` does not have it yet.
        """
        if self.kind != SegmentKind.IMAGE:
            return None
        code, mask = type_code(self.pvtype, self.nbpp), self._context.mask
        if mask and mask.pad_bits:
            return pad_number(mask, code, self.nbpp, self.pjust)
        if code[0] != "u" or len(self.lutd) != 1 or not any(tables := self.lutd[0]):
            return None
        shift = max(0, self.nbpp - (self.abpp or self.nbpp)) if self.pjust == "L" else 0
        return spare_index(len(tables[0]), shift, self.nbpp)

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
        """An image's outline as a valid GeoJSON geometry, from the most exact source."""
        if self.kind != SegmentKind.IMAGE or not (self.igeolo or self.tres):
            return None
        from nitfstream.format.geo.statements import best_footprint

        return best_footprint(_own_geo_fields(self))

    @property
    def rpc(self) -> Rpc | None:
        """An image's rational polynomial model, as the arguments of `rasterio.rpc.RPC`."""
        return rpc(self.tres)

    @property
    def pixel_rpc(self) -> Rpc | None:
        """`rpc` in this image's own pixels. It differs for a chip, whose ICHIPB is applied."""
        return georeference_of(self).rpc

    @property
    def crs(self) -> str | None:
        """The coordinate reference system of `transform`, such as "EPSG:4326"."""
        georeference = georeference_of(self)
        return georeference.crs_name if georeference.transform else None

    @property
    def transform(self) -> "Affine | None":
        """From an image's (column, row) to its `crs`, in the order of rasterio's `Affine`."""
        return georeference_of(self).transform

    @property
    def acquisition(self) -> "Acquisition | MaybeNone":
        """How an image was taken, from whichever of its fields and TREs say so.

        It has `platform`, `instrument`, `start`, `end`, `gsd` in metres, `cloud_cover`,
        `sun_azimuth`, `sun_elevation`, `incidence_angle` and `niirs`. Each is None if unknown.
        """
        if self.kind != SegmentKind.IMAGE:
            return None
        from nitfstream.format.acquisition import read_acquisition

        return read_acquisition(geo_fields(self), self.idatim, self.isorce)

    def _sensor_models(self) -> "SensorModels":
        return sensor_models(self)

    @cached_property
    def _segment_table(self) -> SegmentTable:
        entries = []
        for kind in filter(None, tables(self.version)):
            names = LENGTH_FIELDS[kind]
            if self._frame[names.data]:
                pairs = zip(getattr(self, names.subheader), getattr(self, names.data), strict=True)
                entries += [SegmentEntry(kind, number, *pair) for number, pair in enumerate(pairs)]
        sizes = (size for entry in entries for size in (entry.subheader, entry.data))
        if not (is_complete := None not in (self.fl, self.hl, *sizes)):
            entries = list(map(_with_nines_unknown, entries))
        body_size = sum((entry.subheader or 0) + (entry.data or 0) for entry in entries)
        return SegmentTable(tuple(entries), is_complete, body_size)

    def _own_name(self, name: str) -> str:
        return field_name(name, self.version)

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        return isinstance(other, Header) and _identity(self) == _identity(other)

    def __hash__(self) -> int:
        return hash(self._raw)

    def __reduce__(self) -> tuple[Any, ...]:
        return parse_header, _identity(self), {"_context": self._context}

    def __repr__(self) -> str:
        return f"<Header {self.version} {self.kind or 'file'}, {len(self._raw)} bytes>"


def parse_header(
    kind: SegmentKind | None, version: str, data: bytes, overflow: tuple[Tre, ...] = ()
) -> Header:
    """Return the header at the start of `data`, with the TREs that have overflowed from it."""
    reader = read_whole(tables(version)[kind], data)
    context = HeaderContext((overflow,) if overflow else ())
    return Header(kind, version, data[: reader.position], reader.frames[0], context)


def create_header(kind: SegmentKind | None, version: str, values: Mapping[str, Any]) -> Header:
    """Return a new header with these values, and defaults in the other fields."""
    if kind not in tables(version):
        raise UsageError(f"{version} has no {kind} segments")
    return parse_header(kind, version, build(tables(version)[kind], _named(values, version)))


def overflow_tres(header: Header) -> tuple[Tre, ...]:
    """Return the TREs that a header has gained from overflow DESs."""
    return tuple(itertools.chain.from_iterable(_context_of(header).overflows))


def with_overflow(header: Header, tres: Iterable[Tre]) -> Header:
    """Return the header with the TREs of one more overflow DES."""
    context = _context_of(header)
    return _with_context(header, context._replace(overflows=(*context.overflows, tuple(tres))))


def with_only_overflow(header: Header, tres: Iterable[Tre]) -> Header:
    """Return the header with these overflow TREs in place of those that it has."""
    return _with_context(header, _context_of(header)._replace(overflows=(tuple(tres),)))


def with_file(subheader: Header, file: Header, offset: int | None) -> Header:
    """Return a subheader that knows its file header, and that it starts at `offset` in the file.

    An image needs both to say where it lies: the file header names the system of its grid.
    """
    if subheader.kind != SegmentKind.IMAGE:
        return subheader
    context = _context_of(subheader)._replace(file=FileContext.of(file.tres, offset))
    return _with_context(subheader, context)


def with_mask(image: Header, mask: Mask | None) -> Header:
    """Return a subheader that knows the pad code in its image's mask table."""
    return _with_context(image, _context_of(image)._replace(mask=mask)) if mask else image


def mask_of(image: Header) -> Mask | None:
    return _context_of(image).mask


def georeference_of(image: Header, rows: int | None = None) -> "Georeference":
    """Return where an image lies. `rows` stands in for a height that the subheader lacks."""
    from nitfstream.format.geo.georeference import Georeference
    from nitfstream.format.geo.tres import read_georeference

    if image.kind != SegmentKind.IMAGE or not image.ncols:
        return Georeference()
    return read_georeference(geo_fields(image, rows))


def sensor_models(image: Header) -> "SensorModels":
    """Return an image's sensor models, which name any better one that its subheader lacks."""
    from nitfstream.format.geo.ground import SensorModels

    if image.kind != SegmentKind.IMAGE or not image.ncols:
        return SensorModels(GeoFields(None, 0))
    if (models := vars(image).get(_MODELS)) is None:
        missing = None
        if (product := (image.iid1 or "")[:4]) in ("SICD", "SIDD"):
            missing = f"the {product} model is in the file's XML, which nitfstream.open reads"
        elif (image.udofl or image.ixsofl) and not _context_of(image).overflows:
            missing = "a sensor model may be in the image's overflow DES, which has not arrived"
        models = vars(image)[_MODELS] = SensorModels(geo_fields(image), missing=missing)
    return models


def position_contradictions(image: Header) -> list[tuple[str, str]]:
    """Return each statement of an image's position that contradicts another, with a sentence."""
    from nitfstream.format.geo.statements import contradictions

    return [*contradictions(_own_geo_fields(image))]


def position_doubts(image: Header) -> list[str]:
    """Return a sentence for each contradiction in an image's position, and each unread grid."""
    if not image.tres:
        return []
    from nitfstream.format.geo.statements import position_warnings

    return [*position_warnings(_own_geo_fields(image))]


def warn_of_position(image: Header, number: int) -> None:
    for sentence in position_doubts(image):
        diagnostics.warn(f"image {number}: {sentence}")


def _own_geo_fields(image: Header) -> GeoFields:
    """Return `geo_fields`, less the sensor model that a later segment may repeat from the first."""
    geo = geo_fields(image)._replace(cols=image.ncols or 1)
    if image.igeolo and any(image.iloc or ()) and not geo.find("ICHIPB"):
        return geo.without(*(tre.tag for tre in geo.tres if tre.tag.startswith(("RPC", "RSM"))))
    return geo


def geo_fields(image: Header, rows: int | None = None) -> GeoFields:
    """Return the fields and TREs in which a subheader and its file state an image's position."""
    file_tres, start = _context_of(image).file
    frame = next((tre for tre in image.tres if tre.tag == rpf.TAG), None)
    within = bytes(image).find(frame.data) if frame else -1
    offset = None if start is None or within < 0 else start + within
    rows = image.nrows or rows
    return GeoFields(rows, image.ncols, image.icords, image.igeolo, image.tres, file_tres, offset)


def segment_table(file: Header) -> SegmentTable:
    """Return the lengths that a file header declares."""
    return file._segment_table  # noqa: SLF001


def with_entries(file: Header, entries: Iterable[SegmentEntry], **changes: Any) -> Header:
    """Return a file header for these segments, with FL and HL to match."""
    entries = list(entries)
    for kind in filter(None, tables(file.version)):
        names = LENGTH_FIELDS[kind]
        changes[names.subheader] = [e.subheader for e in entries if e.kind == kind]
        changes[names.data] = [e.data for e in entries if e.kind == kind]
    header = file._replace(**changes)
    sizes = [len(bytes(header)), *(size for e in entries for size in (e.subheader, e.data))]
    total = None if None in sizes else sum(filter(None, sizes))
    return header._replace(fl=total, hl=sizes[0])


@lru_cache(maxsize=1)  # The search for a trailer asks once for each candidate.
def last_unknown_length(file: Header) -> int:
    """Return the offset of a file header's last length of 9s before its trailer, or -1."""
    lengths = (names for kind, names in LENGTH_FIELDS.items() if kind != SegmentKind.RES)
    wanted = {"hl", *(name for names in lengths for name in (names.subheader, names.data))}
    spans = (span for span in field_map(file).spans() if span[0].name in wanted)
    raw = bytes(file)
    return max((at for *_, at, stop in spans if not raw[at:stop].strip(b"9")), default=-1)


def malformed_fields(header: Header) -> Iterator[tuple[str, int, str]]:
    """Yield the label, offset and fault of each field that is ill formed or out of place.

    The fault is a predicate, such as "is blank", for a sentence that the caller starts.
    """
    fields = field_map(header)
    if isinstance(link := fields.frame.get("desoflw"), tuple) and has_stray_link(header):
        yield "DESOFLW", link[1], f"has no place in a DES named {header.desid!a}"
    for field, passes, start, stop in fields.parsed_spans():
        if field.name == "abpp" and header.abpp == 0:
            yield "ABPP", start, "is 0, so NBPP is taken for it"
        if not (raw := fields.raw[start:stop]).strip(b" "):
            if rule_of(field).is_required:
                yield label(field, passes), start, "is blank"
        elif fault := field.kind.fault(raw):
            yield label(field, passes), start, f"is {raw!r}: {fault}"


def has_stray_link(des: Header) -> bool:
    """Return whether a DES has DESOFLW and DESITEM, though its name is not an overflow's."""
    names = nitf20.READ_AS_OVERFLOW if des.version == NITF20 else (nitf21.OVERFLOW_DESID,)
    return des.stored("desoflw") is not None and des.desid not in names


def type_code(pvtype: str | None, nbpp: int | None) -> str:
    """Return numpy's code, such as "u2", for the smallest type that holds a pixel (table A-3)."""
    if pvtype in ("INT", "B", "SI") and nbpp is not None and 1 <= nbpp <= 64:
        size = next(size for size in (1, 2, 4, 8) if nbpp <= 8 * size)
        return f"{'i' if pvtype == 'SI' else 'u'}{size}"
    if nbpp and (pvtype, nbpp) in (("R", 16), ("R", 32), ("R", 64), ("C", 64)):
        return f"{'f' if pvtype == 'R' else 'c'}{nbpp // 8}"
    raise UnsupportedError(f"no pixel type has PVTYPE {pvtype!r} and {nbpp} bits", field="NBPP")


def type_name(pvtype: str | None, nbpp: int | None) -> str:
    """Return numpy's name for the type of a pixel, such as "uint16"."""
    code = type_code(pvtype, nbpp)
    return f"{_TYPE_NAMES[code[0]]}{8 * int(code[1:])}"


def _context_of(header: Header) -> HeaderContext:
    return header._context  # noqa: SLF001


def _with_context(header: Header, context: HeaderContext) -> Header:
    copy = object.__new__(type(header))
    # The fields that have been decoded stay so: a file header may have thousands.
    vars(copy).update(vars(header), _context=context)
    vars(copy).pop("tres", None)
    vars(copy).pop(_MODELS, None)
    return copy


def _identity(header: Header) -> tuple[Any, ...]:
    return header.kind, header.version, bytes(header), overflow_tres(header)


def _with_nines_unknown(entry: SegmentEntry) -> SegmentEntry:
    """Return an entry of an incomplete header, where the 9s of a RES too mean an unknown length."""
    if entry.kind != SegmentKind.RES:
        return entry
    subheader = None if entry.subheader == 9_999 else entry.subheader
    data = None if entry.data == 9_999_999 else entry.data
    return SegmentEntry(entry.kind, entry.number, subheader, data)


def _named(values: Mapping[str, Any], version: str) -> dict[str, Any]:
    return {field_name(name, version): value for name, value in values.items()}
