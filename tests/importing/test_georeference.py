import pytest
import rasterio
import tifffile
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC
from rasterio.transform import Affine

from nitfstream.importing.georeference import georeference_of
from tests.support.places import model

NORTH_UP = Affine(10, 0, 500005, 0, -10, 4600005)
TURNED = NORTH_UP @ Affine.rotation(25)
WORLD_FILE = "10\n0\n0\n-10\n500010\n4600000\n"
ESRI_UTM = 'PROJCS["WGS_1984_UTM_Zone_33N",GEOGCS["GCS_WGS_1984"]]'


def found_in(tmp_path, raster_type="Area", **options):
    path = tmp_path / "in.tif"
    with rasterio.open(path, "w", width=8, height=8, count=1, dtype="uint8", **options) as made:
        made.update_tags(AREA_OR_POINT=raster_type)
    with tifffile.TiffFile(path) as tiff:
        return georeference_of(tiff.pages[0].tags.valueof, str(path))


@pytest.mark.parametrize("transform", [NORTH_UP, TURNED])
@pytest.mark.parametrize(
    "options", [{}, {"raster_type": "Point"}, {"profile": "BASELINE", "tfw": "yes"}]
)
def test_a_transform_is_read_as_gdal_wrote_it(tmp_path, transform, options):
    place, warnings = found_in(tmp_path, crs="EPSG:32633", transform=transform, **options)
    assert (place.crs, warnings) == (32633, ())
    assert place.transform == pytest.approx(transform[:6], abs=1e-6)


def test_control_points(tmp_path):
    ties = [((col, row), (20 + col / 9, 10 - row / 7)) for row in (0, 5) for col in (0, 7)]
    points = [GroundControlPoint(row, col, x, y) for (col, row), (x, y) in ties]
    place = found_in(tmp_path, crs="EPSG:4326", gcps=points)[0]
    assert (place.crs, place.transform, list(place.points)) == (4326, None, ties)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize(
    "options", [{}, {"profile": "BASELINE"}, {"profile": "BASELINE", "rpctxt": "yes"}]
)
def test_an_rpc_in_the_tiff_or_beside_it(tmp_path, options):
    assert found_in(tmp_path, rpcs=RPC(**model()), **options)[0].rpc == model()


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", ["a.pgw", "a.PNGW", "a.wld"])
def test_a_world_file_with_its_projection_file(tmp_path, name, encoding):
    (tmp_path / name).write_text(WORLD_FILE, encoding, newline="\r\n")
    (tmp_path / "a.prj").write_text(ESRI_UTM, encoding)
    place = georeference_of(None, str(tmp_path / "a.png"))[0]
    assert (place.crs, place.transform) == (32633, NORTH_UP[:6])


@pytest.mark.parametrize(
    ("files", "warning"),
    [
        ({"a.pgw": WORLD_FILE}, "not known to be geographic or UTM"),
        ({"a.pgw": "10 0 0 nan 1 1", "a.prj": ESRI_UTM}, "six numbers"),
        ({"a.pgw": "0 0 0 0 1 1", "a.prj": ESRI_UTM}, "no area"),
        ({"a.rpb": "lineOffset = 1;"}, "dropped the RPC"),
    ],
)
def test_what_cannot_be_used_is_named(tmp_path, files, warning):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    place, warnings = georeference_of(None, str(tmp_path / "a.png"))
    assert not place
    assert warning in warnings[0]
