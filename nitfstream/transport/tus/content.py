"""The bytes of an upload: a finished file, or a stream that a producer appends to in the spool."""

import hashlib
import os
import sys
import threading
from collections.abc import Callable

from nitfstream.errors import LinkError
from nitfstream.limits import MIB
from nitfstream.transport.descriptors import open_without_holding


class FileChanged(LinkError):
    """The file was written to while it was being sent."""


def stamp_of(status: os.stat_result) -> list[int]:
    """Return what tells one version of a file from the next: its size and its two times."""
    # Only the second time shows an edit that kept the first. Windows has no such time.
    return [
        status.st_size,
        status.st_mtime_ns,
        0 if sys.platform == "win32" else status.st_ctime_ns,
    ]


class Content:
    """A file that one thread reads and hashes, while another may report its growth."""

    def __init__(self, path: str, *, has_ended: bool = True, is_partial: bool = False) -> None:
        self._path, self._file = path, open_without_holding(path)
        self.stamp = stamp_of(os.fstat(self._file.fileno()))
        self.size, self.has_ended, self.is_partial = self.stamp[0], has_ended, is_partial
        self._may_grow = not has_ended
        self._hash, self._hashed = hashlib.sha256(), 0
        self.changed = threading.Condition()
        """Notified when the content grows or ends."""

    def close(self) -> None:
        self._file.close()

    def grow(self, count: int) -> None:
        with self.changed:
            self.size += count
            self.changed.notify_all()

    def end(self, *, is_partial: bool) -> None:
        with self.changed:
            self.is_partial = is_partial
            self.has_ended = True
            self.changed.notify_all()

    def read(self, start: int, stop: int) -> bytes:
        """Return at least one byte of a range. Bytes that are read in order are hashed as well."""
        self._file.seek(start)
        data = self._file.read(stop - start)
        # A new link or mode moves the last time too, and is no reason to stop.
        is_same = self._may_grow or stamp_of(os.fstat(self._file.fileno()))[:2] == self.stamp[:2]
        if not (data and is_same):
            raise FileChanged(f"{self._path} changed while it was being sent")
        if start <= self._hashed < start + len(data):
            self._hash.update(memoryview(data)[self._hashed - start :])
            self._hashed = start + len(data)
        return data

    def hash_up_to(self, size: int, checkpoint: Callable[[], None]) -> None:
        while self._hashed < size:
            checkpoint()
            self.read(self._hashed, min(size, self._hashed + MIB))

    def digest(self, size: int, checkpoint: Callable[[], None]) -> bytes:
        """Return the SHA-256 of the first `size` bytes."""
        if self._hashed > size:
            self._hash, self._hashed = hashlib.sha256(), 0
        self.hash_up_to(size, checkpoint)
        return self._hash.digest()
