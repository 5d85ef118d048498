"""Edits that reach across a file: its position, its marking, and its TREs."""

import io
import warnings

import numpy as np
import pytest

import nitfstream
from nitfstream import Tre, UsageError
from tests.support import Pipe
from tests.support.commands import call
from tests.support.places import model

pytestmark = pytest.mark.filterwarnings("error::nitfstream.NitfWarning")

GRID = {"crs": "EPSG:4326", "transform": (1e-5, 0, 11.49985, 0, -1e-5, 48.2502)}
RPC = model(line_off=20, line_scale=20, samp_off=15, samp_scale=20, lat_scale=2e-4, long_scale=2e-4)
SUN = Tre.from_fields("USE00A", sun_el=45, sun_az=180)
ELSEWHERE = {
    "image.icords": "D",
    "image.igeolo": "+10.000+010.000+10.000+011.000+09.000+011.000+09.000+010.000",
}
# Whatever follows this goes to an overflow DES.
FULL = Tre("FREESA", b"\xff" * 99_985)


def scene(tres=(SUN,), text=None, rows=40, **options):
    options = options or GRID | {"rpc": RPC}
    with nitfstream.Writer(file := io.BytesIO()) as writer:
        with writer.image(rows=rows, cols=30, dtype="u1", tres=tres, **options) as image:
            image.write_rows(np.ones((40, 30), "u1"))
        if text:
            writer.text(text)
    return file.getvalue()


