import json
import os

import numpy as np
import pytest
import rasterio
import xarray
from distributed import Client, LocalCluster

import nitfstream as ns
from tests.support import image_file
from tests.support.extraction import blocked, noise, of_unknown_height, stacked
from tests.support.places import model

ARRAY = noise(3, 50, 70, dtype="u2")


def opened(path, **options):
    return xarray.open_dataarray(path, engine="nitfstream", **options)


@pytest.fixture
def path(tmp_path):
    form = {"bands": 3, "nbpp": 16, "imode": "S", "block": (20, 32)}
    (tmp_path / "a.ntf").write_bytes(image_file(blocked(ARRAY, 20, 32, "S"), 50, 70, **form))
    return tmp_path / "a.ntf"


def test_chunks_follow_the_blocks(path):
    array = opened(path, chunks={})
    assert (array.dims, array.dtype) == (("band", "y", "x"), "u2")
    assert array.chunks == ((3,), (20, 20, 10), (32, 32, 6))
    assert array.attrs == {"marking": "UNCLASSIFIED"}
    assert np.array_equal(array, ARRAY)


@pytest.mark.parametrize(
    "key", [np.s_[1, 21, -1], np.s_[::2, 45:3:-4, 30:40:3], np.s_[:, 5:5], np.s_[[2, 0], :, 7]]
)
def test_indexing(path, key):
    assert np.array_equal(opened(path)[key].values, ARRAY[key])


def test_height_that_comes_last(tmp_path):
    array = noise(1, 100, 30)
    (tmp_path / "a.ntf").write_bytes(of_unknown_height(array))
    assert np.array_equal(xarray.open_dataarray(tmp_path / "a.ntf", chunks={}), array)


def test_pixels_are_fetched_late(path):
    array = opened(path, chunks={})
    path.write_bytes(path.read_bytes()[:-10])
    with pytest.raises(ns.UsageError, match="another file"):
        array.compute()


def test_a_replacement_with_the_same_size_and_time_is_refused(path):
    array, before = opened(path, chunks={}), path.stat()
    form = {"bands": 3, "nbpp": 16, "imode": "B", "block": (20, 32)}
    path.write_bytes(image_file(blocked(ARRAY, 20, 32, "B"), 50, 70, **form))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size
    with pytest.raises(ns.UsageError, match="another file"):
        array.compute()


def test_an_open_file_is_refused(path):
    with path.open("rb") as file, pytest.raises(ns.UsageError, match="cannot share an open file"):
        opened(file)


def test_coordinates_are_gdals_pixel_centres(corpus):
    array = opened(corpus / "field/autzen-utm10.ntf")
    with rasterio.open(corpus / "field/autzen-utm10.ntf") as dataset:
        assert (array.x[9], array.y[5]) == pytest.approx(dataset.xy(5, 9), abs=1e-9)
        assert array.crs == dataset.crs


def test_two_worker_processes(corpus, tmp_path):
    names = [
        "jitc-2.1/v_3301f.ntf",
        "jitc-2.1/ns3301j.nsf",
        "field/WithBE.ntf",
        "field/bug3337.ntf",
    ]
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster),
    ):
        for name in names:
            assert np.array_equal(
                opened(corpus / name, chunks={}).compute(), ns.read(corpus / name)
            )


def test_longitudes_run_on_across_the_antimeridian(corpus):
    assert opened(corpus / "jitc-2.1/i_3004g.ntf").x[[0, -1]].values == pytest.approx([160, 200])


def test_model_control_points_and_no_data(tmp_path):
    corners = [(10, 20), (10, 21), (9, 21.5), (9, 20)]
    ns.write(tmp_path / "a.ntf", ARRAY, corners=corners, rpc=model(), compression="NM", pad=7)
    array = opened(tmp_path / "a.ntf")
    assert (json.loads(array.rpc), array.crs) == (model(), "EPSG:4326")
    assert json.loads(array.gcps)[2] == {"col": 69.5, "row": 49.5, "x": 21.5, "y": 9}
    assert (array.attrs["_FillValue"], array.dtype) == (7, "u2")


def test_join_and_reading_after_a_close(tmp_path):
    (tmp_path / "a.ntf").write_bytes(stacked(ARRAY, 20, block=32))
    assert opened(tmp_path / "a.ntf").shape == (3, 20, 70)
    with opened(tmp_path / "a.ntf", join=True, chunks={}) as array:
        assert array.chunks == ((3,), (20, 20, 10), (32, 32, 6))
        assert np.array_equal(array, ARRAY)
    assert np.array_equal(array[:, 15:45], ARRAY[:, 15:45])
