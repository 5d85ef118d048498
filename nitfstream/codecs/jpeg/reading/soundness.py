"""The quick check that a block's one scan has exactly the markers that it should.

Long scans are searched with numpy, which is faster than a regular expression and leaves the GIL to
the threads that decode. For short ones, handing the GIL over costs more than the search.
"""

import re

import numpy as np
from numpy.typing import NDArray

from nitfstream.codecs.jpeg.frame import Scan
from nitfstream.codecs.jpeg.markers import EOI, RESTARTS, SCAN_END
from nitfstream.codecs.splitting import Cursor, Data, Waiting

_RESTART = re.compile(rb"\xff[\xd0-\xd7](?!\xff[\xd0-\xd9])")
_ENDS_SCAN = np.array([bool(SCAN_END.match(bytes((0xFF, code)))) for code in range(256)])
_CYCLE = b"".join(RESTARTS)
_LARGE_FRAME = 1 << 19
_LONG = 1 << 15
_PIECE = 1 << 17


def sound_size(cursor: Cursor, scan: Scan, start: int, stop: int | None) -> Waiting[int]:
    """The size of the block whose coded data begins at `start`, or 0 if it needs a careful walk."""
    large = scan.frame.height * scan.frame.width >= _LARGE_FRAME
    end = yield from cursor.find(SCAN_END, start, stop, _within_scan if large else None)
    if end is None:
        return 0
    data = cursor.peek(start, end + 2)
    if data[-1] != EOI or data[:2] == RESTARTS[0] or end - start < scan.least_size:
        return 0
    cycles, rest = divmod(scan.intervals - 1, 8)
    return end + 2 if _restarts(data) == _CYCLE * cycles + _CYCLE[: 2 * rest] else 0


def _within_scan(data: Data) -> int:
    """How many bytes are known to come before the marker that ends the scan."""
    if len(data) < _LONG:
        return 0
    for start in range(0, len(data), _PIECE):
        places, codes = _prefixed(data[start : start + _PIECE + 1])
        if len(ends := places[_ENDS_SCAN[codes]]):
            return start + int(ends[0])
    return len(data)


def _restarts(scan: Data) -> bytes:
    """The restart markers, but for those that open an empty interval. The scan ends in EOI."""
    if len(scan) < _LONG:
        return b"".join(_RESTART.findall(scan))
    places, codes = _prefixed(scan)
    is_marker = (codes != 0) & (codes != 0xFF)
    opening = codes[is_marker][:-1][np.diff(places[is_marker]) > 2]
    return np.column_stack([np.full_like(opening, 0xFF), opening]).tobytes()


def _prefixed(data: Data) -> tuple[NDArray[np.intp], NDArray[np.uint8]]:
    """Where each FF is, and the byte after it."""
    values = np.frombuffer(data, np.uint8)
    places = np.flatnonzero(values[:-1] == 0xFF)
    return places, values[places + 1]
