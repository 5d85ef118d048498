"""From a pixel to the ground and back, against GDAL, sarkit and points that others worked out."""

import io
import json
import math
import pickle
import re
import subprocess
import sys

import numpy as np
import pytest
from rasterio.rpc import RPC
from rasterio.transform import Affine, RPCTransformer
from rasterio.warp import transform as reproject

import nitfstream
from nitfstream import NitfWarning, Tre
from tests.support import CORPUS, ROOT, image_file
from tests.support.commands import call
from tests.support.places import CHIP_CORNERS, header_of, ichipb, model, placed, tre

pytestmark = pytest.mark.filterwarnings("error::nitfstream.NitfWarning")

_REFERENCE = CORPUS.parent / "cases" / "reference-points.json"
REFERENCE = json.loads(_REFERENCE.read_text())["files"] if _REFERENCE.exists() else []
ROWS, COLS = np.array([0.5, 30.25, 99.5]), np.array([199.5, 71.0, 0.5])


def written(pixels=None, **options):
    pixels = np.zeros((100, 200), "u1") if pixels is None else pixels
    nitfstream.write(file := io.BytesIO(), pixels, **options)
    return file.getvalue()


def by_gdal(rpc, lon, lat, height):
    with RPCTransformer(RPC(**rpc)) as sensor:
        return sensor.rowcol(lon, lat, zs=np.broadcast_to(height, len(lon)), op=lambda x: x)


def case_file(name):
    if not (path := CORPUS.parent / "cases" / "files" / name).exists():
        pytest.skip(f"there is no {path}")
    return path


def rsmpca(row_terms, col_terms, *, section=(1, 1), lon=11.5):
    """Terms are those of 1, x, y, xy, z, xz, yz and xyz. The scene is 0.02 radians wide."""
    fields = {"rsn": section[0], "csn": section[1]}
    scalings = zip(
        "rcxyz", (50, 100, math.radians(lon), 0.5, 200), (50, 100, 0.01, 0.01, 500), strict=True
    )
    for axis, offset, scale in scalings:
        fields |= {f"{axis}nrmo": offset, f"{axis}nrmsf": scale}
    for name, terms in {"rn": row_terms, "cn": col_terms, "rd": [1], "cd": [1]}.items():
        fields |= {f"{name}pwr{axis}": int(len(terms) > 1) for axis in "xyz"}
        fields[f"{name}pcf"] = terms
    return Tre.from_fields("RSMPCA", **fields)


def rsmida(form="G"):
    return Tre.from_fields("RSMIDA", grndd=form, minr=0, minc=0)


SOUTHWARDS, EASTWARDS = [0, 0, -1, 0, 0, 0, 0, 0], [0, 1, 0, 0, 0.1, 0, 0, 0]


@pytest.mark.parametrize("case", REFERENCE, ids=lambda case: case["file"].split("/")[-1])
def test_reference_points_hold_both_ways(case):
    rows, cols, lon, lat, heights = (
        [point[name] for point in case["points"]] for name in ("row", "col", "lon", "lat", "height")
    )
    heights = None if None in heights else heights
    with nitfstream.open(CORPUS.parent / case["file"]) as scene:
        assert case["model"].lower().startswith(scene.sensor_model) or not heights
        pixels = scene.to_pixel(lon, lat, heights)
        assert np.abs(np.subtract(pixels, [rows, cols])).max() <= case["tolerance_pixels"]
        places = np.array(scene.to_ground(rows, cols, heights))
        for step in (1, 0), (0, 1):
            beside = scene.to_ground(np.add(rows, step[0]), np.add(cols, step[1]), heights)
            pixel = np.hypot(*(beside - places))
            assert (np.hypot(*(places - [lon, lat])) <= case["tolerance_pixels"] * pixel).all()
        one = scene.to_ground(rows[-1], cols[-1], heights and heights[-1])
        assert one == pytest.approx(places[:, -1], abs=1e-10)


@pytest.mark.parametrize("crs", ["EPSG:32633", "EPSG:32760", "EPSG:32661"])
def test_a_map_grid_is_where_proj_puts_it(crs):
    left, top = (2_100_000, 2_200_000) if crs == "EPSG:32661" else (700_000, 5_000_000)
    grid = Affine(1000, 0, left + 500, 0, -1000, top + 500)
    header = header_of(written(crs=crs, transform=grid[:6]))
    lon, lat = reproject(crs, "EPSG:4326", *(grid @ (COLS, ROWS)))
    assert np.allclose(header.to_ground(ROWS, COLS), [lon, lat], rtol=0, atol=1e-8)
    assert np.allclose(header.to_pixel(lon, lat), [ROWS, COLS], rtol=0, atol=1e-5)


