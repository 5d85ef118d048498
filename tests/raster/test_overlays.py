import numpy as np
import pytest

import nitfstream as ns
from nitfstream.raster.overlays import overlay_for
from tests.support.faults import plant
from tests.support.previews import preview_of, scene


@pytest.fixture
def data(corpus):
    return (corpus / "jitc-2.0/U_1122A.NTF").read_bytes()


def first(data, kind, **fields):
    return next(
        segment
        for segment in ns.read_metadata(data).segments
        if segment.kind == kind and fields.items() <= segment.header.fields().items()
    )


def overlay(segment, content, **stored):
    made = overlay_for(ns.Header._parse(segment.kind, "NITF02.00", plant(segment.header, **stored)))
    if made:
        made.add(content)
    return made


def test_a_bitmap_lies_at_its_place_with_rows_not_padded(data):
    symbol = first(data, "symbol", nlips=18)
    start = symbol.offset + len(bytes(symbol.header))
    bits = "".join(f"{byte:08b}" for byte in data[start : start + 79])
    expected = np.array([255 * int(bit) for bit in bits[: 18 * 35]]).reshape(18, 35)
    row, col = ns.read_metadata(data).position(symbol)
    assert np.array_equal(scene(data)[row : row + 18, col : col + 35, 0], expected)


def test_a_coloured_bitmap_is_clear_where_it_is_0(data):
    made = overlay(first(data, "symbol", nlips=7), b"\x80" + bytes(6), scolor="R")
    assert np.asarray(made.draw())[0, :2].tolist() == [[255, 0, 0, 255], [0, 0, 0, 0]]


@pytest.mark.parametrize("stored", [{"srot": "090"}, {"nbpp": "4"}, {"nlips": "    "}])
def test_other_bitmaps_are_left_out(data, stored):
    assert overlay(first(data, "symbol", nlips=7), bytes(7), **stored) is None


def test_a_cut_bitmap_is_counted_as_not_drawn(data):
    symbol = first(data, "symbol", nlips=7)
    preview = preview_of(data[: symbol.offset + len(bytes(symbol.header)) + 3])
    assert "2 symbols are not drawn" in preview.remarks()
    assert preview.draw().width > 0


@pytest.mark.parametrize(("lbc", "ground"), [("\0\0\xff", (0, 0, 255, 255)), ("\0\0\0", None)])
def test_a_label_has_its_colours_and_height(data, lbc, ground):
    picture = overlay(first(data, "label"), b"H\0\nH", ltc="\xff\0\0", lbc=lbc, lch="40").draw()
    assert picture.height == 40
    assert (255, 0, 0, 255) in [colour for _, colour in picture.getcolors(1000)]
    assert picture.getpixel((0, 0)) == ground if ground else picture.getpixel((0, 0))[3] == 0
