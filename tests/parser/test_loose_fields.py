"""Fields that real producers spell or place in their own way, and that other readers accept."""

import io
from datetime import UTC, datetime

import pytest

import nitfstream
from nitfstream.format.header import create_header, malformed_fields, parse_header
from tests.support import (
    DATE,
    chunks,
    codes,
    des_subheader,
    events_of,
    image_file,
    image_subheader,
    nitf_file,
    of_type,
)

IMAGE = (image_subheader(2, 2), bytes([1, 2, 3, 4]))


def with_subheader(old, new):
    assert IMAGE[0].count(old) == 1
    return nitf_file(images=[(IMAGE[0].replace(old, new), IMAGE[1])])


def read_with(file, *anomalies):
    """The metadata of a file that has these anomalies, however it is cut, and is not valid."""
    assert codes(events_of(file)) == list(anomalies)
    metadata = nitfstream.read_metadata(file)
    assert nitfstream.read_metadata(chunks(file, 1)) == metadata
    assert any(finding.severity == "error" for finding in nitfstream.validate(file))
    return metadata


@pytest.mark.parametrize(
    ("stored", "moment", "precision"),
    [
        (b"19210403ZOCT99", (1999, 10, 19, 21, 4, 3), "second"),
        (b"22195940ZSep98", (1998, 9, 22, 19, 59, 40), "second"),
        (b"20021216      ", (2002, 12, 16), "day"),
    ],
)
def test_a_date_in_another_form(stored, moment, precision):
    idatim = read_with(with_subheader(DATE, stored), "bad-field").images[0].header.idatim
    assert (idatim, idatim.precision) == (datetime(*moment, tzinfo=UTC), precision)


@pytest.mark.parametrize("stored", [b"2002121       ", b"20021316      ", b"22195940ZSap98"])
def test_a_date_that_is_none(stored):
    assert read_with(with_subheader(DATE, stored), "bad-field").images[0].header.idatim is None


def test_a_date_of_21_in_a_file_of_20():
    raw = bytes(create_header(None, "NITF02.00", {"fdt": "01000000ZJAN20"}))
    header = parse_header(None, "NITF02.00", raw.replace(b"01000000ZJAN20", b"20210304050607"))
    assert header.fdt == datetime(2021, 3, 4, 5, 6, 7, tzinfo=UTC)
    assert [name for name, *_ in malformed_fields(header)] == ["FDT"]


def test_a_loose_date_is_not_written():
    with pytest.raises(nitfstream.UsageError, match="IDATIM"):
        nitfstream.write(io.BytesIO(), [[1.0]], idatim="19210403ZOCT99")


def test_a_location_padded_with_spaces():
    file = with_subheader(b"00000000001.0", b"   127    1.0")
    metadata = read_with(file, "bad-field")
    assert metadata.position(metadata.images[0]) == (12, 7)


def test_abpp_of_zero():
    file = with_subheader(b"08R", b"00R")
    read_with(file, "bad-field")
    assert nitfstream.read(file).ravel().tolist() == [1, 2, 3, 4]


def test_hemispheres_in_lower_case():
    file = with_subheader(b"R 0NC", b"RG" + b"123000s0451500w" * 4 + b"0NC")
    assert read_with(file, "bad-field").images[0].header.corners == ((-12.5, -45.25),) * 4


@pytest.mark.parametrize("length", [b"    3", b"3    ", b" 3   "])
def test_a_tre_length_padded_with_spaces(length):
    file = image_file(bytes(4), 2, 2, tres=b"FIRST " + length + b"abcSECOND00001d")
    tres = read_with(file, "bad-tre").images[0].header.tres
    assert tres == (nitfstream.Tre("FIRST", b"abc"), nitfstream.Tre("SECOND", b"d"))


@pytest.mark.parametrize(
    "area", [b"FIRST 1  1 abcdefghijkl", b"FIRST      abc", b"frame  3   abc", b"ROW 12 3   abc"]
)
def test_text_is_not_taken_for_a_tre(area):
    assert not read_with(image_file(bytes(4), 2, 2, tres=area), "bad-tre").images[0].header.tres


def test_an_rpfimg_that_claims_more_than_its_area():
    tre = nitfstream.Tre.from_fields("RPFIMG", components=b"frame")
    overstated = b"RPFIMG%05d" % (len(tre.data) + 11) + tre.data
    file = image_file(bytes(4), 2, 2, tres=overstated)
    assert read_with(file, "bad-tre").images[0].header.tres == (tre,)
    (anomaly,) = of_type(events_of(file), nitfstream.Anomaly)
    assert f"only {len(tre.data)} bytes are left" in anomaly.message


def test_a_blank_overflow_link_in_a_plain_des():
    file = nitf_file(des=[(des_subheader("NOTES", link=b" " * 9, user=b"mine"), b"data")])
    header = read_with(file, "bad-field", "bad-field").segments[0].header
    assert (header.desoflw, header.desshf) == (None, b"mine")
    assert bytes(header._replace(desver=2)) == bytes(header).replace(b"01U", b"02U")


def test_a_blank_desshl_is_no_link():
    file = nitf_file(des=[(des_subheader("NOTES")[:-4] + b"    ", b"data of some length")])
    assert len(bytes(read_with(file, "bad-field").segments[0].header)) == 200


def test_an_overflow_des_under_its_former_name():
    des = des_subheader("Controlled Extensions", link=b"IXSHD 001"), b"SECOND00001d"
    file = nitf_file(images=[(image_subheader(2, 2, overflow=1), bytes(4))], des=[des])
    assert read_with(file, "bad-field").images[0].header.tres == (nitfstream.Tre("SECOND", b"d"),)
