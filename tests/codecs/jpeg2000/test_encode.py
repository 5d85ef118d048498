"""Writing JPEG 2000, checked by GDAL and by OpenJPEG on the whole codestream."""

import io

import imagecodecs
import numpy as np
import pytest
import rasterio

import nitfstream
from nitfstream import UsageError
from tests.support import (
    Pipe,
    assemble,
    codes,
    events_of,
    events_until_error,
    gdal_read,
    of_type,
    restream,
)


def noise(shape, bits=8, signed=False):
    values = np.random.default_rng(8).integers(0, 1 << bits, shape) - (signed << bits - 1)
    size = next(size for size in (1, 2, 4) if bits <= 8 * size)
    return values.astype(f"{'i' if signed else 'u'}{size}")


def written(pixels, compression="C8", **options):
    sink = io.BytesIO()
    nitfstream.write(sink, pixels, compression=compression, **options)
    return sink.getvalue()


def by_openjpeg(file, shape):
    codestream = file[file.index(b"\xff\x4f\xff\x51") :]
    return imagecodecs.jpeg2k_decode(codestream, planar=True).reshape(shape)


def subheader(file):
    return next(e for e in nitfstream.parse(file) if isinstance(e, nitfstream.SegmentStart)).header


def psnr(found, pixels, peak):
    return 10 * np.log10(peak**2 / np.mean((found.astype(float) - pixels) ** 2))


@pytest.fixture(scope="module")
def photograph(corpus):
    return gdal_read((corpus / "jitc-jpeg2000/file4_jp2.ntf").read_bytes())[:, :300, :400]


@pytest.mark.parametrize("block", [(64, 128), (100, 75), (256, 256)])
@pytest.mark.parametrize(
    ("bands", "bits", "signed"),
    [(1, 8, False), (3, 8, False), (5, 16, False), (1, 11, False), (2, 16, True)],
)
def test_lossless(block, bands, bits, signed):
    pixels = noise((bands, 201, 226), bits, signed)
    file = written(pixels, block=block, nbpp=bits)
    for found in (gdal_read(file), by_openjpeg(file, pixels.shape), nitfstream.read(file)):
        assert found.dtype == pixels.dtype
        np.testing.assert_array_equal(found, pixels)


@pytest.mark.parametrize(
    ("ic", "block"), [("C8", (16, 16)), ("C8", (15, 17)), ("C8", (1, 2)), ("CD", (32, 2))]
)
@pytest.mark.parametrize("over", [1, 2, 3])
@pytest.mark.parametrize("bands", [1, 3])
def test_thin_edge_tiles(ic, block, over, bands):
    pixels = noise((bands, 2 * block[0] + over, 3 * block[1] + over))
    file = written(pixels, ic, block=block)
    np.testing.assert_array_equal(by_openjpeg(file, pixels.shape), pixels)
    np.testing.assert_array_equal(nitfstream.read(file), pixels)


