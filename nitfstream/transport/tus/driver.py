"""The driver of an upload, which does the steps of `client.py` on a thread of its own.

The thread is what lets a producer go on while the link is down. A blocking caller waits for it
with `join`, and a task with `ajoin`.
"""

import contextlib
import contextvars
import socket
import ssl
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import httpx

from nitfstream import diagnostics
from nitfstream.errors import LinkError, NitfWarning
from nitfstream.limits import MIB
from nitfstream.transport.http.client import causes, checking_proxies, settings
from nitfstream.transport.link import Link, describe, failure, stalled
from nitfstream.transport.receipt import Receipt
from nitfstream.transport.tus.client import TusClient
from nitfstream.transport.tus.content import Content
from nitfstream.transport.tus.steps import (
    TUS_VERSION,
    Hash,
    HttpRequest,
    Notice,
    Outage,
    RequestBody,
    SaveUrl,
    Sleep,
    Step,
    TlsFault,
)

_PIECE = 256 * 1024
# A request ends when the producer pauses this long, before a proxy or the receiver tires of it.
_PAUSE_SECONDS = 0.4
_CONNECT_SECONDS = 10.0
_SHORTEST_TIMEOUT = 5.0
_POLL_SECONDS = 0.2
# A link that flips a bit in a record also makes TLS fail, but with one of these.
_PASSING_TLS_FAULTS = ("BAD_RECORD_MAC", "DECRYPT", "EOF")
_MOST_TLS_FAULTS = 2
_MOST_SILENT_CLOSES = 4


class _Stopped(BaseException):
    """Unwinds the thread after `stop`."""


