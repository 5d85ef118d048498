import pickle
from datetime import UTC, datetime

import numpy as np
import pytest

import nitfstream as ns
from tests.support import (
    chunks,
    codes,
    des_subheader,
    events_of,
    image_file,
    image_subheader,
    nitf_file,
    of_type,
    restream,
    text_subheader,
)


def with_overflow(link):
    return nitf_file(
        images=[(image_subheader(1, 1, tres=b"ZZHEAD00001a", overflow=1), b"\1")],
        des=[(des_subheader("TRE_OVERFLOW", link), b"ZZLATE00002bc")],
    )


@pytest.mark.parametrize("send", [bytes, restream])
def test_overflow_reaches_its_segment_and_the_caller_is_told(send):
    events = events_of(send(with_overflow(b"IXSHD 001")))
    both = (ns.Tre("ZZHEAD", b"a"), ns.Tre("ZZLATE", b"bc"))
    assert of_type(events, ns.SegmentStart)[0].header.tres == both[:1]
    overflow = of_type(events, ns.SegmentEnd)[1].overflow
    assert (overflow.kind, overflow.index, overflow.header.tres) == ("image", 0, both)
    assert events[-1].segments[0].header.tres == both


def test_overflow_of_the_file_header_survives_the_trailer():
    metadata = ns.read_metadata(restream(with_overflow(b"XHD   000")))
    assert metadata.header.tres == (ns.Tre("ZZLATE", b"bc"),)


def test_overflow_to_no_segment_is_an_anomaly():
    assert codes(events_of(with_overflow(b"IXSHD 007"))) == ["bad-overflow"]


def test_overflow_in_nitf_20(corpus):
    image = ns.read_metadata(corpus / "jitc-2.0/U_3058B.NTF").segments[0]
    assert [tre.tag for tre in image.header.tres] == ["RPFIMG", "RPFDES"]


def test_text_is_decoded_by_its_format():
    xml = '<?xml version="1.0" encoding="ISO-8859-1"?><a>é</a>'
    file = nitf_file(
        texts=[(text_subheader(b"UT1"), b"Z\xfcrich"), (text_subheader(b"U8S"), "Zürich".encode())],
        des=[(des_subheader("XML_DATA_CONTENT"), xml.encode("latin-1")), (des_subheader(), b"x")],
    )
    texts = [segment.text for segment in ns.read_metadata(chunks(file)).segments]
    assert texts == ["Zürich", "Zürich", xml, None]
    limited = events_of(file, limits=ns.Limits(metadata_bytes=20), strict=True)
    assert codes(limited) == ["metadata-limit"]


@pytest.mark.parametrize(
    ("stored", "expected", "precision"),
    [
        (b"20020425131415", (2002, 4, 25, 13, 14, 15), "second"),
        (b"200204--------", (2002, 4, 1), "month"),
        (b"--470214------", None, None),
    ],
)
def test_dates(stored, expected, precision):
    file = nitf_file()
    date = pickle.loads(pickle.dumps(ns.read_metadata(file[:25] + stored + file[39:]).header.fdt))
    assert date == (expected and datetime(*expected, tzinfo=UTC))
    assert getattr(date, "precision", None) == precision


def test_nitf_20_dates_and_names(corpus):
    header = ns.read_metadata(corpus / "field/U_0006A.NTF").header
    assert header.fdt == datetime(1991, 8, 7, 17, 12, 19, tzinfo=UTC)
    image = ns.read_metadata(corpus / "jitc-2.0/U_1001A.NTF").segments[0].header
    assert image.iid1 == image.iid == bytes(image)[2:12].decode().rstrip()


def test_i_and_q_bands_read_as_complex():
    values = np.array([[3, -4], [1, 2]], ">i2")
    file = image_file(values.tobytes(), 1, 2, bands=2, nbpp=16, pvtype="SI", imode="P")
    with pytest.raises(ns.UsageError, match="ISUBCAT"):
        ns.read(file, iq=True)
    file = file.replace(b"M       N", b"  Q     N", 1).replace(b"M       N", b"  I     N", 1)
    assert ns.read(file, iq=True).tolist() == [[[-4 + 3j, 2 + 1j]]]


def test_the_caller_is_told_of_remapped_values():
    file = image_file(b"\1", 1, 1, tres=b"IOMAPA00006000000")
    assert codes(events_of(file, strict=True)) == ["remapped-values"]
    with pytest.warns(UserWarning, match="as stored"):
        ns.read(file)
