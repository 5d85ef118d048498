"""Time, memory and disk follow the bytes that came, whatever a header claims."""

import cProfile
import functools
import io
import json
import os
import pstats
import subprocess
import sys
import tracemalloc
import zlib
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image

import nitfstream as ns
from tests.support import des_subheader, image_file, image_subheader, mask_table, nitf_file
from tests.support.extraction import noise
from tests.support.faults import plant

MIB = 1 << 20
CORNERS = [(1, 1), (1, 2), (0, 2), (0, 1)]


def cut_short(file):
    """The file, with a length for its last image that is far more than it has."""
    count = int(file[360:363])
    return file[: 353 + 16 * count] + b"9999999998" + file[363 + 16 * count :]


def inflated(array, blocks, **options):
    """The array in blocks of 16 x 16, under a subheader that claims `blocks` down and across."""
    ns.write(sink := io.BytesIO(), array, block=16, **options)
    file = sink.getvalue()
    header = ns.read_metadata(file).images[0].header
    claim = {"nrows": f"{16 * blocks:08}", "ncols": f"{16 * blocks:08}"}
    claim |= dict.fromkeys(("nbpr", "nbpc"), f"{blocks:04}")
    return cut_short(file.replace(bytes(header), plant(header, **claim)))


def one_tall_block():
    return cut_short(image_file(bytes(40_000), 99_999_998, 96, block=(0, 96)))


def wide_jpeg2000(side):
    """Its tiles are 1024 pixels square, and one has come."""
    ns.write(sink := io.BytesIO(), np.zeros((1024, 1024), "u1"), compression="C8", block=1024)
    stream = bytearray(sink.getvalue()[sink.getvalue().index(b"\xff\x4f\xff\x51") : -2])
    stream[8:16] = side.to_bytes(4) * 2
    return image_file(stream, side, side, block=(1024, 1024), ic="C8")


def damaged_jpeg_blocks():
    """Each block is a frame of 16 x 16 pixels, where 8192 x 60,000 are declared."""
    Image.new("L", (16, 16)).save(frame := io.BytesIO(), "JPEG")
    return cut_short(image_file(frame.getvalue() * 3, 4 * 8192, 60_000, block=(8192, 0), ic="C3"))


def tall_jpeg(**options):
    """The frame claims 60,000 pixels a side too, so its headers agree."""
    file = picture("JPEG", **options)
    at = file.index(b"\xff\xc2" if "progressive" in options else b"\xff\xc0") + 5
    file[at : at + 4] = (60_000).to_bytes(2) * 2
    return image_file(bytes(file), 60_000, 60_000, block=(0, 0), ic="C3")


def one_jpeg2000_tile():
    ns.write(sink := io.BytesIO(), noise(1, 32, 32) % 4, compression="C8")
    stream = bytearray(sink.getvalue()[sink.getvalue().index(b"\xff\x4f\xff\x51") :])
    stream[8:16] = stream[24:32] = (60_000).to_bytes(4) * 2
    return image_file(bytes(stream), 60_000, 60_000, block=(0, 0), ic="C8")


def wide_absent_block():
    return image_file(mask_table([None]), 8, 99_999_998, block=(8, 0), ic="NM")


def absent_blocks():
    table = mask_table([None] * 47**2, pad=b"\7", pad_bits=8)
    return image_file(table, 47 * 2800, 47 * 2800, block=(2800, 2800), ic="NM")


def last_block_first():
    table = mask_table([*[256] * (50 * 50 - 1), 0])
    subheader = image_subheader(800, 800, block=(16, 16), ic="NM")
    return cut_short(nitf_file(images=[(subheader, table + bytes(256))]))


def tall_second_segment():
    top = image_subheader(16, 8192, block=(16, 16))
    rest = image_subheader(159_984, 8192, block=(16, 16), levels=(2, 1), location=(16, 0))
    return cut_short(nitf_file(images=[(top, bytes(16 * 8192)), (rest, bytes(512))]))


def many_overflows(count, link=b"IXSHD 001"):
    des = des_subheader("TRE_OVERFLOW", link), b"ABCDEF00001x" * 60
    return nitf_file(images=[(image_subheader(16, 16, overflow=1), bytes(256))], des=[des] * count)


