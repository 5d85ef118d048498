import io
import pickle

import numpy as np
import pytest
import rasterio.warp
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


def in_projection(code, parameters):
    datum = {"dag": "WGS 84", "dcd": "WGE", "ell": "WGS 84", "elc": "WE", "zor": 0, "zna": 0}
    system = [
        nitfstream.Tre.from_fields("GEOPSB", typ="MAP", uni="M", **datum),
        nitfstream.Tre.from_fields("PRJPSB", prn="Any", pco=code, prj=parameters, xor=100, yor=200),
    ]
    grid = nitfstream.Tre.from_fields("MAPLOB", uniloa="M", lod=90, lad=90, lso=-15e4, pso=-4e5)
    with (
        nitfstream.Writer(file := io.BytesIO(), images=1, tres=system) as writer,
        writer.image(rows=20, cols=30, dtype="uint8", tres=[grid]) as image,
    ):
        image.write_rows(np.ones((20, 30), "uint8"))
    return file.getvalue()


def lon_lat_in_gdal(file, col, row):
    with rasterio.MemoryFile(file) as memory, memory.open() as dataset:
        x, y = rasterio.transform.xy(dataset.transform, row, col, offset="ul")
        return np.ravel(rasterio.warp.transform(dataset.crs, "EPSG:4326", [x], [y]))


@pytest.mark.parametrize(
    ("code", "parameters"),
    [
        ("PG", (-45, 70)),
        ("PG", (0, 90)),
        ("PG", (10, -71)),
        ("MC", (0, 30)),
        ("MC", (0, 30, 41)),
        ("CP", (15, 0)),
    ],
)
def test_a_projected_grid_lies_where_gdal_puts_it_also_in_a_chip_and_a_geotiff(
    code, parameters, tmp_path
):
    file = in_projection(code, parameters)
    expected = pytest.approx(lon_lat_in_gdal(file, 10.5, 4.5), abs=1e-8)
    assert header_of(file).transform == (90, 0, -15e4, 0, -90, -4e5)
    point = rasterio.warp.transform(header_of(file).crs, "EPSG:4326", [-149055], [-400405])
    assert np.ravel(point) == expected

    nitfstream.convert(file, chip := io.BytesIO(), window=(4, 10, 8, 8))
    assert lon_lat_in_gdal(chip.getvalue(), 0.5, 0.5) == expected
    corner = header_of(chip.getvalue()).corners[0][::-1]
    # Versions of PROJ differ on whether the equirectangular projection is on a sphere.
    on_sphere = 15 + np.degrees(-149155 / 6378137), np.degrees(-400605 / 6378137)
    assert corner == pytest.approx(on_sphere if code == "CP" else expected.expected, abs=1e-3)

    nitfstream.extract(file, tmp_path)
    (tiff,) = tmp_path.glob("*.tif")
    assert lon_lat_in_gdal(tiff.read_bytes(), 10.5, 4.5) == expected
    nitfstream.pack(tiff, again := io.BytesIO())
    assert lon_lat_in_gdal(again.getvalue(), 10.5, 4.5) == expected


@pytest.mark.parametrize("crs", [32661, 32761])
@pytest.mark.parametrize("turn", [0, 10])
def test_ups_keeps_its_grid(crs, turn):
    transform = (100, turn, 1990050, turn, -100, 2010050)
    nitfstream.write(file := io.BytesIO(), np.ones((21, 31), "uint8"), crs=crs, transform=transform)
    header = header_of(file.getvalue())
    assert (header.crs, header.transform) == (f"EPSG:{crs}", pytest.approx(transform))
    if not turn:
        expected = rasterio.warp.transform(crs, "EPSG:4326", [1990050], [2010050])
        assert lon_lat_in_gdal(file.getvalue(), 0, 0) == pytest.approx(np.ravel(expected), abs=1e-7)


@pytest.mark.parametrize(
    ("lat", "lon", "zones"),
    [
        (60.39, 5.32, {"32V"}),
        (60.39, 2.98, {"31V", "32V"}),
        (78.92, 8.5, {"31X"}),
        (78.92, 11.5, {"33X"}),
        (79, 22, {"35X"}),
        (72.01, 34, {"37X", "37W"}),
    ],
)
def test_mgrs_names_only_zones_that_exist(lat, lon, zones):
    corners = [(lat, lon), (lat, lon + 0.05), (lat - 0.02, lon + 0.05), (lat - 0.02, lon)]
    nitfstream.write(file := io.BytesIO(), np.ones((8, 8), "uint8"), corners=corners, icords="U")
    header = header_of(file.getvalue())
    assert {header.igeolo[at : at + 3] for at in range(0, 60, 15)} == zones
    assert np.allclose(header.corners, corners, atol=1e-4)
