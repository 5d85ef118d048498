"""Where commands write, and how they end when the output or the terminal goes away."""

import io
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import fsspec
import numpy as np
import pytest
from PIL import Image

import nitfstream
from nitfstream.pipeline import workers
from nitfstream.transport.atomic import AtomicFile
from tests.support import COMMAND, ROOT, image_file
from tests.support.commands import call

FILE = image_file(bytes(range(256)) * 16384, 2048, 2048, block=(256, 2048))
WRITERS = {
    "convert scene.ntf": "scene.ntf",
    "finalize scene.ntf": "scene.ntf",
    "preview scene.ntf --size 64": "scene.png",
    "pack photo.png": "photo.ntf",
    "sample --compression NC": "sample.ntf",
}

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX pipes and signals")


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    Path("scene.ntf").write_bytes(FILE)
    Image.new("L", (8, 8), 9).save("photo.png")


def start(command, **options):
    return subprocess.Popen([*COMMAND, *command.split()], stderr=subprocess.PIPE, **options)


def ending(process):
    messages = process.communicate(timeout=60)[1]
    return process.returncode, messages.decode()


@pytest.mark.parametrize("command", WRITERS)
def test_a_file_that_appears_during_the_run_is_replaced_only_by_force(command, monkeypatch):
    commit = AtomicFile.commit

    def commit_second(self, **options):
        Path("out").write_bytes(b"first")
        return commit(self, **options)

    monkeypatch.setattr(AtomicFile, "commit", commit_second)
    assert "out exists" in call(*command.split(), "-o", "out", status=1).stderr
    assert Path("out").read_bytes() == b"first"
    os.remove("out")
    call(*command.split(), "-o", "out", "--force")
    assert Path("out").read_bytes()[:4] in (b"NITF", b"\x89PNG")


@pytest.mark.parametrize(("command", "name"), WRITERS.items())
def test_a_final_slash_names_a_folder(command, name):
    call(*command.split(), "-o", "new/folder/")
    assert os.listdir("new/folder") == [name]
    call(*command.split(), "-o", "new/folder/", status=1)
    call(*command.split(), "-o", Path("new/folder").resolve().as_uri() + "/", "--force")
    assert os.listdir("new/folder") == [name]


@pytest.mark.parametrize(
    ("command", "names"),
    [
        ("extract scene.ntf", ["image-0.tif"]),
        ("extract scene.ntf scene.ntf", ["scene-2/image-0.tif", "scene/image-0.tif"]),
        ("preview scene.ntf", ["scene.png"]),
        ("preview scene.ntf scene.ntf", ["scene-2.png", "scene.png"]),
        ("finalize scene.ntf", ["scene.ntf"]),
    ],
)
def test_a_folder_may_be_in_a_store(command, names, tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "COUNT", 1)  # Another process would have another memory.
    arguments = *command.split(), "-o", f"memory://{tmp_path.name}/"
    call(*arguments)
    call(*arguments, status=1)
    call(*arguments, "--force")
    store = fsspec.filesystem("memory")
    assert store.find(tmp_path.name) == [f"/{tmp_path.name}/{name}" for name in names]
    store.rm(tmp_path.name, recursive=True)
    assert sorted(os.listdir()) == ["photo.png", "scene.ntf"]


def test_the_output_of_standard_input_is_called_input():
    call("finalize", "-", "-o", "new/", stdin=FILE)
    assert Path("new/input.ntf").read_bytes() == FILE


@pytest.mark.parametrize("command", ["extract", "preview"])
def test_a_socket_is_no_folder(command):
    arguments = command, "scene.ntf", "scene.ntf", "-o", "tcp://127.0.0.1:1"
    assert "must name a folder" in call(*arguments, status=2).stderr


def test_banners_are_drawn_unless_refused():
    def height(*options):
        picture = call("preview", "scene.ntf", "--size", 256, "-o", "-", *options).stdout_bytes
        return Image.open(io.BytesIO(picture)).height

    assert height() > height("--no-banners") == 256


