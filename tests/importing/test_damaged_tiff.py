"""Damage in a TIFF is noticed, whatever tifffile raises or logs for it."""

import io
import logging
import struct

import numpy as np
import pytest
import tifffile
from PIL import Image

import nitfstream
from nitfstream import FormatError, NitfWarning

pytestmark = pytest.mark.filterwarnings("error::nitfstream.NitfWarning")

PIXELS = np.random.default_rng(0).integers(1, 60, (40, 56), "u1")
MARKING = '<GDALMetadata><Item name="NITF_FSCLAS">R</Item></GDALMetadata>'
LAYOUTS = [{}, {"byteorder": ">"}, {"bigtiff": True}]


@pytest.fixture(autouse=True)
def without_logging():
    logging.disable()
    yield
    logging.disable(logging.NOTSET)


def tiff(pixels=PIXELS, **options):
    tifffile.imwrite(file := io.BytesIO(), pixels, **options)
    return file.getvalue()


def first_page(data):
    return tifffile.TiffFile(io.BytesIO(data)).pages[0]


def with_tag(data, name, value):
    tifffile.TiffFile(file := io.BytesIO(data)).pages[0].tags[name].overwrite(value)
    return file.getvalue()


def with_piece(data, index, piece):
    """The TIFF with other bytes for one strip or tile."""
    page = first_page(data)
    kind = "Tile" if page.is_tiled else "Strip"
    offsets, counts = list(page.dataoffsets), list(page.databytecounts)
    offsets[index], counts[index] = len(data), len(piece)
    return with_tag(with_tag(data + piece, f"{kind}Offsets", offsets), f"{kind}ByteCounts", counts)


def packed(data):
    nitfstream.pack(io.BytesIO(data), file := io.BytesIO())
    return nitfstream.read(file.getvalue())[0]


@pytest.mark.parametrize("cut", [{"rowsperstrip": 16}, {"tile": (16, 16)}], ids=["strip", "tile"])
@pytest.mark.parametrize(
    ("pixels", "options"),
    [
        *((PIXELS, {"compression": name}) for name in (None, "lzw", "zlib", "zstd", "packbits")),
        (PIXELS.astype("u2"), {"compression": "lzw", "predictor": 2, "byteorder": ">"}),
        (PIXELS.astype("f4"), {"compression": "zlib", "predictor": 3, "byteorder": ">"}),
        (PIXELS.astype("f4"), {"compression": "zlib", "predictor": 3}),
        (PIXELS > 30, {"compression": "zlib", "photometric": "minisblack"}),
    ],
)
def test_a_piece_that_decodes_to_too_few_bytes_is_refused(pixels, options, cut):
    data = tiff(pixels, **options, **cut)
    np.testing.assert_array_equal(packed(data), pixels)
    short = tifffile.TIFF.COMPRESSORS[first_page(data).compression](bytes(range(28)))
    with pytest.raises(FormatError, match=r"(strip|tile) 1 is damaged: it decodes to 28 bytes"):
        packed(with_piece(data, 1, bytes(short)))


def test_a_jpeg_strip_of_one_row_is_not_spread_over_the_others():
    Image.fromarray(PIXELS[:1]).save(row := io.BytesIO(), "jpeg")
    data = with_piece(tiff(compression="jpeg", rowsperstrip=16), 1, row.getvalue())
    with pytest.raises(FormatError, match="1 x 56 pixels, expected 16 x 56"):
        packed(data)


@pytest.mark.parametrize("cols", [8, 16])
def test_a_tile_may_stop_at_the_edge_of_the_image(cols):
    corner = np.pad(PIXELS[32:, 48:], ((0, 0), (0, cols - 8)))
    data = with_piece(tiff(tile=(16, 16)), -1, corner.tobytes())
    np.testing.assert_array_equal(packed(data), PIXELS)


def test_the_last_strip_may_be_as_high_as_the_others():
    data = with_tag(tiff(compression="zlib", rowsperstrip=20), "ImageLength", 33)
    np.testing.assert_array_equal(packed(data), PIXELS[:33])


def test_an_unknown_compression_is_named():
    with pytest.raises(FormatError, match="12345"):
        packed(with_tag(tiff(compression="zlib"), "Compression", 12345))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("part", ["type", "offset"])
@pytest.mark.parametrize(("code", "told"), [(42112, "security marking"), (315, "tags: 315")])
def test_a_lost_tag_is_told(layout, part, code, told):
    data = bytearray(tiff(extratags=[(code, "s", 0, MARKING, True)], **layout))
    page = first_page(data)
    at = page.tags[code].offset + (2 if part == "type" else page.parent.tiff.tagsize - 2)
    data[at : at + 2] = b"\x7f\x7f"
    with pytest.warns(NitfWarning, match=told):
        np.testing.assert_array_equal(packed(data), PIXELS)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_lost_page_is_told(layout):
    data = bytearray(tiff(np.stack([PIXELS] * 2), photometric="minisblack", **layout))
    page = first_page(data)
    form = page.parent.tiff
    link = page.offset + form.tagnosize + len(page.tags) * form.tagsize
    struct.pack_into(form.offsetformat, data, link, 1 << 30)
    with pytest.warns(NitfWarning, match="after page 1, so later pages may be lost"):
        np.testing.assert_array_equal(packed(data), PIXELS)


def test_strips_below_the_last_row_are_told():
    with pytest.warns(NitfWarning, match="more strips than its height needs"):
        packed(with_tag(tiff(rowsperstrip=8), "ImageLength", 16))
