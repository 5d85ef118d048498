"""The rules for lengths that are sent as 9s."""

import io

import numpy as np
import pytest

import nitfstream as ns
from tests.support import (
    assemble,
    chunks,
    codes,
    des_subheader,
    events_of,
    events_until_error,
    image_file,
    image_subheader,
    nitf_file,
    of_type,
    restream,
    text_subheader,
)

PIXELS = np.arange(1, 81, dtype=np.uint8).reshape(1, 10, 8)
PLAIN = image_file(PIXELS.tobytes(), 10, 8)
WITH_TEXT = nitf_file(
    images=[(image_subheader(10, 8), PIXELS.tobytes())], texts=[(text_subheader(), b"x" * 500)]
)


def lengths(events):
    return [(end.kind, end.length) for end in of_type(events, ns.SegmentEnd)][:-1]


def with_replacement(file, change):
    """Change the trailer's replacement, or cut it short, and keep the rest consistent."""
    size = int(file[-7:])
    replacement = change(file[-11 - size : -11])
    shrink = size - len(replacement)
    replacement = replacement.replace(b"%012d" % len(file), b"%012d" % (len(file) - shrink))
    replacement = replacement.replace(b"0200%09d" % (size + 22), b"0200%09d" % (size + 22 - shrink))
    digits = b"%07d" % len(replacement)
    return (
        file[: -22 - size]
        + digits
        + b"\x0a\x6e\x1d\x97"
        + replacement
        + b"\x0e\xca\x14\xbf"
        + digits
    )


def test_the_trailer_of_a_file_inside_a_des_does_not_count():
    inner = restream(nitf_file(des=[(des_subheader(), b"inner")]))
    events = events_of(restream(nitf_file(des=[(des_subheader(), inner)])))
    assert lengths(events) == [("des", len(inner))]


def test_fill_after_the_last_block_belongs_to_the_image():
    events = events_of(restream(image_file(PIXELS.tobytes() + b"DE fill", 10, 8)))
    assert lengths(events) == [("image", 87)]
    assert (assemble(events) == PIXELS).all()


def test_pixels_that_look_like_padding_or_a_subheader_are_still_pixels():
    for start in (b"   ", des_subheader("STREAMING_FILE_HEADER")):
        data = start.ljust(256, b"\1")
        assert ns.read(chunks(restream(image_file(data, 16, 16)))).tobytes() == data


def test_an_unsupported_compression_flows_and_fails_only_for_pixels():
    file = image_file(b"opaque", 8, 8, ic="C2")
    for data in (file, restream(file)):
        events = events_of(data, strict=True, decode=True)
        assert of_type(events, ns.SegmentData)[0].raw == b"opaque"
        with pytest.raises(ns.UnsupportedError, match="C2"):
            _ = of_type(events, ns.Block)[0].pixels


def test_a_replacement_may_be_part_of_the_header():
    file = with_replacement(restream(WITH_TEXT), lambda header: header[:-13])
    events = events_of(file)
    assert lengths(events) == [("image", 80), ("text", 500)]
    assert events[-1].header.fl == len(file)


def test_res_segments_follow_the_trailer():
    res = b"RE" + des_subheader()[2:]
    file = restream(nitf_file(texts=[(text_subheader(), b"abc")], res=[(res, b"last")]))
    for source in (chunks(file), file):
        segments = ns.read_metadata(source).segments
        assert [(s.kind, s.length) for s in segments[::2]] == [("text", 3), ("res", 4)]


def test_a_trailer_that_contradicts_a_boundary_is_an_error():
    file = with_replacement(
        restream(PLAIN), lambda h: h.replace(b"0004390000000080", b"0004400000000079")
    )
    events, error = events_until_error(file)
    assert (assemble(events) == PIXELS).all()
    assert isinstance(error, ns.FormatError)
    assert error.field == "LISH001"


def test_a_trailer_may_not_change_pixels_already_delivered():
    file = restream(PLAIN, first_subheader=image_subheader(8, 10))
    assert "layout" in str(events_until_error(file)[1])


def test_a_trailer_must_give_the_length_that_the_header_had():
    size = int(restream(PLAIN, every_length=False)[354:360])
    file = with_replacement(restream(PLAIN), lambda h: h[:354] + b"%06d" % (size + 1) + h[360:])
    events, error = events_until_error(file)
    assert (assemble(events) == PIXELS).all()
    assert isinstance(error, ns.FormatError)
    assert error.field == "HL"
    assert f"gives {size + 1}, but {size} bytes were read" in str(error)


