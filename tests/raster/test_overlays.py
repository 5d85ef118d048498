import numpy as np
import pytest

import nitfstream as ns
from nitfstream.format.header import create_header, parse_header
from nitfstream.raster.overlays import overlay_for
from nitfstream.raster.thumbnail import Figure, compose
from tests.support.cgm import BLUE, RED, WHITE
from tests.support.faults import plant
from tests.support.previews import scene

GROUND = (10, 20, 30)


def painted(header, content):
    """The overlay's own box of a scene, and what it lost."""
    overlay = overlay_for(header, content)
    if not (box := overlay.box):
        return None, overlay.losses
    picture = compose([header], [Figure(0, box, overlay.paint)], GROUND, 1600)
    return np.asarray(picture.crop(box)), overlay.losses


def symbol(**fields):
    usual = {"stype": "B", "nlips": 2, "npixpl": 3, "nbpp": 1, "scolor": "N", "sdlvl": 1}
    return create_header(ns.SegmentKind.SYMBOL, "NITF02.00", usual | fields)


def label(**fields):
    return create_header(ns.SegmentKind.LABEL, "NITF02.00", {"ldlvl": 1, "ltc": RED} | fields)


def test_a_bitmap_lies_at_its_place_with_rows_not_padded(corpus):
    data = (corpus / "jitc-2.0/U_1122A.NTF").read_bytes()
    metadata = ns.read_metadata(data)
    segment = next(s for s in metadata.segments if s.kind == "symbol" and s.header.nlips == 18)
    start = segment.offset + len(bytes(segment.header))
    bits = "".join(f"{byte:08b}" for byte in data[start : start + 79])
    expected = np.array([255 * int(bit) for bit in bits[: 18 * 35]]).reshape(18, 35)
    row, col = metadata.position(segment)
    assert np.array_equal(scene(data)[row : row + 18, col : col + 35, 0], expected)


@pytest.mark.parametrize("srot", [0, 90])
def test_a_coloured_bitmap_is_clear_where_it_is_0_and_is_never_turned(srot):
    found, losses = painted(symbol(scolor="R", srot=srot), bytes([0b110_001_00]))
    assert np.array_equal(found, [[RED, RED, GROUND], [GROUND, GROUND, RED]])
    assert losses == []


def test_a_palette_of_colours():
    header = symbol(nbpp=3, scolor="C", nelut=3, dlut=bytes(RED + WHITE + BLUE))
    found, losses = painted(header, 0b000_001_010_010_111_000_000000.to_bytes(3))
    assert np.array_equal(found, [[RED, WHITE, BLUE], [BLUE, GROUND, RED]])
    assert losses == ["values beyond its 3 colours are left clear"]


def test_a_palette_of_greys():
    found, _ = painted(symbol(nbpp=8, scolor="G", nelut=2, dlut=b"\x40\x90"), b"\0\1\0\1\1\0")
    assert np.array_equal(found, np.dstack([[[64, 144, 64], [144, 144, 64]]] * 3))


def test_a_cut_bitmap_keeps_its_whole_rows():
    found, losses = painted(symbol(nlips=7, npixpl=7), b"\xff" * 3)
    assert (found.shape, found.min()) == ((3, 7, 3), 255)
    assert losses == ["its data holds only 3 of its 7 rows"]


@pytest.mark.parametrize(
    ("stored", "cause"),
    [
        ({"stype": "O"}, "table of shapes"),
        ({"stype": "X"}, "STYPE 'X'"),
        ({"nlips": "    "}, "0 x 3 pixels"),
        ({"nbpp": "9"}, "of 9 bits"),
        ({"scolor": "C"}, "no colours"),
    ],
)
def test_a_symbol_that_cannot_be_drawn_says_why(stored, cause):
    header = parse_header(ns.SegmentKind.SYMBOL, "NITF02.00", plant(symbol(), **stored))
    found, (loss,) = painted(header, bytes(9))
    assert found is None
    assert cause in loss


@pytest.mark.parametrize(("lbc", "ground"), [(BLUE, BLUE), ((0, 0, 0), GROUND)])
def test_a_label_has_its_colours_and_height(lbc, ground):
    found, _ = painted(label(lbc=lbc, lch=40), b"H\0\nH")
    assert len(found) == 40
    assert (found == RED).all(axis=2).any()
    assert tuple(found[0, 0]) == tuple(found[-1, -1]) == ground


def test_a_label_with_a_cell_width_has_a_letter_in_each_cell():
    found, _ = painted(label(lcw=12, lch=25), b"W i.")
    assert found.shape == (25, 48, 3)
    assert (found[..., 0] > 99).reshape(25, 4, 12).any(axis=(0, 2)).tolist() == [1, 0, 1, 1]
