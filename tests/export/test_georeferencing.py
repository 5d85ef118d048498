import numpy as np
import pytest
import rasterio
from rasterio.control import GroundControlPoint
from rasterio.transform import Affine

from nitfstream.importing.rasters import open_raster
from tests.support import des_subheader, image_subheader, nitf_file
from tests.support.extraction import unpack

GEOREFERENCED = [
    "jitc-2.0/U_1001A.NTF",
    "jitc-2.0/U_3058B.NTF",
    "jitc-2.1/i_3001a.ntf",
    "jitc-2.1/i_3004g.ntf",
    "jitc-2.1/ns3004f.nsf",
    "field/001zc013.on1",
    "field/20091021203850-01001116-VIS.ntf.r5",
    "field/NITF21_CGM_ANNO_Uncompressed_unmasked.ntf",
    "field/autzen-utm10.ntf",
    "field/bug3337.ntf",
    "field/fake_nsif.ntf",
]


def placed(icords, igeolo, **form):
    subheader = image_subheader(100, 200, **form)
    return subheader.replace(b"08R 0NC", f"08R{icords}{igeolo}0NC".encode())


def assert_gdal_agrees(source, folder):
    assert unpack(source.read_bytes(), folder)
    with rasterio.open(source) as theirs, rasterio.open(folder / "image-0.tif") as ours:
        assert ours.crs.to_dict() == theirs.crs.to_dict()
        assert ours.crs.to_epsg() == theirs.crs.to_epsg()
        for corner in np.array([(0, 0), (1, 0), (1, 1), (0, 1)]) * ours.shape[::-1]:
            seen = ~theirs.transform @ (ours.transform @ tuple(corner))
            assert seen == pytest.approx(corner, abs=0.02)
        assert np.array_equal(ours.read(), theirs.read())
        assert ours.nodata == theirs.nodata
        if theirs.colorinterp[0].name == "palette":
            assert all(ours.colormap(1)[at] == theirs.colormap(1)[at] for at in range(216))


@pytest.mark.parametrize("name", GEOREFERENCED)
def test_gdal_puts_the_tiff_where_it_puts_the_nitf(corpus, name, tmp_path):
    assert_gdal_agrees(corpus / name, tmp_path)


@pytest.mark.parametrize("icords", "NS")
def test_utm(tmp_path, icords):
    corners = [(500000, 4000990), (501990, 4000990), (501990, 4000000), (500000, 4000000)]
    igeolo = "".join(f"33{east}{north}" for east, north in corners)
    source = tmp_path / "utm.ntf"
    source.write_bytes(nitf_file(images=[(placed(icords, igeolo), bytes(20_000))]))
    assert_gdal_agrees(source, tmp_path)
    with open_raster(tmp_path / "image-0.tif") as raster:
        assert raster.fields == {"icords": icords, "igeolo": igeolo}


def test_corners_that_are_no_parallelogram_become_control_points(tmp_path):
    igeolo = "+10.000+020.000+10.000+021.000+09.000+021.500+09.000+020.000"
    assert unpack(nitf_file(images=[(placed("D", igeolo), bytes(20_000))]), tmp_path)
    with rasterio.open(tmp_path / "image-0.tif") as dataset:
        points, crs = dataset.gcps
    assert crs.to_epsg() == 4326
    assert [(p.col, p.row, p.x, p.y) for p in points] == [
        (0.5, 0.5, 20, 10),
        (199.5, 0.5, 21, 10),
        (199.5, 99.5, 21.5, 9),
        (0.5, 99.5, 20, 9),
    ]


@pytest.mark.parametrize("late", [False, True])
def test_rpcs_even_from_an_overflow_des(tmp_path, late):
    norms = "1" + "0001.500002.25" + "00005000100+10.5000+020.2500+0100"
    norms += "00005100101+00.1000+000.2000+0500"
    terms = "".join(f"{1 + n / 10:+.6f}E+0" for n in range(80))
    tre = f"RPC00B01041{norms}{terms}".encode()
    plain = nitf_file(images=[(image_subheader(2, 2, tres=tre), bytes(4))])
    overflowing = nitf_file(
        images=[(image_subheader(2, 2, overflow=1), bytes(4))],
        des=[(des_subheader("TRE_OVERFLOW", link=b"IXSHD 001"), tre)],
    )
    assert unpack(overflowing if late else plain, tmp_path)
    with rasterio.MemoryFile(plain, ext=".ntf") as file, file.open() as theirs:
        expected = theirs.rpcs.to_dict() | {"err_bias": 1.5, "err_rand": 2.25}
    with rasterio.open(tmp_path / "image-0.tif") as ours:
        assert ours.rpcs.to_dict() == expected


NORTH_UP = Affine(0.01, 0, 19.995, 0, -0.01, 10.005)
SQUARE = "100000N0200000E100000N0210000E090000N0210000E090000N0200000E"
POINTS = [
    GroundControlPoint(row, col, *(NORTH_UP @ (col, row))) for row in (0, 50) for col in (0, 70)
]


@pytest.mark.parametrize(
    ("where", "raster_type", "igeolo"),
    [
        ({"crs": "EPSG:4326", "transform": NORTH_UP}, "Area", SQUARE),
        ({"crs": "EPSG:4326", "transform": NORTH_UP}, "Point", SQUARE),
        ({"crs": "EPSG:4326", "gcps": POINTS}, "Area", SQUARE),
        (
            {"crs": "EPSG:4326", "transform": Affine(0, 0.01, 19.995, -0.01, 0, 10.005)},
            "Area",
            "100000N0200000E090000N0200000E090000N0210000E100000N0210000E",
        ),
        ({"crs": "EPSG:3857", "transform": NORTH_UP}, "Area", None),
    ],
)
def test_a_geotiffs_corners_become_igeolo(tmp_path, where, raster_type, igeolo):
    path = tmp_path / "in.tif"
    with rasterio.open(path, "w", width=101, height=101, count=1, dtype="uint8", **where) as made:
        made.update_tags(AREA_OR_POINT=raster_type)
    with open_raster(path) as raster:
        assert raster.fields == ({"icords": "G", "igeolo": igeolo} if igeolo else {})


@pytest.mark.parametrize(
    ("name", "warned"),
    [
        ("jitc-2.1/i_3004g.ntf", True),
        ("jitc-2.1/ns3004f.nsf", False),
        ("jitc-2.0/U_3058B.NTF", False),
    ],
)
def test_igeolo_across_the_antimeridian_gets_a_warning(corpus, tmp_path, name, warned):
    said = []
    assert unpack((corpus / name).read_bytes(), tmp_path, said=said)
    assert any("180 degrees" in line for line in said) == warned
