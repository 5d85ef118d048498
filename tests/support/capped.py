"""Runs every command on one file, under caps that the operating system enforces.

    python -m tests.support.capped FILE

It prints each command's exit status and messages as JSON. Going over a cap kills the process.
"""

import contextlib
import json
import re
import resource
import signal
import socket
import subprocess
import sys
from pathlib import Path

from click.testing import CliRunner

import nitfstream as ns
from nitfstream.cli import cli

MIB = 1 << 20
CAPS = {resource.RLIMIT_CPU: 60, resource.RLIMIT_FSIZE: 80 * MIB, resource.RLIMIT_AS: 6000 * MIB}
COMMANDS = [
    "info",
    "info --json",
    "events",
    "validate",
    "extract -o tif",
    "extract -o npy --format npy",
    "extract -o png --format png",
    "extract -o cog --format cog",
    "extract -o joined --join",
    "extract -o reduced --reduce 4",
    "preview -o preview.png --size 200",
    "cat",
    "cat --join --reduce 8",
    "convert -o edited.ntf --set ftitle=New --drop-tre ABCDEF",
    "convert -o recoded.ntf --compression C3",
    "convert -o masked.ntf --compression NM --block 16",
    "finalize -o plain.ntf",
    "finalize -o salvaged.ntf --salvage",
    "pack -o packed.ntf",
    "pack -o packed-raw.ntf --compression NC",
]


def received(path):
    """The receipt for the file, from a receiver that inherits the caps and makes every product."""
    options = ["--listen", "127.0.0.1:0", "--extract", "--preview", "--validate"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "-m", "nitfstream", "receive", "-o", "received", *options]
    with subprocess.Popen(command, **pipes) as server:
        try:
            host, port = server.stderr.readline().split()[-1].split(":")
            with contextlib.suppress(OSError), socket.create_connection((host, int(port))) as link:
                link.sendall(Path(path).read_bytes())
            return server.stdout.readline(), peak_of(server.pid)
        finally:
            server.terminate()


def peak_of(process):
    """Unlike `ru_maxrss`, this does not start from what the parent process had."""
    status = Path(f"/proc/{process}/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024


def main(path):
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
    for name, most in CAPS.items():
        resource.setrlimit(name, (most, most))
    results = {}
    for command in COMMANDS:
        print(command, file=sys.stderr, flush=True)
        result = CliRunner().invoke(cli, [*command.split(), path], catch_exceptions=False)
        results[command] = result.exit_code, result.stderr
    for reduce in (1, 4):
        print("tiles and read", file=sys.stderr, flush=True)
        with contextlib.suppress(ns.NitfError):
            sum(1 for _ in ns.tiles(path, size=64, reduce=reduce))
        with contextlib.suppress(ns.NitfError):
            ns.read(path, reduce=reduce)
    receipt, peak = received(path)
    results["receive"] = int(not json.loads(receipt)["path"]), receipt
    print(json.dumps({"peak": max(peak, peak_of("self")), "results": results}))


if __name__ == "__main__":
    main(sys.argv[1])
