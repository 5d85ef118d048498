"""The monitor: a store's health, its metrics, and a page of what is arriving.

It asks for no credentials and shows imagery, so it is served on loopback only. A site in the
operator's browser could still reach it by giving its own name a loopback address, and the check of
`Host` stops that.
"""

import contextlib
import ipaddress
import json
import math
import re
import shutil
import threading
import time
from collections import Counter
from collections.abc import Iterator
from importlib import resources
from pathlib import Path

import anyio
import anyio.to_thread
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.process_collector import ProcessCollector
from prometheus_client.registry import Collector
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.types import Receive, Scope, Send

from nitfstream.errors import NitfError
from nitfstream.export.preview import banner_colour
from nitfstream.receiver.pictures import Pictures, ReadAt
from nitfstream.receiver.store import Store, UploadView
from nitfstream.receiver.tus import health
from nitfstream.transport.sources import as_source

_PAGE = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
    "/icon.svg": ("icon.svg", "image/svg+xml"),
}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src 'self' blob:; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_OPEN = ("receiving", "waiting", "processing")
_STATUSES = ("complete", "duplicate", "partial", "rejected")
_MOST_CARDS = 24
_MOST_FINDINGS = 20
_RATE_SECONDS = 2.0


class Monitor:
    """An ASGI application for the scope "http". It only reads the store."""

    def __init__(self, store: Store, address: str) -> None:
        """`address` is where to send a file, for the hint on an empty page."""
        self._store, self._address = store, address
        self._pictures = Pictures(store.settings)
        self._rates = _Rates()
        self._listed: dict[str, UploadView] = {}
        self._metrics = CollectorRegistry()
        self._metrics.register(_StoreCollector(store))
        ProcessCollector(namespace="nitfstream", registry=self._metrics)
        # Drawing takes turns on one thread, so that no number of pages can crowd out the uploads.
        self._drawing = anyio.CapacityLimiter(1)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        response = await self._respond(Request(scope))
        response.headers.update(_HEADERS)
        await response(scope, receive, send)

    async def _respond(self, request: Request) -> Response:
        path = request.scope["path"]
        if not _is_loopback(request.headers.get("host", "")):
            return PlainTextResponse("the monitor answers only to localhost or its address\n", 403)
        if request.method not in ("GET", "HEAD"):
            return PlainTextResponse("the monitor only reads\n", 405, {"Allow": "GET, HEAD"})
        if path == "/healthz":
            return health(self._store)
        if path == "/metrics":
            text = await anyio.to_thread.run_sync(generate_latest, self._metrics)
            return Response(text, media_type=CONTENT_TYPE_LATEST)
        if path == "/status":
            return await anyio.to_thread.run_sync(self._status)
        if path in _PAGE:
            name, kind = _PAGE[path]
            file = resources.files(__package__) / "page" / name
            return Response(file.read_bytes(), media_type=kind)
        if view := self._listed.get(path.removeprefix("/pictures/")):
            return await anyio.to_thread.run_sync(self._picture, view, limiter=self._drawing)
        return PlainTextResponse("there is nothing at this address\n", 404)

    def _status(self) -> Response:
        """Return all that the page shows, apart from the pictures."""
        views, counts = self._store.snapshot(), self._store.counters.snapshot()
        open_now = [view for view in reversed(views) if view.state in _OPEN]
        # Uploads that wait for their senders give way, but no card moves when its link drops.
        chosen = sorted(open_now, key=lambda view: view.state == "waiting")[:_MOST_CARDS]
        arriving = sorted(chosen, key=lambda view: -view.created)
        ended = (view for view in views if view.state not in _OPEN)
        arrived = sorted(ended, key=lambda view: -view.updated)[:_MOST_CARDS]
        self._listed = {view.id: view for view in (*arriving, *arrived)}
        self._pictures.keep_only(id for id, view in self._listed.items() if view.path)
        rates = self._rates.update({v.id: v.bytes for v in arriving} | {"": counts["bytes"]})
        status = {
            "arriving": [_card(view, rates[view.id]) for view in arriving],
            "arrived": [_card(view, _mean_rate(view)) for view in arrived],
            "arriving_count": len(open_now),
            "rate": rates[""],
            "stored": counts["uploads complete"],
            "refused": counts["uploads rejected"],
            "free": _free_bytes(self._store),
            "problem": self._store.problem(),
            "address": self._address,
        }
        # Escapes keep a name that is not valid Unicode from failing the whole reply.
        return Response(json.dumps(status), media_type="application/json")

    def _picture(self, view: UploadView) -> Response:
        if view.path is None:
            return Response(None, 204)
        try:
            with self._opened(view.path) as read:
                is_growing = view.state in ("receiving", "waiting")
                picture = self._pictures.draw(view.id, view.path, read, is_growing=is_growing)
        except (OSError, NitfError):  # The file has been renamed, or another program has taken it.
            return Response(None, 204)
        headers = {"Nitfstream-Behind": "?1"} if picture.is_behind else {}
        if picture.jpeg is None:
            return Response(None, 204, headers)
        # A segment may be marked above its file, so the picture brings its own banner.
        headers["Nitfstream-Marking"] = picture.marking
        headers["Nitfstream-Colour"] = banner_colour(picture.marking)
        return Response(picture.jpeg, 200, headers, "image/jpeg")

    @contextlib.contextmanager
    def _opened(self, path: Path) -> Iterator[ReadAt]:
        settings = self._store.settings
        if settings.bucket and path.suffix != ".part" and not path.exists():
            with as_source(settings.place_of(path)).ranges(at_any_cost=True) as stored:
                yield lambda start, size: bytes(stored.read(start, start + size)) if stored else b""
            return

        def read(start: int, size: int) -> bytes:
            # On Windows, a file that stayed open while it is drawn could not be renamed.
            with path.open("rb", buffering=0) as file:
                file.seek(start)
                return file.read(size)

        yield read


