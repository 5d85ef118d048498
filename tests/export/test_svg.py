from xml.etree import ElementTree

import pytest

import nitfstream as ns
from nitfstream.export.svg import svg_lines
from nitfstream.format.cgm.interpreter import read_picture
from tests.support import nitf_file
from tests.support.cgm import RED, Y_UP, graphic_subheader, metafile


def document(data, background=None, **fields):
    file = nitf_file(graphics=[(graphic_subheader(**fields), data)])
    lines = svg_lines(
        ns.read_metadata(file).segments[0].header, read_picture(data).shapes, background
    )
    return ElementTree.fromstring("\n".join(lines).encode())


def drawn(**elements):
    return document(metafile(**elements)).findall("{*}g/{*}path")[-1].attrib


def test_a_line_lies_at_sloc_with_its_style():
    data = metafile(line_colour=RED, line_width=3, line_type=2, polyline=(0, 0, 10, 0))
    root = document(data, sloc=(100, 200))
    assert root.get("viewBox") == "198 97 15 7"
    assert root.find("{*}g").get("transform") == "translate(200 100)"
    assert root.find(".//{*}path").attrib == {
        "d": "M0.5 0.5 L10.5 0.5",
        "fill": "none",
        "stroke": "#ff0000",
        "stroke-width": "3",
        "stroke-dasharray": "12 6",
    }


def test_arcs_stay_curves_and_turn_with_the_axes():
    quarter = 0, 0, 1, 0, 0, 1, 10
    assert drawn(arc=quarter)["d"] == "M10.5 0.5 A10 10 0 0 1 0.5 10.5"
    assert drawn(extent=Y_UP, arc=quarter)["d"] == "M10.5 0.5 A10 10 0 0 0 0.5 -9.5"
    assert drawn(interior=1, closed_arc=(*quarter, 0))["d"].endswith("10.5 L0.5 0.5 Z")


def test_a_tilted_ellipse_has_its_axes():
    path = drawn(interior=1, ellipse=(0, 0, 40, 30, -6, 8))["d"]
    assert path.count("A50 10 36.87 0 1") == 4


def test_a_hatch_is_a_pattern_that_the_area_names():
    root = document(metafile(interior=3, hatch=5, rectangle=(0, 0, 9, 9)))
    assert root.find("{*}g/{*}path").get("fill") == f"url(#{root.find('.//{*}pattern').get('id')})"


@pytest.mark.parametrize(
    ("letters", "expected"),
    [
        ("</text><script>a&b</script>", "</text><script>a&b</script>"),
        ("]]> \"'&lt; 5°", "]]> \"'&lt; 5°"),
        ("a\0\x1b\x85b", "a   b"),
    ],
)
def test_text_stays_text(letters, expected):
    root = document(metafile(text=(0, 20, letters), fonts=['"><script>']), name="<b>&\x01")
    assert root.find(".//{*}text").text == expected
    assert root.find("{*}title").text.strip() == "<b>&"
    assert [each.tag.split("}")[1] for each in root.iter()] == ["svg", "title", "desc", "g", "text"]


def test_the_marking_and_a_background_are_kept():
    root = document(metafile(polyline=(0, 0, 5, 5)), (0, 0, 128))
    assert root.find("{*}desc").text == "UNCLASSIFIED"
    assert (root.find("{*}rect").get("fill"), root.find("{*}g").get("color")) == (
        "#000080",
        "#ffffff",
    )
