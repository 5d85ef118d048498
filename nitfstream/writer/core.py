"""`WriterCore`: the calls of `Writer` and `AsyncWriter`, without the I/O.

A segment is first planned, which checks it and adds it to the manifest. Writing it then yields
bytes and patches, which the driver sends to the sink.
"""

import codecs
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, Self, TypeAlias

from nitfstream.errors import UsageError
from nitfstream.format import streaming_header
from nitfstream.format.compression import code_for
from nitfstream.format.header import Header
from nitfstream.format.metadata import encode_text, holds_metafile, narrowest_format
from nitfstream.format.segments import LENGTH_FIELDS, SegmentKind
from nitfstream.format.tre import Tre
from nitfstream.format.versions import NITF20
from nitfstream.writer.assembler import FileAssembler
from nitfstream.writer.deferred import LateFile, late_names
from nitfstream.writer.deferred_image import LateImage, reserve_late_values
from nitfstream.writer.headers import (
    Output,
    WriterResources,
    checked_tres,
    refuse_computed,
    refuse_unknown,
)
from nitfstream.writer.image import OpenImage, check_remapping
from nitfstream.writer.image_plan import SegmentPlan, plan_image
from nitfstream.writer.manifest import Manifest, Planned, file_header

Declaration: TypeAlias = int | Sequence[Mapping[str, Any]] | None
"""How many segments of a kind there will be, or the arguments of each."""

_WHOLE = bytes | bytearray | memoryview | str
_VERSION_NAMES = {"2.1": "NITF02.10", "2.0": NITF20, "NSIF": "NSIF01.00"}


