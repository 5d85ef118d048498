"""VQ frames of the Raster Product Format, whose parts lie where the table in RPFIMG says."""

import struct

import numpy as np
import pytest

import nitfstream
from tests.support import assemble, codes, events_of, image_file, outline
from tests.support.vq import expand, packed, vq_header

RANDOM = np.random.default_rng(5)
BOOK = RANDOM.integers(216, size=(40, 4, 4))
CODES = RANDOM.integers(40, size=(3, 64, 64))
BLOCKS = [packed(block, 12) for block in CODES]
HEADER = vq_header(BOOK, 64, 64, 12, rows=range(4))
COMPRESSION, LOOKUP, DISPLAY, MASK, DATA = 131, 132, 137, 138, 140
FIGURE_7 = (DISPLAY, COMPRESSION, LOOKUP, DATA)
NGA = ("IMDATOFF", MASK, *FIGURE_7)
GDAL = (MASK, COMPRESSION, DISPLAY, LOOKUP, DATA)


def frame(order, *, ic="C4", absent=False, late=b"", off=None, listed=None, colours=216):
    """A frame of three blocks, and its pixels. `off` is what the table adds to each true offset."""
    pixels = np.hstack(expand(BOOK, CODES))[None]
    parts = {DISPLAY: HEADER[:9], COMPRESSION: HEADER[9:15], LOOKUP: HEADER[15:]}
    parts |= {"IMDATOFF": bytes(4), "gap": bytes(7), MASK: bytes(6), DATA: b"".join(BLOCKS)}
    if absent:
        parts[MASK] = struct.pack(">HHH", 4, 0, 0) + late + struct.pack(">3i", 6144, -1, 0)
        parts[DATA] = BLOCKS[2] + BLOCKS[0]
        pixels[:, :, 256:512] = 216
    sizes = [len(parts[name]) for name in order]
    starts = {name: sum(sizes[:number]) for number, name in enumerate(order)}
    parts["IMDATOFF"] = starts[DATA].to_bytes(4)
    data = b"".join(parts[name] for name in order)
    listed = [name for name in order if isinstance(name, int)] if listed is None else listed

    def build(origin):
        table = struct.pack(">HIHHI", 14 + 10 * len(listed), 14, len(listed), 10, 0)
        for name in listed:
            offset = origin + starts[name] + (off or {}).get(name, 0)
            table += struct.pack(">HII", name, len(parts[name]), offset)
        tres = b"RPFIMG%05d" % len(table) + table if listed else b""
        fields = {"irep": "RGB/LUT", "luts": [bytes(colours)] * 3, "comrat": "0.75"}
        return image_file(data, 256, 768, block=(256, 256), ic=ic, tres=tres, **fields)

    return build(len(build(1000)) - len(data)), pixels


def check(file, pixels, anomalies=()):
    events = events_of(file, 97)
    assert np.array_equal(assemble(events), pixels)
    assert set(codes(events)) == set(anomalies)
    assert outline(events) == outline(events_of(file))
    found = nitfstream.read(file, window=(9, 500, 20, 30))
    assert np.array_equal(found, pixels[:, 9:29, 500:530])


@pytest.mark.parametrize("absent", [False, True])
@pytest.mark.parametrize(
    ("order", "ic"),
    [(NGA, "C4"), (NGA, "M4"), (GDAL, "C4"), ((LOOKUP, "gap", *GDAL[:3], "gap", DATA), "C4")],
)
def test_the_table_says_where_the_parts_are_whatever_ic_says(order, ic, absent):
    file, pixels = frame(order, ic=ic, absent=absent)
    check(file, pixels)
    assert not [each for each in nitfstream.validate(file) if "188-199" in each.clause]


def test_the_second_file_of_a_stream_counts_from_its_own_start():
    file, _ = frame(GDAL, absent=True)
    assert not codes(events_of(file * 2))


@pytest.mark.parametrize("order", [NGA, GDAL])
@pytest.mark.parametrize(
    "off",
    [
        dict.fromkeys(GDAL, -250),
        dict.fromkeys(GDAL, 3),
        dict.fromkeys(GDAL, 1 << 30),
        {LOOKUP: -2},
        {DISPLAY: 1, COMPRESSION: -1},
        {DATA: -4},
        {DATA: 4},
    ],
)
def test_a_stale_table_is_mended(order, off):
    file, pixels = frame(order, absent=True, off=off)
    check(file, pixels, ["rpf-locations"])
    assert "RPFIMG" in [finding.field for finding in nitfstream.validate(file)]


def test_a_table_that_leads_nowhere_gives_way_to_the_standard_order():
    check(*frame(FIGURE_7, off={DISPLAY: 90, COMPRESSION: -30, LOOKUP: 700}), ["rpf-locations"])


def test_the_table_need_only_list_the_codebook_and_the_codes():
    check(*frame(("gap", LOOKUP, DATA)))


@pytest.mark.parametrize("listed", [None, []])
def test_block_offsets_that_start_one_byte_late(listed):
    check(*frame(NGA, ic="M4", absent=True, late=b"\0", listed=listed), ["mask-layout"])


def test_a_frame_that_has_lost_its_table():
    check(*frame(NGA, absent=True, listed=[]), ["mask-layout"])
    with pytest.raises(nitfstream.FormatError, match="VQ header"):
        nitfstream.read(frame(GDAL, listed=[])[0])


def test_absent_blocks_take_the_transparent_colour_of_a_longer_palette():
    check(*frame(GDAL, absent=True, colours=217))