def many_images(count):
    stack = [image_subheader(1, 8, levels=(n + 1, n), location=(n > 0, 0)) for n in range(count)]
    return nitf_file(images=[(subheader, bytes(8)) for subheader in stack])


FILES = {
    "raw": lambda: inflated(noise(3, 32, 32), 6000),
    "jpeg": lambda: inflated(noise(1, 32, 32), 9999, compression="C3"),
    "one-tall-block": one_tall_block,
    "jpeg2000": lambda: cut_short(wide_jpeg2000(20_480)),
    "damaged-jpeg-blocks": damaged_jpeg_blocks,
    "absent-blocks": absent_blocks,
    "last-block-first": last_block_first,
    "tall-second-segment": tall_second_segment,
}


def picture(form, **options):
    Image.fromarray(noise(1, 32, 32)[0]).save(file := io.BytesIO(), form, **options)
    return bytearray(file.getvalue())


def wide_png():
    file = picture("PNG")
    file[16:24] = (40_000).to_bytes(4) * 2
    file[29:33] = zlib.crc32(file[12:29]).to_bytes(4)
    return file


def wide_jpeg():
    file = picture("JPEG")
    at = file.index(b"\xff\xc0") + 5
    file[at : at + 4] = (30_000).to_bytes(2) * 2
    return file


def wide_tiff():
    tifffile.imwrite(file := io.BytesIO(), noise(1, 32, 32)[0], tile=(16, 16), metadata=None)
    file.seek(0)
    with tifffile.TiffFile(file) as tiff:
        for name in ("ImageWidth", "ImageLength"):
            tiff.pages[0].tags[name].overwrite(60_000)
    return file.getvalue()


def wide_npy():
    claim = {"descr": "|u1", "fortran_order": False, "shape": (90_000, 90_000)}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), claim)
    return file.getvalue() + bytes(1024)


on_linux = pytest.mark.skipif(sys.platform != "linux", reason="the caps are those of Linux")


@on_linux
@pytest.mark.parametrize("name", FILES)
def test_every_command_stays_under_the_caps(name, tmp_path):
    results = under_caps(FILES[name](), tmp_path)
    assert results["finalize -o salvaged.ntf --salvage"][0] == results["receive"][0] == 0


@on_linux
@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (wide_png, "truncated"),
        (wide_jpeg, "claims 30,000 x 30,000 pixels"),
        (wide_tiff, "lists 4 tiles or strips"),
        (wide_npy, "but needs"),
    ],
)
def test_pack_refuses_a_picture_of_which_little_came(build, cause, tmp_path):
    for command, (status, said) in under_caps(build(), tmp_path).items():
        if command.startswith("pack"):
            assert status == 1 and cause in said


def under_caps(file, tmp_path):
    (tmp_path / "in.ntf").write_bytes(file)
    child = subprocess.run(
        [sys.executable, "-m", "tests.support.capped", "in.ntf"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(Path(__file__).parents[1]), "MALLOC_ARENA_MAX": "2"},
        capture_output=True,
        text=True,
    )
    assert child.returncode == 0, child.stderr[-2000:]
    report = json.loads(child.stdout)
    assert report["peak"] < 250 * MIB
    assert sum(path.stat().st_size for path in tmp_path.rglob("*")) < 100 * MIB
    for command, (status, said) in report["results"].items():
        assert status in (0, 1, 2)
        assert "memory" not in said and "allocate" not in said, command
    return report["results"]


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (functools.partial(tall_jpeg, restart_marker_rows=1), "far larger than its bytes"),
        (functools.partial(tall_jpeg, progressive=True), "far larger than its bytes"),
        (one_jpeg2000_tile, "code-blocks"),
        (wide_absent_block, "99,999,998 pixels wide"),
    ],
)
def test_a_claim_that_the_bytes_cannot_bear_out_is_refused_early(build, cause, tmp_path):
    with pytest.raises(ns.NitfError, match=cause):
        ns.extract(build(), tmp_path, reduce=8)
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 64 * MIB


