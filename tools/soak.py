"""Sends many files over a bad link to a receiver that is stopped and started, and counts them.

python tools/soak.py --files 2000 --seed 0

It exits 1 if a sender was told of a success and its file is not stored byte for byte as `finalize`
gives it, or if anything else has the name of a whole file. The seed fixes the files and the faults;
which sender meets which fault also depends on timing.
"""

import argparse
import collections
import hashlib
import io
import itertools
import json
import multiprocessing
import random
import signal
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from pathlib import Path
from typing import NamedTuple

import anyio
import numpy as np
from linksim import HOST, LinkSimulator

import nitfstream

_SENDERS = 8
_RECEIVER_PLACES = 4  # Fewer than the senders, so that some are waiting at each stop.
_SENDER_TIMEOUT, _RECEIVER_TIMEOUT = 1.5, 1.0
_CUT_SHARE = 0.15
_FILES_BETWEEN_STOPS = (30, 130)
_STOPS = {
    "graceful": [signal.SIGTERM],
    "cutting": [signal.SIGTERM, signal.SIGINT],
    "killed": [signal.SIGKILL],
}


class Scene:
    """One file, which is the same every time that it is written."""

    def __init__(self, seed: int, number: int) -> None:
        noise = np.random.default_rng([seed, number])
        self.is_streamed = bool(number % 2)
        self.driver = ("blocking", "asyncio", "trio")[number % 3]
        self.pixels = noise.integers(0, 256, noise.integers(16, 500, 2), np.uint8)
        self.fields = {"images": 1, "ftitle": f"Soak {number}", "fdt": "20240101000000"}
        self.image = {
            "rows": None if self.is_streamed else len(self.pixels),
            "cols": self.pixels.shape[1],
            "dtype": "uint8",
            "block": (64, 64),
            "idatim": self.fields["fdt"],
        }

    def write(self, sink: object) -> None:
        with nitfstream.Writer(sink, **self.fields) as writer, writer.image(**self.image) as image:
            image.write_rows(self.pixels)

    async def awrite(self, sink: object) -> None:
        async with (
            nitfstream.AsyncWriter(sink, **self.fields) as writer,
            writer.image(**self.image) as image,
        ):
            await image.write_rows(self.pixels)

    def finalized(self) -> bytes:
        sent, final = _Pipe(), io.BytesIO()
        self.write(sent)
        nitfstream.finalize(sent.getvalue(), final)
        return final.getvalue()


class _Pipe(io.BytesIO):
    def seekable(self) -> bool:
        return False


class Sent(NamedTuple):
    number: int
    form: str
    outcome: str
    digest: bytes


def send(seed: int, number: int, port: int) -> Sent:
    scene = Scene(seed, number)
    link = nitfstream.Link(f"tcp://{HOST}:{port}", timeout=_SENDER_TIMEOUT)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if scene.driver == "blocking":
                scene.write(link)
            else:
                anyio.run(scene.awrite, link, backend=scene.driver)
        except nitfstream.LinkError:
            outcome = "failed"
        else:
            warned = any(each.category is nitfstream.NitfWarning for each in caught)
            outcome = "warned" if warned else "confirmed"
    form = "streamed" if scene.is_streamed else "plain"
    return Sent(number, form, outcome, hashlib.sha256(scene.finalized()).digest())


class Receiver:
    def __init__(self, folder: Path) -> None:
        self.inbox, self._receipts = folder / "inbox", folder / "receipts.jsonl"
        self.port = 0
        self.start()

    def start(self) -> None:
        command = [sys.executable, "-m", "nitfstream", "receive", "-o", self.inbox]
        command += ["--listen", str(self.port), "--timeout", str(_RECEIVER_TIMEOUT)]
        command += ["--max-connections", str(_RECEIVER_PLACES)]
        with self._receipts.open("a") as receipts:
            self._process = subprocess.Popen(command, stdout=receipts, stderr=subprocess.PIPE)
        self.port = int(self._process.stderr.readline().rpartition(b":")[2])

    def stop(self, way: str) -> None:
        for number in _STOPS[way]:
            self._process.send_signal(number)
        _, messages = self._process.communicate(timeout=60)
        if way != "killed" and (self._process.returncode or messages):
            raise SystemExit(f"the receiver exited {self._process.returncode}: {messages.decode()}")

    def receipts(self) -> list[dict]:
        return [json.loads(line) for line in self._receipts.read_text().splitlines()]


