"""Corners, footprints and RPCs. PROJ and GDAL, through rasterio, give the expected values."""

import numpy as np
import pytest
import rasterio
from rasterio.rpc import RPC
from rasterio.warp import transform

import nitfstream
from nitfstream.format.geo.igeolo import decode_corners, decode_grid, encode_corners, footprint
from tests.support import image_file, image_subheader, nitf_file


def located(icords, igeolo):
    subheader = image_subheader(2, 2).replace(b"R 0NC", f"R{icords}{igeolo}0NC".encode())
    return nitf_file(images=[(subheader, bytes(4))])


def header(file):
    return nitfstream.read_metadata(file).segments[0].header


def by_proj(epsg, easting, northing):
    (lon,), (lat,) = transform(f"EPSG:{epsg}", "EPSG:4326", [easting], [northing])
    return pytest.approx((lat, lon), abs=1e-8)


@pytest.mark.parametrize(
    ("icords", "corner", "expected"),
    [
        ("G", "103036S0201500W", (-10.51, -20.25)),
        ("G", "1030  N020    E", (10.5, 20)),
        ("D", "-00.500+179.999", (-0.5, 179.999)),
        ("D", "+12.3  -045.   ", (12.3, -45)),
    ],
)
def test_degrees(icords, corner, expected):
    assert header(located(icords, corner * 4)).corners == (expected,) * 4


@pytest.mark.parametrize(
    ("icords", "corner", "grid"),
    [
        ("N", "183234804306470", (32618, 323480, 4306470)),
        ("N", "183234  43064  ", (32618, 323400, 4306400)),
        ("S", "563349006252300", (32756, 334900, 6252300)),
        ("N", "608500001000000", (32660, 850000, 1000000)),
        ("N", "314500009200000", (32631, 450000, 9200000)),
        ("U", "18SUJ2348006470", (32618, 323480, 4306470)),
        ("U", "18SUJ234  064  ", (32618, 323400, 4306400)),
        ("U", "56HLH3490052300", (32756, 334900, 6252300)),
        ("U", "31UDQ4825111932", (32631, 448251, 5411932)),
        ("U", "31NAA6602100000", (32631, 166021, 0)),
        ("U", "  ZAH1000020000", (32661, 2010000, 2020000)),
        ("U", "00AZM5000050000", (32761, 1950000, 1950000)),
    ],
)
def test_grids(icords, corner, grid):
    assert header(located(icords, corner * 4)).corners[0] == by_proj(*grid)
    decoded = decode_grid(icords, corner * 4)
    assert (decoded.epsg, *decoded.corners[0]) == grid


def test_mgrs_agrees_with_gdal():
    file = located("U", "33TWN000005000033TWN500005000033TWN500000000033TWN0000000000")
    with rasterio.MemoryFile(file, ext=".ntf") as memory, memory.open() as dataset:
        expected = by_proj(dataset.crs.to_epsg(), *dataset.xy(0, 0))
    assert header(file).corners[0] == expected


def test_utm_across_the_equator():
    igeolo = "334000000010000336000000010000336000009990000334000009990000"
    assert decode_corners("N", igeolo)[2] == by_proj(32733, 600000, 9990000)
    assert decode_grid("N", igeolo).corners[2] == (600000, -10000)


def test_geocentric_latitude_becomes_geodetic():
    # The two differ most at 45 degrees, by 11.55 minutes.
    assert decode_corners("C", "450000N0100000E" * 4)[0] == pytest.approx((45.1924, 10), abs=1e-4)


@pytest.mark.parametrize(
    ("icords", "corner"),
    [("G", " " * 15), ("G", "109900N0200000E"), ("N", "993234804306470"), ("U", "18SAJ2348006470")],
)
def test_corners_that_make_no_sense_are_none(icords, corner):
    subheader = header(located(icords, corner * 4))
    assert (subheader.corners, subheader.footprint) == (None, None)


@pytest.mark.parametrize(
    ("corner", "version", "icords", "spelt"),
    [
        ((10.123, -20.456), "NITF02.10", "D", "+10.123-020.456"),
        ((10.123, -20.456), "NITF02.00", "G", "100723N0202722W"),
        ((10.12345, 190.00055), "NITF02.10", "G", "100724N1695958W"),
        ((9.99999, -0.00001), "NITF02.10", "G", "100000N0000000E"),
    ],
)
def test_encoding(corner, version, icords, spelt):
    assert encode_corners([corner] * 4, version) == {"icords": icords, "igeolo": spelt * 4}


@pytest.mark.parametrize("corners", [[(0, 0)] * 3, [(91, 0)] * 4, [(np.nan, 0)] * 4, [1, 2, 3, 4]])
def test_impossible_corners_are_refused(corners):
    with pytest.raises(nitfstream.UsageError, match="IGEOLO"):
        encode_corners(corners, "NITF02.10")


def test_footprint_runs_counter_clockwise():
    ring = [[10, 2], [10, 1], [11, 1], [11, 2], [10, 2]]
    assert footprint([(2, 10), (2, 11), (1, 11), (1, 10)]) == {
        "type": "Polygon",
        "coordinates": [ring],
    }


def parts(corners):
    geometry = footprint(corners)
    polygons = geometry["coordinates"]
    polygons = [polygons] if geometry["type"] == "Polygon" else polygons
    assert all(ring[0] == ring[-1] for (ring,) in polygons)
    return [set(map(tuple, ring)) for (ring,) in polygons]


def test_footprint_is_cut_at_the_antimeridian():
    assert parts([(2, 179), (4, -179), (0, -179), (0, 179)]) == [
        {(179, 2), (180, 3), (180, 0), (179, 0)},
        {(-180, 3), (-179, 4), (-179, 0), (-180, 0)},
    ]
    assert parts([(1, 179), (1, -180), (0, -180), (0, 179)]) == [
        {(179, 1), (180, 1), (180, 0), (179, 0)}
    ]


def test_footprint_of_the_world_is_whole():
    corners = [(90, -180), (90, 180), (-90, 180), (-90, -180)]
    assert parts(corners) == [{(lon, lat) for lat, lon in corners}]


def test_footprint_around_a_pole_reaches_it():
    points = set().union(*parts([(80, -135), (80, 135), (80, 45), (80, -45)]))
    assert {(-180, 90), (180, 90), (-180, 80), (180, 80)} <= points


def with_rpc(tag, success=1):
    head = (
        f"{success}0001.500000.2500010000200+39.5000-084.2500+010000030000400+00.1000+000.2000+0500"
    )
    body = head + "".join(
        f"{n / 8:+.6E}".replace("E+0", "E+").replace("E-0", "E-") for n in range(80)
    )
    return image_file(bytes(4), 2, 2, tres=f"{tag}01041{body}".encode())


def test_rpc_agrees_with_gdal():
    file = with_rpc("RPC00B")
    with rasterio.MemoryFile(file, ext=".ntf") as memory, memory.open() as dataset:
        assert RPC(**header(file).rpc) == dataset.rpcs


def test_rpc00a_is_reordered():
    order = [0, 1, 2, 3, 4, 5, 6, 8, 9, 10, 7, 11, 14, 17, 12, 15, 18, 13, 16, 19]
    assert header(with_rpc("RPC00A")).rpc["line_num_coeff"] == [n / 8 for n in order]


def test_a_failed_or_short_model_is_none():
    assert header(with_rpc("RPC00B", success=0)).rpc is None
    assert header(image_file(bytes(4), 2, 2, tres=b"RPC00B000011")).rpc is None