def test_more_jpeg2000_tiles_than_the_data_can_hold_are_refused():
    with pytest.raises(ns.FormatError, match="62,500 tiles, which"):
        ns.read(wide_jpeg2000(256_000), window=(0, 0, 1, 1))


@pytest.mark.filterwarnings("ignore::nitfstream.NitfWarning")
@pytest.mark.parametrize(
    "build",
    [many_images, many_overflows, functools.partial(many_overflows, link=b"XHD   000")],
    ids=["images", "image-overflows", "file-overflows"],
)
def test_a_segment_costs_the_same_however_many_there_are(build, tmp_path):
    def calls(count):
        file, folder = build(count), tmp_path / str(count)
        with cProfile.Profile() as profile:
            ns.run(
                file,
                ns.Validator(),
                ns.Extractor(folder),
                ns.Previewer(io.BytesIO(), size=16),
                ns.Converter(io.BytesIO(), set={"ftitle": "New"}),
            )
            ns.read(file, join=True)
            ns.finalize(file, io.BytesIO(), salvage=True)
        return pstats.Stats(profile).total_calls

    _, few, more, most = map(calls, (1, 2, 22, 42))
    calls_for_each_pair = (most - 2 * more + few) / 20**2
    assert calls_for_each_pair < 10


def test_events_share_the_tres_of_earlier_overflow_segments():
    file = many_overflows(200)
    tracemalloc.start()
    try:
        events = list(ns.parse(file))
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert len(events[-1].segments[0].header.tres) == 12_000
    assert held < 12_000 * 600


@pytest.mark.parametrize("image_format", ["tif", "cog", "npy", "png"])
def test_an_image_of_which_little_came_is_extracted_as_far_as_it_came(image_format, tmp_path):
    array = noise(3, 16, 64)
    with (
        pytest.warns(ns.NitfWarning) as caught,
        pytest.raises(ns.TruncatedError),
    ):
        ns.extract(inflated(array, 6000, corners=CORNERS), tmp_path, format=image_format)
    assert any("holds only 16 x 64 pixels" in str(each.message) for each in caught)
    path = tmp_path / f"image-0.partial.{image_format.replace('cog', 'tif')}"
    if image_format == "npy":
        assert np.array_equal(np.load(path), array)
    elif image_format == "png":
        assert np.array_equal(np.asarray(Image.open(path)).transpose(2, 0, 1), array)
    else:
        with rasterio.open(path) as tiff:
            assert np.array_equal(tiff.read(), array)
            assert tiff.xy(0, 0) == pytest.approx((1, 1))
            assert tiff.res == pytest.approx((1 / 95_999, 1 / 95_999))


def test_pixels_that_wait_for_the_claim_to_be_borne_out_are_all_written(tmp_path, monkeypatch):
    monkeypatch.setattr("nitfstream.export.segment_files.CLAIM_FREE_BYTES", 0)
    ns.write(sink := io.BytesIO(), array := noise(2, 200, 200), block=8, imode="S")
    assert np.array_equal(np.load(*ns.extract(sink.getvalue(), tmp_path, format="npy")), array)


@pytest.mark.filterwarnings("ignore::nitfstream.NitfWarning")
def test_salvage_ends_an_image_of_which_little_came_with_its_last_block():
    array = noise(3, 16, 64)
    ns.finalize(inflated(array, 6000, corners=CORNERS), sink := io.BytesIO(), salvage=True)
    assert np.array_equal(ns.read(sink.getvalue()), array)
    a, _, left, _, _, top = ns.read_metadata(sink.getvalue()).images[0].header.transform
    assert (left + a / 2, top - a / 2) == pytest.approx((1, 1), abs=1e-6)
    assert a == pytest.approx(1 / 95_999, rel=0.01)


def test_the_pixels_of_absent_blocks_count_against_read_bytes():
    file = image_file(mask_table([0, None, 0, None]) + bytes(64), 16, 16, block=(8, 8), ic="NM")
    assert len(list(ns.tiles(file, size=8, limits=ns.Limits(read_bytes=192)))) == 4
    with pytest.raises(ns.LimitError, match="absent"):
        list(ns.tiles(file, size=8, limits=ns.Limits(read_bytes=191)))
