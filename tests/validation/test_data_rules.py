"""Faults planted in mask tables, JPEG streams and VQ headers."""

import io
import struct

import pytest

import nitfstream
from tests.support import chunks, image_file, mask_table
from tests.support.jpeg import blocks_of, scene

E, W = "error", "warning"


def found(file):
    findings = nitfstream.validate(file)
    assert nitfstream.validate(chunks(file, 1)) == findings
    return {(each.severity, each.field) for each in findings}


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        (mask_table([0, 4], pad=b"\1", pad_bits=8, padded=[None, 4]), None),
        (mask_table([0, 4], pad=b"\0\1", pad_bits=16), "TPXCDLNTH"),
        (mask_table([0, 4], padded=[None, 4]), "TPXCDLNTH"),
        (mask_table([0, 4], pad=b"\1", pad_bits=8, padded=[None, 3]), "TMRnBNDm"),
        (mask_table([0, 2]), "BMRnBNDm"),
        (mask_table([0, 400]), "LI001"),
        (b"\0\0\0\4" + mask_table([0, 4])[4:], "IMDATOFF"),
        (mask_table([0, 4]).replace(b"\x12\0\4", b"\x12\0\5"), "BMRLNTH"),
    ],
)
def test_mask(table, expected):
    file = image_file(table + bytes(8), 2, 4, block=(2, 2), ic="NM")
    assert found(file) == ({(E, expected)} if expected else set())


def test_pad_code_keeps_within_its_bits():
    table = mask_table(pad=b"\xf0\0", pad_bits=12)
    assert found(image_file(table + bytes(6), 2, 2, nbpp=12, ic="NM")) == {(E, "TPXCD")}


def segment(code, payload):
    return bytes((0xFF, code)) + (len(payload) + 2).to_bytes(2) + payload


def app6(at=0, value=b""):
    """Table XV, with `value` at that offset of it."""
    whole = segment(0xE6, b"NITF\0\2\0B\0\1\0\1" + bytes((0, 8, 0, 1, 0, 0, 8, 1, 1, 0, 0)))
    return whole[:at] + value + whole[at + len(value) :]


def frame(code=0xC0, component=b"\0\x11\0"):
    return segment(code, struct.pack(">BHHB", 8, 16, 8, 1) + component)


# A grey block of two MCUs. Each Huffman table has one code, for the symbol 0.
ONE_CODE = b"\1" + bytes(16)
PARTS = {
    "soi": b"\xff\xd8",
    "app6": app6(),
    "extra": b"",
    "dqt": segment(0xDB, b"\0" + b"\1" * 64),
    "dht": segment(0xC4, b"\0" + ONE_CODE + b"\x10" + ONE_CODE),
    "dri": segment(0xDD, b"\0\1"),
    "sof": frame(),
    "sos": segment(0xDA, b"\1\0\0\0\x3f\0"),
    "scan": b"\x3f\xff\xd0\x3f",
    "eoi": b"\xff\xd9",
}


def jpeg(**parts):
    return b"".join((PARTS | parts).values())


def directory(*offsets, kind=b"R"):
    return segment(0xE7, struct.pack(f">cH{len(offsets)}I", kind, len(offsets), *offsets))


def minima(*values):
    body = struct.pack(f">IIH{len(values) + 1}H", 1, 1, len(values), *values, 0)
    return segment(0xE6, b"NITF0001.A\0" + body)


