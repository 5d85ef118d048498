"""JPEG blocks as written: markers against 188-198A's tables, pixels against libjpeg."""

import io
import os
import re
import struct
from collections import namedtuple

import imagecodecs
import numpy as np
import pytest
from PIL import Image

from nitfstream.codecs import encoder_factory
from nitfstream.codecs.encoder import BlockPosition, ImageSpec
from nitfstream.errors import UsageError

SOF0, SOF1, SOF3, DHT, SOI, SOS, DQT, DRI = 0xC0, 0xC1, 0xC3, 0xC4, 0xD8, 0xDA, 0xDB, 0xDD
APP6, APP7 = 0xE6, 0xE7
FRAMES = (SOF0, SOF1, SOF3)
ADOBE_UNCONVERTED = b"\xff\xee\x00\x0eAdobe\x00\x64\x00\x00\x00\x00\x00"
Marker = namedtuple("Marker", "code offset payload coded")


def scene(bands=1, bits=8, rows=45, cols=70):
    y, x = np.ogrid[:rows, :cols]
    waves = [np.sin(x / (9 + band % 5)) * np.cos(y / 7 + band) for band in range(bands)]
    noise = np.random.default_rng(bands).normal(0, 1.5, (bands, rows, cols))
    values = (0.5 + 0.4 * np.array(waves)) * 2**bits + noise
    return values.astype("u1" if bits == 8 else "u2")


def make(pixels, ic="C3", block=None, **options):
    bands, rows, cols = pixels.shape
    names = ("imode", "irep", "nbpp", "abpp", "rows")
    asked = {"rows": rows} | {name: options.pop(name) for name in names if name in options}
    request = ImageSpec(
        ic=ic,
        cols=cols,
        bands=bands,
        dtype=pixels.dtype,
        block=block or (rows, cols),
        block_chosen=True,
        **asked,
    )
    return encoder_factory(ic)(request, **options)


def written(pixels, **options):
    """The sealed blocks of an image that its blocks cover exactly."""
    encoder, blocks = make(pixels, **options), []
    for number in range(encoder.layout.block_count):
        slot = encoder.layout.slot(number)
        row, col, height, width = slot.window
        part = pixels[list(slot.bands), row : row + height, col : col + width]
        data = encoder.encode(part, BlockPosition(slot))
        offset = sum(map(len, blocks))
        blocks.append(
            bytes(encoder.fix_offsets(data, BlockPosition(slot), offset, first=not blocks))
        )
    return blocks


def walk(block):
    assert (block[:2], block[-2:]) == (b"\xff\xd8", b"\xff\xd9")
    markers, at = [], 2
    while at < len(block) - 2:
        assert block[at] == 0xFF
        code, length = struct.unpack_from(">BH", block, at + 1)
        end = after = at + 2 + length
        if code == SOS:
            after += re.search(rb"\xff[^\x00\xd0-\xd7]", block[end:]).start()
        markers.append(Marker(code, at, block[at + 4 : end], block[end:after]))
        at = after
    return markers


def payloads(block, *codes):
    return [marker.payload for marker in walk(block) if marker.code in codes]


def segment(code, payload):
    return struct.pack(">BBH", 0xFF, code, len(payload) + 2) + payload


def libjpeg(block, converted=False):
    """libjpeg takes few components, so each scan is shown to it as a frame of its own."""
    tables, planes = b"" if converted else ADOBE_UNCONVERTED, []
    for code, _, payload, coded in walk(block):
        if code in FRAMES:
            frame_code, frame = code, payload
        elif code == SOS:
            entries = [frame[at : at + 3] for at in range(6, len(frame), 3)]
            used = b"".join(entry for entry in entries if entry[0] in payload[1:-3:2])
            header = segment(frame_code, frame[:5] + payload[:1] + used)
            stream = b"\xff\xd8" + tables + header + segment(SOS, payload) + coded + b"\xff\xd9"
            planes.extend(np.atleast_3d(imagecodecs.jpeg_decode(stream)).transpose(2, 0, 1))
        elif code in (DQT, DHT, DRI):
            tables += segment(code, payload)
    return np.array(planes)


def rms(found, expected):
    assert found.shape == expected.shape
    return np.sqrt(np.mean((found.astype(float) - expected) ** 2))


