"""Graphics through `preview`, `extract` and `info`."""

from xml.etree import ElementTree

import numpy as np
import pytest

import nitfstream as ns
from tests.support import (
    chunks,
    corpus_names,
    image_subheader,
    nitf_file,
    restream,
    run,
    text_subheader,
)
from tests.support.cgm import BLUE, RED, element, graphic_subheader, metafile, spell
from tests.support.previews import preview_of, scene

LINE = spell(line_colour=RED, polyline=(0, 0, 39, 0))
GREY = (99, 99, 99)


def image(side, **fields):
    return image_subheader(side, side, **fields), bytes([99]) * side**2


def over_image(*metafiles):
    graphics = [
        (graphic_subheader((level, 0), (level, 0)), data) for level, data in enumerate(metafiles, 2)
    ]
    return nitf_file(images=[image(40)], graphics=graphics)


def rows_in(colour, picture):
    return np.flatnonzero((np.asarray(picture) == colour).all(axis=2).any(axis=1)).tolist()


def test_graphics_lie_by_attachment_and_display_level():
    upright = metafile(line_colour=BLUE, polyline=(0, -5, 0, 5))
    file = nitf_file(
        images=[image(60, location=(2, 3)), image(10, levels=(4, 0), location=(8, 30))],
        graphics=[
            (graphic_subheader((3, 2), (0, 5), (-5, 5)), upright),
            (graphic_subheader((2, 1), (10, 7)), metafile(LINE)),
        ],
    )
    expected = np.zeros((62, 63, 3))
    expected[2:, 3:], expected[12, 10:50], expected[7:18, 15] = GREY, RED, BLUE
    expected[8:18, 30:40] = GREY
    assert np.array_equal(scene(file), expected)


def test_a_graphic_is_reduced_with_its_image():
    square = metafile(interior=1, fill_colour=RED, rectangle=(0, 0, 200, 200))
    graphic = graphic_subheader((2, 1), (100, 40), sbnd2=(300, 240)), square
    found = scene(nitf_file(images=[image(400)], graphics=[graphic]), 100)
    assert (found[26:75, 11:60] == RED).all()
    found = found.copy()
    found[25:76, 10:61] = GREY
    assert (found == GREY).all()


def test_a_graphic_is_not_cut_to_a_wrong_box_and_stands_out_from_the_background():
    subheader = graphic_subheader((1, 0), (50, 0), sbnd2=(0, 0))
    file = nitf_file(graphics=[(subheader, metafile(polyline=(0, 0, 9, 0)))])
    assert rows_in((255, 255, 255), scene(file)) == [50]
    assert rows_in((0, 0, 0), scene(file[:297] + b"\xff" * 3 + file[300:])) == [50]


def test_a_broken_metafile_costs_nothing_else():
    file = over_image(b"junk", metafile(element(4, 9) + LINE)[:-1], metafile(LINE))
    picture, said = preview_of(file, banners=False)
    assert rows_in(RED, picture) == [3, 4]
    assert [remark.split(":")[0] for remark in said] == ["graphic 0", "graphic 1"]
    assert "Warning" not in picture.text


def test_too_much_work_costs_nothing_else():
    dots = metafile(line_type=3, polyline=(0, 0, 39, 30) * 4000 + (0, 0))
    picture, (remark,) = preview_of(over_image(dots, metafile(LINE)), banners=False)
    assert remark.startswith("graphic 0: it is drawn only in part")
    assert rows_in(RED, picture) == [3]


def test_graphics_beyond_the_limit_are_named_and_leave_room_for_text():
    data = metafile(LINE)
    limits = ns.Limits(metadata_bytes=len(data))
    picture, said = preview_of(over_image(data, data), banners=False, limits=limits)
    assert rows_in(RED, picture) == [2]
    assert f"graphic 1: it is not drawn in full, as metadata_bytes = {len(data)}" in said
    file = nitf_file(graphics=[(graphic_subheader(), data)], texts=[(text_subheader(), b"kept")])
    assert ns.read_metadata(file, limits=limits).segments[1].text == "kept"


def test_a_cut_graphic_is_kept_as_far_as_it_came(tmp_path):
    file = over_image(metafile(LINE))[:-3]
    assert rows_in(RED, scene(file)) == [2]
    with pytest.raises(ns.TruncatedError), pytest.warns(ns.NitfWarning):
        ns.extract(file, tmp_path)
    names = sorted(path.name for path in tmp_path.glob("graphic*"))
    assert names == ["graphic-0.partial.cgm", "graphic-0.partial.svg"]


def test_a_trailer_may_move_and_change_a_graphic(tmp_path):
    def parts(row, colour):
        data = metafile(line_colour=colour, polyline=(0, 0, 9, 0))
        return graphic_subheader((1, 0), (row, 0)), data

    file = restream(nitf_file(graphics=[parts(7, RED)]), first_subheader=b"".join(parts(2, BLUE)))
    assert rows_in(RED, scene(file)) == [7]
    svg = ElementTree.parse(ns.extract(chunks(file), tmp_path)[1])
    assert svg.find("{*}g").get("transform") == "translate(0 7)"
    assert svg.find(".//{*}path").get("stroke") == "#ff0000"


def test_extract_writes_svg_beside_each_metafile_that_shows_anything(tmp_path):
    with pytest.warns(ns.NitfWarning, match="graphic-1.cgm.*not a binary CGM"):
        paths = ns.extract(over_image(metafile(LINE), b"junk"), tmp_path)
    names = ["image-0.tif", "graphic-0.cgm", "graphic-0.svg", "graphic-1.cgm"]
    assert [path.name for path in paths] == names
    assert sorted(tmp_path.iterdir()) == sorted(paths)
    assert ElementTree.parse(paths[2]).find("{*}rect") is None


def test_extract_replaces_an_svg_only_by_force(tmp_path):
    (tmp_path / "graphic-0.svg").write_text("mine")
    with pytest.raises(FileExistsError):
        ns.extract(over_image(metafile(LINE)), tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_info_shows_the_words(tmp_path):
    file = over_image(metafile(spell(text=(0, 9, "North gate")), text=(0, 20, "\x1b[2J")))
    assert ns.read_metadata(file).segments[1].text == "North gate\n\x1b[2J"
    shown = run("info", "-", stdin=file).stdout
    assert b"North gate" in shown
    assert b"\x1b" not in shown


def has_graphics(entry):
    return any(each["kind"] in ("graphic", "symbol") for each in entry.get("segments", ()))


@pytest.mark.parametrize("name", corpus_names(has_graphics))
def test_no_graphic_of_the_corpus_is_left_out(corpus, name):
    assert preview_of((corpus / name).read_bytes(), 200)[1] == []


@pytest.mark.parametrize("name", [n for n in corpus_names(has_graphics) if "jitc-2.1" in n])
def test_the_ink_of_the_conformance_files_fills_their_boxes(corpus, name):
    data = (corpus / name).read_bytes()
    for segment in ns.read_metadata(data).segments:
        if segment.kind == "graphic":
            header, (row, col) = segment.header, segment.header.sloc
            alone = graphic_subheader((1, 0), (row, col), header.sbnd1, header.sbnd2), segment.data
            ground = (1, 2, 3)
            file = nitf_file(graphics=[alone])
            ink = np.argwhere(
                (scene(file[:297] + bytes(ground) + file[300:]) != ground).any(axis=2)
            )
            # The producer's font is not ours, and its box allows for whole cells.
            slack = 8 if segment.text else 1
            assert np.abs(ink.min(axis=0) - header.sbnd1).max() <= slack
            assert np.abs(ink.max(axis=0) - header.sbnd2).max() <= slack
