"""`validate`, `avalidate`, and `Validator`, the consumer that hands events to the rules.

A file is read once. Data is checked as it passes, and headers at the end of their file, because a
streaming trailer may replace them. The parser's own anomalies and errors become findings too,
unless a rule finds the same fault with its exact field.
"""

import contextlib
import functools
from dataclasses import replace

from nitfstream.errors import FormatError, LimitError, NitfError, TruncatedError, UnsupportedError
from nitfstream.format.compression import checked_profile, compression
from nitfstream.format.header import segment_table
from nitfstream.format.metadata import Segment, holds_metafile
from nitfstream.format.rules import graphic
from nitfstream.format.rules.file import check_display_levels, check_file_security, check_security
from nitfstream.format.rules.findings import (
    FILE_HEADER,
    Finding,
    FindingCollector,
    Findings,
    HeaderPart,
    Severity,
)
from nitfstream.format.rules.image import (
    check_bands,
    check_image,
    check_position,
    plain_compression,
)
from nitfstream.format.segments import SegmentKind
from nitfstream.limits import Limits
from nitfstream.parser.events import (
    Anomaly,
    Block,
    Event,
    FileEnd,
    FileStart,
    SegmentData,
    SegmentEnd,
    data_of,
    payload_of,
    state_of,
)
from nitfstream.parser.state import FileState, ParseOptions
from nitfstream.pipeline.consumer import BuiltIn, Needs, Want
from nitfstream.pipeline.run import arun, run
from nitfstream.transport.sources import Source
from nitfstream.validation import clevel
from nitfstream.validation.cursor import ImageData
from nitfstream.validation.headers import (
    TRAILER_CLAUSE,
    TRE_CLAUSE,
    check_defined_des,
    check_fields,
    check_lengths,
    check_overflow,
    check_text,
    check_trailer,
)
from nitfstream.validation.image_data import MASK_CLAUSE, check_data, check_size
from nitfstream.validation.jpeg2000 import Codestream, check_codestream, check_npje

FAULTS = (FormatError, TruncatedError, LimitError, UnsupportedError)
"""The errors that end a run and are the file's fault, so that each is a finding."""

_STRUCTURE = "2500C 5.1.1"
_DATA_CLAUSES = {
    "C1": "ITU-T T.4",
    "C3": "188-198A 5.2.3.3",
    "C4": "188-199 5.4",
    "C5": "188-198A 5.2.3.3",
    "C8": "ISO 15444-1",
    "CD": "ISO 15444-15",
    "I1": "188-198A 5.2.3.3",
}
_MASK_FIELDS = ("IMDATOFF", "BMRLNTH", "TMRLNTH", "TPXCDLNTH", "BMRnBNDm")

# The codes of anomalies that rules find again with their exact field, or that are no fault.
_IGNORED = (
    *("bad-field", "bad-image", "bad-overflow", "file-length", "no-trailer"),
    *("cut-header", "remapped-values", "long-replacement"),
)
# The severity, field and clause of an anomaly, by its code.
_ANOMALIES: dict[str, tuple[Severity, str | None, str]] = {
    "bad-trailer": ("error", "SFH_DR", TRAILER_CLAUSE),
    "data-length": ("error", None, "2500C table A-1"),
    "header-length": ("error", None, "2500C table A-1"),
    "marking-changed": ("error", "SFH_DR", TRAILER_CLAUSE),
    "short-header": ("error", None, "2500C table A-1"),
    "mask-layout": ("error", "BMRnBNDm", MASK_CLAUSE),
    "mask-offset": ("error", "IMDATOFF", MASK_CLAUSE),
    "metadata-limit": ("warning", None, _STRUCTURE),
    "rpf-locations": ("error", "RPFIMG", "MIL-STD-2411"),
    "trailing-bytes": ("error", "FL", "2500C table A-1"),
}


def validate(
    source: Source, *, profile: str | None = None, limits: Limits | None = None
) -> list[Finding]:
    """Return every departure from the standard in every file of a source, in order of offset.

    Input that is cut short, or cannot be read past a fault, gives a finding and raises nothing.

    Args:
        source: A path, URL, `Link`, bytes, binary file or iterable of bytes.
        profile: "npje" to check too that every image has the parameters of NPJE.
        limits: Bounds on the memory and disk that a file may ask for.

    Raises:
        LinkError: The connection failed, which is no fault of the file.

    Examples:
        >>> import io, nitfstream
        >>> nitfstream.write(file := io.BytesIO(), [[1.0, 2.0]])
        >>> nitfstream.validate(file.getvalue())
        []
        >>> [finding.severity for finding in nitfstream.validate(file.getvalue()[:-1])]
        ['error']
    """
    validator = Validator(profile=profile)
    with contextlib.suppress(*FAULTS):
        run(source, validator, limits=limits)
    return validator.findings


