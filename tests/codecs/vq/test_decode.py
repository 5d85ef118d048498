"""Reading VQ. The inputs are put together here from figure 7 of MIL-STD-188-199."""

import pickle

import numpy as np
import pytest

import nitfstream
from nitfstream import Block, FormatError, LimitError, Limits, UnsupportedError
from tests import support
from tests.support import assemble, events_of, image_file, of_type
from tests.support.vq import expand, packed, vq_header

RANDOM = np.random.default_rng(4)


def small_image():
    book, codes = RANDOM.integers(256, size=(9, 4, 4)), RANDOM.integers(9, size=(1, 2, 2))
    return bytearray(vq_header(book, 2, 2, 8, rows=range(4)) + packed(codes, 8))


@pytest.mark.parametrize(
    "name", ["jitc-2.0/U_3058B.NTF", "field/bug3337.ntf", "field/001zc013.on1"]
)
def test_cadrg_frames(corpus, name):
    pixels = assemble(events_of((corpus / name).read_bytes()))
    assert support.digest(pixels) == support.EXPECTED[name]["segments"][0]["pixels"]["sha256"]


@pytest.mark.parametrize("by_row", [False, True])
@pytest.mark.parametrize(
    ("kernel", "code_bits", "value_bits"),
    [
        ((4, 4), 12, 8),
        ((2, 2), 8, 4),
        ((3, 5), 5, 12),
        ((1, 1), 1, 16),
        ((8, 2), 16, 20),
        ((2, 3), 19, 64),
        ((2, 1), 32, 8),
    ],
)
def test_any_kernel_code_and_value(kernel, code_bits, value_bits, by_row):
    entries = min(2**code_bits, 301)
    book = RANDOM.integers(2**value_bits, size=(entries, *kernel), dtype=np.uint64)
    codes = RANDOM.integers(entries, size=(1, 3, 8))
    rows = range(kernel[0]) if by_row else None
    data = vq_header(book, 3, 8, code_bits, value_bits=value_bits, rows=rows)
    expected = expand(book, codes)
    file = image_file(
        data + packed(codes, code_bits), *expected.shape[1:], ic="C4", nbpp=value_bits
    )
    assert np.array_equal(nitfstream.read(file), expected)


def test_tables_are_found_by_offset_and_ordered_by_id():
    book, codes = RANDOM.integers(256, size=(7, 4, 4)), RANDOM.integers(7, size=(1, 2, 2))
    data = vq_header(book, 2, 2, 12, rows=[2, 0, 3, 1], gap=3) + packed(codes, 12)
    assert np.array_equal(nitfstream.read(image_file(data, 8, 8, ic="C4")), expand(book, codes))


@pytest.mark.parametrize("strip_rows", [None, 3])
@pytest.mark.parametrize(
    ("imode", "order"),
    [("B", (1, 0, 2, 3)), ("P", (1, 2, 3, 0)), ("R", (1, 2, 0, 3)), ("S", (0, 1, 2, 3))],
)
def test_bands_in_every_mode(imode, order, strip_rows):
    book, codes = RANDOM.integers(256, size=(50, 2, 2)), RANDOM.integers(50, size=(3, 6, 4))
    by_block = codes.reshape(3, 2, 3, 4)
    data = vq_header(book, 3, 4, 12) + packed(by_block.transpose(order), 12)
    file = image_file(data, 11, 7, bands=3, block=(6, 8), imode=imode, ic="C4")
    expected = expand(book, codes)[:, :11, :7]
    for sent in (file, support.restream(file)):
        events = events_of(sent, 1, strip_rows=strip_rows)
        assert np.array_equal(assemble(events), expected)
        assert of_type(events, Block)[0].window.height == (2 if strip_rows else 6)
    assert np.array_equal(nitfstream.read(file, window=(7, 1, 3, 4)), expected[:, 7:10, 1:5])


