"""`nitfstream receive`"""

import contextlib
import ipaddress
import json
import logging
import re
import signal
import socket
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TYPE_CHECKING, NamedTuple

import click

from nitfstream.cli.console import describe, on_termination, say, silence
from nitfstream.cli.options import limit_option, parse_size
from nitfstream.errors import UsageError
from nitfstream.limits import Limits
from nitfstream.receiver.settings import (
    EXPIRE,
    ReceiptJson,
    Settings,
    checked_base_url,
    destination,
    products_for,
)
from nitfstream.receiver.store import Store
from nitfstream.receiver.tcp_server import TcpServer, is_loopback, listen, name_of
from nitfstream.transport.tls import server_context

if TYPE_CHECKING:
    from nitfstream.export.extract import ImageFormat
    from nitfstream.receiver.http_server import HttpServer

_LOOPBACK = "127.0.0.1"
_FILE = click.Path(exists=True, dir_okay=False)
_PORTS = {"http": 80, "https": 443}
# How soon a signal is acted on. On Windows, none is handled during a wait that has no timeout.
_TICK = 0.05


class _Address(NamedTuple):
    scheme: str
    """Empty for raw TCP."""
    host: str
    port: int


def _address(text: str) -> _Address:
    scheme = ""
    if url := re.fullmatch(r"(https?)://([^/@]*)(?:/|/files/?)?", text, re.IGNORECASE):
        scheme, text = url[1].lower(), url[2]
        if not re.search(r":[0-9]*$", text):
            text += f":{_PORTS[scheme]}"
    match = re.fullmatch(r"(?:([^/]*):)?([0-9]{1,5})", text)
    if not match or int(match[2]) > 65535:
        raise click.BadParameter(
            "the address must be http://HOST:PORT or https://HOST:PORT, or for raw TCP "
            "HOST:PORT or PORT, without a scheme such as tcp://"
        )
    return _Address(scheme, (match[1] or "").strip("[]") or _LOOPBACK, int(match[2]))


def _monitor_address(
    ctx: click.Context, param: click.Parameter, text: str | None
) -> _Address | None:
    if text is None:
        return None
    address = _address(text)
    with contextlib.suppress(ValueError):
        is_local = address.host == "localhost" or ipaddress.ip_address(address.host).is_loopback
        if is_local and address.scheme != "https":
            return address
    raise click.BadParameter(
        f"the monitor asks for no password, so it takes only a loopback address such as "
        f"{_LOOPBACK}:9090, without TLS; reach it from elsewhere through a tunnel"
    )


def _size(ctx: click.Context, param: click.Parameter, text: str | None) -> int:
    if text is None or (text == "0" and param.name == "min_free"):
        return 0
    if not (size := parse_size(text)):
        raise click.BadParameter(f"{text!r} is not a size such as 500M or 20G")
    return size


