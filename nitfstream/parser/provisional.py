"""The start of a file as it was first sent, for as far as its trailer may replace it.

2500C 5.8.3.2 lets a replacement run past the subheaders, into mask tables and pixels. Whether it
changes what has been delivered can only be told from a copy of that, which is kept here. The
copy is bounded, as a replacement has at most seven digits of length.
"""

from nitfstream.codecs.splitting import Data
from nitfstream.format import trailer
from nitfstream.parser.inbox import Inbox
from nitfstream.spool import open_spool

_MEMORY = 256 * 1024


class Provisional:
    def __init__(self, inbox: Inbox, origin: int, reach: int, replacement: bytes | None) -> None:
        """With a `replacement` that is known ahead, the inbox gives its bytes from here on."""
        self._origin, self._stop = origin, origin + reach
        self._replacement = replacement
        self._copy = open_spool(memory=_MEMORY)
        inbox.intercept(self._stop, self._pass)

    def as_sent(self, offset: int, true: bytes) -> bytes:
        """The bytes that came at `offset` in the input, in the place of `true`."""
        self._copy.seek(offset - self._origin)
        return trailer.overlay(true, self._copy.read(max(0, min(len(true), self._stop - offset))))

    def close(self) -> None:
        self._copy.close()

    def _pass(self, offset: int, chunk: Data) -> Data:
        if not self._copy.closed:
            self._copy.seek(offset - self._origin)
            self._copy.write(chunk[: self._stop - offset])
        if self._replacement is None:
            return chunk
        return trailer.overlay(bytes(chunk), self._replacement, offset - self._origin)
