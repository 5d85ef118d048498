"""NPJE and `rate`, checked by GDAL, by OpenJPEG and against the profile's parameters."""

import io
import struct

import imagecodecs
import numpy as np
import pytest
import rasterio

import nitfstream
from nitfstream import NitfWarning, Tre, UsageError
from nitfstream.codecs.jpeg2000 import openjpeg
from tests.support import gdal_read, run
from tests.support.jpeg2000 import (
    COD,
    PLT,
    SIZ,
    SOD,
    assert_listed,
    codestream_of,
    cut,
    image_of,
    segments_of,
    texture,
)

RATES = [0.03125, 0.0625, 0.125, 0.25, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.3, 1.5, 1.7, 2.0]
RATES += [2.3, 3.5, 3.9]


@pytest.fixture(params=["ctypes", "Pillow"])
def either_library(request, monkeypatch):
    if request.param == "Pillow":
        monkeypatch.setattr(openjpeg, "library", lambda: None)
    elif openjpeg.library() is None:
        pytest.skip("no wheel here brings OpenJPEG 2.5 as a shared library")


def npje(pixels, **options):
    nitfstream.write(sink := io.BytesIO(), pixels, **{"profile": "npje", **options})
    return sink.getvalue()


def packet_lengths(part):
    coded = b"".join(body[1:] for marker, body in segments_of(part, 12) if marker == PLT)
    lengths = [0]
    for byte in coded:
        lengths[-1] = lengths[-1] << 7 | byte & 0x7F
        lengths += [0] * (byte < 0x80)
    return lengths[:-1]


def error_of(found, pixels):
    return np.sqrt(np.mean((found.astype(float) - pixels) ** 2))


@pytest.mark.usefixtures("either_library")
@pytest.mark.parametrize(
    ("shape", "bits", "signed"),
    [
        ((1, 1025, 40), 8, False),
        ((3, 33, 1055), 11, False),
        ((4, 1, 1025), 16, False),
        ((8, 31, 70), 11, True),
    ],
)
def test_lossless_has_the_parameters_and_the_pixels(shape, bits, signed):
    pixels = texture(shape, bits, signed)
    file = npje(pixels, abpp=bits)
    np.testing.assert_array_equal(gdal_read(file), pixels)
    main = dict(segments_of(codestream_of(file), 2))
    assert main[COD] == bytes.fromhex("00 00 0014 00 05 04 04 00 01")
    assert struct.unpack_from(">H8I", main[SIZ]) == (2, *shape[:0:-1], 0, 0, 1024, 1024, 0, 0)
    header = image_of(file).header
    assert (header.ic, header.nbpp, header.nppbv, header.nppbh) == ("C8", bits, 1024, 1024)
    layers = b"".join(b"%03d%09.6f" % pair for pair in enumerate([*RATES, bits]))
    assert header.tres == (Tre("J2KLRA", b"005%05d020" % shape[0] + layers),)
    assert_listed(file)


@pytest.mark.usefixtures("either_library")
@pytest.mark.parametrize("rate", [None, 1.0])
def test_plt_gives_the_length_of_every_packet(rate):
    from nitfstream.codecs.jpeg2000 import codestream, coding_style, packets

    stream = codestream_of(npje(texture((3, 70, 1055), 11), abpp=11, rate=rate))
    main, _ = codestream.read_header(stream, 2)
    coding = coding_style.TileCoding.in_force(3, main)
    for number, part in enumerate(cut(stream)[1]):
        # The packets' own headers are the witness, as the reader of files without PLT sees them.
        frame = codestream.ImageGrid.parse(main[0].body).tile(number)
        reader, lengths = packets.HeaderReader(frame, coding), []
        start = 12 + sum(4 + len(body) for _, body in segments_of(part, 12)) + len(SOD)
        for layer in range(coding.layers):
            for precinct in packets.precincts(frame, coding):
                lengths.append(sum(reader.read((layer, precinct), part, start)) - start)
                start += lengths[-1]
        assert (packet_lengths(part), start) == (lengths, len(part))


