import io
import warnings

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio.transform import Affine

import nitfstream
from nitfstream import Tre
from tests.support import des_subheader, image_subheader, nitf_file
from tests.support.extraction import unpack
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
)

pytestmark = pytest.mark.filterwarnings("error::nitfstream.NitfWarning")

PIXELS = np.zeros((100, 200), "uint8")
FINE = {"crs": "EPSG:32633", "transform": Affine(0.05, 0, 500000.37, 0, -0.05, 4600000.41)}
SECRET = {"fsclas": "S", "fsclsy": "US", "fsrel": "US UK"}
RPC00B = bytes(Tre.from_fields("RPC00B", **model()))
CUT = ichipb([*CHIP_CORNERS, *np.add(CHIP_CORNERS, (2500, 1200))])


def written(**options):
    nitfstream.write(file := io.BytesIO(), PIXELS, **options)
    return file.getvalue()


def extracted(file, folder, **options):
    return rasterio.open(nitfstream.extract(file, folder, **options)[0])


def packed(path):
    nitfstream.pack(path, file := io.BytesIO())
    return nitfstream.read_metadata(file.getvalue())


@pytest.mark.parametrize("name", GEOREFERENCED)
def test_gdal_puts_the_tiff_where_it_puts_the_nitf(corpus, name, tmp_path):
    assert unpack((corpus / name).read_bytes(), tmp_path)
    with rasterio.open(corpus / name) as theirs, rasterio.open(tmp_path / "image-0.tif") as ours:
        assert ours.crs.to_dict() == theirs.crs.to_dict()
        assert pixels_apart(gdal_place(ours), gdal_place(theirs), *ours.shape) < 0.02
        assert np.array_equal(ours.read(), theirs.read())
        assert ours.nodata == theirs.nodata
        if theirs.colorinterp[0].name == "palette":
            assert all(ours.colormap(1)[at] == theirs.colormap(1)[at] for at in range(216))


def test_the_tiff_lies_at_the_corners_in_blocka(tmp_path):
    file = placed_by_blocka()
    assert unpack(file, tmp_path)
    with in_gdal(file) as theirs, rasterio.open(tmp_path / "image-0.tif") as ours:
        assert ours.crs.to_dict() == theirs.crs.to_dict()
        assert pixels_apart(gdal_place(ours), gdal_place(theirs)) < 0.02


@pytest.mark.parametrize(
    ("code", "parameters"),
    [
        ("TC", [10, 0.9999, 20]),
        *((code, [10, 30, 50, 40]) for code in ("LE", "AC")),
        *((code, [10, 40]) for code in ("AK", "AL", "CS", "OD", "PC")),
        ("SA", [10]),
    ],
)
def test_a_map_projection_goes_out_as_gdal_reads_it_and_comes_back(tmp_path, code, parameters):
    system = [
        Tre.from_fields("GEOPSB", typ="MAP", uni="M", dcd="WGE", elc="WE"),
        Tre.from_fields("PRJPSB", pco=code, prj=parameters, xor=1000, yor=2000),
    ]
    grid = Tre.from_fields("MAPLOB", uniloa="DM", lod=25, lad=25, lso=30000, pso=40000)
    corners = [(40, 10), (40, 11), (39, 11), (39, 10)]
    with nitfstream.Writer(file := io.BytesIO(), tres=system) as writer:
        description = {"rows": 100, "cols": 200, "dtype": "uint8", "corners": corners}
        with writer.image(**description, tres=[grid]) as image:
            image.write_rows(PIXELS)
    header = header_of(file.getvalue())
    with in_gdal(file.getvalue()) as theirs, extracted(file.getvalue(), tmp_path) as ours:
        for found in gdal_place(ours), (header.crs, header.transform):
            assert pixels_apart(found, gdal_place(theirs)) < 0.01
    back = packed(tmp_path / "image-0.tif").images[0].header
    assert (back.crs, back.transform) == (header.crs, header.transform)


def test_corners_that_are_no_parallelogram_become_control_points(tmp_path):
    igeolo = "+10.000+020.000+10.000+021.000+09.000+021.500+09.000+020.000"
    with extracted(placed("D", igeolo), tmp_path) as dataset:
        points, crs = dataset.gcps
    assert crs.to_epsg() == 4326
    assert [(p.col, p.row, p.x, p.y) for p in points] == [
        (0.5, 0.5, 20, 10),
        (199.5, 0.5, 21, 10),
        (199.5, 99.5, 21.5, 9),
        (0.5, 99.5, 20, 9),
    ]
    assert packed(tmp_path / "image-0.tif").images[0].header.igeolo == igeolo


def test_corners_that_were_spelt_loosely_come_back_well_spelt(tmp_path):
    corners = [(500000, 490), (501990, 490), (501990, -500), (500000, -500)]
    file = placed("N", "".join(f"33{east}{north:07}" for east, north in corners))
    with pytest.warns(nitfstream.NitfWarning, match="IGEOLO"):
        nitfstream.extract(file, tmp_path)
    back = packed(tmp_path / "image-0.tif").images[0].header
    assert (
        pixels_apart((back.crs, back.transform), ("EPSG:32633", (10, 0, 499995, 0, -10, 495)))
        < 0.25
    )


