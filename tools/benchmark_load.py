"""Holds many slow uploads open on one receiver, and measures its memory and how soon it answers.

python -m tools.benchmark_load --uploads 10000

Every upload has its own connection, and sends a part of its file every few seconds. While all are
open, a few further clients misbehave. Then all finish at once. Another process asks for /healthz
twenty times a second throughout. It exits 1 unless each file is stored once, byte for byte. It
runs on Linux only.
"""

import argparse
import asyncio
import base64
import contextlib
import hashlib
import http.client
import io
import json
import multiprocessing
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Awaitable, Iterator
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np

import nitfstream

HOST = "127.0.0.1"
_PARTS = 8
_OPENING_AT_ONCE = 50
_SPARE_CONNECTIONS = 20
_PATIENCE = 120
_PLACEHOLDER = b"0000000000"


def scenes(count: int) -> list[bytes]:
    """Return files of 17 kB that differ in their titles."""
    pixels = np.random.default_rng(0).integers(0, 256, (128, 128), np.uint8)
    nitfstream.write(file := io.BytesIO(), pixels, ftitle=f"Load {_PLACEHOLDER.decode()}")
    title = b"Load " + _PLACEHOLDER
    return [file.getvalue().replace(title, b"Load %010d" % number) for number in range(count)]


@contextlib.contextmanager
def receiver(folder: Path, connections: int) -> Iterator[tuple[int, int]]:
    """Yield the pid and the port of a receiver whose receipts go to `folder`/receipts."""
    command = [sys.executable, "-m", "nitfstream", "receive", "--listen", f"http://{HOST}:0"]
    command += ["-o", str(folder / "inbox"), "--max-connections", str(connections)]
    command += ["--accept", "UNCLASSIFIED", "--monitor", f"{HOST}:0"]
    with (
        open(folder / "receipts", "wb") as receipts,
        open(folder / "log", "wb") as log,
        subprocess.Popen(command, stdout=receipts, stderr=log) as process,
    ):
        try:
            while not (found := re.search(rf"{HOST}:(\d+)\D", (folder / "log").read_text())):
                if process.poll() is not None:
                    sys.exit((folder / "log").read_text())
                time.sleep(0.1)
            yield process.pid, int(found[1])
        finally:
            process.terminate()


def usage(pid: int) -> dict[str, int]:
    status = Path(f"/proc/{pid}/status").read_text()
    values = {name: int(value) for name, value in re.findall(r"(\w+):\s+(\d+)", status)}
    return values | {"descriptors": len(list(Path(f"/proc/{pid}/fd").iterdir()))}


def probe(port: int, results: Connection) -> None:
    """Ask for /healthz for ever, and answer each message with the times since the last."""
    connection, times = http.client.HTTPConnection(HOST, port, timeout=_PATIENCE), []
    while True:
        started = time.perf_counter()
        connection.request("GET", "/healthz")
        connection.getresponse().read()
        times.append(time.perf_counter() - started)
        if results.poll(0.05):
            results.recv()
            results.send(times)
            times = []


class Client:
    """One connection, which speaks just enough HTTP."""

    def __init__(self, port: int, reader: asyncio.StreamReader, writer: asyncio.StreamWriter):
        self.port, self.reader, self.writer = port, reader, writer

    @classmethod
    async def connect(cls, port: int) -> "Client":
        return cls(port, *await asyncio.open_connection(HOST, port))

    def ask(self, line: str, *fields: str) -> None:
        head = (f"{line} HTTP/1.1", f"Host: {HOST}:{self.port}", "Tus-Resumable: 1.0.0", *fields)
        self.writer.write("\r\n".join([*head, "", ""]).encode())

    async def reply(self) -> tuple[str, str]:
        """Return the status and the head of the next reply, or what happened in its place."""
        try:
            head = (await self.reader.readuntil(b"\r\n\r\n")).decode()
            if length := re.search(r"(?i)content-length: (\d+)", head):
                await self.reader.readexactly(int(length[1]))
        except (OSError, asyncio.IncompleteReadError):
            return "closed", ""
        return head.split()[1], head

    async def begin(self, size: int) -> str:
        """Create an upload and send the head of its PATCH. Returns the status of the creation."""
        self.ask("POST /files/", f"Upload-Length: {size}", "Content-Length: 0")
        status, head = await self.reply()
        if path := re.search(r"/files/\S+", head):
            kind = "Content-Type: application/offset+octet-stream"
            self.ask(f"PATCH {path[0]}", "Upload-Offset: 0", kind, f"Content-Length: {size}")
        return status


