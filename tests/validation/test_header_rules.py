"""A fault is planted in a sound file for each rule. Offsets are checked against the bytes."""

import pytest

import nitfstream
from nitfstream import SegmentKind
from nitfstream.format.header import parse_header
from tests.support import (
    SECURITY,
    des_subheader,
    image_file,
    image_subheader,
    nitf_file,
    restream,
    text_subheader,
)
from tests.support.cgm import metafile
from tests.support.faults import plant

E, W = "error", "warning"
TRE = b"NOSUCH00004data"


def found(file):
    return {(each.severity, each.field) for each in nitfstream.validate(file)}


def image(options=None, size=None, **stored):
    options = {"rows": 4, "cols": 4, **(options or {})}
    header = parse_header(SegmentKind.IMAGE, "NITF02.10", image_subheader(**options))
    if size is None:
        size = (
            options["rows"]
            * options["cols"]
            * options.get("bands", 1)
            * options.get("nbpp", 8)
            // 8
        )
    return plant(header, **stored), bytes(size)


def with_header(file, **stored):
    raw = plant(parse_header(None, "NITF02.10", file), **stored)
    return raw + file[len(raw) :]


def graphic(level=2, bounds=b"0000000000C0001000010"):
    fields = b"0C" + b"0" * 13 + b"%03d000" % level + b"0" * 10 + bounds + b"0000000"
    return b"SY" + b"GRAPHIC".ljust(30) + SECURITY + fields, metafile()


CLEAN = nitf_file(images=[image()], graphics=[graphic()], texts=[(text_subheader(), b"a\r\nb")])
US = {"fsclsy": "US"}


def test_a_sound_file_has_no_findings():
    assert nitfstream.validate(CLEAN) == []
    assert nitfstream.validate(restream(CLEAN)) == []


def test_a_finding_names_its_field_offset_and_clause():
    (finding,) = nitfstream.validate(with_header(CLEAN, fdt="20261301000000"))
    assert (finding.severity, finding.segment, finding.field) == (E, "file header", "FDT")
    assert (finding.offset, finding.clause) == (25, "2500C 5.1.7d")
    assert str(finding).startswith("error: file header, FDT, byte 25: FDT is '202613")


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        ({"ostaid": "caf\xe9"}, (E, "OSTAID")),
        ({"ostaid": ""}, (E, "OSTAID")),
        ({"ftitle": "a\x1b[2J"}, (E, "FTITLE")),
        ({"ftitle": "caf\xe9"}, None),
        ({"ftitle": " indented"}, (W, "FTITLE")),
        ({"stype": "BF02"}, (E, "STYPE")),
        ({"encryp": "1"}, (E, "ENCRYP")),
        ({"fscop": "1"}, (E, "FSCOP")),
        ({"fdt": "20260230000000"}, (E, "FDT")),
        ({"fdt": "--470214------"}, None),
        ({"fdt": "19--0229------"}, None),
        ({"fdt": "----1301------"}, (E, "FDT")),
        ({"fsclas": "X"}, (E, "FSCLAS")),
        ({"fsclas": "S"}, (E, "FSCLSY")),
        ({"fsclas": "S", **US}, None),
        ({"fsrel": "US UK"}, (E, "FSCLSY")),
        ({"fsctlh": "FO"}, None),
        ({"fsdctp": "DD", **US}, (E, "FSDCDT")),
        ({"fsdctp": "DD", "fsdcdt": "20400101", **US}, None),
        ({"fsdctp": "X", **US}, (E, "FSDCXM")),
        ({"fsdctp": "DE", **US}, (E, "FSCLTX")),
        ({"fsdctp": "GE", "fscltx": "event", **US}, (E, "FSDG")),
        ({"fsclas": "S", "fsdctp": "GD", "fsdg": "C", **US}, (E, "FSDGDT")),
        ({"fsclas": "C", "fsdctp": "GE", "fsdg": "S", "fscltx": "event", **US}, (W, "FSDG")),
        ({"fsdcxm": "X1", **US}, (W, "FSDCXM")),
        ({"fscatp": "O", **US}, (W, "FSCAUT")),
        ({"fscop": "00003", "fscpys": "00002"}, (W, "FSCOP")),
        ({"fl": "000000000999"}, (E, "FL")),
        ({"fl": "9" * 12}, (E, "FL")),
        ({"clevel": "04"}, (E, "CLEVEL")),
        ({"clevel": "05"}, (W, "CLEVEL")),
    ],
)
def test_file_header(stored, expected):
    assert found(with_header(CLEAN, **stored)) == ({expected} if expected else set())


RGB = {"bands": 3, "irep": "RGB"}
LUT = [range(4)]


