import pytest

from nitfstream.format.cgm.elements import Element, ElementKind, Fault, read_elements, words
from nitfstream.format.cgm.interpreter import read_picture
from nitfstream.limits import METAFILE_BYTES
from tests.support.cgm import element, metafile, numbers, spell

LINE = spell(polyline=(1, 2, 3, 4))


def only(kind, data):
    (found,) = (e for e in read_elements(data) if isinstance(e, Element) and e.kind == kind)
    return found


def faults(data):
    return [each for each in read_elements(data) if isinstance(each, Fault)]


def test_short_form_and_signed_numbers():
    data = metafile(bytes.fromhex("4028 0002 fffd 7fff 8000"))
    assert only(ElementKind.POLYLINE, data).numbers == (2, -3, 32767, -32768)
    assert faults(data) == []


def test_the_pad_after_an_odd_length_is_not_counted():
    data = metafile(bytes.fromhex("5083 010203 00") + LINE)
    assert only(ElementKind.LINE_COLOUR, data).numbers == (1, 2, 3)
    assert only(ElementKind.POLYLINE, data).numbers == (1, 2, 3, 4)


def test_the_pieces_of_a_long_element_are_joined():
    data = metafile(bytes.fromhex("403f 8002 0001 8004 0002 0003 0002 0004"))
    assert only(ElementKind.POLYLINE, data).numbers == (1, 2, 3, 4)


def test_a_string_of_more_than_254_letters():
    data = metafile(element(4, 4, numbers(0, 0, 1) + b"\xff\x01\x2c" + b"a" * 300))
    assert words(data) == "a" * 300


def test_words_are_a_line_for_each_text():
    assert words(metafile(spell(text=(0, 0, "45° N\0")), text=(0, 9, "two"))) == "45° N\ntwo"


def test_an_unknown_element_is_stepped_over_and_reported_once():
    data = metafile(element(4, 9, bytes(41)) * 3 + LINE)
    shapes, (fault,) = read_picture(data)
    assert len(shapes) == 1
    assert "class 4 and id 9" in fault.message
    assert (data[fault.offset : fault.offset + 2].hex(), fault.is_malformed) == ("413f", False)


def test_an_element_with_too_few_parameters_is_left_out():
    shapes, (fault,) = read_picture(metafile(element(4, 12, numbers(5, 5)) + LINE))
    assert (len(shapes), fault.is_malformed) == (1, True)
    assert "CIRCLE has only 4 bytes" in fault.message


def test_a_cut_anywhere_keeps_the_whole_elements_and_is_reported():
    data = metafile(LINE * 2)
    first = data.index(LINE)
    for size in range(1, len(data)):
        shapes, found = read_picture(data[:size])
        assert len(shapes) == min(max((size - first) // len(LINE), 0), 2)
        assert [fault.is_malformed for fault in found] == [True]


@pytest.mark.parametrize(("rest", "count"), [(bytes(9), 0), (LINE, 1)])
def test_only_zeros_may_follow_the_end(rest, count):
    shapes, found = read_picture(metafile() + rest)
    assert (shapes, len(found)) == ([], count)


def test_reading_stops_at_the_limit():
    filler = element(0, 0, bytes(30_000))
    shapes, (fault,) = read_picture(metafile(filler * (METAFILE_BYTES // 30_000 + 1) + LINE))
    assert shapes == []
    assert "only the first 1,048,576 bytes" in fault.message
