"""The shipped layouts: round trips, sizes, damage, real files, and what the manual says of them."""

import contextlib
import importlib
import io
import random
from pathlib import Path

import pytest

import nitfstream
from nitfstream.format.extensions.layout import ExtensionLayout
from nitfstream.format.extensions.registry import DESS, TRES
from nitfstream.format.fields.decode import Record, field_map, read_whole
from nitfstream.format.fields.encode import build
from nitfstream.format.fields.types import Real
from nitfstream.format.tre import Tre, tre_fault
from tests.support.tre_manual import CHECKED_AGAINST, IN_GDAL, MANUAL
from tests.support.tre_samples import samples, tables_of

NAMES = [*TRES.shipped, *DESS.shipped]

# CEL as other implementations give it, for the layouts that GDAL cannot check.
SIZES = {
    "ACFTA": {154, 132},
    "AIMIDA": {73, 69, 89},
    "ASTORA": {711},
    "BCKGDA": {56},
    "CMETAA": {1572},
    "EXOPTA": {107},
    "EXPLTA": {87},
    "IOMAPA": {6, 8202, 16, 91},
    "MENSRA": {174, 155},
    "MIMCSA": {121},
    "PATCHA": {115, 74},
    "PIAEQA": {130},
    "PIAEVA": {46},
    "PIAPEB": {94},
    "PIATGA": {96},
    "RPFHDR": {48},
    "SECTGA": {28},
    "SENSRA": {132},
}


def samples_of(name):
    return [data for table in tables_of(name) for data in samples(table)[0]]


@pytest.mark.parametrize("name", NAMES)
def test_every_field_round_trips(name):
    for table in tables_of(name):
        found, unreached = samples(table)
        assert not unreached
        for data in found:
            reader = read_whole(table, data)
            record = Record(table, data, reader.frames[0])
            # A name used twice in one pass would hide the first field.
            assert b"".join(cell.raw for cell in field_map(record).cells()) == data
            assert build(table, record.fields()) == data


@pytest.mark.parametrize("tag", TRES.shipped)
def test_from_fields_inverts_fields(tag):
    for data in samples(tables_of(tag)[0])[0]:
        assert Tre.from_fields(tag, **Tre(tag, data).fields).data == data


@pytest.mark.parametrize("tag", TRES.shipped)
def test_every_variant_is_accepted(tag):
    assert {tre_fault(Tre(tag, data)) for data in samples_of(tag)} == {None}


@pytest.mark.parametrize("tag", SIZES)
def test_size(tag):
    assert set(map(len, samples_of(tag))) == SIZES[tag]


