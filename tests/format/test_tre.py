"""`Tre`, the table form as extensions use it, and the registry."""

import pickle
import subprocess
import sys
import textwrap

import pytest

from nitfstream.errors import UsageError
from nitfstream.format.extensions import (
    des_fields,
    has_des_data_layout,
    register_des,
    register_tre,
    registry,
)
from nitfstream.format.fields.table import Field, Repeat, When
from nitfstream.format.tre import Tre, split_tres, tre_fault
from tests.support.tre_samples import des_subheader

GEOLOB = b"000360000000180000-084.5000000000+039.2500000000"


@pytest.fixture(autouse=True)
def _forget_registrations(monkeypatch):
    monkeypatch.setattr(registry.TRES, "registered", {})
    monkeypatch.setattr(registry.DESS, "registered", {})


def run_python(code, cwd):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=True, timeout=60)


def test_fields_are_typed():
    tre = Tre("GEOLOB", GEOLOB)
    assert tre.fields == {"arv": 360000, "brv": 180000, "lso": -84.5, "pso": 39.25}
    assert tre_fault(tre) is None


def test_an_unknown_tre_keeps_its_bytes():
    tre = Tre("ZZZZZZ", b"\xff\0")
    assert (tre.fields, tre_fault(tre), bytes(tre)) == (None, None, b"ZZZZZZ00002\xff\0")
    with pytest.raises(UsageError, match="no layout is known for 'ZZZZZZ'"):
        Tre.from_fields("ZZZZZZ")


def test_a_short_tre_gives_what_it_has():
    tre = Tre("GEOLOB", GEOLOB[:20])
    assert tre.fields == {"arv": 360000, "brv": 180000}
    assert tre_fault(tre) == "its 20 bytes end before field LSO does"


def test_a_long_tre_gives_every_field():
    tre = Tre("GEOLOB", GEOLOB + b"xx")
    assert tre.fields["pso"] == 39.25
    assert tre_fault(tre) == "it has 50 bytes, but its fields take 48"


def test_a_bad_number_hides_no_other_field_or_tre():
    bad = Tre("GEOLOB", b"00036x000" + GEOLOB[9:])
    (first, second), _ = split_tres(bytes(bad) + bytes(Tre("GEOLOB", GEOLOB)), "ixshd")
    assert (first.fields["arv"], first.fields["brv"], second.fields["arv"]) == (
        None,
        180000,
        360000,
    )
    assert tre_fault(first) == "ARV is b'00036x000', expected digits"


@pytest.mark.parametrize("nothing", [b" " * 9, b"-" * 9, b"N/A      "])
def test_no_value_is_none_and_no_fault(nothing):
    tre = Tre("GEOLOB", nothing + GEOLOB[9:])
    assert (tre.fields["arv"], tre_fault(tre)) == (None, None)


def test_a_bad_count_stops_the_reading():
    tre = Tre("J2KLRA", b"00500001xyz")
    assert tre.fields["nlevels_o"] == 5
    assert tre_fault(tre) == "NLAYERS_O is b'xyz', expected digits"


def test_latin_1_survives():
    tre = Tre.from_fields("PIAPEA", lastnme="Müller")
    assert tre.data == b"M\xfcller".ljust(92)
    assert (tre.fields["lastnme"], tre.fields["dob"]) == ("Müller", None)


def test_pickling_keeps_the_area_and_drops_the_decoded_fields():
    tre = Tre("GEOLOB", GEOLOB, "udid")
    before = pickle.dumps(tre)
    assert tre.fields
    assert pickle.dumps(tre) == before
    copy = pickle.loads(before)
    assert (copy, copy.area, hash(copy)) == (tre, "udid", hash(tre))


def test_counts_and_lengths_are_worked_out():
    tre = Tre.from_fields("MATESA", cur_file_id="a", mate_id=[["bc", "def"], []])
    assert (tre.fields["cur_file_id_len"], tre.fields["num_groups"]) == (1, 2)
    assert (tre.fields["num_mates"], tre.fields["mate_id_len"]) == ((2, 0), ((2, 3), ()))
    assert Tre.from_fields("BNDPLB").data == b"0000"


