import os
import subprocess
import sys

import pytest

from tests.support import ROOT, image_file

termios = pytest.importorskip("termios")

PLAIN = image_file(bytes(64), 8, 8, block=(2, 8))
UNKNOWN = PLAIN[:342] + b"9" * 12 + PLAIN[354:]

# With no pauses, every event draws.
HURRIED = """
from nitfstream.cli import main, console
console._SECONDS_BEFORE_FIRST_DRAW = console._SECONDS_BETWEEN_DRAWS = 0
main()
"""


def drawn(columns, file, *arguments):
    """Each state of the terminal's line."""
    screen, terminal = os.openpty()
    with open(screen, "rb", buffering=0) as reader, open(terminal, "wb", buffering=0) as writer:
        termios.tcsetwinsize(terminal, (24, columns))
        command = [sys.executable, "-c", HURRIED, *map(str, arguments)]
        streams = {"stdout": subprocess.DEVNULL, "stderr": writer}
        subprocess.run(command, input=file, cwd=ROOT, timeout=60, **streams)
        writer.write(b"\0")
        text = b""
        while not text.endswith(b"\0"):
            text += reader.read(4096)
    return text[:-1].decode().split("\r\x1b[K")[1:]


@pytest.mark.parametrize("command", ["info", "validate"])
def test_a_bar_fills_and_is_wiped(command):
    *_, last, after = drawn(80, PLAIN, command, "-")
    assert last.startswith(f"[{'#' * 30}] 100% of 0.9 kB, ")
    assert after == ""


def test_without_a_total_it_counts(tmp_path):
    bars = [line for line in drawn(80, UNKNOWN, "extract", "-", "-o", tmp_path) if "###" in line]
    assert bars
    assert all("kB" in line and "%" not in line for line in bars)


def test_no_line_wraps_on_a_narrow_terminal():
    lines = drawn(30, PLAIN, "validate", "-")
    assert max(map(len, lines)) < 30
    assert lines[-2].startswith("100% of ")