@pytest.mark.parametrize("name", NAMES)
def test_damage_raises_nothing(name):
    layout = ExtensionLayout(*tables_of(name))
    chance = random.Random(name)
    for data in samples_of(name)[:4]:
        for fill in b" 9-\xff":
            damaged = bytearray(data)
            for _ in range(len(data) // 10 + 1):
                damaged[chance.randrange(len(data))] = fill
            for broken in (bytes(damaged), data[: len(data) // 2], bytes([fill]) * len(data)):
                assert isinstance(layout.fields(broken), dict)
                assert isinstance(layout.fault(broken), str | None)


@pytest.mark.parametrize(("registry", "attribute"), [(TRES, "TRES"), (DESS, "DESS")])
def test_the_index_matches_the_families(registry, attribute):
    held = {}
    for path in Path(nitfstream.format.extensions.__file__).parent.glob("[a-z]*.py"):
        module = importlib.import_module(f"nitfstream.format.extensions.{path.stem}")
        if isinstance(layouts := getattr(module, attribute, None), dict):
            held |= dict.fromkeys(layouts, path.stem)
    assert held == registry.shipped


@pytest.fixture(scope="module")
def headers(corpus):
    """Every header and subheader of the real files, with the name of its file."""
    found = []
    for path in sorted([*corpus.glob("field/*"), *corpus.glob("jitc*/*")]):
        with contextlib.suppress(nitfstream.NitfError):
            for event in nitfstream.parse(path):
                if isinstance(event, nitfstream.FileStart | nitfstream.SegmentStart):
                    found.append((path.name, event.header))
    return found


@pytest.fixture(scope="module")
def tres(headers):
    every = ((name, tre) for name, header in headers for tre in header.tres)
    return [(name, tre) for name, tre in every if tre.tag in TRES.shipped]


def test_real_tres_fit_and_write_back(tres):
    assert len(tres) > 40
    for name, tre in tres:
        assert tre_fault(tre) is None, (name, tre)
        written = Tre.from_fields(tre.tag, **tre.fields)
        assert written.fields == tre.fields, (name, tre)
        table = next(t for t in tables_of(tre.tag) if ExtensionLayout(t).fault(tre.data) is None)
        for cell in field_map(
            Record(table, tre.data, read_whole(table, tre.data).frames[0])
        ).cells():
            # A plain real may have its decimal point anywhere; every other spelling is fixed.
            if type(cell.field.kind) is not Real:
                assert written.data.startswith(cell.raw, cell.offset), (name, tre, cell.label)


def test_a_real_des(corpus):
    segments = nitfstream.read_metadata(corpus / "field" / "autzen-utm10.ntf").segments
    assert [segment.fields for segment in segments if segment.kind == "des"] == [{"indes": 0}]


def test_both_editions_of_a_scene_agree(tres):
    scene = {tre.tag: tre.fields for name, tre in tres if name.startswith("GHSarNITF")}
    old, new = scene["MENSRA"], scene["MENSRB"]
    for fields in (old, new):
        assert (fields["acft_alt"], fields["cosgrz"], fields["c_r_nc"]) == (
            55712,
            0.96497,
            -0.648559,
        )
    assert (old["ccrp_alt"], old["ccrp_row"]) == (new["rp_elv"], new["rp_row"]) == (4177, 4480)


def test_the_manual_says_how_each_layout_was_checked(headers, tres):
    in_files = {tre.tag for _, tre in tres}
    in_files |= {header.desid for _, header in headers if header.kind == "des"} & {*DESS.shipped}
    assert {
        "A real file and GDAL": sorted(in_files & IN_GDAL),
        "A real file": sorted(in_files - IN_GDAL),
        "GDAL": sorted(IN_GDAL - in_files),
        "Neither": sorted({*NAMES} - in_files - IN_GDAL),
    } == CHECKED_AGAINST
    assert f"{len(TRES.shipped)} TREs and {len(DESS.shipped)} DESs" in MANUAL


def des_with(desid, subheader):
    with nitfstream.Writer(file := io.BytesIO(), des=1) as writer:
        writer.des(bytes(32), desid=desid, desshf=subheader.encode())
    return nitfstream.read_metadata(file.getvalue()).segments[0]


@pytest.mark.parametrize("desid", ["CSSHPB", "CSSHPB DES"])
@pytest.mark.parametrize("files", ["", "0105a.prj000000020000000012"])
def test_csshpb_under_either_name_with_or_without_supporting_files(desid, files):
    start = f"{'a' * 36}{'b' * 36}001002{'':24}000{'CLOUD_SHAPES':25}001{'KIND':15}{'CIRRUS':10}"
    shapes = f"{'POLYGON':11}{'GEOGRAPHIC':10}{'1':11}001001{'PAN':18}"
    fields = des_with(desid, f"{start}{shapes}SHP{0:09}SHX{8:09}DBF{16:09}{files}").fields
    assert (fields["aisdlvl"], fields["shape_use_attr_val"]) == ((2,), ("CIRRUS",))
    assert (fields["shape_class"], fields["shape3_start"]) == ("POLYGON", 16)
    assert tuple(fields.get("supporting_name") or ()) == (("a.prj",) if files else ())


@pytest.mark.parametrize(("stored", "row"), [(b"0512.500", 512.5), (b"00000512", 512)])
def test_sensrb_pixels_may_have_decimals(stored, row):
    position = b"+39.7816000-084.1092430+003509.000" + b"0" * 24
    data = b"NNNN00000.000000" + stored * 2 + position + b"NNNN" + b"0" * 12
    fields = nitfstream.Tre("SENSRB", data).fields
    assert (fields["reference_row"], type(fields["reference_column"])) == (row, type(row))
    assert stored * 2 in nitfstream.Tre.from_fields("SENSRB", **fields).data