def test_a_count_outside_its_loop_is_worked_out():
    assert Tre.from_fields("CSRLSB", rs_dt_1=[[1, 2, 3], [4, 5, 6]]).data[:4] == b"0203"


@pytest.mark.parametrize(
    ("tag", "values", "message"),
    [
        ("GEOLOB", {"arv": 10**9}, "ARV is .* the field has 9"),
        ("GEOLOB", {"lso": float("nan")}, "LSO is .* finite"),
        ("GEOLOB", {"arvv": 1}, "did you mean arv"),
        ("RPC00B", {"lat_off": 100.0}, "LAT_OFF is .* the field has 8"),
        ("RPC00B", {"line_num_coeff": [1.0]}, "a sequence of 20 values"),
        ("RPC00B", {"line_num_coeff": [1e10] * 20}, "LINE_NUM_COEFF001 is .* the field has 12"),
        ("J2KLRA", {"orig": 0, "nlevels_i": 1}, "NLEVELS_I .* leave this one out"),
        ("RSMGGA", {"npln": None}, "a count, width or flag is missing"),
    ],
)
def test_impossible_values_are_refused(tag, values, message):
    with pytest.raises(UsageError, match=message):
        Tre.from_fields(tag, **values)


@pytest.mark.parametrize(
    ("kind", "value", "raw"),
    [
        (".2f", 1.5, b"0001.50"),
        ("+.4f", -7.25, b"-07.2500"),
        ("+.1f", -0.01, b"+00.0"),
        ("+.1f", 999.9, b"999.9"),
        ("+.6E", -0.00125, b"-1.250000E-3"),
        ("+.6E", 0, b"+0.000000E+0"),
        ("+.6E", 9.9999999, b"+1.000000E+1"),
        ("+.6E", 1.25e-12, b"+0.001250E-9"),
        ("+.14E", 1.5e-12, b"+1.50000000000000E-12"),
        ("real", 12.5, b"12.500"),
        ("+real", 12.5, b"+12.50"),
        ("sint", -2, b"\xff\xfe"),
    ],
)
def test_spelling(kind, value, raw):
    register_tre("TEST", [Field("x", len(raw), kind)])
    assert Tre.from_fields("TEST", x=value).data == raw
    assert Tre("TEST", raw).fields["x"] == pytest.approx(value, rel=1e-6, abs=0.01)


def test_a_width_counts_bytes_and_none_takes_the_rest():
    register_tre(
        "TEST", [Field("n", 1, "int"), Field("a", "n", "utf-8"), Field("b", None, "bytes")]
    )
    tre = Tre.from_fields("TEST", a="é", b=b"\0\1")
    assert tre.data == b"2\xc3\xa9\0\1"
    assert tre.fields == {"n": 2, "a": "é", "b": b"\0\1"}


def test_a_field_that_a_pass_lacks_is_none_to_later_conditions():
    first, second = When(lambda s: s["f"], Field("a", 1)), When(lambda s: s["a"], Field("b", 1))
    register_tre("TEST", [Repeat(2, Field("f", 1, "int"), first, second)])
    assert Tre("TEST", b"1xy0").fields == {"f": (1, 0), "a": ("x", None), "b": ("y", None)}
    assert tre_fault(Tre("TEST", b"1xy0")) is None


def test_nested_loops_of_nothing_are_bounded():
    nothing = When(lambda s: False, Field("x", 1))
    loops = Repeat("n", Repeat("n", Repeat("n", Repeat("n", nothing))))
    register_tre("TEST", [Field("n", 3, "int"), Field("pad", 999), loops])
    assert "more often than there are bytes" in tre_fault(Tre("TEST", b"999".ljust(1002)))


@pytest.mark.parametrize("count", [b"00000002", b"00000004"])
def test_engineering_data_counted_in_elements_or_in_bytes(count):
    tre = Tre("ENGRDA", b"SOURCE".ljust(20) + b"00101T00020001I2NA" + count + b"\0\1\0\2")
    assert (tre.fields["engdata"], tre_fault(tre)) == ((b"\0\1\0\2",), None)


