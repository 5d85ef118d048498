"""The settings of one parse."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import IO, TypeAlias

from nitfstream.format.header import Header
from nitfstream.limits import Limits
from nitfstream.parser.selection import EVERYTHING, Selection
from nitfstream.spool import open_spool

Spool: TypeAlias = Callable[[], IO[bytes]]
Foresight: TypeAlias = Callable[[Header, int], bytes | None]
"""Given a file's header and offset, the replacement in its trailer, if that can be had now."""


@dataclass(frozen=True, kw_only=True)
class Options:
    limits: Limits
    selection: Selection = EVERYTHING
    strip_rows: int | None = None
    strict: bool = False
    spool: Spool = open_spool
    merge_blocks: bool = False
    """Whether one event may stand for several blocks side by side, as only pixels are wanted."""
    foresight: Foresight | None = None
    """Lent by a driver whose source can seek. Events then have the bytes as replaced."""
