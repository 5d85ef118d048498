"""Any other URL, such as `s3://` or `zip://`, through fsspec."""

import contextlib
import io
import os
import re
import sys
import threading
from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import IO, Any

from nitfstream.errors import LinkError, NitfError, UnsupportedError, UsageError
from nitfstream.limits import MIB
from nitfstream.transport.link import FILE_URL, HTTP, Link, Version, describe, failure, path_in_url

# What file systems call the facts that change with an object, in lower case.
_VERSION_KEYS = (
    *("size", "etag", "generation", "crc"),
    *("mtime", "lastmodified", "last_modified", "created"),
)
_COMPRESSIONS = {"gzip": b"\x1f\x8b", "bz2": b"BZh", "xz": b"\xfd7zXZ\0"}
_TAR_BLOCK = 512
_FIRST_READ = MIB // 4
_LONGEST_READ = 8 * MIB


class StoredObject:
    """One version of an object. fsspec has no conditional read, so each is checked afterwards."""

    def __init__(self, link: Link) -> None:
        with contextlib.ExitStack() as stack:
            self._open(link, stack)
            self._stack = stack.pop_all()

    def _open(self, link: Link, stack: contextlib.ExitStack) -> None:
        self._link = link
        self._files, self._path = _locate_for_reading(link, stack)
        # Only the async file systems are made for threads. Others share a position or a socket.
        self._turn = contextlib.nullcontext() if self._files.async_impl else threading.Lock()
        self._member: IO[bytes] | None = None
        with _translating(link):
            self._facts = self._current_facts()
            if _is_archive(self._files):
                # Each opening inflates a member from its start, so there is only one.
                self._member = stack.enter_context(self._files.open(self._path, "rb"))
        if self._facts["size"] is None:
            raise failure(link, "the file system does not give the object's size")
        self.size = int(self._facts["size"])
        self.version = Version(str(link), str(self._facts))

    @property
    def is_sequential(self) -> bool:
        """Whether reading a byte means inflating all the bytes before it."""
        import bz2
        import gzip
        import lzma
        import zipfile

        if isinstance(self._member, zipfile.ZipExtFile):
            is_stored = self._files.info(self._path).get("compress_type") == zipfile.ZIP_STORED
            return not is_stored or sys.version_info < (3, 12)  # Before, zipfile read to seek.
        archive = getattr(self._files, "fo", None) if self._member else None
        return isinstance(archive, gzip.GzipFile | bz2.BZ2File | lzma.LZMAFile)

    def fetch(self, start: int, stop: int) -> bytes:
        with self._turn, _translating(self._link, start):
            if self._member:
                self._member.seek(start)
                data, facts = self._member.read(stop - start), self._facts
            else:
                data = self._files.cat_file(self._path, start=start, end=stop)
                facts = self._current_facts()
        if facts != self._facts or len(data) != stop - start:
            raise LinkError(f"{self._link}: the object changed while it was read", offset=start)
        return bytes(data)

    def close(self) -> None:
        with self._turn:
            self._stack.close()

    def _current_facts(self) -> dict[str, Any]:
        self._files.invalidate_cache(self._path)
        info = {key.lower(): value for key, value in self._files.info(self._path).items()}
        return {key: info.get(key) for key in _VERSION_KEYS}


def object_chunks(link: Link) -> Generator[bytes, None, None]:
    with contextlib.closing(StoredObject(link)) as stored:
        start, count = 0, _FIRST_READ
        while start < stored.size:
            yield stored.fetch(start, min(start + count, stored.size))
            start, count = start + count, min(2 * count, _LONGEST_READ)


