"""`nitfstream events`"""

import contextlib
import json
from typing import Any

import click

from nitfstream.cli.console import EXPECTED, describe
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
            _print(type(event).__name__, event.offset, size, _particulars(event))
            reached = event.offset + size
    except EXPECTED as error:
        # A closed pipe must not turn the error into a quiet end.
        with contextlib.suppress(OSError):
            place = {name: getattr(error, name, None) for name in ("segment", "field")}
            told = {"error": type(error).__name__, "message": describe(error)}
            offset = getattr(error, "offset", None)
            _print("Error", reached if offset is None else offset, 0, told | place)
        raise


def _print(name: str, offset: int, size: int, particulars: dict[str, Any]) -> None:
    print(json.dumps({"event": name, "offset": offset, "size": size} | particulars), flush=True)


def _segment(segment: Segment | SegmentStart) -> dict[str, Any]:
    return {"kind": segment.kind, "index": segment.index, **essentials(segment.header)}


def _particulars(event: Event) -> dict[str, Any]:
    match event:
        case FileStart() | HeaderReplaced() | FileEnd():
            # Corners and TREs may come late, so the segments are told again as they now stand.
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
