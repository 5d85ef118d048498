"""The rules for the files that `extract` and `preview` make: one writer, safe replacing, stores."""

import errno
import io
import os
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile

import nitfstream as ns
from nitfstream.export import cog
from nitfstream.raster.tile_file import TileFile
from tests.support import run
from tests.support.stores import s3_options, s3_server

PIXELS = np.random.default_rng(0).integers(1, 255, (1, 1536, 128), dtype="uint8")


def scene(pixels=PIXELS, texts=()):
    with ns.Writer(file := io.BytesIO(), images=1, texts=len(texts)) as writer:
        _, rows, cols = pixels.shape
        with writer.image(rows=rows, cols=cols, dtype="uint8", block=(64, cols)) as image:
            image.write_rows(pixels)
        for text in texts:
            writer.text(text)
    return file.getvalue()


def flat(value, **options):
    return scene(np.full((1, 128, 64), value, "uint8"), **options)


def meanwhile(data, at, action):
    yield data[:at]
    action()
    yield data[at:]


def refuse_at_the_end(event):
    if isinstance(event, ns.FileEnd):
        raise PermissionError("refused")


@pytest.fixture
def store():
    files = pytest.importorskip("fsspec").filesystem("memory")
    yield files
    if files.exists("/scenes"):
        files.rm("/scenes", recursive=True)


def test_the_slower_of_two_extracts_is_refused_and_mixes_nothing(tmp_path):
    slow = meanwhile(flat(1), 6000, lambda: ns.extract(flat(2), tmp_path, format="npy"))
    with pytest.raises(FileExistsError, match=r"image-0\.npy exists"):
        ns.extract(slow, tmp_path, format="npy")
    assert (np.load(tmp_path / "image-0.npy") == 2).all()
    assert (np.load(tmp_path / "image-0.partial.npy") == 1).all()


def test_a_file_that_another_writer_has_replaced_is_not_renamed(tmp_path):
    def replace_and_refuse(event):
        if isinstance(event, ns.FileEnd):
            ns.extract(flat(2), tmp_path, format="npy", force=True)
            raise PermissionError("refused")

    with pytest.raises(PermissionError):
        ns.run(flat(1), ns.Extractor(tmp_path, format="npy"), replace_and_refuse)
    assert os.listdir(tmp_path) == ["image-0.npy"]
    assert (np.load(tmp_path / "image-0.npy") == 2).all()


def test_a_forced_run_that_is_stopped_keeps_the_old_output(tmp_path):
    ns.extract(flat(1), tmp_path, format="npy")
    with pytest.raises(PermissionError):
        ns.run(flat(2), ns.Extractor(tmp_path, format="npy", force=True), refuse_at_the_end)
    assert (np.load(tmp_path / "image-0.npy") == 1).all()
    ns.extract(flat(3), tmp_path, format="npy", force=True)
    assert os.listdir(tmp_path) == ["image-0.npy"]
    assert (np.load(tmp_path / "image-0.npy") == 3).all()


def test_a_replacement_is_synced_before_its_one_rename(tmp_path, monkeypatch):
    (path,) = ns.extract(flat(1), tmp_path)
    steps, replace = [], os.replace
    monkeypatch.setattr("nitfstream.transport.atomic.sync_to_disk", lambda _: steps.append("sync"))
    monkeypatch.setattr(os, "replace", lambda *a: (steps.append(path.exists()), replace(*a)))
    ns.extract(flat(2), tmp_path, force=True)
    assert steps == ["sync", True]


def test_outputs_of_an_earlier_run_are_named(tmp_path):
    ns.extract(flat(1, texts=["old"]) + flat(1), tmp_path)
    (tmp_path / "notes.txt").touch()
    with pytest.warns(ns.NitfWarning) as caught:
        ns.extract(flat(2), tmp_path, force=True)
    assert [str(each.message) for each in caught] == [
        f"{tmp_path} also holds {name} from an earlier run" for name in ("text-0.txt", "file-1")
    ]


@pytest.mark.parametrize("image_format", ["tif", "cog", "npy", "png"])
@pytest.mark.parametrize("url", ["memory://scenes/a", ns.Link("memory://scenes/a/")])
def test_a_store_gets_the_same_files_as_a_folder(store, tmp_path, monkeypatch, image_format, url):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    data = scene(texts=["note"]) + flat(1)
    names = ns.extract(data, url, format=image_format)
    assert os.listdir() == []
    local = ns.extract(data, tmp_path.as_uri(), format=image_format)
    assert local == [tmp_path / name for name in names]
    assert {f"/scenes/a/{name.as_posix()}": name.read_bytes() for name in names} == {
        name: store.cat(name) for name in store.find("/scenes")
    }
    assert len(names) == 3
    with pytest.raises(FileExistsError):
        ns.extract(data, url, format=image_format)


