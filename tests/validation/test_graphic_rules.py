import pytest

import nitfstream as ns
from tests.support import corpus_names, nitf_file
from tests.support.cgm import Y_UP, element, graphic_subheader, metafile, numbers, spell

LINE = spell(polyline=(10, 20, 30, 40))
SOUND = metafile(LINE)


def findings(data, **fields):
    return ns.validate(nitf_file(graphics=[(graphic_subheader(**fields), data)]))


def test_a_sound_metafile_has_no_findings():
    assert findings(SOUND) == []


@pytest.mark.parametrize(
    ("data", "severity", "words"),
    [
        (b"BEGMF;", "warning", "not a binary CGM"),
        (SOUND[:-2], "error", "without END METAFILE"),
        (SOUND[:-8], "error", "in the middle of POLYLINE"),
        (metafile(element(4, 1, bytes(6))), "error", "cut short"),
        (metafile(element(4, 3, bytes(4))), "warning", "class 4 and id 3"),
        (metafile(line_type=6), "warning", "LINE TYPE has the value 6"),
        (metafile(line_width=-1), "warning", "negative size"),
        (metafile(orientation=(1, 1, 1, -1)), "warning", "only upright text"),
        (metafile(font=2), "warning", "FONT LIST has 1"),
        (metafile(polyline=(1, 1) * 4097), "warning", "4,097 vertices"),
        (metafile(element(2, 2, numbers(1))), "warning", "out of order"),
        (SOUND.replace(element(1, 1, numbers(1)), b""), "warning", "lacks METAFILE VERSION"),
        (metafile(LINE, extent=Y_UP), "warning", "SBND1 and SBND2 show that it runs down"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_departures_from_the_profile(data, severity, words):
    (found,) = findings(data)
    assert (found.severity, found.segment, found.field) == (severity, "graphic 0", "CGM")
    assert words in found.message


def test_a_finding_points_at_its_element():
    file = nitf_file(graphics=[(graphic_subheader(), metafile(LINE, hatch=7))])
    assert [each.offset for each in ns.validate(file)] == [file.index(spell(hatch=7))]


@pytest.mark.parametrize(
    ("sbnd1", "sbnd2", "fields"),
    [
        ((120, 210), (140, 230), []),
        ((122, 212), (138, 228), []),
        ((123, 210), (140, 230), ["SBND1"]),
        ((0, 0), (0, 0), ["SBND2"]),
    ],
)
def test_the_box_must_hold_the_graphic(sbnd1, sbnd2, fields):
    found = findings(SOUND, sloc=(100, 200), sbnd1=sbnd1, sbnd2=sbnd2)
    assert [(each.severity, each.field) for each in found] == [("warning", f) for f in fields]
    assert all("from (120, 210) to (140, 230)" in each.message for each in found)


@pytest.mark.parametrize("name", [name for name in corpus_names() if not name.startswith("field")])
def test_the_conformance_files_keep_to_the_profile(corpus, name):
    assert [f for f in ns.validate(corpus / name) if f.field in ("CGM", "SBND1", "SBND2")] == []
