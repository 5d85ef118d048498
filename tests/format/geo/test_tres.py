import pickle

import numpy as np
import pytest
from rasterio.warp import transform as reproject

import nitfstream
from nitfstream.format.geo import crs as systems
from nitfstream.format.header import georeference_of
from nitfstream.format.window import Window
from tests.support.places import (
    CHIP_CORNERS,
    GEOREFERENCED,
    gdal_place,
    header_of,
    ichipb,
    in_gdal,
    model,
    pixels_apart,
    placed,
    placed_by_blocka,
    seen_through,
    tre,
)


def with_model(extra=b""):
    return header_of(placed(tres=bytes(nitfstream.Tre.from_fields("RPC00B", **model())) + extra))


@pytest.mark.parametrize("name", GEOREFERENCED)
def test_an_image_lies_where_gdal_puts_it(corpus, name):
    header = header_of(corpus / name)
    with in_gdal((corpus / name).read_bytes()) as theirs:
        ours = header.crs, header.transform
        assert pixels_apart(ours, gdal_place(theirs), *theirs.shape) < 0.02
    assert pickle.loads(pickle.dumps(header)).transform == header.transform


def test_blocka_places_an_image_more_exactly_than_igeolo():
    header = header_of(file := placed_by_blocka())
    ours = header.crs, header.transform
    with in_gdal(file) as theirs, in_gdal(placed("G", header.igeolo)) as coarse:
        assert pixels_apart(ours, gdal_place(theirs)) < 0.02
        assert pixels_apart(ours, gdal_place(coarse)) > 2


@pytest.mark.parametrize(
    ("igeolo", "left", "width"),
    [
        ("+10.000+179.005+10.000-179.005+09.010-179.005+09.010+179.005", 179, 0.01),
        ("+10.000-179.100+10.000+179.100+09.010+179.100+09.010-179.100", -180, 1.8),
    ],
)
def test_longitudes_run_eastwards_across_180_degrees_and_round_the_world(igeolo, left, width):
    header = header_of(placed("D", igeolo))
    assert header.crs == "EPSG:4326"
    assert header.transform == pytest.approx((width, 0, left, 0, -0.01, 10.005))


def test_geolob_needs_no_geopsb():
    header = header_of(
        placed(tres=tre("GEOLOB", "000360000000180000-084.5000000000+039.2500000000"))
    )
    assert header.transform == (0.001, 0, -84.5, 0, -0.002, 39.25)


def test_no_transform_is_made_up():
    skewed = "+10.000+020.000+10.000+021.000+09.000+021.500+09.000+020.000"
    for file in placed(), placed("D", skewed), placed("G", " " * 60):
        header = header_of(file)
        assert (header.crs, header.transform, header.pixel_rpc) == (None, None, None)
    assert nitfstream.read_metadata(placed()).header.transform is None


def test_a_model_written_back_is_one_that_gdal_uses():
    header = with_model()
    assert header.rpc == header.pixel_rpc == model()
    with in_gdal(placed(tres=bytes(nitfstream.Tre.from_fields("RPC00B", **header.rpc)))) as dataset:
        assert seen_through(dataset.rpcs) == pytest.approx(seen_through(model()), abs=1e-6)


@pytest.mark.parametrize(
    ("scale", "matrix"),
    [
        (1, [[1, 0], [0, 1]]),
        (4, [[4, 0], [0, 4]]),
        (1, [[0, 1], [-1, 0]]),
        (1, [[0.8, 0.6], [-0.6, 0.8]]),
    ],
)
def test_ichipb_is_applied_to_the_model(scale, matrix):
    full = np.array(CHIP_CORNERS) @ matrix + (2500, 1200)
    header = with_model(ichipb([*CHIP_CORNERS, *full], scale))
    assert header.rpc == model()
    in_full = seen_through(header.pixel_rpc) @ matrix + (2500, 1200)
    assert in_full == pytest.approx(seen_through(model()), abs=0.1)


def test_a_warped_chip_has_no_model_of_its_own():
    assert with_model(ichipb([(0, 0)] * 8, flag=1)).pixel_rpc is None


def test_a_window_and_a_reduction_move_both_the_position_and_the_model():
    grid = tre("GEOLOB", "000360000000180000-084.5000000000+039.2500000000")
    place = georeference_of(with_model(grid)).window(Window(10, 30, 50, 60)).reduced(4)
    assert place.transform == pytest.approx((0.004, 0, -84.47, 0, -0.008, 39.23))
    assert seen_through(place.rpc) == pytest.approx((seen_through(model()) - (10, 30)) / 4)


@pytest.mark.parametrize(
    ("crs", "point"),
    [
        (32633, (17.9, 62.0)),
        (32756, (150.1, -33.0)),
        (32661, (-120.0, 86.0)),
        (32761, (30.0, -82.0)),
        (3857, (10.0, 50.0)),
        (systems.polar_crs(90.0), (113.0, 81.0)),
        (systems.polar_crs(-90.0, on_sphere=False), (-20.0, -81.0)),
    ],
)
def test_projections_agree_with_proj(crs, point):
    (x,), (y,) = reproject("EPSG:4326", systems.name(crs), [point[0]], [point[1]])
    assert systems.convert(point, 4326, crs) == pytest.approx((x, y), abs=0.002)
    assert systems.convert((x, y), crs, 4326) == pytest.approx(point, abs=1e-7)
