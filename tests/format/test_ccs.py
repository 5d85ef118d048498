"""Positions, complexity levels and markings."""

import pytest

import nitfstream
from nitfstream import SegmentKind
from nitfstream.format.clevel import required_level
from nitfstream.format.header import create_header, parse_header
from tests.support import des_subheader, image_subheader, nitf_file, text_subheader

V21 = "NITF02.10"


@pytest.mark.parametrize(
    ("chain", "expected"),
    [
        ([(3, 2), (1, 0), (2, 1)], [(30, 3), (10, 1), (20, 2)]),
        ([(2, 7), (3, 2)], [(10, 1), (20, 2)]),
        ([(3, 1), (1, 2), (2, 1), (4, 4)], [(20, 2), (10, 1), (10, 1), (10, 1)]),
    ],
    ids=["out of order", "dangling", "cycles"],
)
def test_positions(chain, expected):
    images = [(image_subheader(1, 1, levels=pair, location=(10, 1)), b"\0") for pair in chain]
    metadata = nitfstream.read_metadata(nitf_file(images=images, texts=[(text_subheader(), b"a")]))
    assert list(map(metadata.position, metadata.segments)) == [*expected, None]


def image(rows=1, cols=1, **options):
    return parse_header(SegmentKind.IMAGE, V21, image_subheader(rows, cols, **options))


DES = parse_header(SegmentKind.DES, V21, des_subheader())
GRAPHIC = create_header(SegmentKind.GRAPHIC, V21, {})
TILED = {"block": (512, 512)}


@pytest.mark.parametrize(
    ("subheaders", "level"),
    [
        ([], 3),
        ([image(2048, 2048, bands=9)], 3),
        ([image(2048, 2048, location=(0, 1))], 5),
        ([image(8192, 8192)], 5),
        ([image(block=(1, 2049))], 5),
        ([image(65536, 1, **TILED)], 6),
        ([image(65537, 1, **TILED)], 7),
        ([image(8193, 1, block=(0, 0))], 9),
        ([image(None, 4000, **TILED)], 5),
        ([image(bands=10)], 5),
        ([image(bands=256)], 7),
        ([image(bands=1000)], 9),
        ([image()] * 21, 5),
        ([image()] * 101, 9),
        ([DES] * 10, 3),
        ([DES] * 11, 6),
        ([DES] * 51, 7),
        ([GRAPHIC._replace(sbnd2=(2047, 2047))], 3),
        ([GRAPHIC._replace(sloc=(5, 5), sbnd2=(2048, 9))], 5),
    ],
)
def test_level_by_features(subheaders, level):
    assert required_level(V21, subheaders, [None] * len(subheaders), None) == level


@pytest.mark.parametrize(
    ("most", "level", "above"),
    [(52_428_799, 3, 5), (1_073_741_823, 5, 6), (2_147_483_647, 6, 7), (10_737_418_239, 7, 9)],
)
def test_level_by_file_size(most, level, above):
    assert [required_level(V21, [], [], size) for size in (most, most + 1)] == [level, above]
    assert required_level(V21, [image(), DES], [most, None], None) == above


def test_level_by_size_of_graphics():
    assert required_level(V21, [GRAPHIC] * 2, [600_000] * 2, None) == 5


def test_nitf_20_has_no_level_7():
    assert required_level("NITF02.00", [], [], 2**32) == 99