def test_corners_that_fit_no_transform_are_interpolated_across_180_degrees():
    header = header_of(placed("D", "+10.000+179.000+10.000-179.000+08.000-178.000+08.000+178.000"))
    assert header.sensor_model == "corners"
    rows, cols = [0.5, 99.5, 50], [199.5, 0.5, 149.75]
    assert np.allclose(header.to_ground(rows, cols), [[-179, 178, -179.25], [10, 8, 9]])
    assert np.allclose(header.to_pixel([-179, 178, -179.25], [10, 8, 9]), [rows, cols])


@pytest.mark.parametrize("height", [None, 320.0, np.array([-50.0, 0, 550])])
@pytest.mark.parametrize("middle", [11.5, 179.999])
def test_an_rpc_agrees_with_gdal(height, middle):
    header = header_of(written(rpc=model(long_off=middle)))
    rows, cols = ROWS * 60, COLS * 40
    lon, lat = header.to_ground(rows, cols, height)
    assert (np.abs(lon) <= 180).all()
    expected = by_gdal(header.rpc, lon, lat, 100 if height is None else height)
    assert np.allclose(expected, [rows, cols], rtol=0, atol=1e-5)
    assert np.allclose(header.to_pixel(lon, lat, height), expected, rtol=0, atol=1e-6)


def test_an_rpc00a_whose_ground_scales_miss_its_scene_agrees_with_its_corners():
    header = header_of(case_file("vxl__ff_grey16bit_uncompressed.nitf"))
    # The corners are those of a larger image. A second of arc is 31 pixels.
    lat, lon = np.transpose(header.corners)
    rows, cols = header.to_pixel(lon, lat)
    assert np.allclose([*rows[:2], *cols[::3], rows[2] - rows[3], cols[1] - cols[2]], 0, atol=31)
    assert np.allclose(header.to_ground(rows, cols), [lon, lat], rtol=0, atol=1e-9)


def test_a_turned_and_reduced_chip_goes_through_ichipb():
    (rpc,) = header_of(written(rpc=model())).tres
    full = [(1000 + 2 * col, 3000 - 2 * row) for row, col in CHIP_CORNERS]
    header = header_of(placed(tres=bytes(rpc) + ichipb(CHIP_CORNERS + full, scale=2)))
    found = by_gdal(header.rpc, *header.to_ground(ROWS, COLS), 100)
    assert np.allclose(found, [1000 + 2 * COLS, 3000 - 2 * ROWS], rtol=0, atol=1e-5)


def test_arrays_keep_their_shape_and_numbers_give_floats():
    header = header_of(written(rpc=model()))
    rows, cols = np.ogrid[:150, :70]
    lon, lat = header.to_ground(rows, cols)
    assert lon.shape == lat.shape == (150, 70)
    for one in header.to_ground(149, 69), header.to_ground(np.int32(149), np.float32(69)):
        assert [*map(type, one)] == [float, float]
        assert one == pytest.approx((lon[-1, -1], lat[-1, -1]), abs=1e-10)
    assert header.to_ground([], [])[0].shape == (0,)
    with pytest.raises(nitfstream.UsageError, match="matching shapes"):
        header.to_ground([1, 2], [1, 2, 3])


def test_a_point_far_from_the_scene_is_nan_with_a_warning():
    header = header_of(written(rpc=model()))
    with pytest.warns(NitfWarning, match="rpc model finds no place on the ground for 1 point"):
        lon, _ = header.to_ground([10, 1e6, np.nan], 10)
    assert np.isnan(lon).tolist() == [False, True, True]
    with pytest.warns(NitfWarning, match="no pixel for 1 point"):
        assert np.isnan(header.to_pixel(14.0, 48.25)).all()


def test_an_inverse_without_a_root_is_nan():
    squared = [1.0] + [0.0] * 19
    squared[2], squared[8] = 0.1, 1.0  # The row is least at about 6,000.
    header = header_of(written(rpc=model(line_num_coeff=squared)))
    with pytest.warns(NitfWarning, match="no place"):
        assert np.isnan(header.to_ground(10, 10)).all()


