"""`Validator`: the consumer that hands events to the rules."""

from nitfstream.errors import FormatError, LimitError, NitfError, TruncatedError, UnsupportedError
from nitfstream.format.cgm.elements import holds_metafile
from nitfstream.format.contents import Segment
from nitfstream.format.rules import bands, graphics, images, overlays, security
from nitfstream.format.rules.findings import Finding, Findings, Part, Tally
from nitfstream.format.segments import SegmentKind
from nitfstream.parser.events import (
    Anomaly,
    Block,
    Event,
    FileEnd,
    FileStart,
    SegmentData,
    SegmentEnd,
    so_far,
)
from nitfstream.parser.options import Options
from nitfstream.parser.state import FileSoFar
from nitfstream.streams.consumers import BuiltIn, Want
from nitfstream.validation import complexity, faults, fields, links, pixels, texts
from nitfstream.validation.data import ImageData

FAULTS = (FormatError, TruncatedError, LimitError, UnsupportedError)
"""The errors that end a run and are the file's fault, so that each is a finding."""

# Only decoding shows some kinds of damage in JPEG.
_DECODED = ("C3", "M3", "I1")


class Validator(BuiltIn):
    """A consumer for `run` and `arun` that checks every file against the standard.

    It never stops a run. If the input is cut or broken, that is its last finding.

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

    _takes_every_file = True
    _hears_anomalies = True

    def __init__(self) -> None:
        self.findings = []
        self._file: _File | None = None

    def take(self, event: Event, /) -> None:
        if isinstance(event, FileStart):
            self._conclude()
            self._file = _File(so_far(event))
        elif self._file:
            self._file.take(event)

    def finish(self, error: BaseException | None, /) -> None:
        self._conclude()
        if isinstance(error, FAULTS):
            self.findings.append(faults.from_error(error))

    def _wants(self, event: Event) -> Want:
        return Want.PIXELS if _is_decoded(event) else Want.BYTES

    def _conclude(self) -> None:
        file, self._file = self._file, None
        self.findings += file.conclude() if file else ()


class _File:
    """Data is judged as it passes. Headers are judged last, because a trailer may replace them."""

    def __init__(self, file: FileSoFar) -> None:
        self._so_far = file
        self._size: int | None = None
        self._data: ImageData | None = None
        self._refusals: list[Finding] = []
        self._tally = Tally()

    def take(self, event: Event) -> None:
        self._so_far = so_far(event)
        match event:
            case Block(_refusal=refusal) if refusal:
                self._refusals.append(faults.from_refusal(refusal, self._file, self._latest))
            case Block() | SegmentData(kind=SegmentKind.IMAGE):
                self._take_image_data(event)
            case SegmentEnd():
                self._tally.add(self._end_segment(event))
            case Anomaly():
                self._tally.add(faults.from_anomaly(event, self._latest))
            case FileEnd():
                self._size = event.offset - self._so_far.origin

    def conclude(self) -> list[Finding]:
        self._tally.add(self._check_headers())
        # Where a rule has faulted the very field that stopped the parser, once is enough.
        errors = (each for each in self._tally.in_file_order() if each.severity == "error")
        faulted = {(each.offset, each.field) for each in errors}
        self._tally.add(each for each in self._refusals if (each.offset, each.field) not in faulted)
        return self._tally.in_file_order()

    @property
    def _file(self) -> Part:
        return Part(self._so_far.header, self._so_far.origin)

    @property
    def _latest(self) -> Part:
        """The part being read, or the file header between files."""
        file = self._so_far
        if file.current:
            return Part(file.current.header, file.current.offset, file.current.index)
        return _part(file.segments[-1]) if file.segments and not file.has_ended else self._file

    def _take_image_data(self, event: Block | SegmentData) -> None:
        if self._data is None:
            options = Options(limits=self._so_far.limits)
            self._data = ImageData(self._latest, event.offset, options, pixels.check_data)
        if self._data.is_wanted and len(event._payload):
            self._tally.add(self._data.feed(event.raw))
        if isinstance(event, Block) and _is_decoded(event):
            try:
                _ = event._quiet_pixels
                if event._doubt:
                    raise event._doubt
            except NitfError as error:
                self._refusals.append(faults.from_refusal(error, self._file, self._latest))

    def _end_segment(self, end: SegmentEnd) -> Findings:
        part = _part(end.segment)
        if self._data:
            yield from self._data.close()
            self._data = None
        if end.kind == SegmentKind.TEXT and end.segment.data:
            yield from texts.check(part, end.segment.data, end.offset - end.length)
        elif holds_metafile(part.header) and end.segment.data:
            yield from graphics.check(part, end.segment.data, end.offset - end.length)

    def _check_headers(self) -> Findings:
        file, segments = self._file, [*map(_part, self._so_far.segments)]
        if self._so_far.current:
            segments.append(self._latest)
        for part in (file, *segments):
            yield from fields.check(part)
            yield from security.check(part)
            yield from links.check_defined_des(part)
            if part.header.kind == SegmentKind.IMAGE:
                yield from images.check(part)
                yield from bands.check(part)
                yield from complexity.check_form(part)
                yield from pixels.check_size(file, part)
        yield from security.check_file(file, segments)
        yield from links.check_lengths(file, self._size)
        yield from complexity.check_level(file, segments, self._size)
        # In a file cut short, a reference may be to a segment that has not come.
        if len(segments) == len(file.header._entries):
            yield from overlays.check(segments)
            yield from links.check_overflow(file, segments)
            yield from links.check_trailer(
                file, segments, began_complete=self._so_far.first._is_complete
            )


def _is_decoded(event: Event) -> bool:
    if not isinstance(event, Block) or event.absent or event.damaged:
        return False
    image = so_far(event).image(event.image)
    return image is not None and image.header.ic in _DECODED


def _part(segment: Segment) -> Part:
    return Part(segment.header, segment.offset, segment.index, segment.length)
