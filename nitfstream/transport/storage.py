"""Any other URL, such as `s3://`, through fsspec."""

import contextlib
from collections.abc import Generator, Iterator
from typing import Any

from nitfstream.errors import LinkError, UnsupportedError
from nitfstream.limits import MIB
from nitfstream.transport.link import Link, describe, failure

# What file systems call the facts that change with an object, in lower case.
_VERSION_KEYS = ("size", "etag", "generation", "mtime", "lastmodified", "last_modified", "created")
_FIRST_READ = MIB // 4
_LONGEST_READ = 8 * MIB


class StoredObject:
    """One version of an object. fsspec has no conditional read, so each is checked afterwards."""

    def __init__(self, link: Link) -> None:
        self._link = link
        try:
            import fsspec  # type: ignore[import-untyped]
        except ImportError:
            raise UnsupportedError(f"{link.scheme}:// needs fsspec: pip install fsspec") from None
        with self._translating(None):
            self._files, self._path = fsspec.url_to_fs(link.url, **(link.storage_options or {}))
            self._version = self._current_version()
        if self._version["size"] is None:
            raise failure(link, "the file system does not give the object's size")
        self.size = int(self._version["size"])

    def fetch(self, start: int, stop: int) -> bytes:
        with self._translating(start):
            data = self._files.cat_file(self._path, start=start, end=stop)
            version = self._current_version()
        if version != self._version or len(data) != stop - start:
            raise LinkError(f"{self._link}: the object changed while it was read", offset=start)
        return bytes(data)

    def _current_version(self) -> dict[str, Any]:
        self._files.invalidate_cache(self._path)
        info = {key.lower(): value for key, value in self._files.info(self._path).items()}
        return {key: info.get(key) for key in _VERSION_KEYS}

    @contextlib.contextmanager
    def _translating(self, offset: int | None) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise LinkError(f"{self._link}: there is no such object", offset=offset) from None
        except Exception as error:  # Each file system has error types of its own.
            raise LinkError(f"{self._link}: {describe(error)}", offset=offset) from None


def chunks(link: Link) -> Generator[bytes, None, None]:
    stored = StoredObject(link)
    start, count = 0, _FIRST_READ
    while start < stored.size:
        yield stored.fetch(start, min(start + count, stored.size))
        start, count = start + count, min(2 * count, _LONGEST_READ)