def edited(file, **options):
    """The result's metadata, and the warnings."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        nitfstream.convert(file, pipe := Pipe(), **options)
    assert [
        each for each in nitfstream.validate(bytes(pipe.data)) if each.severity == "error"
    ] == []
    return nitfstream.read_metadata(bytes(pipe.data)), [str(each.message) for each in said]


def tags(header):
    return {tre.tag for tre in header.tres} - {"FREESA"}


@pytest.mark.parametrize("tres", [[SUN], [FULL, SUN]], ids=["subheader", "overflow"])
@pytest.mark.parametrize("options", [{}, {"compression": "C8"}, {"window": (2, 2, 9, 9)}])
def test_dropping_the_position_leaves_none(tres, options):
    result, said = edited(scene(tres), drop=["position"], **options)
    header = result.images[0].header
    assert (header.igeolo, header.footprint, header.sensor_model, said) == (None, None, None, [])
    assert (tags(header) - {"ICHIPB", "J2KLRA"}, result.header.tres) == ({"USE00A"}, ())


def test_a_redaction_names_what_remains():
    file = scene([Tre("ACMEA", b"48N")], "Seen", **GRID, rpc=RPC, icom=["Near"], iid2="48.25 11.50")
    assert edited(file, drop="position")[1] == [
        "the position may remain in TRE ACMEA in image 0, IID2 in image 0, ICOM in image 0, text 0"
    ]
    blank = {"image.icom": "", "image.iid2": ""}
    _, said = edited(file, drop="position,text", keep_tres=["RPC00B"], set=blank)
    assert said == ["the position remains in TRE RPC00B in image 0"]


def test_a_map_frame_loses_its_position_only_when_recoded(corpus):
    frame = corpus / "field/001zc013.on1"
    with pytest.warns(nitfstream.NitfWarning, match="remains in .*TRE RPFIMG in image 0"):
        nitfstream.convert(frame, io.BytesIO(), drop=["position"])
    with pytest.warns(nitfstream.NitfWarning):
        nitfstream.convert(frame, chip := io.BytesIO(), drop=["position"], window=(0, 0, 8, 8))
    assert nitfstream.read_metadata(chip.getvalue()).images[0].header.sensor_model is None


@pytest.mark.parametrize("tres", [[SUN], [FULL, SUN]], ids=["subheader", "overflow"])
def test_new_corners_leave_no_old_position(tres):
    result, said = edited(scene(tres), set=ELSEWHERE)
    header = result.images[0].header
    assert (tags(header), header.to_ground(0.5, 0.5)) == ({"USE00A"}, pytest.approx((10, 10)))
    assert sorted(said) == [
        f"image 0: dropped TRE {tag}: it gives the old position" for tag in ("GEOLOB", "RPC00B")
    ]


def test_a_moved_grid_takes_the_corners_with_it():
    result, said = edited(scene(**GRID), set={"image.geolob.lso": "12.5"})
    assert result.images[0].header.corners[0] == pytest.approx((48.2502, 12.5), abs=2e-4)
    assert said == ["image 0: moved IGEOLO to the new position"]


@pytest.mark.parametrize("tres", [[SUN], [FULL, SUN]], ids=["subheader", "overflow"])
def test_a_tre_field_is_set_and_the_other_bytes_stay(tres):
    result, said = edited(scene(tres), set={"image.use00a.sun_el": "10"})
    found = result.images[0].header.tres
    assert (found["USE00A"].data, said) == (SUN.data.replace(b"+45.0", b"+10.0"), [])
    assert ("use00a" in found, "BLOCKA" in found, isinstance(found, tuple)) == (True, False, True)
    with pytest.raises(KeyError):
        found["BLOCKA"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"set": {"image.use00a.sun_elev": 1}}, "did you mean .?sun_el"),
        ({"set": {"image.use00a.sun_el": "high"}}, "expected a number"),
        ({"set": {"image.use00a.sun_el": 1000}}, "in TRE USE00A, SUN_EL is 1000"),
        ({"set": {"image.stdidc.wac": 1}}, "image has no TRE STDIDC"),
        ({"set": {"image.acmea.x": 1}}, "no layout is known"),
        ({"mark": {"fsclas": "S"}}, "no security field"),
    ],
)
def test_a_wrong_edit_is_refused(options, message):
    with pytest.raises(UsageError, match=message):
        nitfstream.convert(scene(), io.BytesIO(), **options)


def test_mark_reaches_every_header_and_yields_to_set():
    mark = {"clas": "S", "clsy": "US", "rel": "US UK"}
    result, said = edited(scene([FULL, SUN], "Seen"), mark=mark, set={"text.tsclas": "C"})
    markings = [result.header.marking, *(each.header.marking for each in result.segments[:3])]
    names = ("SECRET", "SECRET", "CONFIDENTIAL", "SECRET")
    assert (markings, said) == ([f"{name}//REL TO US UK" for name in names], [])


def test_the_commands(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((4, 4), "u1"))
    (tmp_path / "b.ntf").write_bytes(scene())

    def run(command, name, *options):
        call(command, tmp_path / name, "-o", tmp_path / "out.ntf", "--force", *options)
        return nitfstream.read_metadata(tmp_path / "out.ntf").images[0].header

    assert run("pack", "a.npy", "--mark", "clas=R", "--mark", "clsy=US").marking == "RESTRICTED"
    assert tags(run("convert", "b.ntf", "--keep-tre", "use00a,RPC00B")) == {"USE00A", "RPC00B"}
    assert tags(run("convert", "b.ntf", "--drop-tre", "USE00A,RPC00B")) == {"GEOLOB"}
    assert len(tags(run("convert", "b.ntf", "--set", "graphic.ssrel=US"))) == 3


def test_a_chip_moves_or_drops_the_tres_of_its_extent():
    places = {"ul": (10, 20), "ur": (10, 20.29), "lr": (9.61, 20.29), "ll": (9.61, 20)}
    values = {
        f"{n}cnr_{axis}": v
        for n, at in places.items()
        for axis, v in zip(("lat", "long"), at, strict=True)
    }
    cells = {"origin_line": 1, "origin_sample": 1, "as_cell_size": 16, "cs_cell_size": 16}
    tres = [
        Tre.from_fields("CSCRNA", **values),
        Tre.from_fields("CSCCGA", **cells),
        Tre("BNDPLB", b"0000"),
    ]
    result, said = edited(scene(tres, iid2="Clouds"), window=(10, 4, 20, 10))
    found = result.images[0].header.tres
    assert [found["CSCRNA"].fields[f"lrcnr_{axis}"] for axis in ("lat", "long")] == [9.71, 20.13]
    assert list(found["CSCCGA"].fields.values())[2:] == [161, 65, 16, 16, 20, 10]
    assert said == ["image 0: dropped TRE BNDPLB: it describes the whole image"]