class WriterCore:
    """One file being written. It plans each segment, up front or when its turn comes."""

    def __init__(self, assembler: FileAssembler, late: Iterable[str] = ()) -> None:
        self.assembler = assembler
        self.manifest = assembler.manifest
        self._described: dict[SegmentKind, deque[Any]] = {}
        self._late = LateFile(self.manifest, late_names(late, None))
        if self._late.names:
            assembler.expect(self._late)
        self._image: OpenImage | None = None

    @classmethod
    def declare(
        cls,
        resources: WriterResources,
        version: str,
        declared: Mapping[SegmentKind, Declaration],
        tres: Iterable[Tre],
        late: Iterable[str],
        fields: Mapping[str, Any],
        *,
        inherits_marking: bool = False,
    ) -> Self:
        """Start a file from the arguments of `Writer`, and plan the segments described in them."""
        late = late_names(late, None)
        version = _VERSION_NAMES.get(str(version), version)
        if "fdt" in late and version != NITF20:
            fields = {"fdt": None, **fields}  # NITF 2.0 has no way to say that it is not known.
        header = file_header(version, fields)
        given = {_in_version(k, header.version): v for k, v in declared.items() if v is not None}
        counts = {kind: _count(kind, declaration) for kind, declaration in given.items()}
        manifest = Manifest(
            header,
            counts or None,
            tres,
            fixed_level=fields.get("clevel") is not None,
            inherits_marking=inherits_marking,
        )
        core = cls(FileAssembler(manifest, resources), late)
        for kind, descriptions in given.items():
            if isinstance(descriptions, Sequence):
                core._described[kind] = deque(core._plan(kind, d) for d in descriptions)
        return core

    def image(self, description: Mapping[str, Any], base: Header | None = None) -> OpenImage:
        """Return the next image, not yet opened.

        `base` is a subheader whose other fields are kept.
        """
        self.assembler.admit(SegmentKind.IMAGE)
        planned = self._next_described(SegmentKind.IMAGE, description)
        self._image = OpenImage(self.assembler, *(planned or self._plan_image(description, base)))
        return self._image

    def update(self, values: Mapping[str, Any]) -> None:
        self._late.update(values, can_amend=self.assembler.can_amend_header)
        self.assembler.expect(self._late)

    def abandon(self, *, is_intact: bool) -> Output:
        """After a failure, send all that has come, for salvage. The sink must be seekable."""
        if self._image:
            yield from self._image.abandon(is_intact=is_intact)
        yield from self.assembler.abandon()

    def stream(self, kind: SegmentKind, data: Any) -> Any:
        """Return the source that the driver must read for the next segment, or b"" if none.

        The driver opens it before calling `segment`, so that a bad source changes nothing.
        """
        if data is None and (waiting := self._described.get(self._kind_in_version(kind))):
            data = waiting[0].source
        return b"" if data is None or isinstance(data, _WHOLE) else data

    def segment(
        self, kind: SegmentKind, data: Any, description: Mapping[str, Any]
    ) -> "DataSegment":
        kind = self._kind_in_version(kind)
        self.assembler.admit(kind)
        waiting = self._described.get(kind)
        if data is None and not (waiting and waiting[0].source is not None):
            raise UsageError(f"the {kind} has no data")
        if waiting and data is not None and not description:
            waiting[0].supply(data)
        described = self._next_described(kind, description)
        return described or self._plan_data(kind, **description, data=data)

    def _kind_in_version(self, kind: SegmentKind) -> SegmentKind:
        return _in_version(kind, self.manifest.version)

    def _next_described(self, kind: SegmentKind, description: Mapping[str, Any]) -> Any:
        if not self._described.get(kind):
            return None
        if description:
            raise UsageError(f"this {kind} was described up front, so it takes no fields now")
        return self._described[kind].popleft()

    def _plan(self, kind: SegmentKind, description: Mapping[str, Any]) -> Any:
        if kind == SegmentKind.IMAGE:
            return self._plan_image(description, None)
        return self._plan_data(kind, **description)

    def _plan_image(
        self, description: Mapping[str, Any], base: Header | None
    ) -> tuple[list[SegmentPlan], LateImage]:
        refuse_unknown(description, SegmentKind.IMAGE, self.manifest.version)
        for name in ("rows", "cols", "dtype"):
            if name not in description:
                raise UsageError(
                    f"the image's description is missing a required argument: {name!r}"
                )
        is_first = not self.manifest.planned(SegmentKind.IMAGE)
        on_pipe = self.manifest.is_declared and not self.assembler.resources.seekable
        is_amendable = is_first or not on_pipe
        if description["rows"] is None and not is_amendable:
            raise UsageError(
                "on a pipe only the first image may be of unknown height", field="NROWS"
            )
        early = dict(description)
        early["compression"] = code_for(
            early.get("compression", "C8" if early.get("profile") else "NC")
        )
        early["tres"] = checked_tres(early.get("tres", ()))
        check_remapping(early)
        reservation = reserve_late_values(early, self.manifest, is_amendable=is_amendable)
        may_split = not (on_pipe and reservation.names - reservation.in_overflow - {"rpc"})
        parts = plan_image(self.manifest, base, may_split, **early)
        late = LateImage(self.manifest, reservation, [part.planned for part in parts])
        if late.names:
            self.assembler.expect(late)
        return parts, late

    def _plan_data(
        self,
        kind: SegmentKind,
        /,
        *,
        data: Any = None,
        length: int | None = None,
        tres: Iterable[Tre] = (),
        **fields: Any,
    ) -> "DataSegment":
        refuse_computed(fields, kind)
        header = self.manifest.new_header(kind, fields)
        if streaming_header.is_trailer(header):
            raise UsageError("the writer adds the trailer by itself", field="DESID")
        if "desoflw" in fields:
            raise UsageError("the writer adds overflow DESs by itself; give tres", field="DESID")
        if length is not None and not isinstance(length, Integral):
            raise UsageError(f"length is {length!r}, expected a number of bytes")
        chooses_format = kind == SegmentKind.TEXT and "txtfmt" not in fields
        header = _in_usual_format(header, data) if chooses_format else header
        data, length = _measured(header, data, length)
        needs_bounds = kind == SegmentKind.GRAPHIC and not fields.keys() & {"sbnd1", "sbnd2"}
        if is_metafile := holds_metafile(header):
            from nitfstream.writer import graphic
        if needs_bounds:
            known = data if isinstance(data, bytes) else b""
            header = graphic.with_bounds(header, known, self.manifest)
        planned = Planned(header, length)
        self.manifest.add([planned], tres)
        if is_metafile and isinstance(data, bytes):
            graphic.warn_of_faults(header, data)
        elif is_metafile:
            return _MetafileSegment(self.assembler, planned, data, needs_bounds)
        return DataSegment(self.assembler, planned, data, chooses_format=chooses_format)


