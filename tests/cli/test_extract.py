import subprocess
import sys

import numpy as np
import pytest

from tests.support import COMMAND, EXPECTED, ROOT, digest, image_file, run

SMALL = image_file(range(8), 4, 2, block=(2, 2))

# A child's peak starts at that of its parent, so a small process stands in between.
MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def test_a_streamed_file_from_a_pipe(corpus, tmp_path):
    name = "jitc-2.1/ns3321a.nsf"
    data = (corpus / name).read_bytes()
    assert run("extract", "-", "-o", tmp_path, "--format", "npy", stdin=data).returncode == 0
    assert [path.name for path in tmp_path.iterdir()] == ["image-0.npy"]
    expected = EXPECTED[name]["segments"][0]["pixels"]["sha256"]
    assert digest(np.load(tmp_path / "image-0.npy")) == expected


def test_a_cut_file_says_which_rows_are_good(tmp_path):
    result = run("extract", "-", "-o", tmp_path, stdin=SMALL[:-1])
    assert result.returncode == 1
    assert b"image-0.partial.tif: rows 0-2 of 4 are good" in result.stderr
    assert b"the input ends" in result.stderr.splitlines()[-1]


def test_refused_pixels_exit_1(tmp_path):
    result = run("extract", "-", "-o", tmp_path, stdin=image_file(b"x", 1, 1, ic="C7"))
    assert result.returncode == 1
    assert b"C7 is not decoded" in result.stderr


def test_force(tmp_path):
    (tmp_path / "image-0.tif").write_bytes(b"old")
    refused = run("extract", "-", "-o", tmp_path, stdin=SMALL)
    assert (refused.returncode, (tmp_path / "image-0.tif").read_bytes()) == (1, b"old")
    assert b"--force" in refused.stderr
    assert run("extract", "-", "-o", tmp_path, "--force", stdin=SMALL).returncode == 0
    assert (tmp_path / "image-0.tif").read_bytes().startswith(b"II*\0")


@pytest.mark.skipif(sys.platform != "linux", reason="ru_maxrss is in KiB on Linux")
@pytest.mark.parametrize("block", [(1024, 1024), (0, 0)])
def test_memory_is_flat(tmp_path, block):
    file = image_file(bytes(1 << 28), 16384, 16384, block=block)
    command = [sys.executable, "-c", MEASURE, *COMMAND, "extract", "-", "-o", tmp_path]
    result = subprocess.run(command, input=file, capture_output=True, cwd=ROOT, check=True)
    (tmp_path / "image-0.tif").unlink()
    assert int(result.stdout) <= 128 * 1024
