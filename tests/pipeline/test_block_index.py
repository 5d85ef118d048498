"""An index finds a window's blocks, and serves only the file that it was made from."""

import io
import itertools
import os
import pickle

import numpy as np
import pytest

import nitfstream as ns
from nitfstream.parser.state import Selection
from tests.support import (
    assemble,
    events_of,
    image_file,
    image_subheader,
    jpeg,
    mask_table,
    nitf_file,
)
from tests.support.extraction import blocked, noise, of_unknown_height
from tests.support.links import DRIVERS, Counted, Site, read, scene

ARRAY = noise(1, 64, 64)
IMAGE = (image_subheader(64, 64, block=(32, 32)), blocked(ARRAY, 32, 32))
PIXELS, FILE = scene(1024, 128)
WINDOW = (100, 200, 300, 400)
EXPECTED = PIXELS[:, 100:400, 200:600]


def test_an_index_serves_a_window_of_jpeg(corpus):
    data = (corpus / "jitc-2.1/i_3309a.ntf").read_bytes()
    index = pickle.loads(pickle.dumps(ns.index_blocks(data)))
    source = Counted(data)
    array = ns.read(source, window=(1500, 1500, 100, 100), index=index)
    assert (array == assemble(events_of(data))[:, 1500:1600, 1500:1600]).all()
    assert source.served < len(data) / 8


def test_an_index_of_another_image_is_not_used():
    file = nitf_file(images=[IMAGE, (image_subheader(1, 1, levels=(2, 0)), b"\7")])
    first, second = (ns.index_blocks(file, image) for image in (0, 1))
    assert ns.read(file, index=second).tolist() == [[[7]]]
    with pytest.warns(ns.NitfWarning, match="index is of image 0"):
        assert ns.read(file, image=1, index=first).tolist() == [[[7]]]
    with pytest.warns(ns.NitfWarning, match="index is of image 1"):
        assert np.array_equal(ns.read(file, image=0, index=second), ARRAY)


def test_an_index_warns_of_remapped_values_too():
    file = image_file(bytes(4), 2, 2, tres=b"IOMAPA00006001000")
    with pytest.warns(UserWarning, match="IOMAPA"):
        ns.read(file, index=ns.index_blocks(file))


def test_every_window_of_ragged_band_sequential_blocks():
    array = noise(2, 7, 8)
    file = image_file(blocked(array, 3, 3, "S"), 7, 8, bands=2, imode="S", block=(3, 3))
    index = ns.index_blocks(file)
    for top, bottom in itertools.combinations(range(8), 2):
        for left, right in itertools.combinations((0, 2, 3, 4, 6, 8), 2):
            window = (top, left, bottom - top, right - left)
            found = ns.read(file, window=window, bands=[1], index=index)
            assert np.array_equal(found, array[1:, top:bottom, left:right])


def test_a_lookup_visits_only_the_blocks_of_its_window(monkeypatch):
    index = ns.index_blocks(image_file(bytes(256 * 256), 256, 256, block=(4, 4)))
    visited = []
    monkeypatch.setattr(Selection, "touches", lambda *arguments: not visited.append(arguments[2]))
    list(index.events(Selection.of(0, (99, 102, 2, 3)), ns.Limits()))
    assert visited == [(row, col, 4, 4) for row in (96, 100) for col in (100, 104)]


@pytest.mark.parametrize("window", [(64, 0, 1, 1), (0, 60, 1, 5), (1 << 70, 0, 1 << 70, 1)])
def test_a_window_outside_the_image_is_refused(window):
    file = nitf_file(images=[IMAGE])
    with pytest.raises(ns.UsageError, match="outside the image"):
        ns.read(file, window=window, index=ns.index_blocks(file))


def test_an_index_is_a_small_value():
    file = image_file(bytes(256 * 256), 256, 256, block=(4, 4))
    index = ns.index_blocks(file)
    copy = pickle.loads(pickled := pickle.dumps(index))
    assert isinstance(copy, ns.BlockIndex)
    assert len({index, copy, ns.index_blocks(file + b" ")}) == 2
    assert repr(copy) == f"BlockIndex(image=0, header={index.header!r})"
    assert len(pickled) < 4096 * 100


