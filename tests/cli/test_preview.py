import io

import numpy as np
from PIL import Image

from tests.support import image_file, run

FILE = image_file(b"\x10" * 1200 + b"\x20" * 1200, 4, 600, block=(2, 600))


def test_to_stdout_at_a_size():
    result = run("preview", "-", "-o", "-", "--size", 300, stdin=FILE)
    assert (result.returncode, result.stderr) == (0, b"")
    picture = np.asarray(Image.open(io.BytesIO(result.stdout)))
    assert picture.shape == (46, 300, 3)
    assert picture[22:24, 0, 0].tolist() == [0x10, 0x20]


def test_a_cut_file_is_drawn_as_far_as_it_goes(tmp_path):
    result = run("preview", "-", "-o", tmp_path / "a.png", stdin=FILE[:-1])
    assert result.returncode == 1
    assert b"rows 0-2 of 4 are good" in result.stderr
    assert np.asarray(Image.open(tmp_path / "a.png"))[22:26, 0, 0].tolist() == [0x10, 0x10, 0x20, 0]


def test_existing_output_needs_force(tmp_path):
    (tmp_path / "a.png").write_bytes(b"old")
    assert run("preview", "-", "-o", tmp_path / "a.png", stdin=FILE).returncode == 1
    assert (tmp_path / "a.png").read_bytes() == b"old"
    assert run("preview", "-", "-o", tmp_path / "a.png", "--force", stdin=FILE).returncode == 0
    assert Image.open(tmp_path / "a.png").width == 600


def test_a_missing_folder_is_named_before_the_input_is_read(tmp_path):
    result = run("preview", "-", "-o", tmp_path / "none" / "a.png", stdin=b"not NITF")
    assert result.returncode == 1
    assert b"there is no folder" in result.stderr
