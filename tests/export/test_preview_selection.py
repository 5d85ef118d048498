"""A preview of one image, window or choice of bands, with a chosen stretch."""

import io

import numpy as np
import pytest
from PIL import Image

import nitfstream as ns
from tests.support import chunks, run
from tests.support.extraction import noise

COLOURS = noise(3, 40, 60)
RAMP = np.arange(10_000, dtype="u2").reshape(100, 100)


def written(pixels, **options):
    ns.write(file := io.BytesIO(), pixels, **options)
    return file.getvalue()


def picture(source, **options):
    ns.preview(source, target := io.BytesIO(), banners=False, **options)
    return np.asarray(Image.open(target)).transpose(2, 0, 1)


@pytest.mark.parametrize("cut", [bytes, chunks])
def test_one_image_fills_the_picture_wherever_it_is_placed(cut):
    with ns.Writer(file := io.BytesIO(), images=2) as writer:
        for pixels, place in ((255 - COLOURS, (0, 0)), (COLOURS, (25, 70))):
            with writer.image(rows=40, cols=60, bands=3, dtype="u1", iloc=place, block=16) as image:
                image.write_rows(pixels)
    data, window = file.getvalue(), (5, 20, 30, 17)
    assert np.array_equal(picture(cut(data), image=1), COLOURS)
    assert np.array_equal(picture(cut(data), image=1, window=window), COLOURS[:, 5:35, 20:37])
    assert np.array_equal(picture(cut(data), window=window), 255 - COLOURS[:, 5:35, 20:37])


@pytest.mark.parametrize("bands", [[2, 0, 1], [1], [0, 0, 2]])
@pytest.mark.parametrize("imode", ["P", "S"])
def test_bands_are_shown_in_the_order_given(bands, imode):
    expected = np.broadcast_to(COLOURS[bands], COLOURS.shape)
    assert np.array_equal(picture(written(COLOURS, imode=imode, block=16), bands=bands), expected)


@pytest.mark.parametrize("compression", ["NC", "C3", "C8"])
@pytest.mark.parametrize(("window", "step"), [((300, 500, 64, 48), 1), ((256, 512, 256, 512), 8)])
def test_a_window_is_reduced_only_as_far_as_its_own_size_needs(compression, window, step):
    rows, cols = np.mgrid[:1024, :1024]
    waves = (128 + 60 * np.sin(rows / 40) + 60 * np.sin(cols / 50)).astype("u1")
    row, col, height, width = window
    part = waves[row : row + height, col : col + width]
    expected = part.reshape(height // step, step, -1, step).mean(axis=(1, 3))
    found = picture(written(waves, compression=compression, block=256), window=window, size=64)
    assert found.shape[1:] == expected.shape
    assert np.abs(found[0] - expected).mean() < 2 + step / 2


@pytest.mark.parametrize("pixels", [RAMP, (RAMP // 100).astype("u1")], ids=["16 bits", "8 bits"])
def test_percentiles_become_black_and_white(pixels):
    low, high = np.percentile(pixels, (10, 60))
    expected = np.clip((pixels - low) / (high - low), 0, 1) * 255
    assert np.abs(picture(written(pixels), stretch=(10, 60))[0] - expected).max() < 0.51


def test_a_logarithmic_scale_brightens_a_dark_image():
    file = written((RAMP / 10_000) ** 8)
    linear, logarithmic = (np.median(picture(file, stretch=it)) for it in ((0.5, 99.5), "log"))
    assert linear < 5 < 80 < logarithmic


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"image": 1}, "no image 1"),
        ({"window": (0, 0, 41, 9)}, "outside the image"),
        ({"bands": [3]}, "no band 3"),
        ({"bands": [0, 1]}, "expected one band"),
        *(({"stretch": it}, "stretch is") for it in ("19", (98, 2), (0, 101), 5, (1, 2, 3))),
    ],
)
def test_an_impossible_choice_leaves_no_picture(tmp_path, options, message):
    with pytest.raises(ns.UsageError, match=message):
        ns.preview(written(COLOURS), tmp_path / "a.png", **options)
    assert not list(tmp_path.iterdir())


def test_a_previewer_cuts_for_itself_beside_other_consumers(tmp_path):
    previewer = ns.Previewer(tmp_path / "a.png", window=(5, 9, 20, 30), bands=[1], banners=False)
    ns.run(written(COLOURS, block=16), previewer, ns.Extractor(tmp_path, format="npy"))
    assert np.array_equal(
        np.asarray(Image.open(tmp_path / "a.png"))[..., 0], COLOURS[1, 5:25, 9:39]
    )
    assert np.array_equal(np.load(tmp_path / "image-0.npy"), COLOURS)


def test_the_command_has_the_same_options(tmp_path):
    data = written(COLOURS)
    options = "--image", "0", "--window", "5,9,20,30", "--band", "2,1,0", "--stretch", "2,98"
    run("preview", "-", "-o", "a.png", "--no-banners", *options, stdin=data, cwd=tmp_path)
    expected = picture(data, window=(5, 9, 20, 30), bands=[2, 1, 0], stretch=(2, 98))
    assert np.array_equal(np.asarray(Image.open(tmp_path / "a.png")).transpose(2, 0, 1), expected)