# Pixels, options, and from the tables: frame marker, components, scan headers, APP6 from IMODE on.
FORMS = {
    "grey": (scene(), {}, SOF0, "001100", ["010000"], (b"B", 0, 8, 1, 3, 0, 8)),
    "grey 12": (scene(1, 12), {}, SOF1, "001100", ["010000"], (b"B", 0, 12, 4, 0, 0, 12)),
    **{
        f"YCbCr {across}x{down}": (
            scene(3),
            {"subsampling": f"{across}x{down}"},
            SOF0,
            f"00{across}{down}00 011101 021101",
            ["03 0000 0111 0211"],
            (b"P", 1, 8, 1, 3, 2, 8),
        )
        for across in (1, 2)
        for down in (1, 2)
    },
    "RGB": (
        scene(3),
        {"irep": "RGB", "quality": 4},
        SOF0,
        "001100 011101 021102",
        ["03 0000 0100 0200"],
        (b"P", 1, 8, 1, 4, 1, 8),
    ),
    "RGB in scans": (
        scene(3),
        {"imode": "B"},
        SOF0,
        "001100 011101 021102",
        ["010000", "010100", "010200"],
        (b"B", 1, 8, 1, 3, 1, 8),
    ),
    **{
        f"{bands} bands of {bits}": (
            scene(bands, bits),
            {"irep": "MULTI"},
            SOF0 if bits == 8 else SOF1,
            "".join(f"{band:02x}1100" for band in range(bands)),
            [f"01{band:02x}00" for band in range(bands)],
            (b"B", 3, 8, 1, 3, 3, 8) if bits == 8 else (b"B", 3, 12, 4, 0, 3, 12),
        )
        for bands, bits in ((3, 8), (255, 8), (7, 12))
    },
    "lossless 16": (
        scene(1, 16),
        {"ic": "C5"},
        SOF3,
        "001100",
        ["010000"],
        (b"B", 0, 16, 14, 0, 0, 16),
    ),
    "lossless RGB": (
        scene(3),
        {"ic": "C5"},
        SOF3,
        "001100 011100 021100",
        ["03 0000 0100 0200"],
        (b"P", 1, 8, 14, 0, 1, 8),
    ),
    "lossless bands": (
        scene(2, 11),
        {"ic": "C5", "nbpp": 12, "abpp": 11},
        SOF3,
        "001100 011100",
        ["010000", "010100"],
        (b"B", 3, 11, 14, 0, 3, 12),
    ),
}


