"""The bytes of two versions of a local file are never joined."""

import os

import numpy as np
import pytest

import nitfstream
from tests.support.links import scene

PIXELS, FILE = scene(2048, 128)


@pytest.mark.parametrize("call", [nitfstream.parse, nitfstream.tiles])
def test_a_file_that_is_overwritten_where_it_lies_is_refused(tmp_path, call):
    (path := tmp_path / "a.ntf").write_bytes(scene(8192, 512)[1])
    os.utime(path, (1, 1))
    next(results := call(path))
    with path.open("r+b") as file:
        file.seek(-100, os.SEEK_END)
        file.write(bytes(100))
    with pytest.raises(nitfstream.LinkError, match="changed while it was read"):
        sum(1 for _ in results)


def test_a_file_that_only_grows_is_read(tmp_path):
    (path := tmp_path / "a.ntf").write_bytes(FILE)
    first = next(events := nitfstream.parse(path))
    with path.open("ab") as file:
        file.write(FILE)
    assert b"".join(event.raw for event in (first, *events)) == FILE * 2


def test_seeking_puts_a_callers_file_back(tmp_path):
    (path := tmp_path / "a.ntf").write_bytes(b"prefix" + FILE)
    with path.open("rb") as file:
        file.seek(6)
        for row in (2000, 5):
            pixels = nitfstream.read(file, window=(row, 0, 1, 9))
            assert np.array_equal(pixels, PIXELS[:, row : row + 1, :9])
