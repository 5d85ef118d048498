"""A file gets its name in one step, and only if that destroys nothing."""

import errno
import os
import stat

import pytest

import nitfstream
from nitfstream.transport import atomic
from nitfstream.transport.atomic import AtomicFile
from tests.support.links import scene


@pytest.mark.parametrize("has_links", [True, False])
def test_the_second_of_two_writers_is_refused(tmp_path, monkeypatch, has_links):
    def refuse(*_):
        raise OSError(errno.EPERM, "no hard links")

    if not has_links:
        monkeypatch.setattr(os, "link", refuse)
    with AtomicFile(tmp_path / "a") as first, AtomicFile(tmp_path / "a") as second:
        first.file.write(b"first")
        second.file.write(b"second")
        first.commit()
        with pytest.raises(FileExistsError, match="--force"):
            second.commit()
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"a": b"first"}


def test_a_file_is_synced_before_it_replaces_another(tmp_path, monkeypatch):
    (path := tmp_path / "a").write_bytes(b"old")
    seen = []
    monkeypatch.setattr(atomic, "sync_to_disk", lambda fd: seen.append(path.read_bytes()))
    with AtomicFile(path, force=True) as output:
        output.file.write(b"new")
        output.commit()
    assert (seen, path.read_bytes()) == ([b"old"], b"new")


@pytest.mark.skipif(os.name != "posix", reason="Windows has no modes and owners of this kind")
def test_a_replaced_file_keeps_its_mode_and_owner(tmp_path):
    (path := tmp_path / "a").write_bytes(b"old")
    path.chmod(0o640)
    if os.geteuid() == 0:
        os.chown(path, 1234, 5678)
    old = path.stat()
    nitfstream.write(path, [[1.0]])
    new = path.stat()
    assert (stat.S_IMODE(new.st_mode), new.st_uid, new.st_gid) == (0o640, old.st_uid, old.st_gid)


@pytest.mark.parametrize("stem", ["n" * 251, "é" * 125])
def test_the_longest_legal_name_is_written(tmp_path, stem):
    nitfstream.write(tmp_path / f"{stem}.ntf", [[1.0]])
    assert [path.stem for path in tmp_path.iterdir()] == [stem]


def test_an_error_from_the_disk_names_the_output(tmp_path):
    with AtomicFile(tmp_path / "a") as output, open(os.devnull, "rb") as unwritable:
        os.dup2(unwritable.fileno(), output.file.fileno())
        with pytest.raises(OSError) as raised:
            output.file.write(b"new")
    assert raised.value.filename == str(tmp_path / "a")


def test_a_name_taken_during_the_transfer_costs_neither_file(tmp_path):
    def chunks():
        yield file[:1000]
        path.write_bytes(b"another's")
        yield file[1000:]

    file, path = scene()[1], tmp_path / "a.ntf"
    with pytest.raises(FileExistsError):
        nitfstream.run(chunks(), nitfstream.Finalizer(path, keep_partial=True))
    assert (path.read_bytes(), (tmp_path / "a.ntf.partial").read_bytes()) == (b"another's", file)
