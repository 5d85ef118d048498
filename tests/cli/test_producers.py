"""pack, cat, finalize, convert, events and sample."""

import contextlib
import io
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
    EXPECTED,
    ROOT,
    Pipe,
    corpus_names,
    digest,
    events_of,
    gdal_read,
    image_file,
    of_type,
    restream,
    run,
)
from tests.support.commands import call

ARRAY = np.random.default_rng(0).integers(1, 255, (3, 80, 96), dtype="u1")


def streamed(array=ARRAY, *, known_height=True, **options):
    pipe, (bands, rows, cols) = Pipe(), array.shape
    with ns.Writer(pipe, images=1, texts=1) as writer:
        shape = {"bands": bands, "rows": rows if known_height else None, "cols": cols}
        with writer.image(dtype=array.dtype, **shape, **options) as image:
            image.write_rows(array)
        writer.text("after")
    return bytes(pipe.data)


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


@pytest.mark.parametrize("name", corpus_names(lambda entry: not entry.get("truncated")))
def test_finalize_and_convert_give_back_the_original(corpus, tmp_path, name):
    original = (corpus / name).read_bytes()
    if events_of(original)[0].header.stored("fl") != b"%012d" % len(original):
        result = call("finalize", corpus / name, "-o", "-").stdout_bytes
        assert not of_type(events_of(result), ns.HeaderReplaced)
        assert result[342:354] == b"%012d" % len(result)
        assert digest(ns.read(result)) == EXPECTED[name]["segments"][0]["pixels"]["sha256"]
        return
    assert call("convert", corpus / name, "-o", "-").stdout_bytes == original
    if EXPECTED[name]["version"] != "NITF02.00":
        call("finalize", "-", "-o", tmp_path / "a.ntf", stdin=restream(original))
        assert (tmp_path / "a.ntf").read_bytes() == original


def test_gdal_reads_an_image_of_unknown_height_once_finalized(tmp_path):
    sent = streamed(known_height=False, block=32)
    assert (gdal_read(call("finalize", "-", "-o", "-", stdin=sent).stdout_bytes) == ARRAY).all()
    path = tmp_path / "a.ntf"
    path.write_bytes(sent)
    call("finalize", path, "--in-place")
    patched = path.read_bytes()
    size = int(sent[-7:])
    assert patched == sent[-11 - size : -11] + sent[size:]
    assert (gdal_read(patched) == ARRAY).all()
    assert call("finalize", path, "-o", "-").stdout_bytes.endswith(b"after")


@pytest.mark.parametrize(
    "name",
    [
        "field/autzen-utm10.ntf",
        "jitc-2.0/U_1122A.NTF",
        "jitc-2.0/U_3058B.NTF",
        "jitc-2.1/ns3321a.nsf",
        "jitc-2.1/v_3301f.ntf",
        "field/WithBE.ntf",
        "jitc-jpeg2000/p0_03a.ntf",
    ],
)
def test_convert_keeps_pixels_segments_and_tres(corpus, name):
    result = call("convert", corpus / name, "-o", "-", "--compression", "NM", "--block", 128)
    before, after = (ns.read_metadata(file) for file in (corpus / name, result.stdout_bytes))
    assert after.header.ostaid == before.header.ostaid
    kept = [s for s in before.segments if b"STREAMING_FILE_HEADER" not in bytes(s.header)]
    for old, new, expected in zip(
        kept, after.segments, EXPECTED[name]["segments"][: len(kept)], strict=True
    ):
        dropped = [tre for tre in old.header.tres if tre not in new.header.tres]
        assert all(f"dropped TRE {tre.tag}" in result.stderr for tre in dropped)
        assert {tre.tag for tre in dropped} <= {"RPFIMG", "J2KLRA"}
        if old.kind == "image":
            assert (new.header.ic, new.header.nppbh, new.header.lutd) == (
                "NM",
                128,
                old.header.lutd,
            )
            assert digest(ns.read(result.stdout_bytes, old.index)) == expected["pixels"]["sha256"]
        else:
            assert (bytes(new.header), new.length) == (bytes(old.header), old.length)


def test_convert_an_image_of_unknown_height():
    result = call(
        "convert",
        "-",
        "-o",
        "-",
        "--compression",
        "C5",
        stdin=streamed(known_height=False, block=32),
    )
    assert (ns.read(result.stdout_bytes) == ARRAY).all()