def test_a_store_gets_only_partial_names_from_a_stopped_run(store):
    with pytest.raises(PermissionError):
        ns.run(flat(1), ns.Extractor("memory://scenes"), refuse_at_the_end)
    assert store.find("/scenes") == ["/scenes/image-0.partial.tif"]


def test_a_file_that_the_store_does_not_take_is_kept(store, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    slow = meanwhile(flat(1), 6000, lambda: store.pipe("/scenes/image-0.npy", b"theirs"))
    with pytest.raises(FileExistsError), pytest.warns(ns.NitfWarning, match="kept as") as caught:
        ns.extract(slow, "memory://scenes", format="npy")
    assert store.cat("/scenes/image-0.npy") == b"theirs"
    assert (np.load(str(caught[0].message).partition("kept as ")[2]) == 1).all()


def test_a_sink_that_holds_no_files_is_refused():
    with pytest.raises(ns.UsageError, match="expected a folder"):
        ns.Extractor(io.BytesIO())


@pytest.mark.parametrize("call", [2, 3])
@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
@pytest.mark.parametrize(
    ("image_format", "owner", "method"),
    [("npy", TileFile, "_write"), ("tif", TileFile, "_write"), ("cog", cog._TileStore, "_submit")],
)
def test_good_rows_are_those_that_reached_the_file(
    tmp_path, monkeypatch, image_format, owner, method, error, call
):
    calls, original = iter(range(1, 1000)), getattr(owner, method)

    def fail_once(*arguments):
        if next(calls) == call:
            raise error
        original(*arguments)

    monkeypatch.setattr(owner, method, fail_once)
    pixels = np.tile(PIXELS, 4)
    with warnings.catch_warnings(record=True) as caught, pytest.raises(type(error)):
        warnings.simplefilter("always")
        ns.extract(scene(pixels), tmp_path, format=image_format)
    (path,) = tmp_path.iterdir()
    assert "partial" in path.name
    good = int(re.search(r"rows 0-(\d+) of 1536 are good", str(caught[0].message))[1]) + 1
    stored = np.load(path)[0] if image_format == "npy" else tifffile.imread(path)
    assert np.array_equal(stored[:good], pixels[0, :good])
    assert not stored[good].any()


def test_no_row_is_called_good_in_a_file_that_could_not_be_finished(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left")

    monkeypatch.setattr("nitfstream.export.tiff.write_directory", fail)
    with (
        pytest.raises(OSError, match=r"image-0\.tif"),
        pytest.warns(ns.NitfWarning, match="could not be finished"),
    ):
        ns.extract(scene(), tmp_path)
    assert os.listdir(tmp_path) == ["image-0.partial.tif"]


@pytest.mark.parametrize("spell", [str, Path.as_uri, ns.Link])
def test_no_output_replaces_the_input(tmp_path, spell):
    (path := tmp_path / "text-0.txt").write_bytes(data := flat(1, texts=["note"]))
    with pytest.raises(ns.UsageError, match="is the input"):
        ns.preview(path, spell(path), force=True)
    with pytest.raises(ns.UsageError, match="is the input"):
        ns.extract(path, spell(tmp_path), force=True)
    assert path.read_bytes() == data


@pytest.mark.parametrize("stem", ["thumb", "t" * 245], ids=["short", "249 bytes"])
@pytest.mark.filterwarnings("ignore:image 0")
def test_a_cut_preview_keeps_the_good_picture(tmp_path, monkeypatch, stem):
    monkeypatch.chdir(tmp_path)
    ns.preview(scene(), path := Path(f"{stem}.png"))
    good = path.read_bytes()
    with pytest.raises(ns.TruncatedError), pytest.warns(ns.NitfWarning, match="is kept"):
        ns.preview(scene()[:50_000], path, force=True)
    assert path.read_bytes() == good
    assert len(list(tmp_path.glob("*.partial.png"))) == 1
    with pytest.warns(ns.NitfWarning, match=r"partial\.png is left from an earlier run"):
        ns.preview(scene(), path, force=True)


def test_a_picture_that_appears_during_a_preview_stays(tmp_path):
    path = tmp_path / "thumb.png"
    with pytest.raises(FileExistsError):
        ns.preview(meanwhile(flat(1), 6000, lambda: path.write_bytes(b"theirs")), path)
    assert path.read_bytes() == b"theirs"


def test_receive_refuses_a_url_as_its_folder(tmp_path):
    result = run("receive", "-o", "memory://scenes", cwd=tmp_path)
    assert (result.returncode, os.listdir(tmp_path)) == (2, [])
    assert b"local folder" in result.stderr


def test_a_cog_goes_to_s3():
    with s3_server() as (port, files):
        ns.extract(
            scene(), ns.Link("s3://scenes/a", storage_options=s3_options(port)), format="cog"
        )
        files.invalidate_cache()
        assert files.find("scenes") == ["scenes/a/image-0.tif"]
        data = files.cat("scenes/a/image-0.tif")
    assert np.array_equal(tifffile.imread(io.BytesIO(data)), PIXELS[0])