def cuts(noise: random.Random) -> Iterator[int | None]:
    while True:
        yield round(2 ** noise.uniform(4, 17)) if noise.random() < _CUT_SHARE else None


def soak(receiver: Receiver, count: int, seed: int) -> tuple[list[Sent], collections.Counter]:
    """What became of each sender, and how many faults of each kind there were."""
    noise, faults, results = random.Random(seed), collections.Counter(), []
    ways, next_stop = itertools.cycle(_STOPS), _FILES_BETWEEN_STOPS[0]

    def link(name: str, **fault: bool) -> LinkSimulator:
        where = cuts(random.Random(f"{seed}/{name}"))
        return LinkSimulator(receiver.port, upload=True, rate=4e6, cuts=where, **fault)

    with (
        link("closes") as closing,
        link("resets", reset=True) as resetting,
        link("stalls", stall=True) as stalling,
        ProcessPoolExecutor(_SENDERS, multiprocessing.get_context("spawn")) as pool,
    ):
        links = {"closes": closing, "resets": resetting, "stalls": stalling}
        ports = [each.port for each in links.values()]
        # Files are handed out a few at a time, or most would be spent while the receiver is down.
        unsent = (pool.submit(send, seed, n, noise.choice(ports)) for n in range(count))
        sending = set()
        try:
            while sending := sending | set(itertools.islice(unsent, _SENDERS - len(sending))):
                if len(results) >= next_stop:
                    receiver.stop(way := next(ways))
                    receiver.start()
                    faults[f"{way} stops"] += 1
                    next_stop += noise.randint(*_FILES_BETWEEN_STOPS)
                ended, sending = wait(sending, return_when=FIRST_COMPLETED)
                results += [sender.result() for sender in ended]
        finally:
            pool.shutdown(cancel_futures=True)
            receiver.stop("graceful")
        faults.update({name: each.cuts_made for name, each in links.items()})
    return results, faults


def judge(receiver: Receiver, results: list[Sent]) -> bool:
    """Print the counts. True if every promise was kept."""
    whole = [hashlib.sha256(path.read_bytes()).digest() for path in receiver.inbox.glob("*.ntf")]
    stored, receipts = set(whole), receiver.receipts()
    counts = collections.Counter((r.outcome, r.form, r.digest in stored) for r in results)
    print(f"{'sender':10} {'form':9} {'stored':>7} {'not stored':>11}")
    for row in itertools.product(("confirmed", "warned", "failed"), ("plain", "streamed")):
        print(f"{row[0]:10} {row[1]:9} {counts[*row, True]:7} {counts[*row, False]:11}")
    print("receipts:", dict(collections.Counter(each["status"] for each in receipts)))
    breaches = {
        "confirmed files that are not stored": [
            r.number for r in results if r.outcome == "confirmed" and r.digest not in stored
        ],
        "stored files that nobody sent": stored - {r.digest for r in results},
        "files stored twice": [key for key, n in collections.Counter(whole).items() if n > 1],
        "receipts with a wrong size": [
            r for r in receipts if r["path"] and Path(r["path"]).stat().st_size != r["bytes"]
        ],
    }
    for name, found in breaches.items():
        print(f"{name}: {len(found)}")
    return not any(breaches.values()) and any(r.outcome == "confirmed" for r in results)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--files", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        receiver = Receiver(Path(folder))
        results, faults = soak(receiver, options.files, options.seed)
        print("faults:", dict(faults))
        sys.exit(not judge(receiver, results))


if __name__ == "__main__":
    main()
