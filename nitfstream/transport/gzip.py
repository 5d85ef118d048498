"""Input that may be gzip (RFC 1952), which is told by its first two bytes.

A reader stops at the last byte that it needs, and the checksum comes after that. So the newest
byte is held back until either another follows it or the checksum has been found right.
"""

import zlib

from nitfstream.errors import FormatError
from nitfstream.transport.readers import CHUNK_SIZE, AsyncChunkReader, Chunk, ChunkReader
from nitfstream.transport.sources import GZIP_MAGIC, FilePath

_WITH_GZIP_FRAME = 16 + zlib.MAX_WBITS


class _Gunzip:
    """Inflates without I/O. Call `pull`, and whenever it returns None, `push` the next chunk."""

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
            if self._input in (b"", GZIP_MAGIC[:1]) and not self._has_ended:
                return None
            self.is_gzip = self._input.startswith(GZIP_MAGIC)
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
        return file.read(len(GZIP_MAGIC)) == GZIP_MAGIC


class InflatingReader(ChunkReader):
    """Gives another reader's bytes, inflated if they are gzip."""

    def __init__(self, stored: ChunkReader) -> None:
        self._stored, self._gunzip = stored, _Gunzip()

    @property
    def can_fill(self) -> bool:
        return self._gunzip.is_gzip is False and self._stored.can_fill

    def read(self) -> Chunk:
        if self._gunzip.is_gzip is False:
            return self._stored.read()
        while (data := self._gunzip.pull()) is None:
            if not isinstance(chunk := self._stored.read(), bytes):
                return chunk
            self._gunzip.push(chunk)
        return data

    def fill(self, buffer: memoryview) -> int:
        return self._stored.fill(buffer)

    def is_ready(self) -> bool:
        return self._stored.is_ready()

    def will_return(self) -> bool:
        return self._stored.will_return()


class AsyncInflatingReader(AsyncChunkReader):
    """An `InflatingReader` for an event loop. It inflates on a worker thread."""

    def __init__(self, stored: AsyncChunkReader) -> None:
        self._stored, self._gunzip = stored, _Gunzip()

    @property
    def can_fill(self) -> bool:
        return self._gunzip.is_gzip is False and self._stored.can_fill

    async def read(self) -> Chunk:
        if self._gunzip.is_gzip is False:
            return await self._stored.read()
        while (data := await self._pull()) is None:
            if not isinstance(chunk := await self._stored.read(), bytes):
                return chunk
            self._gunzip.push(chunk)
        return data

    async def fill(self, buffer: memoryview) -> int:
        return await self._stored.fill(buffer)

    async def _pull(self) -> bytes | None:
        import anyio.to_thread

        pull = self._gunzip.pull
        return await anyio.to_thread.run_sync(pull) if self._gunzip.is_gzip else pull()
