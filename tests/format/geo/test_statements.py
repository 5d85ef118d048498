"""The statements of one image's position: their contradictions, and the footprint by the best."""

import io
import warnings

import numpy as np
import pytest

import nitfstream
from nitfstream import Tre
from tests.support import Pipe
from tests.support.places import gdal_place, header_of, in_gdal, model, pixels_apart, placed, tre

pytestmark = pytest.mark.filterwarnings("error::nitfstream.NitfWarning")

RPC = model(line_off=50, line_scale=50, samp_off=100, samp_scale=100)
CORNERS = [(48.2638, 11.476), (48.2638, 11.524), (48.2362, 11.524), (48.2362, 11.476)]
SHIFTED = [(lat + 0.02, lon) for lat, lon in CORNERS]


def written(shape=(100, 200), **options):
    nitfstream.write(file := io.BytesIO(), np.ones(shape, "u1"), **options)
    return file.getvalue()


def bounds_and_area(file):
    points = np.array(header_of(file).footprint["coordinates"][0])
    x, y = (points - points[0]).T
    return [*points.min(axis=0), *points.max(axis=0)], (x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


def test_a_contradiction_is_a_finding_and_a_warning_wherever_the_position_is_used(tmp_path):
    assert nitfstream.validate(written(corners=CORNERS, rpc=RPC)) == []
    with pytest.warns(nitfstream.NitfWarning, match="place the image 2,[0-9]{3} m apart"):
        file = written(corners=SHIFTED, rpc=RPC)
    assert {(each.severity, each.field) for each in nitfstream.validate(file)} == {
        ("warning", "IGEOLO"),
        ("warning", "RPC00B"),
    }

    def opened():
        with nitfstream.open(file) as scene:
            return scene.transform

    tiled, listed = (
        lambda: list(nitfstream.tiles(file, size=32)),
        lambda: nitfstream.stac_items(file),
    )
    for use in tiled, listed, opened, lambda: nitfstream.extract(file, tmp_path):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            use()
        assert sum("IGEOLO and RPC00B" in str(each.message) for each in said) == 1


def test_a_grid_that_is_not_read_is_a_warning():
    file = placed(tres=tre("MAPLOB", f"M  0001000010{0:015}{0:015}"))
    with pytest.warns(nitfstream.NitfWarning, match="system of MAPLOB is not read"):
        next(nitfstream.tiles(file))


def test_a_footprint_comes_from_an_rpc_or_from_cscrna():
    names = (
        f"{corner}cnr_{axis}" for corner in ("ul", "ur", "lr", "ll") for axis in ("lat", "long")
    )
    cscrna = Tre.from_fields("CSCRNA", **dict(zip(names, np.ravel(CORNERS), strict=True)))
    for file in written(rpc=RPC), written(tres=[cscrna]):
        assert bounds_and_area(file)[0] == pytest.approx(
            [11.476, 48.2362, 11.524, 48.2638], abs=4e-4
        )


@pytest.mark.parametrize(("shape", "pixels"), [((40, 50), 39 * 49), ((1, 50), 50)])
def test_a_tiny_image_has_an_area(shape, pixels):
    file = written(shape, crs="EPSG:4326", transform=(2e-6, 0, -77.05, 0, -2e-6, 38.9))
    assert bounds_and_area(file)[1] == pytest.approx(pixels * 4e-12, rel=1e-3)


def test_crossed_or_collapsed_corners_give_a_valid_polygon():
    crossed = placed("D", "+10.000+010.000+10.000+011.000+09.000+010.000+09.000+011.000")
    assert bounds_and_area(crossed) == ([10, 9, 11, 10], 1)
    assert bounds_and_area(placed("G", "100000N0100000E" * 4))[1] == pytest.approx(
        3600**-2, rel=0.05
    )


@pytest.mark.parametrize("late", [(), ("crs", "transform", "tres")])
def test_a_streamed_image_lies_exactly_in_gdal_once_finalized(late):
    transform = (1e-5, 0, 20.123456, 0, -1e-5, -10.654321)
    rows, cols = (-10.654326, -10.655316), (20.123461, 20.125451)
    corners = [(rows[0], cols[0]), (rows[0], cols[1]), (rows[1], cols[1]), (rows[1], cols[0])]
    early = {"late": late} if late else {"corners": corners}
    with (
        nitfstream.Writer(pipe := Pipe(), images=1) as writer,
        writer.image(rows=None, cols=200, dtype="u1", **early) as image,
    ):
        image.write_rows(np.ones((100, 200), "u1"))
        if late:
            image.update(crs="EPSG:4326", transform=transform, tres=[Tre("MYNOTE", b"x")])
    nitfstream.finalize(bytes(pipe.data), final := io.BytesIO())
    with in_gdal(final.getvalue()) as dataset:
        assert pixels_apart(gdal_place(dataset), ("EPSG:4326", transform)) < 0.25