@pytest.mark.parametrize(
    "options",
    [
        {"compression": "NC", "block": 32},
        {"compression": "NC", "block": 32, "known_height": False},
        {"compression": "NC", "block": 32, "imode": "S"},
        {"compression": "NC", "block": 0},
        {"compression": "NM", "block": 32, "absent": [(0, 1)]},
        {"compression": "C3", "block": 32},
        {"compression": "C8", "block": 32},
    ],
    ids=str,
)
def test_salvage_masks_what_is_missing(options):
    whole = streamed(**options)
    cut = whole[: len(whole) * 6 // 10]
    call("finalize", "-", "-o", "-", stdin=cut, status=1)
    result = call("finalize", "-", "-o", "-", "--salvage", stdin=cut)
    assert "text 0: left out" in result.stderr
    assert not [f for f in ns.validate(result.stdout_bytes) if f.severity == "error"]
    blocks, true = of_type(events_of(result.stdout_bytes, strict=True), ns.Block), ns.read(whole)
    present = [block for block in blocks if not block.absent]
    assert 0.3 < sum(block.pixels.size for block in present) / true.size < 0.7
    for block in present:
        row, col, height, width = block.window
        assert (
            block.pixels == true[list(block.bands), row : row + height, col : col + width]
        ).all()
    assert gdal_read(result.stdout_bytes).shape[2] == 96


def errors(file):
    return [finding.message for finding in ns.validate(file) if finding.severity == "error"]


@pytest.mark.parametrize(
    ("array", "options"),
    [
        (ARRAY[:, :40, :16], {"block": 16}),
        (ARRAY[:1, :16, :16], {"block": 32, "compression": "NM"}),
        (ARRAY[0, :24, :24] > 99, {"block": 16, "compression": "C1"}),
        (ARRAY[0, :16, :16] > 99, {"compression": "C1"}),
        (ARRAY[0, :24, :16], {"block": 16, "compression": "C3"}),
    ],
)
def test_salvage_of_a_cut_in_the_last_blocks_fill_or_end_marker(array, options):
    sink = Pipe()
    ns.write(sink, array, **options)
    whole = call("finalize", "-", "-o", "-", stdin=sink.data).stdout_bytes
    for missing in 1, 2, 5, 12, 20:
        file = call("finalize", "-", "-o", "-", "--salvage", stdin=whole[:-missing]).stdout_bytes
        assert errors(file) == []
        if missing < 5:
            assert (ns.read(file)[:, :16] == ns.read(whole)[:, :16]).all()


@pytest.mark.parametrize("name", ["p0_03a.ntf", "p1_05b.ntf"])
def test_salvage_describes_the_blocks_that_it_decodes(corpus, name):
    whole = (corpus / "jitc-jpeg2000" / name).read_bytes()
    file = call("finalize", "-", "-o", "-", "--salvage", stdin=whole[:-2000]).stdout_bytes
    assert ns.read_metadata(file).header.numi == 1
    assert set(errors(file)) <= set(errors(whole))


@pytest.mark.parametrize(
    ("name", "compression", "irep"),
    [
        ("jitc-jpeg2000/p0_03a.ntf", "NC", "MONO"),
        ("field/rgb16.ntf", "C5", "MULTI"),
        ("jitc-jpeg2000/053_512x512_s_8_3_ycbcr_j2c.ntf", "NC", "YCbCr601"),
        ("jitc-jpeg2000/053_512x512_s_8_3_ycbcr_j2c.ntf", "C8", "YCbCr601"),
    ],
)
def test_a_lossless_conversion_keeps_values_under_a_valid_irep(corpus, name, compression, irep):
    file = call("convert", corpus / name, "-o", "-", "--compression", compression).stdout_bytes
    assert ns.read_metadata(file).segments[0].header.irep == irep
    assert set(errors(file)) <= set(errors(corpus / name))
    assert (ns.read(file) == ns.read(corpus / name)).all()


def test_salvage_detaches_an_image_from_a_lost_graphic():
    sink = Pipe()
    with ns.Writer(sink) as writer:
        writer.graphic(b"CGM", sloc=(9, 9))
        with writer.image(rows=80, cols=96, dtype="u1", ialvl=1, iloc=(-2, -2)) as image:
            image.write_rows(ARRAY[0])
    result = call("finalize", "-", "-o", "-", "--salvage", stdin=sink.data[:-1])
    assert "detached" in result.stderr
    assert errors(result.stdout_bytes) == []


@pytest.mark.parametrize("rows", [None, 80])
@pytest.mark.parametrize("compression", ["NC", "C5"])
def test_salvage_of_what_a_failed_writer_left(rows, compression):
    sink, options = io.BytesIO(), {"rows": rows, "compression": compression, "block": 32}
    with (
        contextlib.suppress(KeyError),
        ns.Writer(sink, images=2, texts=1) as writer,
        writer.image(cols=96, dtype="u1", **options) as image,
    ):
        image.write_rows(ARRAY[0, :70])
        raise KeyError
    file = call("finalize", "-", "-o", "-", "--salvage", stdin=sink.getvalue()).stdout_bytes
    assert errors(file) == []
    assert (ns.read(file)[0, :64] == ARRAY[0, :64]).all()


def test_convert_drops_a_pad_code_that_a_palette_would_lose():
    source = streamed(ARRAY[:, :16, :16], compression="NM", pad=0)
    result = call("convert", "-", "-o", "-", "--compression", "M4", stdin=source)
    assert "dropped the" in result.stderr
    assert errors(result.stdout_bytes) == []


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
