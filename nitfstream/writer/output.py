"""What the writer core hands its driver, and what it borrows from it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import IO, Any, NamedTuple, TypeAlias

from nitfstream.codecs.splitting import Data
from nitfstream.limits import MIB


class Patch(NamedTuple):
    """Bytes to write over those already sent, at `offset` from the start of the file."""

    offset: int
    data: bytes


Output: TypeAlias = Iterator[Data | Patch]
"""Methods that return this have checked their arguments. The work is done as it is drained."""


@dataclass(frozen=True)
class Facilities:
    seekable: bool
    spool: Callable[[], IO[bytes]]
    """Makes a temporary file, which the driver closes."""
    map: Callable[[Callable[[Any], Any], Iterable[Any], Callable[[Any], int]], Iterator[Any]]
    """Applies a function to items, in order, perhaps in parallel. The last gives one's effort."""


def replay(spool: IO[bytes]) -> Iterator[bytes]:
    spool.seek(0)
    while chunk := spool.read(MIB):
        yield chunk
    spool.close()
