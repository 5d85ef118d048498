import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image

import nitfstream as ns
from nitfstream.export import tiff
from nitfstream.parser.events import in_file, state_of
from tests.support import (
    EXPECTED,
    corpus_names,
    des_subheader,
    digest,
    image_file,
    image_subheader,
    mask_table,
    nitf_file,
    restream,
    text_subheader,
)
from tests.support.extraction import blocked, names, noise, of_unknown_height, unpack

FORMATS = ["tif", "npy", "png"]


def load(path):
    if path.suffix == ".npy":
        return np.load(path)
    with rasterio.open(path) as dataset:
        return dataset.read()


def is_small(entry):
    shapes = [s["pixels"].get("shape", [1]) for s in entry["segments"] if s.get("pixels")]
    return not entry.get("truncated") and sum(map(np.prod, shapes)) < 1_100_000


@pytest.mark.parametrize("name", corpus_names(is_small))
def test_corpus_files_come_out_as_expected(corpus, name, tmp_path):
    whole = unpack((corpus / name).read_bytes(), tmp_path)
    checks = [s["pixels"]["check"] for s in EXPECTED[name]["segments"] if s.get("pixels")]
    assert whole or {"no-data", "decode-or-refuse"} & set(checks)
    for segment in EXPECTED[name]["segments"]:
        paths = list(tmp_path.glob(f"{segment['kind']}-{segment['index']}.*"))
        if segment["kind"] != "image":
            assert paths or segment["kind"] == "des"
            for path in (path for path in paths if path.suffix != ".svg"):
                assert digest(np.fromfile(path, "u1")) == segment["sha256"]
        elif segment["pixels"]["check"] == "exact":
            assert digest(load(*paths)) == segment["pixels"]["sha256"]


@pytest.mark.parametrize("image_format", FORMATS)
@pytest.mark.parametrize(
    ("irep", "imode", "block", "strip_rows"),
    [
        ("RGB", "B", (256, 256), None),
        ("RGB", "S", (100, 70), None),
        ("MULTI", "S", (256, 512), None),
        ("MULTI", "B", (33, 700), None),
        ("RGB", "B", (530, 1100), 37),
    ],
)
def test_any_blocking(tmp_path, image_format, irep, imode, block, strip_rows):
    array = noise(3, 530, 1100, dtype="u2") * 200
    data = blocked(array, *block, imode)
    file = image_file(data, 530, 1100, bands=3, nbpp=16, irep=irep, imode=imode, block=block)
    extractor = ns.Extractor(tmp_path, format=image_format)
    for event in ns.parse(file, strip_rows=strip_rows):
        extractor.take(event)
    extractor.finish(None)
    assert np.array_equal(load(tmp_path / f"image-0.{image_format}"), array)


@pytest.mark.parametrize("image_format", FORMATS)
def test_blocks_stored_backwards_and_absent(tmp_path, image_format):
    array = noise(1, 8, 2400)
    blocks = [array[0, :, at : at + 600].tobytes() for at in (1800, 1200, 0)]
    mask = mask_table([9600, None, 4800, 0], pad=b"\xfe", pad_bits=8)
    file = image_file(mask + b"".join(blocks), 8, 2400, ic="NM", block=(8, 600))
    array[:, :, 600:1200] = 254
    assert unpack(file, tmp_path, image_format)
    path = tmp_path / f"image-0.{image_format}"
    assert np.array_equal(load(path), array)
    if image_format != "npy":
        with rasterio.open(path) as dataset:
            assert dataset.nodata == 254


@pytest.mark.parametrize("image_format", ["tif", "npy"])
@pytest.mark.parametrize(("pvtype", "dtype"), [("SI", "i2"), ("R", "f8"), ("C", "c8")])
def test_pixel_types(tmp_path, image_format, pvtype, dtype):
    array = -noise(2, 5, 7, dtype=dtype)
    file = image_file(blocked(array, 5, 7), 5, 7, bands=2, pvtype=pvtype, nbpp=8 * array.itemsize)
    assert unpack(file, tmp_path, image_format)
    found = load(tmp_path / f"image-0.{image_format}")
    assert found.dtype == dtype
    assert np.array_equal(found, array)


@pytest.mark.parametrize("image_format", FORMATS)
@pytest.mark.parametrize("bands", [1, 3])
def test_height_that_comes_last(tmp_path, image_format, bands):
    array = noise(bands, 1100, 30)
    assert unpack(of_unknown_height(array), tmp_path, image_format)
    assert names(tmp_path) == [f"image-0.{image_format}"]
    assert np.array_equal(load(tmp_path / f"image-0.{image_format}"), array)


def test_cut_before_the_height_is_known(tmp_path):
    array, said = noise(3, 1100, 30), []
    with pytest.raises(ns.TruncatedError):
        unpack(of_unknown_height(array)[:20_000], tmp_path, "npy", said=said)
    assert "rows 0-191 of an unknown number are good" in said[0]
    assert np.array_equal(load(tmp_path / "image-0.partial.npy"), array[:, :192])


@pytest.mark.parametrize("image_format", FORMATS)
def test_a_cut_image_is_kept_under_another_name(tmp_path, image_format):
    array, said = noise(1, 40, 40), []
    file = image_file(blocked(array, 10, 20), 40, 40, block=(10, 20))
    with pytest.raises(ns.TruncatedError):
        unpack(file[:-500], tmp_path, image_format, said=said)
    assert names(tmp_path) == [f"image-0.partial.{image_format}"]
    assert said[0].endswith("rows 0-19 of 40 are good")
    array[:, 20:, 20:] = array[:, 30:] = 0
    assert np.array_equal(load(tmp_path / f"image-0.partial.{image_format}"), array)


