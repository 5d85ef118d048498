"""Several bands as osml-imagery-io stores them: for each, a length and then a grey JPEG stream."""

from nitfstream.codecs.jpeg.markers import END, START
from nitfstream.codecs.layout import Layout
from nitfstream.codecs.splitting import Cursor, Waiting
from nitfstream.errors import FormatError

LENGTH_SIZE = 4
_HEAD_SIZE = LENGTH_SIZE + len(START)
# No frame is longer than this, so stray bytes before an SOI do not make us wait for much.
_MOST_BYTES_PER_PIXEL, _MOST_HEADER_BYTES = 4, 1 << 16


def has_lengths(cursor: Cursor, layout: Layout, first: int) -> Waiting[bool]:
    """Whether the block at `first` opens with a length that reaches from an SOI to an EOI."""
    most = _MOST_BYTES_PER_PIXEL * layout.block_height * layout.block_width + _MOST_HEADER_BYTES
    room = cursor.limits.block_bytes - first - _HEAD_SIZE
    if layout.bands == 1 or room < 0 or not (yield from cursor.has(first + _HEAD_SIZE)):
        return False
    length = _length_at(cursor, first)
    stop = first + LENGTH_SIZE + length
    if not 0 < length <= min(most, room) or not (yield from cursor.has(stop)):
        return False
    return bytes(cursor.peek(stop - len(END), stop)) == END


def frame_length(cursor: Cursor, block: int, band: int) -> Waiting[int]:
    """The length at the cursor, which is not consumed."""
    yield from cursor.need(_HEAD_SIZE)
    if length := _length_at(cursor, 0):
        return length
    raise FormatError(f"band {band} of block {block} does not start with a length and a JPEG frame")


def _length_at(cursor: Cursor, start: int) -> int:
    """0 if no SOI follows it."""
    head = bytes(cursor.peek(start, start + _HEAD_SIZE))
    return int.from_bytes(head[:LENGTH_SIZE]) if head.endswith(START) else 0