@dataclass
class DataSegment:
    """A segment other than an image: `open`, `write` each chunk of its stream, then `close`."""

    assembler: FileAssembler
    planned: Planned
    source: Any
    """The whole data as bytes, a stream, or None until the caller gives it."""
    chooses_format: bool = field(default=False, kw_only=True)
    """Whether this is a text whose TXTFMT follows from its data."""

    def supply(self, data: Any) -> None:
        """Take the data, or change nothing if it does not fit."""
        header = self.planned.header
        header = _in_usual_format(header, data) if self.chooses_format else header
        source, length = _measured(header, data, self.planned.length)
        self.assembler.manifest.check_length(self.planned.kind, length)
        self.source, self.planned.header, self.planned.length = source, header, length

    def open(self) -> Output:
        header = self.planned.header
        self._txtfmt = header.txtfmt if header.kind == SegmentKind.TEXT else None
        self._decoder = _text_decoder(self._txtfmt)
        yield from self.assembler.begin(self.planned)
        if isinstance(self.source, bytes):
            yield from self.assembler.data(self.planned, self.source)

    def write(self, chunk: bytes) -> Output:
        self._check(chunk, final=False)
        return self.assembler.data(self.planned, chunk)

    def close(self) -> Output:
        self._check(b"", final=True)
        return self.assembler.end(self.planned)

    def _check(self, chunk: bytes, *, final: bool) -> None:
        if self._txtfmt:
            encode_text(self._decoder.decode(chunk, final), self._txtfmt)


@dataclass
class _MetafileSegment(DataSegment):
    """A graphic whose data comes after its fields. Nothing goes out until all of it is here."""

    needs_bounds: bool
    _held: bytearray = field(default_factory=bytearray)

    def open(self) -> Output:
        return self.write(self.source if isinstance(self.source, bytes) else b"")

    def write(self, chunk: bytes) -> Output:
        self._held += chunk
        if self._held:
            self.assembler.manifest.check_length(self.planned.kind, len(self._held))
        return iter(())

    def close(self) -> Output:
        from nitfstream.writer import graphic

        data, assembler = bytes(self._held), self.assembler
        if self.needs_bounds:
            graphic.set_late_bounds(self.planned, data, assembler)
        graphic.warn_of_faults(self.planned.header, data)
        yield from assembler.begin(self.planned)
        yield from assembler.data(self.planned, data)
        yield from assembler.end(self.planned)


def _in_version(kind: SegmentKind, version: str) -> SegmentKind:
    return SegmentKind.SYMBOL if kind == SegmentKind.GRAPHIC and version == NITF20 else kind


def _count(kind: SegmentKind, declaration: Any) -> int:
    if isinstance(declaration, Integral):
        return int(declaration)
    if isinstance(declaration, Sequence) and all(isinstance(d, Mapping) for d in declaration):
        return len(declaration)
    raise UsageError(
        f"the writer expected a count of {kind} segments, or a list with a dict for each",
        field=LENGTH_FIELDS[kind].number.upper(),
    )


def _text_decoder(txtfmt: str | None) -> codecs.IncrementalDecoder:
    # Bytes that are no UTF-8 become surrogates, which no text format allows.
    return codecs.getincrementaldecoder("utf-8" if txtfmt == "U8S" else "latin-1")(
        "surrogateescape"
    )


def _in_usual_format(header: Header, data: Any) -> Header:
    if not isinstance(data, _WHOLE):
        return header
    return header._replace(
        txtfmt=_usual_text_format(data if isinstance(data, str) else bytes(data))
    )


def _usual_text_format(data: str | bytes) -> str:
    if isinstance(data, str):
        return narrowest_format(data)
    if data.isascii():
        return "STA"
    return "U8S" if data.decode(errors="ignore").encode() == data else "UT1"


def _measured(header: Header, data: Any, length: int | None) -> tuple[Any, int | None]:
    """Return whole data as checked bytes with their length, and a stream unchanged."""
    if not isinstance(data, _WHOLE):
        return data, length
    whole = _encoded(header, data if isinstance(data, str) else bytes(data))
    if length not in (None, len(whole)):
        raise UsageError(f"the data has {len(whole):,} bytes, but length is {length:,}")
    return whole, len(whole)


def _encoded(header: Header, data: str | bytes) -> bytes:
    if header.kind == SegmentKind.TEXT:
        if isinstance(data, bytes):
            data = _text_decoder(header.txtfmt).decode(data, True)
        return encode_text(data, header.txtfmt)
    if isinstance(data, bytes):
        return data
    if header.kind in (SegmentKind.GRAPHIC, SegmentKind.SYMBOL):
        raise UsageError("a string is no graphic; give bytes, or a file's name as a pathlib.Path")
    return encode_text(data, "STA") if header.kind == SegmentKind.LABEL else data.encode()
