"""The HTTP routes in front of a store: tus 1.0, PUT, receipts and the health check.

The event loop only moves bytes. Whatever parses, or touches the disk, borrows a thread for one
step, so an upload that waits for its sender holds neither a thread nor a file.

One request at a time has an upload's turn. A new one ends the one before it, which may hang on a
link that has died, and that request first puts what it has on the disk.
"""

import contextlib
import errno
import logging
import math
import re
import time
from collections.abc import AsyncIterator, Callable, Iterator
from dataclasses import dataclass, field
from email.utils import formatdate
from typing import TYPE_CHECKING, TypeVar, TypeVarTuple
from urllib.parse import quote

import anyio
import anyio.to_thread
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from nitfstream.limits import MIB
from nitfstream.receiver.bodies import HeldBody, QueuedBody, check_fits, offset_of
from nitfstream.receiver.delivery import receipt_so_far
from nitfstream.receiver.messages import (
    ALGORITHMS,
    OFFSET_STREAM,
    HttpError,
    IncomingBody,
    checksum_in,
    digest_in,
    filename_in,
    is_offset_stream,
    json_response,
    number_in,
    says_partial,
)
from nitfstream.receiver.records import Cause, UploadRecord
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
_METHODS = ("OPTIONS", "POST", "HEAD", "PATCH", "DELETE", "PUT", "GET")
_RETRY_AFTER = {"Retry-After": "2"}
# The bytes that may be read ahead of the disk, for one request and for all together.
_LONGEST_BACKLOG, _ALL_BACKLOGS = 2 * MIB, 8 * MIB
_REFUSALS: dict[Cause, int] = {
    "marking": 403,
    "size": 413,
    "format": 422,
    "digest": 410,
    "abandoned": 410,
    "cancelled": 410,
}

_log = logging.getLogger(__name__)


