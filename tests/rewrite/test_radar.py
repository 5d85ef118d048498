"""A chip of a SICD or SIDD has XML that matches its pixels."""

import io
from xml.etree import ElementTree

import numpy as np
import pytest

import nitfstream
from tests.support import Pipe

pytestmark = pytest.mark.filterwarnings("error::nitfstream.NitfWarning")

CORNERS = [(10.0, 20.0), (10.0, 20.39), (9.41, 20.39), (9.41, 20.0)]
PIXELS = np.arange(2 * 60 * 40, dtype="i2").reshape(2, 60, 40)
ICPS = "".join(
    f'<ICP index="{at}"><Lat>{lat}</Lat><Lon>{lon}</Lon></ICP>'
    for at, (lat, lon) in enumerate(CORNERS, 1)
)
GEO = f"<GeoData><ImageCorners>{ICPS}</ImageCorners></GeoData>"
SICD = (
    '<SICD xmlns="urn:SICD:1.3.0"><!-- kept --><ImageData><NumRows>60</NumRows><NumCols>40'
    f"</NumCols><FirstRow>100</FirstRow><FirstCol>200</FirstCol></ImageData>{GEO}</SICD>"
)


def pair(name, row, col):
    return f"<{name}><si:Row>{row}</si:Row><si:Col>{col}</si:Col></{name}>"


def sidd(reference_row=30, more=""):
    point = f"<ReferencePoint>{pair('Point', reference_row, 20)}</ReferencePoint>"
    grid = f"<PlaneProjection>{point}{pair('SampleSpacing', 2, 3)}</PlaneProjection>"
    measurement = f"<Measurement>{grid}{pair('PixelFootprint', 60, 40)}</Measurement>"
    return (
        f'<SIDD xmlns="urn:SIDD:3.0.0" xmlns:si="urn:SICommon:1.0">{GEO}{measurement}{more}</SIDD>'
    )


def product(images, documents):
    with nitfstream.Writer(file := io.BytesIO(), images=len(images), des=len(documents)) as writer:
        for pixels, fields in images:
            bands, rows, cols = pixels.shape
            shape = {"rows": rows, "cols": cols, "bands": bands, "dtype": pixels.dtype}
            with writer.image(**shape, block=0, icat="SAR", **fields) as image:
                image.write_rows(pixels)
        for document in documents:
            subheader = f"12345{'XML':278}{'+00.00000000+000.00000000' * 5:490}"
            writer.des(document.encode(), desid="XML_DATA_CONTENT", desshf=subheader)
    return file.getvalue()


def split_sicd():
    form = {"irep": "NODISPLY", "isubcat": ["I", "Q"], "imode": "P"}
    lower = {"iid1": "SICD002", "ialvl": 1, "iloc": (30, 0)}
    images = [(PIXELS[:, :30], form | {"iid1": "SICD001"}), (PIXELS[:, 30:], form | lower)]
    return product(images, [SICD])


def converted(file, **options):
    nitfstream.convert(file, pipe := Pipe(), **options)
    return nitfstream.read_metadata(bytes(pipe.data))


def numbers(des, *paths):
    root = ElementTree.fromstring(des.text)
    return [float(e.text) for path in paths for e in root.iterfind(f".//{{*}}{path}") if e.text]


@pytest.mark.parametrize(
    ("options", "window"),
    [
        ({"join": True, "window": (20, 5, 30, 11)}, (20, 5, 30, 11)),
        ({"image": 1, "window": (2, 3, 10, 20)}, (32, 3, 10, 20)),
        ({"image": 1}, (30, 0, 30, 40)),
    ],
)
def test_a_sicd_chip(options, window):
    image, des = converted(split_sicd(), **options).segments[:2]
    row, col, rows, cols = window
    sizes = numbers(des, "NumRows", "NumCols", "FirstRow", "FirstCol")
    assert sizes == [rows, cols, 100 + row, 200 + col]
    first = [10 - row / 100, 20 + col / 100]
    assert numbers(des, "ICP[1]/*") == pytest.approx(first)
    assert des.fields["desshlpg"].startswith(f"{first[0]:+012.8f}{first[1]:+013.8f}")
    assert (des.fields["descrc"], "<!-- kept -->" in des.text) == (99999, True)
    header = image.header
    assert (header.iid1, header.nbpr, header.nbpc, header.imode) == ("SICD000", 1, 1, "P")
    assert (header.tres, tuple(header.iloc)) == ((), (0, 0))


def test_a_large_sicd_chip_stays_one_block():
    form = {"irep": "NODISPLY", "isubcat": ["I", "Q"], "imode": "P", "iid1": "SICD000"}
    file = product([(np.zeros((2, 4, 9000), "i2"), form)], [])
    header = converted(file, window=(1, 1, 2, 8500)).images[0].header
    assert (header.nbpr, header.nbpc, header.imode) == (1, 1, "P")


@pytest.mark.parametrize(
    ("options", "reason"), [({"reduce": 2}, "reduced pixels"), ({"bands": [0]}, "choice of bands")]
)
def test_xml_that_cannot_match_is_kept_with_a_warning(options, reason):
    with pytest.warns(nitfstream.NitfWarning) as said:
        result = converted(split_sicd(), join=True, **options)
    assert any(reason in str(warning.message) for warning in said)
    assert result.segments[1].text == SICD


def test_a_sidd_chip_keeps_its_own_xml_and_that_of_its_sicd():
    grey = PIXELS[:1].astype("u1")
    images = [(grey, {"iid1": "SIDD001001"}), (grey, {"iid1": "SIDD002001"})]
    file = product(images, [sidd(), sidd(50), SICD])
    with pytest.warns(nitfstream.NitfWarning, match="des 0: dropped"):
        image, own, parent = converted(file, image=1, window=(10, 4, 40, 20), reduce=2).segments[:3]
    assert (image.header.iid1, parent.text) == ("SIDD001001", SICD)
    assert numbers(own, "Point/*", "SampleSpacing/*") == [19.75, 7.75, 4, 6]
    assert numbers(own, "PixelFootprint/*") == [20, 10]


def test_a_sidd_that_is_a_chip_already_refers_to_the_original():
    places = {
        "UpperLeft": (5, 7),
        "UpperRight": (5, 46),
        "LowerLeft": (64, 7),
        "LowerRight": (64, 46),
    }
    corners = "".join(pair(f"Original{name}Coordinate", *at) for name, at in places.items())
    chip = f"<GeometricChip>{pair('ChipSize', 60, 40)}{corners}</GeometricChip>"
    document = sidd(more=f"<DownstreamReprocessing>{chip}</DownstreamReprocessing>")
    file = product([(PIXELS[:1].astype("u1"), {"iid1": "SIDD001001"})], [document])
    des = converted(file, window=(10, 4, 40, 20)).segments[1]
    assert numbers(des, "Point/*", "ChipSize/*") == [30, 20, 40, 20]
    assert numbers(des, "OriginalLowerRightCoordinate/*") == pytest.approx([54, 30])


def test_edits_name_the_xml_that_they_do_not_reach():
    with pytest.warns(nitfstream.NitfWarning, match="position remains in the XML in des 0$"):
        converted(split_sicd(), drop=["position"])
    with pytest.warns(nitfstream.NitfWarning, match="old marking remains in the XML in des 0$"):
        converted(split_sicd(), mark={"clas": "S", "clsy": "US"})
