"""Recompressing or reblocking a file in flight. All else in it is kept as it is."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from nitfstream import codecs, notices
from nitfstream.errors import NitfError, UnsupportedError
from nitfstream.format import trailer
from nitfstream.format.contents import Segment
from nitfstream.format.header import Header
from nitfstream.format.segments import SegmentKind
from nitfstream.parser.boundaries import may_overstate
from nitfstream.parser.events import Event, HeaderReplaced, SegmentEnd, SegmentStart, so_far
from nitfstream.parser.selection import Selection
from nitfstream.parser.state import FileSoFar
from nitfstream.raster.view import View
from nitfstream.rewrite import recoding
from nitfstream.rewrite.late_values import with_late_values
from nitfstream.rewrite.segments import Copy, Recode
from nitfstream.writer.composer import Composer
from nitfstream.writer.manifest import Manifest, Planned
from nitfstream.writer.output import Facilities, Output


class Conversion:
    """One file's events in, and the bytes of the new file out. It does no I/O."""

    def __init__(
        self, file: FileSoFar, borrowed: Facilities, coding: Mapping[str, Any], selection: Selection
    ) -> None:
        self._coding, self._selection = coding, selection
        header = recoding.without_stale_tres(file.foreseen or file.first, notices.warn)
        self._manifest = Manifest(header, _counts(file), copied=True)
        self._composer = Composer(self._manifest, borrowed)
        self._composer.wants_trailer = not (file.foreseen or file.first._is_complete)
        self._expected_trailer = file.trailer
        self._sent: dict[tuple[SegmentKind, int], Header] = {}
        # A trailer that reaches past the file header may bring the first image's late values.
        if not file.is_settled and file.trailer and file.trailer.data:
            self._composer.repeats_subheader = trailer.reach(file.trailer) > len(bytes(file.first))
        self._segment: Copy | Recode | None = None

    def take(self, event: Event) -> Output:
        file = so_far(event)
        try:
            if isinstance(event, SegmentStart):
                assert file.current is not None
                self._segment = self._plan(file, file.current)
            if self._segment:
                yield from self._segment.take(event)
        except NitfError as error:
            segment = file.begun[-1]
            raise error._locate(None, f"{segment.kind} {segment.index}") from None
        if isinstance(event, SegmentEnd):
            self._segment = None
        elif isinstance(event, HeaderReplaced):
            yield from self._adopt(event)

    def close(self) -> Output:
        return self._composer.close()

    def _plan(self, file: FileSoFar, segment: Segment) -> Copy | Recode | None:
        header = self._sent[segment.kind, segment.index] = segment.header
        if file.is_trailer(segment):
            if self._manifest.is_declared and not self._expected_trailer:
                raise UnsupportedError(
                    "the file ends with a trailer that its header gave no sign of; finalize it"
                )
            return None

        def report(text: str) -> None:
            notices.warn(f"{segment.kind} {segment.index}: {text}")

        lengths = file.foreseen or file.first
        length = lengths._entries[len(file.segments)].data
        if segment.kind == SegmentKind.IMAGE:
            if is_recoded(header, self._coding):
                view = View(self._selection, segment.index, self._composer.facilities.spool)
                return Recode(self._composer, view, self._coding, report)
            if not _can_recode(header, self._coding):
                report(f"copied as it is, since {header.ic} cannot be recoded")
            if length and may_overstate(lengths, header, length):
                length = None
            header = recoding.without_stale_tres(header, report)
        return Copy(self._composer, Planned(header, length))

    def _adopt(self, replaced: HeaderReplaced) -> Output:
        self._manifest.header = recoding.without_stale_tres(replaced.header, lambda _: None)
        for segment in replaced.segments:
            part = self._manifest.planned(segment.kind)[segment.index]
            sent = self._sent[segment.kind, segment.index]
            yield from self._composer.revise(
                part, with_late_values(part.header, sent, segment.header)
            )


def is_recoded(image: Header, coding: Mapping[str, Any]) -> bool:
    """Whether an image has to be decoded. If not, its data is copied."""
    is_as_asked = coding == {"compression": image.ic} and image.nrows
    return not is_as_asked and _can_recode(image, coding)


def _can_recode(image: Header, coding: Mapping[str, Any]) -> bool:
    is_writable = coding.get("compression", image.ic) in codecs.WRITTEN
    return bool(is_writable and codecs.splitter(image.ic or ""))


def _counts(file: FileSoFar) -> Counter[SegmentKind] | None:
    """How many segments of each kind go out. None if only the file's end will tell."""
    if file.trailer and file.first._is_complete and not file.foreseen:
        return None
    return Counter(entry.kind for entry in file.first._entries if not file.is_trailer(entry))
