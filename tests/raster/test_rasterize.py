"""Each primitive against its geometry. In `ink`, x and y are a pixel's column and row."""

import math

import numpy as np
import pytest
from PIL import Image

from nitfstream.errors import LimitError
from nitfstream.format.cgm.interpreter import read_picture
from nitfstream.raster.rasterize import Canvas, DrawingBudget
from tests.support.cgm import BLUE, GREEN, RED, WHITE, Y_DOWN, Y_UP, metafile, spell

SIDE = 100
Y, X = np.mgrid[:SIDE, :SIDE]
RADIUS = np.hypot(X - 50, Y - 50)


def painted(body=b"", *, scale=1, origin=(0, 0), effort=10**8, **elements):
    shapes, faults = read_picture(metafile(body, **elements))
    assert not faults
    image = Image.new("RGB", (SIDE, SIDE))
    Canvas(image, origin, scale, WHITE, DrawingBudget(effort)).paint(shapes)
    return np.asarray(image)


def ink(body=b"", **elements):
    return painted(body, **elements)[..., 0] / 255


def block(left, top, right, bottom):
    return (left <= X) & (right >= X) & (top <= Y) & (bottom >= Y)


def assert_region(found, depth):
    """`depth` is at most how far inside the region each pixel's centre is. Outside, it is < 0."""
    assert (depth > 0.75).any()
    assert found[depth > 0.75].min() > 0.98
    assert found[depth < -0.75].max() < 0.02


def least(*depths):
    return np.minimum.reduce(depths)


@pytest.mark.parametrize(
    ("width", "points", "expected"),
    [
        (1, (10, 20, 30, 20), block(10, 20, 30, 20)),
        (5, (10, 20, 10, 60), block(8, 20, 12, 60)),
        (3, (10, 10, 40, 10, 40, 30), block(10, 9, 41, 11) | block(39, 9, 41, 30)),
        (1, (7, 8, 7, 8), block(7, 8, 7, 8)),
    ],
)
def test_level_and_upright_lines_cover_whole_pixels(width, points, expected):
    assert np.array_equal(ink(line_width=width, polyline=points), expected)


def test_a_slanted_line_is_antialiased_and_has_its_area():
    found = ink(line_width=4, polyline=(10, 10, 70, 90))
    along, across = (3 * (X - 10) + 4 * (Y - 10)) / 5, (4 * (X - 10) - 3 * (Y - 10)) / 5
    assert_region(found, least(2 - abs(across), along + 0.5, 100.5 - along))
    assert found.sum() == pytest.approx(4 * 101, rel=0.005)
    assert ((found > 0.2) & (found < 0.8)).sum() > 50