def test_an_rpc_from_an_overflow_des(tmp_path):
    file = nitf_file(
        images=[(image_subheader(2, 2, overflow=1), bytes(4))],
        des=[(des_subheader("TRE_OVERFLOW", link=b"IXSHD 001"), RPC00B)],
    )
    assert unpack(file, tmp_path)
    with rasterio.open(tmp_path / "image-0.tif") as ours:
        assert ours.rpcs.to_dict() == model()


def test_a_window_of_a_chip_has_its_own_position_and_model(tmp_path):
    # The model is of another place than the grid, so that neither can pass for the other.
    warnings.filterwarnings("ignore", ".* place the image .* apart")
    file = written(**FINE, tres=[Tre("RPC00B", RPC00B[11:]), Tre("ICHIPB", CUT[11:])])
    moved = FINE["crs"], FINE["transform"] @ Affine.translation(30, 10) @ Affine.scale(2)
    expected = (seen_through(model()) - (2510, 1230)) / 2
    with extracted(file, tmp_path, window=(10, 30, 50, 60), reduce=2) as ours:
        assert pixels_apart(gdal_place(ours), moved) < 0.01
        assert seen_through(ours.rpcs) == pytest.approx(expected, abs=1e-6)
    back = packed(tmp_path / "image-0.tif").images[0].header
    assert (back.rpc, back.imag) == (model(), "/2")
    assert seen_through(back.pixel_rpc) == pytest.approx(expected, abs=1e-6)
    assert pixels_apart((back.crs, back.transform), moved) < 0.01


def test_a_warped_chip_loses_its_model_with_a_warning(tmp_path):
    with pytest.warns(nitfstream.NitfWarning, match="dropped the RPC"):
        nitfstream.extract(placed(tres=RPC00B + ichipb([(0, 0)] * 8, flag=1)), tmp_path)


def test_joined_segments_run_from_the_first_corners_to_the_last(tmp_path):
    whole = Affine(0.0123, 0, 20, 0, -0.00123, 10)
    with nitfstream.Writer(file := io.BytesIO()) as writer:
        for top, rows in (0, 3), (3, 100):
            part = whole @ Affine.translation(0, top)
            where = {"crs": 4326, "transform": part, "iloc": (top, 0)}
            with writer.image(rows=rows, cols=200, dtype="uint8", **where) as image:
                image.write_rows(PIXELS[:rows])
    with extracted(file.getvalue(), tmp_path, join=True) as ours:
        assert ours.shape == (103, 200)
        assert pixels_apart(gdal_place(ours), ("EPSG:4326", whole), 103) < 0.25


def test_a_format_that_holds_no_position_says_so(tmp_path):
    with pytest.warns(nitfstream.NitfWarning, match="dropped the georeferencing"):
        nitfstream.extract(written(**FINE), tmp_path, format="npy")


def test_text_stays_text_and_the_marking_comes_back(tmp_path):
    title = '</Item><Item name="NITF_FSCLAS">U &amp; "Zürich"'
    file = written(**SECRET, ftitle=title, tres=[Tre("SAMPLE", b'a "b" \\ <c>')])
    with extracted(file, tmp_path) as ours, in_gdal(file) as theirs:
        assert (ours.tags()["NITF_FTITLE"], ours.tags()["NITF_FSCLAS"]) == (title, "S")
        assert ours.tags(ns="TRE") == theirs.tags(ns="TRE")
    back = packed(tmp_path / "image-0.tif")
    assert (back.header.ftitle, back.images[0].header) == (title, header_of(file))
    assert back.header.marking == "SECRET//REL TO US UK"


def test_a_geotiff_that_gdal_made_gives_back_the_marking_and_the_chip(tmp_path):
    tres = [Tre("RPC00B", RPC00B[11:]), Tre("ICHIPB", CUT[11:])]
    with in_gdal(file := written(**SECRET, iid2="Harbour", tres=tres)) as dataset:
        rasterio.shutil.copy(dataset, tmp_path / "a.tif", driver="GTiff")
    back = packed(tmp_path / "a.tif").images[0].header
    assert (back.marking, back.iid2) == ("SECRET//REL TO US UK", "Harbour")
    assert back.pixel_rpc == header_of(file).pixel_rpc


def test_a_marking_that_breaks_a_rule_is_kept_as_it_was(tmp_path):
    file = written(**SECRET).replace(b"SUS", b"S  ")
    nitfstream.extract(file, tmp_path)
    with pytest.warns(nitfstream.NitfWarning, match="SCLSY"):
        assert packed(tmp_path / "image-0.tif").header.marking == "SECRET//REL TO US UK"


@pytest.mark.parametrize("form", ["tif", "cog", "png"])
def test_joined_segments_take_the_highest_marking_and_are_no_chip(tmp_path, form):
    with nitfstream.Writer(file := io.BytesIO(), fsclas="S", fsclsy="US") as writer:
        for top, marks in (0, {"isclas": "U"}), (100, {"isclas": "S", "isclsy": "US"}):
            with writer.image(rows=100, cols=200, dtype="uint8", iloc=(top, 0), **marks) as image:
                image.write_rows(PIXELS)
    with pytest.warns(nitfstream.NitfWarning, match="segments differ in their security fields"):
        [path] = nitfstream.extract(file.getvalue(), tmp_path, join=True, format=form)
    nitfstream.pack(path, packed := io.BytesIO())
    header = nitfstream.read_metadata(packed.getvalue()).images[0].header
    assert (header.isclas, header.isclsy, list(header.tres)) == ("S", "US", [])
