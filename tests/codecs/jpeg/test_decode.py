"""Each form of JPEG, built by hand, by GDAL or from the libraries' output, never by our encoder."""

import itertools
import pickle
import struct

import imagecodecs
import numpy as np
import pytest
import rasterio
import rasterio.shutil

import nitfstream
from nitfstream import FormatError, Parser, UnsupportedError
from nitfstream.codecs.jpeg.frame import DEFAULT_QUANTIZATION, ZIGZAG
from tests.support import assemble, codes, events_of
from tests.support.jpeg import (
    APP6,
    APP7,
    DHT,
    DQT,
    DRI,
    EOI,
    SOF0,
    SOF3,
    SOI,
    SOS,
    blocks_of,
    pillow,
    put_together,
    reference,
    scan_per_band,
    scene,
    segment,
    take_apart,
    wrap,
)


def without(stream, *codes):
    headers, coded = take_apart(stream)
    return put_together([header for header in headers if header[0] not in codes], coded)


def app6(color=0, quality=0):
    fields = (0x200, b"B", 1, 1, 0, 8, 0, 1, quality, color, 8, 1, 1, 0)
    return segment(APP6, b"NITF\0" + struct.pack(">HcHH9BH", *fields))


def after_soi(stream, *segments):
    return SOI + b"".join(segments) + stream[2:]


def check(data, expected, **fields):
    """Whole and in strips, at once and bytewise, with lengths and with 9s."""
    for unknown, strip_rows in itertools.product((False, True), (None, 8)):
        file = wrap(data, expected.shape, unknown=unknown, **fields)
        events = events_of(file, 1 if unknown and len(file) < 8000 else 1460, strip_rows=strip_rows)
        assert codes(events) == []
        assert b"".join(event.raw for event in events) == file
        np.testing.assert_array_equal(assemble(pickle.loads(pickle.dumps(events))), expected)
    return blocks_of(events)


@pytest.mark.parametrize("sampling", [0x11, 0x21, 0x12, 0x22])
@pytest.mark.parametrize("mcus", [1, 2, 3, 7])
def test_ycbcr_comes_back_as_rgb_and_strips_are_exact(sampling, mcus):
    # The library cannot write 1x2, but 2x1 data on a square grid is valid 1x2 data too.
    option = {0x11: 0, 0x21: 1, 0x12: 1, 0x22: 2}[sampling]
    rows, cols = (125, 125) if sampling == 0x12 else (125, 43)
    stream = pillow(scene(3, rows, cols), subsampling=option, quality=30,
                    restart_marker_rows=0, restart_marker_blocks=mcus)  # fmt: skip
    if sampling == 0x12:
        stream = stream.replace(b"\x03\x01\x21\x00", b"\x03\x01\x12\x00", 1)
    strips = check(without(stream, 0xE0), reference(stream), irep="YCbCr601", imode="P")
    assert len(strips) > 1


@pytest.mark.parametrize("signs", [(app6(color=1), "YCbCr601"), (b"", "RGB")])
def test_plain_rgb_is_not_converted(signs):
    stream = pillow(scene(3), keep_rgb=True)
    headers, coded = take_apart(without(stream, 0xE0, 0xEE))
    numbered = bytes.maketrans(b"RGB", b"\0\1\2")
    headers = [(c, p.translate(numbered) if c in (SOF0, SOS) else p) for c, p in headers]
    check(after_soi(put_together(headers, coded), signs[0]), reference(stream), irep=signs[1])


def test_the_first_blocks_app6_sets_the_colour_of_all():
    stream = pillow(scene(3), subsampling=0)
    bare = without(stream, 0xE0)
    expected = np.concatenate([reference(stream)] * 2, axis=2)
    check(after_soi(bare, app6(color=2)) + bare, expected, block=(64, 48), irep="RGB")


@pytest.mark.parametrize(
    ("bands", "irep"), [(2, "MULTI"), (3, "RGB"), (7, "MULTI"), (255, "MULTI")]
)
def test_a_scan_per_band_with_tables_redefined_between_scans(bands, irep):
    streams = [
        pillow(scene(rows=16, cols=8, seed=band), quality=20 + band % 70, optimize=True)
        for band in range(bands)
    ]
    check(scan_per_band(streams), np.concatenate(list(map(reference, streams))), irep=irep)


def test_ycbcr_in_three_scans():
    stream = scan_per_band([pillow(scene(seed=band)) for band in range(3)], ids=(1, 2, 3))
    check(stream, reference(stream), irep="YCbCr601")


def test_components_that_share_an_id():
    streams = [pillow(scene(seed=band)) for band in range(2)]
    check(scan_per_band(streams, ids=(1, 1)), np.concatenate(list(map(reference, streams))))


