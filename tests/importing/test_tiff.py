"""A TIFF goes through `pack`, and GDAL reads the result."""

import numpy as np
import pytest
import rasterio
import tifffile
from rasterio.transform import Affine, xy

import nitfstream as ns
from tests.support import run

PIXELS = np.random.default_rng(3).integers(0, 256, (1, 40, 60), "u1")


@pytest.mark.parametrize(
    ("epsg", "transform"),
    [
        (4326, Affine(0.01, 0, -84.505, 0, -0.01, 39.805)),
        (32617, Affine(30, 0, 500_000, 0, -30, 4_400_000)),
        (32733, Affine(24, 18, 300_000, 18, -24, 7_000_000)),
    ],
)
def test_the_nitf_lies_where_the_geotiff_did(tmp_path, epsg, transform):
    form = {"width": 60, "height": 40, "count": 1, "dtype": "uint8"}
    with rasterio.open(tmp_path / "a.tif", "w", crs=epsg, transform=transform, **form) as made:
        made.write(PIXELS)
    assert run("pack", "a.tif", "-o", "a.ntf", cwd=tmp_path).returncode == 0
    assert ns.validate(tmp_path / "a.ntf") == []
    with rasterio.open(tmp_path / "a.ntf") as packed:
        assert np.array_equal(packed.read(), PIXELS)
        assert packed.crs.to_epsg() == epsg
        corners = [0, 0, 39, 39], [0, 59, 59, 0]
        error = np.subtract(xy(packed.transform, *corners), xy(transform, *corners))
        assert np.abs(error).max() < 0.05 * transform.a


@pytest.mark.parametrize(("values", "shown"), [([False, True], [255, 0]), ([0, 55], [255, 200])])
def test_white_stays_white_where_it_is_0(tmp_path, values, shown):
    array = np.array([values], bool if values[1] is True else "u1")
    tifffile.imwrite(tmp_path / "a.tif", array, photometric="miniswhite")
    assert run("pack", "a.tif", "-o", "a.ntf", cwd=tmp_path).returncode == 0
    with rasterio.open(tmp_path / "a.ntf") as packed:
        assert packed.read(1)[0].tolist() == values
        assert [packed.colormap(1)[value][0] for value in values] == shown
