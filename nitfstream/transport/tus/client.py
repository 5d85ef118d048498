"""One upload across any number of connections, with no I/O of its own (tus 1.0).

    OPTIONS --> POST --> PATCH ... PATCH --> GET the receipt
       |          ^        |  ^
      PUT         |       cut |
                  +- lost - HEAD

`TusClient.steps` yields what is to be done, and the driver sends back the result. Three rules
make the upload arrive whole and once:

- The URL is saved before a byte goes to it, and only the server says where to go on.
- The request that can finish an upload carries the whole file's digest. So until the digest is
  known, the last byte is held back.
- A link that flips bits can turn any request into a bad one. So a refusal counts only once it has
  been repeated, and a rejected file only if the receiver read the bytes that we sent.
"""

import base64
import contextlib
import itertools
import json
from collections.abc import Callable
from urllib.parse import quote

import httpx

from nitfstream.errors import LinkError, counted
from nitfstream.limits import MIB
from nitfstream.transport.http.client import (
    is_same_origin,
    number_in,
    retry_after,
    seconds_until,
    status_of,
)
from nitfstream.transport.link import Link, UploadGivenUp, backoff, failure
from nitfstream.transport.receipt import Receipt, UploadRefused, receipt_from
from nitfstream.transport.tus.steps import (
    TUS_VERSION,
    ContentState,
    Hash,
    HttpRequest,
    Notice,
    Outage,
    RequestBody,
    SaveUrl,
    Sleep,
    Steps,
    TlsFault,
)

_RECEIPTS = "nitfstream-receipt"
_GONE = (404, 410, 460)
_BUSY = (408, 409, 423, 429)
_REDIRECTS = (301, 302, 307, 308)
# These refuse the sender or its address. The next file would fare no better.
_NO_ACCESS = (401, 403, 404, 405, 407)
# With these statuses, a receipt counts and hashes the bytes that the receiver had read.
_UNSTORED = ("rejected", "partial")
_MOST_REDIRECTS = 5
_MOST_REPEATS = 3
_POLLS_BETWEEN_HEADS = 10
_LONGEST_BACKOFF, _LONGEST_PAUSE_AFTER_CUT = 5.0, 0.5
_LONGEST_REASON = 300

# So much is hashed ahead of sending it, which saves the round trip of a last byte.
_LAST_REQUEST_BYTES = 16 * MIB
# Not every server takes a chunked body, so others get requests of a stated size.
_SIZED_REQUEST_BYTES = 64 * MIB
# Only the end of a PATCH confirms bytes, and it idles the link for one round trip: here 2%.
_ROUND_TRIPS_IN_REQUEST = 50
_REQUEST_SECONDS = (1.0, 60.0)
# While the producer pauses, empty requests keep the upload from expiring.
_HEARTBEAT_SECONDS = (0.25, 20.0)
# A producer that takes longer may be live, and its pilot must hear that nothing goes out.
_SECONDS_BEFORE_PUT_NOTICE = 10.0


class _StartAgain(Exception):
    """The upload is lost or spoilt, and the file has to be sent from its start."""