@pytest.mark.parametrize(
    ("code", "period"),
    [(1, "#"), (2, "####.."), (3, "#.."), (4, "####..#.."), (5, "####..#..#..")],
)
@pytest.mark.parametrize("width", [1, 3])
def test_line_types(code, period, width):
    found = ink(line_type=code, line_width=width, polyline=(0, 9, 99, 9))[9]
    assert found.tolist() == [period[x // width % len(period)] == "#" for x in range(SIDE)]


def test_an_edge_has_its_own_type_and_lies_over_the_fill():
    style = {"interior": 1, "fill_colour": BLUE, "line_colour": GREEN, "edge_colour": RED}
    found = painted(**style, edges=1, edge_width=3, rectangle=(60, 40, 10, 20))
    inside = block(12, 22, 58, 38)
    assert np.array_equal(found[..., 2] == 255, inside)
    assert np.array_equal(found[..., 0] == 255, block(9, 19, 61, 41) & ~inside)
    dashed = ink(edges=1, edge_type=3, line_type=2, rectangle=(10, 20, 70, 50))
    assert dashed[20, 20:68].sum() == pytest.approx(48 / 3, abs=0.1)


def test_by_default_a_figure_has_no_edge_and_no_fill():
    assert not ink(rectangle=(10, 10, 50, 50)).any()


def test_polygon():
    found = ink(interior=1, polygon=(10, 10, 90, 10, 10, 70))
    assert_region(found, least(X - 10, Y - 10, (310 - 3 * X - 4 * Y) / 5))
    assert found.sum() == pytest.approx(80 * 60 / 2, rel=0.002)


def test_a_polygon_that_crosses_itself_is_filled_by_parity():
    found = ink(interior=1, polygon=(50, 5, 76, 86, 7, 36, 93, 36, 24, 86))
    assert (found[50, 50], found[25, 50]) == (0, 1)


def test_a_polygon_set_has_holes_and_hidden_edges():
    outer = (10, 10, 1, 90, 10, 0, 90, 90, 1, 10, 90, 3)
    inner = (40, 40, 0, 60, 40, 1, 60, 60, 0, 40, 60, 2)
    filled = ink(interior=1, polygon_set=outer + inner)
    assert filled.sum() == pytest.approx(80**2 - 20**2, rel=0.001)
    assert (filled[50, 50], filled[20, 20]) == (0, 1)
    sides = block(10, 10, 90, 10) | block(10, 90, 90, 90) | block(10, 10, 10, 90)
    assert np.array_equal(ink(edges=1, polygon_set=outer + inner), sides | block(60, 40, 60, 60))


def test_circle():
    assert_region(ink(interior=1, circle=(50, 50, 30)), 30 - RADIUS)
    ring = ink(edges=1, edge_width=6, circle=(50, 50, 30))
    assert_region(ring, 3 - abs(RADIUS - 30))
    assert ring.sum() == pytest.approx(math.tau * 30 * 6, rel=0.005)


@pytest.mark.parametrize(
    ("extent", "centre", "origin", "right", "down"),
    [
        (Y_DOWN, (50, 50), (0, 0), 1, 1),
        (Y_UP, (50, 49), (0, 99), 1, -1),
        ((9, 9, 0, 0), (49, 50), (99, 0), -1, 1),
        ((9, 0, 0, 9), (49, 49), (99, 99), -1, -1),
    ],
)
def test_an_arc_turns_from_x_towards_y_whichever_way_they_run(extent, centre, origin, right, down):
    found = ink(extent=extent, origin=origin, line_width=4, arc=(*centre, 7, 0, 0, 900, 30))
    ends = right * (X - 50) + 0.5, down * (Y - 50) + 0.5
    assert_region(found, least(2 - abs(RADIUS - 30), *ends))


def test_an_arc_whose_rays_coincide_is_whole():
    assert ink(arc=(50, 50, 1, 1, 3, 3, 30)).sum() == pytest.approx(math.tau * 30, rel=0.01)


def test_pie_and_chord():
    pie = ink(interior=1, closed_arc=(50, 50, 0, 1, 1, 0, 40, 0))
    assert_region(pie, least(40 - RADIUS, np.maximum(50 - X, 50 - Y)))
    chord = ink(interior=1, closed_arc=(50, 50, 1, 0, 0, 1, 40, 1))
    assert_region(chord, least(40 - RADIUS, (X + Y - 140) / math.sqrt(2)))


# An ellipse with the conjugate radii (30, 0) and (15, 20): a point is A times one plus B the other.
SKEWED = 50, 50, 80, 50, 65, 70
B = (Y - 50) / 20
A = (X - 50 - 15 * B) / 30
IN_SKEWED = 17 * (1 - np.hypot(A, B))


def test_an_ellipse_on_conjugate_diameters():
    found = ink(interior=1, ellipse=SKEWED)
    assert_region(found, IN_SKEWED)
    assert found.sum() == pytest.approx(math.pi * 30 * 20, rel=0.005)


def test_elliptical_pie_and_chord():
    pie = ink(interior=1, closed_elliptical_arc=(*SKEWED, 1, 0, 0, 1, 0))
    assert_region(pie, least(IN_SKEWED, X - 50, Y - 50))
    chord = ink(interior=1, closed_elliptical_arc=(*SKEWED, 1, 0, 3, 4, 1))
    assert chord.sum() == pytest.approx((math.pi / 4 - 1 / 2) * 30 * 20, rel=0.015)


@pytest.mark.parametrize(("second", "share"), [(70, 1 / 4), (30, 3 / 4)])
def test_an_elliptical_arc_runs_from_the_first_diameter_towards_the_second(second, share):
    found = ink(elliptical_arc=(50, 50, 90, 50, 50, second, 1, 0, 0, 1))
    perimeter = 193.77
    assert found.sum() == pytest.approx(perimeter * share + 1, rel=0.01)
    assert (found[64, 78] > 0.5) == (share < 0.5)


LEVEL, UPRIGHT, RISING, FALLING = Y % 8 == 0, X % 8 == 0, (X + Y) % 8 == 0, (X - Y) % 8 == 0


@pytest.mark.parametrize(
    ("code", "lines"),
    list(enumerate([LEVEL, UPRIGHT, RISING, FALLING, LEVEL | UPRIGHT, RISING | FALLING], 1)),
)
def test_hatches(code, lines):
    found = ink(interior=3, hatch=code, rectangle=(9, 9, 61, 61))
    inside = block(10, 10, 60, 60)
    assert np.array_equal(found[inside] > 0.9, lines[inside])
    assert not found[~block(9, 9, 61, 61)].any()


@pytest.mark.parametrize(("transparency", "gap"), [(0, BLUE), (1, (0, 0, 0))])
def test_the_auxiliary_colour_fills_gaps_unless_they_are_transparent(transparency, gap):
    body = spell(auxiliary=BLUE, transparency=transparency, line_type=2, polyline=(0, 5, 50, 5))
    found = painted(body, interior=3, rectangle=(0, 10, 50, 30), height=20, text=(10, 70, "a  b"))
    assert [tuple(found[at]) for at in ((5, 4), (20, 20), (60, 26))] == [gap] * 3
    assert tuple(found[5, 3]) == tuple(found[16, 20]) == WHITE


@pytest.mark.parametrize("height", [8, 21, 60])
@pytest.mark.parametrize(("extent", "y", "origin"), [(Y_DOWN, 80, (0, 0)), (Y_UP, 19, (0, 99))])
def test_a_capital_stands_upright_on_the_baseline_and_has_the_height(height, extent, y, origin):
    found = ink(extent=extent, origin=origin, height=height, text=(20, y, "L"))
    rows, cols = np.nonzero(found > 0.3)
    assert (rows.min(), rows.max()) == (80 - height, 79)
    assert 20 <= cols.min() <= 21 + height / 8
    assert found[79].sum() > 2 * found[81 - height].sum()


def test_fonts_differ_in_weight_slant_and_pitch():
    def letters(font, text="H"):
        return ink(fonts=["NITF1", font], font=2, height=20, text=(5, 50, text))

    assert letters("TIMES_BOLD").sum() > 1.2 * letters("TIMES_ROMAN").sum()
    italic = letters("HELVETICA_OBLIQUE")
    assert italic[31].argmax() > italic[48].argmax() + 1
    assert np.nonzero(letters("COURIER", "iiiiH"))[1].max() == pytest.approx(5 * 12 + 4, abs=2)


@pytest.mark.parametrize("scale", [1 / 2, 1 / 7, 1 / 100])
def test_reduction_keeps_the_geometry_and_a_thin_line_stays_visible(scale):
    centre, radius = round(50 / scale), round(30 / scale)
    origin = (0.5 - scale / 2,) * 2
    disc = ink(scale=scale, origin=origin, interior=1, circle=(centre, centre, radius))
    assert_region(disc, 30 - RADIUS)
    ring = ink(scale=scale, origin=origin, edges=1, circle=(centre, centre, radius))
    assert ring.sum() == pytest.approx(math.tau * 30, rel=0.01)


def test_shapes_may_lie_far_outside_the_picture():
    assert ink(interior=1, circle=(0, 0, 32767)).min() == 1
    assert not ink(polyline=(-32768, -9, 32767, -9), height=30000, text=(500, 0, "x")).any()


def test_work_is_bounded():
    with pytest.raises(LimitError):
        ink(spell(interior=1) + spell(circle=(50, 50, 99)) * 1000, effort=100 * SIDE**2)
