"""The properties of each IC code, against 2500C table A-3."""

import io

import numpy as np
import pytest

import nitfstream
from nitfstream import codecs
from nitfstream.format.compression import WRITTEN, Family, compression

PAIRS = [("NC", "NM"), *((f"C{method}", f"M{method}") for method in "13458D")]


@pytest.mark.parametrize(("plain", "masked"), PAIRS)
def test_a_code_and_its_masked_form_know_each_other(plain, masked):
    assert (compression(plain).masked, compression(masked).unmasked) == (masked, plain)
    assert (compression(plain).is_masked, compression(masked).is_masked) == (False, True)
    assert compression(plain).family is compression(masked).family


def test_every_written_code_has_an_encoder_and_a_splitter():
    assert set(WRITTEN) == {code for pair in PAIRS for code in pair}
    assert all(codecs.encoder_factory(ic) and codecs.splitter(ic) for ic in WRITTEN)


@pytest.mark.parametrize(("ic", "is_masked"), [("C2", False), ("M6", True), (None, False)])
def test_a_code_without_a_codec_still_says_whether_it_has_a_mask(ic, is_masked):
    assert (compression(ic).family, compression(ic).is_masked) == (Family.OTHER, is_masked)
    assert codecs.splitter(ic) is None


@pytest.mark.parametrize(
    ("ic", "options", "is_lossy", "blends"),
    [
        ("NM", {}, False, False),
        ("C1", {}, False, False),
        ("C3", {}, True, True),
        ("M4", {}, True, False),
        ("C5", {}, False, False),
        ("C8", {"quality": None}, False, False),
        ("C8", {"quality": 5}, True, True),
        ("MD", {"quality": 1}, True, True),
    ],
)
def test_loss_follows_from_the_code_and_the_options(ic, options, is_lossy, blends):
    assert compression(ic).is_lossy(options) is is_lossy
    assert compression(ic).blends_values(options) is blends


@pytest.mark.parametrize(
    ("coding", "message"),
    [
        ({"compression": "M3"}, "M3 has no pad pixels"),
        ({"compression": "M3", "quality": np.ones(64, int)}, "M3 has no pad pixels"),
        ({"compression": "M8", "quality": 5}, "would not keep the pad value"),
    ],
)
def test_a_pad_value_is_refused_where_it_would_be_blended(coding, message):
    with pytest.raises(nitfstream.UsageError, match=message):
        nitfstream.write(io.BytesIO(), np.zeros((64, 64), np.uint8), pad=0, **coding)