@pytest.mark.parametrize(
    ("options", "stored", "expected"),
    [
        ({}, {"isclas": "S", "isclsy": "US"}, (E, "FSCLAS")),
        ({}, {"irep": "PLAID"}, (E, "IREP")),
        ({"bands": 2, "irep": "MONO"}, {}, (E, "NBANDS")),
        ({"pvtype": "SI"}, {"icat": "MATR"}, (W, "PVTYPE")),
        ({}, {"irepband001": "R"}, (E, "IREPBAND001")),
        (RGB, {"irepband003": "R"}, (E, "IREPBAND003")),
        ({"irep": "RGB/LUT", "luts": LUT}, {}, (E, "NLUTS001")),
        ({"pvtype": "R", "nbpp": 32, "luts": LUT}, {}, (E, "NLUTS001")),
        ({}, {"irepband001": "LU"}, (E, "NLUTS001")),
        ({}, {"icat": "PIXMET"}, (W, "ICAT")),
        ({}, {"icat": "MS"}, (W, "NBANDS")),
        ({"pvtype": "R", "nbpp": 32}, {"icat": "MAP"}, (W, "PVTYPE")),
        ({"nbpp": 16}, {"icat": "MAP"}, (W, "NBPP")),
        ({"nbpp": 16, "abpp": 8}, {}, (W, "ABPP")),
        ({}, {"icat": "SAR", "isubcat001": "X"}, (E, "ISUBCAT001")),
        ({}, {"icat": "IR", "isubcat001": "warm"}, (W, "ISUBCAT001")),
        ({"abpp": 9}, {}, (E, "ABPP")),
        ({}, {"imag": "x2"}, (E, "IMAG")),
        ({}, {"imflt001": "ABC"}, (E, "IMFLT001")),
        ({}, {"nrows": "00000005"}, (E, "NBPC")),
        ({"block": (4, 2)}, {"ncols": "00000002"}, (E, "NBPR")),
        ({"block": (4, 2)}, {"nppbh": "0000"}, (E, "NPPBH")),
        ({"ic": "C2"}, {}, (E, "IC")),
        ({"ic": "C3", "nbpp": 16}, {}, (E, "NBPP")),
        ({"ic": "C8", "nbpp": 40}, {}, (E, "NBPP")),
        ({"pvtype": "B"}, {}, (E, "NBPP")),
        ({"ic": "C8", "imode": "P", **RGB}, {}, (E, "IMODE")),
        ({"imode": "S", **RGB}, {}, (E, "IMODE")),
        ({"imode": "P"}, {}, (W, "IMODE")),
        ({"nbpp": 10}, {}, (W, "NBPP")),
        ({"bands": 3, "irep": "YCbCr601"}, {}, (W, "IC")),
        ({"ic": "C3", **RGB}, {}, (W, "IMODE")),
        ({"ic": "C3", "luts": LUT}, {}, (W, "NLUTS001")),
        ({"ic": "C1", "nbpp": 1, "block": (2, 2)}, {}, (W, "NBPR")),
        ({"ic": "C1", "nbpp": 1, "cols": 2600}, {}, (W, "NROWS")),
        ({"cols": 2049}, {}, (E, "CLEVEL")),
        ({"location": (2045, 0)}, {}, (E, "CLEVEL")),
        ({"location": (-1, 0)}, {}, (E, "ILOC")),
        ({"levels": (2, 1)}, {}, (E, "IALVL")),
        ({"levels": (1, 1)}, {}, (E, "IALVL")),
        ({"tres": b"BLOCKA00002xx"}, {}, (W, "BLOCKA")),
        ({"overflow": 1}, {}, (E, "IXSOFL")),
    ],
)
def test_image_subheader(options, stored, expected):
    assert expected in found(nitf_file(images=[image(options, **stored)]))


@pytest.mark.parametrize(
    ("igeolo", "expected"),
    [
        ("100000N0200000E", set()),
        ("1000  N02000  E", set()),
        ("100060N0200000E", {(W, "IGEOLO")}),
        ("910000N0200000E", {(E, "IGEOLO")}),
        ("+10.000+020.000", {(E, "IGEOLO")}),
    ],
)
def test_corners(igeolo, expected):
    subheader, data = image()
    subheader = subheader.replace(b"R 0NC", b"RG" + igeolo.encode() * 4 + b"0NC")
    assert found(nitf_file(images=[(subheader, data)])) == expected


def test_stray_bytes_among_tres_are_found_at_their_offset():
    file = nitf_file(images=[image({"tres": TRE + b"junk"})])
    (finding,) = nitfstream.validate(file)
    assert (finding.field, finding.offset) == ("IXSHD", file.index(b"junk"))


def overflow(link, data=TRE):
    return des_subheader("TRE_OVERFLOW", link), data


OVERFLOWING = [image({"overflow": 1})]
TEXT = text_subheader()


