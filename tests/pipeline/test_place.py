"""`around` and `bbox`. Each pixel holds its own row and column, so a cut shows its origin."""

import gzip
import io

import numpy as np
import pytest
import rasterio
from rasterio.rpc import RPC
from rasterio.transform import RPCTransformer

import nitfstream
from nitfstream import NitfWarning, Tre, UsageError
from tests.support import chunks
from tests.support.commands import call
from tests.support.places import header_of, model

pytestmark = pytest.mark.filterwarnings("error::nitfstream.NitfWarning")

PIXELS = np.indices((100, 200), "u1")
# From 179 east to 179 west, and from 11 to 10 north.
ACROSS = {"crs": "EPSG:4326", "transform": (0.01, 0, 179, 0, -0.01, 11)}


def written(**options):
    nitfstream.write(file := io.BytesIO(), PIXELS, **options)
    return file.getvalue()


def window_of(pixels):
    return (*pixels[:, 0, 0].tolist(), *pixels.shape[1:])


def cut(source, **options):
    nitfstream.convert(source, chip := io.BytesIO(), **options)
    return window_of(nitfstream.read(chip.getvalue()))


@pytest.mark.parametrize(
    ("place", "window"),
    [
        ({"around": (-179.5, 10.5, 20)}, (40, 140, 20, 20)),
        ({"around": (179.505, 10.495, 1)}, (50, 50, 1, 1)),
        ({"bbox": (179.9, 10.2, -179.7, 10.6)}, (40, 90, 40, 40)),
        ({"bbox": (-179.995, 10.205, -179.705, 10.595)}, (40, 100, 40, 30)),
        ({"bbox": (170, 0, 179.5, 10.5)}, (50, 0, 50, 50)),
        ({"bbox": (-180, -90, 180, 90)}, (0, 0, 100, 200)),
    ],
)
def test_a_place_across_180_degrees_gives_its_window(place, window):
    assert cut(written(**ACROSS), **place) == window


@pytest.mark.parametrize("given", [bytes, lambda x: iter(chunks(x, 7)), gzip.compress])
def test_every_source_gives_the_same_cut(given, tmp_path):
    options = {"around": (179.5, 10.5, 20), "bands": [1, 0]}
    (path,) = nitfstream.extract(given(written(**ACROSS)), tmp_path, **options)
    with rasterio.open(path) as chip:
        assert (chip.read() == PIXELS[::-1, 40:60, 40:60]).all()
        assert chip.xy(10, 10, offset="ul") == pytest.approx((179.5, 10.5))


def test_a_pipe_is_held_only_as_far_as_the_subheader():
    source, limits = iter(chunks(written(**ACROSS), 512)), nitfstream.Limits(held_bytes=5000)
    assert cut(source, around=(179.5, 10.5, 20), limits=limits) == (40, 40, 20, 20)


@pytest.mark.parametrize("is_late", [False, True])
def test_an_rpc_places_the_cut_even_if_it_follows_the_pixels(is_late):
    rpc = model(line_off=50.0, samp_off=100.0, line_scale=50.0, samp_scale=100.0)
    (stored,) = header_of(written(rpc=rpc)).tres
    filling = [Tre("FILLER", b"x" * 99_500)] * 2 * is_late
    file = written(tres=[*filling, stored])
    assert bool(nitfstream.read_metadata(file).header.numdes) == is_late
    with RPCTransformer(RPC(**rpc), RPC_PIXEL_ERROR_THRESHOLD=1e-6) as gdal:
        lon, lat = gdal.xy(30, 120, zs=100)
    assert cut(iter(chunks(file)), around=(lon, lat, 11)) == (25, 115, 11, 11)
    assert cut(file, bbox=(0, 40, 20, 60)) == (0, 0, 100, 200)


def test_a_box_beside_a_turned_image_is_outside_it():
    diamond = written(corners=[(11, 21), (10, 22), (9, 21), (10, 20)])
    with pytest.raises(UsageError, match=r"outside the image, whose centre is at longitude 21\.0"):
        cut(diamond, bbox=(20, 10.7, 20.2, 11))


def test_a_box_may_hold_a_pole():
    polar = written(crs="EPSG:32661", transform=(10_000, 0, 1_000_000, 0, -10_000, 2_500_000))
    assert cut(polar, bbox=(-180, 89, 180, 90)) == (38, 88, 24, 24)  # A degree is 111 km.


def test_a_square_that_passes_the_edge_is_cut_with_a_warning():
    with pytest.warns(NitfWarning, match="cut to 15 x 20"):
        assert cut(written(**ACROSS), around=(179.5, 10.95, 20)) == (0, 40, 15, 20)


def test_a_later_file_is_not_cut_at_the_same_pixels(tmp_path):
    with pytest.warns(NitfWarning, match="only the first file"):
        paths = nitfstream.extract(written(**ACROSS) * 2, tmp_path, around=(179.5, 10.5, 20))
    assert [path.name for path in paths] == ["image-0.tif"]


def test_a_joined_image_is_cut_across_its_segments(tmp_path):
    with nitfstream.Writer(file := io.BytesIO(), images=2) as writer:
        for top in 0, 50:
            grid = (0.01, 0, 20, 0, -0.01, 11 - top / 100)
            options = {"crs": "EPSG:4326", "transform": grid, "iloc": (top, 0)}
            with writer.image(bands=2, rows=50, cols=200, dtype="uint8", **options) as image:
                image.write_rows(PIXELS[:, top : top + 50])
    place = {"around": (21, 10.45, 20)}
    assert cut(iter(chunks(file.getvalue())), join=True, **place) == (45, 90, 20, 20)
    assert cut(file.getvalue(), image=1, around=(21, 10.2, 20)) == (70, 90, 20, 20)
    with pytest.raises(UsageError, match="outside"):
        cut(file.getvalue(), **place)


def test_the_commands_take_a_place(tmp_path):
    file, chip = written(**ACROSS), tmp_path / "chip.ntf"
    call("convert", "-", "-o", chip, "--around", "-179.5,10.5,20", stdin=file)
    assert window_of(nitfstream.read(chip)) == (40, 140, 20, 20)
    call("extract", chip, "-o", tmp_path, "--format", "npy", "--bbox", "-179.5,10,-179,10.5")
    assert window_of(np.load(tmp_path / "image-0.npy")) == (50, 150, 10, 10)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--around 1,2", "expected (lon, lat, pixels)"),
        ("--around 32,-117,5", "longitude comes first"),
        ("--around 1,2,0.5", "whole number"),
        ("--around nan,2,5", "no place on the Earth"),
        ("--bbox 1,5,2,4", "empty"),
        ("--bbox a,b", "not of the form"),
        ("--bbox 1,2,3,4 --window 0,0,1,1", "only one"),
    ],
)
def test_a_place_that_cannot_be_right_is_a_usage_error(words, message, tmp_path):
    assert message in call("extract", "-", "-o", tmp_path, *words.split(), status=2).stderr
