"""What commands tell someone who is new to NITF."""

import io
import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest

import nitfstream
from tests.support import ROOT
from tests.support.commands import call

CORNERS = [(1.0, 2.0), (1.0, 3.0), (0.0, 3.0), (0.0, 2.0)]


def written(dtype="u1", **keywords):
    nitfstream.write(file := io.BytesIO(), np.ones((8, 16), dtype), **keywords)
    return file.getvalue()


def rows_of_info(file, *options):
    return [
        " ".join(line.split())
        for line in call("info", "-", *options, stdin=file).stdout.splitlines()
    ]


@pytest.mark.parametrize(
    ("keywords", "row"),
    [
        ({}, "Complexity 3 (for readers that take 2,048 pixels a side and files of 50 MiB)"),
        (
            {"clevel": 6},
            "Complexity 6 (for readers that take 65,536 pixels a side and files of 2 GiB)",
        ),
        ({"dtype": "i2"}, "Data type int16"),
        ({"compression": "NM", "pad": 0}, "No-data 0"),
        ({"compression": "NM", "pad": -9999, "dtype": "i2"}, "No-data -9999"),
        ({"compression": "NM", "pad": np.nan, "dtype": "f4"}, "No-data nan"),
        ({"lut": np.zeros((216, 3), "u1")}, "No-data 216"),
        ({"compression": "C3", "quality": 4}, "Compression JPEG (C3), rate 00.4 (quality 4 of 5)"),
        (
            {"crs": "EPSG:32733", "transform": (10, 0, 500_000, 0, -20, 7_000_000)},
            "CRS EPSG:32733 (UTM zone 33S on WGS 84)",
        ),
        (
            {"crs": "EPSG:32733", "transform": (10, 0, 500_000, 0, -20, 7_000_000)},
            "Pixel size 10 x 20 metres",
        ),
        (
            {"crs": "EPSG:4326", "transform": (0.01, 0, 5, 0, -0.01, 60)},
            "Pixel size 0.01 x 0.01 degrees, about 556 x 1,112 metres",
        ),
    ],
)
def test_info_explains(keywords, row):
    assert row in rows_of_info(written(**keywords))


def test_info_explains_the_rate_of_jpeg_2000():
    file = re.sub(rb"C8N\d{3}", b"C8N040", written(compression="C8"))
    row = "Compression JPEG 2000 (C8), rate N040 (declared lossless, nominally 4 bits a value)"
    assert row in rows_of_info(file)


def test_each_image_has_its_own_no_data(tmp_path):
    with nitfstream.Writer(path := tmp_path / "a.ntf") as writer:
        for keywords in ({"compression": "NM", "pad": 7}, {}, {"compression": "M8", "pad": 9}):
            with writer.image(rows=8, cols=8, dtype="u2", **keywords) as image:
                image.write_rows(np.ones((8, 8), "u2"))
    images = json.loads(call("info", "--json", path).stdout)["segments"]
    assert [(each["dtype"], each["no_data"], each["crs"]) for each in images] == [
        ("uint16", value, None) for value in (7, None, 9)
    ]


def test_verbose_shows_the_fields_of_tres():
    known = nitfstream.Tre.from_fields("GEOLOB", arv=360, brv=180, lso=-84.5, pso=39.25)
    file = written(tres=[known, nitfstream.Tre("NOSUCH", b"abc")])
    assert "TREs GEOLOB, NOSUCH" in rows_of_info(file)
    assert {
        "TRE GEOLOB 48 bytes",
        "LSO -84.5",
        "TRE NOSUCH 3 bytes, whose layout is not known",
    } <= set(rows_of_info(file, "--verbose"))


def events(file, status=0):
    return [
        json.loads(line)
        for line in call("events", "-", stdin=file, status=status).stdout.splitlines()
    ]


def test_events_have_the_marking_corners_and_tres():
    tre = nitfstream.Tre.from_fields("PIAPEA", lastnme="Smith")
    file = written(fsclas="S", fsclsy="US", corners=CORNERS, tres=[tre])
    first, image, *_, last = events(file)
    assert first["marking"] == image["marking"] == last["marking"] == "SECRET"
    assert image["corners"] == last["segments"][0]["corners"] == [list(each) for each in CORNERS]
    assert image["tres"][0]["fields"]["lastnme"] == "Smith"


def test_events_end_with_the_error():
    file = written()
    last = events(file[:-1], status=1)[-1]
    assert (last["event"], last["error"], last["segment"]) == ("Error", "TruncatedError", "image 0")
    assert (last["offset"], last["size"]) == (len(file) - 1, 0)
    assert "expected 128" in last["message"]


