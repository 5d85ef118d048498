"""Reading JPEG 2000 smaller or in part, checked against OpenJPEG's own reduced decoding."""

import asyncio
import io
import random
import re
import threading

import imagecodecs
import numpy as np
import pytest
import rasterio
from PIL import Image

import nitfstream
from nitfstream import NitfError
from tests.support import gdal_read
from tests.support.jpeg2000 import (
    SCENE,
    SIZ,
    TLM,
    by_gdal,
    by_pillow,
    cut,
    join,
    patch,
    reduced_by_openjpeg,
    wrap,
)
from tests.support.links import Counted, Site

INDEXED = {"tlm": "YES", "plt": "YES"}
LAYERED = {"quality": "2,5,10,20,100"}


def read_both_ways(file, **options):
    """From a source that can seek, and from one that cannot."""
    pixels = nitfstream.read(file, **options)
    np.testing.assert_array_equal(nitfstream.read(iter([file]), **options), pixels)
    return pixels


def assert_reduces(file, *factors):
    for factor in factors:
        found, expected = read_both_ways(file, reduce=factor), reduced_by_openjpeg(file, factor)
        np.testing.assert_allclose(found, expected, atol=1)


@pytest.fixture(scope="module")
def photograph(corpus):
    return gdal_read((corpus / "jitc-jpeg2000/file4_jp2.ntf").read_bytes())


@pytest.fixture(scope="module")
def layered(photograph):
    """Four tiles of 1024, as in the NPJE profile."""
    pixels = np.tile(photograph, (4, 3))[:, :2048, :2048]
    options = {"quality": "0.4,0.8,1.6,3,6,10,15,25,100", "resolutions": 6, "progression": "LRCP"}
    return wrap(by_gdal(pixels, 1024, **options, **INDEXED), pixels.shape, block=(1024, 1024))


@pytest.mark.parametrize("order", ["LRCP", "RLCP", "RPCL", "PCRL", "CPRL"])
@pytest.mark.parametrize("indexes", [{}, {"plt": "YES"}, INDEXED])
def test_every_order_with_and_without_indexes(order, indexes):
    sizes = {"precincts": "{16,32},{16,8},{8,8}", "codeblock_width": 8, "codeblock_height": 4}
    assert_reduces(wrap(by_gdal(progression=order, **sizes, **LAYERED, **indexes)), 2, 4)


@pytest.mark.parametrize(
    "options",
    [
        {"codeblock_style": "BYPASS"},
        {"codeblock_style": "TERMALL"},
        {"sop": "YES", "eph": "YES", "codec": "JP2"},
        {"sop": "YES", "eph": "YES", "codec": "JP2", **INDEXED},
        {"reversible": "NO"},
        {"progression": "RPCL", "tileparts": "RESOLUTIONS", **INDEXED},
        {"progression": "RPCL", "tileparts": "RESOLUTIONS", "plt": "YES"},
    ],
)
def test_ways_of_coding(options):
    assert_reduces(wrap(by_gdal(**{"progression": "LRCP", **LAYERED, **options})), 2)


@pytest.mark.parametrize(
    "name", ["p0_01a.ntf", "file4_jp2.ntf", "p0_14b.ntf", "053_512x512_s_8_3_ycbcr_j2c.ntf"]
)
def test_samples_of_the_corpus(corpus, name):
    [path] = corpus.glob(f"*/{name}")
    assert_reduces(path.read_bytes(), 2, 8)


@pytest.mark.parametrize("name", ["p0_03a.ntf", "p1_05b.ntf"])
def test_changed_orders_and_packed_headers(corpus, name):
    """Pillow cannot reduce these two, but a lower level is close to the mean of the full image."""
    file = (corpus / "jitc-jpeg2000" / name).read_bytes()
    window = (0, 0, 64, 64)
    small, full = (nitfstream.read(file, window=window, reduce=n) for n in (2, 1))
    assert np.corrcoef(small.ravel(), full[:, ::2, ::2].ravel())[0, 1] > 0.9


