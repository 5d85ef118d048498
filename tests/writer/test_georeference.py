import io

import numpy as np
import pytest
import rasterio
from rasterio.transform import Affine

import nitfstream
from tests.support.places import (
    COLS,
    ROWS,
    gdal_place,
    header_of,
    in_gdal,
    model,
    pixels_apart,
    seen_through,
)

pytestmark = pytest.mark.filterwarnings("error::nitfstream.NitfWarning")


def from_origin(left, top, width, height):
    return Affine(width, 0, left, 0, -height, top)


PIXELS = np.zeros((ROWS, COLS), "uint8")
UTM = from_origin(500005, 4600005, 10, 10)
CORNERS = [(39.8, -84.2), (39.8, -84.1), (39.7, -84.1), (39.7, -84.2)]


def written(**options):
    nitfstream.write(file := io.BytesIO(), PIXELS, **options)
    assert not [f for f in nitfstream.validate(file.getvalue()) if f.severity == "error"]
    return file.getvalue()


@pytest.mark.parametrize(
    ("epsg", "transform", "icords", "tags"),
    [
        (32633, UTM, "N", []),
        (32756, from_origin(334005, 6250005, 10, 10), "S", []),
        (32633, UTM @ Affine.rotation(25), "N", []),
        (32633, from_origin(500000.37, 4600000.41, 0.05, 0.05), "N", ["MAPLOB"]),
        (32633, from_origin(500000.3, 4600000.3, 0.6, 0.6) @ Affine.rotation(25), "N", ["BLOCKA"]),
        (32656, from_origin(334005, -3750015, 30, 30), "G", ["MAPLOB"]),
        (4326, from_origin(-84.205, 39.805, 0.01, 0.01), "G", []),
        (4326, from_origin(-84.21234, 39.81234, 4.5e-7, 4.5e-7), "G", ["GEOLOB"]),
        (4326, from_origin(-84.21234, 39.81234, 1e-5, 1e-5) @ Affine.rotation(70), "G", ["BLOCKA"]),
        (4326, from_origin(175, 60, 0.05, 0.05), "G", ["GEOLOB"]),
        (4326, from_origin(0, 90, 1.8, 1.8), "G", ["GEOLOB"]),
        (4326, from_origin(-180, 90, 1.8, 1.8), "G", []),
        (3857, from_origin(1113194, 6446275, 10, 10), "G", ["GEOLOB"]),
    ],
)
def test_a_transform_is_kept_in_the_plainest_form_that_holds_it(epsg, transform, icords, tags):
    meant = f"EPSG:{epsg}", transform
    file = written(crs=meant[0], transform=transform)
    header = header_of(file)
    assert (header.icords, [tre.tag for tre in header.tres]) == (icords, tags)
    assert pixels_apart((header.crs, header.transform), meant) < 0.25
    with in_gdal(file) as dataset:
        assert pixels_apart(gdal_place(dataset), meant) < 0.25


def test_a_grid_is_kept_when_the_file_header_has_gone_out():
    fine = from_origin(500000.37, 4600000.41, 0.05, 0.05)
    with nitfstream.Writer(file := io.BytesIO(), images=2) as writer:
        for where in {}, {"crs": rasterio.CRS.from_epsg(32633), "transform": fine}:
            with writer.image(rows=ROWS, cols=COLS, dtype="uint8", **where) as image:
                image.write_rows(PIXELS)
    metadata = nitfstream.read_metadata(file.getvalue())
    header = metadata.images[1].header
    assert metadata.header.tres == ()
    assert pixels_apart((header.crs, header.transform), ("EPSG:32633", fine)) < 0.25


def test_corners_finer_than_igeolo_get_blocka():
    corners = [
        (39.80004, -84.20004),
        (39.80014, -84.19804),
        (39.79904, -84.19794),
        (39.79894, -84.2),
    ]
    with in_gdal(written(corners=corners)) as dataset:
        found = [(point.y, point.x) for point in dataset.gcps[0]]
    assert np.array(found) == pytest.approx(np.array(corners), abs=1e-6)


@pytest.mark.parametrize(
    ("icords", "version"),
    [*((form, "NITF02.10") for form in "GDNU"), ("C", "NITF02.00"), ("U", "NITF02.00")],
)
def test_icords_is_obeyed(icords, version):
    file = written(corners=CORNERS, icords=icords, version=version)
    header = header_of(file)
    assert header.icords == icords
    assert np.array(header.corners) == pytest.approx(np.array(CORNERS), abs=2e-4)


def test_mgrs_is_spelt_as_gdal_reads_it():
    with in_gdal(written(crs="EPSG:32633", transform=UTM, icords="U")) as dataset:
        assert pixels_apart(gdal_place(dataset), ("EPSG:32633", UTM)) < 0.01


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ({"corners": CORNERS, "icords": "S"}, "ICORDS is written as G.*other hemisphere"),
        ({"crs": 3857, "transform": from_origin(0, 8e6, 5e4, 5e4)}, "off by up to"),
        ({"crs": 26910, "transform": from_origin(500000.5, 4600000.5, 1, 1)}, "as if on WGS 84"),
    ],
)
def test_what_cannot_be_kept_is_named(options, warning):
    with pytest.warns(nitfstream.NitfWarning, match=warning):
        written(**options)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"lat_off": 48.250049, "long_scale": 0.02404, "line_off": 2999.5, "height_off": 100.4},
        {"line_off": -1234.25, "samp_off": 123456.5, "err_bias": -1, "err_rand": None},
    ],
)
def test_a_model_survives_the_few_digits_of_rpc00b(changes):
    with in_gdal(written(rpc=model(**changes))) as dataset:
        assert seen_through(dataset.rpcs) == pytest.approx(seen_through(model(**changes)), abs=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"crs": "EPSG:4326"}, "give both"),
        ({"crs": "EPSG:27700", "transform": UTM}, "EPSG:27700"),
        ({"crs": "EPSG:4326", "transform": UTM}, "not lie on the Earth"),
        ({"crs": 4326, "transform": (1, 1, 0, 1, 1, 0)}, "six finite numbers"),
        ({"crs": 32633, "transform": UTM, "corners": CORNERS}, "not both"),
        ({"rpc": model(lat_scale=0)}, "divide by zero"),
        ({"rpc": model(line_num_coeff=[1])}, "20 finite numbers"),
    ],
)
def test_a_place_that_is_not_sound_is_refused(options, message):
    with pytest.raises(nitfstream.UsageError, match=message):
        written(**options)


@pytest.mark.parametrize("change", [{"lat_scale": 1e-200}, {"height_off": 1e200}])
def test_an_rpc_whose_numbers_overflow_is_refused(change):
    with pytest.raises(nitfstream.UsageError, match="far from any on the Earth"):
        nitfstream.write(io.BytesIO(), np.zeros((8, 8), "u1"), rpc=model() | change)