@click.command("receive")
@click.option(
    "--listen",
    "addresses",
    default=[f"{_LOOPBACK}:0"],
    multiple=True,
    show_default=True,
    metavar="ADDRESS",
    callback=lambda _context, _parameter, texts: [_address(text) for text in texts],
    help="Where to listen: http://HOST:PORT, https://HOST:PORT, or HOST:PORT for raw TCP. "
    "With no HOST, on loopback; with port 0, on a free one. May be repeated.",
)
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="DIR",
    type=click.Path(file_okay=False),
    help="The folder to store files in, which is made if need be, or an object store's URL.",
)
@click.option(
    "--spool",
    metavar="DIR",
    type=click.Path(file_okay=False),
    help="With an object store, the local folder for files that are still arriving.",
)
@click.option(
    "--max-connections",
    type=click.IntRange(1, 100_000),
    default=256,
    show_default=True,
    metavar="N",
    help="Senders served at once, over TCP and again over HTTP. Others wait.",
)
@click.option(
    "--max-size",
    default="64G",
    show_default=True,
    metavar="SIZE",
    callback=_size,
    help="The largest file to take.",
)
@click.option(
    "--timeout",
    type=click.FloatRange(0),
    default=60,
    show_default=True,
    metavar="SECONDS",
    help="Drop a sender that is idle this long; 0 for never.",
)
@click.option(
    "--cert", type=_FILE, metavar="PEM", help="Require TLS, with this certificate and key."
)
@click.option(
    "--ca", type=_FILE, metavar="PEM", help="Require client certificates from these authorities."
)
@click.option(
    "--token-file",
    type=_FILE,
    metavar="FILE",
    help="Require a bearer token over HTTP. Each line is NAME:TOKEN.",
)
@click.option("--no-auth", is_flag=True, help="Let anyone send over HTTP, even beyond loopback.")
@click.option(
    "--accept",
    multiple=True,
    metavar="MARKING",
    help="Refuse a file with any other security marking. May be repeated.",
)
@click.option(
    "--min-free",
    metavar="SIZE",
    callback=_size,
    help="Take no new file that would leave less than this free on the disk.",
)
@click.option(
    "--expire",
    type=click.FloatRange(0),
    default=int(EXPIRE),
    show_default=True,
    metavar="SECONDS",
    help="Keep an HTTP upload as partial once it has had no request for this long; 0 for never.",
)
@click.option("--dedupe", is_flag=True, help="Store the same bytes only once.")
@click.option("--base-url", metavar="URL", help="The URL at which senders reach this receiver.")
@click.option(
    "--exec",
    "hook",
    metavar="CMD",
    help="Run this for each receipt, with the JSON on its standard input.",
)
@click.option("--extract", is_flag=True, help="Extract each file into a folder of the same name.")
@click.option(
    "--format",
    type=click.Choice(["tif", "cog", "npy", "png"], case_sensitive=False),
    default="tif",
    show_default=True,
    help="The format of extracted images. cog is a cloud-optimized GeoTIFF.",
)
@click.option("--preview", is_flag=True, help="Draw each file as a PNG of the same name.")
@click.option("--validate", is_flag=True, help="Put each file's findings in its receipt.")
@click.option("--stac", is_flag=True, help="Write a STAC Item for each image, beside its extracts.")
@click.option(
    "--monitor",
    metavar="HOST:PORT",
    callback=_monitor_address,
    help="Serve /healthz, /metrics and a page of what is arriving, on this loopback address.",
)
@limit_option
def command(
    addresses: list[_Address],
    output: str,
    spool: str | None,
    max_connections: int,
    max_size: int,
    timeout: float,
    cert: str | None,
    ca: str | None,
    token_file: str | None,
    no_auth: bool,
    accept: tuple[str, ...],
    min_free: int,
    expire: float,
    dedupe: bool,
    base_url: str | None,
    hook: str | None,
    extract: bool,
    format: "ImageFormat",
    preview: bool,
    validate: bool,
    stac: bool,
    monitor: _Address | None,
    limits: Limits,
) -> None:
    """Take files from many senders, and print a JSON line for each.

    A whole file is finalized, synced and named *.ntf. A cut one is kept as *.ntf.partial, but an
    upload to /files/ over HTTP can be resumed, even after a restart. SIGTERM, SIGHUP or Ctrl-C
    lets the transfers end that cannot be resumed; a further SIGTERM or Ctrl-C cuts them.
    """
    has_http = any(address.scheme for address in addresses)
    _check_security(addresses, cert, ca, token_file, no_auth)
    tls = server_context(cert, ca) if cert else None
    tokens = None
    if token_file:
        from nitfstream.receiver.tokens import Tokens

        tokens = Tokens.read(token_file)
    service = _Service()
    try:
        base_url = checked_base_url(base_url)
        settings = Settings(
            *destination(output, spool),
            max_size=max_size,
            min_free=min_free,
            expire=expire,
            accept=accept or None,
            dedupe=dedupe,
            limits=limits,
            products=products_for(extract, preview, validate, stac, format),
            command=hook,
            report=service.print_receipt,
        )
    except UsageError as error:
        raise click.UsageError(str(error)) from None
    with contextlib.ExitStack() as stack:
        listeners = [(each.scheme, stack.enter_context(listen(*each[1:]))) for each in addresses]
        lines = [f"listening on {_url(scheme, listener)}" for scheme, listener in listeners]
        first_sink = _sink_url(*listeners[0], has_tls=bool(tls))
        store = stack.enter_context(contextlib.closing(Store(settings, may_share=not has_http)))
        served, reserved = max_connections, 0
        if raw := [listener for scheme, listener in listeners if not scheme]:
            idle = timeout or float("inf")
            tcp = TcpServer(
                store, max_connections=max_connections, idle=idle, tls=tls, shares=has_http
            )
            service.add(tcp, lambda: tcp.serve(raw))
            served, reserved = tcp.max_connections, tcp.descriptors
        if has_http or monitor:
            from nitfstream.receiver.http_server import HttpServer
            from nitfstream.receiver.tus import Routes

            routes = Routes(
                store,
                tokens=tokens,
                base_url=base_url,
                max_connections=max_connections,
                timeout=timeout,
            )
            http = HttpServer(routes, store.counters, timeout=timeout, reserved=reserved)
            for scheme, listener in listeners:
                if scheme:
                    http.add(listener, tls=tls if scheme == "https" else None)
            if monitor:
                from nitfstream.receiver.monitor import Monitor

                watching = stack.enter_context(listen(*monitor[1:]))
                lines.append(f"monitoring on {_url('http', watching)}")
                http.add(watching, Monitor(store, first_sink))
            service.add(http, http.serve)
            served = min(served, routes.max_connections) if has_http else served
        if served < max_connections:
            lines.append(
                f"serving {served} senders at once, not {max_connections}, "
                "because of the limit on open files"
            )
        if (
            tokens
            and not ca
            and not all(each.scheme or is_loopback(*each[1:]) for each in addresses)
        ):
            lines.append("warning: raw TCP has no tokens, so anyone can send to that address")
        service.run(store, lines)
    if service.has_lost_receipts:
        sys.exit(1)