def test_a_line_of_sight_stops_at_the_first_ground_that_it_meets():
    header = header_of(written(tres=[rsmida(), rsmpca(SOUTHWARDS, EASTWARDS)]))
    # The line through (50, 100) is at x = -z / 10, so it passes 450 m over x = -0.05.
    wall = 11.5 + math.degrees(-0.05 * 0.01)

    def terrain(lon, lat):
        return np.where(np.abs(lon - wall) < 0.01, 450, -3000)

    assert header.to_ground(50, 100, terrain)[0] == pytest.approx(wall, abs=1e-6)
    lon, lat = header.to_ground([50, 50], [100, 20], terrain)
    assert np.allclose([lon, lat], header.to_ground([50, 50], [100, 20], [450, -3000]), atol=1e-6)
    assert np.allclose(header.to_pixel(lon, lat, terrain), [[50, 50], [100, 20]], atol=1e-3)
    with pytest.warns(NitfWarning, match="no place"):
        assert np.isnan(header.to_ground(50, 100, lambda lon, lat: math.nan)).all()


@pytest.mark.parametrize(("form", "stored", "lon"), [("G", -60, -60), ("H", 300, -60)])
def test_a_geodetic_rsm_is_in_radians(form, stored, lon):
    header = header_of(written(tres=[rsmida(form), rsmpca(SOUTHWARDS, EASTWARDS, lon=stored)]))
    place = lon + math.degrees(0.005), math.degrees(0.5 - 0.002)
    assert header.sensor_model == "rsm"
    assert header.to_pixel(*place, 700) == pytest.approx((60, 160))
    assert header.to_ground(60, 160, 700) == pytest.approx(place)


def test_each_section_of_an_rsm_has_its_own_polynomials():
    rough = {f"{axis}{term}": 0 for axis in "rc" for term in "0 x y z xx xy xz yy yz zz".split()}  # noqa: SIM905
    rough |= {"r0": 50 + 0.5 * 5000, "ry": -5000, "rnis": 2, "cnis": 1, "rssiz": 50, "cssiz": 200}
    lower = rsmpca([0, 0, -2, 0, 0, 0, 0, 0], EASTWARDS, section=(2, 1))
    tres = [rsmida(), Tre.from_fields("RSMPIA", **rough), rsmpca(SOUTHWARDS, EASTWARDS), lower]
    header, lats = header_of(written(tres=tres)), np.degrees([0.502, 0.498])
    assert np.allclose(header.to_pixel(11.5, lats), [[40, 70], [100, 100]])
    assert np.allclose(header.to_ground([40, 70], 100)[1], lats)
    assert header.to_pixel(11.5, float(lats[1])) == pytest.approx((70, 100))
    with pytest.raises(nitfstream.FormatError, match="sections"):
        header_of(written(tres=tres[:-1])).to_ground(1, 1)


CORNERS = "D", "+10.000+020.000+10.000+022.000+09.000+022.000+09.000+020.000"
RSM = bytes(rsmida()) + bytes(rsmpca(SOUTHWARDS, EASTWARDS))


@pytest.mark.parametrize(
    ("tres", "name", "cause"),
    [
        (RSM + tre("RSMGGA", "x"), "rsm", "RSMGGA"),
        (RSM + tre("RSMAPA", "x"), "rsm", "RSMAPA"),
        (bytes(rsmida()), "rsm", "no RSMPCA"),
        (RSM + ichipb([(0, 0)] * 8, flag=1), "rsm", "ICHIPB"),
        (tre("RPC00B", "1" + " " * 1040), "rpc", "blank"),
    ],
    ids=["grid", "adjusted", "no polynomials", "warped chip", "blank"],
)
def test_a_model_that_cannot_be_evaluated_is_named_and_not_replaced(tres, name, cause):
    header = header_of(placed(*CORNERS, tres))
    assert header.sensor_model == name
    with pytest.raises(nitfstream.NitfError, match=f'{cause}.*model may be "transform"'):
        header.to_ground(1, 1)
    assert header.to_ground(0.5, 0.5, model="corners") == pytest.approx((20, 10))


def test_corners_stand_in_for_a_physical_model_only_with_a_warning():
    header = header_of(placed(*CORNERS, tre("SENSRB", "N")))
    with pytest.warns(NitfWarning, match="SENSRB"):
        assert header.to_ground(0.5, 0.5) == header.to_ground(0.5, 0.5, model="transform")


def test_a_missing_position_or_model_is_an_error():
    bare = header_of(placed())
    assert bare.sensor_model is None
    with pytest.raises(nitfstream.UsageError, match="has no position"):
        bare.to_ground(1, 1)
    with pytest.raises(nitfstream.UsageError, match="has no rpc model"):
        header_of(placed(*CORNERS)).to_pixel(1, 1, model="rpc")
    with pytest.raises(nitfstream.UsageError, match="expected one of"):
        bare.to_ground(1, 1, model="best")
    with pytest.raises(nitfstream.NitfError, match="overflow DES"):
        next(
            e
            for e in nitfstream.parse(image_file(b"\0", 1, 1, overflow=1))
            if isinstance(e, nitfstream.SegmentStart)
        ).header.to_ground(0, 0)


