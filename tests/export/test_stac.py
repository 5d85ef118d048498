"""`header.acquisition`, STAC Items, and folders. pystac and shapely judge the Items, offline."""

import gzip
import io
import json
import os
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pystac
import pytest
import shapely.geometry
from pystac.validation.stac_validator import JsonSchemaSTACValidator

import nitfstream
from nitfstream import Tre
from tests.support import CORPUS, DATE
from tests.support.commands import call
from tests.support.places import header_of, placed

CASES = CORPUS.parent / "cases" / "files"


@pytest.fixture(scope="module")
def check():
    validator = JsonSchemaSTACValidator(allow_list=[])  # The empty list forbids every download.
    for path in (Path(pystac.__file__).parent / "extensions" / "json-schema").glob("*/*.json"):
        url = f"https://stac-extensions.github.io/{path.parent.name}/{path.stem}/schema.json"
        validator.schema_cache[url] = json.loads(path.read_text("utf-8"))

    def check(item):
        validator.validate(item, pystac.STACObjectType.ITEM, "1.1.0", item["stac_extensions"])
        if item["geometry"]:
            shape = shapely.geometry.shape(item["geometry"])
            assert shape.is_valid, item["id"]
            assert all(part.exterior.is_ccw for part in getattr(shape, "geoms", [shape]))
            assert shapely.box(-180, -90, 180, 90).covers(shape)
        return item

    return check


def written(**options):
    nitfstream.write(file := io.BytesIO(), np.zeros((8, 8), "u1"), **options)
    return file.getvalue()


def test_the_items_of_real_files_are_valid_and_their_ids_differ(corpus, check):
    result = call("info", "--stac", *filter(Path.exists, [corpus, CASES]), status=1)
    assert "rgb.ntf: error" in result.stderr  # It lacks its last bytes.
    assert "error: 1 of" in result.stderr
    ids = [check(json.loads(line))["id"] for line in result.stdout.splitlines()]
    assert len(set(ids)) == len(ids) > 100


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        (
            "vxl__po_39928_pan_0000000_chip_700_700_withICHIPB.nitf",
            {"datetime": "2000-06-02T19:19:01Z", "platform": "SI_CARTERRA_01", "gsd": 1.00076},
        ),
        ("vxl__ff_grey16bit_uncompressed.nitf", {"gsd": 1.00076, "eo:cloud_cover": None}),
        ("pynitf__test_use00a.ntf", {"view:incidence_angle": 34.12, "view:sun_azimuth": 131.3}),
        ("nitro__TEST_CSEXRB.nitf", {"nitf:niirs": 1.2, "eo:cloud_cover": 1, "gsd": 0.0254}),
        ("i_3128b.ntf", {"eo:cloud_cover": 50, "instruments": ["EYE BALL"], "platform": None}),
        (
            "GHSarNITF21_good.ntf",
            {"platform": "GLOBALHAWK", "sar:polarizations": ["HH"], "view:incidence_angle": 75},
        ),
        (
            "six-librar__cropped_sicd_extra_des.nitf",
            {"platform": "TSX-1", "sar:frequency_band": "X", "sar:observation_direction": "right"},
        ),
        ("sarkit_sicd_RE32F_IM32F_seg.ntf", {"proj:shape": [90, 70]}),
    ],
)
def test_the_properties_of_real_files(corpus, name, expected):
    paths = [*corpus.glob(f"*/{name}"), *CASES.glob(name)] or pytest.skip(f"there is no {name}")
    (item,) = nitfstream.stac_items(paths[0])
    assert {key: item["properties"].get(key) for key in expected} == expected


def test_codes_for_unknown_fall_through_to_the_next_tre():
    tres = [
        Tre.from_fields("USE00A", mean_gsd=0, sun_el=999.9, sun_az=999.9, obl_ang=12.5),
        Tre.from_fields("PIAIMC", cloudcvr=999, meangsd=100),
    ]
    taken = header_of(written(tres=tres, isorce="Unknown")).acquisition
    assert (taken.gsd, taken.incidence_angle) == (2.54, 12.5)
    assert {taken.sun_azimuth, taken.sun_elevation, taken.cloud_cover, taken.platform} == {None}


def test_a_reduced_chip_has_larger_pixels():
    feet = {"row_spacing": 2, "col_spacing": 8, "row_spacing_units": "f", "col_spacing_units": "f"}
    file = written(tres=[Tre.from_fields("ACFTB", **feet)])
    nitfstream.convert(file, chip := io.BytesIO(), reduce=2)
    assert [header_of(x).acquisition.gsd for x in (file, chip.getvalue())] == [1.2192, 2.4384]


