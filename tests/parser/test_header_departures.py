"""Headers as real producers write them, where that is not as the standard has it."""

import pytest
from rasterio.warp import transform

import nitfstream
from nitfstream.format.ccs import background
from nitfstream.format.header import create_header, parse_header, segment_table
from tests.support import (
    SECURITY,
    chunks,
    codes,
    des_subheader,
    events_of,
    image_subheader,
    nitf_file,
    of_type,
    restream,
)


def located(icords, igeolo):
    subheader = image_subheader(2, 2).replace(b"R 0NC", f"R{icords}{igeolo:60}0NC".encode())
    return nitf_file(images=[(subheader, bytes(4))])


def faulty_fields(file):
    return [finding.field for finding in nitfstream.validate(file)]


def test_negative_utm_northings():
    file = located("N", "36440750000197036446090000197036446090-00217036440750-002170")
    metadata = nitfstream.read_metadata(file)
    (lon,), (lat,) = transform("EPSG:32636", "EPSG:4326", [446090], [-2170])
    assert metadata.segments[0].header.corners[2] == pytest.approx((lat, lon), abs=1e-8)
    assert codes(events_of(file)) == ["bad-field"]
    assert faulty_fields(file) == ["IGEOLO"]


@pytest.mark.parametrize(
    ("icords", "igeolo"),
    [("G", "-214748-2147483" * 4), ("G", ""), ("D", "+91.000+000.000" * 4), ("N", "9" * 60)],
)
def test_corners_that_cannot_be_read(icords, igeolo):
    metadata = nitfstream.read_metadata(file := located(icords, igeolo))
    (anomaly,) = of_type(events_of(file), nitfstream.Anomaly)
    assert "IGEOLO" in anomaly.message
    assert metadata.segments[0].header.corners is None
    assert faulty_fields(file) == ["IGEOLO"]


@pytest.mark.parametrize(
    ("stored", "name", "colour"),
    [
        (b"\x00\x00\xffStation", "Station", (0, 0, 255)),
        (b"\x00\x00\x00", None, (0, 0, 0)),
        (b"\xc0\xc0\xc0Station", "Station", (192, 192, 192)),
        (b"\x20\x40\x0aStation", "Station", (32, 64, 10)),
        (b"Station", "Station", (0, 0, 0)),
        (b"\xc9mile", "\xc9mile", (0, 0, 0)),
    ],
)
def test_a_colour_before_the_originator_of_nitf_20(stored, name, colour):
    raw = bytes(create_header(None, "NITF02.00", {"fdt": "01000000ZJAN20", "oname": "#" * 27}))
    header = parse_header(None, "NITF02.00", raw.replace(b"#" * 27, stored.ljust(27)))
    assert (header.oname, background(header)) == (name, colour)
    assert header._replace(ftitle="Other").stored("oname") == stored.ljust(27)


@pytest.mark.parametrize("desid", ["SICD_XML", "SIDD_XML"])
def test_xml_of_early_radar_products(desid):
    file = nitf_file(des=[(des_subheader(desid), "<a>é</a>".encode())])
    assert nitfstream.read_metadata(chunks(file)).segments[0].text == "<a>é</a>"


def test_all_nines_is_a_length_of_a_res():
    subheader = b"RE" + b"TEST".ljust(25) + b"01" + SECURITY + b"9799" + bytes(9799)
    file = nitf_file(images=[(image_subheader(1, 1), b"\0")], res=[(subheader, b"12345")])
    for sent in (file, restream(file)):
        header = nitfstream.read_metadata(chunks(sent)).header
        assert header.lresh == (9999,)
        assert segment_table(header).is_complete
        assert "LRESH001" not in faulty_fields(sent)


def test_a_graphic_may_not_reach_outside_the_coordinate_system():
    def graphic(corner):
        place = b"001000" + b"0001000010" + corner + b"C" + b"0002000020"
        subheader = b"SY" + b"G".ljust(30) + SECURITY + b"0C" + b"0" * 13 + place + b"0" * 7
        return nitf_file(graphics=[(subheader, bytes.fromhex("0022014100400000"))])

    assert "SBND1" not in faulty_fields(graphic(b"0000000000"))
    assert "SBND1" in faulty_fields(graphic(b"-000100000"))
