"""Tagged record extensions: a six-character tag, a five-digit length, and data (2500C 5.8.1)."""

import re
from dataclasses import dataclass, field

from nitfstream.errors import UsageError

_FRAME = re.compile(rb"([\x21-\x7e][\x20-\x7e]{5})([0-9]{5})")
_MOST_DATA = 99_985


@dataclass(frozen=True)
class Tre:
    """One TRE. `area` is the field that holds it, such as "udid"; None means the extended one."""

    tag: str
    data: bytes = field(repr=False)
    area: str | None = field(default=None, compare=False)

    def __bytes__(self) -> bytes:
        if len(self.data) > _MOST_DATA:
            raise UsageError(
                f"TRE {self.tag} has {len(self.data):,} bytes; at most {_MOST_DATA:,} fit",
                field="CEL",
            )
        frame = f"{self.tag:6}{len(self.data):05}".encode()
        if not _FRAME.fullmatch(frame):
            raise UsageError(f"got {self.tag!a}, expected 1 to 6 BCS-A characters", field="CETAG")
        return frame + self.data

    def fault(self) -> str | None:
        """What is wrong with the TRE's size, if anything."""
        return None if self.data else "it is empty"


def split_tres(data: bytes, area: str) -> tuple[list[Tre], int]:
    """The TREs in an extension area, and how many of its bytes they account for."""
    tres = []
    position = 0
    while frame := _FRAME.match(data, position):
        stop = frame.end() + int(frame[2])
        if stop > len(data):
            break
        tres.append(Tre(frame[1].decode().rstrip(), data[frame.end() : stop], area))
        position = stop
    return tres, position
