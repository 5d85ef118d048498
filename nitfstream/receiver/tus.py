"""The HTTP routes in front of a store: tus 1.0, PUT, receipts and the health check.

The event loop only moves bytes. Whatever parses, or touches the disk, borrows a thread for one
step, so an upload that waits for its sender holds neither a thread nor a file.

One request at a time has an upload's turn. A new one ends the one before it, which may hang on a
link that has died, and that request first puts what it has on the disk.
"""

import base64
import binascii
import contextlib
import errno
import hashlib
import logging
import math
import re
import time
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from dataclasses import dataclass, field
from email.utils import formatdate
from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar, TypeVarTuple

import anyio
import anyio.to_thread
from starlette.datastructures import Headers
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from nitfstream.errors import MarkingError, NitfError
from nitfstream.limits import MIB
from nitfstream.receiver.delivery import receipt_so_far
from nitfstream.receiver.inspection import ParsingInspection
from nitfstream.receiver.records import Cause, Record
from nitfstream.receiver.settings import FileTooLarge, ReceiptJson
from nitfstream.receiver.store import Store
from nitfstream.receiver.tcp_server import name_of
from nitfstream.receiver.upload import Upload
from nitfstream.transport.link import describe

if TYPE_CHECKING:
    from nitfstream.receiver.tokens import Tokens

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

_VERSION = "1.0.0"
_EXTENSIONS = (
    "creation,creation-defer-length,creation-with-upload,checksum,termination,nitfstream-receipt"
)
_ALGORITHMS = ("sha1", "sha256", "sha512", "md5")
_OFFSET_STREAM = "application/offset+octet-stream"
_METHODS = ("OPTIONS", "POST", "HEAD", "PATCH", "DELETE", "PUT", "GET")
_LONGEST_METADATA = 4096
_RETRY_AFTER = {"Retry-After": "2"}
# How long a body is read and dropped after an early reply, so that no reset overtakes the reply.
_LINGER = 2.0
_REFUSALS: dict[Cause, int] = {
    "marking": 403,
    "size": 413,
    "format": 422,
    "digest": 410,
    "abandoned": 410,
    "cancelled": 410,
}

_log = logging.getLogger(__name__)


class _Reply(Exception):
    """Ends a request with a status other than success, and JSON that has `error`."""

    def __init__(
        self, status: int, error: str | ReceiptJson, headers: Mapping[str, str] | None = None
    ) -> None:
        self.reason = error if isinstance(error, str) else str(error["error"])
        self.response = _json(
            {"error": error} if isinstance(error, str) else error, status, headers
        )


class _Body:
    """A request's body, which can be ended while it waits for its sender."""

    def __init__(self, headers: Headers, receive: Receive, timeout: float) -> None:
        self._receive, self._timeout = receive, timeout
        self._waiting: anyio.CancelScope | None = None
        self._ending: _Reply | None = None
        self.size = None if "transfer-encoding" in headers else _number(headers, "Content-Length")
        self.is_read = self.size == 0
        self.is_resumable = True

    def end(self, reply: _Reply) -> None:
        self._ending = reply
        if self._waiting:
            self._waiting.cancel()

    async def read(self) -> bytes:
        """Return the next bytes, or b"" at the end. Raises a `_Reply` if the body is cut."""
        while not self.is_read:
            if self._ending:
                raise self._ending
            with anyio.move_on_after(self._timeout) as self._waiting:
                message = await self._receive()
            waited, self._waiting = self._waiting, None
            if waited.cancelled_caught:
                raise self._ending or _Reply(408, f"the sender was idle for {self._timeout:g} s")
            if message["type"] != "http.request":
                self.is_read = True
                raise _Reply(400, "the connection was cut")
            self.is_read = not message.get("more_body")
            if chunk := message.get("body"):
                return bytes(chunk)
        return b""

    async def discard(self) -> None:
        with anyio.move_on_after(_LINGER):
            while (await self._receive()).get("more_body"):
                pass


@dataclass
class _Turn:
    latest: _Body
    lock: anyio.Lock = field(default_factory=anyio.Lock)
    requests: int = 0


