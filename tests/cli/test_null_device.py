"""Commands with a standard stream on the null device, which Windows calls a terminal."""

import subprocess
import sys

import pytest

from tests.support import ROOT, image_file

LIKE_WINDOWS = """
import io, os, sys
from nitfstream.cli import main
class Nul(io.TextIOWrapper):
    def isatty(self):
        return True
setattr(sys, sys.argv.pop(1), Nul(open(os.devnull, "r+b")))
main()
"""


@pytest.fixture
def paths(tmp_path):
    paths = [tmp_path / f"{name}.ntf" for name in "abc"]
    for path in paths:
        path.write_bytes(image_file(bytes(64), 8, 8))
    return paths


def run_with_nul(stream, *arguments):
    command = [sys.executable, "-c", LIKE_WINDOWS, stream, *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, timeout=60)


def test_a_batch_draws_no_progress_on_it(paths):
    done = run_with_nul("stderr", "validate", *paths)
    assert (done.returncode, done.stdout.count(b"==>")) == (0, 3)


@pytest.mark.parametrize("arguments", [["cat"], ["convert", "-o", "-"]])
def test_it_takes_binary_output(paths, arguments):
    done = run_with_nul("stdout", *arguments, paths[0])
    assert (done.returncode, done.stderr) == (0, b"")


def test_it_is_an_empty_input():
    done = run_with_nul("stdin", "info", "-")
    assert b"empty" in done.stderr