def test_a_large_block_arrives_as_strips():
    book = RANDOM.integers(256, size=(256, 4, 4), dtype=np.uint8)
    codes = RANDOM.integers(256, size=(800, 800), dtype=np.uint8)
    events = events_of(
        image_file(vq_header(book, 800, 800, 8) + codes.tobytes(), 3200, 3200, ic="C4")
    )
    assert len(of_type(events, Block)) > 1
    assert np.array_equal(assemble(events)[0], book[codes].swapaxes(1, 2).reshape(3200, 3200))


@pytest.mark.parametrize(
    ("colours", "pad", "fill"), [(216, b"", 216), (256, b"", 0), (0, b"", 0), (216, b"\x07", 7)]
)
def test_absent_blocks(colours, pad, fill):
    book = RANDOM.integers(200, size=(2, 4, 4))
    header = vq_header(book, 1, 1, 8)
    mask = support.mask_table([None, 0], pad=pad, pad_bits=8 * len(pad), preamble=len(header))
    luts = [bytes(colours)] * 3 if colours else ()
    file = image_file(mask + header + b"\x01", 4, 8, block=(4, 4), ic="M4", luts=luts)
    assert np.array_equal(nitfstream.read(file)[0], np.hstack([np.full((4, 4), fill), book[1]]))


def test_a_block_carries_its_codebook():
    [block] = of_type(events_of(image_file(small_image(), 8, 8, ic="C4")), Block)
    assert np.array_equal(pickle.loads(pickle.dumps(block)).pixels, block.pixels)


@pytest.mark.parametrize(
    ("at", "patch", "error", "message"),
    [
        (-1, b"\x09", FormatError, "code 9, but the codebook has 9 entries"),
        (3, b"\x00", FormatError, "IMAGE_ROWS is 0"),
        (7, b"\x03", FormatError, "CODES_PER_ROW.*divisor"),
        (8, b"\x05", FormatError, "whole number of bytes"),
        (8, b"\x28", UnsupportedError, "40 bits"),
        (10, b"\x02", FormatError, "ALGORITHM"),
        (12, b"\x03", UnsupportedError, "3 VQ tables"),
        (20, b"\x0d", FormatError, "RECORD_LENGTH"),
        (28, b"\x05", FormatError, "VALUES_PER_ENTRY"),
        (30, b"\x00", UnsupportedError, "VALUE_BITS"),
        (34, b"\x10", FormatError, "TABLE_OFFSET"),
        (40, b"\x08", FormatError, "ENTRIES"),
        (31, b"\x01", FormatError, "needs at least"),
        (31, b"\xff", LimitError, "block_bytes"),
    ],
)
def test_faults_are_named(at, patch, error, message):
    data = small_image()
    data[at] = patch[0]
    with pytest.raises(error, match=message):
        nitfstream.read(image_file(data, 8, 8, ic="C4"))


def test_values_too_wide_for_the_pixels_are_not_cut():
    data = vq_header(np.full((1, 2, 2), 256), 1, 1, 8, value_bits=12) + b"\x00"
    with pytest.raises(FormatError, match="12-bit values do not fit"):
        nitfstream.read(image_file(data, 2, 2, ic="C4"))


def test_the_codebook_counts_against_the_limit():
    with pytest.raises(LimitError, match="VQ codebook"):
        events_of(image_file(small_image(), 8, 8, ic="C4"), limits=Limits(block_bytes=100))


@pytest.mark.parametrize(
    ("ids", "pvtype", "field"),
    [
        ([1, 2, 3, 4], "SI", "PVTYPE"),
        ([5] * 4, "INT", "TABLE_ID"),
        ([1, 2, 3, 3], "INT", "TABLE_ID"),
    ],
)
def test_validate_checks_the_pixel_type_and_the_table_ids(ids, pvtype, field):
    def faulted(data, pvtype):
        return [
            each.field
            for each in nitfstream.validate(image_file(data, 8, 8, ic="C4", pvtype=pvtype))
        ]

    data = small_image()
    assert field not in faulted(data, "INT")
    data[22:77:14] = ids
    assert field in faulted(data, pvtype)