def test_pack_does_not_replace_its_input():
    before = Path("photo.png").read_bytes()
    os.link("photo.png", "other")
    for output in ("photo.png", "other", Path("photo.png").resolve().as_uri()):
        result = call("pack", "photo.png", "-o", output, "--force", status=1)
        assert "is the input" in result.stderr
    np.zeros(64, "u1").tofile("rows")
    with open("rows", "rb") as rows, pytest.raises(nitfstream.UsageError, match="is the input"):
        nitfstream.pack(rows, "rows", cols=8, dtype="u1", force=True)
    assert (Path("photo.png").read_bytes(), Path("rows").read_bytes()) == (before, bytes(64))


@pytest.mark.parametrize(
    "command", ["cat scene.ntf NAME", "--NAME", "NAME", "info --NAME", "info --ca NAME scene.ntf"]
)
def test_a_usage_error_escapes_what_it_quotes(command):
    words = [word.replace("NAME", "b\x1b]0;title\x07\nc") for word in command.split()]
    lines = call(*words, status=2).stderr.splitlines()
    assert all(line.isprintable() for line in lines)
    assert lines[-1].startswith("Error: ")
    assert "title" in lines[-1]


@posix_only
def test_a_named_pipe_that_loses_its_reader_is_an_error():
    os.mkfifo("pipe")
    process = start("finalize scene.ntf -o pipe")
    with open("pipe", "rb", buffering=0) as reader:
        reader.read(10)
    assert ending(process) == (1, "nitfstream: error: pipe: Broken pipe\n")


@posix_only
@pytest.mark.parametrize(
    ("command", "status"),
    [
        ("finalize scene.ntf -o -", 0),
        ("finalize scene.ntf -o /dev/stdout", 0),
        ("events scene.ntf", 0),
        ("info cut.ntf", 1),
    ],
)
def test_standard_output_that_loses_its_reader_hides_no_failure(command, status):
    Path("cut.ntf").write_bytes(FILE[:2000])
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        code, messages = ending(start(command, stdout=pipe))
    assert (code, bool(messages)) == (status, bool(status))


@posix_only
@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("finalize scene.ntf -o out >&-", 0, ""),
        ("info scene.ntf >&-", 0, ""),
        ("cat scene.ntf >&-", 2, "standard output is closed"),
        ("info - <&-", 2, "standard input is closed"),
    ],
)
def test_a_standard_stream_that_is_closed_from_the_start(command, status, message):
    words = ["sh", "-c", f'"$@" {command}', "sh", *COMMAND]
    code, messages = ending(subprocess.Popen(words, stderr=subprocess.PIPE))
    assert (code, messages.rpartition("Error: ")[2].strip()) == (status, message)


@posix_only
@pytest.mark.parametrize(
    ("prefix", "status", "left"), [("", 129, []), ("trap '' HUP;", 0, ["scene.ntf"])]
)
def test_a_hangup_cleans_up_unless_it_is_ignored(prefix, status, left):
    os.mkdir("out")
    words = ["sh", "-c", f'{prefix} exec "$@" convert - -o out/scene.ntf', "sh", *COMMAND]
    inherited = signal.signal(signal.SIGHUP, signal.SIG_DFL)  # The tests may run under nohup.
    process = subprocess.Popen(words, stdin=subprocess.PIPE)
    signal.signal(signal.SIGHUP, inherited)
    process.stdin.write(FILE[:-10])
    process.stdin.flush()
    deadline = time.monotonic() + 60
    while not os.listdir("out") and time.monotonic() < deadline:
        time.sleep(0.02)
    assert os.listdir("out")
    process.send_signal(signal.SIGHUP)
    process.communicate(FILE[-10:], timeout=60)
    assert (process.returncode, os.listdir("out")) == (status, left)