@dataclass
class _Turn:
    latest: IncomingBody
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
        self._bodies: set[IncomingBody] = set()
        # A sync may take long, so it must not use up the threads that take other uploads' bytes.
        self._writers, self._syncers = anyio.CapacityLimiter(4), anyio.CapacityLimiter(8)

    def interrupt(self, *, everything: bool) -> None:
        """End the requests that can be resumed, or all. Call it on the event loop."""
        for body in self._bodies:
            if everything or body.is_resumable:
                body.end(HttpError(503, "the receiver was stopped", _RETRY_AFTER))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request, body = Request(scope), None
        method = request.headers.get("x-http-method-override", request.method).upper()
        self._store.counters.add(f"requests {method if method in _METHODS else 'other'}")
        try:
            body = IncomingBody(request, receive, self._timeout)
            response = await self._route(method, request, body)
        except HttpError as reply:
            response = reply.response
        except FileTooLarge as error:
            response = json_response({"error": str(error)}, 413)
        except OSError as error:
            status = 507 if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else 503
            _log.warning("a sender was told to wait: %s", describe(error))
            response = json_response({"error": error.strerror or str(error)}, status, _RETRY_AFTER)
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

    async def _route(self, method: str, request: Request, body: IncomingBody) -> Response:
        path = request.scope["path"].removeprefix(request.scope.get("root_path", ""))
        if path == "/healthz" and method in ("GET", "HEAD"):
            return health(self._store)
        if not (match := re.fullmatch(r"/files(?:/(.*))?", path, re.DOTALL)):
            raise HttpError(404, "there is nothing at this address; uploads go to /files/")
        if method == "OPTIONS":
            return self._options()
        client, name = self._client(request), match[1]
        allowed = ("OPTIONS", "HEAD", "PATCH", "DELETE", "PUT", "GET") if name else _METHODS[:2]
        if method not in allowed:
            raise HttpError(
                405, "this address does not take that method", {"Allow": ", ".join(allowed)}
            )
        if method not in ("GET", "PUT") and request.headers.get("tus-resumable") != _VERSION:
            raise HttpError(412, f"Tus-Resumable must be {_VERSION}", {"Tus-Version": _VERSION})
        if method in ("POST", "PUT"):
            with self._admitted(body):
                create = self._post if method == "POST" else self._put
                return await create(request, body, self._record(request, client, name))
        upload = self._store.get(name) or await self._run(self._store.load, name)
        if upload is None or upload.record.client != client or upload.record.protocol == "tcp":
            raise HttpError(404, "there is no such upload")
        if method == "GET":
            _raise_if_gone(upload)
            return json_response(self._receipt(upload), 200)
        if upload.record.protocol == "put" and not upload.record.outcome:
            raise HttpError(423, "the upload is a PUT, which cannot be resumed")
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
            "Tus-Checksum-Algorithm": ",".join(ALGORITHMS),
        }
        return Response(None, 204, headers)

    async def _post(self, request: Request, body: IncomingBody, record: UploadRecord) -> Response:
        headers = request.headers
        record.length, defers = (
            number_in(headers, "Upload-Length"),
            headers.get("upload-defer-length"),
        )
        if defers != ("1" if record.length is None else None):
            raise HttpError(400, "give either Upload-Length or Upload-Defer-Length: 1")
        record.metadata = headers.get("upload-metadata") or None
        record.name = filename_in(record.metadata or "")
        has_bytes = is_offset_stream(headers)
        if body.size and not has_bytes:
            raise HttpError(415, f"the Content-Type of an upload's bytes must be {OFFSET_STREAM}")
        checksum = checksum_in(headers)
        check_fits(body.size, record.length)
        upload = await self._run(self._store.create, record)
        location = {"Location": f"{self._base_url or _own_url(request)}/files/{record.id}"}
        try:
            if has_bytes or upload.is_full:
                async with self._turn(upload, body):
                    await self._receive(upload, body, checksum)
        except HttpError as reply:
            reply.response.headers.update(location)
            raise
        return Response(None, 201, location | self._progress(upload))

    async def _put(self, request: Request, body: IncomingBody, record: UploadRecord) -> Response:
        record.protocol, record.length, body.is_resumable = "put", body.size, False
        upload = await self._run(self._store.create, record)
        try:
            await self._copy(upload, body)
            await self._run(self._store.update, upload, upload.received, None, False)
            await self._run(self._store.checkpoint, upload)
        except BaseException as error:
            with anyio.CancelScope(shield=True):
                await self._run(self._store.abandon, upload, _reason(error))
            raise
        finally:
            upload.is_attended = False
        pause = 0.005
        while self._store.delivery.is_queued(record.id):
            await anyio.sleep(pause := min(2 * pause, 0.5))
        self._raise_refusal(upload, just_ended=True)
        # Without a receipt the file is in the spool, and the next start will deliver it.
        return json_response(self._receipt(upload), 201 if upload.record.receipt else 202)

    async def _patch(self, request: Request, body: IncomingBody, upload: Upload) -> Response:
        headers = request.headers
        self._raise_refusal(upload)
        if not is_offset_stream(headers):
            raise HttpError(415, f"the Content-Type of an upload's bytes must be {OFFSET_STREAM}")
        offset, length = number_in(headers, "Upload-Offset"), number_in(headers, "Upload-Length")
        if offset is None:
            raise HttpError(400, "the request has no Upload-Offset")
        digest, checksum = digest_in(headers), checksum_in(headers)
        async with self._turn(upload, body):
            self._raise_refusal(upload)
            if offset != offset_of(upload):
                raise HttpError(409, f"the upload is not at the offset {offset}; ask with HEAD")
            if length is None:
                length = upload.record.length
            elif upload.record.length not in (None, length) or length < offset:
                raise HttpError(400, f"the upload's length cannot become {length}")
            self._store.settings.check_size(length or 0)
            check_fits(offset + (body.size or 0), length)
            if length != upload.record.length or digest or says_partial(headers):
                await self._run(self._store.update, upload, length, digest, says_partial(headers))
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

    def _receipt(self, upload: Upload) -> ReceiptJson:
        so_far = receipt_so_far(upload, self._store.settings)
        return upload.record.receipt or so_far | {"status": "receiving", "path": None}

    async def _receive(
        self, upload: Upload, body: IncomingBody, checksum: tuple[str, bytes] | None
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

    async def _copy(self, upload: Upload, body: IncomingBody) -> None:
        share = min(_LONGEST_BACKLOG, _ALL_BACKLOGS // len(self._bodies))
        await QueuedBody(self._store, upload, body, self._writers).copy(share)

    async def _copy_checked(
        self, upload: Upload, body: IncomingBody, algorithm: str, sum: bytes
    ) -> None:
        """Hold a body aside until it has matched its Upload-Checksum."""
        held = HeldBody(self._store, upload, algorithm)
        try:
            while chunk := await body.read():
                size = offset_of(upload) + held.size + len(chunk)
                check_fits(size, upload.record.length)
                self._store.settings.check_size(size)
                await anyio.to_thread.run_sync(held.add, chunk, limiter=self._writers)
                del chunk
                if upload.record.outcome:
                    return
            if held.hash.digest() != sum:
                raise HttpError(460, "the request's bytes do not match its Upload-Checksum")
            await self._run(held.release)
        finally:
            with anyio.CancelScope(shield=True):
                await self._run(held.close)

    def _record(self, request: Request, client: str | None, name: str | None) -> UploadRecord:
        return UploadRecord(
            peer=name_of(request.client) if request.client else None,
            client=client,
            name=name,
            protocol="tus",
            digest=digest_in(request.headers),
            is_partial=says_partial(request.headers),
        )

    def _client(self, request: Request) -> str | None:
        if self._tokens is None:
            subject = request.scope.get("extensions", {}).get("tls", {}).get("client_cert_name")
            return str(subject) if subject else None
        if client := self._tokens.client_for(request.headers.get("authorization", "")):
            return client
        message = "the request needs a known token, as in Authorization: Bearer TOKEN"
        raise HttpError(401, message, {"WWW-Authenticate": "Bearer"})

    @contextlib.contextmanager
    def _admitted(self, body: IncomingBody) -> Iterator[None]:
        if self._store.is_stopping:
            raise HttpError(503, "the receiver is stopping", _RETRY_AFTER)
        if len(self._bodies) >= self.max_connections:
            message = f"the receiver takes only {self.max_connections:,} uploads at once"
            raise HttpError(503, message, _RETRY_AFTER)
        self._bodies.add(body)
        try:
            yield
        finally:
            self._bodies.remove(body)

    @contextlib.asynccontextmanager
    async def _turn(self, upload: Upload, body: IncomingBody) -> AsyncIterator[None]:
        id = upload.record.id
        if turn := self._turns.get(id):
            turn.latest.end(HttpError(409, "a newer request has taken over the upload"))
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
        headers = {"Upload-Offset": str(offset_of(upload))}
        if (expire := self._store.settings.expire) and not upload.record.outcome:
            headers["Upload-Expires"] = formatdate(time.time() + expire, usegmt=True)
        return headers

    def _raise_refusal(self, upload: Upload, *, just_ended: bool = False) -> None:
        if (outcome := upload.record.outcome) and outcome.cause:
            status = 460 if just_ended and outcome.cause == "digest" else _REFUSALS[outcome.cause]
            receipt = upload.record.receipt or receipt_so_far(upload, self._store.settings)
            raise HttpError(status, receipt)

    async def _run(self, step: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        return await anyio.to_thread.run_sync(step, *arguments, limiter=self._syncers)


def health(store: Store) -> Response:
    """Return the reply to GET /healthz. It touches no disk."""
    problem = store.problem()
    return json_response(
        {"status": "unavailable" if problem else "ok", "error": problem}, 503 if problem else 200
    )


def _reason(error: BaseException) -> str:
    if isinstance(error, HttpError):
        return error.reason
    return describe(error) if isinstance(error, OSError) else "the receiver was stopped"


def _raise_if_gone(upload: Upload) -> None:
    if (outcome := upload.record.outcome) and outcome.cause in ("digest", "cancelled"):
        raise HttpError(410, outcome.error or "the sender has ended the upload")


def _own_url(request: Request) -> str:
    scope = request.scope
    host = request.headers.get("host") or name_of(scope.get("server") or ("localhost", 80))
    return f"{scope.get('scheme', 'http')}://{host}{quote(scope.get('root_path', ''))}"