@pytest.mark.parametrize("quality", [None, 3])
@pytest.mark.parametrize(
    ("shape", "block", "bits"),
    [((1, 1080, 530), 512, 8), ((3, 513, 300), 256, 8), ((1, 610, 601), 200, 16)],
)
def test_gdal_zooms_out_over_narrow_edge_tiles(shape, block, bits, quality):
    pixels = np.full(shape, 200, f"u{bits // 8}")
    with (
        rasterio.Env(GDAL_NUM_THREADS="1"),
        rasterio.MemoryFile(written(pixels, block=block, quality=quality)) as file,
        file.open() as image,
    ):
        assert len(image.overviews(1)) >= 2
        small = image.read(out_shape=(shape[0], shape[1] // 16, shape[2] // 16))
    np.testing.assert_allclose(small, 200, atol=8 if quality else 0)


@pytest.mark.parametrize(("bits", "block", "levels"), [(8, 256, 5), (20, 256, 1), (8, 139, 1)])
def test_no_tile_has_fewer_levels_than_the_main_header(bits, block, levels):
    file = written(noise((1, 300, 280), bits), block=block, nbpp=bits)
    main, *own = (rest[5] for rest in file.split(b"\xff\x52\x00\x0c")[1:])
    assert main == min(own) == levels


@pytest.mark.parametrize("block", [(64, 128), (16, 16), (201, 226)])
@pytest.mark.parametrize(
    ("bands", "bits", "signed"),
    [(1, 8, False), (3, 8, False), (5, 16, False), (1, 11, False), (2, 12, True), (1, 7, False)],
)
def test_high_throughput_lossless(block, bands, bits, signed):
    pixels = noise((bands, 201, 226), bits, signed)
    pixels[:, :50] = np.where(pixels[:, :50] & 1, pixels.max(), pixels.min())
    file = written(pixels, "CD", block=block, nbpp=bits)
    by_openjph = imagecodecs.htj2k_decode(file[file.index(b"\xff\x4f\xff\x51") :], planar=True)
    for found in (by_openjph, by_openjpeg(file, pixels.shape), nitfstream.read(file)):
        assert found.dtype == pixels.dtype
        np.testing.assert_array_equal(found.reshape(pixels.shape), pixels)
    assert not [f for f in nitfstream.validate(file) if f.severity == "error"]


@pytest.mark.parametrize(
    ("shape", "block", "levels"),
    [((65, 130), 64, 5), ((3, 3), 64, 5), ((32, 48), 16, 4), ((8, 128), (4, 64), 2)],
)
def test_high_throughput_levels_do_not_depend_on_the_release_of_imagecodecs(shape, block, levels):
    pixels = noise((1, *shape))
    file = written(pixels, "CD", block=block)
    assert file[file.index(b"\xff\x52\x00\x0c") + 9] == levels  # ISO 15444-1 table A.15.
    np.testing.assert_array_equal(by_openjpeg(file, pixels.shape), pixels)


@pytest.mark.parametrize("over", [1, 2])
@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2"])
@pytest.mark.parametrize("bands", [1, 3])
def test_high_throughput_keeps_the_extreme_values_in_small_blocks(bands, dtype, over):
    limits = np.iinfo(dtype)
    pixels = np.where(noise((bands, 16 + over, 16)) & 1, limits.max, limits.min).astype(dtype)
    file = written(pixels, "CD", block=8)
    for found in (by_openjpeg(file, pixels.shape), nitfstream.read(file)):
        np.testing.assert_array_equal(found, pixels)


@pytest.mark.parametrize("quality", [None, 5])
@pytest.mark.parametrize("block", [8, 64])
def test_high_throughput_of_unknown_height_may_end_with_one_row(block, quality):
    pixels, sink = noise((1, 65, 128)), io.BytesIO()
    options = {"compression": "CD", "block": block, "quality": quality}
    with (
        nitfstream.Writer(sink, images=1) as writer,
        writer.image(rows=None, cols=128, dtype="uint8", **options) as image,
    ):
        image.write_rows(pixels)
    for found in (by_openjpeg(sink.getvalue(), pixels.shape), nitfstream.read(sink.getvalue())):
        np.testing.assert_allclose(found.astype(int), pixels, atol=5 if quality else 0)


@pytest.mark.parametrize(("factor", "bits"), [(1, 8), (8, 11), (8, 16)])
def test_high_throughput_quality(photograph, factor, bits):
    pixels = photograph.astype(noise((1,), bits).dtype) * factor
    for quality, decibels in enumerate((30, 35, 40, 45, 50), 1):
        file = written(pixels, "CD", block=128, quality=quality, nbpp=bits)
        found = by_openjpeg(file, pixels.shape)
        assert psnr(found, pixels, 255 * factor) == pytest.approx(decibels, abs=3.5)
        np.testing.assert_allclose(nitfstream.read(file), found, atol=1)


@pytest.mark.parametrize("block", [(16, 512), (16, 1000)])
def test_tiles_beyond_the_first_precinct(block):
    pixels = noise((1, 16, 34_000))
    np.testing.assert_array_equal(by_openjpeg(written(pixels, block=block), pixels.shape), pixels)


@pytest.mark.parametrize("bits", [1, 8, 16, 21])
def test_saturated_colour_stays_lossless(bits):
    green = noise((1, 256, 256), 1).astype(noise((1,), bits).dtype) * (2**bits - 1)
    pixels = np.concatenate([2**bits - 1 - green, green, 2**bits - 1 - green])
    file = written(pixels, block=(256, 256), nbpp=bits, irep="RGB" if bits == 8 else "MULTI")
    np.testing.assert_array_equal(by_openjpeg(file, pixels.shape), pixels)


@pytest.mark.parametrize("block", [(128, 128), (150, 150)])
def test_quality_buys_fidelity_with_bytes(photograph, block):
    sizes = []
    for quality, decibels in enumerate((30, 35, 40, 45, 50), 1):
        file = written(photograph, block=block, quality=quality)
        found = gdal_read(file)
        assert psnr(found, photograph, 255) == pytest.approx(decibels, abs=2)
        np.testing.assert_array_equal(nitfstream.read(file), found)
        sizes.append(len(file))
    assert sizes == sorted(set(sizes))
    assert sizes[-1] < len(written(photograph, block=block))


@pytest.mark.parametrize("block", [(128, 128), (150, 150)])
def test_quality_follows_the_values_and_not_their_container(photograph, block):
    pixels = photograph.astype(np.uint16) * 8
    assert psnr(gdal_read(written(pixels, block=block, quality=3)), pixels, 2047) > 38


@pytest.mark.parametrize(("quality", "decibels"), [(1, 30), (5, 50)])
def test_high_throughput_colour_reaches_its_quality(quality, decibels):
    pixels = noise((3, 64, 64))
    found = by_openjpeg(written(pixels, "CD", quality=quality), pixels.shape)
    assert psnr(found, pixels, 255) > decibels - 2


@pytest.mark.parametrize("quality", [None, 1, 2, 3, 4, 5])
def test_comrat_is_the_rate_of_a_photograph(photograph, quality):
    file = written(photograph, quality=quality)
    comrat = subheader(file).comrat
    nominal = int(comrat) / 100 if quality else int(comrat.removeprefix("N")) / 10
    length = nitfstream.read_metadata(file).images[0].length
    assert 0 <= 8 * length / photograph.size - nominal < (0.01 if quality else 0.1)


@pytest.mark.parametrize("blank", [np.s_[:64, :64], np.s_[128:], np.s_[:]])
@pytest.mark.parametrize("ic", ["M8", "MD"])
def test_masked_blocks_are_tiles_left_out(ic, blank):
    pixels = noise((1, 150, 100))
    pixels[0][blank] = 0
    file = written(pixels, ic, block=(64, 64), pad=0)
    events = events_of(restream(file))
    np.testing.assert_array_equal(assemble(events), pixels)
    assert not codes(events)
    assert all(b.absent != b.pixels.any() for b in of_type(events, nitfstream.Block))
    if pixels.any():
        np.testing.assert_array_equal(by_openjpeg(file, pixels.shape), pixels)


@pytest.mark.parametrize("ic", ["C8", "CD"])
def test_tiles_go_down_a_pipe_as_their_rows_come(ic):
    pixels, pipe = noise((1, 128, 100)), Pipe()
    with (
        nitfstream.Writer(pipe, images=1) as writer,
        writer.image(rows=128, cols=100, dtype="uint8", compression=ic, block=(64, 64)) as image,
    ):
        image.write_rows(pixels[:, :64])
        events, _ = events_until_error(bytes(pipe.data))
        np.testing.assert_array_equal(assemble(events), pixels[:, :64])
        image.write_rows(pixels[:, 64:])
    np.testing.assert_array_equal(by_openjpeg(bytes(pipe.data), pixels.shape), pixels)


@pytest.mark.parametrize("ic", ["C8", "CD"])
def test_unknown_height(ic):
    pixels, sink = noise((1, 150, 100)), io.BytesIO()
    with (
        nitfstream.Writer(sink, images=1) as writer,
        writer.image(rows=None, cols=100, dtype="uint8", compression=ic, block=(64, 64)) as image,
    ):
        for top in range(0, 150, 25):
            image.write_rows(pixels[:, top : top + 25])
    np.testing.assert_array_equal(by_openjpeg(sink.getvalue(), pixels.shape), pixels)


def from_blocks(blocks, shape, block):
    sink = io.BytesIO()
    rows, cols = shape
    with (
        nitfstream.Writer(sink, images=1) as writer,
        writer.image(rows=rows, cols=cols, dtype="uint8", compression="C8", block=block) as image,
    ):
        for pixels in blocks:
            coded = imagecodecs.jpeg2k_encode(pixels, codecformat="j2k")
            image.write_encoded(coded if pixels.any() else coded[:60])
    return sink.getvalue()


def test_blocks_that_the_caller_compressed():
    [pixels] = noise((1, 64, 150))
    file = from_blocks(np.hsplit(pixels, [64, 128]), pixels.shape, (64, 64))
    np.testing.assert_array_equal(gdal_read(file)[0], pixels)


def test_blocks_that_openjph_compressed():
    [pixels], sink = noise((1, 64, 100)), io.BytesIO()
    with (
        nitfstream.Writer(sink, images=1) as writer,
        writer.image(rows=64, cols=100, dtype="uint8", compression="CD", block=64) as image,
    ):
        with pytest.raises(UsageError, match="OpenJPH's defaults"):
            image.write_encoded(imagecodecs.jpeg2k_encode(pixels[:, :64], codecformat="j2k"))
        for block in np.hsplit(pixels, [64]):
            image.write_encoded(imagecodecs.htj2k_encode(block))
    np.testing.assert_array_equal(by_openjpeg(sink.getvalue(), pixels.shape), pixels)


@pytest.mark.parametrize(
    ("block", "width", "message"),
    [
        (noise((50, 50)), 50, "not valid at row 0, column 50"),
        (noise((50, 50)), 64, "one tile of 1 x 50 x 64"),
        (noise((50, 64), 16), 64, "8-bit INT"),
        (np.zeros((50, 64), np.uint8), 64, "not a bare codestream"),
    ],
)
def test_compressed_blocks_that_do_not_fit(block, width, message):
    with pytest.raises(UsageError, match=message):
        from_blocks([block, block], (50, 2 * width), (50, width))


@pytest.mark.parametrize(
    ("pixels", "options", "message"),
    [
        (noise((1, 8, 8)), {"quality": 0}, "expected 1 to 5"),
        (noise((1, 8, 8)), {"quality": 75}, "expected 1 to 5"),
        (np.ones((1, 8, 8), bool), {"quality": 3}, "must be lossless"),
        (np.ones((1, 8, 8), np.float32), {}, "holds integers"),
        (noise((1, 8, 8), 32), {}, "NBPP is 32"),
        (noise((1, 8, 8), 20), {"nbpp": 20, "block": (3, 3)}, "powers of two"),
        (noise((1, 8, 8), 20), {"nbpp": 20, "compression": "CD"}, "up to 16 bits"),
        (noise((1, 8, 8)), {"block": 3, "compression": "CD"}, "powers of two"),
        (noise((1, 256, 256)), {"block": (1, 1)}, "at most 65,535 blocks"),
    ],
)
def test_what_cannot_be_written(pixels, options, message):
    with pytest.raises(UsageError, match=message):
        written(pixels, **options)


@pytest.mark.parametrize("ic", ["C8", "CD"])
@pytest.mark.parametrize("shape", [(1, 33, 33), (2, 1, 1), (3, 3, 1), (4, 1, 33), (5, 35, 33)])
def test_a_tile_one_pixel_wide_keeps_its_bands_apart(ic, shape):
    pixels = np.random.default_rng(0).integers(0, 4096, shape, "u2")
    nitfstream.write(file := io.BytesIO(), pixels, compression=ic, block=32)
    data = file.getvalue()
    decoded = imagecodecs.jpeg2k_decode(data[data.index(b"\xff\x4f\xff\x51") :], planar=True)
    np.testing.assert_array_equal(decoded.reshape(shape), pixels)
    np.testing.assert_array_equal(nitfstream.read(data), pixels)