def test_a_lower_segment_of_a_sicd_counts_its_own_rows():
    path = case_file("sarkit_sicd_RE32F_IM32F_seg.ntf")
    with nitfstream.open(path) as whole, nitfstream.open(path, 2, join=False) as last:
        assert last.to_ground(1, 2) == pytest.approx(whole.to_ground(61, 2), abs=1e-12)
        assert pickle.loads(pickle.dumps(last)).sensor_model == "sicd"
        with pytest.warns(NitfWarning, match="nitfstream.open"):
            whole.header.to_ground(1, 2)


def test_sicd_1_2_0_lies_where_the_same_scene_does_in_1_1_0():
    old, new = (case_file(f"six-librar__cropped_sicd_{end}.nitf") for end in ("extra_des", "120"))
    with nitfstream.open(old) as first, nitfstream.open(new) as second:
        assert second.to_ground(1, 2) == pytest.approx(first.to_ground(1, 2), abs=1e-9)


def test_radar_names_its_extra_or_the_fault_in_its_xml(monkeypatch):
    with (
        nitfstream.open(case_file("six-librar__sidd_1.0.0.nitf")) as scene,
        pytest.raises(nitfstream.FormatError, match="SIDD's XML"),
    ):
        scene.to_ground(1, 1)
    monkeypatch.setitem(sys.modules, "sarkit", None)
    with (
        nitfstream.open(case_file("sarkit_sidd_MONO8I.ntf")) as scene,
        pytest.raises(nitfstream.UnsupportedError, match=re.escape("nitfstream[sar]")),
    ):
        scene.to_ground(1, 1)


def test_info_names_the_model_and_gives_its_footprint():
    file = written(tres=[rsmida(), rsmpca(SOUTHWARDS, EASTWARDS)])
    (image,) = json.loads(call("info", "-", "--json", stdin=file).stdout)["segments"]
    assert image["sensor_model"] == "rsm"
    shown = call("info", "-", stdin=file).stdout
    assert "Sensor model  RSM" in shown
    assert f"{math.degrees(0.5 + 0.0099):.5f} N  {11.5 - math.degrees(0.00995):.5f} E" in shown
    assert "Sensor model  SIDD" in call("info", case_file("sarkit_sidd_MONO8I.ntf")).stdout


def test_numbers_load_no_numpy(tmp_path):
    (path := tmp_path / "a.ntf").write_bytes(written(rpc=model()))
    program = (
        "import nitfstream, sys; header = nitfstream.read_metadata(sys.argv[1]).images[0].header;"
        "header.to_pixel(*header.to_ground(1, 2)); assert 'numpy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program, path], cwd=ROOT, check=True)


@pytest.mark.parametrize("kind", ["utm", "rotated", "rpc chip"])
def test_the_detector_of_the_manual_lands_in_the_right_place(kind):
    pixels = np.zeros((600, 700), "u1")
    pixels[400, 555] = 255
    centre = 555.5, 400.5
    if kind == "utm":
        file = written(
            pixels,
            crs="EPSG:32633",
            transform=(grid := Affine(2, 0, 500_001, 0, -2, 4_600_001))[:6],
        )
        expected = np.ravel(reproject("EPSG:32633", "EPSG:4326", *np.array([grid @ centre]).T))
    elif kind == "rotated":  # These corners are no parallelogram, so there is no transform.
        corners = np.array([(47.3, 10.5), (47.2, 10.7), (47.0, 10.62), (47.1, 10.4)])
        file = written(pixels, corners=corners.tolist())
        assert header_of(file).transform is None
        across, down = 555 / 699, 400 / 599
        weights = np.outer([1 - down, down], [1 - across, across]).ravel()[[0, 1, 3, 2]]
        expected = (weights @ corners)[::-1]
    else:
        whole = written(pixels, rpc=model())
        nitfstream.convert(whole, chip := io.BytesIO(), window=(100, 200, 450, 480))
        file = chip.getvalue()
        with RPCTransformer(RPC(**header_of(whole).rpc), RPC_PIXEL_ERROR_THRESHOLD=1e-6) as gdal:
            expected = gdal.xy(400, 555, zs=100)
    page = (ROOT / "docs" / "position.md").read_text("utf-8")
    program = re.search(r'```python title="detect.py"\n(.*?)```', page, re.DOTALL)[1]
    command = [sys.executable, "-c", program]
    done = subprocess.run(command, input=file, capture_output=True, cwd=ROOT, check=True)
    (feature,) = json.loads(done.stdout)["features"]
    assert feature["geometry"]["coordinates"] == pytest.approx(expected, abs=1e-7)
    assert not done.stderr