class Load:
    """The slow uploads. Each holds back the end of its file until `ending` is set."""

    def __init__(self, port: int, pause: float) -> None:
        self.port, self.pause = port, pause
        self.tried = 0
        self.ending = asyncio.Event()
        self._opening = asyncio.Semaphore(_OPENING_AT_ONCE)

    async def upload(self, file: bytes) -> str:
        async with self._opening:
            client = await Client.connect(self.port)
            status = await client.begin(len(file))
            self.tried += 1
        with contextlib.closing(client.writer):
            if status != "201":
                return status
            sent = 0
            while not self.ending.is_set():
                size = min(len(file) // _PARTS, (len(file) - sent) // 2)
                client.writer.write(file[sent : sent + size])
                sent += size
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self.ending.wait(), self.pause)
            client.writer.write(file[sent:])
            return (await client.reply())[0]


async def trickle_headers(port: int) -> str:
    client = await Client.connect(port)
    client.writer.write(b"POST /files/ HTTP/1.1\r\nX-Slow: ")
    reply = asyncio.ensure_future(client.reply())
    with contextlib.closing(client.writer):
        while not (await asyncio.wait([reply], timeout=1))[0]:
            client.writer.write(b"a")
        return reply.result()[0]


async def send_huge_metadata(port: int) -> str:
    client = await Client.connect(port)
    with contextlib.closing(client.writer):
        metadata = f"Upload-Metadata: filename {base64.b64encode(bytes(1 << 20)).decode()}"
        client.ask("POST /files/", "Upload-Length: 1", metadata)
        return (await client.reply())[0]


async def exceed_connections(port: int) -> str:
    """Begin uploads until one is refused, and return its status."""
    with contextlib.ExitStack() as stack:
        for _ in range(10 * _SPARE_CONNECTIONS):
            client = await Client.connect(port)
            stack.callback(client.writer.close)
            if (status := await client.begin(1000)) != "201":
                return status
    return "none was refused"


async def timed(name: str, answer: Awaitable[str]) -> None:
    started = time.perf_counter()
    try:
        status = await asyncio.wait_for(answer, _PATIENCE)
    except TimeoutError:
        status = "no answer"
    print(f"{name}: {status} after {time.perf_counter() - started:.2f} s", flush=True)


def report_health(stage: str, probing: Connection) -> list[float]:
    probing.send(None)
    times: list[float] = probing.recv()
    print_health(stage, times)
    return times


def print_health(stage: str, times: list[float]) -> None:
    median, high, most = 1000 * np.percentile(times, [50, 99, 100])
    print(
        f"/healthz {stage}: median {median:.0f} ms, 99th percentile {high:.0f} ms, "
        f"longest {most:.0f} ms, of {len(times):,} requests",
        flush=True,
    )


async def measure(
    files: list[bytes], pid: int, port: int, probing: Connection, seconds: float, pause: float
) -> None:
    load, started = Load(port, pause), time.perf_counter()
    uploads = asyncio.gather(*map(load.upload, files))
    while load.tried < len(files) and not uploads.done():
        await asyncio.sleep(0.2)
    print(f"opened {load.tried:,} uploads in {time.perf_counter() - started:.0f} s")
    times = report_health("while they open", probing)

    holding = asyncio.ensure_future(asyncio.sleep(seconds))
    await timed("headers that trickle", trickle_headers(port))
    await timed("metadata of 1 MiB", send_huge_metadata(port))
    await timed("too many connections", exceed_connections(port))
    await holding
    held = usage(pid)
    counts = f"{held['Threads']} threads, {held['descriptors']:,} descriptors"
    print(f"with all open: {held['VmRSS'] / 1024:.0f} MiB, {counts}")
    times += report_health("with all open", probing)

    started = time.perf_counter()
    load.ending.set()
    statuses = Counter(await uploads)
    print(f"finished in {time.perf_counter() - started:.0f} s, with the statuses {dict(statuses)}")
    times += report_health("while they finish", probing)
    print_health("in all", times)
    print(f"peak resident memory: {usage(pid)['VmHWM'] / 1024:.0f} MiB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--uploads", type=int, default=10_000)
    parser.add_argument("--seconds", type=float, default=30, help="how long all stay open")
    parser.add_argument("--pause", type=float, default=10, help="seconds between an upload's parts")
    options = parser.parse_args()
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    files = scenes(options.uploads)
    with tempfile.TemporaryDirectory() as scratch:
        with receiver(Path(scratch), len(files) + _SPARE_CONNECTIONS) as (pid, port):
            probing, results = multiprocessing.Pipe()
            prober = multiprocessing.Process(target=probe, args=(port, results), daemon=True)
            prober.start()
            asyncio.run(measure(files, pid, port, probing, options.seconds, options.pause))
            prober.terminate()
        receipts = map(json.loads, Path(scratch, "receipts").read_text().splitlines())
        paths = [Path(each["path"]) for each in receipts if each["status"] == "complete"]
        stored = Counter(hashlib.sha256(path.read_bytes()).digest() for path in paths)
    once = sum(stored[hashlib.sha256(file).digest()] == 1 for file in files)
    print(f"stored once, byte for byte: {once:,} of {len(files):,}")
    sys.exit(once != len(files))


if __name__ == "__main__":
    main()