@pytest.mark.parametrize("name", FORMS)
def test_markers_follow_the_standard(name):
    pixels, options, frame_code, components, scans, described = FORMS[name]
    imode, color, image_bits, process, quality, stream_color, bits = described
    (block,) = written(pixels, **options)
    first, *rest = walk(block)
    fields = bytes((color, image_bits, 0, process, quality, stream_color, bits, 1, 1, 0, 0))
    assert (first.code, first.payload) == (APP6, b"NITF\0\2\0" + imode + b"\0\1\0\1" + fields)
    assert make(pixels, **options).layout.comrat == f"00.{quality}"
    is_dct = frame_code != SOF3
    assert {marker.code for marker in rest} == {frame_code, DHT, DRI, SOS, DQT if is_dct else SOS}
    components = bytes.fromhex(components)
    size = struct.pack(">BHHB", bits, 45, 70, len(pixels))
    assert payloads(block, frame_code) == [size + components]
    selection = "003f00" if is_dct else "010000"
    assert payloads(block, SOS) == [bytes.fromhex(scan + selection) for scan in scans]
    width, height = (factor * (8 if is_dct else 1) for factor in divmod(components[1], 16))
    assert payloads(block, DRI) == [struct.pack(">H", -(-70 // width))]
    restarts = [bytes((0xFF, 0xD0 + number % 8)) for number in range(44 // height)]
    for marker in rest:
        assert marker.code != SOS or re.findall(rb"\xff[^\0]", marker.coded) == restarts


@pytest.mark.parametrize("name", FORMS)
def test_libjpeg_reads_the_pixels(name):
    pixels, options, *_ = FORMS[name]
    (block,) = written(pixels, **options)
    error = rms(libjpeg(block, converted="YCbCr" in name), pixels)
    assert error == 0 if "lossless" in name else error < 4


@pytest.mark.parametrize("name", [name for name, form in FORMS.items() if len(form[4]) == 1])
def test_strips_join_to_the_block(name):
    pixels, options, *_ = FORMS[name]
    pixels = np.tile(pixels, (1, 7, 1))
    encoder = make(pixels, **options)
    slot, step = encoder.layout.slot(0), encoder.strip_multiple
    tops = range(0, pixels.shape[1], step)
    joined = b"".join(
        encoder.encode(pixels[:, top : top + step], BlockPosition(slot, top)) for top in tops
    )
    if "lossless" in name:
        assert np.array_equal(libjpeg(joined), pixels)
    else:
        assert joined == encoder.encode(pixels, BlockPosition(slot))


@pytest.mark.parametrize(("level", "name"), [(1, "i_3025b.ntf"), (3, "i_3309a.ntf")])
def test_levels_embed_the_tables_of_conformance_files(corpus, level, name):
    (block,) = written(scene(), quality=level)
    assert segment(DQT, *payloads(block, DQT)) in (corpus / "jitc-2.1" / name).read_bytes()


def test_custom_tables_are_in_natural_order():
    tables = [list(range(1, 65)), list(range(64, 0, -1)), [3] * 64]
    (block,) = written(scene(3), irep="RGB", quality=tables)
    assert list(Image.open(io.BytesIO(block)).quantization.values()) == tables
    assert block[22] == 0


@pytest.mark.parametrize("bits", [8, 12])
@pytest.mark.parametrize("imode", "BS")
def test_each_band_is_coded_with_its_own_table(bits, imode):
    pixels = scene(4, bits, cols=80)
    tables = [np.full((8, 8), step) for step in (1, 40, 2)]
    blocks = written(pixels, quality=tables, imode=imode, block=(45, 40))
    found = np.concatenate([libjpeg(block) for block in blocks[::2]])
    errors = [rms(found[band], pixels[band, :, :40]) for band in range(4)]
    assert errors[0] < errors[2] < 1 < errors[1] < 12
    assert errors[0] < errors[3] < 1


def test_steps_above_255_take_a_16_bit_table():
    (block,) = written(scene(1, 12), quality=[300] * 64)
    assert payloads(block, DQT) == [b"\x10" + b"\x01\x2c" * 64]
    assert rms(libjpeg(block), scene(1, 12)) < 300 / np.sqrt(12)


def test_imode_s_has_a_frame_per_band_and_ids_roll_over():
    pixels = scene(258, rows=8, cols=16)
    blocks = written(pixels, block=(8, 8))
    assert [payloads(block, SOF0)[0][5:7] for block in blocks[::2]] == [
        bytes((1, band % 256)) for band in range(258)
    ]
    assert [len(payloads(block, APP6)) for block in blocks] == [1] + [0] * 515
    assert blocks[0][13:18] == b"S\0\2\0\1"
    assert rms(libjpeg(blocks[-1]), pixels[-1:, :, 8:]) < 3


def test_unknown_height_is_9999_blocks():
    encoder = make(scene(), rows=None)
    block = encoder.fix_offsets(b"\xff\xd8", BlockPosition(encoder.layout.slot(0)), 0, first=True)
    assert struct.unpack_from(">HH", block, 14) == (1, 9999)


def test_12_bit_extremes_and_every_run_of_zeros_survive():
    cosines = np.cos(np.outer(np.arange(8), np.arange(8) + 0.5) * np.pi / 8)
    waves = np.kron(cosines, cosines).reshape(64, 8, 8)
    noise = np.random.default_rng(0).uniform(-1, 1, (64, 8, 8))
    blocks = np.concatenate([waves, np.sign(waves), noise, waves[:1], -waves[:1], waves[:1]])
    pixels = np.rint(2047.5 + 2047.5 * np.hstack(blocks)).astype("u2")[None]
    for step in (1, 4):
        (block,) = written(pixels, quality=[step] * 64)
        assert np.abs(libjpeg(block).astype(int) - pixels).max() <= 2 * step


def test_12_bits_match_libjpeg_in_error_and_size():
    pixels = scene(1, 12, 700, 300)
    theirs = imagecodecs.jpeg_encode(pixels[0], level=75, bitspersample=12)
    grey = io.BytesIO(imagecodecs.jpeg_encode(scene()[0], level=75))
    (ours,) = written(pixels, quality=Image.open(grey).quantization[0])
    assert rms(libjpeg(ours), pixels) < 1.02 * rms(imagecodecs.jpeg_decode(theirs)[None], pixels)
    assert len(ours) < 1.2 * len(theirs)


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 1, 300), (1, 300, 1), (1, 300, 300)])
@pytest.mark.parametrize("nbpp", [8, 12, 16])
def test_lossless_keeps_noise_and_the_largest_difference(shape, nbpp):
    pixels = np.random.default_rng(1).integers(0, 2**nbpp, shape, "u1" if nbpp == 8 else "u2")
    pixels[0, -1, :4] = [0, 2 ** (nbpp - 1), 0, 2**nbpp - 1][: shape[2]]
    (block,) = written(pixels, ic="C5", nbpp=nbpp)
    assert np.array_equal(libjpeg(block), pixels)


def test_output_is_the_same_without_memory_files(monkeypatch):
    expected = written(scene(3))
    monkeypatch.delattr(os, "memfd_create", raising=False)
    assert written(scene(3)) == expected


def test_minima_give_each_blocks_index_and_least_values():
    pixels = scene(2, 12, 32, 48)
    block = written(pixels, block=(16, 16), minima=True)[5]
    least = pixels[:, 16:, 32:].min(axis=(1, 2))
    assert payloads(block, APP6) == [b"NITF0001.A\0" + struct.pack(">IIHHHH", 2, 3, 2, *least, 0)]


def listed(payload):
    assert len(payload) == 3 + 4 * int.from_bytes(payload[1:3])
    return np.frombuffer(payload, ">u4", offset=3).tolist()


def test_directories_point_at_scans_and_intervals():
    pixels = scene(2, rows=40, cols=80)
    blocks = written(pixels, block=(40, 40), minima=True, directories=True)
    assert blocks[0][2:11] == b"\xff\xe6\0\x19NITF\0"
    for block, offset in zip(blocks, (0, len(blocks[0])), strict=True):
        scans = [marker for marker in walk(block) if marker.code == SOS]
        expected = [("S", [offset + scan.offset for scan in scans])]
        for scan in scans:
            start = offset + scan.offset + 4 + len(scan.payload)
            ends = [found.end() for found in re.finditer(rb"\xff[^\0]", scan.coded)]
            expected.append(("R", [start + at for at in (0, *ends)]))
        assert [(chr(each[0]), listed(each)) for each in payloads(block, APP7)] == expected
    assert rms(libjpeg(blocks[1]), pixels[:, :, 40:]) < 3


def test_a_long_directory_is_split():
    (block,) = written(scene(rows=16_390, cols=2), ic="C5", directories=True)
    _, full, rest = map(listed, payloads(block, APP7))
    assert (len(full), len(rest)) == (16_382, 8)
    assert block[rest[-1] - 2 : rest[-1]] == bytes((0xFF, 0xD0 + 16_388 % 8))


@pytest.mark.parametrize(
    ("pixels", "options", "field"),
    [
        (scene().astype("i2"), {}, "PVTYPE"),
        (scene().astype("f4"), {"ic": "C5"}, "PVTYPE"),
        (scene(1, 12), {"nbpp": 16}, "NBPP"),
        (scene(1, 12), {"abpp": 14}, "ABPP"),
        (scene(), {"ic": "C5", "nbpp": 5}, "NBPP"),
        (scene(), {"irep": "RGB/LUT"}, "IREP"),
        (scene(3, 12), {"irep": "RGB"}, "IREP"),
        (scene(3), {"ic": "C5", "irep": "YCbCr601"}, "IREP"),
        (scene(), {"subsampling": "2x2"}, "IREP"),
        (scene(3), {"subsampling": "4x1"}, None),
        (scene(3), {"irep": "YCbCr601", "imode": "B"}, "IMODE"),
        (scene(4), {"imode": "P"}, "IMODE"),
        (scene(256), {}, "IMODE"),
        (scene(), {"block": (8, 70_000)}, "NPPBH"),
        (scene(), {"ic": "M3", "rows": None, "directories": True}, "NROWS"),
        *(
            (scene(), {"quality": quality}, "COMRAT")
            for quality in (75, 2.5, "3", [0] * 64, [256] * 64, [[1] * 64] * 2, [[1], [1, 2]])
        ),
    ],
)
def test_what_jpeg_cannot_hold_is_refused(pixels, options, field):
    with pytest.raises(UsageError) as caught:
        make(pixels, **options)
    assert caught.value.field == field


def pillow(pixels, **options):
    file = io.BytesIO()
    image = Image.fromarray(pixels.transpose(1, 2, 0).squeeze())
    image.save(file, "JPEG", **{"restart_marker_rows": 1} | options)
    return file.getvalue()


def adopted(stream, pixels, **options):
    encoder = make(pixels, **options)
    return encoder.passthrough(stream, encoder.layout.slot(0))


@pytest.mark.parametrize(
    ("pixels", "stream", "options"),
    [
        (scene(), pillow(scene(), exif=b"Exif\0\0\xff\xd9"), {"quality": 0}),
        (scene(3), pillow(scene(3)), {"quality": 0}),
        (scene(3), pillow(scene(3), keep_rgb=True), {"quality": 0, "irep": "RGB"}),
        (scene(1, 12), imagecodecs.jpeg_encode(scene(1, 12)[0], bitspersample=12), {}),
        (scene(), imagecodecs.jpeg_encode(scene()[0], lossless=True), {"ic": "C5"}),
    ],
    ids=["grey", "YCbCr", "RGB", "12 bits", "lossless"],
)
def test_an_ordinary_jpeg_is_adopted_with_its_pixels(pixels, stream, options):
    block = adopted(stream, pixels, **options)
    assert not payloads(block, *range(0xE0, 0xF0))
    assert payloads(block, *FRAMES)[0][6::3] == bytes(range(len(pixels)))
    expected = np.atleast_3d(imagecodecs.jpeg_decode(stream)).transpose(2, 0, 1)
    assert np.array_equal(libjpeg(block, converted="irep" not in options), expected)


@pytest.mark.parametrize("name", FORMS)
def test_adopting_keeps_minima_and_drops_what_depends_on_position(name):
    pixels, options, *_ = FORMS[name]
    (sealed,) = written(pixels, minima=True, directories=True, **options)
    encoder = make(pixels, minima=True, **options)
    slot = encoder.layout.slot(0)
    assert encoder.passthrough(sealed, slot) == encoder.encode(pixels, BlockPosition(slot))


GREY = pillow(scene())
UNFIT = {
    "COMRAT: .* level 3": (GREY, scene(), {"quality": 3}),
    "NPPBV: .* 45 rows, expected 44": (GREY, scene(rows=44), {}),
    "NBPP: .* 8 bits": (GREY, scene(1, 12), {}),
    "NBANDS": (GREY, scene(3), {}),
    "IC: .* FFC2": (pillow(scene(), progressive=True), scene(), {}),
    "holds YCbCr601": (pillow(scene(3), subsampling=0), scene(3), {"irep": "RGB"}),
    "holds unconverted": (pillow(scene(3), keep_rgb=True), scene(3), {}),
    "IMODE B": (pillow(scene(3), keep_rgb=True), scene(3), {"imode": "B"}),
    "embed": (pillow(scene(), streamtype=2), scene(), {}),
    "restart markers": (GREY.replace(b"\xff\xd1", b""), scene(), {}),
    "ends before": (GREY[:-9], scene(), {}),
    "after JPEG's EOI": (GREY + GREY, scene(), {}),
    "does not start with": (b"\x89PNG", scene(), {}),
    "no JPEG marker segment at its byte 2": (GREY[:2] + b"\0" + GREY[2:], scene(), {}),
    "minima": (GREY, scene(), {"minima": True}),
}


@pytest.mark.parametrize("message", UNFIT)
def test_a_block_that_does_not_fit_is_refused(message):
    stream, pixels, options = UNFIT[message]
    with pytest.raises(UsageError, match=message):
        adopted(stream, pixels, **{"quality": 0} | options)


def test_a_damaged_header_is_refused_or_leaves_a_well_formed_block():
    pixels = scene(3, rows=8, cols=8)
    stream, encoder = pillow(pixels), make(pixels, quality=0)
    for at in range(len(stream)):
        for value in (0, 1, 0xDA, 0xFF):
            damaged = stream[:at] + bytes([value]) + stream[at + 1 :]
            try:
                block = encoder.passthrough(damaged, encoder.layout.slot(0))
            except UsageError:
                continue
            assert payloads(block, SOF0)[0][6::3] == b"\0\1\2"
