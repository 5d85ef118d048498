"""APP7 directories (188-198A 5.2.3.3.6.5.2), added once a block's place in the data is known."""

from nitfstream.codecs.jpeg.application import Directory
from nitfstream.codecs.jpeg.markers import APP6, END, RESTART, SOS, START
from nitfstream.codecs.jpeg.writing.parts import take_apart
from nitfstream.errors import UsageError

_LARGEST_OFFSET = 0xFFFF_FFFF


def with_directories(block: bytes, offset: int) -> bytes:
    """Put a directory of scans after APP6, and one of restart intervals before each scan.

    A scan's entry points at its SOS marker, an interval's at its first coded byte.
    """
    parts = take_apart(block)
    scan_count = sum(part.code == SOS for part in parts)
    leading = next(at for at, part in enumerate(parts) if part.code != APP6)
    head = b"".join([START, *(part.to_bytes() for part in parts[:leading])])
    position = offset + len(head) + _directory_size(scan_count)
    body, scans = [], []
    for part in parts[leading:]:
        stored = part.to_bytes()
        if part.code == SOS:
            intervals = [0, *(marker.end() for marker in RESTART.finditer(part.coded))]
            position += _directory_size(len(intervals))
            scans.append(position)
            coded_at = position + len(stored) - len(part.coded)
            if coded_at + intervals[-1] > _LARGEST_OFFSET:
                raise UsageError("directories reach only the first 4 GiB of an image's data")
            body.append(Directory("R", tuple(coded_at + at for at in intervals)).to_bytes())
        body.append(stored)
        position += len(stored)
    return b"".join([head, Directory("S", tuple(scans)).to_bytes(), *body, END])


def _directory_size(entries: int) -> int:
    return len(Directory("R", (0,) * entries).to_bytes())
