"""Measures what an upload costs: on a slow link, on loopback, and in memory.

python -m tools.benchmark_sending [link] [loopback] [memory]

`link` takes two minutes, and `memory` needs 30 GB of disk. It runs on Linux only.
"""

import argparse
import contextlib
import json
import re
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import repeat
from pathlib import Path
from typing import NamedTuple

import numpy as np

import nitfstream
from tools.benchmark_load import usage
from tools.benchmark_timing import medians, row, table
from tools.linksim import HOST, LinkSimulator

_COMMAND = [sys.executable, "-m", "nitfstream"]
_RATE, _DELAY, _SECONDS_BETWEEN_CUTS = 1_250_000, 0.3, 10
_COLS, _STRIP_ROWS = 8192, 512
_STRIP_BYTES = 2 * _COLS * _STRIP_ROWS
_LINK_STRIPS, _LOOPBACK_STRIPS, _MEMORY_STRIPS = 9, 60, 1192  # 75 MB, 503 MB and 10 GB.


class RunningReceiver(NamedTuple):
    pid: int
    http_port: int
    tcp_port: int


@contextlib.contextmanager
def receiver(folder: Path) -> Iterator[RunningReceiver]:
    """Run a receiver that stores in `folder`/inbox, and prints to `folder`/receipts."""
    command = [*_COMMAND, "receive", "-o", str(folder / "inbox")]
    command += ["--listen", f"http://{HOST}:0", "--listen", f"{HOST}:0"]
    with (
        open(folder / "receipts", "wb") as receipts,
        open(folder / "log", "wb") as log,
        subprocess.Popen(command, stdout=receipts, stderr=log) as process,
    ):
        try:
            while len(ports := re.findall(r":(\d+)\n", (folder / "log").read_text())) < 2:
                if process.poll() is not None:
                    sys.exit((folder / "log").read_text())
                time.sleep(0.1)
            yield RunningReceiver(process.pid, *map(int, ports))
        finally:
            process.terminate()
    statuses = [json.loads(line)["status"] for line in (folder / "receipts").open()]
    if set(statuses) != {"complete"}:
        sys.exit(f"not every file was stored: {statuses}")


def link_to(port: int, folder: Path) -> nitfstream.Link:
    return nitfstream.Link(f"http://{HOST}:{port}/files/", spool=folder / "spool")


def write_pass(sink: Path | str | nitfstream.Link, strips: int) -> None:
    strip = np.random.default_rng(0).integers(0, 2048, (_STRIP_ROWS, _COLS), np.uint16)
    shape = {"rows": strips * _STRIP_ROWS, "cols": _COLS, "block": (_STRIP_ROWS, 1024)}
    with (
        nitfstream.Writer(sink, images=1) as writer,
        writer.image(dtype="uint16", **shape) as image,
    ):
        for _ in range(strips):
            image.write_rows(strip)


def copy_over_tcp(path: Path, port: int) -> None:
    """Send a file, and wait until the other end has closed the connection."""
    with socket.create_connection((HOST, port)) as connection, path.open("rb") as file:
        connection.sendfile(file)
        connection.shutdown(socket.SHUT_WR)
        connection.recv(1)


def discard_one(listener: socket.socket) -> None:
    with listener.accept()[0] as connection:
        while connection.recv(1 << 20):
            pass


def over_slow_link(
    port: int, transfer: Callable[[int], object], cut_after: int | None = None
) -> tuple[float, int]:
    """Return the seconds that a transfer takes through a link of its own, and the cuts it met."""
    options = {"upload": True, "rate": _RATE, "delay": _DELAY, "reset": True}
    with LinkSimulator(port, cuts=repeat(cut_after), **options) as simulator:
        started = time.perf_counter()
        transfer(simulator.port)
        return time.perf_counter() - started, simulator.cuts_made


def link(folder: Path) -> None:
    """The three transfers run at once, so that a busy moment hurts them all alike."""
    write_pass(scene := folder / "scene.ntf", _LINK_STRIPS)

    def send(port: int) -> None:
        nitfstream.send(scene, link_to(port, folder))

    with (
        receiver(folder) as ground,
        socket.create_server((HOST, 0)) as plain,
        ThreadPoolExecutor(4) as threads,
    ):
        threads.submit(discard_one, plain)
        cases = {
            "a plain TCP copy": (plain.getsockname()[1], lambda port: copy_over_tcp(scene, port)),
            "send": (ground.http_port, send),
            "send, with cuts": (ground.http_port, send, _RATE * _SECONDS_BETWEEN_CUTS),
        }
        jobs = {name: threads.submit(over_slow_link, *case) for name, case in cases.items()}
        results = {name: job.result() for name, job in jobs.items()}
    table("10 Mbit/s, 600 ms there and back", "Transfer", "Seconds", "Cuts", "Of the copy's rate")
    for name, (seconds, cuts) in results.items():
        row(name, f"{seconds:.1f}", cuts, f"{results['a plain TCP copy'][0] / seconds:.0%}")


def loopback(folder: Path) -> None:
    write_pass(scene := folder / "scene.ntf", _LOOPBACK_STRIPS)
    with receiver(folder) as ground:
        http, tcp = link_to(ground.http_port, folder), f"tcp://{HOST}:{ground.tcp_port}"
        transfers = {
            ("a file", "sendfile"): lambda: copy_over_tcp(scene, ground.tcp_port),
            ("a file", "tcp"): lambda: nitfstream.finalize(scene, tcp),
            ("a file", "http"): lambda: nitfstream.send(scene, http),
            ("a pass", "tcp"): lambda: write_pass(tcp, _LOOPBACK_STRIPS),
            ("a pass", "http"): lambda: write_pass(http, _LOOPBACK_STRIPS),
        }
        seconds = medians(transfers, rounds=3)
    megabytes = scene.stat().st_size / 1e6
    table("loopback", "Sent", "tcp://, MB/s", "http://, MB/s", "Ratio")
    for sent in ("a file", "a pass"):
        raw, resumable = (megabytes / seconds[sent, way] for way in ("tcp", "http"))
        row(sent, f"{raw:.0f}", f"{resumable:.0f}", f"{resumable / raw:.0%}")
    print(
        f"\nA bare sendfile to the TCP port: {megabytes / seconds['a file', 'sendfile']:.0f} MB/s"
    )


def memory(folder: Path) -> None:
    """`pack` sends a pass whose height it does not know, so the receiver has to finalize it."""
    with receiver(folder) as ground:
        command = [*_COMMAND, "pack", "-", "--cols", str(_COLS), "--dtype", "uint16"]
        command += ["-o", f"http://{HOST}:{ground.http_port}/files/"]
        sensor = ["head", "-c", str(_MEMORY_STRIPS * _STRIP_BYTES), "/dev/zero"]
        with (
            subprocess.Popen(sensor, stdout=subprocess.PIPE) as rows,
            subprocess.Popen([*command, "--spool", folder / "spool"], stdin=rows.stdout) as sender,
        ):
            peak = 0
            while sender.poll() is None:
                peak = usage(sender.pid).get("VmHWM", peak)
                time.sleep(0.2)
        if sender.returncode:
            sys.exit("the sender failed")
        table("peak memory on 10 GB, MiB", "pack", "receive")
        row(peak // 1024, usage(ground.pid)["VmHWM"] // 1024)


def main() -> None:
    sections = {section.__name__: section for section in (link, loopback, memory)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; by default all")
    for name in parser.parse_args().sections or sections:
        if name not in sections:
            parser.error(f"there is no section {name!r}")
        with tempfile.TemporaryDirectory() as folder:
            sections[name](Path(folder))


if __name__ == "__main__":
    main()
