"""Segment lengths that map products and early NSIF producers get wrong."""

import io

import imagecodecs
import numpy as np
import pytest

import nitfstream
from nitfstream.format.header import create_header, with_entries
from nitfstream.format.segments import SegmentEntry, SegmentKind
from nitfstream.format.versions import NITF20
from tests.support import chunks, codes, events_of, image_subheader, nitf_file, text_subheader

TRE = nitfstream.Tre("SECOND", b"data")
DATE = "01000000ZJAN20"


def with_overflow(*, ldsh=209, ld=15, gap=b""):
    """A NITF 2.0 map frame of one pixel and an overflow DES. FL is true."""
    link = {"destag": "Registered Extensions", "desoflw": "UDHD"}
    sizes = {"nrows": 1, "ncols": 1, "abpp": 8, "nbpp": 8}
    rpfimg = bytes(nitfstream.Tre.from_fields("RPFIMG"))
    area = {"udidl": len(rpfimg) + 3, "udid": rpfimg}
    image = bytes(create_header(SegmentKind.IMAGE, NITF20, sizes | area))
    body = image + b"\7" + gap + bytes(create_header(SegmentKind.DES, NITF20, link)) + bytes(TRE)
    start = create_header(None, NITF20, {"fdt": DATE, "udhdl": 3, "udhofl": 1})
    start = with_entries(
        start,
        [
            SegmentEntry(SegmentKind.IMAGE, 0, len(image), 1),
            SegmentEntry(SegmentKind.DES, 0, ldsh, ld),
        ],
    )
    return bytes(start._replace(fl=start.hl + len(body))) + body


@pytest.mark.parametrize(
    ("fault", "code", "field"),
    [
        ({"ldsh": 207}, "header-length", "LDSH001"),
        ({"ld": 500}, "data-length", "LD001"),
        ({"gap": b"\1\2\3\4"}, "data-length", "LI001"),
    ],
)
def test_an_overflow_des_that_is_not_where_the_lengths_say(fault, code, field):
    file = with_overflow(**fault)
    events = events_of(file)
    assert codes(events) == [code]
    assert b"".join(event.raw for event in events) == file
    for source in (file, chunks(file, 1)):
        assert nitfstream.read_metadata(source).header.tres == (TRE,)
    assert ("error", field) in [(each.severity, each.field) for each in nitfstream.validate(file)]
    with pytest.warns(nitfstream.NitfWarning, match=field):
        nitfstream.finalize(file, mended := io.BytesIO())
    assert not codes(events_of(mended.getvalue()))
    assert nitfstream.read(mended.getvalue()).item() == 7


def test_an_overflow_des_that_is_cut_is_still_an_error():
    with pytest.raises(nitfstream.TruncatedError):
        list(nitfstream.parse(with_overflow(ld=500)[:-1]))


@pytest.mark.parametrize("fault", [{"ldsh": 200}, {"gap": b"\1\2\3"}])
def test_other_wrong_lengths_are_refused(fault):
    with pytest.raises(nitfstream.FormatError):
        list(nitfstream.parse(with_overflow(**fault)))


@pytest.mark.parametrize("left_off", [50, 48, 30])
@pytest.mark.parametrize("bands", [1, 3])
def test_a_jpeg_subheader_that_ends_before_its_blocking(left_off, bands):
    pixels = np.full((16, 24, bands), 200, "uint8").squeeze()
    form = {"irep": "YCbCr601", "imode": "P"} if bands == 3 else {}
    subheader = image_subheader(16, 24, bands=bands, ic="C3", **form)[:-left_off]
    file = nitf_file(images=[(subheader, imagecodecs.jpeg_encode(pixels))])
    assert codes(events_of(file)) == ["short-header"]
    for source in (file, chunks(file, 1)):
        with pytest.warns(nitfstream.NitfWarning, match="IMAG"):
            found = nitfstream.read(source)
        assert found.shape[-2:] == (16, 24)
        assert found.size == pixels.size
        assert (found == 200).all()


@pytest.mark.filterwarnings("ignore::nitfstream.NitfWarning")
def test_a_wrong_guess_of_one_block_is_noticed():
    subheader = image_subheader(16, 32, block=(16, 16), ic="C3")[:-50]
    frame = imagecodecs.jpeg_encode(np.zeros((16, 16), "uint8"))
    with pytest.raises(nitfstream.FormatError):
        nitfstream.read(nitf_file(images=[(subheader, frame * 2)]))


def test_a_text_subheader_without_txshdl():
    file = nitf_file(texts=[(text_subheader()[:-5], b"This is the text.")])
    assert codes(events_of(file)) == ["short-header"]
    assert nitfstream.read_metadata(chunks(file, 1)).segments[0].text == "This is the text."


def test_an_li_that_is_too_large():
    file = nitf_file(images=[(image_subheader(2, 2), b"\1\2\3\4" + bytes(92))])[:-92]
    with pytest.warns(nitfstream.NitfWarning):
        assert nitfstream.read(chunks(file, 1)).ravel().tolist() == [1, 2, 3, 4]
    assert "data-length" in codes(events_of(file))


def test_the_blocking_of_raw_pixels_is_not_guessed():
    file = nitf_file(images=[(image_subheader(16, 24)[:-50], b"\xff\xd8\xff" * 128)])
    with pytest.raises(nitfstream.FormatError):
        nitfstream.read(file)