class TusClient:
    """The state of one upload.

    `url` is where an earlier run left it. `stale_url` is that of an earlier version of the file.
    """

    def __init__(
        self,
        link: Link,
        content: ContentState,
        clock: Callable[[], float],
        *,
        name: str,
        url: httpx.URL | None = None,
        stale_url: httpx.URL | None = None,
    ) -> None:
        self.offset = 0
        """How many bytes the server has confirmed."""
        self.reconnections = 0
        self.is_impatient = False
        """Whether to give up as soon as the link is down, since an error waits to be raised."""
        self._link, self._content, self._clock, self._name = link, content, clock, name
        self._url, self._stale_url = url, stale_url
        self._endpoint = httpx.URL(str(link.url)).copy_with(userinfo=b"")
        self._extensions: set[str] | None = None
        self._is_tus = False
        self._length: int | None = None
        """The length that the server has been told."""
        self._round_trip = _REQUEST_SECONDS[1]
        self._heartbeat = _HEARTBEAT_SECONDS[1]
        self._complaints: list[httpx.Response] = []
        """The refusals of a PATCH since the last progress."""
        self._stuck_since: float | None = None
        self._failures = self._puts = 0
        self._is_cut = self._is_said_down = False
        self._was_patching = False
        self._overdue: LinkError | None = None
        """The error to raise unless the next HEAD shows progress."""

    def steps(self) -> Steps[Receipt]:
        """Deliver the file, or raise `LinkError`."""
        restarts = 0
        while True:
            try:
                return (yield from self._attempt())
            except Outage as outage:
                yield from self._wait_out(outage)
            except _StartAgain as reason:
                self._url, self._overdue, self.offset, self._complaints = None, None, 0, []
                if (restarts := restarts + 1) > self._link.retries:
                    tries = counted(restarts, "attempt")
                    raise self._error(UploadGivenUp, f"{reason}; gave up after {tries}") from None
                yield Notice(f"{self._link}: {reason}; sending it again from the start")

    def _attempt(self) -> Steps[Receipt]:
        if self._extensions is None:
            yield from self._discover()
        if not self._is_tus:
            return (yield from self._put())
        if self._stale_url:
            yield from self._terminate(self._stale_url)
            self._stale_url = None
        yield from self._resume() if self._url else self._create()
        while True:
            if self.offset != self._length:
                yield from self._patch()
            elif receipt := (yield from self._receipt()):
                return receipt

    def _discover(self) -> Steps[None]:
        for _ in range(_MOST_REDIRECTS):
            reply = yield from self._ask(HttpRequest("OPTIONS", self._endpoint))
            if reply.status_code not in _REDIRECTS:
                break
            url = self._location(reply)
            if not is_same_origin(self._endpoint, url):
                raise self._error(LinkError, f"the server redirects to {Link(str(url))}")
            self._endpoint = url
        if reply.status_code == 404 and "tus-resumable" in reply.headers:
            raise self._refusal(reply)  # It is a tus server, so the path is mistyped.
        self._is_tus = reply.is_success and TUS_VERSION in _listed(reply, "tus-version")
        self._extensions = _listed(reply, "tus-extension") if self._is_tus else set()

    def _offers(self, extension: str) -> bool:
        return extension in (self._extensions or ())

    def _terminate(self, url: httpx.URL) -> Steps[None]:
        """Remove an unfinished upload. A finished one is a delivered file, and stays."""
        if self._offers("termination"):
            reply = yield from self._ask(_tus("HEAD", url))
            if reply.is_success and _count(reply, "offset") != _count(reply, "length"):
                yield from self._ask(_tus("DELETE", url))

    def _create(self) -> Steps[None]:
        content, may_defer = self._content, self._offers("creation-defer-length")
        while not content.has_ended and not (may_defer and content.size):
            yield Sleep(_HEARTBEAT_SECONDS[1], 0 if may_defer else float("inf"))
        is_known = content.has_ended and not content.is_partial
        if not (is_known or may_defer):
            raise self._cannot_mark_partial()
        self._length = content.size if is_known else None
        headers = {"upload-length": str(content.size)} if is_known else {"upload-defer-length": "1"}
        headers["upload-metadata"] = f"filename {_base64(self._name.encode(errors='replace'))}"
        reply = yield from self._ask(_tus("POST", self._endpoint, headers))
        name = self._endpoint.path.rpartition("/")[2]
        if reply.status_code == 405 and name and self._offers(_RECEIPTS):
            # /files/NAME takes only a PUT, which could not resume.
            folder = self._endpoint.join(".").copy_with(query=self._endpoint.query or None)
            self._endpoint, self._name = folder, self._link.name or name
            return (yield from self._create())
        if not reply.is_success:
            raise self._refusal(reply)
        self._url = self._location(reply)
        yield SaveUrl(self._url)

    def _resume(self) -> Steps[None]:
        assert self._url
        reply = yield from self._ask(_tus("HEAD", self._url))
        self._was_patching = False
        # Other servers may also answer 403 for an upload that they do not know (tus, "HEAD").
        if reply.status_code in _GONE or (reply.status_code == 403 and not self._offers(_RECEIPTS)):
            raise _StartAgain("the receiver no longer has the upload")
        if not reply.is_success:
            if self._offers(_RECEIPTS):
                for polls in itertools.count():  # What was kept may still be getting its products.
                    reply = yield from self._ask(_tus("GET", self._url))
                    if not (receipt := _receipt_in(reply)) or receipt.status != "receiving":
                        break
                    yield from self._await_receipt(polls)
                if receipt and receipt.status in _UNSTORED:
                    yield from self._check(receipt)
                    self.offset = self._length = receipt.bytes  # A cut stream, kept whole.
                    return
            raise self._refusal(self._complaints[-1] if self._complaints else reply)
        self._length = _count(reply, "length")
        if self._length not in (None, self._content.size) and not self._content.is_partial:
            raise _StartAgain("the receiver expects another length")
        yield from self._confirm(reply)
        if self._overdue and self.offset != self._length:
            raise self._overdue

    def _patch(self) -> Steps[None]:
        assert self._url
        content = self._content
        if not content.has_ended and content.size == self.offset:
            yield Sleep(self._heartbeat, self.offset)
        has_ended, size = content.has_ended, max(content.size, self.offset)
        headers = {
            "upload-offset": str(self.offset),
            "content-type": "application/offset+octet-stream",
        }
        stop: int | None = size
        if not has_ended:
            stop = None if size > self.offset else size
        elif content.is_partial and not self._offers(_RECEIPTS):
            if size == self.offset:
                raise self._cannot_mark_partial()
        elif size - self.offset > _LAST_REQUEST_BYTES:
            stop = size - 1
        else:
            headers |= yield from self._last_headers(size)
        before, self._was_patching = self.offset, True
        reply = yield from self._request(_tus("PATCH", self._url, headers, self._body(stop)))
        self._was_patching = False
        if reply.status_code == 460:
            raise _StartAgain("the file was damaged on the way")
        if reply.is_success:
            self._length = size if "upload-length" in headers else self._length
            yield from self._confirm(reply)
            if self.offset == before and self.offset != self._length and stop != before:
                raise Outage("the server stored none of the bytes")
            return
        self._complaints.append(reply)
        yield from self._resume()
        if len(self._complaints) >= _MOST_REPEATS:
            raise self._refusal(reply)

    def _last_headers(self, size: int) -> Steps[dict[str, str]]:
        """Return the headers of a PATCH that can bring the upload to its length."""
        if self._length not in (None, size):
            raise _StartAgain("the receiver expects another length")
        headers = {"upload-length": str(size)} if self._length is None else {}
        if self._content.is_partial:
            headers["nitfstream-partial"] = "?1"
        if size == self._content.size:
            digest = yield Hash(size)
            if self._offers(_RECEIPTS):  # By RFC 9530, others could take it for the body's digest.
                headers["repr-digest"] = f"sha-256=:{_base64(digest)}:"
        return headers

    def _body(self, stop: int | None) -> RequestBody:
        if stop is not None and (stop - self.offset <= 1 or not self._offers(_RECEIPTS)):
            return RequestBody(self.offset, min(stop, self.offset + _SIZED_REQUEST_BYTES))
        seconds = _clamped(self._round_trip * _ROUND_TRIPS_IN_REQUEST, _REQUEST_SECONDS)
        return RequestBody(self.offset, stop, seconds)

    def _confirm(self, reply: httpx.Response) -> Steps[None]:
        """Take the server's offset from a reply."""
        if (offset := _count(reply, "offset")) is None:
            raise Outage("the server's reply has no Upload-Offset")
        # After a power cut, the receiver may have more of a dead stream than the spool has.
        if offset > self._content.size and not self._content.is_partial:
            raise _StartAgain("the receiver has more bytes than were sent")
        is_idle = offset == self._content.size and not self._content.has_ended
        has_progressed, self.offset = offset > self.offset, offset
        if has_progressed:
            self._complaints = []
        if has_progressed or is_idle:
            yield from self._note_progress()

    def _receipt(self) -> Steps[Receipt | None]:
        """Wait for the receipt. None means that the receiver still lacks something."""
        assert self._url
        if not self._offers(_RECEIPTS):  # There, a GET would be a download.
            return (yield from self._own_receipt())
        polls = 0
        while True:
            reply = yield from self._ask(_tus("GET", self._url))
            if reply.status_code in _GONE:
                raise _StartAgain("the receiver no longer has the upload")
            if not (receipt := _receipt_in(reply)):
                if reply.is_success:
                    raise Outage("the receipt cannot be read")
                raise self._refusal(reply)
            if receipt.status != "receiving":
                yield from self._check(receipt)
                return receipt
            yield from self._await_receipt(polls)
            if (polls := polls + 1) % _POLLS_BETWEEN_HEADS == 0:
                yield from self._resume()  # A flipped bit may have given it another length.
                if self.offset != self._length:
                    return None

    def _await_receipt(self, polls: int) -> Steps[None]:
        """Pause before asking for the receipt again, or raise if the time for that is up."""
        yield Sleep(min(0.02 * 2 ** min(polls, 6), 1.0))
        if polls + 1 >= _POLLS_BETWEEN_HEADS and self._seconds_left() <= 0:
            raise self._error(UploadGivenUp, "the receiver has given no receipt yet")

    def _own_receipt(self) -> Steps[Receipt]:
        digest = yield Hash(self._content.size)
        return Receipt(status="complete", bytes=self._content.size, sha256=digest.hex())

    def _check(self, receipt: Receipt) -> Steps[None]:
        """Raise unless a receipt says that the receiver has stored our bytes."""
        content, is_rejected = self._content, receipt.status == "rejected"
        size = receipt.bytes if receipt.status in _UNSTORED else self.offset
        if receipt.sha256 and size <= content.size and receipt.sha256 != (yield Hash(size)).hex():
            raise _StartAgain("the file was damaged on the way")
        if receipt.status in ("complete", "duplicate"):
            return
        if receipt.status == "partial" and content.is_partial and size >= content.size:
            return
        yield SaveUrl(None)  # The receiver's rules may have changed by the next run.
        verdict = "refused the file" if is_rejected else f"kept the file as {receipt.status}"
        error = UploadRefused(f"{self._link}: the receiver {verdict}: {receipt.error}")
        error.receipt = receipt
        raise error

    def _put(self) -> Steps[Receipt]:
        # A PUT has no way to pause, or to say that it is partial, so it waits for the file's end.
        yield Sleep(_SECONDS_BEFORE_PUT_NOTICE, float("inf"))
        if not self._content.has_ended:
            reason = "the server offers no resumable upload at this address"
            yield Notice(f"{self._link}: {reason}, so nothing is sent until the file is complete")
        while not self._content.has_ended:
            yield Sleep(_HEARTBEAT_SECONDS[1], float("inf"))
        if self._content.is_partial:
            raise self._cannot_mark_partial()
        url = self._endpoint
        path, mark, query = url.raw_path.partition(b"?")
        if path.endswith(b"/"):
            name = quote(self._name, safe="", errors="replace").encode()
            url = url.copy_with(raw_path=path + name + mark + query)
        try:
            reply = yield from self._request(
                HttpRequest("PUT", url, {}, RequestBody(0, self._content.size))
            )
        except Outage as outage:
            self._puts += outage.has_connected
            if self._puts > self._link.retries:
                raise self._error(UploadGivenUp, f"{outage}, and a PUT cannot resume") from None
            raise
        if not reply.is_success:
            raise self._refusal(reply)
        self.offset = self._content.size
        return (yield from self._own_receipt())

    def _ask(self, request: HttpRequest) -> Steps[httpx.Response]:
        """Make a request that has no body, and repeat it until a refusal is the same twice."""
        status = None
        for _ in range(_MOST_REPEATS):
            began = self._clock()
            reply = yield from self._request(request)
            self._round_trip = min(self._round_trip, self._clock() - began)
            # A refusal with a receipt is on record, and a repeat would make a second.
            if not reply.is_client_error or reply.status_code == status or _receipt_in(reply):
                return reply
            status = reply.status_code
        raise Outage(_answer(reply))

    def _request(self, request: HttpRequest) -> Steps[httpx.Response]:
        reply: httpx.Response = yield request
        self.reconnections += self._is_cut
        self._is_cut = False
        # 501 is how some servers say that they have no such method.
        if reply.status_code in _BUSY or (reply.is_server_error and reply.status_code != 501):
            raise Outage(_answer(reply), wait=retry_after(reply))
        if (left := seconds_until(reply, "upload-expires")) is not None:
            self._heartbeat = _clamped((left - 1) / 3, _HEARTBEAT_SECONDS)
        return reply

    def _wait_out(self, outage: Outage) -> Steps[None]:
        """Pause before the next attempt, or raise if there is to be none."""
        left, patience = self._seconds_left(), self._link.retry_for
        self._failures += 1
        self._is_cut = True
        is_down = self._failures > 1 or self._extensions is None
        # Giving up gains nothing while the producer still writes.
        if self._content.has_ended and (left <= 0 or (self.is_impatient and is_down)):
            after = f"; gave up after {patience:g} s without progress" if left <= 0 else ""
            self._overdue = self._error(UploadGivenUp, f"{outage}{after}")
            # A cut PATCH may have brought bytes, and only the next HEAD tells.
            if not (self._was_patching and patience):
                raise self._overdue from None
        # A link that lets a PATCH start is up, however often it cuts.
        longest = _LONGEST_PAUSE_AFTER_CUT if self._was_patching else _LONGEST_BACKOFF
        self._was_patching = False
        if is_down and not (self._is_said_down or isinstance(outage, TlsFault)):
            self._is_said_down = True
            yield Notice(f"{self._link}: {outage}; trying again for up to {patience:g} s")
        pause = max(min(backoff(self._failures - 1), longest), outage.wait)
        if self._content.has_ended:
            yield Sleep(max(0, min(pause, left)))
        else:
            yield Sleep(pause, float("inf"))

    def _seconds_left(self) -> float:
        """Return what remains of `retry_for`, which runs from the first call after any progress."""
        now = self._clock()
        self._stuck_since = now if self._stuck_since is None else self._stuck_since
        return self._stuck_since + self._link.retry_for - now

    def _note_progress(self) -> Steps[None]:
        self._stuck_since, self._overdue, self._failures = None, None, 0
        if self._is_said_down:
            self._is_said_down = False
            yield Notice(f"{self._link}: the link is back", is_warning=False)

    def _location(self, reply: httpx.Response) -> httpx.URL:
        """Return the URL that a reply names, without a user or a password."""
        url = None
        with contextlib.suppress(KeyError, httpx.InvalidURL, ValueError):
            url = self._endpoint.join(reply.headers["location"]).copy_with(userinfo=b"")
        if not url or url.scheme not in ("http", "https") or not 0 <= (url.port or 0) <= 65535:
            raise self._error(LinkError, "the server's reply has no usable Location")
        if self._endpoint.scheme == "https" and url.scheme != "https":
            reason = "the server named a URL without TLS; behind a proxy, it needs --base-url"
            raise self._error(LinkError, reason)
        return url

    def _refusal(self, reply: httpx.Response) -> LinkError:
        is_of_file = reply.is_client_error and reply.status_code not in _NO_ACCESS
        return self._error(UploadRefused if is_of_file else LinkError, _answer(reply))

    def _cannot_mark_partial(self) -> LinkError:
        return self._error(
            UploadRefused,
            "the stream is cut, and this server would take it for a whole file; "
            "finalize --salvage can make one of it",
        )

    def _error(self, kind: type[LinkError], reason: str) -> LinkError:
        total = self._content.size if self._content.has_ended else None
        error = failure(self._link, reason, self.offset, total)
        return kind(error.message, offset=error.offset)


