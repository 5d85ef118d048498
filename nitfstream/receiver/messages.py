"""The parts of the receiver's HTTP messages: a request's body and headers, and a reply in JSON."""

import base64
import re
from collections.abc import Mapping
from json import dumps

import anyio
from starlette.datastructures import Headers
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import Receive

from nitfstream.receiver.settings import ReceiptJson

ALGORITHMS = ("sha1", "sha256", "sha512", "md5")
OFFSET_STREAM = "application/offset+octet-stream"
_LONGEST_METADATA = 4096
# How long a body is read and dropped after an early reply, so that no reset overtakes the reply.
_LINGER = 2.0


class HttpError(Exception):
    """Ends a request with a status other than success, and JSON that has `error`."""

    def __init__(
        self, status: int, error: str | ReceiptJson, headers: Mapping[str, str] | None = None
    ) -> None:
        self.reason = error if isinstance(error, str) else str(error["error"])
        self.response = json_response(
            {"error": error} if isinstance(error, str) else error, status, headers
        )


class IncomingBody:
    """A request's body, which can be ended while it waits for its sender."""

    def __init__(self, request: Request, receive: Receive, timeout: float) -> None:
        self._receive, self._timeout = receive, timeout
        self._waiting: anyio.CancelScope | None = None
        self._ending: HttpError | None = None
        self.size: int | None = None
        if "transfer-encoding" not in request.headers:
            self.size = number_in(request.headers, "Content-Length")
            if request.scope.get("http_version", "1.1") in ("1.0", "1.1"):
                self.size = self.size or 0  # RFC 9112 6.3: with neither header, there is no body.
        self.is_read = self.size == 0
        self.is_resumable = True

    def end(self, reply: HttpError) -> None:
        self._ending = reply
        if self._waiting:
            self._waiting.cancel()

    async def read(self) -> bytes:
        """Return the next bytes, or b"" at the end. Raises a `HttpError` if the body is cut."""
        while not self.is_read:
            if self._ending:
                raise self._ending
            with anyio.move_on_after(self._timeout) as self._waiting:
                message = await self._receive()
            waited, self._waiting = self._waiting, None
            if waited.cancelled_caught:
                raise self._ending or HttpError(408, f"the sender was idle for {self._timeout:g} s")
            if message["type"] != "http.request":
                self.is_read = True
                raise HttpError(400, "the connection was cut")
            self.is_read = not message.get("more_body")
            if chunk := message.get("body"):
                return bytes(chunk)
        return b""

    async def discard(self) -> None:
        with anyio.move_on_after(_LINGER):
            while (await self._receive()).get("more_body"):
                pass


def json_response(
    value: ReceiptJson, status: int, headers: Mapping[str, str] | None = None
) -> Response:
    return Response(dumps(value) + "\n", status, headers, "application/json")


def number_in(headers: Headers, name: str) -> int | None:
    if (text := headers.get(name)) is None:
        return None
    if not re.fullmatch(r"[0-9]{1,20}", text):
        raise HttpError(400, f"{name} must be a number of bytes")
    return int(text)


def is_offset_stream(headers: Headers) -> bool:
    return headers.get("content-type", "").partition(";")[0].strip().lower() == OFFSET_STREAM


def says_partial(headers: Headers) -> bool:
    return headers.get("nitfstream-partial") == "?1"


def _base64(text: str, header: str) -> bytes:
    try:
        return base64.b64decode(text + "=" * (-len(text) % 4), validate=True)
    except ValueError:
        raise HttpError(400, f"{header} has a value that is not Base64") from None


def filename_in(metadata: str) -> str | None:
    if len(metadata) > _LONGEST_METADATA:
        raise HttpError(431, f"Upload-Metadata is longer than {_LONGEST_METADATA:,} bytes")
    values = {}
    for pair in filter(None, map(str.strip, metadata.split(","))):
        key, _, value = pair.partition(" ")
        values[key] = _base64(value, "Upload-Metadata")
    name = values.get("filename") or values.get("name")
    return name.decode(errors="replace") if name else None


def digest_in(headers: Headers) -> str | None:
    """Return the SHA-256 of Repr-Digest (RFC 9530) in hex. Other algorithms may be ignored."""
    text = ",".join(headers.getlist("repr-digest"))
    if not (match := re.search(r"(?:^|,)\s*sha-256=([^,;\s]*)", text)):
        return None
    if len(digest := _base64(match[1].strip(":"), "Repr-Digest")) != 32:
        raise HttpError(400, "the sha-256 of Repr-Digest must have 32 bytes")
    return digest.hex()


def checksum_in(headers: Headers) -> tuple[str, bytes] | None:
    if (text := headers.get("upload-checksum")) is None:
        return None
    algorithm, _, value = text.partition(" ")
    if algorithm not in ALGORITHMS:
        raise HttpError(
            400, f"the algorithm of Upload-Checksum must be one of {', '.join(ALGORITHMS)}"
        )
    return algorithm, _base64(value, "Upload-Checksum")