async def avalidate(
    source: Source, *, profile: str | None = None, limits: Limits | None = None
) -> list[Finding]:
    """Do as `validate` does, under asyncio or Trio. The source may also be an async stream.

    Examples:
        >>> import asyncio, io, nitfstream
        >>> nitfstream.write(file := io.BytesIO(), [[1.0, 2.0]])
        >>> asyncio.run(nitfstream.avalidate(file.getvalue()))
        []
    """
    validator = Validator(profile=profile)
    with contextlib.suppress(*FAULTS):
        await arun(source, validator, limits=limits)
    return validator.findings


class Validator(BuiltIn):
    """A consumer for `run` and `arun` that checks every file against the standard.

    It never stops a run. If the input is cut or broken, that is its last finding.

    Args:
        profile: "npje" to check too that every image has the parameters of NPJE.

    Attributes:
        findings: Every `Finding`, in order of offset. The list is complete when the run has ended.

    Examples:
        >>> import io, nitfstream
        >>> nitfstream.write(file := io.BytesIO(), [[1.0, 2.0]])
        >>> _ = nitfstream.run(file.getvalue(), check := nitfstream.Validator())
        >>> check.findings
        []
    """

    findings: list[Finding]

    needs = Needs(every_file=True, reports_anomalies=True, any_blocks=True)

    def __init__(self, *, profile: str | None = None) -> None:
        self.findings = []
        self._profile = checked_profile(profile)
        self._file: _FileCheck | None = None

    def take(self, event: Event, /) -> None:
        if isinstance(event, FileStart):
            self._conclude()
            self._file = _FileCheck(state_of(event), self._profile)
        elif self._file:
            self._file.take(event)

    def finish(self, error: BaseException | None, /) -> None:
        self._conclude()
        if isinstance(error, FAULTS):
            self.findings.append(_fatal_finding(error))

    def wants(self, event: Event) -> Want:
        return Want.PIXELS if _is_decoded(event) else Want.BYTES

    def _conclude(self) -> None:
        file, self._file = self._file, None
        self.findings += file.conclude() if file else ()