@pytest.mark.parametrize(
    ("segments", "expected"),
    [
        ({"images": [image(), image()]}, (E, "IDLVL")),
        ({"images": [image()], "graphics": [graphic(1)]}, (E, "SDLVL")),
        ({"graphics": [graphic(bounds=b"0002000000C0001000010")]}, (E, "SBND2")),
        ({"texts": [(TEXT.replace(b"TEXT   000", b"TEXT   007"), b"a")]}, (E, "TXTALVL")),
        ({"texts": [(TEXT, b"caf\xe9")]}, (E, "TXTFMT")),
        ({"texts": [(text_subheader(b"UT1"), b"caf\xe9")]}, None),
        ({"texts": [(text_subheader(b"U8S"), b"caf\xe9")]}, (E, "TXTFMT")),
        ({"texts": [(text_subheader(b"U8S"), "\u20ac".encode())]}, (W, "TXTFMT")),
        ({"texts": [(TEXT, b"a\nb")]}, (W, "TXTFMT")),
        ({"texts": [(TEXT, b"")]}, (E, "LT001")),
        ({"texts": [(TEXT + b"   ", b"a")]}, (E, "LTSH001")),
        ({"texts": [(TEXT, b"a")] * 33}, (E, "CLEVEL")),
        ({"images": [image(size=17)]}, (E, "LI001")),
        ({"images": [image(size=15)]}, (E, "LI001")),
        ({"images": OVERFLOWING, "des": [overflow(b"IXSHD 001")]}, None),
        ({"images": OVERFLOWING, "des": [overflow(b"IXSHD 001", TRE + b"x")]}, (E, "DESDATA")),
        ({"images": [image()], "des": [overflow(b"IXSHD 001")]}, (E, "DESOFLW")),
        ({"images": [image()], "des": [overflow(b"IXSHD 002")]}, (E, "DESITEM")),
        ({"des": [overflow(b"XHD   001")]}, (E, "DESITEM")),
    ],
)
def test_segments(segments, expected):
    assert found(nitf_file(**segments)) == ({expected} if expected else set())


def test_trailer_rules():
    streamed = restream(CLEAN, every_length=False)
    name = b"STREAMING_FILE_HEADER    "
    assert found(streamed.replace(name + b"01", name + b"02")) == {(E, "DESVER")}
    true_header = streamed[-11 - int(streamed[-7:]) : -11]
    complete = true_header + streamed[len(true_header) :]
    assert found(complete) == {(W, "DESID")}
    assert (E, "SFH_DR") in found(complete.replace(b"\x0e\xca\x14\xbf", b"\0\0\0\0"))
    misplaced = [(des_subheader("STREAMING_FILE_HEADER"), b"x"), (des_subheader(), b"x")]
    assert (E, "DESID") in found(nitf_file(des=misplaced))


def test_headers_are_judged_as_the_trailer_has_them():
    streamed = restream(with_header(CLEAN, encryp="1"))
    assert found(with_header(streamed, encryp="0")) == {(E, "ENCRYP")}
    assert found(with_header(restream(CLEAN), clevel="07")) == set()


def test_a_cut_file_keeps_its_earlier_findings():
    first, last = nitfstream.validate(with_header(CLEAN, encryp="1")[:-1])
    assert (first.field, last.field, last.segment) == ("ENCRYP", "LT001", "text 0")


def test_what_is_not_nitf_is_a_finding():
    assert found(b"GIF89a, and more") == {(E, "FHDR")}


def test_each_file_of_a_stream_is_checked():
    findings = nitfstream.validate(CLEAN + with_header(CLEAN, stype="BF02") + b"junk")
    places = [(each.field, each.offset) for each in findings]
    assert places == [("STYPE", len(CLEAN) + 11), ("FL", 2 * len(CLEAN))]


def test_a_flood_of_like_findings_is_counted():
    file = image_file(bytes(150), 1, 1, bands=150).replace(b"M       N", b"M       X")
    findings = [each for each in nitfstream.validate(file) if each.field.startswith("IFC")]
    assert len(findings) == 101
    assert findings[-1].message.startswith("50 more")


def test_defined_dess_have_no_user_fields():
    des = des_subheader("TRE_OVERFLOW", b"IXSHD 001", b"xy"), TRE
    assert found(nitf_file(images=OVERFLOWING, des=[des])) == {(E, "DESSHL")}


def test_nothing_follows_the_trailer():
    res = b"RE" + b"TEST".ljust(25) + b"01" + SECURITY + b"0000", b"x"
    assert (E, "DESID") in found(restream(nitf_file(res=[res]), every_length=False))


def test_text_beyond_a_limit_is_said_to_be_unchecked():
    findings = nitfstream.validate(CLEAN, limits=nitfstream.Limits(metadata_bytes=1))
    assert [(f.severity, f.segment) for f in findings] == [(W, "graphic 0"), (W, "text 0")]


@pytest.mark.parametrize(
    ("ics", "sound", "faulty"),
    [
        ("C1 M1", ["1D", "2DS", "2DH"], ["3D", "2D"]),
        ("C3 M3 I1", ["00.0", "04.5"], ["00.7", "05.0", "0.00"]),
        ("C4 M4", ["0.75"], ["00.7", "1"]),
        ("C5 M5", ["00.0", "04.0"], ["00.1", "05.0"]),
        ("C8 M8", ["N045", "1.25"], []),
    ],
)
def test_comrat_has_its_compressions_form(ics, sound, faulty):
    for ic in ics.split():
        for comrat in (*sound, *faulty, ""):
            findings = found(nitf_file(images=[image({"ic": ic, "comrat": comrat})]))
            assert ((E, "COMRAT") in findings) == (comrat not in sound), (ic, comrat)
