"""`every`: the picture of a file that is still arriving, and what becomes of it."""

import io
import time

import numpy as np
import pytest
from PIL import Image

import nitfstream as ns
from tests.support.commands import call
from tests.support.streams import streamed

ARRAY = np.random.default_rng(0).integers(1, 255, (3, 256, 64), dtype="u1")
PASS = streamed(ARRAY, known_height=False, block=32)
HALF = len(PASS) // 2


def wait_for_rows(path, rows):
    """Return the picture once it shows that many true rows."""
    for _ in range(3000):
        if path.exists():
            picture = Image.open(io.BytesIO(path.read_bytes()))
            if np.array_equal(np.asarray(picture)[:rows], ARRAY.transpose(1, 2, 0)[:rows]):
                return picture
        time.sleep(0.01)
    raise AssertionError(f"the picture never showed {rows} rows")


def stalling(path, first, rest):
    yield first
    assert wait_for_rows(path, 64).text == {"Marking": "UNCLASSIFIED", "Warning": "still arriving"}
    yield from rest


@pytest.mark.parametrize("file", [PASS, streamed(ARRAY, block=32)], ids=["unknown", "known"])
def test_rows_show_during_a_stall_and_the_last_picture_is_the_usual_one(file, tmp_path):
    path = tmp_path / "live.png"
    ns.preview(stalling(path, file[:HALF], [file[HALF:]]), path, every=0.01, banners=False)
    ns.preview(file, usual := io.BytesIO(), banners=False)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], usual.getvalue())


@pytest.mark.filterwarnings("ignore::nitfstream.NitfWarning")
@pytest.mark.parametrize("name", ["live.png", "live.partial.png"])
def test_a_cut_leaves_one_picture_which_says_so(name, tmp_path):
    path, options = tmp_path / "live.png", {"every": 0.01, "banners": False}
    source = stalling(path, PASS[:HALF], [])
    with pytest.raises(ns.TruncatedError):
        if name == path.name:
            ns.preview(source, path, **options)
        else:
            ns.run(source, ns.Previewer(path, **options))
    assert list(tmp_path.iterdir()) == [tmp_path / name]
    assert wait_for_rows(tmp_path / name, 64).text["Warning"] == "incomplete or damaged"


def test_a_refusal_removes_the_picture(tmp_path):
    ns.write(secret := io.BytesIO(), ARRAY, fsclas="S", fsclsy="US")
    path = tmp_path / "live.png"
    source = stalling(path, PASS[:HALF], [PASS[HALF:], secret.getvalue()])
    with pytest.raises(ns.MarkingError):
        ns.run(source, ns.Gate(["UNCLASSIFIED"]), ns.Previewer(path, every=0.01, banners=False))
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("every", [0, -1, float("nan"), "2"])
def test_every_is_a_positive_number(every, tmp_path):
    with pytest.raises(ns.UsageError, match="seconds above 0"):
        ns.Previewer(tmp_path / "live.png", every=every)


def test_the_command_takes_every_for_a_file_only(tmp_path):
    call("preview", "-", "-o", tmp_path / "a.png", "--every", 0.01, "--no-banners", stdin=PASS)
    assert wait_for_rows(tmp_path / "a.png", 256).text == {"Marking": "UNCLASSIFIED"}
    with pytest.raises(ns.UsageError, match="needs a local file"):
        ns.preview(PASS, io.BytesIO(), every=1)
