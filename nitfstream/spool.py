"""Spools: nameless files for bytes that have to wait."""

import contextlib
import os
from typing import IO

from nitfstream.limits import MIB


def is_spooled(file: object) -> bool:
    """Whether it is a `SpooledTemporaryFile`, which may be in memory or on a disk."""
    return hasattr(file, "rollover")


def open_spool(folder: str | os.PathLike[str] | None = None, *, memory: int = 4 * MIB) -> IO[bytes]:
    """A seekable file that is gone once it is closed, or its process dies.

    Up to `memory` bytes stay in memory. More go to `folder`, or else to the system's temporary one.
    """
    import tempfile  # Most files need no spool, and this takes milliseconds to load.

    place = None if folder is None else os.fspath(folder)
    if not memory:  # To `SpooledTemporaryFile`, 0 means that there is no limit.
        return tempfile.TemporaryFile(dir=place)
    return tempfile.SpooledTemporaryFile(memory, dir=place)


class Spools(contextlib.ExitStack):
    """Makes spools when called, and closes them all at its own end."""

    def __call__(self) -> IO[bytes]:
        return self.enter_context(open_spool())
