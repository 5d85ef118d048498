"""The work of `cat`. A Python program has `tiles` and `read` instead, so it has no public name."""

from nitfstream.export.rows import Announce, RowSender
from nitfstream.jobs.running import run
from nitfstream.limits import Limits
from nitfstream.parser.selection import Selection
from nitfstream.transport.sinks import Sink
from nitfstream.transport.sources import Source


def send_rows(
    source: Source, sink: Sink, selection: Selection, limits: Limits, announce: Announce
) -> None:
    run(source, RowSender(sink, selection, announce), limits=limits)
