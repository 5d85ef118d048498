"""`nitfstream receive`"""

import json
import re
import signal
import sys
import tempfile
import threading
from pathlib import Path

import click

from nitfstream.cli.console import on_termination, say, silence
from nitfstream.cli.options import limit_option, parse_size
from nitfstream.limits import Limits
from nitfstream.receiver.inbox import Store
from nitfstream.receiver.tcp_server import TcpServer, listen, name_of
from nitfstream.transport.sinks import as_sink
from nitfstream.transport.tls import server_context

_LOOPBACK = "127.0.0.1"
_PEM = click.Path(exists=True, dir_okay=False)


def _address(ctx: click.Context, param: click.Parameter, text: str) -> tuple[str, int]:
    if "/" in text:
        raise click.BadParameter(
            "the address must be HOST:PORT or PORT, without a scheme such as tcp://"
        )
    match = re.fullmatch(r"(?:(.*):)?([0-9]{1,5})", text)
    if not match or int(match[2]) > 65535:
        raise click.BadParameter("the address must be HOST:PORT or PORT")
    return (match[1] or "").strip("[]") or _LOOPBACK, int(match[2])


def _size(ctx: click.Context, param: click.Parameter, text: str) -> int:
    if not (size := parse_size(text)):
        raise click.BadParameter(f"{text!r} is not a size such as 500M or 20G")
    return size


def _local_folder(_context: click.Context, _parameter: click.Parameter, given: str) -> Path:
    sink = as_sink(given)
    if sink.local_path is None:
        raise click.BadParameter(
            f"receive stores files in a local folder, and {sink.name} is a URL"
        )
    return sink.local_path


@click.command("receive")
@click.option(
    "--listen",
    "address",
    default=f"{_LOOPBACK}:0",
    show_default=True,
    metavar="HOST:PORT",
    callback=_address,
    help="Where to listen. With no HOST, on loopback; with port 0, on a free one.",
)
@click.option(
    "-o",
    "--output",
    "folder",
    required=True,
    metavar="DIR",
    type=click.Path(file_okay=False),
    callback=_local_folder,
    help="The folder to store files in. It is made if need be.",
)
@click.option(
    "--max-connections",
    type=click.IntRange(1, 100_000),
    default=256,
    show_default=True,
    metavar="N",
    help="Senders served at once. Others wait.",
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
    "--cert", type=_PEM, metavar="PEM", help="Require TLS, with this certificate and key."
)
@click.option(
    "--ca", type=_PEM, metavar="PEM", help="Require client certificates from these authorities."
)
@click.option("--extract", is_flag=True, help="Extract each file into a folder of the same name.")
@click.option("--preview", is_flag=True, help="Draw each file as a PNG of the same name.")
@click.option("--validate", is_flag=True, help="Put each file's findings in its receipt.")
@limit_option
def command(
    address: tuple[str, int],
    folder: Path,
    max_connections: int,
    max_size: int,
    timeout: float,
    cert: str | None,
    ca: str | None,
    extract: bool,
    preview: bool,
    validate: bool,
    limits: Limits,
) -> None:
    """Take files from many senders, and print a JSON line for each.

    A whole file is finalized, synced and named *.ntf. A cut one is kept as *.ntf.partial.
    SIGTERM, SIGHUP or Ctrl-C lets transfers end; a further SIGTERM or Ctrl-C cuts them.
    """
    if ca and not cert:
        raise click.UsageError("--ca needs --cert")
    tls = server_context(cert, ca) if cert else None
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()  # Fail now, and not at the first sender.
    printing = threading.Lock()

    def report(receipt: dict[str, object]) -> None:
        with printing:
            try:
                print(json.dumps(receipt), flush=True)
            except OSError:  # Nobody hears of files any more, so take no new senders.
                silence(sys.stdout)
                receiver.stop()

    products = None
    if extract or preview or validate:
        from nitfstream.receiver.products import Products

        products = Products(extract, preview, validate)
    store = Store(folder, max_size, limits, report, products)
    idle = timeout or float("inf")
    receiver = TcpServer(store, max_connections=max_connections, idle=idle, tls=tls)
    on_termination(lambda _: receiver.interrupt())
    # On Windows no other process can send SIGTERM, but it can send Ctrl-Break.
    for number in (signal.SIGINT, getattr(signal, "SIGBREAK", signal.SIGINT)):
        signal.signal(number, lambda *_: receiver.interrupt())
    listener = listen(*address)
    say(f"listening on {name_of(listener.getsockname())}")
    if receiver.max_connections < max_connections:
        say(
            f"serving {receiver.max_connections} senders at once, not {max_connections}, "
            "because of the limit on open files"
        )
    receiver.serve(listener)