@pytest.mark.parametrize("quality", [None, 3])
def test_high_throughput_is_clipped_where_a_level_overshoots(quality):
    sink = io.BytesIO()
    pixels = (SCENE[:1] > 128).repeat(3, 1).repeat(3, 2) * np.uint8(255)
    nitfstream.write(sink, pixels, compression="CD", block=128, quality=quality)
    assert_reduces(sink.getvalue(), 2, 32)


def test_tiles_off_the_grid_of_the_samples():
    ramp = np.add.outer(np.arange(80), np.arange(70)).astype(np.uint8)
    data = by_pillow(ramp, tile_size=(23, 19), num_resolutions=3)
    # The lowest band of the 5-3 wavelet keeps a ramp as it is, away from the edges of tiles.
    found = read_both_ways(wrap(data, (1, 80, 70), block=(19, 23)), reduce=4)
    np.testing.assert_allclose(found[0], ramp[::4, ::4], atol=3)


def test_an_offset_image_that_comes_out_a_sample_short():
    flat = np.full((39, 39), 90, np.uint8)
    data = by_pillow(flat, offset=(1, 1), tile_size=(64, 64), num_resolutions=3)
    found = read_both_ways(wrap(data, (1, 39, 39), block=(39, 39)), reduce=2)
    np.testing.assert_array_equal(found, np.full((1, 20, 20), 90))


def test_more_halvings_than_levels_are_averaged():
    file = wrap(by_gdal(SCENE[:, :64, :64]), (3, 64, 64))
    means = reduced_by_openjpeg(file, 4).reshape(3, 4, 4, 4, 4).mean((2, 4))
    np.testing.assert_allclose(read_both_ways(file, reduce=16), means, atol=0.5)


def test_a_tile_with_fewer_levels_than_the_main_header_is_averaged():
    sink, [grey] = io.BytesIO(), SCENE[:1, :64]
    with (
        nitfstream.Writer(sink, images=1) as writer,
        writer.image(rows=64, cols=70, dtype="uint8", compression="C8", block=64) as image,
    ):
        for block in np.hsplit(grey, [64]):
            image.write_encoded(imagecodecs.jpeg2k_encode(block, codecformat="j2k"))
    found = read_both_ways(sink.getvalue(), reduce=2)[0, :, 32:]
    np.testing.assert_allclose(found, grey[:, 64:].reshape(32, 2, 3, 2).mean((1, 3)), atol=0.5)


