"""Sources that can give any range of their bytes."""

import contextlib
import os
import stat
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import IO, TYPE_CHECKING, Any

from nitfstream.errors import TruncatedError
from nitfstream.limits import MIB
from nitfstream.transport.descriptors import can_seek
from nitfstream.transport.gzip import MAGIC
from nitfstream.transport.link import HEAD_SIZE, HTTP, TCP, Link, Version, resolve
from nitfstream.transport.sources import Data, Source, is_async, is_buffer, is_path

if TYPE_CHECKING:
    from nitfstream.transport.http.resume import Transfer

# About what a network moves in the time that one more request takes.
_REMOTE_GAP = 64 * 1024
# macOS refuses to read 2 GiB in one call.
_LONGEST_READ = 1024 * MIB


@dataclass(frozen=True)
class RangeReader:
    size: int
    fetch: Callable[[int, int], Data]
    """The bytes from `start` to `stop`. Called from several threads at once."""
    gap: int = 4096
    """Two ranges this close together cost less as one."""
    version: Callable[[], Version | None] = lambda: None
    """What the bytes are a version of, if the source can say. Only an index asks."""

    @property
    def is_remote(self) -> bool:
        """Whether a request mostly waits, so that several at once are faster."""
        return self.gap >= _REMOTE_GAP

    def read(self, start: int, stop: int) -> Data:
        stop = min(stop, self.size)
        data = self.fetch(start, stop) if stop > start else b""
        if len(data) < stop - start:
            raise TruncatedError("the source shrank while it was read", offset=start + len(data))
        return data


def is_local(source: Source | RangeReader) -> bool:
    """Whether ranges cost so little that they beat streaming even for a whole image."""
    return is_path(source) or is_buffer(source)


def may_seek(given: Source | RangeReader) -> bool:
    """Whether `open_ranges` is worth a try. This does not wait for a network."""
    source = resolve(given)
    if isinstance(source, Link):
        return not source.follow and source.scheme not in TCP
    if is_path(source):
        return stat.S_ISREG(os.stat(source).st_mode)
    return isinstance(source, RangeReader) or is_buffer(source) or _is_seekable_binary(source)


@contextlib.contextmanager
def open_ranges(
    given: Source | RangeReader, *, at_any_cost: bool = False
) -> Iterator[RangeReader | None]:
    """None if the source has to be streamed, as gzip has. None of it has then been consumed.

    A compressed member of an archive has ranges only `at_any_cost`, which is that of inflating
    everything before each.
    """
    with _open_as_stored(given, at_any_cost) as ranges:
        is_gzip = ranges is not None and ranges.read(0, len(MAGIC)) == MAGIC
        yield None if is_gzip else ranges


@contextlib.contextmanager
def _open_as_stored(given: Source | RangeReader, at_any_cost: bool) -> Iterator[RangeReader | None]:
    source = resolve(given)
    if not may_seek(source):
        yield None
    elif isinstance(source, RangeReader):
        yield source
    elif isinstance(source, Link):
        with _remote(source, at_any_cost) as ranges:
            yield ranges
    elif is_path(source):
        with open(source, "rb", buffering=0) as file:
            status = os.fstat(file.fileno())
            yield RangeReader(
                status.st_size,
                _positional(file) if hasattr(os, "pread") else _seeking(file).fetch,
                version=lambda: Version(os.path.realpath(source), str(status.st_mtime_ns)),
            )
    elif is_buffer(source):
        view = memoryview(source).cast("B")
        yield RangeReader(len(view), lambda start, stop: view[start:stop])
    else:
        origin = source.tell()
        ranges = _seeking(source)
        head = bytes(ranges.read(0, len(MAGIC)))
        source.seek(origin)
        yield _with_head(ranges, head)


async def run_seeking(given: Source | RangeReader, job: Callable[[Any], object]) -> bool:
    """Run `job` on a thread, giving it what to open. False, with nothing run, without ranges."""
    import anyio.to_thread

    source = resolve(given)

    async def on_thread(origin: Source | RangeReader) -> None:
        # The job holds its thread while it waits for requests, which may need the shared pool.
        await anyio.to_thread.run_sync(job, origin, limiter=anyio.CapacityLimiter(1))

    if isinstance(source, Link) and source.scheme in HTTP:
        from nitfstream.transport.http.aio import run_on_ranges

        async def unless_gzip(whole: "Transfer", fetch: Callable[[int, int], bytes]) -> bool:
            # If the first bytes were lost, only a stream can tell without blocking.
            if is_plain := not MAGIC.startswith(whole.head[: len(MAGIC)]):
                await on_thread(_over_http(whole, fetch))
            return is_plain

        return await run_on_ranges(source, unless_gzip)
    if seeks := may_seek(source):
        await on_thread(source)
    return seeks


@contextlib.contextmanager
def _remote(link: Link, at_any_cost: bool) -> Iterator[RangeReader | None]:
    if link.scheme in HTTP:
        from nitfstream.transport.http import sync as http

        with http.open_ranges(link) as found:
            yield _over_http(*found) if found else None
    else:
        from nitfstream.transport.object_store import StoredObject

        with contextlib.closing(StoredObject(link)) as stored:
            if stored.is_sequential and not at_any_cost:
                yield None
            else:
                ranges = RangeReader(stored.size, stored.fetch, _REMOTE_GAP, lambda: stored.version)
                yield _with_head(ranges, bytes(ranges.read(0, HEAD_SIZE)))


def _over_http(whole: "Transfer", fetch: Callable[[int, int], bytes]) -> RangeReader:
    version = whole.version
    return _with_head(RangeReader(whole.size or 0, fetch, _REMOTE_GAP, lambda: version), whole.head)


def _with_head(ranges: RangeReader, head: bytes) -> RangeReader:
    """The same, but its first bytes, which are at hand, are not fetched again."""

    def fetch(start: int, stop: int) -> Data:
        if stop <= len(head):
            return head[start:stop]
        rest = ranges.fetch(max(start, len(head)), stop)
        return head[start:] + rest if start < len(head) else rest

    return replace(ranges, fetch=fetch)


def _is_seekable_binary(source: Source) -> bool:
    return not is_async(source) and not hasattr(source, "encoding") and can_seek(source)


def _positional(file: IO[bytes]) -> Callable[[int, int], bytes]:
    fd = file.fileno()

    def fetch(start: int, stop: int) -> bytes:
        return _in_full(lambda at: os.pread(fd, min(stop - at, _LONGEST_READ), at), start, stop)

    return fetch


def _seeking(file: IO[bytes]) -> RangeReader:
    origin = file.tell()
    lock = threading.Lock()

    def fetch(start: int, stop: int) -> bytes:
        with lock:
            file.seek(origin + start)
            return _in_full(lambda at: file.read(stop - at), start, stop)

    file.seek(0, os.SEEK_END)
    return RangeReader(file.tell() - origin, fetch)


def _in_full(read_from: Callable[[int], bytes], start: int, stop: int) -> bytes:
    parts = []
    while start < stop and (part := read_from(start)):
        parts.append(part)
        start += len(part)
    return b"".join(parts)
