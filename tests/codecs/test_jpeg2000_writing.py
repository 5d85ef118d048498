"""Writing JPEG 2000, checked by GDAL and by OpenJPEG on the whole codestream."""

import io

import imagecodecs
import numpy as np
import pytest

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


@pytest.mark.parametrize("block", [(16, 16), (15, 17), (1, 2)])
@pytest.mark.parametrize("over", [1, 2, 3])
@pytest.mark.parametrize("bands", [1, 3])
def test_thin_edge_tiles(block, over, bands):
    pixels = noise((bands, 2 * block[0] + over, 3 * block[1] + over))
    np.testing.assert_array_equal(by_openjpeg(written(pixels, block=block), pixels.shape), pixels)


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


@pytest.mark.parametrize("quality", [None, 1, 2, 3, 4, 5])
def test_comrat_is_near_the_rate_of_a_photograph(photograph, quality):
    file = written(photograph, quality=quality)
    comrat = subheader(file).comrat
    nominal = int(comrat) / 100 if quality else int(comrat.removeprefix("N")) / 10
    assert 0.4 < 8 * len(file) / photograph.size / nominal < 2.5


@pytest.mark.parametrize("blank", [np.s_[:64, :64], np.s_[128:], np.s_[:]])
def test_masked_blocks_are_tiles_left_out(blank):
    pixels = noise((1, 150, 100))
    pixels[0][blank] = 0
    file = written(pixels, "M8", block=(64, 64), pad=0)
    events = events_of(restream(file))
    np.testing.assert_array_equal(assemble(events), pixels)
    assert not codes(events)
    assert all(b.absent != b.pixels.any() for b in of_type(events, nitfstream.Block))
    if pixels.any():
        np.testing.assert_array_equal(by_openjpeg(file, pixels.shape), pixels)


def test_tiles_go_down_a_pipe_as_their_rows_come():
    pixels, pipe = noise((1, 128, 100)), Pipe()
    with (
        nitfstream.Writer(pipe, images=1) as writer,
        writer.image(rows=128, cols=100, dtype="uint8", compression="C8", block=(64, 64)) as image,
    ):
        image.write_rows(pixels[:, :64])
        events, _ = events_until_error(bytes(pipe.data))
        np.testing.assert_array_equal(assemble(events), pixels[:, :64])
        image.write_rows(pixels[:, 64:])
    np.testing.assert_array_equal(gdal_read(pipe.data), pixels)


def test_unknown_height():
    pixels, sink = noise((1, 150, 100)), io.BytesIO()
    with (
        nitfstream.Writer(sink, images=1) as writer,
        writer.image(rows=None, cols=100, dtype="uint8", compression="C8", block=(64, 64)) as image,
    ):
        for top in range(0, 150, 25):
            image.write_rows(pixels[:, top : top + 25])
    np.testing.assert_array_equal(gdal_read(sink.getvalue()), pixels)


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
        (noise((1, 8, 8), 32), {}, "NBPP: got 32"),
        (noise((1, 8, 8), 20), {"nbpp": 20, "block": (3, 3)}, "powers of two"),
        (noise((1, 256, 256)), {"block": (1, 1)}, "at most 65,535 blocks"),
    ],
)
def test_what_cannot_be_written(pixels, options, message):
    with pytest.raises(UsageError, match=message):
        written(pixels, **options)
