"""`nitfstream events`"""

import contextlib
import json

import click

from nitfstream.cli.console import EXPECTED, describe, print_lines
from nitfstream.cli.options import source_options
from nitfstream.format.info import essentials, plain
from nitfstream.format.metadata import Segment
from nitfstream.format.security import highest_marking
from nitfstream.limits import Limits
from nitfstream.parser.events import (
    Anomaly,
    Block,
    Event,
    FileEnd,
    FileStart,
    HeaderReplaced,
    SegmentData,
    SegmentEnd,
    SegmentStart,
    payload_of,
    state_of,
)
from nitfstream.pipeline.events import parse
from nitfstream.transport.sources import Source


@click.command("events")
@source_options
@click.option(
    "--strip-rows",
    type=click.IntRange(min=1),
    metavar="N",
    help="Deliver blocks in strips of about N rows.",
)
def command(source: Source, limits: Limits, strip_rows: int | None) -> None:
    """Print one JSON line per event, as it happens.

    If the input fails, the last line is an event named Error.
    """
    reached = 0
    try:
        for event in parse(source, limits=limits, strip_rows=strip_rows):
            size = len(payload_of(event))
            if not _print(type(event).__name__, event.offset, size, _details(event)):
                return
            reached = event.offset + size
    except EXPECTED as error:
        # A failure to print must not take the place of the input's error.
        with contextlib.suppress(OSError):
            location = {name: getattr(error, name, None) for name in ("segment", "field")}
            cause = {"error": type(error).__name__, "message": describe(error)}
            offset = getattr(error, "offset", None)
            _print("Error", reached if offset is None else offset, 0, cause | location)
        raise


def _print(name: str, offset: int, size: int, details: dict[str, object]) -> bool:
    return print_lines([json.dumps({"event": name, "offset": offset, "size": size} | details)])


def _segment(segment: Segment | SegmentStart) -> dict[str, object]:
    return {"kind": segment.kind, "index": segment.index, **essentials(segment.header)}


def _details(event: Event) -> dict[str, object]:
    match event:
        case FileStart() | HeaderReplaced() | FileEnd():
            # Corners and TREs may come late, so the segments are listed again as they now stand.
            segments = state_of(event).begun
            return {
                "header": plain(event.header.fields()),
                **essentials(event.header),
                "marking": highest_marking([event.header, *(each.header for each in segments)]),
                "segments": [_segment(each) for each in segments],
            }
        case SegmentStart():
            return _segment(event) | {"header": plain(event.header.fields())}
        case Block():
            return {
                "image": event.image,
                "window": event.window._asdict(),
                "bands": event.bands,
                "absent": event.absent,
                "damaged": [[rows.start, rows.stop] for rows in event.damaged],
            }
        case SegmentData():
            return {"kind": event.kind, "index": event.index}
        case SegmentEnd():
            return {"kind": event.kind, "index": event.index, "length": event.length}
        case Anomaly():
            return {"code": event.code, "message": event.message}