def twelve_bit(seed=0):
    return imagecodecs.jpeg_encode(scene(bits=12, seed=seed)[0], 90, bitspersample=12)


def test_twelve_bit_multispectral():
    streams = [twelve_bit(band) for band in range(5)]
    check(scan_per_band(streams), np.concatenate(list(map(reference, streams))), nbpp=12)


def test_sixteen_bit_quantization_tables():
    headers, coded = take_apart(twelve_bit())
    wide = b"\x10" + struct.pack(">64H", 300, *[2] * 63)
    stream = put_together([(c, wide if c == DQT else p) for c, p in headers], coded)
    check(stream, reference(stream), nbpp=12)


def test_band_sequential_with_any_component_ids():
    streams = [pillow(scene(seed=seed)) for seed in range(6)]
    data = b"".join(map(scan_per_band, zip(streams), zip([255, 255, 0, 0, 9, 9])))
    expected = np.concatenate(list(map(reference, streams))).reshape(3, 128, 48)
    check(data, expected, block=(64, 48), imode="S")


@pytest.mark.parametrize(("app", "comrat"), [(app6(quality=2), "00.5"), (b"", "00.2")])
def test_default_tables(app, comrat):
    steps = np.empty(64, int)
    steps[list(ZIGZAG)] = list(DEFAULT_QUANTIZATION[2])
    stream = pillow(scene(), qtables=[steps.tolist()])
    check(after_soi(without(stream, DQT, DHT), app), reference(stream), comrat=comrat)


def test_tables_carry_over_but_the_restart_interval_does_not():
    first, second = pillow(scene()), pillow(scene(seed=1), restart_marker_rows=0)
    expected = np.concatenate([reference(first), reference(second)], axis=1)
    check(first + without(second, DQT, DHT), expected, block=(64, 48), comrat="00.1")


def test_fill_bytes_and_segments_that_hold_marker_bytes():
    stream = pillow(scene())
    headers, coded = take_apart(stream)
    filled = b"".join(b"\xff\xff" + segment(*header) for header in [(0xFE, EOI + SOI), *headers])
    coded = coded.replace(b"\xff\xd1", b"\xff\xff\xd1") + segment(0xFE, b"end")
    check(b"\xff" * 5 + SOI + filled + coded + b"\xff" + EOI, reference(stream))


def test_application_segments_are_offered():
    def directory(kind, *offsets):
        return segment(APP7, struct.pack(f">cH{len(offsets)}I", kind, len(offsets), *offsets))

    stream = pillow(scene())
    first = after_soi(
        stream,
        app6(quality=3),
        segment(APP6, b"NITF0002.A\0" + bytes(30)),
        segment(APP6, b"NCTF0001.A\0" + struct.pack(">IIHHH", 4, 5, 1, 77, 0)),
        directory(b"S", 9),
        directory(b"R", 10, 20),
        directory(b"R", 30),
    )
    one, two = blocks_of(events_of(wrap(first + stream, (1, 128, 48), block=(64, 48))))
    minima = one.details.minima
    assert (one.details.nitf.quality, one.details.nitf.imode, two.details) == (3, "B", None)
    assert (minima.row, minima.col, minima.values) == (4, 5, (77,))
    directories = [(each.kind, each.offsets) for each in one.details.directories]
    assert directories == [("S", (9,)), ("R", (10, 20, 30))]


@pytest.mark.parametrize(("bits", "predictor"), [(2, 1), (8, 2), (11, 4), (12, 6), (16, 7)])
def test_lossless(bits, predictor):
    pixels = scene(2, bits=bits)
    options = {"lossless": True, "predictor": predictor, "bitspersample": bits}
    streams = [imagecodecs.jpeg_encode(band, **options) for band in pixels]
    check(scan_per_band(streams), pixels, ic="C5", nbpp=bits)


def test_lossless_signed_values_are_twos_complement():
    pixels = scene(bits=12).astype(np.int16) - 2048
    stored = (pixels[0] & 0xFFF).astype(np.uint16)
    stream = imagecodecs.jpeg_encode(stored, lossless=True, bitspersample=12)
    check(stream, pixels, ic="C5", nbpp=12, pvtype="SI")


def test_lossless_strips():
    """Prediction starts afresh in a restart interval, so each can be coded as an image."""
    pixels = scene(rows=40)
    parts = [take_apart(imagecodecs.jpeg_encode(pixels[0, :8], lossless=True))] * 5
    headers = [(c, p[:1] + b"\0\x28" + p[3:] if c == SOF3 else p) for c, p in parts[0][0]]
    headers.insert(0, (DRI, struct.pack(">H", 8 * 48)))
    coded = b"".join(part + bytes((0xFF, 0xD0 + n)) for n, (_, part) in enumerate(parts))[:-2]
    assert len(check(put_together(headers, coded), np.tile(pixels[:, :8], (5, 1)), ic="C5")) == 5


