"""`reduce` gives the mean of the pixels that hold data."""

import io

import numpy as np
import pytest
from PIL import Image

import nitfstream as ns
from tests.support import image_file
from tests.support.extraction import blocked, noise


@pytest.mark.parametrize("is_indexed", [False, True])
def test_a_reduced_window_is_the_mean_whatever_the_blocks(is_indexed):
    array = noise(1, 50, 70)
    file = image_file(blocked(array, 15, 22), 50, 70, block=(15, 22))
    index = ns.index_blocks(file) if is_indexed else None
    found = ns.read(file, window=(9, 13, 38, 50), reduce=4, index=index)
    expected = Image.fromarray(array[0, 9:47, 13:63]).reduce(4)
    assert np.abs(found[0].astype(int) - expected).max() <= 1


@pytest.mark.parametrize(("pad", "col", "expected"), [(0, 0, [100, 0, 100]), (10, 1, [10, 10, 11])])
def test_reducing_keeps_pure_colours_and_takes_no_data_for_pad(pad, col, expected):
    pixels = np.uint8([[[200, 0, 9, 11]], [[0, 0, 9, 11]], [[0, 200, 9, 11]]])
    ns.write(file := io.BytesIO(), pixels, compression="NM", pad=pad)
    assert ns.read(file.getvalue(), reduce=2)[:, 0, col].tolist() == expected
