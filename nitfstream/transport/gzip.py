"""Input that may be gzip (RFC 1952), which is told by its first two bytes.

A reader stops at the last byte that it needs, and the checksum comes after that. So the newest
byte is held back until either another follows it or the checksum has been found right.
"""

import zlib

from nitfstream.errors import FormatError
from nitfstream.transport.sources import CHUNK_SIZE, AsyncChunkReader, Chunk, ChunkReader, FilePath

MAGIC = b"\x1f\x8b"
_WITH_GZIP_FRAME = 16 + zlib.MAX_WBITS


class _Gunzip:
    """Call `pull`, and whenever it returns None, `push` the next chunk."""

    def __init__(self) -> None:
        self.is_gzip: bool | None = None
        self._member = zlib.decompressobj(_WITH_GZIP_FRAME)
        self._input = self._held = b""
        self._has_ended = False
        self._position = 0

    def push(self, chunk: bytes) -> None:
        self._input += chunk
        self._has_ended = not chunk

    def pull(self) -> bytes | None:
        if self.is_gzip is None:
            if self._input in (b"", MAGIC[:1]) and not self._has_ended:
                return None
            self.is_gzip = self._input.startswith(MAGIC)
        if not self.is_gzip:
            plain, self._input = self._input, b""
            return plain
        while (inflated := self._inflate()) or self._input or (self._member.eof and self._held):
            data = self._held + inflated
            data, self._held = (data, b"") if self._member.eof else (data[:-1], data[-1:])
            if data:
                return data
        if not self._has_ended:
            return None
        # The input is cut. The caller finds that out as it would without gzip.
        rest, self._held = self._held, b""
        return rest

    def _inflate(self) -> bytes:
        if self._member.eof:
            self._input = self._input.lstrip(b"\0")  # Tapes pad with zeros.
            if not self._input:
                return b""
            self._member = zlib.decompressobj(_WITH_GZIP_FRAME)
        try:
            data = self._member.decompress(self._input, CHUNK_SIZE)
        except zlib.error as error:
            reason = str(error).rpartition(": ")[2]
            message = f"the gzip data is damaged ({reason}), so earlier bytes may be wrong too"
            raise FormatError(message, offset=self._position) from None
        self._input = self._member.unused_data if self._member.eof else self._member.unconsumed_tail
        self._position += len(data)
        return data


def is_gzip(path: FilePath) -> bool:
    with open(path, "rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def inflating(feed: ChunkReader) -> ChunkReader:
    """The same feed, or what it holds if that is gzip."""
    gunzip = _Gunzip()

    def read() -> Chunk:
        if gunzip.is_gzip is False:
            return feed.read()
        while (data := gunzip.pull()) is None:
            if not isinstance(chunk := feed.read(), bytes):
                return chunk
            gunzip.push(chunk)
        return data

    return ChunkReader(read, feed.ready, lambda: feed.filler() if gunzip.is_gzip is False else None)


def ainflating(feed: AsyncChunkReader) -> AsyncChunkReader:
    """As `inflating`, which it does off the event loop."""
    import anyio.to_thread

    gunzip = _Gunzip()

    async def pull() -> bytes | None:
        return await anyio.to_thread.run_sync(gunzip.pull) if gunzip.is_gzip else gunzip.pull()

    async def read() -> Chunk:
        if gunzip.is_gzip is False:
            return await feed()
        while (data := await pull()) is None:
            if not isinstance(chunk := await feed(), bytes):
                return chunk
            gunzip.push(chunk)
        return data

    return AsyncChunkReader(read, lambda: feed.filler() if gunzip.is_gzip is False else None)
