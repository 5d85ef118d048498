"""What streaming costs: against `read`, on the event loop, in time to first pixels, in memory."""

import asyncio
import contextlib
import functools
import io
import shlex
import socket
import subprocess
import sys
import threading
import time

import numpy as np
import rasterio
from aws.osml import io as osml

import nitfstream as ns
from tools.benchmark_commands import COMMAND
from tools.benchmark_inputs import READS, input_file, pixels
from tools.benchmark_timing import medians, row, table
from tools.linksim import LinkSimulator

RAW, JPEG, SMALL_JPEG = READS[0], READS[2], READS[3]


class Pipe(io.BytesIO):
    def seekable(self):
        return False


@contextlib.contextmanager
def serving(path):
    """A loopback port that sends the file to each client, at no cost to Python."""

    def serve():
        with contextlib.suppress(OSError):
            while True:
                with (
                    listener.accept()[0] as client,
                    open(path, "rb") as file,
                    contextlib.suppress(OSError),
                ):
                    client.sendfile(file)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=serve)
        thread.start()
        try:
            yield listener.getsockname()[1]
        finally:
            listener.shutdown(socket.SHUT_RDWR)
            thread.join()


async def consume(source):
    async with ns.aparse(source, decode=True) as events:
        return sum([event.pixels.size async for event in events if isinstance(event, ns.Block)])


def download(port):
    with socket.create_connection(("127.0.0.1", port)) as client, client.makefile("rb") as file:
        return file.read()


def drain(port):
    buffer = bytearray(1 << 20)
    with socket.create_connection(("127.0.0.1", port)) as client:
        while client.recv_into(buffer):
            pass


def through_pipe(path, work):
    import fcntl

    with subprocess.Popen(["cat", path], stdout=subprocess.PIPE) as cat:
        fcntl.fcntl(cat.stdout, fcntl.F_SETPIPE_SZ, 1 << 20)  # As the command line does.
        work(cat.stdout)


def discard(file):
    while file.read1(1 << 20):
        pass


def with_nines(case, corpus, folder):
    pipe, array = Pipe(), pixels(case, corpus)
    with ns.Writer(pipe, images=1, texts=1) as writer:
        shape = {"rows": case.side, "cols": case.side, "dtype": array.dtype}
        with writer.image(compression=case.compression, block=case.block, **shape) as image:
            image.write_rows(array)
        writer.text("end")
    path = folder / "nines.ntf"
    path.write_bytes(pipe.getvalue())
    return path


def feed_packets(packets):
    parser = ns.Parser()
    for packet in packets:
        parser.feed(packet)
        for _ in parser.events():
            pass


async def loop_delays(port):
    """How late a task that sleeps for a millisecond wakes, while another parses and decodes."""

    async def repeat():
        for _ in range(10):
            await consume(f"tcp://127.0.0.1:{port}")

    delays, parsing = [], asyncio.ensure_future(repeat())
    while not parsing.done():
        start = time.perf_counter()
        await asyncio.sleep(0.001)
        delays.append(time.perf_counter() - start - 0.001)
    await parsing
    return delays


def speed(corpus, folder):
    headings = ("aparse over TCP", "TCP alone", "read from a pipe", "Pipe alone")
    table(
        "all-9s files: time as a multiple of `read` on a path",
        "Image",
        "read, ms",
        *headings,
        "Parser in 1460-byte chunks",
        "Loop delay, p99",
    )
    for case in (RAW, JPEG, SMALL_JPEG):
        path = with_nines(case, corpus, folder)
        data = path.read_bytes()
        packets = [data[at : at + 1460] for at in range(0, len(data), 1460)]
        with serving(path) as port:
            contenders = [
                functools.partial(ns.read, path),
                lambda port=port: asyncio.run(consume(f"tcp://127.0.0.1:{port}")),
                functools.partial(drain, port),
                functools.partial(through_pipe, path, ns.read),
                functools.partial(through_pipe, path, discard),
                functools.partial(feed_packets, packets),
            ]
            base, *others, parsing = medians(dict(enumerate(contenders))).values()
            delay = np.percentile(asyncio.run(loop_delays(port)), 99)
        ratios = [f"{seconds / base:.2f}x" for seconds in others]
        rate = f"{len(data) * 8 / parsing / 1e9:.1f} Gbit/s"
        row(case.name, f"{base * 1e3:.0f}", *ratios, rate, f"{delay * 1e3:.1f} ms")
    first_pixels(input_file(SMALL_JPEG, corpus, folder))