def _tus(
    method: str,
    url: httpx.URL,
    headers: dict[str, str] | None = None,
    body: RequestBody | None = None,
) -> HttpRequest:
    return HttpRequest(method, url, {"tus-resumable": TUS_VERSION, **(headers or {})}, body)


def _listed(reply: httpx.Response, header: str) -> set[str]:
    return set(reply.headers.get_list(header, split_commas=True))


def _count(reply: httpx.Response, name: str) -> int | None:
    return number_in(reply.headers.get(f"upload-{name}"))


def _json(reply: httpx.Response) -> object:
    try:
        return json.loads(reply.content)
    except (ValueError, RecursionError):
        return None


def _receipt_in(reply: httpx.Response) -> Receipt | None:
    return receipt_from(_json(reply))


def _answer(reply: httpx.Response) -> str:
    """Return a reply's status, with the server's reason if it gave one."""
    members, status = _json(reply), status_of(reply)
    reason = members.get("error") if isinstance(members, dict) else None
    if reply.headers.get("content-type", "text/plain").startswith("text/plain"):
        reason = reason or reply.text
    words = " ".join(str(reason or "").split())[:_LONGEST_REASON]
    return f"{status}: {words}" if words else status


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _clamped(value: float, bounds: tuple[float, float]) -> float:
    return min(max(value, bounds[0]), bounds[1])
