"""What a parser still holds when its link fails."""

from collections.abc import Iterator

from nitfstream.errors import LinkError, NitfError
from nitfstream.parser.core import Parser
from nitfstream.parser.events import Anomaly, Event, FileEnd, SegmentEnd
from nitfstream.transport.link import Silence


def last_events(parser: Parser, error: LinkError) -> Iterator[Event]:
    """Every byte received and not yet delivered, and then the error, if anything is missing.

    With 9s and no trailer, the end of the input can pass for the end of a segment or of the file.
    A failure proves no such thing, so those events are left out.
    """
    parser.close()
    between_files = True
    try:
        for event in parser.events():
            is_note = isinstance(event, Anomaly) and not event.raw
            if not is_note and not isinstance(event, SegmentEnd | FileEnd):
                yield event
            between_files &= isinstance(event, Anomaly) and not is_note and is_padding(event.raw)
    except NitfError as cut:
        between_files = False
        error._locate(None, cut.segment)
    if not (between_files and isinstance(error, Silence)):
        raise error


def is_padding(data: bytes) -> bool:
    return not data.lstrip(b"\0 \r\n")