def test_a_polynomial_of_order_one_has_two_terms():
    tre = Tre("CSWRPB", b"1S" + b"0000001" * 8 + b"1000" + b"+1.00000000000000E+00" * 3 + b"00000")
    assert (tre.fields["a"], tre.fields["b"], tre_fault(tre)) == ((((1, 1),),), (((1,),),), None)


def test_a_registered_layout_applies_at_once_and_overrides():
    tre = Tre("MINE", b"07")
    assert tre.fields is None
    register_tre("MINE  ", [Field("N", 2, "int")])
    register_tre("GEOLOB", [Field("all", None)])
    assert tre.fields == {"n": 7}
    assert Tre("GEOLOB", GEOLOB).fields == {"all": GEOLOB.decode()}


@pytest.mark.parametrize(("tag", "table"), [("", []), ("SEVENTH", []), ("É", []), ("A", ["x"])])
def test_a_bad_registration_is_refused(tag, table):
    with pytest.raises(UsageError):
        register_tre(tag, table)


@pytest.mark.parametrize(("width", "kind"), [(-1, "text"), (1, "number"), (1, "+.f")])
def test_a_bad_field_is_refused(width, kind):
    with pytest.raises(UsageError):
        Field("x", width, kind)


def test_des_data_sees_the_subheader():
    register_des("MINE", [Field("n", 1, "int")], [Repeat("n", Field("v", 1, "uint"))])
    subheader = des_subheader("MINE", b"2")
    assert des_fields(subheader) == {"n": 2}
    assert des_fields(subheader, b"\5\6") == {"n": 2, "v": (5, 6)}
    assert des_fields(des_subheader("OTHER")) is None
    assert has_des_data_layout("MINE")
    assert not has_des_data_layout("XML_DATA_CONTENT")


@pytest.mark.parametrize(("size", "count"), [(0, 0), (5, 1), (283, 8), (773, 13)])
def test_each_size_of_xml_subheader(size, count):
    subheader = des_subheader("XML_DATA_CONTENT", b"99999".ljust(773)[:size])
    assert len(des_fields(subheader, b"<a/>")) == count


def test_a_fault_check_loads_one_family_and_no_entry_points(pytestconfig):
    code = """
        import sys
        from nitfstream.format.extensions.registry import TRES
        from nitfstream.format.tre import Tre, tre_fault
        tre_fault(Tre("GEOLOB", b"1")), tre_fault(Tre("ZZZZZZ", b"1"))
        loaded = {name.removeprefix("nitfstream.format.extensions.") for name in sys.modules}
        print(loaded & set(TRES.shipped.values()), TRES._entry_points)
    """
    assert run_python(code, pytestconfig.rootpath).stdout == "{'geospatial'} None\n"


def test_entry_points(tmp_path, monkeypatch):
    (tmp_path / "acme_layouts.py").write_text(
        "from nitfstream.format.fields.table import Field\n"
        "TRE = [Field('n', 2, 'int')]\n"
        "DES = ([Field('a', 1)], [Field('b', 1)])\n"
    )
    package = tmp_path / "acme-1.dist-info"
    package.mkdir()
    (package / "METADATA").write_text("Name: acme\nVersion: 1\n")
    (package / "entry_points.txt").write_text(
        "[nitfstream.tres]\nACMEA = acme_layouts:TRE\nACMEB = acme_layouts:MISSING\n"
        "[nitfstream.dess]\nACME DES = acme_layouts:DES\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    for layouts in (registry.TRES, registry.DESS):
        monkeypatch.setattr(layouts, "_entry_points", None)
        monkeypatch.setattr(layouts, "_plugins", {})
    assert Tre("ACMEA", b"42").fields == {"n": 42}
    assert des_fields(des_subheader("ACME DES", b"x"), b"y") == {"a": "x", "b": "y"}
    with pytest.warns(UserWarning, match="cannot load the layout of ACMEB"):
        assert Tre("ACMEB", b"42").fields is None
