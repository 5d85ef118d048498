import io

import numpy as np
import pytest
from PIL import Image

import nitfstream as ns
from nitfstream.pipeline import events
from tests.support import (
    SECURITY,
    gdal_read,
    image_file,
    image_subheader,
    mask_table,
    nitf_file,
)
from tests.support.extraction import blocked, noise, of_unknown_height
from tests.support.previews import BANNER, preview_of, scene


def flat(value, rows, cols, **form):
    return image_subheader(rows, cols, **form), bytes([value]) * (rows * cols)


def on_blue(file):
    return file[:297] + b"\0\0\xff" + file[300:]


def test_attachment_display_level_and_background():
    images = [
        flat(30, 10, 10, levels=(3, 2), location=(-5, 15)),
        flat(20, 20, 20, levels=(2, 1), location=(10, 10)),
        flat(10, 40, 200, levels=(1, 0), location=(2, 4)),
    ]
    expected = np.zeros((42, 204, 3))
    expected[..., 2] = 255
    expected[2:, 4:], expected[12:32, 14:34], expected[7:17, 29:39] = 10, 20, 30
    assert np.array_equal(scene(on_blue(nitf_file(images=images))), expected)


@pytest.mark.parametrize("imode", "BS")
def test_pad_pixels_and_absent_blocks_show_what_is_below(imode):
    array = noise(3, 4, 100)
    array[:, 0], array[1, 1] = 7, 7
    offsets = [0, None] if imode == "B" else [0, None, 400, None, 800, None]
    data = mask_table(offsets, pad=b"\7", pad_bits=8) + array.tobytes()
    file = image_file(data, 4, 200, bands=3, irep="RGB", imode=imode, ic="NM", block=(4, 100))
    expected = np.zeros((4, 200, 3)) + np.array([0, 0, 255])
    expected[1:, :100] = np.moveaxis(array, 0, 2)[1:]
    assert np.array_equal(scene(on_blue(file)), expected)


@pytest.mark.parametrize("imode", "BS")
def test_reduction_is_the_mean_whatever_the_blocks(imode):
    array = noise(3, 299, 598)
    data = blocked(array, 50, 70, imode)
    file = image_file(data, 299, 598, bands=3, irep="RGB", imode=imode, block=(50, 70))
    expected = Image.fromarray(np.moveaxis(array, 0, 2)).reduce(3)
    assert np.abs(scene(file, 200).astype(int) - expected).max() <= 1


def test_height_that_comes_last():
    array = noise(1, 1600, 800)
    expected = Image.fromarray(array[0]).reduce(4)
    assert np.abs(scene(of_unknown_height(array), 400)[..., 0].astype(int) - expected).max() <= 1


def test_many_images_are_kept_coarser(monkeypatch):
    monkeypatch.setattr("nitfstream.export.scene._KEPT_BYTES", 10_000)
    images = [flat(n, 10, 200, levels=(n + 1, 0), location=(10 * n, 0)) for n in range(9)]
    assert scene(nitf_file(images=images))[::10, 0, 0].tolist() == list(range(9))


def test_the_segments_of_one_deep_image_share_a_stretch():
    images = [
        (image_subheader(1, 200, nbpp=16, levels=(n + 1, n), location=(min(n, 1), 0)), data * 200)
        for n, data in enumerate([b"\1\0", b"\2\0", b"\4\0"])
    ]
    assert scene(nitf_file(images=images))[:, 0, 0].tolist() == [0, 85, 255]


def test_five_overlaid_images(corpus):
    data = (corpus / "jitc-2.0/U_1122A.NTF").read_bytes()
    expected = gdal_read(data, 0)[0]
    for row in (50, 450):
        for col in (50, 450):
            expected[row : row + 191, col : col + 231] = gdal_read(data, 1)[0]
    drawn = scene(data)[..., 0].copy()
    metadata = ns.read_metadata(data)
    for segment in metadata.segments:
        if segment.kind in ("symbol", "label"):
            row, col = metadata.position(segment)
            if segment.kind == "symbol" and segment.header.stype == "C":
                row, col = row + 35, col + 50  # Its one text stands on (50, 50).
            for picture in (drawn, expected):
                picture[row : row + 18, col : col + 35] = 0
    assert np.array_equal(drawn, expected)
    assert preview_of(data)[1] == []


