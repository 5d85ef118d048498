"""Odd and damaged files that fuzzing has turned up."""

import io

import pytest

import nitfstream as ns
from tests.support import des_subheader, image_file, image_subheader, nitf_file, restream

pytestmark = pytest.mark.filterwarnings("ignore::nitfstream.NitfWarning")


def test_dropping_the_only_segment_of_a_streamed_file():
    ns.convert(restream(image_file(bytes(4), 2, 2)), sink := io.BytesIO(), drop=["image"])
    assert ns.read_metadata(sink.getvalue()).segments == ()


def test_a_chip_of_an_image_with_no_width_is_refused():
    file = image_file(bytes(6), 2, 3).replace(b"00000003INT", b"0000000xINT")
    with pytest.raises(ns.FormatError, match="NCOLS"):
        ns.convert(file, io.BytesIO(), reduce=2)


def test_a_short_last_des_with_a_blank_length_of_user_fields_is_not_cut():
    file = nitf_file(des=[(des_subheader()[:-4] + b"    ", b"data")])
    ns.finalize(file, sink := io.BytesIO())
    assert sink.getvalue() == file


def test_a_window_of_an_image_with_no_bands_is_refused():
    with pytest.raises(ns.FormatError, match="XBANDS"):
        ns.read(without_bands(), window=(0, 0, 1, 1))


def without_bands():
    subheader = image_subheader(2, 2, bands=0).replace(b"NC00B", b"NC0000000B")
    return nitf_file(images=[(subheader, bytes(4))])