@pytest.mark.filterwarnings("error")
def test_over_http_a_window_fetches_only_its_blocks():
    with Site(FILE) as site:
        index = ns.index_blocks(site.url)
        site.requests.clear()
        found = ns.read(site.url, window=(900, 900, 9, 9), index=index)
        assert len(site.requests) == 2  # The probe that names the version, and the block.
    assert np.array_equal(found, PIXELS[:, 900:909, 900:909])


@pytest.mark.parametrize("driver", DRIVERS)
def test_an_index_is_of_one_version(driver, tmp_path):
    changed, path, copy = FILE[:-9] + bytes(9), tmp_path / "a.ntf", tmp_path / "copy.ntf"
    copy.write_bytes(FILE)
    path.write_bytes(FILE)
    os.utime(path, (0, 0))
    with Site(FILE) as site:
        sources = (site.url, path, path.as_uri())
        indexes = [pickle.loads(pickle.dumps(ns.index_blocks(each))) for each in sources]
        site.data = changed
        path.write_bytes(changed)
        for source, index in zip(sources, indexes, strict=True):
            assert np.array_equal(read(copy, driver, window=WINDOW, index=index), EXPECTED)
            with pytest.raises(ns.UsageError, match="has changed since"):
                read(source, driver, window=WINDOW, index=index)


def test_an_index_of_a_file_of_another_size_is_refused():
    with pytest.raises(ns.UsageError, match="another file"):
        ns.read(FILE + b" ", index=ns.index_blocks(FILE))


def in_two_shapes():
    data = noise(1, 128, 512).tobytes()
    files = [image_file(data, *shape, block=(64, 64)) for shape in ((128, 512), (512, 128))]
    return *files, np.frombuffer(data, "u1").reshape(16, 64, 64)[3]


def with_two_masks():
    """Only the last records of the tables differ, and they are far from the subheader."""
    data, offsets = noise(1, 4096, 4).tobytes(), list(range(0, 16384, 4))
    swapped = [*offsets[:-2], offsets[-1], offsets[-2]]
    files = [
        image_file(mask_table(order) + data, 128, 128, ic="NM", block=(2, 2))
        for order in (offsets, swapped)
    ]
    return *files, np.frombuffer(data[-8:-4], "u1").reshape(2, 2)


def with_two_jpeg_lengths():
    """The last two blocks change places, so all that comes before them is the same."""
    blocks = [jpeg.pillow(jpeg.scene(rows=128, cols=128, seed=seed)) for seed in range(16)]
    assert len(blocks[-1]) != len(blocks[-2])
    files = [
        jpeg.wrap(b"".join(order), (1, 512, 512), ic="C3", block=(128, 128))
        for order in (blocks, [*blocks[:-2], blocks[-1], blocks[-2]])
    ]
    return *files, jpeg.reference(blocks[-2])[0]


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize(
    ("pair", "window"),
    [
        (in_two_shapes, (64, 64, 64, 64)),
        (with_two_masks, (126, 126, 2, 2)),
        (with_two_jpeg_lengths, (384, 384, 128, 128)),
    ],
)
def test_a_file_of_the_same_size_and_headers_gives_its_own_pixels(pair, window, driver, tmp_path):
    indexed, other, expected = pair()
    assert len(indexed) == len(other)
    (path := tmp_path / "other.ntf").write_bytes(other)
    index = ns.index_blocks(indexed)
    with Site(other) as site:
        for source in (other, io.BytesIO(other), path, site.url):
            with pytest.warns(ns.NitfWarning, match="another file, so the image is read without"):
                found = read(source, driver, window=window, index=index)
            assert np.array_equal(found[0], expected)


def test_a_file_that_differs_only_in_its_trailer_is_another_file():
    array = noise(1, 1000, 30)
    array[:, -1] = 0  # As the fill of the shorter image is.
    indexed, other = of_unknown_height(array), of_unknown_height(array[:, :-1])
    assert len(indexed) == len(other)
    with pytest.warns(ns.NitfWarning, match="another file"):
        ns.read(other, window=(0, 0, 1, 1), index=ns.index_blocks(indexed))


def test_what_is_no_index_is_refused():
    with pytest.raises(ns.UsageError, match="index is a str"):
        ns.read(FILE, index="scene.idx")
