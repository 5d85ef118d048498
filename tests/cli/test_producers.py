"""pack, cat, events and sample."""

import json
import os
import subprocess
import threading

import numpy as np
import pytest
from PIL import Image

import nitfstream as ns
from tests.support import (
    COMMAND,
    ROOT,
    Pipe,
    gdal_read,
    image_file,
    run,
)
from tests.support.commands import call
from tests.support.streams import ARRAY, streamed


def test_the_main_job(tmp_path):
    sent = run("sample", "-o", "-").stdout
    assert sent[342:354] == b"9" * 12
    assert run("extract", "-", "-o", tmp_path, stdin=sent).returncode == 0
    picture = np.asarray(Image.open(tmp_path / "image-0.tif")).transpose(2, 0, 1)
    assert abs(picture.astype(int) - gdal_read(sent)).mean() < 0.1


def test_rows_pass_through_pack_and_cat_while_the_producer_runs():
    data = np.random.default_rng(1).integers(0, 65536, (1100, 1000), "u2").astype("<u2").tobytes()
    options = {"stdout": subprocess.PIPE, "env": {**os.environ, "PYTHONPATH": str(ROOT)}}
    pack_command = [*COMMAND, "pack", "-", "--cols", "1000", "--dtype", "uint16", "-o", "-"]
    first_rows_seen, waited = threading.Event(), []
    with (
        subprocess.Popen(pack_command, stdin=subprocess.PIPE, **options) as pack,
        subprocess.Popen([*COMMAND, "cat", "-"], stdin=pack.stdout, **options) as cat,
    ):

        def produce():
            with pack.stdin:
                pack.stdin.write(data[:1_200_001])
                pack.stdin.flush()
                waited.append(first_rows_seen.wait(60))
                pack.stdin.write(data[1_200_001:])

        producer = threading.Thread(target=produce)
        producer.start()
        received = cat.stdout.read(2000)
        first_rows_seen.set()
        received += cat.stdout.read()
        producer.join()
    assert (waited, pack.returncode, cat.returncode) == ([True], 0, 0)
    assert received == data


@pytest.mark.parametrize("imode", "BPRS")
def test_cat_interleaves_by_pixel(imode, monkeypatch):
    monkeypatch.setattr("nitfstream.raster.reorder._EARLY_BYTES", 3000)
    output = call("cat", "-", stdin=streamed(imode=imode, block=32)).stdout_bytes
    assert output == ARRAY.transpose(1, 2, 0).tobytes()


def test_cat_joins_a_chain():
    pipe, array = Pipe(), np.resize(ARRAY, (10_002, 1))
    ns.write(pipe, array, block=1)
    assert call("cat", "-", "--join", stdin=pipe.data).stdout_bytes == array.tobytes()


@pytest.mark.parametrize("compression", ["NC", "NM", "C1", "C3", "C4", "C5", "C8", "M8"])
def test_pack_and_convert_offer_every_compression(tmp_path, compression):
    array = (np.indices((64, 96)).sum(axis=0) // 16 % 2).astype("u1")
    np.save(tmp_path / "a.npy", array)
    packed = call("pack", tmp_path / "a.npy", "-o", "-", "--compression", compression)
    source = image_file(array.tobytes(), 64, 96)
    converted = call("convert", "-", "-o", "-", "--compression", compression, stdin=source)
    for file in (packed.stdout_bytes, converted.stdout_bytes):
        assert ns.read_metadata(file).segments[0].header.ic == compression
        assert abs(ns.read(file)[0].astype(int) - array).max() <= (compression == "C3")


def test_events_prints_a_line_each():
    lines = [json.loads(line) for line in call("events", "-", stdin=streamed()).stdout.splitlines()]
    assert [line["event"] for line in lines[:4]] == [
        "FileStart",
        "SegmentStart",
        "Block",
        "SegmentEnd",
    ]
    assert lines[2]["window"] == {"row": 0, "col": 0, "height": 80, "width": 96}
    assert sum(line["size"] for line in lines) == len(streamed())


@pytest.mark.parametrize(
    ("arguments", "stdin", "status", "words"),
    [
        (["cat", "-"], b"GIF89a....", 1, "not a NITF file"),
        (["cat", "missing.ntf"], b"", 1, "missing.ntf: No such file"),
        (["cat", "-", "--image", "3"], streamed(), 1, "no image 3"),
        (["cat", "-", "--limit", "decoded_bytes=1K"], streamed(), 1, "decoded_bytes = 1,024"),
        (["cat", "-", "--limit", "size=1"], b"", 2, "NAME=SIZE"),
        (["pack", "-", "-o", "-"], b"1234", 1, "--cols"),
        (["pack", "-", "-o", "-", "--rows", "3"], b"", 2, "--cols"),
        (
            ["pack", "-", "-o", "-", "--cols", "3", "--dtype", "uint8"],
            b"1234",
            1,
            "whole rows of 3",
        ),
        (["sample", "-o", __file__], b"", 1, "--force"),
    ],
    ids=range(9),
)
def test_failures_are_one_line(arguments, stdin, status, words):
    assert words in call(*arguments, stdin=stdin, status=status).stderr.splitlines()[-1]


def test_a_closed_pipe_ends_a_command_quietly():
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "cwd": ROOT}
    with subprocess.Popen(
        [*COMMAND, "sample", "-o", "-", "--compression", "NC"], **options
    ) as sample:
        sample.stdout.read(10)
        sample.stdout.close()
        assert (sample.stderr.read(), sample.wait(60)) == (b"", 0)


def test_pack_says_when_it_drops_georeferencing(tmp_path):
    import rasterio

    place = {"crs": "EPSG:27700", "transform": rasterio.Affine(1, 0, 5, 0, -1, 5)}
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 4, 4, 1, dtype="uint8", **place):
        pass
    assert "dropped the georeferencing" in call("pack", tmp_path / "a.tif", "-o", "-").stderr
