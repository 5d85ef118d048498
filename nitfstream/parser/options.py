"""The settings of one parse."""

import tempfile
from collections.abc import Callable, Container
from dataclasses import dataclass
from typing import IO, TypeAlias

from nitfstream.format.window import Window
from nitfstream.limits import MIB, Limits

Spool: TypeAlias = Callable[[], IO[bytes]]


def temporary_spool() -> IO[bytes]:
    return tempfile.SpooledTemporaryFile(max_size=4 * MIB)


@dataclass
class Options:
    limits: Limits
    strip_rows: int | None
    spool: Spool

    images: Container[int] | None = None
    """If set, other images pass as `SegmentData` wherever their length is known."""

    wanted: Window | None = None
    """If set, codecs may pass over what lies outside this window."""

    merge_blocks: bool = False
    """Whether one event may stand for several blocks side by side, as only pixels are wanted."""

    amendment: bytes | None = None
    """The true start of the file, where the driver has it from elsewhere than the stream."""

    expects_amendment: bool = False
    """Whether a file with 9s and no trailer is still being written, and will be patched."""
