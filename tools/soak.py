"""Sends files and live passes over a bad link, while both ends are killed and started again.

python tools/soak.py --files 2000 --seed 0

Half are finished files, which two `nitfstream send --remove-sent` take from one folder. Half are
passes, which a `Writer` or an `AsyncWriter` sends as it makes them. All share one spool, and a
third `send` finishes what the killed ones leave there. A pass is flown again only if its producer
was killed before the end, as the rest of it then never existed.

It exits 1 unless every one is stored once, byte for byte as `finalize` gives it. The seed fixes the
files and the faults; which sender meets which fault also depends on timing.
"""

import argparse
import collections
import contextlib
import hashlib
import io
import json
import multiprocessing
import random
import socket
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection
from pathlib import Path

import anyio
import numpy as np
from linksim import HOST, LinkSimulator

import nitfstream

_COMMAND = [sys.executable, "-m", "nitfstream"]
_PRODUCERS, _FILE_SENDERS = 4, 2
_SENDER_TIMEOUT, _RECEIVER_TIMEOUT, _RETRY_FOR = 2.0, 1.5, 120
_CUT_SHARE = 0.2
_BIT_ERRORS = 1e-7  # About one file in twenty.
_KILLED_SHARE = 0.05
_FILES_BETWEEN_KILLS = (60, 200)
_SENDER_SECONDS = (2.0, 10.0)
_STRIP_ROWS = 64
_PROCESSES = multiprocessing.get_context("forkserver")


class Scene:
    """One file, which is the same every time that it is written."""

    def __init__(self, seed: int, number: int) -> None:
        noise = np.random.default_rng([seed, number])
        self.driver = ("blocking", "asyncio", "trio")[number % 3]
        pixels = noise.integers(0, 256, noise.integers(16, 450, 2), np.uint8)
        self.strips = np.split(pixels, range(_STRIP_ROWS, len(pixels), _STRIP_ROWS))
        self.fields = {"images": 1, "ftitle": f"Soak {number}", "fdt": "20240101000000"}
        self.image = {
            "rows": len(pixels) if number % 4 == 0 else None,
            "cols": pixels.shape[1],
            "dtype": "uint8",
            "block": (_STRIP_ROWS, 64),
            "idatim": self.fields["fdt"],
        }

    def write(self, sink: object, pause: float = 0) -> None:
        with nitfstream.Writer(sink, **self.fields) as writer, writer.image(**self.image) as image:
            for strip in self.strips:
                image.write_rows(strip)
                time.sleep(pause)

    async def awrite(self, sink: object, pause: float) -> None:
        async with (
            nitfstream.AsyncWriter(sink, **self.fields) as writer,
            writer.image(**self.image) as image,
        ):
            for strip in self.strips:
                await image.write_rows(strip)
                await anyio.sleep(pause)

    def streamed(self) -> bytes:
        self.write(sent := _Pipe())
        return sent.getvalue()

    def digest(self) -> bytes:
        nitfstream.finalize(self.streamed(), final := io.BytesIO())
        return hashlib.sha256(final.getvalue()).digest()


class _Pipe(io.BytesIO):
    def seekable(self) -> bool:
        return False


def produce(seed: int, url: str, spool: Path, orders: Connection) -> None:
    """Fly each pass that is ordered, and answer whether it was confirmed."""
    warnings.simplefilter("ignore", nitfstream.NitfWarning)
    orders.send("ready")
    while True:
        scene = Scene(seed, number := orders.recv())
        options = {"timeout": _SENDER_TIMEOUT, "retry_for": _RETRY_FOR}
        link = nitfstream.Link(url, spool=spool, name=str(number), **options)
        try:
            if scene.driver == "blocking":
                scene.write(link, 0.01)
            else:
                anyio.run(scene.awrite, link, 0.01, backend=scene.driver)
        except nitfstream.LinkError as error:
            orders.send(str(error))
        else:
            orders.send(None)


