"""Banners. The digraphs are those of MIL-STD-2500C table A-4."""

import pytest

from nitfstream.format.header import create_header, parse_header
from nitfstream.format.security import highest_marking, marking, security_changes
from nitfstream.format.segments import SegmentKind
from nitfstream.format.versions import VERSIONS
from tests.support import SECURITY, des_subheader

TABLE_A4 = "AT CN PX CS CR TX RF FO GS LU DS NS NC NT OR IN PI RD SA SL HA HB SK HC HD SH SE SC SI"
NO_COUNTRIES = [*TABLE_A4.split(), "UO", "WN", "WI", "US DS", "NF", "NOFORN", "US ONLY", "NONE"]


def marked(clas, code="", ctlh="", rel=""):
    security = f"{clas}US{code:11}{ctlh:2}{rel}".encode().ljust(len(SECURITY))
    return parse_header(SegmentKind.DES, "NITF02.10", des_subheader().replace(SECURITY, security))


def file_header(version, **fields):
    date = "01000000ZJAN20" if version == "NITF02.00" else "20200101000000"
    return create_header(
        None, version, dict(fhdr=version[:4], fver=version[4:], fdt=date, **fields)
    )


def test_one_header():
    assert marking(marked("S", "SI", "PI", "US UK")) == "SECRET//SI//PI//REL TO US UK"
    assert marking(marked("\x1b")) == r"UNKNOWN CLASSIFICATION \x1b"


@pytest.mark.parametrize("version", VERSIONS)
def test_only_countries_are_released_to(version):
    assert marking(file_header(version, fsrel="US CA")) == "UNCLASSIFIED//REL TO US CA"
    for stored in NO_COUNTRIES:
        assert marking(file_header(version, fsrel=stored)) == f"UNCLASSIFIED//{stored}"


@pytest.mark.parametrize(
    ("headers", "banner"),
    [
        ([marked("R"), marked("T"), marked("S")], "TOP SECRET"),
        ([marked("U"), marked("U", rel="DS"), marked("U", ctlh="FO")], "UNCLASSIFIED//FO//DS"),
        ([marked("S", "SI"), marked("C", "RD"), marked("S", "SI")], "SECRET//SI/RD"),
        ([marked("S", rel="US UK CA"), marked("S", rel="CA US")], "SECRET//REL TO US CA"),
        ([marked("S", rel="US UK"), marked("S")], "SECRET//REL TO US UK"),
        ([marked("C", rel="US UK"), marked("S")], "SECRET"),
        ([marked("S"), marked("S", rel="US UK")], "SECRET"),
        ([marked("U"), marked("S", rel="US UK"), marked("S")], "SECRET"),
        ([marked("U"), marked("S", rel="US UK")], "SECRET//REL TO US UK"),
        ([marked("S", rel="US UK"), marked("S", rel="UO")], "SECRET//UO"),
        ([marked("S", rel="US"), marked("S", rel="UK")], "SECRET//CONFLICTING RELEASE LISTS"),
    ],
)
def test_a_banner_allows_no_more_than_any_header(headers, banner):
    assert highest_marking(headers) == banner


def test_security_changes():
    new, old = file_header("NITF02.10"), file_header("NITF02.00")
    assert security_changes(new, new._replace(ftitle="Other")) == []
    assert security_changes(new, new._replace(fsclas="S", fsctln="7")) == ["FSCLAS", "FSCTLN"]
    assert security_changes(old, old._replace(fsdwng="999998", fsdevt="X")) == ["FSDWNG", "FSDEVT"]
    assert security_changes(marked("U"), marked("S", rel="US")) == ["DECLAS", "DESREL"]