@pytest.mark.parametrize("bands", [1, 3])
def test_progressive(bands):
    stream = pillow(scene(bands), progressive=True)
    check(stream, reference(stream), irep="MONO" if bands == 1 else "YCbCr601")


@pytest.mark.parametrize(("ic", "bits"), [("C3", 8), ("M3", 8), ("C3", 12)])
def test_what_gdal_writes(tmp_path, ic, bits):
    pixels = scene(1, 150, 200, bits)
    profile = {"width": 200, "height": 150, "count": 1, "dtype": pixels.dtype}
    with rasterio.open(tmp_path / "in.tif", "w", driver="GTiff", **profile) as source:
        source.write(pixels)
    rasterio.shutil.copy(tmp_path / "in.tif", tmp_path / "a.ntf", "NITF", IC=ic, BLOCKSIZE=64)
    with rasterio.open(tmp_path / "a.ntf") as written:
        expected = written.read()
    ours = assemble(events_of((tmp_path / "a.ntf").read_bytes()))
    np.testing.assert_allclose(ours, expected, atol=1)


def test_downsampled_is_enlarged_to_the_subheaders_size():
    def ramp(size):
        centres = (np.arange(size) + 0.5) / size
        return 40 + 100 * centres[None, :, None] + 60 * centres[None, None, :]

    stream = pillow(ramp(32).round().astype(np.uint8), quality=100)
    enlarged = assemble(events_of(wrap(stream, (1, 75, 75), ic="I1")))
    np.testing.assert_allclose(enlarged, ramp(75), atol=3)


@pytest.mark.parametrize("strip_rows", [None, 16])
def test_a_block_comes_with_its_last_byte(strip_rows):
    long_header = after_soi(pillow(scene()), segment(0xFE, bytes(5000)))
    data = long_header + pillow(scene(seed=1)) * 2
    file = wrap(data, (1, 192, 48), block=(64, 48), unknown=True)
    parser, late = Parser(strip_rows=strip_rows), []
    for at in range(len(file)):
        parser.feed(file[at : at + 1])
        late += [at + 1 - block.offset - len(block.raw) for block in blocks_of(parser.events())]
    assert late == [0] * (12 if strip_rows else 3)


def test_a_large_block_arrives_as_strips():
    stream = pillow(np.tile(scene(), (48, 64)), quality=10)
    events = events_of(wrap(stream, (1, 3072, 3072)))
    assert max(block.pixels.nbytes for block in blocks_of(events)) <= 2 << 20
    joined = np.concatenate([block.pixels for block in blocks_of(events)], axis=1)
    assert np.array_equal(joined, reference(stream))


def test_the_streaming_sample_in_strips(corpus):
    file = (corpus / "jitc-2.1/ns3321a.nsf").read_bytes()
    events = events_of(file, strip_rows=24)
    assert len(blocks_of(events)) == 43
    expected = reference(file[file.index(SOI + b"\xff") :])
    np.testing.assert_array_equal(assemble(events), expected)


@pytest.mark.parametrize(
    ("stream", "fields", "error", "cause"),
    [
        (pillow(scene(rows=72)), {}, FormatError, "72 x 48 pixels"),
        (pillow(scene(rows=72)), {"ic": "I1"}, FormatError, "no reduction"),
        (pillow(scene(rows=72)) * 2, {"block": (32, 48)}, FormatError, "72 x 48 pixels"),
        (pillow(scene(3)), {}, FormatError, "3 components"),
        (twelve_bit(), {}, FormatError, "12-bit samples"),
        (pillow(scene()), {"nbpp": 12}, FormatError, "8-bit samples"),
        (without(twelve_bit(), DHT), {"nbpp": 12}, FormatError, "Huffman table 0 is missing"),
        (without(pillow(scene()), DQT), {}, FormatError, "quantization table 0 is missing"),
        (pillow(scene()).replace(b"\xff\xc0", b"\xff\xc9"), {}, UnsupportedError, "arithmetic"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_frame_that_cannot_be_its_block_is_refused(stream, fields, error, cause):
    file = wrap(stream, (1, 64, 48), **fields)
    with pytest.raises(error, match=cause):
        blocks_of(events_of(file))[-1].pixels.sum()
    with pytest.raises(error):
        nitfstream.read(file)


def test_a_scan_out_of_the_frames_order_does_not_swap_bands():
    (*headers, (_, scan)), coded = take_apart(pillow(scene(3), subsampling=0))
    swapped = scan[:3] + scan[5:7] + scan[3:5] + scan[7:]
    file = wrap(put_together([*headers, (SOS, swapped)], coded), (3, 64, 48), imode="P")
    with pytest.raises(FormatError, match="frame's order"):
        nitfstream.read(file)
