"""Peak memory of two whole jobs on 1 GB: the manual's `Receiver`, and retitling a file."""

import hashlib
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import httpx
import numpy as np

import nitfstream as ns
from tools.benchmark_streaming import COMMAND, MEASURE
from tools.benchmark_timing import row, table

ROWS, COLS = 10_240, 50_000
RECIPE = Path(__file__).parents[1] / "docs" / "receiving.md"


def jobs(corpus, folder):
    table("whole jobs on 1 GB", "Job", "Peak memory, MiB", "Seconds")
    for name, job in {"Receiver": upload, "convert --set": retitle}.items():
        (work := folder.resolve() / "job").mkdir(parents=True)
        try:
            seconds = job(work)
            row(name, (work / "peak").read_text(), f"{seconds:.1f}")
        finally:
            shutil.rmtree(work)


def write_noise(sink, rows, **options):
    strip = np.random.default_rng(0).integers(0, 1 << 16, (1024, COLS), "uint16")
    with (
        ns.Writer(sink, images=1) as writer,
        writer.image(rows=rows, cols=COLS, dtype="uint16", block=1024, **options) as image,
    ):
        for _ in range(ROWS // len(strip)):
            image.write_rows(strip)


def upload(work):
    """A streamed file of unknown height, as the body of one request to a server on loopback."""
    example = re.search(r"```python\n([^`]*Receiver[^`]*)```", RECIPE.read_text())
    (work / "app.py").write_text(example[1])
    with (work / "sent.ntf").open("ab") as file:  # A file that is appended to cannot be patched.
        write_noise(file, None)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        serve = ["-m", "uvicorn", "app:app", "--fd", str(listener.fileno()), "--log-level", "error"]
        server = subprocess.Popen([sys.executable, *serve], cwd=work, pass_fds=[listener.fileno()])
        try:
            began, url = time.perf_counter(), f"http://127.0.0.1:{listener.getsockname()[1]}/"
            with (work / "sent.ntf").open("rb") as file:
                answer = httpx.put(
                    f"{url}files/sent.ntf", content=file, timeout=600, trust_env=False
                )
            seconds = time.perf_counter() - began
            assert answer.raise_for_status().json()["findings"] == []
            peak = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{server.pid}/status").read_text())
            (work / "peak").write_text(str(int(peak[1]) // 1024))
        finally:
            server.send_signal(signal.SIGINT)
            server.wait(60)
    return seconds


def retitle(work):
    """JPEG 2000 in its high-throughput form, which is the quickest to make so large."""
    old, new = work / "old.ntf", work / "new.ntf"
    write_noise(old, ROWS, compression="CD")
    command = [*COMMAND, "convert", old, "-o", new, "--set", "ftitle=New"]
    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", MEASURE, work / "peak", *command], check=True)
    seconds = time.perf_counter() - began
    assert ns.read_metadata(new).header.ftitle == "New"
    assert after_header(old) == after_header(new)
    return seconds


def after_header(path):
    with path.open("rb") as file:
        file.seek(ns.read_metadata(path).header.hl)
        return hashlib.file_digest(file, "sha256").digest()
