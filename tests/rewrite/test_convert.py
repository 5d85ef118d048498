import numpy as np
import pytest

import nitfstream as ns
from tests.support import (
    EXPECTED,
    Pipe,
    des_subheader,
    digest,
    image_subheader,
    nitf_file,
)
from tests.support.commands import call
from tests.support.streams import ARRAY, errors, streamed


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


def test_convert_drops_a_pad_code_that_a_palette_would_lose():
    source = streamed(ARRAY[:, :16, :16], compression="NM", pad=0)
    result = call("convert", "-", "-o", "-", "--compression", "M4", stdin=source)
    assert "dropped the" in result.stderr
    assert errors(result.stdout_bytes) == []


def test_a_misspelt_option_is_refused():
    with pytest.raises(TypeError, match="qualty"):
        ns.convert(streamed(), Pipe(), qualty=3)


def test_a_spooled_output_keeps_to_a_limit_that_the_caller_set():
    with pytest.raises(ns.LimitError, match="held_bytes"):
        ns.convert(streamed(), Pipe(), compression="M5", limits=ns.Limits(held_bytes=5000))


def test_convert_streams_a_plain_file_whose_last_des_looks_like_a_trailer():
    image = image_subheader(80, 96), ARRAY[0].tobytes()
    file, pipe = nitf_file(images=[image], des=[(des_subheader(), bytes(5000))]), Pipe()

    def source():
        yield file[:-100]
        assert len(pipe.data) > len(image[1])
        yield file[-100:]

    ns.convert(source(), pipe, block=16)
    assert np.array_equal(ns.read(bytes(pipe.data)), ARRAY[:1])