@pytest.mark.usefixtures("either_library")
@pytest.mark.parametrize(
    ("options", "layers", "comrat"),
    [
        ({"rate": 3.9}, 19, "V03"),
        ({"rate": 0.4}, 5, "00"),
        ({"rate": 1.5, "profile": None, "compression": "C8"}, 1, "01"),
    ],
)
def test_a_rate_is_met(options, layers, comrat):
    pixels = texture((2, 300, 300), 11)
    file = npje(pixels, abpp=11, **options)
    image = image_of(file)
    assert 8 * image.length / pixels.size == pytest.approx(options["rate"], rel=0.05)
    assert image.header.comrat.startswith(comrat)
    cod = dict(segments_of(codestream_of(file), 2))[COD]
    assert (int.from_bytes(cod[2:4]), cod[-1]) == (layers, 0)
    # Each bit can at best halve the error in noise (Shannon), and the codec is within 5 dB of that.
    spread = 2048 / 16 / 12**0.5
    assert error_of(gdal_read(file), pixels) < 1.8 * spread / 2 ** options["rate"]


@pytest.mark.usefixtures("either_library")
@pytest.mark.parametrize("edge", [1, 7, 31])
def test_thin_edge_tiles_are_no_worse_than_the_others(edge):
    pixels = texture((1, 128, 1024 + edge), 8)
    found = gdal_read(npje(pixels, rate=1))
    inner, outer = np.s_[..., :1024], np.s_[..., 1024:]
    assert error_of(found[outer], pixels[outer]) <= error_of(found[inner], pixels[inner])


def test_gdal_zooms_out_by_the_levels():
    pixels = np.full((1, 1055, 1025), 700, "uint16")
    with rasterio.MemoryFile(npje(pixels, abpp=11)) as file, file.open() as dataset:
        assert len(dataset.overviews(1)) >= 3
        assert (dataset.read(1, out_shape=(132, 129)) == 700).all()


def test_a_library_of_another_release_is_not_used(monkeypatch):
    monkeypatch.setattr(openjpeg, "_RELEASE", b"9.")
    assert openjpeg.library.__wrapped__() is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"profile": "epje"}, "expected npje"),
        ({"quality": 3}, "made smaller with rate"),
        ({"quality": 3, "rate": 1, "profile": None, "compression": "C8"}, "only one of them"),
        ({"rate": 0}, "expected 0.01 to 16"),
        ({"rate": float("nan")}, "expected 0.01 to 16"),
        ({"rate": "1"}, "expected 0.01 to 16"),
        ({"block": 256}, "those of NPJE are 1024 x 1024"),
        ({"nbpp": 4}, "8 to 16 bits"),
        ({"compression": "CD"}, "no profile to set"),
        ({"compression": "C3"}, "no profile to set; choose jpeg2000"),
        ({"rate": 1, "profile": None}, "no rate to set; choose jpeg2000"),
        ({"rate": 1, "profile": None, "compression": "C8", "block": 3}, "powers of two"),
        ({"rate": 1, "lut": [[1, 2, 3]] * 2}, "must be lossless: leave out rate"),
        ({"rate": 1, "compression": "M8", "pad": 0}, "would not keep the pad value"),
        ({"compression": "M8", "absent": [(0, 0)]}, "stores every block"),
    ],
)
def test_what_cannot_be_written(options, message):
    with pytest.raises(UsageError, match=message):
        npje(np.ones((1, 8, 8), "uint8"), **options)


def test_a_callers_j2klra_gives_way_to_the_true_one():
    with pytest.warns(NitfWarning, match="replaced TRE J2KLRA"):
        file = npje(np.ones((8, 8), "uint8"), tres=[Tre("J2KLRA", b"80500001000")])
    assert [tre.fields["nlayers_o"] for tre in image_of(file).header.tres] == [20]