class UploadDriver:
    """Runs a `TusClient`. `save` stores the URL, and `on_failure` hears of the error at once."""

    def __init__(
        self,
        link: Link,
        client: TusClient,
        content: Content,
        save: Callable[[httpx.URL | None], None],
        on_failure: Callable[[Exception], None],
    ) -> None:
        # A stall is an outage too, so it must be noticed within `retry_for`.
        patience = max(link.retry_for, _SHORTEST_TIMEOUT)
        self._link = replace(link, timeout=link.timeout and min(link.timeout, patience))
        self._client, self._content = client, content
        self._save, self._on_failure = save, on_failure
        self._http = _http_client(self._link)
        self._outcome: Receipt | BaseException = _Stopped()
        self._is_stopped = False
        self._has_finished = threading.Event()
        self._socket: socket.socket | None = None
        self._tls_faults = self._silent_closes = 0
        self._has_had_reply = False
        self._listener = diagnostics.upload_listener()
        run = contextvars.copy_context().run
        threading.Thread(
            target=run, args=[self._run], name="nitfstream upload", daemon=True
        ).start()

    def join(self, checkpoint: Callable[[], None] = lambda: None) -> None:
        # On Windows, Ctrl-C does not end a wait that has no timeout.
        while not (self._has_finished.wait(_POLL_SECONDS) or self._is_stopped):
            checkpoint()

    async def ajoin(self) -> None:
        import anyio.to_thread

        limiter = anyio.CapacityLimiter(1)  # An hour's wait must not take from the shared pool.
        await anyio.to_thread.run_sync(self.join, abandon_on_cancel=True, limiter=limiter)

    def result(self) -> Receipt:
        if isinstance(self._outcome, BaseException):
            raise self._outcome
        return self._outcome

    def stop(self) -> None:
        """End the thread. One that is connecting ends by itself, and sends nothing more."""
        with self._content.changed:
            self._is_stopped = True
            self._content.changed.notify_all()
        if self._socket and not self._has_finished.is_set():
            with contextlib.suppress(OSError):
                socket.socket.shutdown(self._socket, socket.SHUT_RDWR)  # Below TLS.
        self._has_finished.wait(_POLL_SECONDS)

    def _run(self) -> None:
        try:
            with self._http:
                self._outcome = self._drive()
        except BaseException as error:
            self._outcome = error
            if isinstance(error, Exception) and not self._is_stopped:
                self._on_failure(error)
        finally:
            self._has_finished.set()

    def _drive(self) -> Receipt:
        steps = self._client.steps()
        try:
            step = next(steps)
            while True:
                self._check()
                try:
                    result = self._do(step)
                except Outage as outage:
                    self._check()
                    step = steps.throw(outage)
                else:
                    step = steps.send(result)
                self._show(self._client.offset)
        except StopIteration as end:
            receipt: Receipt = end.value
            return receipt

    def _do(self, step: Step) -> object:
        match step:
            case HttpRequest():
                return self._request(step)
            case Hash(size):
                return self._content.digest(size, self._check)
            case Sleep(seconds, size):
                self._sleep(seconds, size)
            case SaveUrl(url):
                self._save(url)
            case Notice(text, is_warning):
                (warn_in_background if is_warning else diagnostics.info)(text)
        return None

    def _check(self) -> None:
        if self._is_stopped:
            raise _Stopped

    def _show(self, sent: int) -> None:
        client, content = self._client, self._content
        total = content.size if content.has_ended else None
        if self._listener:
            self._listener.advance_upload(client.offset, sent, total, client.reconnections)

    def _sleep(self, seconds: float, size: float | None) -> None:
        content = self._content

        def is_over() -> bool:
            has_news = size is not None and (content.has_ended or content.size > size)
            return has_news or self._is_stopped

        with content.changed:
            content.changed.wait_for(is_over, seconds)
        self._check()

    def _request(self, request: HttpRequest) -> httpx.Response:
        headers, pieces = dict(request.headers), None
        if body := request.body:
            self._content.hash_up_to(min(body.start, self._content.size), self._check)
            pieces = self._pieces(body)
            if body.seconds is None and body.stop is not None:
                headers["content-length"] = str(body.stop - body.start)
        try:
            with self._http.stream(
                request.method,
                request.url,
                headers=headers,
                content=pieces,
                extensions={"trace": self._trace},
            ) as reply:
                self._has_had_reply, self._tls_faults = True, 0
                start = b""
                for chunk in reply.iter_raw():
                    if len(start := start + chunk) > MIB:  # No receipt is so long.
                        break
        except (httpx.HTTPError, ssl.SSLError) as error:
            raise self._fault(error, request.url) from None
        except (httpx.InvalidURL, UnicodeError):
            raise failure(self._link, "the URL is not valid") from None
        reply.headers.pop("content-encoding", None)
        return httpx.Response(reply.status_code, headers=reply.headers, content=start)

    def _pieces(self, body: RequestBody) -> Iterator[bytes]:
        content, position = self._content, body.start
        deadline = time.monotonic() + (body.seconds or float("inf"))
        while position != body.stop:
            if body.stop is None:
                self._sleep(_PAUSE_SECONDS, position)
            self._check()
            stop = min(position + _PIECE, content.size if body.stop is None else body.stop)
            if stop == position:
                return
            yield (piece := content.read(position, stop))
            position += len(piece)
            self._show(position)
            if time.monotonic() > deadline:
                return

    def _trace(self, event: str, details: dict[str, Any]) -> None:
        """Learn each new connection's socket from httpcore, so that `stop` can shut it."""
        if event.endswith(("connect_tcp.complete", "start_tls.complete")):
            connection = self._socket = details["return_value"].get_extra_info("socket")
            # Megabytes that queue in the kernel would make a slow link look like a stall.
            if option := getattr(socket, "TCP_NOTSENT_LOWAT", None):
                with contextlib.suppress(OSError):
                    connection.setsockopt(socket.IPPROTO_TCP, option, _PIECE)
        elif event.endswith("send_request_headers.started"):
            self._check()

    def _fault(self, error: Exception, url: httpx.URL) -> Outage | LinkError:
        """Return what a failed request means: an outage, or an error that no waiting mends."""
        tls = next((each for each in causes(error) if isinstance(each, ssl.SSLError)), None)
        reason = str(getattr(tls, "reason", None) or "")
        if tls and reason and not any(word in reason for word in _PASSING_TLS_FAULTS):
            self._tls_faults += 1
            is_sure = self._tls_faults >= _MOST_TLS_FAULTS or not self._link.retry_for
            if not is_sure:
                return TlsFault(describe(tls))
            is_unknown = isinstance(tls, ssl.SSLCertVerificationError) and not self._link.ca
            hint = "; --ca or Link(ca=) names the authority to trust" if is_unknown else ""
            return failure(self._link, describe(tls) + hint)
        if isinstance(error, httpx.ConnectError | httpx.ConnectTimeout):
            root = next((each for each in causes(error) if getattr(each, "errno", 0)), error)
            is_elsewhere = url.netloc != httpx.URL(str(self._link.url)).netloc
            place = f" to {url.netloc.decode()}" if is_elsewhere else ""
            return Outage(f"cannot connect{place}: {describe(root)}", has_connected=False)
        if isinstance(error, httpx.TimeoutException):
            return Outage(stalled(self._link))
        if isinstance(error, httpx.LocalProtocolError | httpx.UnsupportedProtocol):
            return failure(self._link, describe(error))
        if isinstance(error, httpx.ProxyError):
            is_refused = str(error).startswith(("403", "407"))
            text = f"the proxy answered {describe(error)}"
            return failure(self._link, text) if is_refused else Outage(text, has_connected=False)
        # Under TLS 1.3 our side of the handshake ends first, and not every server sends an alert.
        self._silent_closes += url.scheme == "https" and not self._has_had_reply
        if self._silent_closes >= _MOST_SILENT_CLOSES:
            text = "the server closes each connection after the handshake; it may have refused "
            return failure(self._link, text + "the client certificate, or need one")
        return Outage("the connection was lost")


def warn_in_background(text: str) -> None:
    """Issue a warning. A filter that makes it an error must not end the upload."""
    with contextlib.suppress(NitfWarning):
        diagnostics.warn(text)


def terminate(link: Link, url: httpx.URL) -> bool:
    """Ask a server once to remove an upload, and return whether it did."""
    with _http_client(replace(link, timeout=_SHORTEST_TIMEOUT)) as http:
        try:
            return http.delete(url, headers={"tus-resumable": TUS_VERSION}).is_success
        except (httpx.HTTPError, ssl.SSLError):
            return False


def _http_client(link: Link) -> httpx.Client:
    arguments = settings(link)
    arguments["headers"].update({name: text.strip() for name, text in (link.headers or {}).items()})
    connect = min(link.timeout or _CONNECT_SECONDS, _CONNECT_SECONDS)
    arguments["timeout"] = httpx.Timeout(link.timeout, connect=connect, pool=None)
    arguments["follow_redirects"] = False
    if (url := httpx.URL(str(link.url))).userinfo:
        arguments["auth"] = url.username, url.password
    with checking_proxies(link):
        return httpx.Client(**arguments)
