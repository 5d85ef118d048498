import json
from typing import Any

import click

from nitfstream.cli.options import source_options
from nitfstream.format.description import plain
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
)
from nitfstream.streams.parsing import parse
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
    """Print one JSON line per event, as it happens."""
    for event in parse(source, limits=limits, strip_rows=strip_rows):
        line = {"event": type(event).__name__, "offset": event.offset, "size": len(event._payload)}
        print(json.dumps(line | _particulars(event)), flush=True)


def _particulars(event: Event) -> dict[str, Any]:
    match event:
        case FileStart() | HeaderReplaced() | FileEnd():
            return {"header": plain(event.header.fields())}
        case SegmentStart():
            return {
                "kind": event.kind,
                "index": event.index,
                "header": plain(event.header.fields()),
            }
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