def test_convert_with_a_rate_applies_the_palette_and_drops_no_data():
    source, sink = io.BytesIO(), io.BytesIO()
    nitfstream.write(source, np.eye(8, dtype="uint8"), lut=[[9, 0, 0], [0, 200, 0]])
    with pytest.warns(NitfWarning, match="alters indices"):
        nitfstream.convert(source.getvalue(), sink, profile="npje", rate=3.9)
    assert np.abs(gdal_read(sink.getvalue())[:, 0, 0] - np.array([0, 200, 0])).max() <= 2
    nitfstream.write(source := io.BytesIO(), np.eye(8, dtype="uint8"), compression="NM", pad=0)
    with pytest.warns(NitfWarning, match="dropped the no-data value 0, since lossy"):
        nitfstream.convert(source.getvalue(), io.BytesIO(), compression="M8", rate=2)


def test_pack_writes_npje_of_the_given_depth(tmp_path):
    pixels = texture((1, 40, 50), 11)
    np.save(tmp_path / "in.npy", pixels)
    options = "--profile", "NPJE", "--set", "abpp=11"
    run("pack", tmp_path / "in.npy", "-o", tmp_path / "out.ntf", *options)
    file = (tmp_path / "out.ntf").read_bytes()
    header = image_of(file).header
    assert (header.nbpp, [tre.tag for tre in header.tres]) == (11, ["J2KLRA"])
    np.testing.assert_array_equal(gdal_read(file), pixels)


@pytest.mark.parametrize(
    ("options", "nbpp"),
    [({}, 11), ({"nbpp": 16}, 16), ({"compression": "M8", "pad": 65535}, 16), ({"abpp": 8}, 16)],
)
def test_significant_bits_are_coded_where_nothing_is_lost_by_it(options, nbpp):
    pixels = texture((1, 20, 20), 8).astype("uint16")
    file = npje(pixels, **{"profile": None, "compression": "C8", "abpp": 11, **options})
    assert image_of(file).header.nbpp == nbpp
    np.testing.assert_array_equal(nitfstream.read(file), pixels, strict=True)


@pytest.mark.parametrize("coding", [{"compression": "C8"}, {"profile": "npje"}])
@pytest.mark.parametrize("is_pipe", [False, True])
def test_convert_keeps_values_beyond_abpp(coding, is_pipe):
    nitfstream.write(source := io.BytesIO(), np.full((600, 4), 2047, "uint16"), abpp=11, block=0)
    within, beyond = source.getvalue(), source.getvalue()[:-2] + b"\x10\x00"
    nitfstream.convert(iter([within]) if is_pipe else within, sink := io.BytesIO(), **coding)
    assert image_of(sink.getvalue()).header.nbpp == (16 if is_pipe else 11)
    with pytest.warns(NitfWarning, match="ABPP is 11, but the image has larger values"):
        nitfstream.convert(iter([beyond]) if is_pipe else beyond, sink := io.BytesIO(), **coding)
    assert gdal_read(sink.getvalue()).ravel()[-2:].tolist() == [2047, 4096]


def from_block(block, **description):
    with (
        nitfstream.Writer(sink := io.BytesIO(), images=1) as writer,
        writer.image(rows=40, cols=50, dtype="uint16", **description) as image,
    ):
        image.write_encoded(block)
    return sink.getvalue()


def test_write_encoded_keeps_plt_and_takes_only_the_profiles_coding():
    pixels = texture((1, 40, 50), 16)
    file = npje(pixels)
    assert codestream_of(from_block(codestream_of(file), profile="npje")) == codestream_of(file)
    with pytest.raises(UsageError, match="not coded as this NPJE image is"):
        from_block(imagecodecs.jpeg2k_encode(pixels[0], codecformat="j2k"), profile="npje")


def test_write_encoded_keeps_values_beyond_abpp():
    pixels = texture((1, 40, 50), 13)
    block = imagecodecs.jpeg2k_encode(pixels[0], codecformat="j2k")
    np.testing.assert_array_equal(gdal_read(from_block(block, compression="C8", abpp=11)), pixels)


def test_write_encoded_takes_16_bit_blocks_for_an_image_of_11():
    pixels = texture((1, 40, 50), 11)
    block = imagecodecs.jpeg2k_encode(pixels[0], codecformat="j2k")
    with pytest.warns(NitfWarning, match="16 bits was coded again in the 11"):
        file = from_block(block, compression="C8", nbpp=11)
    np.testing.assert_array_equal(gdal_read(file), pixels)
