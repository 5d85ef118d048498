import io
from dataclasses import replace

import numpy as np
import pytest
import rasterio

import nitfstream
from nitfstream import Tre
from nitfstream.format.chip import Cut
from nitfstream.format.gdal_metadata import from_items, to_items
from nitfstream.format.geo.georeference import Georeference
from nitfstream.format.header import georeference_of
from tests.support.places import header_of, model, seen_through

PIXELS = np.zeros((100, 200), "uint8")
FINE = {"crs": "EPSG:32633", "transform": (0.05, 0, 500000.37, 0, -0.05, 4600000.41)}
MARKED = {"fsclas": "S", "fsclsy": "US", "fsrel": "US UK", "isclas": "C", "isclsy": "US"}
SAMPLES = ["jitc-2.0/U_1001A.NTF", "jitc-2.1/ns3004f.nsf", "field/GHSarNITF21_good.ntf"]


def items_of(file, image):
    return to_items(file, [image], Cut(image.nrows))


def written(**options):
    nitfstream.write(file := io.BytesIO(), PIXELS, **options)
    return nitfstream.read_metadata(file.getvalue()).header, header_of(file.getvalue())


def brought_back(items, place):
    file, image, losses = from_items(items, place, 100, 200)
    assert not losses
    image |= {"rows": 100, "cols": 200, "dtype": "uint8"}
    with nitfstream.Writer(sink := io.BytesIO(), **file) as writer, writer.image(**image) as output:
        output.write_rows(PIXELS)
    return nitfstream.read_metadata(sink.getvalue()).header, header_of(sink.getvalue())


@pytest.mark.parametrize("name", SAMPLES)
def test_the_names_and_values_are_those_of_gdal(corpus, name):
    metadata = nitfstream.read_metadata(corpus / name)
    ours = items_of(metadata.header, metadata.images[0].header)
    with rasterio.open(corpus / name) as dataset:
        theirs = {name: text.strip() for name, text in dataset.tags().items()}
    shared = theirs.keys() & ours[""].keys()
    assert {"NITF_FHDR", "NITF_FSCLAS", "NITF_ISCLAS", "NITF_IID1", "NITF_IDATIM"} <= shared
    assert {name: ours[""][name].strip() for name in shared} == {n: theirs[n] for n in shared}


@pytest.mark.parametrize(
    "options",
    [
        {**MARKED, "ftitle": "Zürich <&>", "fbkgc": (1, 2, 3), "icom": ["one", "two"]},
        {"version": "NSIF", "idatim": "20260314------", "iid2": "Harbour"},
        {"version": "2.0", "fsclas": "S", "fsctlh": "A LONG CAVEAT", "ititle": "Old"},
        {**FINE, "rpc": model(), "tres": [Tre("BINARY", bytes(range(256)), "udid")]},
    ],
)
def test_everything_comes_back(options):
    file, image = written(**options)
    new_file, new_image = brought_back(items_of(file, image), georeference_of(image))
    assert new_image == image
    assert new_file._replace(fdt=file.fdt) == file


def test_an_unmarked_file_of_2_0_comes_back_as_2_1():
    file, image = written(version="2.0", idatim="25152559ZMAR93", ititle="Old")
    _, new = brought_back(items_of(file, image), Georeference())
    assert (new.version, new.iid2, new.idatim) == ("NITF02.10", "Old", image.idatim)


def test_a_downgrade_code_that_2_1_lacks_is_named():
    file, _, losses = from_items(
        items_of(*written(version="2.0", fsdwng="999999")), Georeference(), 100, 200
    )
    assert "version" not in file
    assert len(losses) == 1 and "downgrade code 999999" in losses[0]


def test_a_position_that_was_edited_outranks_the_old_tres():
    file, image = written(**FINE, rpc=model())
    moved = Georeference(4326, (1e-6, 0, 20, 0, -1e-6, 10), rpc=model(1))
    _, new = brought_back(items_of(file, image), moved)
    assert sorted(tre.tag for tre in new.tres) == ["GEOLOB", "RPC00B"]
    assert new.transform == pytest.approx(moved.transform)
    assert seen_through(new.rpc) == pytest.approx(seen_through(model(1)), abs=0.01)
    assert brought_back(items_of(file, image), replace(moved, crs=None))[1].crs is None


@pytest.mark.parametrize("domain", ["", "TRE"])
def test_a_tre_is_made_again_from_what_gdal_keeps(domain):
    tre = Tre.from_fields("STDIDC", acquisition_date="20000602191901", mission='A "B"', wac=12)
    items = items_of(*written(tres=[tre]))
    assert brought_back({"": items[""], domain: items[domain]}, Georeference())[1].tres == (tre,)


def test_a_marking_is_never_dropped_and_other_fields_are_named():
    odd = from_items({"": {"NITF_FHDR": "NITF02.10", "NITF_FSCLAS": "X"}}, Georeference(), 1, 1)
    assert odd.file == {"fsclas": "X"}
    assert "must be set anew" in odd.losses[0]
    assert "ISCLAS is blank" in odd.losses[1]
    carried = from_items(
        {"": {"NITF_IID1": "x" * 11, "NITF_STDIDC_ODD": "1"}}, Georeference(), 1, 1
    )
    assert [loss.split()[1:3] for loss in carried.losses] == [["IID1", "of"], ["TRE", "STDIDC,"]]
