"""Later files and other bytes after the first file are kept in place, and reported elsewhere."""

import functools
import gzip
import os
import socket
import subprocess
import sys
import threading

import anyio
import fsspec
import pytest

import nitfstream as ns
from tests.support import Pipe, image_file, restream

PLAIN = image_file(bytes(range(256)) * 4, 32, 32)
FILES, BYTES = "the files that follow it", "the bytes that follow its last segment"
REMAINDERS = {
    "files": (restream(PLAIN) + PLAIN, FILES),
    "padded file": (bytes(9) + PLAIN, FILES),
    "cut file": (PLAIN[:-5], FILES),
    "cut header": (PLAIN[:20], BYTES),
    "other bytes": (b"SHAPEFILE" * 300_000, BYTES),
}
CALLS = {
    "finalize": ns.finalize,
    "salvage": functools.partial(ns.finalize, salvage=True),
    "copy": ns.convert,
    "edit": functools.partial(ns.convert, set={"ftitle": "Harbour"}),
    "chip": functools.partial(ns.convert, window=(0, 0, 8, 8)),
}

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=CALLS.values(), ids=CALLS)
def rewrite(request):
    return request.param


@pytest.fixture
def alone(rewrite, tmp_path):
    """The output for an input with no remainder."""
    rewrite(PLAIN, tmp_path / "alone.ntf")
    return (tmp_path / "alone.ntf").read_bytes()


@pytest.mark.parametrize("kind", REMAINDERS)
def test_an_edit_in_place_keeps_the_remainder(rewrite, alone, kind, tmp_path):
    path, remainder = tmp_path / "a.ntf", REMAINDERS[kind][0]
    path.write_bytes(PLAIN + remainder)
    rewrite(path, path.as_uri(), force=True)
    assert path.read_bytes() == alone + remainder


@pytest.mark.parametrize("kind", REMAINDERS)
def test_another_output_lacks_the_remainder_with_a_warning(rewrite, alone, kind, tmp_path):
    remainder, words = REMAINDERS[kind]
    with pytest.warns(ns.NitfWarning, match=words):
        rewrite(PLAIN + remainder, tmp_path / "a.ntf")
    assert (tmp_path / "a.ntf").read_bytes() == alone


@pytest.mark.parametrize("form", ["streamed", "gzip", "open file", "followed", "async"])
def test_every_form_of_a_local_file_keeps_its_remainder(form, tmp_path):
    path = tmp_path / "a.ntf"
    data = (restream(PLAIN) if form == "streamed" else PLAIN) + PLAIN
    path.write_bytes(gzip.compress(data) if form == "gzip" else data)
    if form == "open file":
        if os.name == "nt":
            pytest.skip("Windows does not replace an open file")
        with open(os.open(path, os.O_RDONLY), "rb") as file:  # Nameless, as stdin is.
            ns.finalize(file, path, force=True)
    elif form == "async":
        anyio.run(ns.arun, path, ns.Finalizer(path, force=True))
    else:
        ns.finalize(ns.Link(str(path), follow=form == "followed"), path, force=True)
    assert path.read_bytes() == PLAIN * 2


def test_a_file_is_not_replaced_by_its_second_half(tmp_path):
    (path := tmp_path / "a.ntf").write_bytes(PLAIN * 2)
    with path.open("rb") as file:
        file.seek(len(PLAIN))
        with pytest.raises(ns.UsageError, match="would lose them"):
            ns.finalize(file, path, force=True)
    assert path.read_bytes() == PLAIN * 2


def test_an_object_in_a_store_keeps_its_remainder(tmp_path):
    store, url = fsspec.filesystem("memory"), f"memory://{tmp_path.name}/a.ntf"
    store.pipe(url, PLAIN * 2)
    ns.finalize(url, url, force=True)
    assert store.cat(url) == PLAIN * 2


def test_the_warning_is_given_beside_a_consumer_of_every_file():
    with pytest.warns(ns.NitfWarning, match=FILES):
        ns.run(PLAIN * 2, ns.Finalizer(output := Pipe()), ns.Validator())
    assert output.data == PLAIN


def test_a_socket_that_stays_open_is_not_waited_for():
    sender, receiver = socket.socketpair()
    output = Pipe()
    with receiver, receiver.makefile("rb") as file, sender:
        sender.sendall(PLAIN)
        thread = threading.Thread(target=ns.finalize, args=(file, output))
        thread.start()
        thread.join(30)
        assert not thread.is_alive()
    assert output.data == PLAIN


def test_a_cut_stream_is_kept_for_a_file_url(tmp_path):
    finalizer = ns.Finalizer((tmp_path / "a.ntf").as_uri(), keep_partial=True)
    with pytest.raises(ns.TruncatedError):
        ns.run(PLAIN[:-100], finalizer)
    assert (tmp_path / "a.ntf.partial").read_bytes() == PLAIN[:-100]


def test_a_later_file_is_noticed_although_the_first_ends_with_a_chunk(monkeypatch):
    monkeypatch.setattr("nitfstream.transport.object_store._FIRST_READ", len(PLAIN))
    fsspec.filesystem("memory").pipe("/two-files.ntf", PLAIN * 2)
    for source in ("memory://two-files.ntf", [PLAIN, PLAIN]):
        with pytest.warns(ns.NitfWarning, match=FILES):
            ns.finalize(source, Pipe())


def test_a_command_says_that_it_left_its_input_open(tmp_path):
    command = [sys.executable, "-m", "nitfstream", "finalize", "-", "-o", tmp_path / "a.ntf"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdin.write(PLAIN)
        process.stdin.flush()
        assert b"did not wait for any that may follow" in process.stderr.read()
    assert process.returncode == 0