def _check_security(
    addresses: list[_Address],
    cert: str | None,
    ca: str | None,
    token_file: str | None,
    no_auth: bool,
) -> None:
    """Refuse options that would seem to protect the receiver, and would not."""
    schemes = {address.scheme for address in addresses}
    if ca and not cert:
        raise click.UsageError("--ca needs --cert")
    if "https" in schemes and not cert:
        raise click.UsageError("an https:// address needs --cert")
    if cert and schemes == {"http"}:
        raise click.UsageError("--cert does not apply to http://; listen on https://")
    if token_file and schemes == {""}:
        raise click.UsageError("--token-file needs an http:// or https:// address")
    if token_file and no_auth:
        raise click.UsageError("give --token-file or --no-auth, not both")
    for scheme, host, port in addresses:
        is_guarded = token_file or no_auth or (ca and scheme == "https")
        if scheme and not (is_guarded or is_loopback(host, port)):
            raise click.UsageError(
                f"anyone who can reach {scheme}://{name_of((host, port))} could send files; "
                "give --token-file, or --ca with https, or else --no-auth"
            )


def _url(scheme: str, listener: socket.socket) -> str:
    return (f"{scheme}://" if scheme else "") + name_of(listener.getsockname())


def _sink_url(scheme: str, listener: socket.socket, *, has_tls: bool) -> str:
    """Return the URL that a sender on this machine would write to."""
    if scheme:
        return f"{_url(scheme, listener)}/files/"
    return _url("tls" if has_tls else "tcp", listener)


class _Service(logging.Handler):
    """Runs the servers until a signal comes, and prints their receipts and their messages."""

    def __init__(self) -> None:
        super().__init__()
        self._servers: list[tuple[TcpServer | HttpServer, Callable[[], None]]] = []
        self._printing = threading.Lock()
        self._signals = 0
        self.has_lost_receipts = False

    def add(self, server: "TcpServer | HttpServer", serve: Callable[[], None]) -> None:
        self._servers.append((server, serve))

    def emit(self, record: logging.LogRecord) -> None:
        cause = f": {record.exc_info[1]!r}" if record.exc_info else ""
        say(f"{record.levelname.lower()}: {record.getMessage().strip()}{cause}")

    def print_receipt(self, receipt: ReceiptJson) -> None:
        with self._printing:
            if self.has_lost_receipts:
                raise OSError("standard output takes no receipts")
            try:
                print(json.dumps(receipt), flush=True)
            except OSError as error:
                self.has_lost_receipts = True
                silence(sys.stdout)
                say(
                    f"error: a receipt could not be printed: {describe(error)}. The receiver "
                    "stops, and prints the missing receipts when it is started again"
                )
                raise

    def run(self, store: Store, lines: Sequence[str]) -> None:
        on_termination(self._count_signal)
        # On Windows no other process can send SIGTERM, but it can send Ctrl-Break.
        for number in (signal.SIGINT, getattr(signal, "SIGBREAK", signal.SIGINT)):
            signal.signal(number, self._count_signal)
        for line in lines:
            say(line)
        for name in ("nitfstream", "uvicorn"):
            logging.getLogger(name).addHandler(self)
        store.start()
        with ThreadPoolExecutor(len(self._servers)) as threads:
            jobs = [threads.submit(serve) for _, serve in self._servers]
            while wait(jobs, _TICK).not_done:
                self._obey(store, has_failed=any(job.done() for job in jobs))
            closing = threads.submit(store.close)
            while wait([closing], _TICK).not_done:
                self._obey(store, has_failed=False)
        for job in (*jobs, closing):
            job.result()

    def _count_signal(self, *details: object) -> None:
        self._signals += 1

    def _obey(self, store: Store, has_failed: bool) -> None:
        if self._signals or self.has_lost_receipts or has_failed:
            store.stop()
            for server, _ in self._servers:
                server.stop()
                if self._signals > 1:
                    server.cut()
                    store.delivery.abandon_products.cancel()