SCAN = len(jpeg(extra=directory(0, 0), scan=b"", eoi=b""))


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ({}, None),
        ({"app6": b""}, (E, "APP6")),
        ({"app6": b"", "dri": PARTS["dri"] + app6()}, (E, "APP6")),
        ({"app6": app6(9, b"\3")}, (W, "APP6 VERSION")),
        ({"app6": app6(11, b"P")}, (E, "APP6 IMODE")),
        ({"app6": app6(12, b"\0\2")}, (E, "APP6 BLOCKS_PER_ROW")),
        ({"app6": app6(14, b"\0\2")}, (E, "APP6 BLOCKS_PER_COLUMN")),
        ({"app6": app6(14, (9999).to_bytes(2))}, (W, "APP6 BLOCKS_PER_COLUMN")),
        ({"app6": app6(16, b"\2")}, (W, "APP6 IMAGE_COLOR")),
        ({"app6": app6(17, b"\0")}, (W, "APP6 IMAGE_BITS")),
        ({"app6": app6(18, b"\x64")}, (W, "APP6 IMAGE_CLASS")),
        ({"app6": app6(19, b"\4")}, (E, "APP6 PROCESS")),
        ({"app6": app6(20, b"\3")}, (W, "APP6 QUALITY")),
        ({"app6": app6(21, b"\2")}, (E, "APP6 STREAM_COLOR")),
        ({"app6": app6(22, b"\x0c")}, (E, "APP6 STREAM_BITS")),
        ({"app6": app6(25, b"\1")}, (W, "APP6 FLAGS")),
        ({"extra": segment(0xE0, b"JFIF\0")}, (E, "APP0")),
        ({"extra": directory(SCAN, SCAN + 3)}, None),
        ({"extra": directory(SCAN)}, (E, "APP7")),
        ({"extra": directory(SCAN, 9000)}, (E, "APP7")),
        ({"extra": directory(SCAN - 14, kind=b"S")}, None),
        ({"extra": directory(SCAN - 10, SCAN, kind=b"S")}, (E, "APP7")),
        ({"extra": directory(9000, kind=b"S")}, (E, "APP7")),
        ({"extra": directory(SCAN, SCAN + 1)}, None),
        ({"extra": directory(5, SCAN + 3)}, (W, "APP7")),
        ({"extra": directory(SCAN, SCAN + 2)}, (W, "APP7")),
        ({"extra": directory(SCAN - 13, kind=b"S")}, (W, "APP7")),
        (
            {"sof": frame(component=b"\0\x11\3"), "dqt": segment(0xDB, b"\3" + b"\1" * 64)},
            (W, "TQn"),
        ),
        ({"extra": minima(7)}, None),
        ({"extra": minima(7, 7)}, (E, "NScan")),
        ({"app6": app6(19, b"\4"), "sof": frame(0xC1)}, (E, "SOF")),
        ({"sof": frame(component=b"\1\x11\0"), "sos": segment(0xDA, b"\1\1\0\0\x3f\0")}, (E, "Cn")),
        ({"sof": frame(component=b"\0\x21\0")}, (E, "HnVn")),
        ({"sos": segment(0xDA, b"\1\0\0\0\0\0")}, (E, "SOS")),
        ({"dri": b"", "scan": b"\x0f"}, (E, "DRI")),
        ({"dri": segment(0xDD, b"\0\2"), "scan": b"\x0f"}, (E, "DRI")),
        ({"dht": b"", "scan": b"\x2b\xff\xd0\x2b"}, (E, "DHT")),
        ({"dqt": segment(0xDB, b"\x10" + b"\0\1" * 64)}, (E, "Pq")),
        ({"dqt": segment(0xDB, bytes(65))}, (E, "Qk")),
        ({"scan": b"\x3f\xff\xd3\x3f"}, (E, None)),
        ({"eoi": b"\xff\xd9\0\0"}, (W, "EOI")),
    ],
)
def test_jpeg(parts, expected):
    assert found(image_file(jpeg(**parts), 16, 8, ic="C3")) == ({expected} if expected else set())


def test_default_tables_are_not_for_nitf_21():
    file = image_file(jpeg(app6=app6(20, b"\1"), dqt=b""), 16, 8, ic="C3", comrat="00.1")
    assert found(file) == {(E, "DQT")}


def test_a_later_block_is_checked_and_a_repeated_fault_is_given_once():
    comment = segment(0xE1, b"Exif")
    data = jpeg(app6=app6(12, b"\0\3")) + jpeg(app6=b"", extra=comment) * 2
    file = image_file(data, 16, 24, block=(16, 8), ic="C3")
    (finding,) = nitfstream.validate(file)
    assert (finding.field, finding.offset) == ("APP1", file.index(comment))


def test_m3_has_no_pad_pixels():
    table = mask_table([0], pad=b"\0", pad_bits=8, padded=[0])
    assert found(image_file(table + jpeg(), 16, 8, ic="M3")) == {(E, "TMRLNTH"), (E, "TPXCDLNTH")}


def test_iomapa_needs_block_minima():
    sof = segment(0xC1, struct.pack(">BHHB", 12, 16, 8, 1) + b"\0\x11\0")
    data = jpeg(sof=sof, app6=app6(19, b"\4\0\0\x0c"))
    options = {"ic": "C3", "nbpp": 12}
    assert found(image_file(data, 16, 8, **options)) == set()
    assert found(image_file(data, 16, 8, tres=b"IOMAPA00006000000", **options)) == {(E, "APP6")}