def first_pixels(path):
    def ours(port):
        with contextlib.closing(ns.parse(f"tcp://127.0.0.1:{port}")) as events:
            return next(event for event in events if isinstance(event, ns.Block)).pixels

    def with_gdal(port):
        with rasterio.MemoryFile(download(port), ext=".ntf") as file, file.open() as dataset:
            return dataset.read(window=((0, 256), (0, 256)))

    def with_osml(port):
        return osml.imread(io.BytesIO(download(port)), format="nitf", window=(0, 0, 256, 256))

    size = f"{path.stat().st_size / 1e6:.1f} MB"
    table(f"first pixels of {size} of JPEG at 10 Mbit/s, with no seeking", "Reader", "Seconds")
    for name, reader in {"nitfstream": ours, "GDAL": with_gdal, "osml": with_osml}.items():
        with serving(path) as port, LinkSimulator(port, rate=1_250_000) as link:
            start = time.perf_counter()
            reader(link.port)
            row(name, f"{time.perf_counter() - start:.2f}")


def growth(corpus, folder):
    def image(shape, block, tres=()):
        sink = io.BytesIO()
        ns.write(sink, np.zeros(shape, "u1"), block=block, tres=tres)
        return sink.getvalue()

    def texts(count):
        sink = io.BytesIO()
        with ns.Writer(sink, texts=count) as writer:
            for _ in range(count):
                writer.text("text")
        return sink.getvalue()

    def parse(data):
        for _ in ns.parse(data, decode=True):
            pass

    makers = {
        "bytes, from 33 MB": lambda n: image((n * 4096, 8192), 1024),
        "blocks, from 10,000": lambda n: image((n * 800, 800), 8),
        "segments, from 99": lambda n: texts(n * 99),
        "TREs, from 10,000": lambda n: image((1, 1), 1, [ns.Tre("ZZTEST", b"x")] * (n * 10_000)),
    }
    table("time at ten times the size", "Growing", "Parse and decode", "Write")
    for name, make in makers.items():
        reads = medians({n: functools.partial(parse, make(n)) for n in (1, 10)}, rounds=3)
        writes = medians({n: functools.partial(make, n) for n in (1, 10)}, rounds=3)
        row(name, *(f"{times[10] / times[1]:.1f}x" for times in (reads, writes)))


# A child's peak starts at that of the process that forked it, so a small one does the forking.
MEASURE = """
import os, subprocess, sys
_, status, usage = os.wait4(subprocess.Popen(sys.argv[2:]).pid, 0)
open(sys.argv[1], "w").write("failed" if status else str(usage.ru_maxrss // 1024))
"""


def memory(corpus, folder):
    """Each command reads a generated stream from a pipe."""
    output, cols = folder / "output", 50_000
    commands = {
        "events": ["events", "-"],
        "extract": ["extract", "-", "-o", output],
        "extract as COG": ["extract", "-", "-o", output, "--format", "cog"],
        "finalize": ["finalize", "-", "-o", output],
        "cat": ["cat", "-"],
        "convert": ["convert", "-", "-o", "-", "--compression", "NC", "--block", "256"],
    }
    table("peak memory, MiB", "Stream", "pack", *commands)
    for gigabytes, rows in ((1, 10_240), (10, 96_256)):
        for name, block in (("tiled", []), ("one block", ["--block", "0"])):
            peaks = []
            for arguments in commands.values():
                pack = ["pack", "-", "--cols", cols, "--rows", rows, "--dtype", "uint16", "-o", "-"]
                stages = [["head", "-c", rows * cols * 2, "/dev/zero"]]
                for number, stage in enumerate((pack + block, arguments)):
                    stages.append(
                        [sys.executable, "-c", MEASURE, folder / f"peak{number}", *COMMAND, *stage]
                    )
                pipeline = " | ".join(shlex.join(map(str, stage)) for stage in stages)
                subprocess.run(pipeline, shell=True, stdout=subprocess.DEVNULL, check=True)
                peaks.append((folder / "peak1").read_text())
                subprocess.run(["rm", "-rf", output], check=True)
            row(f"{gigabytes} GB, {name}", (folder / "peak0").read_text(), *peaks)