class ObjectUpload(io.RawIOBase):
    """A new object, sent in parts. Until `commit`, whatever had its name stays as it was."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._files, self._path = _locate(link)
        if _is_archive(self._files):
            raise UsageError(f"cannot write to {link}, because it is inside an archive")
        # An object store shows an object once it is closed. Elsewhere it needs another name first.
        is_store = self._files.async_impl and not hasattr(self._files, "fs")
        self._temporary = None if is_store else f"{self._path}.{os.urandom(4).hex()}.part"
        with self._translating():
            self._file = self._files.open(self._temporary or self._path, "wb")

    def write(self, data: Any) -> int:
        with self._translating():
            self._file.write(bytes(data))
        return len(data)

    def commit(self) -> None:
        try:
            with self._translating():
                self._file.close()
                if self._temporary:
                    self._files.mv(self._temporary, self._path)
        except BaseException:
            self.discard()
            raise

    def discard(self) -> None:
        """Drop what was sent. This follows a failure, so it raises no error of its own."""
        if self._temporary:
            with contextlib.suppress(Exception):
                self._file.close()
            with contextlib.suppress(Exception):
                self._files.rm_file(self._temporary)
            return
        with contextlib.suppress(Exception):
            self._file.discard()
        self._file.closed = True  # Otherwise fsspec completes the object when it is collected.

    def _translating(self) -> contextlib.AbstractContextManager[None]:
        return _translating(self._link, missing="there is no such bucket or folder")


def object_exists(link: Link) -> bool:
    files, path = _locate(link)
    with _translating(link):
        files.invalidate_cache(path)
        try:  # `isfile` would answer False for any error, such as a 503 or a 403.
            return bool(files.info(path)["type"] == "file")
        except FileNotFoundError:
            return False


def names_in(folder: Link) -> list[str]:
    files, path = _locate(folder)
    with _translating(folder):
        files.invalidate_cache(path)
        return [name.rstrip("/").rpartition("/")[2] for name in files.ls(path, detail=False)]


def make_folder(folder: Link) -> None:
    """Make a folder where the file system has them. A bucket is never made."""
    files, path = _locate(folder)
    if _is_archive(files):
        raise UsageError(f"cannot write to {folder}, because it is inside an archive")
    while hasattr(files, "target_protocol"):  # A cache would pass the call on to its store.
        files = files.fs
    if not files.async_impl:
        with _translating(folder):
            files.makedirs(path, exist_ok=True)


def is_same_object(link: Link, other: Link) -> bool:
    """Return whether two URLs name one object, as s3://a/b and s3a://a/b do."""
    (files, path), (other_files, other_path) = _locate(link), _locate(other)
    # Credentials may differ for reading and writing, so the options are not compared.
    return type(files) is type(other_files) and path == other_path


def _locate(link: Link, **options: Any) -> tuple[Any, str]:
    """Return the file system of a URL, and the path in it."""
    url = re.sub(FILE_URL, lambda match: f"file://{path_in_url(match)}", str(link.url))
    with _translating(link):
        files, path = _fsspec(link).url_to_fs(url, **{**options, **(link.storage_options or {})})
    return files, path


def _locate_for_reading(link: Link, stack: contextlib.ExitStack) -> tuple[Any, str]:
    """As `_locate`, with the care that a member of an archive needs."""
    member, _, rest = str(link.url).partition("::")
    if not rest or link.scheme not in ("tar", "zip"):
        return _locate(link)
    archive, fsspec = replace(link, url=rest), _fsspec(link)
    given = link.storage_options or {}
    with _translating(link):
        if archive.scheme in HTTP and (link.headers or link.ca or link.cert):
            # fsspec would drop these settings, or send the headers on after any redirect.
            from nitfstream.transport.http.sync import open_file

            file = stack.enter_context(open_file(archive))
            options = {"skip_instance_cache": True, **given.get(link.scheme, {})}
            if link.scheme == "tar":
                options.setdefault("compression", _compression_of(file))
            files = fsspec.filesystem(link.scheme, fo=file, **options)
            return files, member.partition("://")[2]
        if link.scheme == "zip" or "tar" in given:
            return _locate(link)
        files, path = _locate(archive)
        with files.open(path, "rb") as file:
            return _locate(link, tar={"compression": _compression_of(file)})


def _compression_of(tar: IO[bytes]) -> str | None:
    """Return fsspec's name for a tar file's compression, which it would guess from the name."""
    start = tar.read(_TAR_BLOCK)
    tar.seek(0)
    if start[257:262] == b"ustar":  # A plain one starts with a member's name, which may be any.
        return None
    return next((name for name, magic in _COMPRESSIONS.items() if start.startswith(magic)), None)


def _fsspec(link: Link) -> Any:
    try:
        import fsspec  # type: ignore[import-untyped]
    except ImportError:
        raise UnsupportedError(f"{link.scheme}:// needs fsspec: pip install fsspec") from None
    return fsspec


def _is_archive(files: Any) -> bool:
    from fsspec.archive import AbstractArchiveFileSystem  # type: ignore[import-untyped]

    return isinstance(files, AbstractArchiveFileSystem)


@contextlib.contextmanager
def _translating(
    link: Link, offset: int | None = None, missing: str = "there is no such object"
) -> Iterator[None]:
    try:
        yield
    except NitfError:
        raise
    except FileNotFoundError as error:
        # fsspec raises this for any answer of an HTTP server, a refusal included.
        status = getattr(error.__cause__, "status", 404)
        reason = missing if status in (404, 410) else f"the server answered {status}"
        raise LinkError(f"{link}: {reason}", offset=offset) from None
    except Exception as error:  # Each file system has error types of its own.
        # The complaint about a URL that cannot be split may quote a piece of its password.
        has_user = str(link.url).count("@") > str(link).count("@")
        is_unsafe = has_user and isinstance(error, ValueError)
        reason = "the URL or its options are not valid" if is_unsafe else describe(error)
        raise LinkError(f"{link}: {reason}", offset=offset) from None
