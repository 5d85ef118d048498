"""Whole JPEG files, read back by nitfstream and by GDAL."""

import io

import imagecodecs
import numpy as np
import pytest

import nitfstream
from tests.support import Pipe, assemble, codes, events_of, gdal_read, of_type

BLOCK = (40, 52)  # Neither side is a whole number of 2x2 MCUs.


def scene(bands=1, bits=8, rows=90, cols=130):
    y, x = np.ogrid[:rows, :cols]
    waves = [np.sin(x / (15 + band)) * np.cos(y / 13 + band) for band in range(bands)]
    return ((0.5 + 0.4 * np.array(waves)) * 2**bits).astype("u1" if bits == 8 else "u2")


def written(pixels, compression="C3", block=BLOCK, **options):
    pipe = Pipe()
    nitfstream.write(pipe, pixels, compression=compression, block=block, **options)
    return bytes(pipe.data)


def read_back(data):
    events = events_of(data)
    assert codes(events) == []
    return assemble(events)


def rms(found, expected):
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    return np.sqrt(np.mean((found.astype(float) - expected) ** 2))


LOSSY = {
    "grey": (scene(), {}),
    "grey 12": (scene(1, 12), {}),
    "16-bit table": (scene(1, 12), {"quality": [4] * 63 + [999]}),
    **{name: (scene(3), {"subsampling": name}) for name in ("1x1", "2x1", "1x2", "2x2")},
    **{f"RGB {imode}": (scene(3), {"irep": "RGB", "imode": imode}) for imode in "PBS"},
    **{
        f"{bands} bands of {bits} {imode}": (scene(bands, bits), {"irep": "MULTI", "imode": imode})
        for bands, bits in ((3, 8), (7, 8), (3, 12))
        for imode in "BS"
    },
}
LOSSLESS = {
    "8": (scene(), {}),
    "12": (scene(1, 12), {"nbpp": 12}),
    "16": (scene(1, 16), {}),
    **{f"RGB {imode}": (scene(3), {"imode": imode}) for imode in "PB"},
    **{f"bands {imode}": (scene(5, 16), {"imode": imode}) for imode in "BS"},
}


@pytest.mark.parametrize("compression", ["C3", "M3"])
@pytest.mark.parametrize("name", LOSSY)
def test_lossy_round_trip(name, compression):
    pixels, options = LOSSY[name]
    assert rms(read_back(written(pixels, compression, **options)), pixels) < 2.5


@pytest.mark.parametrize("compression", ["C5", "M5"])
@pytest.mark.parametrize("name", LOSSLESS)
def test_lossless_round_trip(name, compression):
    pixels, options = LOSSLESS[name]
    assert rms(read_back(written(pixels, compression, **options)), pixels) == 0


@pytest.mark.parametrize("sink", [Pipe, io.BytesIO])
@pytest.mark.parametrize("compression", ["C3", "M3"])
@pytest.mark.parametrize("name", ["grey", "grey 12", "16-bit table", "1x1", "2x1", "1x2", "2x2"])
def test_gdal_reads_it(name, compression, sink):
    pixels, options = LOSSY[name]
    target = sink()
    nitfstream.write(target, pixels, compression=compression, block=BLOCK, **options)
    data = bytes(target.data) if sink is Pipe else target.getvalue()
    # Decoders enlarge chrominance each in their own way.
    assert rms(gdal_read(data), read_back(data)) < (
        2.5 if "2" in options.get("subsampling", "") else 0.1
    )


@pytest.mark.parametrize(("compression", "bits"), [("C3", 8), ("C3", 12), ("C5", 16)])
def test_a_large_block_written_by_rows_is_one_jpeg_stream(compression, bits):
    pixels, pipe = scene(1, bits, 3001, 3000), Pipe()
    shape = {"rows": 3001, "cols": 3000, "dtype": pixels.dtype, "block": (3001, 3000)}
    with (
        nitfstream.Writer(pipe, images=1) as writer,
        writer.image(compression=compression, **shape) as image,
    ):
        for top in range(0, 3001, 500):
            image.write_rows(pixels[:, top : top + 500])
    stream = bytes(pipe.data[pipe.data.index(b"\xff\xd8") :])
    error = rms(imagecodecs.jpeg_decode(stream)[None], pixels)
    assert error == 0 if compression == "C5" else error < 2.5


@pytest.mark.parametrize("sink", [Pipe, io.BytesIO])
@pytest.mark.parametrize("compression", ["C3", "M3", "C5"])
def test_directories_count_from_the_start_of_the_data_field(compression, sink):
    target = sink()
    options = {"block": BLOCK, "directories": True, "minima": True}
    nitfstream.write(target, scene(2), compression=compression, **options)
    data = bytes(target.data) if sink is Pipe else target.getvalue()
    events = events_of(data)
    start = of_type(events, nitfstream.SegmentStart)[0]
    field = data[start.offset + len(start.raw) :]
    blocks = of_type(events, nitfstream.Block)
    assert len(blocks) == 9
    for block in blocks:
        at = block.raw.index(b"\xff\xe7\x00\x0dS\x00\x02") + 7
        for offset in np.frombuffer(block.raw, ">u4", 2, at).tolist():
            assert field[offset : offset + 2] == b"\xff\xda"
            assert 0 < start.offset + len(start.raw) + offset - block.offset < len(block.raw)


def test_an_ordinary_jpeg_becomes_a_block():
    stream = imagecodecs.jpeg_encode(scene(3).transpose(1, 2, 0).copy())
    shape = {"rows": 90, "cols": 130, "bands": 3, "dtype": "uint8", "block": (90, 130)}
    pipe = Pipe()
    with (
        nitfstream.Writer(pipe, images=1) as writer,
        writer.image(compression="C3", quality=0, **shape) as image,
    ):
        image.write_encoded(stream)
    assert b"JFIF" not in pipe.data
    expected = imagecodecs.jpeg_decode(stream).transpose(2, 0, 1)
    assert np.array_equal(read_back(bytes(pipe.data)), expected)