class Soak:
    def __init__(self, folder: Path, seed: int) -> None:
        self.seed, self.noise = seed, random.Random(seed)
        self.inbox, self.outbox, self.spool = (folder / n for n in ("inbox", "outbox", "spool"))
        self.receipts, self.messages = folder / "receipts.jsonl", folder / "messages"
        self.counts: collections.Counter[str] = collections.Counter()
        self.errors: list[str] = []
        self.in_doubt: list[int] = []
        """The passes whose producer was killed before the spool was seen to have them whole."""
        self.is_over = threading.Event()
        with socket.create_server((HOST, 0)) as free:
            self.port = free.getsockname()[1]
        options = {"upload": True, "rate": 4e6, "bit_errors": _BIT_ERRORS, "seed": seed}
        self.link = LinkSimulator(self.port, cuts=self._cuts(), **options)
        self.base = f"http://{HOST}:{self.link.port}"

    def _cuts(self) -> Iterator[int | None]:
        noise = random.Random(f"{self.seed}/cuts")
        while True:
            if noise.random() >= _CUT_SHARE:
                yield None
                continue
            way = noise.choices(("close", "reset", "stall"), (2, 2, 1))[0]
            self.link.reset, self.link.stall = way == "reset", way == "stall"
            yield round(2 ** noise.uniform(4, 17))

    def receive(self) -> None:
        """Run a receiver, and kill it every so many files."""
        # With --base-url, a flipped bit in a Host header cannot send an upload to another port.
        command = [*_COMMAND, "receive", "-o", self.inbox, "--base-url", self.base]
        command += ["--listen", f"http://{HOST}:{self.port}", "--timeout", str(_RECEIVER_TIMEOUT)]
        while not self.is_over.is_set():
            goal = len(self.stored()) + self.noise.randint(*_FILES_BETWEEN_KILLS)
            with self._running(command, self.receipts) as process:
                while len(self.stored()) < goal and not self.is_over.wait(0.25):
                    if process.poll() is not None:
                        self.errors.append(f"the receiver exited {process.returncode}")
                        break
            self.counts["receivers killed"] += not self.is_over.is_set()

    def send(self, *arguments: object, is_killed: bool = True) -> bool:
        """Run `send`, perhaps only for a while, and return whether it came to its end."""
        command = [*_COMMAND, "send", *arguments, "--to", f"{self.base}/files/"]
        command += ["--spool", self.spool, "--timeout", _SENDER_TIMEOUT, "--retry-for", _RETRY_FOR]
        with self._running(command, self.messages) as process:
            try:
                status = process.wait(self.noise.uniform(*_SENDER_SECONDS) if is_killed else None)
            except subprocess.TimeoutExpired:
                self.counts["send commands killed"] += 1
                return False
        if status:
            self.errors.append(f"send exited {status}")
        return True

    def send_files(self) -> None:
        while not self.send(self.outbox, "--remove-sent"):
            pass

    def fly(self, passes: collections.deque[int]) -> None:
        """Keep one producer at work, and kill it during some of its passes."""
        while passes:
            ours, theirs = _PROCESSES.Pipe()
            arguments = self.seed, f"{self.base}/files/", self.spool, theirs
            process = _PROCESSES.Process(target=produce, args=arguments, daemon=True)
            process.start()
            theirs.close()
            ours.recv()
            try:
                while True:
                    ours.send(number := passes.popleft())
                    is_doomed = self.noise.random() < _KILLED_SHARE
                    if not ours.poll(self.noise.uniform(0, 0.3) if is_doomed else None):
                        break
                    if error := ours.recv():
                        self.errors.append(error)
            except IndexError:
                return
            finally:
                process.kill()
                process.join()
                ours.close()
            self.counts["producers killed"] += 1
            if self._is_whole_in_spool(number):
                self.counts["passes left whole in the spool"] += 1
            else:
                self.in_doubt.append(number)

    def _is_whole_in_spool(self, number: int) -> bool:
        with contextlib.suppress(FileNotFoundError):
            for path in self.spool.glob("*/upload.json"):
                record = json.loads(path.read_text())
                if record["name"] == str(number):
                    return record["size"] is not None
        return False

    def stored(self) -> list[Path]:
        return list(self.inbox.glob("*.ntf"))

    def digests(self) -> collections.Counter[bytes]:
        return collections.Counter(hashlib.sha256(p.read_bytes()).digest() for p in self.stored())

    @contextlib.contextmanager
    def _running(self, command: list, output: Path) -> Iterator[subprocess.Popen]:
        with (
            output.open("a") as out,
            self.messages.open("a") as messages,
            subprocess.Popen(list(map(str, command)), stdout=out, stderr=messages) as process,
        ):
            try:
                yield process
            finally:
                process.kill()

    def run(self, count: int) -> None:
        self.outbox.mkdir()
        for number in range(0, count, 2):
            (self.outbox / f"{number}.ntf").write_bytes(Scene(self.seed, number).streamed())
        passes = collections.deque(range(1, count, 2))
        with self.link, ThreadPoolExecutor(1 + _PRODUCERS + _FILE_SENDERS) as pool:
            receiving = pool.submit(self.receive)
            try:
                jobs = [pool.submit(self.send_files) for _ in range(_FILE_SENDERS)]
                while jobs or passes:
                    jobs += [pool.submit(self.fly, passes) for _ in range(_PRODUCERS)]
                    while jobs:
                        try:
                            jobs[0].result(_SENDER_SECONDS[1])
                            jobs.pop(0)
                        except TimeoutError:
                            self.send("--remove-sent")
                    self.send("--remove-sent", is_killed=False)
                    stored, doubts, self.in_doubt = self.digests(), self.in_doubt, []
                    passes += [n for n in doubts if Scene(self.seed, n).digest() not in stored]
                    self.counts["passes flown again"] += len(passes)
            finally:
                passes.clear()
                self.is_over.set()
            receiving.result()

    def judge(self, count: int) -> bool:
        """Print the counts, and return whether every promise was kept."""
        stored = self.digests()
        wanted = {Scene(self.seed, number).digest() for number in range(count)}
        lines = self.receipts.read_text().splitlines()
        receipts = {each["id"]: each["status"] for each in map(json.loads, lines)}
        faults = {"cuts and stalls": self.link.cuts_made, "bits flipped": self.link.bits_flipped}
        print("faults:", faults | self.counts)
        print("receipts:", dict(collections.Counter(receipts.values())))
        print(f"stored byte for byte: {len(wanted & stored.keys())} of {count}")
        breaches = {
            "not stored": wanted - stored.keys(),
            "stored twice": [digest for digest, copies in stored.items() if copies > 1],
            "stored, but never sent": stored.keys() - wanted,
            "left in the spool or the outbox": [*self.spool.iterdir(), *self.outbox.iterdir()],
            "errors": self.errors,
        }
        for name, found in breaches.items():
            print(f"{name}: {len(found)}")
        messages = self.messages.read_text().splitlines()
        for line in [*self.errors, *(each for each in messages if ": error: " in each)]:
            print(line)
        return not any(breaches.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--files", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    _PROCESSES.set_forkserver_preload(
        ["__main__", "nitfstream.pipeline.async_writer", "nitfstream.transport.tus.upload", "trio"]
    )
    with tempfile.TemporaryDirectory() as folder:
        soak = Soak(Path(folder), options.seed)
        soak.run(options.files)
        sys.exit(not soak.judge(options.files))


if __name__ == "__main__":
    main()
