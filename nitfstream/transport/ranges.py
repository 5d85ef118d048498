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
from nitfstream.transport.link import HTTP, TCP, Link, Version, resolve
from nitfstream.transport.sources import Data, Source, is_async, is_buffer, is_path

if TYPE_CHECKING:
    from nitfstream.transport.http.transfer import Transfer

# About what a network moves in the time that one more request takes.
_REMOTE_GAP = 64 * 1024
# macOS refuses to read 2 GiB in one call.
_LONGEST_READ = 1024 * MIB


@dataclass(frozen=True)
class Ranges:
    size: int
    fetch: Callable[[int, int], Data]
    """The bytes from `start` to `stop`. Called from several threads at once."""
    gap: int = 4096
    """Two ranges this close together cost less as one."""
    version: Version | None = None
    """What the bytes are a version of, if the source can say."""
    is_sequential: bool = False
    """Whether a range costs as much as all the bytes before it, so that streaming is cheaper."""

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


def is_local(source: Source | Ranges) -> bool:
    """Whether ranges cost so little that they beat streaming even for a whole image."""
    return is_path(source) or is_buffer(source)


def may_seek(given: Source | Ranges) -> bool:
    """Whether `open_ranges` is worth a try. This does not wait for a network."""
    source = resolve(given)
    if isinstance(source, Link):
        return not source.follow and source.scheme not in TCP
    if is_path(source):
        return stat.S_ISREG(os.stat(source).st_mode)
    return isinstance(source, Ranges) or is_buffer(source) or _is_seekable_binary(source)


@contextlib.contextmanager
def open_ranges(given: Source | Ranges) -> Iterator[Ranges | None]:
    """None if the source can only be streamed. None of it has then been consumed."""
    source = resolve(given)
    if not may_seek(source):
        yield None
    elif isinstance(source, Ranges):
        yield source
    elif isinstance(source, Link):
        with _remote(source) as ranges:
            yield ranges
    elif is_path(source):
        with open(source, "rb") as file:
            ranges = _positional(file) if hasattr(os, "pread") else _seeking(file)
            stamp = str(os.fstat(file.fileno()).st_mtime_ns)
            yield replace(ranges, version=Version(os.path.realpath(source), stamp))
    elif is_buffer(source):
        view = memoryview(source).cast("B")
        yield Ranges(len(view), lambda start, stop: view[start:stop])
    else:
        yield _seeking(source)


async def run_seeking(given: Source | Ranges, job: Callable[[Any], object]) -> bool:
    """Run `job` on a thread, giving it what to open. False, with nothing run, without ranges."""
    import anyio.to_thread

    source = resolve(given)

    async def on_thread(origin: Source | Ranges) -> None:
        # The job holds its thread while it waits for requests, which may need the shared pool.
        await anyio.to_thread.run_sync(job, origin, limiter=anyio.CapacityLimiter(1))

    if isinstance(source, Link) and source.scheme in HTTP:
        from nitfstream.transport.http.asynchronous import run_on_ranges

        return await run_on_ranges(source, lambda *found: on_thread(_over_http(*found)))
    if seeks := may_seek(source):
        await on_thread(source)
    return seeks


@contextlib.contextmanager
def _remote(link: Link) -> Iterator[Ranges | None]:
    if link.scheme in HTTP:
        from nitfstream.transport.http import blocking as http

        with http.open_ranges(link) as found:
            yield _over_http(*found) if found else None
    else:
        from nitfstream.transport.storage import StoredObject

        with contextlib.closing(StoredObject(link)) as stored:
            yield Ranges(
                stored.size, stored.fetch, _REMOTE_GAP, stored.version, stored.is_sequential
            )


def _over_http(whole: "Transfer", download: Callable[[int, int], bytes]) -> Ranges:
    head = whole.head

    def fetch(start: int, stop: int) -> bytes:
        if stop <= len(head):
            return head[start:stop]
        return head[start:] + download(max(start, len(head)), stop)

    return Ranges(whole.size or 0, fetch, _REMOTE_GAP, whole.version)


def _is_seekable_binary(source: Source) -> bool:
    return not is_async(source) and not hasattr(source, "encoding") and can_seek(source)


def _positional(file: IO[bytes]) -> Ranges:
    fd = file.fileno()

    def fetch(start: int, stop: int) -> bytes:
        return _in_full(lambda at: os.pread(fd, min(stop - at, _LONGEST_READ), at), start, stop)

    return Ranges(os.fstat(fd).st_size, fetch)


def _seeking(file: IO[bytes]) -> Ranges:
    origin = file.tell()
    lock = threading.Lock()

    def fetch(start: int, stop: int) -> bytes:
        with lock:
            file.seek(origin + start)
            return _in_full(lambda at: file.read(stop - at), start, stop)

    file.seek(0, os.SEEK_END)
    return Ranges(file.tell() - origin, fetch)


def _in_full(read_from: Callable[[int], bytes], start: int, stop: int) -> bytes:
    parts = []
    while start < stop and (part := read_from(start)):
        parts.append(part)
        start += len(part)
    return b"".join(parts)