@pytest.mark.parametrize("window", [(32, 8, 40, 60), (31, 5, 2, 33), (77, 67, 3, 3)])
def test_a_window_is_cut_from_the_level(window):
    file = wrap(by_gdal(**INDEXED))
    row, col, height, width = window
    level = reduced_by_openjpeg(file, 4)[::-2, row // 4 :, col // 4 :]
    found = read_both_ways(file, reduce=4, window=window, bands=[2, 0])
    np.testing.assert_array_equal(found, level[:, : -(-height // 4), : -(-width // 4)])
    index = nitfstream.index_blocks(file)
    chosen = {"reduce": 4, "window": window, "bands": [2, 0], "index": index}
    np.testing.assert_array_equal(nitfstream.read(file, **chosen), found)
    np.testing.assert_array_equal(asyncio.run(nitfstream.aread(file, **chosen)), found)


def test_indices_of_a_grey_table_that_is_no_ramp_are_sampled():
    random = np.random.default_rng(0)
    pixels, table = random.integers(0, 256, (1, 64, 64), "u1"), random.bytes(256)
    nitfstream.write(file := io.BytesIO(), pixels, compression="C8", lutd=[[table]])
    np.testing.assert_array_equal(read_both_ways(file.getvalue(), reduce=2), pixels[:, ::2, ::2])


def test_segments_of_different_kinds_are_joined():
    sink, above = io.BytesIO(), 0
    with nitfstream.Writer(sink, images=3) as writer:
        for level, (rows, ic) in enumerate([(62, "CD"), (10, "NC"), (64, "C8")]):
            place = {"ialvl": level, "iloc": (above, 0)}
            with writer.image(rows=rows, cols=64, dtype="uint8", compression=ic, **place) as image:
                image.write_rows(np.full((rows, 64), rows))
            above = rows
    expected = nitfstream.read(sink.getvalue(), join=True)[:, ::4, ::4]
    np.testing.assert_array_equal(read_both_ways(sink.getvalue(), join=True, reduce=4), expected)
    assert expected.shape == (1, 34, 16)


def test_absent_blocks():
    pixels, sink = np.full((1, 128, 100), 50, np.uint8), io.BytesIO()
    pixels[:, :64, 64:] = 7
    nitfstream.write(sink, pixels, compression="M8", block=64, pad=7)
    np.testing.assert_array_equal(read_both_ways(sink.getvalue(), reduce=4), pixels[:, ::4, ::4])


def test_indices_of_a_palette_are_sampled(corpus):
    path = corpus / "jitc-jpeg2000/file9_j2c.ntf"
    np.testing.assert_array_equal(
        nitfstream.read(path, reduce=4), nitfstream.read(path)[:, ::4, ::4]
    )


@pytest.mark.parametrize("fault", ["TLM swaps two tiles", "TLM is short", "PLT is wrong"])
def test_untrue_indexes_are_not_followed(fault):
    data = by_gdal(progression="LRCP", **LAYERED, **INDEXED)
    main, parts = cut(data)
    entries = main.index(TLM) + 6
    if fault == "TLM swaps two tiles":
        main = patch(patch(main, entries, "B", 1), entries + 5, "B", 0)
    elif fault == "TLM is short":
        main = patch(main, entries + 1, "I", 100)
    else:
        parts[4] = patch(parts[4], 17, "B", parts[4][17] ^ 1)
    found = read_both_ways(wrap(join(main, parts)), reduce=2)
    np.testing.assert_array_equal(found, reduced_by_openjpeg(data, 2))


def test_only_nitf_errors_escape_damage():
    data = by_gdal(SCENE[:1, :40, :40], progression="LRCP", **LAYERED, **INDEXED)
    chance, outcomes = random.Random(8), set()
    for _ in range(150):
        damaged = bytearray(data)
        damaged[chance.randrange(260)] = chance.choice([0, 1, 255, chance.randrange(256)])
        try:
            outcomes.add(nitfstream.read(wrap(bytes(damaged), (1, 40, 40)), reduce=2).shape)
        except NitfError:
            outcomes.add("refused")
    assert outcomes == {(1, 20, 20), "refused"}


@pytest.mark.parametrize("options", [{}, {"plt": "YES", "reversible": "NO"}])
def test_a_window_in_one_large_tile_takes_only_its_precincts(photograph, options):
    pixels = np.tile(photograph, (3, 2))[:, :1536, :1536]
    data = by_gdal(pixels, 1536, quality=5, precincts="{128,128},{64,64},{32,32}", **options)
    source = Counted(wrap(data, pixels.shape, block=(1536, 1536)))
    found = nitfstream.read(source, window=(640, 1000, 128, 300))
    expected = imagecodecs.jpeg2k_decode(data)[640:768, 1000:1300]
    np.testing.assert_array_equal(found[0], expected)
    assert "plt" not in options or source.served < len(data) / 2


def test_only_the_packets_of_the_level_are_fetched(layered):
    source = Counted(layered)
    found = nitfstream.read(source, reduce=8)
    np.testing.assert_array_equal(found, reduced_by_openjpeg(layered, 8))
    assert source.served < len(layered) / 10


def picture(source, size=512):
    nitfstream.preview(source, target := io.BytesIO(), size=size)
    return np.asarray(Image.open(target).convert("L"), float)[22:-22]


def test_a_preview_fetches_under_a_quarter(layered):
    with Site(layered) as site:
        found = picture(site.url)
    ranges = [re.fullmatch(r"bytes=(\d+)-(\d+)", asked["Range"]) for asked in site.requests]
    assert sum(int(span[2]) + 1 - int(span[1]) for span in ranges) < len(layered) / 4
    assert np.abs(found - reduced_by_openjpeg(layered, 4)[0]).mean() < 2
    np.testing.assert_array_equal(picture(iter([layered])), found)


def test_a_preview_of_any_size_shows_the_whole_image(layered):
    level = Image.fromarray(reduced_by_openjpeg(layered, 4)[0])
    expected = level.resize((293, 293), Image.Resampling.BILINEAR)
    assert np.abs(picture(layered, size=300) - expected).mean() < 2


@pytest.mark.parametrize("is_async", [False, True])
def test_the_tiles_are_asked_for_together(layered, is_async):
    starts = {
        f"bytes={layered.index(part)}" for part in cut(layered[layered.index(SIZ) - 2 :])[1][1:]
    }
    everyone = threading.Barrier(len(starts), timeout=10)

    def meet(handler):
        if handler.headers["Range"].split("-")[0] in starts and not met:
            met.append(everyone.wait())

    met = []
    with Site(layered, before=meet) as site:
        read = nitfstream.aread if is_async else nitfstream.read
        found = read(site.url, reduce=32)
        found = asyncio.run(found) if is_async else found
    assert len(met) == 3
    np.testing.assert_array_equal(found, reduced_by_openjpeg(layered, 32))


@pytest.mark.parametrize("is_async", [False, True])
def test_a_file_without_packet_lists_is_streamed(is_async):
    pixels = np.tile(SCENE, (1, 3, 3))
    file = wrap(by_gdal(pixels, tlm="YES"), pixels.shape)
    with Site(file) as site:
        found = (nitfstream.aread if is_async else nitfstream.read)(site.url, reduce=2)
        found = asyncio.run(found) if is_async else found
    assert len(site.requests) == 2
    np.testing.assert_array_equal(found, reduced_by_openjpeg(file, 2))


def test_every_call_gives_the_same_level(tmp_path):
    file = wrap(by_gdal(**INDEXED))
    level = reduced_by_openjpeg(file, 4)
    [path] = [
        p for p in nitfstream.extract(file, tmp_path, format="npy", reduce=4) if p.suffix == ".npy"
    ]
    np.testing.assert_array_equal(np.load(path), level)
    for tile in nitfstream.tiles(file, size=12, overlap=2, reduce=4):
        row, col, height, width = tile.window
        np.testing.assert_array_equal(tile.pixels, level[:, row : row + height, col : col + width])


@pytest.mark.parametrize("ic", ["NC", "C8"])
@pytest.mark.parametrize(("reduce", "window"), [(8, None), (8, (37, 21, 200, 220))])
def test_a_spot_stays_in_its_place_at_a_lower_resolution(ic, reduce, window, tmp_path):
    rows, cols = np.mgrid[:256, :256]
    spot = 2000 * np.exp(-((rows - 140) ** 2 + (cols - 110) ** 2) / 800)
    grid = {"crs": "EPSG:32633", "transform": (1, 0, 500000, 0, -1, 4600000)}
    nitfstream.write(source := tmp_path / "in.ntf", spot.astype("uint16"), compression=ic, **grid)
    nitfstream.extract(source, tmp_path / "out", reduce=reduce, window=window)
    nitfstream.convert(source, chip := tmp_path / "chip.ntf", reduce=reduce, window=window)
    tie = nitfstream.read_metadata(chip).images[0].header.tres["ICHIPB"].fields
    for path in (tmp_path / "out" / "image-0.tif", chip):
        with rasterio.open(path) as small:
            values = small.read(1).astype(float)
            row, col = ((values * along).sum() / values.sum() for along in np.indices(values.shape))
            found = small.transform * (col + 0.5, row + 0.5)
        assert found == pytest.approx((500110.5, 4599859.5), abs=0.3)
        tied = [tie[f"fi_{n}_11"] + at * reduce for n, at in (("row", row), ("col", col))]
        assert tied == pytest.approx([140.5, 110.5], abs=0.3)