def test_a_cut_text_is_kept_under_another_name(tmp_path):
    with pytest.raises(ns.TruncatedError):
        unpack(nitf_file(texts=[(text_subheader(), b"End of pass")])[:-5], tmp_path)
    assert (tmp_path / "text-0.partial.txt").read_bytes() == b"End of"


def test_damaged_jpeg_is_partial_and_its_good_rows_are_good(corpus, tmp_path):
    data = (corpus / "jitc-2.1/ns3321a.nsf").read_bytes()
    at, said = data.index(b"\xff\xd3", len(data) // 2), []
    assert not unpack(data[:at] + b"\0\0" + data[at + 2 :], tmp_path, "npy", said=said)
    differs = (load(tmp_path / "image-0.partial.npy") != ns.read(data)).any(axis=(0, 2))
    spans = said[-1].split("rows ")[1].split(" of")[0].split(", ")
    good = [
        row for span in spans for a, b in [span.split("-")] for row in range(int(a), int(b) + 1)
    ]
    assert 900 < len(good) < 1024
    assert not differs[good].any()


def test_damage_found_after_its_rows_were_written(tmp_path):
    *early, segment_end, file_end = ns.parse(image_file(bytes(20), 10, 2))
    late = ns.Anomaly(0, b"", "damaged-block", "", 0, (ns.Window(3, 0, 2, 1),))
    extractor = ns.Extractor(tmp_path, format="npy")
    for event in [*early, in_file(late, state_of(early[-1])), segment_end, file_end]:
        extractor.take(event)
    with pytest.raises(ns.FormatError, match=r"partial.npy: rows 0-2, 5-9 of 10 are good$"):
        extractor.finish(None)


@pytest.mark.parametrize(
    ("image_format", "form", "cause"),
    [("tif", {"ic": "C7"}, "C7 is not decoded"), ("png", {"bands": 2}, "use tif or npy")],
)
def test_a_refused_image_does_not_stop_the_rest(tmp_path, image_format, form, cause):
    images = [(image_subheader(2, 2, **form), bytes(8)), (image_subheader(2, 2), bytes(4))]
    file, said = nitf_file(images=images, texts=[(text_subheader(), b"")]), []
    assert not unpack(file, tmp_path, image_format, said=said)
    assert names(tmp_path) == [f"image-1.{image_format}", "text-0.txt"]
    assert cause in said[0]


@pytest.mark.parametrize("image_format", FORMATS)
def test_a_vast_claim_is_refused(tmp_path, image_format):
    file, said = image_file(bytes(99), 81_000_000, 81_000_000, block=(8192, 8192)), []
    assert not unpack(file, tmp_path, image_format, said=said)
    assert names(tmp_path) == []


def test_later_files_get_folders_and_the_trailer_gets_nothing(tmp_path):
    files = [restream(nitf_file(des=[(des_subheader(), data)])) for data in (b"one", b"two")]
    assert unpack(b"".join(files), tmp_path)
    assert names(tmp_path) == ["des-0.bin", "file-1/des-0.bin"]
    assert [(tmp_path / name).read_bytes() for name in names(tmp_path)] == [b"one", b"two"]


def test_existing_output_needs_force(tmp_path):
    file = nitf_file(images=[(image_subheader(1, 1), b"a")], texts=[(text_subheader(), b"new")])
    (tmp_path / "text-0.txt").write_bytes(b"old")
    with pytest.raises(FileExistsError):
        unpack(file, tmp_path)
    assert names(tmp_path) == ["text-0.txt"]
    with pytest.raises(ns.TruncatedError):
        unpack(file[:-1], tmp_path, force=True)
    assert (tmp_path / "text-0.txt").read_bytes() == b"old"
    assert unpack(file, tmp_path, force=True)
    assert names(tmp_path) == ["image-0.tif", "text-0.txt"]
    assert (tmp_path / "text-0.txt").read_bytes() == b"new"


@pytest.mark.parametrize("image_format", ["tif", "png"])
@pytest.mark.parametrize(("irep", "mode"), [("MONO", "L"), ("RGB", "RGB"), ("RGB/LUT", "P")])
def test_a_viewer_shows_the_right_colours(tmp_path, image_format, irep, mode):
    array = noise(len(mode), 600, 700)
    luts = noise(3, 256) if mode == "P" else ()
    file = image_file(array.tobytes(), 600, 700, bands=len(mode), irep=irep, luts=list(luts))
    assert unpack(file, tmp_path, image_format)
    with Image.open(tmp_path / f"image-0.{image_format}") as image:
        assert image.mode == mode
        shown = np.moveaxis(np.asarray(image.convert("RGB")), 2, 0)
    assert (shown == (luts[:, array[0]] if mode == "P" else array)).all()


def test_bigtiff_when_offsets_need_it(tmp_path, monkeypatch):
    monkeypatch.setattr(tiff, "CLASSIC_BYTES", 1000)
    array = noise(2, 600, 40)
    assert unpack(image_file(array.tobytes(), 600, 40, bands=2), tmp_path)
    with tifffile.TiffFile(tmp_path / "image-0.tif") as file:
        assert file.is_bigtiff
        assert file.pages.first.is_tiled
    assert np.array_equal(load(tmp_path / "image-0.tif"), array)
