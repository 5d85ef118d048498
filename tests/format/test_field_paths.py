from datetime import UTC, date, datetime

import pytest

import nitfstream as ns
from nitfstream.format.field_paths import Segments, assigned, parse_assignments, split_settings
from nitfstream.format.versions import NITF20, NITF21

IMAGE = ns.SegmentKind.IMAGE


def parsed(*texts, version=NITF21, **options):
    return parse_assignments(split_settings(texts), version, **options)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("ftitle=a=b, c", "a=b, c"),
        ("FTITLE=", None),
        ("fscop=12", 12),
        ("fbkgc=1,2,3", (1, 2, 3)),
        ("fdt=2024-05-01T14:00:00+02:00", datetime(2024, 5, 1, 12, tzinfo=UTC)),
        ("fdt=2024-05-01", date(2024, 5, 1)),
        ("fdt=202405--------", "202405--------"),
        ("image.iloc=-3,4", (-3, 4)),
        ("image.irepband=B, G,", ["B", "G", None]),
        ("image.icom=Cloud, then rain", ["Cloud, then rain"]),
    ],
)
def test_text_becomes_the_value_of_its_field(text, value):
    assert parsed(text)[0].value == value


def test_a_numbered_segment_wins_over_its_kind():
    assignments = parsed("image:1.iid2=One", "image.iid2=All", "ftitle=File")
    assert [assigned(assignments, IMAGE, n) for n in (0, 1)] == [{"iid2": "All"}, {"iid2": "One"}]
    assert assigned(assignments, None) == {"ftitle": "File"}


def test_a_bare_name_may_be_an_images():
    assert parsed("abpp=11", bare=IMAGE) == [(Segments(IMAGE), "abpp", 11)]


def test_names_follow_the_version():
    assert parsed("image.iid2=Harbour", version=NITF20)[0].name == "ititle"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ftitle", "expected NAME=VALUE"),
        ("ftitel=x", "did you mean ftitle"),
        ("iid2=x", "did you mean image.iid2"),
        ("text.isclas=S", "did you mean text.tsclas"),
        ("image:1.fsrel=US", "did you mean image:1.isrel"),
        ("des.fsclas=S", "did you mean des.declas"),
        ("marking=SECRET", "such as fsclas"),
        ("picture:0.iid2=x", "names no segment"),
        ("label.lid=x", "has no label segments"),
        ("fscop=many", "a whole number"),
        ("fdt=2024-13-01", "a time such as"),
        ("fsclas=", "may not be blank"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(ns.UsageError, match=message):
        parsed(text)
