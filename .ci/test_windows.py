"""The commands that lean most on the operating system, on a Windows Python.

`.ci/run windows` runs these tests under Wine. They need only the package and pytest.
"""

import json
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import nitfstream

COMMAND = [sys.executable, "-m", "nitfstream"]
TIMEOUT = 60
# Noise holds the bytes that a stream in text mode would change: CR, LF and Ctrl-Z.
PIXELS = np.random.default_rng(0).integers(0, 256, (300, 400), np.uint8)


@pytest.fixture(autouse=True)
def scene(tmp_path, monkeypatch):
    assert sys.platform == "win32"
    monkeypatch.chdir(tmp_path)
    nitfstream.write("scene.ntf", PIXELS, block=128)
    return Path("scene.ntf").read_bytes()


def run(command, stdin=b"", stdout=subprocess.PIPE, stderr=subprocess.PIPE):
    """Return the standard output of a command, which must succeed."""
    done = subprocess.run(
        [*COMMAND, *command.split()], input=stdin, stdout=stdout, stderr=stderr, timeout=TIMEOUT
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def assert_has_the_pixels(path):
    # Importing numpy.testing calls platform.machine(), whose WMI query aborts Wine 8.
    assert np.array_equal(tifffile.imread(path), PIXELS)


def test_the_sample_goes_through_a_pipe_into_a_geotiff():
    sample = [*COMMAND, "sample", "-o", "-"]
    extract = [*COMMAND, "extract", "-", "-o", "out"]
    with subprocess.Popen(sample, stdout=subprocess.PIPE) as sender, sender.stdout:
        subprocess.run(extract, stdin=sender.stdout, check=True, timeout=TIMEOUT)
    assert sender.returncode == 0
    with tifffile.TiffFile("out/image-0.tif") as tiff:
        assert tiff.is_geotiff
        assert tiff.asarray().shape == (1024, 1536, 3)
    assert Path("out/text-0.txt").read_text() == "A synthetic scene. There are no such islands."


@pytest.mark.parametrize("compression", ["none", "lossless-jpeg", "jpeg2000", "htj2k"])
def test_pixels_survive_standard_input_and_output(compression):
    packed = run(
        f"pack - -o - --cols 400 --dtype uint8 --compression {compression}", PIXELS.tobytes()
    )
    run("extract - -o out --format cog", packed)
    assert_has_the_pixels("out/image-0.tif")


@pytest.mark.parametrize("stderr", [subprocess.PIPE, subprocess.DEVNULL], ids=["pipe", "NUL"])
def test_a_batch_extracts_each_file_that_a_wildcard_matches(scene, stderr):
    for name in "abc":
        Path(f"batch-{name}.ntf").write_bytes(scene)
    run("extract batch-*.ntf -o out", stderr=stderr)
    for name in "abc":
        assert_has_the_pixels(f"out/batch-{name}/image-0.tif")


def test_cat_writes_exact_bytes_and_does_not_take_nul_for_a_terminal():
    assert run("cat scene.ntf") == PIXELS.tobytes()
    run("cat scene.ntf", stdout=subprocess.DEVNULL)


def test_receive_stores_a_whole_file_and_keeps_a_cut_one(scene):
    command = [*COMMAND, "receive", "-o", "received", "--extract", "--preview"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as receiver:
        try:
            port = int(receiver.stderr.readline().rpartition(":")[2])

            def send(data):
                with socket.create_connection(("127.0.0.1", port), TIMEOUT) as connection:
                    connection.sendall(data)
                    connection.shutdown(socket.SHUT_WR)
                    return json.loads(receiver.stdout.readline())

            whole, cut = send(scene), send(scene[:50_000])
        finally:
            receiver.kill()

    assert whole["status"] == "complete"
    assert Path(whole["path"]).read_bytes() == scene
    assert_has_the_pixels(*whole["extracted"])
    with Image.open(whole["preview"]) as preview:
        assert preview.format == "PNG"
    assert cut["status"] == "partial"
    assert Path(cut["path"]).read_bytes() == scene[:50_000]


def test_uploads_lock_and_empty_their_spool(scene):
    from nitfstream.transport.descriptors import is_being_written
    from nitfstream.transport.tus.spool import SpoolEntry

    first, second = (SpoolEntry(Path("spool", "0" * 32)) for _ in range(2))
    assert first.try_lock() and not second.try_lock()
    first.unlock()
    with open("scene.ntf", "ab"):
        assert is_being_written("scene.ntf")
    assert not is_being_written("scene.ntf")

    # The server's libraries ask `platform` for the system, whose WMI query aborts Wine 8.
    main = "import sys; sys.modules['_wmi'] = None; from nitfstream.cli import main; main()"
    receive = [sys.executable, "-c", main, "receive", "--listen=http://127.0.0.1:0", "-o", "inbox"]
    with subprocess.Popen(receive, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as receiver:
        try:
            url = receiver.stderr.readline().decode().split()[-1]
            options = f"--to {url}/files/ --spool spool --retry-for 20 --remove-sent"
            lines = run(f"send - scene.ntf {options}", stdin=scene).splitlines()
        finally:
            receiver.kill()
    assert [Path(json.loads(line)["path"]).read_bytes() for line in lines] == [scene, scene]
    assert not Path("scene.ntf").exists()
    assert not any(Path("spool").iterdir())
