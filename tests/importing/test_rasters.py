import numpy as np
import pytest
import rasterio
from PIL import Image

import nitfstream as ns
from nitfstream.importing import rasters
from nitfstream.importing.rasters import open_raster

ARRAY = np.random.default_rng(2).integers(0, 65536, (3, 70, 50)).astype("u2")


@pytest.fixture(autouse=True)
def thin_strips(monkeypatch):
    monkeypatch.setattr(rasters, "_STRIP_BYTES", 4000)


def load(path):
    with open_raster(path) as raster:
        strips = list(raster.strips())
    array = np.concatenate(strips, axis=1)
    assert array.shape == (raster.bands, raster.rows, raster.cols)
    assert all(strip.dtype == raster.dtype and strip.dtype.isnative for strip in strips)
    return array


def save(path, array, driver="GTiff", **options):
    form = dict(zip(("count", "height", "width"), array.shape, strict=True))
    with rasterio.open(path, "w", driver, dtype=array.dtype, **form, **options) as made:
        made.write(array)
    return path


@pytest.mark.parametrize(
    "array", [ARRAY, ARRAY[0], ARRAY.astype(">f4"), np.asfortranarray(ARRAY), ARRAY[0].T]
)
def test_npy(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    assert np.array_equal(load(tmp_path / "a.npy"), array.reshape(-1, *array.shape[-2:]))


@pytest.mark.parametrize("interleave", ["pixel", "band"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"endianness": "big"},
        {"compress": "lzw", "predictor": 2, "blockysize": 16},
        {"tiled": True, "blockxsize": 32, "blockysize": 16},
        {"tiled": True, "blockxsize": 16, "blockysize": 32, "compress": "deflate"},
    ],
)
def test_tiff(tmp_path, interleave, options):
    assert np.array_equal(
        load(save(tmp_path / "a", ARRAY, interleave=interleave, **options)), ARRAY
    )


@pytest.mark.parametrize("options", [{}, {"nodata": 7}])
@pytest.mark.parametrize("array", [ARRAY, ARRAY[:1].astype("u1")])
def test_png(tmp_path, array, options):
    assert np.array_equal(load(save(tmp_path / "a", array, "PNG", **options)), array)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_palette(tmp_path, name):
    indices, colours = ARRAY[:1].astype("u1"), ARRAY.ravel()[:768].astype("u1")
    image = Image.fromarray(indices[0])
    image.putpalette(colours.tobytes())
    image.save(tmp_path / name)
    assert np.array_equal(load(tmp_path / name), indices)
    with open_raster(tmp_path / name) as raster:
        assert np.array_equal(raster.lut, colours.reshape(256, 3))


@pytest.mark.parametrize("keep", [0, 9, 3000])
@pytest.mark.parametrize("kind", ["npy", "GTiff", "PNG"])
def test_a_cut_file_is_a_nitf_error(tmp_path, kind, keep):
    path = tmp_path / "a.npy"
    np.save(path, ARRAY) if kind == "npy" else save(path, ARRAY, kind)
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(ns.NitfError, match="the input"):
        load(path)