def test_a_trailer_must_declare_the_segments_that_the_header_did():
    # NUMI is at byte 360, and the one image's lengths take the 16 bytes after it.
    file = with_replacement(restream(PLAIN), lambda h: h[:360] + b"000" + h[379:])
    events, error = events_until_error(file)
    assert isinstance(error, ns.FormatError)
    assert "declares other segments" in str(error)
    assert not of_type(events, ns.HeaderReplaced)


def test_a_trailer_found_by_searching_must_give_its_own_length():
    file = restream(WITH_TEXT)
    size = int(file[-7:]) + 22
    # The sum of LDSH and LD stays right, so the table still ends where the trailer does.
    file = file.replace(b"0200%09d" % size, b"0201%09d" % (size - 1))
    error = events_until_error(file)[1]
    assert isinstance(error, ns.TruncatedError)
    assert "no trailer" in str(error)


@pytest.mark.parametrize("change", [{"pvtype": "SI"}, {"block": (4, 4)}])
def test_a_trailer_that_gives_the_height_may_change_nothing_else(change):
    true = image_file(PIXELS.tobytes() + bytes(16), 10, 8, **{"block": (4, 8), **change})
    file = restream(true, first_subheader=image_subheader(None, 8, block=(4, 8)))
    events, error = events_until_error(file)
    assert "changes the layout" in str(error)
    assert {block.pixels.dtype.name for block in of_type(events, ns.Block)} == {"uint8"}
    assert not of_type(events, ns.SegmentEnd)


def test_a_trailer_with_a_wrong_delimiter_does_not_count():
    file = restream(PLAIN).replace(b"\x0e\xca\x14\xbf", b"\x0e\xca\x14\x00")
    assert codes(events_of(file)) == ["bad-trailer", "no-trailer"]


def test_what_fl_leaves_is_the_last_unknown_length():
    file = nitf_file(texts=[(text_subheader(), b"x" * 99_999)])
    assert of_type(events_of(file), ns.SegmentEnd)[0].length == 99_999


def test_held_bytes_go_to_the_callers_spool_up_to_a_limit():
    spools = []

    def spool():
        spools.append(io.BytesIO())
        return spools[-1]

    parser, events = ns.Parser(limits=ns.Limits(held_bytes=100), spool=spool), []
    parser.feed(restream(WITH_TEXT))
    with pytest.raises(ns.LimitError, match="held_bytes"):
        events.extend(parser.events())
    assert b"".join(event.raw for event in of_type(events, ns.SegmentData)) == b"x" * 100
    assert [file.closed for file in spools] == [True]


@pytest.mark.parametrize("size", [1, 50, 10_000])
@pytest.mark.parametrize("rows", [3, 8, 10])
def test_the_height_may_come_last(rows, size):
    stored = np.zeros((-(-rows // 4) * 4, 8), np.uint8)
    stored[:rows] = PIXELS[0, :rows]
    plain = nitf_file(
        images=[(image_subheader(rows, 8, block=(4, 8)), stored.tobytes())],
        texts=[(text_subheader(), b"after")],
    )
    file = restream(plain, first_subheader=image_subheader(None, 8, block=(4, 8)))
    events = events_of(file, size)
    assert of_type(events, ns.SegmentStart)[0].header.nrows is None
    assert of_type(events, ns.HeaderReplaced)[0].segments[0].header.nrows == rows
    assert b"".join(event.raw for event in events) == file
    for array in (assemble(events), ns.read(chunks(file, size)), ns.read(file)):
        np.testing.assert_array_equal(array, PIXELS[:, :rows], strict=True)
    np.testing.assert_array_equal(ns.read(chunks(file), window=(1, 2, 2, 3)), PIXELS[:, 1:3, 2:5])


def test_rows_of_unknown_height_flow_before_the_end():
    plain = image_file(PIXELS.tobytes(), 10, 8, block=(2, 8))
    file = restream(plain, first_subheader=image_subheader(None, 8, block=(2, 8)))
    parser = ns.Parser()
    parser.feed(file[: file.index(PIXELS.tobytes()) + 33])
    assert (assemble(list(parser.events())) == PIXELS[:, :4]).all()
