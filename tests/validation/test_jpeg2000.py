"""The rules for JPEG 2000 codestreams, and for NPJE."""

import io
import json

import pytest

import nitfstream
from tests.support import Pipe, run
from tests.support.jpeg2000 import COD, PLT, SIZ, TLM, patch, texture

PIXELS = texture((1, 70, 1100), 8)


def written(sink=None, **options):
    nitfstream.write(sink := sink or io.BytesIO(), PIXELS, **{"profile": "npje", **options})
    return bytes(sink.data) if isinstance(sink, Pipe) else sink.getvalue()


@pytest.fixture(scope="module")
def file():
    return written()


def found(data, **options):
    return [(each.severity, each.field) for each in nitfstream.validate(data, **options)]


def changed(data, marker, offset, layout, *values):
    return patch(data, data.index(marker, data.index(b"\xff\x4f")) + offset, layout, *values)


@pytest.mark.parametrize("rate", [None, 3.9, 0.4])
def test_our_npje_has_no_findings(rate):
    assert found(written(rate=rate), profile="npje") == []


def test_a_stream_lacks_only_tlm_and_is_told_how_to_get_it():
    stream = written(Pipe())
    assert found(iter([stream])) == []
    (finding,) = nitfstream.validate(iter([stream]), profile="npje")
    assert finding.message == "the main header has no TLM; finalize adds it"


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ((TLM, 10, "I", 77), ("error", "TLM")),
        ((TLM, 5, "B", 0), ("error", "TLM")),
        ((PLT, 5, "B", 127), ("error", "PLT")),
        ((COD, 13, "B", 0), ("warning", "COMRAT")),
        ((COD, 6, "H", 19), ("warning", "J2KLRA")),
    ],
)
def test_untrue_lists_and_fields_are_found_without_a_profile(file, change, expected):
    assert found(changed(file, *change)) == [expected]


def test_a_comrat_far_from_the_rate_is_a_warning(file):
    assert found(patch(file, file.index(b"C8N0") + 3, "3s", b"010")) == [("warning", "COMRAT")]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ((SIZ, 4, "H", 0), "Rsiz is 0, expected 2"),
        ((COD, 5, "B", 1), "the progression order is 1, expected 0"),
        ((COD, 9, "B", 4), "the number of levels is 4, expected 5"),
        ((COD, 10, "B", 3), "the code-block width is 32, expected 64"),
        ((COD, 6, "H", 19), "the number of layers is 19, expected 20 if lossless"),
        ((TLM, 1, "B", 0x64), "the main header has no TLM"),
        ((PLT, 1, "B", 0x64), "tile 0 has no PLT"),
    ],
)
def test_each_parameter_of_npje_is_checked(file, change, message):
    findings = nitfstream.validate(changed(file, *change), profile="npje")
    assert message in [each.message for each in findings if each.severity == "error"]


def test_other_codings_are_not_npje():
    assert found(written(profile=None), profile="npje") == [("error", "IC")]
    plain = written(profile=None, compression="C8", block=64)
    assert found(plain) == []
    fields = {field for _, field in found(plain, profile="npje")}
    assert fields == {"SIZ", "COD", "PLT", "J2KLRA"}


def test_the_command_takes_the_profile(file):
    assert json.loads(run("validate", "--json", "--profile", "npje", "-", stdin=file).stdout) == []
    result = run("validate", "--profile", "npje", "-", stdin=written(profile=None))
    assert (result.returncode, b"expected C8" in result.stdout) == (1, True)


def test_info_gives_lossless_as_the_producers_word_unless_the_wavelet_belies_it(file):
    assert b"(declared lossless" in run("info", "-", stdin=file).stdout
    assert b"(lossy" in run("info", "-", stdin=changed(file, COD, 13, "B", 0)).stdout
