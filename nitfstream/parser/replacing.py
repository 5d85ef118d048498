"""Laying a verified trailer over the file so far, and saying what that changes (2500C 5.8.3.2)."""

from collections.abc import Iterator
from dataclasses import replace

from nitfstream.errors import FormatError
from nitfstream.format import trailer
from nitfstream.format.contents import Segment
from nitfstream.format.header import Header
from nitfstream.format.marking import security_changes
from nitfstream.format.segments import SegmentKind
from nitfstream.format.window import Window
from nitfstream.parser.boundaries import Boundaries, check_same_pixels
from nitfstream.parser.events import LONG_REPLACEMENT, MARKING_CHANGED, Anomaly, HeaderReplaced
from nitfstream.parser.provisional import Provisional
from nitfstream.parser.selection import Selection


def replace_start(
    bounds: Boundaries, provisional: Provisional | None, selection: Selection, offset: int
) -> Iterator[Anomaly | HeaderReplaced]:
    truth, sent = bounds.truth, bounds.file
    assert truth is not None
    reach = sent.origin + len(truth.replacement)
    reached = [segment for segment in sent.segments if segment.offset < reach]
    segments = [replace(s, header=bounds.amended(s.header, s.offset)) for s in reached]
    for before, after in zip(reached, segments, strict=True):
        if before.kind == SegmentKind.IMAGE and selection.includes(before.index):
            check_same_pixels(before.header, after.header)

    anomalies = [*_marking_changes("file header", sent.first, truth.header, offset)]
    late = sent._replace(replacement=truth.replacement).late_data()
    late_data = {segment.offset: data for segment, data in late}
    for at, segment in enumerate(segments):
        first = reached[at].header
        if sent.foreseen and provisional:
            first = _as_sent(segment, provisional)
        anomalies += _marking_changes(_name(segment), first, segment.header, offset)
        data = late_data.get(segment.offset)
        if data and not sent.foreseen:
            if provisional is None or provisional.as_sent(sent.data_starts[at], data) != data:
                anomalies.append(_superseded(segment, offset))
            if segment.data is not None:
                segments[at] = replace(segment, data=trailer.overlay(segment.data, data))

    bounds.learn(
        header=truth.header._with_overflow(sent.header._overflow),
        segments=(*segments, *sent.segments[len(segments) :]),
        replacement=truth.replacement,
    )
    yield from anomalies
    yield HeaderReplaced(offset, b"", bounds.file.header, tuple(segments))


def _as_sent(segment: Segment, provisional: Provisional) -> Header:
    true = segment.header
    try:
        return Header._parse(
            true.kind, true.version, provisional.as_sent(segment.offset, bytes(true))
        )
    except FormatError:  # Nothing can have been admitted on a subheader that cannot be read.
        return true


def _marking_changes(name: str, first: Header, true: Header, offset: int) -> Iterator[Anomaly]:
    if changed := security_changes(first, true):
        message = (
            f"{name}: the trailer changes {', '.join(changed)}, "
            "so the security marking that came first was not the true one"
        )
        yield Anomaly(offset, b"", MARKING_CHANGED, message)


def _superseded(segment: Segment, offset: int) -> Anomaly:
    message = f"{_name(segment)}: the trailer replaces data that was delivered as first sent"
    if segment.kind != SegmentKind.IMAGE:
        return Anomaly(offset, b"", LONG_REPLACEMENT, message)
    # A late mask table or codebook bears on every block, so none is known to be true.
    whole = Window(0, 0, segment.header.nrows or 0, segment.header.ncols or 0)
    return Anomaly(offset, b"", LONG_REPLACEMENT, message, segment.index, (whole,))


def _name(segment: Segment) -> str:
    return f"{segment.kind} {segment.index}"
