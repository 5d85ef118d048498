"""Damage that shows only after its block was delivered is never passed off as good."""

import numpy as np
import pytest
import xarray

import nitfstream as ns
from tests.support import events_of, of_type
from tests.support.extraction import names, unpack
from tests.support.jpeg import EOI
from tests.support.jpeg_damage import EXPECTED, STREAMS, at_marker, file_of
from tests.support.previews import preview_of

GOOD = {0: "rows 0-151, 160-479 of 480 are good", 2: "rows 0-471 of 480 are good"}

pytestmark = [pytest.mark.parametrize("block", GOOD), pytest.mark.parametrize("masked", [0, 1])]


@pytest.fixture
def file(block, masked):
    streams = list(STREAMS)
    streams[block] = at_marker(18, EOI, 9)(streams[block])
    data = file_of(streams, masked)
    assert not any(each.damaged for each in of_type(events_of(data), ns.Block))
    return data


def test_extract(file, block, tmp_path):
    said = []
    assert not unpack(file, tmp_path, said=said)
    assert names(tmp_path) == ["image-0.partial.tif"]
    assert said[-1].endswith(GOOD[block])


def test_preview(file, block):
    picture, said = preview_of(file)
    assert "Warning" in picture.text
    assert said[-1] == f"image 0: {GOOD[block]}"


def test_xarray(file, block, tmp_path):
    (tmp_path / "a.ntf").write_bytes(file)
    array = xarray.open_dataarray(tmp_path / "a.ntf", engine="nitfstream", chunks={})
    assert np.array_equal(array[:, 160:320], EXPECTED[:, 160:320])
    with pytest.raises(ns.FormatError, match=f"block {block} is damaged"):
        array.compute()
