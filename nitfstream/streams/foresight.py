"""Fetching a file's trailer ahead of its turn, so that no provisional byte is ever delivered."""

import contextlib
import functools
from collections.abc import Iterator
from typing import IO, cast

from nitfstream.errors import LinkError
from nitfstream.format import trailer
from nitfstream.format.header import Header
from nitfstream.parser.options import Foresight
from nitfstream.transport.ranges import Ranges, is_local, may_seek, open_ranges
from nitfstream.transport.sources import Source


def foresee(ranges: Ranges, first: Header, origin: int) -> bytes | None:
    """The replacement in the trailer of the file that starts at `origin`, if it can be found."""
    if not trailer.is_possible(first):
        return None

    def read(start: int, stop: int) -> bytes:
        return bytes(ranges.read(origin + start, origin + stop))

    end = trailer.claimed_end(first) or ranges.size - origin
    found = trailer.find_ending_at(end, first, read)
    return found.replacement if found and trailer.is_named(found, read) else None


def foresight_by_probe(source: Source) -> Foresight | None:
    """For a source that is streamed although it may be able to seek. Call it before any read."""
    if not may_seek(source):
        return None
    file = cast(IO[bytes], source) if hasattr(source, "tell") else None
    return functools.partial(_probe, source, file, file.tell() if file else 0)


def _probe(
    source: Source, file: IO[bytes] | None, start: int, first: Header, origin: int
) -> bytes | None:
    entry = trailer.expected_entry(first)
    # Over a network, a trailer that holds only lengths is not worth a request.
    is_far_reaching = entry and trailer.reach(entry) > len(bytes(first))
    if not (is_far_reaching or ((file or is_local(source)) and trailer.is_possible(first))):
        return None
    with contextlib.suppress(LinkError), _rewound(file, start), open_ranges(source) as ranges:
        return foresee(ranges, first, origin) if ranges else None
    return None


@contextlib.contextmanager
def _rewound(file: IO[bytes] | None, start: int) -> Iterator[None]:
    if file is None:
        yield
        return
    position = file.tell()
    file.seek(start)
    try:
        yield
    finally:
        file.seek(position)
