"""Whether a source is better read by ranges or as one stream."""

import contextlib

from nitfstream.errors import NitfError
from nitfstream.format.header import Header
from nitfstream.limits import Limits
from nitfstream.parser.events import FileStart
from nitfstream.parser.options import Options
from nitfstream.parser.selection import Selection
from nitfstream.streams.seeking import seeking_parser
from nitfstream.transport.ranges import Ranges

_GLIMPSE = 8192


def seeking_pays(selection: Selection, ranges: Ranges) -> bool:
    """A reduced image needs all its bytes, unless it is JPEG 2000 that lists its packets."""
    if selection.is_cut or not ranges.is_remote:
        return True
    parser = seeking_parser(ranges, Options(limits=Limits()))
    # Whatever is wrong with the file, the stream will report it.
    with contextlib.suppress(NitfError), contextlib.ExitStack() as stack:
        stack.callback(parser._abandon)
        for event in parser.events():
            if isinstance(event, FileStart):
                from nitfstream.codecs.jpeg2000.header import may_list_packets

                start = _largest_image(event.header, selection)
                return may_list_packets(bytes(ranges.read(start, start + _GLIMPSE)))
    return False


def _largest_image(header: Header, selection: Selection) -> int:
    """Where its data starts, as far as the lengths are known."""
    end = start = len(bytes(header))
    largest = 0
    for number, (subheader, data) in enumerate(zip(header.lish, header.li, strict=True)):
        end += subheader or 0
        if data is None:
            return end
        if selection.includes(number) and data > largest:
            start, largest = end, data
        end += data
    return start