def _is_loopback(host: str) -> bool:
    """Return whether a `Host` names this machine. Any port will do, as a tunnel has its own."""
    name = re.sub(r":[0-9]*$", "", host).strip("[]").lower()
    try:
        return name == "localhost" or ipaddress.ip_address(name).is_loopback
    except ValueError:
        return False


def _card(view: UploadView, rate: float) -> dict[str, object]:
    findings = view.findings or []
    # The moment between two requests of one sender is no outage.
    is_between = view.state == "waiting" and time.time() - view.updated < _RATE_SECONDS
    state = "receiving" if is_between else view.state
    return {
        "id": view.id,
        "name": view.name,
        "client": view.client or view.peer,
        "marking": view.marking,
        "colour": banner_colour(view.marking or ""),
        "bytes": view.bytes,
        "length": view.length,
        "rate": 0 if state in ("waiting", "processing") else rate,
        "state": state,
        "is_open": view.state in _OPEN,
        "time": view.created if view.state in _OPEN else view.updated,
        "error": view.error,
        "findings": [
            f"{each['severity']}: {each['message']}" for each in findings[:_MOST_FINDINGS]
        ],
        "finding_count": len(findings),
    }


def _mean_rate(view: UploadView) -> float:
    seconds = view.updated - view.created
    return view.bytes / seconds if seconds > 0 else 0


def _free_bytes(store: Store) -> int:
    try:
        return shutil.disk_usage(store.settings.folder).free
    except OSError:
        return 0


class _Rates:
    """Smoothed rates of counts of bytes, which are sampled only while a page asks."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._time = -math.inf
        self._counts: dict[str, int] = {}
        self._rates: dict[str, float] = {}

    def update(self, counts: dict[str, int]) -> dict[str, float]:
        with self._lock:
            now = time.monotonic()
            seconds = max(now - self._time, 1e-3)
            weight = 1 - math.exp(-seconds / _RATE_SECONDS)
            rates = {}
            for key, count in counts.items():
                latest = max(0, count - self._counts.get(key, count)) / seconds
                earlier = self._rates.get(key) or latest
                rates[key] = earlier + weight * (latest - earlier)
            self._time, self._counts, self._rates = now, counts, rates
            return rates


class _StoreCollector(Collector):
    """The store's counts as Prometheus metrics, named like tusd's where it has the same."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def collect(self) -> Iterator[Metric]:
        store, counts = self._store, self._store.counters.snapshot()
        states = Counter(view.state for view in store.snapshot())
        hooks = store.delivery.hooks.queues if store.delivery.hooks else []

        def under(prefix: str) -> dict[str, float]:
            return {k.removeprefix(prefix): n for k, n in counts.items() if k.startswith(prefix)}

        total, gauge = CounterMetricFamily, GaugeMetricFamily
        yield gauge("nitfstream_ready", "1 while a new file can be stored", not store.problem())
        yield gauge("nitfstream_disk_free_bytes", "Room in the local folder", _free_bytes(store))
        yield gauge("nitfstream_connections_open", "Connections of senders", counts["connections"])
        yield total("nitfstream_bytes_received", "Bytes of files", counts["bytes"])
        yield total("nitfstream_uploads_created", "Uploads that have begun", counts["created"])
        finished = dict.fromkeys(_STATUSES, 0) | under("uploads ")
        for kind, name, text, label, values in (
            (
                gauge,
                "uploads_open",
                "Uploads with no receipt",
                "state",
                {s: states[s] for s in _OPEN},
            ),
            (total, "uploads_finished", "Uploads that have ended", "status", finished),
            (total, "requests", "HTTP requests", "method", under("requests ")),
            (total, "errors", "HTTP requests that failed", "status", under("errors ")),
            (
                total,
                "hook_invocations",
                "Calls of a hook",
                "hook",
                {h.name: h.calls for h in hooks},
            ),
            (total, "hook_errors", "Calls that failed", "hook", {h.name: h.errors for h in hooks}),
            (
                gauge,
                "hook_backlog",
                "Receipts not taken",
                "hook",
                {h.name: h.waiting for h in hooks},
            ),
        ):
            family = kind(f"nitfstream_{name}", text, labels=[label])
            for value, count in values.items():
                family.add_metric([value], count)
            yield family