class Routes:
    """An ASGI application for the scope "http". The caller starts and closes the store."""

    def __init__(
        self,
        store: Store,
        *,
        tokens: "Tokens | None",
        base_url: str | None,
        max_connections: int,
        timeout: float,
    ) -> None:
        self._store, self._tokens = store, tokens
        self._base_url = base_url
        self._timeout = timeout or math.inf
        self.max_connections = max_connections
        self._turns: dict[str, _Turn] = {}
        self._bodies: set[_Body] = set()
        # A sync may take long, so it must not use up the threads that take other uploads' bytes.
        self._writers, self._syncers = anyio.CapacityLimiter(4), anyio.CapacityLimiter(8)

    def interrupt(self, *, everything: bool) -> None:
        """End the requests that can be resumed, or all. Call it on the event loop."""
        for body in self._bodies:
            if everything or body.is_resumable:
                body.end(_Reply(503, "the receiver was stopped", _RETRY_AFTER))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request, body = Request(scope), None
        method = request.headers.get("x-http-method-override", request.method).upper()
        self._store.counters.add(f"requests {method if method in _METHODS else 'other'}")
        try:
            body = _Body(request.headers, receive, self._timeout)
            if "content-length" not in request.headers and scope.get("http_version") == "1.1":
                body.is_read = "transfer-encoding" not in request.headers
            response = await self._route(method, request, body)
        except _Reply as reply:
            response = reply.response
        except FileTooLarge as error:
            response = _json({"error": str(error)}, 413)
        except OSError as error:
            status = 507 if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else 503
            _log.warning("a sender was told to wait: %s", describe(error))
            response = _json({"error": error.strerror or str(error)}, status, _RETRY_AFTER)
        if response.status_code >= 400:
            self._store.counters.add(f"errors {response.status_code}")
        response.headers.update({"Tus-Resumable": _VERSION, "Cache-Control": "no-store"})
        unread = body if body and not body.is_read else None
        if unread:
            response.headers["Connection"] = "close"
        content = b"" if request.method == "HEAD" else response.body
        start = {"status": response.status_code, "headers": response.raw_headers}
        await send({"type": "http.response.start", **start})
        await send({"type": "http.response.body", "body": content, "more_body": bool(unread)})
        if unread:
            await unread.discard()
            await send({"type": "http.response.body"})

    async def _route(self, method: str, request: Request, body: _Body) -> Response:
        path = request.scope["path"].removeprefix(request.scope.get("root_path", ""))
        if path == "/healthz" and method in ("GET", "HEAD"):
            return health(self._store)
        if not (match := re.fullmatch(r"/files(?:/(.*))?", path, re.DOTALL)):
            raise _Reply(404, "there is nothing at this address; uploads go to /files/")
        if method == "OPTIONS":
            return self._options()
        client, name = self._client(request), match[1]
        allowed = ("OPTIONS", "HEAD", "PATCH", "DELETE", "PUT", "GET") if name else _METHODS[:2]
        if method not in allowed:
            raise _Reply(
                405, "this address does not take that method", {"Allow": ", ".join(allowed)}
            )
        if method not in ("GET", "PUT") and request.headers.get("tus-resumable") != _VERSION:
            raise _Reply(412, f"Tus-Resumable must be {_VERSION}", {"Tus-Version": _VERSION})
        if method in ("POST", "PUT"):
            with self._admitted(body):
                create = self._post if method == "POST" else self._put
                return await create(request, body, self._record(request, client, name))
        upload = self._store.get(name) or await self._run(self._store.load, name)
        if upload is None or upload.record.client != client or upload.record.protocol == "tcp":
            raise _Reply(404, "there is no such upload")
        if method == "GET":
            return self._get(upload)
        if upload.record.protocol == "put" and not upload.record.outcome:
            raise _Reply(423, "the upload is a PUT, which cannot be resumed")
        if method == "PATCH":
            with self._admitted(body):
                return await self._patch(request, body, upload)
        async with self._turn(upload, body):
            return await (self._head(upload) if method == "HEAD" else self._delete(upload))

    def _options(self) -> Response:
        settings = self._store.settings
        headers = {
            "Tus-Version": _VERSION,
            "Tus-Extension": _EXTENSIONS + (",expiration" if settings.expire else ""),
            "Tus-Max-Size": str(settings.max_size),
            "Tus-Checksum-Algorithm": ",".join(_ALGORITHMS),
        }
        return Response(None, 204, headers)

    async def _post(self, request: Request, body: _Body, record: Record) -> Response:
        headers = request.headers
        record.length, defers = (
            _number(headers, "Upload-Length"),
            headers.get("upload-defer-length"),
        )
        if defers != ("1" if record.length is None else None):
            raise _Reply(400, "give either Upload-Length or Upload-Defer-Length: 1")
        record.metadata = headers.get("upload-metadata") or None
        record.name = _filename(record.metadata or "")
        has_bytes = _is_offset_stream(headers)
        if body.size and not has_bytes:
            raise _Reply(415, f"the Content-Type of an upload's bytes must be {_OFFSET_STREAM}")
        checksum = _checksum(headers)
        _check_fits(body.size, record.length)
        upload = await self._run(self._store.create, record)
        base = self._base_url or str(request.url.replace(path="", query="")) + request.scope.get(
            "root_path", ""
        )
        location = {"Location": f"{base}/files/{record.id}"}
        try:
            if has_bytes or upload.is_full:
                async with self._turn(upload, body):
                    await self._receive(upload, body, checksum)
        except _Reply as reply:
            reply.response.headers.update(location)
            raise
        return Response(None, 201, location | self._progress(upload))

    async def _put(self, request: Request, body: _Body, record: Record) -> Response:
        record.protocol, record.length, body.is_resumable = "put", body.size, False
        upload = await self._run(self._store.create, record)
        try:
            await self._copy(upload, body)
            await self._run(self._store.update, upload, upload.received, None, False)
            await self._run(self._store.checkpoint, upload)
        except BaseException as error:
            reason = _reason(error)
            with anyio.CancelScope(shield=True):
                await self._run(self._store.abandon, upload, reason)
            raise
        pause = 0.005
        while upload.record.receipt is None:
            if self._store.is_stopping and self._store.delivery.problem:
                raise _Reply(503, "the file is in the spool, but not yet in the object store")
            await anyio.sleep(pause := min(2 * pause, 0.5))
        self._raise_refusal(upload, just_ended=True)
        return _json(upload.record.receipt, 201)

    async def _patch(self, request: Request, body: _Body, upload: Upload) -> Response:
        headers = request.headers
        self._raise_refusal(upload)
        if not _is_offset_stream(headers):
            raise _Reply(415, f"the Content-Type of an upload's bytes must be {_OFFSET_STREAM}")
        offset, length = _number(headers, "Upload-Offset"), _number(headers, "Upload-Length")
        if offset is None:
            raise _Reply(400, "the request has no Upload-Offset")
        digest, checksum = _digest(headers), _checksum(headers)
        async with self._turn(upload, body):
            self._raise_refusal(upload)
            if offset != _offset_of(upload):
                raise _Reply(409, f"the upload is not at the offset {offset}; ask with HEAD")
            if length is None:
                length = upload.record.length
            elif upload.record.length not in (None, length) or length < offset:
                raise _Reply(400, f"the upload's length cannot become {length}")
            self._store.settings.check_size(length or 0)
            _check_fits(offset + (body.size or 0), length)
            if length != upload.record.length or digest or _is_partial(headers):
                await self._run(self._store.update, upload, length, digest, _is_partial(headers))
            await self._receive(upload, body, checksum)
            return Response(None, 204, self._progress(upload))

    async def _head(self, upload: Upload) -> Response:
        await self._run(self._store.checkpoint, upload)
        self._raise_refusal(upload)
        headers, record = self._progress(upload), upload.record
        if record.length is None:
            headers["Upload-Defer-Length"] = "1"
        else:
            headers["Upload-Length"] = str(record.length)
        if record.metadata:
            headers["Upload-Metadata"] = record.metadata
        return Response(None, 200, headers)

    async def _delete(self, upload: Upload) -> Response:
        _raise_if_gone(upload)
        await self._run(self._store.terminate, upload)
        return Response(None, 204)

    def _get(self, upload: Upload) -> Response:
        _raise_if_gone(upload)
        so_far = {
            **receipt_so_far(upload, self._store.settings),
            "status": "receiving",
            "path": None,
        }
        return _json(upload.record.receipt or so_far, 200)

    async def _receive(
        self, upload: Upload, body: _Body, checksum: tuple[str, bytes] | None
    ) -> None:
        """Add a body to an upload. However the request ends, what was kept is then on the disk."""
        try:
            await (
                self._copy_checked(upload, body, *checksum)
                if checksum
                else self._copy(upload, body)
            )
        finally:
            with anyio.CancelScope(shield=True):
                await self._run(self._store.checkpoint, upload)
        self._raise_refusal(upload, just_ended=True)

    async def _copy(self, upload: Upload, body: _Body) -> None:
        while chunk := await body.read():
            _check_fits(_offset_of(upload) + len(chunk), upload.record.length)
            await anyio.to_thread.run_sync(self._store.append, upload, chunk, limiter=self._writers)
            del chunk  # The wait for the next one may be long.
            if upload.record.outcome:
                return

    async def _copy_checked(self, upload: Upload, body: _Body, algorithm: str, sum: bytes) -> None:
        """Hold a body aside until it has matched its Upload-Checksum."""
        held = _HeldBody(self._store, upload, algorithm)
        try:
            while chunk := await body.read():
                size = _offset_of(upload) + held.size + len(chunk)
                _check_fits(size, upload.record.length)
                self._store.settings.check_size(size)
                await anyio.to_thread.run_sync(held.add, chunk, limiter=self._writers)
                del chunk
                if upload.record.outcome:
                    return
            if held.hash.digest() != sum:
                raise _Reply(460, "the request's bytes do not match its Upload-Checksum")
            await self._run(held.release)
        finally:
            with anyio.CancelScope(shield=True):
                await self._run(held.close)

    def _record(self, request: Request, client: str | None, name: str | None) -> Record:
        return Record(
            peer=name_of(request.client) if request.client else None,
            client=client,
            name=name,
            protocol="tus",
            digest=_digest(request.headers),
            is_partial=_is_partial(request.headers),
        )

    def _client(self, request: Request) -> str | None:
        if self._tokens is None:
            subject = request.scope.get("extensions", {}).get("tls", {}).get("client_cert_name")
            return str(subject) if subject else None
        if client := self._tokens.client_for(request.headers.get("authorization", "")):
            return client
        message = "the request needs a known token, as in Authorization: Bearer TOKEN"
        raise _Reply(401, message, {"WWW-Authenticate": "Bearer"})

    @contextlib.contextmanager
    def _admitted(self, body: _Body) -> Iterator[None]:
        if self._store.is_stopping:
            raise _Reply(503, "the receiver is stopping", _RETRY_AFTER)
        if len(self._bodies) >= self.max_connections:
            message = f"the receiver takes only {self.max_connections:,} uploads at once"
            raise _Reply(503, message, _RETRY_AFTER)
        self._bodies.add(body)
        try:
            yield
        finally:
            self._bodies.remove(body)

    @contextlib.asynccontextmanager
    async def _turn(self, upload: Upload, body: _Body) -> AsyncIterator[None]:
        id = upload.record.id
        if turn := self._turns.get(id):
            turn.latest.end(_Reply(409, "a newer request has taken over the upload"))
            turn.latest = body
        else:
            turn = self._turns[id] = _Turn(body)
        turn.requests += 1
        upload.is_attended = True
        try:
            async with turn.lock:
                yield
        finally:
            turn.requests -= 1
            if not turn.requests:
                del self._turns[id]
                upload.updated, upload.is_attended = time.time(), False

    def _progress(self, upload: Upload) -> dict[str, str]:
        headers = {"Upload-Offset": str(_offset_of(upload))}
        if (expire := self._store.settings.expire) and not upload.record.outcome:
            headers["Upload-Expires"] = formatdate(time.time() + expire, usegmt=True)
        return headers

    def _raise_refusal(self, upload: Upload, *, just_ended: bool = False) -> None:
        if (outcome := upload.record.outcome) and outcome.cause:
            status = 460 if just_ended and outcome.cause == "digest" else _REFUSALS[outcome.cause]
            receipt = upload.record.receipt or receipt_so_far(upload, self._store.settings)
            raise _Reply(status, receipt)

    async def _run(self, step: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        return await anyio.to_thread.run_sync(step, *arguments, limiter=self._syncers)


class _HeldBody:
    """A body that waits in a scratch file for its checksum, since tus discards it on a mismatch."""

    def __init__(self, store: Store, upload: Upload, algorithm: str) -> None:
        self._store, self._upload = store, upload
        self._path: Path = store.records.scratch_path()
        self._unwritten = bytearray()
        self.hash = hashlib.new(algorithm, usedforsecurity=False)
        self.size = 0
        is_gated = store.settings.accept is not None and not upload.received
        self._first = ParsingInspection(store.settings, None) if is_gated else None

    def add(self, chunk: bytes) -> None:
        self.hash.update(chunk)
        self.size += len(chunk)
        self._unwritten += chunk
        # A file header that the gate refuses may not reach even the scratch file.
        if self._first:
            try:
                self._first.feed(chunk)
            except MarkingError:
                self._store.append(self._upload, bytes(self._unwritten))
                return
            except NitfError:
                pass
            else:
                if not self._first.has_header:
                    return
            self._first.close()
            self._first = None
        with self._path.open("ab") as file:
            file.write(self._unwritten)
        self._unwritten = bytearray()

    def release(self) -> None:
        if self._unwritten:
            self._store.append(self._upload, bytes(self._unwritten))
        elif self.size:
            with self._path.open("rb") as file:
                while chunk := file.read(MIB):
                    self._store.append(self._upload, chunk)

    def close(self) -> None:
        self._path.unlink(missing_ok=True)


def health(store: Store) -> Response:
    """Return the reply to GET /healthz. It touches no disk."""
    problem = store.problem()
    return _json(
        {"status": "unavailable" if problem else "ok", "error": problem}, 503 if problem else 200
    )


def _json(value: ReceiptJson, status: int, headers: Mapping[str, str] | None = None) -> Response:
    return Response(dumps(value) + "\n", status, headers, "application/json")


def _reason(error: BaseException) -> str:
    if isinstance(error, _Reply):
        return error.reason
    return describe(error) if isinstance(error, OSError) else "the receiver was stopped"


def _offset_of(upload: Upload) -> int:
    return upload.record.outcome.sent if upload.record.outcome else upload.received


def _raise_if_gone(upload: Upload) -> None:
    if (outcome := upload.record.outcome) and outcome.cause in ("digest", "cancelled"):
        raise _Reply(410, outcome.error or "the sender has ended the upload")


def _check_fits(size: int | None, length: int | None) -> None:
    if size is not None and length is not None and size > length:
        raise _Reply(413, f"the request goes past the upload's length of {length:,} bytes")


def _number(headers: Headers, name: str) -> int | None:
    if (text := headers.get(name)) is None:
        return None
    if not re.fullmatch(r"[0-9]{1,20}", text):
        raise _Reply(400, f"{name} must be a number of bytes")
    return int(text)


def _is_offset_stream(headers: Headers) -> bool:
    return headers.get("content-type", "").partition(";")[0].strip().lower() == _OFFSET_STREAM


def _is_partial(headers: Headers) -> bool:
    return headers.get("nitfstream-partial") == "?1"


def _base64(text: str, header: str) -> bytes:
    try:
        return base64.b64decode(text + "=" * (-len(text) % 4), validate=True)
    except (binascii.Error, ValueError):
        raise _Reply(400, f"{header} has a value that is not Base64") from None


def _filename(metadata: str) -> str | None:
    if len(metadata) > _LONGEST_METADATA:
        raise _Reply(431, f"Upload-Metadata is longer than {_LONGEST_METADATA:,} bytes")
    values = {}
    for pair in filter(None, map(str.strip, metadata.split(","))):
        key, _, value = pair.partition(" ")
        values[key] = _base64(value, "Upload-Metadata")
    name = values.get("filename") or values.get("name")
    return name.decode(errors="replace") if name else None


def _digest(headers: Headers) -> str | None:
    """Return the SHA-256 of Repr-Digest (RFC 9530) in hex. Other algorithms may be ignored."""
    text = ",".join(headers.getlist("repr-digest"))
    if not (match := re.search(r"(?:^|,)\s*sha-256=([^,;\s]*)", text)):
        return None
    if len(digest := _base64(match[1].strip(":"), "Repr-Digest")) != 32:
        raise _Reply(400, "the sha-256 of Repr-Digest must have 32 bytes")
    return digest.hex()


def _checksum(headers: Headers) -> tuple[str, bytes] | None:
    if (text := headers.get("upload-checksum")) is None:
        return None
    algorithm, _, value = text.partition(" ")
    if algorithm not in _ALGORITHMS:
        raise _Reply(
            400, f"the algorithm of Upload-Checksum must be one of {', '.join(_ALGORITHMS)}"
        )
    return algorithm, _base64(value, "Upload-Checksum")