def test_the_banner_shows_the_highest_classification():
    subheader, data = flat(0, 1, 300)
    plain = preview_of(nitf_file(images=[(subheader, data)]))[0]
    secret = subheader.replace(SECURITY, b"S" + SECURITY[1:])
    marked = preview_of(nitf_file(images=[(secret, data)]))[0]
    assert (plain.getpixel((0, 0)), marked.getpixel((0, 0))) == ((0, 122, 51), (200, 16, 46))
    lettering = [(np.asarray(image)[:BANNER] > 220).all(axis=2).sum() for image in (plain, marked)]
    assert lettering[0] > lettering[1] > 0


def test_nodisply_is_drawn_only_when_alone():
    hidden, other = flat(9, 1, 200, irep="NODISPLY", levels=(2, 0)), flat(5, 1, 200)
    assert scene(nitf_file(images=[hidden]))[0, 0, 0] == 9
    assert scene(nitf_file(images=[other, hidden]))[0, 0, 0] == 5


def test_a_speck_is_enlarged():
    found = scene(image_file([10, 20, 30, 40, 50, 60], 2, 3))[..., 0]
    assert np.array_equal(found, np.kron([[10, 20, 30], [40, 50, 60]], np.ones((42, 42))))
    assert scene(image_file([7], 1, 1), 16).shape == (16, 16, 3)


def test_the_background_of_late_nitf_20():
    sink = io.BytesIO()
    ns.write(sink, np.zeros((9, 9), "u1"), version="2.0", iloc=(5, 5))
    assert tuple(scene(on_blue(sink.getvalue()))[0, 0]) == (0, 0, 255)


def test_without_banners_the_marking_is_in_the_text():
    subheader, data = flat(0, 20, 30)
    file = nitf_file(images=[(subheader.replace(SECURITY, b"S" + SECURITY[1:]), data)])
    picture, _ = preview_of(file, banners=False)
    assert (picture.size, picture.text) == ((30, 20), {"Marking": "SECRET"})
    assert preview_of(file[:-99], banners=False)[0].text["Warning"] == "incomplete or damaged"


@pytest.mark.parametrize("name", ["thumb.jpg", "THUMB.JPEG"])
def test_a_target_named_jpg_is_a_jpeg(tmp_path, name):
    ns.preview(nitf_file(images=[flat(99, 20, 30)]), tmp_path / name, banners=False)
    with Image.open(tmp_path / name) as picture:
        assert (picture.format, picture.info["comment"]) == ("JPEG", b"UNCLASSIFIED")
        assert picture.getpixel((5, 5)) == (99, 99, 99)


def test_an_image_with_no_width_is_reported():
    subheader = image_subheader(7, 9).replace(b"00000009INT", b"        INT")
    picture, (*_, error) = preview_of(nitf_file(images=[(subheader, bytes(63))]))
    assert "Warning" in picture.text
    assert "NCOLS" in error


@pytest.mark.parametrize(("bands", "block"), [(1, 1024), (1, 128), (3, 200), (3, 100)])
def test_a_jpeg_that_is_decoded_smaller_looks_like_its_pixels(bands, block):
    rows, cols = np.mgrid[:1024, :2048]
    waves = [128 + 100 * np.sin(rows / (50 + 20 * n)) * np.cos(cols / 90) for n in range(bands)]
    ns.write(coded := io.BytesIO(), np.array(waves, "u1"), compression="C3", block=block)
    ns.write(raw := io.BytesIO(), ns.read(coded.getvalue()))
    (small, said), (full, _) = (preview_of(each.getvalue(), 128) for each in (coded, raw))
    assert not said
    assert np.abs(np.asarray(small, int) - np.asarray(full, int)).mean() < 1.5


def test_a_jpeg_that_is_decoded_smaller_is_still_shared_among_the_threads(monkeypatch):
    ns.write(coded := io.BytesIO(), np.zeros((4096, 4096), "u1"), compression="C3", block=1024)
    batches, decode = [], events._decode
    monkeypatch.setattr(events, "_decode", lambda blocks: batches.append(decode(blocks)))
    preview_of(coded.getvalue(), 128)
    assert len(batches) >= 4