@pytest.mark.parametrize(("terminals", "status"), [(["stderr"], 0), (["stdout", "stderr"], 2)])
def test_cat_says_the_shape_of_its_rows_on_a_terminal(terminals, status):
    screen, terminal = os.openpty()
    streams = {"stdout": subprocess.DEVNULL} | dict.fromkeys(terminals, terminal)
    command = [sys.executable, "-m", "nitfstream", "cat", "-"]
    done = subprocess.run(command, input=written("u2"), cwd=ROOT, check=False, **streams)
    shown = os.read(screen, 4096)
    os.close(screen)
    os.close(terminal)
    assert done.returncode == status
    assert b"--cols 16 --bands 1 --dtype uint16" in shown
    assert b"\0" not in shown


def test_cat_is_quiet_in_a_script():
    assert call("cat", "-", stdin=written()).stderr == ""


def test_compression_takes_a_name_in_any_case():
    file = call(
        "convert", "-", "-o", "-", "--compression", "Jpeg2000", stdin=written()
    ).stdout_bytes
    assert nitfstream.read_metadata(file).images[0].header.ic == "C8"
    refusal = call("convert", "-", "-o", "-", "--compression", "jepg", status=2).stderr
    assert "did you mean jpeg?" in refusal


def test_a_name_of_another_format_gets_a_warning(tmp_path):
    said = call("convert", "-", "-o", tmp_path / "out.TIF", stdin=written()).stderr
    assert "warning: the output is written as NITF" in said
    assert "extract" in said
    assert call("convert", "-", "-o", tmp_path / "out.ntf", stdin=written()).stderr == ""
    with pytest.warns(nitfstream.NitfWarning, match="written as NITF"):
        nitfstream.convert(written(), tmp_path / "out.png")


@pytest.mark.parametrize(
    ("arguments", "status", "said"),
    [
        ("inof a.ntf", 2, "did you mean info?"),
        ("a.ntf", 2, "put info before its name"),
        ("zzz", 2, "the commands are info, events"),
        ("send a.ntf --to tcp://localhost:9000", 2, "only http:// and https:// confirm"),
        ("finalize a.ntf -o localhost:9000", 0, "to send it there, write tcp://localhost:9000"),
        ("receive -o in --listen tcp://127.0.0.1:0", 2, "without a scheme"),
        ("cat a.ntf --band 7 --band 0", 1, "there is no band 7"),
        ("convert a.ntf -o b.ntf --set ftitle=\u2013", 1, "is not in Latin-1"),
        ("cat .", 1, "the name of a file is needed"),
        ("info a.npy", 1, "pack makes NITF from it"),
        ("info a.ntf --limit heldbytes=1", 2, "did you mean held_bytes?"),
        ("cat a.ntf --image 1", 1, "the file has 1 image, numbered from 0"),
        ("extract a.ntf -o out.tif --format NPY", 0, "warning: -o names a folder"),
        ("preview a.ntf -o out.tif", 0, "warning: the preview is written as PNG"),
        ("sample -o out.png --compression none", 0, "warning: the output is written as NITF"),
        ("convert a.ntf -o b.ntf --set isource=x", 1, "did you mean image.isorce?"),
        ("convert a.ntf -o b.ntf --drop txt", 1, "did you mean text?"),
        ("pack a.npy -o b.ntf --set fsclas=secret", 1, "expected one of"),
        ("pack a.npy -o b.ntf --quality 3", 1, "choose jpeg or jpeg2000"),
    ],
)
def test_a_mistake_is_told_how_to_mend(tmp_path, monkeypatch, arguments, status, said):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.ntf").write_bytes(written())
    np.save("a.npy", np.ones((2, 2), "u1"))
    assert said in call(*arguments.split(), status=status).stderr


def test_a_pad_beyond_the_type_is_our_own_warning():
    with pytest.warns(nitfstream.NitfWarning, match="float32 cannot hold") as caught:
        file = written("f4", compression="NM", pad=-1e300)
    assert len(caught) == 1
    assert "No-data -inf" in rows_of_info(file)


def test_damage_in_an_htj2k_code_block_is_told_without_a_traceback():
    pixels = np.random.default_rng(0).integers(0, 255, (128, 128), "u1")
    nitfstream.write(file := io.BytesIO(), pixels, compression="CD")
    damaged = file.getvalue()[:5000] + b"\xf3" * 3000 + file.getvalue()[8000:]
    command = [sys.executable, "-m", "nitfstream", "cat", "-"]
    ended = subprocess.run(command, input=damaged, capture_output=True, check=False)
    assert ended.returncode == 1
    [line] = ended.stderr.decode().splitlines()
    assert "cannot decode the JPEG 2000 tile" in line
