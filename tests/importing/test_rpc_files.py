"""The vendors' RPC files beside an image, which `pack` reads by their keys."""

import io

import numpy as np
import pytest
from PIL import Image

import nitfstream
from tests.support.places import header_of, model, seen_through

pytestmark = pytest.mark.filterwarnings("error::nitfstream.NitfWarning")

RPC = model()
SINGLES = {name.upper(): value for name, value in RPC.items() if isinstance(value, float)}
LISTS = {name.upper(): value for name, value in RPC.items() if isinstance(value, list)}
TERMS = {f"{name}_{at}": term for name in LISTS for at, term in enumerate(LISTS[name], 1)}
TEXT = "\n".join(sorted(f"{key}: {value}" for key, value in (SINGLES | TERMS).items()))
TILING = '<D><Regular_Tiling><NTILES_SIZE nrows="100" ncols="70"/></Regular_Tiling></D>'


def elements(values):
    return "".join(f"<{key}>{value}</{key}>" for key, value in values.items())


def maxar():
    singles = {key.replace("_OFF", "OFFSET").replace("_", ""): SINGLES[key] for key in SINGLES}
    lists = {key.replace("_", "")[:-1]: " ".join(map(str, LISTS[key])) for key in LISTS}
    return f"<isd><RPB><IMAGE>{elements(singles | lists)}</IMAGE></RPB></isd>"


def dimap(part, row, col):
    singles = SINGLES | {"LINE_OFF": RPC["line_off"] + row, "SAMP_OFF": RPC["samp_off"] + col}
    parts = {"Direct_Model": elements(dict.fromkeys(TERMS, 1)), part: elements(TERMS)}
    return (
        f"<D><Global_RFM>{elements(parts | {'RFM_Validity': elements(singles)})}</Global_RFM></D>"
    )


def packed(folder, image, files):
    Image.new("L", (8, 8)).save(folder / image)
    for name, text in files.items():
        (folder / name).write_text(text)
    nitfstream.pack(folder / image, file := io.BytesIO())
    return header_of(file.getvalue()).rpc


@pytest.mark.parametrize(
    ("image", "files"),
    [
        ("a.tif", {"a_RPC.txt": TEXT}),
        ("a.tif", {"a.rpc": TEXT.replace(": ", ":\t").replace("\n", " pixels\r\n")}),
        ("a.TIF", {"a.XML": maxar()}),
        ("IMG_PHR_R1C1.TIF", {"RPC_PHR.XML": dimap("Inverse_Model", 1, 1)}),
        ("IMG_N_RGB_R1C1.TIF", {"RPC_N.XML": dimap("GroundtoImage_Values", 0, 0)}),
        ("IMG_P_R2C3.TIF", {"RPC_P.XML": dimap("Inverse_Model", 101, 141), "DIM_P.XML": TILING}),
        (
            "IMG-02-AL.tif",
            {"RPC-AL.txt": nitfstream.Tre.from_fields("RPC00B", **RPC).data[15:].decode()},
        ),
    ],
)
def test_each_form_is_read(tmp_path, image, files):
    assert np.allclose(seen_through(packed(tmp_path, image, files)), seen_through(RPC), atol=0.05)


@pytest.mark.parametrize(
    ("image", "name", "text", "reason"),
    [
        ("a.tif", "a.rpb", "nothing", "no value for LINE_OFF"),
        ("a.tif", "a_rpc.txt", TEXT.replace("COEFF_7:", "COEFF_27:"), "20 finite numbers"),
        ("a.tif", "a_rpc.txt", TEXT.replace(".", ","), "expected one number"),
        ("a.tif", "a_rpc.txt", TEXT + "\nLAT_OFF: 1", "given twice"),
        ("a.tif", "a.xml", maxar()[:-9], "XML is broken"),
        ("IMG_P_R2C1.TIF", "RPC_P.XML", dimap("Inverse_Model", 1, 1), "where this tile lies"),
    ],
    ids=range(6),
)
def test_a_file_that_cannot_be_used_is_named(tmp_path, image, name, text, reason):
    with pytest.warns(nitfstream.NitfWarning, match=f"dropped the RPC.* in {name}, .*{reason}"):
        assert packed(tmp_path, image, {name: text}) is None


def test_other_xml_is_passed_over(tmp_path):
    assert packed(tmp_path, "a.tif", {"a.xml": "<notes>broken"}) is None