def vq(algorithm=1, parameters=0, first_id=1, tables=4):
    """One code for a block of 4 x 4, and a codebook of one entry."""
    head = struct.pack(">IIBHHHIH", 1, 1, 8, algorithm, tables, parameters, 6, 14)
    values, start = 16 // tables, 6 + 14 * tables
    records = (
        struct.pack(">HIHHI", n + 1 if n else first_id, 1, values, 8, start + values * n)
        for n in range(tables)
    )
    return head + b"".join(records) + bytes(17)


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (vq(), None),
        (vq(algorithm=2), (E, "ALGORITHM")),
        (vq(parameters=1), (E, "PARAMETER_RECORDS")),
        (vq(first_id=9), (E, "TABLE_ID")),
        (vq(tables=1, first_id=5), (W, "LOOKUP_TABLES")),
    ],
)
def test_vq(data, expected):
    file = image_file(data, 4, 4, ic="C4", comrat="0.50")
    assert found(file) == ({expected} if expected else set())


def test_vq_tables_are_alike():
    data = vq().replace(struct.pack(">HIH", 2, 1, 4), struct.pack(">HIH", 2, 1, 2))
    assert (E, "VALUES_PER_ENTRY") in found(image_file(data, 4, 4, ic="C4", comrat="0.50"))


def test_jpeg_precision_is_nbpp():
    assert (W, "P") in found(image_file(jpeg(), 16, 8, ic="C3", nbpp=12, abpp=8))


def test_subsampled_jpeg_names_its_filter():
    sof = segment(0xC0, struct.pack(">BHHB", 8, 16, 8, 3) + b"\0\x22\0\1\x11\0\2\x11\0")
    sos = segment(0xDA, b"\3\0\0\1\0\2\0\0\x3f\0")
    nitf = app6(11, b"P\0\1\0\1" + bytes((1, 8, 0, 1, 0, 2, 8, 0, 0)))
    data = jpeg(app6=nitf, sof=sof, sos=sos, scan=b"\0\x0f")
    file = image_file(data, 16, 8, ic="C3", bands=3, irep="YCbCr601", imode="P")
    assert found(file) == {(W, "APP6 HORIZONTAL_FILTERING"), (W, "APP6 VERTICAL_FILTERING")}


def test_rgb_jpeg_is_not_subsampled():
    sof = segment(0xC0, struct.pack(">BHHB", 8, 16, 8, 3) + b"\0\x22\0\1\x11\0\2\x11\0")
    sos = segment(0xDA, b"\3\0\0\1\0\2\0\0\x3f\0")
    nitf = app6(11, b"P\0\1\0\1" + bytes((1, 8, 0, 1, 0, 1, 8, 1, 1)))
    data = jpeg(app6=nitf, sof=sof, sos=sos, scan=b"\0\x0f")
    assert found(image_file(data, 16, 8, ic="C3", bands=3, irep="RGB", imode="P")) == {(E, "HnVn")}


@pytest.mark.parametrize(("slot", "severity"), [(1, W), (3, E)])
def test_huffman_selectors_of_a_grey_baseline_frame(slot, severity):
    dht = segment(0xC4, bytes([slot]) + ONE_CODE + bytes([0x10 + slot]) + ONE_CODE)
    data = jpeg(dht=dht, sos=segment(0xDA, bytes((1, 0, 0x11 * slot, 0, 63, 0))))
    assert found(image_file(data, 16, 8, ic="C3")) == {(severity, "TdnTan")}


def test_each_scan_has_a_directory_of_its_own():
    file = io.BytesIO()
    nitfstream.write(file, scene(4, 32, 32), compression="C3", directories=True)
    assert not found(file.getvalue())
    (block,) = blocks_of(nitfstream.parse(file.getvalue()))
    listed = [(each.kind, len(each.offsets)) for each in block.details.directories]
    assert listed == [("S", 4), *[("R", 4)] * 4]


def test_app6_quality_goes_up_to_5():
    assert (E, "APP6 QUALITY") in found(image_file(jpeg(app6=app6(20, b"\6")), 16, 8, ic="C3"))


@pytest.mark.parametrize(("size", "severity"), [(14, None), (15, "warning"), (16, "error")])
def test_packed_bands_that_each_start_on_a_byte_are_only_a_warning(size, severity):
    """Three bands of four 9-bit values take 13.5 bytes end to end, and 3 x 5 bytes apart."""
    findings = nitfstream.validate(image_file(bytes(size), 2, 2, bands=3, nbpp=9))
    assert next((each.severity for each in findings if each.field == "LI001"), None) == severity