def test_a_scan_may_run_backwards_over_midnight():
    scan = Tre.from_fields("CSEXRA", time_first_line_image=2, time_image_duration=-5)
    date = datetime(2024, 2, 29, 23, 59, 58, tzinfo=UTC)
    taken = header_of(written(tres=[scan], idatim=date)).acquisition
    assert taken.start == datetime(2024, 2, 29, 23, 59, 57, tzinfo=UTC)
    assert taken.end == datetime(2024, 3, 1, 0, 0, 2, tzinfo=UTC)


def test_the_platform_may_be_named_in_the_file_header():
    dataset = Tre.from_fields("CSDIDA", platform_code="WV", vehicle_id=2)
    with (
        nitfstream.Writer(file := io.BytesIO(), images=1, tres=[dataset]) as writer,
        writer.image(rows=1, cols=1, dtype="uint8") as image,
    ):
        image.write_rows(np.zeros((1, 1), "u1"))
    assert header_of(file.getvalue()).acquisition.platform == "WV02"


@pytest.mark.parametrize(
    ("stored", "start", "end"),
    [
        ("202402--------", "2024-02-01T00:00:00Z", "2024-02-29T23:59:59Z"),
        ("2024----------", "2024-01-01T00:00:00Z", "2024-12-31T23:59:59Z"),
        ("2024020310----", "2024-02-03T10:00:00Z", "2024-02-03T10:59:59Z"),
        ("--------------", "1900-01-01T00:00:00Z", "2026-01-01T00:00:00Z"),
    ],
)
def test_a_date_that_is_known_in_part_is_a_range(stored, start, end, check):
    file = bytes(placed()).replace(b"IMAGE     " + DATE, b"IMAGE     " + stored.encode())
    times = check(*nitfstream.stac_items(file))["properties"]
    assert (times["datetime"], times["start_datetime"], times["end_datetime"]) == (None, start, end)


def test_an_item_across_180_degrees_is_split_and_marked(check):
    file = written(corners=[(11, 179), (11, -178), (10, -178), (10, 179)], fsclas="S", fsclsy="US")
    item = check(*nitfstream.stac_items(file))
    assert (item["geometry"]["type"], item["bbox"]) == ("MultiPolygon", [179, 10, -178, 11])
    assert (item["properties"]["nitf:marking"], item["assets"]) == ("SECRET", {})


def test_a_split_image_has_one_item_with_the_footprint_of_the_whole(check):
    with nitfstream.Writer(file := io.BytesIO(), images=3) as writer:
        for top, north in (0, 12), (8, 11), (0, 50):
            corners = [(north, 20), (north, 21), (north - 1, 21), (north - 1, 20)]
            with writer.image(
                rows=8, cols=8, dtype="uint8", corners=corners, iloc=(top, 0)
            ) as image:
                image.write_rows(np.zeros((8, 8), "u1"))
    items = list(map(check, nitfstream.stac_items(file.getvalue())))
    assert [item["bbox"] for item in items] == [[20, 10, 21, 12], [20, 49, 21, 50]]
    assert [item["properties"]["nitf:image"] for item in items] == [0, 2]


def test_an_id_follows_the_name_and_the_headers_but_not_the_folder():
    def id_of(file, href):
        return nitfstream.stac_items(file, href)[0]["id"]

    file = written()
    assert id_of(file, "/in/a b.ntf") == id_of(iter([file]), "https://host/out/a%20b.ntf?v=1")
    assert id_of(file, "a b.ntf").startswith("a_b-0-")
    assert len({id_of(file, "a b"), id_of(file, "a_b"), id_of(written(iid2="x"), "a b")}) == 3


@pytest.mark.parametrize("words", ["info --json", "validate --json", "info --stac"])
def test_a_folder_is_searched_by_first_bytes_and_a_bad_file_stops_no_other(words, tmp_path):
    (tmp_path / "deep").mkdir()
    file = written()
    contents = {"a.ntf": file[:100], "b": file, "c.ntf": b"NITF is a format", "d.gz": b"\x1f\x8bxx"}
    for name, data in (contents | {"deep/e.gz": gzip.compress(file)}).items():
        (tmp_path / name).write_bytes(data)
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe")
    result = call(*words.split(), tmp_path, status=1)
    records = map(json.loads, result.stdout.splitlines())
    names = [Path(x.get("source") or x["assets"]["image"]["href"]).name for x in records]
    assert names == ["a.ntf", "b", "e.gz"]["--stac" in words :]
    assert "1 of 3 inputs failed" in result.stderr


@pytest.mark.filterwarnings("default::nitfstream.NitfWarning")
def test_a_folder_without_nitf_fails(tmp_path):
    assert "holds no NITF file" in call("validate", tmp_path, status=1).stderr