class _FileCheck:
    """Collects the findings of one file in the stream."""

    def __init__(self, file: FileState, profile: str | None) -> None:
        self._profile = profile
        self._codestreams: dict[int, Codestream] = {}
        self._state = file
        self._size: int | None = None
        self._data: ImageData | None = None
        self._image_errors: list[Finding] = []
        self._findings = FindingCollector()

    def take(self, event: Event) -> None:
        self._state = state_of(event)
        match event:
            case Block() if error := data_of(event).error:
                self._image_errors.append(_image_finding(error, self._file, self._latest))
            case Block() | SegmentData(kind=SegmentKind.IMAGE):
                self._take_image_data(event)
            case SegmentEnd():
                self._findings.add(self._end_segment(event))
            case Anomaly():
                self._findings.add(_anomaly_findings(event, self._latest))
            case FileEnd():
                self._size = event.offset - self._state.origin

    def conclude(self) -> list[Finding]:
        self._findings.add(self._check_headers())
        # Where a rule has faulted the very field that stopped the parser, once is enough.
        errors = (each for each in self._findings.in_file_order() if each.severity == "error")
        faulted = {(each.offset, each.field) for each in errors}
        self._findings.add(
            each for each in self._image_errors if (each.offset, each.field) not in faulted
        )
        return self._findings.in_file_order()

    @property
    def _file(self) -> HeaderPart:
        return HeaderPart(self._state.header, self._state.origin)

    @property
    def _latest(self) -> HeaderPart:
        """The part being read, or the file header between files."""
        file = self._state
        if file.current:
            return HeaderPart(file.current.header, file.current.offset, file.current.index)
        return _part(file.segments[-1]) if file.segments and not file.has_ended else self._file

    def _take_image_data(self, event: Block | SegmentData) -> None:
        if self._data is None:
            options = ParseOptions(limits=self._state.limits)
            rules = functools.partial(check_data, codestreams=self._codestreams)
            self._data = ImageData(self._latest, event.offset, options, rules)
        if self._data.is_wanted and len(payload_of(event)):
            self._findings.add(self._data.feed(event.raw))
        if isinstance(event, Block) and _is_decoded(event):
            block = data_of(event)
            try:
                block.pixels()
                if block.damage:
                    raise block.damage
            except NitfError as error:
                self._image_errors.append(_image_finding(error, self._file, self._latest))

    def _end_segment(self, end: SegmentEnd) -> Findings:
        part = _part(end.segment)
        if self._data:
            yield from self._data.close()
            self._data = None
        if end.kind == SegmentKind.TEXT and end.segment.data:
            yield from check_text(part, end.segment.data, end.offset - end.length)
        elif holds_metafile(part.header) and end.segment.data:
            yield from graphic.check_graphic(part, end.segment.data, end.offset - end.length)

    def _check_headers(self) -> Findings:
        file, segments = self._file, [*map(_part, self._state.segments)]
        if self._state.current:
            segments.append(self._latest)
        for part in (file, *segments):
            yield from check_fields(part)
            yield from check_security(part)
            yield from check_defined_des(part)
            if part.header.kind == SegmentKind.IMAGE:
                yield from check_image(part)
                yield from check_bands(part)
                yield from check_position(part)
                yield from clevel.check_form(part)
                yield from check_size(file, part)
                if codestream := self._codestreams.get(part.index):
                    yield from check_codestream(part, codestream)
                if self._profile:
                    yield from check_npje(part, codestream)
        yield from check_file_security(file, segments)
        yield from check_lengths(file, self._size)
        yield from clevel.check_level(file, segments, self._size)
        # In a file cut short, a reference may be to a segment that has not come.
        if len(segments) == len(segment_table(file.header).entries):
            yield from check_display_levels(segments)
            yield from check_overflow(file, segments)
            yield from check_trailer(
                file, segments, began_complete=segment_table(self._state.first).is_complete
            )


def _is_decoded(event: Event) -> bool:
    """Return whether an event is a block of lossy JPEG, where only decoding shows some damage."""
    if not isinstance(event, Block) or event.absent or event.damaged:
        return False
    image = state_of(event).image(event.image)
    return image is not None and compression(image.header.ic).is_dct


def _part(segment: Segment) -> HeaderPart:
    return HeaderPart(segment.header, segment.offset, segment.index, segment.length)


def _anomaly_findings(anomaly: Anomaly, part: HeaderPart) -> Findings:
    """Yield the finding for a parser's anomaly in `part`, unless the rules cover its fault."""
    code, message = anomaly.code, anomaly.message.removeprefix(f"{part.name}: ")
    if code in _IGNORED or (code == "bad-tre" and part.header.kind != SegmentKind.DES):
        return
    severity, field, clause = _ANOMALIES.get(code, ("error", None, _data_clause(part)))
    if code == "bad-tre":
        # As in a header: one TRE's content warns, and broken framing is an error.
        severity = "warning" if message.startswith("TRE ") else "error"
        field, clause = "DESDATA", TRE_CLAUSE
    elif code in ("header-length", "data-length", "short-header"):
        field = message.split()[0]
    yield Finding(severity, anomaly.offset, part.name, field, message, clause)


def _image_finding(error: NitfError, file: HeaderPart, image: HeaderPart) -> Finding:
    """Return the finding for an error that kept an image's data from being read."""
    clause = MASK_CLAUSE if error.field in _MASK_FIELDS else _data_clause(image)
    offset = (file.offsets | image.offsets).get(error.field or "", error.offset or 0)
    finding = Finding("error", offset, image.name, error.field, error.message, clause)
    if isinstance(error, UnsupportedError):
        return replace(
            finding,
            severity="warning",
            message=f"the image is left with its data not checked: {error.message}",
        )
    return finding


def _fatal_finding(error: NitfError) -> Finding:
    """Return the finding for an error that ended the pass early."""
    segment = error.segment or FILE_HEADER
    return Finding("error", error.offset or 0, segment, error.field, error.message, _STRUCTURE)


def _data_clause(part: HeaderPart) -> str:
    if part.header.kind != SegmentKind.IMAGE:
        return _STRUCTURE
    return _DATA_CLAUSES.get(plain_compression(part), "2500C 5.4.3.3")
